//! Works out a file's delimiter, header and column order from its first records and the table's columns.
//!
//! The table is the evidence: a header is a record of its column names, and without one the delimiter is the one that
//! gives records of its width.

use std::ops::RangeInclusive;

use itertools::Itertools;

use super::record::Dialect;
use super::sample::{Record, SAMPLE_RECORDS, Sample};
use super::sniff::{HEADER_OR_DATA, Sniffed, sniff};
use crate::guess::{self, Guess};
use crate::lines::Head;
use crate::target::{Agreement, Mapping, Target, column_names};
use crate::{FileError, Options, Place};

/// How many records are looked at for the spelling of numbers, dates and NULL.
const EVIDENCE_RECORDS: usize = 1000;

#[derive(Debug)]
pub struct Layout {
    pub dialect: Dialect,
    pub mapping: Mapping,
    /// How many fields a record may have. Those past the least number must be blank: they follow a trailing delimiter.
    pub fields: RangeInclusive<usize>,
    /// Whether the header has a space after every delimiter, which makes that space part of the delimiter.
    pub spaced: bool,
    /// The line of the first record, if it was taken for data only because it has none of the table's names.
    pub possible_header: Option<u64>,
}

struct Detector<'a> {
    target: &'a Target,
    head: &'a Head,
}

impl Layout {
    /// The layout, and where in the head the data starts.
    pub fn detect(target: &Target, head: &Head) -> Result<(Layout, usize), FileError> {
        let (detector, (samples, start)) = (Detector { target, head }, Sample::candidates(head, &target.options));
        match target.options.inferred.then(|| sniff(&samples, &target.options)).flatten() {
            Some(sniffed) => detector.as_sniffed(sniffed, start),
            None => detector.layout(&samples, start),
        }
    }

    /// The table's options, with what the first rows of its number and date columns prove.
    pub fn conventions(&self, target: &Target, head: &Head, start: usize) -> Options {
        let records = Sample::read(self.dialect, head, start, EVIDENCE_RECORDS).records;
        let guess = |field: usize| {
            let mut guess = Guess::default();
            records.iter().filter_map(|record| record.values.get(field)).for_each(|value| guess.add(value));
            guess
        };
        let typed =
            target.columns.iter().zip(&self.mapping).filter(|(column, _)| column.ty.repr() != xdb_ir::Repr::Bytes);
        let guesses = typed.filter_map(|(_, field)| field.map(guess)).collect_vec();
        target.options.with(&guess::conventions(guesses.iter(), &target.options))
    }
}

impl Detector<'_> {
    /// The layout of a file like those that the table was inferred from.
    fn as_sniffed(&self, mut sniffed: Sniffed<'_>, start: usize) -> Result<(Layout, usize), FileError> {
        let (sample, first) = (sniffed.sample, &sniffed.sample.records[sniffed.first]);
        let is_named = self.target.agreement(&first.values) > Agreement::Partial;
        let is_foreign = self.target.agreement(&sniffed.names()) == Agreement::None;
        if !is_named {
            sniffed.require_clear(self.head, self.target.path())?;
        }
        let has_header = self.target.options.header.unwrap_or(is_named || sniffed.has_header);
        if has_header && is_foreign && !is_named && self.target.options.header.is_none() {
            let message = "this could be data, or a header with other names than the table's; add WITH (header = false) \
                           or WITH (header = true)";
            return Err(self.error(first, message));
        }
        sniffed.has_header = has_header;
        let mapping = if !has_header && is_foreign && sniffed.width == self.target.columns.len() {
            self.target.in_order()
        } else {
            self.target.map(&sniffed.names()).map_err(|message| self.error(first, message))?
        };
        let most = sample.records[sniffed.first..].iter().take(2).map(|record| record.values.len()).max();
        let fields = sniffed.width..=most.unwrap_or(0).max(sniffed.width);
        let spaced = sample.records[sniffed.first..]
            .iter()
            .take(if has_header { 1 } else { SAMPLE_RECORDS })
            .all(|record| record.spaced);
        let layout = Layout { dialect: sample.dialect, mapping, fields, spaced, possible_header: None };
        Ok((layout, if has_header { first.span.end } else { start }))
    }

    fn layout(&self, samples: &[Sample], start: usize) -> Result<(Layout, usize), FileError> {
        let header = self.target.options.header;
        if header != Some(false)
            && let Some((sample, position)) = self.named_header(samples)?
        {
            return self.with_header(sample, position);
        }
        let sample = self.by_width(samples)?;
        let first = sample.records.first();
        if header == Some(true) && first.is_some_and(|first| !first.values.is_empty()) {
            return self.with_header(sample, 0);
        }
        let width = self.target.columns.len();
        let layout = Layout {
            dialect: sample.dialect,
            mapping: self.target.in_order(),
            fields: width..=first.map_or(0, |first| first.values.len()).max(width),
            spaced: false,
            possible_header: first.filter(|_| header.is_none()).map(|first| self.line(first)),
        };
        Ok((layout, start))
    }

    /// The record that has the table's names. One below the first must have all of them.
    fn named_header<'s>(&self, samples: &'s [Sample]) -> Result<Option<(&'s Sample, usize)>, FileError> {
        let agreement = |sample: &Sample, position: usize| {
            sample.records.get(position).map_or(Agreement::None, |record| self.target.agreement(&record.values))
        };
        // Reversing makes the earliest delimiter win a tie.
        let Some(best) = samples.iter().rev().max_by_key(|sample| agreement(sample, 0)) else { return Ok(None) };
        let mut places = (0..SAMPLE_RECORDS).cartesian_product(samples);
        if let Some((position, sample)) = places.find(|&(at, sample)| agreement(sample, at) == Agreement::Complete) {
            self.check_titles(sample, position)?;
            return Ok(Some((sample, position)));
        }
        let trusted = self.target.options.header == Some(true);
        match agreement(best, 0) {
            Agreement::None => Ok(None),
            _ if trusted => Ok(Some((best, 0))),
            Agreement::Subset if !best.records[0].values[..best.records[0].width()].contains(&String::new()) => {
                Ok(Some((best, 0)))
            }
            Agreement::Partial => {
                let first = &best.records[0];
                let differences = self.target.differences(&first.values);
                Err(self.error(
                    first,
                    format!(
                        "this looks like a header, but {differences}; add WITH (header = true) to skip it and load the \
                         columns in order, or WITH (header = false) if it is data"
                    ),
                ))
            }
            _ => Err(self.error(&best.records[0], HEADER_OR_DATA)),
        }
    }

    /// A record above the header is a title if it is too short to be a row of data, or is mostly empty.
    fn check_titles(&self, sample: &Sample, position: usize) -> Result<(), FileError> {
        let header = &sample.records[position];
        let is_title = |record: &Record| record.values.len() < header.width() || 2 * record.filled() <= header.filled();
        if sample.records[..position].iter().all(is_title) {
            return Ok(());
        }
        let message = format!(
            "this looks like a header, but what is above it looks like data; add WITH (skip = {}) to start here, or \
             WITH (header = false) if every line is data",
            self.line(header) - 1
        );
        Err(self.error(header, message))
    }

    fn with_header(&self, sample: &Sample, position: usize) -> Result<(Layout, usize), FileError> {
        let header = &sample.records[position];
        let names = &column_names(header.values[..header.width().max(1)].iter().map(String::as_str));
        let mapping = self.target.map(names).map_err(|message| self.error(header, message))?;
        let first_row = sample.records.get(position + 1).map_or(0, |row| row.values.len());
        let fields = names.len()..=header.values.len().max(first_row);
        Ok((
            Layout { dialect: sample.dialect, mapping, fields, spaced: header.spaced, possible_header: None },
            header.span.end,
        ))
    }

    /// The sample whose records have the table's width. If none has, it is the likeliest, to report the mismatch by.
    fn by_width<'s>(&self, samples: &'s [Sample]) -> Result<&'s Sample, FileError> {
        let width = self.target.columns.len();
        let fits = |record: &&Record| (record.width()..=record.values.len()).contains(&width);
        let score = |sample: &&Sample| {
            let fitting = sample.records.iter().filter(fits).count();
            // A record with wrong quotes has no fields, and is still better evidence than a record of one field.
            let first_width = sample.records.first().map_or(0, |first| first.values.len());
            (fitting, (fitting == 0).then_some((first_width != 1, first_width)))
        };
        // The first delimiter stands for a file of one column, so that one with more columns is refused.
        let best = if width == 1 { vec![&samples[0]] } else { samples.iter().max_set_by_key(score) };
        match best[..] {
            [a, b, ..] if score(&a).0 > 0 => {
                let [a_name, b_name] = [a, b].map(|sample| sample.dialect.delimiter.escape_ascii());
                let message = format!(
                    "the delimiter could be '{a_name}' or '{b_name}'; say which, as in WITH (delimiter = '{b_name}')"
                );
                Err(self.error(&a.records[0], message))
            }
            _ => Ok(best[0]),
        }
    }

    fn line(&self, record: &Record) -> u64 {
        record.line(self.head)
    }

    fn error(&self, record: &Record, message: impl Into<String>) -> FileError {
        Place::line(self.line(record)).error(self.target.path(), message)
    }
}

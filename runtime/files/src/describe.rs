//! Infers a table's columns from its files.
//!
//! Files are matched by the names of their columns, and the table has all that any of them has. Text is read up to a
//! limit. Past it, a value that its column's type would change is an error, and so is a new column.

use itertools::Itertools;
use rayon::prelude::*;
use xdb_column::scan::{Form, Vector};
use xdb_column::{Column, ColumnData};
use xdb_ir::{Type, catalog, scalar};

use crate::format::{Heading, Reading, Rows, Split};
use crate::guess::{self, DecimalCommas, Guess};
use crate::open::{OpenFile, nothing_at, versions};
use crate::{Definition, FileError, Files, Interrupt, Notices, Options, Place, SourceFile, locate};

/// How much of the files is read to infer types, and how many are looked at.
const SAMPLE_BYTES: u64 = if cfg!(test) { 1 << 14 } else { 32 << 20 };
const SAMPLE_FILES: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Description {
    pub columns: Vec<(String, Type)>,
    /// The options to add to those that were given.
    pub options: Vec<(&'static str, String)>,
}

#[derive(Clone)]
enum Evidence {
    Stated(Type),
    Seen(Guess),
}

impl Files {
    /// It runs on the current rayon pool.
    pub fn describe(&self, location: &str, options: &Options, interrupt: &Interrupt) -> Result<Description, FileError> {
        let files = self.list(location)?;
        let subject = format!("{location} {options:?}");
        let infer = || interrupt.reading(&files, |files| self.infer(location, files, options));
        self.descriptions.recall(subject, versions(&files), infer)
    }

    fn infer(&self, location: &str, files: &[SourceFile], options: &Options) -> Result<Description, FileError> {
        let mut room = SAMPLE_BYTES;
        // Once the room is used up, a file still shows its columns and its first rows.
        let shares = files.iter().step_by(files.len().div_ceil(SAMPLE_FILES).max(1)).map(|file| {
            let share = room.max(SAMPLE_BYTES / SAMPLE_FILES as u64);
            room = room.saturating_sub(file.size);
            (file, share)
        });
        let found: Vec<_> =
            shares.collect_vec().into_par_iter().map(|(file, share)| self.evidence(file, options, share)).collect();
        let mut columns = Vec::new();
        for (name, evidence) in found.into_iter().flatten_ok().collect::<Result<Vec<_>, _>>()? {
            add(&mut columns, name, evidence);
        }
        if columns.is_empty() {
            let message = "there is nothing in it to infer columns from; declare them in CREATE EXTERNAL TABLE";
            return Err(if files.is_empty() {
                nothing_at(location)
            } else {
                FileError::of_file(locate::shown(location).as_ref(), message)
            });
        }
        for (key, value) in files.iter().flat_map(|file| &file.partition).unique() {
            let mut guess = Guess::of(value.as_deref().unwrap_or_default());
            if options.decimal_comma.is_none() {
                guess.expect(DecimalCommas::Possible);
            }
            add(&mut columns, key.clone(), Evidence::Seen(guess));
        }
        let guesses = columns.iter().filter_map(|(name, evidence)| match evidence {
            Evidence::Seen(guess) if !options.is_typed_as_text(name) => Some((name, guess)),
            _ => None,
        });
        let mut detected = guess::conventions(guesses.clone().map(|(_, guess)| guess), options);
        if detected.iter().any(|(name, value)| (*name, value.as_str()) == ("decimal_comma", "true"))
            && let Some((name, _)) = guesses.clone().find(|(_, guess)| guess.needs_own_proof())
        {
            let message = "its numbers would mean something else with the decimal comma that others seem to have; add \
                           WITH (decimal_comma = true) or WITH (decimal_comma = false)";
            return Err(Place::default().in_column(name).error(locate::shown(location).as_ref(), message));
        }
        detected.extend((!options.is_given("inferred")).then(|| ("inferred", "true".to_owned())));
        let options = options.with(&detected);
        Ok(Description {
            columns: columns.into_iter().map(|(name, evidence)| (name, evidence.ty(&options))).collect(),
            options: detected,
        })
    }

    fn evidence(&self, file: &SourceFile, options: &Options, bytes: u64) -> Result<Vec<(String, Evidence)>, FileError> {
        let (names, decimal_commas) = match self.kind(file, options)?.heading(file, options, bytes)? {
            Heading::None => return Ok(Vec::new()),
            Heading::Typed(columns) => {
                let evidence = |ty: Option<Type>| ty.map_or_else(|| Evidence::Seen(Guess::default()), Evidence::Stated);
                return Ok(columns.into_iter().map(|(name, ty)| (name, evidence(ty))).collect());
            }
            Heading::Guessed(columns) => {
                return Ok(columns.into_iter().map(|(name, guess)| (name, Evidence::Seen(guess))).collect());
            }
            Heading::Named { names, decimal_commas } => (names, decimal_commas),
        };
        let columns = names.iter().map(|name| catalog::Column::new(name.as_str(), Type::Text)).collect();
        let as_text = Definition {
            name: String::new(),
            location: String::new(),
            columns,
            options: options.with(&[("inferred", "true".to_owned())]),
        };
        // Only the start of a long file is cut into splits.
        let open = self.open(&as_text, &SourceFile { partition: Vec::new(), ..file.clone() })?;
        let splits = open.contents.cut_start(bytes)?;
        let guesses = splits.par_iter().map(|split| guess_split(&open, split, names.len(), bytes));
        let mut guesses = guesses.reduce(
            || vec![Guess::default(); names.len()],
            |mut all, more| {
                all.iter_mut().zip(&more).for_each(|(guess, other)| guess.merge(other));
                all
            },
        );
        if options.decimal_comma.is_none() {
            guesses.iter_mut().for_each(|guess| guess.expect(decimal_commas));
        }
        Ok(names.into_iter().zip(guesses.into_iter().map(Evidence::Seen)).collect())
    }
}

/// It stops at a bad row, which is reported when it is read.
fn guess_split(file: &OpenFile, split: &Split, width: usize, mut room: u64) -> Vec<Guess> {
    let (mut guesses, notices) = (vec![Guess::default(); width], Notices::default());
    let (mut selection, mut vector) = (Vec::new(), Vector::new(&Form::Str));
    let Ok(mut rows) = file.rows(split, Reading::whole(vec![true; width], &notices)) else { return guesses };
    while room > 0 && rows.advance(&mut selection).unwrap_or(false) {
        room = room.saturating_sub((selection.len() * width) as u64);
        for (column, guess) in guesses.iter_mut().enumerate().filter(|(_, guess)| !guess.is_text()) {
            let mut values = Column::new(Type::Text);
            if let (Ok(()), ColumnData::Bytes(strings)) =
                (rows.append(column, &selection, &mut vector, &mut values), &values.data)
            {
                room = room.saturating_sub(strings.bytes.len() as u64);
                strings.iter().dedup().for_each(|text| guess.add(&String::from_utf8_lossy(text)));
            }
        }
    }
    guesses
}

fn add(columns: &mut Vec<(String, Evidence)>, name: String, evidence: Evidence) {
    let is_same = |known: &str| {
        known.eq_ignore_ascii_case(&name) || (!name.is_ascii() && known.to_lowercase() == name.to_lowercase())
    };
    match (columns.iter_mut().find(|(known, _)| is_same(known)), evidence) {
        (None, evidence) => columns.push((name, evidence)),
        (Some((_, Evidence::Seen(known))), Evidence::Seen(guess)) => known.merge(&guess),
        (Some(_), Evidence::Seen(guess)) if !guess.has_values() => {}
        (Some((_, known)), evidence) if matches!(&*known, Evidence::Seen(guess) if !guess.has_values()) => {
            *known = evidence
        }
        (Some((_, known)), evidence) => {
            let [a, b] = [&*known, &evidence].map(|evidence| evidence.ty(&Options::default()));
            *known = Evidence::Stated(match scalar::common_type(a, b) {
                // A REAL holds few of another type's numbers.
                Some(Type::Real) if a != b => Type::Double,
                common => common.unwrap_or(Type::Text),
            });
        }
    }
}

impl Evidence {
    fn ty(&self, options: &Options) -> Type {
        match self {
            Evidence::Stated(ty) => *ty,
            Evidence::Seen(guess) => guess.ty(options),
        }
    }
}

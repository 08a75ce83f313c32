//! A table's files as a source for kernels. A morsel is a split.
//!
//! Each split is read in the way that costs least: not at all if its folders, statistics or indexes rule it out, at the
//! positions that an index gives if those are few, and otherwise whole. Every predicate is tested on what is read, so
//! the way never changes the rows.

mod filter;
mod limit;
mod statistics;

use std::collections::BTreeMap;
use std::sync::Arc;

use filter::Filter;
use itertools::Itertools;
pub(crate) use limit::{Limit, is_above, is_below, next_key};
use rayon::prelude::*;
use xdb_column::scan::{FieldFacts, KeyRange, Predicate, Reader, Request, ScanError, Source, Vector};
use xdb_ir::{Repr, ScanField};

use crate::error::counted;
use crate::format::{Reading, Rows, Split};
use crate::index::Indexed;
use crate::open::{FileRows, OpenFile, Origin, nothing_at};
use crate::{Definition, FileError, Files, Interrupt, Notices, Packs, Snapshot};

pub struct Scan {
    table: Definition,
    files: Vec<Arc<OpenFile>>,
    morsels: Vec<Morsel>,
    indexed: Option<Indexed>,
    notices: Arc<Notices>,
    interrupt: Interrupt,
}

struct Morsel {
    file: usize,
    split: Split,
    /// Its file's and its own position in the snapshot, if there is one.
    entry: (usize, usize),
}

enum Access {
    Skip,
    Whole,
    /// The index that was chosen, and the positions that it gave.
    Positions(usize, Vec<u32>),
}

struct ScanReader<'a> {
    scan: &'a Scan,
    request: &'a Request,
    used: Vec<bool>,
    limits: Vec<(usize, Limit)>,
    filter: Filter<'a>,
    rows: Option<FileRows<'a>>,
    selection: Vec<u16>,
}

impl Files {
    /// The table's rows now, or with a snapshot those of its rows that still exist. It runs on the current rayon pool.
    pub fn scan(
        &self,
        table: Definition,
        snapshot: Option<(Arc<Snapshot>, Arc<dyn Packs>)>,
        notices: Arc<Notices>,
        interrupt: Interrupt,
    ) -> Result<Scan, FileError> {
        let listed = self.list(&table.location)?;
        let Some((snapshot, packs)) = snapshot else {
            let is_folder = table.location.ends_with('/')
                || table.location.contains('*')
                || std::path::Path::new(&table.location).is_dir();
            if listed.is_empty() && !is_folder {
                return Err(nothing_at(&table.location));
            }
            let files = self.open_all(&table, &listed, &interrupt)?;
            let splits: Vec<_> = files.par_iter().map(|file| file.splits(&interrupt)).collect();
            let mut morsels = Vec::new();
            for (file, splits) in splits.into_iter().enumerate() {
                morsels.extend(splits?.iter().map(|split| Morsel { file, split: split.clone(), entry: (0, 0) }));
            }
            return Ok(Scan { table, files, morsels, indexed: None, notices, interrupt });
        };
        let (entries, surviving): (Vec<_>, Vec<_>) =
            self.surviving(&table, &snapshot, &listed, &interrupt)?.into_iter().unzip();
        let morsels = entries.into_iter().enumerate().flat_map(|(file, entry)| {
            let splits = snapshot.splits(entry).enumerate();
            splits.map(move |(position, split)| Morsel { file, split: split.clone(), entry: (entry, position) })
        });
        let (morsels, files) = (morsels.collect(), self.open_all(&table, &surviving, &interrupt)?);
        Ok(Scan { table, files, morsels, indexed: Some(Indexed { snapshot, packs }), notices, interrupt })
    }
}

impl Scan {
    /// How a scan with these conditions reads the table, given the columns that joins will restrict to their keys.
    pub fn explain(
        &self,
        predicates: &[Predicate],
        ranges: &[KeyRange],
        joined: &[usize],
    ) -> Result<String, FileError> {
        let limits = Limit::all(predicates, ranges);
        let (mut whole, mut skipped, mut found) = (0, 0, BTreeMap::<usize, (usize, usize)>::new());
        for morsel in &self.morsels {
            match self.access(morsel, &limits)? {
                Access::Positions(index, positions) => {
                    let (rows, splits) = found.entry(index).or_default();
                    (*rows, *splits) = (*rows + positions.len(), *splits + usize::from(!positions.is_empty()));
                }
                Access::Whole
                    if self
                        .rows(morsel, vec![false; self.table.columns.len()], &limits, None)?
                        .advance(&mut Vec::new())? =>
                {
                    whole += 1
                }
                _ => skipped += 1,
            }
        }
        let keys = self.indexed.as_ref().map_or(&[][..], |indexed| indexed.snapshot.indexes());
        let uses = found.iter().map(|(&index, &(rows, splits))| {
            format!("index {} finds {} in {}", keys[index].name, counted(rows, "row"), counted(splits, "split"))
        });
        let joins = keys.iter().filter(|key| !key.is_spatial && joined.contains(&key.columns[0]));
        let ways = uses
            .chain(
                (whole > 0)
                    .then(|| format!("scan {} of {}", counted(whole, "split"), counted(self.files.len(), "file"))),
            )
            .chain((skipped > 0).then(|| format!("folders and statistics rule out {}", counted(skipped, "split"))))
            .chain(joins.map(|key| format!("index {} looks up the join's keys, if they are few", key.name)));
        Ok(Some(ways.collect_vec().join("; "))
            .filter(|ways| !ways.is_empty())
            .unwrap_or_else(|| "there is no file".to_owned()))
    }

    fn access(&self, morsel: &Morsel, limits: &[(usize, Limit)]) -> Result<Access, FileError> {
        let file = &self.files[morsel.file];
        let is_ruled_out = limits.iter().any(|(column, limit)| match &file.origins[*column] {
            Origin::Field(_) => false,
            Origin::Folder(value) => !limit.meets_value(value),
            Origin::Absent => true,
        });
        if is_ruled_out {
            return Ok(Access::Skip);
        }
        let Some(indexed) = &self.indexed else { return Ok(Access::Whole) };
        let found = indexed.look_up(morsel.entry, limits)?;
        Ok(found.map_or(Access::Whole, |(index, positions)| Access::Positions(index, positions)))
    }

    fn rows<'a>(
        &'a self,
        morsel: &Morsel,
        used: Vec<bool>,
        limits: &[(usize, Limit)],
        positions: Option<Vec<u32>>,
    ) -> Result<FileRows<'a>, FileError> {
        let limits = limits.to_vec();
        self.files[morsel.file].rows(&morsel.split, Reading { used, limits, positions, notices: &self.notices })
    }

    /// Fails if a split of the snapshot was rewritten since the query began, or was taken on trust and has changed.
    fn require_unchanged(&self, morsel: &Morsel) -> Result<(), FileError> {
        let (file, Some(Indexed { snapshot, .. })) = (&self.files[morsel.file], &self.indexed) else { return Ok(()) };
        let span = morsel.split.span.clone();
        if file.file.bytes.was_touched() {
            let span = if file.contents.has_byte_positions() { span } else { 0..file.file.size };
            snapshot.verify(&self.table, morsel.entry.0, &file.file, span, &self.interrupt)
        } else if self.table.options.append_only {
            snapshot.confirm(&self.table, morsel.entry.0, file, span, &self.interrupt)
        } else {
            Ok(())
        }
    }
}

impl Source for Scan {
    fn max_rows(&self) -> u64 {
        let most = |file: &Arc<OpenFile>| match file.contents.row_count() {
            Some(rows) => rows,
            None if file.contents.has_byte_positions() => file.file.size,
            None => 1 << 48,
        };
        self.files.iter().map(most).fold(0, u64::saturating_add)
    }

    fn facts(&self, field: ScanField) -> FieldFacts {
        let ScanField::Column(column) = field else { return FieldFacts::default() };
        let declared = &self.table.columns[column];
        let claims = || self.files.iter().map(|file| file.claims(column));
        let range =
            claims().map(|claims| claims.range).reduce(|a, b| a.zip(b).map(|(a, b)| (a.0.min(b.0), a.1.max(b.1))));
        let domain = |file: &Arc<OpenFile>| {
            if let Origin::Field(field) = file.origins[column] { file.contents.domain(field) } else { None }
        };
        let domains = self.files.iter().map(domain).collect::<Option<Vec<_>>>().unwrap_or_default();
        let strings = domains.iter().flat_map(|domain| domain.iter()).sorted().dedup().cloned().collect_vec();
        FieldFacts {
            nullable: declared.nullable && claims().any(|claims| claims.nullable),
            range: range.flatten().filter(|_| declared.ty.repr() == Repr::Int || declared.ty.is_decimal()),
            domain: (1..=crate::parquet::DOMAIN_STRINGS).contains(&strings.len()).then(|| Arc::new(strings)),
            transient: true,
        }
    }

    fn morsels(&self) -> usize {
        self.morsels.len()
    }

    fn reader<'a>(&'a self, request: &'a Request) -> Box<dyn Reader + 'a> {
        let mut used = vec![false; self.table.columns.len()];
        let fields = request
            .fields
            .iter()
            .filter_map(|(field, _)| if let ScanField::Column(column) = field { Some(*column) } else { None });
        fields.chain(request.predicates.iter().flat_map(filter::read_by)).for_each(|column| used[column] = true);
        let (limits, filter) =
            (Limit::all(&request.predicates, &request.ranges), Filter::new(&request.predicates, &self.table.columns));
        Box::new(ScanReader { scan: self, request, used, limits, filter, rows: None, selection: Vec::new() })
    }
}

impl ScanReader<'_> {
    fn open_split(&mut self, morsel: usize) -> Result<(), FileError> {
        let (scan, morsel) = (self.scan, &self.scan.morsels[morsel]);
        self.rows = None;
        let positions = match scan.access(morsel, &self.limits)? {
            Access::Whole => None,
            Access::Positions(_, positions) if !positions.is_empty() => Some(positions),
            _ => return Ok(()),
        };
        self.filter.reorder();
        // Records are fetched as the split is opened, so the test that follows covers them.
        let rows = scan.rows(morsel, self.used.clone(), &self.limits, positions);
        scan.require_unchanged(morsel)?;
        self.rows = Some(rows?);
        Ok(())
    }

    fn next_rows(&mut self, vectors: &mut [Vector]) -> Result<usize, FileError> {
        let Some(rows) = &mut self.rows else { return Ok(0) };
        while rows.advance(&mut self.selection)? {
            self.filter.apply(rows, &mut self.selection)?;
            if self.selection.is_empty() {
                // Kernels notice a cancellation only when they are given rows.
                self.scan.interrupt.check()?;
                continue;
            }
            for ((field, form), vector) in self.request.fields.iter().zip(vectors) {
                if let ScanField::Column(column) = field {
                    rows.read(*column, form, &self.selection, vector)?;
                }
            }
            return Ok(self.selection.len());
        }
        self.rows = None;
        Ok(0)
    }
}

impl Reader for ScanReader<'_> {
    fn open(&mut self, morsel: usize) -> Result<(), ScanError> {
        self.open_split(morsel).map_err(scan_error)
    }

    fn next(&mut self, vectors: &mut [Vector]) -> Result<usize, ScanError> {
        self.next_rows(vectors).map_err(scan_error)
    }
}

fn scan_error(error: FileError) -> ScanError {
    match error {
        FileError::Cancelled => ScanError::Cancelled,
        error => ScanError::File(error.to_string()),
    }
}

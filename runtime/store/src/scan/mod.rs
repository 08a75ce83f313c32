//! Reads a snapshot for a kernel.
//!
//! On entering a block, a reader translates the request's predicates into tests on that block's codes (`translate`).
//! Opening a morsel runs those tests over all of its rows (`filter`, `test`), and each call of `next` then decodes a
//! vector of the survivors (`decode`). Nothing is allocated for a vector. A block that has replicas is one morsel, read in
//! slices along the route that `view::route` chooses.

#[cfg(target_arch = "x86_64")]
mod avx2;
mod cpu;
mod decode;
mod filter;
mod rows;
mod test;
mod translate;

use std::ops::Range;

pub use cpu::Cpu;
use decode::Decoder;
use filter::Filter;
use rows::{Gaps, Rows};
pub use translate::columns_of;
use xdb_column::scan::{Reader, Request, ScanError, VECTOR_ROWS, Vector};

use crate::Snapshot;
use crate::view::Preference;
use crate::view::route::{Holder, Leg, Router};
use crate::view::seek::Sought;

/// Few enough that small tables spread over the cores, and that a tested column is still cached when it is decoded.
pub const MORSEL_ROWS: usize = 16 * VECTOR_ROWS;

/// Rows of one block.
pub struct Morsel {
    pub block: usize,
    pub rows: Range<usize>,
}

pub struct BlockReader<'a> {
    snapshot: &'a Snapshot,
    request: &'a Request,
    cpu: Cpu,
    /// Absent if the table has no storage views.
    router: Option<Router<'a>>,
    /// The blocks of the only partition that can have a row, or all of them.
    wanted: Range<usize>,
    /// The block that the filter is set up for, and what is decoded of it.
    entered: Option<(usize, Holder<'a>)>,
    /// What is left of the morsel, last first: the other legs of its route, and the other slices of this leg.
    legs: Vec<Leg<'a>>,
    slices: Vec<Range<usize>>,
    filter: Filter<'a>,
    /// One for each field, or none until a row of the block survives.
    decoders: Vec<Decoder<'a>>,
    /// The survivors that have yet to be decoded: rows of the block, or else positions in the filter's list.
    pending: Range<usize>,
    listed: bool,
    gaps: Gaps,
}

impl<'a> BlockReader<'a> {
    pub fn new(snapshot: &'a Snapshot, request: &'a Request, cpu: Cpu, preference: Preference) -> BlockReader<'a> {
        let most_rows = MORSEL_ROWS.min(snapshot.stored_rows() as usize);
        let router = (!snapshot.table().views.is_empty()).then(|| Router::new(snapshot, request, preference));
        let is_filtered =
            !request.predicates.is_empty() || snapshot.rows() < snapshot.stored_rows() || router.is_some();
        BlockReader {
            snapshot,
            request,
            cpu,
            router,
            wanted: only_partition(snapshot, request).unwrap_or(0..snapshot.blocks().len()),
            entered: None,
            legs: Vec::new(),
            slices: Vec::new(),
            filter: Filter::new(&request.predicates, if is_filtered { most_rows } else { 0 }, cpu),
            decoders: Vec::new(),
            pending: 0..0,
            listed: false,
            gaps: Gaps::new(),
        }
    }

    fn enter(&mut self, block: usize, mut leg: Leg<'a>) -> Result<(), ScanError> {
        self.entered = None;
        self.decoders.clear();
        self.filter.enter(&mut leg)?;
        self.entered = Some((block, leg.decoded));
        self.slices = leg.slices;
        self.slices.reverse();
        Ok(())
    }

    /// Tests slices until one has survivors or none is left.
    fn advance(&mut self) -> Result<(), ScanError> {
        while let (true, Some(entered)) = (self.pending.is_empty(), self.entered) {
            let Some(rows) = self.slices.pop() else {
                let Some(leg) = self.legs.pop() else { break };
                self.enter(entered.0, leg)?;
                continue;
            };
            let survivors = self.filter.run(rows.clone());
            if survivors > 0 {
                for (field, form) in &self.request.fields[self.decoders.len()..] {
                    self.decoders.push(Decoder::new(self.snapshot, entered, *field, form, survivors)?);
                }
            }
            self.listed = survivors < rows.len();
            self.pending = if self.listed { 0..survivors } else { rows };
        }
        Ok(())
    }
}

impl Reader for BlockReader<'_> {
    fn open(&mut self, morsel: usize) -> Result<(), ScanError> {
        let Morsel { block: position, rows } = &self.snapshot.morsel_list()[morsel];
        let block = &self.snapshot.blocks()[*position];
        self.pending = 0..0;
        self.legs.clear();
        self.slices.clear();
        if !self.wanted.contains(position) {
            return Ok(());
        }
        if !block.replicas().is_empty() {
            self.legs = match &self.router {
                Some(router) => router.route(block)?,
                None => vec![Leg::of_block(block, rows.clone())],
            };
            self.legs.reverse();
            self.entered = Some((*position, Holder::Block(block)));
        } else if self.entered.is_some_and(|(entered, _)| entered == *position) {
            self.slices.push(rows.clone());
        } else {
            self.enter(*position, Leg::of_block(block, rows.clone()))?;
        }
        self.advance()
    }

    fn next(&mut self, vectors: &mut [Vector]) -> Result<usize, ScanError> {
        self.advance()?;
        let taken = self.pending.start..self.pending.end.min(self.pending.start + VECTOR_ROWS);
        self.pending.start = taken.end;
        let count = taken.len();
        if count > 0 && !self.decoders.is_empty() {
            let rows = if self.listed { self.gaps.describe(&self.filter.survivors()[taken]) } else { Rows::Run(taken) };
            for (decoder, vector) in self.decoders.iter().zip(vectors) {
                decoder.decode(self.cpu, &rows, vector)?;
            }
        }
        Ok(count)
    }
}

/// The blocks of the partition that takes the key, if the request fixes all of a partitioned table's key.
fn only_partition(snapshot: &Snapshot, request: &Request) -> Option<Range<usize>> {
    let table = snapshot.table();
    let partitioning = table.partitioning()?;
    let sought = Sought::all(request);
    let value = |&column: &usize| {
        let mut on_column = sought.iter().filter(|sought| sought.column == column);
        on_column.find_map(|sought| sought.only_value(table.columns[column].ty))
    };
    let key: Vec<_> = partitioning.columns.iter().map(value).collect::<Option<_>>()?;
    snapshot.partition_blocks().get(partitioning.route(&key)?).cloned()
}

/// A request broke the contract of [`xdb_column::scan`].
fn mismatch() -> ScanError {
    ScanError::Table("internal error: a scan asked for a column in a form that its values do not have".to_owned())
}

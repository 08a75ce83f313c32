//! Storage views: the ways in which a block's rows are kept, and the one interface by which they are compared.
//!
//! A data block is its table's rows as columns, in the order in which they came. An index orders its rows by one
//! column. A [`Replica`] is the same rows, or some of them, in another layout and order. All three are made and dropped
//! with their block, so they are as transactional as it is, and a small change, which only marks rows and adds to the
//! tail, costs them nothing. A scan chooses among them for each block, and the advisor for a whole workload.

mod build;
pub mod cost;
mod mend;
mod replica;
pub mod route;
pub mod seek;
mod zone;

pub use cost::{Arrangement, OrderedIndex};
use itertools::Itertools;
pub use mend::Suspicion;
pub use replica::{Loaded, Replica};
pub use route::{Preference, ViewUse};
use xdb_column::scan::{Predicate, Request};
use xdb_ir::{Repr, ScanField};

use crate::Snapshot;
use crate::block::{BLOCK_ROWS, Block, Encoding};

/// How much of the statistics' sample is tested for a [`Demand`], which every scan pays for.
const SAMPLED_ROWS: usize = 256;

/// A way to keep rows. Costs are nanoseconds of one thread.
pub trait StorageView {
    fn bytes(&self, table: &Extent) -> f64;

    fn scan_cost(&self, table: &Extent, demand: &Demand) -> f64;

    fn build_cost(&self, table: &Extent) -> f64;

    /// For each row that is added or changed.
    fn update_cost(&self, table: &Extent) -> f64 {
        cost::REWRITES * self.build_cost(table) / table.rows.max(1.0)
    }
}

/// How large some rows are.
#[derive(Clone, Debug)]
pub struct Extent {
    pub rows: f64,
    /// For each column.
    pub widths: Vec<Width>,
}

/// The bytes that a column takes for each row.
#[derive(Clone, Copy, Debug, Default)]
pub struct Width {
    /// Those of its code, which a layout can put beside other columns' codes.
    pub code: f64,
    /// Those of its strings or 128-bit numbers, which always stay apart.
    pub apart: f64,
}

/// What a scan asks for, with no value in it.
#[derive(Clone, Debug, Default)]
pub struct Demand {
    pub fields: Vec<usize>,
    /// At most one for a column.
    pub selections: Vec<Selection>,
    /// Columns that are tested, though the blocks' bounds decide the tests, leave this share of the rows to read.
    pub unskipped: f64,
}

#[derive(Clone, Copy, Debug)]
pub struct Selection {
    pub column: usize,
    /// Of the rows that are read, those that pass.
    pub share: f64,
    /// The searches that find them in a block that is ordered by the column. Zero if an order does not help.
    pub searches: f64,
}

impl Extent {
    fn of<'a>(blocks: impl Iterator<Item = &'a Block>, columns: usize) -> Extent {
        let mut extent = Extent { rows: 0.0, widths: vec![Width::default(); columns] };
        for block in blocks {
            extent.rows += block.rows() as f64;
            for (column, width) in extent.widths.iter_mut().enumerate() {
                let summary = block.summary(column);
                let codes = f64::from(summary.width) * block.rows() as f64;
                width.code += codes;
                if summary.encoding != Encoding::Packed {
                    width.apart += (block.stored_bytes(column) as f64 - codes).max(0.0);
                }
            }
        }
        let rows = extent.rows.max(1.0);
        extent
            .widths
            .iter_mut()
            .for_each(|width| *width = Width { code: width.code / rows, apart: width.apart / rows });
        extent
    }

    fn blocks(&self) -> f64 {
        (self.rows / BLOCK_ROWS as f64).ceil()
    }
}

impl Demand {
    /// All the rows, in these columns.
    pub fn of_fields(fields: Vec<usize>) -> Demand {
        Demand { fields, selections: Vec::new(), unskipped: 1.0 }
    }

    fn of_request(request: &Request) -> Demand {
        let column =
            |(field, _): &(ScanField, _)| if let ScanField::Column(column) = *field { Some(column) } else { None };
        Demand::of_fields(request.fields.iter().filter_map(column).collect())
    }

    /// Adds a test that is independent of the others.
    fn select(&mut self, new: Selection) {
        match self.selections.iter_mut().find(|known| known.column == new.column) {
            Some(known) => (known.share, known.searches) = (known.share * new.share, known.searches.max(new.searches)),
            None => self.selections.push(new),
        }
    }
}

impl Snapshot {
    pub fn extent(&self) -> Extent {
        Extent::of(self.blocks().iter().map(|block| &**block), self.table().columns.len())
    }

    /// The size of the files of a storage view.
    pub fn view_bytes(&self, number: u32) -> u64 {
        let replicas = self.blocks().iter().flat_map(|block| block.replicas());
        replicas.filter(|replica| replica.number == number).map(|replica| replica.file.size).sum()
    }

    /// What a request asks of the whole table, as far as the blocks' bounds and the statistics tell.
    pub fn demand(&self, request: &Request) -> Demand {
        let mut demand = Demand::of_request(request);
        let read = self.blocks().iter().filter(|block| !route::misses(block, &request.predicates));
        demand.unskipped = read.map(|block| block.rows()).sum::<usize>() as f64 / self.stored_rows().max(1) as f64;
        let Ok(statistics) = self.statistics() else { return demand };
        let sought = seek::Sought::all(request);
        for column in tested_columns(&request.predicates, &sought) {
            let known = &statistics.columns[column];
            let mut on_column = sought.iter().filter(|sought| sought.column == column).peekable();
            let searches = on_column.clone().map(seek::Sought::searches).min().unwrap_or(0) as f64;
            let share = if on_column.peek().is_none() {
                route::UNKNOWN_SHARE
            } else {
                // Each value is compared with every range of strings, so a long list gets a short sample.
                let wanted = if self.table().columns[column].ty.repr() == Repr::Bytes && searches > 16.0 {
                    16
                } else {
                    SAMPLED_ROWS
                };
                let sample = known.sample.iter().step_by(known.sample.len().div_ceil(wanted).max(1));
                let size = sample.len().max(1) as f64;
                let sampled =
                    sample.filter(|value| on_column.clone().all(|sought| sought.has(value))).count() as f64 / size;
                // A value that the sample missed is taken to be as common as any other.
                let unsampled = (searches / known.distinct.max(1.0)).min(1.0 / size);
                (sampled.max(unsampled) / demand.unskipped.max(f64::MIN_POSITIVE)).min(1.0)
            };
            demand.select(Selection { column, share, searches });
        }
        demand
    }
}

fn tested_columns(predicates: &[Predicate], sought: &[seek::Sought<'_>]) -> impl Iterator<Item = usize> {
    let tested = predicates.iter().flat_map(crate::scan::columns_of);
    tested.chain(sought.iter().map(|sought| sought.column)).sorted_unstable().dedup()
}

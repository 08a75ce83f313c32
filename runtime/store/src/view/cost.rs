//! What each kind of view costs.
//!
//! A scan pays for the cache lines that it touches and for the values that it tests and decodes. `bench costs` times
//! a grid of scans and builds in every layout, and prints what these prices predict beside what it measured.

use itertools::Itertools;
use xdb_ir::view::StorageView as Declared;
use xdb_ir::{Repr, Type};

use super::{Demand, Extent, Selection, StorageView};

const LINE_BYTES: f64 = 64.0;

/// Reading a cache line that follows the last one, and one that does not.
const NEXT_LINE: f64 = 4.5;
const STRAY_LINE: f64 = 14.0;
/// Finding a column in a block, and setting up to read it.
const OPEN: f64 = 50.0;
/// Finding both ends of a range in an ordered block.
const SEARCH: f64 = 1000.0;
/// Testing a row in a list, and one byte of codes among all of a column's.
const TEST: f64 = 1.0;
const SIEVE: f64 = 0.03;
/// Decoding a value that follows the last one, and any other.
const COPY: f64 = 0.1;
const GATHER: f64 = 0.9;
/// Sorting a row that an index found, and testing it.
const NOMINATE: f64 = 12.0;

/// Building: for each value, for each byte that is written, and for each row that is sorted by a column or tested.
const MOVE: f64 = 1.5;
const WRITE: f64 = 0.5;
const SORT: f64 = 30.0;
const EVALUATE: f64 = 40.0;

/// About how often a row that is added alone is written, while its block grows.
pub(super) const REWRITES: f64 = 4.0;

/// A layout and an order: that of the data blocks themselves, or of their replicas.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Arrangement {
    /// Columns whose codes are side by side. Any other column is alone.
    pub groups: Vec<Vec<usize>>,
    pub order: Vec<usize>,
    /// The share of the table's rows, if it holds only some.
    pub share: Option<f64>,
}

/// A secondary index on a column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OrderedIndex(pub usize);

/// Adds up the cost of narrowing down a span of rows, and then of decoding those that are left.
struct Reading<'a> {
    table: &'a Extent,
    span: f64,
    alive: f64,
    /// The first column of each group that has been read.
    touched: Vec<usize>,
    cost: f64,
}

impl Arrangement {
    pub fn of(view: &Declared, columns: usize) -> Arrangement {
        Arrangement { groups: view.layout.groups(columns), order: view.order.clone(), share: None }
    }

    /// Whether its rows are where the data block has them, so that the block's columns can be tested for it.
    pub(super) fn is_aligned(&self) -> bool {
        self.order.is_empty() && self.share.is_none()
    }

    fn group_of(&self, column: usize) -> Option<&[usize]> {
        self.groups.iter().find(|group| group.contains(&column)).map(Vec::as_slice)
    }

    fn rows(&self, table: &Extent) -> f64 {
        table.rows * self.share.unwrap_or(1.0)
    }
}

impl StorageView for Arrangement {
    fn bytes(&self, table: &Extent) -> f64 {
        self.rows(table) * (2.0 + table.widths.iter().map(|width| width.code + width.apart).sum::<f64>())
    }

    fn scan_cost(&self, table: &Extent, demand: &Demand) -> f64 {
        let mut reading = Reading::new(table, self.rows(table) * demand.unskipped);
        let sought = demand.ordered_by(self.order.first().copied());
        if let Some(sought) = sought {
            reading.cost += SEARCH * sought.searches * table.blocks() * demand.unskipped;
            reading.span *= sought.share;
            reading.alive = reading.span;
        }
        for selection in demand.by_share() {
            let group = self.group_of(selection.column).filter(|_| !self.is_aligned());
            let is_sought = sought.is_some_and(|sought| sought.column == selection.column);
            reading.test(selection.column, group, if is_sought { 1.0 } else { selection.share });
        }
        demand.fields.iter().for_each(|&column| reading.decode(column, self.group_of(column)));
        reading.cost + demand.opening(table)
    }

    fn build_cost(&self, table: &Extent) -> f64 {
        let each_row = MOVE * table.widths.len() as f64 + SORT * self.order.len() as f64;
        let testing = self.share.map_or(0.0, |_| EVALUATE * table.rows);
        each_row * self.rows(table) + WRITE * self.bytes(table) + testing
    }
}

impl OrderedIndex {
    /// Whether a scan compares values of the type, so that an index of them is of use.
    pub fn serves(ty: Type) -> bool {
        matches!(ty.repr(), Repr::Int | Repr::Bytes) || ty.is_decimal()
    }
}

impl StorageView for OrderedIndex {
    fn bytes(&self, table: &Extent) -> f64 {
        // The third byte is the filter's, if all values differ.
        3.0 * table.rows
    }

    fn scan_cost(&self, table: &Extent, demand: &Demand) -> f64 {
        let Some(sought) = demand.ordered_by(Some(self.0)) else { return f64::INFINITY };
        let mut reading = Reading::new(table, table.rows * demand.unskipped);
        reading.alive *= sought.share;
        // Each step of its search reads the index and then the column.
        reading.cost += 2.0 * SEARCH * sought.searches * table.blocks() * demand.unskipped + NOMINATE * reading.alive;
        for selection in demand.by_share().filter(|selection| selection.column != self.0) {
            reading.test(selection.column, None, selection.share);
        }
        demand.fields.iter().for_each(|&column| reading.decode(column, None));
        reading.cost + demand.opening(table)
    }

    fn build_cost(&self, table: &Extent) -> f64 {
        SORT * table.rows
    }
}

impl Demand {
    fn ordered_by(&self, column: Option<usize>) -> Option<&Selection> {
        self.selections.iter().find(|selection| Some(selection.column) == column && selection.searches > 0.0)
    }

    fn by_share(&self) -> impl Iterator<Item = &Selection> {
        self.selections.iter().sorted_by(|a, b| a.share.total_cmp(&b.share))
    }

    /// Fields are opened only in the blocks that have a row which passes.
    fn opening(&self, table: &Extent) -> f64 {
        let blocks = table.blocks() * self.unskipped;
        let found = self.selections.iter().fold(table.rows * self.unskipped, |rows, selection| rows * selection.share);
        OPEN * (self.selections.len() as f64 * blocks + self.fields.len() as f64 * blocks.min(found))
    }
}

impl<'a> Reading<'a> {
    fn new(table: &'a Extent, span: f64) -> Reading<'a> {
        Reading { table, span, alive: span, touched: Vec::new(), cost: 0.0 }
    }

    fn test(&mut self, column: usize, group: Option<&[usize]>, share: f64) {
        self.touch(column, group);
        let width = self.table.widths[column];
        let listed = (TEST + SIEVE * width.apart) * self.alive;
        let sieved = SIEVE * (width.code + width.apart) * self.span;
        self.cost += if group.is_some() { listed } else { listed.min(sieved) };
        self.alive *= share;
    }

    fn decode(&mut self, column: usize, group: Option<&[usize]>) {
        self.touch(column, group);
        let is_run = group.is_none() && self.alive >= 0.9 * self.span;
        self.cost += self.alive * if is_run { COPY } else { GATHER };
    }

    fn touch(&mut self, column: usize, group: Option<&[usize]>) {
        let widths = &self.table.widths;
        self.cost += self.lines(widths[column].apart);
        // A group's first column stands for its records, and the columns past the table's for a column by itself.
        let (key, members) =
            group.map_or((widths.len() + column, std::slice::from_ref(&column)), |group| (group[0], group));
        if !self.touched.contains(&key) {
            self.touched.push(key);
            self.cost += self.lines(members.iter().map(|&member| widths[member].code).sum());
        }
    }

    /// The cost of reading the rows that are alive, in an array with this many bytes for each row.
    fn lines(&self, width: f64) -> f64 {
        if width == 0.0 || self.alive == 0.0 {
            return 0.0;
        }
        // Even a short span is in a line of its own in each block.
        let lines = self.span * width / LINE_BYTES + self.alive.min(self.table.blocks());
        let share = 1.0 - (-self.alive * (1.0 + width / LINE_BYTES) / lines).exp();
        lines * share * (STRAY_LINE - (STRAY_LINE - NEXT_LINE) * share)
    }
}

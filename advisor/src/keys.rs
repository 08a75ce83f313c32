//! Proposes keys for partitioned tables: those under which the fewest rows move for joins and groups.
//!
//! A join needs both of its tables partitioned by its columns, so the heaviest joins choose first.

use std::collections::BTreeMap;

use itertools::Itertools;
use xdb_ir::catalog::{Table, TableId};
use xdb_ir::partition::{Partitioning, Scheme};

use crate::workload::{Shape, Workload, position};

pub struct Proposal<'a> {
    pub table: &'a Table,
    pub column: usize,
    /// The rows of the recorded workload that would stay where they are.
    pub rows: f64,
    /// The tables that it would then be joined with in place.
    pub partners: Vec<&'a Table>,
}

/// Columns that the workload would like to be their tables' keys: the two of a join, or the one of a grouping.
struct Wish<'a> {
    keys: Vec<(&'a Table, usize)>,
    rows: f64,
}

/// Only for the tables that are not partitioned so already.
pub fn propose<'a>(tables: &[&'a Table], workload: &Workload) -> Vec<Proposal<'a>> {
    let wishes = tables.iter().flat_map(|&table| {
        workload
            .shapes(table.id)
            .filter_map(move |(shape, rows)| Some(Wish { keys: keys(table, shape, tables)?, rows }))
    });
    // Moving a table must be worth more than leaving it.
    let worth = |wish: &Wish<'_>| if wish.is_met() { wish.rows * 1.25 } else { wish.rows };
    let mut chosen: BTreeMap<TableId, (Proposal<'a>, bool)> = BTreeMap::new();
    for wish in wishes.sorted_by(|a, b| worth(b).total_cmp(&worth(a))) {
        if wish.keys.iter().any(|(table, column)| chosen.get(&table.id).is_some_and(|(it, _)| it.column != *column)) {
            continue;
        }
        for &(table, column) in &wish.keys {
            let first = (Proposal { table, column, rows: 0.0, partners: Vec::new() }, wish.is_met());
            let (proposal, is_met) = chosen.entry(table.id).or_insert(first);
            *is_met |= is_hashed_by(table, column) && wish.keys.iter().any(|&(other, key)| !is_hashed_by(other, key));
            proposal.rows += wish.rows;
            proposal.partners.extend(wish.keys.iter().map(|(other, _)| *other).filter(|other| other.id != table.id));
        }
    }
    chosen.into_values().filter(|(_, is_met)| !is_met).map(|(proposal, _)| proposal).collect()
}

fn keys<'a>(table: &'a Table, shape: &Shape, tables: &[&'a Table]) -> Option<Vec<(&'a Table, usize)>> {
    match shape {
        Shape::Group { column } => Some(vec![(table, position(table, column)?)]),
        Shape::Join { column, other_table, other_column } => {
            let other = *tables.iter().find(|other| other.id.0 == *other_table)?;
            let keys = vec![(table, position(table, column)?), (other, position(other, other_column)?)];
            (other.id != table.id || keys[0].1 == keys[1].1).then_some(keys)
        }
        Shape::Scan { .. } | Shape::Write => None,
    }
}

impl Wish<'_> {
    fn is_met(&self) -> bool {
        let by = |&(table, column): &(&Table, usize)| {
            table.partitioning().filter(|partitioning| partitioning.columns == [column]).cloned()
        };
        let follows = |child: &(&Table, usize), (parent, column): &(&Table, usize)| {
            by(child)
                .is_some_and(|it| it.reference().is_some_and(|to| to.table == parent.id && to.columns == [*column]))
        };
        match &self.keys[..] {
            [a, b] if follows(a, b) || follows(b, a) => true,
            keys => {
                let places =
                    |it: Partitioning| (it.scheme, it.partitions.into_iter().map(|it| it.connections).collect_vec());
                keys.iter().map(|key| by(key).map(places)).all_equal_value().is_ok_and(|places| places.is_some())
            }
        }
    }
}

fn is_hashed_by(table: &Table, column: usize) -> bool {
    table.partitioning().is_some_and(|it| it.scheme == Scheme::Hash && it.columns == [column])
}

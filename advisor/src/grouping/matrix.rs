//! The usage matrix, read in either direction: items are what gets grouped, and events are what they occur in.

use std::collections::BTreeMap;

use super::{Usage, amount};

/// A set of events, eight to a byte with the first in the highest bit, so that sets sort by their earliest events.
pub type Events = Vec<u8>;

pub struct Matrix {
    /// For each item, the events in which it occurs.
    pub items: Vec<Events>,
    /// The weight of all events.
    pub total: f64,
    /// For each byte of a set, the weight that each of its values stands for.
    sums: Vec<[f64; 256]>,
}

impl Matrix {
    /// Columns as items. A query weighs its footprint: the bytes that it reads.
    pub fn of_columns(widths: &[f64], usages: &[Usage]) -> Matrix {
        let (items, mut footprints) = (occurrences(widths.len(), usages), vec![0.0; usages.len()]);
        for (queries, &width) in items.iter().zip(widths) {
            positions(queries).for_each(|query| footprints[query] += amount(width) * amount(usages[query].weight));
        }
        Matrix::new(items, &footprints)
    }

    /// Queries as items. A column weighs the bytes that all queries read of it.
    pub fn of_queries(widths: &[f64], usages: &[Usage]) -> Matrix {
        let (mut items, mut footprints) = (Vec::new(), vec![0.0; widths.len()]);
        for usage in usages {
            let mut columns = vec![0; widths.len().div_ceil(8)];
            usage.columns.iter().filter(|&&column| column < widths.len()).for_each(|&column| add(&mut columns, column));
            positions(&columns).for_each(|column| footprints[column] += amount(widths[column]) * amount(usage.weight));
            items.push(columns);
        }
        Matrix::new(items, &footprints)
    }

    pub fn new(items: Vec<Events>, weights: &[f64]) -> Matrix {
        let table = |weights: &[f64]| {
            let mut sums = [0.0; 256];
            for byte in 1..256_usize {
                sums[byte] = sums[byte & (byte - 1)] + weights.get(7 - byte.trailing_zeros() as usize).unwrap_or(&0.0);
            }
            sums
        };
        let sums: Vec<_> = weights.chunks(8).map(table).collect();
        Matrix { items, total: sums.iter().map(|sums| sums[255]).sum(), sums }
    }

    /// Keeps one of the items that occur in the same events, and gives the old positions that each now stands for.
    /// The items are then sorted by their events.
    pub fn merge_identical(&mut self) -> Vec<Vec<usize>> {
        let mut classes: BTreeMap<Events, Vec<usize>> = BTreeMap::new();
        for (position, events) in self.items.drain(..).enumerate() {
            classes.entry(events).or_default().push(position);
        }
        let members;
        (self.items, members) = classes.into_iter().unzip();
        members
    }

    pub fn weight(&self, events: &[u8]) -> f64 {
        self.shared(events, events)
    }

    /// The weight of the events that are in both sets.
    pub fn shared(&self, a: &[u8], b: &[u8]) -> f64 {
        self.sums.iter().zip(a).zip(b).map(|((sums, a), b)| sums[usize::from(a & b)]).sum()
    }
}

/// For each column, the queries that read it.
fn occurrences(columns: usize, usages: &[Usage]) -> Vec<Events> {
    let mut items = vec![vec![0; usages.len().div_ceil(8)]; columns];
    for (query, usage) in usages.iter().enumerate() {
        usage.columns.iter().filter(|&&column| column < columns).for_each(|&column| add(&mut items[column], query));
    }
    items
}

pub fn unite(events: &mut [u8], others: &[u8]) {
    events.iter_mut().zip(others).for_each(|(byte, other)| *byte |= other);
}

fn add(events: &mut [u8], event: usize) {
    events[event / 8] |= 0x80 >> (event % 8);
}

fn positions(events: &[u8]) -> impl Iterator<Item = usize> {
    events
        .iter()
        .enumerate()
        .flat_map(|(index, &byte)| super::packing::items(byte.into()).map(move |bit| index * 8 + 7 - bit))
}

//! Makes a data block's replica for a storage view.

use std::cmp::Reverse;
use std::sync::Arc;

use itertools::Itertools;
use xdb_ir::Value;
use xdb_ir::scalar::{self, Env};
use xdb_ir::view::{Condition, StorageView};

use super::replica::{Header, Lane, Replica};
use super::seek::SparseIndex;
use super::zone::Zone;
use crate::block::{Block, Chunk, CodesAre, Values};
use crate::journal::format;
use crate::{Snapshot, StoreError};

impl Snapshot {
    pub(crate) fn build_replica(&self, block: &Block, view: &StorageView) -> Result<Arc<Replica>, StoreError> {
        let columns = &self.table().columns;
        let mut header = Header {
            original_rows: block.rows(),
            lanes: vec![None; columns.len()],
            sparse_index: None,
            inside: Vec::new(),
            outside: Vec::new(),
        };
        let mut rows = match &view.condition {
            Some(condition) => self.choose_rows(block, condition, &mut header)?,
            None => (0..block.rows()).map(|row| row as u16).collect(),
        };
        for &column in view.order.iter().rev() {
            let (chunk, ty) = (block.peek(column)?, columns[column].ty);
            sort(&mut rows, &chunk, ty);
            if column == view.order[0] {
                header.sparse_index = Some(SparseIndex::new(&chunk, ty, &rows));
            }
        }

        let mut extra = vec![Chunk::of_bytes(bytemuck::cast_slice(&rows).to_vec())];
        for group in view.layout.groups(columns.len()) {
            let position = columns.len() + extra.len();
            extra.extend(records(block, &group, &rows, position, &mut header.lanes)?);
        }
        extra.push(Chunk::of_bytes(format::encode(&header)));
        let copy = |(column, lane): (usize, &Option<Lane>)| {
            Ok(block.peek(column)?.select(&rows, if lane.is_some() { CodesAre::InRecords } else { CodesAre::InChunk }))
        };
        let chunks: Result<Vec<_>, StoreError> =
            header.lanes.iter().enumerate().map(copy).chain(extra.into_iter().map(Ok)).collect();
        Ok(Replica::written(view.number, Block::write(self.store(), rows.len(), &chunks?)?, header))
    }

    /// The rows for which the condition is true now. One on which it fails is left out, like any other.
    fn choose_rows(&self, block: &Block, condition: &Condition, header: &mut Header) -> Result<Vec<u16>, StoreError> {
        let typed = |&(_, column): &(_, usize)| (column, self.table().columns[column].ty);
        let tested = condition.columns.iter().map(typed).collect_vec();
        let values: Vec<_> = tested.iter().map(|&(column, ty)| block.column(column, ty)).try_collect()?;
        let zones = |rows: &[u16]| -> Result<Vec<Zone>, StoreError> {
            tested.iter().map(|&(column, ty)| Ok(Zone::of(column, block.chunk(column)?, ty, rows))).collect()
        };
        let (env, mut rows) = (Env::now(), (0..block.rows()).map(|row| row as u16).collect_vec());
        for test in condition.test.clone().into_conjuncts() {
            let passes = |&row: &u16| {
                let outcome = scalar::evaluate(&test, &|column| values[column.index()].value(row.into()), &env);
                matches!(outcome, Ok(Value::Bool(true)))
            };
            let rejected: Vec<u16>;
            (rows, rejected) = rows.into_iter().partition(passes);
            if !rejected.is_empty() {
                header.outside.push(zones(&rejected)?);
            }
        }
        header.inside = zones(&rows)?;
        Ok(rows)
    }
}

/// Keeps the order of equal rows, and puts NULLs last.
fn sort(rows: &mut Vec<u16>, chunk: &Chunk, ty: xdb_ir::Type) {
    let is_null = |row: &u16| chunk.nulls().is_some_and(|nulls| nulls.get(usize::from(*row)));
    let (nulls, mut present): (Vec<u16>, Vec<u16>) = rows.iter().copied().partition(is_null);
    let values = chunk.values();
    if let Values::Plain(texts) = values {
        present.sort_by_key(|&row| texts.get(row.into()));
    } else {
        let keys = present.iter().map(|&row| values.key(ty, row.into())).collect_vec();
        let (least, greatest) = keys.iter().copied().minmax().into_option().unwrap_or_default();
        let ranked = keys.iter().zip(0..=u16::MAX);
        // Single words sort several times as fast, and most keys leave room in one for the rank.
        let ranks: Vec<u16> = if greatest.abs_diff(least) < 1 << 48 {
            let words = ranked.map(|(key, rank)| key.abs_diff(least) << 16 | u64::from(rank));
            words.sorted_unstable().map(|word| word as u16).collect()
        } else {
            ranked.sorted_unstable().map(|(_, rank)| rank).collect()
        };
        present = ranks.into_iter().map(|rank| present[usize::from(rank)]).collect();
    }
    present.extend(nulls);
    *rows = present;
}

/// A record for each row, of the codes of the group's columns. The widest come first, so that each is aligned.
fn records(
    block: &Block,
    group: &[usize],
    rows: &[u16],
    position: usize,
    lanes: &mut [Option<Lane>],
) -> Result<Option<Chunk>, StoreError> {
    let width = |column: usize| usize::from(block.summary(column).width);
    let coded = group.iter().copied().filter(|&column| width(column) > 0);
    let coded = coded.sorted_by_key(|&column| Reverse(width(column))).collect_vec();
    if coded.len() < 2 || rows.is_empty() {
        return Ok(None);
    }
    let stride = coded.iter().map(|&column| width(column)).sum::<usize>().next_multiple_of(width(coded[0]));
    let (mut bytes, mut offset) = (vec![0; rows.len() * stride], 0);
    for column in coded {
        block.peek(column)?.write_lane(rows, &mut bytes[offset..], stride);
        lanes[column] = Some(Lane { records: position, offset, stride });
        offset += width(column);
    }
    Ok(Some(Chunk::of_bytes(bytes)))
}

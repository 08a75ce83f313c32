//! A table's rows at one moment, and what is derived from them on demand.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use rustc_hash::FxHashSet;
use xdb_column::scan::{Domain, FieldFacts, Reader, Request, Source};
use xdb_ir::catalog::Table;
use xdb_ir::statistics::TableStatistics;
use xdb_ir::{Repr, ScanField};

use crate::block::{BLOCK_ROWS, Block, DOMAIN_SIZE, Encoding, Values};
use crate::meta::{MetaFile, Revision};
use crate::scan::{BlockReader, Cpu, MORSEL_ROWS, Morsel};
use crate::view::Preference;
use crate::{Store, StoreError, statistics};

/// Statistics are kept until this share of the rows has changed.
const STALE_SHARE: f64 = 0.01;

/// A domain is a copy, so a column of very long strings does without.
const DOMAIN_BYTES: usize = 1 << 20;

/// Cloning is cheap. A row's id is its block's position times [`BLOCK_ROWS`] plus its position in the block.
#[derive(Clone)]
pub struct Snapshot(Arc<State>);

struct State {
    store: Store,
    table: Arc<Table>,
    meta: MetaFile,
    rows: u64,
    /// For each column.
    nulls: Vec<OnceLock<u64>>,
    morsels: OnceLock<Vec<Morsel>>,
    facts: Vec<OnceLock<FieldFacts>>,
    statistics: OnceLock<Gathered>,
    /// If it is the whole of a partitioned table, the blocks of each partition.
    partitions: Vec<Range<usize>>,
}

#[derive(Clone)]
struct Gathered {
    statistics: Arc<TableStatistics>,
    rows_changed_since: u64,
}

impl Snapshot {
    pub fn table(&self) -> &Arc<Table> {
        &self.0.table
    }

    pub fn rows(&self) -> u64 {
        self.0.rows
    }

    pub fn revision(&self) -> Revision {
        self.0.meta.revision
    }

    /// Estimates for the optimizer. They may predate changes to one row in a hundred, or in ten if they were saved.
    pub fn statistics(&self) -> Result<Arc<TableStatistics>, StoreError> {
        if let Some(gathered) = self.0.statistics.get() {
            return Ok(gathered.statistics.clone());
        }
        let statistics = match self.fresh_profile() {
            Some(profile) => profile.contents(self.table())?.statistics.clone(),
            None => Arc::new(statistics::gather(self)?),
        };
        Ok(self.0.statistics.get_or_init(|| Gathered { statistics, rows_changed_since: 0 }).statistics.clone())
    }

    pub(crate) fn new(store: Store, table: Arc<Table>, blocks: Vec<Arc<Block>>) -> Snapshot {
        Snapshot::of(store, table, MetaFile::new(blocks))
    }

    pub(crate) fn of(store: Store, table: Arc<Table>, meta: MetaFile) -> Snapshot {
        Snapshot::assemble(store, table, meta, None)
    }

    /// The same rows, in other blocks or with other indexes.
    pub(crate) fn rearranged(&self, meta: MetaFile) -> Snapshot {
        Snapshot::assemble(self.store().clone(), self.table().clone(), meta, self.0.statistics.get().cloned())
    }

    fn assemble(store: Store, table: Arc<Table>, meta: MetaFile, known: Option<Gathered>) -> Snapshot {
        Snapshot(Arc::new(Snapshot::state(store, table, meta, known)))
    }

    fn state(store: Store, table: Arc<Table>, meta: MetaFile, known: Option<Gathered>) -> State {
        let rows = meta.blocks.iter().map(|block| block.live_rows() as u64).sum();
        let facts = table.columns.iter().map(|_| OnceLock::new()).collect();
        let nulls = table.columns.iter().map(|_| OnceLock::new()).collect();
        let statistics = known.map_or_else(OnceLock::new, OnceLock::from);
        State { store, table, meta, rows, nulls, morsels: OnceLock::new(), facts, statistics, partitions: Vec::new() }
    }

    /// All the rows of a partitioned table, to be read and never changed. `earlier` is the last one that was made of it.
    pub fn of_partitions(table: Arc<Table>, parts: &[Snapshot], earlier: Option<&Snapshot>) -> Snapshot {
        let (mut blocks, mut partitions) = (Vec::new(), Vec::new());
        for part in parts {
            partitions.push(blocks.len()..blocks.len() + part.blocks().len());
            blocks.extend_from_slice(part.blocks());
        }
        let rows: u64 = parts.iter().map(Snapshot::rows).sum();
        let is_fresh = |known: &&Gathered| known.statistics.rows.abs_diff(rows) as f64 <= rows as f64 * STALE_SHARE;
        let known = earlier.and_then(|earlier| earlier.0.statistics.get()).filter(is_fresh).cloned();
        let meta = MetaFile { indexed: parts[0].meta().indexed.clone(), ..MetaFile::new(blocks) };
        Snapshot(Arc::new(State { partitions, ..Snapshot::state(parts[0].store().clone(), table, meta, known) }))
    }

    /// Says nothing of its values, so that one kernel serves every such snapshot of a table.
    pub(crate) fn without_facts(self) -> Snapshot {
        for facts in &self.0.facts {
            facts.get_or_init(|| FieldFacts { nullable: true, ..FieldFacts::default() });
        }
        self
    }

    pub(crate) fn partition_blocks(&self) -> &[Range<usize>] {
        &self.0.partitions
    }

    pub fn reader_by<'a>(&'a self, request: &'a Request, preference: Preference) -> Box<dyn Reader + 'a> {
        Box::new(BlockReader::new(self, request, Cpu::detect(), preference))
    }

    /// The same table after `changed` rows were added, removed or altered. Constraints are the caller's to check.
    pub(crate) fn successor(&self, blocks: Vec<Arc<Block>>, changed: usize) -> Snapshot {
        let known = self.0.statistics.get().and_then(|Gathered { statistics, rows_changed_since }| {
            let rows_changed_since = rows_changed_since + changed as u64;
            let fresh = rows_changed_since as f64 <= statistics.rows as f64 * STALE_SHARE;
            fresh.then(|| Gathered { statistics: statistics.clone(), rows_changed_since })
        });
        let MetaFile { tail_id, indexed, profile, rows_changed_since_profile, .. } = self.meta();
        let meta = MetaFile {
            blocks,
            tail_id: *tail_id,
            revision: if changed == 0 { self.revision() } else { Revision::new() },
            indexed: indexed.clone(),
            profile: profile.clone(),
            rows_changed_since_profile: rows_changed_since_profile + changed as u64,
        };
        Snapshot::assemble(self.store().clone(), self.table().clone(), meta, known)
    }

    /// Whether one is a clone of the other.
    pub fn is_same(&self, other: &Snapshot) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub(crate) fn meta(&self) -> &MetaFile {
        &self.0.meta
    }

    /// The rows of its blocks, deleted or not.
    pub(crate) fn stored_rows(&self) -> u64 {
        self.blocks().iter().map(|block| block.rows() as u64).sum()
    }

    pub(crate) fn store(&self) -> &Store {
        &self.0.store
    }

    pub(crate) fn blocks(&self) -> &[Arc<Block>] {
        &self.0.meta.blocks
    }

    pub(crate) fn morsel_list(&self) -> &[Morsel] {
        self.0.morsels.get_or_init(|| {
            let of_block = |(position, block): (usize, &Arc<Block>)| {
                // One thread chooses among a block's replicas, because their rows are in different orders.
                let (rows, step) = (block.rows(), if block.replicas().is_empty() { MORSEL_ROWS } else { BLOCK_ROWS });
                (0..rows)
                    .step_by(step)
                    .map(move |start| Morsel { block: position, rows: start..rows.min(start + step) })
            };
            self.blocks().iter().enumerate().flat_map(of_block).collect()
        })
    }

    pub(crate) fn nulls(&self, column: usize) -> u64 {
        let count = || self.blocks().iter().map(|block| u64::from(block.summary(column).nulls)).sum();
        *self.0.nulls[column].get_or_init(count)
    }

    /// The least and greatest value of a column of integers or decimals.
    pub(crate) fn range(&self, column: usize) -> Option<(i128, i128)> {
        let ty = self.table().columns[column].ty;
        if ty.repr() != Repr::Int && !ty.is_decimal() {
            return None;
        }
        let blocks = self.blocks().iter().filter(|block| (block.summary(column).nulls as usize) < block.rows());
        let ranges = blocks.map(|block| (block.summary(column).min, block.summary(column).max));
        ranges.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
    }

    /// The union of the blocks' dictionaries. A chunk that cannot be read gives none, and the scan then reports it.
    fn domain(&self, column: usize) -> Option<Arc<Domain>> {
        if self.table().columns[column].ty.repr() != Repr::Bytes {
            return None;
        }
        let profile = self.meta().profile.as_ref().and_then(|profile| profile.contents(self.table()).ok());
        let mut distinct = FxHashSet::default();
        let saved = profile.map_or(Some(None), |profile| profile.domains[column].as_ref().map(Some))?;
        for block in self.blocks().iter().filter(|block| !profile.is_some_and(|profile| profile.covers(block))) {
            if block.summary(column).encoding != Encoding::Dictionary {
                return None;
            }
            match block.chunk(column).ok()?.values() {
                Values::Dictionary { entries, .. } if entries.len() <= DOMAIN_SIZE => distinct.extend(entries.iter()),
                _ => return None,
            }
            if distinct.len() > DOMAIN_SIZE {
                return None;
            }
        }
        if let Some(saved) = saved {
            if distinct.iter().all(|entry: &&[u8]| saved.binary_search_by(|known| (**known).cmp(entry)).is_ok()) {
                return Some(saved.clone());
            }
            distinct.extend(saved.iter().map(|entry| &**entry));
        }
        if !(1..=DOMAIN_SIZE).contains(&distinct.len())
            || distinct.iter().map(|entry| entry.len()).sum::<usize>() > DOMAIN_BYTES
        {
            return None;
        }
        let mut domain: Domain = distinct.into_iter().map(Box::from).collect();
        domain.sort_unstable();
        Some(Arc::new(domain))
    }
}

impl Source for Snapshot {
    fn max_rows(&self) -> u64 {
        self.rows()
    }

    fn facts(&self, field: ScanField) -> FieldFacts {
        let ScanField::Column(column) = field else {
            let end = (self.blocks().len() * BLOCK_ROWS) as i128;
            return FieldFacts { nullable: false, range: Some((0, end)), domain: None, transient: false };
        };
        let gather = || FieldFacts {
            nullable: self.nulls(column) > 0,
            range: self.range(column),
            domain: self.domain(column),
            transient: false,
        };
        self.0.facts[column].get_or_init(gather).clone()
    }

    fn morsels(&self) -> usize {
        self.morsel_list().len()
    }

    fn reader<'a>(&'a self, request: &'a Request) -> Box<dyn Reader + 'a> {
        self.reader_by(request, Preference::Cheapest)
    }

    fn partitions(&self) -> Vec<Range<usize>> {
        let first_morsel = |block: usize| self.morsel_list().partition_point(|morsel| morsel.block < block);
        self.0.partitions.iter().map(|blocks| first_morsel(blocks.start)..first_morsel(blocks.end)).collect()
    }
}

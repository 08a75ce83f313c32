//! The build side of a join: its rows, the index by which kernels probe them, and the filters that it gives to scans.
//!
//! A row starts with one word. The kernel that appends the row stores its hash there, and building the index replaces
//! that with the address of the next row in its chain, or zero.

use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use xdb_column::scan::{KeySet, Predicate, RowFilter, TextTest};

use crate::abi::StringSet;
use crate::distribute::distribute;
use crate::hash::{self, ADDRESS_BITS, ADDRESS_MASK};
use crate::memory::{Buffer, Reservation};
use crate::row::Field;
use crate::rows::Rows;
use crate::{Context, ExecError};

/// Fewer rows than this are linked by one thread.
const PARALLEL_ROWS: usize = 1 << 15;
/// The most keys that one bitmap may span.
const WIDEST_BITMAP: u64 = 1 << 28;
const CLUSTERS: usize = 256;
/// Text keys are handed to scans if there are at most this many, none longer than this, and this many probes for each.
const MOST_STRINGS: usize = 1 << 12;
const LONGEST_STRING: usize = 1 << 10;
const PROBES_A_STRING: u64 = 16;

#[derive(Clone, Debug)]
pub struct JoinSpec {
    pub keys: Vec<JoinKey>,
    /// About how many rows will be tested against the table, which bounds what a bitmap may cost.
    pub probes: u64,
    /// Whether its one pipeline scans a table that is partitioned like that of the one pipeline which probes it.
    pub is_paired: bool,
}

/// How many of a join's rows a table holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Portion {
    All,
    /// One thread builds and probes it, and its keys are spread thinly over their range.
    Partition,
}

#[derive(Clone, Debug)]
pub struct JoinKey {
    pub field: Field,
    /// Whether NULL equals NULL. If not, a row with a NULL key is kept but joins no chain.
    pub matches_null: bool,
    /// Whether the key is a 64-bit integer whose hash is that of one word.
    pub integer: bool,
    /// Whether the key is a string that some scan could test.
    pub is_scanned_text: bool,
}

/// What a kernel reads to probe a table.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(crate) struct JoinHeader {
    pub directory: u64,
    /// For a hashed index, the directory's size less one. An entry's top 16 bits are a Bloom filter of its chain.
    pub mask: u64,
    /// Zero for a hashed index. For a dense one, the address of a word for each 32 keys from `low`: which are present
    /// in its low half, and how many smaller keys are present in its high half. A key's rank is its directory entry.
    pub ranks: u64,
    pub low: i64,
    /// The greatest key less `low`.
    pub span: u64,
}

pub(crate) struct JoinTable {
    pub rows: Rows,
    pub header: JoinHeader,
    /// Whether the rows are on disk, in the order of their [`cluster`].
    pub is_clustered: bool,
    directory: Buffer,
    ranks: Option<Buffer>,
    keys: Vec<Option<KeyValues>>,
    _reservation: Reservation,
}

/// The values that a key takes.
enum KeyValues {
    /// Only the bounds, which are reversed if there is no value.
    Between(i64, i64),
    Exactly {
        set: Arc<KeySet>,
        count: usize,
    },
    Strings(TextTest),
}

impl JoinTable {
    pub fn build(
        mut rows: Rows,
        spec: &JoinSpec,
        portion: Portion,
        context: &Context<'_>,
    ) -> Result<JoinTable, ExecError> {
        let (count, width) = (rows.len(), rows.width);
        let mut reservation = context.memory.reserve(0)?;
        let widest = match portion {
            Portion::All => (count as u64 * 256).max(spec.probes.saturating_mul(8)),
            Portion::Partition => count as u64 * 32,
        };
        let widest = widest.clamp(1 << 16, WIDEST_BITMAP).min(context.memory.limit() / 4);
        let values = |key: &JoinKey| match key {
            JoinKey { integer: true, field, .. } => Some(KeyValues::of(&rows, field, widest, &mut reservation)),
            JoinKey { is_scanned_text: true, field, .. } => KeyValues::few_strings(&rows, field, spec.probes),
            _ => None,
        };
        let keys: Vec<_> = spec.keys.iter().map(values).collect();

        let is_clustered = !keys.is_empty() && rows.is_spilled() && (count * width) as u64 > context.memory.limit() / 4;
        let mut header = JoinHeader::default();
        let (mut ranks, entries) = match &keys[..] {
            [] => (None, 1),
            [Some(KeyValues::Exactly { set, count })] if !is_clustered => {
                (header.low, header.span) = (set.low, set.high.abs_diff(set.low));
                (Some(rank_words(set, context)?), *count)
            }
            _ => (None, (count * 2).next_power_of_two()),
        };
        let mut directory = Buffer::for_index(context.memory, entries * 8)?;
        header.directory = directory.address();
        header.mask = entries as u64 - 1;
        header.ranks = ranks.as_mut().map_or(0, Buffer::address);
        if is_clustered {
            rows = cluster(rows, header.mask, context)?;
        }

        let linker = Linker { spec, header, directory: directory.atomics(), ranks: ranks.as_ref().map(Buffer::words) };
        // Linking backwards leaves each chain in the order of the input.
        let link = |piece: &mut [u8]| {
            piece.chunks_exact_mut(width).rev().for_each(|row| linker.link(row));
            context.cancel.check()
        };
        let pieces = rows.chunks_mut().into_iter().flat_map(|chunk| chunk.chunks_mut(PARALLEL_ROWS * width)).rev();
        if count < PARALLEL_ROWS || portion == Portion::Partition {
            pieces.into_iter().try_for_each(link)?;
        } else {
            context.workers.try_each(pieces.collect(), |piece| context.cancel.check().and_then(|()| link(piece)))?;
        }
        Ok(JoinTable { rows, header, is_clustered, directory, ranks, keys, _reservation: reservation })
    }

    /// Predicates that a scanned row must pass to find a match. `columns` has the scanned column, if any, that equals
    /// each key.
    pub fn predicates(self: &Arc<Self>, columns: &[Option<usize>]) -> Vec<Predicate> {
        let mut predicates = Vec::new();
        for (values, column) in self.keys.iter().zip(columns) {
            let (Some(values), &Some(column)) = (values, column) else { continue };
            predicates.push(match values {
                KeyValues::Between(low, high) => Predicate::Range { column, low: *low, high: *high },
                KeyValues::Exactly { set, count } if *count as u64 > set.high.abs_diff(set.low) => {
                    Predicate::Range { column, low: set.low, high: set.high }
                }
                KeyValues::Exactly { set, .. } => Predicate::Keys { column, keys: set.clone() },
                KeyValues::Strings(test) => Predicate::Text { column, test: test.clone() },
            });
        }
        let integers = predicates.iter().filter(|predicate| !matches!(predicate, Predicate::Text { .. })).count();
        if self.ranks.is_none() && !self.is_clustered && integers == self.keys.len() {
            predicates
                .push(Predicate::Rows { columns: columns.iter().flatten().copied().collect(), filter: self.clone() });
        }
        predicates
    }
}

impl RowFilter for JoinTable {
    /// Tests the directory's tags. The loads are independent, so their cache misses overlap, and the kernel then finds
    /// the entries of the surviving rows in the cache.
    fn test(&self, columns: &[&[i64]], keep: &mut [bool]) {
        let directory = self.directory.words();
        for (row, keep) in keep.iter_mut().enumerate() {
            let hash = columns.iter().fold(hash::SEED, |state, column| hash::mix(state, column[row] as u64));
            *keep = directory[(hash & self.header.mask) as usize] & tag(hash) != 0;
        }
    }
}

impl KeyValues {
    fn of(rows: &Rows, field: &Field, widest: u64, reservation: &mut Reservation) -> KeyValues {
        let values = || rows.iter().filter(|row| !field.is_null(row)).map(|row| field.bits(row) as i64);
        let (low, high) = values().fold((i64::MAX, i64::MIN), |(low, high), key| (low.min(key), high.max(key)));
        if low > high || high.abs_diff(low) > widest || reservation.grow(high.abs_diff(low) as usize / 8).is_err() {
            return KeyValues::Between(low, high);
        }
        let mut set = KeySet::new(low, high);
        values().for_each(|key| set.insert(key));
        let count = set.words.iter().map(|word| word.count_ones() as usize).sum();
        KeyValues::Exactly { set: Arc::new(set), count }
    }

    fn few_strings(rows: &Rows, field: &Field, probes: u64) -> Option<KeyValues> {
        let most = MOST_STRINGS.min((probes / PROBES_A_STRING) as usize);
        let mut strings = StringSet::default();
        for string in rows.iter().filter(|row| !field.is_null(row)).map(|row| field.bytes(row)) {
            if !strings.contains(string) {
                (strings.len() < most && string.len() <= LONGEST_STRING).then(|| strings.insert(string.into()))?;
            }
        }
        Some(KeyValues::Strings(member_test(strings)))
    }
}

/// The test that a string is one of these, which an index can serve.
pub fn member_test(strings: StringSet) -> TextTest {
    let within = strings.iter().map(|string| (Bound::Included(string.clone()), Bound::Included(string.clone())));
    TextTest { within: Some(within.collect()), passes: Arc::new(move |string| strings.contains(string)), without: None }
}

struct Linker<'a> {
    spec: &'a JoinSpec,
    header: JoinHeader,
    directory: &'a [AtomicU64],
    ranks: Option<&'a [u64]>,
}

impl Linker<'_> {
    #[inline]
    fn link(&self, row: &mut [u8]) {
        if self.spec.keys.iter().any(|key| !key.matches_null && key.field.is_null(row)) {
            return;
        }
        let address = row.as_mut_ptr() as u64;
        let next = match self.ranks {
            Some(ranks) => {
                let bit = (self.spec.keys[0].field.bits(row) as i64).abs_diff(self.header.low);
                let word = ranks[(bit / 32) as usize];
                let rank = (word >> 32) + u64::from((word & ((1 << (bit % 32)) - 1)).count_ones());
                self.directory[rank as usize].swap(address, Relaxed)
            }
            None => {
                let hash: u64 = bytemuck::pod_read_unaligned(&row[..8]);
                let entry = &self.directory[(hash & self.header.mask) as usize];
                entry.update(Relaxed, Relaxed, |old| (old & !ADDRESS_MASK) | tag(hash) | address) & ADDRESS_MASK
            }
        };
        row[..8].copy_from_slice(&next.to_le_bytes());
    }
}

/// Orders rows that start with their hash by the part of a directory that they belong to. When both sides of a join are
/// in this order, probing it touches one part of the table at a time, as a Grace hash join does.
pub(crate) fn cluster(rows: Rows, mask: u64, context: &Context<'_>) -> Result<Rows, ExecError> {
    let shift = mask.count_ones().saturating_sub(CLUSTERS.ilog2());
    let part = |row: &[u8]| ((bytemuck::pod_read_unaligned::<u64>(&row[..8]) & mask) >> shift) as u16;
    Ok(Rows::contiguous(distribute(&rows, CLUSTERS, part, context)?.buffer, rows.width, rows.len()))
}

fn rank_words(set: &KeySet, context: &Context<'_>) -> Result<Buffer, ExecError> {
    let mut ranks = Buffer::for_index(context.memory, set.words.len() * 8)?;
    let mut smaller = 0;
    for (rank, &present) in ranks.words_mut().iter_mut().zip(&set.words) {
        *rank = (smaller << 32) | u64::from(present);
        smaller += u64::from(present.count_ones());
    }
    Ok(ranks)
}

/// The one of an entry's 16 tag bits that a hash sets.
#[inline]
fn tag(hash: u64) -> u64 {
    1 << (ADDRESS_BITS + (hash >> 60) as u32)
}

//! Indexes on files, and the snapshot that they describe.
//!
//! A snapshot lists each file with its number, its size, checksums of its bytes and its splits. For each split and each
//! index there is a piece, which maps keys to positions in the split: an ordered run (`ordered`) or an R-tree (`rtree`).
//! Pieces never change, and are stored many to a pack. A refresh (`refresh`) adds pieces for new splits and forgets those
//! of files that are gone.
//!
//! Scans and lookups see the same splits of the same files, up to the same sizes. A file whose version has changed is
//! read only once its checksums show that it has merely grown. If the table is `append_only`, the first and the last
//! checksum are enough for that, and each other is tested when its bytes are first read.

mod ordered;
mod refresh;
mod rtree;

use std::ops::Range;
use std::sync::{Arc, PoisonError};

use bytes::Bytes;
use itertools::Itertools;
use rayon::prelude::*;
pub use refresh::{Build, Refreshed};
use serde::{Deserialize, Serialize};

use crate::format::Split;
use crate::open::{OpenFile, versions};
use crate::scan::Limit;
use crate::{Definition, FileError, Files, Interrupt, SourceFile};

/// The first byte of an encoded snapshot. A change to any stored type, to a piece's layout or to positions needs another.
const VERSION: u8 = 1;

/// Each checksum covers this many bytes.
const CHECKED_BYTES: u64 = if cfg!(test) { 1 << 9 } else { 1 << 21 };

/// Reading a row by its position costs about as much as scanning this many.
const FETCH_COST: usize = 8;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Snapshot {
    indexes: Vec<IndexKey>,
    /// In order of path.
    files: Vec<SnapshotFile>,
    next_number: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IndexKey {
    pub name: String,
    /// An ordered index is sorted by the first, and an R-tree has two.
    pub columns: Vec<usize>,
    pub is_spatial: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotFile {
    /// It stays while the file only grows, and is never reused.
    pub number: u64,
    pub path: String,
    pub size: u64,
    pub version: String,
    checksums: Vec<u32>,
    splits: Vec<IndexedSplit>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct IndexedSplit {
    split: Split,
    rows: u64,
    /// One for each index.
    pieces: Vec<Piece>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Piece {
    pack: usize,
    span: Range<usize>,
    /// For each column that it is sorted by, bounds on its keys, so that most pieces need not be fetched.
    bounds: Vec<KeyBounds>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum KeyBounds {
    Empty,
    Keys(i64, i64),
    Text(Vec<u8>, Vec<u8>),
    Unknown,
}

/// The stored packs of a snapshot.
pub trait Packs: Send + Sync {
    fn read(&self, pack: usize) -> Result<Bytes, FileError>;
}

pub(crate) struct Indexed {
    pub snapshot: Arc<Snapshot>,
    pub packs: Arc<dyn Packs>,
}

impl Snapshot {
    pub fn encode(&self) -> Vec<u8> {
        postcard::to_extend(self, vec![VERSION]).expect("lists of known length can always be encoded")
    }

    pub fn decode(bytes: &[u8]) -> Result<Snapshot, FileError> {
        match bytes {
            [VERSION, rest @ ..] => postcard::from_bytes(rest).map_err(|_| damaged()),
            _ => Err(FileError::Index(
                "an external table's snapshot is in a newer format than this release reads".to_owned(),
            )),
        }
    }

    pub fn indexes(&self) -> &[IndexKey] {
        &self.indexes
    }

    pub fn files(&self) -> &[SnapshotFile] {
        &self.files
    }

    pub(crate) fn splits(&self, file: usize) -> impl Iterator<Item = &Split> {
        self.files[file].splits.iter().map(|indexed| &indexed.split)
    }

    /// Fails unless these bytes of a file are those that were indexed.
    pub(crate) fn verify(
        &self,
        table: &Definition,
        entry: usize,
        file: &SourceFile,
        span: Range<u64>,
        interrupt: &Interrupt,
    ) -> Result<(), FileError> {
        if self.files[entry].is_in(file, span, interrupt)? {
            return Ok(());
        }
        Err(FileError::Changed { path: file.name().to_owned(), table: table.name.clone() })
    }

    /// As [`Snapshot::verify`], for bytes that were taken on trust. Each is tested once while the file stays the same.
    pub(crate) fn confirm(
        &self,
        table: &Definition,
        entry: usize,
        open: &OpenFile,
        span: Range<u64>,
        interrupt: &Interrupt,
    ) -> Result<(), FileError> {
        let (known, confirmed) = (&self.files[entry], || open.confirmed.lock().unwrap_or_else(PoisonError::into_inner));
        for block in span.start / CHECKED_BYTES..span.end.div_ceil(CHECKED_BYTES) {
            let expected = (block, *known.checksums.get(block as usize).ok_or_else(damaged)?);
            if confirmed().contains(&expected) {
                continue;
            } else if checksum(&known.view(&open.file), block, &mut Vec::new())? != expected.1 {
                return Err(FileError::NotAppended { path: open.file.name().to_owned(), table: table.name.clone() });
            }
            confirmed().insert(expected);
            interrupt.check()?;
        }
        Ok(())
    }
}

impl SnapshotFile {
    pub fn rows(&self) -> u64 {
        self.splits.iter().map(|split| split.rows).sum()
    }

    fn is_in(&self, file: &SourceFile, span: Range<u64>, interrupt: &Interrupt) -> Result<bool, FileError> {
        let blocks = span.start / CHECKED_BYTES..span.end.div_ceil(CHECKED_BYTES);
        let known = self.checksums.get(blocks.start as usize..blocks.end as usize);
        Ok(file.size >= self.size && known == Some(&checksums(&self.view(file), blocks, interrupt)?))
    }

    /// The part of the file that the snapshot has.
    fn view(&self, file: &SourceFile) -> SourceFile {
        SourceFile { size: self.size, ..file.clone() }
    }
}

impl Files {
    /// The snapshot's files that still exist, each with its position there and as long as it was then.
    pub(crate) fn surviving(
        &self,
        table: &Definition,
        snapshot: &Snapshot,
        listed: &[SourceFile],
        interrupt: &Interrupt,
    ) -> Result<Vec<(usize, SourceFile)>, FileError> {
        let mut surviving = Vec::new();
        for (position, known) in snapshot.files.iter().enumerate() {
            let Ok(found) = listed.binary_search_by(|file| (*file.path).cmp(&known.path)) else { continue };
            if !self.starts_with(table, &listed[found], known, interrupt)? {
                return Err(FileError::Changed { path: known.path.clone().into(), table: table.name.clone() });
            }
            surviving.push((position, known.view(&listed[found])));
        }
        Ok(surviving)
    }

    fn starts_with(
        &self,
        table: &Definition,
        file: &SourceFile,
        known: &SnapshotFile,
        interrupt: &Interrupt,
    ) -> Result<bool, FileError> {
        if (file.size, &*file.version) == (known.size, &known.version) {
            return Ok(true);
        }
        let is_trusted = table.options.append_only && file.size > known.size;
        let is_in = |span| known.is_in(file, span, interrupt);
        let subject = format!("{} {} {is_trusted} {}", known.size, known.version, known.path);
        self.verified.recall(subject, versions([file]), || {
            if is_trusted {
                Ok(is_in(0..known.size.min(1))? && is_in(known.size.saturating_sub(1)..known.size)?)
            } else {
                is_in(0..known.size)
            }
        })
    }
}

impl Indexed {
    /// The index that finds the fewest of a split's rows, and their positions in order, unless a scan costs less.
    pub fn look_up(
        &self,
        (file, split): (usize, usize),
        limits: &[(usize, Limit)],
    ) -> Result<Option<(usize, Vec<u32>)>, FileError> {
        let split = &self.snapshot.files[file].splits[split];
        let (mut best, mut most) = (None, (split.rows as usize).div_ceil(FETCH_COST));
        for (index, (key, piece)) in self.snapshot.indexes.iter().zip(&split.pieces).enumerate() {
            let limit =
                |part: usize| limits.iter().find(|(column, _)| *column == key.columns[part]).map(|(_, limit)| limit);
            let limits = (0..piece.bounds.len()).map(limit).collect_vec();
            if limits.iter().all(Option::is_none) {
                continue;
            } else if !limits
                .iter()
                .zip(&piece.bounds)
                .all(|(limit, bounds)| limit.is_none_or(|limit| bounds.meet(limit)))
            {
                return Ok(Some((index, Vec::new())));
            }
            let pack = self.packs.read(piece.pack)?;
            let bytes = pack.get(piece.span.clone()).ok_or_else(damaged)?;
            let found = match limits[..] {
                [Some(limit)] => ordered::search(bytes, limit, most),
                _ => rtree::search(bytes, [limits[0], limits[1]], most),
            };
            if let Some(mut positions) = found {
                positions.sort_unstable();
                positions.dedup();
                (most, best) = (positions.len(), Some((index, positions)));
            }
        }
        Ok(best)
    }
}

impl KeyBounds {
    fn of_keys(keys: impl Iterator<Item = i64>) -> KeyBounds {
        keys.minmax().into_option().map_or(KeyBounds::Empty, |(least, greatest)| KeyBounds::Keys(least, greatest))
    }

    fn meet(&self, limit: &Limit) -> bool {
        match self {
            KeyBounds::Empty => false,
            KeyBounds::Keys(least, greatest) => limit.meets_keys(*least, *greatest),
            KeyBounds::Text(least, greatest) => limit.meets_text(least, greatest),
            KeyBounds::Unknown => true,
        }
    }
}

fn checksums(file: &SourceFile, blocks: Range<u64>, interrupt: &Interrupt) -> Result<Vec<u32>, FileError> {
    let one = |buffer: &mut Vec<u8>, block| interrupt.check().and_then(|()| checksum(file, block, buffer));
    blocks.into_par_iter().map_init(Vec::new, one).collect()
}

fn checksum(file: &SourceFile, block: u64, buffer: &mut Vec<u8>) -> Result<u32, FileError> {
    let step = if crate::is_remote(&file.path) { CHECKED_BYTES } else { CHECKED_BYTES.min(1 << 18) };
    let (mut hasher, end) = (crc32fast::Hasher::new(), file.size.min((block + 1) * CHECKED_BYTES));
    for start in (block * CHECKED_BYTES..end).step_by(step as usize) {
        buffer.resize(step.min(end - start) as usize, 0);
        file.bytes.read_at(start, buffer).map_err(FileError::reading(file.name()))?;
        hasher.update(buffer);
    }
    Ok(hasher.finalize())
}

/// Splits the first `count` words of `N` bytes off a piece.
fn words<'a, const N: usize>(bytes: &mut &'a [u8], count: usize) -> Option<&'a [[u8; N]]> {
    Some(bytes.split_off(..count.checked_mul(N)?)?.as_chunks().0)
}

fn damaged() -> FileError {
    FileError::Index("an index of an external table is damaged; drop it and create it again".to_owned())
}

//! Data blocks: up to [`BLOCK_ROWS`] rows in one write-once file, as a chunk for each column and then a footer.
//!
//! A block is never empty and never changes. A chunk is checked against its checksum when it is first read, and stays
//! in memory from then on, so strings may point into it for as long as the block lives.
//!
//! A [`Block`] is those rows as one snapshot sees them: some may be marked as deleted, and it has that snapshot's
//! indexes and replicas. A chunk that is damaged is made again from a replica. A block of a tail has no file.

mod chunk;
mod codes;
mod compress;
mod encode;
mod footer;
mod select;

use std::borrow::Cow;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

pub use chunk::{Chunk, NullMap, Texts, Values};
pub(crate) use codes::with_codes;
pub use codes::{Code, Codes, GROUP_ROWS};
pub use encode::{DOMAIN_SIZE, encode};
use footer::{ChunkEntry, Footer, TRAILER_BYTES};
pub use footer::{Encoding, Summary};
pub use select::CodesAre;
use xdb_column::Column;
use xdb_dfs::Bytes;
use xdb_ir::Type;

use crate::file::DataFile;
use crate::index::Index;
use crate::keys::KeyIndexes;
use crate::view::Replica;
use crate::{Store, StoreError};

/// The most rows in a block, so that a row's position in it fits in 16 bits.
pub const BLOCK_ROWS: usize = 1 << 16;

/// The size past which a block takes no more rows. Only very long strings reach it.
pub const BLOCK_BYTES: usize = 128 << 20;

#[derive(Clone)]
pub struct Block {
    data: Arc<Data>,
    /// A bit for each row, unless none is deleted.
    deleted: Option<Arc<[u64]>>,
    live_rows: usize,
    indexes: Vec<Arc<Index>>,
    replicas: Vec<Arc<Replica>>,
}

struct Data {
    /// Without one, every chunk is in memory.
    file: Option<Arc<DataFile>>,
    footer: Footer,
    chunks: Vec<OnceLock<Chunk>>,
    key_indexes: KeyIndexes,
}

impl Block {
    /// Stores chunks that each have `rows` rows.
    pub fn write(store: &Store, rows: usize, chunks: &[Chunk]) -> Result<Arc<Block>, StoreError> {
        let frames: Vec<_> = chunks.iter().map(|chunk| store.has_log().then(|| compress::compress(chunk))?).collect();
        let stored = chunks.iter().zip(&frames).map(|(chunk, frame)| frame.as_deref().unwrap_or(chunk.bytes()));
        let mut footer = lay_out(rows, chunks.iter().zip(stored.clone()));
        footer.chunks.iter_mut().zip(&frames).for_each(|(entry, frame)| entry.is_compressed = frame.is_some());
        let file = store.stage("block", file_contents(&footer, stored))?;
        // Reading back now proves the file sound before a snapshot depends on it, and spares the first query the work.
        let footer = file.read_checked(file.size - Footer::size(chunks.len()) as u64..file.size, Ok)?;
        let block = Block::filed(file, &footer)?;
        // Expanding a chunk is left to its first reader, so that a load holds none of what it wrote.
        for column in (0..chunks.len()).filter(|&column| frames[column].is_none()) {
            block.chunk(column)?;
        }
        Ok(block)
    }

    /// Opens a file, given its footer, without reading it.
    pub fn filed(file: Arc<DataFile>, footer: &[u8]) -> Result<Arc<Block>, StoreError> {
        let footer = Footer::read(&file.name, footer)?;
        let chunks = footer.chunks.iter().map(|_| OnceLock::new()).collect();
        Ok(Block::new(Some(file), footer, chunks))
    }

    /// Opens a file whose footer is not known.
    pub fn open(file: Arc<DataFile>) -> Result<Arc<Block>, StoreError> {
        let last = |bytes: usize| file.size.saturating_sub(bytes as u64)..file.size;
        let size = file.read_checked(last(TRAILER_BYTES), |trailer| {
            file.check_identity(&trailer).map(|()| Footer::size_by(&trailer))
        })?;
        file.read_checked(last(size), |footer| Block::filed(file.clone(), &footer))
    }

    /// A block with no file.
    pub fn logged(rows: usize, chunks: Vec<Chunk>) -> Arc<Block> {
        Block::new(
            None,
            lay_out(rows, chunks.iter().map(|chunk| (chunk, chunk.bytes()))),
            chunks.into_iter().map(OnceLock::from).collect(),
        )
    }

    /// Checks all of what [`Block::to_bytes`] gave. `source` names the file that held it.
    pub fn from_bytes(source: &str, bytes: Bytes) -> Result<Arc<Block>, StoreError> {
        let footer = Footer::read(source, &bytes)?;
        let chunk = |(column, entry): (usize, &ChunkEntry)| {
            let Range { start, end } = entry.range;
            let part = bytes.get(start as usize..end as usize).map(|part| bytes.slice_ref(part));
            footer.check_chunk(source, column, part.unwrap_or_default()).map(OnceLock::from)
        };
        let chunks = footer.chunks.iter().enumerate().map(chunk).collect::<Result<_, _>>()?;
        Ok(Block::new(None, footer, chunks))
    }

    /// For a block that [`Block::logged`] made.
    pub fn to_bytes(&self) -> Result<Bytes, StoreError> {
        Ok(file_contents(&self.data.footer, self.chunks()?.iter().map(Chunk::bytes)))
    }

    pub fn footer_bytes(&self) -> Bytes {
        file_contents(&self.data.footer, std::iter::empty())
    }

    /// With those that are deleted.
    pub fn rows(&self) -> usize {
        self.data.footer.rows
    }

    pub fn columns(&self) -> usize {
        self.data.chunks.len()
    }

    pub fn file(&self) -> Option<&Arc<DataFile>> {
        self.data.file.as_ref()
    }

    /// Its own file, and those of its indexes and replicas.
    pub fn files(&self) -> impl Iterator<Item = &Arc<DataFile>> {
        let replicas = self.replicas.iter().map(|replica| &replica.file);
        self.file().into_iter().chain(self.indexes.iter().map(|index| &index.file)).chain(replicas)
    }

    /// The same for two blocks only if they have the same rows, apart from those that are marked as deleted.
    pub fn identity(&self) -> usize {
        Arc::as_ptr(&self.data).addr()
    }

    pub fn stored_bytes(&self, column: usize) -> u64 {
        let range = &self.data.footer.chunks[column].range;
        range.end - range.start
    }

    pub fn file_size(&self) -> usize {
        self.data.footer.chunks.last().map_or(0, |last| last.range.end as usize) + Footer::size(self.columns())
    }

    /// What is known of a column without reading it. Deleted rows count.
    pub fn summary(&self, column: usize) -> &Summary {
        &self.data.footer.chunks[column].summary
    }

    pub fn chunk(&self, column: usize) -> Result<&Chunk, StoreError> {
        match self.peek(column)? {
            Cow::Borrowed(chunk) => Ok(chunk),
            Cow::Owned(mut chunk) => {
                if let Some(file) = self.file().filter(|_| self.data.footer.chunks[column].is_compressed) {
                    chunk = Chunk::new(self.rows(), *chunk.summary(), file.hold(chunk.into_bytes())?);
                }
                Ok(self.data.chunks[column].get_or_init(|| chunk))
            }
        }
    }

    /// A chunk for one look, which is not kept if it had to be read.
    pub fn peek(&self, column: usize) -> Result<Cow<'_, Chunk>, StoreError> {
        let Data { file, footer, chunks, .. } = &*self.data;
        if let Some(chunk) = chunks[column].get() {
            return Ok(Cow::Borrowed(chunk));
        }
        let file = file.as_ref().expect("a block with no file has all its chunks");
        let check = |bytes| footer.check_chunk(&file.name, column, bytes);
        let restore = |error: StoreError| {
            let mut replicas = self.replicas.iter().filter(|_| error.is_damage());
            replicas.find_map(|replica| replica.restore(column, footer.chunks[column].summary)).ok_or(error.clone())
        };
        file.read_checked(footer.chunks[column].range.clone(), check).or_else(restore).map(Cow::Owned)
    }

    /// Tests the mapped chunks again, so that damage since their first reading is not copied under a new checksum.
    pub fn recheck(&self) -> Result<(), StoreError> {
        // The chunks of a file that is known to be damaged may have come from a replica.
        let Some(file) = self.file().filter(|file| file.damage().is_none()) else { return Ok(()) };
        for (column, (entry, chunk)) in self.data.footer.chunks.iter().zip(&self.data.chunks).enumerate() {
            if let Some(chunk) = chunk.get().filter(|_| !entry.is_compressed) {
                self.data.footer.check_chunk(&file.name, column, chunk.clone().into_bytes())?;
            }
        }
        Ok(())
    }

    pub fn chunks(&self) -> Result<Vec<Chunk>, StoreError> {
        (0..self.columns()).map(|column| self.chunk(column).cloned()).collect()
    }

    /// Decodes all of a column, deleted rows too.
    pub fn column(&self, column: usize, ty: Type) -> Result<Column, StoreError> {
        Ok(self.chunk(column)?.decode(ty, 0..self.rows()))
    }

    pub fn key_indexes(&self) -> &KeyIndexes {
        &self.data.key_indexes
    }

    pub fn indexes(&self) -> &[Arc<Index>] {
        &self.indexes
    }

    pub fn replicas(&self) -> &[Arc<Replica>] {
        &self.replicas
    }

    pub fn with_views(&self, indexes: Vec<Arc<Index>>, replicas: Vec<Arc<Replica>>) -> Arc<Block> {
        Arc::new(Block { indexes, replicas, ..self.clone() })
    }

    pub fn live_rows(&self) -> usize {
        self.live_rows
    }

    /// A bit for each row, set if it is deleted, unless none is.
    pub fn deleted(&self) -> Option<NullMap<'_>> {
        self.deleted.as_deref().map(NullMap)
    }

    pub fn is_deleted(&self, row: usize) -> bool {
        self.deleted().is_some_and(|deleted| deleted.get(row))
    }

    pub fn live(&self) -> impl Iterator<Item = usize> + Clone {
        (0..self.rows()).filter(|&row| !self.is_deleted(row))
    }

    pub fn deleted_rows(&self) -> impl Iterator<Item = usize> {
        let words = self.deleted.as_deref().unwrap_or_default().iter().enumerate().filter(|(_, word)| **word != 0);
        words.flat_map(|(at, word)| {
            (0..GROUP_ROWS).filter(move |bit| word >> bit & 1 == 1).map(move |bit| at * GROUP_ROWS + bit)
        })
    }

    /// The same block with these rows deleted too.
    pub fn without(self: &Arc<Block>, rows: impl Iterator<Item = usize>) -> Arc<Block> {
        let mut rows = rows.peekable();
        if rows.peek().is_none() {
            return self.clone();
        }
        let mut words =
            self.deleted.as_deref().map_or_else(|| vec![0; self.rows().div_ceil(GROUP_ROWS)], <[u64]>::to_vec);
        rows.for_each(|row| words[row / GROUP_ROWS] |= 1 << (row % GROUP_ROWS));
        let live_rows = self.rows() - words.iter().map(|word| word.count_ones() as usize).sum::<usize>();
        Arc::new(Block { deleted: Some(words.into()), live_rows, ..Block::clone(self) })
    }

    pub fn undeleted(&self) -> Arc<Block> {
        Arc::new(Block { deleted: None, live_rows: self.rows(), ..self.clone() })
    }

    fn new(file: Option<Arc<DataFile>>, footer: Footer, chunks: Vec<OnceLock<Chunk>>) -> Arc<Block> {
        let live_rows = footer.rows;
        let data = Arc::new(Data { file, footer, chunks, key_indexes: KeyIndexes::default() });
        Arc::new(Block { data, deleted: None, live_rows, indexes: Vec::new(), replicas: Vec::new() })
    }
}

impl Footer {
    fn check_chunk(&self, file: &str, column: usize, bytes: Bytes) -> Result<Chunk, StoreError> {
        let entry = &self.chunks[column];
        if crc32fast::hash(&bytes) != entry.checksum {
            return Err(StoreError::damaged(file, format!("the checksum of column {} is wrong", column + 1)));
        }
        let bytes = if entry.is_compressed { compress::expand(&bytes) } else { Some(bytes) };
        let bytes =
            bytes.ok_or_else(|| StoreError::damaged(file, format!("column {} cannot be expanded", column + 1)))?;
        Ok(Chunk::new(self.rows, entry.summary, bytes))
    }
}

/// Each chunk comes with the bytes that are stored for it.
fn lay_out<'a>(rows: usize, chunks: impl Iterator<Item = (&'a Chunk, &'a [u8])>) -> Footer {
    let mut end = 0;
    let entry = |(chunk, stored): (&Chunk, &[u8])| {
        let start = end;
        end += stored.len() as u64;
        ChunkEntry {
            summary: *chunk.summary(),
            is_compressed: false,
            range: start..end,
            checksum: crc32fast::hash(stored),
        }
    };
    Footer { rows, chunks: chunks.map(entry).collect() }
}

fn file_contents<'a>(footer: &Footer, stored: impl Iterator<Item = &'a [u8]> + Clone) -> Bytes {
    let size = stored.clone().map(<[u8]>::len).sum::<usize>() + Footer::size(footer.chunks.len());
    let mut contents = Vec::with_capacity(size);
    stored.for_each(|bytes| contents.extend_from_slice(bytes));
    footer.write(&mut contents);
    contents.into()
}

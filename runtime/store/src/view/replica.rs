//! A replica: some or all of one data block's rows, in the layout and order of a storage view.
//!
//! Its file is a data block with more chunks than its table has columns. After the columns come each row's position in
//! the original, the records of each group of columns, and a [`Header`]. The chunk of a column that is in a group lacks
//! its codes, which are a lane of the group's records. Rows that were deleted are still there, and a scan drops them by
//! the original's marks.

use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use super::seek::SparseIndex;
use super::zone::Zone;
use crate::StoreError;
use crate::block::{Block, Chunk, CodesAre, GROUP_ROWS, NullMap, Summary};
use crate::file::DataFile;
use crate::journal::format;

pub struct Replica {
    /// That of its view.
    pub number: u32,
    pub file: Arc<DataFile>,
    loaded: OnceLock<Loaded>,
}

/// A replica whose footer and header have been read.
pub struct Loaded {
    pub(super) header: Header,
    block: Arc<Block>,
    /// For each column that is in a group, its chunk with its lane.
    laned: Vec<OnceLock<Chunk>>,
    members: OnceLock<Vec<u64>>,
}

/// Part of the stored format.
#[derive(Serialize, Deserialize)]
pub(super) struct Header {
    pub original_rows: usize,
    /// For each column.
    pub lanes: Vec<Option<Lane>>,
    pub sparse_index: Option<SparseIndex>,
    /// What the rows that are here hold in the columns of the view's condition.
    pub inside: Vec<Zone>,
    /// The same for the rows that are not, in one set for each part of the condition that is the first to reject them.
    pub outside: Vec<Vec<Zone>>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Lane {
    /// The position of the records among the chunks.
    pub records: usize,
    /// In bytes.
    pub offset: usize,
    pub stride: usize,
}

impl Replica {
    pub fn new(number: u32, file: Arc<DataFile>) -> Arc<Replica> {
        Arc::new(Replica { number, file, loaded: OnceLock::new() })
    }

    pub(super) fn written(number: u32, block: Arc<Block>, header: Header) -> Arc<Replica> {
        let file = block.file().expect("a block that was written has a file").clone();
        Arc::new(Replica { number, file, loaded: Loaded::new(block, header).into() })
    }

    pub fn load(&self) -> Result<&Loaded, StoreError> {
        if let Some(loaded) = self.loaded.get() {
            return Ok(loaded);
        }
        let block = Block::open(self.file.clone())?;
        let header = format::decode(&self.file.name, block.chunk(block.columns() - 1)?.bytes())?;
        Ok(self.loaded.get_or_init(|| Loaded::new(block, header)))
    }

    /// The original's chunk, which has this summary, if all of its rows are here and can be read.
    pub fn restore(&self, column: usize, summary: Summary) -> Option<Chunk> {
        let loaded = self.load().ok().filter(|loaded| loaded.is_whole())?;
        let mut rows = vec![0; loaded.rows()];
        for (row, &position) in loaded.positions().ok()?.iter().enumerate() {
            rows[usize::from(position)] = row as u16;
        }
        let chunk = loaded.chunk(column).ok()?.select(&rows, CodesAre::InChunk);
        Some(Chunk::new(rows.len(), summary, chunk.into_bytes()))
    }
}

impl Loaded {
    fn new(block: Arc<Block>, header: Header) -> Loaded {
        Loaded {
            laned: header.lanes.iter().map(|_| OnceLock::new()).collect(),
            header,
            block,
            members: OnceLock::new(),
        }
    }

    pub fn rows(&self) -> usize {
        self.block.rows()
    }

    pub fn is_whole(&self) -> bool {
        self.rows() == self.header.original_rows
    }

    /// Its bounds are the original's.
    pub fn summary(&self, column: usize) -> &Summary {
        self.block.summary(column)
    }

    pub fn chunk(&self, column: usize) -> Result<&Chunk, StoreError> {
        let Some(Lane { records, offset, stride }) = self.header.lanes[column] else { return self.block.chunk(column) };
        if let Some(chunk) = self.laned[column].get() {
            return Ok(chunk);
        }
        let lane = self.block.chunk(records)?.clone().into_bytes().slice(offset..);
        let chunk = self.block.chunk(column)?.with_lane(lane, stride);
        Ok(self.laned[column].get_or_init(|| chunk))
    }

    /// Where each row is in the original.
    pub fn positions(&self) -> Result<&[u16], StoreError> {
        Ok(&bytemuck::cast_slice(self.block.chunk(self.laned.len())?.bytes())[..self.rows()])
    }

    /// A bit for each row of the original, set if it is here.
    pub fn members(&self) -> Result<NullMap<'_>, StoreError> {
        let positions = self.positions()?;
        Ok(NullMap(self.members.get_or_init(|| {
            let mut words = vec![0; self.header.original_rows.div_ceil(GROUP_ROWS)];
            positions
                .iter()
                .for_each(|&row| words[usize::from(row) / GROUP_ROWS] |= 1 << (usize::from(row) % GROUP_ROWS));
            words
        })))
    }
}

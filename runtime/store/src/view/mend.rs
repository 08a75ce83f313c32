//! Keeps each block's replicas as its table declares them, and rebuilds what is lost or damaged from what is not.

use std::sync::Arc;

use itertools::Itertools;
use rayon::prelude::*;
use xdb_ir::scalar::Volatility;
use xdb_ir::view::StorageView;

use super::Replica;
use crate::block::Block;
use crate::meta::MetaFile;
use crate::{Snapshot, StoreError};

/// Which files a repair takes to be damaged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Suspicion {
    /// Those that failed a reader in this process.
    Known,
    /// Also those that fail when they are read now, whole.
    All,
}

impl Snapshot {
    /// What is known to be wrong with the blocks that have replicas, and with those replicas.
    pub fn damage(&self) -> impl Iterator<Item = &StoreError> {
        let replicated = self.blocks().iter().filter(|block| !block.replicas().is_empty());
        replicated.flat_map(|block| block.files()).filter_map(|file| file.damage())
    }

    /// The same rows, with each damaged file made anew, if what is sound suffices for that.
    pub fn repaired(&self, suspicion: Suspicion) -> Result<Snapshot, StoreError> {
        let repair = |block: &Arc<Block>| {
            if block.replicas().is_empty() && suspicion == Suspicion::Known {
                return Ok(block.clone());
            }
            if suspicion == Suspicion::All {
                block.files().for_each(|file| drop(file.examine()));
            }
            let Some(sound) = self.restored(block)? else { return Ok(block.clone()) };
            let indexes = block.indexes().iter().filter(|index| index.file.damage().is_none()).cloned();
            let replicas = block.replicas().iter().filter(|replica| replica.file.damage().is_none()).cloned();
            Ok(sound.with_views(indexes.collect(), replicas.collect()))
        };
        let mut repaired =
            self.with_blocks(self.blocks().par_iter().map(repair).collect::<Result<_, StoreError>>()?)?;
        let profile = self.meta().profile.as_ref().filter(|_| suspicion == Suspicion::All);
        if profile.is_some_and(|profile| profile.file.examine().is_err_and(|error| error.is_damage())) {
            // The commit makes another.
            repaired = repaired.rearranged(MetaFile { profile: None, ..repaired.meta().clone() });
        }
        // With the old revision, an open transaction would commit the damaged files again.
        Ok(if repaired.is_same(self) { repaired } else { repaired.successor(repaired.blocks().to_vec(), 1) })
    }

    /// The block, made sure to be sound if it is about to lose a replica, which may be the last copy of its rows.
    pub(crate) fn safe_without_replicas(&self, block: &Arc<Block>) -> Result<Arc<Block>, StoreError> {
        let is_due = |replica: &Arc<Replica>| self.views_due(block).iter().any(|view| view.number == replica.number);
        match block.file().filter(|_| !block.replicas().iter().all(is_due)).map(|file| file.examine()) {
            Some(Err(error)) if !error.is_damage() => Err(error),
            Some(Err(_)) => Ok(self.restored(block)?.unwrap_or_else(|| block.clone())),
            _ => Ok(block.clone()),
        }
    }

    /// The block in a sound file, unless its own is damaged and its replicas cannot make up for that.
    fn restored(&self, block: &Arc<Block>) -> Result<Option<Arc<Block>>, StoreError> {
        if block.file().is_none_or(|file| file.damage().is_none()) {
            return Ok(Some(block.clone()));
        }
        match block.chunks() {
            Ok(chunks) => Ok(Some(Block::write(self.store(), block.rows(), &chunks)?.without(block.deleted_rows()))),
            Err(error) if error.is_damage() => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// The same rows, with those that a view chooses by the time of day chosen again.
    pub fn with_timed_views_rebuilt(&self) -> Result<Snapshot, StoreError> {
        let is_timed = |view: &&StorageView| {
            view.condition.as_ref().is_some_and(|condition| condition.test.volatility() != Volatility::Immutable)
        };
        let timed = self.table().views.iter().filter(is_timed).map(|view| view.number).collect_vec();
        let strip = |block: &Arc<Block>| {
            let replicas = block.replicas().iter().filter(|replica| !timed.contains(&replica.number)).cloned();
            block.with_views(block.indexes().to_vec(), replicas.collect())
        };
        self.with_blocks(self.blocks().iter().map(strip).collect())
    }

    pub(crate) fn has_replicas_due(&self, block: &Block) -> bool {
        block.replicas().iter().map(|replica| replica.number).eq(self.views_due(block).iter().map(|view| view.number))
    }

    /// Those that the block has are kept.
    pub(crate) fn replicas_due(&self, block: &Block) -> Result<Vec<Arc<Replica>>, StoreError> {
        let replica = |view: &StorageView| {
            let existing = block.replicas().iter().find(|replica| replica.number == view.number);
            existing.cloned().map_or_else(|| self.build_replica(block, view), Ok)
        };
        self.views_due(block).iter().map(replica).collect()
    }

    fn views_due(&self, block: &Block) -> &[StorageView] {
        if block.file().is_some() { &self.table().views } else { &[] }
    }

    fn with_blocks(&self, blocks: Vec<Arc<Block>>) -> Result<Snapshot, StoreError> {
        let names = |block: &Arc<Block>| block.files().map(|file| file.name.clone()).collect_vec();
        if blocks.iter().map(names).eq(self.blocks().iter().map(names)) {
            return Ok(self.clone());
        }
        self.rearranged(MetaFile { blocks, ..self.meta().clone() }).reindexed()
    }
}

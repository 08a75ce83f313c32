//! The files under `data/`, and the seal that ends every file of a database.
//!
//! A new file is staged: it is deleted with its last user, unless a commit keeps it first. From then on only a purge
//! deletes it. Its name starts with the epoch in which it was made, which tells a purge whether a transaction may still
//! commit it.

use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use bytes::{Buf, BufMut};
use xdb_dfs::{Bytes, FileSystem, Lease};

use crate::block::Block;
use crate::{Keeper, Store, StoreError};

pub const DATA_FOLDER: &str = "data/";

/// A checksum, the format's version and a magic number.
pub const SEAL_BYTES: usize = 12;
const VERSION: u32 = 1;

pub struct DataFile {
    files: Arc<dyn FileSystem>,
    keeper: Arc<OnceLock<Box<Keeper>>>,
    pub(crate) name: String,
    pub(crate) size: u64,
    /// The one in its seal, so that another sound file is not mistaken for it.
    pub(crate) checksum: u32,
    staged_in: Mutex<Option<Arc<Epoch>>>,
    /// The first thing that was found to be wrong with it.
    damage: OnceLock<StoreError>,
}

/// The time from one manifest to the next. While this lives, no file that the epoch uses is purged.
#[derive(Default)]
pub struct Epoch {
    /// The number of the manifest's first log block.
    pub number: u64,
    pub pin: Mutex<Option<Box<dyn Lease>>>,
}

/// What a sealed file is. The value is its magic number.
#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Kind {
    Identity = u32::from_le_bytes(*b"XDBd"),
    Log = u32::from_le_bytes(*b"XDBl"),
    /// An index, a profile or a record's file.
    Attachment = u32::from_le_bytes(*b"XDBa"),
}

impl Store {
    /// Stages a file for a [`crate::Record`] to own.
    pub fn create_file(&self, contents: Vec<u8>) -> Result<Arc<DataFile>, StoreError> {
        self.stage("file", seal(contents, Kind::Attachment))
    }

    /// Stages bytes that end in a seal.
    pub(crate) fn stage(&self, extension: &str, contents: Bytes) -> Result<Arc<DataFile>, StoreError> {
        let epoch = self.epoch();
        let name = format!("{DATA_FOLDER}{:016x}-{:016x}.{extension}", epoch.number, xdb_dfs::unique_id());
        let (size, checksum) = (contents.len() as u64, sealed_checksum(&contents).unwrap_or_default());
        self.files.stage(&name, contents)?;
        Ok(Arc::new(DataFile {
            files: self.files.clone(),
            keeper: self.keeper.clone(),
            name,
            size,
            checksum,
            staged_in: Mutex::new(Some(epoch)),
            damage: OnceLock::new(),
        }))
    }
}

impl DataFile {
    /// What [`Store::create_file`] was given.
    pub fn read(&self) -> Result<Bytes, StoreError> {
        self.read_checked(0..self.size, |bytes| self.unseal(bytes))
    }

    pub(crate) fn committed(store: &Store, name: String, size: u64, checksum: u32) -> Arc<DataFile> {
        Arc::new(DataFile {
            files: store.files.clone(),
            keeper: store.keeper.clone(),
            name,
            size,
            checksum,
            staged_in: Mutex::default(),
            damage: OnceLock::new(),
        })
    }

    /// Reads a range and passes it through `check`. If a cached copy fails, the original gets its turn.
    pub(crate) fn read_checked<T>(
        &self,
        range: Range<u64>,
        check: impl Fn(Bytes) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let read = || self.files.read(&self.name, range.clone());
        self.noting(read().map_err(StoreError::from).and_then(|bytes| match check(bytes) {
            Err(_) if self.files.forget(&self.name) => check(read()?),
            outcome => outcome,
        }))
    }

    /// Reads all of it where it is stored, never from a cache, and tests every checksum.
    pub(crate) fn examine(&self) -> Result<(), StoreError> {
        self.noting(self.fetch().and_then(|bytes| {
            if self.name.ends_with(".block") {
                Block::from_bytes(&self.name, bytes).map(drop)
            } else {
                self.unseal(bytes).map(drop)
            }
        }))
    }

    pub(crate) fn damage(&self) -> Option<&StoreError> {
        self.damage.get()
    }

    fn noting<T>(&self, outcome: Result<T, StoreError>) -> Result<T, StoreError> {
        if let Some(error) = outcome.as_ref().err().filter(|error| error.is_damage()) {
            self.damage.get_or_init(|| error.clone());
        }
        outcome
    }

    /// Bytes that were expanded from this file, in the form in which the store holds such bytes.
    pub(crate) fn hold(&self, bytes: Bytes) -> Result<Bytes, StoreError> {
        Ok(match self.keeper.get() {
            Some(keeper) => keeper(&self.name, bytes)?,
            None => bytes,
        })
    }

    /// The whole file as it is stored now, if it has the size and the seal that it was committed with.
    pub(crate) fn fetch(&self) -> Result<Bytes, StoreError> {
        let bytes = self.files.read_all(&self.name)?;
        if bytes.len() as u64 != self.size {
            return Err(self.damaged(format!("it has {} bytes instead of {}", bytes.len(), self.size)));
        }
        self.check_identity(&bytes)?;
        Ok(bytes)
    }

    pub(crate) fn unseal(&self, bytes: Bytes) -> Result<Bytes, StoreError> {
        self.check_identity(&bytes)?;
        unseal(&self.name, bytes, Kind::Attachment)
    }

    /// The epoch of a file that no commit has kept.
    pub(crate) fn staged_in(&self) -> Option<u64> {
        self.staging().as_ref().map(|epoch| epoch.number)
    }

    pub(crate) fn keep(&self) {
        self.staging().take();
    }

    pub(crate) fn damaged(&self, reason: impl Into<String>) -> StoreError {
        StoreError::damaged(&self.name, reason)
    }

    pub(crate) fn check_identity(&self, bytes: &[u8]) -> Result<(), StoreError> {
        let is_same = sealed_checksum(bytes) == Some(self.checksum);
        is_same.then_some(()).ok_or_else(|| self.damaged("its checksum is not the one that was committed"))
    }

    fn staging(&self) -> MutexGuard<'_, Option<Arc<Epoch>>> {
        self.staged_in.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for DataFile {
    fn drop(&mut self) {
        if self.staging().is_some() {
            // A file that cannot be deleted only wastes space until a purge, and there is nobody to tell.
            let _ = self.files.delete(&self.name);
        }
    }
}

pub fn seal(mut contents: Vec<u8>, kind: Kind) -> Bytes {
    contents.put_u32_le(crc32fast::hash(&contents));
    contents.put_u32_le(VERSION);
    contents.put_u32_le(kind as u32);
    contents.into()
}

/// What was sealed in the named file.
pub fn unseal(name: &str, mut bytes: Bytes, kind: Kind) -> Result<Bytes, StoreError> {
    let length = bytes.len().checked_sub(SEAL_BYTES).ok_or_else(|| StoreError::damaged(name, "it is too short"))?;
    let mut seal = bytes.split_off(length);
    let [checksum, version, magic] = std::array::from_fn(|_| seal.get_u32_le());
    if magic != kind as u32 {
        return Err(StoreError::damaged(name, "it does not end as such a file must"));
    }
    if version != VERSION {
        let reason = format!("its format is version {version}, and this release reads version {VERSION}");
        return Err(StoreError::damaged(name, reason));
    }
    if checksum != crc32fast::hash(&bytes) {
        return Err(StoreError::damaged(name, "its checksum is wrong"));
    }
    Ok(bytes)
}

/// The epoch in which the named data file was made.
pub fn epoch_of(name: &str) -> Option<u64> {
    u64::from_str_radix(name.strip_prefix(DATA_FOLDER)?.split_once('-')?.0, 16).ok()
}

fn sealed_checksum(bytes: &[u8]) -> Option<u32> {
    bytes.last_chunk::<SEAL_BYTES>().map(|seal| seal.as_slice().get_u32_le())
}

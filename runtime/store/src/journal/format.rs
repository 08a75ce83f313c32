//! What the log holds, exactly as it is stored. A change to any type here is a new version of the format.
//!
//! A transaction is encoded with postcard and cut into numbered log blocks, each with a footer and a seal.

use bytes::{Buf, BufMut};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use xdb_dfs::Bytes;

use crate::StoreError;
use crate::file::{Kind, seal, unseal};

pub const IDENTITY_FILE: &str = "xdb-database";
pub const LOG_FOLDER: &str = "log/";
pub const HEAD_FOLDER: &str = "head/";

/// Above the position of any column.
pub const FIRST_VIEW: usize = 1 << 16;

const FOOTER_BYTES: usize = 44;
const COMMIT_COMPLETE: u32 = 1;
const MANIFEST: u32 = 2;

/// The difference between two states. A manifest is the difference from an empty database. `None` removes.
#[derive(Default, Serialize, Deserialize)]
pub struct Transaction {
    pub records: Vec<(String, Option<RecordEntry>)>,
    pub tables: Vec<(u64, Option<TableChange>)>,
}

#[derive(Serialize, Deserialize)]
pub struct RecordEntry {
    pub bytes: Blob,
    pub files: Vec<FileEntry>,
}

#[derive(Serialize, Deserialize)]
pub struct TableChange {
    pub revision: u64,
    pub indexed: Vec<usize>,
    pub profile: Option<FileEntry>,
    pub rows_changed_since_profile: u64,
    /// The data blocks from now on.
    pub blocks: Vec<Run>,
    /// Rows that are newly deleted, by their block's position in the new list.
    pub deleted: Vec<(usize, Vec<u16>)>,
    pub keeps_tail: bool,
    /// Rows for the end of the tail, as the bytes of a data block.
    pub appended: Option<Blob>,
    /// Positions in the tail, with those rows added.
    pub deleted_in_tail: Vec<usize>,
}

#[derive(Serialize, Deserialize)]
pub enum Run {
    /// Blocks of the old list, with their indexes and their deleted rows.
    Kept { start: usize, count: usize },
    /// The footer is a copy of the file's, so that a block is opened without a read. Each index has its column, and
    /// each replica [`FIRST_VIEW`] plus the number of its view.
    New { file: FileEntry, footer: Blob, indexes: Vec<(usize, FileEntry)> },
}

#[derive(Serialize, Deserialize)]
pub struct FileEntry {
    pub name: String,
    pub size: u64,
    pub checksum: u32,
}

/// Bytes that are encoded as a whole, instead of one at a time.
pub struct Blob(pub Bytes);

#[derive(Clone, Copy)]
pub struct LogFooter {
    pub database: u64,
    pub number: u64,
    /// The first block of the transaction. Earlier blocks that no commit completed are abandoned.
    pub first: u64,
    /// The epoch in which the transaction was written.
    pub epoch: u64,
    /// Makes each attempt's bytes its own, so that a writer can tell whether a file is the one that it made.
    pub attempt: u64,
    pub commit_complete: bool,
    pub manifest: bool,
}

/// The name of an empty file that witnesses how far the log goes. It may lag behind, and it never runs ahead.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark {
    pub epoch: u64,
    pub commit: u64,
}

impl Transaction {
    pub fn is_empty(&self) -> bool {
        self.records.is_empty() && self.tables.is_empty()
    }

    /// The files that it names.
    pub fn files(&mut self) -> Vec<&mut FileEntry> {
        let mut files: Vec<_> =
            self.records.iter_mut().flat_map(|(_, record)| record).flat_map(|record| &mut record.files).collect();
        for change in self.tables.iter_mut().flat_map(|(_, change)| change) {
            files.extend(&mut change.profile);
            for run in &mut change.blocks {
                if let Run::New { file, indexes, .. } = run {
                    files.push(file);
                    files.extend(indexes.iter_mut().map(|(_, file)| file));
                }
            }
        }
        files
    }
}

impl LogFooter {
    pub fn write(self, payload: &[u8]) -> Bytes {
        let mut out = payload.to_vec();
        [self.database, self.number, self.first, self.epoch, self.attempt]
            .into_iter()
            .for_each(|word| out.put_u64_le(word));
        out.put_u32_le(u32::from(self.commit_complete) * COMMIT_COMPLETE + u32::from(self.manifest) * MANIFEST);
        seal(out, Kind::Log)
    }

    /// The footer and the payload of the file that has this number.
    pub fn read(number: u64, file: Bytes) -> Result<(LogFooter, Bytes), StoreError> {
        let name = log_name(number);
        let mut payload = unseal(&name, file, Kind::Log)?;
        let length =
            payload.len().checked_sub(FOOTER_BYTES).ok_or_else(|| StoreError::damaged(&name, "it is too short"))?;
        let mut footer = payload.split_off(length);
        let [database, stated, first, epoch, attempt] = std::array::from_fn(|_| footer.get_u64_le());
        if stated != number {
            return Err(StoreError::damaged(&name, format!("it is a copy of {}", log_name(stated))));
        }
        let flags = footer.get_u32_le();
        let (commit_complete, manifest) = (flags & COMMIT_COMPLETE != 0, flags & MANIFEST != 0);
        Ok((LogFooter { database, number, first, epoch, attempt, commit_complete, manifest }, payload))
    }
}

impl Mark {
    pub fn name(self) -> String {
        format!("{HEAD_FOLDER}{:016x}-{:016x}", self.epoch, self.commit)
    }

    pub fn parse(name: &str) -> Option<Mark> {
        let (epoch, commit) = name.strip_prefix(HEAD_FOLDER)?.split_once('-')?;
        Some(Mark { epoch: parse_number(epoch)?, commit: parse_number(commit)? })
    }
}

pub fn log_name(number: u64) -> String {
    format!("{LOG_FOLDER}{number:016x}.log")
}

/// The number of a log block, or of the one that a temporary file was to become.
pub fn log_number(name: &str) -> Option<u64> {
    parse_number(name.strip_prefix(LOG_FOLDER)?.split_once(".log")?.0)
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("lists of known length can always be encoded")
}

pub fn decode<T: DeserializeOwned>(file: &str, bytes: &[u8]) -> Result<T, StoreError> {
    postcard::from_bytes(bytes).map_err(|error| StoreError::damaged(file, format!("it cannot be decoded: {error}")))
}

fn parse_number(digits: &str) -> Option<u64> {
    u64::from_str_radix(digits, 16).ok().filter(|_| digits.len() == 16)
}

impl Serialize for Blob {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for Blob {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Blob, D::Error> {
        <&[u8]>::deserialize(deserializer).map(|bytes| Blob(Bytes::copy_from_slice(bytes)))
    }
}

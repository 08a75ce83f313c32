//! Notes: small files beside the log, which any process adds without a lock and on which no answer depends.
//!
//! They are never synced, so a crash may lose or tear the last ones, and a torn one is passed over.

use std::time::{SystemTime, UNIX_EPOCH};

use xdb_dfs::Bytes;

use super::Journal;
use crate::StoreError;
use crate::file::{Kind, seal, unseal};

const NOTES_FOLDER: &str = "notes/";

pub struct Note {
    name: String,
    /// Empty if the file is not sound.
    pub contents: Bytes,
}

impl Journal {
    pub fn add_note(&self, contents: Vec<u8>) -> Result<(), StoreError> {
        let time = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as u64);
        let name = format!("{NOTES_FOLDER}{time:016x}-{:016x}.note", xdb_dfs::unique_id());
        Ok(self.files().stage(&name, seal(contents, Kind::Attachment))?)
    }

    /// The oldest first.
    pub fn notes(&self) -> Result<Vec<Note>, StoreError> {
        let read = |name: String| {
            let contents =
                self.files().read_all(&name).ok().and_then(|file| unseal(&name, file, Kind::Attachment).ok());
            Note { name, contents: contents.unwrap_or_default() }
        };
        Ok(self.files().list(NOTES_FOLDER)?.into_iter().map(|file| read(file.name)).collect())
    }

    pub fn remove_note(&self, note: &Note) -> Result<(), StoreError> {
        Ok(self.files().delete(&note.name)?)
    }
}

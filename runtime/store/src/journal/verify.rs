//! Tests every byte of every data file that a commit uses. Reading the log has already tested that.

use rayon::prelude::*;

use super::{Head, Journal};
use crate::StoreError;

pub struct Verification {
    pub log_blocks: u64,
    pub data_files: u64,
    pub data_bytes: u64,
    /// One for each file that is missing or damaged.
    pub problems: Vec<StoreError>,
}

impl Journal {
    /// Reads the files where they are stored, never from a cache.
    pub fn verify(&self, head: &Head) -> Verification {
        let mut files: Vec<_> = head.contents.files().collect();
        files.sort_unstable_by_key(|file| &file.name);
        Verification {
            log_blocks: head.position.next - head.epoch.number,
            data_files: files.len() as u64,
            data_bytes: files.iter().map(|file| file.size).sum(),
            problems: files.par_iter().filter_map(|file| file.examine().err()).collect(),
        }
    }
}

//! What a statement has to tell its user about files, short of failing: skipped rows, and assumptions.

use std::collections::BTreeSet;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::FileError;
use crate::error::counted;

/// How many skipped rows are described. The rest are only counted.
const DESCRIBED_ROWS: usize = 20;

#[derive(Default)]
pub struct Notices(Mutex<Gathered>);

#[derive(Default)]
struct Gathered {
    remarks: BTreeSet<String>,
    skipped: usize,
    /// The first skipped rows, by file and place.
    described: BTreeSet<(String, u64, String)>,
}

impl Notices {
    /// The messages so far, which are then forgotten.
    pub fn take(&self) -> Vec<String> {
        let Gathered { remarks, skipped, described } = std::mem::take(&mut *self.gathered());
        let mut messages = Vec::from_iter(remarks);
        messages.extend(described.into_iter().map(|(.., reason)| format!("skipped {reason}")));
        if skipped > DESCRIBED_ROWS {
            messages.push(format!("skipped {} in all", counted(skipped, "bad row")));
        }
        messages
    }

    pub fn remark(&self, message: String) {
        self.gathered().remarks.insert(message);
    }

    pub(crate) fn skipped(&self, reason: &FileError) {
        let path =
            if let FileError::Contents { path, .. } = reason { path.display().to_string() } else { String::new() };
        let mut gathered = self.gathered();
        gathered.skipped += 1;
        gathered.described.insert((path, reason.row(), reason.to_string()));
        if gathered.described.len() > DESCRIBED_ROWS {
            gathered.described.pop_last();
        }
    }

    fn gathered(&self) -> MutexGuard<'_, Gathered> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

//! Holds the workload that this process has seen, and shares it with others through the database's notes.
//!
//! Recording never waits for a lock of the database and never fails a statement: a note that cannot be written is lost.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use xdb_advisor::workload::{Shape, Workload};
use xdb_ir::catalog::TableId;
use xdb_store::{Journal, Note};

/// How long what was seen may wait to be saved, while the process goes on.
const SAVE_EVERY: Duration = Duration::from_secs(10);
/// One save in this many merges all the notes into one.
const MERGE_EVERY: u64 = 16;
/// Advice is worked out after the 1st, 2nd, 4th… observation, and from this many on after each this many.
const ADVICE_EVERY: u64 = 64;

#[derive(Default)]
pub(crate) struct Recorder(Mutex<Recorded>);

#[derive(Default)]
struct Recorded {
    unsaved: Workload,
    unsaved_since: Option<Instant>,
    /// What the notes held when they were last read, and when that was.
    saved: Option<(Workload, Instant)>,
    observations: u64,
    advised_at: u64,
}

impl Recorder {
    pub fn observe(&self, table: TableId, shape: Shape, weight: f64) {
        let mut recorded = self.recorded();
        recorded.unsaved.observe(table, shape, weight);
        recorded.unsaved_since.get_or_insert_with(Instant::now);
        recorded.observations += 1;
    }

    /// All that is known, of every process.
    pub fn workload(&self, journal: Option<&Journal>) -> Workload {
        let is_fresh = self.recorded().saved.as_ref().is_some_and(|(_, read)| read.elapsed() < SAVE_EVERY);
        if let Some(notes) = journal.filter(|_| !is_fresh).and_then(|journal| journal.notes().ok()) {
            self.recorded().saved = Some((merged(&notes), Instant::now()));
        }
        let recorded = self.recorded();
        let mut all = recorded.saved.as_ref().map(|(saved, _)| saved.clone()).unwrap_or_default();
        all.follow_with(&recorded.unsaved);
        all
    }

    /// Whether enough was seen since this last said so.
    pub fn is_advice_due(&self) -> bool {
        let mut recorded = self.recorded();
        let is_due = recorded.observations >= recorded.advised_at + recorded.advised_at.clamp(1, ADVICE_EVERY);
        if is_due {
            recorded.advised_at = recorded.observations;
        }
        is_due
    }

    pub fn save_if_due(&self, journal: &Journal) {
        if self.recorded().unsaved_since.is_some_and(|since| since.elapsed() >= SAVE_EVERY) {
            self.save(journal);
        }
    }

    pub fn save(&self, journal: &Journal) {
        let unsaved = {
            let mut recorded = self.recorded();
            (recorded.unsaved_since, recorded.saved) = (None, None);
            std::mem::take(&mut recorded.unsaved)
        };
        if unsaved.observations() == 0 {
            return;
        }
        let is_merging = xdb_dfs::unique_id().is_multiple_of(MERGE_EVERY);
        let earlier = if is_merging { journal.notes().unwrap_or_default() } else { Vec::new() };
        let mut all = merged(&earlier);
        all.follow_with(&unsaved);
        if journal.add_note(all.to_bytes()).is_ok() {
            earlier.iter().for_each(|note| drop(journal.remove_note(note)));
        }
    }

    fn recorded(&self) -> MutexGuard<'_, Recorded> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn merged(notes: &[Note]) -> Workload {
    let mut all = Workload::default();
    notes.iter().filter_map(|note| Workload::from_bytes(&note.contents)).for_each(|later| all.follow_with(&later));
    all
}

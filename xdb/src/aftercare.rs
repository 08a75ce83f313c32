//! What a session does for the database once a statement outside a transaction has succeeded.
//!
//! None of it changes an answer, so a failure here is a warning and never the statement's, and it is left for a later
//! statement while another has the turn to write.

use xdb_exec::Cancel;
use xdb_files::Notices;
use xdb_ir::catalog::TableId;
use xdb_store::Suspicion;

use crate::error::Error;
use crate::guard::guarded;
use crate::views::mend;
use crate::{Database, Session, advice};

/// `read` has the tables that the statement scanned.
pub(crate) fn run(database: &Database, cancel: &Cancel, notices: &Notices, read: &[TableId]) {
    let shared = &database.0;
    let damage = mend::damage(&shared.state(), read);
    if !damage.is_empty() && shared.has_writer() {
        damage.iter().for_each(|problem| notices.remark(format!("{problem}; another replica was read")));
    } else if !damage.is_empty() {
        let outcome = guarded(|| mend::repair(shared, cancel, Suspicion::Known));
        let left = mend::damage(&shared.state(), read);
        for problem in damage {
            notices.remark(match &outcome {
                Ok(()) if left.contains(&problem) => format!("{problem}; no other replica has all of its rows"),
                Ok(()) => format!("{problem}; it was rebuilt from another replica"),
                Err(error) => {
                    format!("{problem}; another replica was read, and rebuilding failed: {}", error.message())
                }
            });
        }
    }
    if let Some(journal) = &shared.journal {
        shared.recorder.save_if_due(journal);
    }
    if let Err(error) = adapt(database, cancel)
        && !error.is_cancelled()
    {
        notices.remark(format!("the advice on storage was not applied: {}", error.message()));
    }
}

fn adapt(database: &Database, cancel: &Cancel) -> Result<(), Error> {
    let statements = advice::due(&database.0)?;
    statements
        .iter()
        .take_while(|_| !database.0.has_writer())
        .try_for_each(|text| Session::perform_for(database, cancel, text))
}

//! Files that are queried where they lie: through the command line and the library, indexed, and on servers.

mod indexes;
mod queries;
mod reads;
mod sources;

use itertools::Itertools;
use xdb::{Session, Source};

use crate::command::Folder;

/// The last result of a program in the folder, with `|` between values and a space between rows, or else its error.
fn attempt(session: &mut Session, folder: &Folder, sql: &str) -> Result<String, String> {
    let source = Source::new(folder.path().join("program.fsql").to_str().unwrap(), sql);
    let prefix = format!("{}/", folder.path().display());
    let tables = session
        .execute(source)
        .map_err(|error| format!("{}: {}", error.code(), error.message().replace(&prefix, "")))?;
    let Some(table) = tables.last() else { return Ok(String::new()) };
    let mut lines = table.rows().map(|row| (0..row.len()).map(|column| row.text(column).unwrap_or_default()).join("|"));
    Ok(lines.join(" ").replace(&prefix, ""))
}

/// A session whose programs are in a folder of their own.
struct Desk {
    folder: Folder,
    session: Session,
}

impl Desk {
    fn new() -> Desk {
        Desk { folder: Folder::new(), session: xdb::Database::in_memory().unwrap().session() }
    }

    #[track_caller]
    fn run(&mut self, sql: &str) -> String {
        attempt(&mut self.session, &self.folder, sql).unwrap()
    }

    #[track_caller]
    fn refuse(&mut self, sql: &str) -> String {
        attempt(&mut self.session, &self.folder, sql).unwrap_err()
    }
}

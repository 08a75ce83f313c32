//! Stored databases: what lasts, transactions, indexes, faults, and several processes on each kind of storage.

mod faults;
mod formats;
mod indexes;
mod lasting;
mod processes;
mod transactions;

use std::path::{Path, PathBuf};
use std::process::Command;

use xdb::{Database, Session};
use xdb_tests::engine::{Engine, Native, Process};

use crate::command::Folder;

/// A location, with the flags and the cache folder that its processes use.
pub struct Place {
    flags: Vec<String>,
    pub scratch: Folder,
}

impl Place {
    fn at(location: &str, locks: Option<&str>) -> Place {
        let flags = ["--db", location].into_iter().chain(locks.into_iter().flat_map(|url| ["--locks", url]));
        Place { flags: flags.map(str::to_owned).collect(), scratch: Folder::new() }
    }

    /// A folder that does not exist yet.
    pub fn local() -> Place {
        Place::at("db", None)
    }

    pub fn folder(&self) -> PathBuf {
        self.scratch.path().join("db")
    }

    pub fn open(&self) -> Native {
        Native(self.database().session())
    }

    pub fn database(&self) -> Database {
        Database::open(self.folder().to_str().unwrap()).unwrap()
    }

    fn command(&self, subcommand: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_xdbc"));
        command.arg(subcommand).args(&self.flags).current_dir(self.scratch.path());
        command.env("XDB_CACHE_DIR", self.scratch.path().join("cache"));
        command
    }

    pub fn process(&self) -> Process {
        Process::of(self.command("run"))
    }
}

pub trait Sql {
    /// The last result, with `|` between values and a space between rows.
    fn run(&mut self, sql: &str) -> String;
    /// The code and the message of the error.
    fn refuse(&mut self, sql: &str) -> String;
}

impl<E: Engine> Sql for E {
    #[track_caller]
    fn run(&mut self, sql: &str) -> String {
        let rows = self.execute(sql).unwrap().pop().unwrap_or_default();
        let line =
            |row: Vec<Option<String>>| row.into_iter().map(Option::unwrap_or_default).collect::<Vec<_>>().join("|");
        rows.into_iter().map(line).collect::<Vec<_>>().join(" ")
    }

    #[track_caller]
    fn refuse(&mut self, sql: &str) -> String {
        let failure = self.execute(sql).unwrap_err();
        format!("{} {}", failure.code, failure.message)
    }
}

/// Runs a test on two sessions: of a database in memory, of a stored one, and of a stored one opened twice.
pub fn with_two_sessions(test: impl Fn(&mut Native, &mut Native)) {
    let run = |first: Session, second: Session| test(&mut Native(first), &mut Native(second));
    let (memory, once, twice) = (Database::in_memory().unwrap(), Place::local(), Place::local());
    run(memory.session(), memory.session());
    let stored = once.database();
    run(stored.session(), stored.session());
    run(twice.open().0, twice.open().0);
}

/// Every file below a folder, in order.
pub fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut found: Vec<_> = paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect();
    found.sort();
    found
}

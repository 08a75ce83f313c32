//! Named read and write locks, granted in the order in which they were asked for.
//!
//! Each request is a numbered ticket in a queue. A writer waits for every earlier ticket of its name, and a reader for
//! every earlier writer. A waiter watches only the last ticket that blocks it, so a release wakes nobody needlessly.
//! A ticket dies with its process.

mod file;
#[cfg(feature = "network")]
mod zookeeper;

use std::collections::BTreeSet;

pub use file::FileLocks;
#[cfg(feature = "network")]
pub(crate) use zookeeper::ZooKeeperLocks;

pub trait Locks: Send + Sync {
    /// Waits for a lock until `cancelled` says to stop. A name has no `.` or `/`.
    fn acquire(&self, name: &str, mode: Mode, cancelled: &dyn Fn() -> bool) -> Result<Box<dyn Lease>, LockError>;

    /// The names of the locks that anybody holds or waits for.
    fn in_use(&self) -> Result<BTreeSet<String>, LockError>;
}

/// A lock that was granted. Dropping it releases the lock.
pub trait Lease: Send + Sync {
    /// Fails unless the lock is still held.
    fn check(&self) -> Result<(), LockError>;

    /// Whether it is known to be lost, without asking anyone.
    fn has_expired(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Read,
    Write,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LockError {
    #[error("the wait for a lock was cancelled")]
    Cancelled,
    #[error("this process has lost its lock on the database")]
    Lost,
    #[error("cannot use the database's locks: {0}")]
    Failed(String),
}

/// A request, as the file or node `LOCK.MODE.OWNER.NUMBER` states it.
struct Ticket<'a> {
    entry: &'a str,
    lock: &'a str,
    mode: Mode,
    number: i64,
}

impl<'a> Ticket<'a> {
    /// All but the number. The owner's id makes sure that no two tickets ever have one name.
    fn prefix(lock: &str, mode: Mode) -> String {
        format!("{lock}.{}.{:016x}.", if mode == Mode::Read { "read" } else { "write" }, crate::unique_id())
    }

    fn parse(entry: &'a str) -> Option<Ticket<'a>> {
        let [lock, mode, _, number] = entry.split('.').collect::<Vec<_>>()[..] else { return None };
        let mode = if mode == "read" { Mode::Read } else { Mode::Write };
        Some(Ticket { entry, lock, mode, number: number.parse().ok()? })
    }

    fn all(entries: &'a [String]) -> impl Iterator<Item = Ticket<'a>> {
        entries.iter().filter_map(|entry| Ticket::parse(entry))
    }
}

/// The last of the entries that the ticket `own` has to wait for.
fn blocker<'a>(entries: &'a [String], own: &str) -> Option<&'a str> {
    let own = Ticket::parse(own)?;
    // ZooKeeper's counter has 32 bits and wraps, so order goes by distance.
    let distance = |other: &Ticket<'_>| own.number.wrapping_sub(other.number) as i32;
    let conflicts = |other: &Ticket<'_>| other.lock == own.lock && (own.mode, other.mode) != (Mode::Read, Mode::Read);
    Ticket::all(entries)
        .filter(|other| conflicts(other) && distance(other) > 0)
        .min_by_key(distance)
        .map(|last| last.entry)
}

//! Locks among the processes of one machine.
//!
//! The system's file locks are not fair, so they only show who is alive: a ticket is a file that its owner keeps
//! locked, and one that anybody can lock is dead. A lock on the folder is held for the instant of joining the queue.
//!
//! Making and deleting a file costs far more than locking one. So a writer leaves its ticket behind, dead, and revives it
//! if nobody else has joined that queue meanwhile.

use std::collections::BTreeSet;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use super::{Lease, LockError, Locks, Mode, Ticket, blocker};
use crate::folder::{create_folder, create_private};

const FIRST_PAUSE: Duration = Duration::from_micros(50);
const LONGEST_PAUSE: Duration = Duration::from_millis(1);

pub struct FileLocks {
    folder: PathBuf,
    used: UsedTicket,
}

type UsedTicket = Arc<Mutex<Option<TicketFile>>>;

struct FileLease {
    /// Present until the lease is dropped.
    ticket: Option<TicketFile>,
    /// Where a writer's ticket goes afterwards.
    used: Option<UsedTicket>,
}

/// Dropping it deletes it.
struct TicketFile {
    path: PathBuf,
    file: File,
}

impl FileLocks {
    pub fn new(folder: PathBuf) -> FileLocks {
        FileLocks { folder, used: Arc::default() }
    }

    /// Keeps others from joining the queue until the file is dropped, so that every ticket seen is already locked.
    fn close_queue(&self) -> io::Result<File> {
        let folder = match File::open(&self.folder) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                create_folder(&self.folder).and_then(|()| File::open(&self.folder))
            }
            outcome => outcome,
        }?;
        folder.lock()?;
        Ok(folder)
    }

    fn entries(&self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.folder)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    /// A new ticket and its name, and the entries that were there before it.
    fn join(&self, name: &str, mode: Mode) -> io::Result<(FileLease, String, Vec<String>)> {
        let _closed = self.close_queue()?;
        let earlier = self.entries()?;
        let queue: Vec<_> = Ticket::all(&earlier).filter(|ticket| ticket.lock == name).collect();
        let used = (mode == Mode::Write).then(|| self.used.clone());
        let last_used = used.as_ref().and_then(|used| used.lock().unwrap_or_else(PoisonError::into_inner).take());
        let (own, ticket) = match (&queue[..], last_used) {
            // Whoever might be removing the dead ticket would have one in the queue too, or have the queue closed.
            ([only], Some(ticket)) if ticket.path.ends_with(only.entry) => (only.entry.to_owned(), ticket),
            _ => {
                let last = queue.iter().map(|ticket| ticket.number).max();
                let own = format!("{}{}", Ticket::prefix(name, mode), last.map_or(0, |last| last.wrapping_add(1)));
                let path = self.folder.join(&own);
                (own, TicketFile { file: create_private(&path)?, path })
            }
        };
        ticket.file.lock()?;
        Ok((FileLease { ticket: Some(ticket), used }, own, earlier))
    }

    /// Whether a ticket's owner still has it. A dead ticket is removed.
    fn is_alive(&self, entry: &str) -> io::Result<bool> {
        let path = self.folder.join(entry);
        match File::open(&path).map(|file| file.try_lock_shared()) {
            Ok(Err(TryLockError::WouldBlock)) => Ok(true),
            Ok(Ok(())) => {
                // Another waiter may be removing it too.
                let _ = fs::remove_file(path);
                Ok(false)
            }
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            Err(error) | Ok(Err(TryLockError::Error(error))) => {
                Err(io::Error::new(error.kind(), format!("{entry}: {error}")))
            }
        }
    }

    fn failure(&self, error: io::Error) -> LockError {
        LockError::Failed(format!("{}: {error}", self.folder.display()))
    }
}

impl Locks for FileLocks {
    fn acquire(&self, name: &str, mode: Mode, cancelled: &dyn Fn() -> bool) -> Result<Box<dyn Lease>, LockError> {
        let (lease, own, mut earlier) = self.join(name, mode).map_err(|error| self.failure(error))?;
        let mut pause = FIRST_PAUSE;
        while let Some(last) = blocker(&earlier, &own).map(str::to_owned) {
            while self.is_alive(&last).map_err(|error| self.failure(error))? {
                if cancelled() {
                    return Err(LockError::Cancelled);
                }
                thread::sleep(pause);
                pause = LONGEST_PAUSE.min(pause * 2);
            }
            earlier.retain(|entry| *entry != last);
        }
        Ok(Box::new(lease))
    }

    fn in_use(&self) -> Result<BTreeSet<String>, LockError> {
        let gather = || {
            let (_closed, entries) = (self.close_queue()?, self.entries()?);
            let mut names = BTreeSet::new();
            for ticket in Ticket::all(&entries) {
                if self.is_alive(ticket.entry)? {
                    names.insert(ticket.lock.to_owned());
                }
            }
            Ok(names)
        };
        gather().map_err(|error| self.failure(error))
    }
}

impl Lease for FileLease {
    fn check(&self) -> Result<(), LockError> {
        if self.ticket.as_ref().is_some_and(|ticket| ticket.path.exists()) { Ok(()) } else { Err(LockError::Lost) }
    }
}

impl Drop for FileLease {
    fn drop(&mut self) {
        if let (Some(ticket), Some(used)) = (self.ticket.take(), &self.used)
            && ticket.file.unlock().is_ok()
        {
            *used.lock().unwrap_or_else(PoisonError::into_inner) = Some(ticket);
        }
    }
}

impl Drop for TicketFile {
    fn drop(&mut self) {
        // Closing the file releases the lock in any case.
        let _ = fs::remove_file(&self.path);
    }
}

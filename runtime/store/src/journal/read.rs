//! Brings a process up to date with the log, without waiting for any writer.
//!
//! A reader takes numbered blocks until one is missing, and then looks at the mark. A mark of a later epoch means that
//! the blocks may have been purged, so it starts again from that manifest. A mark past the gap means that a committed
//! block is lost, which is an error.

use std::sync::{Arc, Mutex, PoisonError};

use xdb_dfs::{Bytes, DfsError, Lease, Mode};
use xdb_ir::catalog::Table;

use super::format::{self, HEAD_FOLDER, LOG_FOLDER, LogFooter, Mark, log_name, log_number};
use super::replay::Replay;
use super::{Contents, Head, Journal, Position, Records};
use crate::StoreError;
use crate::file::Epoch;

/// What the name of an epoch's read lock starts with.
pub(super) const PIN_PREFIX: &str = "epoch-";

/// Commits that were read. Their tables cannot be used until they are described.
pub struct News {
    replay: Replay,
    position: Position,
    epoch: Arc<Epoch>,
}

struct Cursor {
    replay: Replay,
    position: Position,
    epoch: u64,
    /// The payload so far of a transaction that started at this block.
    unfinished: (u64, Vec<u8>),
}

impl Journal {
    /// Reads the latest manifest and the commits since.
    pub fn load(&self) -> Result<News, StoreError> {
        let mark = self.mark()?;
        // A listing also reveals a gap that the mark has not reached.
        let last = self.last_listed()?;
        // A power cut can leave an old mark, or none, so the last block is asked for the epoch.
        let epoch = match (self.read_block(last), mark) {
            (Ok((footer, _)), _) if footer.manifest && footer.commit_complete => footer.first,
            (Ok((footer, _)), _) => footer.epoch,
            (Err(_), Some(mark)) => mark.epoch,
            (Err(error), None) => return Err(error),
        };
        let mut cursor = Cursor::new(self, Contents::default(), Position::default(), 0);
        cursor.restart(epoch);
        self.advance(cursor, None, Some(last.max(mark.map_or(0, |mark| mark.commit))))
    }

    /// Reads what was written after `head`, if anything was. That includes every commit that ended before this call.
    pub fn catch_up(&self, head: &Head) -> Result<Option<News>, StoreError> {
        let Position { committed, next, .. } = head.position;
        self.renew(&head.epoch);
        let is_last = matches!(self.files().read_all(&log_name(next)), Err(DfsError::Missing(_)));
        let mark = self.mark()?;
        match mark {
            Some(mark) if is_last && mark.commit + 1 == committed => return Ok(None),
            // Then nothing else would show that the blocks after this head were purged.
            None if self.last_listed()? >= next => return self.load().map(Some),
            _ => self.require_known(head)?,
        }
        if is_last && mark.is_none_or(|mark| mark.commit < committed) {
            return Ok(None);
        }
        let position = Position { next: committed, ..head.position };
        let cursor = Cursor::new(self, head.contents.clone(), position, head.epoch.number);
        self.advance(cursor, Some(head.epoch.clone()), None).map(Some)
    }

    /// Fails if the head's last commit is no longer there, as after the folder was moved or a backup put in its place.
    pub(super) fn require_known(&self, head: &Head) -> Result<(), StoreError> {
        let last = head.position.committed - 1;
        match self.read_block(last) {
            Ok((footer, _)) if footer.attempt == head.position.attempt => Ok(()),
            Ok(_) => Err(StoreError::damaged(&log_name(last), "it was replaced; open the database again")),
            Err(StoreError::File(DfsError::Missing(_))) if self.mark()?.is_some_and(|mark| mark.epoch > last) => Ok(()),
            Err(error) => Err(error),
        }
    }

    fn last_listed(&self) -> Result<u64, StoreError> {
        let listed = self.files().list(LOG_FOLDER)?.into_iter().filter(|file| file.name.ends_with(".log"));
        Ok(listed.filter_map(|file| log_number(&file.name)).max().unwrap_or(0))
    }

    pub(super) fn mark(&self) -> Result<Option<Mark>, StoreError> {
        Ok(self.files().list(HEAD_FOLDER)?.iter().filter_map(|file| Mark::parse(&file.name)).max())
    }

    pub(super) fn read_block(&self, number: u64) -> Result<(LogFooter, Bytes), StoreError> {
        let (footer, payload) = LogFooter::read(number, self.files().read_all(&log_name(number))?)?;
        if footer.database != self.database {
            return Err(StoreError::damaged(&log_name(number), "it belongs to another database"));
        }
        Ok((footer, payload))
    }

    /// Keeps an epoch's files from any purge that has not yet started. If no lock can be had, as on a disk that is full
    /// or read-only, reading goes on without: the worst outcome is an error that a file is missing.
    pub(super) fn pin(&self, number: u64) -> Arc<Epoch> {
        Arc::new(Epoch { number, pin: Mutex::new(self.lease(number)) })
    }

    /// Pins an epoch again if the lock service has dropped this process.
    fn renew(&self, epoch: &Epoch) {
        let mut pin = epoch.pin.lock().unwrap_or_else(PoisonError::into_inner);
        if pin.as_ref().is_some_and(|lease| lease.has_expired())
            && let Some(lease) = self.lease(epoch.number)
        {
            *pin = Some(lease);
        }
    }

    fn lease(&self, epoch: u64) -> Option<Box<dyn Lease>> {
        // Nobody takes this lock for writing, so the only wait is for the lock service to answer.
        self.locks.acquire(&format!("{PIN_PREFIX}{epoch}"), Mode::Read, &|| false).ok()
    }

    /// `expected` is a block that was seen to exist during this call.
    fn advance(
        &self,
        mut cursor: Cursor,
        mut pin: Option<Arc<Epoch>>,
        mut expected: Option<u64>,
    ) -> Result<News, StoreError> {
        loop {
            let outcome = cursor.read_to_gap(self);
            let epoch = pin.take().filter(|pin| pin.number == cursor.epoch).unwrap_or_else(|| self.pin(cursor.epoch));
            let mark = self.mark()?.unwrap_or(Mark { epoch: 0, commit: 0 });
            if mark.epoch > cursor.epoch {
                cursor.restart(mark.epoch);
                expected = Some(mark.commit);
                continue;
            }
            outcome?;
            let Position { committed, next, .. } = cursor.position;
            match expected {
                Some(expected) if expected >= next => return Err(DfsError::Missing(log_name(next)).into()),
                None if mark.commit >= next => (expected, pin) = (Some(mark.commit), Some(epoch)),
                _ if committed == cursor.epoch => return Err(DfsError::Missing(log_name(next)).into()),
                _ => {
                    if mark.commit + 1 < committed {
                        self.confirm(committed - 1)?;
                    }
                    self.store.enter(&epoch);
                    return Ok(News { replay: cursor.replay, position: cursor.position, epoch });
                }
            }
        }
    }

    /// Syncs a commit whose writer has not marked it, so that nobody acts on what a power cut could take back.
    fn confirm(&self, number: u64) -> Result<(), StoreError> {
        match self.files().sync(&[&log_name(number)]) {
            Err(_) if self.mark()?.is_some_and(|mark| mark.commit >= number) => Ok(()),
            outcome => Ok(outcome?),
        }
    }
}

impl News {
    pub fn records(&self) -> &Arc<Records> {
        &self.replay.records
    }

    /// `tables` are those that the records declare.
    pub fn into_head<'a>(self, tables: impl Iterator<Item = &'a Arc<Table>>) -> Result<Head, StoreError> {
        Ok(Head { contents: self.replay.finish(tables)?, position: self.position, epoch: self.epoch })
    }
}

impl Cursor {
    fn new(journal: &Journal, known: Contents, position: Position, epoch: u64) -> Cursor {
        let replay = Replay::new(journal.store.clone(), known);
        Cursor { replay, position, epoch, unfinished: (position.next, Vec::new()) }
    }

    fn restart(&mut self, epoch: u64) {
        self.replay.clear();
        self.position = Position { committed: epoch, next: epoch, ..Position::default() };
        (self.epoch, self.unfinished) = (epoch, (epoch, Vec::new()));
    }

    fn read_to_gap(&mut self, journal: &Journal) -> Result<(), StoreError> {
        loop {
            let number = self.position.next;
            match journal.read_block(number) {
                Err(StoreError::File(DfsError::Missing(_))) => return Ok(()),
                block => block.and_then(|(footer, payload)| self.take(footer, &payload))?,
            }
        }
    }

    fn take(&mut self, footer: LogFooter, payload: &[u8]) -> Result<(), StoreError> {
        let name = log_name(footer.number);
        if footer.first == footer.number {
            self.unfinished = (footer.first, Vec::new());
        }
        let follows = if self.position.committed == self.epoch { footer.manifest } else { footer.epoch == self.epoch };
        if !follows || footer.first != self.unfinished.0 {
            return Err(StoreError::damaged(&name, "it does not fit the log before it"));
        }
        self.unfinished.1.extend_from_slice(payload);
        self.position.next = footer.number + 1;
        if footer.commit_complete {
            if footer.manifest {
                self.replay.clear();
            }
            self.replay.apply(&name, format::decode(&name, &self.unfinished.1)?)?;
            self.position = self.position.after(footer, self.unfinished.1.len() as u64);
            self.epoch = if footer.manifest { footer.first } else { self.epoch };
        }
        Ok(())
    }
}

impl Position {
    /// Where the log stands after the transaction that `last` completes.
    pub(super) fn after(self, last: LogFooter, bytes: u64) -> Position {
        let end = Position {
            committed: last.number + 1,
            attempt: last.attempt,
            next: last.number + 1,
            ..Position::default()
        };
        if last.manifest {
            return end;
        }
        Position {
            blocks_logged: self.blocks_logged + end.next - self.committed,
            bytes_logged: self.bytes_logged + bytes,
            ..end
        }
    }
}

//! Hands a pipeline's morsels, in order, to whichever thread is free.

use std::ops::ControlFlow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use super::Run;
use crate::abi::{FINISHED, FIRST_ERROR, Kernel, STOPPED};
use crate::frame::Frame;
use crate::group::GroupTable;
use crate::input::{Cursor, Morsels};
use crate::job::Target;
use crate::output::Portion;
use crate::rows::Sequence;
use crate::{ExecError, Workers, sort};

/// A top-N keeps at least this many rows in a thread before it drops those that cannot be among the first.
const ROWS_BEFORE_PRUNING: usize = 1 << 11;

/// How far a stage has come.
#[derive(Default)]
pub(super) struct Progress {
    /// The sequence of the current pipeline's first morsel.
    first: Sequence,
    /// The rows that finished morsels gave to a LIMIT.
    rows: AtomicU64,
    /// The rows that the current pipeline has read.
    read: AtomicU64,
    stopped: AtomicBool,
    /// Morsels that have started always finish, so the earliest failure is the one that a single thread would meet.
    failure: Mutex<Option<(Sequence, ExecError)>>,
}

impl Progress {
    /// Whether the stage has any use for another morsel.
    pub fn wants_more(&self, target: &Target) -> bool {
        !self.stopped.load(Relaxed) && target.early_limit().is_none_or(|limit| self.rows.load(Relaxed) < limit)
    }

    /// Ends a pipeline of this many morsels, and counts the rows that it read.
    pub fn end_pipeline(&mut self, morsels: usize) -> u64 {
        self.first += morsels as u64;
        self.read.swap(0, Relaxed)
    }

    /// Does the work of a morsel. A panic must not leave other threads waiting for that morsel's turn.
    pub fn attempt(
        &self,
        morsel: usize,
        on_failure: &dyn Fn(),
        work: impl FnOnce(Sequence) -> Result<(), ExecError>,
    ) -> ControlFlow<()> {
        let sequence = self.first + morsel as u64;
        let outcome = catch_unwind(AssertUnwindSafe(|| work(sequence)));
        let Err(error) = outcome.unwrap_or_else(|_| Err(ExecError::Internal("a worker panicked".into()))) else {
            return ControlFlow::Continue(());
        };
        self.fail(sequence, error);
        on_failure();
        ControlFlow::Break(())
    }

    pub fn failure(self) -> Option<(Sequence, ExecError)> {
        self.failure.into_inner().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn fail(&self, sequence: Sequence, error: ExecError) {
        self.stopped.store(true, Relaxed);
        let mut failure = self.failure.lock().unwrap_or_else(PoisonError::into_inner);
        if failure.as_ref().is_none_or(|(earliest, _)| sequence < *earliest) {
            *failure = Some((sequence, error));
        }
    }
}

impl Run<'_> {
    /// Runs the kernel on every morsel, and counts the rows that it is given.
    pub(super) fn pipeline(
        &self,
        kernel: Kernel,
        morsels: &Morsels<'_>,
        target: &Target,
        frames: &mut [Frame<'_>],
        progress: &mut Progress,
        on_failure: &(dyn Fn() + Sync),
    ) -> u64 {
        let next = AtomicUsize::new(0);
        let shared = &*progress;
        let work = |frame: &mut Frame<'_>| {
            let mut cursor = None;
            while shared.wants_more(target)
                && let morsel = next.fetch_add(1, Relaxed)
                && morsel < morsels.len()
            {
                let _ = shared.attempt(morsel, on_failure, |sequence| {
                    frame.rows.sequence = sequence;
                    self.morsel(kernel, cursor.get_or_insert_with(|| morsels.cursor()), morsel, target, frame, shared)
                });
            }
        };
        self.on_threads(target, frames, morsels.parallelism(), work);
        progress.end_pipeline(morsels.len())
    }

    /// Runs `work` with each frame at once, on at most `most` threads.
    pub(super) fn on_threads(
        &self,
        target: &Target,
        frames: &mut [Frame<'_>],
        most: usize,
        work: impl Fn(&mut Frame<'_>) + Sync,
    ) {
        let threads = frames.len().min(most);
        match target {
            Target::Output { .. } => Workers::each_apart(&mut frames[..threads], work),
            _ => self.context.workers.each(&mut frames[..threads], work),
        }
    }

    /// Calls a kernel on one batch. `Break` means that it wants no more of the morsel.
    pub(super) fn call(
        &self,
        kernel: Kernel,
        frame: &mut Frame<'_>,
        input: u64,
        rows: usize,
    ) -> Result<ControlFlow<()>, ExecError> {
        frame.scratch.top = 0;
        // SAFETY: the caller of `run` vouches that the kernel was generated for this input and this frame's target.
        let status = unsafe { kernel(std::ptr::from_mut(frame) as u64, input, rows as u64) };
        frame.open_rows.clear();
        self.context.cancel.check()?;
        match status {
            FINISHED => Ok(ControlFlow::Continue(())),
            STOPPED => frame.error.take().map_or(Ok(ControlFlow::Break(())), Err),
            error => Err(self.job.constants.errors[(error - FIRST_ERROR) as usize].clone().into()),
        }
    }

    pub(super) fn morsel(
        &self,
        kernel: Kernel,
        cursor: &mut Cursor<'_>,
        morsel: usize,
        target: &Target,
        frame: &mut Frame<'_>,
        progress: &Progress,
    ) -> Result<(), ExecError> {
        self.context.cancel.check()?;
        if let Target::Groups { grouping, .. } = target
            && !frame.groups.is_open()
        {
            frame.groups = GroupTable::partial(*grouping, frame.rows.width(), self.context.memory)?;
        }
        // The rows that this thread already holds are all from earlier morsels.
        let room = target.early_limit().map_or(0, |limit| limit.saturating_sub(frame.rows.sealed_rows() as u64));
        frame.remaining = room;
        frame.position = frame.rows.sequence << 36;
        let mut read = 0;
        cursor.read(morsel, |input, rows| {
            read += rows as u64;
            let flow = self.call(kernel, frame, input, rows)?;
            self.prune(target, frame)?;
            Ok(flow)
        })?;
        self.context.meter.advance(matches!(cursor, Cursor::Scan { .. }).into());
        progress.read.fetch_add(read, Relaxed);
        frame.rows.seal();
        progress.rows.fetch_add(room - frame.remaining, Relaxed);
        if frame.flush(Portion::Last).is_break() {
            progress.stopped.store(true, Relaxed);
        }
        Ok(())
    }

    /// Keeps the memory of a top-N in proportion to N, and tells the kernel which rows are too late to matter.
    fn prune(&self, target: &Target, frame: &mut Frame<'_>) -> Result<(), ExecError> {
        let Target::Rows { keys, slice, .. } = target else { return Ok(()) };
        let Some(end) = slice.end().filter(|_| !keys.is_empty()) else { return Ok(()) };
        frame.rows.seal();
        if frame.rows.sealed_rows() > (end as usize).saturating_mul(4).max(ROWS_BEFORE_PRUNING) {
            let (best, _) = sort::sort(frame.rows.take(), keys, end as usize, self.context)?;
            for row in best.bytes().chunks_exact(frame.rows.width()).take(end as usize) {
                let copy = frame.rows.push()?;
                copy.copy_from_slice(row);
                frame.cutoff = copy.as_ptr() as u64;
            }
        }
        Ok(())
    }
}

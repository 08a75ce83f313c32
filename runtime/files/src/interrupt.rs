//! How long work on files learns that its statement was cancelled.

use std::io;
use std::sync::Arc;

use crate::{FileError, ReadAt, SourceFile};

/// The default never interrupts.
#[derive(Clone, Default)]
pub struct Interrupt(Option<Arc<dyn Fn() -> bool + Send + Sync>>);

struct Interruptible(Arc<dyn ReadAt>, Interrupt);

impl Interrupt {
    pub fn when(is_cancelled: impl Fn() -> bool + Send + Sync + 'static) -> Interrupt {
        Interrupt(Some(Arc::new(is_cancelled)))
    }

    pub(crate) fn check(&self) -> Result<(), FileError> {
        if self.0.as_ref().is_some_and(|is_cancelled| is_cancelled()) { Err(FileError::Cancelled) } else { Ok(()) }
    }

    /// Runs `work` on copies of the files whose reads fail after an interrupt. Whatever it makes of that is discarded.
    pub(crate) fn reading<T>(
        &self,
        files: &[SourceFile],
        work: impl FnOnce(&[SourceFile]) -> Result<T, FileError>,
    ) -> Result<T, FileError> {
        let copy = |file: &SourceFile| SourceFile {
            bytes: Arc::new(Interruptible(file.bytes.clone(), self.clone())),
            ..file.clone()
        };
        let outcome = work(&Vec::from_iter(files.iter().map(copy)));
        self.check().and(outcome)
    }
}

impl ReadAt for Interruptible {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.1.check().map_err(io::Error::other)?;
        self.0.read_at(offset, buffer)
    }
}

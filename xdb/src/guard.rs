//! The boundary around the compiler: a deep stack for its recursion, and no panic past it.

use std::any::Any;
use std::panic::{self, AssertUnwindSafe};

use crate::error::{Error, Fault};

/// Enough for every stage at the documented limits of nesting. Only the pages that are touched take memory.
const STACK_BYTES: usize = 256 << 20;

/// Runs `work` on the deep stack. Trees must also be dropped inside it, since that recurses too.
///
/// Shared state is replaced only after a statement has succeeded, so a panic leaves nothing half changed.
pub(crate) fn guarded<T>(work: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
    panic::catch_unwind(AssertUnwindSafe(|| on_deep_stack(work)))
        .unwrap_or_else(|payload| Err(Error::new(Fault::Internal, panic_message(&*payload))))
}

/// Runs `work` on a stack that is deep enough for any statement.
///
/// This is never required. Elsewhere each statement maps such a stack for itself, which takes some tens of microseconds,
/// so it pays around a loop of many small ones.
pub fn on_deep_stack<T>(work: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(STACK_BYTES / 8 * 7, STACK_BYTES, work)
}

pub(crate) fn panic_message(payload: &(dyn Any + Send)) -> &str {
    let formatted = || payload.downcast_ref::<String>().map(String::as_str);
    payload.downcast_ref::<&str>().copied().or_else(formatted).unwrap_or("a panic with no message")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_an_internal_error() {
        let error = guarded::<()>(|| panic!("broken {}", "invariant")).unwrap_err();
        assert_eq!((error.code(), error.message()), ("internal", "broken invariant"));
    }
}

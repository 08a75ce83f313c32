//! Keeps what is derived from tables true: maintained views, windows of time, and rows that expire.
//!
//! The invariant: in every [`State`], each maintained view equals its query over that state's tables, at the time of
//! the view's own clock. A statement that writes restores it before it ends, so views commit with the rows that they
//! follow. A statement that reads first takes a state of its own to the present, and commits nothing. The one exception
//! is a view that is marked as stale, because the passing of time made its query fail: whoever reads it builds it again.

mod cost;
mod definitions;
mod groups;
pub(crate) mod listing;
pub(crate) mod mend;
mod partitions;
mod record;
mod subscription;
pub(crate) mod time;
mod upkeep;

pub(crate) use definitions::{Definitions, refuse_unmaintainable};
pub(crate) use partitions::Wholes;
pub(crate) use record::{maintained_ids, maintained_ids_in_both, stored_parts, with_sources};
pub use subscription::{Change, Subscription};
pub(crate) use upkeep::{Due, maintain};

#[cfg(doc)]
use crate::database::State;

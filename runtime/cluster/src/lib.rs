//! Connections to PostgreSQL, MySQL and MariaDB servers, and work that spans several. This crate is internal to XDB.
//!
//! It takes queries as SQL text and gives rows as batches. A [`Cluster`] holds a [`Server`] for each connection, which
//! lends out blocking [`Session`]s. The [`tracker`] runs queries on many servers and survives the loss of some; a
//! [`Transaction`] writes to many, on all or on none. No value of this crate shows a password.

mod address;
mod edit;
mod error;
pub mod index;
pub mod label;
mod link;
mod mysql;
mod postgres;
mod recovery;
pub mod rows;
pub mod schema;
mod server;
mod session;
mod spool;
pub mod statistics;
mod steering;
mod tls;
pub mod tracker;
mod transaction;
mod wait;

pub use address::{Address, TlsMode};
pub use edit::Edit;
pub use error::{ClusterError, Failure};
pub use link::{Field, Flavor, Sink, Target};
pub use recovery::{Arbiter, Verdict};
pub use server::{Cluster, Profile, Server};
pub use session::Session;
pub use spool::Spool;
pub use transaction::{Pending, Prepared, Transaction};
pub use wait::Stop;

use std::sync::{Mutex, MutexGuard, PoisonError};

type Result<T, E = ClusterError> = std::result::Result<T, E>;

/// What this crate's locks guard is changed in single steps, so it is whole even after a panic.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

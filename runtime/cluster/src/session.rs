//! A connection on loan from a server's pool.
//!
//! It goes back only if it is as it was lent. After any failure, or with a transaction or a temporary table open, it
//! is closed instead, and the server then undoes and removes whatever it held. So a crash cleans up in the same way.

use std::ops::ControlFlow;
use std::sync::Arc;

use xdb_column::Batch;

use crate::link::{Link, TextRow};
use crate::{ClusterError, Failure, Field, Flavor, Profile, Result, Server, Sink, Stop, Target};

pub struct Session {
    server: Arc<Server>,
    /// `None` once a call has ended early.
    link: Option<Box<dyn Link>>,
    profile: Profile,
    pub(crate) stop: Stop,
    pub(crate) reusable: bool,
}

impl Session {
    pub fn server(&self) -> &Arc<Server> {
        &self.server
    }

    pub fn profile(&self) -> Profile {
        self.profile
    }

    pub fn flavor(&self) -> Flavor {
        self.profile.flavor
    }

    /// Runs one statement, and counts the rows that it changed.
    pub fn execute(&mut self, sql: &str) -> Result<u64> {
        self.call(|link, stop| link.execute(sql, stop))
    }

    /// Streams a query's rows, as values of the fields' types. `Break` says that the sink ended it, and the session.
    pub fn query(&mut self, sql: &str, fields: &[Field], sink: Sink<'_>) -> Result<ControlFlow<()>> {
        let flow = self.call(|link, stop| link.query(sql, fields, stop, sink))?;
        if flow.is_break() {
            self.abandon();
        }
        Ok(flow)
    }

    /// Runs a query of PostgreSQL for one boolean.
    pub fn is_true(&mut self, sql: &str) -> Result<bool> {
        Ok(self.texts(sql)?.first().and_then(|row| row.first()?.as_deref()) == Some("t"))
    }

    /// Adds rows to a table. Outside a transaction, a failure may leave some of them there.
    pub fn load(&mut self, target: &Target, batches: &[Batch]) -> Result<()> {
        self.call(|link, stop| link.load(target, batches, stop))
    }

    /// Runs work that changes the session's state and puts it back, so that stopping halfway closes the session.
    pub fn scoped<T>(&mut self, work: impl FnOnce(&mut Session) -> Result<T>) -> Result<T> {
        let reusable = std::mem::replace(&mut self.reusable, false);
        let output = work(self)?;
        self.reusable = reusable;
        Ok(output)
    }

    pub(crate) fn new(server: Arc<Server>, link: Box<dyn Link>, profile: Profile, stop: Stop) -> Session {
        Session { server, link: Some(link), profile, stop, reusable: true }
    }

    pub(crate) fn texts(&mut self, sql: &str) -> Result<Vec<TextRow>> {
        self.call(|link, stop| link.texts(sql, stop))
    }

    fn call<T>(&mut self, call: impl FnOnce(&mut dyn Link, &Stop) -> Result<T>) -> Result<T> {
        let stop = self.stop.within(self.server.address.statement_timeout);
        // The link is held here meanwhile, so that a panic in a sink closes it.
        let closed = || ClusterError::new(Failure::Unreachable, "the connection is closed").on(self.server.name());
        let mut link = self.link.take().ok_or_else(closed)?;
        let outcome = call(&mut *link, &stop);
        self.link = Some(link);
        outcome.map_err(|error| {
            self.reusable = false;
            match error.failure {
                Failure::Cancelled | Failure::TimedOut | Failure::Unrepresentable => self.abandon(),
                Failure::Unreachable => self.server.suspect(),
                _ => {}
            }
            error.on(self.server.name())
        })
    }

    fn abandon(&mut self) {
        if let Some(mut link) = self.link.take() {
            link.cancel();
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if let Some(link) = self.link.take().filter(|_| self.reusable) {
            self.server.take_back(link);
        }
    }
}

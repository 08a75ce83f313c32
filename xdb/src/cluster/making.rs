//! The tables that one CREATE TABLE makes and replaces on servers, which cannot take part in its commit.
//!
//! A shard whose name an old one has is filled under another. Then both are renamed, and the old one is dropped only
//! after the database has committed. So others read the old rows meanwhile, and a failure at any step can be undone.

use std::sync::Arc;

use xdb_cluster::{ClusterError, Flavor, Server, Stop, schema};
use xdb_ir::catalog::{Table, TableName};

use super::definition::UNDO_TIMEOUT;
use super::servers::OrFail;
use crate::error::{Error, Fault};
use crate::pipeline::Run;

#[derive(Default)]
pub struct Making {
    /// The shards that are to go.
    old: Vec<(Arc<Server>, TableName)>,
    /// New shards, each with its present name and the one that it is to take.
    staged: Vec<(Arc<Server>, TableName, TableName)>,
    /// What has been done, in order.
    done: Vec<(Arc<Server>, Step)>,
}

enum Step {
    Created(TableName),
    Renamed { from: TableName, to: TableName },
}

impl Making {
    /// Notes a shard of the table that is being replaced.
    pub fn replace(&mut self, run: &Run<'_>, shard: &Table, connection: &str) -> Result<(), Error> {
        let server = run.server(connection).or_fail()?;
        let mut session = server.session(&run.stop()).or_fail()?;
        let Some(found) = schema::find(&mut session, &shard.name).or_fail()? else { return Ok(()) };
        if session.flavor() == Flavor::Postgres {
            // Views and foreign keys would follow the table to another name, and keep it from being dropped.
            let trial = format!("BEGIN; DROP TABLE {}; ROLLBACK", Flavor::Postgres.quote_table(&found.name));
            session.scoped(|session| session.execute(&trial)).or_fail()?;
        }
        self.old.push((server, found.name));
        Ok(())
    }

    /// The name to make a shard under, if a table that is being replaced has its own, which is `taken`.
    pub fn stand_in(&mut self, server: &Arc<Server>, taken: &TableName) -> Option<TableName> {
        self.old.iter().find(|(holder, name)| holder.is_same_database(server) && name == taken)?;
        let name = other_name("new", taken);
        self.staged.push((server.clone(), name.clone(), taken.clone()));
        Some(name)
    }

    pub fn created(&mut self, server: &Arc<Server>, name: &TableName) {
        self.done.push((server.clone(), Step::Created(name.clone())));
    }

    /// Gives the new shards their names.
    pub fn swap(&mut self, stop: &Stop) -> Result<(), ClusterError> {
        for (server, from, to) in std::mem::take(&mut self.staged) {
            let aside = other_name("old", &to);
            for (from, to) in [(to.clone(), aside.clone()), (from, to.clone())] {
                rename(&server, &from, &to, stop)?;
                self.done.push((server.clone(), Step::Renamed { from, to }));
            }
            let old = self.old.iter_mut().filter(|(holder, name)| holder.is_same_database(&server) && *name == to);
            old.for_each(|(_, name)| *name = aside.clone());
        }
        Ok(())
    }

    /// Takes every step back. The error then says what is left to do, where a server could not be reached.
    pub fn undo(self, error: Error) -> Error {
        let mut left = Vec::new();
        for (server, step) in self.done.into_iter().rev() {
            match step {
                // After a failure to rename, the name may be that of the old rows.
                Step::Created(name) if left.is_empty() => drop_table(&server, &name),
                Step::Created(_) => {}
                Step::Renamed { from, to } => {
                    let failure = rename(&server, &to, &from, &patience()).err();
                    left.extend(failure.map(|_| format!("on `{}`, rename `{to}` to `{from}`", server.name())));
                }
            }
        }
        if left.is_empty() {
            return error;
        }
        Error::new(Fault::Server, format!("{}; to get the old table back, {}", error.message(), left.join(", then ")))
    }

    /// For when the database has committed.
    pub fn finish(self) {
        self.old.iter().for_each(|(server, name)| drop_table(server, name));
    }
}

fn other_name(role: &str, name: &TableName) -> TableName {
    let stem = name.name[..name.name.floor_char_boundary(40)].to_lowercase();
    TableName { name: format!("xdb_{role}_{stem}_{:08x}", xdb_dfs::unique_id() as u32).into(), ..name.clone() }
}

fn rename(server: &Arc<Server>, from: &TableName, to: &TableName, stop: &Stop) -> Result<(), ClusterError> {
    let mut session = server.session(stop)?;
    let flavor = session.flavor();
    let to = if flavor == Flavor::Postgres { flavor.quote(&to.name) } else { flavor.quote_table(to) };
    session.execute(&format!("ALTER TABLE {} RENAME TO {to}", flavor.quote_table(from))).map(drop)
}

/// The name may be in any letter case. A table that cannot be dropped only wastes space.
fn drop_table(server: &Arc<Server>, name: &TableName) {
    drop(server.session(&patience()).and_then(|mut session| schema::drop_table(&mut session, name)));
}

fn patience() -> Stop {
    Stop::default().within(Some(UNDO_TIMEOUT))
}

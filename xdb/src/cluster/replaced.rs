//! The shards of a table that is being replaced. They wait under other names until the new table has committed, so a
//! replacement that fails loses nothing.

use std::sync::Arc;

use xdb_cluster::{ClusterError, Flavor, Server, Stop, schema};
use xdb_ir::catalog::{Table, TableName};

use super::definition::UNDO_TIMEOUT;
use super::servers::OrFail;
use crate::error::Error;
use crate::pipeline::Run;

/// Each has its server, its own name and the one that it waits under.
#[derive(Default)]
pub struct Replaced(Vec<(Arc<Server>, TableName, TableName)>);

impl Replaced {
    pub fn set_aside(&mut self, run: &Run<'_>, shard: &Table, connection: &str) -> Result<(), Error> {
        let server = run.server(connection).or_fail()?;
        let mut session = server.session(&run.stop()).or_fail()?;
        let found = schema::find(&mut session, &shard.name).or_fail()?;
        let Some(own) = found.filter(|found| found.resembles(shard)).map(|found| found.name) else { return Ok(()) };
        if session.flavor() == Flavor::Postgres {
            // Views and foreign keys would follow the table to its other name, and keep it from being dropped.
            let trial = format!("BEGIN; DROP TABLE {}; ROLLBACK", Flavor::Postgres.quote_table(&own));
            session.scoped(|session| session.execute(&trial)).or_fail()?;
        }
        let stem = &own.name[..own.name.floor_char_boundary(40)];
        let aside =
            TableName { name: format!("xdb_old_{stem}_{:08x}", xdb_dfs::unique_id() as u32).into(), ..own.clone() };
        rename(&server, &own, &aside, &run.stop()).or_fail()?;
        self.0.push((server, own, aside));
        Ok(())
    }

    /// Gives the shards their names back, and says where those are that it could not reach.
    pub fn restore(self) -> Vec<String> {
        let restore = |(server, own, aside): (Arc<Server>, TableName, TableName)| {
            let failure = rename(&server, &aside, &own, &Stop::default().within(Some(UNDO_TIMEOUT))).err();
            failure.map(|_| format!("on `{}`, rename `{aside}` to `{own}`", server.name()))
        };
        self.0.into_iter().filter_map(restore).collect()
    }

    /// A shard that cannot be dropped only wastes space.
    pub fn discard(self) {
        for (server, _, aside) in self.0 {
            let session = server.session(&Stop::default().within(Some(UNDO_TIMEOUT)));
            drop(session.and_then(|mut session| {
                session.execute(&format!("DROP TABLE {}", session.flavor().quote_table(&aside)))
            }));
        }
    }
}

fn rename(server: &Arc<Server>, from: &TableName, to: &TableName, stop: &Stop) -> Result<(), ClusterError> {
    let mut session = server.session(stop)?;
    let flavor = session.flavor();
    let to = if flavor == Flavor::Postgres { flavor.quote(&to.name) } else { flavor.quote_table(to) };
    session.execute(&format!("ALTER TABLE {} RENAME TO {to}", flavor.quote_table(from))).map(drop)
}

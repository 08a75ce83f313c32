//! CREATE INDEX and DROP INDEX on every replica of every shard.
//!
//! An index of the same name on a server's table is adopted. A CREATE that fails drops those that it made.

use std::sync::Arc;

use xdb_cluster::index::ServerIndex;
use xdb_cluster::{Server, Spool, Stop};
use xdb_ir::catalog::Table;
use xdb_ir::statement::Index;
use xdb_ir::{ScanField, Value, partition};

use super::definition::UNDO_TIMEOUT;
use super::plans::Selection;
use super::references::{check_unique, spanning_keys};
use super::servers::OrFail;
use super::writer::{Writer, check_writable};
use crate::error::Error;

/// `table` already has the key that a unique index adds.
pub fn create(writer: &mut Writer<'_>, table: &Arc<Table>, index: &Index) -> Result<(), Error> {
    check_writable(table)?;
    let (run, mut made) = (writer.run, Vec::new());
    let mut create_all = || {
        redeclare_local(writer, table)?;
        for (server, wanted) in on_servers(writer, table, index)? {
            if wanted.create(&mut server.session(&run.stop()).or_fail()?).or_fail()? {
                made.push((server, wanted));
            }
        }
        // This checks that an adopted index is unique, if it has to be.
        (0..table.shard_count()).try_for_each(|shard| writer.replicas(&table.shard(shard)).map(drop))?;
        for key in spanning_keys(table).filter(|key| index.unique && key.columns == index.columns) {
            let (mut keys, query) = (Spool::default(), Selection::new(&declared(writer, table)));
            let query = query.select(key.columns.iter().copied().map(ScanField::Column));
            run.on(run.state).consume(query, |batch| keys.push(batch).or_fail())?;
            check_unique(run, table, key, &[keys])?;
        }
        Ok(())
    };
    create_all().inspect_err(|_| {
        let stop = Stop::default().within(Some(UNDO_TIMEOUT));
        for (server, index) in &made {
            drop(server.session(&stop).and_then(|mut session| index.remove(&mut session)));
        }
    })
}

/// `table` is as it is without the index.
pub fn remove(writer: &mut Writer<'_>, table: &Arc<Table>, index: &Index) -> Result<(), Error> {
    redeclare_local(writer, table)?;
    let stop = writer.run.stop();
    let remove = |(server, index): (Arc<Server>, ServerIndex)| index.remove(&mut server.session(&stop)?);
    on_servers(writer, table, index)?.into_iter().try_for_each(remove).or_fail()
}

fn on_servers(
    writer: &Writer<'_>,
    table: &Arc<Table>,
    index: &Index,
) -> Result<Vec<(Arc<Server>, ServerIndex)>, Error> {
    // A server need not have the key that is being added, nor still have one that an earlier attempt dropped.
    let keyless = Arc::new(Table { keys: Vec::new(), ..Table::clone(table) });
    let mut found = Vec::new();
    for shard in 0..table.shard_count() {
        let suffix = table.partitioning().map(|each| format!("_{}", each.partitions[shard].name)).unwrap_or_default();
        for (server, binding) in writer.replicas(&keyless.shard(shard))? {
            let column = |&position: &usize| (binding.target.columns[position].clone(), table.columns[position].ty);
            let (name, columns) = (
                shortened(format!("{}{suffix}", index.name).to_lowercase()),
                index.columns.iter().map(column).collect(),
            );
            found.push((
                server,
                ServerIndex { name, table: binding.target.table.clone(), columns, unique: index.unique },
            ));
        }
    }
    Ok(found)
}

/// A name that no server cuts short, which would take the partition's name off it.
fn shortened(name: String) -> String {
    const MOST_BYTES: usize = 63;
    if name.len() <= MOST_BYTES {
        return name;
    }
    format!("{}_{:016x}", &name[..name.floor_char_boundary(MOST_BYTES - 17)], partition::hash(&[Value::text(&name)]))
}

fn redeclare_local(writer: &mut Writer<'_>, table: &Arc<Table>) -> Result<(), Error> {
    for shard in crate::storage::local_shards(table) {
        let snapshot = writer.state.snapshot(&shard)?;
        let redeclared = writer.run.store(|| snapshot.redescribe(shard.clone()))?;
        writer.state.tables.insert(shard.id, redeclared);
    }
    Ok(())
}

/// The table as it was before the statement.
fn declared(writer: &Writer<'_>, table: &Arc<Table>) -> Arc<Table> {
    writer.run.state.catalog.tables().find(|before| before.id == table.id).unwrap_or(table).clone()
}

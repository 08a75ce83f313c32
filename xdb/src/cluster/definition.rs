//! CREATE, ALTER and DROP for tables that are on servers.
//!
//! A shard is created where it is absent and adopted where it exists. Only those that XDB created are ever dropped.
//! MySQL cannot undo DDL, so a CREATE that fails takes its steps back, and a DROP that fails can be run again.

use std::sync::Arc;
use std::time::Duration;

use itertools::Itertools;
use xdb_cluster::{Flavor, Server, Spool, schema};
use xdb_ir::Plan;
use xdb_ir::catalog::{Placement, Table, TableName};
use xdb_ir::partition::Scheme;
use xdb_ir::statement::{AlterTable, Connection, Dropped, Statement, TableChange};
use xdb_sql::{Dialect, Emitter, Physical};

use super::fragment::subject;
use super::labels;
use super::making::Making;
use super::ownership::{self, Created};
use super::servers::OrFail;
use super::writer::{Aftermath, Writer};
use crate::database::State;
use crate::error::{Error, Fault};
use crate::pipeline::Run;

/// How long a server has to drop a table that a failed or cancelled statement made.
pub const UNDO_TIMEOUT: Duration = Duration::from_secs(10);

/// Gives the next state, and the number of rows if a query filled the table.
pub fn create_table(
    writer: Writer<'_>,
    table: &Arc<Table>,
    rows: Option<&Plan>,
    replaces: Option<&Arc<Table>>,
) -> Result<((State, Aftermath), Option<u64>), Error> {
    let run = writer.run;
    // The query may read the table that it replaces, and should fail before that is gone.
    let mut filling = Spool::default();
    let count =
        rows.map(|rows| run.on(run.state).consume(rows.clone(), |batch| filling.push(batch).or_fail())).transpose()?;
    check_distinct_databases(run, table)?;
    let mut making = Making::default();
    let mut make = |mut writer: Writer<'_>| {
        if let Some(old) = replaces {
            for (index, connection) in ownership::created(&writer.state, old) {
                making.replace(run, &old.shard(index), &connection)?;
            }
            forget(&mut writer, old);
        }
        let created = create_shards(&mut writer, table, rows.is_some(), &mut making)?;
        ownership::record(&mut writer.state, table, &created);
        if filling.rows() > 0 {
            let mut insertion = writer.insertion(table)?;
            filling.batches().try_for_each(|batch| writer.insert(&mut insertion, batch.or_fail()?))?;
            writer.complete(insertion)?;
        }
        let (state, mut aftermath) = writer.commit()?;
        if let Some(old) = replaces {
            run.shared.servers.forget(table);
            super::segments::drop_all(run, old)?;
            making.swap(&run.stop()).or_fail()?;
            run.shared.servers.forget(old);
            aftermath.analyze_afresh(&run.on(&state), table);
        }
        Ok((state, aftermath))
    };
    // The writer's locks are gone once it has been given away, so its tables can be dropped.
    match make(writer) {
        Ok((state, aftermath)) => Ok(((state, aftermath.with(making)), count)),
        Err(error) => {
            run.shared.servers.forget(table);
            Err(making.undo(error))
        }
    }
}

/// If it takes the place of a connection to another database, the tables that it finds there are not XDB's to drop.
pub fn create_connection(writer: &mut Writer<'_>, connection: &Connection) -> Result<(), Error> {
    let (run, servers) = (writer.run, &writer.run.shared.servers);
    let old = run.server(&connection.name).ok();
    servers.connect(connection, &run.stop())?;
    let new = servers.cluster.server(connection).or_fail()?;
    for table in run.state.catalog.tables().filter(|_| old.as_ref().is_some_and(|old| !old.is_same_database(&new))) {
        let mut created = ownership::created(&writer.state, table);
        created.retain(|(_, name)| !name.eq_ignore_ascii_case(&connection.name));
        ownership::record(&mut writer.state, table, &created);
        servers.forget(table);
    }
    Ok(())
}

pub fn drop_all(writer: &mut Writer<'_>, objects: &[Dropped]) -> Result<(), Error> {
    let tables =
        objects.iter().filter_map(|object| if let Dropped::Table(table) = object { Some(table) } else { None });
    // Nothing is dropped unless every server that is needed answers.
    let needed =
        tables.clone().flat_map(|table| ownership::created(&writer.state, table)).map(|(_, name)| name).unique();
    for name in needed.collect_vec() {
        writer.run.server(&name).and_then(|server| server.session(&writer.run.stop())).or_fail()?;
    }
    tables.into_iter().try_for_each(|table| drop_table(writer, table))?;
    for object in objects {
        if let Dropped::Connection(name) = object {
            writer.run.shared.servers.cluster.forget(name);
            super::decisions::forget(&mut writer.state, name);
        }
    }
    Ok(())
}

pub fn alter_table(run: &Run<'_>, alter: &AlterTable) -> Result<(), Error> {
    let before = &alter.before;
    let Placement::Connection(name) = &before.placement else {
        return Err(Error::new(Fault::NotSupported, "a table on several connections cannot be altered"));
    };
    let server = run.server(name).or_fail()?;
    let (dialect, binding) = (run.dialect(&server).or_fail()?, run.binding(before, &server).or_fail()?);
    let folded = |name: &Arc<str>| if dialect == Dialect::Postgres { name.to_lowercase().into() } else { name.clone() };
    // What the statement does not name keeps the spelling that it has on the server.
    let physical = |table: &Table| {
        let column = |name: &Arc<str>| match before.columns.iter().position(|old| old.name == *name) {
            Some(position) => binding.target.columns[position].clone(),
            None => folded(name),
        };
        let mut name = binding.target.table.clone();
        if table.name != before.name {
            name.name = folded(&table.name.name);
        }
        Some(Physical { name, columns: table.columns.iter().map(|each| column(&each.name)).collect() })
    };
    let steps = if dialect == Dialect::Postgres { without_implied_steps(alter) } else { alter.steps.clone() };
    // Views are XDB's own, so the server has none of them to drop.
    let statement = Statement::AlterTable(Box::new(AlterTable { steps, dropped: Vec::new(), ..alter.clone() }));
    let commands = Emitter::new(dialect).with_tables(&physical).statement(&statement);
    let commands = commands.map_err(|reason| Error::refused_by(&server, reason))?;
    if dialect != Dialect::Postgres && commands.len() > 1 {
        let message = format!("connection `{name}`: the server cannot undo a change, so make one in each ALTER TABLE");
        return Err(Error::new(Fault::NotSupported, message));
    }
    // PostgreSQL runs the statements of one message as one transaction.
    let sql = commands.iter().map(|command| &command.sql).join(";\n");
    server.session(&run.stop()).and_then(|mut session| session.execute(&sql)).or_fail()?;
    run.shared.servers.forget(before);
    Ok(())
}

/// PostgreSQL drops a key with any of its columns, so such a key needs no step of its own.
fn without_implied_steps(alter: &AlterTable) -> Vec<(TableChange, Arc<Table>)> {
    let is_needed = |&index: &usize| {
        let TableChange::DropKey(key) = alter.steps[index].0 else { return true };
        let before = if index == 0 { &alter.before } else { &alter.steps[index - 1].1 };
        let cause = alter.steps[index..].iter().find(|(change, _)| !matches!(change, TableChange::DropKey(_)));
        !matches!(cause, Some((TableChange::DropColumn(column), _)) if before.keys[key].columns.contains(column))
    };
    (0..alter.steps.len()).filter(is_needed).map(|index| alter.steps[index].clone()).collect()
}

fn create_shards(
    writer: &mut Writer<'_>,
    table: &Arc<Table>,
    must_be_new: bool,
    making: &mut Making,
) -> Result<Created, Error> {
    let (run, stop) = (writer.run, writer.run.stop());
    let must_exist = table.partitioning().is_some_and(|partitioning| partitioning.scheme == Scheme::Existing);
    let (mut adopted, mut created) = (None, Created::new());
    run.shared.servers.forget(table);
    for index in 0..table.shard_count() {
        let shard = table.shard(index);
        if table.connections(index).is_empty() {
            writer.state.tables.insert(shard.id, run.shared.store.create(shard.clone()));
        }
        for name in table.connections(index) {
            let server = run.server(name).or_fail()?;
            let mismatch = |what: &str| {
                Error::new(Fault::Mismatch, format!("connection `{name}`: the table `{}` {what}", shard.name))
            };
            let found = schema::find(&mut server.session(&stop).or_fail()?, &shard.name).or_fail()?;
            let stand_in = found.as_ref().and_then(|found| making.stand_in(&server, &found.name));
            if let Some(found) = found.filter(|_| stand_in.is_none()) {
                run.shared.servers.bind_to(&shard, &found, &server).or_fail()?;
                if must_be_new {
                    return Err(mismatch("exists already"));
                }
                labels::check(run, table, index, &server, &found.name).or_fail()?;
                adopted = Some((index, server));
            } else if must_exist {
                return Err(mismatch("does not exist"));
            } else {
                let made = Table { name: stand_in.unwrap_or_else(|| shard.name.clone()), ..Table::clone(&shard) };
                create_shard(run, &made, &server, labels::text(run.state, table, index))?;
                making.created(&server, &made.name);
                created.push((index, name.clone()));
                run.shared.servers.bind(&shard, &made.name, &server, &stop).or_fail()?;
            }
        }
    }
    match adopted.zip(created.first()) {
        // An empty shard beside others with rows would make answers depend on which replica is asked, or lose rows.
        Some(((found, server), (missing, name))) => {
            let (found, missing) = (subject(table, found), subject(table, *missing));
            let message = format!("connection `{}` has {found}, but `{name}` lacks {missing}", server.name());
            Err(Error::new(Fault::Mismatch, message))
        }
        None => Ok(created),
    }
}

fn create_shard(run: &Run<'_>, shard: &Table, server: &Arc<Server>, label: Option<String>) -> Result<(), Error> {
    let dialect = run.dialect(server).or_fail()?;
    let create = dialect.create_table(shard).map_err(|reason| Error::refused_by(server, reason))?;
    let mut session = server.session(&run.stop()).or_fail()?;
    if let TableName { schema: Some(schema), .. } = &shard.name {
        // A login that may not create schemas can still use one that exists.
        drop(session.execute(&format!("CREATE SCHEMA IF NOT EXISTS {}", dialect.identifier(schema))));
    }
    let label = label.map(|label| dialect.comment_on_table(shard, &label)).transpose();
    let label = label.map_err(|reason| Error::refused_by(server, reason))?.unwrap_or_default();
    let engine = if session.flavor() == Flavor::Postgres { "" } else { " ENGINE = InnoDB" };
    session.execute(&format!("{create}{engine}{label}")).map(drop).or_fail()
}

fn drop_table(writer: &mut Writer<'_>, table: &Arc<Table>) -> Result<(), Error> {
    let run = writer.run;
    super::segments::drop_all(run, table)?;
    for (index, connection) in ownership::created(&writer.state, table) {
        let mut session = run.server(&connection).and_then(|server| server.session(&run.stop())).or_fail()?;
        schema::drop_table(&mut session, &table.shard(index).name).or_fail()?;
    }
    forget(writer, table);
    Ok(())
}

/// Takes a table out of the next state, and leaves its servers alone.
fn forget(writer: &mut Writer<'_>, table: &Arc<Table>) {
    for index in 0..table.shard_count() {
        writer.state.tables.remove(&table.shard(index).id);
    }
    ownership::record(&mut writer.state, table, &Created::new());
    writer.run.shared.servers.forget(table);
}

/// Two shards of one name in one database would be one table, whose rows would then count twice.
fn check_distinct_databases(run: &Run<'_>, table: &Arc<Table>) -> Result<(), Error> {
    let places = (0..table.shard_count()).flat_map(|index| {
        let name = table.shard(index).name.name.to_lowercase();
        table.connections(index).iter().map(move |connection| (name.clone(), connection))
    });
    for (name, connections) in places.into_group_map() {
        let servers: Vec<_> = connections.into_iter().map(|name| run.server(name)).try_collect().or_fail()?;
        if let Some((a, b)) = servers.iter().tuple_combinations().find(|(a, b)| a.is_same_database(b)) {
            let message =
                format!("the connections `{}` and `{}` are one database, with one `{name}`", a.name(), b.name());
            return Err(Error::new(Fault::Mismatch, message));
        }
    }
    Ok(())
}

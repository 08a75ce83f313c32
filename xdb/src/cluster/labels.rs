//! Keeps a shard from being adopted under another partitioning than the one that placed its rows.
//!
//! Each partition's table on a server has a comment, `XDB partition N of H`, with its number and a hash of how rows are
//! placed. That of a REF or RREF table goes on with `, following` and the hash of the table that it references.
//! Later releases read these comments, so the hashes never change. A table with any other comment is taken on trust.

use std::sync::Arc;

use xdb_cluster::{ClusterError, Failure, Server, label};
use xdb_ir::Value;
use xdb_ir::catalog::{Table, TableId, TableName};
use xdb_ir::partition::{self, Scheme};

use super::fragment::subject;
use super::references::dependents;
use super::servers::OrFail;
use crate::database::State;
use crate::error::{Error, Fault};
use crate::pipeline::Run;

const START: &str = "XDB partition ";

/// Fails if XDB made the server's table for other rows than this shard's.
pub fn check(
    run: &Run<'_>,
    table: &Table,
    shard: usize,
    server: &Arc<Server>,
    spelled: &TableName,
) -> Result<(), ClusterError> {
    let Some(expected) = text(run.state, table, shard) else { return Ok(()) };
    let found = server.session(&run.stop()).and_then(|mut session| label::get(&mut session, spelled))?;
    if found.is_some_and(|found| found.starts_with(START) && found != expected) {
        let message = format!(
            "the table `{spelled}` exists, but its rows were placed otherwise than {} declares; \
             declare the table as it was, or drop it on the server",
            subject(table, shard)
        );
        return Err(ClusterError::new(Failure::Mismatch, message).on(server.name()));
    }
    Ok(())
}

/// The same for a shard of a table that is declared already.
pub fn check_declared(
    run: &Run<'_>,
    shard: TableId,
    server: &Arc<Server>,
    spelled: &TableName,
) -> Result<(), ClusterError> {
    let position = |table: &Table| (0..table.shard_count()).find(|&position| table.id.part(position) == shard);
    let mut owners = run.state.catalog.tables().filter_map(|table| Some((table, position(table)?)));
    owners.try_for_each(|(table, position)| check(run, table, position, server, spelled))
}

/// Fails if a table is followed by a REF or RREF table that is not declared, whose rows a write would misplace.
pub fn require_followers(run: &Run<'_>, table: &Arc<Table>) -> Result<(), Error> {
    let on_server = (0..table.shard_count()).find_map(|shard| Some((shard, table.connections(shard).first()?)));
    let (Some((shard, connection)), Some(own)) = (on_server, fingerprint(run.state, table)) else { return Ok(()) };
    let followers = Vec::from_iter(dependents(run.state, table).into_iter().map(|(follower, _)| follower));
    let declared = Vec::from_iter(followers.iter().filter_map(|follower| text(run.state, follower, shard)));
    let server = run.server(connection).or_fail()?;
    let beside = run.binding(&table.shard(shard), &server).or_fail()?.target.table.clone();
    let found = label::ending_in(&mut server.session(&run.stop()).or_fail()?, &beside, &following(own)).or_fail()?;
    let of_shard = format!("{START}{} ", shard + 1);
    if let Some((name, _)) = found.iter().find(|(_, label)| label.starts_with(&of_shard) && !declared.contains(label)) {
        let message = format!(
            "connection `{connection}`: the rows of `{name}` are placed by those of `{}`, so its table must be declared \
             before this write, or else dropped on the servers",
            table.name
        );
        return Err(Error::new(Fault::Mismatch, message));
    }
    followers.iter().try_for_each(|follower| require_followers(run, follower))
}

pub fn text(state: &State, table: &Table, shard: usize) -> Option<String> {
    let followed = referenced(state, table).and_then(|parent| fingerprint(state, parent)).map(following);
    Some(format!("{START}{} of {:016x}{}", shard + 1, fingerprint(state, table)?, followed.unwrap_or_default()))
}

fn following(fingerprint: u64) -> String {
    format!(", following {fingerprint:016x}")
}

/// A hash of the table's name, its numbers of replicas and all that decides which partition takes a row, if XDB decides that.
fn fingerprint(state: &State, table: &Table) -> Option<u64> {
    let partitioning = table.partitioning()?;
    let name = |name: &str| Value::text(name.to_lowercase());
    let number = |number: usize| Value::Int(number as i64);
    let mut facts = vec![name(table.name.schema.as_deref().unwrap_or_default()), name(&table.name.name)];
    facts.extend(partitioning.partitions.iter().map(|partition| number(partition.connections.len())));
    facts.extend(partitioning.columns.iter().map(|&column| name(&table.columns[column].name)));
    match &partitioning.scheme {
        Scheme::Existing => return None,
        Scheme::Hash => facts.push(name("hash")),
        Scheme::Range(bounds) => {
            facts.push(name("range"));
            facts.extend(bounds.iter().flatten().map(|bound| bound.clone().unwrap_or(Value::Null)));
        }
        Scheme::List { values, default } => {
            facts.extend([name("list"), default.map_or(Value::Null, number)]);
            let sum = |list: &Vec<_>| list.chunks(1).map(partition::hash).fold(0, u64::wrapping_add);
            facts.extend(values.iter().map(|list| Value::Int(sum(list).cast_signed())));
        }
        Scheme::Ref(reference) | Scheme::ReverseRef(reference) => {
            let parent = referenced(state, table)?;
            facts.push(name(if table.has_copies() { "rref" } else { "ref" }));
            facts.extend(reference.columns.iter().map(|&column| name(&parent.columns[column].name)));
            facts.push(Value::Int(fingerprint(state, parent)?.cast_signed()));
        }
    }
    Some(partition::hash(&facts))
}

fn referenced<'a>(state: &'a State, table: &Table) -> Option<&'a Arc<Table>> {
    let reference = table.partitioning()?.reference()?;
    state.catalog.tables().find(|other| other.id == reference.table)
}

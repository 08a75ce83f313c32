//! The comments on a server's tables, in which XDB notes which rows a shard that it made is for.

use xdb_ir::catalog::TableName;

use crate::{Flavor, Result, Session};

/// The table's name is spelled exactly as on the server.
pub fn get(session: &mut Session, table: &TableName) -> Result<Option<String>> {
    let flavor = session.flavor();
    let query = match flavor {
        Flavor::Postgres => {
            format!("SELECT obj_description({}::regclass, 'pg_class')", flavor.text(&flavor.quote_table(table)))
        }
        Flavor::MySql | Flavor::MariaDb => format!(
            "SELECT table_comment FROM information_schema.tables WHERE table_schema = {} AND table_name = {}",
            flavor.mysql_schema(table),
            flavor.text(&table.name),
        ),
    };
    Ok(session.texts(&query)?.into_iter().flatten().flatten().next())
}

/// The name and the label of each table whose label ends so, in the schema of the table `beside`.
pub fn ending_in(session: &mut Session, beside: &TableName, end: &str) -> Result<Vec<(String, String)>> {
    let flavor = session.flavor();
    let (length, end) = (end.chars().count(), flavor.text(end));
    let query = match flavor {
        Flavor::Postgres => format!(
            "SELECT c.relname, d.description FROM pg_description d JOIN pg_class c ON c.oid = d.objoid \
             AND d.classoid = 'pg_class'::regclass WHERE right(d.description, {length}) = {end} \
             AND c.relnamespace = (SELECT relnamespace FROM pg_class WHERE oid = {}::regclass)",
            flavor.text(&flavor.quote_table(beside)),
        ),
        Flavor::MySql | Flavor::MariaDb => format!(
            "SELECT table_name, table_comment FROM information_schema.tables \
             WHERE table_schema = {} AND CAST(right(table_comment, {length}) AS BINARY) = {end}",
            flavor.mysql_schema(beside),
        ),
    };
    Ok(session.texts(&query)?.into_iter().filter_map(|row| row[0].clone().zip(row[1].clone())).collect())
}

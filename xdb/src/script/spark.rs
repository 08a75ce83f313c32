//! Compiles a program to a script for `spark-sql`. Each task of a fragment is a JDBC source, and Spark does the rest.
//!
//! No password is written: the script reads each from the environment when it runs.

use std::sync::Arc;

use itertools::Itertools;
use rustc_hash::FxHashMap;
use xdb_cluster::{Address, Flavor, TlsMode};
use xdb_frontend::{Catalog, Parameters};
use xdb_ir::catalog::{Placement, Table};
use xdb_ir::statement::{Connection, Password, Statement as Work};
use xdb_ir::{Plan, Type, Value};
use xdb_sql::{Dialect, Unsupported};

use super::steps::{self, Assumed, Step, Steps, Task};
use super::{emitter, refusal};
use crate::cluster::plans;
use crate::error::{Error, Fault};
use crate::{Source, pipeline};

const SPARK: Dialect = Dialect::Spark;

/// How Spark reaches a server.
struct Jdbc {
    dialect: Dialect,
    url: String,
    user: String,
    /// The environment variable that has the password.
    password: Option<String>,
}

type Sources = FxHashMap<Arc<str>, Jdbc>;

pub(crate) fn compile(program: &Source, mut catalog: Catalog, parameters: &Parameters) -> Result<String, Error> {
    let (mut statements, mut tables) = (SPARK.session_settings(), 0);
    for statement in program.statements() {
        let checked = pipeline::check(&catalog, &statement, parameters)?;
        match &checked.statement {
            Work::Query(plan) => {
                let (sources, steps) =
                    plan_query(plan, &catalog, &mut tables).map_err(|error| error.within(&statement))?;
                write_query(&mut statements, &steps, &sources).map_err(|why| refusal::error(&why, &statement))?;
            }
            Work::CreateTable { rows: None, .. } | Work::CreateConnection(_) | Work::CreateSchema(_) => {}
            Work::CreateView { .. } | Work::CreateStorageView { .. } | Work::DropStorageViews(_) | Work::Nothing => {}
            Work::Drop(objects)
                if !objects.iter().any(|object| matches!(object, xdb_ir::statement::Dropped::Table(_))) => {}
            _ => {
                let message = "a script for Spark only reads, so it can have only queries and declarations";
                return Err(Error::new(Fault::NotSupported, message).within(&statement));
            }
        }
        catalog = checked.catalog;
    }
    Ok(statements.into_iter().map(|sql| sql + ";\n").join("\n"))
}

/// The dialect of a connection's server, as far as its declaration tells.
pub(crate) fn declared_dialect(connection: &Connection) -> Dialect {
    let scheme = connection.url.trim_start_matches("jdbc:").split(':').next().unwrap_or_default().to_ascii_lowercase();
    match scheme.as_str() {
        _ if connection.store.as_deref().is_some_and(|store| store.eq_ignore_ascii_case("mariadb")) => Dialect::MariaDb,
        "mariadb" => Dialect::MariaDb,
        "mysql" => Dialect::MySql,
        _ => Dialect::Postgres,
    }
}

fn plan_query(plan: &Plan, catalog: &Catalog, tables: &mut usize) -> Result<(Sources, Steps), Error> {
    let mut sources = Sources::default();
    for (_, table) in plans::scans(plan) {
        for shard in 0..table.shard_count() {
            if table.connections(shard).is_empty() {
                let what = if table.placement == Placement::Local { "is" } else { "has a partition" };
                let message = format!("Spark reads only servers, but `{}` {what} on no connection", table.name);
                return Err(Error::new(Fault::NotSupported, message));
            }
            for connection in table.connections(shard).iter().filter_map(|name| catalog.connection(name)) {
                sources.insert(connection.name.clone(), Jdbc::new(connection)?);
            }
        }
    }
    let steps = steps::cut(plan, &Assumed { dialect: &|name| sources[name].dialect, accepts_rows: false }, tables)?;
    // The planner leaves a scan to the coordinator only if the server's dialect refuses it.
    let computed =
        steps.steps.iter().filter_map(|step| if let Step::Compute { plan, .. } = step { Some(plan) } else { None });
    if let Some((_, table)) =
        computed.chain(&steps.results).flat_map(plans::scans).find(|(_, table)| table.placement != Placement::Local)
    {
        return Err(Error::new(
            Fault::NotSupported,
            format!("the servers of `{}` cannot give its columns", table.name),
        ));
    }
    Ok((sources, steps))
}

fn write_query(
    statements: &mut Vec<String>,
    Steps { steps, results }: &Steps,
    sources: &Sources,
) -> Result<(), Unsupported> {
    let select = |plan: &Plan| emitter(SPARK).query(plan, &plan.outputs[0]).map(|query| query.select);
    for step in steps {
        match step {
            Step::Fetch { table, tasks, .. } => {
                let names = (0..tasks.len()).map(|task| format!("{}_{task}", table.name)).collect_vec();
                for (task, name) in tasks.iter().zip(&names) {
                    statements.push(sources[&task.connections[0]].view(name, table, task)?);
                }
                statements.push(format!(
                    "CREATE OR REPLACE TEMPORARY VIEW {} AS\n{}",
                    table.name,
                    union(table, &names)?
                ));
            }
            Step::Compute { table, plan } => {
                statements.push(format!("CACHE LAZY TABLE {} AS\n{}", table.name, select(plan)?))
            }
        }
    }
    for plan in results {
        statements.push(select(plan)?);
    }
    Ok(())
}

/// The rows of all the views, as values of the table's types.
fn union(table: &Table, views: &[String]) -> Result<String, Unsupported> {
    let values = table.columns.iter().map(|column| match column.ty {
        _ if views.is_empty() => Ok(format!("{} AS {}", SPARK.literal(&Value::Null, column.ty)?, column.name)),
        Type::Char(_) => Ok(format!("RTRIM({0}) AS {0}", column.name)),
        _ => Ok(column.name.to_string()),
    });
    let values = values.collect::<Result<Vec<_>, Unsupported>>()?.join(", ");
    if views.is_empty() {
        return Ok(format!("SELECT {values} WHERE FALSE"));
    }
    Ok(views.iter().map(|view| format!("SELECT {values} FROM {view}")).join("\nUNION ALL "))
}

impl Jdbc {
    fn new(connection: &Connection) -> Result<Jdbc, Error> {
        let invalid =
            |reason: String| Error::new(Fault::Connection, format!("connection `{}`: {reason}", connection.name));
        let address = Address::parse(&Connection { password: None, ..connection.clone() });
        let address = address.map_err(|error| invalid(error.message))?;
        let password = match &connection.password {
            Some(Password::Env(name)) => Some(name.clone()),
            None if address.password.is_none() => None,
            _ => Some(format!("XDB_PASSWORD_{}", connection.name.to_ascii_uppercase().replace(|c| !is_word(c), "_"))),
        };
        if password.as_ref().is_some_and(|name| name.is_empty() || !name.chars().all(is_word)) {
            return Err(invalid(
                "Spark reads only variables whose names are letters, digits and underscores".to_owned(),
            ));
        }
        Ok(Jdbc { dialect: declared_dialect(connection), url: url(&address), user: address.user, password })
    }

    fn view(&self, name: &str, table: &Table, task: &Task) -> Result<String, Unsupported> {
        let types = table.columns.iter().map(|column| Ok(format!("{} {}", column.name, SPARK.column_type(column.ty)?)));
        let options = [
            ("url", self.url.clone()),
            (
                "driver",
                if self.dialect == Dialect::Postgres { "org.postgresql.Driver" } else { "org.mariadb.jdbc.Driver" }
                    .to_owned(),
            ),
            ("user", self.user.clone()),
            ("sessionInitStatement", self.dialect.session_settings().join("; ")),
            ("customSchema", types.collect::<Result<Vec<_>, Unsupported>>()?.join(", ")),
            ("fetchsize", "10000".to_owned()),
            // The server would evaluate what Spark pushes to it by its own collations and rules.
            ("pushDownPredicate", "false".to_owned()),
            ("query", emitter(self.dialect).query(&task.plan, &task.plan.outputs[0])?.select),
        ];
        let mut lines: Vec<String> =
            self.password.iter().map(|name| format!("password r\"${{env:{name}}}\"")).collect();
        for (option, value) in options {
            // Spark joins adjacent literals, so each line of a query can have its own.
            let pieces = value.split_inclusive('\n').map(|line| SPARK.literal(&Value::text(line), Type::Text));
            lines.push(format!("{option} {}", pieces.collect::<Result<Vec<_>, _>>()?.join("\n    ")));
        }
        Ok(format!("CREATE OR REPLACE TEMPORARY VIEW {name} USING jdbc OPTIONS (\n  {}\n)", lines.join(",\n  ")))
    }
}

/// MariaDB's driver serves both servers. The scheme is MySQL's, which is the one that Spark quotes names for.
fn url(address: &Address) -> String {
    let host = if address.host.contains(':') { format!("[{}]", address.host) } else { address.host.clone() };
    let (scheme, tls, certificates) = match (address.flavor, address.tls) {
        (Flavor::Postgres, TlsMode::Disable) => ("postgresql", "sslmode=disable", ""),
        (Flavor::Postgres, TlsMode::Prefer) => ("postgresql", "sslmode=prefer", ""),
        (Flavor::Postgres, TlsMode::Require) => ("postgresql", "sslmode=require", ""),
        (Flavor::Postgres, TlsMode::VerifyCa) => ("postgresql", "sslmode=verify-ca", "sslrootcert"),
        (Flavor::Postgres, TlsMode::VerifyFull) => ("postgresql", "sslmode=verify-full", "sslrootcert"),
        (_, TlsMode::Disable | TlsMode::Prefer) => ("mysql", "permitMysqlScheme=true", ""),
        (_, TlsMode::Require) => ("mysql", "permitMysqlScheme=true&useSsl=true&trustServerCertificate=true", ""),
        (_, TlsMode::VerifyCa) => {
            ("mysql", "permitMysqlScheme=true&useSsl=true&disableSslHostnameVerification=true", "serverSslCert")
        }
        (_, TlsMode::VerifyFull) => ("mysql", "permitMysqlScheme=true&useSsl=true", "serverSslCert"),
    };
    let authority = address.root_certificates.as_ref().filter(|_| !certificates.is_empty());
    let authority = authority.map(|path| format!("&{certificates}={}", path.display())).unwrap_or_default();
    format!(
        "jdbc:{scheme}://{host}:{}/{}?{tls}{authority}",
        address.port,
        address.database.as_deref().unwrap_or_default()
    )
}

fn is_word(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

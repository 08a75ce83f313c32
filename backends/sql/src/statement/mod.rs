//! Statements: queries with their temporary tables here, and what changes rows or definitions in the submodules.

mod change;
mod define;
mod routine;

use xdb_ir::statement::Statement;
use xdb_ir::{Op, Output, Plan, Type};

pub use self::routine::Routine;
use crate::query::{Builder, Sharing};
use crate::settings::{Setting, Settings};
use crate::{Command, Construct, Dialect, Emitter, Result};

/// The SQL of one statement, and the settings on which it relies.
#[derive(Default)]
pub(crate) struct Written {
    pub commands: Vec<Command>,
    pub settings: Settings,
}

/// Where the rows of one of a query's SELECTs go.
enum Destination {
    Output(usize),
    Table(String),
}

pub(crate) fn write(emitter: Emitter<'_>, statement: &Statement) -> Result<Written> {
    let dialect = emitter.dialect;
    let mut written = match statement {
        Statement::Query(plan) => emitter.attempt(plan, &plan.outputs, |plan, outputs| query(emitter, plan, outputs)),
        Statement::Insert { table, rows, listed } => change::insert(emitter, table, rows, listed),
        Statement::Update { table, rows, assigned } => change::update(emitter, table, rows, assigned),
        Statement::Delete { table, rows } => change::delete(emitter, table, rows),
        Statement::Truncate(tables) => {
            each(tables, |table| Ok(format!("TRUNCATE TABLE {}", emitter.table_name(table)?)))
        }
        Statement::CreateTable { table, rows, replaces } => {
            define::create(emitter, table, rows.as_ref(), replaces.as_deref())
        }
        Statement::RefreshView { table, rows, .. } => change::refresh(emitter, table, rows),
        Statement::AlterTable(alter) => define::alter(emitter, alter),
        Statement::CreateView { name, rows, replace } => routine::view(emitter, name, rows, *replace),
        Statement::CreateSchema(name) => Ok(Written::of(format!("CREATE SCHEMA {}", dialect.declared_name(name)?))),
        Statement::Drop(dropped) => define::drop(emitter, dropped),
        // MySQL's ANALYZE TABLE returns rows, and InnoDB keeps its statistics up to date by itself.
        Statement::Analyze(_) if dialect.is_mysql() => Ok(Written::default()),
        Statement::Analyze(tables) => each(tables, |table| Ok(format!("ANALYZE {}", emitter.table_name(table)?))),
        Statement::CreateConnection(_) | Statement::Nothing => Ok(Written::default()),
        // No answer depends on a storage view. What one needs is a `ViewChange`.
        Statement::CreateStorageView { .. } | Statement::DropStorageViews(_) => Ok(Written::default()),
        Statement::Load { .. } | Statement::CopyTo { .. } => {
            dialect.refuse(Construct::Statement, "the server does not read and write files as XDB does")
        }
        _ => dialect.refuse(Construct::Statement, "only XDB's own engine runs it"),
    }?;
    // A column that is declared as a TIMESTAMP may be one of MySQL's, which is shown in the session's zone.
    if dialect.is_mysql() && touches_timestamps(statement) {
        written.settings.insert(Setting::TimeZone);
    }
    Ok(written)
}

impl Written {
    pub fn of(sql: String) -> Written {
        Written { commands: vec![Command { sql, output: None }], settings: Settings::new() }
    }

    fn by(builder: Builder<'_>, sql: String) -> Written {
        Written { settings: builder.settings, ..Written::of(sql) }
    }

    fn push(&mut self, sql: String) {
        self.commands.push(Command { sql, output: None });
    }

    /// A script that failed halfway may have left the table behind.
    fn create_temporary(&mut self, dialect: Dialect, name: &str, query: &str) {
        self.push(drop_temporary(dialect, name));
        self.push(format!("CREATE TEMPORARY TABLE {name} AS\n{query}"));
        if dialect == Dialect::Postgres {
            self.push(format!("ANALYZE {name}"));
        }
    }
}

fn query(emitter: Emitter<'_>, plan: &Plan, outputs: &[Output]) -> Result<Written> {
    let sharing = if outputs.len() > 1 { Sharing::TemporaryTables } else { Sharing::CommonTables };
    let (dialect, mut builder) =
        (emitter.dialect, Builder::new(emitter, plan, outputs, sharing).allowing_segments(outputs));
    let mut statements = Vec::new();
    for table in builder.temporary_tables()? {
        statements.push((Destination::Table(table.name), table.query));
    }
    for (position, output) in outputs.iter().enumerate() {
        statements.push((Destination::Output(position), builder.result(output)?));
    }
    let (mut written, mut temporary) = (Written::default(), Vec::new());
    for (destination, select) in statements {
        let (copies, select) = builder.mention_tables(&select);
        for copy in copies {
            written.create_temporary(dialect, &copy.name, &copy.query);
            temporary.push(copy.name);
        }
        match destination {
            Destination::Output(position) => {
                let heading = outputs[position].name.iter().map(|name| format!("-- {}\n", dialect.label(name, 100)));
                written.commands.push(Command { sql: heading.chain([select]).collect(), output: Some(position) });
            }
            Destination::Table(name) => {
                written.create_temporary(dialect, &name, &select);
                temporary.push(name);
            }
        }
    }
    temporary.iter().for_each(|name| written.push(drop_temporary(dialect, name)));
    Ok(Written { settings: builder.settings, ..written })
}

fn drop_temporary(dialect: Dialect, name: &str) -> String {
    match dialect {
        Dialect::Postgres => format!("DROP TABLE IF EXISTS pg_temp.{name}"),
        _ => format!("DROP TEMPORARY TABLE IF EXISTS {name}"),
    }
}

fn each<T>(items: &[T], sql: impl Fn(&T) -> Result<String>) -> Result<Written> {
    let mut written = Written::default();
    for item in items {
        written.push(sql(item)?);
    }
    Ok(written)
}

fn touches_timestamps(statement: &Statement) -> bool {
    let Some(plan) = statement.plan() else { return false };
    let is_stored = |node| matches!(plan[node].op, Op::Scan { .. }) || !matches!(statement, Statement::Query(_));
    let mut columns =
        plan.live_nodes().into_iter().filter(|&node| is_stored(node)).flat_map(|node| &plan[node].columns);
    columns.any(|&column| matches!(plan.column_type(column), Type::Timestamp | Type::TimestampTz))
}

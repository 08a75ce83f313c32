//! Compiles a program to a script for a PostgreSQL, MySQL or MariaDB server.

mod refusal;
mod routine;
mod sharded;
pub(crate) mod spark;
mod spelling;
pub(crate) mod steps;

use xdb_frontend::{Catalog, Checked, Parameters};
use xdb_grammar::ast::{IfExists, ObjectKind, StatementKind};
use xdb_ir::catalog::Table;
use xdb_ir::statement::{Dropped, Statement as Work};
use xdb_sql::{Dialect, Emitter, Script, Unsupported};

use self::spelling::Spellings;
use crate::error::Error;
use crate::{Emit, Source, Statement, pipeline};

/// What a program is compiled for.
pub(crate) struct Job<'a> {
    pub dialect: Dialect,
    pub emit: Emit,
    /// The files that `catalog` comes from.
    pub schemas: &'a [Source],
    pub catalog: Catalog,
    pub parameters: &'a Parameters,
}

/// An emitter that unnests the subqueries which its dialect cannot express.
pub(crate) fn emitter<'a>(dialect: Dialect) -> Emitter<'a> {
    Emitter::new(dialect).with_decorrelation(xdb_passes::unnest)
}

pub(crate) fn compile(program: &Source, job: Job<'_>) -> Result<String, Error> {
    if sharded::has_shards(&job.catalog)
        || sharded::has_shards(&pipeline::check_all(&job.catalog, program, job.parameters)?)
    {
        return sharded::compile(program, job);
    }
    let Job { dialect, emit, schemas, mut catalog, parameters } = job;
    let spellings = Spellings::new(dialect, schemas.iter().chain([program]));
    let physical = |table: &Table| Some(spellings.physical(table));
    // Only PostgreSQL spells a name differently when it is quoted.
    let emitter = if dialect == Dialect::Postgres { emitter(dialect).with_tables(&physical) } else { emitter(dialect) };
    let (mut script, mut routines) = (Script::new(emitter.with_segments(&emitter)), routine::Routines::new(emit));
    for statement in program.statements() {
        let checked = pipeline::check(&catalog, &statement, parameters)?;
        match syntax(&statement) {
            Some(StatementKind::CreateFunction(function)) => {
                routines.push(&mut script, &statement, &function, &checked.catalog, parameters)?;
            }
            syntax => script
                .with_view_changes(&checked.statement, |script| push(script, syntax, &checked, &spellings))
                .map_err(|why| refusal::error(&why, &statement))?,
        }
        catalog = checked.catalog;
    }
    routines.finish()?;
    Ok(script.to_string())
}

/// The frontend settles IF EXISTS by the declarations. The server may hold more, so a script asks again.
fn push(
    script: &mut Script<'_>,
    syntax: Option<StatementKind>,
    checked: &Checked,
    spellings: &Spellings,
) -> Result<(), Unsupported> {
    match (syntax, &checked.statement) {
        (Some(StatementKind::CreateTable(create)), _) if create.if_exists == IfExists::Skip => {
            script.push_unless_present(&checked.statement)
        }
        (Some(StatementKind::CreateTable(create)), Work::CreateTable { replaces: None, .. })
            if create.if_exists == IfExists::Replace =>
        {
            script.push_drop_if_present(&spellings.written(&create.name))?;
            script.push(&checked.statement)
        }
        (Some(StatementKind::CreateSchema { if_not_exists: true, .. }), _) => {
            script.push_unless_present(&checked.statement)
        }
        (Some(StatementKind::Drop { object: ObjectKind::Table, if_exists: true, names, .. }), work) => {
            let dropped = if let Work::Drop(dropped) = work { &dropped[..] } else { &[] };
            let mut unknown: Vec<_> = names.iter().map(|name| spellings.written(name)).collect();
            for object in dropped {
                let Dropped::Table(table) = object else {
                    script.push(&Work::Drop(vec![object.clone()]))?;
                    continue;
                };
                unknown.retain(|name| name.name.to_lowercase() != table.name.name.to_lowercase());
                script.push_drop_if_present(&spellings.physical(table).name)?;
            }
            unknown.iter().try_for_each(|name| script.push_drop_if_present(name))
        }
        _ => script.push(&checked.statement),
    }
}

/// The tree of a statement that defines or drops something. Its spans are relative to the statement.
fn syntax(statement: &Statement) -> Option<StatementKind> {
    let text = statement.text();
    let first = xdb_grammar::tokens(text).next()?;
    let defines = ["CREATE", "ALTER", "DROP"].iter().any(|word| text[first.span.range()].eq_ignore_ascii_case(word));
    defines.then(|| xdb_grammar::parse(text).statements.first().map(|parsed| parsed.kind.clone()))?
}

//! Checking, explaining and compiling a program, with no database.

use std::fmt::Write;

use xdb_exec::Cancel;
use xdb_frontend::Catalog;
use xdb_sql::Dialect;

use crate::database::State;
use crate::error::{Error, Fault};
use crate::external::Looking;
use crate::guard::guarded;
use crate::pipeline::{self, Run};
use crate::script::{self, Job};
use crate::{Database, Options, Parameters, Policy, Source, Statement, cluster, execute};

/// What a program may use without declaring it.
#[derive(Clone, Debug, Default)]
pub struct Environment {
    schemas: Vec<Source>,
    parameters: Parameters,
    emit: Emit,
    policy: Policy,
    analyze: bool,
}

/// What [`compile`] writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Target {
    /// Cranelift's intermediate representation of each kernel, for reading. Its form is not stable.
    Clif,
    /// A script for `psql`, on PostgreSQL 15 or later.
    Postgres,
    /// A script for `mysql`, on MySQL 8.0.31 or later.
    MySql,
    /// A script for `mariadb`, on MariaDB 10.11 or later.
    MariaDb,
    /// A script for `spark-sql`, on Apache Spark 4 or later, that reads the program's tables from their servers.
    Spark,
}

/// What a script for a server makes of the program's functions that have one output and no table as an input.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Emit {
    /// Nothing: functions are only inlined where they are called.
    #[default]
    Script,
    /// A view of each that has no parameters.
    View,
    /// A PostgreSQL function of each.
    Function,
}

/// Reports every mistake in a program. It reads only imports and this machine's data files, and parameters need no values.
///
/// ```
/// let environment = xdb::Environment::new().schema("CREATE TABLE sale (amount INT)");
/// xdb::check("SELECT amount FROM sale WHERE amount > :least", &environment)?;
/// let error = xdb::check("SELECT amout FROM sale; SELECT * FROM sales", &environment).unwrap_err();
/// assert_eq!(error.diagnostics().len(), 2);
/// # Ok::<(), xdb::Error>(())
/// ```
pub fn check(program: impl Into<Source>, environment: &Environment) -> Result<(), Error> {
    let parameters = environment.parameters.bind(xdb_frontend::Parameters::unbound())?;
    guarded(|| pipeline::check_all(&environment.catalog(&parameters)?, &program.into(), &parameters).map(drop))
}

/// The plan of each query, call and COPY … TO of a program, as the pass `after` leaves it, or else the last pass.
///
/// The other statements run in a scratch database, so that the plans rest on the data that the program loads. No file
/// is written, and nothing on a server. The text is for people, and its form is not stable.
///
/// ```
/// let plan = xdb::explain("CREATE TABLE sale (shop INT); SELECT shop FROM sale", None, &xdb::Environment::new())?;
/// assert!(plan.contains("sale"));
/// # Ok::<(), xdb::Error>(())
/// ```
pub fn explain(program: impl Into<Source>, after: Option<&str>, environment: &Environment) -> Result<String, Error> {
    let mut text = String::new();
    visit_plans(&program.into(), environment, |run, statement, plan| {
        let plan = if environment.analyze {
            execute::plan_text(run, plan, true)?
        } else {
            let (program, remarks) = pipeline::placed(run, plan, after)?;
            let access = if after.is_none() && !cluster::reads_servers(plan) {
                execute::access_text(run, &program)?
            } else {
                String::new()
            };
            format!("{remarks}{program}{access}")
        };
        push_section(&mut text, "--", statement, &plan);
        Ok(())
    })?;
    Ok(text)
}

/// As [`explain`], as a JSON array with a graph for each statement. Its keys are those of `xdbc explain --format json`.
pub fn explain_json(
    program: impl Into<Source>,
    after: Option<&str>,
    environment: &Environment,
) -> Result<String, Error> {
    let mut graphs = Vec::new();
    visit_plans(&program.into(), environment, |run, statement, plan| {
        let mut graph = crate::graph::describe(run, plan, after.filter(|_| !environment.analyze), environment.analyze)?;
        graph["line"] = statement.position().line.into();
        graph["statement"] = statement.text().into();
        graphs.push(graph);
        Ok(())
    })?;
    Ok(format!("{:#}\n", serde_json::Value::Array(graphs)))
}

/// Runs the statements that write in a scratch database, and gives `visit` each plan of the program that only reads.
fn visit_plans(
    program: &Source,
    environment: &Environment,
    mut visit: impl FnMut(&mut Run<'_>, &Statement, &xdb_ir::Plan) -> Result<(), Error>,
) -> Result<(), Error> {
    let parameters = environment.parameters.bind(xdb_frontend::Parameters::default())?;
    let database = Database::with_options(Options::new().policy(environment.policy))?;
    guarded(|| {
        pipeline::check_all(&environment.catalog(&parameters)?, program, &parameters)?;
        let mut state = State::default();
        for statement in environment.schemas.iter().chain([program]).flat_map(Source::statements) {
            let cancel = Cancel::default();
            let looking = Looking::Anywhere(&database.0, &cancel);
            let checked = pipeline::check_within(None, looking, &state.catalog, &statement, &parameters)?;
            let started = Run::new(&database.0, &state, &cancel, &statement.source);
            let present = crate::views::time::for_statement(&started, &checked)?;
            let mut run = started.on(present.as_ref().unwrap_or(&state));
            if cluster::writes_servers(&checked.statement) {
                state.catalog = checked.catalog;
            } else if execute::writes(&checked.statement) {
                state = execute::write(&mut run, checked).map_err(|error| error.within(&statement))?;
            } else if let Some(plan) = checked.statement.plan().filter(|_| statement.source == *program) {
                visit(&mut run, &statement, plan).map_err(|error| error.within(&statement))?;
            }
        }
        Ok(())
    })
}

/// A program's script for a server, or the kernels of its queries. Nothing runs, so only declared types are known.
///
/// ```
/// let environment = xdb::Environment::new().schema("CREATE TABLE sale (amount INT)");
/// let code = xdb::compile("SELECT amount + 1 FROM sale", xdb::Target::Clif, &environment)?;
/// assert!(code.contains("function"));
/// let script = xdb::compile("SELECT amount FROM sale", xdb::Target::Postgres, &environment)?;
/// assert_eq!(script, "SELECT sale.amount\nFROM sale;\n");
/// # Ok::<(), xdb::Error>(())
/// ```
pub fn compile(program: impl Into<Source>, target: Target, environment: &Environment) -> Result<String, Error> {
    let program = program.into();
    let parameters = environment.parameters.bind(xdb_frontend::Parameters::default())?;
    guarded(|| {
        let mut catalog = environment.catalog(&parameters)?;
        pipeline::check_all(&catalog, &program, &parameters)?;
        let Environment { schemas, emit, .. } = environment;
        if let Some(dialect) = target.dialect() {
            return script::compile(&program, Job { dialect, emit: *emit, schemas, catalog, parameters: &parameters });
        }
        if *emit != Emit::Script {
            return Err(Error::new(Fault::Usage, "only a SQL server has views and functions to emit"));
        }
        if target == Target::Spark {
            return script::spark::compile(&program, catalog, &parameters);
        }
        let mut text = String::new();
        for statement in program.statements() {
            let checked = pipeline::check_within(None, Looking::Here, &catalog, &statement, &parameters)?;
            if let Some(plan) = checked.statement.plan() {
                let code = pipeline::clif(plan.clone()).map_err(|error| error.within(&statement))?;
                push_section(&mut text, ";", &statement, &code);
            }
            catalog = checked.catalog;
        }
        Ok(text)
    })
}

/// The names that [`explain`] takes, in the order in which the passes run. They may change between releases.
pub fn passes() -> Vec<&'static str> {
    pipeline::pass_names()
}

impl Target {
    fn dialect(self) -> Option<Dialect> {
        match self {
            Target::Postgres => Some(Dialect::Postgres),
            Target::MySql => Some(Dialect::MySql),
            Target::MariaDb => Some(Dialect::MariaDb),
            _ => None,
        }
    }
}

impl Environment {
    /// No declarations and no parameters.
    pub fn new() -> Environment {
        Environment::default()
    }

    /// Adds a program whose tables, views and functions are used, but not explained or compiled themselves.
    pub fn schema(mut self, declarations: impl Into<Source>) -> Environment {
        self.schemas.push(declarations.into());
        self
    }

    /// Sets the values of the program's parameters.
    pub fn parameters(self, parameters: Parameters) -> Environment {
        Environment { parameters, ..self }
    }

    /// Sets what [`compile`] makes of the program's functions.
    pub fn emit(self, emit: Emit) -> Environment {
        Environment { emit, ..self }
    }

    /// Sets what [`explain`] plans queries on servers for.
    pub fn policy(self, policy: Policy) -> Environment {
        Environment { policy, ..self }
    }

    /// Makes [`explain`] run each query too, and add the rows and time of each of its parts to its last plan.
    pub fn analyze(self, analyze: bool) -> Environment {
        Environment { analyze, ..self }
    }

    fn catalog(&self, parameters: &xdb_frontend::Parameters) -> Result<Catalog, Error> {
        self.schemas
            .iter()
            .try_fold(Catalog::default(), |catalog, each| pipeline::check_all(&catalog, each, parameters))
    }
}

/// Appends `body` under a comment that says which statement it is for.
fn push_section(text: &mut String, comment: &str, statement: &Statement, body: &str) {
    let gap = if text.is_empty() { "" } else { "\n" };
    let opening: String = statement.text().lines().next().unwrap_or_default().chars().take(100).collect();
    let (line, body) = (statement.position().line, body.trim_end());
    writeln!(text, "{gap}{comment} line {line}: {opening}\n{body}").expect("writing to a string cannot fail");
}

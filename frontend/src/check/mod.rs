//! Checks one statement against the objects that it can reach, as a pure function of the two.

mod alter;
mod define;
mod drop;
mod external;
mod index;
mod materialized;
mod placement;
mod retention;
mod setting;
mod storage_view;
mod table;

use std::sync::Arc;

use itertools::Itertools;
use xdb_grammar::ast::{self, ObjectKind, StatementKind};
use xdb_grammar::{Parse, Span};
use xdb_ir::catalog::TableId;
use xdb_ir::statement::{Statement, TransactionControl};

use crate::catalog::{Change, Natives, Objects};
use crate::diagnostic::Problem;
use crate::lower::{Lowered, Lowerer, Unknown, all};
use crate::mention::Names;
use crate::{Code, Parameters, words};

/// Everything but its text that the checking of a statement depends on.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Environment {
    pub objects: Objects,
    pub natives: Natives,
    pub files: crate::files::FileAnswers,
    pub parameters: Parameters,
    /// The id of the table that the statement creates, if it creates one.
    pub new_table: TableId,
    pub purpose: Purpose,
    /// Whether CREATE acts as CREATE OR REPLACE, as it does when a changed library is imported again.
    pub replacing: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Purpose {
    Run,
    /// Only diagnostics and declarations are wanted, so plans are not kept.
    Diagnose,
}

pub(crate) struct Outcome {
    pub problems: Vec<Problem>,
    pub questions: Vec<crate::FileQuestion>,
    /// Absent if the statement has a mistake, or depends on something that is not known.
    pub changes: Option<Vec<Change>>,
    pub statement: Option<Arc<Statement>>,
    pub parameters: Vec<(String, Option<xdb_ir::Type>)>,
    pub names: Arc<Names>,
}

struct Checker<'a> {
    lower: Lowerer<'a>,
    environment: &'a Environment,
    text: &'a Arc<str>,
    syntax: &'a Arc<Parse>,
    /// The key of what the statement declares.
    declared: Option<&'a crate::catalog::Key>,
    /// The objects as the statement leaves them.
    after: Objects,
}

impl Environment {
    /// Nothing but the built-in functions.
    pub fn empty() -> Environment {
        Environment {
            objects: Objects::default(),
            natives: Natives::default(),
            files: Default::default(),
            parameters: Parameters::default(),
            new_table: TableId(0),
            purpose: Purpose::Run,
            replacing: false,
        }
    }
}

pub(crate) fn statement(text: &Arc<str>, syntax: &Arc<Parse>, environment: &Environment) -> Outcome {
    // Plans and expressions are walked by plain recursion, to the depth that the limits allow.
    stacker::maybe_grow(64 << 20, 128 << 20, || {
        let declared = words::declared(text);
        let lower = Lowerer::new(environment, &environment.objects, words::first(text), text);
        let mut checker = Checker {
            lower,
            environment,
            text,
            syntax,
            declared: declared.as_ref(),
            after: environment.objects.clone(),
        };
        checker.lower.problems.extend(syntax.errors.iter().map(Problem::from));
        let checked =
            syntax.statements.first().map_or(Ok(Statement::Nothing), |statement| checker.statement(statement));
        let mut names = checker.lower.names.take().unwrap_or_default();
        names.settle(declared.as_ref().and_then(|key| Some((key.role()?, key.to_string()))));
        let mut problems = checker.lower.problems;
        problems.sort_by_key(|problem| problem.span.start);
        let checked = checked.ok().filter(|_| problems.is_empty());
        Outcome {
            problems,
            questions: checker.lower.questions,
            changes: checked.as_ref().map(|_| checker.after.changes_since(&environment.objects)),
            statement: checked.filter(|_| environment.purpose == Purpose::Run).map(Arc::new),
            parameters: checker.lower.used_parameters.into_iter().collect(),
            names: Arc::new(names),
        }
    })
}

impl<'a> Checker<'a> {
    fn statement(&mut self, statement: &'a ast::Statement) -> Lowered<Statement> {
        let control = |control| Ok(Statement::Transaction(control));
        match &statement.kind {
            StatementKind::Query(query) => self.query(query).map(Statement::Query),
            StatementKind::Call(call) => self.lower.call_statement(call).map(Statement::Query),
            StatementKind::Insert(insert) => self.lower.insert(insert),
            StatementKind::Update(update) => self.lower.update(update),
            StatementKind::Delete(delete) => self.lower.delete(delete),
            StatementKind::Truncate(names) => self.tables(names).map(Statement::Truncate),
            StatementKind::Analyze(names) if names.is_empty() => {
                Ok(Statement::Analyze(self.after.tables().cloned().collect()))
            }
            StatementKind::Analyze(names) => {
                let tables = all(names.iter().map(|name| self.lower.any_table(name)))?;
                Ok(Statement::Analyze(
                    tables.into_iter().map(|(_, stored)| stored.table.clone()).unique_by(|table| table.id).collect(),
                ))
            }
            StatementKind::Load(load) => self.load(load),
            StatementKind::CopyTo(copy) => {
                let file = self.lower.data_file(&copy.path, &copy.options);
                Ok(Statement::CopyTo { rows: self.query(&copy.query)?, file })
            }
            StatementKind::CreateTable(create) => self.create_table(create),
            StatementKind::CreateView(create) => self.create_view(create),
            StatementKind::CreateFunction(create) => self.create_function(create),
            StatementKind::CreateConnection(create) => self.create_connection(create),
            StatementKind::CreateSchema { name, if_not_exists } => self.create_schema(name, *if_not_exists),
            StatementKind::AlterTable(alter) => self.alter_table(alter),
            StatementKind::Drop { object, if_exists, names, cascade } => {
                self.drop(*object, names, *if_exists, *cascade)
            }
            StatementKind::Explain { analyze, options, statement } => self.explain(*analyze, options, statement),
            StatementKind::Describe(name) => {
                let rows = self.lower.describe(name)?;
                self.lower.finish(&rows).map(Statement::Query)
            }
            StatementKind::DescribeQuery(query) => {
                let described = self.lower.query(query);
                let rows = self.lower.describe_rows(&described)?;
                self.lower.finish(&rows).map(Statement::Query)
            }
            StatementKind::CreateIndex(create) => self.create_index(create),
            StatementKind::Begin(modes) => control(TransactionControl::Begin { read_only: modes.read_only }),
            StatementKind::SetTransaction(modes) => control(TransactionControl::Set { read_only: modes.read_only }),
            StatementKind::Commit => control(TransactionControl::Commit),
            StatementKind::Rollback => control(TransactionControl::Rollback),
            StatementKind::Checkpoint => Ok(Statement::Checkpoint),
            StatementKind::Error => Err(Unknown),
            StatementKind::Import(_) => Err(self.lower.unsupported(self.head(), "IMPORT inside another statement")),
            StatementKind::CreateExternalTable(create) => self.create_external_table(create),
            StatementKind::CreateStorageView(create) => self.create_storage_view(create),
            StatementKind::Refresh { object: ObjectKind::MaterializedView, name } => self.refresh_view(name),
            StatementKind::Refresh { name, .. } => self.refresh(name),
            StatementKind::Set { name, values } => self.set(name, values),
            StatementKind::Show(name) => self.show(name),
        }
    }

    /// The statement's first word.
    fn head(&self) -> Span {
        words::first(self.text)
    }

    fn query(&mut self, query: &'a ast::Query) -> Lowered<xdb_ir::Plan> {
        let rows = self.lower.query(query);
        self.lower.finish(&rows)
    }

    fn tables(&mut self, names: &[ast::Name]) -> Lowered<Vec<Arc<xdb_ir::catalog::Table>>> {
        let tables = all(names.iter().map(|name| self.lower.stored_table(name)))?;
        Ok(tables.into_iter().unique_by(|(key, _)| key.clone()).map(|(_, stored)| stored.table.clone()).collect())
    }

    fn load(&mut self, load: &ast::Load) -> Lowered<Statement> {
        let file = self.lower.data_file(&load.path, &load.options);
        let table = self.lower.stored_table(&load.table)?.1.table.clone();
        let columns =
            (!load.columns.is_empty()).then(|| self.lower.column_positions(&table, &load.columns)).transpose()?;
        let partition = load.partition.as_ref().map(|name| self.partition(&table, name)).transpose()?;
        Ok(Statement::Load { table, columns, partition, file })
    }

    fn explain(
        &mut self,
        analyze: bool,
        options: &[ast::Setting],
        explained: &'a ast::Statement,
    ) -> Lowered<Statement> {
        for option in options {
            self.lower.unsupported(option.name.span, &format!("the option `{}` of EXPLAIN", option.name));
        }
        let statement = self.statement(explained)?;
        self.after = self.environment.objects.clone();
        if statement.plan().is_none() {
            return Err(self.lower.error(Code::Misplaced, explained.span, "this statement has no plan to explain"));
        }
        if analyze && !matches!(statement, Statement::Query(_)) {
            return Err(self.lower.unsupported(explained.span, "EXPLAIN ANALYZE of a statement that writes"));
        }
        Ok(Statement::Explain { analyze, statement: Box::new(statement) })
    }
}

//! The salsa queries. None of them does I/O.
//!
//! A file is split into statements, each interned by its text, so a statement is parsed once wherever it moves. It is
//! checked against a [`Context`], also interned, that holds only the objects which its words can reach. An edit thus
//! checks again only the statements whose text or whose reachable objects it changes. [`check_file`] runs after every
//! edit, and only threads the catalog through those results.

use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::sync::Arc;

use itertools::Itertools;
use rustc_hash::{FxBuildHasher, FxHashSet};
use salsa::Database;
use xdb_grammar::ast::{self, IfExists, StatementKind};
use xdb_grammar::{Parse, Span};
use xdb_ir::catalog::TableId;
use xdb_ir::statement::Statement;

use crate::catalog::{Key, Object, Origin};
use crate::check::{self, Environment, Outcome, Purpose};
use crate::diagnostic::Problem;
use crate::files::{FileAnswers, FileQuestion};
use crate::limits::MAX_IMPORT_DEPTH;
use crate::mention::StatementNames;
use crate::report::Reporter;
use crate::{Catalog, Code, Diagnostic, Parameters, Source, words};

#[salsa::db]
#[derive(Default)]
pub(crate) struct Frontend {
    pub storage: salsa::Storage<Self>,
}

#[salsa::db]
impl Database for Frontend {}

#[salsa::input]
pub(crate) struct File {
    pub source: Source,
    /// The only statement to look at, if not all of them.
    #[returns(copy)]
    pub only: Option<Span>,
    /// What the loader gave for each path that the file imports.
    pub imports: Vec<(String, Result<File, String>)>,
}

#[salsa::input]
pub(crate) struct Request {
    #[returns(copy)]
    pub file: File,
    pub catalog: Catalog,
    pub parameters: Parameters,
    pub files: FileAnswers,
    #[returns(copy)]
    pub purpose: Purpose,
}

#[derive(Clone)]
pub(crate) struct FileOutcome {
    pub catalog: Catalog,
    pub diagnostics: Vec<Diagnostic>,
    pub questions: Vec<FileQuestion>,
    /// The file's last statement, if it is to be run and is not an import.
    pub statement: Option<Arc<Statement>>,
    pub parameters: Vec<(String, Option<xdb_ir::Type>)>,
    pub statements: Vec<StatementNames>,
}

#[salsa::interned]
struct StatementText<'db> {
    text: Arc<str>,
}

#[salsa::interned]
struct Context<'db> {
    environment: Environment,
}

#[salsa::tracked(no_eq)]
pub(crate) fn check_file(db: &dyn Database, request: Request) -> FileOutcome {
    let mut walk = Walk {
        db,
        request,
        catalog: request.catalog(db).clone(),
        reporter: Reporter::default(),
        open: Vec::new(),
        imported: FxHashSet::default(),
        reimporting: false,
        questions: Vec::new(),
        last: None,
        statements: Vec::new(),
    };
    walk.file(request.file(db));
    FileOutcome {
        catalog: walk.catalog,
        diagnostics: walk.reporter.diagnostics,
        questions: walk.questions,
        statements: walk.statements,
        statement: walk.last.and_then(|outcome| outcome.statement.clone()),
        parameters: walk.last.map(|outcome| outcome.parameters.clone()).unwrap_or_default(),
    }
}

#[salsa::tracked]
pub(crate) fn imported_paths(db: &dyn Database, file: File) -> Vec<String> {
    let paths = split(db, file).iter().filter_map(|&(_, text)| match kind(parse(db, text)) {
        StatementKind::Import(path) => Some(path.value.clone()),
        _ => None,
    });
    paths.unique().collect()
}

/// Each statement, with its offset in the file.
#[salsa::tracked]
fn split<'db>(db: &'db dyn Database, file: File) -> Vec<(u32, StatementText<'db>)> {
    let source = file.source(db);
    let spans = file.only(db).map_or_else(|| source.statements(), |span| vec![span]);
    spans.into_iter().map(|span| (span.start, StatementText::new(db, Arc::from(&source.text[span.range()])))).collect()
}

#[salsa::tracked(no_eq)]
fn parse<'db>(db: &'db dyn Database, statement: StatementText<'db>) -> Arc<Parse> {
    Arc::new(xdb_grammar::parse(statement.text(db)))
}

#[salsa::tracked]
fn mentions<'db>(db: &'db dyn Database, statement: StatementText<'db>) -> BTreeSet<String> {
    words::mentioned(statement.text(db))
}

#[salsa::tracked(no_eq)]
fn check_one<'db>(db: &'db dyn Database, statement: StatementText<'db>, context: Context<'db>) -> Outcome {
    check::statement(statement.text(db), parse(db, statement), context.environment(db))
}

/// One pass over a file and the files it imports.
struct Walk<'db> {
    db: &'db dyn Database,
    request: Request,
    catalog: Catalog,
    reporter: Reporter,
    /// The chain of imports that leads to the current file, which is last.
    open: Vec<Arc<str>>,
    imported: FxHashSet<Arc<str>>,
    /// Whether a definition has been found to differ from the one that an earlier import made.
    reimporting: bool,
    questions: Vec<FileQuestion>,
    last: Option<&'db Outcome>,
    statements: Vec<StatementNames>,
}

impl<'db> Walk<'db> {
    fn file(&mut self, file: File) {
        let source = file.source(self.db);
        self.open.push(source.name.clone());
        for &(offset, statement) in split(self.db, file) {
            let origin = Origin { source: source.clone(), offset };
            match kind(parse(self.db, statement)) {
                StatementKind::Import(path) => self.import(file, path, &origin),
                _ if self.open.len() > 1 => self.library_statement(statement, origin),
                _ => self.last = Some(self.statement(statement, origin, false)),
            }
        }
        self.open.pop();
    }

    fn import(&mut self, importer: File, path: &ast::Text, origin: &Origin) {
        let loaded = importer.imports(self.db).iter().find(|(written, _)| *written == path.value);
        let problem = match loaded.map(|(_, result)| result) {
            Some(Ok(file)) if self.open.len() < MAX_IMPORT_DEPTH => {
                let name = &file.source(self.db).name;
                let Some(start) = self.open.iter().position(|open| open == name) else {
                    if self.imported.insert(name.clone()) {
                        self.file(*file);
                    }
                    return;
                };
                let chain = self.open[start..].iter().chain([name]).join(" imports ");
                Problem::new(Code::Cycle, path.span, format!("`{}` imports itself", path.value)).note(chain)
            }
            Some(Err(reason)) => {
                Problem::new(Code::ImportFailed, path.span, format!("cannot import `{}`: {reason}", path.value))
            }
            _ => {
                Problem::new(Code::TooLarge, path.span, format!("imports nest more than {MAX_IMPORT_DEPTH} files deep"))
            }
        };
        self.reporter.report(&problem, origin, &self.catalog);
    }

    /// A file that was imported before replaces its own definitions, from the first whose text has changed.
    fn library_statement(&mut self, statement: StatementText<'db>, origin: Origin) {
        let text = statement.text(self.db);
        if !matches!(
            kind(parse(self.db, statement)),
            StatementKind::CreateFunction(_)
                | StatementKind::CreateView(_)
                | StatementKind::CreateSchema { .. }
                | StatementKind::Error
        ) {
            let message = "an imported file may only declare functions, views and schemas, and import other files";
            let problem = Problem::new(Code::ImportFailed, words::first(text), message);
            return self.reporter.report(&problem, &origin, &self.catalog);
        }
        let from_this_file =
            |key: &Key| self.catalog.origins.get(key).is_some_and(|old| old.source.name == origin.source.name);
        let earlier = words::declared(text).filter(from_this_file).and_then(|key| self.catalog.objects.get(&key));
        let definition = earlier.and_then(Object::definition);
        self.reimporting |= definition.is_some_and(|definition| definition.text != *text);
        let replacing = self.reimporting && definition.is_some();
        if replacing || earlier.is_none() {
            self.statement(statement, origin, replacing);
        }
    }

    fn statement(&mut self, statement: StatementText<'db>, origin: Origin, replacing: bool) -> &'db Outcome {
        let (db, text) = (self.db, statement.text(self.db));
        let purpose = self.request.purpose(db);
        let objects = match kind(parse(db, statement)) {
            StatementKind::Analyze(names) if names.is_empty() => self.catalog.objects.clone(),
            // The name of an index or a storage view does not lead to its table.
            StatementKind::CreateIndex(_)
            | StatementKind::CreateStorageView(_)
            | StatementKind::Drop { object: ast::ObjectKind::Index | ast::ObjectKind::StorageView, .. } => {
                self.catalog.objects.clone()
            }
            kind => self.catalog.objects.reachable(mentions(db, statement), replacing || changes_an_object(kind)),
        };
        let environment = Environment {
            objects,
            natives: self.catalog.natives.clone(),
            files: self.request.files(db).clone(),
            parameters: self.request.parameters(db).clone(),
            new_table: match purpose {
                Purpose::Run => self.catalog.next_table_id(),
                // Numbering tables in order would make each of them depend on all those before it.
                Purpose::Diagnose => TableId(FxBuildHasher.hash_one(text)),
            },
            purpose,
            replacing,
        };
        let outcome = check_one(db, statement, Context::new(db, environment));
        let span = Span::new(origin.offset, origin.offset + text.len() as u32);
        self.statements.push(StatementNames { source: origin.source.clone(), span, names: outcome.names.clone() });
        self.questions.extend(outcome.questions.iter().cloned());
        for problem in &outcome.problems {
            self.reporter.report(problem, &origin, &self.catalog);
        }
        self.catalog.follow(kind(parse(db, statement)));
        let declared = words::declared(text);
        match (&outcome.changes, declared) {
            (Some(changes), declared) => self.catalog.apply(changes, declared.as_ref(), origin),
            (None, Some(key)) if self.catalog.objects.get(&key).is_none() => {
                self.catalog.objects.insert(key, Object::Broken)
            }
            (None, _) => {}
        }
        outcome
    }
}

fn kind(parse: &Parse) -> &StatementKind {
    parse.statements.first().map_or(&StatementKind::Error, |statement| &statement.kind)
}

fn changes_an_object(kind: &StatementKind) -> bool {
    match kind {
        StatementKind::AlterTable(_) | StatementKind::Drop { .. } => true,
        StatementKind::CreateTable(create) => create.if_exists == IfExists::Replace,
        StatementKind::CreateExternalTable(create) => create.if_exists == IfExists::Replace,
        StatementKind::CreateView(create) => create.if_exists == IfExists::Replace,
        StatementKind::CreateFunction(create) => create.if_exists == IfExists::Replace,
        _ => false,
    }
}

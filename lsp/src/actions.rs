//! Diagnostics, their quick fixes, formatting, and the commands that show a statement's SQL and plan.

use itertools::Itertools;
use lsp_types::{
    CodeAction, CodeActionKind, CodeActionOrCommand, CodeActionParams, Command, Diagnostic,
    DiagnosticRelatedInformation, DiagnosticSeverity, DocumentFormattingParams, ExecuteCommandParams, NumberOrString,
    Position, PublishDiagnosticsParams, TextDocumentIdentifier, TextDocumentPositionParams, TextEdit, WorkspaceEdit,
};
use serde_json::{Value, json};
use xdb_frontend::{NoImports, Parameters, Span};
use xdb_ir::scalar::Env;
use xdb_ir::statistics::NoStatistics;
use xdb_sql::{Dialect, Emitter, Script};

use crate::analysis::Analysis;
use crate::project::Project;
use crate::text::{self, contains};
use crate::{Answer, read};

pub const SHOW_SQL: &str = "xdb.showSql";
pub const SHOW_PLAN: &str = "xdb.showPlan";

const MAX_DIAGNOSTICS: usize = 1000;

/// The diagnostics of the next document whose last ones are out of date. A closed document has none.
pub fn publish_next(project: &mut Project) -> Option<PublishDiagnosticsParams> {
    let uri = project.stale.pop_front()?;
    let version = project.document(&text::name_of(&uri)).map(|document| document.version);
    let analysis = version.and_then(|_| project.analysis(&uri).ok());
    Some(PublishDiagnosticsParams::new(
        uri,
        analysis.map(|analysis| diagnostics(project, &analysis)).unwrap_or_default(),
        version,
    ))
}

pub fn code_actions(project: &mut Project, params: CodeActionParams) -> Answer<Option<Vec<CodeActionOrCommand>>> {
    let uri = params.text_document.uri;
    let analysis = project.analysis(&uri)?;
    let chosen = analysis.lines.span(params.range);
    let fixes = analysis.diagnostics.iter().filter_map(|diagnostic| {
        let (span, replacement) = (diagnostic.primary.span, diagnostic.help.as_ref()?.replacement.as_ref()?);
        let is_chosen = diagnostic.primary.source.name == analysis.source.name
            && span.start <= chosen.end
            && chosen.start <= span.end;
        let edit = TextEdit::new(analysis.lines.range(span), replacement.clone());
        is_chosen.then(|| CodeAction {
            title: format!("Replace with `{replacement}`"),
            kind: Some(CodeActionKind::QUICKFIX),
            edit: Some(WorkspaceEdit::new([(uri.clone(), vec![edit])].into())),
            is_preferred: Some(true),
            ..CodeAction::default()
        })
    });
    let commands = [("Show the generated SQL", SHOW_SQL), ("Show the plan", SHOW_PLAN)].map(|(title, command)| {
        Command::new(title.to_owned(), command.to_owned(), Some(vec![json!(uri), json!(params.range.start)]))
    });
    let commands =
        commands.into_iter().filter(|_| params.context.only.is_none() && statement_at(&analysis, chosen.start).is_ok());
    Ok(Some(fixes.map(CodeActionOrCommand::from).chain(commands.map(CodeActionOrCommand::from)).collect()))
}

/// A document with syntax errors stays as it is.
pub fn format(project: &mut Project, params: DocumentFormattingParams) -> Answer<Option<Vec<TextEdit>>> {
    let analysis = project.analysis(&params.text_document.uri)?;
    let text = &*analysis.source.text;
    let edit = |formatted| TextEdit::new(analysis.lines.range(Span::new(0, text.len() as u32)), formatted);
    Ok(xdb_formatter::format(text).ok().map(|formatted| Vec::from_iter((formatted != text).then(|| edit(formatted)))))
}

/// The arguments are a document, a position in a statement and, for SQL, perhaps a dialect. The result is text.
pub fn execute(project: &mut Project, params: ExecuteCommandParams) -> Answer<Option<Value>> {
    let argument = |position: usize| params.arguments.get(position).cloned().unwrap_or_default();
    let place = TextDocumentPositionParams::new(
        TextDocumentIdentifier::new(read(argument(0))?),
        read::<Position>(argument(1))?,
    );
    let (analysis, offset) = project.at(&place)?;
    let span = statement_at(&analysis, offset)?;
    let catalog = project.catalog_at(&analysis, span.start);
    let checked =
        xdb_frontend::check_statement(&catalog, &analysis.source, span, &Parameters::unbound(), &mut NoImports)
            .map_err(|mistakes| mistakes.iter().map(|mistake| &mistake.message).join("; "))?;
    let caveat =
        if checked.missing.is_empty() { "" } else { "-- Parameters have no values here, and stand as NULL.\n" };
    let text = match params.command.as_str() {
        SHOW_SQL => {
            let dialect = match argument(2).as_str() {
                None | Some("postgres") => Dialect::Postgres,
                Some("mysql") => Dialect::MySql,
                Some("mariadb") => Dialect::MariaDb,
                Some(other) => return Err(format!("unknown dialect `{other}`; there are postgres, mysql and mariadb")),
            };
            let mut script = Script::new(Emitter::new(dialect).with_decorrelation(xdb_passes::unnest));
            script.push(&checked.statement).map_err(|refusal| refusal.to_string())?;
            Some(script.to_string()).filter(|script| !script.is_empty()).ok_or("this statement needs no SQL")?
        }
        SHOW_PLAN => {
            let plan = checked.statement.plan().ok_or("this statement has no plan")?.clone();
            let options = xdb_passes::Options {
                statistics: &NoStatistics,
                env: &Env::now(),
                memory: u64::MAX,
                verify: false,
                views: &[],
                stop_after: None,
            };
            xdb_passes::optimize(plan, &options).map_err(|error| error.to_string())?.to_string()
        }
        other => return Err(format!("unknown command `{other}`")),
    };
    Ok(Some(format!("{caveat}{text}").into()))
}

fn statement_at(analysis: &Analysis, offset: u32) -> Answer<Span> {
    let with_end = |span: Span| Span::new(span.start, span.end + 1);
    let found =
        analysis.own_statements().map(|statement| statement.span).find(|&span| contains(with_end(span), offset));
    found.ok_or_else(|| "the cursor is not in a statement".to_owned())
}

/// A mistake in another file is shown on the first IMPORT, and one in a schema file at the start.
fn diagnostics(project: &Project, analysis: &Analysis) -> Vec<Diagnostic> {
    let (mut locate, text) = (project.locator(), &analysis.source.text);
    let error = |span, message| Diagnostic {
        severity: Some(DiagnosticSeverity::ERROR),
        source: Some("xdb".to_owned()),
        ..Diagnostic::new_simple(analysis.lines.range(span), message)
    };
    let first_import = std::cell::LazyCell::new(|| {
        let is_import =
            |span: &Span| text[span.range()].get(..6).is_some_and(|word| word.eq_ignore_ascii_case("import"));
        analysis.source.statements().into_iter().find(is_import).unwrap_or_default()
    });
    let found = analysis.diagnostics.iter().take(MAX_DIAGNOSTICS).map(|diagnostic| {
        let (primary, help) = (&diagnostic.primary, diagnostic.help.as_ref().map(|help| &help.message));
        let is_here = primary.source.name == analysis.source.name;
        let message = [&diagnostic.message].into_iter().chain(&diagnostic.notes).chain(help).join("\n");
        let related = diagnostic.secondary.iter().chain((!is_here).then_some(primary)).filter_map(|label| {
            let message = if label.message.is_empty() { "here" } else { &label.message }.to_owned();
            Some(DiagnosticRelatedInformation { location: locate(&label.source, label.span)?, message })
        });
        Diagnostic {
            code: Some(NumberOrString::String(diagnostic.code.to_string())),
            related_information: Some(related.collect()),
            ..if is_here { error(primary.span, message) } else { error(*first_import, format!("{primary}: {message}")) }
        }
    });
    analysis.problems.iter().map(|problem| error(Span::default(), problem.clone())).chain(found).collect()
}

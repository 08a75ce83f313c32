//! Tells the statements that the server answers itself from those that the database runs.

use itertools::Itertools;
use xdb::{Source, Statement};
use xdb_grammar::TokenKind;
use xdb_grammar::ast::{SettingKind, StatementKind};

use crate::catalog::{self, Question};

#[derive(Clone)]
pub enum Command {
    Empty,
    /// With the words that start the tag of its CommandComplete.
    Run {
        statement: Statement,
        verb: String,
    },
    /// A query of `pg_catalog`.
    Catalog(Question),
    /// `None` is the default.
    Set {
        name: String,
        value: Option<String>,
    },
    Show(String),
    /// `None` is every prepared statement.
    Deallocate(Option<String>),
    /// RESET ALL, and with `statements` DISCARD ALL.
    Reset {
        statements: bool,
    },
}

impl Command {
    pub fn of(statement: Statement) -> Command {
        const TELLING_WORDS: usize = 12;
        let text = statement.text();
        let tokens = xdb_grammar::tokens(text).filter(|token| token.kind != TokenKind::Comment).take(TELLING_WORDS);
        let written = tokens.map(|token| &text[token.span.range()]).collect_vec();
        let words = written.iter().map(|word| word.to_ascii_uppercase()).collect_vec();
        let words = words.iter().map(String::as_str).collect_vec();
        let verb = match words[..] {
            ["DISCARD", "ALL"] => return Command::Reset { statements: true },
            ["RESET", "ALL"] => return Command::Reset { statements: false },
            ["DEALLOCATE", "ALL"] | ["DEALLOCATE", "PREPARE", "ALL"] => return Command::Deallocate(None),
            ["DEALLOCATE", _] | ["DEALLOCATE", "PREPARE", _] => {
                let name = written[written.len() - 1];
                let quoted = name.strip_prefix('"').and_then(|name| name.strip_suffix('"'));
                return Command::Deallocate(Some(
                    quoted.map_or_else(|| name.to_lowercase(), |name| name.replace("\"\"", "\"")),
                ));
            }
            ["SET", "SESSION", "CHARACTERISTICS", "AS", "TRANSACTION", ref modes @ ..] => {
                let (name, value) = match modes {
                    ["READ", access] => {
                        ("default_transaction_read_only", if *access == "WRITE" { "off" } else { "on" }.to_owned())
                    }
                    _ => (
                        "default_transaction_isolation",
                        modes.strip_prefix(&["ISOLATION", "LEVEL"]).unwrap_or(modes).join(" "),
                    ),
                };
                return Command::Set { name: name.to_owned(), value: Some(value) };
            }
            ["SET" | "RESET" | "SHOW", ..] if let Some(command) = setting(text) => return command,
            ["SELECT" | "WITH", ..] if let Some(question) = catalog::question(text) => {
                return Command::Catalog(question);
            }
            ["WITH", ..] => verb_after_with(text),
            ["SELECT" | "VALUES" | "TABLE" | "DESCRIBE" | "CALL" | "(", ..] => "SELECT".to_owned(),
            ["START", ..] => "BEGIN".to_owned(),
            ["END", ..] => "COMMIT".to_owned(),
            ["ABORT", ..] => "ROLLBACK".to_owned(),
            ["LOAD", ..] => "COPY".to_owned(),
            ["TRUNCATE", ..] => "TRUNCATE TABLE".to_owned(),
            [verb @ ("CREATE" | "DROP" | "ALTER"), ref rest @ ..] => {
                let is_modifier = |word: &&&str| {
                    matches!(**word, "OR" | "REPLACE" | "UNIQUE" | "TEMP" | "TEMPORARY" | "EXTERNAL" | "MATERIALIZED")
                };
                format!("{verb} {}", rest.iter().find(|word| !is_modifier(word)).unwrap_or(&""))
            }
            _ => words.first().copied().unwrap_or_default().to_owned(),
        };
        Command::Run { statement, verb }
    }

    pub fn all(source: &Source) -> Vec<Command> {
        source.statements().into_iter().map(Command::of).collect()
    }

    /// The words that start its tag.
    pub fn verb(&self) -> &str {
        match self {
            Command::Empty => "",
            Command::Run { verb, .. } => verb,
            Command::Catalog(_) => "SELECT",
            Command::Set { .. } => "SET",
            Command::Show(_) => "SHOW",
            Command::Deallocate(Some(_)) => "DEALLOCATE",
            Command::Deallocate(None) => "DEALLOCATE ALL",
            Command::Reset { statements: true } => "DISCARD ALL",
            Command::Reset { statements: false } => "RESET",
        }
    }

    pub fn ends_transaction(&self) -> bool {
        matches!(self.verb(), "COMMIT" | "ROLLBACK")
    }

    /// The tag of its CommandComplete, given the rows that it changed or returned.
    pub fn tag(&self, rows: u64) -> String {
        match self.verb() {
            "INSERT" => format!("INSERT 0 {rows}"),
            verb @ ("SELECT" | "UPDATE" | "DELETE" | "COPY") => format!("{verb} {rows}"),
            verb => verb.to_owned(),
        }
    }
}

fn setting(text: &str) -> Option<Command> {
    let parse = xdb_grammar::parse(text);
    match &parse.statements.first().filter(|_| parse.errors.is_empty())?.kind {
        // These are the database's own.
        StatementKind::Show(name) | StatementKind::Set { name, .. }
            if name.last().is("adaptive") || name.last().is("adaptive_space") =>
        {
            None
        }
        StatementKind::Show(name) => Some(Command::Show(name.to_string())),
        StatementKind::Set { name, values } => {
            let texts = values.iter().map(|value| match &value.kind {
                SettingKind::String(text) | SettingKind::Number(text) | SettingKind::Word(text) => text.as_str(),
                SettingKind::List(_) => &text[value.span.range()],
            });
            Some(Command::Set {
                name: name.to_string(),
                value: (!values.is_empty()).then(|| texts.format(", ").to_string()),
            })
        }
        _ => None,
    }
}

/// The first word outside parentheses that starts a statement.
fn verb_after_with(text: &str) -> String {
    let mut depth = 0;
    let verb = xdb_grammar::tokens(text).find_map(|token| {
        depth += i64::from(token.kind == TokenKind::LeftParen) - i64::from(token.kind == TokenKind::RightParen);
        let is_it = |verb: &&str| depth == 0 && verb.eq_ignore_ascii_case(&text[token.span.range()]);
        ["SELECT", "INSERT", "UPDATE", "DELETE"].into_iter().find(is_it)
    });
    verb.unwrap_or("SELECT").to_owned()
}

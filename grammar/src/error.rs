//! Syntax errors, and the wording that turns the parser's long lists of terminals into one short sentence.

use crate::ast::Span;
use crate::keyword::{Class, Keyword};
use crate::lexer::TokenKind;
use crate::terminal::{Spanned, Terminal, find_keyword};
use crate::{MAX_DEPTH, MAX_STATEMENT_BYTES};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SyntaxError {
    pub kind: ErrorKind,
    pub span: Span,
    /// Complete in itself: it includes what was expected.
    pub message: String,
    /// The few likeliest things that could have come, such as "an expression" or "`)`".
    pub expected: Vec<String>,
    pub hint: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ErrorKind {
    UnexpectedToken,
    /// The statement stops early. The span is its last token.
    UnexpectedEnd,
    /// A stray character, a malformed number or a bad escape.
    InvalidToken,
    /// A string, quoted name or comment is never closed. The span is its opening.
    Unterminated,
    /// The words fit the grammar but break a rule of their clause.
    Invalid,
    /// Past [`MAX_DEPTH`].
    TooDeep,
    /// Past [`MAX_STATEMENT_BYTES`].
    TooLarge,
}

impl std::fmt::Display for SyntaxError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for SyntaxError {}

impl SyntaxError {
    pub(crate) fn new(kind: ErrorKind, span: Span, message: impl Into<String>) -> SyntaxError {
        SyntaxError { kind, span, message: message.into(), expected: Vec::new(), hint: None }
    }

    pub(crate) fn too_deep(span: Span) -> SyntaxError {
        let message = format!("this statement nests more than {MAX_DEPTH} levels deep");
        let hint = "each parenthesis, subquery and operator of a chain is a level; name some parts with WITH";
        SyntaxError { hint: Some(hint.to_owned()), ..SyntaxError::new(ErrorKind::TooDeep, span, message) }
    }

    pub(crate) fn statement_too_large(span: Span) -> SyntaxError {
        let message = format!("this statement is larger than {} MiB", MAX_STATEMENT_BYTES >> 20);
        let hint = "split it, or put its rows in a file for LOAD DATA";
        SyntaxError { hint: Some(hint.to_owned()), ..SyntaxError::new(ErrorKind::TooLarge, span, message) }
    }

    pub(crate) fn text_too_large() -> SyntaxError {
        SyntaxError::new(ErrorKind::TooLarge, Span::default(), "this source is larger than 4 GiB")
    }

    pub(crate) fn unterminated(text: &str, span: Span) -> SyntaxError {
        let (what, opening) = match text.as_bytes()[span.start as usize] {
            b'/' => ("comment", 2),
            b'"' => ("quoted name", 1),
            b'e' | b'E' => ("string", 2),
            _ => ("string", 1),
        };
        let span = Span::new(span.start, span.start + opening);
        SyntaxError::new(ErrorKind::Unterminated, span, format!("this {what} is never closed"))
    }

    pub(crate) fn suspects_keyword(&self) -> bool {
        self.hint.as_ref().is_some_and(|hint| hint.starts_with(DID_YOU_MEAN))
    }

    /// A word that is none of the given options.
    pub(crate) fn wrong_word(found: &str, span: Span, options: &[&str]) -> SyntaxError {
        let expected: Vec<String> = options.iter().map(|option| (*option).to_owned()).collect();
        let message = format!("expected {}, found `{}`", one_of(&expected), shorten(found));
        let hint = closest(found, options.iter().copied()).map(did_you_mean);
        SyntaxError { kind: ErrorKind::UnexpectedToken, span, message, expected, hint }
    }

    /// The parser could not take the terminal at `at`, which is past the last one when the statement stops early.
    pub(crate) fn unexpected(text: &str, terminals: &[Spanned], at: usize, expected: &[String]) -> SyntaxError {
        let found = terminals.get(at);
        if let Some(found) = found.filter(|found| found.terminal == Terminal::Token(TokenKind::Invalid)) {
            return invalid_token(&text[found.span.range()], found.span);
        }

        let acceptable: Vec<&str> = expected.iter().map(|name| name.trim_matches('"')).collect();
        let hint = hint(text, &terminals[..at], &terminals[at..], &acceptable);
        let mut expected = summarize(&acceptable);
        let (kind, span, what) = match found {
            Some(found) => (ErrorKind::UnexpectedToken, found.span, describe(text, found)),
            None => {
                let span = terminals.last().map_or(Span::default(), |last| last.span);
                (ErrorKind::UnexpectedEnd, span, "the end of the statement".to_owned())
            }
        };
        let message = if expected.is_empty() {
            format!("expected the end of the statement, found {what}")
        } else if expected.len() <= MOST_EXPECTED {
            format!("expected {}, found {what}", one_of(&expected))
        } else {
            expected.truncate(MOST_EXPECTED - 1);
            format!("expected {} or the like, found {what}", expected.join(", "))
        };
        SyntaxError { kind, span, message, expected, hint }
    }
}

const MOST_EXPECTED: usize = 6;
const DID_YOU_MEAN: &str = "did you mean";

/// What is most often missing, likeliest first. Other terminals come after these.
const LIKELY: [&str; 16] = [
    ")", "]", ",", ";", "THEN", "WHEN", "END", "ON", "FROM", "WHERE", "TABLE", "VIEW", "FUNCTION", "JOIN", "GROUP",
    "ORDER",
];

/// The keywords that a misspelling turns into an alias or a call, so that the parser stops only after it.
const CLAUSE_WORDS: [&str; 17] = [
    "FROM", "WHERE", "GROUP", "ORDER", "HAVING", "LIMIT", "OFFSET", "JOIN", "INNER", "LEFT", "RIGHT", "UNION",
    "SELECT", "DISTINCT", "BETWEEN", "LIKE", "VALUES",
];

/// The terminals that may follow any expression, which "an operator" stands for.
const OPERATORS: [&str; 30] = [
    "+",
    "-",
    "*",
    "^",
    "~",
    "=",
    "::",
    "[",
    "[]",
    "division",
    "comparison",
    "operator",
    "like operator",
    "AND",
    "OR",
    "NOT",
    "IS",
    "ISNULL",
    "NOTNULL",
    "IN",
    "BETWEEN",
    "LIKE",
    "ILIKE",
    "SIMILAR",
    "OVERLAPS",
    "COLLATE",
    "AT TIME ZONE",
    "ESCAPE",
    "in of position",
    "with of path",
];

/// Valid after a name or a call, but seldom what is missing there.
const SUFFIXES: [&str; 9] =
    [".", "(", "(query", "string", "WITH TIME ZONE", "WITHOUT TIME ZONE", "WITHIN GROUP", "FILTER", "OVER"];

/// Puts the acceptable terminals into words, and gathers those that start the same kind of thing.
fn summarize(acceptable: &[&str]) -> Vec<String> {
    let has = |name: &str| acceptable.contains(&name);
    let only = |what: &str| vec![what.to_owned()];
    if has("INSERT") && has("SELECT") && has("CREATE") {
        return only("a statement");
    } else if has("CASE") {
        return only("an expression");
    } else if has("LATERAL") {
        return only("a table");
    } else if has("DOUBLE PRECISION") {
        return only("a type");
    }

    let (takes_name, takes_operator, takes_query) = (has("quoted name") && has("word"), has("operator"), has("SELECT"));
    let mut names: Vec<&str> = acceptable.to_vec();
    names.retain(|name| {
        let is_name = find_keyword(name).is_some_and(|keyword| matches!(keyword.class(), Class::Soft | Class::Narrow));
        let covered = (takes_name && is_name)
            || (takes_operator && (OPERATORS.contains(name) || SUFFIXES.contains(name)))
            || (takes_query && ["WITH", "VALUES", "TABLE", "(query"].contains(name))
            || (*name == "(query" && has("("));
        !covered && !["quoted name", "unit", ".", "[]"].contains(name)
    });
    names.sort_by_key(|name| match *name {
        "word" | "SELECT" if !has(",") => 0,
        _ => 1 + LIKELY.iter().position(|likely| likely == name).unwrap_or(LIKELY.len()),
    });

    let mut summary: Vec<String> = names.into_iter().map(terminal_in_words).collect();
    if takes_operator {
        summary.insert(summary.len().min(MOST_EXPECTED - 2), "an operator".to_owned());
    }
    if summary.is_empty() && has("unit") {
        return only("a unit such as DAY");
    }
    summary
}

fn terminal_in_words(name: &str) -> String {
    match name {
        "word" => "a name".to_owned(),
        "SELECT" => "a query".to_owned(),
        "(query" => "a query in parentheses".to_owned(),
        "string" | "number" | "variable" | "parameter" => format!("a {name}"),
        "GROUP" | "ORDER" => format!("{name} BY"),
        _ if name.starts_with(char::is_alphabetic) => name.to_owned(),
        _ => format!("`{name}`"),
    }
}

fn hint(text: &str, before: &[Spanned], rest: &[Spanned], acceptable: &[&str]) -> Option<String> {
    let found = rest.first();
    let word =
        |spanned: &Spanned| (spanned.terminal == Terminal::Token(TokenKind::Word)).then(|| &text[spanned.span.range()]);
    let keywords = acceptable.iter().copied().filter(|name| find_keyword(name).is_some());
    if let Some(keyword) = found.and_then(word).and_then(|found| closest(found, keywords)) {
        return Some(did_you_mean(keyword));
    }
    for earlier in before.iter().rev().take(2).filter_map(word) {
        if let Some(keyword) = closest(earlier, CLAUSE_WORDS.into_iter()) {
            return Some(format!("{DID_YOU_MEAN} {keyword} instead of `{earlier}`?"));
        }
    }

    let found = found?;
    let after_comma = before.last().is_some_and(|last| last.terminal == Terminal::Token(TokenKind::Comma));
    // Where an expression is missing, a reserved word that goes on with its own clause was not meant as a name.
    let next = rest.get(1).map(|next| next.terminal);
    let meant_as_name =
        acceptable.contains(&"word") && (!acceptable.contains(&"CASE") || next.is_none_or(may_follow_name));
    match found.terminal {
        Terminal::Keyword(Keyword::From | Keyword::Where) | Terminal::Token(TokenKind::RightParen) if after_comma => {
            Some("remove the comma before it".to_owned())
        }
        Terminal::Keyword(Keyword::Select | Keyword::Create | Keyword::Insert) if !acceptable.contains(&"CASE") => {
            Some("if a new statement starts here, end the one before it with `;`".to_owned())
        }
        Terminal::Token(TokenKind::Equal | TokenKind::Comparison(_)) if acceptable.contains(&"AND") => {
            Some("comparisons do not chain; join them with AND".to_owned())
        }
        Terminal::Keyword(Keyword::Select) => Some("a subquery goes in parentheses".to_owned()),
        Terminal::Keyword(keyword) if meant_as_name && keyword.class() == Class::Reserved => {
            let spelling = &text[found.span.range()];
            Some(format!("{} is a reserved word; as a name, write it \"{spelling}\"", keyword.text()))
        }
        _ => None,
    }
}

fn may_follow_name(terminal: Terminal) -> bool {
    use Keyword as K;
    use TokenKind as T;
    matches!(
        terminal,
        Terminal::Token(T::Comma | T::RightParen | T::Dot | T::Equal | T::Comparison(_) | T::Operator(_))
            | Terminal::Keyword(K::From | K::As | K::Is | K::In | K::Like | K::Asc | K::Desc)
    )
}

/// The keyword that a word is one slip away from, or two if it is long.
fn closest<'a>(word: &str, keywords: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let allowed = match word.len() {
        3..=6 => 1,
        7..=20 => 2,
        _ => return None,
    };
    let word = word.to_ascii_uppercase();
    let distances = keywords.map(|keyword| (strsim::osa_distance(&word, keyword), keyword));
    distances.filter(|(distance, _)| (1..=allowed).contains(distance)).min().map(|(_, keyword)| keyword)
}

fn did_you_mean(keyword: &str) -> String {
    format!("{DID_YOU_MEAN} {keyword}?")
}

fn invalid_token(token: &str, span: Span) -> SyntaxError {
    let first = token.chars().next().unwrap_or_default();
    let message = match first {
        '0'..='9' | '.' => format!("`{}` is not a number", shorten(token)),
        '$' => format!("`{}` is not a parameter", shorten(token)),
        _ if first.is_ascii_graphic() => format!("unexpected character `{first}`"),
        _ => format!("unexpected character U+{:04X}", u32::from(first)),
    };
    let hint = match first {
        '`' => Some("a name is quoted with double quotes"),
        '?' | '$' => Some("a parameter is written `:name` or `$1`"),
        '\u{2018}'..='\u{201f}' => Some("this is a curly quote; write ' around a string and \" around a name"),
        _ if first.is_whitespace() => Some("it looks like a space but is not one"),
        _ => None,
    };
    SyntaxError { hint: hint.map(str::to_owned), ..SyntaxError::new(ErrorKind::InvalidToken, span, message) }
}

/// A string is never quoted back, because it may be a password.
fn describe(text: &str, found: &Spanned) -> String {
    match found.terminal {
        Terminal::Token(TokenKind::String) => "a string".to_owned(),
        Terminal::Token(TokenKind::QuotedName) => "a quoted name".to_owned(),
        Terminal::QueryParen => "a query in parentheses".to_owned(),
        _ => format!("`{}`", shorten(&text[found.span.range()])),
    }
}

fn shorten(token: &str) -> String {
    match token.char_indices().nth(40) {
        Some((end, _)) => format!("{}…", &token[..end]),
        None => token.to_owned(),
    }
}

fn one_of(options: &[String]) -> String {
    match options {
        [others @ .., last] if !others.is_empty() => format!("{} or {last}", others.join(", ")),
        _ => options.concat(),
    }
}

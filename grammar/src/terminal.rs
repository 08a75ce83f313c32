//! Turns a statement's tokens into the grammar's terminals, in linear time.
//!
//! This layer looks a few tokens around, so that the grammar needs to look only one ahead. It decides which words are
//! keywords, merges phrases, and marks the parentheses that open a query.

use std::collections::HashMap;
use std::sync::LazyLock;

use crate::ast::{IntervalUnit, Span};
use crate::keyword::{Class, Keyword};
use crate::lexer::{Token, TokenKind};
use crate::{MAX_DEPTH, SyntaxError};

/// Every keyword and phrase of keywords, in upper case.
pub fn keywords() -> impl Iterator<Item = &'static str> {
    Keyword::EVERY.iter().map(|keyword| keyword.text())
}

/// Whether a word, in any letter case, needs quotes to be a name.
pub fn is_reserved(word: &str) -> bool {
    find_keyword(word).is_some_and(|keyword| keyword.class() == Class::Reserved)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Terminal {
    Token(TokenKind),
    Keyword(Keyword),
    QueryParen,
    EmptyBrackets,
    /// The IN of `POSITION(a IN b)`.
    InOfPosition,
    /// The WITH of `'a.csv' WITH (…)`, which a path in FROM must tell from that of `WITH NO DATA`.
    WithOfPath,
    /// The DAY of `INTERVAL '1' DAY`.
    Unit(IntervalUnit),
    StartOfExpr,
    StartOfType,
}

#[derive(Clone, Copy, Debug)]
pub struct Spanned {
    pub terminal: Terminal,
    pub span: Span,
}

/// The tokens must not include comments. Fails when parentheses nest too deeply.
pub fn terminals(text: &str, tokens: &[Token]) -> Result<Vec<Spanned>, SyntaxError> {
    let mut pass = Pass {
        text,
        rest: tokens,
        done: Vec::with_capacity(tokens.len()),
        parens: Vec::new(),
        seen_select: false,
        seen_like: false,
    };
    while let Some(token) = pass.rest.first() {
        let (terminal, count) = pass.classify(token.kind);
        let span = token.span.to(pass.rest[count - 1].span);
        pass.rest = &pass.rest[count..];
        pass.track(terminal);
        pass.done.push(Spanned { terminal, span });
        if pass.parens.len() > MAX_DEPTH as usize {
            return Err(SyntaxError::too_deep(span));
        }
    }
    Ok(pass.done)
}

const WORD: Terminal = Terminal::Token(TokenKind::Word);
const LEFT_PAREN: Terminal = Terminal::Token(TokenKind::LeftParen);
const RIGHT_PAREN: Terminal = Terminal::Token(TokenKind::RightParen);

/// Where one phrase begins another, the longer comes first.
const PHRASES: &[(&[&str], Keyword)] = &[
    (&["at", "time", "zone"], Keyword::AtTimeZone),
    (&["by", "name"], Keyword::ByName),
    (&["char", "varying"], Keyword::CharacterVarying),
    (&["character", "varying"], Keyword::CharacterVarying),
    (&["double", "precision"], Keyword::DoublePrecision),
    (&["exclude", "nulls"], Keyword::ExcludeNulls),
    (&["grouping", "sets"], Keyword::GroupingSets),
    (&["if", "exists"], Keyword::IfExists),
    (&["if", "not", "exists"], Keyword::IfNotExists),
    (&["include", "nulls"], Keyword::IncludeNulls),
    (&["nulls", "first"], Keyword::NullsFirst),
    (&["nulls", "last"], Keyword::NullsLast),
    (&["partition", "by"], Keyword::PartitionBy),
    (&["partitioned", "by"], Keyword::PartitionedBy),
    // The original XDB spelt it so.
    (&["partioned", "by"], Keyword::PartitionedBy),
    (&["time", "zone"], Keyword::TimeZone),
    (&["values", "less", "than"], Keyword::ValuesLessThan),
    (&["with", "ordinality"], Keyword::WithOrdinality),
    (&["with", "time", "zone"], Keyword::WithTimeZone),
    (&["within", "group"], Keyword::WithinGroup),
    (&["without", "time", "zone"], Keyword::WithoutTimeZone),
];

const UNITS: [(&str, IntervalUnit); 6] = [
    ("year", IntervalUnit::Year),
    ("month", IntervalUnit::Month),
    ("day", IntervalUnit::Day),
    ("hour", IntervalUnit::Hour),
    ("minute", IntervalUnit::Minute),
    ("second", IntervalUnit::Second),
];

/// The words that only a query in the same parentheses can be followed by, apart from ORDER.
const QUERY_TAILS: [&str; 6] = ["union", "intersect", "except", "limit", "offset", "fetch"];

struct Pass<'a> {
    text: &'a str,
    /// The current token and those after it.
    rest: &'a [Token],
    done: Vec<Spanned>,
    /// The places in `done` of the parentheses that are open.
    parens: Vec<usize>,
    seen_select: bool,
    seen_like: bool,
}

impl Pass<'_> {
    /// The terminal that starts at the current token, and how many tokens it covers.
    fn classify(&self, kind: TokenKind) -> (Terminal, usize) {
        match kind {
            TokenKind::LeftBracket if self.kind_ahead(1) == Some(TokenKind::RightBracket) => {
                (Terminal::EmptyBrackets, 2)
            }
            TokenKind::Word if self.behind(1) != Some(Terminal::Token(TokenKind::Dot)) => {
                self.phrase().unwrap_or_else(|| (self.word(), 1))
            }
            _ => (Terminal::Token(kind), 1),
        }
    }

    fn phrase(&self) -> Option<(Terminal, usize)> {
        if self.kind_ahead(1) != Some(TokenKind::Word) {
            return None;
        }
        let &(words, keyword) =
            PHRASES.iter().find(|(words, _)| words.iter().enumerate().all(|(n, word)| self.is_ahead(n, word)))?;
        let applies = match keyword {
            Keyword::ByName => {
                self.follows(&[Keyword::Union, Keyword::Except, Keyword::Intersect, Keyword::All, Keyword::Distinct])
            }
            Keyword::ExcludeNulls | Keyword::IncludeNulls => self.follows(&[Keyword::Unpivot]),
            Keyword::TimeZone => self.done.len() == 1 && self.follows(&[Keyword::Set, Keyword::Show, Keyword::Reset]),
            Keyword::WithOrdinality | Keyword::WithinGroup => self.behind(1) == Some(RIGHT_PAREN),
            _ => true,
        };
        applies.then_some((Terminal::Keyword(keyword), words.len()))
    }

    fn word(&self) -> Terminal {
        let Some(keyword) = self.keyword_ahead(0) else {
            return self.interval_unit().map_or(WORD, Terminal::Unit);
        };
        let is_keyword = match keyword.class() {
            Class::Reserved if keyword == Keyword::In && self.is_inside_position() => return Terminal::InOfPosition,
            Class::Reserved if keyword == Keyword::With && self.is_between_path_and_options() => {
                return Terminal::WithOfPath;
            }
            Class::Reserved => !self.is_reserved_word_a_name(keyword),
            Class::Soft | Class::Narrow => true,
            Class::Contextual => self.is_in_its_context(keyword),
        };
        if is_keyword { Terminal::Keyword(keyword) } else { WORD }
    }

    fn is_between_path_and_options(&self) -> bool {
        self.behind(1) == Some(Terminal::Token(TokenKind::String)) && self.paren_is_next()
    }

    fn is_reserved_word_a_name(&self, keyword: Keyword) -> bool {
        let is_call = matches!(keyword, Keyword::Left | Keyword::Right) && self.paren_is_next();
        let is_label = self.follows(&[Keyword::As]) && keyword != Keyword::Select && self.select_item_ends_next();
        is_call || is_label
    }

    fn is_in_its_context(&self, keyword: Keyword) -> bool {
        let after_paren = self.behind(1) == Some(RIGHT_PAREN);
        match keyword {
            Keyword::By => self.follows(&[Keyword::Order, Keyword::Group]),
            Keyword::Between => (self.follows_operand() || self.follows(&[Keyword::Not])) && self.operand_is_next(),
            Keyword::Escape => self.seen_like && self.follows_operand() && self.operand_is_next(),
            Keyword::Qualify => self.seen_select && self.follows_operand() && self.operand_is_next(),
            Keyword::Filter => after_paren && self.paren_is_next(),
            Keyword::Over => after_paren && (self.paren_is_next() || self.is_name_ahead(1)),
            Keyword::Pivot => self.seen_select && self.follows_operand() && self.paren_is_next(),
            Keyword::Unpivot => {
                self.seen_select && self.follows_operand() && (self.paren_is_next() || self.is_ahead(2, "nulls"))
            }
            Keyword::Out => {
                let in_header = self.done.iter().take(4).any(|t| t.terminal == Terminal::Keyword(Keyword::Function));
                let starts_item = matches!(self.behind(1), Some(LEFT_PAREN | Terminal::Token(TokenKind::Comma)));
                in_header
                    && starts_item
                    && self.is_name_ahead(1)
                    && (self.is_name_ahead(2) || self.is_ahead(2, "table"))
            }
            Keyword::Values if self.follows(&[Keyword::Table, Keyword::Into]) => false,
            Keyword::Values => {
                let starts_rows =
                    matches!(self.kind_ahead(1), Some(TokenKind::LeftParen | TokenKind::Number | TokenKind::String));
                let bounds_partition = !self.seen_select && self.follows_operand() && self.is_ahead(1, "in");
                starts_rows || bounds_partition || self.follows(&[Keyword::Default])
            }
            _ => false,
        }
    }

    fn interval_unit(&self) -> Option<IntervalUnit> {
        let is_interval = |n| self.done.len().checked_sub(n).is_some_and(|at| self.is_done_word(at, "interval"));
        let in_place = match self.behind(1)? {
            Terminal::Token(TokenKind::String) => is_interval(2),
            Terminal::Keyword(Keyword::To) => matches!(self.behind(2), Some(Terminal::Unit(_))),
            _ => is_interval(1),
        };
        UNITS.iter().find(|(word, _)| in_place && self.is_ahead(0, word)).map(|&(_, unit)| unit)
    }

    fn is_inside_position(&self) -> bool {
        self.parens
            .last()
            .is_some_and(|&at| at > 0 && self.done[at].terminal == LEFT_PAREN && self.is_done_word(at - 1, "position"))
    }

    /// Notes a terminal that is about to join `done`. `rest` is already past it.
    fn track(&mut self, terminal: Terminal) {
        match terminal {
            LEFT_PAREN => self.parens.push(self.done.len()),
            RIGHT_PAREN => self.close_paren(),
            Terminal::Keyword(Keyword::Like | Keyword::Ilike | Keyword::Similar) => self.seen_like = true,
            Terminal::Keyword(keyword @ (Keyword::Select | Keyword::With | Keyword::Values | Keyword::Table)) => {
                self.seen_select |= keyword == Keyword::Select;
                if let Some(last) = self.done.last_mut().filter(|last| last.terminal == LEFT_PAREN) {
                    last.terminal = Terminal::QueryParen;
                }
            }
            _ => {}
        }
    }

    /// In `((SELECT 1) …`, what follows the inner query shows whether the outer parenthesis opens a query too.
    fn close_paren(&mut self) {
        let (Some(inner), Some(&outer)) = (self.parens.pop(), self.parens.last()) else { return };
        if outer + 1 != inner || self.done[inner].terminal != Terminal::QueryParen {
            return;
        }
        // In `f((SELECT 1) ORDER BY x)` the order is the aggregate's.
        let is_call = outer > 0 && self.done[outer - 1].terminal == WORD && !self.is_done_word(outer - 1, "exists");
        if self.kind_ahead(0) == Some(TokenKind::RightParen)
            || QUERY_TAILS.iter().any(|word| self.is_ahead(0, word))
            || (self.is_ahead(0, "order") && !is_call)
        {
            self.done[outer].terminal = Terminal::QueryParen;
        }
    }

    fn behind(&self, n: usize) -> Option<Terminal> {
        self.done.len().checked_sub(n).map(|at| self.done[at].terminal)
    }

    fn follows(&self, keywords: &[Keyword]) -> bool {
        matches!(self.behind(1), Some(Terminal::Keyword(keyword)) if keywords.contains(&keyword))
    }

    /// Whether the last terminal can end an expression or a FROM item.
    fn follows_operand(&self) -> bool {
        use Keyword as K;
        use TokenKind as T;
        match self.behind(1) {
            Some(Terminal::Token(kind)) => matches!(
                kind,
                T::Word
                    | T::QuotedName
                    | T::String
                    | T::Number
                    | T::Variable
                    | T::Parameter
                    | T::RightParen
                    | T::RightBracket
            ),
            Some(Terminal::Keyword(K::Update)) if self.done.len() == 1 => false,
            Some(Terminal::Keyword(keyword)) => {
                matches!(keyword.class(), Class::Soft | Class::Narrow)
                    || self.follows(&[K::Null, K::True, K::False, K::End, K::Isnull, K::Notnull, K::WithOrdinality])
                    || self.follows(&[K::DoublePrecision, K::CharacterVarying, K::WithTimeZone, K::WithoutTimeZone])
            }
            Some(Terminal::Unit(_) | Terminal::EmptyBrackets) => true,
            _ => false,
        }
    }

    /// Whether the next token can start an expression, or the bounds of BETWEEN.
    fn operand_is_next(&self) -> bool {
        use Keyword as K;
        use TokenKind as T;
        match (self.kind_ahead(1), self.keyword_ahead(1)) {
            (_, Some(K::Left | K::Right)) => self.kind_ahead(2) == Some(T::LeftParen),
            (_, Some(K::Null | K::True | K::False | K::Not | K::Case | K::Cast | K::Array)) => true,
            (_, Some(K::Symmetric | K::Asymmetric)) => true,
            (Some(T::String | T::Number | T::Variable | T::Parameter | T::LeftParen), _) => true,
            (Some(T::Plus | T::Minus | T::Tilde | T::Prefix(_)), _) => true,
            _ => self.is_name_ahead(1),
        }
    }

    fn select_item_ends_next(&self) -> bool {
        matches!(self.kind_ahead(1), None | Some(TokenKind::Comma | TokenKind::RightParen | TokenKind::Semicolon))
            || ["from", "where", "order"].iter().chain(&QUERY_TAILS).any(|word| self.is_ahead(1, word))
    }

    fn paren_is_next(&self) -> bool {
        self.kind_ahead(1) == Some(TokenKind::LeftParen)
    }

    fn kind_ahead(&self, n: usize) -> Option<TokenKind> {
        self.rest.get(n).map(|token| token.kind)
    }

    fn word_ahead(&self, n: usize) -> Option<&str> {
        self.rest.get(n).filter(|token| token.kind == TokenKind::Word).map(|token| &self.text[token.span.range()])
    }

    fn keyword_ahead(&self, n: usize) -> Option<Keyword> {
        self.word_ahead(n).and_then(find_keyword)
    }

    fn is_ahead(&self, n: usize, word: &str) -> bool {
        self.word_ahead(n).is_some_and(|found| found.eq_ignore_ascii_case(word))
    }

    fn is_name_ahead(&self, n: usize) -> bool {
        self.kind_ahead(n) == Some(TokenKind::QuotedName) || self.word_ahead(n).is_some_and(|word| !is_reserved(word))
    }

    fn is_done_word(&self, at: usize, word: &str) -> bool {
        self.text[self.done[at].span.range()].eq_ignore_ascii_case(word)
    }
}

pub fn find_keyword(word: &str) -> Option<Keyword> {
    static BY_TEXT: LazyLock<HashMap<&[u8], Keyword>> =
        LazyLock::new(|| Keyword::EVERY.iter().map(|&keyword| (keyword.text().as_bytes(), keyword)).collect());

    // No keyword is longer than the buffer.
    let mut buffer = [0; 24];
    let upper = buffer.get_mut(..word.len())?;
    upper.copy_from_slice(word.as_bytes());
    upper.make_ascii_uppercase();
    BY_TEXT.get(&*upper).copied()
}

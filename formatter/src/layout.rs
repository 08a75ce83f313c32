//! Chooses the line breaks. What fits on its line stays there; anything else breaks at its outermost joints first:
//! clauses, then commas, then OR, AND and other operators, then brackets.

use std::ops::Range;

use unicode_width::UnicodeWidthStr;
use xdb_grammar::ast::{FunctionBody, StatementKind};
use xdb_grammar::{Parse, TokenKind};

use crate::pieces::{Piece, Pieces};

const WIDTH: usize = 100;
const INDENT: &str = "  ";
/// A list of items as short as this, such as numbers, fills its lines.
const SHORT_ITEM: usize = 12;

const CLAUSES: &[&str] = &[
    "SELECT",
    "FROM",
    "WHERE",
    "HAVING",
    "WINDOW",
    "QUALIFY",
    "LIMIT",
    "OFFSET",
    "FETCH",
    "UNION",
    "INTERSECT",
    "EXCEPT",
    "RETURN",
    "RETURNING",
    "PARTITIONED",
    "LOCATION",
    "ORDER",
    "PARTITION",
    "WITH",
    "SET",
    "VALUES",
    "GROUP",
];
const JOIN_WORDS: &[&str] = &["NATURAL", "CROSS", "INNER", "LEFT", "RIGHT", "FULL", "OUTER", "JOIN"];

/// Positions of pieces.
type Run = Range<usize>;

struct Writer<'a> {
    pieces: &'a Pieces<'a>,
    line_end: &'a str,
    out: String,
    depth: usize,
    /// Zero at the start of a line, whose indentation is written with its first text.
    column: usize,
}

pub fn lay_out(pieces: &Pieces<'_>, parse: &Parse, line_end: &str) -> String {
    let mut writer = Writer { pieces, line_end, out: String::new(), depth: 0, column: 0 };
    let mut next = 0;
    for statement in &parse.statements {
        let run = pieces.position_at(statement.span.start)..pieces.position_at(statement.span.end);
        writer.flat(next..run.start);
        writer.paragraph(run.start);
        next = run.end;
        match &statement.kind {
            StatementKind::CreateFunction(function) if matches!(function.body, FunctionBody::Block(_)) => {
                writer.function(run)
            }
            _ => writer.statement(run),
        }
    }
    writer.flat(next..pieces.last_position());
    writer.new_line();
    let closing = &pieces[pieces.last_position()].above;
    closing.iter().for_each(|&(comment, is_apart)| writer.comment_line(comment, is_apart));
    writer.out
}

impl Writer<'_> {
    fn function(&mut self, run: Run) {
        let pieces = self.pieces;
        let begin = pieces.outer(run.clone()).find(|&position| pieces[position].is("BEGIN")).unwrap_or(run.start);
        let end = run.end - 1;
        self.expression(run.start..begin);
        self.new_line();
        self.token(begin);
        self.indented(|this| {
            for statement in this.cut(begin + 1..end, |position| pieces[position - 1].kind == TokenKind::Semicolon) {
                let is_closed = pieces[statement.end - 1].kind == TokenKind::Semicolon;
                let last = statement.end - usize::from(is_closed);
                this.paragraph(statement.start);
                this.statement(statement.start..last);
                this.flat(last..statement.end);
            }
        });
        self.close(end);
    }

    fn statement(&mut self, run: Run) {
        if self.fits(&run) {
            return self.flat(run);
        }
        let pieces = self.pieces;
        // The query that a variable is assigned hangs below it.
        let assigns = pieces[run.start].is("VAR") || pieces[run.start].kind == TokenKind::Variable;
        match pieces.outer(run.clone()).find(|&position| assigns && pieces[position].kind == TokenKind::Equal) {
            Some(equal) => {
                self.flat(run.start..equal + 1);
                self.indented(|this| this.clauses(equal + 1..run.end));
            }
            None => self.clauses(run),
        }
    }

    fn clauses(&mut self, run: Run) {
        self.new_line();
        if self.fits(&run) {
            return self.flat(run);
        }
        for clause in self.cut(run, |position| self.starts_clause(position)) {
            self.new_line();
            self.clause(clause);
        }
    }

    fn starts_clause(&self, position: usize) -> bool {
        let (before, piece, after) = (&self.pieces[position - 1], &self.pieces[position], &self.pieces[position + 1]);
        if piece.is_any(JOIN_WORDS) {
            return !before.is_any(JOIN_WORDS) && (piece.is("JOIN") || after.is_any(JOIN_WORDS));
        }
        let is_part_of_phrase = (piece.is("FROM") && before.is_any(&["DISTINCT", "DELETE"]))
            || (piece.is_any(&["GROUP", "PARTITION"]) && !after.is("BY"))
            || (piece.is("VALUES") && before.is("DEFAULT"))
            || (piece.is("WITH") && after.is_any(&["TIME", "ORDINALITY", "TIES"]));
        let is_of_path = before.kind == TokenKind::String
            && piece.is("WITH")
            && position.checked_sub(2).is_some_and(|at| self.pieces[at].is_any(&["FROM", "JOIN"]));
        piece.is_any(CLAUSES) && !is_part_of_phrase && !is_of_path
    }

    fn clause(&mut self, run: Run) {
        let pieces = self.pieces;
        let items = self.items(run.clone());
        if self.fits(&run) || items.len() < 2 {
            return self.expression(run);
        }
        if pieces[run.start].is("WITH") {
            return self.lines(items);
        }
        let is_head = |&position: &usize| position == run.start || pieces[position].is_any(&["BY", "DISTINCT", "ALL"]);
        let head = if pieces[run.start].is_any(CLAUSES) { items[0].clone().take_while(is_head).count() } else { 0 };
        if head == 0 {
            self.expression(items[0].clone());
            return self.indented(|this| this.list(items[0].end..run.end));
        }
        self.flat(run.start..run.start + head);
        self.indented(|this| this.list(run.start + head..run.end));
    }

    /// Starts on a new line.
    fn list(&mut self, run: Run) {
        self.new_line();
        let items = self.items(run);
        let is_short = |item: &Run| self.pieces.width(item).is_some_and(|width| width <= SHORT_ITEM) && item.len() <= 3;
        if items.len() <= SHORT_ITEM || !items.iter().all(is_short) {
            return self.lines(items);
        }
        for item in items {
            if !self.fits(&item) {
                self.new_line();
            }
            self.flat(item);
        }
    }

    fn lines(&mut self, runs: Vec<Run>) {
        for run in runs {
            self.new_line();
            self.expression(run);
        }
    }

    fn expression(&mut self, run: Run) {
        if self.fits(&run) {
            return self.flat(run);
        }
        let mut terms = self.terms(run.clone()).into_iter();
        stacker::maybe_grow(256 << 10, 4 << 20, || match terms.next().filter(|_| terms.len() > 0) {
            Some(first) => {
                self.expression(first);
                self.indented(|this| this.lines(terms.collect()));
            }
            None => self.pieces.outer(run).for_each(|position| self.operand(position)),
        });
    }

    /// Cuts a run before the operators that bind least.
    fn terms(&self, run: Run) -> Vec<Run> {
        let pieces = self.pieces;
        let mut in_between = false;
        let mut strength = |piece: &Piece<'_>| match piece.kind {
            _ if piece.is("BETWEEN") => {
                in_between = true;
                None
            }
            _ if piece.is("THEN") => Some(0),
            _ if piece.is("OR") => Some(1),
            _ if piece.is("AND") => (!std::mem::take(&mut in_between)).then_some(2),
            TokenKind::Operator(_) => Some(3),
            TokenKind::Plus | TokenKind::Minus if !piece.is_unary => Some(4),
            _ => None,
        };
        let joints = pieces.outer(run.clone()).skip(1).filter(|&position| !pieces[position + 1].is("REPLACE"));
        let joints: Vec<(usize, u8)> =
            joints.filter_map(|position| Some((position, strength(&pieces[position])?))).collect();
        let weakest = joints.iter().map(|&(_, strength)| strength).min().unwrap_or_default();
        self.cut(run, |position| joints.binary_search(&(position, weakest)).is_ok())
    }

    /// A token, or all that it opens.
    fn operand(&mut self, position: usize) {
        let pieces = self.pieces;
        let closer = pieces[position].closer;
        if closer <= position + 1 || self.fits(&(position..closer + 1)) {
            return self.flat(position..closer + 1);
        }
        let inside = position + 1..closer;
        if pieces[position].is("CASE") {
            let mut branches = self.cut(position + 1..closer, |position| pieces[position].is_any(&["WHEN", "ELSE"]));
            self.token(position);
            if !pieces[inside.start].is("WHEN") {
                self.expression(branches.remove(0));
            }
            self.indented(|this| this.lines(branches));
        } else {
            let is_query = pieces
                .outer(inside.clone())
                .any(|position| pieces[position].is_any(&["SELECT", "UNION", "INTERSECT", "EXCEPT"]))
                || pieces[inside.start].is_any(&["VALUES", "ORDER"])
                || (pieces[inside.start].is("PARTITION") && pieces[inside.start + 1].is("BY"));
            self.token(position);
            self.indented(|this| if is_query { this.clauses(inside) } else { this.list(inside) });
        }
        self.close(closer);
    }

    fn items(&self, run: Run) -> Vec<Run> {
        self.cut(run, |position| self.pieces[position - 1].kind == TokenKind::Comma)
    }

    /// Cuts a run before each outer position, other than its first, that `starts_part`.
    fn cut(&self, run: Run, starts_part: impl Fn(usize) -> bool) -> Vec<Run> {
        let starts = self.pieces.outer(run.clone()).filter(|&position| position == run.start || starts_part(position));
        let bounds: Vec<usize> = starts.chain([run.end]).collect();
        bounds.windows(2).map(|bounds| bounds[0]..bounds[1]).collect()
    }

    fn fits(&self, run: &Run) -> bool {
        let start = if self.column == 0 { self.depth * INDENT.len() } else { self.column };
        self.pieces.width(run).is_some_and(|width| start + width <= WIDTH)
    }

    fn indented(&mut self, write: impl FnOnce(&mut Self)) {
        self.depth += 1;
        write(self);
        self.depth -= 1;
    }

    fn flat(&mut self, run: Run) {
        run.for_each(|position| self.token(position));
    }

    /// Starts a statement, below a blank line if it had one.
    fn paragraph(&mut self, position: usize) {
        self.new_line();
        if self.pieces[position].above.is_empty() && self.pieces[position].has_blank_line_before {
            self.blank_line();
        }
    }

    /// Writes what closes a block on a new line. The comments above it belong inside the block.
    fn close(&mut self, position: usize) {
        self.indented(|this| this.comments_above(position));
        self.new_line();
        self.bare_token(position);
    }

    fn token(&mut self, position: usize) {
        self.comments_above(position);
        self.bare_token(position);
    }

    fn bare_token(&mut self, position: usize) {
        let piece = &self.pieces[position];
        self.text(&piece.text, piece.has_space_before);
        piece.beside.iter().for_each(|comment| self.text(comment, true));
        if piece.ends_line() {
            self.new_line();
        }
    }

    fn comments_above(&mut self, position: usize) {
        let piece = &self.pieces[position];
        piece.above.iter().for_each(|&(comment, is_apart)| self.comment_line(comment, is_apart));
        if !piece.above.is_empty() && piece.has_blank_line_before {
            self.blank_line();
        }
    }

    fn comment_line(&mut self, comment: &str, is_apart: bool) {
        self.new_line();
        if is_apart {
            self.blank_line();
        }
        self.text(comment, false);
        self.new_line();
    }

    fn text(&mut self, text: &str, after_space: bool) {
        let gap = match self.column {
            0 => INDENT.repeat(self.depth),
            _ => " ".repeat(usize::from(after_space)),
        };
        self.out.extend([&gap, text]);
        self.column = match text.rsplit_once('\n') {
            Some((_, last)) => last.width(),
            None => self.column + gap.len() + text.width(),
        }
        .max(1);
    }

    fn new_line(&mut self) {
        if std::mem::take(&mut self.column) > 0 {
            self.out += self.line_end;
        }
    }

    fn blank_line(&mut self) {
        if !self.out.is_empty() {
            self.out += self.line_end;
        }
    }
}

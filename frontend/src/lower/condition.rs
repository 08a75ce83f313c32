//! The condition of a partial storage view. It sees only its table's columns and the built-in functions, so it means
//! the same in every process and depends on no other object.

use std::sync::Arc;

use itertools::Itertools;
use xdb_grammar::ast;
use xdb_ir::Expr;
use xdb_ir::catalog::Table;
use xdb_ir::scalar::Volatility;
use xdb_ir::view::Condition;

use super::scope::{Field, Namespace};
use super::{Clause, Lowerer};
use crate::Code;
use crate::check::Environment;
use crate::diagnostic::Problem;

/// `columns` has the names that the condition may use, with their positions. Its spans are relative to `source`.
pub(crate) fn view_condition(
    table: &Table,
    mut columns: Vec<(Arc<str>, usize)>,
    written: &ast::Expr,
    source: &str,
) -> Result<Box<Condition>, Vec<Problem>> {
    let used = lower(table, &columns, written, source)?.columns();
    columns = used.into_iter().map(|column| columns[column.index()].clone()).collect();
    let test = lower(table, &columns, written, source)?;
    Ok(Box::new(Condition { text: source[written.span.range()].into(), columns, test }))
}

fn lower(
    table: &Table,
    columns: &[(Arc<str>, usize)],
    written: &ast::Expr,
    source: &str,
) -> Result<Expr, Vec<Problem>> {
    let environment = Environment::empty();
    let mut lower = Lowerer::new(&environment, &environment.objects, written.span, source);
    let field = |(name, position): &(Arc<str>, usize)| {
        Field::new(name.clone(), Ok(lower.plan.new_column(name.clone(), table.columns[*position].ty)))
    };
    let fields = columns.iter().map(field).collect_vec();
    let (test, _) = lower.in_level(Clause::Where, |this| {
        this.level().visible.push(Namespace { ranges: Vec::new(), fields, open: false });
        this.condition(written, "WHERE")
    });
    let note = "a storage view's condition may use only its table's columns, constants and built-in functions";
    match test {
        Ok(test) if test.has_subquery() || test.volatility() == Volatility::Volatile => {
            let message = "a storage view's condition cannot have a subquery or a volatile function";
            Err(vec![Problem::new(Code::Misplaced, written.span, message)])
        }
        Ok(test) if lower.problems.is_empty() => Ok(test),
        _ if lower.problems.is_empty() => Err(vec![Problem::new(Code::Misplaced, written.span, note)]),
        _ => Err(lower.problems.into_iter().map(|problem| problem.note(note)).collect()),
    }
}

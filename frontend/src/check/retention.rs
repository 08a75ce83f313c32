//! RETAIN, the clause of CREATE TABLE and ALTER TABLE that says how long rows stay.

use xdb_grammar::ast;
use xdb_ir::catalog::{Column, Placement, Table};
use xdb_ir::view::Retention;
use xdb_ir::{Type, Value};

use super::Checker;
use crate::Code;
use crate::lower::Lowered;

impl<'a> Checker<'a> {
    pub(super) fn retention(&mut self, table: &Table, written: &'a ast::Retention) -> Lowered<Retention> {
        let ast::Retention { period, column: name } = written;
        if table.placement != Placement::Local {
            return Err(self.lower.unsupported(period.span, "RETAIN on a table that is on servers or partitioned"));
        }
        let column = self.lower.column_position(table, name)?;
        let ty = table.columns[column].ty;
        if !matches!(ty, Type::Date | Type::Timestamp | Type::TimestampTz) {
            let message = format!("RETAIN needs a column of dates or timestamps, and `{name}` is {ty}");
            return Err(self.lower.error(Code::TypeMismatch, name.span, message));
        }
        match self.lower.stored_constant(period, &Column::new("period", Type::Interval), "a retention period")? {
            Value::Interval(interval) if interval.span() > 0 => Ok(Retention { column, period: interval }),
            _ => Err(self.lower.error(Code::InvalidValue, period.span, "a retention period must be more than zero")),
        }
    }
}

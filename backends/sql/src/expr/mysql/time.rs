//! Dates and times on MySQL, where an interval is syntax and not a value, and a date past the year 9999 is NULL.

use xdb_ir::value::MICROS_PER_DAY;
use xdb_ir::{Expr, ExprKind, Interval, Type, Value};

use super::sum;
use crate::Result;
use crate::error::Failure;
use crate::query::Builder;
use crate::sql::Sql;

/// The units that a time can be counted in, from the longest, each with its microseconds.
const CLOCK_UNITS: [(&str, i64); 4] =
    [("HOUR", 3_600_000_000), ("MINUTE", 60_000_000), ("SECOND", 1_000_000), ("MICROSECOND", 1)];

impl Builder<'_> {
    pub(super) fn time_call(&mut self, call: &Expr, name: &str, args: &[Expr]) -> Result<Option<Sql>> {
        let types: Vec<Type> = args.iter().map(|arg| arg.ty).collect();
        let moved = match (name, &types[..]) {
            ("now" | "statement_timestamp" | "localtimestamp", []) => {
                return Ok(Some(Sql::keyword("UTC_TIMESTAMP(6)")));
            }
            ("current_date", []) => return Ok(Some(Sql::keyword("UTC_DATE()"))),
            ("localtime", []) => return Ok(Some(Sql::keyword("UTC_TIME(6)"))),
            ("-", [Type::Date, Type::Date]) => return Ok(Some(Sql::call("DATEDIFF", &self.each(args, Self::expr)?))),
            ("extract_year" | "extract_month" | "extract_day", _) => {
                return self.field(name.trim_start_matches("extract_"), &args[0]);
            }
            ("extract" | "date_part" | "date_trunc", [_, _]) => {
                let Some(unit) = self.text_constant(&args[0]) else { return Ok(None) };
                let unit = unit.to_lowercase();
                let unit = unit.trim_end_matches('s');
                return Ok(match name {
                    "extract" => self.field(unit, &args[1])?,
                    "date_part" => self.field(unit, &args[1])?.map(|field| field.cast("DOUBLE")),
                    _ => truncated(unit, &self.expr(&args[1])?),
                });
            }
            ("+", [Type::Date, Type::Time]) => {
                Sql::atom("TIMESTAMP($0, $1)", &[&self.expr(&args[0])?, &self.expr(&args[1])?])
            }
            ("+" | "-", [Type::Date, days]) if days.is_integer() => {
                sum(&format!("$(0) {name} INTERVAL $(1) DAY"), &[&self.expr(&args[0])?, &self.expr(&args[1])?])
            }
            ("+" | "-", [Type::Date | Type::Timestamp | Type::TimestampTz, Type::Interval]) => {
                let Some(steps) = self.steps(&args[1])? else { return Ok(None) };
                let start = self.expr(&args[0])?;
                let start = if types[0] == Type::Date { start.cast("DATETIME(6)") } else { start };
                steps.iter().fold(start, |moment, step| moment.arithmetic(name, step))
            }
            _ => return Ok(None),
        };
        self.checked(moved, Failure::DateRange, call).map(Some)
    }

    /// A constant interval, or a whole multiple of one, as the steps that adding it takes in turn.
    fn steps(&mut self, interval: &Expr) -> Result<Option<Vec<Sql>>> {
        let (constant, multiple) = match &interval.kind {
            _ if self.evaluate(interval).is_some() => (interval, None),
            ExprKind::Call(function, args) if function.name() == "*" => {
                let position = usize::from(args[0].ty != Type::Interval);
                match &args[1 - position].kind {
                    ExprKind::Cast(count, _) if count.ty.is_integer() => (&args[position], Some(self.expr(count)?)),
                    _ => return Ok(None),
                }
            }
            _ => return Ok(None),
        };
        let Some(Ok(Value::Interval(Interval { months, days, micros }))) = self.evaluate(constant) else {
            return Ok(None);
        };
        let clock =
            CLOCK_UNITS.iter().find(|(_, length)| micros % length == 0).map(|(unit, length)| (*unit, micros / length));
        let mut parts: Vec<(&str, i64)> =
            [("MONTH", months.into()), ("DAY", days.into())].into_iter().chain(clock).collect();
        parts.retain(|&(unit, count)| count != 0 || (unit == "DAY" && months == 0 && micros == 0));
        let step = |(unit, count): (&str, i64)| {
            let count = match &multiple {
                Some(multiple) if count == 1 => multiple.clone(),
                Some(multiple) => multiple.arithmetic("*", &Sql::keyword(count)),
                None => Sql::keyword(count),
            };
            Sql::atom(&format!("INTERVAL $(0) {unit}"), &[&count])
        };
        Ok(Some(parts.into_iter().map(step).collect()))
    }

    fn field(&mut self, name: &str, source: &Expr) -> Result<Option<Sql>> {
        let (has_date, has_time) = (source.ty != Type::Time, source.ty != Type::Date);
        let template = match name {
            "year" | "quarter" | "month" | "day" if has_date => format!("{}($0)", name.to_uppercase()),
            "hour" | "minute" if has_time => format!("{}($0)", name.to_uppercase()),
            "week" if has_date => "WEEK($0, 3)".to_owned(),
            "isoyear" if has_date => "(YEARWEEK($0, 3) DIV 100)".to_owned(),
            "dow" if has_date => "(DAYOFWEEK($0) - 1)".to_owned(),
            "isodow" if has_date => "(WEEKDAY($0) + 1)".to_owned(),
            "doy" if has_date => "DAYOFYEAR($0)".to_owned(),
            "second" if has_time => "(SECOND($0) + MICROSECOND($0) * 0.000001)".to_owned(),
            "epoch" if !has_time => format!("(DATEDIFF($0, '1970-01-01') * {})", MICROS_PER_DAY / 1_000_000),
            "epoch" if has_date => "(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', $0) * 0.000001)".to_owned(),
            _ => return Ok(None),
        };
        Ok(Some(Sql::atom(&template, &[&self.expr(source)?])))
    }
}

fn truncated(unit: &str, moment: &Sql) -> Option<Sql> {
    let start = match unit {
        "year" => "DATE_FORMAT($0, '%Y-01-01')",
        "quarter" => "DATE_FORMAT($0, '%Y-01-01') + INTERVAL (QUARTER($0) - 1) QUARTER",
        "month" => "DATE_FORMAT($0, '%Y-%m-01')",
        "week" => "DATE($0) - INTERVAL WEEKDAY($0) DAY",
        "day" => "DATE($0)",
        "hour" => "DATE_FORMAT($0, '%Y-%m-%d %H:00:00')",
        "minute" => "DATE_FORMAT($0, '%Y-%m-%d %H:%i:00')",
        "second" => "DATE_FORMAT($0, '%Y-%m-%d %H:%i:%s')",
        _ => return None,
    };
    Some(Sql::atom(&format!("CAST({start} AS DATETIME(6))"), &[moment]))
}

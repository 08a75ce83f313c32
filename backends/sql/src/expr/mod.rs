//! Expressions. What the dialects share is here and in `compare`; `postgres` and `mysql` have the rest.

mod compare;
pub(crate) mod mysql;
mod postgres;
pub(crate) mod spark;

pub(crate) use compare::without_widening;
use itertools::Itertools;
use xdb_ir::analysis::is_never_null;
use xdb_ir::scalar::{self, Env, Volatility};
use xdb_ir::{ArithmeticOp, Constant, Expr, ExprKind, ScalarError, Type, Value};

use crate::error::Failure;
use crate::query::Builder;
use crate::settings::Setting;
use crate::sql::Sql;
use crate::{Construct, Dialect, Result};

impl Builder<'_> {
    /// The SQL of a column that an operator makes. Unlike [`Builder::expr`], it says whether the value can be NULL.
    pub fn value(&mut self, expr: &Expr) -> Result<Sql> {
        let sql = self.expr(expr)?;
        Ok(Sql { nullable: sql.nullable && self.can_be_null(expr), ..sql })
    }

    /// An expression that only needs to be true for the right rows.
    pub fn condition(&mut self, expr: &Expr) -> Result<Sql> {
        match &expr.kind {
            ExprKind::Subquery(subquery) => self.subquery_condition(subquery),
            ExprKind::And(operands) => Ok(Sql::all(&self.each(operands, Self::condition)?)),
            ExprKind::Or(operands) => Ok(Sql::any(&self.each(operands, Self::condition)?)),
            _ => self.expr(expr),
        }
    }

    pub fn expr(&mut self, expr: &Expr) -> Result<Sql> {
        self.dialect.check_type(expr.ty)?;
        let is_cast_of_literal = matches!(&expr.kind, ExprKind::Cast(operand, _) if operand.as_literal().is_some());
        let sql = match (self.dialect.is_mysql() || is_cast_of_literal).then(|| self.evaluate(expr)).flatten() {
            Some(Ok(value)) => self.literal(&value, expr.ty)?,
            Some(Err(error)) if self.dialect.is_mysql() => mysql::raise(Failure::of(error.kind), &[], expr.ty),
            _ => self.operation(expr)?,
        };
        self.check_value_size(&sql)?;
        Ok(Sql { is_exact: sql.is_exact && expr.ty.is_text(), ..sql })
    }

    pub fn literal(&self, value: &Constant, ty: Type) -> Result<Sql> {
        self.dialect.check_type(ty)?;
        Ok(Sql::literal(self.dialect.literal(value, ty)?, value.clone()))
    }

    /// An expression whose type the server must know from its text alone.
    pub fn typed(&mut self, expr: &Expr) -> Result<Sql> {
        let sql = self.expr(expr)?;
        Ok(self.with_type(&sql, expr.ty))
    }

    pub fn with_type(&self, sql: &Sql, ty: Type) -> Sql {
        match sql.constant() {
            Some(Value::Text(_)) if self.dialect == Dialect::Postgres && sql.text.ends_with('\'') => sql.cast(ty),
            _ => sql.clone(),
        }
    }

    /// The value of an integer expression, if it is constant.
    pub fn integer(&self, expr: &Expr) -> Option<i64> {
        match self.evaluate(expr)?.ok()? {
            Value::Int(value) => Some(value),
            _ => None,
        }
    }

    /// A column of a stored table, as a value of its declared type.
    pub fn stored_value(&mut self, column: Sql, ty: Type) -> Result<Sql> {
        self.dialect.check_type(ty)?;
        Ok(match ty {
            _ if !self.dialect.is_mysql() => column,
            // A BOOLEAN is a TINYINT, and can hold any small number.
            Type::Boolean => column.compare("<>", &Sql::keyword(0)),
            Type::TimestampTz => {
                self.settings.insert(Setting::TimeZone);
                column
            }
            _ => column,
        })
    }

    /// A value as a client must receive it.
    pub fn shown(&mut self, value: &Sql, ty: Type) -> Sql {
        self.settings.extend((ty == Type::TimestampTz).then_some(Setting::TimeZone));
        match (self.dialect, ty) {
            (Dialect::MySql | Dialect::MariaDb, _) => mysql::shown(value, ty),
            (Dialect::Spark, Type::Char(length)) => Sql::call("RPAD", &[value.clone(), Sql::keyword(length)]),
            _ => value.clone(),
        }
    }

    /// Notes the settings that decide how PostgreSQL writes and reads the type as text.
    pub fn note_text_form(&mut self, ty: Type) {
        let varies = matches!(ty, Type::Date | Type::Timestamp | Type::TimestampTz | Type::Interval | Type::Bytea);
        self.settings.extend((varies || ty.is_float()).then_some(Setting::Formats));
        self.settings.extend((ty == Type::TimestampTz).then_some(Setting::TimeZone));
    }

    /// A quotient with exactly the digits of FunSQL's. The server first computes enough more of them that rounding
    /// gives what rounding the exact quotient would: MySQL cuts its quotients, and PostgreSQL rounds them.
    pub fn quotient(&self, dividend: (&Sql, Type), divisor: (&Sql, Type), result: Type) -> Result<Sql> {
        if self.dialect == Dialect::Spark {
            return spark::quotient(dividend, divisor, result);
        }
        let spare = if self.dialect.is_mysql() { 1 } else { digits(divisor.1) + 1 };
        let scale = result.scale() + spare;
        let precision = digits(dividend.1) - dividend.1.scale() + scale;
        if scale > self.dialect.max_scale() || (self.dialect.is_mysql() && precision > mysql::MAX_PRECISION) {
            return self.dialect.refuse(Construct::Type(result), "the server cannot divide to that many digits");
        }
        let quotient = dividend.0.cast(format!("DECIMAL({precision},{scale})")).arithmetic("/", divisor.0);
        Ok(rounded(&quotient, result.scale()))
    }

    fn operation(&mut self, expr: &Expr) -> Result<Sql> {
        let (is_mysql, is_spark) = (self.dialect.is_mysql(), self.dialect == Dialect::Spark);
        Ok(match &expr.kind {
            ExprKind::Column(column) => self.column(*column)?.clone(),
            ExprKind::Literal(value) => self.literal(value, expr.ty)?,
            ExprKind::Arithmetic(op, left, right) if is_spark => self.spark_arithmetic(*op, left, right, expr.ty)?,
            ExprKind::Cast(operand, mode) if is_spark => self.spark_cast(operand, expr.ty, *mode)?,
            ExprKind::Arithmetic(op, left, right) if is_mysql => self.mysql_arithmetic(expr, *op, left, right)?,
            ExprKind::Arithmetic(op, left, right) => self.arithmetic(expr, *op, left, right)?,
            ExprKind::Compare(op, left, right) => self.comparison(*op, left, right)?,
            ExprKind::And(operands) => Sql::all(&self.each(operands, Self::expr)?),
            ExprKind::Or(operands) => Sql::any(&self.each(operands, Self::expr)?),
            ExprKind::Not(operand) => self.negation(operand)?,
            ExprKind::IsNull(operand) => self.expr(operand)?.is("NULL"),
            ExprKind::InList(operand, values) => self.in_list(operand, values, false)?,
            ExprKind::Case(branches, otherwise) => {
                let branch = |(when, then): &(Expr, Expr)| Ok((self.condition(when)?, self.alternative(then)?));
                let branches: Vec<_> = branches.iter().map(branch).collect::<Result<_>>()?;
                let otherwise = Some(self.alternative(otherwise)?).filter(|sql| sql.constant() != Some(&Value::Null));
                Sql::case(&branches, otherwise.as_ref())
            }
            ExprKind::Coalesce(operands) => Sql::call("COALESCE", &self.each(operands, Self::alternative)?),
            ExprKind::Cast(operand, _) if keeps_representation(operand.ty, expr.ty) => self.expr(operand)?,
            ExprKind::Cast(operand, mode) if is_mysql => self.mysql_cast(operand, expr.ty, *mode)?,
            ExprKind::Cast(operand, mode) => self.postgres_cast(operand, expr.ty, *mode)?,
            ExprKind::Call(function, args) => {
                let mut sql = match self.parameters.iter().position(|parameter| parameter == function) {
                    Some(position) => Sql::keyword(format!("${}", position + 1)),
                    None if is_spark => self.spark_call(function, args, expr.ty)?,
                    None if is_mysql => self.mysql_call(expr, function, args)?,
                    None => self.postgres_call(function, args, expr.ty)?,
                };
                sql.facts.is_volatile |= function.volatility() == Volatility::Volatile;
                sql
            }
            ExprKind::Subquery(subquery) => self.subquery(subquery, false)?,
        })
    }

    /// The operation without the checks that MySQL needs for integers and for a divisor of zero.
    fn arithmetic(&mut self, expr: &Expr, op: ArithmeticOp, left: &Expr, right: &Expr) -> Result<Sql> {
        let result = expr.ty;
        let (mut a, b) = (self.number(left)?, self.number(right)?);
        if op == ArithmeticOp::Divide && result.is_decimal() {
            return self.quotient((&a, left.ty), (&b, right.ty), result);
        }
        // MySQL gives integers for many decimals that have no fraction, and its integers stop at 64 bits.
        if self.dialect.is_mysql() && result.is_decimal() && result.scale() == 0 {
            a = a.cast(Type::decimal(digits(left.ty), 0));
        }
        let truncates = self.dialect.is_mysql() && op == ArithmeticOp::Divide && result.is_integer();
        let value = a.arithmetic(if truncates { "DIV" } else { op.symbol() }, &b);
        let is_rounded = op == ArithmeticOp::Multiply && result.scale() < left.ty.scale() + right.ty.scale();
        let value = if is_rounded { rounded(&value, result.scale()) } else { value };
        // Servers hold more than 38 digits. Checking a total would take a subquery around every sum.
        let is_total = value.facts.has_aggregate || value.facts.has_window;
        let grows = !matches!(op, ArithmeticOp::Divide | ArithmeticOp::Remainder);
        if !result.is_decimal() || !grows || is_total || !expr.can_fail_itself() {
            return Ok(value);
        }
        if self.dialect.is_mysql() {
            self.within_precision(&value, &value, result, &[left, right])
        } else {
            Ok(value.cast(result))
        }
    }

    /// An operand of arithmetic. An adopted MySQL column may be unsigned, which would make a negative result an error.
    fn number(&mut self, expr: &Expr) -> Result<Sql> {
        let sql = self.expr(expr)?;
        let may_be_unsigned = self.dialect.is_mysql() && self.emitter.tables.is_some() && expr.ty.is_integer();
        Ok(if may_be_unsigned && sql.constant().is_none() { sql.cast("SIGNED") } else { sql })
    }

    /// One of several values that may become the result.
    fn alternative(&mut self, expr: &Expr) -> Result<Sql> {
        let sql = self.expr(expr)?;
        Ok(if sql.constant().is_some() { sql } else { self.mixable(&sql, expr.ty) })
    }

    fn each(&mut self, exprs: &[Expr], write: fn(&mut Self, &Expr) -> Result<Sql>) -> Result<Vec<Sql>> {
        exprs.iter().map(|expr| write(self, expr)).try_collect()
    }

    fn can_be_null(&self, expr: &Expr) -> bool {
        let valued = expr.columns().into_iter().filter(|&column| self.column(column).is_ok_and(|sql| !sql.nullable));
        !is_never_null(expr, &valued.collect())
    }

    /// The expression's value or error, if that is the same for every row and at every time.
    fn evaluate(&self, expr: &Expr) -> Option<Result<Constant, ScalarError>> {
        let constant = |column| self.column(column).ok().and_then(Sql::constant);
        let varies = expr.any(&mut |part| match &part.kind {
            ExprKind::Column(column) => constant(*column).is_none(),
            ExprKind::Call(function, _) => function.volatility() != Volatility::Immutable,
            kind => matches!(kind, ExprKind::Subquery(_)),
        });
        let lookup = |column| constant(column).cloned().unwrap_or(Value::Null);
        (!varies).then(|| scalar::evaluate(expr, &lookup, &Env::default()).map(Value::into_owned))
    }

    fn text_constant(&self, expr: &Expr) -> Option<String> {
        match self.evaluate(expr)?.ok()? {
            Value::Text(text) => Some(text.into_owned()),
            _ => None,
        }
    }
}

fn rounded(value: &Sql, scale: u8) -> Sql {
    Sql::call("ROUND", &[value.clone(), Sql::keyword(scale)])
}

/// The most digits in a value of an integer or decimal type.
fn digits(ty: Type) -> u8 {
    ty.exact_bounds().map_or(0, |(_, most)| most.ilog10() as u8 + 1)
}

/// Whether a cast only raises a limit that the server need not know.
fn keeps_representation(from: Type, to: Type) -> bool {
    match (from, to) {
        (Type::Decimal(from), Type::Decimal(to)) => from.scale == to.scale && from.precision <= to.precision,
        (Type::Varchar(Some(from)), Type::Varchar(Some(to))) => from <= to,
        (Type::Varchar(_) | Type::Text, Type::Varchar(None) | Type::Text) => true,
        _ => false,
    }
}

//! Comparisons, and the collations that make them exact.
//!
//! PostgreSQL's equality of text is already exact, so there only an order needs a collation. On MySQL every use of
//! text does. An equality there leaves each stored column bare in one of its terms, so that an index still serves it.

use itertools::Itertools;
use xdb_ir::scalar::{Intrinsic, cast_can_fail};
use xdb_ir::{CompareOp, Constant, Expr, ExprKind, Type, Value};

use crate::query::Builder;
use crate::sql::{Form, Sql};
use crate::{Dialect, Result, layout};

impl Builder<'_> {
    /// The value as one that sorts as FunSQL's does.
    pub fn ordered(&self, value: &Sql, ty: Type) -> Sql {
        match self.dialect {
            Dialect::Postgres if ty.is_text() => value.collate(self.dialect.exact_collation()),
            // MariaDB has a UUID type, which has an order of its own.
            Dialect::MariaDb if ty == Type::Uuid => self.collated(value),
            _ => self.distinguishable(value, ty),
        }
    }

    /// The value as one that equals only what FunSQL's equals.
    pub fn distinguishable(&self, value: &Sql, ty: Type) -> Sql {
        if self.dialect.is_mysql() && ty.is_text() && !value.is_exact { self.collated(value) } else { value.clone() }
    }

    /// The value as one that can share a column with others of its type, whatever their collations.
    pub fn mixable(&self, value: &Sql, ty: Type) -> Sql {
        if value.constant() == Some(&Value::Null) { value.clone() } else { self.distinguishable(value, ty) }
    }

    /// One side of a comparison, without the casts that the server's own comparison makes needless.
    pub fn comparand(&mut self, expr: &Expr, other: &Expr) -> Result<Sql> {
        if self.dialect == Dialect::Spark {
            return self.spark_comparand(expr, other);
        }
        let (expr, other) = (without_widening(expr), without_widening(other));
        let sql = self.expr(expr)?;
        let is_char = |expr: &Expr| matches!(expr.ty, Type::Char(_));
        Ok(match sql.constant() {
            Some(value @ (Value::Int(_) | Value::Decimal(_))) => {
                Sql::literal(self.dialect.plain_literal(value, expr.ty)?, value.clone())
            }
            _ if self.dialect.is_mysql() || is_char(expr) == is_char(other) => sql,
            // Beside a CHAR, PostgreSQL would ignore the other value's trailing blanks too.
            Some(Value::Text(text)) if !text.ends_with(' ') => {
                Sql::literal(self.dialect.text(text).text, Value::Text(text.clone()))
            }
            _ if is_char(expr) => sql,
            _ => sql.cast(Type::Text),
        })
    }

    pub(super) fn comparison(&mut self, op: CompareOp, left: &Expr, right: &Expr) -> Result<Sql> {
        let (a, b) = (self.comparand(left, right)?, self.comparand(right, left)?);
        let operator = if op == CompareOp::Same && self.dialect.is_mysql() { "<=>" } else { op.symbol() };
        let is_order = !matches!(op, CompareOp::Eq | CompareOp::Ne | CompareOp::Same);
        let comparison = match self.dialect {
            _ if left.ty == Type::Uuid && is_order => {
                self.ordered(&a, left.ty).compare(operator, &self.ordered(&b, left.ty))
            }
            _ if !left.ty.is_text() => a.compare(operator, &b),
            Dialect::Postgres if is_order => a.compare(operator, &self.ordered(&b, right.ty)),
            Dialect::Postgres | Dialect::Spark => a.compare(operator, &b),
            _ if op == CompareOp::Eq || op == CompareOp::Same => {
                Sql::all(&self.equal_pairs(&a, &b, left.ty).iter().map(|(a, b)| a.compare(operator, b)).collect_vec())
            }
            _ => self.exact_comparison(&a, operator, &b),
        };
        // MariaDB's hash join misses the NULLs of many types, and takes only a bare `<=>` for a key.
        let may_be_hashed = self.dialect == Dialect::MariaDb && a.constant().is_none() && b.constant().is_none();
        Ok(if op == CompareOp::Same && may_be_hashed { comparison.is("TRUE") } else { comparison })
    }

    pub(super) fn negation(&mut self, operand: &Expr) -> Result<Sql> {
        Ok(match &operand.kind {
            ExprKind::IsNull(tested) => self.expr(tested)?.is("NOT NULL"),
            ExprKind::InList(tested, values) => self.in_list(tested, values, true)?,
            ExprKind::Subquery(subquery) => self.subquery(subquery, true)?,
            ExprKind::Call(function, args) if function.intrinsic() == Some(Intrinsic::Like) => {
                let (text, pattern) = (self.expr(&args[0])?, self.expr(&args[1])?);
                match self.dialect {
                    Dialect::Postgres => text.compare("NOT LIKE", &pattern),
                    _ => self.exact_comparison(&text, "NOT LIKE", &pattern),
                }
            }
            _ => self.expr(operand)?.negated(),
        })
    }

    pub(super) fn in_list(&mut self, operand: &Expr, values: &[Constant], is_negated: bool) -> Result<Sql> {
        let (tested, ty) = (self.typed(without_widening(operand))?, operand.ty);
        if values.is_empty() {
            return Ok(Sql::keyword(if is_negated { "TRUE" } else { "FALSE" }));
        }
        let literal = |value: &Constant| Ok(Sql::literal(self.dialect.plain_literal(value, ty)?, value.clone()));
        let mut literals: Vec<Sql> = values.iter().map(literal).collect::<Result<_>>()?;
        let test = |tested: &Sql, literals: &[Sql]| {
            let line = literals.iter().join(", ");
            let lines = || literals.chunks(8).map(|chunk| chunk.iter().join(", ")).join(",\n");
            let list = if layout::fits(&line) { format!("({line})") } else { layout::block(&lines()) };
            tested.compare(if is_negated { "NOT IN" } else { "IN" }, &Sql::keyword(list))
        };
        if !self.dialect.is_mysql() || !ty.is_text() || tested.is_exact {
            return Ok(test(&tested, &literals));
        }
        let loose = (!is_negated && tested.form == Form::Stored && literals.iter().all(fits_any_column))
            .then(|| test(&tested, &literals));
        let exact = match literals.iter_mut().find(|literal| !literal.nullable) {
            Some(first) if tested.is_column() => {
                *first = self.collated(first);
                test(&tested, &literals)
            }
            _ => test(&self.collated(&tested), &literals),
        };
        Ok(Sql::all(&loose.into_iter().chain([exact]).collect_vec()))
    }

    /// MySQL text with the exact collation stated, so that it overrules that of any column beside it.
    pub(super) fn collated(&self, value: &Sql) -> Sql {
        let is_unicode = value.is_exact || matches!(value.constant(), Some(Value::Text(_)));
        let converted = if is_unicode { value.clone() } else { Sql::atom("CONVERT($0 USING utf8mb4)", &[value]) };
        Sql { is_exact: true, nullable: value.nullable, ..converted.collate(self.dialect.exact_collation()) }
    }

    pub(super) fn exact_comparison(&self, a: &Sql, operator: &str, b: &Sql) -> Sql {
        let (a, b) = self.exact_pair(a, b);
        a.compare(operator, &b)
    }

    /// The pairs of values that must all be equal for these two to be.
    pub fn equal_pairs(&self, a: &Sql, b: &Sql, ty: Type) -> Vec<(Sql, Sql)> {
        let plain = (a.clone(), b.clone());
        if !self.dialect.is_mysql() || !ty.is_text() {
            return vec![plain];
        }
        let for_index = match (&a.form, &b.form, self.dialect) {
            // MariaDB uses the index of a column that is compared in a binary collation, and no two collations clash.
            (Form::Stored, Form::Stored, Dialect::MariaDb) => Some((self.collated(a), b.clone())),
            (Form::Stored, ..) if fits_any_column(b) => Some(plain),
            (_, Form::Stored, _) if fits_any_column(a) => Some(plain),
            (Form::Stored, Form::Stored | Form::Derived, Dialect::MySql)
            | (Form::Derived, Form::Stored, Dialect::MySql) => Some(plain),
            _ => None,
        };
        for_index.into_iter().chain([self.exact_pair(a, b)]).collect()
    }

    fn exact_pair(&self, a: &Sql, b: &Sql) -> (Sql, Sql) {
        let is_settled = |sql: &Sql, other: &Sql| sql.is_exact && (other.is_exact || other.constant().is_some());
        if is_settled(a, b) || is_settled(b, a) {
            (a.clone(), b.clone())
        } else if a.constant().is_some() || (b.form == Form::Stored && a.form != Form::Stored) {
            (self.collated(a), b.clone())
        } else {
            (a.clone(), self.collated(b))
        }
    }
}

/// Whether this is a literal that every character set can hold. Comparing a column with any other can be an error.
fn fits_any_column(sql: &Sql) -> bool {
    sql.constant().is_some_and(|value| value.as_bytes().is_none_or(<[u8]>::is_ascii))
}

pub(crate) fn without_widening(expr: &Expr) -> &Expr {
    let ExprKind::Cast(operand, mode) = &expr.kind else { return expr };
    let (from, to) = (operand.ty, expr.ty);
    let keeps_digits = from.is_exact() && to.is_exact() && from.scale() <= to.scale();
    let is_lossless = (keeps_digits && !cast_can_fail(from, to, *mode)) || (from, to) == (Type::Date, Type::Timestamp);
    if is_lossless { without_widening(operand) } else { expr }
}

//! Moves the conditions that a source can test, on encoded values, out of the kernel and into the scan.

use std::ops::Bound;
use std::sync::Arc;

use xdb_column::scan::{
    FieldFacts, Form, KeyRange, KeySet, Predicate, Reader, Request, ScanError, Source, TextRange, TextTest, Vector,
    order_key,
};
use xdb_exec::join::member_test;
use xdb_ir::catalog::Table;
use xdb_ir::scalar::{Intrinsic, LikePattern, decimal};
use xdb_ir::{ColumnId, CompareOp, Constant, Expr, ExprKind, NodeId, Op, ScanField, Type, Value};

use super::Analysis;
use crate::Sources;
use crate::shape::{self, Bounds, Shape};

/// The most values that the bitmap of an IN list may span.
const WIDEST_LIST: i128 = 1 << 24;

pub struct ScanPlan {
    pub source: Arc<dyn Source>,
    pub columns: Vec<(ColumnId, ScanField, Shape)>,
    pub predicates: Vec<Predicate>,
    /// What conditions that stay in the kernel say of single columns.
    pub ranges: Vec<KeyRange>,
}

impl Analysis<'_> {
    /// Plans a scan, or splits a filter's conditions between the scan below it and the kernel.
    pub(super) fn plan_scan(&mut self, node: NodeId, sources: &Sources) {
        let plan = self.plan;
        match &plan[node].op {
            Op::Scan { table, columns } => {
                let source = sources.get(&table.id).cloned().unwrap_or_else(|| Arc::new(Declared(table.clone())));
                let shaped = |&(id, field)| (id, field, Shape::of_field(plan.column_type(id), &source.facts(field)));
                let columns = columns.iter().map(shaped).collect();
                self.scans.insert(node, ScanPlan { source, columns, predicates: Vec::new(), ranges: Vec::new() });
            }
            Op::Filter { conditions } => {
                let input = plan[node].inputs[0];
                let mut scan = self.scans.get_mut(&input).filter(|_| self.uses[&input] == 1);
                let left =
                    conditions.iter().filter(|condition| !scan.as_mut().is_some_and(|scan| scan.take(condition)));
                self.filters.insert(node, left.collect());
            }
            _ => {}
        }
    }
}

impl ScanPlan {
    /// The table position of a column that is read as integers, with its shape.
    fn integer_column(&self, column: ColumnId) -> Option<(usize, &Shape)> {
        self.column(column).filter(|(_, shape)| matches!(shape.form, Form::Int))
    }

    /// The table position of a column that a source can test against a join's keys.
    pub fn key_column(&self, column: ColumnId) -> Option<usize> {
        let (position, shape) = self.column(column)?;
        (matches!(shape.form, Form::Int) || shape.ty.is_text()).then_some(position)
    }

    fn column(&self, column: ColumnId) -> Option<(usize, &Shape)> {
        match self.columns.iter().find(|(id, ..)| *id == column)? {
            (_, ScanField::Column(position), shape) => Some((*position, shape)),
            (_, ScanField::RowId, _) => None,
        }
    }

    /// Takes over a condition, if the source can test it.
    fn take(&mut self, condition: &Expr) -> bool {
        let Some(predicate) = self.simple(condition).or_else(|| self.text(condition)) else {
            self.ranges.extend(self.key_range(condition));
            return false;
        };
        if let Predicate::Range { column, low, high } = predicate {
            for known in &mut self.predicates {
                if let Predicate::Range { column: known, low: known_low, high: known_high } = known
                    && *known == column
                {
                    (*known_low, *known_high) = (low.max(*known_low), high.min(*known_high));
                    return true;
                }
            }
        }
        self.predicates.push(predicate);
        true
    }

    /// The range that a comparison with a constant puts a column's key in. Unequal values may share a key.
    fn key_range(&self, condition: &Expr) -> Option<KeyRange> {
        let ExprKind::Compare(op, left, right) = &condition.kind else { return None };
        let (op, operand, constant) =
            if left.as_column().is_some() { (*op, left, right) } else { (op.flipped(), right, left) };
        let (column, _) = self.column(operand.as_column()?)?;
        let value = constant.as_literal()?;
        if operand.ty.is_exact() {
            let shift = operand.ty.scale().checked_sub(value.as_decimal()?.scale)?;
            let digits = value.to_bits()?.saturating_mul(decimal::power_of_ten(shift));
            return compared(column, op, digits.clamp(Bounds::INT64.low, Bounds::INT64.high) as i64);
        }
        compared(column, op, order_key(value)?)
    }

    fn simple(&self, condition: &Expr) -> Option<Predicate> {
        let any = |expr: &Expr| Some(self.column(expr.as_column()?)?.0);
        let integer = |expr: &Expr| Some(self.integer_column(expr.as_column()?)?.0);
        match &condition.kind {
            ExprKind::Column(_) => Some(Predicate::Range { column: integer(condition)?, low: 1, high: 1 }),
            ExprKind::IsNull(operand) => Some(Predicate::IsNull { column: any(operand)? }),
            ExprKind::Not(operand) => match &operand.kind {
                ExprKind::IsNull(operand) => Some(Predicate::NotNull { column: any(operand)? }),
                _ => Some(Predicate::Range { column: integer(operand)?, low: 0, high: 0 }),
            },
            ExprKind::Compare(op, left, right) => match (left.as_literal(), right.as_literal()) {
                (None, Some(value)) => range(integer(left)?, left.ty, *op, value),
                (Some(value), None) => range(integer(right)?, right.ty, op.flipped(), value),
                _ if *op == CompareOp::Same || left.ty.scale() != right.ty.scale() => None,
                _ => Some(Predicate::Compare { left: integer(left)?, op: *op, right: integer(right)? }),
            },
            ExprKind::InList(operand, list) => {
                let (column, shape) = self.integer_column(operand.as_column()?)?;
                let keys = || list.iter().filter_map(Value::to_bits).filter(|&key| shape.range.includes(key));
                let (low, high) = (keys().min()?, keys().max()?);
                let mut set = (high - low <= WIDEST_LIST).then(|| KeySet::new(low as i64, high as i64))?;
                keys().for_each(|key| set.insert(key as i64));
                Some(Predicate::Keys { column, keys: Arc::new(set) })
            }
            _ => None,
        }
    }

    fn text(&self, condition: &Expr) -> Option<Predicate> {
        let read = condition.columns();
        let (column, shape) = self.column(*read.first().filter(|_| read.len() == 1)?)?;
        let test = match &shape.form {
            Form::Code(domain) => {
                let results = shape::tabulate(condition, shape.ty, domain)?;
                let passes = |result: &Constant| *result == Value::Bool(true);
                if results.last().is_some_and(passes) && shape.nullable {
                    return None;
                }
                let passing = domain.iter().zip(&results).filter(|(_, result)| passes(result));
                member_test(passing.map(|(string, _)| string.clone()).collect())
            }
            Form::Str => string_test(condition)?,
            _ => return None,
        };
        Some(Predicate::Text { column, test })
    }
}

fn compared(column: usize, op: CompareOp, key: i64) -> Option<KeyRange> {
    let (low, high) = match op {
        CompareOp::Eq | CompareOp::Same => (key, key),
        CompareOp::Lt | CompareOp::Le => (i64::MIN, key),
        CompareOp::Gt | CompareOp::Ge => (key, i64::MAX),
        CompareOp::Ne => return None,
    };
    Some(KeyRange { column, low, high })
}

/// The range of a column's bits in which `column op value` holds.
fn range(column: usize, ty: Type, op: CompareOp, value: &Constant) -> Option<Predicate> {
    let (digits, scale) = (value.to_bits()?, value.as_decimal().map_or(0, |number| number.scale));
    let (floor, ceiling) = match ty.scale().checked_sub(scale) {
        Some(shift) => [digits.saturating_mul(decimal::power_of_ten(shift)); 2].into(),
        None => {
            let unit = decimal::power_of_ten(scale - ty.scale());
            (digits.div_euclid(unit), -(-digits).div_euclid(unit))
        }
    };
    let (low, high) = match op {
        CompareOp::Eq | CompareOp::Same => (ceiling, floor),
        CompareOp::Lt => (i128::MIN, ceiling.saturating_sub(1)),
        CompareOp::Le => (i128::MIN, floor),
        CompareOp::Gt => (floor.saturating_add(1), i128::MAX),
        CompareOp::Ge => (ceiling, i128::MAX),
        CompareOp::Ne => return None,
    };
    let (low, high) = (low.max(Bounds::INT64.low), high.min(Bounds::INT64.high));
    let (low, high) = if low <= high { (low as i64, high as i64) } else { (1, 0) };
    Some(Predicate::Range { column, low, high })
}

/// A test of a bare string column against constants.
fn string_test(condition: &Expr) -> Option<TextTest> {
    let constant = |expr: &Expr| -> Option<Box<[u8]>> { Some(expr.as_literal()?.as_bytes()?.into()) };
    match &condition.kind {
        ExprKind::Compare(op, left, right) => {
            let (op, column, value) =
                if left.as_column().is_some() { (*op, left, right) } else { (op.flipped(), right, left) };
            let value = column.as_column().and(constant(value))?;
            let within = text_range(op, &value).map(|range| vec![range]);
            let passes = move |string: &[u8]| match op {
                CompareOp::Eq => string == &*value,
                _ => op.holds(string.cmp(&value)),
            };
            Some(TextTest { passes: Arc::new(passes), without: None, within })
        }
        ExprKind::InList(operand, list) if operand.as_column().is_some() && !list.iter().any(Value::is_null) => {
            Some(member_test(list.iter().filter_map(Value::as_bytes).map(Box::from).collect()))
        }
        ExprKind::Call(function, args) if function.intrinsic() == Some(Intrinsic::Like) => {
            let pattern = args[0].as_column().and(like_pattern(&args[1]))?;
            let literal = Some(pattern.longest_literal()).filter(|literal| literal.len() > 1);
            let without = literal.map(|literal| (literal.into(), false));
            Some(TextTest { passes: Arc::new(move |string| pattern.matches(string)), without, within: None })
        }
        // `Same` is false, not NULL, for a NULL, so its negation would have to let NULL pass.
        ExprKind::Not(operand) if !matches!(operand.kind, ExprKind::Compare(CompareOp::Same, ..)) => {
            let TextTest { passes, without, .. } = string_test(operand)?;
            let without = without.map(|(literal, result)| (literal, !result));
            Some(TextTest { passes: Arc::new(move |string| !passes(string)), without, within: None })
        }
        _ => None,
    }
}

/// The compiled form of a LIKE pattern that is a valid constant.
pub fn like_pattern(pattern: &Expr) -> Option<LikePattern> {
    match pattern.as_literal()? {
        Value::Text(pattern) => LikePattern::new(pattern).ok(),
        _ => None,
    }
}

/// The strings for which `string op value` holds, if they are one range.
fn text_range(op: CompareOp, value: &[u8]) -> Option<TextRange> {
    let (at, beside) = (|| Bound::Included(value.into()), || Bound::Excluded(value.into()));
    Some(match op {
        CompareOp::Eq | CompareOp::Same => (at(), at()),
        CompareOp::Lt => (Bound::Unbounded, beside()),
        CompareOp::Le => (Bound::Unbounded, at()),
        CompareOp::Gt => (beside(), Bound::Unbounded),
        CompareOp::Ge => (at(), Bound::Unbounded),
        CompareOp::Ne => return None,
    })
}

/// Stands in for a table whose data is not at hand, so that its code can still be shown.
struct Declared(Arc<Table>);

impl Source for Declared {
    fn max_rows(&self) -> u64 {
        u64::MAX
    }

    fn facts(&self, field: ScanField) -> FieldFacts {
        let nullable = matches!(field, ScanField::Column(position) if self.0.columns[position].nullable);
        FieldFacts { nullable, ..FieldFacts::default() }
    }

    fn morsels(&self) -> usize {
        1
    }

    fn reader<'a>(&'a self, _: &'a Request) -> Box<dyn Reader + 'a> {
        Box::new(self)
    }
}

impl Reader for &Declared {
    fn open(&mut self, _: usize) -> Result<(), ScanError> {
        Err(ScanError::Table(format!("the rows of table {} are not available", self.0.name)))
    }

    fn next(&mut self, _: &mut [Vector]) -> Result<usize, ScanError> {
        Ok(0)
    }
}

//! A join's keys, and the rows of its build side.

use std::mem::discriminant;

use xdb_column::scan::Form;
use xdb_exec::row::{Field, Layout, Storage};
use xdb_ir::{ColumnId, ColumnSet, CompareOp, Expr, ExprKind, Join, JoinKind, Side, Type};

use super::Facts;
use crate::shape::Shape;

/// The word that links a row to the next in its chain.
pub const ROW_HEADER: usize = 8;

pub struct JoinPlan<'a> {
    pub join: &'a Join,
    /// The keys are the layout's first fields.
    pub keys: Vec<KeyPair<'a>>,
    /// The conditions that are tested on each pair of rows with equal keys.
    pub residual: Vec<&'a Expr>,
    /// The build side's columns that are read later, each with the position of its field.
    pub payload: Vec<(ColumnId, usize, Shape)>,
    /// A field that is set once the row has a match.
    pub mark: Option<Field>,
    pub layout: Layout,
}

pub struct KeyPair<'a> {
    pub build: &'a Expr,
    pub probe: &'a Expr,
    /// The form to which both sides are converted. It is nullable if a stored key can be NULL.
    pub shape: Shape,
    pub matches_null: bool,
}

impl<'a> JoinPlan<'a> {
    pub fn new(join: &'a Join, inputs: [&Facts; 2], needed: &ColumnSet) -> Self {
        let (build, probe) = (inputs[join.build.index()], inputs[join.build.other().index()]);
        let marks = join.build == Side::Left || join.kind == JoinKind::Full;
        let (mut keys, mut residual) = (Vec::new(), Vec::new());
        for condition in &join.conditions {
            match KeyPair::new(condition, build, probe, marks) {
                Some(key) => keys.push(key),
                None => residual.push(condition),
            }
        }

        let mut fields: Vec<_> = keys.iter().map(|key| key.shape.field()).collect();
        let read: ColumnSet = residual.iter().flat_map(|condition| condition.columns()).chain(needed.clone()).collect();
        let mut payload = Vec::new();
        for (column, shape) in read.into_iter().filter_map(|column| Some((column, build.shapes.get(&column)?))) {
            let position = keys.iter().position(|key| key.holds(column, shape)).unwrap_or_else(|| {
                fields.push(shape.field());
                fields.len() - 1
            });
            payload.push((column, position, shape.clone()));
        }
        fields.extend(marks.then_some((Type::Boolean, Storage::Int32, false)));
        let layout = Layout::new(ROW_HEADER, fields);
        JoinPlan { join, keys, residual, payload, mark: layout.fields.last().filter(|_| marks).cloned(), layout }
    }

    /// Whether a probe row that has no match has no effect.
    pub fn drops_unmatched_probes(&self) -> bool {
        self.join.build == Side::Left || matches!(self.join.kind, JoinKind::Inner | JoinKind::Semi)
    }
}

impl<'a> KeyPair<'a> {
    /// `keeps_all` says that build rows are stored even if they can match nothing.
    fn new(condition: &'a Expr, build: &Facts, probe: &Facts, keeps_all: bool) -> Option<Self> {
        let ExprKind::Compare(op @ (CompareOp::Eq | CompareOp::Same), left, right) = &condition.kind else {
            return None;
        };
        let reads_only = |expr: &Expr, side: &Facts| {
            let columns = expr.columns();
            !columns.is_empty() && columns.iter().all(|column| side.shapes.contains_key(column))
        };
        let (build_key, probe_key) =
            [(left, right), (right, left)].into_iter().find(|(a, b)| reads_only(a, build) && reads_only(b, probe))?;
        let (built, probed) = (build.shape_of(build_key), probe.shape_of(probe_key));
        let matches_null = *op == CompareOp::Same && built.nullable && probed.nullable;
        let shape = Shape { nullable: built.nullable && (matches_null || keeps_all), ..built.common(&probed)? };
        Some(KeyPair { build: build_key, probe: probe_key, shape, matches_null })
    }

    /// Whether the key is one 64-bit word, which lets the runtime index it densely and pass it to scans.
    pub fn is_integer(&self) -> bool {
        matches!(self.shape.form, Form::Int | Form::Code(_)) && !self.matches_null
    }

    /// Whether the key is a string, which the runtime passes to scans if it has few values.
    pub fn is_text(&self) -> bool {
        matches!(self.shape.form, Form::Str) && self.build.ty.is_text() && self.probe.ty.is_text() && !self.matches_null
    }

    /// Whether the stored key is the column's value as it is.
    fn holds(&self, column: ColumnId, shape: &Shape) -> bool {
        self.build.as_column() == Some(column)
            && discriminant(&self.shape.form) == discriminant(&shape.form)
            && self.shape.ty.scale() == shape.ty.scale()
    }
}

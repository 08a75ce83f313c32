//! The change to a step's rows, as a sum of terms: copies of its plan that each read one change.
//!
//! For a join, the change is that of its left input with the right as it is now, and that of its right input with the
//! left as it was. Terms may give rows that cancel each other. A condition on the time changes too, as the time passes.

use std::sync::Arc;

use xdb_ir::catalog::Table;
use xdb_ir::scalar::{self, Env, Volatility};
use xdb_ir::{AggregateCall, ColumnId, Expr, ExprKind, JoinKind, NodeId, Op, Plan, ScanField, Type, Value};

use super::{Fold, Step, deliver, is_timed};
use crate::toolkit::build::Build;
use crate::toolkit::exprs::{all_same, coalesce};

/// Tables that stand for what a changed table was, and for the rows that it lost and gained, if it did.
#[derive(Clone)]
pub struct Versions {
    pub before: Arc<Table>,
    pub removed: Option<Arc<Table>>,
    pub added: Option<Arc<Table>>,
}

/// A change to the tables and to the time. The plans that are made for it run at the later time.
pub struct Moment<'a> {
    pub versions: &'a dyn Fn(&Table) -> Option<Versions>,
    pub before: &'a Env,
    pub after: &'a Env,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Sign {
    Added,
    Removed,
}

type Term = (Sign, NodeId);

impl Step {
    /// A plan for what the step's table must take in, unless nothing changed.
    ///
    /// For the view's own rows, it gives each with a last column that is true if it came and false if it went. For
    /// groups, it gives the keys and then two columns for each [`Fold`] but `Again`: of the rows that came, and that went.
    pub fn changes(&self, moment: &Moment<'_>) -> Option<Plan> {
        let mut plan = self.plan.clone();
        let terms = Terms { plan: &mut plan, moment }.of(self.root);
        if terms.is_empty() {
            return None;
        }
        let (came, mut columns) = (plan.new_column("came", Type::Boolean), plan[self.root].columns.clone());
        columns.push(came);
        let signed =
            |(sign, rows)| (plan.extend(rows, vec![(came, Expr::boolean(sign == Sign::Added))]), columns.clone());
        let branches = terms.into_iter().map(signed).collect();
        let rows = plan.union_all(columns, branches);
        let Some(grouping) = &self.grouping else {
            return Some(deliver(plan, rows, &[&self.columns[..], &[came]].concat()));
        };

        let (mut filters, mut aggregates): (Vec<(ColumnId, Expr)>, _) = (Vec::new(), Vec::new());
        for state in grouping.states.iter().filter(|state| state.fold != Fold::Again) {
            for side in [plan.column_expr(came), plan.column_expr(came).negated()] {
                let test =
                    Expr::and([side].into_iter().chain(state.call.filter.map(|own| plan.column_expr(own))).collect());
                let filter = filters.iter().find(|(_, known)| *known == test).map(|(id, _)| *id).unwrap_or_else(|| {
                    filters.push((plan.new_column("counts", Type::Boolean), test));
                    filters[filters.len() - 1].0
                });
                let call =
                    AggregateCall { filter: Some(filter), distinct: false, order: Vec::new(), ..state.call.clone() };
                aggregates.push((plan.copy_column(state.column), call));
            }
        }
        let rows = plan.extend(rows, filters);
        let groups = plan.add(Op::Aggregate { keys: self.columns.clone(), aggregates }, vec![rows]);
        let columns = plan[groups].columns.clone();
        Some(deliver(plan, groups, &columns))
    }

    /// Gives the rows of the step's table for only the groups whose keys are the rows of `keys`.
    pub fn only_groups(&self, keys: Arc<Table>) -> Plan {
        let mut plan = self.plan.clone();
        let mut rows = copy(&mut plan, self.root, &|op| op);
        if !self.columns.is_empty() {
            let wanted = plan.copy_columns(&self.columns);
            let mut conditions = all_same(&plan, &self.columns, &wanted);
            // Plain equality lets the keys reach the scans.
            for (condition, _) in conditions.iter_mut().zip(&keys.columns).filter(|(_, key)| !key.nullable) {
                if let ExprKind::Compare(op, ..) = &mut condition.kind {
                    *op = xdb_ir::CompareOp::Eq;
                }
            }
            let columns = wanted.into_iter().zip((0..).map(ScanField::Column)).collect();
            let wanted = plan.add(Op::Scan { table: keys, columns }, Vec::new());
            rows = plan.join(JoinKind::Semi, rows, wanted, conditions);
        }
        self.finish(plan, rows)
    }
}

struct Terms<'a> {
    plan: &'a mut Plan,
    moment: &'a Moment<'a>,
}

impl Terms<'_> {
    /// Each has the node's columns.
    fn of(&mut self, node: NodeId) -> Vec<Term> {
        let (op, inputs) = (self.plan[node].op.clone(), self.plan[node].inputs.clone());
        match &op {
            Op::Scan { table, columns } => {
                let Some(Versions { removed, added, .. }) = (self.moment.versions)(table) else { return Vec::new() };
                let changes = [(Sign::Removed, removed), (Sign::Added, added)].into_iter();
                let mut scan = |table| self.plan.add(Op::Scan { table, columns: columns.clone() }, Vec::new());
                changes.filter_map(|(sign, table)| Some((sign, scan(table?)))).collect()
            }
            Op::Set { columns, sources, .. } => {
                let mut terms = Vec::new();
                for (&input, source) in inputs.iter().zip(sources) {
                    terms.extend(
                        self.each(input, |this, rows| {
                            this.plan.union_all(columns.clone(), vec![(rows, source.clone())])
                        }),
                    );
                }
                terms
            }
            Op::Join(join) => {
                let [left, right] = [inputs[0], inputs[1]];
                let mut terms = self.each(left, |this, rows| {
                    let right = this.now(right);
                    this.plan.add(op.clone(), vec![rows, right])
                });
                if join.kind == JoinKind::Inner {
                    terms.extend(self.each(right, |this, rows| {
                        let left = this.before(left);
                        this.plan.add(op.clone(), vec![left, rows])
                    }));
                    return terms;
                }
                // What a left row gives depends on all its matches, so those with a changed match are joined anew.
                for sign in [Sign::Removed, Sign::Added] {
                    let columns = self.plan[right].columns.clone();
                    let branches: Vec<_> =
                        self.of(right).into_iter().map(|(_, rows)| (rows, columns.clone())).collect();
                    if branches.is_empty() {
                        break;
                    }
                    let (changed, left) = (self.plan.union_all(columns, branches), self.before(left));
                    let affected = self.plan.join(JoinKind::Semi, left, changed, join.conditions.clone());
                    let right = if sign == Sign::Added { self.now(right) } else { self.before(right) };
                    terms.push((sign, self.plan.add(op.clone(), vec![affected, right])));
                }
                terms
            }
            _ => {
                let Some(&input) = inputs.first() else { return Vec::new() };
                let mut terms = self.each(input, |this, rows| this.plan.add(op.clone(), vec![rows]));
                if let Op::Filter { conditions } = &op {
                    let Moment { before, after, .. } = *self.moment;
                    terms.extend(self.passing_only(conditions, after, before, input).map(|rows| (Sign::Added, rows)));
                    terms.extend(self.passing_only(conditions, before, after, input).map(|rows| (Sign::Removed, rows)));
                }
                terms
            }
        }
    }

    fn each(&mut self, input: NodeId, mut then: impl FnMut(&mut Self, NodeId) -> NodeId) -> Vec<Term> {
        self.of(input).into_iter().map(|(sign, rows)| (sign, then(self, rows))).collect()
    }

    /// The input's earlier rows that pass at one time and not at the other, by the first condition that they then fail.
    fn passing_only(
        &mut self,
        conditions: &[Expr],
        passes: &Env,
        fails: &Env,
        input: NodeId,
    ) -> std::vec::IntoIter<NodeId> {
        let mut holding: Vec<_> = conditions.iter().map(|condition| at(condition.clone(), passes)).collect();
        let mut found = Vec::new();
        for (position, condition) in conditions.iter().enumerate().filter(|(_, condition)| is_timed(condition)) {
            let other = at(condition.clone(), fails);
            if other != holding[position] {
                let rows = self.before(input);
                found.push(self.plan.filter(rows, [&holding[..], &[is_not_true(other.clone())]].concat()));
                holding.push(other);
            }
        }
        found.into_iter()
    }

    fn now(&mut self, node: NodeId) -> NodeId {
        copy(self.plan, node, &|op| op)
    }

    fn before(&mut self, node: NodeId) -> NodeId {
        let Moment { versions, before, .. } = *self.moment;
        copy(self.plan, node, &|mut op| {
            if let Op::Scan { table, .. } = &mut op
                && let Some(versions) = versions(table)
            {
                *table = versions.before;
            }
            op.exprs_mut().into_iter().for_each(|expr| *expr = at(expr.clone(), before));
            op
        })
    }
}

/// A tree of new nodes that define the same columns. Sharing a node instead would keep filters from its scans.
pub(super) fn copy(plan: &mut Plan, node: NodeId, change: &dyn Fn(Op) -> Op) -> NodeId {
    let inputs = plan[node].inputs.clone().into_iter().map(|input| copy(plan, input, change)).collect();
    plan.add(change(plan[node].op.clone()), inputs)
}

/// The expression with the time written in.
fn at(mut expr: Expr, env: &Env) -> Expr {
    expr.rewrite(&mut |part| {
        if matches!(&part.kind, ExprKind::Call(function, _) if function.volatility() == Volatility::Stable)
            && let Ok(value) = scalar::evaluate(part, &|_| Value::Null, env)
        {
            *part = Expr::literal(value.into_owned(), part.ty);
        }
    });
    expr
}

/// For rows on which the same condition is true at another time. A comparison with a constant stays one, for the scan.
fn is_not_true(condition: Expr) -> Expr {
    let has_value = |operand: &Expr| {
        operand.columns().is_empty()
            && scalar::evaluate(operand, &|_| Value::Null, &Env::default()).is_ok_and(|value| !value.is_null())
    };
    if let ExprKind::Compare(op, left, right) = &condition.kind
        && let Some(opposite) = op.negated()
        && [(left, right), (right, left)].into_iter().any(|(a, b)| is_plain_column(a) && has_value(b))
    {
        return Expr::compare(opposite, (**left).clone(), (**right).clone());
    }
    coalesce(condition, Expr::boolean(false)).negated()
}

fn is_plain_column(expr: &Expr) -> bool {
    match &expr.kind {
        ExprKind::Cast(operand, _) => is_plain_column(operand),
        _ => expr.as_column().is_some(),
    }
}

//! What is stored of an aggregate's groups, so that rows can be added to them and taken out.

use std::sync::Arc;

use xdb_ir::catalog::{Column, Table, TableName};
use xdb_ir::scalar::aggregate_signature;
use xdb_ir::{
    AggregateCall, AggregateFunction, ArithmeticOp, CastMode, ColumnId, Expr, ExprKind, NodeId, Op, Plan, ScanField,
    Type, Value,
};

use super::Refusal;
use crate::toolkit::build::Build;

/// How a stored value takes in the same aggregate of the rows that came and of those that went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fold {
    Count,
    /// Exact, so it can be subtracted from. It is NULL when the count at this position among the folds is zero.
    Sum {
        count: usize,
    },
    /// Subtracting would leave a rounding error, so a group that loses a value is computed again.
    FloatSum,
    /// A group that loses its extreme is computed again.
    Least,
    Greatest,
    /// A group that changes at all is computed again.
    Again,
}

pub(crate) struct Grouping {
    /// The columns of the table after the keys. The first counts the rows.
    pub states: Vec<State>,
}

pub(crate) struct State {
    pub column: ColumnId,
    pub call: AggregateCall,
    pub fold: Fold,
}

impl Grouping {
    /// Also gives the table of groups, and a node that reads the aggregate's rows from it.
    pub fn new(
        plan: &mut Plan,
        view: &Table,
        position: usize,
        keys: &[ColumnId],
        aggregates: &[(ColumnId, AggregateCall)],
    ) -> Result<(Grouping, Arc<Table>, NodeId), Refusal> {
        let mut grouping = Grouping { states: Vec::new() };
        grouping.state(plan, &AggregateCall::new(AggregateFunction::CountRows, Vec::new()), Type::BigInt);
        let mut results = Vec::new();
        for (column, call) in aggregates {
            let (ty, argument) = (plan.column_type(*column), call.args.first().map(|&arg| plan.column_type(arg)));
            let value = finished(call, argument, ty, &mut |call, ty| {
                let position = grouping.state(plan, call, ty);
                Some(Expr::column(grouping.states[position].column, ty))
            });
            results.extend(value.map(|value| (*column, value)));
        }
        if let Some(state) = grouping.states.iter().find(|state| state.fold == Fold::Again && keys.is_empty()) {
            let (distinct, name) =
                (if state.call.distinct { " of distinct values" } else { "" }, state.call.function.name());
            return Err(Refusal(format!(
                "{name}{distinct} needs all its rows after any change, and there is no GROUP BY"
            )));
        }

        let stored: Vec<_> = keys.iter().copied().chain(grouping.states.iter().map(|state| state.column)).collect();
        let columns =
            stored.iter().map(|&column| Column::new(plan.column_name(column).clone(), plan.column_type(column)));
        let name = TableName { name: format!("{} (groups)", view.name.name).into(), ..view.name.clone() };
        // The first part of a view is its clock.
        let table = Arc::new(Table::local(view.id.part(position + 1), name, columns.collect()));
        let columns = stored.into_iter().zip((0..).map(ScanField::Column)).collect();
        let scan = plan.add(Op::Scan { table: table.clone(), columns }, Vec::new());
        let rows = plan.project(scan, keys, results);
        Ok((grouping, table, rows))
    }

    /// The position of the state that holds this call's value, which is added if it is new.
    fn state(&mut self, plan: &mut Plan, call: &AggregateCall, ty: Type) -> usize {
        use AggregateFunction::{BoolAnd, BoolOr, Count, CountRows, Max, Min, Sum};
        if let Some(known) = self.states.iter().position(|state| state.call == *call) {
            return known;
        }
        let fold = match call.function {
            Min | BoolAnd => Fold::Least,
            Max | BoolOr => Fold::Greatest,
            _ if call.distinct => Fold::Again,
            Count | CountRows => Fold::Count,
            Sum if ty.is_exact() => {
                Fold::Sum { count: self.state(plan, &AggregateCall { function: Count, ..call.clone() }, Type::BigInt) }
            }
            Sum if ty.is_float() => Fold::FloatSum,
            _ => Fold::Again,
        };
        self.states.push(State { column: plan.new_column(call.function.name(), ty), call: call.clone(), fold });
        self.states.len() - 1
    }
}

/// A call's value, of type `ty`, from the stored values that `stored` finds for calls of given types.
pub(crate) fn finished(
    call: &AggregateCall,
    argument: Option<Type>,
    ty: Type,
    stored: &mut dyn FnMut(&AggregateCall, Type) -> Option<Expr>,
) -> Option<Expr> {
    let is_quotient = call.function == AggregateFunction::Avg && !call.distinct;
    let sum = argument.filter(|_| is_quotient).and_then(|of| aggregate_signature(AggregateFunction::Sum, &[of]).ok());
    let Some(sum) =
        sum.map(|sum| sum.result).filter(|&sum| ty.is_decimal() || (ty, sum) == (Type::Double, Type::Double))
    else {
        return stored(call, ty);
    };
    let sum = stored(&AggregateCall { function: AggregateFunction::Sum, ..call.clone() }, sum)?;
    let count = stored(&AggregateCall { function: AggregateFunction::Count, ..call.clone() }, Type::BigInt)?;
    // An average of floats starts from a positive zero, and their sum from the first of them.
    let from_zero = |sum: Expr| {
        Expr::new(ExprKind::Arithmetic(ArithmeticOp::Add, sum.into(), Expr::literal(Value::Float(0.0), ty).into()), ty)
    };
    let (sum, count) = if ty.is_float() { (from_zero(sum), count.cast(ty, CastMode::Explicit)) } else { (sum, count) };
    Some(Expr::new(ExprKind::Arithmetic(ArithmeticOp::Divide, sum.into(), count.into()), ty))
}

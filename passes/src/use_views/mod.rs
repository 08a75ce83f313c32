//! Answers parts of a query from maintained views.
//!
//! A view serves a part that joins the same tables by inner joins and has all of its conditions, if the part's other
//! conditions and its columns can be computed from what the view stores. A view's groups also serve a coarser grouping.
//! Of the views that serve, the smallest is taken, unless it is larger than the tables.

mod block;

use std::sync::Arc;

use block::{Block, Names, Overlap, express};
use rustc_hash::FxHashMap;
use xdb_ir::catalog::TableId;
use xdb_ir::statistics::Statistics;
use xdb_ir::{AggregateCall, ColumnId, ColumnSet, Expr, NodeId, Op, Plan, ScanField};

use crate::maintain::{Maintained, Step, finished};
use crate::toolkit::build::Build;
use crate::toolkit::hazard::has_equal_twins;
use crate::toolkit::partial::{Calls, Split};
use crate::toolkit::renumber::renumber;
use crate::toolkit::walk::{Shared, shared_nodes};
use crate::{prune_columns, push_filters};

pub fn run(plan: &mut Plan, views: &[Arc<Maintained>], statistics: &dyn Statistics) {
    if views.is_empty() {
        return;
    }
    let mut names = Names::default();
    let rows = |table: TableId| statistics.table(table).map_or(0, |known| known.rows);
    let mut offers: Vec<_> = views.iter().filter(|view| !view.is_timed).flat_map(|view| &view.steps).collect();
    offers.sort_by_cached_key(|step| rows(step.table.id));
    let offers = offers.into_iter().filter_map(|step| Some((step, Block::of(&step.plan, step.root, &mut names)?)));
    let saves_work = |(step, block): &(&Step, Block)| {
        let (read, stored) = (block.tables.iter().map(|&table| rows(table)).sum::<u64>(), rows(step.table.id));
        stored < read || (stored == read && (step.grouping.is_some() || block.tables.len() > 1))
    };
    let offers = offers.filter(saves_work).collect();
    let mut matcher = Matcher { offers, names, shared: shared_nodes(plan), done: FxHashMap::default() };
    let mut is_changed = false;
    for position in 0..plan.outputs.len() {
        let output = plan.outputs[position].clone();
        plan.outputs[position].node =
            matcher.visit(plan, output.node, output.columns.iter().map(|(_, id)| *id).collect());
        is_changed |= plan.outputs[position].node != output.node;
    }
    if is_changed {
        renumber(plan);
        push_filters::run(plan);
        prune_columns::prune(plan);
    }
}

struct Matcher<'a> {
    offers: Vec<(&'a Step, Block)>,
    names: Names,
    shared: Shared,
    done: FxHashMap<NodeId, NodeId>,
}

impl Matcher<'_> {
    /// A node that has the same rows, in at least the `needed` columns.
    fn visit(&mut self, plan: &mut Plan, node: NodeId, mut needed: ColumnSet) -> NodeId {
        if let Some(&done) = self.done.get(&node) {
            return done;
        }
        let own = plan.column_set(node);
        needed = if self.shared.contains(&node) { own } else { &needed & &own };
        let new = self.answer(plan, node, &needed).unwrap_or_else(|| {
            let op = plan[node].op.clone();
            needed.extend(op.exprs().into_iter().flat_map(Expr::columns).chain(op.named_columns()));
            let inputs = plan[node].inputs.clone().into_iter().map(|input| self.visit(plan, input, needed.clone()));
            let inputs = inputs.collect();
            plan.rebuild(node, op, inputs)
        });
        self.done.insert(node, new);
        new
    }

    fn answer(&mut self, plan: &mut Plan, node: NodeId, needed: &ColumnSet) -> Option<NodeId> {
        let op = plan[node].op.clone();
        let rows = if let Op::Aggregate { .. } = op { plan[node].inputs[0] } else { node };
        let query = Block::of(plan, rows, &mut self.names)?;
        self.offers.iter().find_map(|(step, view)| {
            let overlap = Overlap::new(view, &query)?;
            match (&op, &step.grouping) {
                (Op::Aggregate { keys, aggregates }, Some(_)) => from_groups(plan, step, &overlap, keys, aggregates),
                (Op::Aggregate { .. }, None) | (_, Some(_)) => None,
                (_, None) => {
                    Stored::new(plan, step, &overlap).select(plan, &overlap, needed.iter().copied(), Vec::new())
                }
            }
        })
    }
}

/// A scan of a step's table.
struct Stored {
    scan: NodeId,
    /// What each of the view's columns or keys is, and the scan's column that has it.
    values: Vec<(Expr, Expr)>,
}

impl Stored {
    fn new(plan: &mut Plan, step: &Step, overlap: &Overlap<'_>) -> Stored {
        let ids: Vec<_> =
            step.table.columns.iter().map(|column| plan.new_column(column.name.clone(), column.ty)).collect();
        let values =
            step.columns.iter().zip(&ids).map(|(&own, &id)| (overlap.in_view(own), plan.column_expr(id))).collect();
        let columns = ids.into_iter().zip((0..).map(ScanField::Column)).collect();
        Stored { scan: plan.add(Op::Scan { table: step.table.clone(), columns }, Vec::new()), values }
    }

    /// The rows that pass the rest of the query's conditions, with the query's `columns` and the `computed` ones.
    fn select(
        &self,
        plan: &mut Plan,
        overlap: &Overlap<'_>,
        columns: impl Iterator<Item = ColumnId>,
        computed: Vec<(ColumnId, Expr)>,
    ) -> Option<NodeId> {
        let conditions =
            overlap.residual.iter().map(|condition| express(condition, &self.values)).collect::<Option<_>>()?;
        let columns = columns.map(|column| Some((column, express(&overlap.in_query(column), &self.values)?)));
        let columns = columns.chain(computed.into_iter().map(Some)).collect::<Option<_>>()?;
        let rows = plan.filter(self.scan, conditions);
        Some(plan.add(Op::Project { columns }, vec![rows]))
    }
}

fn from_groups(
    plan: &mut Plan,
    step: &Step,
    overlap: &Overlap<'_>,
    keys: &[ColumnId],
    calls: &Calls,
) -> Option<NodeId> {
    let states = &step.grouping.as_ref()?.states;
    // A group keeps only one spelling of its key, and the one group of a view with no keys may have no rows.
    if step.columns.iter().any(|&key| has_equal_twins(step.plan.column_type(key)))
        || (step.columns.is_empty() && !(keys.is_empty() && overlap.residual.is_empty()))
    {
        return None;
    }
    let stored = Stored::new(plan, step, overlap);
    let columns = plan[stored.scan].columns[step.columns.len()..].to_vec();
    let mut find = |call: &AggregateCall, ty| {
        let is_same = |own: &AggregateCall| {
            let operands =
                |call: &AggregateCall| (call.function, call.distinct, call.args.len(), call.filter.is_some());
            let directions = |call: &AggregateCall| {
                call.order.iter().map(|key| (key.descending, key.nulls_first)).collect::<Vec<_>>()
            };
            operands(own) == operands(call)
                && directions(own) == directions(call)
                && own.columns().map(|id| overlap.in_view(id)).eq(call.columns().map(|id| overlap.in_query(id)))
        };
        states.iter().position(|state| is_same(&state.call)).map(|position| Expr::column(columns[position], ty))
    };

    let is_a_key = |(value, _): &(Expr, Expr)| keys.iter().any(|&key| overlap.in_query(key) == *value);
    if stored.values.iter().all(is_a_key) {
        let value = |(column, call): &(ColumnId, AggregateCall)| {
            let argument = call.args.first().map(|&arg| plan.column_type(arg));
            Some((*column, finished(call, argument, plan.column_type(*column), &mut find)?))
        };
        let values = calls.iter().map(value).collect::<Option<_>>()?;
        return stored.select(plan, overlap, keys.iter().copied(), values);
    }
    let split = Split::new(plan, calls)?;
    let partial = split.partial.iter().map(|(column, call)| Some((*column, find(call, plan.column_type(*column))?)));
    let partial = partial.collect::<Option<_>>()?;
    let rows = stored.select(plan, overlap, keys.iter().copied(), partial)?;
    Some(split.finish(plan, rows, keys, &calls.iter().map(|(column, _)| *column).collect::<Vec<_>>(), Vec::new()))
}

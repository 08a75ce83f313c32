//! Rewrites that let fewer rows leave the nodes.
//!
//! A filter that some server cannot run is split, so that the part which they all can stays with the data. Then each
//! join is offered a semi-join reduction, in which the keys of one input filter a scan far below the other, and the
//! removal of duplicates from an input that only has to have a match. These are kept if the best placement gets cheaper.
//! Inner joins that need no exchange are left alone: the servers order those themselves, to the same effect.

use rustc_hash::{FxHashMap, FxHashSet};
use xdb_ir::analysis::Analysis;
use xdb_ir::{ColumnId, CompareOp, Expr, JoinKind, NodeId, Op, Plan};

use super::memo::{Feed, LOCAL, Memo, Way};
use super::{Placer, choose, enumerate, layout};
use crate::estimate::Estimator;
use crate::toolkit::build::Build;
use crate::toolkit::exprs::equal_columns;
use crate::toolkit::hazard::{Hazard, has_equal_twins};
use crate::toolkit::walk::{Shared, bottom_up, shared_nodes};

/// Each trial places the whole plan again.
const MOST_TRIALS: usize = 16;
/// A rewrite is tried if it leaves less than this part of the rows, and kept if it leaves less than this of the cost.
const MOST_ROWS_LEFT: f64 = 0.5;
const MOST_COST_LEFT: f64 = 0.98;

pub fn run(placer: &mut Placer<'_>, plan: &mut Plan, estimator: &mut Estimator<'_>) {
    split_filters(placer, plan, estimator);
    let mut joins = plan.live_nodes();
    joins.retain(|&node| matches!(plan[node].op, Op::Join(_)));
    if joins.is_empty() {
        return;
    }
    let memo = places(placer, plan);
    let in_place = joined_in_place(plan, &memo);
    joins.retain(|join| !in_place.contains(join));
    let shared = shared_nodes(plan);
    let mut reducer =
        Reducer { placer, plan, estimator, joins, shared, reduced: FxHashSet::default(), cost: None, trials: 0 };
    for position in 0..reducer.joins.len() {
        reducer.reduce(position);
    }
}

fn places(placer: &mut Placer<'_>, plan: &mut Plan) -> Memo {
    let mut kept = shared_nodes(plan);
    kept.extend(plan.outputs.iter().map(|output| output.node));
    enumerate::run(plan, kept, &mut placer.capabilities, &mut placer.layouts)
}

/// The nodes that only scan, filter, project and join by inner joins, and can do all that where the tables are.
fn joined_in_place(plan: &Plan, memo: &Memo) -> FxHashSet<NodeId> {
    let mut reached: FxHashSet<(NodeId, usize)> = FxHashSet::default();
    for (&node, group) in memo {
        let is_plain = match &plan[node].op {
            Op::Join(join) => join.kind == JoinKind::Inner,
            op => matches!(op, Op::Scan { .. } | Op::Filter { .. } | Op::Project { .. }),
        };
        for (place, way) in group.ways.iter().filter(|(place, _)| is_plain && *place != LOCAL) {
            let stays = |(&input, feed): (&NodeId, &Feed)| reached.contains(&(input, feed.source()));
            let is_reached = match way {
                Way::Run(feeds) => plan[node].inputs.iter().zip(feeds).all(stays),
                Way::Pin(from) => reached.contains(&(node, *from)),
                Way::Gather(_) | Way::Partial(..) | Way::TopN(_) => false,
            };
            reached.extend(is_reached.then_some((node, *place)));
        }
    }
    reached.into_iter().map(|(node, _)| node).collect()
}

fn split_filters(placer: &mut Placer<'_>, plan: &mut Plan, estimator: &mut Estimator<'_>) {
    bottom_up(plan, |plan, visit| {
        let (mut early, mut late) = (Vec::new(), Vec::new());
        if let Op::Filter { conditions } = &visit.op
            && conditions.len() > 1
        {
            for condition in conditions {
                let (hazard, alone) = (Hazard::of(condition), Op::Filter { conditions: vec![condition.clone()] });
                let can_go = hazard == Hazard::None || (hazard != Hazard::Volatile && late.is_empty());
                let columns = vec![Vec::from_iter(condition.columns())];
                let goes = can_go && placer.capabilities.refusing(plan, &alone, columns).is_empty();
                if goes { &mut early } else { &mut late }.push(condition.clone());
            }
        }
        let old = visit.old;
        let new = if early.is_empty() || late.is_empty() {
            visit.keep(plan)
        } else {
            let below = plan.filter(visit.inputs[0], early);
            plan.rebuild(old, Op::Filter { conditions: late }, vec![below])
        };
        estimator.assume_same_rows(plan, new, old);
        new
    });
}

struct Reducer<'a, 'b, 'c> {
    placer: &'a mut Placer<'b>,
    plan: &'a mut Plan,
    estimator: &'a mut Estimator<'c>,
    /// The plan's own joins, as they now are.
    joins: Vec<NodeId>,
    shared: Shared,
    /// The scanned columns that a reduction filters. The estimates would credit a second one with the same rows.
    reduced: FxHashSet<ColumnId>,
    /// Of the plan as it now is, once a trial has needed it.
    cost: Option<f64>,
    trials: usize,
}

/// A column of a node.
type Spot = (NodeId, ColumnId);

impl Reducer<'_, '_, '_> {
    fn reduce(&mut self, position: usize) {
        let Op::Join(join) = self.plan[self.joins[position]].op.clone() else { return };
        let targets: &[usize] = match join.kind {
            JoinKind::Inner | JoinKind::Semi => &[0, 1],
            JoinKind::Full => &[],
            _ => &[1],
        };
        for (a, b) in join.conditions.iter().filter_map(equal_columns) {
            for &target in targets {
                for (own, other) in [(a, b), (b, a)] {
                    self.try_semi_join(position, target, own, other);
                }
            }
        }
        if matches!(join.kind, JoinKind::Semi | JoinKind::Anti | JoinKind::Mark(_)) {
            self.try_distinct(position, &join.conditions);
        }
    }

    /// Filters the scan that the input `target` has `own` from, by the values that the other input has in `other`.
    fn try_semi_join(&mut self, position: usize, target: usize, own: ColumnId, other: ColumnId) -> Option<()> {
        let inputs = self.plan[self.joins[position]].inputs.clone();
        let has = |side: usize, column| self.plan[inputs[side]].columns.contains(&column);
        (self.trials < MOST_TRIALS && has(target, own) && has(1 - target, other)).then_some(())?;
        let path = self.path_to_scan((inputs[target], own))?;
        let &(scan, scanned) = path.last().filter(|(_, column)| !self.reduced.contains(column))?;
        let rows = Some(self.rows(scan)).filter(|&rows| rows >= self.placer.prices.least_rows_to_reduce)?;

        let (source, key) = self.best_source((inputs[1 - target], other))?;
        let (keys, copies) = self.plan.rename(source, &[key]);
        let condition = Expr::compare(CompareOp::Eq, self.plan.column_expr(scanned), self.plan.column_expr(copies[0]));
        let keys = self.plan.distinct(keys, copies);
        let mut new = self.plan.join(JoinKind::Semi, scan, keys, vec![condition]);
        (self.rows(new) < rows * MOST_ROWS_LEFT).then_some(())?;
        for step in path.windows(2).rev() {
            let (node, below) = (self.plan[step[0].0].clone(), step[1].0);
            let inputs = node.inputs.iter().map(|&input| if input == below { new } else { input }).collect();
            new = self.plan.rebuild(step[0].0, node.op, inputs);
        }
        self.try_input(position, target, new).then(|| {
            self.reduced.insert(scanned);
        })
    }

    fn try_distinct(&mut self, position: usize, conditions: &[Expr]) {
        let right = self.plan[self.joins[position]].inputs[1];
        let read = conditions.iter().flat_map(Expr::columns).collect();
        let columns = Vec::from_iter(&self.plan.column_set(right) & &read);
        let estimate = self.estimator.estimate(self.plan, right);
        if self.trials < MOST_TRIALS
            && estimate.rows >= self.placer.prices.least_rows_to_reduce
            && estimate.groups(columns.iter().copied()) < estimate.rows * MOST_ROWS_LEFT
            && !columns.iter().any(|&column| has_equal_twins(self.plan.column_type(column)))
            && Hazard::of_all(conditions) != Hazard::Volatile
        {
            let distinct = self.plan.distinct(right, columns);
            self.try_input(position, 1, distinct);
        }
    }

    /// Gives the join another input that leaves its rows as they are, if that makes the plan cheaper.
    fn try_input(&mut self, position: usize, side: usize, input: NodeId) -> bool {
        self.trials += 1;
        let before = self.cost.unwrap_or_else(|| self.cheapest());
        let (join, outputs) = (self.joins[position], self.plan.outputs.clone());
        let mut replaced = FxHashMap::default();
        bottom_up(self.plan, |plan, mut visit| {
            let old = visit.old;
            if old == join {
                visit.inputs[side] = input;
            }
            let new = visit.keep(plan);
            self.estimator.assume_same_rows(plan, new, old);
            replaced.insert(old, new);
            new
        });
        let after = self.cheapest();
        let pays = after < before * MOST_COST_LEFT;
        if pays {
            self.joins[position..].iter_mut().for_each(|join| *join = replaced[join]);
            self.shared = shared_nodes(self.plan);
        } else {
            self.plan.outputs = outputs;
        }
        self.cost = Some(if pays { after } else { before });
        pays
    }

    fn cheapest(&mut self) -> f64 {
        let memo = places(self.placer, self.plan);
        choose::run(self.plan, &memo, self.estimator, &self.placer.prices).total
    }

    /// The way down to the remote scan, with its filter, that gives the column. Dropping the scan's rows with some value
    /// drops exactly the rows with that value at the top.
    fn path_to_scan(&self, top: Spot) -> Option<Vec<Spot>> {
        let mut path = vec![top];
        loop {
            let &(id, column) = path.last().filter(|(node, _)| !self.shared.contains(node))?;
            let node = &self.plan[id];
            let below = if matches!(node.op, Op::Filter { .. }) { &self.plan[node.inputs[0]] } else { node };
            if let Op::Scan { table, .. } = &below.op {
                return layout::connections(table).next().map(|_| path);
            }
            let next = origin(self.plan, (id, column))?;
            match &node.op {
                Op::Filter { .. } | Op::Project { .. } | Op::Aggregate { .. } | Op::Expand { .. } => {}
                Op::Window { partition, .. } if partition.contains(&column) => {}
                Op::Join(join) if join.kind == JoinKind::Inner => {}
                Op::Join(join) if join.kind != JoinKind::Full && next.0 == node.inputs[0] => {}
                _ => return None,
            }
            path.push(next);
        }
    }

    /// Of the columns below that have at least this one's values, that which is cheapest to keep and send.
    fn best_source(&mut self, top: Spot) -> Option<Spot> {
        let mut spots = indexmap::IndexSet::from([top]);
        let mut next = 0;
        while let Some(&(node, column)) = spots.get_index(next) {
            next += 1;
            spots.extend(origin(self.plan, (node, column)));
            if let Op::Join(join) = &self.plan[node].op
                && matches!(join.kind, JoinKind::Inner | JoinKind::Semi)
            {
                let pairs = join.conditions.iter().filter_map(equal_columns).flat_map(|(a, b)| [(a, b), (b, a)]);
                spots.extend(pairs.filter(|&(a, _)| a == column).filter_map(|(_, b)| input_with(self.plan, node, b)));
            }
        }
        let mut analysis = Analysis::default();
        spots.retain(|&(node, _)| analysis.open_loops(self.plan, node).is_empty());
        let priced = spots.into_iter().map(|(node, column)| {
            let estimate = self.estimator.estimate(self.plan, node);
            (estimate.groups([column]) + 0.2 * estimate.rows, (node, column))
        });
        priced.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, spot)| spot)
    }

    fn rows(&mut self, node: NodeId) -> f64 {
        self.estimator.estimate(self.plan, node).rows
    }
}

/// The column of an input that the node passes on as this one.
fn origin(plan: &Plan, (node, column): Spot) -> Option<Spot> {
    let source = match &plan[node].op {
        Op::Project { columns } => columns.iter().find(|(id, _)| *id == column)?.1.as_column()?,
        _ => column,
    };
    input_with(plan, node, source)
}

fn input_with(plan: &Plan, node: NodeId, column: ColumnId) -> Option<Spot> {
    plan[node].inputs.iter().find(|&&input| plan[input].columns.contains(&column)).map(|&input| (input, column))
}

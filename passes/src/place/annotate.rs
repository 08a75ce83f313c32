//! Notes which connections hold each node's data and, under the robust policy, the points to restart from.
//!
//! Failures are taken to arrive at a constant rate. A node's rows are kept if the work since the last such point, times
//! the chance of a failure before its rows are used up, is more than it costs to fetch them and send them back.

use std::time::Duration;

use indexmap::IndexSet;
use rustc_hash::FxHashMap;
use xdb_ir::{NodeId, Op, Program};

use super::enumerate::needed_columns;
use super::prices::{Prices, UNITS_PER_SECOND, Width, work};
use super::{Policy, layout};
use crate::estimate::Estimator;

pub fn run(policy: Policy, program: &mut Program, estimator: &mut Estimator<'_>) {
    let plan = &program.plan;
    for node in plan.live_nodes() {
        let connections: IndexSet<_> = match &plan[node].op {
            Op::Scan { table, .. } => layout::connections(table).cloned().collect(),
            _ => plan[node].inputs.iter().flat_map(|input| program.annotations[input].connections.clone()).collect(),
        };
        program.annotations.entry(node).and_modify(|annotation| annotation.connections = Vec::from_iter(connections));
    }
    if let Policy::Robust { mean_time_between_failures } = policy {
        add_restart_points(program, estimator, mean_time_between_failures);
    }
}

fn add_restart_points(program: &mut Program, estimator: &mut Estimator<'_>, between_failures: Duration) {
    let (plan, annotations) = (&program.plan, &mut program.annotations);
    let (nodes, needed) = (plan.live_nodes(), needed_columns(plan));
    let mut own_work = FxHashMap::default();
    for &node in &nodes {
        let inputs: Vec<f64> = plan[node].inputs.iter().map(|&input| estimator.estimate(plan, input).rows).collect();
        let matching = Prices::MEASURED.matching(plan, node, false);
        own_work.insert(node, work(&plan[node].op, &inputs, annotations[&node].rows, matching));
    }
    // The work between each node and the next materialized one above it, during which a failure loses the node's rows.
    let mut exposure: FxHashMap<NodeId, f64> = FxHashMap::default();
    for &node in nodes.iter().rev() {
        let above = if annotations[&node].materialized { 0.0 } else { exposure[&node] };
        exposure.extend(plan[node].inputs.iter().map(|&input| (input, above + own_work[&node])));
    }
    let mut at_stake: FxHashMap<NodeId, f64> = FxHashMap::default();
    for node in nodes {
        let Some(annotation) = annotations.get_mut(&node) else { continue };
        let stake = own_work[&node] + plan[node].inputs.iter().map(|input| at_stake[input]).sum::<f64>();
        if !annotation.materialized && !annotation.connections.is_empty() {
            let chance = 1.0 - (-exposure[&node] / UNITS_PER_SECOND / between_failures.as_secs_f64()).exp();
            let (width, tasks) =
                (Width::of(plan, &Vec::from_iter(needed[&node].clone())), annotation.connections.len());
            let prices = Prices::MEASURED;
            let keeping =
                prices.fetch(annotation.rows, width, tasks).work + prices.send(annotation.rows, width, tasks).work;
            annotation.materialized = stake * chance > keeping;
        }
        at_stake.insert(node, if annotation.materialized { 0.0 } else { stake });
    }
}

//! Finds the scans whose rows are of no use unless a join's build side has their key.

use std::collections::BTreeMap;

use xdb_column::scan::Form;
use xdb_ir::{ColumnId, CompareOp, ExprKind, JoinKind, NodeId, Op, Slice};

use super::Analysis;

/// Whether a filter may reach only some of the rows that share a key.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Coverage {
    Partial,
    /// Below an aggregate or a window, where dropping some of a group's rows would change what is computed from it.
    Whole,
}

impl Analysis<'_> {
    /// The scans on a join's probe side, each with the table column that must equal each key.
    pub fn sideways(&self, join: NodeId) -> BTreeMap<NodeId, Vec<Option<usize>>> {
        let join_plan = &self.joins[&join];
        let probe = self.plan[join].inputs[join_plan.join.build.other().index()];
        let mut scans = BTreeMap::new();
        for (position, key) in join_plan.keys.iter().enumerate() {
            let is_plain = key.is_text() || (key.is_integer() && matches!(key.shape.form, Form::Int));
            if let Some(column) = key.probe.as_column()
                && join_plan.drops_unmatched_probes()
                && is_plain
                && key.probe.ty.scale() == key.shape.ty.scale()
            {
                self.trace(probe, vec![column], Coverage::Partial, &mut |scan, column| {
                    scans.entry(scan).or_insert_with(|| vec![None; join_plan.keys.len()])[position] = Some(column);
                });
            }
        }
        scans
    }

    /// Follows columns that all equal the key down to the scans that they come from.
    fn trace(&self, node: NodeId, mut equal: Vec<ColumnId>, coverage: Coverage, found: &mut dyn FnMut(NodeId, usize)) {
        equal.retain(|column| self.plan[node].columns.contains(column));
        if equal.is_empty() || self.uses[&node] > 1 {
            return;
        }
        let inputs = &self.plan[node].inputs;
        match &self.plan[node].op {
            Op::Scan { .. } => {
                if let Some(column) = equal.iter().find_map(|&column| self.scans[&node].key_column(column)) {
                    found(node, column);
                }
            }
            Op::Filter { .. } | Op::Expand { .. } => self.trace(inputs[0], equal, coverage, found),
            Op::Sort { slice, .. } if *slice == Slice::default() => self.trace(inputs[0], equal, coverage, found),
            Op::Project { columns } => {
                let sources =
                    columns.iter().filter(|(id, _)| equal.contains(id)).filter_map(|(_, expr)| expr.as_column());
                self.trace(inputs[0], sources.collect(), coverage, found);
            }
            Op::Aggregate { keys, .. } | Op::Window { partition: keys, .. } => {
                equal.retain(|column| keys.contains(column));
                self.trace(inputs[0], equal, Coverage::Whole, found);
            }
            Op::Set { columns, sources, .. } if coverage == Coverage::Partial => {
                for (&input, sources) in inputs.iter().zip(sources) {
                    let pairs = columns.iter().zip(sources).filter(|(id, _)| equal.contains(id));
                    self.trace(input, pairs.map(|(_, source)| *source).collect(), coverage, found);
                }
            }
            Op::Join(join) if matches!(join.kind, JoinKind::Inner | JoinKind::Semi) => {
                for condition in &join.conditions {
                    if let ExprKind::Compare(CompareOp::Eq | CompareOp::Same, left, right) = &condition.kind
                        && let (Some(a), Some(b)) = (left.as_column(), right.as_column())
                        && left.ty.scale() == right.ty.scale()
                        && equal.contains(&a) != equal.contains(&b)
                    {
                        equal.push(if equal.contains(&a) { b } else { a });
                    }
                }
                inputs.iter().for_each(|&input| self.trace(input, equal.clone(), coverage, found));
            }
            Op::Join(join) if join.kind != JoinKind::Full => self.trace(inputs[0], equal, coverage, found),
            _ => {}
        }
    }
}

//! Cuts a part out of a plan, to run on its own.

use rustc_hash::FxHashMap;
use xdb_ir::{ExprKind, Node, NodeId, Output, Plan};

use crate::toolkit::renumber::renumber;

/// Is given the part so far and a node of the whole plan, with its id there. It may add a stand-in to the part.
type Replace<'a> = &'a mut dyn FnMut(&mut Plan, NodeId, &Node) -> Option<NodeId>;

/// A plan of these outputs, in which each node that `replace` answers for gives way to that answer. It has none of the
/// other nodes, since a query over many partitions is cut into thousands of parts.
///
/// A replacement has the columns of the node that it replaces, and nothing below a replaced node is visited. In a plan
/// with correlation, only leaves may be replaced.
pub fn cut(plan: &Plan, outputs: Vec<Output>, replace: Replace<'_>) -> Plan {
    let mut cutter = Cutter { whole: plan, part: plan.without_nodes(), replace, seen: FxHashMap::default() };
    cutter.part.outputs =
        outputs.into_iter().map(|output| Output { node: cutter.copy(output.node), ..output }).collect();
    // Two replacements may now define a column that both only passed on from a shared node.
    renumber(&mut cutter.part);
    cutter.part
}

struct Cutter<'a, 'b> {
    whole: &'a Plan,
    part: Plan,
    replace: Replace<'b>,
    seen: FxHashMap<NodeId, NodeId>,
}

impl Cutter<'_, '_> {
    fn copy(&mut self, old: NodeId) -> NodeId {
        if let Some(&new) = self.seen.get(&old) {
            return new;
        }
        let node = &self.whole[old];
        let new = (self.replace)(&mut self.part, old, node).unwrap_or_else(|| {
            let mut op = node.op.clone();
            for expr in op.exprs_mut() {
                expr.rewrite(&mut |expr| {
                    if let ExprKind::Subquery(subquery) = &mut expr.kind {
                        subquery.root = self.copy(subquery.root);
                    }
                });
            }
            let inputs = node.inputs.iter().map(|&input| self.copy(input)).collect();
            let new = self.part.add(op, inputs);
            if let Some(label) = &node.label {
                self.part.set_label(new, label.clone());
            }
            new
        });
        self.seen.insert(old, new);
        new
    }
}

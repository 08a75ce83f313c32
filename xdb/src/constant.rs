//! Rows that a statement spells out, which need neither the passes nor a kernel.

use xdb_column::Batch;
use xdb_ir::{ColumnId, Constant, NodeId, Op, Plan};

/// Where a column's values are.
#[derive(Clone, Copy)]
enum Origin<'a> {
    Literal(&'a Constant),
    /// A position in each row of VALUES.
    Cell(usize),
}

/// The plan's one output, if it only picks from VALUES and from literals.
pub(crate) fn rows(plan: &Plan) -> Option<Batch> {
    let [output] = &plan.outputs[..] else { return None };
    let mut node = output.node;
    while let Op::Project { .. } = plan[node].op {
        node = plan[node].inputs[0];
    }
    let Op::Values { rows, .. } = &plan[node].op else { return None };
    let mut batch =
        Batch { rows: rows.len(), ..Batch::new(output.columns.iter().map(|(_, id)| plan.column_type(*id))) };
    for (values, (_, id)) in batch.columns.iter_mut().zip(&output.columns) {
        match origin(plan, output.node, *id)? {
            Origin::Literal(value) => rows.iter().for_each(|_| values.push(value)),
            Origin::Cell(position) => rows.iter().for_each(|row| values.push(&row[position])),
        }
    }
    Some(batch)
}

fn origin(plan: &Plan, node: NodeId, column: ColumnId) -> Option<Origin<'_>> {
    match &plan[node].op {
        Op::Values { columns, .. } => columns.iter().position(|id| *id == column).map(Origin::Cell),
        Op::Project { columns } => {
            let (_, expr) = columns.iter().find(|(id, _)| *id == column)?;
            expr.as_literal().map(Origin::Literal).or_else(|| origin(plan, plan[node].inputs[0], expr.as_column()?))
        }
        _ => None,
    }
}

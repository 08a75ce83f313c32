//! Small plans, and small changes to plans.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use xdb_cluster::Field;
use xdb_ir::catalog::Table;
use xdb_ir::{ColumnId, Expr, Node, NodeId, Op, Output, Plan, ScanField, Type};

/// The column that rows with none are given.
pub const PRESENT: &str = "present";

/// A scan of some fields of one table, to which conditions can be added.
pub struct Selection {
    pub plan: Plan,
    table: Arc<Table>,
    fields: Vec<(ColumnId, ScanField)>,
    pub conditions: Vec<Expr>,
}

pub fn scans(plan: &Plan) -> impl Iterator<Item = (NodeId, &Arc<Table>)> {
    plan.live_nodes().into_iter().filter_map(|node| match &plan[node].op {
        Op::Scan { table, .. } => Some((node, table)),
        _ => None,
    })
}

/// All the columns of a node.
pub fn output(plan: &Plan, node: NodeId) -> Output {
    Output {
        name: None,
        node,
        columns: plan[node].columns.iter().map(|&id| (plan.column_name(id).clone(), id)).collect(),
    }
}

/// Tables need a column, so rows that have none are given one.
pub fn with_a_column(mut plan: Plan) -> Plan {
    if plan.outputs[0].columns.is_empty() {
        let columns = vec![(plan.new_column(PRESENT, Type::Boolean), Expr::boolean(true))];
        let node = plan.add(Op::Project { columns }, vec![plan.outputs[0].node]);
        plan.outputs[0] = output(&plan, node);
    }
    plan
}

pub fn fields(plan: &Plan, output: &Output) -> Arc<[Field]> {
    output.columns.iter().map(|(name, id)| Field { name: name.clone(), ty: plan.column_type(*id) }).collect()
}

/// The plan of these outputs, reading the tables that hold the rows of the nodes that are `done`.
pub fn remainder(plan: &Plan, outputs: Vec<Output>, done: &FxHashMap<NodeId, Arc<Table>>) -> Plan {
    xdb_passes::cut(plan, outputs, &mut |part, id, node| done.get(&id).map(|table| scan_instead(part, node, table)))
}

/// A scan of a table whose first columns hold the rows of `node`.
pub fn scan_instead(plan: &mut Plan, node: &Node, table: &Arc<Table>) -> NodeId {
    let columns = node.columns.iter().enumerate().map(|(position, &id)| (id, ScanField::Column(position))).collect();
    plan.add(Op::Scan { table: table.clone(), columns }, Vec::new())
}

/// What `node` reads from one shard, if it scans a partitioned table.
pub fn scan_shard(plan: &mut Plan, node: &Node, shard: usize, with_copies: bool) -> Option<NodeId> {
    let Op::Scan { table, columns } = &node.op else { return None };
    let mut columns = table.partitioning().map(|_| columns.clone())?;
    let kept = columns.iter().map(|&(id, _)| (id, plan.column_expr(id))).collect();
    let copy = (table.has_copies() && !with_copies).then(|| plan.new_column("copy", Type::Boolean));
    columns.extend(copy.map(|copy| (copy, ScanField::Column(table.columns.len()))));
    let scan = plan.add(Op::Scan { table: table.shard(shard), columns }, Vec::new());
    if let Some(label) = node.label.clone() {
        plan.set_label(scan, label);
    }
    let Some(copy) = copy else { return Some(scan) };
    let originals = plan.add(Op::Filter { conditions: vec![plan.column_expr(copy).negated()] }, vec![scan]);
    Some(plan.add(Op::Project { columns: kept }, vec![originals]))
}

impl Selection {
    pub fn new(table: &Arc<Table>) -> Selection {
        Selection { plan: Plan::default(), table: table.clone(), fields: Vec::new(), conditions: Vec::new() }
    }

    pub fn read(&mut self, field: ScanField) -> Expr {
        let known = self.fields.iter().find(|(_, read)| *read == field).map(|&(id, _)| id);
        let id = known.unwrap_or_else(|| {
            let id = match field {
                ScanField::Column(position) => {
                    let column = &self.table.columns[position];
                    self.plan.new_column(column.name.clone(), column.ty)
                }
                ScanField::RowId => self.plan.new_column("row", Type::BigInt),
            };
            self.fields.push((id, field));
            id
        });
        self.plan.column_expr(id)
    }

    /// The plan whose one output has these fields, which differ, of the rows that pass the conditions.
    pub fn select(mut self, fields: impl IntoIterator<Item = ScanField>) -> Plan {
        let read: Vec<Expr> = fields.into_iter().map(|field| self.read(field)).collect();
        let Selection { mut plan, table, fields, conditions } = self;
        let mut node = plan.add(Op::Scan { table, columns: fields }, Vec::new());
        if !conditions.is_empty() {
            node = plan.add(Op::Filter { conditions }, vec![node]);
        }
        let columns = read.into_iter().filter_map(|expr| Some((expr.as_column()?, expr))).collect();
        let node = plan.add(Op::Project { columns }, vec![node]);
        plan.outputs = vec![output(&plan, node)];
        plan
    }
}

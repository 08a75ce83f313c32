//! A plan: a DAG of operators with one or more outputs.
//!
//! Nodes never change once added, and can only name older nodes, so a plan has no cycle. A pass adds the nodes that it
//! wants and moves the outputs; nodes that no output reaches are ignored. A node may have several parents. Where two
//! uses of it meet, as in a self-join of a variable, each goes through a projection that gives it new column ids.

use std::collections::BTreeSet;
use std::sync::Arc;

use petgraph::graph::{DiGraph, NodeIndex};
use petgraph::visit::DfsPostOrder;
use rustc_hash::FxHashMap;

use crate::{Expr, ExprKind, LoopId, Op, Type};

#[derive(Clone, Debug, Default)]
pub struct Plan {
    /// Edges run from an operator to its inputs and to the roots of its subqueries.
    graph: DiGraph<Node, ()>,
    columns: Vec<ColumnInfo>,
    loops: u32,
    pub outputs: Vec<Output>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NodeId(NodeIndex);

/// Names a column throughout a plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ColumnId(u32);

pub type ColumnSet = BTreeSet<ColumnId>;

#[derive(Clone, Debug)]
pub struct Node {
    pub op: Op,
    pub inputs: Vec<NodeId>,
    /// The operator's output.
    pub columns: Vec<ColumnId>,
    pub label: Option<Label>,
}

/// What the program calls a node's rows. It is for readers of plans and of generated code, and has no meaning.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Label {
    /// The name of one use in a FROM clause.
    Alias(Arc<str>),
    /// The name of a variable, a CTE or a view.
    Variable(Arc<str>),
}

/// One result of a program.
#[derive(Clone, Debug)]
pub struct Output {
    /// The OUT parameter's name, for the result of a call.
    pub name: Option<Arc<str>>,
    pub node: NodeId,
    /// Each column's heading and its source among the node's columns.
    pub columns: Vec<(Arc<str>, ColumnId)>,
}

#[derive(Clone, Debug)]
struct ColumnInfo {
    name: Arc<str>,
    ty: Type,
}

impl Plan {
    /// A plan with no node and no output, in which this one's columns and loops keep their ids.
    pub fn without_nodes(&self) -> Plan {
        Plan { columns: self.columns.clone(), loops: self.loops, ..Plan::default() }
    }

    pub fn new_column(&mut self, name: impl Into<Arc<str>>, ty: Type) -> ColumnId {
        self.columns.push(ColumnInfo { name: name.into(), ty });
        ColumnId(self.columns.len() as u32 - 1)
    }

    /// A new column with the name and type of `column`.
    pub fn copy_column(&mut self, column: ColumnId) -> ColumnId {
        self.new_column(self.column_name(column).clone(), self.column_type(column))
    }

    pub fn new_loop(&mut self) -> LoopId {
        self.loops += 1;
        LoopId(self.loops - 1)
    }

    /// A name for readers. It need not be unique.
    pub fn column_name(&self, column: ColumnId) -> &Arc<str> {
        &self.columns[column.index()].name
    }

    pub fn set_column_name(&mut self, column: ColumnId, name: Arc<str>) {
        self.columns[column.index()].name = name;
    }

    pub fn column_type(&self, column: ColumnId) -> Type {
        self.columns[column.index()].ty
    }

    /// An expression that reads the column.
    pub fn column_expr(&self, column: ColumnId) -> Expr {
        Expr::column(column, self.column_type(column))
    }

    pub fn add(&mut self, op: Op, inputs: Vec<NodeId>) -> NodeId {
        let input_columns: Vec<&[ColumnId]> = inputs.iter().map(|&input| &self[input].columns[..]).collect();
        let columns = op.output(&input_columns);
        let node = Node { op, inputs, columns, label: None };
        let children = node.children();
        let index = self.graph.add_node(node);
        // The walk in `post_order` takes the oldest edge first.
        for child in children {
            self.graph.add_edge(index, child.0, ());
        }
        NodeId(index)
    }

    pub fn set_label(&mut self, node: NodeId, label: Label) {
        self.graph[node.0].label = Some(label);
    }

    /// How many nodes were ever added, which bounds [`NodeId::index`].
    pub fn node_count(&self) -> usize {
        self.graph.node_count()
    }

    /// How many columns were ever made, which bounds [`ColumnId::index`].
    pub fn column_count(&self) -> usize {
        self.columns.len()
    }

    /// The nodes that the roots reach, through inputs and subqueries, each once and after its children.
    pub fn post_order(&self, roots: impl IntoIterator<Item = NodeId>) -> Vec<NodeId> {
        let mut order = Vec::new();
        let mut search = DfsPostOrder::empty(&self.graph);
        for root in roots {
            search.move_to(root.0);
            order.extend(std::iter::from_fn(|| search.next(&self.graph)).map(NodeId));
        }
        order
    }

    /// The nodes that the outputs reach, each after its children.
    pub fn live_nodes(&self) -> Vec<NodeId> {
        self.post_order(self.outputs.iter().map(|output| output.node))
    }

    /// How often each live node is used, by operators and by outputs.
    pub fn use_counts(&self) -> FxHashMap<NodeId, usize> {
        let mut counts = FxHashMap::default();
        let by_operators = self.live_nodes().into_iter().flat_map(|node| self[node].children());
        for used in by_operators.chain(self.outputs.iter().map(|output| output.node)) {
            *counts.entry(used).or_default() += 1;
        }
        counts
    }
}

impl std::ops::Index<NodeId> for Plan {
    type Output = Node;

    fn index(&self, node: NodeId) -> &Node {
        &self.graph[node.0]
    }
}

impl Node {
    /// The inputs, then the roots of the subqueries.
    pub fn children(&self) -> Vec<NodeId> {
        let mut children = self.inputs.clone();
        for expr in self.op.exprs() {
            expr.walk(&mut |expr| {
                if let ExprKind::Subquery(subquery) = &expr.kind {
                    children.push(subquery.root);
                }
            });
        }
        children
    }
}

impl NodeId {
    pub fn index(self) -> usize {
        self.0.index()
    }
}

impl ColumnId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

//! Inner joins, filters and projections as one flat form, in which two plans can be compared.

use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashMap};
use xdb_ir::catalog::TableId;
use xdb_ir::{ColumnId, Expr, ExprKind, JoinKind, NodeId, Op, Plan, ScanField};

use crate::toolkit::exprs::{Renaming, equal_columns, equivalence_classes, inlined, rename};
use crate::toolkit::hazard::{has_equal_twins, is_volatile};

const MOST_TABLES: usize = 32;

/// Gives one id, in all the blocks that are compared, to a column of the first, second or later scan of a table.
#[derive(Default)]
pub struct Names {
    plan: Plan,
    known: FxHashMap<(TableId, usize, usize), ColumnId>,
}

#[derive(Default)]
pub struct Block {
    /// In ascending order, once the block is complete.
    pub tables: Vec<TableId>,
    /// Each comes after those that guard it.
    conditions: Vec<Expr>,
    /// What each column of the plan's node is.
    values: FxHashMap<ColumnId, Expr>,
}

/// A query's block, seen as a selection from a view's.
pub struct Overlap<'a> {
    view: &'a Block,
    query: &'a Block,
    /// From each column that the view equates with others, to the first of them.
    same: Renaming,
    /// The query's conditions that the view has not tested.
    pub residual: Vec<Expr>,
}

impl Block {
    pub fn of(plan: &Plan, node: NodeId, names: &mut Names) -> Option<Block> {
        let mut block = Block::default();
        block.values = block.add(plan, node, names)?;
        block.tables.sort_unstable();
        Some(block)
    }

    fn add(&mut self, plan: &Plan, node: NodeId, names: &mut Names) -> Option<FxHashMap<ColumnId, Expr>> {
        let op = &plan[node].op;
        let is_flat = match op {
            Op::Join(join) => join.kind == JoinKind::Inner,
            _ => matches!(op, Op::Scan { .. } | Op::Filter { .. } | Op::Project { .. }),
        };
        if !is_flat || self.tables.len() > MOST_TABLES || op.exprs().into_iter().any(is_volatile) {
            return None;
        }
        let mut values = FxHashMap::default();
        for &input in &plan[node].inputs {
            values.extend(self.add(plan, input, names)?);
        }
        let definitions = values.iter().map(|(id, expr)| (*id, expr)).collect();
        match op {
            Op::Scan { table, columns } => {
                let earlier = self.tables.iter().filter(|&&id| id == table.id).count();
                self.tables.push(table.id);
                let name = |&(id, field): &(ColumnId, ScanField)| {
                    let (ScanField::Column(position), ty) = (field, plan.column_type(id)) else { return None };
                    let known = names.known.entry((table.id, earlier, position));
                    Some((id, Expr::column(*known.or_insert_with(|| names.plan.new_column("", ty)), ty)))
                };
                columns.iter().map(name).collect()
            }
            Op::Project { columns } => {
                columns.iter().map(|(id, expr)| Some((*id, inlined(expr, &definitions)?))).collect()
            }
            _ => {
                for condition in op.exprs() {
                    self.conditions.extend(inlined(condition, &definitions)?.into_conjuncts());
                }
                Some(values)
            }
        }
    }

    /// Columns that are equal in every row, and cannot be told apart.
    fn equalities(&self) -> impl Iterator<Item = (ColumnId, ColumnId)> {
        self.conditions.iter().filter_map(equality)
    }
}

impl<'a> Overlap<'a> {
    /// `None` unless each row of the query is a row of the view.
    pub fn new(view: &'a Block, query: &'a Block) -> Option<Overlap<'a>> {
        let implied = representatives(query);
        let is_implied = |(a, b)| implied.get(&a).is_some_and(|first| implied.get(&b) == Some(first));
        if view.tables != query.tables || !view.equalities().all(is_implied) {
            return None;
        }
        let mut overlap = Overlap { view, query, same: representatives(view), residual: Vec::new() };
        let is_open = |condition: &&Expr| {
            let first = |column| overlap.same.get(&column);
            !equality(condition).is_some_and(|(a, b)| first(a).is_some() && first(a) == first(b))
        };
        let [tested, wanted] = [view, query].map(|block| {
            block.conditions.iter().filter(is_open).map(|condition| overlap.canonical(condition)).collect::<Vec<_>>()
        });
        if !tested.iter().all(|condition| wanted.contains(condition)) {
            return None;
        }
        overlap.residual = wanted.into_iter().filter(|condition| !tested.contains(condition)).collect();
        Some(overlap)
    }

    /// What a column of the view's node is, in the terms that [`Overlap::in_query`] also uses.
    pub fn in_view(&self, column: ColumnId) -> Expr {
        self.canonical(&self.view.values[&column])
    }

    pub fn in_query(&self, column: ColumnId) -> Expr {
        self.canonical(&self.query.values[&column])
    }

    fn canonical(&self, expr: &Expr) -> Expr {
        let mut expr = expr.clone();
        rename(&mut expr, &self.same);
        expr.rewrite(&mut |part| {
            // A constant stays on the right, where the other passes expect it.
            let rank = |operand: &Expr| (operand.as_literal().is_some(), FxBuildHasher.hash_one(operand));
            if let ExprKind::Compare(op, left, right) = &mut part.kind
                && rank(left) > rank(right)
            {
                std::mem::swap(left, right);
                *op = op.flipped();
            }
        });
        expr
    }
}

/// The expression with each part that is one of the `stored` values replaced, if that leaves no other column.
pub fn express(expr: &Expr, stored: &[(Expr, Expr)]) -> Option<Expr> {
    if let Some((_, column)) = stored.iter().find(|(value, _)| value == expr && expr.as_literal().is_none()) {
        return Some(column.clone());
    }
    let mut expr = Some(expr.clone()).filter(|expr| expr.as_column().is_none())?;
    for child in expr.children_mut() {
        *child = express(child, stored)?;
    }
    Some(expr)
}

fn equality(condition: &Expr) -> Option<(ColumnId, ColumnId)> {
    let operands = condition.children();
    equal_columns(condition).filter(|_| operands[0].ty == operands[1].ty && !has_equal_twins(operands[0].ty))
}

fn representatives(block: &Block) -> Renaming {
    let classes = equivalence_classes(block.equalities());
    classes.iter().flat_map(|class| class.iter().map(|&column| (column, class[0]))).collect()
}

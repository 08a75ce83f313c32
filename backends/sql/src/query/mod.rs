//! Turns a plan into SELECTs, bottom up.
//!
//! Each operator adds itself to the [`Block`] of its input if SQL's order of clauses allows that. If not, the block is
//! first nested: it becomes a subquery in the FROM of a new one. Aliases are unique among the blocks that are open, and
//! every column is written with its alias, so the SQL of a column means the same wherever it is copied.

mod aggregate;
mod block;
mod demand;
mod group;
mod join;
mod names;
mod recursion;
mod relation;
mod segments;
mod set;
mod source;
mod subquery;
mod usage;
mod window;

use rustc_hash::FxHashMap;
use xdb_ir::analysis::Analysis;
use xdb_ir::scalar::{Function, Intrinsic};
use xdb_ir::{
    ArithmeticOp, ColumnId, ColumnSet, Expr, ExprKind, Label, LoopId, NodeId, Op, Output, Plan, Slice, SortKey, Type,
};

pub(crate) use self::block::{Block, Columns, Item, conditions_clause};
use self::block::{Grouping, NO_LIMIT, OrderKey};
pub(crate) use self::names::Names;
use self::relation::{CommonTables, Relation};
pub(crate) use self::usage::Sharing;
use self::usage::{Home, Usage};
use crate::settings::{Setting, Settings};
use crate::sql::Sql;
use crate::{Construct, Dialect, Emitter, Result};

/// The most bytes in the SQL of a query or of a value.
const MAX_BYTES: usize = 64 << 20;
/// The most bytes in a value that is copied into checks, which may double it at each level.
const MAX_VALUE_BYTES: usize = 4 << 20;
/// The most operators to write, counting each copy of one that cannot be shared.
const MAX_OPERATORS: usize = 1_000_000;
/// A column whose SQL is longer than this is named rather than repeated.
const REPEATABLE_BYTES: usize = 300;

pub(crate) struct Builder<'a> {
    pub dialect: Dialect,
    pub emitter: Emitter<'a>,
    pub plan: &'a Plan,
    /// What the SQL written so far relies on.
    pub settings: Settings,
    /// The functions that stand for a routine's parameters, in order.
    pub parameters: &'a [Function],
    analysis: Analysis,
    usage: Usage,
    /// For the scans that may read column segments.
    demands: FxHashMap<NodeId, demand::Demand>,
    /// The columns that expressions can read, outermost first.
    scopes: Vec<Columns>,
    aliases: Names,
    /// The names of stored, common and temporary tables.
    tables: Names,
    common_tables: CommonTables,
    temporary_tables: FxHashMap<NodeId, Relation>,
    rounds: FxHashMap<LoopId, Relation>,
    operators: usize,
}

impl<'a> Builder<'a> {
    pub fn new(emitter: Emitter<'a>, plan: &'a Plan, outputs: &[Output], sharing: Sharing) -> Builder<'a> {
        let (dialect, mut analysis) = (emitter.dialect, Analysis::default());
        let usage = Usage::new(plan, &mut analysis, outputs, dialect, sharing);
        let mut tables = Names::new(dialect);
        for &node in &usage.nodes {
            if let Op::Scan { table, .. } = &plan[node].op {
                tables.reserve(&emitter.physical(table).map_or(table.name.clone(), |physical| physical.name).name);
            }
        }
        Builder {
            dialect,
            emitter,
            plan,
            settings: Settings::new(),
            parameters: &[],
            analysis,
            usage,
            demands: FxHashMap::default(),
            scopes: Vec::new(),
            aliases: Names::new(dialect),
            tables,
            common_tables: CommonTables::default(),
            temporary_tables: FxHashMap::default(),
            rounds: FxHashMap::default(),
            operators: 0,
        }
    }

    /// The query that shows an output to a client.
    pub fn result(&mut self, output: &Output) -> Result<String> {
        let mut block = self.block(output.node)?;
        let plan = self.plan;
        let is_long = |column| plan.column_type(column) == Type::Real && !block.columns[&column].is_column();
        if self.dialect.is_mysql() && output.columns.iter().any(|&(_, column)| is_long(column)) {
            block = self.nest(block)?;
        }
        let mut items = Vec::new();
        for (heading, column) in &output.columns {
            let name = self.dialect.quoted(&self.dialect.label(heading, 63));
            items.push(Item { name: Some(name), value: self.shown(&block.columns[column], plan.column_type(*column)) });
        }
        self.whole(block, &items)
    }

    /// Closes the outermost block of a statement, under the WITH clause of the common tables that it reads.
    pub fn whole(&mut self, block: Block, items: &[Item]) -> Result<String> {
        let select = self.finish(block, items)?;
        Ok(self.take_with_clause()? + &select.text)
    }

    pub fn block(&mut self, node: NodeId) -> Result<Block> {
        self.named_block(node, None)
    }

    /// The SQL of a column that is in scope.
    pub fn column(&self, column: ColumnId) -> Result<&Sql> {
        match self.scopes.iter().rev().find_map(|scope| scope.get(&column)) {
            Some(sql) => Ok(sql),
            None => self.dialect.refuse(Construct::Correlation, "it reads a column of a query that is not part of it"),
        }
    }

    pub fn check_value_size(&self, sql: &Sql) -> Result<()> {
        if sql.text.len() > MAX_VALUE_BYTES && !sql.facts.has_subquery && sql.constant().is_none() {
            return self.dialect.refuse(Construct::Statement, "the SQL of one value would be longer than 4 MiB");
        }
        self.check_size(&sql.text)
    }

    /// `alias` is what an enclosing projection calls these rows.
    fn named_block(&mut self, node: NodeId, alias: Option<&str>) -> Result<Block> {
        self.operators += 1;
        if self.operators > MAX_OPERATORS {
            return self.dialect.refuse(Construct::Statement, "its SQL would repeat too many subqueries");
        }
        let alias = match &self.plan[node].label {
            Some(Label::Alias(own)) if alias.is_none() || !self.usage.is_shared(node) => Some(&**own),
            _ => alias,
        };
        match self.usage.home(node) {
            Home::Inline => self.compute(node, alias),
            Home::CommonTable => self.common_table(node, alias),
            Home::TemporaryTable => Ok(self.temporary_table(node, alias)),
        }
    }

    fn compute(&mut self, id: NodeId, alias: Option<&str>) -> Result<Block> {
        let node = &self.plan[id];
        let needed = self.usage.needed(id).clone();
        let mut block = match &node.op {
            Op::Scan { table, columns } => self.scan(id, table, columns, &needed, alias)?,
            Op::Values { columns, rows } => self.values(columns, rows, &needed, alias)?,
            Op::Filter { conditions } => {
                let input = self.block(node.inputs[0])?;
                self.filter(input, conditions)?
            }
            Op::Project { columns } => {
                let input = self.named_block(node.inputs[0], usage::renamed_input(self.plan, id).and(alias))?;
                self.project(input, &columns.iter().filter(|(column, _)| needed.contains(column)).collect::<Vec<_>>())?
            }
            Op::Join(join) => self.join(id, join)?,
            Op::Expand { .. } => self.expand(id, alias)?,
            Op::Aggregate { keys, aggregates } => {
                let calls: Vec<_> = aggregates.iter().filter(|(column, _)| needed.contains(column)).collect();
                self.aggregate(node.inputs[0], keys, &calls)?
            }
            Op::GroupingSets { keys, sets, aggregates, groupings } => {
                self.grouping_sets(node.inputs[0], &group::Sets { keys, sets, aggregates, groupings })?
            }
            Op::Window { partition, order, calls } => {
                let calls: Vec<_> = calls.iter().filter(|(column, _)| needed.contains(column)).collect();
                self.window(node.inputs[0], partition, order, &calls)?
            }
            Op::Sort { keys, slice } => self.sort(node.inputs[0], keys, *slice)?,
            Op::Set { operator, columns, sources } => self.set(id, *operator, columns, sources, alias)?,
            Op::Recursive { .. } => self.nested_recursion(id, alias)?,
            Op::LastRound { id, columns } => self.last_round(*id, columns, alias)?,
        };
        block.columns.retain(|column, _| needed.contains(column));
        if let Some(Label::Alias(label) | Label::Variable(label)) = &node.label {
            block.label = Some(label.to_string());
        }
        if let Some(alias) = alias {
            block.label = Some(alias.to_owned());
        }
        Ok(block)
    }

    fn filter(&mut self, mut block: Block, conditions: &[Expr]) -> Result<Block> {
        let read = self.columns_read(conditions);
        let hides_a_key = self.dialect.is_mysql()
            && block.grouping.is_some()
            && read.iter().any(|column| block.columns.get(column).is_none_or(|sql| !suits_having(&block, sql)));
        if block.is_sliced() || block.is_windowed || hides_a_key {
            block = self.nest(block)?;
        }
        let mut block = self.ready(block, conditions)?;
        let conditions = self.conditions(&[&block.columns], conditions)?;
        if block.grouping.is_some() { &mut block.having } else { &mut block.conditions }.extend(conditions);
        Ok(block)
    }

    fn project(&mut self, mut block: Block, columns: &[&(ColumnId, Expr)]) -> Result<Block> {
        // A server may evaluate the select list for rows that the LIMIT then drops.
        if block.is_sliced() && columns.iter().any(|(_, expr)| expr.can_fail()) {
            block = self.nest(block)?;
        }
        let mut block = self.ready(block, columns.iter().map(|(_, expr)| expr))?;
        block.columns = self.within(&[&block.columns], |builder| {
            columns.iter().map(|(column, expr)| Ok((*column, builder.value(expr)?))).collect()
        })?;
        if block.columns.values().any(|sql| sql.facts.is_volatile) {
            return self.fence(block);
        }
        Ok(block)
    }

    /// Nests a block so that each of its volatile values is computed once a row.
    fn fence(&mut self, mut block: Block) -> Result<Block> {
        // MySQL would merge a subquery that has no LIMIT back into its reader.
        if self.dialect.is_mysql() && !block.is_sliced() {
            block.slice.limit = Some(NO_LIMIT);
        }
        self.nest(block)
    }

    fn sort(&mut self, input: NodeId, keys: &[SortKey], slice: Slice) -> Result<Block> {
        let mut block = self.block(input)?;
        if block.is_sliced() {
            block = self.nest(block)?;
        }
        if !keys.is_empty() {
            block.order = self.order_keys(&block, keys);
        }
        block.slice = slice;
        Ok(block)
    }

    /// Leaves out constants, which order nothing and which SQL might take for positions.
    fn order_keys(&self, block: &Block, keys: &[SortKey]) -> Vec<OrderKey> {
        let key = |&SortKey { column, descending, nulls_first }: &SortKey| OrderKey {
            value: block.columns[&column].clone(),
            ty: self.plan.column_type(column),
            descending,
            nulls_first,
        };
        keys.iter().map(key).filter(|key| key.value.varies_over(&block.from.aliases)).collect()
    }

    /// Nests the block if these expressions cannot, or should not, hold copies of its columns' SQL.
    fn ready<'e>(&mut self, block: Block, exprs: impl IntoIterator<Item = &'e Expr>) -> Result<Block> {
        let (mut seen, mut repeated, mut in_subqueries) = (ColumnSet::new(), ColumnSet::new(), ColumnSet::new());
        // MySQL computes the parts of a value that hold no aggregate first, whatever guards them.
        let ignores_guards = self.dialect.is_mysql() && (block.grouping.is_some() || block.is_windowed);
        for expr in exprs {
            if ignores_guards && expr.any(&mut relies_on_guard) {
                return self.nest(block);
            }
            expr.walk(&mut |expr| match expr.kind {
                ExprKind::Column(column) if !seen.insert(column) => repeated.extend([column]),
                ExprKind::Subquery(_) => in_subqueries.extend(self.analysis.columns_read(self.plan, expr)),
                _ => {}
            });
        }
        let is_heavy = |sql: &Sql| sql.facts.has_subquery || sql.text.len() > REPEATABLE_BYTES;
        let mut correlated = in_subqueries.iter().filter_map(|column| block.columns.get(column));
        // Inside a subquery, an aggregate would become the subquery's own.
        let is_misplaced = correlated.any(|sql| block.grouping.is_some() || sql.facts.has_window || is_heavy(sql));
        if is_misplaced || repeated.iter().filter_map(|column| block.columns.get(column)).any(is_heavy) {
            return self.nest(block);
        }
        Ok(block)
    }

    /// The block without its order, as only FROM and WHERE.
    fn simple(&mut self, block: Block) -> Result<Block> {
        if block.is_simple() { Ok(block.unordered()) } else { self.nest_unordered(block) }
    }

    /// Runs `write` with these columns in scope.
    fn within<T>(&mut self, columns: &[&Columns], write: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let depth = self.scopes.len();
        self.scopes.extend(columns.iter().map(|&columns| columns.clone()));
        let written = write(self);
        self.scopes.truncate(depth);
        written
    }

    fn conditions(&mut self, columns: &[&Columns], conditions: &[Expr]) -> Result<Vec<Sql>> {
        let conjuncts: Vec<Expr> = conditions.iter().cloned().flat_map(Expr::into_conjuncts).collect();
        self.within(columns, |builder| conjuncts.iter().map(|conjunct| builder.condition(conjunct)).collect())
    }

    fn columns_read(&mut self, exprs: &[Expr]) -> ColumnSet {
        exprs.iter().flat_map(|expr| self.analysis.columns_read(self.plan, expr)).collect()
    }

    fn release(&mut self, aliases: &[String]) {
        aliases.iter().for_each(|alias| self.aliases.release(alias));
    }

    fn check_size(&self, text: &str) -> Result<()> {
        if text.len() > MAX_BYTES {
            return self.dialect.refuse(Construct::Statement, "its SQL would be longer than 64 MiB");
        }
        Ok(())
    }

    /// A value as ORDER BY, GROUP BY and PARTITION BY must see it.
    fn sort_key(&mut self, value: &Sql, ty: Type) -> Sql {
        // By default a sort sees 1,024 bytes of each key.
        let is_short = matches!(ty, Type::Char(length) | Type::Varchar(Some(length)) if length <= 255);
        if (ty.is_text() || ty == Type::Bytea) && !is_short {
            self.settings.insert(Setting::SortLength);
        }
        self.ordered(value, ty)
    }
}

/// Whether the operation must keep a part from running: one of its operands, or the check that it has on MySQL.
fn relies_on_guard(expr: &Expr) -> bool {
    match &expr.kind {
        ExprKind::Case(..) | ExprKind::Coalesce(_) | ExprKind::And(_) | ExprKind::Or(_) => {
            expr.can_fail() || expr.has_subquery()
        }
        _ if expr.ty == Type::Real => expr.as_column().is_none(),
        ExprKind::Arithmetic(ArithmeticOp::Divide | ArithmeticOp::Remainder, _, divisor) => {
            divisor.as_literal().is_none()
        }
        ExprKind::Cast(operand, _) => expr.can_fail_itself() || operand.ty.is_float(),
        ExprKind::Call(function, _) => {
            expr.can_fail_itself() && !matches!(function.intrinsic(), Some(Intrinsic::Negate | Intrinsic::Abs))
        }
        _ => false,
    }
}

/// Whether MySQL's HAVING can read a grouped block's column. It sees keys that are columns, by their names alone, and
/// does not see the columns inside other keys.
fn suits_having(block: &Block, sql: &Sql) -> bool {
    let Some(Grouping::Keys(keys)) = &block.grouping else { return false };
    let is_visible = |key: &Sql| {
        key.is_column() && !key.text.rsplit('.').next().is_some_and(|name| block.has_other_key_named(name, key))
    };
    keys.iter().all(|key| is_visible(key) || !sql.text.contains(&key.text))
}

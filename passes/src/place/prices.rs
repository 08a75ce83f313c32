//! What work and traffic cost, in units of one row that passes one operator on a server, or about 100 nanoseconds.

use xdb_ir::program::Cost;
use xdb_ir::{ColumnId, CompareOp, Expr, ExprKind, JoinKind, NodeId, Op, Plan, Repr, Type};

use crate::toolkit::exprs::{join_key, size};

pub const UNITS_PER_SECOND: f64 = 1e7;

pub struct Prices {
    /// What kernels take for work that costs a server one unit.
    pub local: f64,
    /// One task's round trip and planning.
    pub task: f64,
    /// Making, analyzing and dropping one scratch table.
    pub scratch_table: f64,
    /// What it costs to load a row into a server, as a multiple of fetching it.
    pub sending: f64,
    /// Scales the estimate of the rows that a partial aggregate leaves.
    pub partial_rows: f64,
    /// No rewrite is tried for an input with fewer rows.
    pub least_rows_to_reduce: f64,
    /// Whether [`super::Nodes::hashes_subqueries`] holds for all the plan's connections.
    pub hashes_subqueries: bool,
}

#[derive(Clone, Copy)]
pub enum Matching {
    EveryPair,
    HashSmaller,
    /// The right input is hashed even if it is far the larger.
    HashRight,
}

impl Prices {
    pub const MEASURED: Prices = Prices {
        local: 0.04,
        task: 3_000.0,
        scratch_table: 30_000.0,
        sending: 1.5,
        partial_rows: 1.0,
        least_rows_to_reduce: 5_000.0,
        hashes_subqueries: true,
    };
    pub const PUSHDOWN: Prices = Prices {
        local: 100.0,
        task: 0.0,
        scratch_table: 0.0,
        sending: 0.5,
        partial_rows: 0.1,
        least_rows_to_reduce: 0.0,
        hashes_subqueries: true,
    };

    /// How the node finds matching rows if it is a join, in local kernels or else on a server.
    pub fn matching(&self, plan: &Plan, node: NodeId, is_local: bool) -> Matching {
        let Op::Join(join) = &plan[node].op else { return Matching::EveryPair };
        let right = plan.column_set(plan[node].inputs[1]);
        let is_key = |condition: &Expr| {
            join_key(condition, &right).is_some()
                && (is_local || matches!(condition.kind, ExprKind::Compare(CompareOp::Eq, ..)))
        };
        // SQL has these joins only as subqueries, which a server may run again for each row.
        let is_unnested = match join.kind {
            JoinKind::Inner | JoinKind::Left | JoinKind::Full => true,
            JoinKind::Semi | JoinKind::Anti if self.hashes_subqueries => true,
            JoinKind::Semi | JoinKind::Anti | JoinKind::Mark(_) => join.conditions.iter().all(is_key),
            JoinKind::Single => false,
        };
        // A server can turn a semi join on keys alone into an inner join, and then hash either input.
        let is_one_sided = match join.kind {
            JoinKind::Semi => !join.conditions.iter().all(is_key),
            kind => matches!(kind, JoinKind::Anti | JoinKind::Mark(_)),
        };
        if !(is_local || is_unnested) || !join.conditions.iter().any(is_key) {
            Matching::EveryPair
        } else if is_one_sided && !is_local {
            Matching::HashRight
        } else {
            Matching::HashSmaller
        }
    }

    pub fn fetch(&self, rows: f64, width: Width, tasks: usize) -> Cost {
        Cost { work: rows * width.price() + self.task * tasks as f64, rows, bytes: rows * width.bytes }
    }

    /// `rows` counts each row once for every task that gets it.
    pub fn send(&self, rows: f64, width: Width, tasks: usize) -> Cost {
        let work = rows * width.price() * self.sending + self.scratch_table * tasks as f64;
        Cost { work, rows, bytes: rows * width.bytes }
    }
}

/// The size of a row on the wire.
#[derive(Clone, Copy)]
pub struct Width {
    columns: f64,
    bytes: f64,
}

impl Width {
    pub fn of(plan: &Plan, columns: &[ColumnId]) -> Width {
        let bytes = |ty: Type| match (ty, ty.repr()) {
            (Type::Varchar(Some(length)) | Type::Char(length), _) => 4.0 + f64::from(length.min(200)) * 0.6,
            (_, Repr::Bytes) => 32.0,
            (_, Repr::Wide) => 16.0,
            (_, Repr::Int | Repr::Float) => 8.0,
        };
        let bytes = columns.iter().fold(0.0, |sum, &column| sum + bytes(plan.column_type(column)));
        Width { columns: columns.len() as f64, bytes }
    }

    /// Of fetching one row.
    fn price(self) -> f64 {
        3.0 + self.columns + self.bytes / 50.0
    }
}

/// What a server would spend on an operator, given the rows of its inputs and its own.
pub fn work(op: &Op, inputs: &[f64], rows: f64, matching: Matching) -> f64 {
    let input = inputs.first().copied().unwrap_or(rows);
    let evaluation = |expr: &Expr| 0.05 * (size(expr) - 1).min(40) as f64;
    let per_row: f64 = op.exprs().into_iter().map(evaluation).sum();
    let sorting = |kept: f64| input * 0.3 * (kept + 2.0).log2();
    let hashing = |built: f64| input + inputs[1] + 2.0 * built + 0.5 * rows;
    match op {
        Op::Filter { .. } | Op::Project { .. } => input * per_row,
        Op::Join(_) => match matching {
            Matching::EveryPair => input * inputs[1] * (0.3 + per_row),
            Matching::HashSmaller => hashing(input.min(inputs[1])),
            Matching::HashRight => hashing(inputs[1]),
        },
        Op::Aggregate { keys, aggregates } => {
            let calls = aggregates.iter().map(|(_, call)| if call.distinct { 4.0 } else { 0.4 }).sum::<f64>();
            input * (calls + if keys.is_empty() { 0.1 } else { 1.5 }) + 4.0 * rows
        }
        Op::Window { calls, .. } => sorting(input) + input * calls.len() as f64,
        Op::Sort { keys, .. } if keys.is_empty() => rows,
        Op::Sort { slice, .. } => sorting(if slice.limit.is_some() { 2.0 } else { input }),
        Op::Set { .. } => 0.05 * rows,
        _ => rows,
    }
}

//! The typed intermediate representation that every stage of XDB shares. This crate is internal to XDB.
//!
//! It knows nothing of the syntax tree and does no I/O. A [`Plan`] is a DAG of relational operators over typed
//! [`Expr`]essions; a [`Program`] is a plan cut into fragments that each run at one site. The [`scalar`] module is the
//! one definition of what values, operators, casts and functions mean.

pub mod aggregate;
pub mod analysis;
pub mod catalog;
pub mod error;
pub mod expr;
pub mod op;
pub mod partition;
pub mod plan;
pub mod program;
pub mod scalar;
pub mod statement;
pub mod statistics;
mod text;
pub mod types;
pub mod value;
pub mod verify;
pub mod view;
pub mod window;

pub use aggregate::{AggregateCall, AggregateFunction};
pub use error::{ErrorKind, ScalarError};
pub use expr::{ArithmeticOp, CastMode, CompareOp, Expr, ExprKind, Subquery, SubqueryKind};
pub use op::{Join, JoinKind, LoopId, Op, ScanField, SetOperator, Side, Slice, SortKey};
pub use plan::{ColumnId, ColumnSet, Label, Node, NodeId, Output, Plan};
pub use program::Program;
pub use types::{DecimalType, Repr, Type};
pub use value::{Constant, Decimal, Interval, Value};
pub use window::{Frame, FrameBound, FrameExclusion, FrameUnit, WindowCall, WindowFunction};

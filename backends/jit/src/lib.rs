//! Compiles a program's pipelines to Cranelift kernels. This crate is internal to XDB.
//!
//! `analysis` decides how values and rows are held, from what the sources guarantee of their data. `kernel` generates
//! one function for each fragment, `lower` describes the stages to the runtime, and `machine` makes machine code.
//! Compiled code is right only for the snapshots that it was compiled for, which it keeps alive.

mod analysis;
mod cache;
mod kernel;
mod lower;
mod machine;
mod series;
mod shape;

use std::sync::Arc;

use rustc_hash::FxHashMap;
use xdb_column::scan::{Form, KeyRange, Predicate, Source};
use xdb_exec::job::Job;
use xdb_exec::{Context, Deliver, ExecError, Profile, Workers};
use xdb_ir::catalog::TableId;
use xdb_ir::{NodeId, Program, ScanField};

/// A snapshot of each table that a program scans.
pub type Sources = FxHashMap<TableId, Arc<dyn Source>>;

/// A compiled program. Dropping it frees its machine code.
pub struct Executable {
    job: Job,
    code: machine::Code,
}

/// What a scan's source is asked to test.
pub struct ScanConditions {
    pub node: NodeId,
    pub predicates: Vec<Predicate>,
    pub ranges: Vec<KeyRange>,
    /// The fields that it decodes.
    pub fields: Vec<(ScanField, Form)>,
    /// The table's columns that joins will restrict to their keys, once those are known.
    pub join_columns: Vec<usize>,
}

pub fn compile(program: &Program, sources: &Sources, workers: &Workers) -> Result<Executable, ExecError> {
    let (job, functions) = lower::lower(program, sources)?;
    Ok(Executable { job, code: machine::Code::new(functions, workers)? })
}

/// The kernels as Cranelift IR. A table that has no source is compiled from its declared types alone.
pub fn clif(program: &Program, sources: &Sources) -> Result<String, ExecError> {
    let (_, functions) = lower::lower(program, sources)?;
    Ok(functions.iter().map(|kernel| format!("; {}\n{}", kernel.title, kernel.function)).collect::<Vec<_>>().join("\n"))
}

/// The Cranelift IR of each fragment's kernel, in the order of the stages.
pub fn kernels(program: &Program, sources: &Sources) -> Result<Vec<String>, ExecError> {
    Ok(lower::lower(program, sources)?.1.iter().map(|kernel| kernel.function.to_string()).collect())
}

/// The conditions of each scan, for explaining a program.
pub fn scans(program: &Program, sources: &Sources) -> Result<Vec<ScanConditions>, ExecError> {
    let mut analysis = analysis::Analysis::new(program, sources)?;
    let sideways: Vec<_> = analysis.joins.keys().flat_map(|&join| analysis.sideways(join)).collect();
    let conditions = |node: NodeId| {
        let restricted = sideways.iter().filter(|(scan, _)| *scan == node).flat_map(|(_, columns)| columns);
        let scan = analysis.scans.remove(&node)?;
        let (predicates, ranges) = (scan.predicates, scan.ranges);
        let read = scan.columns.into_iter().filter(|(id, ..)| analysis.needed[&node].contains(id));
        let fields = read.map(|(_, field, shape)| (field, shape.form)).collect();
        Some(ScanConditions { node, predicates, ranges, fields, join_columns: restricted.flatten().copied().collect() })
    };
    Ok(program.plan.live_nodes().into_iter().filter_map(conditions).collect())
}

impl Executable {
    /// Streams each output's rows to `deliver`, in order.
    pub fn run(&self, context: &Context<'_>, deliver: &mut Deliver<'_>) -> Result<Profile, ExecError> {
        // SAFETY: `compile` generated these kernels for this job, and `code` keeps them mapped.
        unsafe { xdb_exec::run(&self.job, self.code.kernels(), context, deliver) }
    }
}

fn internal(message: impl std::fmt::Display) -> ExecError {
    ExecError::Internal(format!("code generation failed: {message}"))
}

//! The optimizer: from a plan to a program (internal to XDB).
//!
//! [`Pass::ALL`] is the one list of passes, and each runs once. A pass keeps the plan's answers. It may skip work that
//! would have failed, but does not evaluate an expression on rows that a guard kept from it; `toolkit::hazard` says
//! exactly what counts as a guard. Statistics steer the choice of plan and never decide an answer.

mod annotate;
mod cut;
mod decorrelate;
mod estimate;
mod fold;
mod fuse;
mod lower;
mod maintain;
mod merge_projections;
mod order_joins;
mod pair;
mod place;
mod prune_columns;
mod push_aggregates;
mod push_filters;
mod settle_sorts;
mod simplify;
mod split_distinct;
mod toolkit;
mod unshare;
mod use_views;

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use xdb_ir::scalar::Env;
use xdb_ir::statistics::Statistics;
use xdb_ir::verify::{Form, ResultTypes, VerifyError, verify, verify_program};
use xdb_ir::{Plan, Program};

pub use crate::cut::cut;
use crate::estimate::Estimator;
pub use crate::maintain::{Fold, Maintained, Moment, Refusal, Step, Versions};
use crate::place::Placer;
pub use crate::place::{Distribution, Nodes, Policy};

#[derive(Clone, Copy)]
pub struct Options<'a> {
    pub statistics: &'a dyn Statistics,
    /// What folding takes the time to be.
    pub env: &'a Env,
    /// The bytes that the program may hold in memory.
    pub memory: u64,
    /// The views that may answer parts of the plan. They must be up to date.
    pub views: &'a [Arc<Maintained>],
    /// Whether to run the verifier on the input and after each pass.
    pub verify: bool,
    /// The last pass to run. A program that stops early can be shown, but not executed.
    pub stop_after: Option<Pass>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pass {
    Lower,
    Fold,
    SettleSorts,
    Decorrelate,
    Unshare,
    PushFilters,
    Simplify,
    PruneColumns,
    MergeProjections,
    UseViews,
    SplitDistinct,
    OrderJoins,
    PushAggregates,
    NarrowRows,
    Reduce,
    Annotate,
    Enumerate,
    Choose,
    Fuse,
}

/// A bug in the compiler, which the verifier caught.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PassError {
    #[error("the optimizer was given an invalid plan: {0}")]
    Input(VerifyError),
    #[error("the pass `{0}` made an invalid plan: {1}")]
    After(Pass, VerifyError),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("there is no pass named `{0}`; the passes are {names}", names = Pass::ALL.map(Pass::name).join(", "))]
pub struct UnknownPass(pub String);

/// Plans for local kernels alone, as if every table were local.
pub fn optimize(plan: Plan, options: &Options<'_>) -> Result<Program, PassError> {
    run_passes(plan, options, None)
}

/// Plans for local kernels and for the nodes that hold the plan's tables.
pub fn distribute(plan: Plan, options: &Options<'_>, distribution: &Distribution<'_>) -> Result<Program, PassError> {
    let placer = Placer::new(&plan, distribution, options.statistics);
    run_passes(plan, options, placer)
}

fn run_passes(plan: Plan, options: &Options<'_>, mut placer: Option<Placer<'_>>) -> Result<Program, PassError> {
    if options.verify {
        verify(&plan, Form::Checked).map_err(PassError::Input)?;
    }
    let results = ResultTypes::of(&plan);
    let mut program = Program { plan, ..Program::default() };
    let mut estimator = Estimator::new(options.statistics, options.env);
    for pass in Pass::ALL {
        pass.run(&mut program, &mut estimator, placer.as_mut(), options);
        if options.verify {
            verify_program(&program, pass.form(), &results).map_err(|error| PassError::After(pass, error))?;
        }
        if options.stop_after == Some(pass) {
            break;
        }
    }
    Ok(program)
}

/// The plan with joins in place of its subqueries, for a SQL server that cannot run them as they are. Nothing is folded,
/// so the plan means the same whenever it runs.
pub fn unnest(mut plan: Plan) -> Plan {
    for pass in [lower::run, settle_sorts::run, decorrelate::run, push_filters::run, prune_columns::prune] {
        pass(&mut plan);
    }
    plan
}

impl Pass {
    /// Every pass, in the order in which they run.
    pub const ALL: [Pass; 19] = [
        // First, so that the rest know fewer operators.
        Pass::Lower,
        // Before decorrelation, which looks for subqueries among the conjuncts that folding exposes.
        Pass::Fold,
        // Before decorrelation, whose joins would lose an order that is only implied.
        Pass::SettleSorts,
        Pass::Decorrelate,
        // Before filters move, since they stop at a shared node.
        Pass::Unshare,
        Pass::PushFilters,
        // A filter that met a projection's constants may now be decided.
        Pass::Simplify,
        // Before projections merge, so that unused columns do not count as uses.
        Pass::PruneColumns,
        // Before joins are ordered, since a projection between two joins fixes their order.
        Pass::MergeProjections,
        // While joins are still as the program wrote them, and aggregates still above them.
        Pass::UseViews,
        Pass::SplitDistinct,
        Pass::OrderJoins,
        // After joins are ordered, since it needs the size of each join's inputs.
        Pass::PushAggregates,
        // Once the build sides are known.
        Pass::NarrowRows,
        // Before annotation, since a reduction gives the source of its keys a second reader.
        Pass::Reduce,
        Pass::Annotate,
        // After annotation, since no fragment reaches across a materialized node.
        Pass::Enumerate,
        Pass::Choose,
        Pass::Fuse,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Pass::Lower => "lower",
            Pass::Fold => "fold",
            Pass::SettleSorts => "settle-sorts",
            Pass::Decorrelate => "decorrelate",
            Pass::Unshare => "unshare",
            Pass::PushFilters => "push-filters",
            Pass::Simplify => "simplify",
            Pass::PruneColumns => "prune-columns",
            Pass::MergeProjections => "merge-projections",
            Pass::UseViews => "use-views",
            Pass::SplitDistinct => "split-distinct",
            Pass::OrderJoins => "order-joins",
            Pass::PushAggregates => "push-aggregates",
            Pass::NarrowRows => "narrow-rows",
            Pass::Reduce => "reduce",
            Pass::Annotate => "annotate",
            Pass::Enumerate => "enumerate",
            Pass::Choose => "choose",
            Pass::Fuse => "fuse",
        }
    }

    /// With no placer, everything runs locally.
    fn run(
        self,
        program: &mut Program,
        estimator: &mut Estimator<'_>,
        placer: Option<&mut Placer<'_>>,
        options: &Options<'_>,
    ) {
        let (plan, env) = (&mut program.plan, options.env);
        match self {
            Pass::Lower => lower::run(plan),
            Pass::Fold => fold::run(plan, env),
            Pass::SettleSorts => settle_sorts::run(plan),
            Pass::Decorrelate => decorrelate::run(plan),
            Pass::Unshare => unshare::run(plan),
            Pass::PushFilters => push_filters::run(plan),
            Pass::Simplify => simplify::run(plan, env),
            Pass::PruneColumns => prune_columns::prune(plan),
            Pass::MergeProjections => merge_projections::run(plan, env),
            Pass::UseViews => use_views::run(plan, options.views, options.statistics),
            Pass::SplitDistinct => split_distinct::run(plan),
            Pass::OrderJoins => order_joins::run(plan, estimator),
            Pass::PushAggregates => push_aggregates::run(plan, estimator),
            Pass::NarrowRows => prune_columns::narrow(plan),
            Pass::Annotate => annotate::run(program, estimator, options.memory),
            Pass::Reduce | Pass::Enumerate | Pass::Choose | Pass::Fuse => {}
        }
        if let Some(placer) = placer {
            let is_shown = options.stop_after == Some(self);
            match self {
                Pass::Reduce => placer.reduce(&mut program.plan, estimator),
                Pass::Annotate => placer.annotate(program, estimator),
                Pass::Enumerate => placer.enumerate(program, is_shown),
                Pass::Choose => placer.choose(program, estimator, is_shown),
                Pass::Fuse => placer.fuse(program),
                _ => {}
            }
        }
        if self == Pass::Fuse && program.remote.is_empty() {
            fuse::run(program);
            pair::run(program);
        }
    }

    /// The form that a plan has after this pass.
    fn form(self) -> Form {
        if self < Pass::Decorrelate { Form::Lowered } else { Form::Decorrelated }
    }
}

impl fmt::Display for Pass {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Pass {
    type Err = UnknownPass;

    fn from_str(name: &str) -> Result<Pass, UnknownPass> {
        Pass::ALL.into_iter().find(|pass| pass.name() == name).ok_or_else(|| UnknownPass(name.into()))
    }
}

//! A program: an optimized plan, annotated and cut into fragments that each run at one site.
//!
//! A local fragment is one pipeline. Rows come from its source, pass through its steps one at a time, and end in its
//! sink. Several fragments may share a sink and the steps before it, as the inputs of a UNION ALL do.
//!
//! A [`Remote`] is a fragment that runs as SQL, once for each of its tasks. The plan gives the right answer also when
//! the remotes are ignored and every table is read whole, so that what is left of it can be planned again.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::catalog::Table;
use crate::{ColumnId, NodeId, Plan};

#[derive(Clone, Debug, Default)]
pub struct Program {
    pub plan: Plan,
    /// One for each live node, once the plan is annotated.
    pub annotations: FxHashMap<NodeId, Annotation>,
    /// The ways to place each node's rows that were considered, if planning stopped to show them.
    pub candidates: FxHashMap<NodeId, Vec<Candidate>>,
    /// What to run, in order, once the plan is fused.
    pub stages: Vec<Stage>,
    /// The joins of tables that are partitioned alike, whose table is built and probed for one partition at a time.
    pub paired: Vec<NodeId>,
    /// The parts of the plan that run on nodes, each after those that it reads. The rest runs in local kernels.
    pub remote: Vec<Remote>,
}

/// The operators from `root` down to its inputs and leaves, run once for each task. The plan has the same meaning if
/// they run once, on whole tables.
#[derive(Clone, Debug, PartialEq)]
pub struct Remote {
    /// Its rows are those of all the tasks. A single task keeps their order.
    pub root: NodeId,
    pub inputs: Vec<Input>,
    pub tasks: Vec<Task>,
    /// The scans of RREF tables that see copies too.
    pub with_copies: Vec<NodeId>,
}

/// Rows that are computed first, and sent to the tasks.
#[derive(Clone, Debug, PartialEq)]
pub struct Input {
    pub node: NodeId,
    pub delivery: Delivery,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Delivery {
    /// Each task gets all the rows.
    Broadcast,
    /// Each task gets the rows that `like` would store in the task's partition. Those that fit none go to the first.
    Repartition { columns: Vec<ColumnId>, like: Arc<Table> },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Task {
    /// The partition that each scan of a partitioned table reads.
    pub partition: Option<usize>,
    /// Any one of these can run the task.
    pub sites: Vec<Site>,
}

/// One way to place a node's rows, as it is shown to a reader.
#[derive(Clone, Debug, PartialEq)]
pub struct Candidate {
    /// Where the rows are, with a `{}` for each of the columns.
    pub placement: String,
    pub columns: Vec<ColumnId>,
    /// Present once the candidates are priced.
    pub cost: Option<Cost>,
    pub chosen: bool,
}

/// What a node and everything below it cost.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Cost {
    /// All the work, in units of one row that passes one operator on a server.
    pub work: f64,
    /// What crosses the network.
    pub rows: f64,
    pub bytes: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Annotation {
    /// The estimated number of rows.
    pub rows: f64,
    /// The connections that hold the node's data or, once its place is chosen, that may run it. None, if it is local.
    pub connections: Vec<Arc<str>>,
    /// Whether the node's rows are kept: an output's, those with several readers, and those to restart from.
    pub materialized: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Site {
    /// Kernels in this process.
    Local,
    /// SQL on the named connection.
    Connection(Arc<str>),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Stage {
    /// Runs the fragments, which all end in this sink, and then completes it.
    Fill { sink: Sink, fragments: Vec<Fragment> },
    /// Repeats the stages, the last of which fills the [`crate::Op::Recursive`] node, until it gains no row.
    Loop { node: NodeId, body: Vec<Stage> },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Fragment {
    pub source: Source,
    pub steps: Vec<Step>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// The rows of a leaf, or of an operator that an earlier stage filled.
    Operator(NodeId),
    /// The rows that an earlier stage kept of this node.
    Materialized(NodeId),
    /// What a join gives for the rows of its build side, once every probe has marked its matches.
    BuildSide(NodeId),
}

/// An operator that takes rows one at a time, and the input by which they enter it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub node: NodeId,
    pub input: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sink {
    /// An input that its operator must see whole: that of an aggregate, a window, a sort or a recursion, the build side
    /// of a join, or the probe side of a join whose only effect is to mark build rows.
    Operator(Step),
    /// Keeps the node's rows for its readers.
    Materialize(NodeId),
    /// A position in [`Plan::outputs`].
    Output(usize),
}

impl Site {
    pub fn connection(&self) -> Option<&Arc<str>> {
        match self {
            Site::Local => None,
            Site::Connection(name) => Some(name),
        }
    }
}

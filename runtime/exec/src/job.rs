//! A query as the runtime sees it: stages of pipelines, and the slots in which stages leave rows for later ones.

use std::any::Any;
use std::sync::Arc;

use xdb_column::scan::{Request, Source};
use xdb_ir::{Constant, ScalarError, Slice};

use crate::group::Grouping;
use crate::join::JoinSpec;
use crate::row::Layout;
use crate::sort::OrderKey;
use crate::window::WindowSpec;

#[derive(Default)]
pub struct Job {
    pub stages: Vec<Stage>,
    pub slots: usize,
    pub constants: Constants,
}

/// What kernels refer to by position, so that their code holds no address.
#[derive(Default)]
pub struct Constants {
    pub(crate) addresses: Vec<u64>,
    owners: Vec<Box<dyn Any + Send + Sync>>,
    pub(crate) errors: Vec<ScalarError>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Slot(pub usize);

/// A position in the list of kernels that runs a job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KernelId(pub usize);

pub enum Stage {
    Fill(Fill),
    /// No later stage reads the slot.
    Free(Slot),
    /// Repeats the body while the recursion in the slot gains rows, or until it has `enough`.
    Loop {
        slot: Slot,
        enough: Option<u64>,
        body: Vec<Stage>,
    },
}

pub struct Fill {
    /// The position among all the fills.
    pub position: usize,
    pub pipelines: Vec<Pipeline>,
    /// The rows that the kernels write.
    pub layout: Layout,
    pub target: Target,
}

pub struct Pipeline {
    pub title: Arc<str>,
    pub input: Input,
    pub kernel: KernelId,
    pub grain: Grain,
    /// The tables that it probes which are to be built for one partition of its scan at a time, in the order of their stages.
    pub pairs: Vec<Slot>,
}

/// How finely stored rows are shared among threads.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Grain {
    Batches,
    /// Each row stands for much work, so even a few are worth sharing.
    Rows,
}

/// A kernel reads a scan as pairs of addresses, of each vector's values and NULL flags, and any other input as rows.
pub enum Input {
    Scan { source: Arc<dyn Source>, request: Request, joins: Vec<JoinFilter> },
    Values { rows: Arc<[Vec<Constant>]>, layout: Layout },
    Rows(Slot),
    LastRound(Slot),
}

/// Says that a scanned row is of no use unless it has a match in a join's table.
#[derive(Clone, Debug)]
pub struct JoinFilter {
    pub table: Slot,
    /// For each of the join's keys, the scanned column that must equal it, if there is one.
    pub columns: Vec<Option<usize>>,
}

pub enum Target {
    /// A slice of the rows in the keys' order, or with no keys in the input's.
    Rows {
        slot: Slot,
        keys: Vec<OrderKey>,
        slice: Slice,
    },
    Window {
        slot: Slot,
        spec: WindowSpec,
    },
    Join {
        slot: Slot,
        spec: JoinSpec,
    },
    /// The probe side of a table that may be on disk. Each row starts with the hash of its keys.
    Probes {
        slot: Slot,
        table: Slot,
    },
    /// The kernels write no rows: they only mark those of a join's table.
    Marks,
    /// `merge` folds rows of the layout into a table. With `always`, the result has a row even if the input has none.
    Groups {
        slot: Slot,
        grouping: Grouping,
        merge: KernelId,
        always: bool,
    },
    /// A round of a recursion. The `first` starts it afresh.
    Round {
        slot: Slot,
        first: bool,
        distinct: bool,
    },
    /// `columns` has the field of each of the output's columns.
    Output {
        index: usize,
        columns: Vec<usize>,
    },
}

impl Constants {
    /// Keeps a value for as long as the job lives, and gives the position of its address.
    pub fn add<T: Send + Sync + 'static>(&mut self, value: T) -> usize {
        self.add_slice(vec![value])
    }

    pub fn add_slice<T: Send + Sync + 'static>(&mut self, values: Vec<T>) -> usize {
        self.addresses.push(values.as_ptr() as u64);
        self.owners.push(Box::new(values));
        self.addresses.len() - 1
    }

    /// The status with which a kernel reports this error.
    pub fn status(&mut self, error: ScalarError) -> u64 {
        let position = self.errors.iter().position(|known| *known == error).unwrap_or_else(|| {
            self.errors.push(error);
            self.errors.len() - 1
        });
        crate::abi::FIRST_ERROR + position as u64
    }
}

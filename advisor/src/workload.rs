//! What a database has been asked lately, as shapes with weights.
//!
//! A shape has columns and rough shares of rows, and never a value from a statement or a table. Weights count how often
//! a shape came, and fade as others come, so that advice follows a workload that shifts.

use std::sync::Arc;

use indexmap::IndexMap;
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use xdb_ir::catalog::{Table, TableId};
use xdb_store::{Demand, Selection};

/// The first byte of a stored workload.
const VERSION: u8 = 1;

/// A weight halves over this many later observations. It must be long enough for a scan's gains to repay a build.
const HALF_LIFE: f64 = 10_000.0;
const FADING_STEP: u64 = 256;
/// A lighter shape is forgotten, and so are the lightest when there are too many.
const LEAST_WEIGHT: f64 = 0.05;
const MOST_SHAPES: usize = 1000;

#[derive(Clone, Default)]
pub struct Workload {
    weights: IndexMap<(u64, Shape), f64>,
    observations: u64,
}

/// Part of the stored format. Columns are named, so that a shape outlives changes to its table's other columns.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Shape {
    /// Its weight counts scans.
    Scan {
        fields: Vec<Arc<str>>,
        tests: Vec<Test>,
        unskipped: Power,
    },
    /// Its weight counts rows.
    Write,
    /// The weights of these two count the rows that would move if the table were not partitioned by the column.
    Join {
        column: Arc<str>,
        other_table: u64,
        other_column: Arc<str>,
    },
    Group {
        column: Arc<str>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Test {
    column: Arc<str>,
    share: Power,
    searches: Option<Power>,
}

/// The power of two that is nearest to a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Power(i8);

impl Workload {
    pub fn observe(&mut self, table: TableId, shape: Shape, weight: f64) {
        self.add((table.0, shape), weight);
        self.observations += 1;
        if self.observations.is_multiple_of(FADING_STEP) {
            self.fade(FADING_STEP);
        }
    }

    pub fn observations(&self) -> u64 {
        self.observations
    }

    /// Adds what was observed after this workload.
    pub fn follow_with(&mut self, later: &Workload) {
        self.fade(later.observations);
        later.weights.iter().for_each(|(key, weight)| self.add(key.clone(), *weight));
        self.observations = self.observations.saturating_add(later.observations);
    }

    pub fn shapes(&self, table: TableId) -> impl Iterator<Item = (&Shape, f64)> {
        self.weights.iter().filter(move |((id, _), _)| *id == table.0).map(|((_, shape), weight)| (shape, *weight))
    }

    /// Whether the table was scanned, and still has the columns by the names that the scans knew.
    pub fn tells_of(&self, table: &Table) -> bool {
        let mut scans = self.shapes(table.id).filter(|(shape, _)| matches!(shape, Shape::Scan { .. })).peekable();
        scans.peek().is_some() && scans.all(|(shape, _)| shape.demand(table).is_some())
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let stored = (self.observations, self.weights.iter().collect_vec());
        postcard::to_extend(&stored, vec![VERSION]).expect("lists of known length can always be encoded")
    }

    /// `None` if they are not what this release writes.
    pub fn from_bytes(bytes: &[u8]) -> Option<Workload> {
        let (observations, weights): (_, Vec<_>) = postcard::from_bytes(bytes.strip_prefix(&[VERSION])?).ok()?;
        Some(Workload { weights: weights.into_iter().collect(), observations })
    }

    /// What was written to a table before its first scan filled it, and says nothing of what is to come.
    fn add(&mut self, key: (u64, Shape), weight: f64) {
        let is_scan = |shape: &Shape| matches!(shape, Shape::Scan { .. });
        if is_scan(&key.1)
            && !self.weights.contains_key(&key)
            && !self.shapes(TableId(key.0)).any(|(shape, _)| is_scan(shape))
        {
            self.weights.shift_remove(&(key.0, Shape::Write));
        }
        *self.weights.entry(key).or_default() += weight;
    }

    fn fade(&mut self, observations: u64) {
        let factor = (-(observations as f64) / HALF_LIFE).exp2();
        self.weights.values_mut().for_each(|weight| *weight *= factor);
        self.weights.retain(|_, weight| *weight >= LEAST_WEIGHT);
        if self.weights.len() > MOST_SHAPES {
            self.weights.sort_by(|_, a, _, b| b.total_cmp(a));
            self.weights.truncate(MOST_SHAPES);
        }
    }
}

impl Shape {
    pub fn of_scan(table: &Table, demand: &Demand) -> Shape {
        let name = |column: usize| table.columns[column].name.clone();
        let test = |&Selection { column, share, searches }: &Selection| Test {
            column: name(column),
            share: Power::of(share),
            searches: (searches > 0.0).then(|| Power::of(searches)),
        };
        Shape::Scan {
            fields: demand.fields.iter().copied().sorted_unstable().map(name).collect(),
            tests: demand.selections.iter().map(test).collect(),
            unskipped: Power::of(demand.unskipped),
        }
    }

    /// `None` unless it is a scan of columns that the table still has.
    pub fn demand(&self, table: &Table) -> Option<Demand> {
        let Shape::Scan { fields, tests, unskipped } = self else { return None };
        let selection = |Test { column, share, searches }: &Test| {
            let searches = searches.map_or(0.0, Power::value);
            Some(Selection { column: position(table, column)?, share: share.value().min(1.0), searches })
        };
        Some(Demand {
            fields: fields.iter().map(|name| position(table, name)).collect::<Option<_>>()?,
            selections: tests.iter().map(selection).collect::<Option<_>>()?,
            unskipped: unskipped.value().min(1.0),
        })
    }

    /// In words. `table_name` names the other table of a join.
    pub fn describe(&self, table_name: impl Fn(TableId) -> String) -> String {
        match self {
            Shape::Scan { fields, tests, .. } => {
                let fields = if fields.is_empty() { "no column".to_owned() } else { fields.join(", ") };
                let mut tests = tests.iter().map(|Test { column, share, searches }| {
                    let verb = if searches.is_some() { "searches" } else { "tests" };
                    format!("; {verb} {column} for 1 row in {:.0}", 1.0 / share.value())
                });
                format!("reads {fields}{}", tests.join(""))
            }
            Shape::Write => "writes rows".to_owned(),
            Shape::Join { column, other_table, other_column } => {
                format!("joins {column} with {}.{other_column}", table_name(TableId(*other_table)))
            }
            Shape::Group { column } => format!("groups by {column}"),
        }
    }
}

impl Power {
    fn of(number: f64) -> Power {
        Power(number.log2().round().clamp(-40.0, 40.0) as i8)
    }

    fn value(self) -> f64 {
        f64::from(self.0).exp2()
    }
}

pub(crate) fn position(table: &Table, name: &str) -> Option<usize> {
    table.columns.iter().position(|column| *column.name == *name)
}

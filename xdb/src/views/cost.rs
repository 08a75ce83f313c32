//! A maintained view as a storage view: what it costs to read, to update and to build. `bench maintained` measures it.

use itertools::Itertools;
use xdb_store::{Arrangement, Demand, Extent, Snapshot, StorageView};

use super::definitions::View;
use crate::error::Error;
use crate::pipeline::Run;

/// Planning and running one step for a small change, and passing one row through a join or an aggregate.
const STEP: f64 = 200_000.0;
const OPERATOR: f64 = 30.0;

pub(super) struct Upkept {
    steps: usize,
    source_rows: u64,
    /// Of the tables of groups.
    parts: Vec<Extent>,
}

impl Upkept {
    pub fn of(run: &Run<'_>, view: &View) -> Result<Upkept, Error> {
        let sources = view.sources.iter().map(|table| run.shared.wholes.of(run.state, table));
        let parts = view.plans.steps.iter().filter(|step| step.groups().is_some());
        Ok(Upkept {
            steps: view.plans.steps.len(),
            source_rows: sources.map_ok(|rows| rows.rows()).sum::<Result<_, _>>()?,
            parts: parts.filter_map(|step| run.state.tables.get(&step.table.id)).map(Snapshot::extent).collect(),
        })
    }
}

impl StorageView for Upkept {
    fn bytes(&self, table: &Extent) -> f64 {
        self.parts.iter().chain([table]).map(|extent| Arrangement::default().bytes(extent)).sum()
    }

    fn scan_cost(&self, table: &Extent, demand: &Demand) -> f64 {
        Arrangement::default().scan_cost(table, demand)
    }

    fn build_cost(&self, table: &Extent) -> f64 {
        let storing = self.parts.iter().chain([table]).map(|extent| Arrangement::default().build_cost(extent));
        OPERATOR * self.source_rows as f64 + storing.sum::<f64>()
    }

    fn update_cost(&self, _: &Extent) -> f64 {
        STEP * self.steps as f64
    }
}

//! The advisor: records the shapes of what is asked, turns them into advice, and applies that if it is told to.

mod observe;
mod recorder;
mod settings;
mod wording;

use std::fmt;
use std::time::Duration;

use itertools::Itertools;
pub(crate) use observe::{observe_keys, observe_write, observed};
pub(crate) use recorder::Recorder;
pub(crate) use settings::Settings;
use xdb_advisor::keys;
use xdb_advisor::layouts::{self, Design, Existing, Horizon, Subject};
use xdb_column::Batch;
use xdb_ir::Value;
use xdb_ir::catalog::TableId;
use xdb_ir::partition::Scheme;
use xdb_store::{Arrangement, OrderedIndex, StorageView};

use crate::Database;
use crate::database::{Shared, State};
use crate::error::Error;
use crate::guard::guarded;
use crate::pipeline::Run;
use crate::views::listing;

/// Starts the name of each view and index that the advisor proposes. It drops no others by itself.
const PREFIX: &str = "advised_";

/// What [`Database::advise`] found. It displays as a FunSQL program that applies it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Advice {
    /// The space that views and indexes were allowed, in bytes.
    pub budget: u64,
    /// Views and indexes to drop, and then those to create.
    pub storage: Vec<Suggestion>,
    /// For each partitioned table that another key would suit better, a sentence that names the key.
    pub partitioning: Vec<String>,
}

/// One statement of some [`Advice`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Suggestion {
    /// FunSQL, without its closing `;`.
    pub statement: String,
    /// The processor time that it would have saved the recorded workload.
    pub gain: Duration,
    /// A sentence on what it gains and costs.
    pub reason: String,
}

impl Database {
    /// Says which storage views and indexes to create and drop for the recorded workload, and changes nothing.
    ///
    /// All of them together get `budget` bytes, or else the share of the tables' size that `adaptive_space` sets.
    pub fn advise(&self, budget: Option<u64>) -> Result<Advice, Error> {
        guarded(|| advise(&self.0, &*self.0.latest()?, budget, Horizon::Open))
    }
}

/// The statements that a database which adapts is to run now.
pub(crate) fn due(shared: &Shared) -> Result<Vec<String>, Error> {
    let state = shared.state();
    if !Settings::of(&state).is_adaptive || !shared.recorder.is_advice_due() {
        return Ok(Vec::new());
    }
    let advice = guarded(|| advise(shared, &*shared.latest()?, None, Horizon::SoFar))?;
    Ok(advice.storage.into_iter().map(|suggestion| suggestion.statement).collect())
}

/// The rows of `xdb.workload`.
pub(crate) fn list_workload(run: &Run<'_>, rows: &mut Batch) {
    let (workload, catalog) = (run.shared.recorder.workload(run.shared.journal.as_ref()), &run.state.catalog);
    let name = |id: TableId| catalog.tables().find(|it| it.id == id).map_or("?".to_owned(), |it| it.name.to_string());
    for table in catalog.tables() {
        for (shape, weight) in workload.shapes(table.id) {
            let texts = [table.name.schema.as_deref().unwrap_or("public"), &table.name.name, &shape.describe(name)];
            rows.push(&[&texts.map(Value::text)[..], &[Value::Float((weight * 10.0).round() / 10.0)]].concat());
        }
    }
}

fn advise(shared: &Shared, state: &State, budget: Option<u64>, horizon: Horizon) -> Result<Advice, Error> {
    let workload = shared.recorder.workload(shared.journal.as_ref());
    let (mut subjects, mut names) = (Vec::new(), Vec::new());
    for (table, indexes) in state.catalog.indexes().filter(|(table, _)| table.is_local()) {
        let snapshot = shared.wholes.of(state, table)?;
        let extent = snapshot.extent();
        // What a user made stays unless that user drops it.
        let may_drop = |name: &str| match horizon {
            Horizon::Open => workload.tells_of(table),
            Horizon::SoFar => name.starts_with(PREFIX),
        };
        let indexes = indexes.iter().map(|index| {
            let design = Design::Index(OrderedIndex(index.columns[0]));
            (Existing { design, is_fixed: index.unique || !may_drop(&index.name) }, index.name.clone())
        });
        // Which queries a partial view serves depends on their values, which are not recorded.
        let views = table.views.iter().map(|view| {
            let design = Design::Layout(listing::arrangement(&snapshot, &extent, view));
            (Existing { design, is_fixed: view.condition.is_some() || !may_drop(&view.name) }, view.name.clone())
        });
        let (existing, own_names): (_, Vec<_>) = indexes.chain(views).unzip();
        subjects.push(Subject { table, extent, existing });
        names.push(own_names);
    }
    let size: f64 = subjects.iter().map(|subject| Arrangement::default().bytes(&subject.extent)).sum();
    let budget = budget.unwrap_or((size * f64::from(Settings::of(state).space) / 100.0).ceil() as u64);
    let steps = layouts::advise(&subjects, &workload, budget as f64, horizon);

    let movable = state.catalog.tables().map(|table| &**table);
    let movable = movable.filter(|table| table.partitioning().is_some_and(|it| it.scheme != Scheme::Existing));
    let partitioning = keys::propose(&movable.collect_vec(), &workload).iter().map(wording::proposal).collect();
    Ok(Advice { budget, storage: wording::suggestions(state, &subjects, &names, &steps), partitioning })
}

impl fmt::Display for Advice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A name may hold a line break, which must not end its comment.
        let comment = |text: &str| format!("-- {}", text.replace(char::is_control, " "));
        if self.storage.is_empty() {
            let budget = wording::size(self.budget as f64);
            writeln!(
                f,
                "-- No view or index is worth creating or dropping for the recorded workload, within {budget}."
            )?;
        }
        for Suggestion { statement, reason, .. } in &self.storage {
            writeln!(f, "{}\n{statement};", comment(reason))?;
        }
        self.partitioning.iter().try_for_each(|proposal| writeln!(f, "{}", comment(proposal)))
    }
}

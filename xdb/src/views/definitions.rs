//! The plans by which a catalog's maintained views are kept, made once for each catalog.

use std::sync::{Arc, Mutex, PoisonError};

use itertools::Itertools;
use xdb_frontend::{Catalog, Checked, SystemTable};
use xdb_ir::catalog::{Table, TableId};
use xdb_ir::statement::Statement;
use xdb_passes::Maintained;
use xdb_store::Record;

use super::record::{self, Built};
use crate::database::State;
use crate::error::{Error, Fault};

/// Those of the last catalog that was asked about.
#[derive(Default)]
pub(crate) struct Definitions(Mutex<Option<(Catalog, Arc<Views>)>>);

#[derive(Default)]
pub(crate) struct Views {
    /// Each comes after the views that it reads.
    pub sound: Vec<View>,
    /// Those that this process cannot maintain, as when a function that they call is not registered, with the reason.
    pub broken: Vec<(Arc<Table>, Error)>,
}

pub(crate) struct View {
    pub plans: Arc<Maintained>,
    /// The tables that its query reads, each once.
    pub sources: Vec<Arc<Table>>,
    /// What a state holds if its tables were built by these plans.
    pub record: Record,
}

impl Definitions {
    pub fn of(&self, catalog: &Catalog) -> Arc<Views> {
        let mut last = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let is_same =
            |known: &Catalog| known.declares_the_same(catalog) && std::ptr::eq(known.functions(), catalog.functions());
        if let Some((_, views)) = last.as_ref().filter(|(known, _)| is_same(known)) {
            return views.clone();
        }
        let views = Arc::new(Views::new(catalog));
        *last = Some((catalog.clone(), views.clone()));
        views
    }
}

impl Views {
    fn new(catalog: &Catalog) -> Views {
        let planned =
            catalog.maintained_views().map(|table| View::new(catalog, table).map_err(|why| (table.clone(), why)));
        let (mut waiting, broken): (Vec<View>, _) = planned.partition_result();
        let mut sound = Vec::new();
        // The catalog has no cycles, so one view is always ready.
        while let Some(ready) = waiting.iter().position(|view| !waiting.iter().any(|other| view.reads(other.id()))) {
            sound.push(waiting.remove(ready));
        }
        Views { sound, broken }
    }

    /// Those that can answer for a plan which scans these tables.
    pub fn offered(&self, state: &State, scanned: &[TableId]) -> Vec<Arc<Maintained>> {
        let serves =
            |view: &&View| view.is_built(state) && view.sources.iter().any(|table| scanned.contains(&table.id));
        self.sound.iter().filter(serves).map(|view| view.plans.clone()).collect()
    }
}

impl View {
    fn new(catalog: &Catalog, table: &Arc<Table>) -> Result<View, Error> {
        let refusal = |reason: &dyn std::fmt::Display| {
            let message = format!("`{}` cannot be maintained, because {reason}", table.name);
            Error::new(Fault::NotSupported, message).helped("a SNAPSHOT view takes any query, and REFRESH updates it")
        };
        let query = catalog.view_query(table.id).map_err(|reason| refusal(&reason))?;
        let plans = Maintained::new(table, query.plan).map_err(|reason| refusal(&reason))?;
        let sources = plans.sources().unique_by(|source| source.id).cloned().collect_vec();
        let is_own = |source: &Table| SystemTable::of(source).is_none() && source.is_local();
        if let Some(other) = sources.iter().find(|source| !is_own(source)) {
            return Err(refusal(&format!("the rows of `{}` are not simply in the database's own blocks", other.name)));
        }
        let record = Built::new(&plans, &sources, &query.definitions).to_record();
        Ok(View { plans: Arc::new(plans), sources, record })
    }

    pub fn id(&self) -> TableId {
        self.plans.view().id
    }

    pub fn is_built(&self, state: &State) -> bool {
        state.records.get(&record::name(self.id())) == Some(&self.record)
    }

    fn reads(&self, table: TableId) -> bool {
        self.sources.iter().any(|source| source.id == table)
    }
}

/// Fails, with the reason, if the statement declares a maintained view that cannot be one.
pub(crate) fn refuse_unmaintainable(checked: &Checked) -> Result<(), Error> {
    match &checked.statement {
        Statement::CreateMaintainedView { table, .. } => View::new(&checked.catalog, table).map(drop),
        _ => Ok(()),
    }
}

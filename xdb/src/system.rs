//! The rows of the tables under `xdb.`.

use xdb_column::Batch;
use xdb_frontend::SystemTable;
use xdb_store::{Snapshot, Store};

use crate::error::Error;
use crate::pipeline::Run;
use crate::{advice, external, views};

pub(crate) fn rows(run: &Run<'_>, system: SystemTable) -> Result<Snapshot, Error> {
    let table = system.table();
    let mut rows = Batch::new(table.columns.iter().map(|column| column.ty));
    match system {
        SystemTable::ExternalFiles => external::listing(run, &mut rows)?,
        SystemTable::Settings => advice::Settings::of(run.state).list(&mut rows),
        SystemTable::StorageViews => views::listing::storage_views(run, &mut rows)?,
        SystemTable::Workload => advice::list_workload(run, &mut rows),
    }
    run.store(|| Store::in_memory().create(table.clone()).append(rows))
}

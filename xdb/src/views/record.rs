//! The record of how a maintained view was built: what it reads, and what it keeps beside its rows.
//!
//! Those parts follow from the plans that one release makes. The record describes them, so that any release can open
//! them, and has a fingerprint of the plans, so that a release which plans otherwise builds the view again.

use std::sync::Arc;

use itertools::Itertools;
use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};
use xdb_frontend::Catalog;
use xdb_ir::Type;
use xdb_ir::catalog::{Column, Table, TableId, TableName};
use xdb_passes::Maintained;
use xdb_store::{Record, Records};

use crate::error::{Error, Fault};

const PREFIX: &str = "views/";
/// The first byte of each record.
const VERSION: u8 = 1;

/// Part of the stored format.
#[derive(Serialize, Deserialize)]
pub(super) struct Built {
    view: u64,
    fingerprint: u32,
    /// Whether its query failed when only the time had passed. Its rows are then of no use until it is built again.
    pub is_stale: bool,
    /// The ids of the tables and partitions that it reads.
    pub sources: Vec<u64>,
    /// Each part's id and its columns' types.
    parts: Vec<(u64, Vec<String>)>,
}

pub(super) fn name(view: TableId) -> String {
    format!("{PREFIX}{}", view.0)
}

/// A table of one row: the time at which a view that reads the time is true.
pub(super) fn clock(view: &Table) -> Arc<Table> {
    Arc::new(Table::local(view.id.part(0), view.name.clone(), vec![Column::new("now", Type::TimestampTz)]))
}

impl Built {
    pub fn new(plans: &Maintained, sources: &[Arc<Table>], definitions: &str) -> Built {
        let texts = plans.steps.iter().map(|step| step.whole().to_string()).join("");
        let groups = plans.steps[..plans.steps.len() - 1].iter().map(|step| step.table.clone());
        let parts = groups.chain(plans.is_timed.then(|| clock(plans.view())));
        let types = |table: &Table| table.columns.iter().map(|column| column.ty.to_string()).collect();
        Built {
            view: plans.view().id.0,
            is_stale: false,
            fingerprint: crc32fast::hash((texts + definitions).as_bytes()),
            sources: sources.iter().flat_map(crate::storage::local_shards).map(|shard| shard.id.0).collect(),
            parts: parts.map(|table| (table.id.0, types(&table))).collect(),
        }
    }

    pub fn to_record(&self) -> Record {
        let bytes = postcard::to_extend(self, vec![VERSION]).expect("lists of known length can always be encoded");
        Record { bytes: bytes.into(), files: Vec::new() }
    }

    pub fn all(records: &Records) -> impl Iterator<Item = Result<Built, Error>> {
        let named = records.range(PREFIX.to_owned()..).take_while(|(name, _)| name.starts_with(PREFIX));
        named.map(|(name, record)| {
            let built = record.bytes.strip_prefix(&[VERSION]).and_then(|bytes| postcard::from_bytes(bytes).ok());
            built.ok_or_else(|| {
                Error::new(Fault::Storage, format!("the record {name} is not one that this release reads"))
            })
        })
    }

    pub fn of(records: &Records, view: TableId) -> Option<Built> {
        Built::all(records).flatten().find(|built| built.view() == view)
    }

    pub fn into_stale(self) -> Built {
        Built { is_stale: true, parts: Vec::new(), ..self }
    }

    pub fn is_timed(&self) -> bool {
        self.parts().any(|part| part == self.view().part(0))
    }

    pub fn view(&self) -> TableId {
        TableId(self.view)
    }

    pub fn parts(&self) -> impl Iterator<Item = TableId> {
        self.parts.iter().map(|(id, _)| TableId(*id))
    }
}

/// Descriptions of the tables that maintained views keep beside their rows.
pub(crate) fn stored_parts(records: &Records) -> Result<Vec<Arc<Table>>, Error> {
    let mut tables = Vec::new();
    for built in Built::all(records) {
        for (id, types) in built?.parts {
            let columns = types.iter().map(|text| Catalog::stored_type(text).map(|ty| Column::new("value", ty)));
            let columns = columns.try_collect().map_err(|reason| Error::new(Fault::Storage, reason))?;
            let name = TableName { schema: None, name: "part of a maintained view".into() };
            tables.push(Arc::new(Table::local(TableId(id), name, columns)));
        }
    }
    Ok(tables)
}

/// The tables, and all that those among them which are maintained are made from.
pub(crate) fn with_sources(records: &Records, tables: impl IntoIterator<Item = TableId>) -> FxHashSet<TableId> {
    let (mut reached, mut waiting) = (FxHashSet::from_iter(tables), Built::all(records).flatten().collect_vec());
    let is_read = |built: &Built, reached: &FxHashSet<TableId>| {
        built.parts().chain([built.view()]).any(|id| reached.contains(&id))
    };
    while let Some(next) = waiting.iter().position(|built| is_read(built, &reached)) {
        reached.extend(waiting.swap_remove(next).sources.into_iter().map(TableId));
    }
    reached
}

/// The table, the views that a change to it reaches, and all that those are made from.
pub(super) fn with_readers(records: &Records, table: TableId) -> FxHashSet<TableId> {
    let (mut changed, all) = (FxHashSet::from_iter([table]), Built::all(records).flatten().collect_vec());
    let reads =
        |built: &Built, changed: &FxHashSet<TableId>| built.sources.iter().any(|&id| changed.contains(&TableId(id)));
    while let Some(next) = all.iter().find(|built| !changed.contains(&built.view()) && reads(built, &changed)) {
        changed.insert(next.view());
    }
    with_sources(records, changed)
}

/// The tables that maintenance writes: the views, and their parts.
pub(crate) fn maintained_ids(records: &Records) -> FxHashSet<TableId> {
    Built::all(records).flatten().flat_map(|built| built.parts().chain([built.view()]).collect_vec()).collect()
}

/// As [`maintained_ids`], of the views that were built alike in both.
pub(crate) fn maintained_ids_in_both(these: &Records, those: &Records) -> FxHashSet<TableId> {
    let common = these.iter().filter(|(name, record)| those.get(*name) == Some(record));
    maintained_ids(&common.map(|(name, record)| (name.clone(), record.clone())).collect())
}

//! The tables under `xdb.`, whose rows are the database's to give.

use std::sync::{Arc, LazyLock};

use xdb_ir::Type;
use xdb_ir::catalog::{Column, Table, TableId, TableName};

pub(crate) const SYSTEM_SCHEMA: &str = "xdb";

/// Far above the ids that a catalog gives.
const FIRST_ID: u64 = 1 << 61;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SystemTable {
    ExternalFiles,
    Settings,
    StorageViews,
    Workload,
}

impl SystemTable {
    const ALL: [SystemTable; 4] =
        [SystemTable::ExternalFiles, SystemTable::Settings, SystemTable::StorageViews, SystemTable::Workload];

    pub fn of(table: &Table) -> Option<SystemTable> {
        SystemTable::ALL.get(usize::try_from(table.id.0.checked_sub(FIRST_ID)?).ok()?).copied()
    }

    pub(crate) fn named(name: &str) -> Option<SystemTable> {
        SystemTable::ALL.into_iter().find(|system| *system.table().name.name == *name)
    }

    pub fn table(self) -> &'static Arc<Table> {
        static TABLES: LazyLock<[Arc<Table>; 4]> = LazyLock::new(|| SystemTable::ALL.map(SystemTable::describe));
        &TABLES[self as usize]
    }

    fn describe(self) -> Arc<Table> {
        use Type::{BigInt, Double, Text};
        let (name, columns): (_, &[_]) = match self {
            SystemTable::ExternalFiles => (
                "external_files",
                &[
                    ("table_schema", Text),
                    ("table_name", Text),
                    ("file_number", BigInt),
                    ("path", Text),
                    ("size", BigInt),
                    ("row_count", BigInt),
                    ("version", Text),
                ],
            ),
            SystemTable::Settings => ("settings", &[("adaptive", Text), ("adaptive_space", Text)]),
            SystemTable::StorageViews => (
                "storage_views",
                &[
                    ("table_schema", Text),
                    ("table_name", Text),
                    ("view_name", Text),
                    ("definition", Text),
                    ("bytes", BigInt),
                    ("scan_ms", Double),
                    ("update_ms", Double),
                    ("build_ms", Double),
                ],
            ),
            SystemTable::Workload => {
                ("workload", &[("table_schema", Text), ("table_name", Text), ("shape", Text), ("weight", Double)])
            }
        };
        let columns = columns.iter().map(|&(name, ty)| Column { nullable: false, ..Column::new(name, ty) });
        let name = TableName { schema: Some(SYSTEM_SCHEMA.into()), name: name.into() };
        Arc::new(Table::local(TableId(FIRST_ID + self as u64), name, columns.collect()))
    }
}

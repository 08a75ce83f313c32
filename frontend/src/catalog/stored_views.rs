//! Storage views as they are kept in a table's record. These types are part of the stored format.

use std::sync::Arc;

use itertools::Itertools;
use serde::{Deserialize, Serialize};
use xdb_ir::catalog::Table;
use xdb_ir::view::{Layout, StorageView};

use crate::lower::view_condition;

#[derive(Serialize, Deserialize)]
pub(super) struct StoredView {
    number: u32,
    name: String,
    layout: StoredLayout,
    order: Vec<usize>,
    /// The text, and each name in it with that column's position now.
    condition: Option<(String, Vec<(String, usize)>)>,
}

#[derive(Serialize, Deserialize)]
enum StoredLayout {
    Rows,
    Columns,
    Groups(Vec<Vec<usize>>),
}

impl StoredView {
    pub fn restore(self, table: &Table) -> Result<StorageView, String> {
        let StoredView { number, name, layout, order, condition } = self;
        let layout = match layout {
            StoredLayout::Rows => Layout::Rows,
            StoredLayout::Columns => Layout::Columns,
            StoredLayout::Groups(groups) => Layout::Groups(groups),
        };
        let condition = condition.map(|(text, columns)| {
            let columns = columns.into_iter().map(|(name, position)| (Arc::from(name), position)).collect();
            let written = xdb_grammar::parse_expr(&text).map_err(|_| format!("`{text}` is not a condition"))?;
            view_condition(table, columns, &written, &text)
                .map_err(|problems| problems.iter().map(|problem| &problem.message).join("; "))
        });
        Ok(StorageView { number, name: name.into(), layout, order, condition: condition.transpose()? })
    }
}

impl From<&StorageView> for StoredView {
    fn from(view: &StorageView) -> StoredView {
        let layout = match &view.layout {
            Layout::Rows => StoredLayout::Rows,
            Layout::Columns => StoredLayout::Columns,
            Layout::Groups(groups) => StoredLayout::Groups(groups.clone()),
        };
        let condition = view.condition.as_ref().map(|condition| {
            let columns = condition.columns.iter().map(|(name, position)| (name.to_string(), *position));
            (condition.text.to_string(), columns.collect())
        });
        StoredView { number: view.number, name: view.name.to_string(), layout, order: view.order.clone(), condition }
    }
}

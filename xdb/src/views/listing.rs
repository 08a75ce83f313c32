//! What is shown of storage views: the table `xdb.storage_views`, their definitions, and the lines of EXPLAIN.

use itertools::Itertools;
use xdb_column::Batch;
use xdb_column::scan::Request;
use xdb_frontend::{fold, spelling};
use xdb_grammar::TokenKind;
use xdb_ir::Value;
use xdb_ir::catalog::Table;
use xdb_ir::view::{Condition, Layout, StorageView as Declared};
use xdb_store::{Arrangement, Demand, Extent, OrderedIndex, Preference, Snapshot, StorageView};

use super::cost::Upkept;
use crate::error::Error;
use crate::pipeline::Run;

/// A row for each way in which a local table's rows are kept, with what it costs.
pub(crate) fn storage_views(run: &Run<'_>, rows: &mut Batch) -> Result<(), Error> {
    let views = run.shared.definitions.of(&run.state.catalog);
    for (table, indexes) in run.state.catalog.indexes().filter(|(table, _)| table.is_local()) {
        let snapshot = run.shared.wholes.of(run.state, table)?;
        let extent = snapshot.extent();
        let everything = Demand::of_fields((0..table.columns.len()).collect());
        let blocks = Arrangement::default();
        let mut add = |name: &str, definition: &str, view: &dyn StorageView, bytes: f64| {
            let names = [table.name.schema.as_deref().unwrap_or("public"), &table.name.name, name, definition];
            // An index is no help to a scan of everything, which then reads the blocks.
            let scan = Some(view.scan_cost(&extent, &everything)).filter(|cost| cost.is_finite());
            let scan = scan.unwrap_or_else(|| blocks.scan_cost(&extent, &everything));
            let costs = [scan, view.update_cost(&extent), view.build_cost(&extent)]
                .map(|nanos| Value::Float(nanos.round() / 1e6));
            rows.push(&[&names.map(Value::text)[..], &[Value::Int(bytes as i64)], &costs].concat());
        };
        match views.sound.iter().find(|view| view.id() == table.id) {
            Some(view) => {
                let priced = Upkept::of(run, view)?;
                add(&table.name.name, "MAINTAINED", &priced, priced.bytes(&extent));
            }
            None => add(&table.name.name, "LAYOUT COLUMNS", &blocks, blocks.bytes(&extent)),
        }
        for index in indexes {
            let (definition, priced) =
                (format!("INDEX ({})", names(table, &index.columns)), OrderedIndex(index.columns[0]));
            add(&index.name, &definition, &priced, priced.bytes(&extent));
        }
        for view in &table.views {
            let bytes = snapshot.view_bytes(view.number) as f64;
            add(&view.name, &definition(table, view), &arrangement(&snapshot, &extent, view), bytes);
        }
    }
    Ok(())
}

/// A partial view's share of the rows is told by its size.
pub(crate) fn arrangement(snapshot: &Snapshot, extent: &Extent, view: &Declared) -> Arrangement {
    let whole = Arrangement::of(view, extent.widths.len());
    let share = (snapshot.view_bytes(view.number) as f64 / whole.bytes(extent).max(1.0)).min(1.0);
    Arrangement { share: view.condition.as_ref().map(|_| share), ..whole }
}

/// What follows the table's name in the view's CREATE statement.
pub(crate) fn definition(table: &Table, view: &Declared) -> String {
    let mut text = match &view.layout {
        Layout::Rows => "LAYOUT ROWS".to_owned(),
        Layout::Columns => "LAYOUT COLUMNS".to_owned(),
        Layout::Groups(groups) => {
            format!("LAYOUT GROUPS ({})", groups.iter().map(|group| format!("({})", names(table, group))).join(", "))
        }
    };
    if !view.order.is_empty() {
        text += &format!(" ORDER BY {}", names(table, &view.order));
    }
    text.extend(view.condition.iter().map(|condition| format!(" WHERE {}", renamed(table, condition))));
    text
}

/// A condition's text, with the names that its columns have now.
fn renamed(table: &Table, Condition { text, columns, .. }: &Condition) -> String {
    let (mut shown, mut copied) = (String::new(), 0);
    for token in xdb_grammar::tokens(text).filter(|token| matches!(token.kind, TokenKind::Word | TokenKind::QuotedName))
    {
        let range = token.span.range();
        let written = fold(&text[range.clone()].trim_matches('"').replace("\"\"", "\""));
        let column =
            columns.iter().find(|(name, _)| fold(name) == written).map(|&(_, position)| &table.columns[position].name);
        if let Some(name) =
            column.filter(|name| fold(name) != written && !text[range.end..].trim_start().starts_with('('))
        {
            shown += &text[copied..range.start];
            shown += &spelling(name);
            copied = range.end;
        }
    }
    shown + &text[copied..]
}

/// What each storage view does for a scan, in words.
pub(crate) fn uses(snapshot: &Snapshot, request: &Request) -> Result<Vec<String>, Error> {
    let uses = snapshot.view_uses(request, Preference::Cheapest).map_err(Error::from_store)?;
    let described = uses.iter().filter_map(|used| {
        let view = snapshot.table().views.iter().find(|view| view.number == used.number)?;
        Some(format!("storage view {} gives {} rows to test in {} blocks", view.name, used.rows, used.blocks))
    });
    Ok(described.collect())
}

pub(crate) fn names(table: &Table, columns: &[usize]) -> String {
    columns.iter().map(|&column| spelling(&table.columns[column].name)).join(", ")
}

//! Writes the advisor's choices as FunSQL and as sentences.

use std::sync::Arc;
use std::time::Duration;

use itertools::Itertools;
use rustc_hash::FxHashSet;
use xdb_advisor::keys::Proposal;
use xdb_advisor::layouts::{Design, Step, Subject};
use xdb_frontend::{fold, spelling};
use xdb_ir::catalog::Table;
use xdb_ir::view::{Layout, StorageView};
use xdb_store::{Arrangement, OrderedIndex};

use super::{PREFIX, Suggestion};
use crate::database::State;
use crate::views::listing;

/// `names` has the name of each of each subject's existing views.
pub(super) fn suggestions(
    state: &State,
    subjects: &[Subject<'_>],
    names: &[Vec<Arc<str>>],
    steps: &[Step],
) -> Vec<Suggestion> {
    let indexes = state.catalog.indexes().flat_map(|(_, indexes)| indexes).map(|index| &index.name);
    let views = state.catalog.tables().flat_map(|table| &table.views).map(|view| &view.name);
    let mut taken: FxHashSet<String> = indexes.chain(views).map(|name| fold(name)).collect();
    let suggestion = |step: &Step| match *step {
        Step::Drop { subject, existing, gain } => {
            let Subject { table, extent, existing: all } = &subjects[subject];
            let (design, name) = (&all[existing].design, qualified(table, &names[subject][existing]));
            let kind = if let Design::Index(_) = design { "INDEX" } else { "STORAGE VIEW" };
            let freed = size(design.view().bytes(extent));
            let reason = match gain {
                1.0.. => format!("Frees {freed} and saves writes {:.1?}, which is more than reads gain.", time(gain)),
                ..-1.0 => format!("Frees {freed} for the budget, and costs reads {:.1?}.", time(-gain)),
                _ => format!("Frees {freed}. No recorded query gains from it."),
            };
            Suggestion { statement: format!("DROP {kind} {name}"), gain: time(gain), reason }
        }
        Step::Create { subject, ref design, gain, share } => {
            let Subject { table, extent, .. } = &subjects[subject];
            let (bytes, build) = (design.view().bytes(extent), design.view().build_cost(extent));
            let reason = format!(
                "Expected gain: {:.1?}, or {:.0}% of the recorded queries on {}. Takes {}, and {:.1?} to build.",
                time(gain),
                share * 100.0,
                table.name,
                size(bytes),
                time(build)
            );
            Suggestion { statement: creation(table, design, &mut taken), gain: time(gain), reason }
        }
    };
    steps.iter().map(suggestion).collect()
}

pub(super) fn proposal(Proposal { table, column, rows, partners }: &Proposal<'_>) -> String {
    let partners = partners.iter().unique_by(|other| other.id).map(|other| &other.name).join(", ");
    let alike = if partners.is_empty() { partners } else { format!(", over the same partitions as {partners}") };
    let key = listing::names(table, &[*column]);
    format!("Declare {} PARTITIONED BY HASH ({key}){alike}: about {rows:.0} fewer rows would have moved.", table.name)
}

pub(super) fn size(bytes: f64) -> String {
    match bytes {
        1e9.. => format!("{:.1} GB", bytes / 1e9),
        1e6.. => format!("{:.1} MB", bytes / 1e6),
        1e3.. => format!("{:.1} KB", bytes / 1e3),
        _ => format!("{bytes:.0} bytes"),
    }
}

fn creation(table: &Table, design: &Design, taken: &mut FxHashSet<String>) -> String {
    let column = match design {
        Design::Index(OrderedIndex(column)) => Some(*column),
        Design::Layout(arrangement) => arrangement.order.first().copied(),
    };
    let stem = format!("{PREFIX}{}_{}", table.name.name, column.map_or("layout", |column| &table.columns[column].name));
    let mut names = [stem.clone()].into_iter().chain((2..).map(|number| format!("{stem}_{number}")));
    let name = names.find(|name| taken.insert(fold(name))).unwrap_or_default();
    let on = format!("{} ON {}", spelling(&name), qualified(table, &table.name.name));
    match design {
        Design::Index(OrderedIndex(column)) => format!("CREATE INDEX {on} ({})", listing::names(table, &[*column])),
        Design::Layout(Arrangement { groups, order, .. }) => {
            let layout = match &groups[..] {
                [] => Layout::Columns,
                [all] if all.len() == table.columns.len() => Layout::Rows,
                _ => Layout::Groups(groups.clone()),
            };
            let view = StorageView { number: 0, name: name.into(), layout, order: order.clone(), condition: None };
            format!("CREATE STORAGE VIEW {on} {}", listing::definition(table, &view))
        }
    }
}

/// A name in the table's schema, as a program writes it.
fn qualified(table: &Table, name: &str) -> String {
    table.name.schema.as_deref().into_iter().chain([name]).map(spelling).join(".")
}

fn time(nanos: f64) -> Duration {
    Duration::from_nanos(nanos as u64)
}

//! Brings maintained views from one state to the next: from what changed if that is little, and else from scratch.

use std::sync::Arc;

use itertools::Itertools;
use rustc_hash::{FxHashMap, FxHashSet};
use xdb_column::{Batch, ColumnData};
use xdb_ir::catalog::{Table, TableId};
use xdb_ir::{Plan, Value};
use xdb_passes::{Moment, Step, Versions};
use xdb_store::{Changes, Sameness, Snapshot};

use super::definitions::View;
use super::record::{self, Built};
use crate::cluster::scratch_table;
use crate::database::State;
use crate::error::{Error, Fault};
use crate::pipeline::Run;
use crate::storage::local_shards;

/// A change is followed if it has at most an eighth of its table's rows, within these bounds. The lower one lets two
/// blocks be remade, and the upper one bounds the memory that changes take.
const FOLLOWED_ROWS: (usize, usize) = (150_000, 2_000_000);

/// Why views are maintained, apart from changes to their tables.
#[derive(Clone, Copy)]
pub(crate) enum Due<'a> {
    None,
    Rebuild(TableId),
    /// Only the time has passed. The views that are `read` must be true, and any other that fails is marked as stale.
    Time {
        read: &'a FxHashSet<TableId>,
    },
}

/// Makes the views of `next` true at the run's time, given that those of `before` were.
pub(crate) fn maintain(run: &Run<'_>, before: &State, next: &mut State, due: Due<'_>) -> Result<(), Error> {
    let is_redeclared = !before.catalog.declares_the_same(&next.catalog);
    if is_redeclared {
        forget_dropped(next)?;
    }
    if next.catalog.maintained_views().next().is_none() {
        return Ok(());
    }
    let views = run.shared.definitions.of(&next.catalog);
    let mut upkeep = Upkeep { run, before, next, changes: FxHashMap::default() };
    let sound = views.sound.iter().map(|view| (view.plans.view(), Ok(view)));
    for (table, plans) in views.broken.iter().map(|(table, reason)| (table, Err(reason))).chain(sound) {
        let built = Built::of(&upkeep.next.records, table.id);
        let was_stale = built.as_ref().is_some_and(|built| built.is_stale);
        let is_wanted = match due {
            Due::None => false,
            Due::Rebuild(id) => id == table.id,
            Due::Time { read } => read.contains(&table.id),
        };
        let is_current = plans.is_ok_and(|view| view.is_built(before));
        let needs_work = match (&built, due) {
            (None, _) => true,
            (_, Due::Rebuild(_)) if is_wanted => true,
            (Some(_), Due::Time { .. }) if was_stale => is_wanted,
            (Some(built), _) => {
                let is_replanned = || match plans {
                    Ok(_) => !is_current && !was_stale,
                    Err(_) => run.shared.definitions.of(&before.catalog).sound.iter().any(|it| it.id() == table.id),
                };
                (is_wanted && built.is_timed())
                    || built.sources.iter().any(|&id| upkeep.differs(TableId(id)))
                    || (is_redeclared && is_replanned())
            }
        };
        let outcome = match plans {
            _ if !needs_work => Ok(()),
            Ok(view) if is_current && !(is_wanted && matches!(due, Due::Rebuild(_))) => upkeep.follow_or_rebuild(view),
            Ok(view) => upkeep.rebuild(view),
            Err(reason) => Err(reason.clone()),
        };
        let Err(error) = outcome else { continue };
        let is_blameless = !is_wanted && (was_stale || matches!(due, Due::Time { .. }));
        match built.filter(|_| is_blameless && !error.is_cancelled() && !error.is_internal()) {
            Some(built) => upkeep.mark_stale(built, plans.ok()),
            None => return Err(error.noting(format!("this was in the maintained view `{}`", table.name))),
        }
    }
    Ok(())
}

fn forget_dropped(state: &mut State) -> Result<(), Error> {
    for built in Built::all(&state.records.clone()) {
        let built = built?;
        if !state.catalog.maintained_views().any(|table| table.id == built.view()) {
            forget(state, &built);
        }
    }
    Ok(())
}

fn forget(state: &mut State, built: &Built) {
    built.parts().for_each(|part| drop(state.tables.remove(&part)));
    Arc::make_mut(&mut state.records).remove(&record::name(built.view()));
}

struct Upkeep<'a> {
    run: &'a Run<'a>,
    before: &'a State,
    next: &'a mut State,
    /// For each table that was compared or written. `None` if the change is not worth following.
    changes: FxHashMap<TableId, Option<Arc<Changes>>>,
}

impl Upkeep<'_> {
    fn differs(&self, table: TableId) -> bool {
        let revision = |state: &State| state.tables.get(&table).map(Snapshot::revision);
        revision(self.before) != revision(self.next)
    }

    /// It keeps no parts, neither those that it had nor those that a failed build made.
    fn mark_stale(&mut self, built: Built, view: Option<&View>) {
        forget(self.next, &built);
        view.into_iter()
            .flat_map(|view| &view.plans.steps)
            .filter(|step| step.groups().is_some())
            .for_each(|step| drop(self.next.tables.remove(&step.table.id)));
        let stale = built.into_stale();
        Arc::make_mut(&mut self.next.records).insert(record::name(stale.view()), stale.to_record());
    }

    /// Terms pair rows that never existed together, so an error in them is believed only if the whole query repeats it.
    fn follow_or_rebuild(&mut self, view: &View) -> Result<(), Error> {
        match self.follow(view) {
            Ok(true) => Ok(()),
            Err(error) if error.is_cancelled() || error.is_internal() => Err(error),
            Ok(false) | Err(_) => self.rebuild(view),
        }
    }

    fn rebuild(&mut self, view: &View) -> Result<(), Error> {
        let old = Built::of(&self.next.records, view.id());
        if let Some(old) = old.filter(|_| !view.is_built(self.next)) {
            forget(self.next, &old);
        }
        for step in &view.plans.steps {
            let empty = self.run.shared.store.create(step.table.clone());
            let filled = crate::execute::insert(&mut self.run.within(self.next), &empty, step.whole())?;
            self.next.tables.insert(step.table.id, filled);
            self.changes.remove(&step.table.id);
        }
        if !view.is_built(self.next) {
            Arc::make_mut(&mut self.next.records).insert(record::name(view.id()), view.record.clone());
        }
        self.set_clock(view)
    }

    /// Says whether the changes could be followed.
    fn follow(&mut self, view: &View) -> Result<bool, Error> {
        let mut before = self.run.env;
        if view.plans.is_timed {
            let clock =
                self.before.snapshot(&record::clock(view.plans.view()))?.rows_at(&[0]).map_err(Error::from_store)?;
            before.now = clock.columns[0].value(0).to_bits().unwrap_or_default() as i64;
        }
        for step in &view.plans.steps {
            let (mut scratch, mut versions) = (self.next.clone(), FxHashMap::default());
            for table in step.inputs().unique_by(|table| table.id) {
                let Some(changes) = self.changes_of(table)? else { return Ok(false) };
                if !changes.is_empty() {
                    versions.insert(table.id, self.versions(table, &changes, &mut scratch)?);
                }
            }
            let moment =
                Moment { versions: &|table| versions.get(&table.id).cloned(), before: &before, after: &self.run.env };
            let Some(plan) = step.changes(&moment) else { continue };
            let rows = gather(&mut self.run.within(&scratch), plan)?;
            let stored = self.next.snapshot(&step.table)?;
            let (ids, changes) = match step.groups() {
                Some(_) => super::groups::merge(self.run, self.next, step, &rows)?,
                None => locate(self.run, stored, step, rows)?,
            };
            if !changes.is_empty() {
                let exchange = || stored.delete(&ids)?.append(changes.added.clone());
                let updated = self.run.store_rows(ids.len() + changes.added.rows, exchange)?;
                self.next.tables.insert(step.table.id, updated);
            }
            self.changes.insert(step.table.id, Some(Arc::new(changes)));
        }
        self.set_clock(view).map(|()| true)
    }

    fn changes_of(&mut self, table: &Arc<Table>) -> Result<Option<Arc<Changes>>, Error> {
        if let Some(known) = self.changes.get(&table.id) {
            return Ok(known.clone());
        }
        let shards = local_shards(table).collect_vec();
        let changes = if !shards.iter().any(|shard| self.differs(shard.id)) {
            Some(Changes::none(Vec::new()))
        } else if shards
            .iter()
            .all(|shard| self.before.tables.get(&shard.id).is_some_and(|old| same_columns(old, shard)))
        {
            let wholes = &self.run.shared.wholes;
            let (old, new) = (wholes.of(self.before, table)?, wholes.of(self.next, table)?);
            let most = (new.rows() as usize / 8).clamp(FOLLOWED_ROWS.0, FOLLOWED_ROWS.1);
            new.changes_since(&old, most).map_err(Error::from_store)?
        } else {
            None
        };
        Ok(self.changes.entry(table.id).or_insert(changes.map(Arc::new)).clone())
    }

    /// Adds the table as it was, and its changes, to `scratch`.
    fn versions(&self, table: &Arc<Table>, changes: &Changes, scratch: &mut State) -> Result<Versions, Error> {
        let before = scratch_table(table.columns.clone());
        scratch.tables.insert(before.id, self.run.shared.wholes.of(self.before, table)?);
        let mut hold = |rows: &Batch| {
            let held = scratch_table(table.columns.clone());
            scratch.tables.insert(held.id, Snapshot::of_rows(held.clone(), rows).map_err(Error::from_store)?);
            Ok::<_, Error>(held)
        };
        let [removed, added] = [&changes.removed, &changes.added].map(|rows| (rows.rows > 0).then(|| hold(rows)));
        Ok(Versions { before, removed: removed.transpose()?, added: added.transpose()? })
    }

    fn set_clock(&mut self, view: &View) -> Result<(), Error> {
        if view.plans.is_timed {
            let clock = record::clock(view.plans.view());
            let mut row = Batch::new([clock.columns[0].ty]);
            row.push(&[Value::Timestamp(self.run.env.now)]);
            let stored = self.run.shared.store.create(clock.clone()).append(row).map_err(Error::from_store)?;
            self.next.tables.insert(clock.id, stored);
        }
        Ok(())
    }
}

/// After columns came and went, an old row's values are not where the plans look for them.
fn same_columns(old: &Snapshot, new: &Table) -> bool {
    old.table().columns.iter().map(|column| &column.name).eq(new.columns.iter().map(|column| &column.name))
}

/// All the rows of a plan.
pub(super) fn gather(run: &mut Run<'_>, plan: Plan) -> Result<Batch, Error> {
    let mut all = Batch::new(plan.outputs[0].columns.iter().map(|(_, column)| plan.column_type(*column)));
    run.consume(plan, |batch| {
        (0..batch.rows).for_each(|row| all.push(&batch.row(row).collect_vec()));
        Ok(())
    })?;
    Ok(all)
}

/// The change to a view's own rows, and the ids of those that go. The last column of `rows` says which came.
fn locate(run: &Run<'_>, stored: &Snapshot, step: &Step, mut rows: Batch) -> Result<(Vec<i64>, Changes), Error> {
    let Some(ColumnData::Int(came)) = rows.columns.pop().map(|column| column.data) else {
        return Err(Error::new(Fault::Internal, "a change has no direction"));
    };
    let side = |wanted: bool| xdb_store::take(&rows, came.iter().positions(|&came| (came != 0) == wanted));
    let changes = Changes { removed: side(false), added: side(true) }.net();
    let Batch { rows: count, columns } = &changes.removed;
    let ids = run.store_rows(*count, || stored.locate(columns, *count, Sameness::Identical))?;
    let ids = ids.into_iter().collect::<Option<_>>().ok_or_else(|| out_of_step(step))?;
    Ok((ids, changes))
}

/// A function that is declared immutable and is not can cause this. Outside tests, the view is then built again.
pub(super) fn out_of_step(step: &Step) -> Error {
    let fault = if cfg!(debug_assertions) { Fault::Internal } else { Fault::Storage };
    Error::new(fault, format!("`{}` lacks a row that its tables had", step.table.name))
}

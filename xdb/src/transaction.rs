//! Transactions of several statements. Each runs on its own snapshot, holds no lock, and is validated when it commits.
//!
//! A commit succeeds only if no declaration that bears on answers has changed, nor any table that the transaction read.
//! It is then as if the whole transaction ran at that instant, so the order of commits is a serial order. One that only
//! read takes its place at its snapshot and never fails. Rows that were merely added are added to the table as it is.

use std::sync::Arc;

use rustc_hash::FxHashSet;
use xdb_exec::Cancel;
use xdb_frontend::Catalog;
use xdb_ir::catalog::{Placement, TableId};
use xdb_ir::scalar::Env;
use xdb_ir::statement::Statement;
use xdb_store::{Snapshot, StoreError};

use crate::cluster::decisions::with_decisions_of;
use crate::database::{Shared, State};
use crate::error::{Error, Fault};
use crate::pipeline::Run;
use crate::views::{self, Due};
use crate::{Source, index};

/// Whether a [`crate::Session`] is between BEGIN and its COMMIT or ROLLBACK.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TransactionStatus {
    /// It is not, so each statement commits by itself.
    Idle,
    /// It is.
    Open,
    /// It is, and a statement has failed, so nothing but ROLLBACK will work.
    Failed,
}

pub(crate) struct Transaction {
    pub base: Arc<State>,
    pub state: Arc<State>,
    /// The tables on whose rows the outcome may depend.
    pub read: FxHashSet<TableId>,
    /// What `now()` gives throughout.
    pub began: i64,
    pub read_only: bool,
    pub failed: bool,
}

impl Transaction {
    pub fn new(base: Arc<State>, read_only: bool) -> Transaction {
        Transaction {
            state: base.clone(),
            base,
            read: FxHashSet::default(),
            began: Env::now().now,
            read_only,
            failed: false,
        }
    }

    /// Takes the state that a statement left. `appended` is the table to which it only added rows, if any.
    pub fn advance(&mut self, next: State, appended: Option<TableId>) {
        let is_changed = |id: &TableId| !next.tables.get(id).is_some_and(|after| after.is_same(&self.state.tables[id]));
        // Maintained views are worked out again at the commit if they must be, so changing them reads nothing.
        let maintained = views::maintained_ids(&self.state.records);
        self.read.extend(
            self.state.tables.keys().filter(|id| is_changed(id) && Some(**id) != appended && !maintained.contains(id)),
        );
        self.state = Arc::new(next);
    }

    pub fn commit(self, shared: &Shared, cancel: &Cancel) -> Result<(), Error> {
        if self.failed {
            return Err(Error::new(Fault::TransactionFailed, "a statement failed, so the transaction was rolled back"));
        }
        if Arc::ptr_eq(&self.base, &self.state) {
            return Ok(());
        }
        let writer = shared.writer(cancel)?;
        let is_overtaken = self
            .base
            .tables
            .iter()
            .any(|(id, before)| writer.state.tables.get(id).is_none_or(|now| now.revision() != before.revision()));
        let mut next = shared.workers.install(|| self.rebased(&writer.state))?;
        let source = Source::from("");
        let run = Run::new(shared, &writer.state, cancel, &source);
        if is_overtaken && next.catalog.maintained_views().next().is_some() {
            for id in views::maintained_ids_in_both(&writer.state.records, &next.records) {
                next.tables.extend(writer.state.tables.get(&id).map(|rows| (id, rows.clone())));
            }
            views::maintain(&run, &writer.state, &mut next, Due::None)?;
        }
        index::maintain(&run, &mut next)?;
        writer.commit(next)
    }

    /// The latest state with this transaction's changes, unless that would not be serializable.
    fn rebased(self, latest: &State) -> Result<State, Error> {
        let Transaction { base, state: mine, read, .. } = self;
        let is_redeclared = !declares_the_same(&base, latest);
        if is_redeclared && !(declares_the_same(&base, &mine) && answers_the_same(&base, latest)) {
            return Err(conflict("a declaration"));
        }
        let (mut tables, maintained) = (mine.tables.clone(), views::maintained_ids(&base.records));
        for (id, before) in &base.tables {
            let changed = || conflict(&format!("the table `{}`", before.table().name));
            let now = latest.tables.get(id).ok_or_else(changed)?;
            let is_current = now.revision() == before.revision();
            if !is_current && read.contains(id) {
                return Err(changed());
            }
            // Its own blocks have the replicas of the views that it began with.
            let has_other_views = now.table().views != before.table().views;
            match tables.get_mut(id) {
                Some(table) if table.is_same(before) => *table = now.clone(),
                Some(_) if has_other_views && (read.contains(id) || maintained.contains(id)) => return Err(changed()),
                Some(table) if (!is_current || has_other_views) && !maintained.contains(id) => {
                    *table = append_again(now, before, table)?.ok_or_else(changed)?
                }
                _ => {}
            }
        }
        let declared: &State = if is_redeclared { latest } else { &mine };
        Ok(State { tables, records: with_decisions_of(&declared.records, &latest.records), ..declared.clone() })
    }
}

fn declares_the_same(base: &State, later: &State) -> bool {
    base.catalog.declares_the_same(&later.catalog) && with_decisions_of(&base.records, &later.records) == later.records
}

/// Whether only storage views and plain indexes came or went, as they do at any time in a database that adapts.
fn answers_the_same(base: &State, later: &State) -> bool {
    let earlier = with_decisions_of(&base.records, &later.records);
    let [these, those] =
        [&earlier, &later.records].map(|records| records.iter().filter(|(name, _)| !Catalog::owns_record(name)));
    these.eq(those) && base.catalog.answers_the_same(&later.catalog)
}

/// The table to which a statement adds rows without looking at those that it has, but for their keys.
pub(crate) fn appended_table(statement: &Statement) -> Option<TableId> {
    match statement {
        Statement::Insert { table, .. } | Statement::Load { table, .. } if table.placement == Placement::Local => {
            Some(table.id)
        }
        _ => None,
    }
}

/// `None` if another transaction has taken one of the keys.
fn append_again(now: &Snapshot, before: &Snapshot, after: &Snapshot) -> Result<Option<Snapshot>, Error> {
    match now.append_difference(before, after).and_then(|table| table.reindexed()) {
        Err(StoreError::DuplicateKey { .. }) => Ok(None),
        outcome => outcome.map(Some).map_err(Error::from_store),
    }
}

fn conflict(what: &str) -> Error {
    let message = format!("another transaction changed {what} meanwhile, so this one was rolled back; run it again");
    Error::new(Fault::Conflict, message)
}

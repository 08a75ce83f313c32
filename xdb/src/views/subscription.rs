//! Subscriptions: a thread follows the commits of every process, and tells a callback how one view changed.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{fmt, panic};

use itertools::Itertools;
use xdb_column::{Batch, Column};
use xdb_exec::Cancel;
use xdb_frontend::fold;
use xdb_grammar::ast::ExprKind;
use xdb_ir::catalog;
use xdb_ir::{Type, Value};
use xdb_store::{Changes, Snapshot};

use super::time;
use crate::database::State;
use crate::error::{Error, Fault};
use crate::guard::guarded;
use crate::pipeline::Run;
use crate::{Database, Event, Heading, Rows, Source};

/// How soon the commits of other processes, and the passing of time, are noticed.
const POLL: Duration = Duration::from_millis(100);

/// The rows that a view lost and gained. A row that changed is one of each.
#[derive(Clone, Debug)]
pub struct Change {
    heading: Heading,
    removed: Rows,
    added: Rows,
}

/// Delivers a view's changes until its callback breaks, it fails, or it is dropped.
pub struct Subscription {
    stop: Cancel,
    thread: Option<JoinHandle<Result<(), Error>>>,
}

struct Follower {
    database: Database,
    stop: Cancel,
    /// Folded, with its schema.
    name: (String, String),
    /// The last commit that was seen, and that state at the time of the last look.
    commit: Arc<State>,
    present: State,
}

impl Database {
    /// Calls `callback`, on a thread of its own, with the rows of a materialized view or a local table, and then with
    /// each change to them, by any process. `name` is written as in a program.
    ///
    /// A change is the difference between two committed states, so commits that come close together may arrive as one.
    ///
    /// ```
    /// use std::ops::ControlFlow;
    ///
    /// let database = xdb::Database::in_memory()?;
    /// let mut session = database.session();
    /// session.execute("CREATE TABLE sale (units INT)")?;
    /// session.execute("CREATE MATERIALIZED VIEW total MAINTAINED AS SELECT sum(units) AS units FROM sale")?;
    /// let subscription = database.subscribe("total", |change| {
    ///     let is_there = change.added().iter().any(|row| row.get(0) == xdb::Value::Int(7));
    ///     if is_there { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    /// })?;
    /// session.execute("INSERT INTO sale VALUES (3), (4)")?;
    /// subscription.wait()?;
    /// # Ok::<(), xdb::Error>(())
    /// ```
    pub fn subscribe(
        &self,
        name: &str,
        mut callback: impl FnMut(&Change) -> ControlFlow<()> + Send + 'static,
    ) -> Result<Subscription, Error> {
        let (commit, stop) = (self.0.latest()?, Cancel::default());
        let (database, present) = (self.clone(), State::clone(&commit));
        let mut follower = Follower { database, stop: stop.clone(), name: parse_name(name)?, commit, present };
        let mut rows = guarded(|| follower.look())?;
        let follow = move || {
            let mut change = Some(guarded(|| Change::between(&rows.truncate(), &rows))?);
            while change.is_none_or(|change| callback(&change).is_continue()) {
                follower.database.0.wait_for_commit(&follower.commit, POLL, &follower.stop);
                follower.stop.check().map_err(Error::from_exec)?;
                let earlier = std::mem::replace(&mut rows, guarded(|| follower.look())?);
                change = Some(guarded(|| Change::between(&earlier, &rows))?).filter(|change| !change.is_empty());
            }
            Ok(())
        };
        let thread = thread::Builder::new().name("xdb-subscription".to_owned()).spawn(follow);
        let thread = thread.map_err(|error| Error::new(Fault::Limit, format!("cannot start a thread: {error}")))?;
        Ok(Subscription { stop, thread: Some(thread) })
    }
}

impl Follower {
    /// The view's rows now.
    fn look(&mut self) -> Result<Snapshot, Error> {
        let shared = &self.database.0;
        let latest = shared.latest()?;
        if !Arc::ptr_eq(&latest, &self.commit) {
            (self.present, self.commit) = (State::clone(&latest), latest);
        }
        let table = self.table()?;
        let source = Source::from("");
        if let Some(present) = time::for_table(&Run::new(shared, &self.present, &self.stop, &source), table.id)? {
            self.present = present;
        }
        shared.wholes.of(&self.present, &table)
    }

    fn table(&self) -> Result<Arc<catalog::Table>, Error> {
        let (schema, name) = &self.name;
        let is_named = |table: &&Arc<catalog::Table>| {
            fold(&table.name.name) == *name && fold(table.name.schema.as_deref().unwrap_or("public")) == *schema
        };
        let refusal = |message: String| Err(Error::new(Fault::Usage, message));
        match self.present.catalog.tables().find(is_named) {
            Some(table) if table.is_local() => Ok(table.clone()),
            Some(table) => {
                refusal(format!("`{}` is not in the database's own blocks, so its changes are not seen", table.name))
            }
            None => refusal(format!("there is no materialized view or table named `{name}`")),
        }
    }
}

fn parse_name(text: &str) -> Result<(String, String), Error> {
    let parts = match xdb_grammar::parse_expr(text).map(|expr| expr.kind.clone()) {
        Ok(ExprKind::Column(name)) => name.parts.iter().map(|part| fold(&part.text)).collect_vec(),
        _ => Vec::new(),
    };
    match &parts[..] {
        [name] => Ok(("public".to_owned(), name.clone())),
        [schema, name] => Ok((schema.clone(), name.clone())),
        _ => Err(Error::new(Fault::Usage, format!("`{text}` is not the name of a view"))),
    }
}

impl Change {
    /// The view's columns.
    pub fn heading(&self) -> &Heading {
        &self.heading
    }

    /// The rows that went.
    pub fn removed(&self) -> &Rows {
        &self.removed
    }

    /// The rows that came.
    pub fn added(&self) -> &Rows {
        &self.added
    }

    /// Both as one result, with a first column `_change` that is `-` or `+`. It goes to `listener` as a query's would.
    pub fn replay(&self, mut listener: impl FnMut(Event<'_>)) {
        listener(Event::Start(&self.heading.after_text("_change")));
        for (sign, Rows(rows)) in
            [("-", &self.removed), ("+", &self.added)].into_iter().filter(|(_, it)| !it.is_empty())
        {
            let mut signs = Column::new(Type::Text);
            (0..rows.rows).for_each(|_| signs.push(&Value::text(sign)));
            let columns = [signs].into_iter().chain(rows.columns.iter().cloned()).collect();
            listener(Event::Rows(&Rows(Batch { rows: rows.rows, columns })));
        }
        listener(Event::End);
    }

    fn between(earlier: &Snapshot, later: &Snapshot) -> Result<Change, Error> {
        let heading = Heading::of_table(later.table());
        let changes = later.changes_since(earlier, usize::MAX).map_err(Error::from_store)?;
        let changes = changes.filter(|_| heading == Heading::of_table(earlier.table()));
        let altered = || Error::new(Fault::Usage, format!("the columns of `{}` have changed", later.table().name));
        let Changes { removed, added } = changes.ok_or_else(altered)?;
        Ok(Change { heading, removed: Rows(removed), added: Rows(added) })
    }

    fn is_empty(&self) -> bool {
        self.removed.is_empty() && self.added.is_empty()
    }
}

impl Subscription {
    /// Waits until the callback breaks. It fails if the view is dropped or altered, or if storage fails.
    pub fn wait(mut self) -> Result<(), Error> {
        self.thread
            .take()
            .map_or(Ok(()), |thread| thread.join().unwrap_or_else(|payload| panic::resume_unwind(payload)))
    }
}

impl Drop for Subscription {
    /// The callback is not called once this has returned.
    fn drop(&mut self) {
        self.stop.cancel();
        if let Some(thread) = self.thread.take().filter(|thread| thread.thread().id() != thread::current().id()) {
            let _ = thread.join();
        }
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscription").finish_non_exhaustive()
    }
}

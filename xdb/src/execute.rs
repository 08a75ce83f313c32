//! What each kind of checked statement does. Readers give events; writers give the next state, and change nothing.

use std::ops::ControlFlow;
use std::time::Instant;

use xdb_column::Batch;
use xdb_frontend::Checked;
use xdb_ir::statement::Statement;
use xdb_ir::view::Upkeep;
use xdb_ir::{Plan, Program, Type, Value};
use xdb_store::Snapshot;

use crate::database::State;
use crate::error::{Error, Fault};
use crate::pipeline::{FEW_ROWS, Run};
use crate::views::{self, Due};
use crate::{Event, Heading, Rows, advice, cluster, constant, external, index, transfer};

pub(crate) type Listener<'a> = &'a mut (dyn FnMut(Event<'_>) -> ControlFlow<()> + Send);

/// Whether the statement may change the database, and so is for [`write`] instead of [`read`].
pub(crate) fn writes(statement: &Statement) -> bool {
    !matches!(statement, Statement::Query(_) | Statement::Explain { .. } | Statement::CopyTo { .. })
}

pub(crate) fn result_count(statement: &Statement) -> usize {
    match statement {
        Statement::Query(plan) => plan.outputs.len(),
        Statement::Explain { .. } => 1,
        _ => 0,
    }
}

pub(crate) fn read(run: &mut Run<'_>, statement: Statement, listener: Listener<'_>) -> Result<(), Error> {
    match statement {
        Statement::Query(plan) => query(run, plan, listener),
        Statement::Explain { analyze, statement } => {
            let plan = statement.plan().ok_or_else(|| Error::new(Fault::Internal, "EXPLAIN of no plan"))?;
            explain(run, plan, analyze, listener)
        }
        Statement::CopyTo { rows, file } => transfer::copy_to(run, rows, &file),
        _ => Err(Error::new(Fault::Internal, "a statement that writes was run as a reader")),
    }
}

/// The state that a statement leaves, with its views and indexes up to date and its declarations ready to be stored.
pub(crate) fn write(run: &mut Run<'_>, checked: Checked) -> Result<State, Error> {
    run.check_cancel()?;
    let (due, written) = match &checked.statement {
        Statement::RefreshView { table, upkeep: Upkeep::Maintained, .. } => (Due::Rebuild(table.id), None),
        Statement::Insert { table, .. } | Statement::Update { table, .. } | Statement::Delete { table, .. } => {
            (Due::None, Some(table.id))
        }
        _ => (Due::None, None),
    };
    let may_change_indexes = matches!(
        checked.statement,
        Statement::CreateTable { .. } | Statement::CreateIndex { .. } | Statement::DropIndexes(_) | Statement::Drop(_)
    );
    let mut next = change(run, checked)?;
    if may_change_indexes {
        external::maintain(run, &mut next)?;
    }
    views::maintain(run, run.state, &mut next, due)?;
    if !run.state.catalog.declares_the_same(&next.catalog) {
        next.forget_undeclared()?;
    }
    index::maintain(run, &mut next)?;
    if run.shared.journal.is_some() {
        next.record_declarations(&run.state.catalog)?;
    }
    written.into_iter().for_each(|table| advice::observe_write(run, table));
    Ok(next)
}

fn change(run: &mut Run<'_>, checked: Checked) -> Result<State, Error> {
    if cluster::writes_servers(&checked.statement) {
        return cluster::write(run, checked);
    }
    let state = run.state;
    let mut tables = state.tables.clone();
    let changed: Vec<Snapshot> = match checked.statement {
        Statement::Insert { table, rows, .. } => vec![insert(run, state.snapshot(&table)?, rows)?],
        Statement::Update { table, rows, assigned } => vec![update(run, state.snapshot(&table)?, rows, &assigned)?],
        Statement::Delete { table, rows } => {
            let (ids, _) = changes(run, rows, &[])?;
            let snapshot = state.snapshot(&table)?;
            vec![run.store(|| snapshot.delete(&ids))?]
        }
        Statement::Truncate(list) => {
            list.iter().map(|table| Ok(state.snapshot(table)?.truncate())).collect::<Result<_, Error>>()?
        }
        Statement::Load { table, columns, file, .. } => {
            vec![transfer::load(run, state.snapshot(&table)?, columns.as_deref(), &file)?]
        }
        Statement::CreateTable { table, rows, .. } => {
            if table.files().is_some() {
                return Ok(State { catalog: checked.catalog, tables, ..state.clone() });
            }
            let empty = run.shared.store.create(table);
            vec![rows.map_or(Ok(empty.clone()), |rows| insert(run, &empty, rows))?]
        }
        Statement::AlterTable(alter) => {
            let before = state.snapshot(&alter.before)?;
            let altered = match alter.rows {
                Some(rows) => {
                    run.store(|| before.recheck())?;
                    insert(run, &run.shared.store.create(alter.after), rows)?
                }
                None => run.store(|| before.redescribe(alter.after))?,
            };
            run.summary.rows_changed = None;
            vec![altered]
        }

        Statement::RefreshView { table, rows, upkeep: Upkeep::Snapshot } => {
            vec![insert(run, &state.snapshot(&table)?.truncate(), rows)?]
        }
        Statement::Set(setting) => return Ok(advice::Settings::change(state, setting)),
        Statement::Refresh(table) => return external::refresh(run, &table),
        Statement::CreateIndex { table, .. } if table.files().is_some() => Vec::new(),
        Statement::CreateIndex { table, .. } => vec![index::redeclare(run, table)?],
        Statement::DropIndexes(list) => list
            .into_iter()
            .filter(|(table, _)| table.files().is_none())
            .map(|(table, _)| index::redeclare(run, table))
            .collect::<Result<_, _>>()?,
        // What is dropped, and views, follow from the catalog. ANALYZE has no work: a snapshot has its own statistics.
        Statement::Drop(_)
        | Statement::CreateMaintainedView { .. }
        | Statement::CreateStorageView { .. }
        | Statement::DropStorageViews(_)
        | Statement::RefreshView { .. }
        | Statement::Analyze(_)
        | Statement::CreateConnection(_)
        | Statement::CreateView { .. }
        | Statement::CreateSchema(_)
        | Statement::Nothing => Vec::new(),
        Statement::Query(_)
        | Statement::Explain { .. }
        | Statement::CopyTo { .. }
        | Statement::Transaction(_)
        | Statement::Checkpoint => {
            return Err(Error::new(Fault::Internal, "a statement that changes nothing was run as a writer"));
        }
    };
    tables.extend(changed.into_iter().map(|snapshot| (snapshot.table().id, snapshot)));
    Ok(State { catalog: checked.catalog, tables, ..state.clone() })
}

/// Turns the batches of a plan's outputs into events. An output with no rows has no batch, but is a result too.
struct Results<'a> {
    headings: Vec<Heading>,
    started: usize,
    listener: Listener<'a>,
}

impl Results<'_> {
    /// Ends and starts results until `count` have started.
    fn start(&mut self, count: usize) -> ControlFlow<()> {
        while self.started < count {
            if self.started > 0 {
                (self.listener)(Event::End)?;
            }
            (self.listener)(Event::Start(&self.headings[self.started]))?;
            self.started += 1;
        }
        ControlFlow::Continue(())
    }

    fn deliver(&mut self, output: usize, batch: Batch) -> ControlFlow<()> {
        self.start(output + 1)?;
        (self.listener)(Event::Rows(&Rows(batch)))
    }

    fn finish(mut self) {
        if self.start(self.headings.len()).is_continue() && self.started > 0 {
            let _ = (self.listener)(Event::End);
        }
    }
}

fn query(run: &mut Run<'_>, plan: Plan, listener: Listener<'_>) -> Result<(), Error> {
    advice::observe_keys(run, &plan);
    let headings = plan.outputs.iter().map(|output| Heading::of_output(&plan, output)).collect();
    let mut results = Results { headings, started: 0, listener };
    if run.evaluate(plan, |output, batch| results.deliver(output, batch))?.is_continue() {
        results.finish();
    }
    Ok(())
}

fn explain(run: &mut Run<'_>, plan: &Plan, analyze: bool, listener: Listener<'_>) -> Result<(), Error> {
    let text = plan_text(run, plan, analyze)?;
    let mut lines = Batch::new([Type::Text]);
    text.lines().for_each(|line| lines.push(&[Value::text(line)]));
    let mut results = Results { headings: vec![Heading::of_text("plan")], started: 0, listener };
    if results.deliver(0, lines).is_continue() {
        results.finish();
    }
    Ok(())
}

/// A line for each scan that has more than one way in.
pub(crate) fn access_text(run: &mut Run<'_>, program: &Program) -> Result<String, Error> {
    Ok(index::explain(run, program)? + &external::explain(run, program)?)
}

/// The plan that would run. With `analyze` it does run, and the text ends with what each of its parts did.
pub(crate) fn plan_text(run: &mut Run<'_>, plan: &Plan, analyze: bool) -> Result<String, Error> {
    if cluster::reads_servers(plan) {
        return cluster::explain(run, plan, analyze);
    }
    let program = run.optimize(plan.clone())?;
    let mut text = program.to_string() + &access_text(run, &program)?;
    if analyze {
        let (started, checking) = (Instant::now(), run.summary.compile_time);
        let rows = run.consume(plan.clone(), |_| Ok(()))?;
        let compiling = run.summary.compile_time;
        let running = (started.elapsed() + checking).saturating_sub(compiling);
        text += &run.profile.to_string();
        text += &format!("rows: {rows}, compiling: {compiling:.1?}, running: {running:.1?}\n");
    }
    Ok(text)
}

pub(crate) fn insert(run: &mut Run<'_>, snapshot: &Snapshot, rows: Plan) -> Result<Snapshot, Error> {
    let mut appender = snapshot.appender();
    let workers = &run.shared.workers;
    let mut pushed = 0;
    let mut take = |batch: Batch| {
        pushed += batch.rows;
        let push = || appender.push(batch);
        if pushed < FEW_ROWS { push() } else { workers.install(push) }.map_err(Error::from_store)
    };
    match constant::rows(&rows) {
        Some(batch) => take(batch)?,
        None => drop(run.consume(rows, take)?),
    }
    run.summary.rows_changed = Some(pushed as u64);
    if pushed < FEW_ROWS && appender.is_light() {
        appender.finish().map_err(Error::from_store)
    } else {
        run.store(|| appender.finish())
    }
}

fn update(run: &mut Run<'_>, snapshot: &Snapshot, rows: Plan, assigned: &[usize]) -> Result<Snapshot, Error> {
    let (ids, values) = changes(run, rows, assigned)?;
    run.store(|| snapshot.update(&ids, assigned, &values))
}

/// The row ids that an UPDATE or DELETE names, and those rows' new values in the `assigned` columns.
fn changes(run: &mut Run<'_>, mut rows: Plan, assigned: &[usize]) -> Result<(Vec<i64>, Vec<Batch>), Error> {
    let output = &mut rows.outputs[0];
    output.columns =
        assigned.iter().map(|position| position + 1).chain([0]).map(|i| output.columns[i].clone()).collect();
    let (mut ids, mut values) = (Vec::new(), Vec::new());
    let count = run.consume(rows, |mut batch| {
        match batch.columns.pop().map(|column| column.data) {
            Some(xdb_column::ColumnData::Int(more)) => ids.extend(more),
            _ => return Err(Error::new(Fault::Internal, "a changed row has no id")),
        }
        values.push(batch);
        Ok(())
    })?;
    run.summary.rows_changed = Some(count);
    Ok((ids, values))
}

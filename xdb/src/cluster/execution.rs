//! Runs a plan that reads servers: its fragments in waves, and then the rest in local kernels.
//!
//! A wave is every fragment whose inputs are ready. Its rows are held here, so no later failure repeats it, and nothing
//! is delivered before every wave has succeeded. After a wave whose size was far from its estimate, what is left is
//! planned again. A task that no server can do runs in local kernels, on rows that are fetched for it.

use std::fmt::Write;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use itertools::Itertools;
use rustc_hash::FxHashMap;
use xdb_cluster::tracker::{self, Finished};
use xdb_cluster::{Failure, Spool};
use xdb_column::Batch;
use xdb_ir::analysis::Analysis;
use xdb_ir::catalog::{Table, TableId};
use xdb_ir::program::{Delivery, Remote};
use xdb_ir::statement::Statement;
use xdb_ir::{NodeId, Op, Output, Plan, Program, ScanField, Type};

use super::held::Held;
use super::piece::Piece;
use super::plans::{remainder, with_a_column};
use super::servers::OrFail;
use super::whole::Whole;
use super::{Deliver, fragment, planning, plans};
use crate::database::State;
use crate::error::{Error, Fault};
use crate::pipeline::Run;

/// A size that is off by this factor, and not small either way, is worth a new plan.
const SURPRISE: f64 = 10.0;
const SMALL_ROWS: f64 = 1000.0;
const MOST_PLANS: usize = 3;

pub struct Execution<'a> {
    run: &'a Run<'a>,
    held: FxHashMap<TableId, Held>,
    fragments: usize,
    /// For the progress bar, the tasks of earlier waves and those that are planned for later ones.
    earlier_tasks: usize,
    later_tasks: usize,
    /// A line for each fragment and task that has run.
    pub report: String,
    /// The rows of each fragment that ran as it was first planned, by its root.
    pub first_sizes: Vec<(NodeId, u64)>,
}

/// The table that holds the rows of each node that has run.
type Done = FxHashMap<NodeId, Arc<Table>>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    /// The planner chose the fragment, and a server may turn out unable to do it.
    Planned,
    /// The fragment only reads a table, so there is nothing to fall back on.
    Fetch,
}

impl<'a> Execution<'a> {
    pub fn new(run: &'a Run<'a>) -> Execution<'a> {
        Execution {
            run,
            held: FxHashMap::default(),
            fragments: 0,
            earlier_tasks: 0,
            later_tasks: 0,
            report: String::new(),
            first_sizes: Vec::new(),
        }
    }

    pub fn evaluate(&mut self, plan: Plan, deliver: Deliver<'_>) -> Result<ControlFlow<()>, Error> {
        planning::check_readable(self.run, &plan)?;
        let started = Instant::now();
        if let Some(whole) = Whole::of(self.run, &Statement::Query(plan.clone()), None)? {
            match whole.query(self.run, &plan, deliver)? {
                Ok(flow) => {
                    self.note(format!("ran whole on {}: {:.1?}", whole.server.name(), started.elapsed()));
                    return Ok(flow);
                }
                Err(refusal) => self.note(format!("fell back on fragments: {refusal}")),
            }
        }
        let mut rest = plan;
        for round in 1..=MOST_PLANS {
            let state = self.state_for(&rest)?;
            let program = planning::plan(&self.run.on(&state), rest, None)?;
            let (mut pending, mut done) = (program.remote.iter().collect_vec(), Done::default());
            while !pending.is_empty() {
                let wave = next_wave(&program.plan, &mut pending);
                self.later_tasks = pending.iter().map(|remote| remote.tasks.len()).sum();
                self.run_wave(&program.plan, &program.remote, &wave, &mut done, Origin::Planned)?;
                if round < MOST_PLANS && wave.iter().any(|remote| self.is_surprise(&program, remote.root, &done)) {
                    break;
                }
            }
            self.fragments += program.remote.len();
            if round == 1 {
                let size = |(&root, table): (&NodeId, &Arc<Table>)| Some((root, self.held.get(&table.id)?.rows()));
                self.first_sizes = done.iter().filter_map(size).collect();
            }
            rest = remainder(&program.plan, program.plan.outputs.clone(), &done);
            if pending.is_empty() {
                break;
            }
            self.note("planned the rest again, from real sizes".to_owned());
        }
        self.finish(rest, deliver)
    }

    /// Fetches what the plan scans on servers, and runs it in local kernels.
    fn finish(&mut self, mut plan: Plan, deliver: Deliver<'_>) -> Result<ControlFlow<()>, Error> {
        let fetches = fragment::fetches(self.run, &plan);
        if !fetches.is_empty() {
            let mut done = Done::default();
            self.run_wave(&plan, &fetches, &fetches.iter().collect_vec(), &mut done, Origin::Fetch)?;
            plan = remainder(&plan, plan.outputs.clone(), &done);
        }
        let Some(outputs) = plan.outputs.iter().map(|output| self.as_held(&plan, output)).collect::<Option<Vec<_>>>()
        else {
            let state = self.state_for(&plan)?;
            return self.run.on(&state).evaluate(plan, deliver);
        };
        for (output, (held, positions)) in outputs.into_iter().enumerate() {
            for batch in held.batches() {
                self.run.check_cancel()?;
                let batch = batch?;
                let columns = positions.iter().map(|&position| batch.columns[position].clone()).collect();
                if deliver(output, Batch { rows: batch.rows, columns }).is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    /// The held rows and the positions among their columns, if the output is no more than that.
    fn as_held(&self, plan: &Plan, output: &Output) -> Option<(&Held, Vec<usize>)> {
        let Op::Scan { table, columns } = &plan[output.node].op else { return None };
        let position = |(_, wanted): &(_, _)| match columns.iter().find(|(id, _)| id == wanted)? {
            (_, ScanField::Column(position)) => Some(*position),
            (_, ScanField::RowId) => None,
        };
        Some((self.held.get(&table.id)?, output.columns.iter().map(position).collect::<Option<_>>()?))
    }

    /// The wave is some of `all` the plan's fragments.
    fn run_wave(
        &mut self,
        plan: &Plan,
        all: &[Remote],
        wave: &[&Remote],
        done: &mut Done,
        origin: Origin,
    ) -> Result<(), Error> {
        let mut pieces = Vec::new();
        for (position, remote) in wave.iter().enumerate().filter(|(_, remote)| !remote.tasks.is_empty()) {
            let inputs = self.exchange(plan, remote, done)?;
            let piece = |task| Piece::new(&self.run.shared.servers, plan, (position, remote), task, &inputs);
            pieces.extend(remote.tasks.iter().map(piece));
        }
        let mut tracked = self.track(&pieces, origin)?;
        let mut outcomes: Vec<Vec<(String, Spool)>> = wave.iter().map(|_| Vec::new()).collect();
        for (index, piece) in pieces.into_iter().enumerate() {
            let sent: u64 = self.inputs(&piece.plan).map(Held::rows).sum();
            let (rows, place, time, remarks) = match tracked.remove(&index) {
                Some(Finished { rows, server, time, lost, overtaken }) => {
                    let lost = lost.iter().map(|name| format!(", repeated after losing {name}"));
                    let overtaken = overtaken.iter().map(|name| format!(", overtook {name}"));
                    (rows, server, time, lost.chain(overtaken).collect())
                }
                None => {
                    let started = Instant::now();
                    (self.spool(piece.plan)?, "local kernels".into(), started.elapsed(), String::new())
                }
            };
            let line = format!("{} on {place}: {sent} rows in, {}{remarks}", piece.subject, amount(&rows, time));
            outcomes[piece.fragment].push((line, rows));
        }
        for (remote, outcomes) in wave.iter().zip(outcomes) {
            let (lines, spools): (Vec<_>, Vec<_>) =
                outcomes.into_iter().map(|(line, rows)| (line, Arc::new(rows))).unzip();
            let held = Held::new(types(plan, remote.root), spools);
            let number = self.fragments + all.iter().take_while(|earlier| earlier.root != remote.root).count() + 1;
            self.note(format!("fragment {number}: {} rows, {} bytes", held.rows(), held.bytes()));
            lines.into_iter().for_each(|line| self.note(format!("  {line}")));
            done.insert(remote.root, self.hold(held));
        }
        Ok(())
    }

    /// Runs the pieces that servers can do, and gives their results by position.
    fn track(&mut self, pieces: &[Piece], origin: Origin) -> Result<FxHashMap<usize, Finished>, Error> {
        let (mut positions, mut tasks, mut reasons) = (Vec::new(), Vec::new(), Vec::new());
        for (position, piece) in pieces.iter().enumerate() {
            let mut unable = Vec::new();
            let choice = |run: &Run<'_>, server| {
                let choice = fragment::choice(run, &piece.plan, server, &self.held, piece.largest)?;
                Ok(choice.map_err(|reason| unable.push(reason)).ok())
            };
            let choices = fragment::reachable(self.run, &piece.connections, choice)
                .map_err(|error| Error::from_cluster(tracker::no_replica(&piece.subject, &[error])))?;
            if !choices.is_empty() {
                let fields = plans::fields(&piece.plan, &piece.plan.outputs[0]);
                tasks.push(tracker::Task { group: piece.fragment, subject: piece.subject.clone(), fields, choices });
                positions.push(position);
            } else if origin == Origin::Fetch && !piece.connections.is_empty() {
                let message = format!("no server can read {}: {}", piece.subject, unable.join("; "));
                return Err(Error::new(Fault::NotSupported, message));
            } else {
                reasons.extend(unable);
            }
        }
        reasons.into_iter().unique().for_each(|reason| self.note(format!("fell back on local kernels: {reason}")));
        let (meter, earlier, later) = (&self.run.meter, self.earlier_tasks, self.later_tasks);
        self.earlier_tasks += tasks.len();
        let mut observe = |progress: tracker::Progress| {
            meter.start((earlier + progress.tasks + later) as u64);
            meter.advance((earlier + progress.finished) as u64);
        };
        match tracker::run(&tasks, &self.run.stop(), &mut observe) {
            // A server has limits, and values that it cannot hold, which local kernels do not have.
            Err(error)
                if origin == Origin::Planned
                    && matches!(error.failure, Failure::Refused | Failure::Unrepresentable) =>
            {
                self.note(format!("fell back on local kernels: {error}"));
                Ok(FxHashMap::default())
            }
            finished => Ok(positions.into_iter().zip(finished.or_fail()?).collect()),
        }
    }

    /// For each of the fragment's inputs, the rows for all tasks, or those for each partition.
    fn exchange(&mut self, plan: &Plan, remote: &Remote, done: &mut Done) -> Result<Vec<Vec<Arc<Table>>>, Error> {
        let mut inputs = Vec::new();
        for input in &remote.inputs {
            let table = self.compute(plan, input.node, done)?;
            inputs.push(match &input.delivery {
                Delivery::Broadcast => vec![table],
                Delivery::Repartition { columns, like } => {
                    let position = |column| plan[input.node].columns.iter().position(|each| each == column);
                    let routing = columns.iter().map(position).collect::<Option<Vec<_>>>().zip(like.partitioning());
                    let (key, partitioning) =
                        routing.ok_or_else(|| Error::new(Fault::Internal, "an exchange has no key"))?;
                    let parts = self.held[&table.id].split(self.run, &key, partitioning)?;
                    parts.into_iter().map(|part| self.hold(part)).collect()
                }
            });
        }
        Ok(inputs)
    }

    /// Holds the rows of a node, and first those of the shared nodes below it, so that all readers see the same rows.
    fn compute(&mut self, plan: &Plan, node: NodeId, done: &mut Done) -> Result<Arc<Table>, Error> {
        let (uses, mut analysis) = (plan.use_counts(), Analysis::default());
        let (mut needed, mut unvisited) = (Vec::new(), vec![node]);
        while let Some(next) = unvisited.pop() {
            if !done.contains_key(&next) && !needed.contains(&next) {
                needed.push(next);
                unvisited.extend(&plan[next].inputs);
            }
        }
        for next in needed.into_iter().sorted() {
            let is_shared =
                uses[&next] > 1 && !plan[next].inputs.is_empty() && analysis.open_loops(plan, next).is_empty();
            if next == node || is_shared {
                let rows = self.spool(with_a_column(remainder(plan, vec![plans::output(plan, next)], done)))?;
                done.insert(next, self.hold(Held::new(types(plan, next), vec![Arc::new(rows)])));
            }
        }
        Ok(done[&node].clone())
    }

    fn spool(&mut self, plan: Plan) -> Result<Spool, Error> {
        let (mut spool, mut kept) = (Spool::default(), Ok(()));
        let _ = self.finish(plan, &mut |_, batch| {
            kept = spool.push(batch);
            if kept.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        kept.or_fail().map(|()| spool)
    }

    /// The statement's state, with the held rows that the plan scans as local tables.
    fn state_for(&mut self, plan: &Plan) -> Result<State, Error> {
        let mut state = self.run.state.clone();
        for (_, table) in plans::scans(plan) {
            if let Some(held) = self.held.get_mut(&table.id) {
                state.tables.insert(table.id, held.snapshot(self.run)?);
            }
        }
        Ok(state)
    }

    fn inputs(&self, plan: &Plan) -> impl Iterator<Item = &Held> {
        plans::scans(plan).filter_map(|(_, table)| self.held.get(&table.id)).collect_vec().into_iter()
    }

    fn is_surprise(&self, program: &Program, node: NodeId, done: &Done) -> bool {
        let actual = (self.held[&done[&node].id].rows() as f64).max(SMALL_ROWS);
        let expected = program.annotations.get(&node).map_or(actual, |annotation| annotation.rows.max(SMALL_ROWS));
        actual.max(expected) > SURPRISE * actual.min(expected)
    }

    fn hold(&mut self, held: Held) -> Arc<Table> {
        let table = held.table.clone();
        self.held.insert(table.id, held);
        table
    }

    fn note(&mut self, line: String) {
        let _ = writeln!(self.report, "{line}");
    }
}

/// Takes out the fragments that read none of the others.
fn next_wave<'p>(plan: &Plan, pending: &mut Vec<&'p Remote>) -> Vec<&'p Remote> {
    let roots = pending.iter().map(|remote| remote.root).collect_vec();
    let is_ready = |remote: &mut &Remote| {
        !plan.post_order(remote.inputs.iter().map(|input| input.node)).iter().any(|node| roots.contains(node))
    };
    pending.extract_if(.., is_ready).collect()
}

/// The types in which a node's rows are held.
fn types(plan: &Plan, node: NodeId) -> Vec<Type> {
    let types = plan[node].columns.iter().map(|&column| plan.column_type(column)).collect_vec();
    if types.is_empty() { vec![Type::Boolean] } else { types }
}

fn amount(rows: &Spool, time: Duration) -> String {
    format!("{} rows out, {} bytes, {time:.1?}", rows.rows(), rows.bytes())
}

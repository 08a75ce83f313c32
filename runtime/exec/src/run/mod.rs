//! Runs a job: each stage's pipelines on all threads, and then what completes the stage's target.

mod merge;
mod paired;
mod pipeline;

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Instant;

use xdb_column::scan::Request;
use xdb_ir::scalar::Env;

use crate::abi::Kernel;
use crate::arena::Arena;
use crate::frame::Frame;
use crate::input::Morsels;
use crate::job::{Fill, Input, Job, JoinFilter, Slot, Stage, Target};
use crate::join::{JoinHeader, JoinTable};
use crate::memory::Buffer;
use crate::output::{Deliver, Outlet};
use crate::recursion::Recursion;
use crate::rows::{RowWriter, Rows};
use crate::{
    Cancel, ExecError, MemoryBudget, Meter, PipelineProfile, Profile, StageProfile, Workers, join, sort, window,
};
use pipeline::Progress;

/// What a query runs with.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub workers: &'a Workers,
    pub cancel: &'a Cancel,
    pub memory: &'a Arc<MemoryBudget>,
    pub env: &'a Env,
    pub meter: &'a Meter,
}

/// Runs the job, giving each output's rows to `deliver` in order.
///
/// # Safety
/// The kernels must have been generated for this job, by the contract in [`crate::abi`].
pub unsafe fn run(
    job: &Job,
    kernels: &[Kernel],
    context: &Context<'_>,
    deliver: &mut Deliver<'_>,
) -> Result<Profile, ExecError> {
    let slots = (0..job.slots).map(|_| Stored::Nothing).collect();
    let joins = vec![JoinHeader::default(); job.slots];
    let spilled_before = context.memory.spilled();
    context.meter.start(scanned_morsels(&job.stages));
    let mut run = Run { job, kernels, context, slots, joins, kept: Vec::new(), profile: Profile::default() };
    let _ = run.stages(&job.stages, deliver)?;
    Ok(Profile { spilled_bytes: context.memory.spilled() - spilled_before, ..run.profile })
}

/// The measure of a job's work that is known before it starts.
fn scanned_morsels(stages: &[Stage]) -> u64 {
    let fills = stages.iter().filter_map(|stage| if let Stage::Fill(fill) = stage { Some(fill) } else { None });
    let morsels = fills.flat_map(|fill| &fill.pipelines).map(|pipeline| match &pipeline.input {
        Input::Scan { source, .. } => source.morsels() as u64,
        _ => 0,
    });
    morsels.sum()
}

struct Run<'a> {
    job: &'a Job,
    kernels: &'a [Kernel],
    context: &'a Context<'a>,
    slots: Vec<Stored<'a>>,
    joins: Vec<JoinHeader>,
    /// The strings and lists that stored rows point to.
    kept: Vec<Buffer>,
    profile: Profile,
}

enum Stored<'a> {
    Nothing,
    Rows(Rows),
    Join(Arc<JoinTable>),
    Recursion(Recursion),
    /// A join's table that the pipeline which probes it will build, a partition at a time.
    Paired(&'a Fill),
}

impl<'a> Run<'a> {
    fn stages(&mut self, stages: &'a [Stage], deliver: &mut Deliver<'_>) -> Result<ControlFlow<()>, ExecError> {
        for stage in stages {
            self.context.cancel.check()?;
            match stage {
                Stage::Fill(fill @ Fill { target: Target::Output { index, columns }, .. }) => {
                    if self.output(fill, *index, columns, deliver)?.is_break() {
                        return Ok(ControlFlow::Break(()));
                    }
                }
                Stage::Fill(fill @ Fill { target: Target::Join { slot, .. }, .. }) if self.is_worth_pairing(fill) => {
                    self.slots[slot.0] = Stored::Paired(fill);
                }
                Stage::Fill(fill) => self.fill(fill)?,
                Stage::Free(slot) => self.slots[slot.0] = Stored::Nothing,
                Stage::Loop { slot, enough, body } => {
                    while let Stored::Recursion(recursion) = &self.slots[slot.0]
                        && !recursion.is_finished()
                        && enough.is_none_or(|enough| recursion.count < enough)
                    {
                        // A loop's body has no output, so it never breaks.
                        let _ = self.stages(body, deliver)?;
                    }
                }
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    fn output(
        &mut self,
        fill: &Fill,
        index: usize,
        columns: &[usize],
        deliver: &mut Deliver<'_>,
    ) -> Result<ControlFlow<()>, ExecError> {
        let fields: Vec<_> = columns.iter().map(|&column| fill.layout.fields[column].clone()).collect();
        let outlet = Outlet::new(index, &fields, deliver);
        let submit = |sequence, rows: &Rows, portion| outlet.submit(sequence, rows, portion);
        let mut frames: Vec<Frame<'_>> = self.frames(fill);
        frames.iter_mut().for_each(|frame| frame.submit = Some(&submit));
        let (progress, profile) = self.pipelines(fill, &mut frames, &mut Vec::new(), &|| outlet.close())?;
        if let Some((_, error)) = progress.failure() {
            return Err(error);
        }
        self.profile.add(StageProfile { rows: outlet.delivered(), ..profile });
        Ok(if outlet.is_closed() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    }

    fn fill(&mut self, fill: &Fill) -> Result<(), ExecError> {
        let mut frames = self.frames(fill);
        let mut constants = Vec::new();
        let (progress, profile) = self.pipelines(fill, &mut frames, &mut constants, &|| {})?;
        let started = Instant::now();
        self.kept.extend(constants.into_iter().chain(frames.iter_mut().flat_map(|frame| frame.kept.take())));
        let mut rows = Rows::merge(frames.iter_mut().map(|frame| frame.rows.take()));
        if let Some((sequence, error)) = progress.failure() {
            // A row that a LIMIT never reaches raises no error, though another thread may have got to it.
            rows.truncate_after(sequence);
            let unreached = fill.target.early_limit().is_some_and(|limit| rows.len() as u64 >= limit);
            if !(unreached && matches!(error, ExecError::Scalar(_))) {
                return Err(error);
            }
        }
        let rows = self.finish(fill, rows, &mut frames)?;
        self.profile.add(StageProfile { rows, finishing: started.elapsed(), ..profile });
        Ok(())
    }

    /// Turns what the kernels wrote into the stage's target, and counts the rows there.
    fn finish(&mut self, fill: &Fill, mut rows: Rows, frames: &mut [Frame<'_>]) -> Result<u64, ExecError> {
        let context = self.context;
        let (slot, stored) = match &fill.target {
            Target::Marks | Target::Output { .. } => return Ok(0),
            Target::Probes { slot, table } => match &self.slots[table.0] {
                Stored::Join(table) if table.is_clustered => {
                    (slot, Stored::Rows(join::cluster(rows, table.header.mask, context)?))
                }
                _ => (slot, Stored::Rows(rows)),
            },
            Target::Rows { slot, keys, slice } => {
                let end = slice.end().map_or(usize::MAX, |end| end as usize);
                if !keys.is_empty() {
                    let (sorted, count) = sort::sort(rows, keys, end, context)?;
                    rows = Rows::contiguous(sorted, fill.layout.width, count);
                }
                rows.keep(slice.offset as usize..end);
                (slot, Stored::Rows(rows))
            }
            Target::Window { slot, spec } => (slot, Stored::Rows(window::run(rows, spec, context, &mut self.kept)?)),
            Target::Join { slot, spec } => {
                let table = JoinTable::build(rows, spec, join::Portion::All, context)?;
                self.joins[slot.0] = table.header;
                (slot, Stored::Join(Arc::new(table)))
            }
            Target::Groups { slot, grouping, merge, always } => {
                (slot, Stored::Rows(self.merge(frames, fill.layout.width, *grouping, *merge, *always)?))
            }
            Target::Round { slot, first, distinct } => {
                let mut recursion = match std::mem::replace(&mut self.slots[slot.0], Stored::Nothing) {
                    Stored::Recursion(recursion) if !first => recursion,
                    _ => Recursion::new(context.memory)?,
                };
                if *distinct {
                    rows = recursion.unseen(&rows, &fill.layout, context.memory)?;
                }
                recursion.add_round(rows);
                (slot, Stored::Recursion(recursion))
            }
        };
        self.slots[slot.0] = stored;
        let (rows, first) = self.rows(*slot)?;
        Ok((rows.runs_from(first).map(<[u8]>::len).sum::<usize>() / rows.width.max(1)) as u64)
    }

    fn frames(&self, fill: &Fill) -> Vec<Frame<'a>> {
        let (constants, joins) = (self.job.constants.addresses.as_ptr() as u64, self.joins.as_ptr() as u64);
        let frame = |_| Frame::new(self.context, constants, joins, fill.layout.width.max(8));
        (0..self.context.workers.threads()).map(frame).collect()
    }

    /// Runs a stage's pipelines in order. `strings` gains the memory of the constant rows' strings.
    fn pipelines(
        &self,
        fill: &Fill,
        frames: &mut [Frame<'_>],
        strings: &mut Vec<Buffer>,
        on_failure: &(dyn Fn() + Sync),
    ) -> Result<(Progress, StageProfile), ExecError> {
        let mut progress = Progress::default();
        let mut profile = StageProfile { position: fill.position, ..StageProfile::default() };
        for pipeline in &fill.pipelines {
            let started = Instant::now();
            let constant_rows;
            let of_rows = |rows, first| {
                Morsels::of_rows(
                    Rows::runs_from(rows, first),
                    rows.width,
                    pipeline.grain,
                    self.context.workers.threads(),
                )
            };
            let morsels = match &pipeline.input {
                Input::Scan { source, .. }
                    if pipeline.pairs.iter().any(|slot| matches!(self.slots[slot.0], Stored::Paired(_))) =>
                {
                    let rows =
                        self.paired(pipeline, &**source, &fill.target, frames, &mut progress, strings, on_failure);
                    profile.pipelines.push(PipelineProfile {
                        title: pipeline.title.clone(),
                        rows,
                        time: started.elapsed(),
                    });
                    continue;
                }
                Input::Scan { source, request, joins } => {
                    Morsels::Scan { source: &**source, request: self.restricted(request, joins, &[]) }
                }
                Input::Values { rows, layout } => {
                    let mut arena = Arena::new(self.context.memory);
                    let mut writer = RowWriter::new(layout.width, self.context.memory);
                    for values in rows.iter() {
                        let row = writer.push()?;
                        layout
                            .fields
                            .iter()
                            .zip(values)
                            .try_for_each(|(field, value)| field.write(row, value, &mut arena))?;
                    }
                    strings.extend(arena.take());
                    constant_rows = writer.take();
                    of_rows(&constant_rows, 0)
                }
                Input::Rows(slot) => of_rows(self.rows(*slot)?.0, 0),
                Input::LastRound(slot) => {
                    let (rows, last_round) = self.rows(*slot)?;
                    of_rows(rows, last_round)
                }
            };
            let kernel = self.kernels[pipeline.kernel.0];
            let rows = self.pipeline(kernel, &morsels, &fill.target, frames, &mut progress, on_failure);
            profile.pipelines.push(PipelineProfile { title: pipeline.title.clone(), rows, time: started.elapsed() });
        }
        Ok((progress, profile))
    }

    /// A request for only the rows that can find a match in the tables that are built, or that are among the `local`.
    fn restricted(&self, request: &Request, joins: &[JoinFilter], local: &[(Slot, Arc<JoinTable>)]) -> Request {
        let mut request = request.clone();
        for filter in joins {
            let table = match &self.slots[filter.table.0] {
                Stored::Join(table) => Some(table),
                _ => local.iter().find(|(slot, _)| *slot == filter.table).map(|(_, table)| table),
            };
            request.predicates.extend(table.into_iter().flat_map(|table| table.predicates(&filter.columns)));
        }
        request
    }

    /// A slot's rows, and the first run of those that were added last.
    fn rows(&self, slot: Slot) -> Result<(&Rows, usize), ExecError> {
        match &self.slots[slot.0] {
            Stored::Rows(rows) => Ok((rows, 0)),
            Stored::Join(table) => Ok((&table.rows, 0)),
            Stored::Recursion(recursion) => Ok((&recursion.rows, recursion.last_round)),
            Stored::Nothing | Stored::Paired(_) => {
                Err(ExecError::Internal(format!("slot {} is read before it is filled", slot.0)))
            }
        }
    }
}

impl Target {
    /// The number of rows after which the rest of the input cannot matter.
    pub fn early_limit(&self) -> Option<u64> {
        match self {
            Target::Rows { keys, slice, .. } if keys.is_empty() => slice.end(),
            _ => None,
        }
    }
}

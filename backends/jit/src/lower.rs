//! Describes a program's stages to the runtime, and generates a kernel for each fragment.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use xdb_column::scan::{Form, Request};
use xdb_exec::ExecError;
use xdb_exec::job::{self, Constants, Fill, Grain, Input, Job, JoinFilter, KernelId, Pipeline, Slot, Target};
use xdb_exec::join::{JoinKey, JoinSpec};
use xdb_exec::row::Layout;
use xdb_exec::window::{WindowCallSpec, WindowSpec};
use xdb_ir::program::{Fragment, Sink, Source, Stage, Step};
use xdb_ir::{ColumnId, LoopId, NodeId, Op, Program, ScanField, Slice, SortKey};

use crate::analysis::group::Fold;
use crate::analysis::{Analysis, Record};
use crate::kernel::{self, Entry, Exit, Keep};
use crate::machine::{Effort, KernelFunction};
use crate::series::Series;
use crate::{Sources, internal};

/// A kernel that is expected to see fewer rows than this is not optimized.
const FEW_ROWS: f64 = 20_000.0;
/// A row that leads to this many others is worth a morsel of its own.
const HEAVY_ROW: f64 = 1000.0;

pub fn lower(program: &Program, sources: &Sources) -> Result<(Job, Vec<KernelFunction>), ExecError> {
    let analysis = Analysis::new(program, sources)?;
    let mut lowering = Lowering {
        analysis: &analysis,
        constants: Constants::default(),
        kernels: Vec::new(),
        slots: FxHashMap::default(),
        tables: FxHashMap::default(),
        join_filters: FxHashMap::default(),
        loops: FxHashMap::default(),
        used: Vec::new(),
        paired: &program.paired,
        used_by_paired: FxHashMap::default(),
        fills: 0,
    };
    let mut stages = Vec::new();
    let mut last_uses = FxHashMap::default();
    for stage in &program.stages {
        stages.push(vec![lowering.stage(stage)?]);
        last_uses.extend(lowering.used.drain(..).map(|slot| (slot, stages.len() - 1)));
    }
    last_uses.into_iter().for_each(|(slot, stage)| stages[stage].push(job::Stage::Free(slot)));
    let stages = stages.into_iter().flatten().collect();
    let slots = lowering.slots.len();
    Ok((Job { stages, slots, constants: lowering.constants }, lowering.kernels))
}

struct Lowering<'a> {
    analysis: &'a Analysis<'a>,
    constants: Constants,
    kernels: Vec<KernelFunction>,
    slots: FxHashMap<Held, Slot>,
    /// The slot of each join's table.
    tables: FxHashMap<NodeId, Slot>,
    /// For each scan, the filters of the tables that are sure to be current when the stage being lowered runs.
    join_filters: FxHashMap<NodeId, Vec<JoinFilter>>,
    loops: FxHashMap<LoopId, NodeId>,
    /// The slots that the stage being lowered reads or writes.
    used: Vec<Slot>,
    paired: &'a [NodeId],
    /// The slots that the stage of each paired join uses, which it needs until the stage that probes it.
    used_by_paired: FxHashMap<NodeId, Vec<Slot>>,
    fills: usize,
}

/// What a slot holds.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Held {
    State(NodeId),
    Rows(NodeId),
}

impl<'a> Lowering<'a> {
    fn stage(&mut self, stage: &Stage) -> Result<job::Stage, ExecError> {
        match stage {
            Stage::Fill { sink, fragments } => {
                let (layout, target, exit) = self.sink(*sink)?;
                let pipelines =
                    fragments.iter().map(|fragment| self.pipeline(fragment, &exit)).collect::<Result<_, _>>()?;
                if let (Sink::Operator(Step { node, .. }), Target::Join { slot, .. }) = (sink, &target) {
                    if self.paired.contains(node) {
                        self.used_by_paired.insert(*node, self.used.clone());
                    }
                    for (scan, columns) in self.analysis.sideways(*node) {
                        self.join_filters.entry(scan).or_default().push(JoinFilter { table: *slot, columns });
                    }
                }
                self.fills += 1;
                Ok(job::Stage::Fill(Fill { position: self.fills - 1, pipelines, layout, target }))
            }
            Stage::Loop { node, body } => {
                if let Op::Recursive { id, .. } = self.analysis.plan[*node].op {
                    self.loops.insert(id, *node);
                }
                let outer_filters = self.join_filters.clone();
                let body = body.iter().map(|stage| self.stage(stage)).collect::<Result<_, _>>()?;
                self.join_filters = outer_filters;
                Ok(job::Stage::Loop { slot: self.slot(Held::State(*node)), enough: self.rows_wanted(*node), body })
            }
        }
    }

    fn sink(&mut self, sink: Sink) -> Result<(Layout, Target, Exit), ExecError> {
        let analysis = self.analysis;
        let append = |record: Record, sources: Vec<ColumnId>, target: Target, keep: Keep| {
            Ok((record.layout.clone(), target, Exit::Append { record, sources, keep }))
        };
        let ids = |record: &Record| record.columns.iter().map(|(id, _)| *id).collect::<Vec<_>>();
        let Step { node, input } = match sink {
            Sink::Operator(step) => step,
            Sink::Materialize(node) => {
                let record = analysis.record(node);
                if let Some(join) = analysis.sole_prober(node) {
                    let target =
                        Target::Probes { slot: self.slot(Held::Rows(node)), table: self.slot(Held::State(join)) };
                    return Ok((record.layout.clone(), target, Exit::Probes { join, record }));
                }
                let target =
                    Target::Rows { slot: self.slot(Held::Rows(node)), keys: Vec::new(), slice: Slice::default() };
                return append(record.clone(), ids(&record), target, Keep::All);
            }
            Sink::Output(index) => {
                let output = &analysis.plan.outputs[index];
                let record = analysis.record(output.node);
                let columns = output.columns.iter().map(|(_, column)| record.position(*column)).collect();
                return append(record.clone(), ids(&record), Target::Output { index, columns }, Keep::All);
            }
        };
        let slot = self.slot(Held::State(node));
        match &analysis.plan[node].op {
            Op::Join(join) if input == join.build.index() => {
                self.tables.insert(node, slot);
                let target = Target::Join { slot, spec: self.join_spec(node) };
                Ok((analysis.joins[&node].layout.clone(), target, Exit::Build(node)))
            }
            Op::Join(_) => Ok((Layout::default(), Target::Marks, Exit::Mark(node))),
            Op::Aggregate { keys, .. } => {
                let group = &analysis.groups[&node];
                let effort = effort(analysis.estimated_rows(node));
                let merge = self.kernel(
                    "merge partial aggregates".into(),
                    effort,
                    &Entry::Partial(node),
                    &[],
                    &Exit::Merge(node),
                )?;
                let target = Target::Groups { slot, grouping: group.grouping, merge, always: keys.is_empty() };
                Ok((group.layout.clone(), target, Exit::Aggregate(node)))
            }
            Op::Sort { keys, slice } => {
                let record = analysis.operator_record(node);
                let keep = slice.limit.map_or(Keep::All, |_| keys.first().map_or(Keep::First, |&key| Keep::Best(key)));
                let keys = keys.iter().map(|&key| record.order_key(key)).collect();
                append(record.clone(), ids(&record), Target::Rows { slot, keys, slice: *slice }, keep)
            }
            Op::Window { partition, order, calls } => {
                let record = analysis.operator_record(node);
                let field = |column: &ColumnId| record.field(*column).clone();
                let calls = calls.iter().map(|(column, call)| WindowCallSpec {
                    function: call.function,
                    args: call.args.iter().map(field).collect(),
                    filter: call.filter.as_ref().map(field),
                    frame: call.frame.clone(),
                    result: field(column),
                });
                let spec = WindowSpec {
                    partition: partition.iter().map(|&column| record.order_key(SortKey::ascending(column))).collect(),
                    order: order.iter().map(|&key| record.order_key(key)).collect(),
                    calls: calls.collect(),
                };
                let sources = ids(&record)[..record.columns.len() - spec.calls.len()].to_vec();
                append(record, sources, Target::Window { slot, spec }, Keep::All)
            }
            Op::Recursive { distinct, sources, .. } => {
                let target = Target::Round { slot, first: input == 0, distinct: *distinct };
                append(analysis.operator_record(node), sources[input].clone(), target, Keep::All)
            }
            _ => Err(internal("a fragment ends in an operator that stores nothing")),
        }
    }

    fn join_spec(&self, node: NodeId) -> JoinSpec {
        let analysis = self.analysis;
        let join = &analysis.joins[&node];
        let sideways = analysis.sideways(node);
        let keys = join.keys.iter().zip(&join.layout.fields).enumerate().map(|(position, (key, field))| JoinKey {
            field: field.clone(),
            matches_null: key.matches_null,
            integer: key.is_integer(),
            is_scanned_text: key.is_text() && sideways.values().any(|columns| columns[position].is_some()),
        });
        let probed = analysis.estimated_rows(analysis.plan[node].inputs[join.join.build.other().index()]) as u64;
        let scanned = sideways.keys().map(|scan| analysis.scans[scan].source.max_rows());
        JoinSpec {
            keys: keys.collect(),
            probes: scanned.fold(probed, u64::max),
            is_paired: self.paired.contains(&node),
        }
    }

    fn pipeline(&mut self, fragment: &Fragment, exit: &Exit) -> Result<Pipeline, ExecError> {
        let analysis = self.analysis;
        let (Source::Operator(node) | Source::Materialized(node) | Source::BuildSide(node)) = fragment.source;
        let (series, steps) = match self.series(fragment) {
            Some(series) => (Some(series), &fragment.steps[1..]),
            None => (None, &fragment.steps[..]),
        };
        let mut state = || Input::Rows(self.slot(Held::State(node)));
        let (input, entry) = match (fragment.source, &analysis.plan[node].op) {
            _ if let Some(series) = series => series,
            (Source::Materialized(_), _) => {
                (Input::Rows(self.slot(Held::Rows(node))), Entry::all_of(analysis.record(node)))
            }
            (Source::BuildSide(_), _) => (state(), Entry::BuildSide(node)),
            (_, Op::Aggregate { .. }) => (state(), Entry::Groups(node)),
            (_, Op::Scan { .. }) => self.scan(node),
            (_, Op::Values { rows, .. }) => {
                let record = analysis.operator_record(node);
                (Input::Values { rows: rows.clone(), layout: record.layout.clone() }, Entry::all_of(record))
            }
            (_, Op::LastRound { id, columns }) => {
                let recursion = *self.loops.get(id).ok_or_else(|| internal("a last round is read outside its loop"))?;
                let entry = Entry::Rows { record: analysis.operator_record(recursion), columns: columns.clone() };
                (Input::LastRound(self.slot(Held::State(recursion))), entry)
            }
            _ => (state(), Entry::all_of(analysis.operator_record(node))),
        };
        let nodes = || [node].into_iter().chain(fragment.steps.iter().map(|step| step.node));
        let title =
            nodes().map(|node| describe(&analysis.plan[node].op)).chain([exit.describe().into()]).collect::<Vec<_>>();
        let rows = nodes().map(|node| self.rows_handled(node)).fold(0.0, f64::max);
        self.used.extend(fragment.steps.iter().filter_map(|step| self.tables.get(&step.node)));
        // A join's stage comes before those of the joins below it on its probe side.
        let paired = || fragment.steps.iter().rev().filter(|step| self.paired.contains(&step.node));
        let pairs = paired().map(|step| self.tables[&step.node]).collect();
        self.used.extend(paired().flat_map(|step| &self.used_by_paired[&step.node]));
        let title = title.join(", ");
        let grain = if rows >= FEW_ROWS && rows > HEAVY_ROW * analysis.estimated_rows(node) {
            Grain::Rows
        } else {
            Grain::Batches
        };
        Ok(Pipeline {
            title: title.as_str().into(),
            input,
            grain,
            pairs,
            kernel: self.kernel(title, effort(rows), &entry, steps, exit)?,
        })
    }

    /// The input that replaces a fragment's source and first step, if those make a long, constant series.
    fn series(&self, fragment: &Fragment) -> Option<(Input, Entry)> {
        let (plan, node) = (self.analysis.plan, fragment.steps.first()?.node);
        let Op::Expand { function, args, columns, ordinality: None } = &plan[node].op else { return None };
        let is_alone = plan[plan[node].inputs[0]].op == Op::unit();
        let source = Arc::new((is_alone && function.is_integer_series()).then(|| Series::of(args))??);
        let request = Request { fields: vec![(ScanField::Column(0), Form::Int)], ..Request::default() };
        let read = self.analysis.facts(node).shapes.get(&columns[0]).map(|shape| (columns[0], shape.clone()));
        Some((
            Input::Scan { source, request, joins: Vec::new() },
            Entry::Vectors { columns: read.into_iter().collect(), transient: false },
        ))
    }

    fn scan(&self, node: NodeId) -> (Input, Entry) {
        let scan = &self.analysis.scans[&node];
        let read = || scan.columns.iter().filter(|(id, ..)| self.analysis.needed[&node].contains(id));
        let fields = read().map(|(_, field, shape)| (*field, shape.form.clone())).collect();
        let request = Request { fields, predicates: scan.predicates.clone(), ranges: scan.ranges.clone() };
        let joins = self.join_filters.get(&node).cloned().unwrap_or_default();
        let columns = read().map(|(id, _, shape)| (*id, shape.clone())).collect();
        let transient =
            read().any(|(_, field, shape)| matches!(shape.form, Form::Str) && scan.source.facts(*field).transient);
        (Input::Scan { source: scan.source.clone(), request, joins }, Entry::Vectors { columns, transient })
    }

    fn kernel(
        &mut self,
        title: String,
        effort: Effort,
        entry: &Entry,
        steps: &[Step],
        exit: &Exit,
    ) -> Result<KernelId, ExecError> {
        let id = KernelId(self.kernels.len());
        let function = kernel::generate(id, self.analysis, &self.tables, &mut self.constants, entry, steps, exit)?;
        self.kernels.push(KernelFunction { title, function, effort });
        Ok(id)
    }

    /// About how many rows a kernel handles for a node.
    fn rows_handled(&self, node: NodeId) -> f64 {
        let analysis = self.analysis;
        let has_lists = || analysis.groups[&node].states.iter().any(|state| matches!(state.fold, Fold::List(..)));
        match analysis.plan[node].op {
            // How long these run is hard to foresee.
            Op::Expand { .. } | Op::LastRound { .. } => analysis.estimated_rows(node).max(FEW_ROWS),
            Op::Aggregate { .. } if has_lists() => analysis.estimated_rows(analysis.plan[node].inputs[0]),
            _ => analysis.estimated_rows(node),
        }
    }

    /// How many rows of a node are enough, if only a LIMIT reads it. This is what ends a recursion that has no end.
    fn rows_wanted(&self, node: NodeId) -> Option<u64> {
        let reader = self.analysis.sole_reader(node)?;
        match &self.analysis.plan[reader].op {
            Op::Project { .. } => self.rows_wanted(reader),
            Op::Sort { keys, slice } if keys.is_empty() => slice.end(),
            _ => None,
        }
    }

    fn slot(&mut self, held: Held) -> Slot {
        let next = Slot(self.slots.len());
        let slot = *self.slots.entry(held).or_insert(next);
        self.used.push(slot);
        slot
    }
}

fn effort(rows: f64) -> Effort {
    if rows < FEW_ROWS { Effort::Quick } else { Effort::Optimized }
}

fn describe(op: &Op) -> String {
    match op {
        Op::Scan { table, .. } => return format!("scan {}", table.name.to_string().escape_debug()),
        Op::Values { .. } => "values",
        Op::Filter { .. } => "filter",
        Op::Project { .. } => "project",
        Op::Join(_) => "join",
        Op::Expand { .. } => "expand",
        Op::Aggregate { .. } | Op::GroupingSets { .. } => "groups",
        Op::Window { .. } => "window",
        Op::Sort { .. } => "sorted rows",
        Op::Set { .. } => "union",
        Op::Recursive { .. } => "recursion",
        Op::LastRound { .. } => "last round",
    }
    .into()
}

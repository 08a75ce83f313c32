//! A plan as data: its operators, the edges between them, and its fragments with their code.

use std::fmt::{self, Write};

use itertools::Itertools;
use rustc_hash::FxHashMap;
use serde_json::{Value, json};
use xdb_ir::program::{Delivery, Fragment, Remote, Sink, Source, Stage};
use xdb_ir::{NodeId, Output, Plan, Program};
use xdb_sql::Dialect;

use crate::cluster::{self, plans};
use crate::error::Error;
use crate::pipeline::{self, Run};
use crate::script::emitter;
use crate::script::spark::declared_dialect;

const LOCAL: &str = "local";

struct Graph<'a> {
    program: &'a Program,
    /// From 1, outputs first.
    numbers: FxHashMap<NodeId, usize>,
    real_rows: FxHashMap<NodeId, u64>,
    fragments: Vec<Value>,
    /// The fragments that each node is part of, from 1.
    membership: FxHashMap<NodeId, Vec<usize>>,
}

/// With `analyze` the plan runs, and the graph has what its parts did.
pub(crate) fn describe(run: &mut Run<'_>, plan: &Plan, after: Option<&str>, analyze: bool) -> Result<Value, Error> {
    let (program, mut notes) = pipeline::placed(run, plan, after)?;
    let nodes = program.plan.live_nodes().into_iter().rev().collect_vec();
    let mut graph = Graph {
        program: &program,
        numbers: nodes.iter().copied().zip(1..).collect(),
        real_rows: FxHashMap::default(),
        fragments: Vec::new(),
        membership: FxHashMap::default(),
    };
    if cluster::reads_servers(plan) {
        if analyze {
            let (report, rows) = cluster::measure(run, plan)?;
            notes += &report;
            graph
                .real_rows
                .extend(rows.into_iter().filter(|(node, _)| program.remote.iter().any(|remote| remote.root == *node)));
        }
        program.remote.iter().for_each(|remote| graph.add_remote(run, remote));
    } else if !program.stages.is_empty() {
        if analyze {
            run.consume(plan.clone(), |_| Ok(()))?;
        }
        graph.add_kernels(run)?;
    }
    let operators = operators(&program.plan, &nodes);
    let output = |output: &Output| {
        let columns = output
            .columns
            .iter()
            .map(|(name, id)| json!({ "name": name, "type": program.plan.column_type(*id).to_string() }));
        json!({ "name": output.name, "node": graph.numbers[&output.node], "columns": columns.collect_vec() })
    };
    Ok(json!({
        "outputs": program.plan.outputs.iter().map(output).collect_vec(),
        "nodes": nodes.iter().zip(operators).map(|(&node, operator)| graph.node(node, operator)).collect_vec(),
        "fragments": graph.fragments,
        "notes": notes.lines().collect_vec(),
    }))
}

impl Graph<'_> {
    fn node(&self, node: NodeId, operator: String) -> Value {
        let Program { plan, annotations, .. } = self.program;
        let input = |child: NodeId| json!({ "node": self.numbers[&child], "exchange": self.exchange(node, child) });
        json!({
            "id": self.numbers[&node],
            "operator": operator,
            "site": self.remote_of(node).map_or_else(|| LOCAL.to_owned(), sites),
            "estimated_rows": annotations.get(&node).map(|annotation| annotation.rows.round() as u64),
            "real_rows": self.real_rows.get(&node),
            "fragments": self.membership.get(&node).map_or(&[][..], Vec::as_slice),
            "inputs": plan[node].children().into_iter().map(input).collect_vec(),
        })
    }

    fn remote_of(&self, node: NodeId) -> Option<&Remote> {
        self.program.remote.get(self.membership.get(&node)?.first()? - 1)
    }

    /// How the rows of `child` reach `reader`, if they leave their site.
    fn exchange(&self, reader: NodeId, child: NodeId) -> Option<String> {
        let Some(remote) = self.remote_of(reader) else { return self.remote_of(child).map(|_| "gather".to_owned()) };
        Some(match &remote.inputs.iter().find(|input| input.node == child)?.delivery {
            Delivery::Broadcast => "broadcast".to_owned(),
            Delivery::Repartition { columns, .. } => {
                format!(
                    "repartition by {}",
                    columns.iter().map(|&column| self.program.plan.column_name(column)).join(", ")
                )
            }
        })
    }

    fn add(&mut self, nodes: Vec<NodeId>, mut fragment: Value) {
        let number = self.fragments.len() + 1;
        nodes.iter().for_each(|&node| self.membership.entry(node).or_default().push(number));
        fragment["id"] = number.into();
        fragment["nodes"] = nodes.iter().map(|node| self.numbers[node]).collect();
        self.fragments.push(fragment);
    }

    fn add_remote(&mut self, run: &Run<'_>, remote: &Remote) {
        let plan = &self.program.plan;
        let (mut nodes, mut pending) = (Vec::new(), vec![remote.root]);
        while let Some(node) = pending.pop() {
            if !nodes.contains(&node) && remote.inputs.iter().all(|input| input.node != node) {
                nodes.push(node);
                pending.extend(plan[node].children());
            }
        }
        let rows = self.real_rows.get(&remote.root);
        let code = self.sql(run, remote);
        self.add(nodes, json!({ "site": sites(remote), "tasks": remote.tasks.len(), "language": "sql", "code": code, "rows_out": rows }));
    }

    /// The query of the fragment's first task on a server. What is sent to it is in tables that are named after nodes.
    fn sql(&self, run: &Run<'_>, remote: &Remote) -> Option<String> {
        let plan = &self.program.plan;
        let (task, connection) =
            remote.tasks.iter().find_map(|task| Some((task, task.sites.first()?.connection()?)))?;
        let part = xdb_passes::cut(plan, vec![plans::output(plan, remote.root)], &mut |part, id, node| {
            if remote.inputs.iter().any(|input| input.node == id) {
                let table = crate::script::steps::scratch_table(plan, id, self.numbers[&id]);
                return Some(plans::scan_instead(part, node, &table));
            }
            plans::scan_shard(part, node, task.partition?, remote.with_copies.contains(&id))
        });
        let dialect =
            run.state.catalog.connection(connection).map_or(Dialect::Postgres, |found| declared_dialect(found));
        Some(
            emitter(dialect)
                .query(&part, &part.outputs[0])
                .map_or_else(|refusal| format!("-- {refusal}"), |query| query.select),
        )
    }

    fn add_kernels(&mut self, run: &mut Run<'_>) -> Result<(), Error> {
        let Program { plan, stages, .. } = self.program;
        let mut kernels = xdb_jit::kernels(self.program, &run.sources(plan)?).map_err(Error::from_exec)?.into_iter();
        for (position, (sink, fragments)) in fills(stages).into_iter().enumerate() {
            let stage = run.profile.stages.iter().find(|stage| stage.position == position);
            let (filled, reader) = match sink {
                Sink::Materialize(node) => (Some(node), None),
                Sink::Output(output) => (Some(plan.outputs[output].node), None),
                Sink::Operator(step) => (None, Some(step.node)),
            };
            self.real_rows.extend(filled.zip(stage.map(|stage| stage.rows)));
            for (index, fragment) in fragments.iter().enumerate() {
                let pipeline = stage.and_then(|stage| stage.pipelines.get(index));
                let (Source::Operator(source) | Source::Materialized(source) | Source::BuildSide(source)) =
                    fragment.source;
                if let (Source::Operator(_), Some(pipeline)) = (fragment.source, pipeline) {
                    self.real_rows.entry(source).or_insert(pipeline.rows);
                }
                let nodes = [source].into_iter().chain(fragment.steps.iter().map(|step| step.node)).chain(reader);
                let described = json!({
                    "site": LOCAL,
                    "language": "clif",
                    "code": kernels.next(),
                    "rows_in": pipeline.map(|pipeline| pipeline.rows),
                    "rows_out": stage.filter(|_| fragments.len() == 1).map(|stage| stage.rows),
                    "milliseconds": pipeline.map(|pipeline| pipeline.time.as_micros() as f64 / 1000.0),
                });
                self.add(nodes.collect(), described);
            }
        }
        Ok(())
    }
}

fn fills(stages: &[Stage]) -> Vec<(Sink, &[Fragment])> {
    let of_stage = |stage| match stage {
        &Stage::Fill { sink, ref fragments } => vec![(sink, fragments.as_slice())],
        Stage::Loop { body, .. } => fills(body),
    };
    stages.iter().flat_map(of_stage).collect()
}

fn sites(remote: &Remote) -> String {
    let sites =
        remote.tasks.iter().flat_map(|task| &task.sites).map(|site| site.connection().map_or(LOCAL, |name| name));
    if remote.tasks.is_empty() { "pruned".to_owned() } else { sites.unique().join(", ") }
}

/// Each node's line in the plan's text form.
fn operators(plan: &Plan, nodes: &[NodeId]) -> Vec<String> {
    // The text numbers columns as they appear, so an output that lists them all gives every line the same numbers.
    let columns = nodes.iter().rev().flat_map(|&node| &plan[node].columns).unique();
    let columns = columns.map(|&column| (plan.column_name(column).clone(), column)).collect_vec();
    let skipped = 1 + columns.iter().map(|(name, _)| name.matches('\n').count()).sum::<usize>();
    let mut alone = plan.clone();
    alone.outputs = vec![Output { name: None, node: nodes[0], columns }];
    let line = |&node: &NodeId| {
        alone.outputs[0].node = node;
        let mut line = OneLine { skipped, text: String::new() };
        // The writer ends the printing with an error once it has its line.
        let _ = write!(line, "{alone}");
        line.text.trim().to_owned()
    };
    nodes.iter().map(line).collect()
}

/// Keeps the line that follows the skipped ones.
struct OneLine {
    skipped: usize,
    text: String,
}

impl Write for OneLine {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        if self.skipped > 0 {
            self.skipped = self.skipped.saturating_sub(text.matches('\n').count());
        } else if text == "\n" {
            return Err(fmt::Error);
        } else {
            self.text += text;
        }
        Ok(())
    }
}

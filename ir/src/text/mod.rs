//! The text form of plans and programs, for EXPLAIN and for snapshots.
//!
//! Each operator is one line, above its indented inputs. A node that is named elsewhere, by a second reader or by a
//! stage, is numbered `@n` and written out once. Columns, nodes, subqueries and loops are numbered in order of
//! appearance, so the text does not depend on what a pass made and threw away.

mod expr;
mod op;
mod remote;

use std::fmt;
use std::hash::Hash;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::program::{Annotation, Candidate, Fragment, Remote, Sink, Source, Stage, Step};
use crate::{ColumnId, Label, LoopId, NodeId, Op, Plan, Program};

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Printer::new(self, &Program::default()).write(f)
    }
}

impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Printer::new(&self.plan, self).write(f)
    }
}

/// One operator, without its inputs.
pub(crate) fn operator(plan: &Plan, node: NodeId) -> String {
    Printer::new(plan, &Program::default()).op(node)
}

struct Printer<'a> {
    plan: &'a Plan,
    annotations: &'a FxHashMap<NodeId, Annotation>,
    candidates: &'a FxHashMap<NodeId, Vec<Candidate>>,
    remote: &'a [Remote],
    stages: &'a [Stage],
    paired: &'a [NodeId],
    uses: FxHashMap<NodeId, usize>,
    columns: Numbering<ColumnId>,
    nodes: Numbering<NodeId>,
    subqueries: Numbering<NodeId>,
    loops: Numbering<LoopId>,
}

/// Numbers things from 1 as they are first met.
struct Numbering<T>(FxHashMap<T, usize>);

impl<'a> Printer<'a> {
    /// All but the plan is taken from the program.
    fn new(plan: &'a Plan, program: &'a Program) -> Self {
        Printer {
            plan,
            annotations: &program.annotations,
            candidates: &program.candidates,
            remote: &program.remote,
            stages: &program.stages,
            paired: &program.paired,
            uses: plan.use_counts(),
            columns: Numbering::new(),
            nodes: Numbering::new(),
            subqueries: Numbering::new(),
            loops: Numbering::new(),
        }
    }

    fn write(mut self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for output in &self.plan.outputs {
            let name = output.name.as_ref().map(|name| format!(" {name}")).unwrap_or_default();
            let columns = list(&output.columns, |(heading, column)| match self.column(*column) {
                source if self.plan.column_name(*column) == heading => source,
                source => format!("{source} AS {heading}"),
            });
            writeln!(f, "Output{name} [{columns}]")?;
            self.write_tree(f, output.node, 1)?;
        }
        self.write_remotes(f)?;
        if !self.stages.is_empty() {
            writeln!(f, "Stages")?;
            self.write_stages(f, self.stages, 1)?;
        }
        Ok(())
    }

    fn write_tree(&mut self, f: &mut fmt::Formatter<'_>, id: NodeId, depth: usize) -> fmt::Result {
        let indent = "  ".repeat(depth);
        if let Some(number) = self.nodes.0.get(&id) {
            return writeln!(f, "{indent}@{number} again");
        }
        f.write_str(&indent)?;
        if !self.stages.is_empty() || !self.remote.is_empty() || self.uses[&id] > 1 {
            write!(f, "@{} ", self.nodes.number(id))?;
        }
        f.write_str(&self.op(id))?;
        let node = &self.plan[id];
        match (&node.label, &node.op) {
            (Some(Label::Alias(alias)), Op::Scan { table, .. }) if table.name.name == *alias => {}
            (Some(Label::Alias(name) | Label::Variable(name)), _) => write!(f, " AS {name}")?,
            (None, _) => {}
        }
        if let Some(annotation) = self.annotations.get(&id) {
            let kept = if annotation.materialized { ", materialized" } else { "" };
            write!(f, "  (rows: {:.0}{kept}{})", annotation.rows, place(&annotation.connections))?;
        }
        writeln!(f)?;
        self.write_candidates(f, id, &indent)?;
        for (position, child) in node.children().into_iter().enumerate() {
            if position < node.inputs.len() {
                self.write_tree(f, child, depth + 1)?;
            } else {
                writeln!(f, "{indent}  Subquery ${}", self.subqueries.number(child))?;
                self.write_tree(f, child, depth + 2)?;
            }
        }
        Ok(())
    }

    fn write_stages(&mut self, f: &mut fmt::Formatter<'_>, stages: &[Stage], depth: usize) -> fmt::Result {
        let indent = "  ".repeat(depth);
        for stage in stages {
            match stage {
                Stage::Fill { sink, fragments } => {
                    writeln!(f, "{indent}{}", self.sink(*sink))?;
                    for fragment in fragments {
                        writeln!(f, "{indent}  {}", self.fragment(fragment))?;
                    }
                }
                Stage::Loop { node, body } => {
                    writeln!(f, "{indent}Repeat {}", self.reference(*node))?;
                    self.write_stages(f, body, depth + 1)?;
                }
            }
        }
        Ok(())
    }

    fn sink(&mut self, sink: Sink) -> String {
        match sink {
            Sink::Operator(Step { node, input }) => {
                let role = match &self.plan[node].op {
                    Op::Join(_) if self.paired.contains(&node) => "For each pair of partitions, build",
                    Op::Join(join) if join.build.index() == input => "Build",
                    Op::Join(_) => "Probe",
                    _ => "Fill",
                };
                format!("{role} {}", self.reference(node))
            }
            Sink::Materialize(node) => format!("Keep {}", self.reference(node)),
            Sink::Output(position) => format!("Deliver output {}", position + 1),
        }
    }

    fn fragment(&mut self, fragment: &Fragment) -> String {
        let mut text = match fragment.source {
            Source::Operator(node) => self.reference(node),
            Source::Materialized(node) => format!("kept {}", self.reference(node)),
            Source::BuildSide(node) => format!("build side of {}", self.reference(node)),
        };
        for step in &fragment.steps {
            text += " -> ";
            text += &self.reference(step.node);
        }
        text
    }

    fn reference(&mut self, node: NodeId) -> String {
        format!("@{} {}", self.nodes.number(node), op::name(&self.plan[node].op))
    }

    fn column(&mut self, column: ColumnId) -> String {
        format!("{}#{}", self.plan.column_name(column), self.columns.number(column))
    }

    fn column_list(&mut self, columns: &[ColumnId]) -> String {
        list(columns, |&column| self.column(column))
    }
}

impl<T: Eq + Hash> Numbering<T> {
    fn new() -> Self {
        Numbering(FxHashMap::default())
    }

    fn number(&mut self, thing: T) -> usize {
        let next = self.0.len() + 1;
        *self.0.entry(thing).or_insert(next)
    }
}

fn place(connections: &[Arc<str>]) -> String {
    if connections.is_empty() { String::new() } else { format!(", on {}", abridged(connections, ToString::to_string)) }
}

fn list<T>(items: impl IntoIterator<Item = T>, show: impl FnMut(T) -> String) -> String {
    items.into_iter().map(show).collect::<Vec<_>>().join(", ")
}

/// The first few items of a list that may be very long.
fn abridged<T>(items: &[T], show: impl FnMut(&T) -> String) -> String {
    const SHOWN: usize = 10;
    let shown = list(items.iter().take(SHOWN), show);
    if items.len() > SHOWN { format!("{shown}, and {} more", items.len() - SHOWN) } else { shown }
}

//! Compiles a program over partitioned or replicated tables to what each node runs, and the exchanges between them.
//!
//! The listing is in the order of execution. Every statement is in one dialect, the coordinator's too.

use std::sync::Arc;

use itertools::Itertools;
use xdb_frontend::Catalog;
use xdb_ir::Plan;
use xdb_ir::catalog::{Placement, Table};
use xdb_ir::statement::{Dropped, Statement as Work};
use xdb_sql::{Dialect, Unsupported, ViewChange};

use super::steps::{self, Assumed, Sent, Step, Steps, Task};
use super::{Job, emitter, refusal};
use crate::error::{Error, Fault};
use crate::{Emit, Source, pipeline};

struct Listing {
    dialect: Dialect,
    paragraphs: Vec<String>,
}

pub(super) fn has_shards(catalog: &Catalog) -> bool {
    catalog.tables().any(|table| matches!(table.placement, Placement::Replicated(_) | Placement::Partitioned(_)))
}

pub(super) fn compile(program: &Source, job: Job<'_>) -> Result<String, Error> {
    let Job { dialect, emit, mut catalog, parameters, .. } = job;
    if emit != Emit::Script {
        return Err(Error::new(Fault::Usage, "a view or a function is on one server, but this program has shards"));
    }
    let (mut listing, mut tables) = (Listing { dialect, paragraphs: Vec::new() }, 0);
    listing.push("On every connection, first", dialect.session_settings());
    for statement in program.statements() {
        let checked = pipeline::check(&catalog, &statement, parameters)?;
        ViewChange::of(&checked.statement).iter().for_each(|change| listing.view_change(change));
        let written = match &checked.statement {
            Work::Query(plan) => {
                let nodes = Assumed { dialect: &|_| dialect, accepts_rows: true };
                let steps = steps::cut(plan, &nodes, &mut tables).map_err(|error| error.within(&statement))?;
                listing.paragraphs.push(format!("-- The query at line {}\n", statement.position().line));
                listing.query(&steps)
            }
            Work::CreateTable { table, rows: None, replaces: None } => {
                listing.for_each_shard(table, |shard| dialect.create_table(shard))
            }
            Work::Drop(objects) => objects.iter().try_for_each(|object| match object {
                Dropped::Table(table) => {
                    listing.for_each_shard(table, |shard| Ok(format!("DROP TABLE {}", dialect.table_name(&shard.name))))
                }
                _ => Ok(()),
            }),
            Work::CreateSchema(name) => {
                listing.push("On every connection", [format!("CREATE SCHEMA {}", dialect.identifier(name))]);
                Ok(())
            }
            Work::CreateConnection(_)
            | Work::CreateView { .. }
            | Work::CreateStorageView { .. }
            | Work::DropStorageViews(_)
            | Work::Nothing => Ok(()),
            _ => {
                let message =
                    "only queries and declarations can be compiled for shards: `xdbc run` routes the rows of others";
                return Err(Error::new(Fault::NotSupported, message).within(&statement));
            }
        };
        written.map_err(|why| refusal::error(&why, &statement))?;
        catalog = checked.catalog;
    }
    Ok(listing.paragraphs.join("\n"))
}

impl Listing {
    fn query(&mut self, Steps { steps, results }: &Steps) -> Result<(), Unsupported> {
        for step in steps {
            match step {
                Step::Fetch { table, inputs, tasks } => {
                    self.push("On the coordinator", [self.scratch(table)?]);
                    tasks.iter().try_for_each(|task| self.task(task, inputs, table))?;
                }
                Step::Compute { table, plan } => {
                    let fill = format!("INSERT INTO {}\n{}", table.name, self.select(plan)?);
                    self.push("On the coordinator", [self.scratch(table)?, fill]);
                }
            }
        }
        for plan in results {
            let name =
                plan.outputs[0].name.as_deref().map(|name| format!(" {}", name.escape_debug())).unwrap_or_default();
            self.push(&format!("On the coordinator, the result{name}"), [self.select(plan)?]);
        }
        Ok(())
    }

    fn task(&mut self, task: &Task, inputs: &[Sent], target: &Table) -> Result<(), Unsupported> {
        let partition = task.partition.as_ref().map(|(_, name)| format!(", for partition {}", name.escape_debug()));
        let mut text = format!("-- On {}{}\n", sites(&task.connections, " or "), partition.unwrap_or_default());
        for Sent { table, routing } in inputs {
            let rows = match routing {
                None => "all its rows".to_owned(),
                Some((key, like)) => {
                    let key = key.iter().map(|&position| &table.columns[position].name).join(", ");
                    format!(
                        "the rows whose ({key}) {} would store in this partition",
                        like.name.to_string().escape_debug()
                    )
                }
            };
            text += &format!("{};\n-- Exchange: from the coordinator's {}, {rows}\n", self.scratch(table)?, table.name);
        }
        text += &format!(
            "{};\n-- Exchange: these rows go to the coordinator's {}\n",
            self.select(&task.plan)?,
            target.name
        );
        text.extend(inputs.iter().map(|input| format!("DROP TABLE {};\n", input.table.name)));
        self.paragraphs.push(text);
        Ok(())
    }

    fn for_each_shard(
        &mut self,
        table: &Arc<Table>,
        write: impl Fn(&Table) -> Result<String, Unsupported>,
    ) -> Result<(), Unsupported> {
        // An application made these shards, and keeps them.
        if table.partitioning().is_some_and(|partitioning| partitioning.scheme == xdb_ir::partition::Scheme::Existing) {
            return Ok(());
        }
        for shard in 0..table.shard_count() {
            self.push(&format!("On {}", sites(table.connections(shard), " and ")), [write(&table.shard(shard))?]);
        }
        Ok(())
    }

    fn view_change(&mut self, change: &ViewChange<'_>) {
        let (table, view) = change.subject();
        for shard in (0..table.shard_count()).map(|index| table.shard(index)) {
            if let Ok(segments) = emitter(self.dialect).segments(&shard, view, &[]) {
                self.push(&format!("On {}", sites(shard.connections(0), " and ")), [change.sql(&segments)]);
            }
        }
    }

    fn scratch(&self, table: &Table) -> Result<String, Unsupported> {
        Ok(self.dialect.create_table(table)?.replacen("CREATE TABLE", "CREATE TEMPORARY TABLE", 1))
    }

    fn select(&self, plan: &Plan) -> Result<String, Unsupported> {
        let emitter = emitter(self.dialect);
        emitter.with_segments(&emitter).query(plan, &plan.outputs[0]).map(|query| query.select)
    }

    fn push(&mut self, heading: &str, statements: impl IntoIterator<Item = String>) {
        self.paragraphs.push(format!("-- {heading}\n{}", statements.into_iter().map(|sql| sql + ";\n").join("")));
    }
}

fn sites(connections: &[Arc<str>], separator: &str) -> String {
    match connections {
        [] => "the coordinator".to_owned(),
        names => names.iter().map(|name| name.escape_debug()).join(separator),
    }
}

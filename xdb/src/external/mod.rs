//! Tables whose rows are in files: external tables, and paths in FROM.
//!
//! A statement lists and opens each table's files once, so all its scans of the table see the same ones. `describe`
//! gives the frontend their columns, and `snapshot` keeps the indexes.

mod describe;
mod snapshot;

use std::fmt::Write;
use std::sync::{Arc, Mutex, PoisonError};

pub(crate) use describe::{Describer, Looking};
use rustc_hash::FxHashMap;
pub(crate) use snapshot::{Snapshots, listing, maintain, refresh};
use xdb_exec::Cancel;
use xdb_files::{Definition, Interrupt, Notices, Options, Scan};
use xdb_ir::catalog::{Table, TableId};
use xdb_ir::statement::{DataFile, Dropped, Statement};
use xdb_ir::statistics::{Statistics, TableStatistics};
use xdb_ir::{Op, Plan, Program, Value};

use crate::error::{Error, Fault};
use crate::pipeline::Run;

/// What one statement has to do with files. Clones are the same.
#[derive(Clone, Default)]
pub(crate) struct Opened {
    scans: Arc<Mutex<FxHashMap<TableId, Arc<Scan>>>>,
    pub notices: Arc<Notices>,
}

/// Other statistics, with those of a plan's files.
pub(crate) struct WithFiles<'a> {
    others: &'a dyn Statistics,
    files: FxHashMap<TableId, Arc<TableStatistics>>,
}

impl Run<'_> {
    /// The rows of a table that is in files.
    pub fn file_scan(&self, table: &Table, file: &DataFile) -> Result<Arc<Scan>, Error> {
        let scans = || self.opened.scans.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(scan) = scans().get(&table.id) {
            return Ok(scan.clone());
        }
        let (definition, snapshot) = (definition(table, file)?, self.shared.snapshots.of(self.state, table.id)?);
        let (files, notices) = (&self.shared.files, self.opened.notices.clone());
        let interrupt = interrupt(self.cancel);
        let scan = self.shared.workers.install(|| files.scan(definition, snapshot, notices, interrupt));
        let scan = Arc::new(scan.map_err(Error::from_file)?);
        scans().insert(table.id, scan.clone());
        Ok(scan)
    }

    /// Files are sampled only for a plan that has something to choose: a join or a grouping.
    pub fn with_file_statistics<'a>(&self, plan: &Plan, others: &'a dyn Statistics) -> Result<WithFiles<'a>, Error> {
        let has_groups = || plan.live_nodes().into_iter().any(|node| matches!(plan[node].op, Op::Aggregate { .. }));
        let (tables, mut files) = (scanned(plan), FxHashMap::default());
        for (table, file) in tables.iter().filter_map(|table| Some((table, table.files()?))) {
            if tables.len() > 1 || has_groups() {
                let (scan, known) = (self.file_scan(table, file)?, &self.shared.files);
                files.insert(table.id, self.shared.workers.install(|| known.statistics(&scan)));
            }
        }
        Ok(WithFiles { others, files })
    }
}

impl Statistics for WithFiles<'_> {
    fn table(&self, table: TableId) -> Option<Arc<TableStatistics>> {
        self.files.get(&table).cloned().or_else(|| self.others.table(table))
    }
}

/// A line for each scan of files, with how it reads them.
pub(crate) fn explain(run: &mut Run<'_>, program: &Program) -> Result<String, Error> {
    let (plan, mut text) = (&program.plan, String::new());
    if scanned(plan).iter().all(|table| table.files().is_none()) {
        return Ok(text);
    }
    for scan in xdb_jit::scans(program, &run.sources(plan)?).map_err(Error::from_exec)? {
        if let Op::Scan { table, .. } = &plan[scan.node].op
            && let Some(file) = table.files()
        {
            let ways = run.file_scan(table, file)?.explain(&scan.predicates, &scan.ranges, &scan.join_columns);
            let _ = writeln!(text, "access to {}: {}", table.name, ways.map_err(Error::from_file)?);
        }
    }
    Ok(text)
}

/// Fails for a statement that declares or reads files, which a script for a server cannot do.
pub(crate) fn refuse_in_script(statement: &Statement) -> Result<(), Error> {
    let is_external = |table: &Arc<Table>| table.files().is_some() || xdb_frontend::SystemTable::of(table).is_some();
    let declares = match statement {
        Statement::CreateTable { table, .. } | Statement::CreateIndex { table, .. } | Statement::Refresh(table) => {
            is_external(table)
        }
        Statement::CreateView { rows, .. } => scanned(rows).into_iter().any(is_external),
        Statement::Drop(objects) => {
            objects.iter().any(|object| matches!(object, Dropped::Table(table) if is_external(table)))
        }
        _ => false,
    };
    if declares || statement.plan().is_some_and(|plan| scanned(plan).into_iter().any(is_external)) {
        return Err(Error::new(Fault::NotSupported, "a table in files is not supported in a script for a server"));
    }
    Ok(())
}

pub(crate) fn interrupt(cancel: &Cancel) -> Interrupt {
    let cancel = cancel.clone();
    Interrupt::when(move || cancel.is_cancelled())
}

pub(crate) fn options(file: &DataFile) -> Result<Options, Error> {
    let mut pairs = Vec::new();
    for option in &file.options {
        match option.values.as_slice() {
            [] => pairs.push((option.name.as_str(), Value::Bool(true))),
            [_, _, ..] if option.name != "types" => {
                return Err(Error::new(Fault::DataFile, format!("the option `{}` takes one value", option.name)));
            }
            values => pairs.extend(values.iter().map(|value| (option.name.as_str(), Value::text(value.as_str())))),
        }
    }
    Options::new(pairs.iter().map(|(name, value)| (*name, value))).map_err(Error::from_file)
}

fn definition(table: &Table, file: &DataFile) -> Result<Definition, Error> {
    Ok(Definition::external(table.name.to_string(), file.path.clone(), table.columns.clone(), options(file)?))
}

fn scanned(plan: &Plan) -> Vec<&Arc<Table>> {
    let table = |node| if let Op::Scan { table, .. } = &plan[node].op { Some(table) } else { None };
    plan.live_nodes().into_iter().filter_map(table).collect()
}

//! An UPDATE or DELETE that is evaluated here: it fetches the rows that may change, and sends back what becomes of them.
//!
//! Rows are named to the servers by their values. A row whose partition key is set is deleted and inserted again. If a
//! server no longer has a row as it was fetched, somebody else wrote meanwhile, and the statement fails.

use std::sync::Arc;

use itertools::Itertools;
use rustc_hash::FxHashMap;
use xdb_column::Batch;
use xdb_ir::catalog::{Column, Placement, Table};
use xdb_ir::scalar::Volatility;
use xdb_ir::{Constant, Expr, ExprKind, Op, Plan, ScanField, Value};

use super::change::{agreed_count, own_conditions};
use super::held;
use super::plans::Selection;
use super::writer::{Writer, check_not_null};
use crate::error::{Error, Fault};
use crate::pipeline::Run;

const BATCH_ROWS: usize = 4096;

/// A value for each of the table's columns, with NULL for those that cannot be read.
type Row = Vec<Constant>;

/// What becomes of the stored rows that are equal to one another.
#[derive(Default)]
struct Fate {
    stored: usize,
    /// The assigned values of each that the statement hits.
    hits: Vec<Vec<Constant>>,
}

/// `rows` gives the id of each row to change, and then its `assigned` values. With none, the rows are deleted.
pub fn apply(writer: &mut Writer<'_>, table: &Arc<Table>, rows: Plan, assigned: &[usize]) -> Result<u64, Error> {
    let unreadable = writer.run.unreadable(table);
    let readable =
        (0..table.columns.len()).filter(|column| unreadable.iter().all(|each| each.0 != *column)).collect_vec();
    let fates = decide(writer.run, table, rows, &readable)?;
    let has_local = (0..table.shard_count()).any(|index| table.connections(index).is_empty());
    let sets_key = table.partitioning().is_some_and(|each| each.columns.iter().any(|column| assigned.contains(column)));

    // Equal rows can only be told apart by deleting them all, and adding those that remain.
    let (mut removed, mut updated, mut added) = (Vec::new(), Vec::new(), Vec::new());
    for (old, fate) in &fates {
        if !assigned.is_empty()
            && !sets_key
            && !has_local
            && fate.hits.len() == fate.stored
            && fate.hits.iter().all_equal()
        {
            updated.push((old, fate));
            continue;
        }
        removed.push((old, fate));
        added.extend(std::iter::repeat_n(old, fate.stored - fate.hits.len()).cloned());
        added
            .extend(fate.hits.iter().filter(|_| !assigned.is_empty()).map(|values| with_values(old, assigned, values)));
    }
    if !added.is_empty() {
        check_whole_rows(writer, table, &readable)?;
    }

    let mut insertion = writer.insertion(table)?;
    let types = || table.columns.iter().map(|column| column.ty);
    batches(types(), fates.keys().cloned()).for_each(|batch| insertion.touched.add(&batch));
    for batch in batches(types(), updated.iter().map(|(old, fate)| with_values(old, assigned, &fate.hits[0]))) {
        check_not_null(table, &batch, assigned)?;
        insertion.touched.add(&batch);
    }
    send(writer, table, &readable, &[], &removed)?;
    send(writer, table, &readable, assigned, &updated)?;
    batches(types(), added.into_iter()).try_for_each(|batch| writer.insert(&mut insertion, batch))?;
    writer.complete(insertion)?;
    Ok(fates.values().map(|fate| fate.hits.len() as u64).sum())
}

/// Runs the statement's plan on a local copy of the rows that it may change, and gives the fates of those that it does.
fn decide(run: &Run<'_>, table: &Arc<Table>, rows: Plan, readable: &[usize]) -> Result<FxHashMap<Row, Fate>, Error> {
    let mut fetched = Vec::new();
    run.on(run.state).consume(candidates(table, &rows, readable), |batch| {
        let mut whole = Batch::new(table.columns.iter().map(|column| column.ty));
        batch.columns.into_iter().zip(readable).for_each(|(column, &position)| whole.columns[position] = column);
        for column in &mut whole.columns {
            (column.len()..batch.rows).for_each(|_| column.push(&Value::Null));
        }
        fetched.push(Ok(Batch { rows: batch.rows, ..whole }));
        Ok(())
    })?;
    let copy =
        held::scratch_table(table.columns.iter().map(|column| Column::new(column.name.clone(), column.ty)).collect());
    let mut state = run.state.clone();
    state.tables.insert(copy.id, held::encode(run, &copy, fetched.into_iter())?);

    let rows = xdb_passes::cut(&rows, rows.outputs.clone(), &mut |plan, _, node| match node.op.clone() {
        Op::Scan { columns, .. } if columns.iter().any(|(_, field)| *field == ScanField::RowId) => {
            Some(plan.add(Op::Scan { table: copy.clone(), columns }, Vec::new()))
        }
        _ => None,
    });
    let mut hits: FxHashMap<Constant, Vec<Constant>> = FxHashMap::default();
    each_row(&mut run.on(&state), rows, |id, values| drop(hits.insert(id, values)))?;

    let everything = [ScanField::RowId].into_iter().chain((0..table.columns.len()).map(ScanField::Column));
    let everything = Selection::new(&copy).select(everything);
    let mut fates: FxHashMap<Row, Fate> = FxHashMap::default();
    each_row(&mut run.on(&state), everything.clone(), |id, old| {
        if let Some(values) = hits.remove(&id) {
            fates.entry(old).or_default().hits.push(values);
        }
    })?;
    each_row(&mut run.on(&state), everything, |_, old| {
        fates.get_mut(&old).into_iter().for_each(|fate| fate.stored += 1)
    })?;
    Ok(fates)
}

/// A query for the rows that pass the statement's leading conditions, as far as those depend on the row alone.
fn candidates(table: &Arc<Table>, rows: &Plan, readable: &[usize]) -> Plan {
    let mut selection = Selection::new(table);

    if let Some((fields, conditions)) = own_conditions(rows) {
        let is_fixed = |expr: &Expr| !expr.has_subquery() && expr.volatility() == Volatility::Immutable;
        for mut condition in conditions.iter().cloned().flat_map(Expr::into_conjuncts).take_while(is_fixed) {
            condition.rewrite(&mut |expr| {
                if let Some((_, field)) = fields.iter().find(|(id, _)| expr.kind == ExprKind::Column(*id)) {
                    *expr = selection.read(*field);
                }
            });
            selection.conditions.push(condition);
        }
    }
    selection.select(readable.iter().copied().map(ScanField::Column))
}

/// Deletes the rows, or sets their `assigned` columns, in each shard that may have them.
fn send(
    writer: &mut Writer<'_>,
    table: &Arc<Table>,
    matched: &[usize],
    assigned: &[usize],
    rows: &[(&Row, &Fate)],
) -> Result<(), Error> {
    let place = |old: &Row| {
        let partitioning = table.partitioning()?;
        partitioning.route(&partitioning.columns.iter().map(|&column| old[column].borrowed()).collect_vec())
    };
    let by_place = rows.iter().into_group_map_by(|(old, _)| place(old));
    let mut answers = Vec::new();
    for index in 0..table.shard_count() {
        let here =
            [None, Some(index)].into_iter().filter_map(|place| by_place.get(&place)).flatten().map(|(old, fate)| {
                let new = fate.hits[0].iter().take(assigned.len());
                matched.iter().map(|&column| &old[column]).chain(new).cloned().collect()
            });
        let here = batches(matched.iter().chain(assigned).map(|&column| table.columns[column].ty), here).collect_vec();
        if !here.is_empty() {
            let is_alone = matches!(table.placement, Placement::Connection(_));
            answers.push((index, writer.edit(&table.shard(index), matched, assigned, here, is_alone)?));
        }
    }
    let (changed, expected) =
        (agreed_count(table, answers.into_iter())?, rows.iter().map(|(_, fate)| fate.stored as u64).sum());
    if changed < expected || (changed > expected && !table.has_copies()) {
        let message = format!("rows of `{}` changed while the statement ran, so it changed nothing", table.name);
        return Err(Error::new(Fault::Server, message));
    }
    Ok(())
}

/// Fails if deleting a row and adding it again would lose some of its columns.
fn check_whole_rows(writer: &Writer<'_>, table: &Arc<Table>, readable: &[usize]) -> Result<(), Error> {
    for index in 0..table.shard_count() {
        let has_others = writer.replicas(&table.shard(index))?.iter().any(|(_, binding)| binding.has_others);
        if has_others || readable.len() < table.columns.len() {
            let message =
                format!("the statement must move rows of `{}`, which have columns that XDB does not read", table.name);
            return Err(Error::new(Fault::NotSupported, message));
        }
    }
    Ok(())
}

/// Visits each row's first value, and its others.
fn each_row(run: &mut Run<'_>, plan: Plan, mut visit: impl FnMut(Constant, Vec<Constant>) + Send) -> Result<(), Error> {
    let visit_batch = |batch: Batch| {
        for row in 0..batch.rows {
            visit(batch.columns[0].value(row).into_owned(), batch.row(row).skip(1).map(Value::into_owned).collect());
        }
        Ok(())
    };
    run.consume(plan, visit_batch).map(drop)
}

fn with_values(old: &Row, columns: &[usize], values: &[Constant]) -> Row {
    let mut new = old.clone();
    columns.iter().zip(values).for_each(|(&column, value)| new[column] = value.clone());
    new
}

fn batches(types: impl Iterator<Item = xdb_ir::Type>, rows: impl Iterator<Item = Row>) -> impl Iterator<Item = Batch> {
    let empty = Batch::new(types);
    rows.batching(move |rows| {
        let mut batch = empty.clone();
        rows.take(BATCH_ROWS).for_each(|row| batch.push(&row));
        (batch.rows > 0).then_some(batch)
    })
}

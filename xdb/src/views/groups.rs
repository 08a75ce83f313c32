//! Folds the aggregates of the rows that came and went into a maintained view's stored groups.

use itertools::Itertools;
use xdb_column::Batch;
use xdb_ir::catalog::Column;
use xdb_ir::scalar::arithmetic;
use xdb_ir::{ArithmeticOp, Constant, Type, Value};
use xdb_passes::{Fold, Step};
use xdb_store::{Changes, Sameness, Snapshot};

use super::upkeep::{gather, out_of_step};
use crate::cluster::scratch_table;
use crate::database::State;
use crate::error::Error;
use crate::pipeline::Run;

enum Outcome {
    /// The values after its keys.
    Group(Vec<Constant>),
    Empty,
    /// It must be computed again from its rows.
    Unknown,
}

/// The change to a step's groups, and the ids of the rows that go. `changed` is what [`Step::changes`] gave.
pub(super) fn merge(run: &Run<'_>, state: &State, step: &Step, changed: &Batch) -> Result<(Vec<i64>, Changes), Error> {
    let (keys, folds) =
        step.groups().map(|(keys, folds)| (keys, folds.collect_vec())).ok_or_else(|| out_of_step(step))?;
    let types = step.table.columns.iter().map(|column| column.ty).collect_vec();
    let stored = state.snapshot(&step.table)?;
    let found =
        run.store_rows(changed.rows, || stored.locate(&changed.columns[..keys], changed.rows, Sameness::Equal))?;
    let ids = found.iter().flatten().copied().collect_vec();
    let removed = stored.rows_at(&ids).map_err(Error::from_store)?;

    let (mut added, mut unknown) = (Batch::new(types.clone()), Batch::new(types[..keys].to_vec()));
    let mut old_rows = (0..removed.rows).map(|row| removed.row(row).collect_vec());
    for (row, id) in found.iter().enumerate() {
        let (old, change) = (id.and_then(|_| old_rows.next()), changed.row(row).collect_vec());
        // A group keeps the spelling of its key.
        let key = &old.as_ref().unwrap_or(&change)[..keys];
        match fold(&folds, &types[keys..], old.as_ref().map(|old| &old[keys..]), &change[keys..], step)? {
            Outcome::Group(values) => added.push(&[key, &values].concat()),
            Outcome::Empty if keys > 0 => {}
            Outcome::Empty => added.push(&folds.iter().map(|&fold| nothing(fold)).collect_vec()),
            Outcome::Unknown => unknown.push(key),
        }
    }
    if unknown.rows > 0 {
        let groups = compute(run, state, step, &unknown)?;
        (0..groups.rows).for_each(|row| added.push(&groups.row(row).collect_vec()));
    }
    Ok((ids, Changes { removed, added }))
}

/// `change` has two values for each fold but `Again`: of the rows that came, and of those that went.
fn fold(
    folds: &[Fold],
    types: &[Type],
    old: Option<&[Value<'_>]>,
    change: &[Value<'_>],
    step: &Step,
) -> Result<Outcome, Error> {
    let (mut sides, mut values, mut is_known) = (change.iter().tuples(), Vec::<Constant>::new(), true);
    for (position, (&fold, &ty)) in folds.iter().zip(types).enumerate() {
        let old = old.map_or_else(|| nothing(fold), |old| old[position].clone().into_owned());
        let Some((came, went)) = (fold != Fold::Again).then(|| sides.next()).flatten() else {
            is_known = false;
            values.push(old);
            continue;
        };
        let apply = |op, total: Constant, part: &Value<'_>| match (total.is_null(), part.is_null()) {
            (_, true) => Ok(total),
            (true, false) => Ok(part.clone().into_owned()),
            (false, false) => arithmetic(op, &total, part, ty).map_err(Error::from_scalar),
        };
        values.push(match fold {
            Fold::Sum { count } if values[count] == Value::Int(0) => Value::Null,
            Fold::Count | Fold::Sum { .. } => {
                apply(ArithmeticOp::Subtract, apply(ArithmeticOp::Add, old, came)?, went)?
            }
            Fold::FloatSum => {
                is_known &= went.is_null();
                apply(ArithmeticOp::Add, old, came)?
            }
            Fold::Least | Fold::Greatest | Fold::Again => {
                let beats = |a: &Value<'_>, b: &Value<'_>| {
                    let order = if fold == Fold::Least { a.compare(b) } else { b.compare(a) };
                    !a.is_null() && (b.is_null() || order.is_lt())
                };
                let best = if beats(came, &old) { came.clone().into_owned() } else { old };
                is_known &= went.is_null() || beats(&best, went);
                best
            }
        });
    }
    Ok(match values[0] {
        Value::Int(0) => Outcome::Empty,
        Value::Int(1..) if is_known => Outcome::Group(values),
        Value::Int(1..) => Outcome::Unknown,
        _ => return Err(out_of_step(step)),
    })
}

/// The value for no rows.
fn nothing(fold: Fold) -> Constant {
    if fold == Fold::Count { Value::Int(0) } else { Value::Null }
}

/// The groups with these keys, from all their rows.
fn compute(run: &Run<'_>, state: &State, step: &Step, keys: &Batch) -> Result<Batch, Error> {
    let column =
        |values: &xdb_column::Column| Column { nullable: values.nulls.is_some(), ..Column::new("key", values.ty) };
    let table = scratch_table(keys.columns.iter().map(column).collect());
    let mut scratch = state.clone();
    scratch.tables.insert(table.id, Snapshot::of_rows(table.clone(), keys).map_err(Error::from_store)?);
    gather(&mut run.within(&scratch), step.only_groups(table))
}

//! Changes give the rows that the model gives, and keep the constraints.

use std::sync::Arc;

use fastrand::Rng;
use itertools::Itertools;
use xdb_ir::{Interval, Type, Value};

use super::generate::{self, TYPES};
use super::{Row, all_rows, batch, row_ids, table};
use crate::block::BLOCK_ROWS;
use crate::{Snapshot, Store, StoreError};

#[test]
fn random_changes_agree_with_the_model_and_leave_old_snapshots_alone() {
    for seed in 0..20 {
        let rng = &mut Rng::with_seed(seed);
        let mut snapshot = Store::in_memory().create(table(&TYPES, &[]));
        let mut model: Vec<Row> = Vec::new();
        for _ in 0..25 {
            let (before, model_before) = (snapshot.clone(), model.clone());
            let (ids, shapes) = (row_ids(&snapshot), generate::shapes(rng));
            let count = rng.choice([1, 5, 40, 300]).unwrap();
            let rows = generate::rows(rng, &shapes, count);
            let chosen = (0..if ids.is_empty() { 0 } else { count }).map(|_| rng.usize(..ids.len())).collect_vec();
            let chosen_ids = chosen.iter().map(|&row| ids[row]).collect_vec();
            match rng.u8(..4) {
                0 => {
                    snapshot = snapshot.delete(&chosen_ids).unwrap();
                    chosen
                        .iter()
                        .sorted()
                        .dedup()
                        .collect_vec()
                        .into_iter()
                        .rev()
                        .for_each(|&row| drop(model.remove(row)));
                }
                1 => {
                    let columns = [rng.usize(3..7), rng.usize(..3)];
                    let values = rows.iter().map(|row| columns.map(|column| row[column].clone()).into()).collect_vec();
                    let batches = values.chunks(7).map(|rows| batch(&columns.map(|column| TYPES[column]), rows));
                    snapshot = snapshot.update(&chosen_ids, &columns, &batches.collect_vec()).unwrap();
                    for (&row, new) in chosen.iter().zip(&rows).rev() {
                        columns.iter().for_each(|&column| model[row][column] = new[column].clone());
                    }
                }
                _ => {
                    snapshot = snapshot.append(batch(&TYPES, &rows)).unwrap();
                    model.extend(rows);
                }
            }
            assert!(all_rows(&snapshot) == model && all_rows(&before) == model_before, "seed {seed}");
        }
    }
}

#[test]
fn streamed_batches_keep_their_order_and_fill_blocks() {
    let mut appender = Store::in_memory().create(table(&[Type::BigInt], &[])).appender();
    let rows = numbers(0..5 * BLOCK_ROWS as i64 + 3);
    rows.chunks(50_001).for_each(|rows| appender.push(batch(&[Type::BigInt], rows)).unwrap());
    let snapshot = appender.finish().unwrap();
    assert_eq!(snapshot.blocks().len(), 6);
    assert!(all_rows(&snapshot) == rows);
}

#[test]
fn single_rows_make_few_blocks_and_are_seldom_encoded_again() {
    let mut snapshot = Store::in_memory().create(table(&[Type::BigInt], &[(&[0], true)]));
    let rows = numbers((0..3000).map(|number| number * 7919 % 3001));
    let mut encoded = 0;
    for row in rows.chunks(1) {
        snapshot = append(&snapshot, row).unwrap();
        encoded += snapshot.blocks().last().unwrap().rows();
        assert!(snapshot.blocks().len() <= 8);
    }
    assert!(encoded < 30 * rows.len(), "{encoded} rows were encoded");
    assert_eq!(all_rows(&snapshot), rows);
    assert!(rows.chunks(1).step_by(37).all(|row| append(&snapshot, row).is_err()));
}

#[test]
fn a_new_description_has_its_constraints_checked() {
    let rows = [1, 2].map(|n| vec![Value::Int(n), Value::Null, Value::text("x")]);
    let types = [Type::Int, Type::Int, Type::Text];
    let snapshot = append(&Store::in_memory().create(table(&types, &[])), &rows).unwrap();
    let keyed_by = |column: usize| snapshot.redescribe(table(&types, &[(&[column], true)]));
    assert_eq!(all_rows(&keyed_by(0).unwrap()), rows);
    assert!(matches!(keyed_by(1), Err(StoreError::NotNull { .. })));
    assert!(matches!(keyed_by(2), Err(StoreError::DuplicateKey { .. })));
    assert_eq!(snapshot.truncate().rows(), 0);
}

#[test]
fn violations_name_the_column_and_the_value() {
    let mut table = table(&[Type::Int, Type::Text], &[(&[0, 1], false)]);
    Arc::make_mut(&mut table).columns[0].nullable = false;
    let (pair, half) = (vec![Value::Int(1), Value::text("a")], vec![Value::Int(1), Value::Null]);
    let snapshot = append(&Store::in_memory().create(table), &[pair.clone(), half.clone(), half]).unwrap();
    assert_eq!(
        append(&snapshot, &[pair]).err().unwrap().to_string(),
        "duplicate key in table `t`: (c0, c1) = (1, a) would occur twice, which its UNIQUE constraint forbids"
    );
    let nulled = snapshot.update(&[0], &[0], &[batch(&[Type::Int], &[vec![Value::Null]])]);
    assert_eq!(
        nulled.err().unwrap().to_string(),
        "column `c0` of table `t` is NOT NULL, so it cannot hold a null value"
    );
}

#[test]
fn keys_are_checked_across_blocks_and_after_the_whole_update() {
    let empty = Store::in_memory().create(table(&[Type::BigInt], &[(&[0], true)]));
    let end = BLOCK_ROWS as i64 + 10;
    assert!(append(&empty, &numbers((0..end).chain([3]))).is_err());
    assert!(append(&append(&empty, &numbers([end - 1])).unwrap(), &numbers(0..end)).is_err());

    let snapshot = append(&empty, &numbers(0..end)).unwrap();
    let ids = row_ids(&snapshot);
    let set = |ids: &[i64], values: Vec<Row>| snapshot.update(ids, &[0], &[batch(&[Type::BigInt], &values)]);
    assert!(set(&ids, numbers(1..=end)).is_ok());
    assert!(set(&ids[..1], numbers([end - 1])).is_err());
    assert!(append(&snapshot.delete(&ids[..1]).unwrap(), &numbers([0])).is_ok());
}

#[test]
fn keys_that_differ_in_form_but_not_in_value_are_duplicates() {
    let interval = |months, days| Value::Interval(Interval { months, days, micros: 0 });
    for (ty, a, b) in [
        (Type::Double, Value::Float(0.0), Value::Float(-0.0)),
        (Type::Double, Value::Float(f64::NAN), Value::Float(-f64::NAN)),
        (Type::Interval, interval(1, 0), interval(0, 30)),
    ] {
        let outcome = append(&Store::in_memory().create(table(&[ty], &[(&[0], false)])), &[vec![a], vec![b]]);
        assert!(matches!(outcome, Err(StoreError::DuplicateKey { .. })));
    }
}

fn numbers(values: impl IntoIterator<Item = i64>) -> Vec<Row> {
    values.into_iter().map(|value| vec![Value::Int(value)]).collect()
}

fn append(snapshot: &Snapshot, rows: &[Row]) -> Result<Snapshot, StoreError> {
    snapshot.append(batch(&snapshot.table().columns.iter().map(|column| column.ty).collect_vec(), rows))
}

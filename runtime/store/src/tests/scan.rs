//! Scans give the rows that testing each row of the model gives, with and without AVX2.

use std::sync::Arc;

use fastrand::Rng;
use xdb_column::scan::{Form, KeySet, Predicate, Request, RowFilter, Source, TextTest};
use xdb_ir::{CompareOp, ScanField, Value};

use super::generate::{self, TYPES};
use super::{Row, all_rows, batch, natural_form, read, table};
use crate::scan::Cpu;
use crate::{Snapshot, Store};

#[test]
fn scans_of_several_small_blocks_agree_with_the_model() {
    for seed in 0..120 {
        let rng = &mut Rng::with_seed(seed);
        let sizes = [rng.usize(1300..2200), rng.usize(200..600), rng.usize(1..70)];
        check_scans(rng, &sizes[seed as usize % 3..], 30);
    }
}

#[test]
fn scans_of_full_blocks_agree_with_the_model() {
    for seed in 0..2 {
        check_scans(&mut Rng::with_seed(seed), &[70_000], 12);
    }
}

#[test]
fn key_sets_over_a_nearly_sorted_column_agree_with_the_model() {
    let rng = &mut Rng::with_seed(0);
    let mut key = |row: i64| if rng.u16(..500) == 0 { rng.i64(0..90_000) } else { 3 * row + rng.i64(0..3) };
    let model: Vec<Row> = (0..30_000).map(|row| vec![Value::Int(key(row))]).collect();
    let snapshot = Store::in_memory().create(table(&TYPES[..1], &[])).append(batch(&TYPES[..1], &model)).unwrap();
    for (low, high) in [(-77, 100_000), (1001, 80_003), (500, 800)] {
        let mut keys = KeySet::new(low, high);
        (low..=high).filter(|_| rng.bool()).for_each(|key| keys.insert(key));
        let predicate = Predicate::Keys { column: 0, keys: Arc::new(keys) };
        let expected: Vec<Row> = model.iter().filter(|row| holds(&predicate, row)).cloned().collect();
        let request = Request {
            ranges: Vec::new(),
            fields: vec![(ScanField::Column(0), Form::Int)],
            predicates: vec![predicate],
        };
        assert!(read(&snapshot, &request, Cpu::detect()) == expected);
    }
}

#[test]
fn an_empty_table_has_no_morsels_and_no_range() {
    let snapshot = Store::in_memory().create(table(&TYPES, &[]));
    assert_eq!((snapshot.morsels(), snapshot.facts(ScanField::Column(0)).range), (0, None));
}

fn check_scans(rng: &mut Rng, sizes: &[usize], scans: usize) {
    let mut snapshot = Store::in_memory().create(table(&TYPES, &[]));
    let mut model = Vec::new();
    let mut shapes = generate::shapes(rng);
    for &size in sizes {
        let rows = generate::rows(rng, &shapes, size);
        snapshot = snapshot.append(batch(&TYPES, &rows)).unwrap();
        model.extend(rows);
        if rng.bool() {
            shapes = generate::shapes(rng);
        }
    }
    assert!(all_rows(&snapshot) == model);
    for scan in 0..scans {
        let columns = [rng.usize(..TYPES.len()), rng.usize(..TYPES.len())];
        let request = Request {
            ranges: Vec::new(),
            fields: columns.map(|column| (ScanField::Column(column), form(rng, &snapshot, column))).into(),
            predicates: (0..rng.usize(1..=3)).map(|_| predicate(rng, &snapshot, &model)).collect(),
        };
        let passing = model.iter().filter(|row| request.predicates.iter().all(|predicate| holds(predicate, row)));
        let expected: Vec<Row> = passing.map(|row| columns.map(|column| row[column].clone()).into()).collect();
        for cpu in [Cpu::detect(), Cpu::PORTABLE] {
            assert!(read(&snapshot, &request, cpu) == expected, "scan {scan} of blocks {sizes:?} differs on {cpu:?}");
        }
    }
}

fn is_integer(snapshot: &Snapshot, column: usize) -> bool {
    let range = snapshot.facts(ScanField::Column(column)).range;
    column < 2 || range.is_some_and(|(min, max)| i64::try_from(min).is_ok() && i64::try_from(max).is_ok())
}

pub(super) fn form(rng: &mut Rng, snapshot: &Snapshot, column: usize) -> Form {
    match snapshot.facts(ScanField::Column(column)).domain {
        Some(domain) if rng.bool() => Form::Code(domain),
        _ if is_integer(snapshot, column) && rng.bool() => Form::Int,
        _ => natural_form(TYPES[column]),
    }
}

pub(super) fn predicate(rng: &mut Rng, snapshot: &Snapshot, model: &[Row]) -> Predicate {
    let column = rng.usize(..if is_integer(snapshot, 2) { 3 } else { 2 });
    let constant = |rng: &mut Rng| match rng.u8(..8) {
        0 => i64::MIN,
        1 => i64::MAX,
        _ => integer(&model[rng.usize(..model.len())], column).unwrap_or(0).saturating_add(rng.i64(-1..=1)),
    };
    match rng.u8(..16) {
        0 => Predicate::IsNull { column: rng.usize(..TYPES.len()) },
        1 => Predicate::NotNull { column: rng.usize(..TYPES.len()) },
        2 => Predicate::Range { column, low: constant(rng), high: constant(rng) },
        3..6 => {
            let (a, b) = (constant(rng), constant(rng));
            Predicate::Range { column, low: a.min(b), high: a.max(b) }
        }
        6..9 => {
            let (middle, reach) = (constant(rng), rng.choice([0, 40, 700, 100_000, 4_000_000]).unwrap());
            let mut keys = KeySet::new(middle.saturating_sub(reach), middle.saturating_add(reach));
            let (share, room) = (rng.choice([0.01, 0.5, 0.99]).unwrap(), keys.low..=keys.high);
            let values = model.iter().filter_map(|row| integer(row, column));
            values.filter(|key| room.contains(key) && rng.f64() < share).for_each(|key| keys.insert(key));
            Predicate::Keys { column, keys: Arc::new(keys) }
        }
        9..12 => {
            let ops = [CompareOp::Eq, CompareOp::Ne, CompareOp::Lt, CompareOp::Le, CompareOp::Gt, CompareOp::Ge];
            Predicate::Compare { left: column, op: rng.choice(ops).unwrap(), right: rng.usize(..2) }
        }
        12..15 => Predicate::Text { column: rng.usize(3..5), test: text_test(rng) },
        _ => Predicate::Rows { columns: vec![column, rng.usize(..2)], filter: Arc::new(Residue) },
    }
}

/// Short needles, so that many matches straddle two strings.
fn text_test(rng: &mut Rng) -> TextTest {
    let needle = rng.choice(["", "1", "11", "123", "é2", "tail"]).unwrap().as_bytes();
    let (anchored, negated) = (rng.bool(), rng.bool());
    let passes = move |text: &[u8]| {
        negated != if anchored { text.starts_with(needle) } else { memchr::memmem::find(text, needle).is_some() }
    };
    TextTest { passes: Arc::new(passes), without: (rng.u8(..4) > 0).then(|| (needle.into(), negated)), within: None }
}

struct Residue;

impl RowFilter for Residue {
    fn test(&self, columns: &[&[i64]], keep: &mut [bool]) {
        for (row, keep) in keep.iter_mut().enumerate() {
            *keep = columns[0][row].wrapping_sub(columns[1][row] / 2) % 3 != 0;
        }
    }
}

fn integer(row: &Row, column: usize) -> Option<i64> {
    row[column].to_bits().map(|bits| bits as i64)
}

fn holds(predicate: &Predicate, row: &Row) -> bool {
    match predicate {
        Predicate::IsNull { column } => row[*column] == Value::Null,
        Predicate::NotNull { column } => row[*column] != Value::Null,
        Predicate::Range { column, low, high } => {
            integer(row, *column).is_some_and(|value| (*low..=*high).contains(&value))
        }
        Predicate::Keys { column, keys } => {
            integer(row, *column).is_some_and(|key| (keys.low..=keys.high).contains(&key) && keys.contains(key))
        }
        Predicate::Compare { left, op, right } => {
            integer(row, *left).zip(integer(row, *right)).is_some_and(|(left, right)| op.holds(left.cmp(&right)))
        }
        Predicate::Text { column, test } => row[*column].as_bytes().is_some_and(&*test.passes),
        Predicate::Rows { columns, filter } => {
            integer(row, columns[0]).zip(integer(row, columns[1])).is_some_and(|(a, b)| {
                let mut keep = [false];
                filter.test(&[&[a], &[b]], &mut keep);
                keep[0]
            })
        }
    }
}

//! Every route through a table's replicas gives the rows that its blocks do, and changes are found exactly.

use std::ops::Bound;
use std::sync::Arc;

use fastrand::Rng;
use itertools::Itertools;
use xdb_column::scan::{KeyRange, Predicate, Request, TextTest, order_key};
use xdb_ir::catalog::Table;
use xdb_ir::view::{Condition, Layout, StorageView};
use xdb_ir::{CompareOp, Expr, Plan, ScanField, Value};

use super::generate::{self, TYPES};
use super::scan::{form, predicate};
use super::{Row, all_rows, batch, read_by, row_ids, table};
use crate::block::CodesAre;
use crate::scan::Cpu;
use crate::{Preference, Sameness, Snapshot, Store};

#[test]
fn scans_through_replicas_agree_with_scans_of_blocks() {
    let mut used = 0;
    for seed in 0..80 {
        let rng = &mut Rng::with_seed(seed);
        let sizes = if seed == 0 { vec![40_000] } else { vec![rng.usize(1300..2500), rng.usize(1..300)] };
        let (snapshot, model) = viewed_table(rng, &sizes);
        for scan in 0..25 {
            let fields = [rng.usize(..TYPES.len()), rng.usize(..TYPES.len())];
            let mut fields = fields.map(|column| (ScanField::Column(column), form(rng, &snapshot, column))).to_vec();
            fields.push((ScanField::RowId, xdb_column::scan::Form::Int));
            let mut predicates = (0..rng.usize(..3)).map(|_| predicate(rng, &snapshot, &model)).collect_vec();
            predicates.extend(rng.bool().then(|| text_from(rng, &model)));
            let request = Request { fields, predicates, ranges: Vec::new() };
            let [through_views, through_blocks] = [Preference::Views, Preference::Blocks]
                .map(|by| sorted(read_by(&snapshot, &request, Cpu::detect(), by)));
            assert!(through_views == through_blocks, "seed {seed}, scan {scan}");
            used += snapshot.view_uses(&request, Preference::Views).unwrap().len();
        }
    }
    assert!(used > 400, "views served only {used} scans");
}

#[test]
fn a_range_of_floats_or_wide_values_leaves_out_no_row_within_it() {
    for seed in 0..60 {
        let rng = &mut Rng::with_seed(seed);
        let (snapshot, model) = viewed_table(rng, &[1500]);
        for column in [2, 5, 6] {
            let keys = [(); 2].map(|()| order_key(&model[rng.usize(..model.len())][column]).unwrap_or(0));
            let range = KeyRange { column, low: keys[0].min(keys[1]), high: keys[0].max(keys[1]) };
            let fields = vec![(ScanField::Column(column), super::natural_form(TYPES[column]))];
            let request = Request { fields, predicates: Vec::new(), ranges: vec![range] };
            let [through_views, through_blocks] = [Preference::Views, Preference::Blocks].map(|by| {
                let is_within =
                    |row: &Row| order_key(&row[0]).is_some_and(|key| (range.low..=range.high).contains(&key));
                sorted(read_by(&snapshot, &request, Cpu::detect(), by).into_iter().filter(is_within).collect())
            });
            assert!(through_views == through_blocks, "seed {seed}, column {column}");
        }
    }
}

#[test]
fn a_whole_replica_gives_back_its_blocks_exact_bytes() {
    let mut restored = 0;
    for seed in 0..40 {
        let (snapshot, _) = viewed_table(&mut Rng::with_seed(seed), &[1500, 70]);
        for (block, column) in snapshot.blocks().iter().cartesian_product(0..TYPES.len()) {
            let original = block.chunk(column).unwrap();
            assert_eq!(
                original.select(&(0..block.rows() as u16).collect_vec(), CodesAre::InChunk).bytes(),
                original.bytes()
            );
            for chunk in block.replicas().iter().filter_map(|replica| replica.restore(column, *original.summary())) {
                assert!(chunk.bytes() == original.bytes(), "seed {seed}, column {column}");
                restored += 1;
            }
        }
    }
    assert!(restored > 400);
}

#[test]
fn changes_lead_from_one_snapshot_to_the_next_and_can_be_located() {
    for seed in 0..60 {
        let rng = &mut Rng::with_seed(seed);
        let shapes = generate::shapes(rng);
        let mut before = Store::in_memory().create(table(&TYPES, &[]));
        for step in 0..8 {
            let ids = row_ids(&before).into_iter().filter(|_| rng.u8(..) < [2, 60][step % 2]).collect_vec();
            let count = rng.choice([0, 1, 20, 300]).unwrap();
            let after =
                before.delete(&ids).unwrap().append(batch(&TYPES, &generate::rows(rng, &shapes, count))).unwrap();
            let changes = after.changes_since(&before, usize::MAX).unwrap().unwrap();
            assert!(changes.added.rows <= count && changes.removed.rows <= ids.len());
            let found = before.locate(&changes.removed.columns, changes.removed.rows, Sameness::Identical).unwrap();
            let followed = before.delete(&found.into_iter().map(Option::unwrap).collect_vec()).unwrap();
            let followed = followed.append(changes.added).unwrap();
            assert!(sorted(all_rows(&followed)) == sorted(all_rows(&after)), "seed {seed}, step {step}");
            before = after;
        }
    }
}

/// A table with some rows deleted, a few random views, and two partial ones that together have every row.
fn viewed_table(rng: &mut Rng, sizes: &[usize]) -> (Snapshot, Vec<Row>) {
    let shapes = generate::shapes(rng);
    let parts = sizes.iter().map(|&size| generate::rows(rng, &shapes, size)).collect_vec();
    let model = parts.concat();
    let (column, pivot) = (rng.usize(..TYPES.len() - 1), &model[rng.usize(..model.len())]);
    let value = Expr::column(Plan::default().new_column("value", TYPES[column]), TYPES[column]);
    let compared = |op| Expr::compare(op, value.clone(), Expr::literal(pivot[column].clone(), TYPES[column]));
    let rest =
        Expr::or(vec![value.clone().null_test(), compared(CompareOp::Ge), Expr::boolean(pivot[column].is_null())]);
    let tests = [Some(compared(CompareOp::Le)), Some(rest), None, None].into_iter().skip(rng.usize(..3)).take(2);
    let view = |(test, number): (Option<Expr>, u32)| {
        let mut columns = (0..TYPES.len()).collect_vec();
        rng.shuffle(&mut columns);
        let groups = Layout::Groups(columns.chunks(3).map(<[usize]>::to_vec).collect());
        let layout = rng.choice([Layout::Rows, Layout::Columns, groups]).unwrap();
        let condition =
            test.map(|test| Box::new(Condition { text: "".into(), columns: vec![("value".into(), column)], test }));
        StorageView { number, name: "v".into(), layout, order: columns[..rng.usize(..3)].to_vec(), condition }
    };
    let views = tests.zip(0..).map(view).collect();
    let mut snapshot = Store::in_memory().create(Arc::new(Table { views, ..Table::clone(&table(&TYPES, &[])) }));
    for rows in &parts {
        snapshot = snapshot.append(batch(&TYPES, rows)).unwrap();
    }
    let doomed = row_ids(&snapshot).into_iter().filter(|_| rng.u8(..) < 9).collect_vec();
    (snapshot.delete(if rng.bool() { &doomed } else { &[] }).unwrap().reindexed().unwrap(), model)
}

/// Strings that are one of the table's, or that come after it.
fn text_from(rng: &mut Rng, model: &[Row]) -> Predicate {
    let (column, is_exact) = (rng.usize(3..5), rng.bool());
    let low: Box<[u8]> = model[rng.usize(..model.len())][column].as_bytes().unwrap_or_default().into();
    let range = match is_exact {
        true => (Bound::Included(low.clone()), Bound::Included(low.clone())),
        false => (Bound::Excluded(low.clone()), Bound::Unbounded),
    };
    let passes = Arc::new(move |text: &[u8]| if is_exact { *text == *low } else { *text > *low });
    Predicate::Text { column, test: TextTest { passes, without: None, within: Some(vec![range]) } }
}

fn sorted(rows: Vec<Row>) -> Vec<String> {
    let show = |value: &Value<'_>| {
        if let Value::Float(number) = value { number.to_bits().to_string() } else { format!("{value:?}") }
    };
    rows.iter().map(|row| row.iter().map(show).join(" ")).sorted().collect()
}

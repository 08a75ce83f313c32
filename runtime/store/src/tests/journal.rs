//! The log among several processes: catching up, fencing, purging, damage, and indexes.

use std::ops::Bound;
use std::sync::Arc;

use fastrand::Rng;
use xdb_column::scan::{Form, KeySet, Predicate, Request, Source, TextTest};
use xdb_dfs::FileSystem;
use xdb_ir::catalog::TableId;
use xdb_ir::{ScanField, Value};

use super::disk::{Disk, LaxLocks};
use super::process::{Change, Model, Process};
use super::read;
use crate::scan::Cpu;
use crate::{Remake, Snapshot, StoreError};

fn start() -> (Arc<Disk>, Arc<LaxLocks>, Process) {
    let (disk, locks) = (Arc::default(), Arc::default());
    let process = Process::open(&disk, &locks).unwrap();
    (disk, locks, process)
}

fn first_table(process: &Process) -> &Snapshot {
    &process.head.contents().tables[&TableId(0)]
}

/// The keys that a scan gives, in order.
fn scan(table: &Snapshot, predicates: &[Predicate]) -> Vec<i64> {
    let request = Request {
        ranges: Vec::new(),
        fields: vec![(ScanField::Column(0), Form::Int)],
        predicates: predicates.to_vec(),
    };
    let mut keys: Vec<_> =
        read(table, &request, Cpu::detect()).iter().map(|row| row[0].to_bits().unwrap() as i64).collect();
    keys.sort_unstable();
    keys
}

fn text_between(low: &'static str, high: &'static str) -> Predicate {
    let within = vec![(Bound::Included(low.as_bytes().into()), Bound::Included(high.as_bytes().into()))];
    let passes = Arc::new(move |text: &[u8]| (low.as_bytes()..=high.as_bytes()).contains(&text));
    Predicate::Text { column: 1, test: TextTest { passes, without: None, within: Some(within) } }
}

#[test]
fn processes_that_take_turns_agree_with_the_model() {
    for (seed, size) in [(0, 20), (1, 20), (2, 20), (3, 1500), (4, 1500)] {
        let mut rng = Rng::with_seed(seed);
        let (disk, locks, first) = start();
        let (mut processes, mut model) = ([first, Process::open(&disk, &locks).unwrap()], Model::default());
        for _ in 0..if size < 100 { 150 } else { 40 } {
            let process = &mut processes[rng.usize(..2)];
            let changes: Vec<_> = (0..rng.usize(1..4)).map(|_| Change::random(&mut rng, size)).collect();
            process.change(&changes).unwrap();
            model = model.after(&changes);
            match rng.u8(..12) {
                0 => process.checkpoint(Remake::All).unwrap(),
                1 => *process = Process::open(&disk, &locks).unwrap(),
                2..6 if process.journal.is_checkpoint_due(&process.head) => {
                    process.checkpoint(Remake::Worthwhile).unwrap()
                }
                _ => {}
            }
            assert_eq!(process.model().unwrap(), model, "seed {seed}");
            for (id, rows) in &model.tables {
                let table = &process.head.contents().tables[&TableId(*id)];
                assert_eq!(scan(table, &[]), Vec::from_iter(rows.keys().copied()));
                let chosen = rows.iter().filter(|(_, text)| ("11"..="13").contains(&text.as_str()));
                assert_eq!(scan(table, &[text_between("11", "13")]), Vec::from_iter(chosen.map(|(key, _)| *key)));
            }
        }
    }
}

#[test]
fn a_small_change_makes_one_file_and_a_checkpoint_remakes_each_touched_block_once() {
    let (disk, _, mut process) = start();
    process.change(&[Change::Insert(0, 1..70_000)]).unwrap();
    let blocks = || disk.names().into_iter().filter(|name| name.ends_with(".block")).collect::<Vec<_>>();
    let (loaded, files) = (blocks(), disk.names().len());
    for key in [69_997, 69_998, 69_999] {
        process.change(&[Change::Update(0, key, "new".into())]).unwrap();
    }
    assert_eq!((blocks(), disk.names().len()), (loaded.clone(), files + 3));

    process.checkpoint(Remake::All).unwrap();
    assert_eq!(blocks().iter().filter(|name| loaded.contains(name)).count(), 1);
    assert_eq!((blocks().len(), first_table(&process).rows()), (3, 69_999));
}

#[test]
fn opening_a_large_table_and_planning_for_it_reads_no_block() {
    let (disk, locks, mut process) = start();
    process.change(&[Change::Insert(0, 0..60_000), Change::Update(0, 1, "same".into())]).unwrap();
    process.change(&[Change::Insert(0, 60_000..60_001)]).unwrap();
    disk.names().iter().filter(|name| name.ends_with(".block")).for_each(|name| disk.delete(name).unwrap());
    let reopened = Process::open(&disk, &locks).unwrap();
    let table = first_table(&reopened);
    assert_eq!(table.statistics().unwrap().columns[0].range, Some((Value::Int(0), Value::Int(59_999))));
    assert_eq!(*table.facts(ScanField::Column(1)).domain.unwrap(), [&b"60000"[..], b"same"].map(Box::from));
}

#[test]
fn a_writer_that_is_out_of_date_cannot_commit() {
    let (disk, locks, mut stale) = start();
    let mut other = Process::open(&disk, &locks).unwrap();
    other.change(&[Change::Insert(0, 0..3)]).unwrap();
    let late = [Change::Insert(1, 0..3)];
    assert!(matches!(stale.commit(stale.prepare(&late).unwrap()), Err(StoreError::Overtaken)));

    // Once that block is purged its number is free again, and still nothing comes of taking it.
    other.checkpoint(Remake::All).unwrap();
    assert!(matches!(stale.commit(stale.prepare(&late).unwrap()), Err(StoreError::InDoubt(_))));
    stale.catch_up().unwrap();
    let expected = other.model().unwrap();
    assert_eq!(
        (stale.model().unwrap(), Process::open(&disk, &locks).unwrap().model().unwrap()),
        (expected.clone(), expected)
    );
}

#[test]
fn a_purge_spares_what_a_reader_has_pinned_and_nothing_else() {
    let (disk, locks, mut writer) = start();
    writer.change(&[Change::Insert(0, 0..100)]).unwrap();
    writer.checkpoint(Remake::All).unwrap();
    writer.change(&[Change::Insert(1, 0..100)]).unwrap();
    let (reader, seen) = (Process::open(&disk, &locks).unwrap(), writer.model().unwrap());
    let mut counts = Vec::new();
    for round in 0..3 {
        writer.change(&[Change::Drop(1), Change::Update(0, 1, round.to_string())]).unwrap();
        writer.checkpoint(Remake::All).unwrap();
        counts.push(disk.names().len());
    }
    assert_eq!((reader.model().unwrap(), counts[1]), (seen, counts[2]));
    drop(reader);
    writer.checkpoint(Remake::All).unwrap();
    assert_eq!(disk.names().iter().filter(|name| name.starts_with("data/")).count(), 1);
}

#[test]
fn any_damaged_or_missing_file_is_named() {
    let (disk, locks, mut process) = start();
    process.change(&[Change::Index(0), Change::Insert(0, 0..1100), Change::Record("a".into(), "b".into())]).unwrap();
    process.checkpoint(Remake::All).unwrap();
    process.change(&[Change::Insert(1, 0..3)]).unwrap();
    process.change(&[Change::Delete(0, 1000)]).unwrap();
    let problem = || match Process::open(&disk, &locks) {
        Ok(process) => process.journal.verify(&process.head).problems.pop(),
        Err(error) => Some(error),
    };
    for name in disk.names().iter().filter(|name| !name.starts_with("head/")) {
        let original = disk.read_all(name).unwrap();
        let flip = |position: usize| {
            let mut bytes = original.to_vec();
            bytes[position] ^= 4;
            Some(bytes)
        };
        let positions = (0..original.len()).filter(|position| position % 97 == 0 || original.len() - position < 60);
        for damaged in positions.map(flip).chain([None, Some(Vec::new()), Some(original[1..].to_vec())]) {
            disk.delete(name).unwrap();
            damaged.into_iter().for_each(|bytes| disk.create(name, bytes.into()).unwrap());
            let message = problem().unwrap_or_else(|| panic!("damage to {name} is not noticed")).to_string();
            assert!(message.contains(name), "{name}: {message}");
        }
        disk.delete(name).unwrap();
        disk.create(name, original).unwrap();
    }
    // The mark is only a witness, so the database does without it.
    disk.names().iter().filter(|name| name.starts_with("head/")).for_each(|name| disk.delete(name).unwrap());
    assert_eq!(Process::open(&disk, &locks).unwrap().model().unwrap(), process.model().unwrap());
}

#[test]
fn an_index_is_chosen_when_it_costs_less_and_never_changes_an_answer() {
    let (_, _, mut process) = start();
    process
        .change(&[Change::Insert(0, 0..70_000), Change::Delete(0, 7), Change::Update(0, 9_001, "12345".into())])
        .unwrap();
    let plain = first_table(&process).clone();
    let indexed = plain.with_indexes([0, 1]).unwrap();
    let range = |low, high| Predicate::Range { column: 0, low, high };
    let keys = |step| {
        let mut set = KeySet::new(5, 69_000);
        (5..=69_000).step_by(step).for_each(|key| set.insert(key));
        Predicate::Keys { column: 0, keys: Arc::new(set) }
    };
    let cases = [
        (vec![range(500, 500)], Some(0)),
        (vec![range(16_380, 16_390)], Some(0)),
        (vec![range(100, 50_000)], None),
        (vec![keys(3_001)], Some(0)),
        (vec![keys(3)], None),
        (vec![text_between("12345", "12345")], Some(1)),
        (vec![text_between("1", "99")], None),
        (vec![text_between("1", "2001"), text_between("2", "9"), range(0, 60_000)], Some(1)),
    ];
    for (case, (predicates, column)) in cases.iter().enumerate() {
        let request = Request { predicates: predicates.clone(), ..Request::default() };
        assert_eq!(indexed.index_uses(&request).unwrap().first().map(|used| used.column), *column, "case {case}");
        assert_eq!(scan(&indexed, predicates), scan(&plain, predicates), "case {case}");
    }
}

//! Indexes on files, and the snapshot that they keep.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fs, io, thread};

use itertools::Itertools;
use xdb::{Database, Event, FileSource, Parameters, ReadAt, SourceFile};

use super::{Desk, attempt};
use crate::command::Folder;

const DECLARE: &str =
    "CREATE EXTERNAL TABLE t (id INT, k INT, tag TEXT) LOCATION '#'; CREATE INDEX ON t (k); CREATE INDEX ON t (tag)";

fn text(ids: impl IntoIterator<Item = i64>) -> String {
    ids.into_iter().map(|id| format!("{id},{},t{}\n", id % 50, id % 31)).collect()
}

/// The ids that a scan gives, after checking that each index agrees with it.
fn agreed(session: &mut xdb::Session, folder: &Folder) -> Result<String, String> {
    let mut ids =
        |condition: &str| attempt(session, folder, &format!("SELECT id FROM t WHERE {condition} ORDER BY id"));
    assert_eq!(ids("k = 7"), ids("k + 0 * id = 7"));
    assert_eq!(ids("tag = 't3'"), ids("tag || id = 't3' || id"));
    ids("true")
}

#[test]
fn lookups_ranges_boxes_and_joins_use_an_index_when_it_costs_less() {
    let mut desk = Desk::new();
    desk.run(
        "CREATE TABLE stored AS SELECT i AS id, i * 7919 % 5000 AS k, 'user' || i % 2000 AS name,
           CAST(i * 37 % 360 - 180 AS DOUBLE PRECISION) / 2 AS lon, CAST(i * 11 % 181 AS DOUBLE PRECISION) AS lat
         FROM generate_series(1, 8000) AS g (i);
         CREATE TABLE few AS SELECT * FROM (VALUES (5), (2500), (4999)) AS v (k)",
    );
    let cases = [
        ("k = 42", "index by_k finds"),
        ("k BETWEEN 10 AND 30", "index by_k finds"),
        ("k IN (1, 4000)", "index by_k finds"),
        ("k > 10", "scan 1 split"),
        ("name = 'user77'", "index by_name finds 4 rows"),
        ("lon BETWEEN -10 AND 5.5 AND lat >= 20 AND lat < 60", "index by_place finds"),
        ("k IN (SELECT k FROM few)", "index by_k looks up the join's keys"),
        ("name IN (SELECT 'user' || k FROM few)", "index by_name looks up the join's keys"),
        ("(k, name) IN (SELECT k, 'user' || k * 2679 % 5000 % 2000 FROM few)", "looks up the join's keys"),
    ];
    for format in ["csv", "jsonl", "parquet"] {
        desk.run(&format!(
            "COPY (SELECT * FROM stored) TO 't.{format}';
             CREATE OR REPLACE EXTERNAL TABLE t LOCATION 't.{format}' WITH (types = 'lon DOUBLE PRECISION');
             CREATE INDEX by_k ON t (k); CREATE INDEX by_name ON t (name); CREATE INDEX by_place ON t USING RTREE (lon, lat)"
        ));
        for (condition, access) in cases {
            let query = |table: &str| format!("SELECT count(*), sum(id), min(name) FROM {table} WHERE {condition}");
            assert_eq!(desk.run(&query("t")), desk.run(&query("stored")), "{condition} on {format}");
            let plan = desk.run(&format!("EXPLAIN {}", query("t")));
            assert!(plan.contains(access), "{plan}");
        }
    }
}

#[test]
fn a_refresh_reads_only_what_is_new_and_leaves_a_running_query_alone() {
    let database = Database::in_memory().unwrap();
    let mut desk = Desk { folder: Folder::new(), session: database.session() };
    desk.folder.write("logs/a.csv", text(0..5000));
    desk.folder.write("logs/b.csv", text(5000..5010));
    desk.run(&DECLARE.replace('#', "logs"));
    desk.folder.write("logs/a.csv", text((0..5000).chain(6000..6003)));
    desk.folder.write("logs/c.csv", text(7000..7002));
    fs::remove_file(desk.folder.path().join("logs/b.csv")).unwrap();
    assert_eq!(desk.run("SELECT count(*) FROM t"), "5000");

    let (mut other, mut seen, mut refreshed) = (database.session(), 0, None);
    let [query, refresh] = ["SELECT id FROM t", "REFRESH EXTERNAL TABLE t"].map(|sql| other.prepare(sql).unwrap());
    let listener = |event: Event<'_>| {
        if let Event::Rows(rows) = event {
            refreshed.get_or_insert_with(|| other.run(&refresh, &Parameters::new()).unwrap().rows_changed);
            seen += rows.len();
        }
        ControlFlow::Continue(())
    };
    desk.session.stream(&query, &Parameters::new(), listener).unwrap();
    assert_eq!((seen, refreshed), (5000, Some(Some(5))));
    let listing = "SELECT table_name, file_number, path, row_count FROM xdb.external_files";
    assert_eq!(desk.run(listing), "t|0|logs/a.csv|5003 t|2|logs/c.csv|2");

    desk.folder.write("logs/c.csv", text([7001, 7000]));
    assert_eq!(
        desk.refuse("SELECT * FROM t WHERE k = 1"),
        "E0721: logs/c.csv has changed since it was indexed; run REFRESH EXTERNAL TABLE t"
    );
    assert_eq!(desk.run(&format!("DROP INDEX t_k_idx, t_tag_idx; {listing}")), "");
    assert_eq!(desk.run("SELECT count(*) FROM t"), "5005");
}

/// Files in memory, whose reads fail once a number of them have been made.
#[derive(Clone, Default)]
struct Failing {
    files: Arc<Mutex<BTreeMap<String, Vec<i64>>>>,
    allowed: Arc<AtomicUsize>,
}

impl FileSource for Failing {
    fn list(&self, _: &str) -> io::Result<Vec<SourceFile>> {
        let listed = |(name, ids): (&String, &Vec<i64>)| {
            let bytes = text(ids.iter().copied()).into_bytes();
            SourceFile::new(
                &format!("mock://logs/{name}"),
                bytes.len() as u64,
                &format!("{:?}", ids.last()),
                Counted(bytes, self.allowed.clone()),
            )
        };
        Ok(self.files.lock().unwrap().iter().map(listed).collect())
    }
}

struct Counted(Vec<u8>, Arc<AtomicUsize>);

impl ReadAt for Counted {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let spent = self.1.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |left| left.checked_sub(1));
        spent.map_err(|_| io::Error::other("stopped")).and_then(|_| self.0.read_at(offset, buffer))
    }
}

#[test]
fn scan_and_index_agree_whenever_a_refresh_is_stopped() {
    let (folder, source, mut rng) = (Folder::new(), Failing::default(), fastrand::Rng::with_seed(1));
    let open = |allowed: usize| {
        let database = Database::open(folder.path().join("db").to_str().unwrap()).unwrap();
        database.register_source("mock", source.clone());
        source.allowed.store(allowed, Ordering::SeqCst);
        database.session()
    };
    attempt(&mut open(usize::MAX), &folder, &DECLARE.replace('#', "mock://logs/")).unwrap();
    let (mut indexed, mut next) = (BTreeMap::<String, Vec<i64>>::new(), 0);
    for _ in 0..6 {
        for _ in 0..2 {
            let (name, fresh, mut files) =
                (format!("{}.csv", rng.u8(..3)), next..next + 60, source.files.lock().unwrap());
            next = fresh.end;
            match rng.u8(..5) {
                0 => drop(files.remove(&name)),
                1 => drop(files.insert(name, fresh.collect())),
                _ => files.entry(name).or_default().extend(fresh),
            }
        }
        let now = source.files.lock().unwrap().clone();
        let surviving = || indexed.iter().filter(|(name, _)| now.contains_key(*name));
        let is_stale = surviving().any(|(name, ids)| !now[name].starts_with(ids));
        let expected = surviving().flat_map(|(_, ids)| ids).sorted().join(" ");
        for allowed in 0.. {
            if attempt(&mut open(allowed), &folder, "REFRESH EXTERNAL TABLE t").is_ok() {
                break;
            }
            match agreed(&mut open(usize::MAX), &folder) {
                Ok(ids) => assert!(!is_stale && ids == expected),
                Err(error) => assert!(is_stale && error.ends_with("REFRESH EXTERNAL TABLE t"), "{error}"),
            }
        }
        assert_eq!(agreed(&mut open(usize::MAX), &folder).unwrap(), now.values().flatten().sorted().join(" "));
        indexed = now;
    }
}

#[test]
fn a_killed_refresh_leaves_the_old_snapshot_or_the_new() {
    let folder = Folder::new();
    folder.write("logs/0.csv", text(0..100));
    folder.xdbc(&["run", "--db", "db", "-c", &DECLARE.replace('#', "logs")]).output();
    let (location, mut before) = (folder.path().join("db").display().to_string(), 100);
    for round in 1..12 {
        folder.write(&format!("logs/{round}.csv"), text(100 * round..100 * round + 100));
        let mut child = folder.spawn(&["run", "--db", "db", "-c", "REFRESH EXTERNAL TABLE t"]);
        thread::sleep(Duration::from_millis(6 * round as u64));
        child.kill().unwrap();
        child.wait().unwrap();
        let count =
            agreed(&mut Database::open(&location).unwrap().session(), &folder).unwrap().split(' ').count() as i64;
        assert!([before, 100 * round + 100].contains(&count));
        before = count;
    }
    folder.xdbc(&["run", "--db", "db", "-c", "REFRESH EXTERNAL TABLE t; CHECKPOINT"]).output();
    assert_eq!(agreed(&mut Database::open(&location).unwrap().session(), &folder).unwrap(), (0..1200).join(" "));
    assert!(xdb::verify(&location, xdb::Options::new()).unwrap().problems.is_empty());
}

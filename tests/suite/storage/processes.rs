//! Several processes on one database, in a folder and on real servers.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, mpsc};
use std::time::Duration;
use std::{fs, thread};

use xdb::{Database, Options};
use xdb_dfs::{DfsError, FileLocks, Location, LockError, Locks, Mode};
use xdb_tests::engine::{Engine, Native};
use xdb_tests::servers::{Hdfs, Proxy, S3, ZooKeeper};

use super::faults::interrupted_insert;
use super::{Place, Sql, files};

const WRITERS: usize = 3;
const TOTAL: &str = "SELECT (SELECT count(*) FROM a) + (SELECT count(*) FROM b)";

#[test]
fn processes_on_a_folder_are_serializable_and_survive_kills() {
    count_together(&Place::local(), 25);
    survive_kills(&Place::local(), 10);
}

#[test]
fn hdfs_holds_a_database() {
    let (hdfs, zookeeper) = (Hdfs::start(), ZooKeeper::start());
    keeps_the_contract(&hdfs.location("files"));
    holds_blocks(&Place::at(&hdfs.location("blocks"), None));
    count_together(&Place::at(&hdfs.location("shared/db"), Some(&zookeeper.url())), 4);
    survive_kills(&Place::at(&hdfs.location("killed"), None), 3);
}

#[test]
fn s3_holds_a_database_through_a_lost_connection() {
    let s3 = S3::start();
    keeps_the_contract(&s3.location("files"));
    holds_blocks(&Place::at(&s3.location("blocks"), None));
    count_together(&Place::at(&s3.location("shared/db"), None), 4);
    survive_kills(&Place::at(&s3.location("killed"), None), 3);

    let proxy = Proxy::to(s3.port());
    let place = Place::at(&S3::location_at(proxy.port, "cut"), None);
    let mut process = place.process();
    process.run("CREATE TABLE t AS SELECT 1 AS n");
    proxy.cut();
    let refusal = process.refuse("INSERT INTO t VALUES (2)");
    assert!(
        refusal.starts_with("E0723") && refusal.contains("s3://bucket/cut/") && !refusal.contains("secret"),
        "{refusal}"
    );
    proxy.mend();
    assert_eq!(process.run("INSERT INTO t VALUES (3); SELECT sum(n) FROM t"), "4");

    let without_keys = Place::at(&format!("s3://bucket/db?endpoint=http://127.0.0.1:{}", s3.port()), None);
    let output = without_keys.command("verify").env_clear().output().unwrap();
    assert!(String::from_utf8(output.stderr).unwrap().contains("there are no credentials"));
}

#[test]
fn file_locks_are_granted_in_order_of_arrival() {
    let place = Place::local();
    grants_in_order(&FileLocks::new(place.folder().join("locks")));
}

#[test]
fn zookeeper_grants_locks_in_order_and_a_writer_that_lost_one_cannot_commit() {
    let zookeeper = ZooKeeper::start();
    grants_in_order(&*xdb_dfs::connect_locks(&zookeeper.url(), "queue").unwrap());

    let (place, proxy) = (Place::local(), Proxy::to(zookeeper.port()));
    let open = |url: String| Database::open_with(place.folder().to_str().unwrap(), Options::new().locks(url)).unwrap();
    let (first, mut second) = (open(format!("zk://127.0.0.1:{}", proxy.port)), Native(open(zookeeper.url()).session()));
    second.run("CREATE TABLE t (n INT); CREATE TABLE u AS SELECT * FROM generate_series(1, 9000) AS s (n)");
    let refusal = interrupted_insert(&first, move || {
        proxy.cut();
        // This waits until the first writer's session has expired.
        thread::spawn(move || second.run("INSERT INTO t VALUES (2)")).join().unwrap();
        proxy.mend();
    });
    assert!(refusal.starts_with("E0723") && refusal.contains("lock"), "{refusal}");
    assert_eq!(place.open().run("SELECT * FROM t"), "2");

    // In its next session, it keeps the files of its snapshot from purges again.
    let mut first = Native(first.session());
    assert!((0..10).any(|_| first.execute("INSERT INTO t VALUES (3)").is_ok()));
    first.run("BEGIN");
    Native(open(zookeeper.url()).session()).run("UPDATE u SET n = 0; CHECKPOINT");
    assert_eq!(first.run("SELECT sum(n) FROM u"), "40504500");
}

fn grants_in_order(locks: &dyn Locks) {
    let readers = [(); 2].map(|()| locks.acquire("a", Mode::Read, &|| false).unwrap());
    let order = Mutex::new(Vec::new());
    thread::scope(|scope| {
        for (arrival, mode) in [Mode::Write, Mode::Read, Mode::Write, Mode::Write].into_iter().enumerate() {
            let ((waiting, waits), order) = (mpsc::channel(), &order);
            scope.spawn(move || {
                let never = || {
                    let _ = waiting.send(());
                    false
                };
                let _lease = locks.acquire("a", mode, &never).unwrap();
                order.lock().unwrap().push(arrival);
            });
            waits.recv().unwrap();
        }
        assert_eq!(locks.acquire("a", Mode::Read, &|| true).err(), Some(LockError::Cancelled));
        drop(readers);
    });
    assert_eq!((order.into_inner().unwrap(), locks.in_use().unwrap().len()), (vec![0, 1, 2, 3], 0));
}

/// Each commit adds, to one of two tables, the number of rows that it saw in both. Only a serial order gives each
/// number once, and only a consistent snapshot sees them without a gap.
fn count_together(place: &Place, commits: usize) {
    let create = "CREATE TABLE IF NOT EXISTS a (n BIGINT); CREATE TABLE IF NOT EXISTS b (n BIGINT)";
    let is_over = AtomicBool::new(false);
    let write = |seed: u64| {
        let (mut process, mut rng, mut done) = (place.process(), fastrand::Rng::with_seed(seed), 0);
        process.run(create);
        while done < commits {
            let table = if rng.bool() { "a" } else { "b" };
            let outcome = if rng.u8(..3) == 0 {
                Ok(process.execute(&format!("INSERT INTO {table} {TOTAL}")).unwrap())
            } else {
                let seen = process.run(&format!("BEGIN; {TOTAL}"));
                process.execute(&format!("INSERT INTO {table} VALUES ({seen}); COMMIT"))
            };
            match outcome {
                Ok(_) => done += 1,
                Err(failure) => assert_eq!(failure.code, "E0751", "{failure}"),
            }
            if rng.u8(..5) == 0 {
                process.run("CHECKPOINT");
            }
        }
    };
    let read = || {
        let (mut process, mut earlier) = (place.process(), 0);
        process.run(create);
        loop {
            let is_last = is_over.load(Ordering::SeqCst);
            let seen = format!("{} {}", process.run("BEGIN; SELECT n FROM a"), process.run("SELECT n FROM b; COMMIT"));
            let mut numbers: Vec<usize> = seen.split_whitespace().map(|number| number.parse().unwrap()).collect();
            numbers.sort_unstable();
            assert!(numbers.len() >= earlier && numbers.iter().copied().eq(0..numbers.len()), "{numbers:?}");
            earlier = numbers.len();
            if is_last {
                return assert_eq!(earlier, WRITERS * commits);
            }
            thread::sleep(Duration::from_millis(20));
        }
    };
    thread::scope(|scope| {
        let writers: Vec<_> = (0..WRITERS as u64).map(|seed| scope.spawn(move || write(seed))).collect();
        let _readers = [scope.spawn(read), scope.spawn(read)];
        let finished = writers.into_iter().map(|writer| writer.join().is_ok()).filter(|&ok| ok).count();
        is_over.store(true, Ordering::SeqCst);
        assert_eq!(finished, WRITERS);
    });
}

/// Kills a process while it commits and makes a checkpoint. Both tables must have the commit, or neither.
fn survive_kills(place: &Place, kills: usize) {
    place.process().run("CREATE TABLE total AS SELECT 0 AS n; CREATE TABLE entry (n INT)");
    let (mut rng, mut acknowledged) = (fastrand::Rng::with_seed(1), 0);
    let step = "BEGIN; UPDATE total SET n = n + 1; INSERT INTO entry SELECT n FROM total; COMMIT;";
    for _ in 0..=kills {
        let mut process = place.process();
        let stored: usize = process.run("SELECT n FROM total").parse().unwrap();
        assert!((acknowledged..=acknowledged + 1).contains(&stored));
        assert_eq!(process.run("SELECT count(*), count(DISTINCT n) FROM entry"), format!("{stored}|{stored}"));
        process.run(step);
        acknowledged = stored + 1;
        process.kill_during(&format!("{step} CHECKPOINT;"), Duration::from_millis(rng.u64(..60)));
    }
    assert!(place.command("verify").output().unwrap().status.success());
}

/// Data blocks and indexes are read back with no cache, with one, and with one that is damaged.
fn holds_blocks(place: &Place) {
    let rows = "SELECT n, 'w' || n AS w FROM generate_series(1, 70000) AS s (n)";
    place.process().run(&format!("CREATE TABLE t AS {rows}; CREATE INDEX ON t (w); DELETE FROM t WHERE n = 1"));
    let ask =
        || assert_eq!(place.process().run("SELECT sum(n), (SELECT n FROM t WHERE w = 'w69') FROM t"), "2450034999|69");
    let cache = place.scratch.path().join("cache/blocks");
    fs::remove_dir_all(&cache).unwrap();
    ask();
    ask();
    let copies = files(&cache);
    assert!(!copies.is_empty());
    copies.iter().for_each(|copy| fs::write(copy, vec![7; copy.metadata().unwrap().len() as usize]).unwrap());
    ask();
    assert!(place.command("verify").output().unwrap().status.success());
}

fn keeps_the_contract(location: &str) {
    let files = Location::parse(location).unwrap().connect().unwrap();
    let names = |folder| files.list(folder).unwrap().into_iter().map(|file| file.name).collect::<Vec<_>>();
    assert!(names("").is_empty());
    files.create("log/2", "first".into()).unwrap();
    assert_eq!(files.create("log/2", "second".into()), Err(DfsError::Exists("log/2".into())));
    assert_eq!((files.read("log/2", 1..4).unwrap(), files.read_all("log/2").unwrap()), ("irs".into(), "first".into()));
    for range in [2..6, 7..9] {
        assert!(matches!(files.read("log/2", range), Err(DfsError::OutOfRange { size: 5, .. })));
    }
    files.mark(None, "log/1").unwrap();
    files.mark(Some("log/1"), "log/3").unwrap();
    assert_eq!((names(""), names("log/")), (vec!["log/".to_owned()], vec!["log/2".to_owned(), "log/3".to_owned()]));
    ["log/2", "log/2"].iter().for_each(|name| files.delete(name).unwrap());
    assert_eq!(files.read("log/2", 0..1), Err(DfsError::Missing("log/2".into())));
}

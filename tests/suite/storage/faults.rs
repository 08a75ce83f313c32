//! Places that are not databases, damage, a full disk, and a lost lock.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::sync::Mutex;

use xdb::{Database, ScalarFunction, Type, Value};
use xdb_tests::engine::{Native, Process};

use super::{Place, Sql, files};
use crate::command::Folder;

fn contents(place: &Place) -> Vec<(std::path::PathBuf, Vec<u8>)> {
    files(place.scratch.path()).into_iter().map(|file| (file.clone(), fs::read(file).unwrap())).collect()
}

/// Runs an INSERT into `t`, with `meanwhile` called while it has the write lock, and gives its error.
pub fn interrupted_insert(database: &Database, meanwhile: impl FnOnce() + Send + 'static) -> String {
    let meanwhile = Mutex::new(Some(meanwhile));
    let function = ScalarFunction::new("meanwhile", &[], Type::Int, move |_| {
        meanwhile.lock().unwrap().take().into_iter().for_each(|act| act());
        Ok(Value::Int(1))
    });
    database.register_scalar(function.volatile());
    Native(database.session()).refuse("INSERT INTO t VALUES (meanwhile())")
}

#[test]
fn what_is_not_a_database_of_this_format_is_refused_untouched() {
    let refused = |place: &Place, reason: &str| {
        let before = contents(place);
        for command in [&["run", "-c", "CREATE TABLE u (n INT)", "--db", "db"][..], &["verify", "db"]] {
            let message = place.scratch.xdbc(command).mistakes();
            assert!(message.contains("cannot open the database at") && message.contains(reason), "{message}");
        }
        assert_eq!(contents(place), before);
    };
    for (file, reason) in [
        ("db/notes.txt", "not a database"),
        ("db/log/today", "not a database"),
        ("db/xdb-database.tar.gz", "not a database"),
        ("db", "Not a directory"),
    ] {
        let place = Place::local();
        place.scratch.write(file, "mine");
        refused(&place, reason);
    }
    let place = Place::local();
    place.open().run("CREATE TABLE t (n INT)");
    let mut identity = fs::read(place.folder().join("xdb-database")).unwrap();
    identity[12] = 2;
    place.scratch.write("db/xdb-database", identity);
    refused(&place, "its format is version 2");
    fs::remove_file(place.folder().join("xdb-database")).unwrap();
    refused(&place, "no file xdb-database");

    let empty = Folder::new();
    assert!(empty.xdbc(&["verify", "absent"]).mistakes().contains("not a database"));
    assert!(empty.xdbc(&["run", "-c", "SELECT 1", "--db", "ftp://x/y"]).mistakes().contains("expected a folder"));
    assert!(files(empty.path()).is_empty());
}

#[test]
fn a_damaged_or_missing_file_is_named_by_a_query_and_by_verify() {
    let place = Place::local();
    place.open().run(
        "CREATE TABLE t AS SELECT n, 'w' || n AS w FROM generate_series(1, 9000) AS s (n); CREATE INDEX ON t (w);
         CHECKPOINT; INSERT INTO t VALUES (0, 'w7'); DELETE FROM t WHERE n = 8",
    );
    assert!(place.scratch.xdbc(&["verify", "db"]).output().ends_with(": sound\n"));
    let stored = ["data", "log"].map(|folder| files(&place.folder().join(folder))).concat();
    assert_eq!(stored.len(), 5);
    for file in stored {
        let (original, name) = (fs::read(&file).unwrap(), file.file_name().unwrap().to_str().unwrap());
        let mut flipped = original.clone();
        flipped[original.len() / 2] ^= 1;
        for damaged in [Some(flipped), Some(original[..original.len() / 2].to_vec()), None] {
            fs::remove_file(&file).unwrap();
            damaged.into_iter().for_each(|bytes| fs::write(&file, bytes).unwrap());
            let query = place.scratch.xdbc(&["run", "--db", "db", "-c", "SELECT sum(n) FROM t WHERE w = 'w7'"]);
            for finished in [query, place.scratch.xdbc(&["verify", "db"])] {
                assert!(finished.status == Some(1) && finished.stderr.contains(name), "{name}: {finished:?}");
            }
        }
        fs::write(&file, original).unwrap();
    }
}

#[test]
fn a_write_that_the_disk_refuses_fails_only_its_statement() {
    let place = Place::local();
    // Past this limit on a file's size, a write fails as it does on a full disk.
    let mut command = Command::new("sh");
    command.args(["-c", r#"trap "" XFSZ; ulimit -f 16; exec "$@""#, "sh", env!("CARGO_BIN_EXE_xdbc"), "run", "--db"]);
    command.arg(place.folder());
    let mut process = Process::of(command);
    process.run("CREATE TABLE t (w TEXT); INSERT INTO t VALUES ('a')");
    for rows in [2_000, 20_000] {
        let refusal =
            process.refuse(&format!("INSERT INTO t SELECT md5(n::text) FROM generate_series(1, {rows}) AS s (n)"));
        assert!(refusal.starts_with("E0723 cannot write") && refusal.contains("File too large"), "{refusal}");
    }
    process.run("INSERT INTO t VALUES ('b')");
    assert_eq!(place.open().run("SELECT w FROM t ORDER BY w"), "a b");
    assert_eq!((files(&place.folder().join("data")).len(), files(&place.folder().join("log")).len()), (0, 4));
}

#[test]
fn a_writer_whose_lock_file_is_gone_cannot_commit() {
    let place = Place::local();
    place.open().run("CREATE TABLE t (n INT)");
    let locks = place.folder().join("locks");
    let refusal = interrupted_insert(&place.database(), move || fs::remove_dir_all(locks).unwrap());
    assert!(refusal.contains("lost its lock"), "{refusal}");
    assert_eq!(place.open().run("INSERT INTO t VALUES (2); SELECT * FROM t"), "2");
}

fn remove_all(place: &Place, folder: &str, extension: &str) {
    let doomed =
        files(&place.folder().join(folder)).into_iter().filter(|file| file.to_str().unwrap().ends_with(extension));
    assert_ne!(doomed.map(|file| fs::remove_file(file).unwrap()).count(), 0);
}

#[test]
fn an_open_database_finds_later_commits_without_the_mark() {
    let place = Place::local();
    let mut idle = place.open();
    idle.run("CREATE TABLE t (n INT)");
    place.open().run("INSERT INTO t VALUES (1); CHECKPOINT");
    remove_all(&place, "head", "");
    assert_eq!(idle.run("SELECT * FROM t"), "1");
    idle.run("INSERT INTO t VALUES (2)");
    assert_eq!(place.open().run("SELECT sum(n) FROM t"), "3");
}

#[test]
fn an_open_database_that_was_moved_or_replaced_takes_no_commit() {
    for later_commits in [None, Some(0), Some(1), Some(3)] {
        let place = Place::local();
        let mut stale = place.open();
        stale.run("CREATE TABLE t (n INT)");
        let backup = contents(&place);
        stale.run("INSERT INTO t VALUES (1)");
        fs::rename(place.folder(), place.scratch.path().join("moved")).unwrap();
        if let Some(commits) = later_commits {
            backup.iter().for_each(|(file, bytes)| place.scratch.write(file.to_str().unwrap(), bytes));
            (0..commits).for_each(|_| drop(place.open().run("INSERT INTO t VALUES (50)")));
        }
        let refusal = stale.refuse("DELETE FROM t WHERE n = 1");
        assert!(refusal.starts_with("E0723") && refusal.contains("log/"), "{refusal}");
        if let Some(commits) = later_commits {
            assert_eq!(place.open().run("SELECT count(*) FROM t WHERE n = 50"), commits.to_string());
        }
    }
}

#[test]
fn damage_after_the_first_reading_is_not_copied_to_a_sound_file() {
    let place = Place::local();
    let mut session = place.open();
    session.run("CREATE TABLE t AS SELECT n, n * 7919 % 50021 AS k FROM generate_series(1, 40000) AS s (n)");
    session.run("SELECT sum(n + k) FROM t; DELETE FROM t WHERE k = 7919");
    let block = files(&place.folder().join("data")).remove(0);
    File::options().write(true).open(&block).unwrap().write_all_at(b"xx", 100).unwrap();
    for change in ["CHECKPOINT", "UPDATE t SET k = 0", "ALTER TABLE t ADD m INT"] {
        assert!(session.refuse(change).contains(block.file_name().unwrap().to_str().unwrap()), "{change}");
    }
}

#[test]
fn repair_rebuilds_indexes_and_profiles() {
    let place = Place::local();
    place.open().run("CREATE TABLE t AS SELECT n * 7919 % 50021 AS k FROM generate_series(1, 60000) AS s (n)");
    place.open().run("CREATE INDEX ON t (k)");
    for extension in [".index", ".profile"] {
        remove_all(&place, "data", extension);
        assert!(place.scratch.xdbc(&["verify", "db", "--repair"]).output().ends_with(": sound\n"));
        assert_eq!(place.open().run("SELECT count(*) FROM t WHERE k = 7919"), "2");
    }
}

#[test]
fn a_damaged_table_does_not_stop_the_log_from_being_purged() {
    let place = Place::local();
    place.open().run("CREATE TABLE u (n INT); CREATE TABLE t AS SELECT 1 AS n; CHECKPOINT");
    let (block, aside) = (files(&place.folder().join("data")).remove(0), place.scratch.path().join("aside"));
    fs::rename(&block, &aside).unwrap();
    place.open().run(&format!("INSERT INTO t VALUES (2); {}", "INSERT INTO u VALUES (1);".repeat(300)));
    assert!(files(&place.folder().join("log")).len() < 100);
    fs::rename(&aside, &block).unwrap();
    assert_eq!(place.open().run("SELECT sum(n), (SELECT count(*) FROM u) FROM t"), "3|300");
}

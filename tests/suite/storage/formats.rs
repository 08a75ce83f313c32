//! Databases that a release stored, which every later release must open.

use std::{fs, io};

use xdb::{Database, FileSource, SourceFile};
use xdb_tests::engine::Native;
use xdb_tests::repository;

use super::{Place, Sql, files};

/// Gives the files of external tables a location and a version that are the same in every checkout.
struct Kept;

impl FileSource for Kept {
    fn list(&self, location: &str) -> io::Result<Vec<SourceFile>> {
        let bytes = fs::read(repository(&location.replace("kept://files", "tests/fixtures/format-1-files")))?;
        Ok(vec![SourceFile::new(location, bytes.len() as u64, "1", bytes)])
    }
}

/// A copy of a stored database, beside one in memory that has run the program which made it.
struct Fixture {
    stored: Native,
    memory: Native,
    _place: Place,
}

impl Fixture {
    fn open(name: &str) -> Fixture {
        let (place, folder) = (Place::local(), repository(&format!("tests/fixtures/{name}")));
        for file in files(&folder) {
            let copy = format!("db/{}", file.strip_prefix(&folder).unwrap().display());
            place.scratch.write(&copy, fs::read(&file).unwrap());
        }
        assert!(place.command("verify").output().unwrap().status.success());
        let [stored, mut memory] = [place.database(), Database::in_memory().unwrap()].map(|database| {
            database.register_source("kept", Kept);
            Native(database.session())
        });
        memory.run(&fs::read_to_string(folder.with_extension("fsql")).unwrap());
        Fixture { stored, memory, _place: place }
    }

    #[track_caller]
    fn answers(&mut self, question: &str) {
        let expected = self.memory.run(question);
        assert_ne!(expected, "", "{question}");
        assert_eq!(self.stored.run(question), expected, "{question}");
    }

    #[track_caller]
    fn answers_through(&mut self, access: &str, query: &str) {
        let plan = self.stored.run(&format!("EXPLAIN {query}"));
        assert!(plan.contains(access), "{plan}");
        self.answers(query);
    }
}

#[test]
fn tables_and_declarations_of_the_first_format_open() {
    let mut fixture = Fixture::open("format-1");
    fixture.answers_through("index by_word", "SELECT * FROM terms WHERE term = 'w31'");
    fixture.answers("INSERT INTO shop.kinds (id) VALUES (9); SELECT * FROM shop.kinds ORDER BY id");
    fixture.answers("SELECT count(*), sum(n), max(term), max(note) FROM terms");
    fixture.answers("SELECT n FROM terms WHERE term IN ('w31', 'w62', 'changed') ORDER BY n");
    fixture.answers("SELECT kind, count(*) FROM many GROUP BY kind ORDER BY kind");
    fixture.answers("SELECT m, word FROM firsts(doubled) AS f ORDER BY m");
    fixture.answers("DESCRIBE shop.kinds");
    fixture.answers("CHECKPOINT; SELECT sum(m) FROM doubled");
    assert!(fixture.stored.refuse("INSERT INTO shop.kinds (id, v) VALUES (5, 'kept')").starts_with("E0712"));
}

#[test]
fn views_and_settings_of_the_first_format_open() {
    let mut fixture = Fixture::open("format-1-views");
    assert_ne!(fixture.stored.run("SELECT count(*) FROM xdb.workload WHERE table_name = 'ticket'"), "0");
    fixture.answers("SHOW adaptive_space");
    fixture.answers_through("storage view by_customer", "SELECT * FROM ticket WHERE customer = 7 ORDER BY id");
    fixture.answers_through("storage view hot", "SELECT * FROM ticket WHERE seat = 'seat 1' AND age = 3 ORDER BY id");
    fixture.answers("SELECT * FROM frozen");
    fixture.answers("SELECT * FROM seats ORDER BY seat");
    fixture.answers("DELETE FROM ticket WHERE id > 8990; SELECT * FROM seats ORDER BY seat");
    fixture.answers("SELECT * FROM busy");
    fixture.answers("INSERT INTO click VALUES ('2025-01-01', '/'), ('0900-01-01', '/'); SELECT * FROM busy");
    fixture.answers("SELECT count(*) FROM click");
}

/// Pruning finds a row only where today's hash function would put it.
#[test]
fn rows_of_the_first_format_are_in_the_partitions_where_they_are_sought() {
    let mut fixture = Fixture::open("format-1-views");
    for n in 1..=20 {
        fixture.answers(&format!("SELECT rank FROM page WHERE url = 'p{n}'"));
        fixture.answers(&format!("SELECT amount FROM paid WHERE amount = {n} * 0.25"));
    }
    fixture.answers("INSERT INTO page VALUES ('p22', 22); SELECT count(*), sum(rank) FROM visit JOIN page USING (url)");
}

#[test]
fn indexes_on_files_of_the_first_format_open() {
    let mut fixture = Fixture::open("format-1-views");
    fixture.answers("SELECT * FROM xdb.external_files ORDER BY table_name");
    fixture.answers_through("index csv_word", "SELECT * FROM in_csv WHERE word = 'w14'");
    fixture.answers_through("index csv_place", "SELECT * FROM in_csv WHERE x BETWEEN 10 AND 14 AND y < 12 ORDER BY id");
    fixture.answers_through("index json_id", "SELECT * FROM in_json WHERE id = 41");
    fixture.answers_through("index parquet_id", "SELECT * FROM in_parquet WHERE id = 42");
}

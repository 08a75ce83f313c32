//! What is committed is there for the next process.

use std::os::unix::fs::PermissionsExt;

use xdb::{ScalarFunction, Type, Value};
use xdb_tests::corpus;
use xdb_tests::engine::{Engine, Failure, Native, Rows};

use super::{Place, Sql, files};

/// Opens its database afresh for each statement, unless a transaction is open.
struct Forgetful(Place, Native);

impl Engine for Forgetful {
    fn execute(&mut self, sql: &str) -> Result<Vec<Rows>, Failure> {
        if self.1.0.transaction_status() == xdb::TransactionStatus::Idle {
            self.1 = self.0.open();
        }
        self.1.execute(sql)
    }
}

#[test]
fn the_corpus_gives_the_same_answers_from_a_database_that_is_always_reopened() {
    let faults = corpus::run(|| {
        let place = Place::local();
        let engine = place.open();
        Forgetful(place, engine)
    });
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn a_default_keeps_its_meaning_or_is_refused() {
    let place = Place::local();
    place.open().run(
        "CREATE FUNCTION f () RETURNS INT RETURN 7;
         CREATE TABLE t (k INT, a INT DEFAULT f(), b INT DEFAULT 2.4, c DATE DEFAULT current_date);
         DROP FUNCTION f; ALTER TABLE t ALTER b TYPE DECIMAL(3,1); ALTER TABLE t ALTER c TYPE TIMESTAMP",
    );
    assert_eq!(place.open().run("INSERT INTO t (k) VALUES (1); SELECT a, b, c > '2020-01-01' FROM t"), "7|2.0|true");
    let refusal = place
        .open()
        .refuse("CREATE FUNCTION g () RETURNS DATE RETURN current_date; CREATE TABLE u (d DATE DEFAULT g())");
    assert!(refusal.contains("only built-in functions"), "{refusal}");
}

#[test]
fn a_view_of_a_rust_function_waits_for_it_to_be_registered() {
    let place = Place::local();
    let register = |database: &xdb::Database| {
        database.register_scalar(ScalarFunction::new("seven", &[], Type::Int, |_| Ok(Value::Int(7))))
    };
    let first = place.database();
    register(&first);
    Native(first.session()).run("CREATE VIEW v AS SELECT seven() AS n");
    let second = place.database();
    assert!(Native(second.session()).refuse("SELECT * FROM v").starts_with("E0203"));
    register(&second);
    assert_eq!(Native(second.session()).run("SELECT * FROM v"), "7");
}

#[test]
fn a_library_can_be_imported_again() {
    let place = Place::local();
    for (body, answer) in [("x + 1", "2"), ("x + 1", "2"), ("x + 2", "3")] {
        place
            .scratch
            .write("lib.fsql", format!("CREATE SCHEMA s; CREATE FUNCTION s.f (x INT) RETURNS INT RETURN {body}"));
        assert_eq!(place.process().run("IMPORT 'lib.fsql'; SELECT s.f(1)"), answer);
    }
}

#[test]
fn the_log_is_purged_as_it_grows_and_only_the_owner_can_read_it() {
    let place = Place::local();
    let mut session = place.open();
    session.run("CREATE TABLE t (n INT); CREATE TABLE gone AS SELECT * FROM generate_series(1, 9000); DROP TABLE gone");
    (0..270).for_each(|n| drop(session.run(&format!("INSERT INTO t VALUES ({n})"))));
    assert!(files(&place.folder().join("log")).len() < 30);
    assert_eq!(files(&place.folder().join("data")).len(), 1);
    assert_eq!(place.open().run("SELECT count(*) FROM t"), "270");
    assert!(files(&place.folder()).iter().all(|file| file.metadata().unwrap().permissions().mode() & 0o077 == 0));
}

#[test]
fn a_function_that_hides_a_built_in_one_changes_nothing_that_came_before() {
    let place = Place::local();
    place.open().run(
        "CREATE TABLE t (k INT, a TEXT DEFAULT upper('x'), at TIMESTAMPTZ DEFAULT now());
         CREATE STORAGE VIEW s ON t LAYOUT ROWS WHERE upper(a) = 'X'; CREATE VIEW v AS SELECT upper('y') AS b;
         CREATE FUNCTION upper (s TEXT) RETURNS TEXT RETURN 'mine';
         CREATE FUNCTION now (days INT) RETURNS DATE RETURN current_date + days; ALTER TABLE t ADD m INT",
    );
    assert_eq!(place.open().run("INSERT INTO t (k) VALUES (1); SELECT a, b, upper('z') FROM t, v"), "X|Y|mine");
}

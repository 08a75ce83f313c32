//! Storage views of local tables: which is chosen, what lasts, and what happens when a replica is lost.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use xdb_tests::engine::Native;

use super::plan;
use crate::storage::{Place, Sql, files, with_two_sessions};

const TICKETS: &str = "CREATE TABLE ticket AS
    SELECT n AS id, n * 7919 % 50021 AS customer, n % 100 * 0.25 AS price, 'seat ' || n % 3 AS seat, 'note ' || n AS note,
           n * 31 % 1000 AS age
    FROM generate_series(1, 70000) AS s (n)";
const LOOKUP: &str = "SELECT id, price, seat, note FROM ticket WHERE customer = 7919 ORDER BY id";
const FOUND: &str = "1|0.25|seat 1|note 1 50022|5.50|seat 0|note 50022";
const TOTALS: &str = "SELECT count(*), sum(id), sum(customer), sum(price), max(seat), max(note), sum(age) FROM ticket";

#[test]
fn a_scan_reads_the_cheapest_view_and_gives_the_same_rows() {
    let mut session = Native::open();
    session.run(TICKETS);
    let young = "SELECT count(*), sum(price), max(note) FROM ticket WHERE age < 10";
    let answers = |session: &mut Native| [LOOKUP, young, TOTALS].map(|query| session.run(query));
    let expected = answers(&mut session);
    assert_eq!(expected[0], FOUND);
    session.run(
        "CREATE STORAGE VIEW by_customer ON ticket LAYOUT ROWS ORDER BY customer;
         CREATE STORAGE VIEW hot ON ticket LAYOUT GROUPS ((price, age), (seat)) WHERE age < 50",
    );
    assert_eq!(answers(&mut session), expected);
    assert!(plan(&mut session, LOOKUP).contains("storage view by_customer gives 2 rows to test in 2 blocks"));
    assert!(plan(&mut session, young).contains("storage view hot gives 3500 rows to test in 2 blocks"));
    assert!(plan(&mut session, TOTALS).contains("a scan costs less than any index or storage view"));

    session
        .run("UPDATE ticket SET price = 9, age = 0 WHERE customer = 7919; DELETE FROM ticket WHERE age = 0 AND id > 1");
    assert_eq!(session.run(LOOKUP), "1|9.00|seat 1|note 1");
    assert_eq!(session.run("SELECT count(*) FROM ticket WHERE age < 10"), "631");
    session.run("DROP STORAGE VIEW by_customer, hot");
    assert!(!plan(&mut session, LOOKUP).contains("storage view"));
}

#[test]
fn hot_and_cold_views_serve_a_query_together() {
    let mut session = Native::open();
    session.run(TICKETS);
    let query = "SELECT count(*), sum(id), min(note) FROM ticket WHERE customer BETWEEN 100 AND 400";
    let expected = session.run(query);
    session.run(
        "CREATE STORAGE VIEW hot ON ticket LAYOUT ROWS ORDER BY customer WHERE age < 200;
         CREATE STORAGE VIEW cold ON ticket LAYOUT COLUMNS ORDER BY customer WHERE age >= 100",
    );
    let text = plan(&mut session, query);
    assert!(text.contains("storage view hot") && text.contains("storage view cold"), "{text}");
    assert_eq!(session.run(query), expected);
}

#[test]
fn views_follow_their_table_through_changes_to_it_and_last() {
    let place = Place::local();
    place.open().run(&format!(
        "{TICKETS}; CREATE STORAGE VIEW a ON ticket LAYOUT GROUPS ((id, seat), (price, note)) ORDER BY customer DESC, id;
         CREATE STORAGE VIEW b ON ticket LAYOUT ROWS WHERE age < 5 AND price > 1;
         CREATE STORAGE VIEW c ON ticket LAYOUT COLUMNS ORDER BY seat;
         ALTER TABLE ticket RENAME COLUMN age TO days; ALTER TABLE ticket DROP COLUMN seat"
    ));
    let mut session = place.open();
    assert_eq!(
        session.run("SELECT view_name, definition, bytes > 0 FROM xdb.storage_views WHERE view_name <> table_name"),
        "a|LAYOUT GROUPS ((id), (price, note)) ORDER BY customer, id|true b|LAYOUT ROWS WHERE days < 5 AND price > 1|true"
    );
    let query = "SELECT count(*) FROM ticket WHERE days < 3 AND price > 2";
    assert!(plan(&mut session, query).contains("storage view b"));
    assert_eq!(session.run(query), "140");
    assert!(session.refuse("ALTER TABLE ticket ALTER days TYPE TEXT").contains("the storage view `b` tests it"));
    session.run("BEGIN; DROP STORAGE VIEW a; ROLLBACK; CHECKPOINT");
    assert!(plan(&mut session, "SELECT id FROM ticket WHERE customer = 5").contains("storage view a"));
}

#[test]
fn mistakes_in_a_storage_view_are_named() {
    let mut session = Native::open();
    session.run("CREATE TABLE t (a INT, j JSON); CREATE STORAGE VIEW v ON t LAYOUT ROWS");
    session
        .run("CREATE STORAGE VIEW IF NOT EXISTS v ON t LAYOUT COLUMNS; CREATE FUNCTION f (n INT) RETURNS INT RETURN n");
    for (rest, message) in [
        ("v ON t LAYOUT ROWS", "E0209 the storage view `v` already exists, on `t`"),
        ("w ON t LAYOUT GROUPS ((a), (a, j))", "E0208 the column `a` appears twice"),
        ("w ON t LAYOUT ROWS ORDER BY b", "E0201 unknown column `b` in `t`"),
        ("w ON t LAYOUT ROWS ORDER BY a + 1", "E0001 a storage view that is ordered by an expression is not supported"),
        ("w ON t LAYOUT ROWS WHERE a > random()", "cannot have a subquery or a volatile function"),
        ("w ON t LAYOUT ROWS WHERE f(a) > 0", "E0203"),
        ("w ON t LAYOUT ROWS WHERE a", "E0301"),
    ] {
        let refusal = session.refuse(&format!("CREATE STORAGE VIEW {rest}"));
        assert!(refusal.contains(message), "{rest}: {refusal}");
    }
    assert_eq!(session.refuse("DROP STORAGE VIEW w"), "E0206 unknown storage view `w`");
}

#[test]
fn a_lost_or_damaged_replica_is_rebuilt_from_another() {
    let blocks = |place: &Place| -> Vec<PathBuf> {
        files(&place.folder().join("data")).into_iter().filter(|file| file.extension().unwrap() == "block").collect()
    };
    for (loses_the_view, is_lost) in [(false, false), (false, true), (true, false), (true, true)] {
        let place = Place::local();
        let expected = place.open().run(&format!("{TICKETS}; {TOTALS}"));
        let own = blocks(&place);
        place.open().run("CREATE STORAGE VIEW v ON ticket LAYOUT ROWS ORDER BY customer");
        for file in blocks(&place).into_iter().filter(|file| own.contains(file) != loses_the_view) {
            let mut bytes = fs::read(&file).unwrap();
            bytes.iter_mut().step_by(1000).for_each(|byte| *byte ^= 1);
            fs::remove_file(&file).unwrap();
            if !is_lost {
                fs::write(&file, bytes).unwrap();
            }
        }
        assert_eq!(place.scratch.xdbc(&["verify", "db"]).status, Some(1));
        if is_lost {
            let mut session = place.open();
            let (query, answer) = if loses_the_view { (LOOKUP, FOUND) } else { (TOTALS, &*expected) };
            assert_eq!(session.run(query), answer);
            let warnings = session.0.warnings();
            assert!(warnings[0].ends_with(".block is missing; it was rebuilt from another replica"), "{warnings:?}");
        }
        let verify = if is_lost { &["verify", "db"][..] } else { &["verify", "db", "--repair"] };
        assert!(place.scratch.xdbc(verify).output().ends_with(": sound\n"));
        assert_eq!(place.open().run(&format!("DROP STORAGE VIEW v; {TOTALS}")), expected);
    }
}

#[test]
fn a_repair_outlasts_an_open_transaction_and_precedes_the_loss_of_the_last_replica() {
    for write in ["SELECT sum(id) FROM ticket", "DROP STORAGE VIEW v"] {
        let place = Place::local();
        place.open().run(TICKETS);
        let own = files(&place.folder().join("data")).into_iter().find(|file| file.extension().unwrap() == "block");
        place.open().run("CREATE STORAGE VIEW v ON ticket LAYOUT ROWS ORDER BY customer");
        fs::remove_file(own.unwrap()).unwrap();
        let mut open = place.open();
        open.run("BEGIN; INSERT INTO ticket (id) VALUES (-1)");
        place.open().run(write);
        open.run("COMMIT");
        assert!(place.scratch.xdbc(&["verify", "db"]).output().ends_with(": sound\n"));
        assert_eq!(place.open().run("SELECT sum(id) FROM ticket"), "2450034999");
    }
}

#[test]
fn a_transaction_commits_over_views_and_indexes_that_came_meanwhile() {
    with_two_sessions(|first, second| {
        first.run(&format!("{TICKETS}; CREATE TABLE other AS SELECT 1 AS n"));
        first.run("CREATE STORAGE VIEW v ON ticket LAYOUT ROWS ORDER BY age");
        first.run("BEGIN; INSERT INTO ticket (id, customer) VALUES (0, 7919); UPDATE other SET n = 2");
        second.run("DROP STORAGE VIEW v; CREATE STORAGE VIEW v ON ticket LAYOUT ROWS ORDER BY customer");
        second.run("CREATE INDEX ON other (n)");
        assert_eq!(first.run(&format!("COMMIT; {LOOKUP}")), format!("0||| {FOUND}"));
        assert!(plan(second, LOOKUP).contains("storage view v") && second.run("SELECT n FROM other") == "2");

        first.run("BEGIN; DELETE FROM ticket WHERE id = 0");
        second.run("CREATE OR REPLACE STORAGE VIEW v ON ticket LAYOUT COLUMNS");
        assert!(first.refuse("COMMIT").starts_with("E0751"));
    });
}

#[test]
fn a_block_with_no_sound_replica_is_an_error_that_names_it() {
    let place = Place::local();
    place.open().run(&format!("{TICKETS}; CREATE STORAGE VIEW v ON ticket LAYOUT ROWS WHERE age < 5"));
    let largest = files(&place.folder().join("data")).into_iter().max_by_key(|file| file.metadata().unwrap().len());
    let largest = largest.unwrap();
    fs::remove_file(&largest).unwrap();
    assert!(place.open().refuse(TOTALS).contains(largest.file_name().unwrap().to_str().unwrap()));
    assert_eq!(place.scratch.xdbc(&["verify", "db", "--repair"]).status, Some(1));
}

#[test]
fn a_crash_while_a_view_is_built_or_dropped_leaves_the_table_whole() {
    let place = Place::local();
    let expected = place.open().run(&format!("{TICKETS}; {TOTALS}"));
    let churn = "CREATE OR REPLACE STORAGE VIEW v ON ticket LAYOUT ROWS ORDER BY customer;
        CREATE OR REPLACE MATERIALIZED VIEW m MAINTAINED AS SELECT seat, sum(id) AS total FROM ticket GROUP BY seat;
        DROP STORAGE VIEW v; CHECKPOINT; DROP MATERIALIZED VIEW m;\n";
    for round in 0..8 {
        place.process().kill_during(&churn.repeat(50), Duration::from_millis(40 + 90 * round));
        let mut session = place.open();
        assert_eq!((session.run(TOTALS), session.run(LOOKUP)), (expected.clone(), FOUND.to_owned()));
        assert_eq!(session.run("SELECT sum(id) FROM ticket WHERE seat = 'seat 0'"), "816678333");
        assert!(place.scratch.xdbc(&["verify", "db"]).output().ends_with(": sound\n"));
    }
}

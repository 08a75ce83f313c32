//! The recorded workload, `xdbc advise`, and a database that adapts.

use std::fs;

use xdb_tests::engine::Native;

use super::plan;
use crate::storage::{Place, Sql, files};

const TICKETS: &str = "CREATE TABLE ticket AS
    SELECT n AS id, n * 7919 % 200003 AS customer, n * 31 % 1000 AS day, n * 104729::bigint % 1000003 AS price
    FROM generate_series(1, 200000) AS s (n)";
const VIEWS: &str = "SELECT view_name FROM xdb.storage_views WHERE view_name <> table_name ORDER BY 1";

fn scan(day: usize) -> String {
    format!("SELECT sum(price), max(id), min(customer) FROM ticket WHERE day BETWEEN {day} AND {day} + 50")
}

#[test]
fn advice_comes_from_what_other_processes_ran_and_can_be_run() {
    let place = Place::local();
    place.open().run(&format!("{TICKETS}; CREATE STORAGE VIEW unused ON ticket LAYOUT ROWS ORDER BY price"));
    place.open().run("INSERT INTO ticket VALUES (0, 0, 0, 0)");
    let advise = |flags: &[&str]| place.scratch.xdbc(&[&["advise", "--db", "db"], flags].concat()).output();
    assert!(advise(&[]).starts_with("-- No view or index is worth"));
    for secret in ["a secret", "another secret"] {
        place.process().run(&format!("{}; SELECT id FROM ticket WHERE customer::text = '{secret}'", scan(123)));
    }
    let shapes = place.open().run("SELECT shape, weight FROM xdb.workload ORDER BY 1");
    assert_eq!(shapes, "reads id, customer|2 reads id, customer, price; searches day for 1 row in 16|2");
    for note in files(&place.folder().join("notes")) {
        assert!(!String::from_utf8_lossy(&fs::read(note).unwrap()).contains("secret"));
    }

    assert!(!advise(&["--budget", "10KB"]).contains("CREATE") && !advise(&["--budget", "0"]).contains("CREATE"));
    let advice = advise(&[]);
    let statements = Vec::from_iter(advice.lines().filter(|line| !line.starts_with("--")));
    let creation = "CREATE STORAGE VIEW advised_ticket_day ON ticket LAYOUT COLUMNS ORDER BY day;";
    assert_eq!(statements, ["DROP STORAGE VIEW unused;", creation]);
    assert!(advice.contains("-- Expected gain: "), "{advice}");
    place.scratch.xdbc_with_input(&["run", "--db", "db", "-"], advice).output();
    assert!(plan(&mut place.open(), &scan(7)).contains("storage view advised_ticket_day"));
    assert!(advise(&[]).starts_with("-- No view or index is worth"));
    place.open().run("ALTER TABLE ticket RENAME COLUMN day TO departure");
    assert!(!advise(&[]).contains("DROP"));
}

#[test]
fn a_database_that_adapts_builds_a_view_once_it_would_have_paid() {
    let mut session = Native::open();
    session.run(&format!("{TICKETS}; CREATE STORAGE VIEW mine ON ticket LAYOUT ROWS ORDER BY price"));
    let expected = session.run(&scan(0));
    assert_eq!(session.run("SHOW adaptive"), "off");
    assert_eq!(session.run("SET adaptive = on; SET adaptive_space = 300; SELECT * FROM xdb.settings"), "on|300");
    (0..3).for_each(|day| drop(session.run(&scan(day))));
    assert_eq!(session.run(VIEWS), "mine");
    (0..200).for_each(|day| drop(session.run(&scan(day))));
    assert_eq!(session.run(VIEWS), "advised_ticket_day mine");
    assert_eq!(session.run(&scan(0)), expected);

    session.run("SET adaptive_space = 0");
    (0..70).for_each(|day| drop(session.run(&scan(day))));
    assert_eq!(session.run(VIEWS), "mine");
    assert_eq!(session.run("RESET adaptive; SHOW adaptive"), "off");
    assert_eq!(session.refuse("SET adaptive = maybe"), "E0305 `adaptive` must be on or off");
    assert!(session.refuse("SET work_mem = 4").starts_with("E0001"));
}

#[test]
fn partitioned_tables_are_told_the_key_that_their_joins_want() {
    let place = Place::local();
    let tables = |key: &str| {
        format!(
            "CREATE TABLE purchase (id INT, customer INT) PARTITIONED BY HASH (id) PARTITIONS 4;
             CREATE TABLE line (id INT, purchase INT) PARTITIONED BY HASH ({key}) PARTITIONS 4;
             INSERT INTO purchase SELECT n, n % 9 FROM generate_series(1, 500) AS s (n);
             INSERT INTO line SELECT n, n % 500 FROM generate_series(1, 2000) AS s (n);
             SELECT count(*) FROM line JOIN purchase ON purchase.id = line.purchase;"
        )
    };
    let advice = |key| place.scratch.xdbc_with_input(&["advise", "-"], tables(key)).output();
    let proposal =
        "-- Declare line PARTITIONED BY HASH (purchase), over the same partitions as purchase: about 500 fewer";
    assert!(advice("id").contains(proposal) && advice("id").matches("Declare").count() == 1, "{}", advice("id"));
    assert!(!advice("purchase").contains("Declare"));
}

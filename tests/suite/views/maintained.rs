//! Materialized views: snapshots, maintenance, transactions, and queries that a view answers.

use xdb::{ScalarFunction, Type, Value};
use xdb_tests::engine::Native;

use super::plan;
use crate::storage::{Place, Sql, with_two_sessions};

const SHOP: &str = "CREATE TABLE shop (id INT PRIMARY KEY, city TEXT);
    CREATE TABLE sale (shop INT, item TEXT, amount DECIMAL(8,2));
    INSERT INTO shop VALUES (1, 'Bonn'), (2, 'Oslo'), (3, 'Oslo');
    INSERT INTO sale VALUES (1, 'tea', 3), (1, 'jam', 4), (2, 'tea', 5), (2, 'tea', 5), (3, 'jam', NULL), (3, 'tea', 9);
    CREATE MATERIALIZED VIEW totals MAINTAINED AS
      SELECT city, item, count(*) AS n, sum(amount) AS total, max(amount) AS most
      FROM sale JOIN shop ON shop.id = sale.shop GROUP BY city, item";
const TOTALS: &str = "SELECT * FROM totals ORDER BY 1, 2";

#[test]
fn a_snapshot_changes_only_when_it_is_refreshed() {
    let place = Place::local();
    place.open().run(
        "CREATE TABLE t AS SELECT n FROM generate_series(1, 5) AS s (n);
         CREATE MATERIALIZED VIEW top (best) AS SELECT n FROM t ORDER BY n DESC LIMIT 2;
         INSERT INTO t VALUES (9); ALTER TABLE t RENAME COLUMN n TO m",
    );
    let mut session = place.open();
    assert_eq!(session.run("SELECT best FROM top ORDER BY 1"), "4 5");
    assert_eq!(session.run("REFRESH MATERIALIZED VIEW top; SELECT best FROM top ORDER BY 1"), "5 9");
    assert!(session.refuse("DELETE FROM top").contains("`top` is a materialized view"));
    assert!(session.refuse("DROP TABLE t").contains("the materialized view `top` depends on it"));
    assert!(session.refuse("DROP TABLE top").contains("is a materialized view, not a table"));
    assert_eq!(session.refuse("REFRESH MATERIALIZED VIEW t"), "E0210 `t` is not a materialized view");
}

#[test]
fn a_maintained_view_follows_every_kind_of_write_in_every_process() {
    with_two_sessions(|writer, reader| {
        writer.run(SHOP);
        writer.run("CREATE MATERIALIZED VIEW cities MAINTAINED AS SELECT city, sum(n) AS n FROM totals GROUP BY city");
        let mut after = |write: &str| {
            writer.run(write);
            format!("{} / {}", reader.run(TOTALS), reader.run("SELECT * FROM cities ORDER BY 1"))
        };
        assert_eq!(
            after("DELETE FROM sale WHERE amount = 9 OR shop = 1"),
            "Oslo|jam|1|| Oslo|tea|2|10.00|5.00 / Oslo|3"
        );
        assert_eq!(
            after("UPDATE shop SET city = 'Rome' WHERE id = 2"),
            "Oslo|jam|1|| Rome|tea|2|10.00|5.00 / Oslo|1 Rome|2"
        );
        assert_eq!(
            after(
                "ALTER TABLE sale ADD note TEXT; ALTER TABLE shop RENAME TO store; INSERT INTO sale VALUES (3, 'jam', 1)"
            ),
            "Oslo|jam|2|1.00|1.00 Rome|tea|2|10.00|5.00 / Oslo|2 Rome|2"
        );
        assert_eq!(after("TRUNCATE sale; CHECKPOINT"), " / ");
        assert_eq!(
            after(
                "INSERT INTO sale SELECT 1, 'tea', 1 FROM generate_series(1, 200000); REFRESH MATERIALIZED VIEW totals"
            ),
            "Bonn|tea|200000|200000.00|1.00 / Bonn|200000"
        );
        reader.run("DROP TABLE sale CASCADE; CHECKPOINT");
        assert_eq!(writer.run("SELECT table_name FROM information_schema.tables"), "store");
    });
}

#[test]
fn transactions_that_add_rows_side_by_side_both_reach_the_view() {
    with_two_sessions(|first, second| {
        first.run(SHOP);
        first.run("BEGIN; INSERT INTO sale VALUES (4, 'tea', 7), (1, 'tea', 1)");
        second.run("BEGIN; INSERT INTO shop VALUES (4, 'Bonn'); INSERT INTO sale VALUES (1, 'tea', 2); COMMIT");
        first.run("COMMIT");
        assert_eq!(
            second.run("SELECT n, total, most FROM totals WHERE city = 'Bonn' AND item = 'tea'"),
            "4|13.00|7.00"
        );

        // The other's row changes nothing in the committed view, but would have changed what this one read.
        assert_eq!(first.run("BEGIN; INSERT INTO sale VALUES (5, 'tea', 1); SELECT sum(n) FROM totals"), "9");
        second.run("INSERT INTO shop VALUES (5, 'Bonn')");
        assert!(first.refuse("COMMIT").starts_with("E0751"));
    });
}

#[test]
fn a_write_that_the_view_cannot_take_changes_nothing() {
    let mut session = Native::open();
    session.run(
        "CREATE TABLE t (k INT, v INT); INSERT INTO t VALUES (1, 5), (2, 6);
         CREATE MATERIALIZED VIEW m MAINTAINED AS SELECT a.k, 60 / (a.v - b.v) AS q FROM t AS a JOIN t AS b ON a.k < b.k",
    );
    let error = session.0.execute("INSERT INTO t VALUES (3, 6)").unwrap_err();
    assert_eq!((error.code(), &*error.diagnostics()[0].notes()[0]), ("E0702", "this was in the maintained view `m`"));
    // An old row and a new one would divide by zero, but they never exist together.
    assert_eq!(session.run("UPDATE t SET v = v + 1; SELECT count(*), min(q) FROM m, t"), "2|-60");
}

#[test]
fn a_query_that_cannot_be_maintained_is_refused_with_the_reason() {
    let mut session = Native::open();
    session.run("CREATE TABLE t (k INT, at TIMESTAMPTZ); CREATE VIEW v AS SELECT k FROM t");
    for (query, reason) in [
        ("SELECT k FROM t ORDER BY k LIMIT 3", "as LIMIT does"),
        ("SELECT rank() OVER (ORDER BY k) FROM t", "window function"),
        ("SELECT k FROM t EXCEPT ALL SELECT 1", "EXCEPT ALL"),
        ("SELECT k, random() FROM t", "differs from call to call"),
        ("SELECT now() - at FROM t", "the current time"),
        ("SELECT count(DISTINCT k) FROM t", "count of distinct values needs all its rows"),
        ("SELECT a.k FROM t AS a FULL JOIN t AS b ON a.k = b.k", "FULL JOIN"),
        ("WITH RECURSIVE r AS (SELECT k FROM t UNION SELECT k + 1 FROM r WHERE k < 5) SELECT k FROM r", "recursive"),
        ("SELECT table_name FROM information_schema.tables", "information_schema"),
        ("SELECT shape FROM xdb.workload", "`xdb.workload`"),
    ] {
        let statement = format!("CREATE MATERIALIZED VIEW m MAINTAINED AS {query}");
        let refusal = session.refuse(&statement);
        assert!(
            refusal.starts_with("E0001 `m` cannot be maintained, because") && refusal.contains(reason),
            "{refusal}"
        );
        assert!(session.0.check(statement.as_str(), None).is_err());
    }
    session.run("CREATE MATERIALIZED VIEW m MAINTAINED AS SELECT k FROM v; INSERT INTO t (k) VALUES (1), (2)");
    assert!(session.refuse("CREATE OR REPLACE VIEW v AS SELECT k FROM t LIMIT 1").contains("as LIMIT does"));
    assert_eq!(session.run("CREATE OR REPLACE VIEW v AS SELECT k * 2 AS k FROM t; SELECT sum(k) FROM m"), "6");
}

#[test]
fn a_database_opens_after_views_went_with_a_column() {
    let place = Place::local();
    place.open().run(
        "CREATE TABLE t AS SELECT 1 AS a, 2 AS b; CREATE MATERIALIZED VIEW s AS SELECT b FROM t;
         CREATE MATERIALIZED VIEW m MAINTAINED AS SELECT sum(b) FROM t; ALTER TABLE t DROP COLUMN b CASCADE",
    );
    assert_eq!(place.open().run("SELECT table_name, a FROM information_schema.tables, t"), "t|1");
}

#[test]
fn subqueries_that_ask_only_whether_a_row_exists_are_maintained() {
    let mut session = Native::open();
    session.run(
        "CREATE TABLE t (a INT); CREATE TABLE u (b INT, f FLOAT); INSERT INTO t VALUES (1), (2), (NULL);
         CREATE MATERIALIZED VIEW m MAINTAINED AS SELECT a, EXISTS (SELECT 1 FROM u) FROM t WHERE a NOT IN (SELECT b FROM u);
         CREATE MATERIALIZED VIEW mean MAINTAINED AS SELECT avg(f) FROM u",
    );
    let mut after = |write: &str| session.run(&format!("{write}; SELECT * FROM m ORDER BY 1"));
    assert_eq!(after("INSERT INTO u VALUES (1, '-0')"), "2|true");
    assert_eq!(after("INSERT INTO u VALUES (NULL)"), "");
    assert_eq!(after("DELETE FROM u"), "1|false 2|false |false");
    assert_eq!(session.run("INSERT INTO u VALUES (1, '-0'); SELECT * FROM mean"), "0");
}

#[test]
fn a_refresh_does_not_put_a_files_moved_columns_under_the_wrong_names() {
    let place = Place::local();
    place.scratch.write("f.csv", "a,b\n1,2\n");
    place.process().run("CREATE MATERIALIZED VIEW m AS SELECT * FROM 'f.csv'");
    place.scratch.write("f.csv", "b,a\n7,8\n");
    assert!(place.process().refuse("REFRESH MATERIALIZED VIEW m").contains("the column `a` of `m` is no longer where"));
}

#[test]
fn a_process_without_a_views_function_can_read_it_but_not_write_its_table() {
    let place = Place::local();
    let database = place.database();
    database.register_scalar(ScalarFunction::new("seven", &[Type::Int], Type::Int, |_| Ok(Value::Int(7))));
    Native(database.session()).run(
        "CREATE TABLE t (k INT); CREATE MATERIALIZED VIEW m MAINTAINED AS SELECT seven(k) FROM t; INSERT INTO t VALUES (1)",
    );
    let mut other = place.open();
    assert!(other.refuse("INSERT INTO t VALUES (2)").contains("`m` cannot be maintained, because unknown function"));
    assert_eq!(other.run("CREATE TABLE u (k INT); INSERT INTO u VALUES (1); SELECT * FROM m"), "7");
    other.run("DROP MATERIALIZED VIEW m; INSERT INTO t VALUES (2)");
}

#[test]
fn queries_are_answered_from_a_view_that_has_what_they_need() {
    let (mut plain, mut session) = (Native::open(), Native::open());
    plain.run(&format!("{SHOP}; DROP MATERIALIZED VIEW totals"));
    session.run(SHOP);
    session
        .run("CREATE MATERIALIZED VIEW dear MAINTAINED AS SELECT item, amount * 2 AS twice FROM sale WHERE amount > 4");
    let join = "shop AS h, sale AS s WHERE s.shop = h.id";
    for (query, view) in [
        (format!("SELECT item, city, avg(amount) FROM {join} GROUP BY 1, 2"), Some("totals")),
        (format!("SELECT upper(city), max(amount), count(*) FROM {join} AND item = 'tea' GROUP BY 1"), Some("totals")),
        (format!("SELECT count(*), sum(amount) FROM {join} AND city = 'Lima'"), Some("totals")),
        ("SELECT amount * 2 + 1 FROM sale WHERE 4 < amount AND item = 'tea'".to_owned(), Some("dear")),
        (format!("SELECT city, min(amount) FROM {join} GROUP BY 1"), None),
        (format!("SELECT city, count(*) FROM {join} AND amount > 3 GROUP BY 1"), None),
        ("SELECT city, count(*) FROM shop, sale GROUP BY 1".to_owned(), None),
        ("SELECT city, count(*) FROM shop LEFT JOIN sale ON shop = id GROUP BY 1".to_owned(), None),
        ("SELECT item FROM sale WHERE amount > 3".to_owned(), None),
    ] {
        let sorted = format!("SELECT * FROM ({query}) AS q (first) ORDER BY first");
        assert_eq!(session.run(&sorted), plain.run(&sorted), "{query}");
        let text = plan(&mut session, &query);
        assert!(text.contains(&format!("Scan {}", view.unwrap_or("sale"))), "{query}: {text}");
    }
}

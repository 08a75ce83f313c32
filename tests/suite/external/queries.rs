//! Paths in FROM, and external tables without indexes.

use itertools::Itertools;

use super::Desk;
use crate::command::Folder;

#[test]
fn a_path_is_a_table_on_the_command_line() {
    let folder = Folder::new();
    folder.write("sales.csv", b"Report\n\nShop;Amount\nK\xf6ln;1,50\nK\xf6ln;2,25\n");
    let finished = folder.xdbc(&[
        "run",
        "--format",
        "csv",
        "-c",
        "SELECT sales.shop, sum(amount) AS total FROM 'sales.csv' GROUP BY 1",
    ]);
    assert_eq!(finished.stdout.lines().last(), Some("Köln,3.75"));
    assert!(finished.stderr.starts_with("warning: ") && finished.stderr.contains("Windows-1252"), "{finished:?}");

    folder.write("typo.fsql", "SELECT amuont FROM 'sales.csv'");
    assert!(folder.xdbc(&["check", "typo.fsql"]).mistakes().contains("Amount"));
    assert!(folder.xdbc(&["run", "-c", "SELECT * FROM 'absent.csv'"]).mistakes().contains("no such file"));
    let rewrites = "COPY (SELECT 7 AS n) TO 'sales.csv'; SELECT n FROM 'sales.csv'";
    assert_eq!(folder.xdbc(&["run", "--format", "csv", "-c", rewrites]).output(), "n\n7\n");
}

#[test]
fn folders_give_columns_and_rule_out_files() {
    let mut desk = Desk::new();
    desk.folder.write("logs/day=2024-01-01/city=New%20York/a.csv", "n\n1\n2\n");
    desk.folder.write("logs/day=2024-01-02/city=__HIVE_DEFAULT_PARTITION__/a.jsonl", "{\"n\": 3, \"tags\": [\"x\"]}\n");
    desk.folder.write("logs/_SUCCESS", "done");
    assert_eq!(
        desk.run("SELECT n, day + 1, city, tags ->> 0 FROM 'logs'"),
        "1|2024-01-02|New York| 2|2024-01-02|New York| 3|2024-01-03||x"
    );
    assert_eq!(desk.run("SELECT count(*) FROM 'logs/*/*/*.csv' WHERE city LIKE 'New%'"), "2");
    assert!(desk.run("EXPLAIN SELECT n FROM 'logs' WHERE day > DATE '2024-01-01'").contains("rule out 1 split"));
    let load = "LOAD DATA INFILE 'logs/**/*.csv' INTO TABLE t";
    assert!(desk.refuse(&format!("CREATE TABLE t (n INT, day DATE); {load}")).contains("no column `city`"));
    assert_eq!(
        desk.run(&format!("{load} WITH (extra_columns = 'skip'); SELECT * FROM t")),
        "1|2024-01-01 2|2024-01-01"
    );
}

#[test]
fn strings_outlive_the_buffers_that_they_were_read_from() {
    let mut desk = Desk::new();
    desk.run(
        "CREATE TABLE t AS SELECT i, 'a string, \"long\" ' || i % 5000 AS s, 'one of very few ' || i % 3 AS few
         FROM generate_series(1, 20000) AS g (i);
         COPY (SELECT * FROM t) TO 't.csv'; COPY (SELECT * FROM t) TO 't.parquet'; COPY (SELECT * FROM t) TO 't.jsonl'",
    );
    let queries = [
        "SELECT few, min(s), max(s), count(DISTINCT s), sum(i) FROM # GROUP BY few ORDER BY 1",
        "SELECT s, count(*) FROM # GROUP BY s ORDER BY s DESC LIMIT 3",
        "SELECT a.s, b.few FROM # a JOIN # b ON a.s = b.s AND a.i < b.i ORDER BY a.i, b.i LIMIT 4 OFFSET 9000",
        "SELECT substring(s FROM 3), lag(s) OVER (ORDER BY i) FROM # WHERE s LIKE '%499_' ORDER BY i",
        "SELECT md5(string_agg(s, few ORDER BY i)) FROM #",
    ];
    for (query, file) in queries.into_iter().cartesian_product(["'t.csv'", "'t.parquet'", "'t.jsonl'"]) {
        assert_eq!(desk.run(&query.replace('#', file)), desk.run(&query.replace('#', "t")), "{query} on {file}");
    }
}

#[test]
fn bad_rows_are_named_or_skipped_and_reported() {
    let mut desk = Desk::new();
    desk.folder.write("in.csv", "a,b\n1,2\n3,x\n5\n7,8\n");
    desk.run("CREATE EXTERNAL TABLE lax (a INT, b INT) LOCATION 'in.csv' WITH (bad_rows = 'skip')");
    assert!(desk.refuse("SELECT * FROM 'in.csv'").starts_with("E0721: in.csv, line 4: expected 2 values"));
    assert_eq!(desk.run("SELECT a FROM lax"), "1 7");
    let warnings = desk.session.warnings();
    assert!(warnings.len() == 2 && warnings[0].ends_with("line 3, column `b`: 'x' is not a valid INT"), "{warnings:?}");
    assert_eq!(desk.run("CREATE INDEX ON lax (a); SELECT count(*) FROM lax WHERE a = 3"), "0");
}

#[test]
fn an_external_table_is_declared_and_only_read() {
    let mut desk = Desk::new();
    desk.folder.write("in.csv", "zip code,n\n007,1.25\n");
    desk.run("CREATE EXTERNAL TABLE t LOCATION 'in.csv' WITH (types = ('zip code INT', 'n DOUBLE PRECISION'))");
    assert_eq!(desk.run("CREATE VIEW v AS SELECT * FROM t, 'in.csv' AS f (a, b); SELECT * FROM v"), "7|1.25|007|1.25");
    assert!(desk.refuse("CREATE EXTERNAL TABLE u LOCATION 'in.csv' WITH (types = 'm INT')").contains("'m INT' is not"));
    assert!(
        desk.refuse("CREATE EXTERNAL TABLE u (n INT) LOCATION 'in.csv' WITH (colour = 1)").contains("unknown option")
    );
    for write in ["INSERT INTO t VALUES (1, 1)", "DELETE FROM t", "TRUNCATE t", "ALTER TABLE t ADD x INT"] {
        assert!(desk.refuse(write).ends_with("can only be read"), "{write}");
    }
    assert!(desk.refuse("CREATE TABLE s (n INT); REFRESH EXTERNAL TABLE s").ends_with("not an external table"));
    desk.run("DROP EXTERNAL TABLE t CASCADE");
    assert!(desk.folder.path().join("in.csv").exists());
    let script = xdb::compile(
        "CREATE EXTERNAL TABLE t (n INT) LOCATION 'in.csv'",
        xdb::Target::Postgres,
        &xdb::Environment::new(),
    );
    assert_eq!(script.unwrap_err().code(), "E0001");
}

#[test]
fn a_path_takes_the_options_that_messages_name() {
    let mut desk = Desk::new();
    desk.folder.write("prices.csv", "day;zip\n01/02/2024;10115\n");
    assert!(desk.refuse("SELECT * FROM 'prices.csv'").contains("WITH (date_format = 'DD/MM/YYYY')"));
    let query =
        "SELECT p.day, zip || '!' AS zip FROM 'prices.csv' WITH (date_format = 'DD/MM/YYYY', types = 'zip TEXT') AS p";
    assert_eq!(desk.run(&format!("CREATE VIEW v AS {query}; SELECT * FROM v")), "2024-02-01|10115!");
    assert_eq!(desk.run("CREATE TABLE t AS SELECT zip FROM 'prices.csv' WITH NO DATA; SELECT count(*) FROM t"), "0");
}

#[test]
fn a_column_of_another_name_is_another_column() {
    let mut desk = Desk::new();
    desk.folder.write("later/a.csv", "k,x\n1,a\n");
    desk.run(
        "COPY (SELECT 1 AS a, 2 AS b) TO 'new.parquet'; COPY (SELECT 3 AS a, 99 AS old) TO 'old.parquet';
         CREATE EXTERNAL TABLE declared (a INT, b INT) LOCATION '*.parquet'; CREATE EXTERNAL TABLE later LOCATION 'later'",
    );
    assert_eq!(desk.run("SELECT * FROM declared ORDER BY a"), "1|2 3|");
    desk.folder.write("later/b.csv", "2,b\n");
    assert_eq!(desk.run("SELECT * FROM later ORDER BY k"), "1|a 2|b");
    desk.folder.write("later/c.csv", "k,y\n3,c\n");
    assert!(desk.refuse("SELECT * FROM later").contains("the table has no column `y`"));
}

#[test]
fn one_file_does_not_change_what_another_means() {
    let mut desk = Desk::new();
    desk.folder.write("marks/a.csv", "x;n\n1,5;1\n");
    desk.folder.write("marks/b.csv", "x,n\n1.250,2\n");
    assert_eq!(desk.run("SELECT x FROM 'marks' ORDER BY n"), "1,5 1.250");
    desk.folder.write("years/y=2024/a.jsonl", "{\"a\": 1}");
    desk.folder.write("years/y=null/a.jsonl", "{\"a\": 2}");
    for location in ["years", "years/y=*", "years/*/", "years/**", "years/**/*"] {
        assert_eq!(desk.run(&format!("SELECT a, y FROM '{location}' ORDER BY a")), "1|2024 2|", "{location}");
    }
}

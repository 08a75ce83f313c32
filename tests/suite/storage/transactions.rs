//! BEGIN, COMMIT and ROLLBACK, in memory and stored.

use xdb::TransactionStatus;

use super::{Place, Sql, with_two_sessions};
use crate::command::Folder;

#[test]
fn a_transaction_sees_its_snapshot_and_its_own_changes_and_hides_them() {
    with_two_sessions(|a, b| {
        a.run("CREATE TABLE t (n INT); CREATE TABLE u (n INT); INSERT INTO t VALUES (1)");
        a.run("BEGIN; INSERT INTO t VALUES (2)");
        b.run("BEGIN; SELECT * FROM u");
        assert_eq!((a.run("SELECT sum(n) FROM t"), b.run("SELECT sum(n) FROM t")), ("3".into(), "1".into()));
        a.run("COMMIT; CHECKPOINT; DROP TABLE u");
        assert_eq!(b.run("SELECT * FROM u; SELECT sum(n) FROM t"), "1");
        assert_eq!(b.run("COMMIT; SELECT sum(n) FROM t"), "3");
    });
}

#[test]
fn rollback_undoes_rows_and_declarations() {
    with_two_sessions(|a, b| {
        a.run("CREATE TABLE t (n INT); INSERT INTO t VALUES (1)");
        a.run("BEGIN; CREATE INDEX i ON t (n); ALTER TABLE t ADD m INT; DROP TABLE t; CREATE VIEW t AS SELECT 5 AS n");
        assert_eq!(a.run("SELECT * FROM t"), "5");
        assert_eq!((a.run("ROLLBACK; SELECT * FROM t"), b.run("SELECT * FROM t")), ("1".into(), "1".into()));
        a.run("BEGIN; CREATE TABLE u AS SELECT * FROM t; CREATE FUNCTION f (x INT) RETURNS INT RETURN x + 1; COMMIT");
        assert_eq!(b.run("SELECT f(n) FROM u"), "2");
    });
}

#[test]
fn write_skew_and_lost_updates_are_refused() {
    with_two_sessions(|a, b| {
        a.run("CREATE TABLE t (n INT); CREATE TABLE u (n INT)");
        a.run("BEGIN; INSERT INTO t SELECT count(*) FROM u");
        b.run("BEGIN; INSERT INTO u SELECT count(*) FROM t; COMMIT");
        assert!(a.refuse("COMMIT").starts_with("E0751 another transaction changed the table `u`"));
        assert_eq!(a.0.transaction_status(), TransactionStatus::Idle);

        for change in ["UPDATE u SET n = n + 1", "TRUNCATE u", "DELETE FROM u WHERE n > 0", "DROP TABLE u"] {
            a.run(&format!("BEGIN; {change}"));
            b.run("UPDATE u SET n = n + 10");
            assert!(a.refuse("COMMIT").starts_with("E0751"), "{change}");
        }
        a.run("BEGIN; INSERT INTO t VALUES (1)");
        b.run("ALTER TABLE t ADD m INT");
        assert!(a.refuse("COMMIT").starts_with("E0751 another transaction changed a declaration"));
        assert_eq!(a.run("SELECT (SELECT count(*) FROM t), n FROM u"), "0|40");
    });
}

#[test]
fn inserts_and_checkpoints_do_not_conflict_unless_a_key_is_taken() {
    with_two_sessions(|a, b| {
        a.run("CREATE TABLE t (n INT PRIMARY KEY); CREATE TABLE u (n INT); INSERT INTO u VALUES (1), (2); CHECKPOINT");
        a.run("BEGIN; INSERT INTO t VALUES (1); INSERT INTO t SELECT * FROM generate_series(11, 9010)");
        a.run("DELETE FROM u WHERE n = 1");
        b.run("INSERT INTO t VALUES (2), (3); DELETE FROM t WHERE n = 2; CHECKPOINT; CHECKPOINT");
        a.run("COMMIT; CHECKPOINT");
        assert_eq!(b.run("SELECT count(*), min(n), (SELECT sum(n) FROM u) FROM t"), "9002|1|2");

        a.run("BEGIN; INSERT INTO t VALUES (4)");
        b.run("INSERT INTO t VALUES (4)");
        assert!(a.refuse("COMMIT").starts_with("E0751"));
    });
}

#[test]
fn a_failed_statement_dooms_its_transaction() {
    with_two_sessions(|a, _| {
        a.run("CREATE TABLE t (n INT); COMMIT; ROLLBACK; BEGIN; BEGIN; INSERT INTO t VALUES (1)");
        assert!(a.refuse("SELECT 1 / 0").starts_with("E0702"));
        assert_eq!(a.0.transaction_status(), TransactionStatus::Failed);
        assert!(a.refuse("SELECT 1").starts_with("E0752"));
        assert!(a.refuse("COMMIT").starts_with("E0752"));
        assert!(a.refuse("BEGIN READ ONLY; INSERT INTO t VALUES (1)").starts_with("E0753"));
        assert_eq!(a.run("ROLLBACK; SELECT count(*) FROM t"), "0");
    });
}

#[test]
fn a_transaction_that_is_left_open_is_rolled_back() {
    let place = Place::local();
    place.process().run("CREATE TABLE t (n INT); BEGIN; INSERT INTO t SELECT * FROM generate_series(1, 9000)");
    assert_eq!(place.open().run("SELECT count(*) FROM t"), "0");
    assert!(super::files(&place.folder().join("data")).is_empty());
}

#[test]
fn the_check_before_a_run_follows_a_rollback() {
    let program = "BEGIN; CREATE TABLE t (a INT); ROLLBACK; CREATE TABLE t (b INT); SELECT b FROM t";
    assert_eq!(Folder::new().xdbc(&["run", "--format", "csv", "-c", program]).output(), "b\n");
}

#[test]
fn local_partitions_take_part_in_transactions() {
    with_two_sessions(|a, b| {
        a.run("BEGIN; CREATE TABLE p (n INT) PARTITIONED BY HASH (n) PARTITIONS 3; CREATE TABLE t (n INT); COMMIT");
        a.run("CREATE TABLE c (n INT) PARTITIONED BY REF (n REFERENCES p.n); INSERT INTO p VALUES (1), (2)");
        a.run("BEGIN; UPDATE p SET n = n + 10; DELETE FROM p WHERE n = 11; INSERT INTO p VALUES (5); CREATE INDEX ON p (n)");
        assert_eq!((a.run("SELECT sum(n) FROM p"), b.run("SELECT sum(n) FROM p")), ("17".into(), "3".into()));
        assert_eq!(a.run("ROLLBACK; BEGIN; DROP TABLE c; TRUNCATE p; ROLLBACK; SELECT sum(n) FROM p"), "3");
        for (mine, theirs) in [
            ("INSERT INTO p SELECT count(*) + 50 FROM t", "INSERT INTO t VALUES (1)"),
            ("INSERT INTO c VALUES (7)", "INSERT INTO p VALUES (7)"),
            ("INSERT INTO p VALUES (8)", "INSERT INTO c VALUES (8)"),
            ("CREATE TABLE d PARTITIONED BY REF (n REFERENCES p.n) AS SELECT 9 AS n", "INSERT INTO p VALUES (9)"),
        ] {
            a.run(&format!("BEGIN; {mine}"));
            b.run(theirs);
            assert!(a.refuse("COMMIT").starts_with("E0751"), "{mine}");
        }
        a.run("BEGIN; INSERT INTO p VALUES (8)");
        b.run("INSERT INTO t VALUES (2)");
        a.run("COMMIT");
        assert_eq!(b.run("SELECT n FROM p JOIN c USING (n)"), "8");
    });
}

#[test]
fn now_is_when_the_transaction_began() {
    let mut session = xdb_tests::engine::Native(xdb::Database::in_memory().unwrap().session());
    session.run("BEGIN; CREATE TABLE t AS SELECT now() AS began, statement_timestamp() AS first");
    assert_eq!(session.run("SELECT began = now(), first < statement_timestamp() FROM t"), "true|true");
    assert_eq!(session.run("ROLLBACK; SELECT now() = statement_timestamp()"), "true");
}

//! Windows of time, retention periods and subscriptions. Tests wait for the time to pass, but never measure it.

use std::io::{BufRead, BufReader};
use std::ops::ControlFlow;
use std::sync::mpsc;
use std::thread::sleep;
use std::time::Duration;

use xdb::Database;
use xdb_tests::engine::Native;

use crate::command::Finished;
use crate::storage::{Place, Sql, with_two_sessions};

const PATIENCE: Duration = Duration::from_secs(60);

/// Repeats a query until it gives the answer.
#[track_caller]
fn eventually(session: &mut Native, query: &str, answer: &str) {
    let mut attempts = (0..PATIENCE.as_millis() / 50).inspect(|_| sleep(Duration::from_millis(50)));
    assert!(attempts.any(|_| session.run(query) == answer), "{query} never gave {answer}");
}

#[test]
fn rows_enter_and_leave_a_window_as_time_passes() {
    with_two_sessions(|writer, reader| {
        writer.run(
            "CREATE TABLE click (at TIMESTAMPTZ, page TEXT);
             CREATE MATERIALIZED VIEW recent MAINTAINED AS
               SELECT page, count(*) AS n FROM click WHERE at BETWEEN now() - INTERVAL '1 hour' AND now() GROUP BY page;
             INSERT INTO click VALUES (now() - INTERVAL '2 hours', 'old'), (now(), 'stays'), (NULL, 'never'),
               (now() - INTERVAL '59 minutes 59.5 seconds', 'leaves'), (now() + INTERVAL '0.5 seconds', 'enters')",
        );
        eventually(reader, "SELECT * FROM recent ORDER BY 1", "enters|1 stays|1");
        writer.run("INSERT INTO click VALUES (now(), 'enters'); DELETE FROM click WHERE page IN ('leaves', 'stays')");
        assert_eq!(reader.run("CHECKPOINT; SELECT * FROM recent"), "enters|2");
    });
}

#[test]
fn rows_past_their_retention_period_are_gone_for_every_reader_and_view() {
    with_two_sessions(|writer, reader| {
        writer.run(
            "CREATE TABLE event (id INT PRIMARY KEY, at TIMESTAMP) RETAIN '1 day' ON at;
             CREATE MATERIALIZED VIEW total MAINTAINED AS SELECT sum(id) AS ids FROM event;
             INSERT INTO event VALUES (1, now()), (2, NULL), (4, '2001-01-01'), (8, now() - INTERVAL '23:59:59.5')",
        );
        eventually(reader, "SELECT ids FROM total", "3");
        assert_eq!(reader.run("SELECT id FROM event ORDER BY 1"), "1 2");
        writer.run("ALTER TABLE event RETAIN ALL; INSERT INTO event VALUES (4, '2001-01-01')");
        assert_eq!(reader.run("SELECT ids FROM total"), "7");
        writer.run("ALTER TABLE event ADD day DATE DEFAULT current_date - 3; ALTER TABLE event RETAIN '5 days' ON day");
        assert_eq!(reader.run("SELECT ids FROM total"), "7");
        assert!(writer.refuse("ALTER TABLE event DROP day").contains("decides how long rows are retained"));
        assert!(writer.refuse("ALTER TABLE event RETAIN '1 day' ON id").starts_with("E0301"));
        assert!(writer.refuse("ALTER TABLE event RETAIN '-1 day' ON at").starts_with("E0305"));
        writer.run("ALTER TABLE event RETAIN INTERVAL '2 days' ON day");
        assert_eq!(reader.run("SELECT count(*), max(ids) FROM total"), "1|");
    });
}

#[test]
fn a_view_that_fails_as_time_passes_fails_only_its_readers() {
    with_two_sessions(|writer, reader| {
        writer.run(
            "CREATE TABLE t (at TIMESTAMPTZ, k INT) RETAIN '1 hour' ON at; CREATE TABLE o (k INT);
             BEGIN;
             INSERT INTO t VALUES (now() - INTERVAL '59 minutes 57 seconds', 1), (now() - INTERVAL '59 minutes 57 seconds', 1);
             CREATE MATERIALIZED VIEW share MAINTAINED AS SELECT 100 / count(*) AS each FROM t;
             CREATE MATERIALIZED VIEW found MAINTAINED AS SELECT (SELECT at FROM t WHERE t.k = o.k) FROM o;
             COMMIT",
        );
        eventually(reader, "SELECT count(*) FROM t", "0");
        assert!(reader.refuse("SELECT * FROM share").starts_with("E0702"));
        writer.run("INSERT INTO o VALUES (1); CREATE TABLE other (k INT); CHECKPOINT; TRUNCATE t");
        assert!(reader.refuse("SELECT * FROM share").starts_with("E0702"));
        assert_eq!(reader.run("SELECT count(*) FROM t"), "0");
        writer.run("INSERT INTO t VALUES (now(), 2)");
        assert_eq!(reader.run("SELECT * FROM share"), "100");
    });
}

#[test]
fn a_callback_gets_the_rows_and_then_each_change() {
    let database = Database::in_memory().unwrap();
    let mut session = Native(database.session());
    session.run(
        "CREATE TABLE t (k TEXT, at TIMESTAMPTZ); INSERT INTO t VALUES ('a', now());
         CREATE MATERIALIZED VIEW \"Last hour\" MAINTAINED AS
           SELECT k, count(*) FROM t WHERE at > now() - INTERVAL '1 hour' GROUP BY k",
    );
    assert!(database.subscribe("nothing", |_| ControlFlow::Continue(())).unwrap_err().message().contains("`nothing`"));
    let (sender, changes) = mpsc::channel();
    let subscription = database.subscribe("public.\"last hour\"", move |change| {
        let texts =
            |rows: &xdb::Rows| String::from_iter(rows.iter().flat_map(|row| [row.text(0), row.text(1)]).flatten());
        sender.send(format!("-{} +{}", texts(change.removed()), texts(change.added()))).unwrap();
        ControlFlow::Continue(())
    });
    let next = || changes.recv_timeout(PATIENCE).unwrap();
    assert_eq!(next(), "- +a1");
    session.run("BEGIN; INSERT INTO t VALUES ('b', now()); ROLLBACK; INSERT INTO t VALUES ('c', '2001-01-01')");
    session.run("INSERT INTO t VALUES ('a', now() - INTERVAL '59 minutes 57 seconds')");
    assert_eq!([next(), next()], ["-a1 +a2", "-a2 +a1"]);
    session.run("DROP TABLE t CASCADE");
    assert!(subscription.unwrap().wait().unwrap_err().message().contains("no materialized view or table named"));
}

#[test]
fn watch_prints_what_another_process_commits() {
    let place = Place::local();
    assert!(place.scratch.xdbc(&["watch", "m", "--db", "db"]).mistakes().contains("not a database"));
    let mut session = place.open();
    session.run(
        "CREATE TABLE t (k TEXT); INSERT INTO t VALUES ('a');
         CREATE MATERIALIZED VIEW m MAINTAINED AS SELECT k, count(*) AS n FROM t GROUP BY k",
    );
    let mut watch = place.scratch.spawn(&["watch", "m", "--db", "db", "--format", "csv", "--count", "2"]);
    let mut lines = BufReader::new(watch.stdout.take().unwrap()).lines().map(Result::unwrap);
    let mut next = |count| Vec::from_iter(lines.by_ref().take(count)).join(" ");
    assert_eq!(next(2), "_change,k,n +,a,1");
    session.run("INSERT INTO t VALUES ('a')");
    assert_eq!(next(2), "-,a,1 +,a,2");
    session.run("CHECKPOINT; UPDATE t SET k = 'b,c'");
    assert_eq!(next(9), "-,a,2 +,\"b,c\",2");
    assert_eq!(Finished::wait(watch).output(), "");
}

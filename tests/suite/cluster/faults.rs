//! Nodes and coordinators that die or freeze, each a process of its own. Locks hold a statement at the chosen moment.

use std::net::TcpListener;
use std::process::Child;
use std::thread;
use std::time::Duration;

use xdb_tests::node::{Kind, Node, Shard};

use super::{Client, connections, signal};
use crate::command::{Finished, Folder};

const WAITING: &str =
    "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
pub const SESSIONS: &str =
    "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'xdb'";
const PREPARED: &str = "SELECT count(*) FROM pg_prepared_xacts WHERE database = current_database()";

const THREE_WAYS: &str = "CREATE TABLE t (k INT) PARTITIONED BY LIST (k) (p0 VALUES IN (0) IN CONNECTION a,
    p1 VALUES IN (1) IN CONNECTION b, p2 VALUES IN (2) IN CONNECTION c);";
const ONE_ROW_EACH: &str = "INSERT INTO t VALUES (0), (1), (2)";

fn own(kind: Kind) -> Shard {
    Node::start(kind, &[]).shard()
}

/// Blocks whoever reads or writes the table, until the client is dropped.
fn lock(shard: &Shard, table: &str) -> postgres::Client {
    let mut client = shard.client();
    client.batch_execute(&format!("BEGIN; LOCK TABLE {table}")).unwrap();
    client
}

/// Blocks the COMMIT of whoever has added rows to `t_p0`, until the client is dropped.
fn hold_commits(shard: &Shard) -> postgres::Client {
    let mut client = shard.client();
    let hold = "CREATE OR REPLACE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END';
        DROP TRIGGER IF EXISTS hold ON t_p0;
        CREATE CONSTRAINT TRIGGER hold AFTER INSERT ON t_p0 INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION hold();
        SELECT pg_advisory_lock(1)";
    client.batch_execute(hold).unwrap();
    client
}

fn crash(mut child: Child) {
    child.kill().unwrap();
    child.wait().unwrap();
}

#[test]
fn a_query_survives_a_node_that_dies_or_freezes_while_a_replica_is_left() {
    let (a, b, c) = (own(Kind::Postgres), own(Kind::Postgres), Node::shared(Kind::MariaDb).shard());
    let tables = "CREATE TABLE t (k INT) PARTITIONED BY HASH (k) (p0 REPLICATED IN CONNECTION a, b, p1 IN CONNECTION c, p2 IN CONNECTION c);";
    let (query, answer) = ("SELECT count(*), sum(k) FROM t", "1000\t500500");
    let open = || {
        let mut client = Client::new(&[&a, &b, &c]);
        client.run(&format!("{tables} ANALYZE"));
        client
    };
    open().run("INSERT INTO t SELECT * FROM generate_series(1, 1000)");

    // Runs a query while `disturb` acts on a node that is in the middle of its fragment.
    let disturbed = |program: &str, disturb: &(dyn Fn() + Sync)| {
        let mut client = open();
        let locks = [lock(&a, "t_p0"), lock(&b, "t_p0")];
        thread::scope(|scope| {
            let running = scope.spawn(|| client.0.execute(program));
            a.wait_for(WAITING, "1");
            disturb();
            // Closing a connection to a frozen server would wait for it.
            let [on_a, on_b] = locks;
            drop(on_b);
            let outcome = running.join().unwrap();
            a.node.thaw();
            drop(on_a);
            let lines = |tables: Vec<xdb::Table>| {
                xdb_tests::engine::text_rows(&tables[0]).concat().into_iter().flatten().collect::<Vec<_>>()
            };
            outcome.map(lines)
        })
    };
    let tasks = |report: Vec<String>| report.into_iter().filter(|line| line.contains("rows out")).collect::<Vec<_>>();
    let analyze = format!("EXPLAIN ANALYZE {query}");

    assert_eq!(disturbed(query, &|| a.node.freeze()).unwrap().join("\t"), answer);
    let report = tasks(disturbed(&analyze, &|| a.node.freeze()).unwrap());
    assert!(report[0].contains("`p0` of `t` on b") && report[0].ends_with("overtook a"), "{report:?}");

    assert_eq!(disturbed(query, &|| a.node.kill()).unwrap().join("\t"), answer);
    a.node.restart();
    let report = tasks(disturbed(&analyze, &|| a.node.kill()).unwrap());
    assert!(report[0].contains("`p0` of `t` on b") && report[0].ends_with("repeated after losing a"), "{report:?}");
    assert!(report.len() == 3 && report[1..].iter().all(|line| !line.contains("repeated")), "{report:?}");

    a.node.restart();
    let error = disturbed("SELECT k FROM t", &|| [&a, &b].iter().for_each(|shard| shard.node.kill())).unwrap_err();
    assert!(error.code() == "E0771" && error.message().contains("partition `p0` of `t`"), "{error}");
    Client::new(&[]).fails(&connections(&[&a]), "E0771", &["connection `a`", "cannot connect"]);
}

#[test]
fn a_stored_database_starts_and_answers_while_a_node_is_down() {
    let (a, b, folder) = (own(Kind::Postgres), Node::shared(Kind::Postgres).shard(), Folder::new());
    let run = |program: &str| folder.xdbc(&["run", "--db", "db", "--format", "csv", "-c", program]);
    let tables =
        "CREATE TABLE t (k INT) PARTITIONED BY HASH (k) (p0 REPLICATED IN CONNECTION a, b, p1 IN CONNECTION b);";
    run(&format!("{} {tables} INSERT INTO t SELECT * FROM generate_series(1, 100)", connections(&[&a, &b]))).output();
    a.node.kill();
    assert_eq!(run("SELECT sum(k) FROM t").output(), "sum\n5050\n");
    assert!(run("DELETE FROM t").mistakes().contains("connection `a`"));
    assert_eq!(run("SELECT count(*) FROM t").output(), "count\n100\n");
}

#[test]
fn no_row_is_delivered_when_a_partition_is_lost() {
    let (a, b) = (Node::shared(Kind::Postgres).shard(), own(Kind::Postgres));
    let mut client = Client::new(&[&a, &b, &a.node.shard()]);
    client.run(&format!("{THREE_WAYS} {ONE_ROW_EACH}"));
    b.node.freeze();
    let frozen = format!("CREATE CONNECTION f URL '{}?connect_timeout=0.2'", b.url());
    client.fails(&frozen, "E0771", &["connection `f`", "200ms"]);
    b.node.kill();
    let (query, mut events) = (client.0.prepare("SELECT k FROM t").unwrap(), 0);
    let outcome = client.0.stream(&query, &xdb::Parameters::new(), |_| {
        events += 1;
        std::ops::ControlFlow::Continue(())
    });
    assert!(outcome.unwrap_err().message().contains("partition `p1` of `t`"));
    assert_eq!(events, 0);
    assert_eq!(client.run("SELECT k FROM t WHERE k <> 1 AND k IN (0, 2) ORDER BY k"), "0\n2");

    client.fails(ONE_ROW_EACH, "E0771", &["connection `b`"]);
    b.node.restart();
    assert_eq!(client.run("SELECT count(*) FROM t"), "3");
}

#[test]
fn a_write_is_on_all_nodes_or_on_none_whoever_dies_in_its_commit() {
    let (a, b, c) = (own(Kind::Postgres), own(Kind::Postgres), own(Kind::MariaDb));
    let (folder, declarations) = (Folder::new(), connections(&[&a, &b, &c]) + THREE_WAYS);
    let mut client = Client::new(&[&a, &b, &c]);
    client.run(THREE_WAYS);
    let counts = || [(&a, 0), (&b, 1), (&c, 2)].map(|(shard, n)| shard.sql(&format!("SELECT count(*) FROM t_p{n}")));
    let start_again = || {
        folder.xdbc(&["run", "-c", &declarations]).output();
        assert_eq!((b.sql(PREPARED), c.sql("XA RECOVER")), ("0".to_owned(), String::new()));
    };
    let write_until_the_decision = || {
        let hold = hold_commits(&a);
        let child = folder.spawn(&["run", "-c", &format!("{declarations} {ONE_ROW_EACH}")]);
        a.wait_for(WAITING, "1");
        assert_eq!(b.sql(PREPARED), "1");
        (hold, child)
    };

    // One node refuses its rows.
    c.sql("ALTER TABLE t_p2 ADD CONSTRAINT never CHECK (k < 0)");
    client.fails(ONE_ROW_EACH, "E0773", &["connection `c`", "never"]);
    c.sql("ALTER TABLE t_p2 DROP CONSTRAINT never");
    assert_eq!(counts(), ["0"; 3]);

    // The coordinator dies before the decision. Until then, another process must leave its write alone.
    let (hold, child) = write_until_the_decision();
    folder.xdbc(&["run", "-c", &connections(&[&a, &b])]).output();
    assert_eq!(b.sql(PREPARED), "1");
    crash(child);
    a.wait_for(WAITING, "0");
    drop(hold);
    start_again();
    assert_eq!(counts(), ["0"; 3]);

    // The coordinator dies just after the decision.
    let (hold, child) = write_until_the_decision();
    signal(&child, "-STOP");
    drop(hold);
    a.wait_for("SELECT count(*) FROM t_p0", "1");
    crash(child);
    start_again();
    assert_eq!(counts(), ["1"; 3]);

    // The other nodes die after they have prepared.
    let (hold, child) = write_until_the_decision();
    [&b, &c].iter().for_each(|shard| shard.node.kill());
    drop(hold);
    Finished::wait(child).output();
    [&b, &c].iter().for_each(|shard| shard.node.restart());
    start_again();
    assert_eq!(counts(), ["2"; 3]);

    // The deciding node dies before it has committed.
    let (_hold, child) = write_until_the_decision();
    a.node.kill();
    assert!(Finished::wait(child).mistakes().contains("on all nodes or on none"));
    a.node.restart();
    start_again();
    assert_eq!(counts(), ["2"; 3]);
}

#[test]
fn a_write_to_local_partitions_and_nodes_is_on_all_or_on_none() {
    let (a, b, c, folder) = (own(Kind::Postgres), own(Kind::Postgres), own(Kind::MariaDb), Folder::new());
    let run = |program: &str| folder.xdbc(&["run", "--db", "db", "--format", "csv", "-c", program]);
    run(&(connections(&[&a, &b, &c]) + &THREE_WAYS.replace("c);", "c, here VALUES IN (3));"))).output();
    let write = "INSERT INTO t VALUES (0), (1), (2), (3)";
    let holds = |each: usize| {
        let counts = (0..4).filter(|_| each > 0).map(|k| format!("{k},{each}\n")).collect::<String>();
        assert_eq!(run("SELECT k, count(*) FROM t GROUP BY k ORDER BY k").output(), format!("k,count\n{counts}"));
        assert_eq!([a.sql(PREPARED), b.sql(PREPARED), c.sql("XA RECOVER")], ["0", "0", ""]);
    };
    let write_until_the_decision = || {
        let hold = hold_commits(&a);
        let child = folder.spawn(&["run", "--db", "db", "-c", write]);
        a.wait_for(WAITING, "1");
        b.wait_for(PREPARED, "1");
        while c.sql("XA RECOVER").is_empty() {
            thread::yield_now();
        }
        (hold, child)
    };
    let crash_before_the_decision = |(hold, child)| {
        crash(child);
        a.wait_for(WAITING, "0");
        drop::<postgres::Client>(hold);
    };

    // One node refuses to prepare.
    a.sql("ALTER TABLE t_p0 ADD CONSTRAINT once UNIQUE (k) INITIALLY DEFERRED");
    assert!(run(&format!("{write}, (0)")).mistakes().contains("connection `a`"));
    assert_eq!([b.sql(PREPARED), c.sql("XA RECOVER")], ["0", ""]);
    a.sql("ALTER TABLE t_p0 DROP CONSTRAINT once");
    holds(0);

    // The coordinator dies before its own commit. Until then, a reader must leave its write alone.
    let writing = write_until_the_decision();
    assert_eq!(run("SELECT count(*) FROM t").output(), "count\n0\n");
    assert_eq!(b.sql(PREPARED), "1");
    crash_before_the_decision(writing);
    holds(0);

    // The same, and the next process writes at once.
    crash_before_the_decision(write_until_the_decision());
    run(write).output();
    holds(1);

    // It dies after its own commit, of which two nodes never hear. A process that was open meanwhile tells them.
    let mut reader = Client(xdb::Database::open(&folder.path().join("db").to_string_lossy()).unwrap().session());
    assert_eq!(reader.run("SELECT count(*) FROM t"), "4");
    let (hold, child) = write_until_the_decision();
    [&b, &c].iter().for_each(|shard| shard.node.freeze());
    drop(hold);
    a.wait_for("SELECT count(*) FROM t_p0", "2");
    crash(child);
    for shard in [&b, &c] {
        shard.node.kill();
        shard.node.restart();
    }
    assert_eq!(b.sql(PREPARED), "1");
    run("INSERT INTO t VALUES (0), (3); DELETE FROM t WHERE k = 0; DELETE FROM t WHERE k = 3").output();
    assert_eq!(reader.run("SELECT k FROM t ORDER BY k"), "1\n1\n2\n2");
    run("INSERT INTO t VALUES (0), (0), (3), (3)").output();
    holds(2);
}

#[test]
fn a_write_that_cannot_be_atomic_is_refused_unless_the_url_allows_it() {
    let plain = Node::start(Kind::Postgres, &["--max_prepared_transactions=0"]);
    let shards = [(); 3].map(|()| plain.shard());
    let mut client = Client::new(&shards.each_ref());
    client.run(&format!("{THREE_WAYS} INSERT INTO t VALUES (1)"));
    client.fails(ONE_ROW_EACH, "E0773", &["max_prepared_transactions", "two_phase=off"]);
    let folder = Folder::new();
    let stored = format!(
        "{} CREATE TABLE m (k INT) PARTITIONED BY LIST (k) (here VALUES IN (0), p1 VALUES IN (1) IN CONNECTION a);
         INSERT INTO m VALUES (0); INSERT INTO m VALUES (1); INSERT INTO m VALUES (0), (1)",
        connections(&[&shards[0]])
    );
    assert!(folder.xdbc(&["run", "--db", "db", "-c", &stored]).mistakes().contains("two_phase=off"));
    let count = folder.xdbc(&["run", "--db", "db", "--format", "csv", "-c", "SELECT count(*) FROM m"]);
    assert_eq!(count.output(), "count\n2\n");
    let relaxed = connections(&shards.each_ref()).replace("';", "?two_phase=off';");
    assert_eq!(Client::new(&[]).run(&format!("{relaxed} {THREE_WAYS} {ONE_ROW_EACH}; SELECT count(*) FROM t")), "4");
}

#[test]
fn no_scratch_table_outlives_its_query_however_that_ends() {
    let (node, folder) = (Node::start(Kind::Postgres, &[]), Folder::new());
    let (a, b) = (node.shard(), node.shard());
    let declarations = connections(&[&a, &b])
        + "CREATE TABLE t (k INT, v INT) PARTITIONED BY HASH (k) (p0 IN CONNECTION a, p1 IN CONNECTION b);
           CREATE TABLE l AS SELECT n FROM generate_series(1, 3) AS g (n);";
    let scratch = "SELECT count(*) FROM pg_class WHERE relname LIKE 'xdb\\_rows%'";
    let mut client = Client::new(&[]);
    client.run(&format!("{declarations} INSERT INTO t SELECT n, n % 9 FROM generate_series(1, 60000) AS g (n)"));
    let query = |divisor: &str| format!("SELECT sum(k / {divisor}) FROM t JOIN l ON v = n");
    assert!(client.run(&format!("EXPLAIN ANALYZE {}", query("n"))).contains("on a: 3 rows in"));
    assert_eq!(a.sql(scratch), "0");
    client.fails(&query("(n - v)"), "E0702", &[]);
    a.wait_for(scratch, "0");
    drop(client);

    for ending in [Some("-INT"), Some("-KILL"), None] {
        let mut child = folder.spawn(&["run", "--format", "csv", "-"]);
        let mut input = child.stdin.take().unwrap();
        let mut send = |text: &str| std::io::Write::write_all(&mut input, format!("{text};\n").as_bytes()).unwrap();
        send(&format!("{declarations} ANALYZE; SELECT 1 AS ready"));
        std::io::Read::read_exact(child.stdout.as_mut().unwrap(), &mut [0]).unwrap();
        let _lock = lock(&a, "t_p0");
        send(&query("n"));
        a.wait_for(WAITING, "1");
        assert_eq!(a.sql(&format!("{WAITING} AND query LIKE '%xdb_rows%'")), "1");
        match ending {
            Some(ending) => signal(&child, ending),
            None => {
                node.kill();
                node.restart();
            }
        }
        child.wait().unwrap();
        a.wait_for(SESSIONS, "0");
        assert_eq!(a.sql(scratch), "0");
    }
}

#[test]
fn a_frozen_replica_is_asked_once_about_tables_that_are_new_to_the_process() {
    let (a, b, folder) = (Node::shared(Kind::Postgres).shard(), own(Kind::Postgres), Folder::new());
    let open = || Client(xdb::Database::open(&folder.path().join("db").to_string_lossy()).unwrap().session());
    let partitions = Vec::from_iter((0..8).map(|n| format!("p{n} REPLICATED IN CONNECTION a, b"))).join(", ");
    open().run(&format!(
        "{} CREATE CONNECTION b URL '{}?connect_timeout=1'; CREATE TABLE t (k INT) IN CONNECTION b;
         CREATE TABLE u (k INT) PARTITIONED BY HASH (k) ({partitions}); INSERT INTO u SELECT * FROM generate_series(1, 9)",
        connections(&[&a]),
        b.url()
    ));
    let mut client = open();
    client.run("SELECT * FROM t");
    // What takes the server's place accepts connections and never answers.
    b.node.kill();
    let pause = |_: &_| thread::sleep(Duration::from_millis(10));
    let silent = (0..3000).find_map(|_| TcpListener::bind(("127.0.0.1", b.node.port)).inspect_err(pause).ok()).unwrap();
    assert_eq!(client.run("SELECT sum(k) FROM u"), "45");
    silent.set_nonblocking(true).unwrap();
    assert_eq!(silent.incoming().map_while(Result::ok).count(), 1);
}

#[test]
fn a_write_does_not_wait_for_a_lock_for_ever() {
    let shard = Node::shared(Kind::Postgres).shard();
    let mut client = Client::new(&[]);
    client.run(&format!("CREATE CONNECTION a URL '{}?lock_timeout=0.2'", shard.url()));
    client.run("CREATE TABLE t (k INT) PARTITIONED BY HASH (k) (p0 IN CONNECTION a); INSERT INTO t VALUES (1)");
    let mut holder = shard.client();
    holder.batch_execute("BEGIN; DELETE FROM t_p0").unwrap();
    client.fails("DELETE FROM t", "E0772", &["connection `a`", "lock"]);
}

//! How a task runs on its node, and what happens if it cannot.

use xdb::{Database, Options, Policy};
use xdb_tests::node::{Kind, Node, Shard};

use super::faults::SESSIONS;
use super::{Client, connections};

const TABLE: &str = "CREATE TABLE t (k INT, v INT) PARTITIONED BY HASH (k) (p0 IN CONNECTION a, p1 IN CONNECTION a);";
const ROWS: &str = "INSERT INTO t SELECT n, n FROM generate_series(1, 40000) AS g (n);";

fn pushing_down(shard: &Shard) -> Client {
    let mut client = Client(Database::with_options(Options::new().policy(Policy::Pushdown)).unwrap().session());
    client.run(&(connections(&[shard]) + TABLE));
    client
}

#[test]
fn a_node_scans_a_table_once_for_a_join_unless_it_has_an_index() {
    let shard = Node::shared(Kind::Postgres).shard();
    pushing_down(&shard).run(ROWS);
    // PostgreSQL expects one row of `x`, and there are hundreds.
    let query = "SELECT count(*) FROM t x JOIN t y ON x.k = y.k WHERE x.v % 20 = 0 AND x.v % 50 = 0";
    let scans = |kind: &str| -> u64 {
        assert_eq!(pushing_down(&shard).run(query), "400");
        shard.wait_for(SESSIONS, "0");
        shard.sql(&format!("SELECT {kind}_scan FROM pg_stat_user_tables WHERE relname = 't_p0'")).parse().unwrap()
    };
    assert!(scans("seq") < 20);
    shard.sql("CREATE INDEX ON t_p0 (k)");
    assert!(scans("idx") > 100);
}

#[test]
fn a_fragment_that_a_node_refuses_runs_here_and_the_report_says_why() {
    let shard = Node::shared(Kind::Postgres).shard();
    pushing_down(&shard).run(ROWS);
    shard.sql(&format!("ALTER DATABASE {} SET temp_file_limit = 0", shard.database));
    shard.sql(&format!("ALTER DATABASE {} SET work_mem = 64", shard.database));
    let query = "SELECT sum(n) FROM (SELECT row_number() OVER (PARTITION BY k ORDER BY v) AS n FROM t) numbered";
    let mut client = pushing_down(&shard);
    assert_eq!(client.run(query), "40000");
    let report = client.run(&format!("EXPLAIN ANALYZE {query}"));
    assert!(report.contains("fell back on local kernels: connection `a`: temporary file size"), "{report}");
}

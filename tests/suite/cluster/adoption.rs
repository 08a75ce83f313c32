//! Shards that are there already: those of an earlier run, of another table, and of a table that is being replaced.

use xdb::{Database, ScalarFunction, Type, Value};
use xdb_tests::node::{Kind, Node, Shard};

use super::{Client, connections};
use crate::command::Folder;

const BOTH: &str = "(p0 IN CONNECTION a, p1 IN CONNECTION b)";
const FILL: &str = "SELECT n, n % 4 FROM generate_series(1, 20) AS s (n)";

/// Runs a test with each kind of server as the first node.
fn on_two_nodes(test: impl Fn(&[&Shard; 2])) {
    for kinds in [[Kind::Postgres, Kind::MariaDb], [Kind::MariaDb, Kind::Postgres]] {
        test(&kinds.map(|kind| Node::shared(kind).shard()).each_ref());
    }
}

fn range(bound: u32) -> String {
    format!("RANGE (k) (p0 VALUES LESS THAN ({bound}) IN CONNECTION a, p1 VALUES LESS THAN (20) IN CONNECTION b)")
}

#[test]
fn shards_are_adopted_only_under_the_partitioning_that_placed_their_rows() {
    on_two_nodes(|shards| {
        let declare = |name: &str, scheme: &str| format!("CREATE TABLE {name} (k INT, v INT) PARTITIONED BY {scheme}");
        let (hashed, ranged) = (declare("h", &format!("HASH (k) {BOTH}")), declare("r", &range(10)));
        let shared = declare("s", "HASH (k) (eu_a IN CONNECTION a)");
        Client::new(shards).run(&format!("{hashed}; {ranged}; {shared}; INSERT INTO h {FILL}"));
        let mut later = Client::new(shards);
        for other in [
            declare("h", &format!("HASH (v) {BOTH}")),
            declare("h", "HASH (k) (p1 IN CONNECTION b, p0 IN CONNECTION a)"),
            declare("h", "HASH (k) (p0, p1 IN CONNECTION b)"),
            declare("h", &range(10)),
            declare("r", &range(15)),
            declare("s_eu", "HASH (k) (a IN CONNECTION a)"),
        ] {
            later.fails(&other, "E0774", &["placed otherwise"]);
        }
        assert_eq!(later.run(&format!("{}; {ranged}; SELECT count(*) FROM h", hashed.replace("(k)", "(K)"))), "20");
    });
}

/// Every later release must give these, or it would refuse the shards that this one made.
#[test]
fn labels_never_change() {
    let shards = [Kind::Postgres; 2].map(|kind| Node::shared(kind).shard());
    Client::new(&shards.each_ref()).run(&format!(
        "CREATE TABLE h (k INT) PARTITIONED BY HASH (k) {BOTH}; CREATE TABLE r (k INT) PARTITIONED BY {};
         CREATE TABLE l (k TEXT) PARTITIONED BY LIST (k) (p0 VALUES IN ('x', NULL) IN CONNECTION a, p1 DEFAULT);
         CREATE TABLE c (k INT) PARTITIONED BY REF (k REFERENCES h.k);
         CREATE TABLE d (k INT) PARTITIONED BY RREF (k REFERENCES c.k)",
        range(10)
    ));
    let labels = "SELECT relname || ': ' || obj_description(oid) FROM pg_class WHERE relname LIKE '_\\_p0' ORDER BY 1";
    insta::assert_snapshot!(shards[0].sql(labels));
}

#[test]
fn a_table_is_not_written_without_those_that_follow_it() {
    on_two_nodes(|shards| {
        let parent = format!("CREATE TABLE parent (k INT, v INT) PARTITIONED BY {}", range(10));
        let child = "CREATE TABLE child (k INT, v INT) PARTITIONED BY RREF (k REFERENCES parent.k)";
        Client::new(shards).run(&format!("{parent}; {child}; INSERT INTO child {FILL}"));
        let (mut later, write) = (Client::new(shards), format!("INSERT INTO parent {FILL} WHERE n < 20"));
        later.fails(&format!("{parent}; {write}"), "E0774", &["`child_p0`", "must be declared"]);
        assert_eq!(later.run(&format!("{child}; {write}; SELECT count(*) FROM parent JOIN child USING (k)")), "19");
    });
}

#[test]
fn a_replacement_that_fails_leaves_the_old_table() {
    on_two_nodes(|shards| {
        let mut client = Client::new(shards);
        client.run(&format!(
            "CREATE TABLE t (k INT PRIMARY KEY, v INT) PARTITIONED BY HASH (v) {BOTH}; INSERT INTO t {FILL}"
        ));
        let replace = format!("CREATE OR REPLACE TABLE t PARTITIONED BY {} AS SELECT * FROM t", range(10));
        client.fails(&replace, "E0776", &["(20)"]);
        assert_eq!(client.run("SELECT count(*) FROM t"), "20");
        assert_eq!(client.run(&format!("{replace} WHERE k < 20; SELECT count(*) FROM t WHERE k >= 10")), "10");
        let left = "SELECT count(*) FROM information_schema.tables WHERE table_name LIKE 'xdb\\_old\\_t\\_p%' OR table_name LIKE 'xdb\\_new\\_t\\_p%'";
        assert_eq!(shards.map(|shard| shard.sql(left)), ["0", "0"]);
    });
}

#[test]
fn a_table_that_a_view_on_its_server_needs_is_not_replaced() {
    let shard = Node::shared(Kind::Postgres).shard();
    let mut client = Client::new(&[&shard]);
    client.run("CREATE TABLE t IN CONNECTION a AS SELECT 1 AS k");
    shard.sql("CREATE VIEW v AS SELECT * FROM t");
    client.fails("CREATE OR REPLACE TABLE t IN CONNECTION a AS SELECT 2 AS k", "E0773", &["depend"]);
    assert_eq!(client.run("SELECT * FROM t"), "1");
}

#[test]
fn a_table_of_the_same_name_at_another_address_is_not_dropped() {
    let [own, other] = [Kind::Postgres; 2].map(|kind| Node::shared(kind).shard());
    other.sql("CREATE TABLE t AS SELECT 1 AS k");
    let moved = format!("CREATE OR REPLACE CONNECTION a URL '{}'", other.url());
    Client::new(&[&own]).run(&format!("CREATE TABLE t (k INT) IN CONNECTION a; {moved}; DROP TABLE t"));
    assert_eq!(other.sql("SELECT * FROM t"), "1");
}

#[test]
fn a_stored_database_refuses_shards_that_were_partitioned_anew_and_undoes_what_it_cannot_commit() {
    on_two_nodes(|shards| {
        let (mut owner, folder) = (Client::new(shards), Folder::new());
        let open = || Database::open(&folder.path().join("db").to_string_lossy()).unwrap();
        let declare = |name: &str| format!("CREATE TABLE {name} (k INT, v INT) PARTITIONED BY HASH (k) {BOTH};");
        owner.run(&declare("theirs"));
        let declarations = connections(shards) + &declare("theirs") + &declare("ours");
        Client(open().session()).run(&format!("{declarations} INSERT INTO ours {FILL}"));
        owner.run(&format!("CREATE OR REPLACE TABLE theirs (k INT, v INT) PARTITIONED BY HASH (v) {BOTH}"));
        Client(open().session()).fails("SELECT * FROM theirs WHERE k = 4", "E0774", &["placed otherwise"]);

        let (database, locks) = (open(), folder.path().join("db/locks"));
        let lose_lock = move |_: &[Value]| Ok(Value::Int(i64::from(std::fs::remove_dir_all(&locks).is_ok())));
        database.register_scalar(ScalarFunction::new("lose_lock", &[], Type::Int, lose_lock).volatile());
        let replace = format!("CREATE OR REPLACE TABLE ours PARTITIONED BY HASH (k) {BOTH} AS SELECT lose_lock() AS k");
        Client(database.session()).fails(&replace, "E0723", &["lock"]);
        assert_eq!(Client(open().session()).run("SELECT count(*), sum(v) FROM ours"), "20\t30");
    });
}

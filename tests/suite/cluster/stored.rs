//! Partitioned tables in a stored database, which is opened again for each statement.

use xdb::Database;
use xdb_tests::node::{Kind, Node};

use super::{Client, connections};
use crate::command::Folder;

const TABLES: [(&str, &str); 6] = [
    ("hashed", "PARTITIONED BY HASH (k) (here, p1 IN CONNECTION a, p2 REPLICATED IN CONNECTION a, b)"),
    (
        "ranged",
        "PARTITIONED BY RANGE (k) (low VALUES LESS THAN (10) IN CONNECTION b, high VALUES LESS THAN (MAXVALUE))",
    ),
    ("listed", "PARTITIONED BY LIST (v) (few VALUES IN (1, NULL) IN CONNECTION a, rest DEFAULT IN CONNECTION b)"),
    ("child", "PARTITIONED BY REF (v REFERENCES hashed.k)"),
    ("copied", "PARTITIONED BY RREF (k REFERENCES child.k)"),
    ("everywhere", "REPLICATED IN CONNECTION a, b"),
];

const QUERY: &str = "SELECT count(*), sum(h.v), sum(r.k), sum(l.k), sum(c.k), sum(p.v), sum(e.v)
    FROM hashed h JOIN child c ON c.v = h.k LEFT JOIN copied p ON p.k = c.k LEFT JOIN ranged r ON r.k = h.k
    LEFT JOIN listed l ON l.v = h.v LEFT JOIN everywhere e ON e.k = c.k";

#[test]
fn every_scheme_keeps_its_rows_and_its_rules_when_the_database_is_opened_again() {
    let (a, b, folder) = (Node::shared(Kind::Postgres).shard(), Node::shared(Kind::MariaDb).shard(), Folder::new());
    let open = || Client(Database::open(&folder.path().join("db").to_string_lossy()).unwrap().session());
    let mut local = Client::new(&[]);
    open().run(&connections(&[&a, &b]));
    for (name, placement) in TABLES {
        open().run(&format!("CREATE TABLE {name} (k INT PRIMARY KEY, v INT) {placement}"));
        local.run(&format!("CREATE TABLE {name} (k INT PRIMARY KEY, v INT)"));
    }
    for change in [
        "INSERT INTO # SELECT n, n % 7 FROM generate_series(1, 40) AS g (n)",
        "CREATE INDEX #_v ON # (v)",
        "UPDATE # SET v = v + 1 WHERE k % 3 = 0",
        "CHECKPOINT",
        "UPDATE # SET k = k + 100 WHERE k % 5 = 0",
        "DELETE FROM # WHERE k % 4 = 0",
    ] {
        for (name, _) in TABLES {
            let (change, rows) = (change.replace('#', name), format!("SELECT * FROM {name} ORDER BY k"));
            open().run(&change);
            local.run(&change);
            assert_eq!(open().run(&rows), local.run(&rows), "{change}");
        }
        assert_eq!(open().run(QUERY), local.run(QUERY), "{change}");
    }
    open().fails("INSERT INTO child VALUES (1, 5)", "E0712", &[]);

    // The database still knows which shards it made.
    open().run("DROP TABLE copied, child, hashed, ranged, listed, everywhere");
    assert_eq!(a.sql("SELECT count(*) FROM pg_tables WHERE schemaname = 'public' AND tablename !~ '^xdb_'"), "0");
}

#[test]
fn a_write_to_shards_does_not_fail_a_transaction_on_other_tables() {
    let (a, folder) = (Node::shared(Kind::Postgres).shard(), Folder::new());
    let database = Database::open(&folder.path().join("db").to_string_lossy()).unwrap();
    let (mut first, mut second) = (Client(database.session()), Client(database.session()));
    first.run(&connections(&[&a]));
    first.run("CREATE TABLE t (k INT) PARTITIONED BY HASH (k) (here, p1 IN CONNECTION a); CREATE TABLE l (n INT)");
    first.run("BEGIN; INSERT INTO l VALUES (1)");
    second.run("INSERT INTO t SELECT * FROM generate_series(1, 20)");
    assert_eq!(first.run("COMMIT; SELECT count(*) FROM t, l"), "20");
}

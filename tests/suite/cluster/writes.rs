//! Writes to partitioned and replicated tables.

use xdb_tests::node::{Kind, Node, Shard};

use super::Client;
use crate::command::Folder;

fn three_shards() -> [Shard; 3] {
    [Kind::Postgres, Kind::Postgres, Kind::MariaDb].map(|kind| Node::shared(kind).shard())
}

/// Each statement runs on shards and on local tables, which must then have failed alike and give the same answers.
#[test]
fn random_writes_agree_with_local_tables() {
    let roots = [
        "HASH (k) (p0 IN CONNECTION a, p1 REPLICATED IN CONNECTION b, c, p2 IN CONNECTION a)",
        "RANGE (k) (p0 VALUES LESS THAN (4) IN CONNECTION c, p1 VALUES LESS THAN (9), p2 VALUES LESS THAN (MAXVALUE) IN CONNECTION b)",
        "LIST (v) (p0 VALUES IN (1, 2, 3) IN CONNECTION b, p1 VALUES IN (7) IN CONNECTION c, p2 DEFAULT IN CONNECTION a)",
    ];
    let answers =
        "SELECT * FROM root ORDER BY 1, 2; SELECT * FROM child ORDER BY 1, 2; SELECT * FROM used ORDER BY 1, 2;
        SELECT * FROM far ORDER BY 1, 2; SELECT * FROM whole ORDER BY 1, 2;
        SELECT count(*), sum(used.v), sum(far.v) FROM root JOIN used ON used.k = root.v LEFT JOIN far ON far.k = used.v;
        SELECT count(*), count(root.k) FROM child LEFT JOIN root ON root.k = child.k;
        SELECT k, count(*) FROM child GROUP BY k ORDER BY k";
    for (seed, root) in (0..).zip(roots) {
        let shards = three_shards();
        let (mut sharded, mut local) = (Client::new(&shards.each_ref()), Client::new(&[]));
        let tables = [
            ("root (k INT UNIQUE, v INT)", format!("PARTITIONED BY {root}")),
            ("child (k BIGINT, v INT)", "PARTITIONED BY REF (k REFERENCES root.k)".to_owned()),
            ("used (k INT, v INT)", "PARTITIONED BY RREF (k REFERENCES root.v)".to_owned()),
            ("far (k INT, v INT)", "PARTITIONED BY RREF (k REFERENCES used.v)".to_owned()),
            ("whole (k INT, v INT NOT NULL)", "REPLICATED IN CONNECTION a, c".to_owned()),
        ];
        for (table, placement) in &tables {
            sharded.run(&format!("CREATE TABLE {table} {placement}"));
            local.run(&format!("CREATE TABLE {table}"));
        }
        let mut random = fastrand::Rng::with_seed(seed);
        for step in 0..60 {
            let statement = random_write(&mut random, step);
            let outcome = |client: &mut Client| {
                let prepared = client.0.prepare(statement.as_str()).unwrap();
                client.0.run(&prepared, &xdb::Parameters::new()).map(|summary| summary.rows_changed)
            };
            match (outcome(&mut sharded), outcome(&mut local)) {
                (Ok(ours), Ok(theirs)) => assert_eq!(ours, theirs, "{root}: {statement}"),
                (Err(ours), Err(theirs)) => assert_eq!(ours.code(), theirs.code(), "{root}: {statement}: {ours}"),
                (ours, theirs) => panic!("{root}: {statement}: {ours:?}, but locally {theirs:?}"),
            }
            if step % 6 == 5 {
                assert_eq!(sharded.run(answers), local.run(answers), "{root}: after step {step}");
            }
        }
    }
}

fn random_write(random: &mut fastrand::Rng, step: u32) -> String {
    let [table, other] = [(); 2].map(|()| ["root", "root", "child", "used", "far", "whole"][random.usize(..6)]);
    let [a, b, c, d] =
        [(); 4].map(|()| if random.u8(..14) == 0 { "NULL".to_owned() } else { random.u8(..12).to_string() });
    match if step < 20 { 0 } else { random.u8(..10) } {
        0..=2 => format!("INSERT INTO {table} VALUES ({a}, {b}), ({c}, {d})"),
        3 => format!("INSERT INTO {table} SELECT v, k FROM {other} WHERE k > {a}"),
        4 => format!("UPDATE {table} SET k = {a} WHERE k = {b} OR v = {c}"),
        5 => format!("UPDATE {table} SET v = (v + {a}) % 12 WHERE k < {b}"),
        6 => format!("UPDATE {table} SET v = (SELECT max(v) FROM {other}) WHERE k <= {a}"),
        7 => format!("DELETE FROM {table} WHERE k = {a}"),
        8 => format!("DELETE FROM {table} WHERE k < {a} AND v IN (SELECT k FROM {other})"),
        _ if random.u8(..4) == 0 => format!("TRUNCATE {table}"),
        _ => format!("UPDATE {table} SET k = v, v = k WHERE k = {a}"),
    }
}

#[test]
fn a_load_routes_rows_and_copies_them_only_where_they_are_used() {
    let ([a, b, c], folder) = (three_shards(), Folder::new());
    let mut client = Client::new(&[&a, &b, &c]);
    folder.write("sale.csv", (0..3000).fold("id,item\n".to_owned(), |rows, id| rows + &format!("{id},{}\n", id / 2)));
    client.run(&format!(
        "CREATE TABLE sale (id INT, item INT) PARTITIONED BY RANGE (id) (p0 VALUES LESS THAN (1001) IN CONNECTION a,
             p1 VALUES LESS THAN (3000) REPLICATED IN CONNECTION b, c);
         CREATE TABLE item (id INT PRIMARY KEY) PARTITIONED BY RREF (id REFERENCES sale.item);
         INSERT INTO item SELECT * FROM generate_series(0, 1500);
         LOAD DATA INFILE '{0}/sale.csv' INTO TABLE sale",
        folder.path().display()
    ));
    assert_eq!(a.sql("SELECT count(*) FROM sale_p0"), "1001");
    assert_eq!([&b, &c].map(|shard| shard.sql("SELECT count(*) FROM sale_p1")), ["1999", "1999"]);
    // Only item 500 is sold on both sides of the bound, and item 1500 is not sold.
    assert_eq!(a.sql("SELECT max(id) FROM item_p0 WHERE id < 1500"), "500");
    assert_eq!(c.sql("SELECT min(id) FROM item_p1"), "500");
    assert_eq!(
        client.run("ANALYZE; SELECT count(*) FROM item; SELECT count(*) FROM sale JOIN item ON item.id = item"),
        "1501\n3000"
    );

    client.fails("INSERT INTO sale VALUES (5, 5), (3000, 0)", "E0776", &["(id) = (3000)", "`sale`"]);
    let misplaced = format!("LOAD DATA INFILE '{}/sale.csv' INTO TABLE sale PARTITION (p0)", folder.path().display());
    client.fails(&misplaced, "E0776", &["(id) = (1001)", "`p0`"]);
    assert_eq!(client.run("SELECT count(*) FROM sale"), "3000");
}

#[test]
fn the_hash_places_rows_where_it_always_has() {
    let shard = Node::shared(Kind::Postgres).shard();
    let mut client = Client::new(&[&shard]);
    let mut placed = String::new();
    for (table, ty) in [("i", "INT"), ("d", "DECIMAL(30,3)"), ("f", "REAL"), ("t", "TEXT")] {
        client.run(&format!(
            "CREATE TABLE {table} (k {ty}, n INT) PARTITIONED BY HASH (k) (p0 IN CONNECTION a, p1, p2);
             INSERT INTO {table} SELECT CAST(n AS {ty}), n FROM generate_series(-10, 20) AS g (n)"
        ));
        placed +=
            &format!("{ty}: {}\n", shard.sql(&format!("SELECT string_agg(n::text, ' ' ORDER BY n) FROM {table}_p0")));
    }
    insta::assert_snapshot!(placed);
}

#[test]
fn indexes_are_made_on_every_node_and_a_unique_one_holds_across_them() {
    let [a, b, c] = three_shards();
    let mut client = Client::new(&[&a, &b, &c]);
    client.run(
        "CREATE TABLE t (k INT, name TEXT) PARTITIONED BY LIST (k) (p0 VALUES IN (0) IN CONNECTION a,
             p1 VALUES IN (1) REPLICATED IN CONNECTION b, c, p2 DEFAULT);
         INSERT INTO t VALUES (0, 'x'), (1, 'x'), (2, 'y'); CREATE INDEX by_name ON t (name)",
    );
    let indexes = || {
        let on_mariadb = "SELECT index_name FROM information_schema.statistics WHERE table_schema = database() AND table_name = 't_p1'";
        [a.sql("SELECT indexname FROM pg_indexes WHERE tablename = 't_p0'"), c.sql(on_mariadb)]
    };
    assert_eq!(indexes(), ["by_name_p0", "by_name_p1"]);
    client.fails("DROP INDEX by_name; CREATE UNIQUE INDEX one ON t (name)", "E0712", &["name"]);
    assert_eq!(indexes(), ["", ""]);
    client.run("DELETE FROM t WHERE k = 1; CREATE UNIQUE INDEX one ON t (name)");
    client.fails("INSERT INTO t VALUES (1, 'y')", "E0712", &["name"]);
}

#[test]
fn existing_shards_are_only_read() {
    let [a, _, c] = three_shards();
    let mut client = Client::new(&[&a, &c]);
    let declare =
        "CREATE TABLE t (tenant INT) PARTITIONED BY EXISTING (tenant) (p0 IN CONNECTION a, p1 IN CONNECTION b)";
    a.sql("CREATE TABLE t (tenant INT); INSERT INTO t VALUES (1), (1)");
    client.fails(declare, "E0774", &["`b`", "does not exist"]);
    client.fails("CREATE TABLE t (tenant INT) REPLICATED IN CONNECTION a, b", "E0774", &["`b` lacks"]);
    c.sql("CREATE TABLE t (tenant INT); INSERT INTO t VALUES (2)");
    client.run(declare);
    assert_eq!(client.run("SELECT tenant, count(*) FROM t GROUP BY 1 ORDER BY 1"), "1\t2\n2\t1");
    client.fails("DELETE FROM t", "E0001", &["only reads"]);
    client.run("DROP TABLE t");
    assert_eq!(a.sql("SELECT count(*) FROM t"), "2");
}

#[test]
fn a_read_only_login_exchanges_rows_locally() {
    let [a, _, c] = three_shards();
    let tables = "CREATE TABLE t (k INT, v INT) PARTITIONED BY HASH (k) (p0 IN CONNECTION a, p1 IN CONNECTION b);
        CREATE TABLE u (k INT, v INT) PARTITIONED BY HASH (k) (p0 IN CONNECTION a, p1 IN CONNECTION b);";
    let query = "SELECT count(*), sum(t.k / u.k) FROM t JOIN u ON t.v = u.v";
    let mut owner = Client::new(&[&a, &c]);
    owner.run(&format!("{tables} INSERT INTO t SELECT n, n % 50 FROM generate_series(1, 60000) AS g (n); INSERT INTO u VALUES (1, 1), (2, 2)"));
    assert!(owner.run(&format!("EXPLAIN ANALYZE {query}")).contains(": 2 rows in"));

    let (user, database) = (&a.database, &c.database);
    a.sql(&format!(
        "CREATE USER {user} PASSWORD 'p'; GRANT SELECT ON ALL TABLES IN SCHEMA public TO {user};
         REVOKE TEMPORARY ON DATABASE {user} FROM PUBLIC"
    ));
    c.sql(&format!("GRANT SELECT ON {database}.* TO {user} IDENTIFIED BY 'p'"));
    let (mut reader, login) = (Client::new(&[]), format!("{user}:p"));
    reader.run(&format!(
        "CREATE CONNECTION a URL '{}'; CREATE CONNECTION b URL '{}'; {tables} ANALYZE",
        a.url_for(&login),
        c.url_for(&login)
    ));
    assert_eq!(reader.run(query), owner.run(query));
    let report = reader.run(&format!("EXPLAIN ANALYZE {query}"));
    assert!(!report.contains(": 2 rows in") && !report.contains("fell back"), "{report}");
    reader.fails("DELETE FROM t", "E0773", &["denied"]);
}

#[test]
fn a_plan_is_corrected_when_a_fragment_is_far_from_its_estimate() {
    let [a, b, _] = three_shards();
    let mut client = Client::new(&[&a, &b]);
    let placement = "PARTITIONED BY HASH (k) (p0 IN CONNECTION a, p1 IN CONNECTION b)";
    client.run(&format!(
        "CREATE TABLE big (k INT, v INT) {placement}; INSERT INTO big SELECT n, n % 1000 FROM generate_series(1, 60000) AS g (n);
         CREATE TABLE grown (k INT, v INT) {placement}; INSERT INTO grown VALUES (0, 1); ANALYZE"
    ));
    // XDB does not see these rows come, so it plans to broadcast the table. The key 0 belongs in `p0`.
    a.sql("INSERT INTO grown_p0 SELECT 0, -n FROM generate_series(1, 50000) AS g (n)");
    let query = "SELECT count(*), sum(big.k + grown.k) FROM big JOIN grown USING (v)";
    let report = client.run(&format!("EXPLAIN ANALYZE {query}"));
    assert!(report.contains("Broadcast") && report.contains("planned the rest again"), "{report}");
    assert!(!report.contains("50001 rows in"), "{report}");
    assert_eq!(client.run(query), "60\t1770060");
}

#[test]
fn a_long_index_name_serves_two_partitions_on_a_node() {
    let (shard, name) = (Node::shared(Kind::Postgres).shard(), "i".repeat(63));
    let mut client = Client::new(&[&shard]);
    client.run("CREATE TABLE t (k INT) PARTITIONED BY HASH (k) (p0 IN CONNECTION a, p1 IN CONNECTION a)");
    for (statement, count) in [(format!("CREATE INDEX {name} ON t (k)"), "2"), (format!("DROP INDEX {name}"), "0")] {
        client.run(&statement);
        assert_eq!(shard.sql("SELECT count(*) FROM pg_indexes WHERE schemaname = 'public'"), count);
    }
}

//! Making, refreshing, altering and dropping views.

use std::thread;

use super::*;

#[test]
fn xdbs_own_writes_rebuild_the_segments_once_the_changes_are_many() {
    let mut sales = Sales::new();
    sales.xdb.run("UPDATE sale SET amount = 7 WHERE id = 9");
    assert_eq!(sales.backlog(), "2");
    sales.xdb.run("DELETE FROM sale WHERE id % 4 = 0");
    assert_eq!(sales.backlog(), "0");
    sales.check(true);
    sales.xdb.run("TRUNCATE sale");
    assert_eq!(sales.shard.sql(&format!("SELECT count(*) FROM {}", sales.object("segments"))), "0");
    sales.xdb.run(FILL);
    sales.check(true);
}

#[test]
fn altering_rebuilds_and_dropping_leaves_nothing() {
    let mut sales = Sales::new();
    for change in [
        "ADD COLUMN extra INT DEFAULT 4",
        "ALTER COLUMN id TYPE BIGINT USING id * 2",
        "ALTER COLUMN id SET NOT NULL",
        "RENAME COLUMN note TO remark",
        "DROP COLUMN remark",
        "RENAME TO sold; ALTER TABLE sold RENAME TO sale",
    ] {
        sales.xdb.run(&format!("ALTER TABLE sale {change}"));
        sales.check(true);
        assert_eq!(objects(&sales.shard), ONE_VIEW, "{change}");
    }
    let by_extra = "CREATE STORAGE VIEW by_day ON sale LAYOUT COLUMNS ORDER BY extra";
    for ending in [
        "DROP STORAGE VIEW by_day",
        &format!("{by_extra}; ALTER TABLE sale DROP COLUMN extra"),
        &format!("{VIEW}; CREATE OR REPLACE TABLE sale {COLUMNS} IN CONNECTION a"),
        &format!("{VIEW}; DROP TABLE sale"),
    ] {
        sales.xdb.run(ending);
        assert_eq!(objects(&sales.shard), NONE, "{ending}");
    }
}

#[test]
fn two_databases_share_a_view_and_survive_each_other() {
    let mut first = Sales::new();
    let mut second = Sales { xdb: Client::new(&[&first.shard]), shard: first.shard.clone() };
    let built = format!("SELECT '{}'::regclass::oid", first.object("segments"));
    let before = first.shard.sql(&built);
    second.xdb.run(&format!("CREATE TABLE sale {COLUMNS} IN CONNECTION a; {VIEW}; DELETE FROM sale WHERE id = 9"));
    assert_eq!(first.shard.sql(&built), before);
    first.check(true);
    assert!(!xdb::schema(&first.shard.url(), None, None).unwrap().contains("xdb_"));

    // An adopted table is only forgotten, but its view goes.
    second.xdb.run("DROP TABLE sale");
    assert_eq!(objects(&first.shard), NONE);
    first.xdb.run("DELETE FROM sale WHERE id = 152");
    first.check(false);
    first.xdb.run("ANALYZE sale");
    first.check(true);
}

#[test]
fn what_a_server_cannot_keep_is_refused_with_the_reason() {
    let (a, b) = (Node::shared(Kind::Postgres).shard(), Node::shared(Kind::Postgres).shard());
    let c = Node::shared(Kind::MariaDb).shard();
    let mut xdb = Client::new(&[&a, &b, &c]);
    xdb.run(
        "CREATE TABLE t (id INT, n INT) IN CONNECTION a; CREATE TABLE mixed (id INT) REPLICATED IN CONNECTION a, c",
    );
    xdb.fails("CREATE STORAGE VIEW v ON t LAYOUT ROWS", "E0001", &["connection `a`", "only LAYOUT COLUMNS"]);
    xdb.fails("CREATE STORAGE VIEW v ON t LAYOUT GROUPS ((id, n))", "E0001", &["only LAYOUT COLUMNS"]);
    xdb.fails("CREATE STORAGE VIEW v ON t LAYOUT COLUMNS WHERE id > 0", "E0001", &["no partial view"]);
    xdb.fails("CREATE STORAGE VIEW v ON mixed LAYOUT COLUMNS", "E0001", &["connection `c`", "only PostgreSQL"]);
    for (name, definition, reason) in [
        ("seen", "CREATE VIEW seen AS SELECT 'a' AS s", "is a view"),
        ("parted", "CREATE TABLE parted (s TEXT) PARTITION BY LIST (s)", "partitioned"),
        ("brief", "CREATE UNLOGGED TABLE brief (s TEXT)", "unlogged"),
        ("parent", "CREATE TABLE parent (s TEXT); CREATE TABLE child () INHERITS (parent)", "inherit"),
        ("secure", "CREATE TABLE secure (s TEXT); ALTER TABLE secure ENABLE ROW LEVEL SECURITY", "row security"),
        (
            "loose",
            "CREATE COLLATION anycase (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
             CREATE TABLE loose (s TEXT COLLATE anycase)",
            "nondeterministic",
        ),
    ] {
        // The first replica could keep the view, and must not be left with it.
        a.sql(&format!("CREATE TABLE {name} (s TEXT)"));
        b.sql(definition);
        xdb.run(&format!("CREATE TABLE {name} (s TEXT) REPLICATED IN CONNECTION a, b"));
        xdb.fails(&format!("CREATE STORAGE VIEW v ON {name} LAYOUT COLUMNS"), "E0773", &["connection `b`", reason]);
    }
    assert_eq!([objects(&a), objects(&b)], [NONE; 2]);
}

#[test]
fn a_server_that_dies_in_a_rebuild_or_a_drop_keeps_the_table_and_the_old_view() {
    let mut sales = Sales::on(Node::start(Kind::Postgres, &[]).shard());
    sales.xdb.run("DELETE FROM sale WHERE id = 9");
    let state = sales.object("state");
    for statement in ["CREATE OR REPLACE STORAGE VIEW by_day ON sale LAYOUT COLUMNS", "DROP STORAGE VIEW by_day"] {
        // The last table that either statement drops holds it up, with most of its work done.
        let mut holder = sales.shard.client();
        holder.batch_execute(&format!("BEGIN; LOCK {state} IN ACCESS SHARE MODE")).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| sales.xdb.fails(statement, "E0771", &["connection `a`"]));
            sales.shard.wait_for("SELECT count(*) FROM pg_locks WHERE NOT granted", "1");
            sales.shard.node.kill();
        });
        sales.shard.node.restart();
        assert_eq!((objects(&sales.shard), sales.backlog()), (ONE_VIEW.to_owned(), "1".to_owned()));
        assert_eq!(sales.xdb.run(QUERY), sales.shard.sql(QUERY));
    }
    sales.xdb.run("DROP STORAGE VIEW by_day");
    assert_eq!(objects(&sales.shard), NONE);
    assert_eq!(sales.xdb.run("SELECT count(*) FROM sale"), "19999");
}

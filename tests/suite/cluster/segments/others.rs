//! What other clients of the server do to a table that has a view.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use xdb_tests::postgres::answer;

use super::*;

const ROW: &str = "INSERT INTO sale (id, day, amount) VALUES (-7, '2020-03-05', 1.25)";

#[test]
fn every_kind_of_write_is_seen() {
    let mut sales = Sales::new();
    let clerk = format!("clerk_{}", sales.shard.database);
    sales.shard.sql(&format!("CREATE ROLE {clerk}; GRANT INSERT, UPDATE, DELETE, SELECT ON sale TO {clerk}"));
    for write in [
        ROW,
        &format!("{ROW}; {ROW}; DELETE FROM sale WHERE ctid = (SELECT min(ctid) FROM sale WHERE id = -7)"),
        "UPDATE sale SET day = '2020-03-02' WHERE id = 500",
        "UPDATE sale SET day = NULL WHERE id = 9",
        "MERGE INTO sale USING (VALUES (152), (-1)) AS new (id) ON sale.id = new.id WHEN MATCHED THEN DELETE \
         WHEN NOT MATCHED THEN INSERT VALUES (new.id, '2020-03-03')",
        &format!("BEGIN; {ROW}; SAVEPOINT s; DELETE FROM sale WHERE id = 10; ROLLBACK TO s; COMMIT"),
        &format!("SET session_replication_role = replica; {ROW}; DELETE FROM sale WHERE id = 1009"),
        &format!("SET ROLE {clerk}; SET search_path = ''; {}", ROW.replace("sale", "public.sale")),
        &format!("CREATE TEMPORARY TABLE {} (sign INT); {ROW}", sales.object("changes")),
    ] {
        sales.shard.sql(write);
        sales.check(true);
    }
    let mut client = sales.shard.client();
    let mut copy = client.copy_in("COPY sale FROM STDIN").unwrap();
    copy.write_all(b"-8\t2020-03-04\t3\tcopied\n").unwrap();
    copy.finish().unwrap();
    sales.check(true);

    assert_ne!(sales.backlog(), "0");
    sales.xdb.run("ANALYZE sale");
    assert_eq!(sales.backlog(), "0");
    sales.check(true);
}

#[test]
fn writes_through_a_parent_are_seen() {
    let mut sales = Sales::new();
    sales.shard.sql(
        "CREATE TABLE every (LIKE sale) PARTITION BY RANGE (id); CREATE TABLE rest PARTITION OF every DEFAULT;
         ALTER TABLE every ATTACH PARTITION sale FOR VALUES FROM (0) TO (MAXVALUE)",
    );
    sales.xdb.run("ANALYZE sale");
    sales.shard.sql("INSERT INTO every VALUES (5, '2020-03-05'); UPDATE every SET id = -id WHERE id = 9");
    sales.check(true);
}

#[test]
fn what_escapes_the_triggers_sends_queries_to_the_table() {
    let mut sales = Sales::new();
    // This stands for a script, and for a query that was planned just before the change.
    let planned = sales.sql_of(QUERY);
    let rows = sales.object("state").replace("_state", "_rows");
    let swap = "ALTER TABLE sale RENAME id TO x; ALTER TABLE sale ADD id INT DEFAULT 3; ALTER TABLE sale DROP x";
    for change in [
        &format!("ALTER TABLE sale DISABLE TRIGGER {rows}; {ROW}; ALTER TABLE sale ENABLE ALWAYS TRIGGER {rows}"),
        &format!("DROP TRIGGER {rows} ON sale; {ROW}"),
        "ALTER TABLE sale ALTER id TYPE INT USING id + 1",
        swap,
        &format!(
            "ALTER TABLE sale DROP note; {ROW}; DELETE FROM sale WHERE id = -7; {ROW}; ALTER TABLE sale ADD note TEXT"
        ),
        &format!("ALTER TABLE sale RENAME TO old; CREATE TABLE sale AS TABLE old; {ROW}"),
        &format!("TRUNCATE sale; {}; {ROW}", FILL.replace("sale", "sale (id, day, amount, note)")),
    ] {
        sales.shard.sql(change);
        sales.check(false);
        assert_eq!(sales.shard.sql(&planned), sales.shard.sql(QUERY), "{change}");
        sales.xdb.run("ANALYZE sale");
        sales.check(true);
    }
    sales.shard.sql(&ROW.replace("sale", "old"));
    sales.check(true);

    sales.shard.sql("CREATE TABLE child () INHERITS (sale); INSERT INTO child (id, day) VALUES (1, '2020-03-05')");
    sales.xdb.run("ANALYZE sale");
    sales.check(false);
    sales.shard.sql("DROP TABLE child");
    sales.check(true);
    sales.shard.sql("ALTER TABLE sale ENABLE ROW LEVEL SECURITY");
    sales.check(false);
}

#[test]
fn a_restored_dump_is_exact_and_can_be_refreshed() {
    let mut sales = Sales::new();
    sales.shard.sql(ROW);
    let shard = sales.shard.node.shard();
    sales.shard.dump_into(&shard);
    let script = format!("CREATE TABLE sale {COLUMNS} IN CONNECTION a; {VIEW}");
    shard.sql(ROW);
    let mut restored = Sales { xdb: Client::new(&[&shard]), shard };
    assert_eq!(restored.shard.sql(&sales.sql_of(QUERY)), restored.shard.sql(QUERY));
    restored.xdb.run(&script);
    restored.check(true);
    assert_eq!(objects(&restored.shard), ONE_VIEW);
}

#[test]
fn every_snapshot_agrees_with_the_table_while_others_write_and_refresh() {
    let mut sales = Sales::new();
    let (planned, is_done) = (sales.sql_of(QUERY), AtomicBool::new(false));
    let Sales { xdb, shard } = &mut sales;
    let shard = &*shard;
    thread::scope(|scope| {
        for level in ["READ COMMITTED", "REPEATABLE READ"] {
            let (is_done, mut client) = (&is_done, shard.client());
            scope.spawn(move || {
                // Each writer has rows of its own, all in the days that the query reads.
                let first = if level == "READ COMMITTED" { 9 } else { 152 };
                for id in
                    (0..20).map(|step| first + 1000 * step).cycle().take_while(|_| !is_done.load(Ordering::Relaxed))
                {
                    let update = format!("UPDATE sale SET amount = amount + 1 WHERE id = {id}");
                    client
                        .batch_execute(&format!("BEGIN ISOLATION LEVEL {level}; SELECT 1; {update}; {ROW}; COMMIT"))
                        .unwrap();
                }
            });
        }
        let refresher = scope.spawn(|| (0..6).for_each(|_| drop(xdb.run(&format!("{QUERY}; ANALYZE sale")))));
        let (mut client, mut differences) = (shard.client(), Vec::new());
        while !refresher.is_finished() {
            client.batch_execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT pg_sleep(0.01)").unwrap();
            let [ours, theirs] = [&planned[..], QUERY]
                .map(|sql| answer(&mut client, sql).map(|it| it.unwrap().rows).map_err(|error| format!("{error:?}")));
            differences.extend((ours != theirs).then_some((ours, theirs)));
            client.batch_execute("COMMIT").unwrap();
        }
        is_done.store(true, Ordering::Relaxed);
        assert_eq!(differences, []);
    });
    favour_segments(&sales.shard);
    sales.check(true);
}

#[test]
fn a_build_waits_for_a_writer_and_has_its_rows() {
    let mut sales = Sales::new();
    let planned = sales.sql_of(QUERY);
    let refresh = format!("CALL {}()", sales.object("state").replace("_state", "_refresh"));
    for (level, reads_segments) in [("REPEATABLE READ", false), ("READ COMMITTED", true)] {
        sales.shard.sql(&format!("DROP FUNCTION {} CASCADE", sales.object("state").replace("_state", "_record")));
        sales.shard.sql(&format!("DROP TABLE {} CASCADE", sales.object("segments")));
        let mut writer = sales.shard.client();
        writer.batch_execute(&format!("BEGIN; {ROW}")).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| sales.shard.sql(&format!("BEGIN ISOLATION LEVEL {level}; {refresh}; COMMIT")));
            sales
                .shard
                .wait_for("SELECT count(*) FROM pg_locks WHERE NOT granted AND relation = 'sale'::regclass", "1");
            writer.batch_execute("COMMIT").unwrap();
        });
        assert_eq!(sales.shard.sql(&planned), sales.shard.sql(QUERY));
        sales.check(reads_segments);
    }
}

#[test]
fn the_copy_of_the_rows_belongs_to_the_tables_owner_alone() {
    let mut sales = Sales::new();
    let (owner, guest) = (format!("owner_{}", sales.shard.database), format!("guest_{}", sales.shard.database));
    sales.shard.sql(&format!(
        "CREATE ROLE {owner}; CREATE ROLE {guest} LOGIN PASSWORD 'secret'; ALTER TABLE sale OWNER TO {owner};
         GRANT CREATE ON SCHEMA public TO {owner}; GRANT ALL ON sale TO {guest};
         ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO {guest}, PUBLIC; {ROW}"
    ));
    sales.xdb.run("ANALYZE sale");
    let segments = sales.object("segments");
    let may = |role: &str| sales.shard.sql(&format!("SELECT has_table_privilege('{role}', '{segments}', 'SELECT')"));
    assert_eq!([may(&owner), may(&guest)], ["t", "f"]);
    sales.shard.sql(&format!(
        "SET ROLE {guest}; {ROW}; SET ROLE {owner}; CALL {}()",
        segments.replace("_segments", "_refresh")
    ));
    sales.check(true);

    let mut other = Client::new(&[]);
    let url = sales.shard.url_for(&format!("{guest}:secret"));
    other.run(&format!("CREATE CONNECTION a URL '{url}'; CREATE TABLE sale {COLUMNS} IN CONNECTION a"));
    other.fails(VIEW, "E0773", &["connection `a`"]);
    sales.check(true);
}

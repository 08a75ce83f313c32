//! Storage views that PostgreSQL keeps as column segments. The table itself, read by a plain client, is the oracle.

mod generated;
mod lifetime;
mod others;

use xdb_tests::compiled::Compiled;
use xdb_tests::engine::Engine;
use xdb_tests::node::{Kind, Node, Shard};

use super::Client;

const COLUMNS: &str = "(id INT, day DATE, amount DECIMAL(10,2), note TEXT)";
const FILL: &str = "INSERT INTO sale SELECT n, DATE '2020-01-01' + n * 7 % 1000, n % 50 * 0.25, 'note ' || n % 9 \
                    FROM generate_series(1, 20000) AS series (n)";
const VIEW: &str = "CREATE STORAGE VIEW by_day ON sale LAYOUT COLUMNS";
const QUERY: &str = "SELECT count(*), sum(id), sum(amount) FROM sale WHERE day BETWEEN '2020-03-01' AND '2020-03-10'";
const READS: &str = "reads the column segments of `by_day`";

/// A table with a view, on one server.
struct Sales {
    xdb: Client,
    shard: Shard,
}

impl Sales {
    fn new() -> Sales {
        Sales::on(Node::shared(Kind::Postgres).shard())
    }

    fn on(shard: Shard) -> Sales {
        let mut xdb = Client::new(&[&shard]);
        xdb.run(&format!("CREATE TABLE sale {COLUMNS} IN CONNECTION a; {FILL}; {VIEW}"));
        Sales { xdb, shard }
    }

    /// Checks the answer to [`QUERY`], and whether it comes from the segments.
    #[track_caller]
    fn check(&mut self, reads_segments: bool) {
        self.check_query(QUERY, reads_segments);
    }

    #[track_caller]
    fn check_query(&mut self, query: &str, reads_segments: bool) {
        assert_eq!(self.xdb.run(query), self.shard.sql(query), "{query}");
        let plan = self.xdb.run(&format!("EXPLAIN ANALYZE {query}"));
        assert_eq!(plan.contains("reads the column segments"), reads_segments, "{plan}");
        assert!(plan.contains("ran whole"), "{plan}");
    }

    /// The name of one of the view's tables.
    fn object(&self, suffix: &str) -> String {
        self.shard.sql(&format!("SELECT tablename FROM pg_tables WHERE tablename LIKE 'xdb%{suffix}'"))
    }

    fn backlog(&self) -> String {
        self.shard.sql(&format!("SELECT count(*) FROM {}", self.object("changes")))
    }

    /// The SQL that XDB sends for a query.
    fn sql_of(&mut self, query: &str) -> String {
        let plan = self.xdb.run(&format!("EXPLAIN {query}"));
        plan.split(";\n").find(|statement| statement.contains("_segments")).expect("segments are read").to_owned()
    }
}

/// How many tables, routines and triggers of views a database has.
fn objects(shard: &Shard) -> String {
    shard.sql(
        "SELECT (SELECT count(*) FROM pg_tables WHERE tablename ~ '^xdb_(?!commit_log)'),
           (SELECT count(*) FROM pg_proc WHERE proname LIKE 'xdb%'), (SELECT count(*) FROM pg_trigger WHERE tgname LIKE 'xdb%')",
    )
}

const NONE: &str = "0\t0\t0";
const ONE_VIEW: &str = "3\t5\t2";

/// Makes the tables seem so large that any segments which are exact are cheaper.
fn favour_segments(shard: &Shard) {
    let updates =
        "SELECT format('UPDATE %I SET size = 1e15;', tablename) FROM pg_tables WHERE tablename ~ '^xdb.*_state$'";
    shard.sql(&format!("{} SELECT 1", shard.sql(updates)));
}

#[test]
fn segments_are_read_where_they_are_cheaper() {
    let mut sales = Sales::new();
    sales.check(true);
    for (condition, reads_segments) in [
        ("day = '2020-05-05' AND note > 'note 3'", true),
        ("'2020-01-09' > day OR day IN ('2021-01-01', NULL)", true),
        ("day < DATE '2020-01-01' + INTERVAL '36 hours'", true),
        ("day > '2020-01-09'", false),
        ("day < '2020-01-09' OR id % 2 = 0", false),
    ] {
        sales.check_query(
            &format!("SELECT sum(id), min(note), sum(amount) FROM sale WHERE {condition}"),
            reads_segments,
        );
    }
    sales.check_query("SELECT count(*) FROM sale AS a, sale AS b WHERE a.id = b.id + 1 AND a.day = '2020-01-08'", true);

    // The server really reads neither the table nor the segments of other days.
    let sql = sales.sql_of(QUERY);
    let plan = sales.shard.sql(&format!("EXPLAIN (ANALYZE, COSTS OFF, TIMING OFF) {sql}"));
    assert!(plan.contains("on sale t (never executed)") && plan.contains("Rows Removed by Filter: 6"), "{plan}");

    sales.shard.sql("CREATE INDEX ON sale (id)");
    sales.check(true);
    sales.check_query(&format!("{QUERY} AND id = 9"), false);
}

#[test]
fn the_view_with_the_fitting_order_is_read() {
    let mut sales = Sales::new();
    sales.xdb.run("CREATE STORAGE VIEW by_note ON sale LAYOUT COLUMNS ORDER BY note, id");
    let query = "SELECT count(*), min(day), sum(amount) FROM sale WHERE note = 'note 4' AND id < 3000";
    sales.check_query(query, true);
    assert!(sales.xdb.run(&format!("EXPLAIN {query}")).ends_with("`by_note` on a"));
    assert!(sales.xdb.run(&format!("EXPLAIN {QUERY}")).contains(READS));
}

#[test]
fn values_of_every_type_are_kept_and_removed_exactly() {
    let shard = Node::shared(Kind::Postgres).shard();
    let long = "(SELECT string_agg(md5(n::text), '') FROM generate_series(1, 300) AS n)";
    shard.sql(
        r#"CREATE DOMAIN whole AS INT NOT NULL;
           CREATE TABLE "Odd $$ 'one'" (loop whole, f FLOAT, r REAL, span INTERVAL, n NUMERIC, c CHAR(3), "T$x$" TEXT,
             bytes BYTEA, u UUID, total BOOLEAN, at TIMESTAMPTZ, clock TIME, doc JSONB, list INT[], hidden INT)"#,
    );
    let (table, mut xdb) = (r#""Odd $$ 'one'""#, Client::new(&[&shard]));
    xdb.run(&format!(
        r#"CREATE TABLE {table} (loop INT, f FLOAT, r REAL, span INTERVAL, n DECIMAL(9,2), c CHAR(3), "T$x$" TEXT,
             bytes BYTEA, u UUID, total BOOLEAN, at TIMESTAMPTZ, clock TIME, doc JSON, list INT) IN CONNECTION a"#
    ));
    let fill = format!(
        "INSERT INTO {table} SELECT k, (ARRAY['0', '-0', 'NaN'])[k % 3 + 1]::float, (ARRAY['0', '-0'])[k % 2 + 1]::real,
           (ARRAY['1 day', '24 hours'])[k % 2 + 1]::interval, (ARRAY[1.0, 1.00])[k % 2 + 1], (ARRAY['a', 'B', 'a b'])[k % 3 + 1],
           CASE WHEN k % 5 > 0 THEN {long} || k % 3 END, CASE WHEN k % 4 > 0 THEN ({long} || k % 3)::bytea END,
           md5((k % 7)::text)::uuid, nullif(k % 3, 2) = 0, '2020-01-01 00:00+05'::timestamptz + k * interval '1 hour',
           '12:00', '{{}}', array_fill(1, ARRAY[k % 3]) FROM generate_series(1, 60) AS k"
    );
    let mut sales = Sales { xdb, shard };
    for column in ["loop", "f", "r", "span", "n", "c", r#""T$x$""#, "bytes", "u", "total", "at", "clock"] {
        sales.shard.sql(&format!("TRUNCATE {table}; {fill}"));
        sales.xdb.run(&format!("CREATE OR REPLACE STORAGE VIEW v ON {table} LAYOUT COLUMNS ORDER BY {column}"));
        sales
            .shard
            .sql(&format!("DELETE FROM {table} WHERE loop % 2 = 0 AND loop > 10 OR loop % 3 = 1; {fill} LIMIT 7"));
        favour_segments(&sales.shard);
        let (query, sorted) = (format!("SELECT {column} FROM {table}"), |text: String| {
            itertools::sorted(text.split('\n').map(str::to_owned)).collect::<Vec<_>>()
        });
        let through_segments = sales.sql_of(&query);
        assert_eq!(sorted(sales.shard.sql(&through_segments)), sorted(sales.shard.sql(&query)), "{column}");
        assert_eq!(objects(&sales.shard), ONE_VIEW);
    }
    sales.xdb.run(&format!("CREATE OR REPLACE STORAGE VIEW v ON {table} LAYOUT COLUMNS ORDER BY c"));
    favour_segments(&sales.shard);
    sales.check_query(&format!("SELECT count(*), sum(loop) FROM {table} WHERE c = 'a' OR c = 'B'"), true);
    // The three rows with a `B` come first by code point, though not in the server's own order.
    assert_eq!(sales.xdb.run(&format!("SELECT count(*) FROM {table} WHERE c < 'a'")), "3");
    sales.check_query(&format!("SELECT count(doc) FROM {table} WHERE c = 'a'"), false);
}

#[test]
fn a_condition_never_fails_on_a_row_that_is_gone() {
    let mut sales = Sales::new();
    sales.xdb.run("DELETE FROM sale WHERE amount = 0");
    favour_segments(&sales.shard);
    sales.check_query("SELECT count(*) FROM sale WHERE 1 / amount > 0.1 AND day < '2020-02-01'", true);
}

#[test]
fn shards_and_replicas_read_their_own_segments() {
    let node = Node::shared(Kind::Postgres);
    let (a, b) = (node.shard(), node.shard());
    let expected = Sales::new().shard.sql(&format!("DELETE FROM sale WHERE id = 9; {QUERY}"));
    for (placement, places) in [
        ("REPLICATED IN CONNECTION a, b", ["on a", "on b"]),
        (
            "PARTITIONED BY HASH (id) (here, p IN CONNECTION a, q IN CONNECTION b)",
            ["on a, in partition 1", "on b, in partition 2"],
        ),
    ] {
        let mut xdb = Client::new(&[&a, &b]);
        xdb.run(&format!("CREATE TABLE sale {COLUMNS} {placement}; {VIEW}; {FILL}; DELETE FROM sale WHERE id = 9"));
        let plan = xdb.run(&format!("EXPLAIN {QUERY}"));
        assert!(places.iter().all(|place| plan.contains(&format!("{READS} {place}"))), "{plan}");
        assert_eq!(xdb.run(QUERY), expected);

        // Only the segments can give this answer.
        for shard in [&a, &b] {
            let segments = shard.sql("SELECT tablename FROM pg_tables WHERE tablename LIKE 'xdb%segments'");
            shard.sql(&format!("UPDATE {segments} SET values_4 = array_fill('planted'::text, ARRAY[size::int])"));
        }
        assert_eq!(xdb.run("SELECT max(note) FROM sale WHERE day = '2021-01-01'"), "planted");
        xdb.run("DROP TABLE sale");
        assert_eq!([objects(&a), objects(&b)], [NONE; 2]);
    }
}

#[test]
fn a_script_makes_the_view_and_reads_it() {
    let mut server = Compiled::open(Kind::Postgres);
    let table = format!("CREATE SCHEMA shop; CREATE TABLE shop.sale {COLUMNS}");
    let in_shop = |sql: &str| sql.replace(" sale ", " shop.sale ");
    let program = in_shop(&format!("{table}; {VIEW}; {FILL}; DELETE FROM sale WHERE id = 9; {QUERY}"));
    let script = server.compile(&program, xdb::Emit::Script).unwrap();
    let answer = server.send(&script).unwrap().concat().concat().into_iter().flatten().collect::<Vec<_>>();
    assert_eq!(answer.join("\t"), server.shard.sql(&in_shop(QUERY)));
    assert_eq!(server.send("SHOW search_path").unwrap()[0][0][0].as_deref(), Some("\"$user\", public"));

    let query = script.split(";\n").find(|statement| statement.contains("AS parts")).unwrap();
    let plan = server.shard.sql(&format!("EXPLAIN (ANALYZE, COSTS OFF, TIMING OFF) {query}"));
    assert!(plan.contains("on sale t (never executed)"), "{plan}");

    // What outlives the script must not depend on the view.
    server.declare(&in_shop(&format!("{table}; {VIEW}")));
    let lasting = in_shop(&format!("CREATE VIEW few AS {QUERY}")).replace("sum(id), ", "");
    assert!(!server.compile(&lasting, xdb::Emit::Script).unwrap().contains("_segments"));
    server.execute("ALTER TABLE shop.sale DROP COLUMN note").unwrap();
    assert_eq!(objects(&server.shard), ONE_VIEW);
    server.execute("DROP SCHEMA shop CASCADE").unwrap();
    assert_eq!(objects(&server.shard), NONE);
}

#[test]
fn a_script_says_nothing_of_a_view_that_its_server_cannot_keep() {
    let compile = |view: &str, target, placement: &str| {
        let program = format!(
            "CREATE CONNECTION a URL 'postgres://nobody@127.0.0.1/a'; CREATE TABLE sale {COLUMNS} {placement}; {view}; {QUERY};
             DROP STORAGE VIEW IF EXISTS by_day"
        );
        xdb::compile(program, target, &xdb::Environment::new()).unwrap()
    };
    let (rows, partial) = (VIEW.replace("COLUMNS", "ROWS"), format!("{VIEW} WHERE id > 5"));
    let sharded = "PARTITIONED BY HASH (id) (p IN CONNECTION a, q IN CONNECTION a)";
    for (view, target, placement) in [
        (VIEW, xdb::Target::MySql, ""),
        (VIEW, xdb::Target::MariaDb, sharded),
        (VIEW, xdb::Target::Spark, sharded),
        (&rows, xdb::Target::Postgres, ""),
        (&partial, xdb::Target::Postgres, ""),
    ] {
        assert_eq!(compile(view, target, placement), compile("", target, placement));
    }
    let listing = compile(VIEW, xdb::Target::Postgres, sharded);
    assert_eq!(
        ["CREATE OR REPLACE PROCEDURE", "AS parts", "DROP ROUTINE"].map(|it| listing.matches(it).count()),
        [2; 3]
    );
}

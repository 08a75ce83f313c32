//! Generated queries on tables with random views, and random writes in between.
//!
//! The oracle's tables never change, so each round of writes is undone by further writes. The segments are rebuilt
//! halfway, and so hold rows that the table has lost and lack rows that it has.

use std::cell::Cell;

use fastrand::Rng;
use xdb::Source;
use xdb_tests::engine::{Failure, Native, Rows};
use xdb_tests::generator;

use super::super::connections;
use super::*;

const SORTABLE: [&str; 12] = ["id", "i", "j", "g", "d", "w", "f", "s", "v", "b", "day", "moment"];
const QUERIES_PER_ROUND: u32 = 12;

struct Churning<'a, E> {
    engine: E,
    shards: Vec<Shard>,
    placements: &'a [&'a str],
    /// Whether SQL for a query reads segments.
    reads_segments: fn(&mut E, &str) -> bool,
    through_segments: &'a Cell<u64>,
    rng: Rng,
    tables: Vec<String>,
    queries: u32,
}

impl<E: Engine> Engine for Churning<'_, E> {
    fn execute(&mut self, sql: &str) -> Result<Vec<Rows>, Failure> {
        if let Some(rest) = sql.strip_prefix("CREATE TABLE ") {
            return self.create(rest.split(' ').next().unwrap(), sql).map(|()| Vec::new());
        }
        if self.queries.is_multiple_of(QUERIES_PER_ROUND) {
            // The large table takes long to rebuild, so it has one round.
            let tables = self.tables.clone().into_iter().filter(|table| table != "large" || self.queries == 0);
            for table in tables.collect::<Vec<_>>() {
                if self.queries == 0 || self.rng.bool() {
                    self.churn(&table).unwrap();
                }
            }
            self.shards.iter().for_each(favour_segments);
        }
        self.queries += 1;
        self.through_segments.update(|count| count + u64::from((self.reads_segments)(&mut self.engine, sql)));
        self.engine.execute(sql)
    }
}

impl<E: Engine> Churning<'_, E> {
    fn create(&mut self, table: &str, script: &str) -> Result<(), Failure> {
        let statements = Source::from(script).statements();
        let placement = self.placements[self.tables.len() % self.placements.len()];
        self.engine.execute(&format!("{} {placement}", statements[0].text()))?;
        statements[1..].iter().try_for_each(|fill| self.engine.execute(fill.text()).map(drop))?;
        for number in 0..if table == "large" { 1 } else { 2 } {
            let length = self.rng.usize(..3);
            let order = self.rng.choose_multiple(SORTABLE, length).join(", ");
            let order = if order.is_empty() { order } else { format!("ORDER BY {order}") };
            self.engine.execute(&format!("CREATE STORAGE VIEW {table}_{number} ON {table} LAYOUT COLUMNS {order}"))?;
        }
        self.tables.push(table.to_owned());
        Ok(())
    }

    fn churn(&mut self, table: &str) -> Result<(), Failure> {
        let step = if table == "large" { 20011 } else { 3 };
        let [copied, changed, removed] = [(); 3].map(|()| format!("id % {step} = {}", self.rng.u32(..step)));
        let others = SORTABLE[1..].join(", ");
        self.engine.execute(&format!("INSERT INTO {table} SELECT -1 - id, {others} FROM {table} WHERE {copied}"))?;
        self.engine.execute(&format!("UPDATE {table} SET d = d + 1000, b = NOT b, f = -f WHERE {changed}"))?;
        self.by_hand(
            table,
            &format!("CREATE TABLE kept_@ AS SELECT * FROM @ WHERE {removed}; DELETE FROM @ WHERE {removed}"),
        );
        if table == "large" || self.rng.u32(..4) > 0 {
            self.engine.execute(&format!("ANALYZE {table}"))?;
        }
        self.by_hand(table, "INSERT INTO @ TABLE kept_@; DROP TABLE kept_@");
        self.by_hand(table, &format!("UPDATE @ SET d = d - 1000, b = NOT b, f = -f WHERE {changed}"));
        self.engine.execute(&format!("DELETE FROM {table} WHERE id < 0")).map(drop)
    }

    /// Runs SQL with a plain client on each shard of the table, for which `@` stands.
    fn by_hand(&self, table: &str, sql: &str) {
        for shard in &self.shards {
            let (mut client, pattern) = (shard.client(), format!("^{table}(_p|_q)?$"));
            for row in client.query("SELECT tablename::text FROM pg_tables WHERE tablename ~ $1", &[&pattern]).unwrap()
            {
                client.batch_execute(&sql.replace('@', row.get(0))).unwrap();
            }
        }
    }
}

fn compare<E: Engine>(
    first_seed: u64,
    placements: &[&str],
    open: impl Fn() -> (E, Vec<Shard>),
    reads_segments: fn(&mut E, &str) -> bool,
) {
    let (count, through_segments) =
        (std::env::var("XDB_QUERIES").map_or(100, |text| text.parse().unwrap()), &Cell::new(0));
    let seed = Cell::new(first_seed);
    let mut report = generator::run(first_seed..first_seed + count, || {
        let ((engine, shards), rng) = (open(), Rng::with_seed(seed.replace(seed.get() + 1)));
        Churning { engine, shards, placements, reads_segments, through_segments, rng, tables: Vec::new(), queries: 0 }
    });
    println!("{report}; {} read segments", through_segments.get());
    report.faults.sort_by_key(String::len);
    assert!(report.faults.is_empty(), "{report}\n\n{}", report.faults[..report.faults.len().min(4)].join("\n"));
    assert!(report.agreed >= count * 90 / 100, "too few queries were compared: {report}");
    assert!(through_segments.get() >= count / 4, "only {} queries read segments", through_segments.get());
}

fn run_on(first_seed: u64, placements: &[&str]) {
    let node = Node::shared(Kind::Postgres);
    let open = || {
        let (mut engine, shards) = (Native::open(), vec![node.shard(), node.shard()]);
        engine.execute(&connections(&[&shards[0], &shards[1]])).unwrap();
        (engine, shards)
    };
    compare(first_seed, placements, open, |engine, query| {
        let plan = engine.execute(&format!("EXPLAIN {query}")).unwrap_or_default();
        plan.concat().concat().into_iter().flatten().any(|line| line.starts_with("reads the column segments"))
    });
}

#[test]
fn on_one_connection() {
    run_on(0, &["IN CONNECTION a"]);
}

#[test]
fn on_shards() {
    let hashed = "PARTITIONED BY HASH (id) (p IN CONNECTION a, q REPLICATED IN CONNECTION a, b)";
    run_on(100_000, &[hashed, "IN CONNECTION b", "REPLICATED IN CONNECTION a, b"]);
}

#[test]
fn in_scripts() {
    let open = || {
        let server = Compiled::open(Kind::Postgres);
        let shards = vec![server.shard.clone()];
        (server, shards)
    };
    compare(200_000, &[""], open, |server, query| {
        server.compile(query, xdb::Emit::Script).is_ok_and(|script| script.contains("_segments"))
    });
}

//! Generated queries with random storage views, maintained views and writes in between. PostgreSQL gets only the writes.

use std::collections::VecDeque;
use std::ops::Range;

use itertools::Itertools;

use super::tables::{self, COLUMNS, KEYED, LARGE};
use super::{Generator, Report, expr};
use crate::compare::{self, Order};
use crate::engine::Engine;
use crate::postgres::Oracle;

/// Rounds whose seeds have the same quotient by this share their tables.
const ROUNDS_PER_DATABASE: u64 = 100;
const MAINTAINED_AT_ONCE: usize = 6;
/// Queries rely on the other small tables' having no row and one row.
const WRITTEN: [&str; 5] = ["few", "more", "most", KEYED, LARGE];

#[derive(Debug, Default)]
pub struct ViewReport {
    pub queries: Report,
    /// The queries that became maintained views, and how often such a view was compared after a write.
    pub maintained: u64,
    pub compared: u64,
    /// The queries whose plans read a storage view, and a maintained view that they do not name.
    pub through_storage_views: u64,
    pub through_maintained_views: u64,
}

struct Rounds<'a, E> {
    engine: E,
    oracle: &'a mut Oracle,
    report: &'a mut ViewReport,
    /// Each view's name and query.
    maintained: VecDeque<(String, String)>,
    /// Everything that has changed the engine's database.
    script: String,
}

/// Makes one round for each seed: perhaps a new view, then a write, and then queries. `open` gives an empty database.
pub fn run_with_views<E: Engine>(seeds: Range<u64>, open: impl Fn() -> E) -> ViewReport {
    let (mut report, mut oracle) = (ViewReport::default(), Oracle::open());
    for (database, group) in &seeds.chunk_by(|seed| seed / ROUNDS_PER_DATABASE) {
        oracle.execute("DROP SCHEMA public CASCADE; CREATE SCHEMA public").expect("the oracle is emptied");
        let (maintained, script) = (VecDeque::new(), String::new());
        let mut rounds = Rounds { engine: open(), oracle: &mut oracle, report: &mut report, maintained, script };
        tables::generate(database)
            .iter()
            .try_for_each(|(_, script)| rounds.write(script))
            .expect("the tables are made");
        rounds.oracle.execute("ANALYZE").expect("the oracle gathers statistics");
        for seed in group {
            if let Err(fault) = rounds.round(seed) {
                let fault = format!("-- seed {seed}: {}\n{}", fault.replace('\n', "\n-- "), rounds.script);
                rounds.report.queries.faults.push(fault);
                break;
            }
        }
    }
    report
}

impl<E: Engine> Rounds<'_, E> {
    fn round(&mut self, seed: u64) -> Result<(), String> {
        let mut generator = Generator::new(seed << 8);
        if generator.chance(25) {
            self.alone(&generator.storage_view())?;
        }
        if generator.chance(3) {
            self.alone("CHECKPOINT")?;
        }
        self.maintain(seed)?;
        let writes = (0..generator.rng.usize(1..3)).map(|_| generator.change()).join(";\n");
        match generator.rng.u32(..10) {
            0 => self.write(&format!("BEGIN; {writes}; COMMIT"))?,
            1 => self.write(&format!("BEGIN; {writes}; ROLLBACK"))?,
            _ => self.write(&writes)?,
        }

        for (name, query) in self.maintained.clone() {
            let expected = self.oracle.execute(&query).map_err(|failure| format!("PostgreSQL: {failure}\n{query}"))?;
            let stored =
                self.engine.execute(&format!("SELECT * FROM {name}")).map_err(|failure| failure.to_string())?;
            compare::results(&expected, &stored, Order::Any).map_err(|fault| format!("{name}: {fault}"))?;
            self.report.compared += 1;
        }
        let maintained = self.maintained.back().map(|(_, query)| query.clone());
        let queries = [Generator::new(seed).statement(), generator.selection(&self.script), generator.summary()];
        queries.iter().chain(&maintained).try_for_each(|query| self.ask(query))
    }

    /// Declares the first of a few queries that can be maintained, in place of the oldest view.
    fn maintain(&mut self, seed: u64) -> Result<(), String> {
        for attempt in 1..8 {
            let mut generator = Generator::new(seed << 8 | attempt);
            let query = if generator.chance(15) { generator.summary() } else { generator.statement() };
            let is_heavy = generator.used_tables.contains(&LARGE);
            if is_heavy || query.contains(expr::UNGUARDED) || !WRITTEN.iter().any(|table| query.contains(table)) {
                continue;
            }
            let (name, statement) =
                (format!("m{seed}"), format!("CREATE MATERIALIZED VIEW m{seed} MAINTAINED AS {query}"));
            match self.engine.execute(&statement) {
                Err(failure) if failure.message.contains("cannot be maintained, because") => continue,
                outcome => outcome.map_err(|failure| format!("{failure}\n{statement}"))?,
            };
            self.script += &format!("{statement};\n");
            self.report.maintained += 1;
            self.maintained.push_back((name, query));
            break;
        }
        match (self.maintained.len() > MAINTAINED_AT_ONCE).then(|| self.maintained.pop_front()).flatten() {
            Some((oldest, _)) => self.alone(&format!("DROP MATERIALIZED VIEW {oldest}")),
            None => Ok(()),
        }
    }

    fn ask(&mut self, query: &str) -> Result<(), String> {
        self.report
            .queries
            .compare(query, &mut self.engine, self.oracle)
            .map_err(|fault| format!("{fault}\n{query}"))?;
        let plan = self.engine.execute(&format!("EXPLAIN {query}")).unwrap_or_default();
        let has = |words: &str| plan.iter().flatten().flatten().flatten().any(|line| line.contains(words));
        self.report.through_storage_views += u64::from(has("rows to test"));
        let is_read = self.maintained.iter().any(|(name, _)| has(&format!("Scan {name} ")));
        self.report.through_maintained_views += u64::from(is_read);
        Ok(())
    }

    fn write(&mut self, sql: &str) -> Result<(), String> {
        self.oracle.execute(sql).map_err(|failure| format!("PostgreSQL: {failure}\n{sql}"))?;
        self.alone(sql)
    }

    fn alone(&mut self, sql: &str) -> Result<(), String> {
        self.script += &format!("{};\n", sql.trim_end().trim_end_matches(';'));
        self.engine.execute(sql).map(drop).map_err(|failure| failure.to_string())
    }
}

impl Generator {
    /// Each table has two names for views, so that they come and go.
    fn storage_view(&mut self) -> String {
        let table = if self.chance(50) { LARGE } else { self.pick(&WRITTEN) };
        let name = format!("{table}_{}", self.rng.u32(..2));
        if self.chance(10) {
            return format!("DROP STORAGE VIEW IF EXISTS {name}");
        }
        let mut columns = COLUMNS.map(|(name, ..)| name);
        self.rng.shuffle(&mut columns);
        let groups = columns[..self.rng.usize(1..=12)].chunks(self.rng.usize(2..6)).map(|group| group.join(", "));
        let groups = format!("GROUPS (({}))", groups.format("), ("));
        let layout = self.pick(&["ROWS", "COLUMNS", &groups]).to_owned();
        self.rng.shuffle(&mut columns);
        let order = self.pick(&[0, 1, 1, 1, 2]);
        let order = if order > 0 { format!(" ORDER BY {}", columns[..order].join(", ")) } else { String::new() };
        let create = |name: &str, condition: &str| {
            format!("CREATE OR REPLACE STORAGE VIEW {name} ON {table} LAYOUT {layout}{order}{condition}")
        };
        let test = self.test();
        match self.rng.u32(..10) {
            0..2 => create(&name, &format!(" WHERE {test}")),
            2..4 => [(0, ""), (1, " IS NOT TRUE")]
                .map(|(number, verdict)| create(&format!("{table}_{number}"), &format!(" WHERE ({test}){verdict}")))
                .join(";\n"),
            _ => create(&name, ""),
        }
    }

    /// The small tables stay small, and few rows of the large one change.
    fn change(&mut self) -> String {
        let table = self.pick(&WRITTEN);
        let chosen = match table {
            LARGE => format!("id % 9973 = {} AND {}", self.rng.u32(..9973), self.test()),
            _ => format!("({} OR id % 7 = {})", self.test(), self.rng.u32(..7)),
        };
        let cell = |this: &mut Self, kind| match table != KEYED && this.chance(20) {
            true => "NULL".to_owned(),
            false => format!("'{}'", tables::value(&mut this.rng, kind)),
        };
        match self.rng.u32(..10) {
            0..5 => {
                let cells = COLUMNS[1..]
                    .iter()
                    .map(|&(_, kind, ty, _)| format!("CAST({} AS {ty})", cell(self, kind)))
                    .join(", ");
                let id = self.rng.u32(..14);
                let is_wanted = match table {
                    KEYED | LARGE => format!("NOT EXISTS (SELECT 1 FROM {table} WHERE id = {id})"),
                    _ => format!("(SELECT count(*) FROM {table}) < 14"),
                };
                format!("INSERT INTO {table} SELECT {id}, {cells} WHERE {is_wanted}")
            }
            5..9 => {
                // The large table's keys keep its joins small.
                let (column, kind, ..) = self.pick(&COLUMNS[if table == LARGE { 3.. } else { 1.. }]);
                format!("UPDATE {table} SET {column} = {} WHERE {chosen}", cell(self, kind))
            }
            _ if table == LARGE => format!("DELETE FROM {table} WHERE {chosen}"),
            _ => format!("DELETE FROM {table} WHERE {chosen} AND id % 3 = {}", self.rng.u32(..3)),
        }
    }

    /// A query of the large table, which often tests what its latest view in `script` is ordered or chosen by.
    fn selection(&mut self, script: &str) -> String {
        let latest = script.lines().rfind(|line| line.contains(&format!(" ON {LARGE} LAYOUT"))).unwrap_or_default();
        let is_helped = |test: &String| {
            let column = test.split(' ').next().unwrap_or_default();
            latest.contains(test)
                || [",", ";", " "].iter().any(|end| latest.contains(&format!("ORDER BY {column}{end}")))
        };
        let helped = (0..40).map(|_| self.test()).find(is_helped);
        let others = (0..self.rng.usize(usize::from(helped.is_none())..3)).map(|_| self.test());
        let tests = helped.into_iter().chain(others).join(" AND ");
        format!(
            "SELECT count(*), sum(id), min(s), max(day), sum(d), count(f), max(w), min(v) FROM {LARGE} WHERE {tests}"
        )
    }

    /// Few enough shapes that one is often a selection from another, or a coarser grouping of it.
    fn summary(&mut self) -> String {
        let from = self.pick(&["most AS a", "most AS a JOIN more AS z ON a.i = z.i", "more AS z, most AS a"]);
        let join = if from.contains(',') { "z.i = a.i" } else { "true" };
        let filter = self.pick(&["true", "true", "a.v <> 'a'", "a.b", "a.j > 1"]);
        let keys = self.pick(&["a.v, a.b, a.j", "a.v, a.b", "a.j", "a.v"]);
        let values =
            self.pick(&["count(*) AS n, sum(a.d) AS x, round(avg(a.d), 6) AS y, min(a.s) AS z", "sum(a.d) AS x"]);
        format!("SELECT {keys}, {values} FROM {from} WHERE {join} AND {filter} GROUP BY {keys}")
    }

    /// A condition on one column. There are few, so that a query's is often a view's.
    fn test(&mut self) -> String {
        let (column, value) = self.pick(&[
            ("i", "3"),
            ("j", "2"),
            ("g", "3"),
            ("d", "1.25"),
            ("w", "2.5"),
            ("f", "2"),
            ("s", "'a long common prefix 2'"),
            ("v", "'ab'"),
            ("b", "true"),
            ("day", "DATE '2000-02-29'"),
            ("moment", "TIMESTAMP '2020-02-28 12:30:00'"),
        ]);
        match self.pick(&["=", "=", "<", ">=", "<>", "IS NULL"]) {
            "IS NULL" => format!("{column} IS NULL"),
            operator => format!("{column} {operator} {value}"),
        }
    }
}

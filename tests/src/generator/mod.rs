//! Random tables and typed queries from a seed, compared with PostgreSQL.
//!
//! Every query has one right answer: a LIMIT follows a total order, an order-sensitive window sees all that the row
//! shows, floats are never summed inexactly, and quotients are rounded. Arithmetic stays in range by construction,
//! except for a rare unguarded operation. SQL does not say whether such an operation is evaluated for a row that is
//! filtered out, so an overflow or a division by zero on one side only is counted apart.

mod aggregate;
mod expr;
mod from;
mod query;
mod tables;
mod views;

use std::fmt;
use std::ops::Range;

use fastrand::Rng;
pub use views::{ViewReport, run_with_views};

use crate::compare::{self, Order};
use crate::engine::{Class, Engine};
use crate::postgres::Oracle;

/// Queries whose seeds have the same quotient by this share their tables.
const QUERIES_PER_DATABASE: u64 = 250;

#[derive(Debug, Default)]
pub struct Report {
    pub agreed: u64,
    /// Of those that agreed, how many had rows, and how many failed on both sides.
    pub with_rows: u64,
    pub both_failed: u64,
    /// An overflow or a division by zero on one side only.
    pub unspecified: u64,
    /// PostgreSQL could not run the query.
    pub declined: u64,
    /// For each query that the engine could not run, its reason.
    pub refused: Vec<String>,
    /// For each disagreement, a script that reproduces it.
    pub faults: Vec<String>,
}

/// Which floats the tables and queries hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Floats {
    Any,
    /// No NaN and no infinity, which MySQL lacks.
    Finite,
}

/// The type of a generated expression, and the range that its values keep to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Bool,
    /// A SMALLINT or an INT far from the limits of INT.
    Int,
    /// Any integer.
    Big,
    /// A decimal with few digits.
    Decimal,
    /// A decimal of up to 33 digits.
    Wide,
    Float,
    Text,
    Date,
    Timestamp,
}

/// Something that an expression can read: a column, a grouping key, an aggregate or a window call.
#[derive(Clone, Debug)]
struct Item {
    sql: String,
    kind: Kind,
    /// Whether a subquery may read it too.
    correlates: bool,
}

#[derive(Clone, Debug, Default)]
struct Scope {
    local: Vec<Item>,
    outer: Vec<Item>,
}

/// The state of making one query.
struct Generator {
    rng: Rng,
    /// How many more tables the query may read, which bounds its cost.
    fuel: u32,
    names: u32,
    /// The WITH queries in scope, and their columns.
    ctes: Vec<(String, Vec<Item>)>,
    used_tables: Vec<&'static str>,
}

/// Compares one query for each seed. `open` gives an empty database.
pub fn run<E: Engine>(seeds: Range<u64>, open: impl Fn() -> E) -> Report {
    run_with(seeds, Floats::Any, open)
}

pub fn run_with<E: Engine>(seeds: Range<u64>, floats: Floats, open: impl Fn() -> E) -> Report {
    let (mut report, mut oracle) = (Report::default(), Oracle::open());
    let seeds: Vec<u64> = seeds.collect();
    for group in seeds.chunk_by(|a, b| a / QUERIES_PER_DATABASE == b / QUERIES_PER_DATABASE) {
        let (mut tables, mut engine) = (tables::generate(group[0] / QUERIES_PER_DATABASE), open());
        tables.iter_mut().for_each(|(_, script)| *script = floats.limit(script));
        oracle.execute("DROP SCHEMA public CASCADE; CREATE SCHEMA public").expect("the oracle is emptied");
        for (_, script) in &tables {
            oracle.execute(script).unwrap_or_else(|failure| panic!("PostgreSQL: {failure}\n{script}"));
            engine.execute(script).unwrap_or_else(|failure| panic!("{failure}\n{script}"));
        }
        oracle.execute("ANALYZE").expect("the oracle gathers statistics");
        for &seed in group {
            let mut generator = Generator::new(seed);
            let query = floats.limit(&generator.statement());
            if let Err(fault) = report.compare(&query, &mut engine, &mut oracle) {
                let used = tables.iter().filter(|(name, _)| generator.used_tables.contains(name));
                let set_up: String = used.map(|(_, script)| script.as_str()).collect();
                report.faults.push(format!("-- seed {seed}: {}\n{set_up}{query};\n", fault.replace('\n', "\n-- ")));
            }
        }
    }
    report
}

impl Floats {
    pub(crate) fn limit(self, sql: &str) -> String {
        match self {
            Floats::Any => sql.to_owned(),
            Floats::Finite => sql.replace("'NaN'", "'1e250'").replace("Infinity'", "1e200'"),
        }
    }
}

impl Report {
    fn compare(&mut self, query: &str, engine: &mut dyn Engine, oracle: &mut Oracle) -> Result<(), String> {
        let is_arithmetic = |class| matches!(class, Class::Overflow | Class::DivisionByZero);
        match (oracle.execute(query), engine.execute(query)) {
            (Ok(expected), Ok(actual)) => {
                compare::results(&expected, &actual, Order::of(query))?;
                self.agreed += 1;
                self.with_rows += u64::from(!actual[0].is_empty());
            }
            (_, Err(failure)) if failure.class == Class::Bug => return Err(format!("failed: {failure}")),
            (_, Err(failure)) if failure.class == Class::Declined => self.refused.push(failure.message),
            (Err(failure), _) if failure.class == Class::Declined => self.declined += 1,
            (Err(failure), _) if !is_arithmetic(failure.class) => return Err(format!("PostgreSQL failed: {failure}")),
            (_, Err(failure)) if !is_arithmetic(failure.class) => return Err(format!("failed: {failure}")),
            (Err(expected), Err(actual)) if expected.class == actual.class => {
                self.agreed += 1;
                self.both_failed += 1;
            }
            (Ok(_), Err(failure)) if !query.contains(expr::UNGUARDED) => return Err(format!("failed: {failure}")),
            (Err(failure), _) if !query.contains(expr::UNGUARDED) => {
                return Err(format!("PostgreSQL failed: {failure}"));
            }
            _ => self.unspecified += 1,
        }
        Ok(())
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Report { agreed, with_rows, both_failed, unspecified, declined, refused, faults } = self;
        write!(f, "{agreed} agreed ({with_rows} with rows, {both_failed} on an error), {} disagreed, ", faults.len())?;
        write!(f, "{unspecified} depend on the order of evaluation, {declined} declined by PostgreSQL, ")?;
        write!(f, "{} by the engine", refused.len())
    }
}

impl Generator {
    fn new(seed: u64) -> Generator {
        let mut rng = Rng::with_seed(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        Generator { fuel: rng.u32(1..=6), rng, names: 0, ctes: Vec::new(), used_tables: Vec::new() }
    }

    fn chance(&mut self, percent: u32) -> bool {
        self.rng.u32(..100) < percent
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())].clone()
    }

    /// From one to `most` different items.
    fn some(&mut self, items: &[Item], most: usize) -> Vec<Item> {
        let mut items = items.to_vec();
        self.rng.shuffle(&mut items);
        items.truncate(self.rng.usize(1..=most));
        items
    }

    fn kind(&mut self) -> Kind {
        use Kind::*;
        self.pick(&[Int, Int, Int, Int, Text, Text, Decimal, Decimal, Big, Big, Bool, Wide, Float, Date, Timestamp])
    }

    fn name(&mut self, prefix: char) -> String {
        self.names += 1;
        format!("{prefix}{}", self.names)
    }
}

impl Kind {
    fn sql_type(self) -> &'static str {
        match self {
            Kind::Bool => "BOOLEAN",
            Kind::Int => "INT",
            Kind::Big => "BIGINT",
            Kind::Decimal => "DECIMAL(12,2)",
            Kind::Wide => "DECIMAL(30,4)",
            Kind::Float => "DOUBLE PRECISION",
            Kind::Text => "TEXT",
            Kind::Date => "DATE",
            Kind::Timestamp => "TIMESTAMP",
        }
    }
}

impl Item {
    fn column(sql: String, kind: Kind) -> Item {
        Item { sql, kind, correlates: true }
    }

    fn computed(sql: String, kind: Kind) -> Item {
        Item { sql, kind, correlates: false }
    }
}

impl Scope {
    fn of(local: Vec<Item>, outer: &[Item]) -> Scope {
        Scope { local, outer: outer.to_vec() }
    }

    /// What a subquery sees of this query and those around it.
    fn visible(&self) -> Vec<Item> {
        self.local.iter().chain(&self.outer).filter(|item| item.correlates).cloned().collect()
    }
}

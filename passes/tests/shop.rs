//! The tables of schema.fsql, with fixed statistics.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use xdb_frontend::{Catalog, NoImports, Parameters, Source, check_statement};
use xdb_ir::catalog::TableId;
use xdb_ir::scalar::Env;
use xdb_ir::statistics::{ColumnStatistics, Statistics, TableStatistics};
use xdb_ir::{Constant, Plan, Program, Type, Value};
use xdb_passes::{Options, Pass, optimize};

/// Each table's rows, and each of its columns' distinct values.
const SIZES: [(&str, u64, &[u64]); 5] = [
    ("region", 20, &[20, 20]),
    ("customer", 100_000, &[100_000, 100_000, 20, 1_000]),
    ("product", 10_000, &[10_000, 50, 500, 1_000]),
    ("stock", 50_000, &[10_000, 20, 100]),
    ("sale", 5_000_000, &[100_000, 10_000, 20, 1_000, 10_000, 50]),
];

pub struct Shop {
    catalog: Catalog,
    statistics: FxHashMap<TableId, Arc<TableStatistics>>,
}

impl Shop {
    pub fn new() -> Shop {
        Shop::declared_by(include_str!("schema.fsql"))
    }

    /// The schema has the same tables, and may place them.
    pub fn declared_by(schema: &str) -> Shop {
        let mut shop = Shop { catalog: Catalog::default(), statistics: FxHashMap::default() };
        shop.check(schema);
        let mut random = fastrand::Rng::with_seed(1);
        for (name, rows, distinct) in SIZES {
            let table = shop.catalog.tables().find(|table| &*table.name.name == name).unwrap();
            let columns = table.columns.iter().zip(distinct).map(|(column, &distinct)| {
                let pick = |row| if distinct == rows && rows <= 1000 { row } else { random.u64(..distinct) };
                ColumnStatistics {
                    nulls: 0,
                    distinct: distinct as f64,
                    range: Some((nth_value(0, column.ty), nth_value(distinct - 1, column.ty))),
                    sample: (0..rows.min(1000)).map(pick).map(|n| nth_value(n, column.ty)).collect(),
                }
            });
            shop.statistics.insert(table.id, Arc::new(TableStatistics { rows, columns: columns.collect() }));
        }
        shop
    }

    /// Checks each statement, and returns the text and the plan of those that have one.
    pub fn check(&mut self, text: &str) -> Vec<(String, Plan)> {
        let source = Source::new("test.fsql", text);
        let mut plans = Vec::new();
        let mut start = 0;
        for span in source.statements() {
            let checked = check_statement(&self.catalog, &source, span, &Parameters::default(), &mut NoImports)
                .unwrap_or_else(|diagnostics| panic!("{}", diagnostics[0]));
            self.catalog = checked.catalog;
            if let Some(plan) = checked.statement.plan() {
                let end = span.end as usize;
                plans.push((text[start..end].trim_start_matches(';').trim().to_string(), plan.clone()));
                start = end;
            }
        }
        plans
    }

    pub fn optimize(&self, plan: Plan, last: Pass) -> Program {
        let options = Options {
            statistics: self,
            env: &Env::default(),
            memory: u64::MAX,
            verify: true,
            views: &[],
            stop_after: Some(last),
        };
        optimize(plan, &options).unwrap_or_else(|error| panic!("{error}"))
    }
}

impl Statistics for Shop {
    fn table(&self, table: TableId) -> Option<Arc<TableStatistics>> {
        self.statistics.get(&table).cloned()
    }
}

/// A column's values are the first few of its type: 0, 1, 2, or 'v0', 'v1', 'v2', or the days from 2020 on.
fn nth_value(n: u64, ty: Type) -> Constant {
    match ty {
        Type::Text => Value::text(format!("v{n}")),
        Type::Double => Value::Float(n as f64),
        Type::Date => Value::Date(18_262 + n as i32),
        _ => Value::from_bits(i128::from(n) * 10i128.pow(ty.scale().into()), ty),
    }
}

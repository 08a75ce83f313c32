//! Storage views, paired joins, materialized views, streams and the advisor.

mod advisor;
mod generated;
mod layouts;
mod maintained;
mod partitions;
mod streams;

use crate::storage::Sql;

/// The whole of a query's plan.
#[track_caller]
fn plan(session: &mut impl Sql, query: &str) -> String {
    session.run(&format!("EXPLAIN {query}"))
}

//! Keeps PostgreSQL from joining a large table by a nested loop that no index serves.
//!
//! It picks one when it expects a single outer row, as it does after most anti joins. If there are thousands instead,
//! it scans the table once for each, and a task of a second takes hours.

use itertools::Itertools;

use crate::{Flavor, Target};

/// A statement that rules out nested loops for the rest of its transaction, unless an index of the table starts with one
/// of the target's columns. The server's price for a loop that it cannot avoid would also set off its JIT compiler.
pub fn avoid_nested_loops(largest: &Target) -> String {
    let postgres = Flavor::Postgres;
    let table = postgres.text(&postgres.quote_table(&largest.table));
    let columns = largest.columns.iter().map(|name| postgres.text(name)).join(", ");
    format!(
        "SELECT set_config('enable_nestloop', 'off', true), set_config('jit', 'off', true) \
         FROM pg_class c WHERE c.oid = {table}::regclass AND c.relkind = 'r' AND NOT c.relhassubclass AND NOT EXISTS (\
         SELECT 1 FROM pg_index i JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = i.indkey[0] \
         WHERE i.indrelid = c.oid AND a.attname = ANY (ARRAY[{columns}]::name[]))"
    )
}

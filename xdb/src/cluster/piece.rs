//! One task of a fragment, as a plan of its own over the shards and the held rows that it reads.

use std::sync::Arc;

use xdb_ir::catalog::{Table, TableId};
use xdb_ir::program::{Delivery, Remote, Site, Task};
use xdb_ir::{Op, Plan};

use super::{Servers, fragment, is_placed, plans};

/// A server joins a shard with fewer rows quickly enough, however it does it.
const LARGE_SHARD_ROWS: u64 = 1000;

pub struct Piece {
    /// A position in the wave.
    pub fragment: usize,
    pub subject: String,
    pub plan: Plan,
    pub connections: Vec<Arc<str>>,
    /// The largest shard that is read, unless all are small.
    pub largest: Option<TableId>,
}

impl Piece {
    /// For each of the fragment's inputs, `inputs` has the rows for all tasks, or those for each partition.
    pub fn new(
        servers: &Servers,
        plan: &Plan,
        (fragment, remote): (usize, &Remote),
        task: &Task,
        inputs: &[Vec<Arc<Table>>],
    ) -> Piece {
        let (shard, mut tables) = (task.partition.unwrap_or(0), Vec::new());
        let cut = xdb_passes::cut(plan, vec![plans::output(plan, remote.root)], &mut |plan, id, node| {
            if let Some((input, tables)) = remote.inputs.iter().zip(inputs).find(|(input, _)| input.node == id) {
                let table = &tables[if input.delivery == Delivery::Broadcast { 0 } else { shard }];
                return Some(plans::scan_instead(plan, node, table));
            }
            let Op::Scan { table, .. } = &node.op else { return None };
            tables.extend(is_placed(table).then(|| table.clone()));
            plans::scan_shard(plan, node, shard, remote.with_copies.contains(&id))
        });
        let named = tables.iter().min_by_key(|table| table.partitioning().is_none());
        let rows = |table: &&Arc<Table>| {
            servers.statistics(table.id).map_or(0, |known| known.rows / table.shard_count() as u64)
        };
        let largest = tables.iter().max_by_key(rows).filter(|table| rows(table) >= LARGE_SHARD_ROWS);
        Piece {
            fragment,
            subject: named
                .map_or_else(|| format!("share {shard} of an exchange"), |table| fragment::subject(table, shard)),
            plan: plans::with_a_column(cut),
            connections: task.sites.iter().filter_map(Site::connection).cloned().collect(),
            largest: largest.map(|table| table.shard(shard).id),
        }
    }
}

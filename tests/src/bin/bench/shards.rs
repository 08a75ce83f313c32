//! TPC-H on shards: what moves between nodes, the time beside postgres_fdw, how work divides, and planning time.
//!
//! Each node is a PostgreSQL server of its own, with no indexes.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use itertools::Itertools;
use xdb::{Database, Environment, Session};
use xdb_tests::compare::{self, Order};
use xdb_tests::engine::text_rows;
use xdb_tests::node::{Kind, Node, Shard};
use xdb_tests::shards::{self, TPCH_ORDER};

use crate::tpch::{files, schema, single_statements};
use crate::{Outcome, Settings, geometric_mean, median};

/// postgres_fdw is stopped after this long for each unit of scale, and is then counted as if it had finished.
const PEER_PATIENCE: Duration = Duration::from_secs(20);

struct Cluster {
    nodes: Vec<Shard>,
    session: Session,
}

pub fn references(settings: &Settings) -> Outcome {
    let mut cluster = Cluster::load(3, &shards::referenced_tpch(&schema(), 3), &files(settings.scale)?)?;
    println!("{:8}{:>11}{:>21}{:>25}", "query", "fragments", "rows sent to nodes", "rows to the coordinator");
    for query in &single_statements()[2..5] {
        let report = cluster.session.execute(format!("EXPLAIN ANALYZE {}", query.ours))?;
        let report = report.iter().flat_map(text_rows).flatten().flatten().join("\n");
        let total = |label: &str| -> u64 {
            let counts =
                report.lines().filter_map(|line| line.split_once(label)?.0.rsplit(' ').next()?.parse::<u64>().ok());
            counts.sum()
        };
        let fragments = report.lines().filter(|line| line.starts_with("fragment ")).count();
        println!("{:8}{fragments:11}{:21}{:25}", query.name, total(" rows in"), total(" rows out"));
    }
    print_peak()
}

pub fn against_fdw(settings: &Settings) -> Outcome {
    let folder = files(settings.scale)?;
    let mut cluster = Cluster::load(3, &shards::hashed_tpch(&schema(), 3), &folder)?;
    let (peer, patience) = (Node::start(Kind::Postgres, &[]).shard(), PEER_PATIENCE.mul_f64(settings.scale));
    peer.sql(&foreign_tables(&cluster.nodes));
    let mut client = peer.client();
    client.batch_execute(&format!(
        "SET enable_partitionwise_join = on; SET enable_partitionwise_aggregate = on;
         SET enable_partition_pruning = off; SET statement_timeout = {}",
        patience.as_millis()
    ))?;
    println!("{:8}{:>10}{:>18}{:>8}", "query", "XDB ms", "postgres_fdw ms", "gain");
    let (mut gains, mut stopped) = (Vec::new(), 0);
    for query in single_statements() {
        let rows = cluster.session.execute(&query.ours)?.iter().map(text_rows).collect_vec();
        let ours = median((0..3).map(|_| cluster.time(&query.ours)).try_collect()?);
        let started = Instant::now();
        let answer = xdb_tests::postgres::answer(&mut client, &query.theirs);
        let theirs = started.elapsed();
        let remark = match answer {
            Ok(answer) => {
                compare::results(answer.as_slice(), &rows, Order::Any)
                    .map_err(|fault| format!("{}: {fault}", query.name))?;
                ""
            }
            Err(_) if theirs >= patience => " or more: it was stopped",
            Err(error) => return Err(error.into()),
        };
        stopped += usize::from(!remark.is_empty());
        gains.push(theirs.div_duration_f64(ours));
        println!(
            "{:8}{:10}{:18}{:8.1}{remark}",
            query.name,
            ours.as_millis(),
            theirs.as_millis(),
            theirs.div_duration_f64(ours)
        );
    }
    println!(
        "postgres_fdw's time / XDB's: geometric mean {:.1}, with {stopped} queries stopped",
        geometric_mean(&gains)
    );
    print_peak()
}

/// The peak counts all that the process holds, so it is the coordinator's only if nothing else ran before.
fn print_peak() -> Outcome {
    let status = fs::read_to_string("/proc/self/status")?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).ok_or("the peak of memory is not known")?;
    println!("This process's peak of memory, loading included: {}", peak.trim());
    Ok(())
}

/// The nodes share this machine's cores, so their work is measured as processor time.
pub fn scaling(settings: &Settings) -> Outcome {
    let (folder, mut with_one) = (files(settings.scale)?, None);
    for count in [1, 2, 4, 8] {
        let mut cluster = Cluster::load(count, &shards::hashed_tpch(&schema(), count), &folder)?;
        let before: Vec<Duration> = cluster.nodes.iter().map(|shard| shard.node.processor_time()).collect();
        single_statements().iter().try_for_each(|query| cluster.time(&query.ours).map(drop))?;
        let spent =
            cluster.nodes.iter().zip(before).map(|(shard, before)| shard.node.processor_time().saturating_sub(before));
        let busiest = spent.max().unwrap_or_default();
        let gain = with_one.get_or_insert(busiest).div_duration_f64(busiest);
        println!(
            "{count} nodes: the busiest spends {busiest:.2?} on the 22 queries, {gain:.1} times less than one node"
        );
    }
    Ok(())
}

/// The time includes checking the declarations and writing each task's SQL.
pub fn planning(_: &Settings) -> Outcome {
    let connections =
        (0..1000).map(|node| format!("CREATE CONNECTION n{node} URL 'postgres://xdb@127.0.0.1:1/n{node}';\n")).join("");
    let environment = Environment::new().schema(connections + &shards::hashed_tpch(&schema(), 1000));
    let time = |text: &str| -> Outcome<Duration> {
        let started = Instant::now();
        xdb::compile(text, xdb::Target::Postgres, &environment)?;
        Ok(started.elapsed())
    };
    let times: Vec<Duration> = single_statements().iter().map(|query| time(&query.ours)).try_collect()?;
    let (declarations, slowest) = (time("SELECT 1")?, times.iter().max().copied().unwrap_or_default());
    println!("Compiling a query for 1,000 partitions: median {:.0?}, slowest {slowest:.0?}", median(times));
    println!("Of that, checking the declarations takes {declarations:.0?}");
    Ok(())
}

impl Cluster {
    fn load(count: usize, tables: &str, folder: &Path) -> Outcome<Cluster> {
        // The peak of memory starts anew, so that it leaves out making the files and any earlier benchmark.
        fs::write("/proc/self/clear_refs", "5")?;
        let settings = ["--max_parallel_workers_per_gather=0", "--autovacuum=off"];
        let nodes = (0..count).map(|_| Node::start(Kind::Postgres, &settings).shard()).collect_vec();
        let mut session = Database::in_memory()?.session();
        session.execute(shards::connections(&nodes) + tables)?;
        for table in TPCH_ORDER {
            session.execute(format!("LOAD DATA INFILE '{}/{table}.parquet' INTO TABLE {table}", folder.display()))?;
        }
        for node in &nodes {
            node.sql("VACUUM ANALYZE");
        }
        session.execute("ANALYZE")?;
        Ok(Cluster { nodes, session })
    }

    fn time(&mut self, query: &str) -> Outcome<Duration> {
        let started = Instant::now();
        self.session.execute(query)?;
        Ok(started.elapsed())
    }
}

/// The same shards as partitions of foreign tables. PostgreSQL's hash is not XDB's, but it trusts a foreign partition's
/// bound, and equal keys are on one node. So joins and groups by the key are right, but pruning would not be.
fn foreign_tables(nodes: &[Shard]) -> String {
    let mut script = "CREATE EXTENSION postgres_fdw;\n".to_owned();
    for (number, shard) in nodes.iter().enumerate() {
        let (port, database) = (shard.node.port, &shard.database);
        script += &format!(
            "CREATE SERVER n{number} FOREIGN DATA WRAPPER postgres_fdw
               OPTIONS (host '127.0.0.1', port '{port}', dbname '{database}', fetch_size '10000', async_capable 'true');
             CREATE USER MAPPING FOR postgres SERVER n{number};\n"
        );
    }
    for declaration in shards::hashed_tpch(&schema(), nodes.len()).split_terminator(";\n") {
        let table = declaration.split(' ').nth(2).unwrap_or_default();
        if let Some((columns, _)) = declaration.split_once(" REPLICATED") {
            script += &format!("{} SERVER n0;\n", columns.replace("CREATE TABLE", "CREATE FOREIGN TABLE"));
        } else if let Some((parent, _)) = declaration.split_once(" (p0 ") {
            script += &format!("{};\n", parent.replace("PARTITIONED", "PARTITION"));
            script.extend((0..nodes.len()).map(|node| {
                let bound = format!("FOR VALUES WITH (MODULUS {}, REMAINDER {node})", nodes.len());
                format!("CREATE FOREIGN TABLE {table}_p{node} PARTITION OF {table} {bound} SERVER n{node};\n")
            }));
        }
        script += &format!("ANALYZE {table};\n");
    }
    script
}

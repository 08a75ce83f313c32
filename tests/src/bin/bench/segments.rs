//! TPC-H Q6 on one PostgreSQL server, from its table and from column segments.

use std::time::{Duration, Instant};

use xdb::{Database, Session};
use xdb_tests::engine::text_rows;
use xdb_tests::node::{Kind, Node, Shard};

use crate::tpch::{files, schema, single_statements};
use crate::{Outcome, REPEATS, Settings, median};

/// Two databases declare the table, and only one of them the view, so that the two ways can take turns.
pub fn run(settings: &Settings) -> Outcome {
    let (file, shard) = (files(settings.scale)?.join("lineitem.parquet"), Node::start(Kind::Postgres, &[]).shard());
    let mut sessions = [declare(&shard)?, declare(&shard)?];
    sessions[0].execute(format!("LOAD DATA INFILE '{}' INTO TABLE lineitem", file.display()))?;
    shard.sql("VACUUM ANALYZE lineitem");
    println!("{:46}{:>10}{:>13}{:>7}", "LAYOUT COLUMNS", "table ms", "segments ms", "gain");
    for order in ["ORDER BY l_discount, l_shipdate", ""] {
        let started = Instant::now();
        sessions[1].execute(format!("CREATE OR REPLACE STORAGE VIEW v ON lineitem LAYOUT COLUMNS {order}"))?;
        let (time, sizes) = (started.elapsed(), shard.sql(SIZES));
        shard.sql("CHECKPOINT");
        compare(if order.is_empty() { "with no ORDER BY" } else { order }, &mut sessions)?;
        println!("  built in {time:.0?}: {sizes}");
    }
    let started = Instant::now();
    shard.sql("INSERT INTO lineitem SELECT * FROM lineitem LIMIT (SELECT max(l_orderkey) / 100 FROM lineitem)");
    let time = started.elapsed();
    compare("then with 1% more rows", &mut sessions)?;
    println!("  inserted in {time:.1?}");
    shard.sql("DELETE FROM lineitem WHERE l_orderkey <= 100");
    compare("then without the first 28 orders", &mut sessions)
}

const SIZES: &str = "SELECT pg_size_pretty(pg_total_relation_size(oid)) || ', beside the table''s ' || \
                     pg_size_pretty(pg_total_relation_size('lineitem')) FROM pg_class WHERE relname LIKE 'xdb%segments'";

fn declare(shard: &Shard) -> Outcome<Session> {
    let (mut session, schema) = (Database::in_memory()?.session(), schema());
    let (_, columns) = schema.split_once("CREATE TABLE lineitem").ok_or("the schema has no lineitem")?;
    let columns = columns.split(';').next().unwrap_or_default();
    session.execute(format!(
        "CREATE CONNECTION n URL '{}'; CREATE TABLE lineitem {columns} IN CONNECTION n",
        shard.url()
    ))?;
    Ok(session)
}

fn compare(label: &str, sessions: &mut [Session; 2]) -> Outcome {
    let (query, mut times) = (&single_statements()[5].ours, [Vec::new(), Vec::new()]);
    let mut answer = |side: usize| sessions[side].execute(query).map(|tables| text_rows(&tables[0]));
    if answer(0)? != answer(1)? {
        return Err("the segments give another answer than the table".into());
    }
    for side in [0, 1].repeat(REPEATS) {
        let started = Instant::now();
        answer(side)?;
        times[side].push(started.elapsed());
    }
    let [table, segments]: [Duration; 2] = times.map(median);
    println!("{label:46}{:10}{:13}{:7.1}", table.as_millis(), segments.as_millis(), table.div_duration_f64(segments));
    Ok(())
}

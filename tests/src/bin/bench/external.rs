//! TPC-H's files, queried where they lie and indexed, beside DuckDB on the same files.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use xdb::{Database, Session};

use crate::duckdb::DuckDb;
use crate::queries::{Query, race};
use crate::tpch::{TABLES, files, single_statements};
use crate::{Outcome, Settings, cache, repeated};

pub fn parquet(settings: &Settings) -> Outcome {
    let (folder, mut session, mut peer) =
        (files(settings.scale)?, Database::in_memory()?.session(), DuckDb::in_memory()?);
    for table in TABLES {
        let path = folder.join(format!("{table}.parquet"));
        session.execute(format!("CREATE EXTERNAL TABLE {table} LOCATION '{}'", path.display()))?;
        peer.execute(&format!("CREATE VIEW {table} AS FROM '{}'", path.display()))?;
    }
    race(&mut session, &mut peer, &single_statements())
}

pub fn csv(settings: &Settings) -> Outcome {
    let (mut session, mut peer) = lineitem(&files(settings.scale)?.join("lineitem.csv"))?;
    let queries: Vec<Query> =
        single_statements().into_iter().filter(|query| ["Q1", "Q6"].contains(&&*query.name)).collect();
    race(&mut session, &mut peer, &queries)
}

pub fn index(settings: &Settings) -> Outcome {
    let (original, scratch) = (files(settings.scale)?.join("lineitem.csv"), tempfile::tempdir_in(cache("scratch")?)?);
    let (copy, added) = (scratch.path().join("1.csv"), scratch.path().join("2.csv"));
    fs::copy(&original, &copy)?;
    let (mut session, mut peer) = lineitem(&scratch.path().join("*.csv"))?;
    let build = timed(&mut session, "CREATE INDEX by_part ON lineitem (l_partkey)")?;
    println!("Building an index on l_partkey, whose values are scattered: {build:.2?}");

    let lookup = |key: usize| format!("SELECT l_orderkey, l_shipdate, l_comment FROM lineitem WHERE l_partkey = {key}");
    race(&mut session, &mut peer, &[Query { name: "lookup".to_owned(), ours: lookup(1), theirs: lookup(1) }])?;
    let mut key = 1;
    let ours = repeated(|| {
        key += 37;
        timed(&mut session, &lookup(key))
    })?;
    let theirs = repeated(|| peer.execute(&lookup(key)).map(|(time, _)| time))?;
    println!(
        "Looking up new keys: XDB {ours:.2?}, DuckDB {theirs:.2?}, {:.0} times faster",
        theirs.div_duration_f64(ours)
    );

    let (mut lines, mut header, mut more) = (BufReader::new(File::open(&original)?), String::new(), String::new());
    lines.read_line(&mut header)?;
    let wanted = fs::metadata(&original)?.len() as usize / 100;
    while more.len() < wanted && lines.read_line(&mut more)? > 0 {}
    fs::write(&added, header + &more)?;
    report_refresh(&mut session, "lineitem", "in a new file", build)?;
    session.execute(format!("CREATE EXTERNAL TABLE log LOCATION '{}' WITH (append_only = true)", copy.display()))?;
    let log_build = timed(&mut session, "CREATE INDEX ON log (l_partkey)")?;
    File::options().append(true).open(&copy)?.write_all(more.as_bytes())?;
    report_refresh(&mut session, "log", "at the end of a file that is declared append_only", log_build)?;
    report_refresh(&mut session, "lineitem", "at the end of the file, whose old bytes are all checked", build)
}

fn report_refresh(session: &mut Session, table: &str, place: &str, build: Duration) -> Outcome {
    // A file is not read until the clock has moved on from its last write, which is no part of the work.
    std::thread::sleep(Duration::from_millis(50));
    let time = timed(session, &format!("REFRESH EXTERNAL TABLE {table}"))?;
    println!("Refreshing after 1% more {place}: {time:.2?}, {:.1}% of the build", 100.0 * time.div_duration_f64(build));
    Ok(())
}

/// Both engines with `lineitem` over the files. DuckDB is given the columns that XDB infers, and so detects nothing.
fn lineitem(path: &Path) -> Outcome<(Session, DuckDb)> {
    let (mut session, mut peer, path) = (Database::in_memory()?.session(), DuckDb::in_memory()?, path.display());
    let described = session.execute(format!("CREATE EXTERNAL TABLE lineitem LOCATION '{path}'; DESCRIBE lineitem"))?;
    let columns = described[0].rows().filter_map(|row| Some(format!("'{}': '{}'", row.text(0)?, row.text(1)?)));
    let options =
        format!("header = true, auto_detect = false, columns = {{{}}}", columns.collect::<Vec<_>>().join(", "));
    peer.execute(&format!("CREATE VIEW lineitem AS FROM read_csv('{path}', {options})"))?;
    Ok((session, peer))
}

fn timed(session: &mut Session, sql: &str) -> Outcome<Duration> {
    let started = Instant::now();
    session.execute(sql)?;
    Ok(started.elapsed())
}

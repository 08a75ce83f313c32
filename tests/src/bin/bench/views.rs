//! Storage views: a shifting workload with the advisor on, joins of partitions in pairs, and maintained aggregates.

use std::time::{Duration, Instant};

use itertools::Itertools;
use xdb::{Database, Session};

use crate::{Outcome, Settings, median, repeated};

const LOOKUPS: u64 = 6000;
const SCANS: u64 = 3000;
/// One statement in this many books a ticket.
const BOOKING_EVERY: u64 = 50;
/// How many queries one layout runs before the next has its turn.
const TURN: u64 = 250;
const DAYS: u64 = 1000;

const FIXED_LAYOUTS: [(&str, &str); 6] = [
    ("columns", ""),
    ("columns, indexed by customer", "CREATE INDEX ON ticket (customer)"),
    ("columns, by customer", "CREATE STORAGE VIEW v ON ticket LAYOUT COLUMNS ORDER BY customer"),
    ("columns, by day", "CREATE STORAGE VIEW v ON ticket LAYOUT COLUMNS ORDER BY day"),
    ("rows", "CREATE STORAGE VIEW v ON ticket LAYOUT ROWS"),
    ("rows, by customer", "CREATE STORAGE VIEW v ON ticket LAYOUT ROWS ORDER BY customer"),
];

struct Rival {
    name: &'static str,
    session: Session,
    /// Of the lookups and of the scans.
    times: [Duration; 2],
    booked: u64,
    rows: usize,
}

/// The running example of the OctopusDB thesis, at 40 times its size: 20 columns in each table, of which a lookup
/// reads all and a scan four. A fixed layout is built before the clock starts, and what the advisor builds is timed.
pub fn tickets(settings: &Settings) -> Outcome {
    let (tickets, customers) = ((4e6 * settings.scale) as u64, (8e5 * settings.scale) as u64);
    let others =
        |count: u64| (1..=count).map(|column| format!("n * {} % 60013 AS a{column}", 7 + 6 * column)).join(", ");
    let ticket = |first: u64, last: u64| {
        format!(
            "SELECT n AS id, n * 2654435761 % {customers} AS customer, n * 7919 % 9973 % {DAYS} AS day, n % 3 AS class,
                    n * 104729 % 90001 AS price, {} FROM generate_series({first}::bigint, {last}) AS s (n)",
            others(15)
        )
    };
    let set_up = format!(
        "CREATE TABLE ticket AS {};
         CREATE TABLE customer AS SELECT n AS id, {} FROM generate_series(0::bigint, {customers} - 1) AS s (n)",
        ticket(1, tickets),
        others(19)
    );
    let lookup = |step: u64| {
        format!(
            "SELECT * FROM ticket AS t JOIN customer AS c ON c.id = t.customer WHERE c.id = {}",
            step * 7717 % customers
        )
    };
    let scan = |step: u64| {
        let first = step * 37 % (DAYS - 30);
        format!(
            "SELECT class, sum(price), max(a1) FROM ticket WHERE day BETWEEN {first} AND {first} + 30 GROUP BY class"
        )
    };

    let mut rivals = Vec::new();
    for (name, layout) in FIXED_LAYOUTS.into_iter().chain([("adaptive", "SET adaptive = on")]) {
        let mut session = Database::in_memory()?.session();
        session.execute(format!("{set_up}; {layout}"))?;
        rivals.push(Rival { name, session, times: [Duration::ZERO; 2], booked: tickets, rows: 0 });
    }
    let phases: [(u64, &dyn Fn(u64) -> String); 2] = [(LOOKUPS, &lookup), (SCANS, &scan)];
    for (phase, (count, query)) in phases.into_iter().enumerate() {
        // They take turns, so that a change in the machine's speed falls on all alike.
        for first in (0..count).step_by(TURN as usize) {
            for rival in &mut rivals {
                let started = Instant::now();
                for step in first..first + TURN {
                    rival.rows += rival.session.execute(query(step))?[0].len();
                    if step % BOOKING_EVERY == 0 {
                        rival.booked += 1;
                        rival.session.execute(format!("INSERT INTO ticket {}", ticket(rival.booked, rival.booked)))?;
                    }
                }
                rival.times[phase] += started.elapsed();
            }
        }
    }

    println!("{:<32}{:>10}{:>10}{:>10}", format!("{tickets} tickets"), "lookups", "scans", "in all");
    let (mut totals, mut found) = (Vec::new(), Vec::new());
    for Rival { name, mut session, times: [lookups, scans], rows, .. } in rivals {
        println!("{name:<32}{lookups:>10.2?}{scans:>10.2?}{:>10.2?}", lookups + scans);
        totals.push(lookups + scans);
        found.push(rows);
        let advised = session.execute("SELECT definition FROM xdb.storage_views WHERE view_name LIKE 'advised%'")?;
        advised[0].rows().for_each(|row| println!("  it ends with {}", row.text(0).unwrap_or_default()));
    }
    if !found.iter().all_equal() {
        return Err(format!("the layouts found different numbers of rows: {found:?}").into());
    }
    let (adaptive, best) = (totals.pop().unwrap_or_default(), totals.into_iter().min().unwrap_or_default());
    println!("With the advisor on it takes {:.2} times the best fixed layout's time", adaptive.div_duration_f64(best));
    Ok(())
}

/// Pages and their visits, as in the join of the HadoopDB and Hadoop++ papers, under three kinds of key.
pub fn pairs(settings: &Settings) -> Outcome {
    let (pages, visits) = ((4e6 * settings.scale) as u64, (1.6e7 * settings.scale) as u64);
    let keys = [
        ("URLs", "TEXT", "'http://example.com/' || (@ * 2654435761 % 4294967311)"),
        ("scattered integers", "BIGINT", "@ * 2654435761 % 4294967311 * 1000003"),
        ("consecutive integers", "BIGINT", "@"),
    ];
    println!("{:<24}{:>12}{:>12}{:>10}", format!("{pages} x {visits}"), "ordinary", "in pairs", "faster");
    for (name, ty, key) in keys {
        let measure = |placement: &str| -> Outcome<(Duration, String)> {
            let mut session = Database::in_memory()?.session();
            session.execute(format!(
                "CREATE TABLE page (url {ty}, rank INT) {placement}; CREATE TABLE visit (url {ty}, revenue INT) {placement};
                 INSERT INTO page SELECT {}, n % 1000 FROM generate_series(0::bigint, {pages} - 1) AS s (n);
                 INSERT INTO visit SELECT {}, n % 977 FROM generate_series(1::bigint, {visits}) AS s (n)",
                key.replace('@', "n"),
                key.replace('@', &format!("(n * 7919 % 16777259 % {pages})"))
            ))?;
            let query = "SELECT count(*), avg(rank), sum(revenue) FROM visit JOIN page USING (url)";
            let answer =
                format!("{:?}", session.execute(query)?[0].rows().map(|row| [0, 1, 2].map(|at| row.text(at))).next());
            Ok((repeated(|| time(&mut session, query))?, answer))
        };
        let ((ordinary, expected), (paired, answer)) =
            (measure("")?, measure("PARTITIONED BY HASH (url) PARTITIONS 256")?);
        if answer != expected {
            return Err(format!("the join in pairs gave {answer}, not {expected}").into());
        }
        println!("{name:<24}{ordinary:>12.1?}{paired:>12.1?}{:>10.2}", ordinary.div_duration_f64(paired));
    }
    Ok(())
}

/// The two aggregations of the HadoopDB paper, and a coarser one. Recomputing is running the query with no view.
pub fn maintained(settings: &Settings) -> Outcome {
    let (rows, folder) = ((1e7 * settings.scale) as u64, tempfile::tempdir()?);
    println!("In a folder, with fsync");
    maintain(Database::open(&folder.path().to_string_lossy())?.session(), rows)?;
    println!("In memory");
    maintain(Database::in_memory()?.session(), rows)
}

fn maintain(mut session: Session, rows: u64) -> Outcome {
    let address = |n: u64| std::net::Ipv4Addr::from((n % (rows / 4) * 2_654_435_761) as u32);
    session.execute(format!(
        "CREATE TABLE visit AS
         SELECT (a >> 24) || '.' || ((a >> 16) % 256) || '.' || ((a >> 8) % 256) || '.' || (a % 256) AS source,
                (n * 7919 % 100000 * 0.01)::decimal(8,2) AS revenue
         FROM (SELECT n, n % {} * 2654435761 % 4294967296 AS a FROM generate_series(1::bigint, {rows}) AS s (n))",
        rows / 4
    ))?;
    let commit = |session: &mut Session| -> Outcome<Duration> {
        let insert = |n: u64| time(session, &format!("INSERT INTO visit VALUES ('{}', 1.5)", address(n * 7717)));
        Ok(median((0..301).map(insert).collect::<Outcome<_>>()?))
    };
    println!("A commit of one row with no view takes {:.2?}", commit(&mut session)?);
    println!(
        "{:<28}{:>10}{:>12}{:>10}{:>10}{:>8}",
        format!("{rows} rows"),
        "groups",
        "recompute",
        "refresh",
        "commit",
        "share"
    );
    for key in ["source", "substr(source, 1, 7)", "substr(source, 1, 1)"] {
        let query = format!("SELECT {key} AS key, sum(revenue) AS revenue, count(*) AS visits FROM visit GROUP BY 1");
        let recompute = repeated(|| time(&mut session, &query))?;
        session.execute(format!("CREATE MATERIALIZED VIEW m MAINTAINED AS {query}"))?;
        let (refresh, commit) = (time(&mut session, "REFRESH MATERIALIZED VIEW m")?, commit(&mut session)?);
        let counts = &session.execute("SELECT count(*), sum(visits) = (SELECT count(source) FROM visit) FROM m")?[0];
        let [groups, is_right] = counts.rows().next().map(|row| [0, 1].map(|at| row.text(at))).unwrap_or_default();
        if is_right.as_deref() != Some("true") {
            return Err("the view lost a row".into());
        }
        let (groups, share) = (groups.unwrap_or_default(), 100.0 * commit.div_duration_f64(recompute));
        println!("by {key:<25}{groups:>10}{recompute:>12.1?}{refresh:>10.1?}{commit:>10.2?}{share:>7.2}%");
        session.execute("DROP MATERIALIZED VIEW m")?;
    }
    Ok(())
}

fn time(session: &mut Session, sql: &str) -> Outcome<Duration> {
    let statement = xdb::Source::from(sql).statements().remove(0);
    let started = Instant::now();
    session.run(&statement, &xdb::Parameters::new())?;
    Ok(started.elapsed())
}

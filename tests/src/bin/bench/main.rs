//! XDB's benchmarks: `cargo run --release -p xdb-tests --bin bench -- [--scale N] [NAME]...`.
//!
//! With no name it runs them all. A figure that depends on the machine is a ratio to a peer in the same run.

mod compiler;
mod costs;
mod duckdb;
mod external;
mod queries;
mod segments;
mod shards;
mod storage;
mod tools;
mod tpch;
mod views;

use std::error::Error;
use std::path::PathBuf;
use std::time::Duration;

/// The allocator that `xdbc` uses.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const REPEATS: usize = 5;

type Outcome<T = ()> = Result<T, Box<dyn Error>>;
type Benchmark = fn(&Settings) -> Outcome;

/// The first two come first, because they measure this process's memory.
const BENCHMARKS: &[(&str, Benchmark)] = &[
    ("compiler", compiler::run),
    ("fdw", shards::against_fdw),
    ("references", shards::references),
    ("nodes", shards::scaling),
    ("partitions", shards::planning),
    ("segments", segments::run),
    ("tpch", tpch::queries),
    ("load", tpch::loading),
    ("parquet", external::parquet),
    ("csv", external::csv),
    ("index", external::index),
    ("threads", tpch::threads),
    ("bandwidth", tpch::bandwidth),
    ("hadoopdb", queries::hadoopdb),
    ("basket", queries::basket),
    ("reports", queries::reports),
    ("odysseus", storage::odysseus),
    ("folder", storage::folder),
    ("tickets", views::tickets),
    ("pairs", views::pairs),
    ("maintained", views::maintained),
    ("costs", costs::run),
    ("editing", tools::editing),
    ("serving", tools::serving),
];

pub struct Settings {
    /// Multiplies the size of the data. For TPC-H it is the scale factor.
    pub scale: f64,
}

fn main() -> Outcome {
    let (mut settings, mut names) = (Settings { scale: 1.0 }, Vec::new());
    let mut args = std::env::args().skip(1);
    while let Some(arg) = args.next() {
        match arg.as_str() {
            "--scale" => settings.scale = args.next().ok_or("--scale needs a number")?.parse()?,
            name if BENCHMARKS.iter().any(|(known, _)| *known == name) => names.push(arg),
            _ => {
                let known: Vec<&str> = BENCHMARKS.iter().map(|(name, _)| *name).collect();
                return Err(format!("no benchmark is called {arg}; there are: {}", known.join(", ")).into());
            }
        }
    }
    for (name, benchmark) in BENCHMARKS {
        if names.is_empty() || names.iter().any(|wanted| wanted == name) {
            println!("== {name}");
            // As `xdbc` runs its commands.
            xdb::on_deep_stack(|| benchmark(&settings))?;
        }
    }
    Ok(())
}

/// The median of several measurements.
fn repeated<E>(mut measure: impl FnMut() -> Result<Duration, E>) -> Result<Duration, E> {
    Ok(median((0..REPEATS).map(|_| measure()).collect::<Result<_, _>>()?))
}

fn median(mut times: Vec<Duration>) -> Duration {
    times.sort();
    times[times.len() / 2]
}

fn geometric_mean(ratios: &[f64]) -> f64 {
    (ratios.iter().map(|ratio| ratio.ln()).sum::<f64>() / ratios.len() as f64).exp()
}

/// A folder, kept between runs, for generated data and for peers.
fn cache(name: &str) -> Outcome<PathBuf> {
    let home = || std::env::home_dir().map(|home| home.join(".cache"));
    let root = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).or_else(home).ok_or("no cache folder is known")?;
    let folder = root.join("xdb-bench").join(name);
    std::fs::create_dir_all(&folder)?;
    Ok(folder)
}

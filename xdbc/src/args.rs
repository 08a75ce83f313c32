//! The command line's commands and flags.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::PossibleValuesParser;
use clap::{Args, Parser, Subcommand, ValueEnum};

use crate::{examples, memory};

/// Compiles and runs FunSQL: SQL with pure functions of several table inputs and outputs.
///
/// With no command it starts the shell.
#[derive(Debug, Parser)]
#[command(name = "xdbc", version, after_help = examples::ALL)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Option<Command>,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Run statements, in memory or in a stored database
    #[command(after_help = examples::RUN)]
    Run(Run),
    /// Report every mistake, without running anything
    #[command(after_help = examples::CHECK)]
    Check(Check),
    /// Show the plan of each query
    #[command(after_help = examples::EXPLAIN)]
    Explain(Explain),
    /// Print a program as a script for a SQL server, or as kernels
    #[command(after_help = examples::COMPILE)]
    Compile(Compile),
    /// Print a server's tables as FunSQL declarations
    #[command(after_help = examples::SCHEMA)]
    Schema(Schema),
    /// Test the checksums of every file of a stored database
    #[command(after_help = examples::VERIFY)]
    Verify(Verify),
    /// Print the storage views and indexes to create and drop for the recorded workload
    #[command(after_help = examples::ADVISE)]
    Advise(Advise),
    /// Print a materialized view's rows, and then its changes as they are committed
    #[command(after_help = examples::WATCH)]
    Watch(Watch),
    /// Type statements at a prompt
    #[command(after_help = examples::SHELL)]
    Shell(Shell),
    /// Serve a database to PostgreSQL clients
    #[command(after_help = examples::SERVE)]
    Serve(Serve),
    /// Rewrite programs in the standard layout
    #[command(after_help = examples::FMT)]
    Fmt(Fmt),
    /// Be a language server for an editor, on standard input and output
    #[command(after_help = examples::LSP)]
    Lsp {
        /// Accepted because editors pass it
        #[arg(long, hide = true)]
        stdio: bool,
    },
    /// Print a script that completes commands and flags in a shell
    #[command(after_help = examples::COMPLETIONS)]
    Completions {
        /// The shell to print it for
        shell: clap_complete::Shell,
    },
}

#[derive(Debug, Args)]
pub struct Run {
    /// Programs to run in order; `-` reads standard input as a stream
    #[arg(value_name = "FILE", required_unless_present = "commands")]
    pub files: Vec<PathBuf>,
    /// Statements to run after the files
    #[arg(short = 'c', long = "command", value_name = "TEXT", allow_hyphen_values = true)]
    pub commands: Vec<String>,
    #[command(flatten)]
    pub engine: Engine,
    /// How results are printed
    #[arg(long, value_enum, default_value_t = Format::Table)]
    pub format: Format,
    /// With `json`, print one line for each statement, holding its results or its error
    #[arg(long, value_enum, value_name = "FORMAT", default_value_t = MessageFormat::Human, conflicts_with = "format")]
    pub message_format: MessageFormat,
    #[command(flatten)]
    pub parameters: Parameters,
    /// Print how long each statement took to standard error
    #[arg(long)]
    pub timing: bool,
    /// Go on after a statement fails
    #[arg(long)]
    pub keep_going: bool,
}

#[derive(Debug, Args)]
pub struct Shell {
    /// Programs to run before the first prompt
    #[arg(value_name = "FILE")]
    pub files: Vec<PathBuf>,
    #[command(flatten)]
    pub engine: Engine,
}

#[derive(Debug, Args)]
pub struct Serve {
    /// Programs to run before the first client. They may use any file and server
    #[arg(value_name = "FILE")]
    pub files: Vec<PathBuf>,
    /// Where to listen. Any address but loopback needs a password, and port 0 is any free one
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "127.0.0.1:5433")]
    pub listen: SocketAddr,
    /// Require the password that this environment variable holds, by SCRAM-SHA-256
    #[arg(long, value_name = "NAME")]
    pub password_env: Option<String>,
    /// Require TLS, with this PEM file of certificates
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's private key, in a PEM file
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// Let clients read and import files below this folder. Their relative paths start at the first allowed folder
    #[arg(long, value_name = "FOLDER")]
    pub allow_read: Vec<PathBuf>,
    /// Let clients write files below this folder
    #[arg(long, value_name = "FOLDER")]
    pub allow_write: Vec<PathBuf>,
    /// Let clients use data files and make connections at or below this URL
    #[arg(long, value_name = "URL")]
    pub allow_url: Vec<String>,
    /// Let clients name this environment variable in PASSWORD ENV
    #[arg(long, value_name = "NAME")]
    pub allow_env: Vec<String>,
    /// The most clients at once
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u16).range(1..))]
    pub max_connections: u16,
    /// The largest message that a client may send
    #[arg(long, value_name = "SIZE", default_value = "16MiB", value_parser = memory::parse_size)]
    pub max_message_size: usize,
    #[command(flatten)]
    pub engine: Engine,
}

#[derive(Debug, Args)]
pub struct Fmt {
    /// Files, or folders of .fsql files; `-` formats standard input to standard output
    #[arg(value_name = "FILE", required = true)]
    pub files: Vec<PathBuf>,
    /// Change nothing, and fail if a file is not formatted
    #[arg(long)]
    pub check: bool,
}

/// The database that statements run in, and its resources.
#[derive(Debug, Args)]
pub struct Engine {
    #[command(flatten)]
    storage: Storage,
    /// The number of threads that run queries [default: all cores]
    #[arg(long, value_name = "N", value_parser = parse_threads)]
    threads: Option<NonZeroUsize>,
    /// The most memory that queries may use, such as 512MB or 4GiB [default: 80% of what is available]
    #[arg(long, value_name = "SIZE", value_parser = memory::parse_size)]
    memory_limit: Option<usize>,
    #[command(flatten)]
    planning: Planning,
}

/// How queries over several servers are planned.
#[derive(Debug, Args)]
pub struct Planning {
    /// What plans over several servers are chosen for
    #[arg(long, value_enum, default_value_t = Policy::Speed)]
    policy: Policy,
    /// For the robust policy, the mean time between failures of any server
    #[arg(long, value_name = "SECONDS", default_value = "3600", value_parser = parse_seconds)]
    mtbf: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Policy {
    /// The least work, if no server fails
    Speed,
    /// Also keep rows to restart from, where a failure is expected to cost more
    Robust,
    /// The least work for this process
    Pushdown,
}

/// Where a database is kept.
#[derive(Debug, Args)]
pub struct Storage {
    /// Keep the database in a folder, or at hdfs://HOST:PORT/PATH or s3://BUCKET/PATH [default: memory]
    #[arg(long, value_name = "LOCATION")]
    db: Option<String>,
    /// Take its locks from ZooKeeper, at zk://HOST:PORT[/PATH] [default: this machine's file locks]
    #[arg(long, value_name = "URL", requires = "db")]
    locks: Option<String>,
}

#[derive(Debug, Args)]
pub struct Verify {
    /// A folder, hdfs://HOST:PORT/PATH or s3://BUCKET/PATH
    #[arg(required_unless_present = "db")]
    pub location: Option<String>,
    /// The location, as `run` takes it
    #[arg(long, value_name = "LOCATION", conflicts_with = "location")]
    pub db: Option<String>,
    /// The ZooKeeper address that the database's writers use
    #[arg(long, value_name = "URL")]
    pub locks: Option<String>,
    /// First rebuild indexes, and the files that storage views have another replica of
    #[arg(long)]
    pub repair: bool,
}

#[derive(Debug, Args)]
pub struct Advise {
    /// Programs to run first, without printing their results, so that their queries count too
    #[arg(value_name = "FILE", required_unless_present = "db")]
    pub files: Vec<PathBuf>,
    /// The space that all views and indexes may take, such as 500MB [default: twice the tables' size]
    #[arg(long, value_name = "SIZE", value_parser = memory::parse_budget)]
    pub budget: Option<usize>,
    #[command(flatten)]
    pub engine: Engine,
}

#[derive(Debug, Args)]
pub struct Watch {
    /// A materialized view or a table, named as in a program
    #[arg(requires = "db")]
    pub view: String,
    /// How changes are printed. The first column is `+` for a row that came and `-` for one that went
    #[arg(long, value_enum, default_value_t = Format::Table)]
    pub format: Format,
    /// Exit after the rows and this many changes [default: never]
    #[arg(long, value_name = "N")]
    pub count: Option<u64>,
    #[command(flatten)]
    pub engine: Engine,
}

#[derive(Debug, Args)]
pub struct Check {
    /// Programs to check, each on its own; `-` is standard input
    #[arg(value_name = "FILE", required_unless_present = "explain")]
    pub files: Vec<PathBuf>,
    /// Instead, say what a diagnostic's code means
    #[arg(long, value_name = "CODE", conflicts_with = "files", value_parser = parse_code)]
    pub explain: Option<String>,
    #[command(flatten)]
    pub context: Context,
}

#[derive(Debug, Args)]
pub struct Explain {
    /// The program; `-` is standard input
    pub file: PathBuf,
    /// Show the plan as this pass leaves it [default: the last]
    #[arg(long, value_name = "PASS", value_parser = PossibleValuesParser::new(xdb::passes()))]
    pub after: Option<String>,
    /// Run each query too, and show the rows and time of each of its parts
    #[arg(long, conflicts_with = "after")]
    pub analyze: bool,
    /// How plans are printed
    #[arg(long, value_enum, default_value_t = PlanFormat::Text)]
    pub format: PlanFormat,
    #[command(flatten)]
    pub planning: Planning,
    #[command(flatten)]
    pub context: Context,
}

#[derive(Debug, Args)]
pub struct Compile {
    /// The program; `-` is standard input
    pub file: PathBuf,
    /// What to compile to
    #[arg(long, value_enum)]
    pub target: Target,
    /// Also define each function that has one output on the server, as this
    #[arg(long, value_enum, value_name = "FORM")]
    pub emit: Option<Emit>,
    /// Write to this file instead of standard output
    #[arg(short, long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    #[command(flatten)]
    pub context: Context,
}

#[derive(Debug, Args)]
pub struct Schema {
    /// The server and its database, as postgres://user@host/database or mysql://user@host/database
    pub url: String,
    /// Declare the tables IN CONNECTION of this name, so that running the output adopts them
    #[arg(long, value_name = "NAME")]
    pub connection: Option<String>,
    /// Take the password from this environment variable
    #[arg(long, value_name = "NAME")]
    pub password_env: Option<String>,
}

/// What a program may use without declaring it.
#[derive(Debug, Args)]
pub struct Context {
    /// A file of declarations that the program uses [default: those that xdb.toml names]
    #[arg(long, value_name = "FILE")]
    pub schema: Vec<PathBuf>,
    #[command(flatten)]
    pub parameters: Parameters,
}

#[derive(Debug, Args)]
pub struct Parameters {
    /// A value that the program reads as :NAME
    #[arg(long = "param", value_name = "NAME=VALUE", value_parser = parse_parameter)]
    pairs: Vec<(String, String)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Table,
    Csv,
    Json,
    Jsonl,
    Markdown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum MessageFormat {
    Human,
    Json,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Emit {
    /// A view, for a function without parameters
    View,
    /// A PostgreSQL function
    Function,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Target {
    /// A script for PostgreSQL 15 or later
    Postgres,
    /// A script for MySQL 8.0.31 or later
    Mysql,
    /// A script for MariaDB 10.11 or later
    Mariadb,
    /// A script for Apache Spark 4 or later, which reads the tables from their servers
    Spark,
    /// Cranelift's intermediate representation of each kernel
    Clif,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum PlanFormat {
    /// An indented tree
    Text,
    /// A graph for each statement, for tools
    Json,
    /// A picture in Graphviz's language
    Dot,
    /// A picture in one page that needs no network
    Html,
}

impl Shell {
    /// The run of the same files, and then of standard input.
    pub fn into_run(self) -> Run {
        Run {
            files: self.files.into_iter().chain(["-".into()]).collect(),
            commands: Vec::new(),
            engine: self.engine,
            format: Format::Table,
            message_format: MessageFormat::Human,
            parameters: Parameters { pairs: Vec::new() },
            timing: false,
            keep_going: false,
        }
    }
}

impl Engine {
    pub fn open(&self) -> Result<xdb::Database, xdb::Error> {
        self.storage.open(self.options())
    }

    /// As [`Engine::open`], but a location that has no database is an error.
    pub fn open_existing(&self) -> Result<xdb::Database, xdb::Error> {
        self.storage.open(self.options().must_exist())
    }

    fn options(&self) -> xdb::Options {
        let options = xdb::Options::new().policy(self.planning.policy());
        let options = self.threads.into_iter().fold(options, xdb::Options::threads);
        let memory_limit = self.memory_limit.or_else(memory::default_limit);
        memory_limit.into_iter().fold(options, xdb::Options::memory_limit)
    }
}

impl Planning {
    pub fn policy(&self) -> xdb::Policy {
        match self.policy {
            Policy::Speed => xdb::Policy::Speed,
            Policy::Robust => xdb::Policy::Robust(self.mtbf),
            Policy::Pushdown => xdb::Policy::Pushdown,
        }
    }
}

impl Storage {
    pub fn open(&self, options: xdb::Options) -> Result<xdb::Database, xdb::Error> {
        let options = self.locks.iter().fold(options, |options, url| options.locks(url));
        match &self.db {
            Some(location) => xdb::Database::open_with(location, options),
            None => xdb::Database::with_options(options),
        }
    }
}

impl Parameters {
    pub fn values(&self) -> xdb::Parameters {
        self.pairs.iter().fold(xdb::Parameters::new(), |all, (name, value)| all.named(name, value.as_str()))
    }
}

impl From<Emit> for xdb::Emit {
    fn from(emit: Emit) -> Self {
        match emit {
            Emit::View => xdb::Emit::View,
            Emit::Function => xdb::Emit::Function,
        }
    }
}

impl From<Target> for xdb::Target {
    fn from(target: Target) -> Self {
        match target {
            Target::Postgres => xdb::Target::Postgres,
            Target::Mysql => xdb::Target::MySql,
            Target::Mariadb => xdb::Target::MariaDb,
            Target::Spark => xdb::Target::Spark,
            Target::Clif => xdb::Target::Clif,
        }
    }
}

fn parse_parameter(text: &str) -> Result<(String, String), &'static str> {
    match text.strip_prefix(':').unwrap_or(text).split_once('=') {
        Some((name, value)) if !name.is_empty() => Ok((name.to_owned(), value.to_owned())),
        _ => Err("expected NAME=VALUE"),
    }
}

/// Gives the code's explanation.
fn parse_code(code: &str) -> Result<String, &'static str> {
    let (title, text) = xdb::explain_code(code).ok_or("expected the code of a diagnostic, such as E0201")?;
    Ok(format!(
        "{}: {title}\n\n{text}\n",
        if code.starts_with(['e', 'E']) { code.to_uppercase() } else { code.to_owned() }
    ))
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.filter(|time| !time.is_zero()).ok_or("expected a positive number of seconds")
}

fn parse_threads(text: &str) -> Result<NonZeroUsize, &'static str> {
    let threads = text.parse::<NonZeroUsize>().ok().filter(|threads| threads.get() <= 1024);
    threads.ok_or("expected a number from 1 to 1024")
}

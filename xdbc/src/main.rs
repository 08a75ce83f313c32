//! `xdbc`, the command line of XDB. Results go to standard output, and everything else to standard error.

mod advise;
mod args;
mod escape;
mod examples;
mod fmt;
mod input;
mod inspect;
mod memory;
mod output;
mod picture;
mod progress;
mod project;
mod report;
mod run;
mod serve;
mod shell;
mod verify;
mod watch;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::args::{Cli, Command};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// How the program ends; a later variant outranks an earlier one. clap exits with 2 for a wrong command line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Status {
    Success = 0,
    Mistake = 1,
    Bug = 101,
    /// What shells report for a program that Ctrl-C ended.
    Interrupted = 130,
}

/// Why a command stopped early.
#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Program(#[from] xdb::Error),
    #[error("cannot write the output: {0}")]
    Output(#[from] io::Error),
    /// Something other than a program is at fault, such as a file or a port. The message names it.
    #[error("{0}")]
    Other(String),
}

fn main() -> ExitCode {
    hide_parquet_panics();
    let command = Cli::parse().command.or_else(|| Cli::parse_from(["xdbc", "shell"]).command);
    let outcome = xdb::on_deep_stack(|| match command.expect("the shell is a command") {
        Command::Run(args) => run::run(&args),
        Command::Check(args) => Ok(inspect::check(&args)),
        Command::Explain(args) => inspect::explain(&args),
        Command::Compile(args) => inspect::compile(&args),
        Command::Schema(args) => inspect::schema(&args),
        Command::Verify(args) => verify::verify(&args),
        Command::Advise(args) => advise::advise(&args),
        Command::Watch(args) => watch::watch(&args),
        Command::Shell(args) => shell::shell(args),
        Command::Serve(args) => serve::serve(&args),
        Command::Fmt(args) => fmt::fmt(&args),
        Command::Lsp { .. } => language_server(),
        Command::Completions { shell } => completions(shell),
    });
    ExitCode::from(outcome.unwrap_or_else(Failure::report) as u8)
}

/// The `parquet` crate answers some damaged files with a panic, which the user is told of as an error in the file.
fn hide_parquet_panics() {
    let show = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !panic
            .location()
            .is_some_and(|place| ["/parquet-", "/bytes-"].iter().any(|name| place.file().contains(name)))
        {
            show(panic);
        }
    }));
}

fn language_server() -> Result<Status, Failure> {
    let served = xdb_lsp::serve_stdio(|program| project::schema_files(program).map_err(|failure| failure.to_string()));
    served.map(|()| Status::Success).map_err(|error| Failure::Other(error.to_string()))
}

fn completions(shell: clap_complete::Shell) -> Result<Status, Failure> {
    // The generator panics if it cannot write, as to a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "xdbc", &mut script);
    io::stdout().write_all(&script)?;
    Ok(Status::Success)
}

impl Status {
    fn of(error: &xdb::Error) -> Status {
        if error.is_internal() { Status::Bug } else { Status::Mistake }
    }
}

impl Failure {
    fn report(self) -> Status {
        match self {
            Failure::Output(error) if error.kind() == io::ErrorKind::BrokenPipe => Status::Success,
            Failure::Program(error) => {
                report::error(&error);
                Status::of(&error)
            }
            Failure::Output(_) | Failure::Other(_) => {
                report::line(&format!("Error: {self}"));
                Status::Mistake
            }
        }
    }
}

//! Tables on real PostgreSQL and MariaDB servers: connections, writes to shards, and faults.

mod adoption;
mod answers;
mod connections;
#[path = "../../../examples/sharded/main.rs"]
mod example;
mod faults;
mod logins;
mod segments;
mod stored;
mod tasks;
mod writes;

use std::process::{Child, Command};

use xdb::{Database, Session};
use xdb_tests::engine::text_rows;
use xdb_tests::node::Shard;

/// A session whose answers are text, as [`Shard::sql`] gives it.
struct Client(Session);

impl Client {
    /// The shards are the connections `a`, `b`, `c` and so on.
    fn new(shards: &[&Shard]) -> Client {
        let mut client = Client(Database::in_memory().unwrap().session());
        client.run(&connections(shards));
        client
    }

    #[track_caller]
    fn run(&mut self, program: &str) -> String {
        let tables = match self.0.execute(program) {
            Ok(tables) => tables,
            Err(error) => panic!("{program}\n{error}"),
        };
        let line = |row: Vec<Option<String>>| {
            row.into_iter().map(|value| value.unwrap_or("NULL".to_owned())).collect::<Vec<_>>().join("\t")
        };
        tables.iter().flat_map(text_rows).map(line).collect::<Vec<_>>().join("\n")
    }

    /// Checks that the program fails with this code, and that the message has these words.
    #[track_caller]
    fn fails(&mut self, program: &str, code: &str, words: &[&str]) {
        let Err(error) = self.0.execute(program) else { panic!("{program} succeeded") };
        assert!(error.code() == code && words.iter().all(|word| error.message().contains(word)), "{program}\n{error}");
    }
}

#[test]
fn the_sharded_example_runs() {
    example::main().unwrap();
}

fn connections(shards: &[&Shard]) -> String {
    ('a'..).zip(shards).map(|(name, shard)| format!("CREATE CONNECTION {name} URL '{}';\n", shard.url())).collect()
}

fn signal(child: &Child, signal: &str) {
    let script = r#"kill "$1" "$2""#;
    assert!(Command::new("sh").args(["-c", script, "sh", signal, &child.id().to_string()]).status().unwrap().success());
}

//! The corpus and generated queries, with their tables IN CONNECTION. What a server cannot express must run here.

use xdb::Source;
use xdb_tests::corpus;
use xdb_tests::engine::{Engine, Failure, Native, Rows};
use xdb_tests::generator::{self, Floats};
use xdb_tests::node::{Kind, Node, Shard};

use super::connections;

struct OnServer {
    engine: Native,
    /// Keeps the node running.
    _shard: Shard,
}

impl OnServer {
    fn open(shard: Shard) -> OnServer {
        let mut engine = Native::open();
        engine.execute(&connections(&[&shard])).unwrap();
        OnServer { engine, _shard: shard }
    }
}

impl Engine for OnServer {
    fn execute(&mut self, sql: &str) -> Result<Vec<Rows>, Failure> {
        let mut results = Vec::new();
        for statement in Source::from(sql).statements() {
            let text = statement.text();
            let declares = text.starts_with("CREATE TABLE") && text.ends_with(')') && !text.contains(" AS ");
            // A table with a type that the server lacks stays here.
            if !declares || self.engine.execute(&format!("{text} IN CONNECTION a")).is_err() {
                results.extend(self.engine.execute(text)?);
            }
        }
        Ok(results)
    }
}

#[test]
fn the_corpus_on_a_postgres_connection() {
    let node = Node::shared(Kind::Postgres);
    let faults = corpus::run(|| OnServer::open(node.shard()));
    assert!(faults.is_empty(), "{} statements went wrong:\n{}", faults.len(), faults.join("\n"));
}

#[test]
fn generated_queries_on_a_mariadb_connection() {
    let (node, count) =
        (Node::shared(Kind::MariaDb), std::env::var("XDB_QUERIES").map_or(150, |text| text.parse().unwrap()));
    let mut report = generator::run_with(0..count, Floats::Finite, || OnServer::open(node.shard()));
    report.faults.sort_by_key(String::len);
    assert!(report.faults.is_empty(), "{report}\n\n{}", report.faults[..report.faults.len().min(8)].join("\n"));
    assert!(report.agreed >= count * 95 / 100, "too few queries were compared: {report}");
}

#[test]
fn nulls_of_every_type_meet_in_a_join_on_mariadb() {
    let shard = Node::shared(Kind::MariaDb).shard();
    let mut client = super::Client::new(&[&shard]);
    for (ty, value) in [
        ("INT", "1"),
        ("DECIMAL(5,2)", "1"),
        ("TIME", "'01:00'"),
        ("TIMESTAMP", "'2024-01-01'"),
        ("CHAR(2)", "'a'"),
        ("UUID", "'00000000-0000-0000-0000-000000000001'"),
    ] {
        client.run(&format!(
            "CREATE OR REPLACE TABLE x (a {ty}) IN CONNECTION a; INSERT INTO x VALUES (NULL), ({value}), (NULL), (NULL)"
        ));
        assert_eq!(client.run("SELECT count(*) FROM x JOIN x AS y ON x.a IS NOT DISTINCT FROM y.a"), "10", "{ty}");
    }
}

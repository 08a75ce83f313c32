//! What the passes make of plans over the tables of shards.fsql, on PostgreSQL nodes and one that can do less.

use std::fmt::Write;
use std::fs;
use std::time::Duration;

use xdb_ir::scalar::Env;
use xdb_ir::{ExprKind, NodeId, Plan, Program};
use xdb_passes::{Distribution, Nodes, Options, Pass, Policy, distribute};

use crate::shop::Shop;

/// The connection `weak` has no functions, and takes no rows.
struct Servers;

impl Nodes for Servers {
    fn family(&self, connection: &str) -> &'static str {
        if connection == "weak" { "weak" } else { "strong" }
    }

    fn can_run(&self, connection: &str, plan: &Plan, node: NodeId) -> bool {
        let calls =
            plan[node].op.exprs().iter().any(|expr| expr.any(&mut |part| matches!(part.kind, ExprKind::Call(..))));
        connection != "weak" || !calls
    }

    fn hashes_subqueries(&self, connection: &str) -> bool {
        connection != "weak"
    }

    fn accepts_rows(&self, connection: &str) -> bool {
        connection != "weak"
    }
}

/// Each file in placements/ is named after a pass. Annotation is shown under the robust policy.
#[test]
fn placements() {
    insta::glob!("placements/*.fsql", |path| {
        let pass: Pass = path.file_stem().unwrap().to_str().unwrap().parse().unwrap();
        let robust = Policy::Robust { mean_time_between_failures: Duration::from_secs(10) };
        let policy = if pass == Pass::Annotate { robust } else { Policy::Speed };
        let (mut shop, mut shown) = (Shop::declared_by(include_str!("shards.fsql")), String::new());
        for (text, plan) in shop.check(&fs::read_to_string(path).unwrap()) {
            place(&shop, plan.clone(), policy, Pass::Fuse);
            writeln!(shown, "{text}\n\n{}", place(&shop, plan, policy, pass)).unwrap();
        }
        insta::assert_snapshot!(shown);
    });
}

#[test]
fn a_thousand_partitions() {
    let each = |text: fn(usize) -> String| (0..1000).map(text).collect::<Vec<_>>();
    let mut schema = each(|node| format!("CREATE CONNECTION n{node} URL 'postgres://localhost/n{node}';")).concat();
    let partitions = each(|node| format!("p{node} IN CONNECTION n{node}")).join(", ");
    for (declaration, key) in
        include_str!("schema.fsql").split_terminator(";\n").zip(["id", "id", "id", "product", "customer"])
    {
        write!(schema, "{declaration} PARTITIONED BY HASH ({key}) ({partitions});").unwrap();
    }
    let mut shop = Shop::declared_by(&schema);
    let query = "SELECT r.name, p.kind, sum(amount) FROM sale s, customer c, region r, product p, stock k
        WHERE s.customer = c.id AND c.region = r.id AND s.product = p.id AND k.product = p.id AND p.kind < 'v11'
        GROUP BY r.name, p.kind";
    let (_, plan) = shop.check(query).remove(0);
    let program = place(&shop, plan, Policy::Speed, Pass::Fuse);
    assert!(program.remote.iter().any(|remote| remote.tasks.len() == 1000));
}

fn place(shop: &Shop, plan: Plan, policy: Policy, last: Pass) -> Program {
    let options = Options {
        memory: u64::MAX,
        statistics: shop,
        env: &Env::default(),
        verify: true,
        views: &[],
        stop_after: Some(last),
    };
    distribute(plan, &options, &Distribution { nodes: &Servers, policy }).unwrap_or_else(|error| panic!("{error}"))
}

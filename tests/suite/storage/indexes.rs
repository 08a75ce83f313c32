//! CREATE INDEX and DROP INDEX, and the choice that EXPLAIN shows.

use super::{Sql, with_two_sessions};

const ROWS: &str = "SELECT n, n * 7919 % 20011 AS k, 'w' || n * 31 % 9973 AS w FROM generate_series(1, 20000) AS s (n)";

#[test]
fn indexes_serve_points_ranges_updates_and_joins_with_the_same_answers() {
    with_two_sessions(|a, b| {
        a.run(&format!("CREATE TABLE plain AS {ROWS}; CREATE TABLE t AS {ROWS}; CREATE TABLE few (k INT)"));
        a.run("INSERT INTO few VALUES (5), (700), (19000); CREATE INDEX by_k ON t (k, n); CREATE INDEX ON t (w)");
        let statements = [
            ("SELECT sum(n) FROM @ WHERE k = 77", "index by_k finds 1 rows"),
            ("SELECT sum(n) FROM @ WHERE k BETWEEN 70 AND 90", "index by_k finds 21 rows"),
            ("SELECT sum(n) FROM @ WHERE w IN ('w1', 'w22', 'none')", "index t_w_idx finds 4 rows"),
            ("SELECT sum(n) FROM @ WHERE w > 'w500' AND w <= 'w5001'", "index t_w_idx finds 4 rows"),
            ("SELECT sum(n) FROM @ WHERE k > 100", "a scan costs less"),
            ("SELECT sum(n) FROM few JOIN @ USING (k)", "index by_k looks up the join's keys"),
            ("SELECT sum(n) FROM few JOIN @ ON w = 'w' || few.k", "index t_w_idx looks up the join's keys"),
            ("UPDATE @ SET k = 77, w = 'w1' WHERE k = 700", "index by_k finds 1 rows"),
            ("DELETE FROM @ WHERE w = 'w22'", "index t_w_idx finds 2 rows"),
        ];
        for (statement, access) in statements {
            let plan = b.run(&format!("EXPLAIN {}", statement.replace('@', "t")));
            assert!(plan.contains(&format!("access to t: {access}")), "{statement}: {plan}");
        }
        for between in ["CHECKPOINT", "SELECT 1"] {
            for (statement, _) in statements.iter().rev() {
                assert_eq!(b.run(&statement.replace('@', "t")), a.run(&statement.replace('@', "plain")), "{statement}");
            }
            a.run(between);
        }
        a.run("ALTER TABLE t DROP n; ALTER TABLE t RENAME TO u");
        assert!(b.run("EXPLAIN SELECT * FROM u WHERE w = 'w1'").contains("index t_w_idx"));
        assert!(b.refuse("DROP INDEX by_k").starts_with("E0206"));
        assert!(!b.run("DROP INDEX t_w_idx; EXPLAIN SELECT * FROM u WHERE w = 'w1'").contains("index"));
    });
}

#[test]
fn a_unique_index_is_a_key_and_other_kinds_are_refused() {
    with_two_sessions(|a, b| {
        a.run("CREATE TABLE t (n INT, j JSON); INSERT INTO t (n) VALUES (1), (1), (2)");
        assert!(a.refuse("CREATE UNIQUE INDEX i ON t (n)").starts_with("E0712"));
        a.run("DELETE FROM t WHERE n = 1; CREATE UNIQUE INDEX i ON t (n); CREATE INDEX IF NOT EXISTS i ON t (n)");
        assert!(b.refuse("INSERT INTO t (n) VALUES (1), (2)").starts_with("E0712"));
        assert!(b.refuse("CREATE INDEX I ON t (n)").starts_with("E0209"));
        assert!(b.refuse("CREATE INDEX ON t (m)").starts_with("E0201"));
        assert!(b.refuse("CREATE INDEX ON t (j)").contains("JSON"));
        for rest in ["((n + 1))", "(n) WHERE n > 0", "USING gin (n)"] {
            assert!(b.refuse(&format!("CREATE INDEX ON t {rest}")).starts_with("E0001"), "{rest}");
        }
        b.run("DROP INDEX i; DROP INDEX IF EXISTS i");
        a.run("INSERT INTO t (n) VALUES (2)");
    });
}

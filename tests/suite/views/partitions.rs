//! Local tables that are partitioned alike, and are joined a pair of partitions at a time.

use xdb_tests::engine::Native;

use super::plan;
use crate::storage::Sql;

const PAIRED: &str = "For each pair of partitions, build";

fn shop(customers: &str, orders: &str, lines: &str) -> Native {
    let mut session = Native::open();
    session.run(&format!(
        "CREATE TABLE customer (id INT, name TEXT, region INT) {customers};
         CREATE TABLE purchase (customer BIGINT, id INT, total DECIMAL(10,2)) {orders};
         CREATE TABLE line (customer INT, units INT) {lines};
         CREATE TABLE region AS SELECT n AS id, 'region ' || n AS name FROM generate_series(0, 3) AS s (n);
         INSERT INTO customer SELECT n * 3, 'a customer with a long name ' || n, n % 5 FROM generate_series(1, 3000) AS s (n);
         INSERT INTO purchase SELECT nullif(n * 7 % 10000, 21), n, n % 97 FROM generate_series(1, 40000) AS s (n);
         INSERT INTO line SELECT n * 11 % 9000, n % 7 FROM generate_series(1, 9000) AS s (n);
         DELETE FROM customer WHERE id % 100 = 0"
    ));
    session
}

#[test]
fn tables_that_are_partitioned_alike_are_joined_in_pairs_with_the_same_answers() {
    let join = "purchase AS p JOIN customer AS c ON c.id = p.customer";
    let queries = [
        format!("SELECT count(*), sum(total), max(name) FROM {join}"),
        format!("SELECT upper(name), p.id FROM {join} WHERE total = 3 ORDER BY 2 LIMIT 40"),
        format!("SELECT r.name, sum(total) FROM {join} JOIN region AS r ON r.id = c.region GROUP BY 1 ORDER BY 1"),
        format!("SELECT count(*), sum(units * total) FROM {join} JOIN line AS l ON l.customer = c.id"),
        format!("SELECT count(*) FROM (SELECT p.id FROM {join} LIMIT 5000) AS some"),
        "SELECT count(*), count(c.id) FROM purchase AS p LEFT JOIN customer AS c ON c.id = p.customer".to_owned(),
        "SELECT count(*) FROM purchase AS p WHERE NOT EXISTS (SELECT 1 FROM customer WHERE id = p.customer)".to_owned(),
        "SELECT max(tag), count(*) FROM purchase JOIN (SELECT id AS k, name || '!' AS tag FROM customer) AS c ON k = customer"
            .to_owned(),
    ];
    let mut plain = shop("", "", "");
    let hash = |key| format!("PARTITIONED BY HASH ({key}) PARTITIONS 8");
    let follows = "PARTITIONED BY REF (customer REFERENCES customer.id)";
    for mut session in
        [shop(&hash("id"), &hash("customer"), &hash("customer")), shop(&hash("region"), follows, follows)]
    {
        session.run("CREATE STORAGE VIEW by_total ON purchase LAYOUT ROWS ORDER BY total");
        for query in &queries {
            assert_eq!(session.run(query), plain.run(query), "{query}");
            assert!(plan(&mut session, query).contains(PAIRED), "{}", plan(&mut session, query));
        }
        let rows = format!("SELECT p.id FROM {join}");
        assert_eq!(session.run(&rows).len(), plain.run(&rows).len());
        let point = "SELECT count(*), sum(id) FROM purchase WHERE customer = 14";
        assert_eq!(session.run(point), plain.run(point));
        assert_eq!(
            session.refuse(&format!("SELECT sum(1 / (p.id - 30003)) FROM {join} WHERE 1 / (c.id - 27) < 2"))[..5],
            *"E0702"
        );
    }
}

#[test]
fn tables_that_are_partitioned_otherwise_are_joined_whole() {
    let hash = |key, count| format!("PARTITIONED BY HASH ({key}) PARTITIONS {count}");
    let (mut plain, mut session) = (shop("", "", ""), shop(&hash("id", 8), &hash("customer", 4), &hash("units", 8)));
    for query in [
        "SELECT count(*) FROM purchase AS p JOIN customer AS c ON c.id = p.customer",
        "SELECT count(*) FROM line AS l JOIN customer AS c ON c.id = l.customer",
        "SELECT count(*) FROM line AS l JOIN customer AS c ON c.id = l.units + 1",
    ] {
        assert_eq!(session.run(query), plain.run(query), "{query}");
        assert!(!plan(&mut session, query).contains(PAIRED), "{query}");
    }
}

//! The SQL that makes, rebuilds and drops a view's tables, routines and triggers.
//!
//! All the work is in one procedure on the server, so that any client can rebuild the view. Locks are always taken on
//! the table, `segments`, `changes` and `state` in that order, as queries take them.

use itertools::Itertools;
use xdb_ir::Type;

use super::{Held, Segments};
use crate::Dialect;
use crate::layout::indented;

/// A segment has a 64th of the table's rows, within these bounds.
const LEAST_ROWS: usize = 16;
const MOST_ROWS: usize = 4096;
/// A row counts once more for every this many bytes of text, which keeps arrays far below the server's limit.
const ROW_BYTES: usize = 4096;
/// As much of a text as is indexed. The server refuses a write whose index entry is too long.
const INDEXED_LENGTH: usize = 200;

impl Segments {
    /// Leaves segments that are up to date as they are.
    pub(super) fn create(&self) -> String {
        let (p, table) = (&self.prefix, self.regclass());
        let procedure = dollar_quoted(&self.refresh());
        let body = format!(
            "DECLARE
  path text := current_setting('search_path');
BEGIN
  PERFORM set_config('search_path', relnamespace::regnamespace || ', pg_temp', TRUE) FROM pg_class WHERE oid = {table};
  CREATE OR REPLACE PROCEDURE {p}_refresh(lazily boolean DEFAULT FALSE) LANGUAGE plpgsql
  SET search_path FROM CURRENT SET default_toast_compression = pglz SET lock_timeout = 0 SET work_mem = '64MB'
  SET enable_hashagg = off SET jit = off SET client_min_messages = warning
  AS {};
  CALL {p}_refresh();
  PERFORM set_config('search_path', path, TRUE);
END",
            indented(&procedure)
        );
        format!("DO {}", dollar_quoted(&body))
    }

    pub(super) fn drop(&self) -> String {
        let objects = |suffixes: &[&str]| suffixes.iter().map(|suffix| self.object(suffix)).join(", ");
        let body = format!(
            "BEGIN
  DROP FUNCTION IF EXISTS {} CASCADE;
  DROP TABLE IF EXISTS {} CASCADE;
  DROP ROUTINE IF EXISTS {};
END",
            objects(&["record"]),
            objects(&["segments", "changes", "state"]),
            objects(&["stamp", "refresh"])
        );
        format!("DO {}", dollar_quoted(&body))
    }

    /// The new segments are built while writers wait and readers go on, and then take the place of the old ones.
    fn refresh(&self) -> String {
        let (p, table, regclass) = (&self.prefix, &self.table, self.regclass());
        let (names, view) = (self.names(), Dialect::Postgres.text(&self.view));
        let steps = [self.build(), self.triggers(), self.functions(), self.rights()];
        let steps = indented(&steps.join("\n\n")).replace("\n  \n", "\n\n");
        format!(
            "#variable_conflict use_variable
DECLARE
  source pg_class;
  -- Any other level could take its snapshot before the lock, and miss the rows of a writer that it waited for.
  sees_all boolean := current_setting('transaction_isolation') IN ('read committed', 'read uncommitted');
  obstacle text;
  total bigint;
  command text;
BEGIN
  SELECT * INTO source FROM pg_class WHERE oid = {regclass};
  IF lazily THEN
    IF pg_relation_size('{p}_changes') <= greatest(pg_relation_size(source.oid) / 10, 65536) THEN
      RETURN;
    END IF;
    SET LOCAL lock_timeout = '5s';
  END IF;
  obstacle := CASE
    WHEN source.relkind <> 'r' THEN 'is a view, a foreign table or a partitioned table'
    WHEN NOT pg_has_role(source.relowner, 'USAGE') THEN 'belongs to another role'
    WHEN source.relpersistence <> 'p' THEN 'is unlogged or temporary'
    WHEN source.relrowsecurity THEN 'has row security'
    WHEN EXISTS (SELECT FROM pg_inherits WHERE inhparent = source.oid) THEN 'has tables that inherit from it'
    WHEN EXISTS (
      SELECT FROM pg_attribute JOIN pg_collation ON pg_collation.oid = attcollation AND NOT collisdeterministic
      WHERE attrelid = source.oid AND attname IN ({names})
    ) THEN 'has a column with a nondeterministic collation'
  END;
  IF obstacle IS NOT NULL THEN
    RAISE 'the storage view `%` cannot be kept, because the table `%` %', {view}, source.relname, obstacle;
  END IF;
  LOCK TABLE {table} IN SHARE ROW EXCLUSIVE MODE;
  IF to_regclass('{p}_segments') IS NOT NULL AND to_regproc('{p}_are_cheaper') IS NOT NULL THEN
    IF NOT sees_all OR ({is_current} AND NOT EXISTS (SELECT FROM {p}_changes)) THEN
      RETURN;
    END IF;
  END IF;

  {steps}

  IF sees_all THEN
    INSERT INTO {p}_state VALUES ({p}_stamp(source.oid), total);
  ELSE
    RAISE WARNING 'the storage view `%` is not read until it is refreshed under READ COMMITTED', {view};
  END IF;
EXCEPTION WHEN OTHERS THEN
  IF NOT lazily THEN
    RAISE;
  END IF;
  RAISE WARNING 'the storage view `%` was not refreshed: %', {view}, SQLERRM;
END",
            is_current = self.is_current("source.oid"),
        )
    }

    fn build(&self) -> String {
        let (p, table, first) = (&self.prefix, &self.table, &self.columns[0]);
        let values =
            self.columns.iter().map(|held| format!("t.{} AS {}", quoted(held), held.field("value"))).join(", ");
        let summary = |held: &Held| {
            let value = collated(&format!("r.{}", held.field("value")), held);
            let bound = |aggregate: &str, fraction: u8| match held.ty {
                Type::Boolean | Type::Uuid | Type::Bytea => {
                    format!("percentile_disc({fraction}) WITHIN GROUP (ORDER BY {value})")
                }
                _ => format!("{aggregate}({value})"),
            };
            format!("{} AS {}, {} AS {}", bound("min", 0), held.field("low"), bound("max", 1), held.field("high"))
        };
        let ranges = self.columns.iter().map(summary).join(",\n  ");
        let array = |held: &Held| format!("array_agg(r.{}) AS {}", held.field("value"), held.field("values"));
        let arrays = self.columns.iter().map(array).join(",\n  ");
        let long = self.columns.iter().filter(|held| held.is_long());
        let weight =
            long.map(|held| format!(" + coalesce(octet_length(t.{}), 0) / {ROW_BYTES}", quoted(held))).join("");
        let order =
            self.columns[..self.sorted].iter().map(|held| collated(&format!("t.{}", quoted(held)), held)).join(", ");
        let unsampled =
            self.columns.iter().map(|held| format!("ALTER {} SET STATISTICS 0", held.field("values"))).join(", ");
        let key = first.field("value");
        format!(
            "PERFORM set_config(name, 'lz4', TRUE) FROM pg_settings
WHERE name = 'default_toast_compression' AND 'lz4' = ANY (enumvals);
SELECT count(*) INTO total FROM {table};
-- The arrays are stored out of line, so the server would think the table too small to share among workers.
CREATE TABLE {p}_next WITH (parallel_workers = 4) AS
SELECT
  count(*) AS size, bool_or(r.{key} IS NULL) AS has_nulls,
  {ranges},
  {arrays}
FROM (
  SELECT {values},
    sum(1{weight}) OVER (ORDER BY {order} ROWS UNBOUNDED PRECEDING)
      / least(greatest(total / 64, {LEAST_ROWS}), {MOST_ROWS}) AS segment
  FROM {table} AS t
) AS r
GROUP BY r.segment;
ALTER TABLE {p}_next {unsampled};
ANALYZE {p}_next;
DROP TABLE IF EXISTS {p}_segments, {p}_changes, {p}_state CASCADE;
ALTER TABLE {p}_next RENAME TO {p}_segments;
CREATE TABLE {p}_changes AS SELECT 1 AS sign, {values} FROM {table} AS t WITH NO DATA;
CREATE INDEX ON {p}_changes (({indexed})) WHERE sign < 0;
CREATE TABLE {p}_state (stamp text, size bigint);",
            indexed = indexed(&key, first),
        )
    }

    /// Row triggers, because those of statements miss logical replication and writes through a parent table.
    fn triggers(&self) -> String {
        let (p, table) = (&self.prefix, &self.table);
        let row = |record: &str| self.columns.iter().map(|held| format!("{record}.{}", quoted(held))).join(", ");
        let body = format!(
            "DECLARE
  removed {p}_changes;
  added {p}_changes;
  is_known boolean := TG_OP <> 'TRUNCATE';
BEGIN
  -- A write must succeed even if a column has been dropped or changed since.
  BEGIN
    IF TG_OP IN ('UPDATE', 'DELETE') THEN
      removed := ROW(-1, {});
    END IF;
    IF TG_OP IN ('UPDATE', 'INSERT') THEN
      added := ROW(1, {});
    END IF;
  EXCEPTION WHEN OTHERS THEN
    is_known := FALSE;
  END;
  IF NOT is_known THEN
    INSERT INTO {p}_state DEFAULT VALUES;
    RETURN NULL;
  END IF;
  IF TG_OP <> 'INSERT' THEN
    INSERT INTO {p}_changes VALUES (removed.*);
  END IF;
  IF TG_OP <> 'DELETE' THEN
    INSERT INTO {p}_changes VALUES (added.*);
  END IF;
  RETURN NULL;
END",
            row("OLD"),
            row("NEW")
        );
        format!(
            "CREATE OR REPLACE FUNCTION {p}_record() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS {};
REVOKE ALL ON FUNCTION {p}_record FROM PUBLIC;
CREATE OR REPLACE TRIGGER {p}_rows AFTER INSERT OR UPDATE OR DELETE ON {table}
FOR EACH ROW EXECUTE FUNCTION {p}_record();
CREATE OR REPLACE TRIGGER {p}_truncate AFTER TRUNCATE ON {table} EXECUTE FUNCTION {p}_record();
ALTER TABLE {table} ENABLE ALWAYS TRIGGER {p}_rows, ENABLE ALWAYS TRIGGER {p}_truncate;
-- A table that had this name before may still have the triggers.
FOR command IN
  SELECT format('DROP TRIGGER %I ON %s', tgname, tgrelid::regclass) FROM pg_trigger
  WHERE tgfoid = to_regproc('{p}_record') AND tgrelid <> source.oid
LOOP
  EXECUTE command;
END LOOP;",
            dollar_quoted(&body)
        )
    }

    /// The costs are nanoseconds. `query::segments` has those that depend on the query.
    fn functions(&self) -> String {
        let (p, names, first) = (&self.prefix, self.names(), &self.columns[0]);
        let (key, bound) = (indexed(&first.field("value"), first), format!("{p}_segments.{}%TYPE", first.field("low")));
        let (low, high, is_current) = (indexed("low", first), indexed("high", first), self.is_current("subject"));
        format!(
            "-- Any change to a column or a trigger gives its row a new version, even a change that is undone.
CREATE OR REPLACE FUNCTION {p}_stamp(subject oid) RETURNS text STABLE PARALLEL SAFE RETURN (
  SELECT concat_ws(' ', c.oid, c.relfilenode, ARRAY(
    SELECT concat(a.xmin, a.ctid) FROM pg_attribute AS a WHERE attrelid = c.oid AND attname IN ({names})
    UNION ALL
    SELECT concat(g.xmin, g.ctid) FROM pg_trigger AS g WHERE tgrelid = c.oid AND tgname IN ('{p}_rows', '{p}_truncate')
    ORDER BY 1
  ))
  FROM pg_class AS c
  WHERE c.oid = subject AND relpersistence = 'p' AND NOT relrowsecurity
    AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid)
);
-- Whether a segment may hold a row that has been removed.
CREATE FUNCTION {p}_is_touched(low {bound}, high {bound}, has_nulls boolean)
RETURNS boolean STABLE PARALLEL SAFE RETURN
  ((SELECT {key} FROM {p}_changes WHERE sign < 0 AND {key} >= {low} ORDER BY 1 LIMIT 1) <= {high}) IS TRUE
  OR has_nulls AND EXISTS (SELECT FROM {p}_changes WHERE sign < 0 AND {key} IS NULL);
CREATE FUNCTION {p}_are_cheaper(
  subject oid, sought text[], table_row float, segment_row float, segments float, matched float, touched float
) RETURNS boolean STABLE PARALLEL SAFE RETURN {is_current}
  AND NOT EXISTS (
    SELECT FROM pg_index JOIN pg_attribute ON attrelid = indrelid AND attnum = indkey[0]
    WHERE indrelid = subject AND indisvalid AND attname = ANY (sought)
  )
  AND (
    SELECT (coalesce(matched, 0) + 75 * segments) * segment_row + 1000 * coalesce(touched, 0)
      + (100 + 1000 * coalesce(matched, 0) / (size + 1)) * pg_relation_size('{p}_changes') / {change_bytes}
      < size * table_row + pg_relation_size(subject) / 5
    FROM {p}_state WHERE stamp IS NOT NULL
  ) IS TRUE;",
            change_bytes = 32 + 8 * self.columns.len(),
        )
    }

    /// Whoever rebuilds the view, it belongs to the table's owner alone: it is a copy of the rows.
    fn rights(&self) -> String {
        let p = &self.prefix;
        let tables = ["segments", "changes", "state"].map(|suffix| format!("to_regclass('{p}_{suffix}')")).join(", ");
        let routines = ["refresh", "record", "stamp", "is_touched", "are_cheaper"];
        let routines = routines.map(|suffix| format!("'{p}_{suffix}'")).join(", ");
        format!(
            "FOR command IN
  WITH own AS (SELECT oid::regclass AS name, relowner, relacl FROM pg_class WHERE oid IN ({tables}))
  SELECT format('REVOKE ALL ON %s FROM %s', name, coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC'))
  FROM own, aclexplode(relacl) WHERE grantee NOT IN (relowner, source.relowner)
  UNION ALL
  SELECT format('ALTER TABLE %s OWNER TO %s', name, source.relowner::regrole) FROM own
  UNION ALL
  SELECT format('ALTER ROUTINE %s OWNER TO %s', name, source.relowner::regrole) FROM unnest(ARRAY[{routines}]) AS name
LOOP
  EXECUTE command;
END LOOP;"
        )
    }

    /// A row without a stamp says that some write could not be recorded.
    fn is_current(&self, table: &str) -> String {
        let p = &self.prefix;
        format!("((SELECT stamp FROM {p}_state ORDER BY 1 NULLS FIRST LIMIT 1) = {p}_stamp({table})) IS TRUE")
    }

    fn names(&self) -> String {
        self.columns.iter().map(|held| Dialect::Postgres.text(&held.name)).join(", ")
    }
}

/// Always in quotes, since PL/pgSQL reserves words of its own.
fn quoted(held: &Held) -> String {
    format!("\"{}\"", held.name.replace('"', "\"\""))
}

fn collated(value: &str, held: &Held) -> String {
    if held.ty.is_text() { format!("{value} COLLATE \"C\"") } else { value.to_owned() }
}

/// A short value that sorts no differently.
fn indexed(value: &str, held: &Held) -> String {
    if held.is_long() { collated(&format!("substr({value}, 1, {INDEXED_LENGTH})"), held) } else { value.to_owned() }
}

fn dollar_quoted(body: &str) -> String {
    let mut tag = "$$".to_owned();
    while body.contains(&tag) {
        tag.insert(1, 'x');
    }
    format!("{tag}\n{body}\n{tag}")
}

//! A scan that reads column segments in place of its table.
//!
//! It is a union of three parts: the table; the segments that no removed row touches; and the other segments, summed
//! with the changes. One test, under the query's own snapshot, picks the first part or the other two. The table's part
//! also gives the server its usual estimate of the rows. No part has an OFFSET, an EXCEPT or a subquery, each of which
//! would keep the whole from running in parallel.

use itertools::Itertools;
use xdb_ir::catalog::Table;
use xdb_ir::scalar::Volatility;
use xdb_ir::{ColumnId, CompareOp, Expr, ExprKind, NodeId, Op, Output, ScanField, Type};

use super::block::From;
use super::demand::{self, Demand};
use super::{Block, Builder, Columns, conditions_clause};
use crate::expr::without_widening;
use crate::segments::{Held, Segments};
use crate::settings::Setting;
use crate::sql::{Form, Sql};
use crate::{Result, layout};

/// A longer list of constants is not compared with the ranges.
const MOST_LISTED: usize = 64;
/// Nanoseconds for a row of the table, and for each column up to the last one that is read.
const TABLE_ROW: usize = 35;
const TABLE_VALUE: usize = 5;
/// Nanoseconds for a row of a segment, and for each value in it. Text and bytes take twice as long.
const SEGMENT_ROW: usize = 20;
const SEGMENT_VALUE: usize = 40;

/// How one view would serve a scan.
struct Reading<'a> {
    segments: &'a Segments,
    /// There is at least one, though the query may not need it.
    columns: Vec<(Option<ColumnId>, &'a Held)>,
    /// The conditions that ranges can decide, on the ranges of `s` and on the values of `c`.
    on_ranges: Vec<Sql>,
    on_values: Vec<Sql>,
    /// How early in the view's order a tested column is.
    rank: Option<usize>,
}

impl Builder<'_> {
    pub(crate) fn allowing_segments(mut self, outputs: &[Output]) -> Self {
        let has_views =
            |&node: &NodeId| matches!(&self.plan[node].op, Op::Scan { table, .. } if !table.views.is_empty());
        if self.emitter.kept.is_some() && self.usage.nodes.iter().any(has_views) {
            self.demands = demand::of_scans(self.plan, &mut self.analysis, &self.usage, outputs);
        }
        self
    }

    /// `fields` are those that are needed. It gives nothing if the scan should simply read its table.
    pub(super) fn scan_segments(
        &mut self,
        id: NodeId,
        table: &Table,
        fields: &[(ColumnId, ScanField)],
        alias: &str,
    ) -> Result<Option<Block>> {
        let (Some(kept), Some(demand)) = (self.emitter.kept, self.demands.get(&id).cloned()) else { return Ok(None) };
        let position = |&(column, field): &(ColumnId, ScanField)| match field {
            ScanField::Column(position) => Some((column, position)),
            ScanField::RowId => None,
        };
        let Some(positions) = fields.iter().map(position).collect::<Option<Vec<_>>>() else { return Ok(None) };
        let is_key = |position| table.keys.iter().any(|key| key.columns[0] == position);
        if positions.iter().any(|&(column, position)| demand.sought.contains(&column) && is_key(position)) {
            return Ok(None);
        }
        let (views, mut readings) = (kept.of(table), Vec::new());
        for segments in &views {
            readings.extend(self.reading(segments, &positions, &demand)?);
        }
        readings.retain(|reading| reading.rank.is_some() || !demand.is_joined);
        readings.sort_by_key(|reading| reading.rank.unwrap_or(usize::MAX));
        let Some(reading) = readings.iter().find(|it| kept.choose(it.segments, &self.question(it, &demand))) else {
            return Ok(None);
        };
        // The server would compile all three parts, because of what the one that does not run would cost.
        self.settings.insert(Setting::NoCompilation);
        let names = self.emitter.column_names(table)?;
        let column = |&(column, position): &(ColumnId, usize)| {
            let value = Sql::column(alias, &names[position], Form::Derived);
            (column, Sql { nullable: table.columns[position].nullable, ..value })
        };
        let select = reading.select(&names, &self.test(reading, &demand));
        let items = vec![format!("{} AS {alias}", layout::block(&select))];
        let from = From { items, aliases: vec![alias.to_owned()], ..From::default() };
        Ok(Some(Block { columns: positions.iter().map(column).collect(), from, ..Block::default() }))
    }

    fn reading<'s>(
        &mut self,
        segments: &'s Segments,
        positions: &[(ColumnId, usize)],
        demand: &Demand,
    ) -> Result<Option<Reading<'s>>> {
        let held = |&(column, position): &(ColumnId, usize)| {
            Some((Some(column), segments.columns.iter().find(|held| held.position == position)?))
        };
        let Some(mut columns) = positions.iter().map(held).collect::<Option<Vec<_>>>() else { return Ok(None) };
        let scope = |alias: &str, kind: &str| -> Columns {
            let sql = |held: &Held| Sql::column(alias, &held.field(kind), Form::Derived);
            columns.iter().filter_map(|(column, held)| Some(((*column)?, sql(held)))).collect()
        };
        let (bounds, values) = ([scope("s", "low"), scope("s", "high")], scope("c", "value"));
        let (mut on_ranges, mut tests) = (Vec::new(), Vec::new());
        for condition in &demand.conditions {
            if let Some(test) = self.range_test(condition, &bounds)? {
                on_ranges.push(test);
                tests.push(condition.clone());
            }
        }
        let tested = self.columns_read(&tests);
        let is_tested = |held: &Held| positions.iter().any(|(id, at)| *at == held.position && tested.contains(id));
        let rank = segments.columns[..segments.sorted].iter().position(is_tested);
        if columns.is_empty() {
            columns.push((None, &segments.columns[0]));
        }
        columns = columns.into_iter().unique_by(|(_, held)| held.position).collect();
        Ok(Some(Reading { segments, columns, on_ranges, on_values: self.conditions(&[&values], &tests)?, rank }))
    }

    /// What is true of a segment's lowest and highest values if the condition is true of any of its rows.
    fn range_test(&mut self, condition: &Expr, bounds: &[Columns; 2]) -> Result<Option<Sql>> {
        let is_column = |expr: &Expr| without_widening(expr).as_column().is_some_and(|id| bounds[0].contains_key(&id));
        let is_fixed = |expr: &Expr| expr.columns().is_empty() && expr.volatility() != Volatility::Volatile;
        let (op, column, fixed) = match &condition.kind {
            ExprKind::And(operands) | ExprKind::Or(operands) => {
                let tests: Vec<_> = operands.iter().map(|operand| self.range_test(operand, bounds)).try_collect()?;
                let connect = if matches!(condition.kind, ExprKind::And(_)) { Sql::all } else { Sql::any };
                return Ok(tests.into_iter().collect::<Option<Vec<_>>>().map(|tests| connect(&tests)));
            }
            ExprKind::InList(operand, values) if (1..=MOST_LISTED).contains(&values.len()) => {
                let literals = values.iter().map(|value| Expr::literal(value.clone(), operand.ty));
                let equalities = literals.map(|value| Expr::compare(CompareOp::Eq, (**operand).clone(), value));
                return self.range_test(&Expr::or(equalities.collect()), bounds);
            }
            ExprKind::Compare(op, left, right) if is_column(left) && is_fixed(right) => (*op, left, right),
            ExprKind::Compare(op, left, right) if is_column(right) && is_fixed(left) => (op.flipped(), right, left),
            _ => return Ok(None),
        };
        let mut compare = |bound: &Columns, op| {
            self.within(&[bound], |builder| builder.expr(&Expr::compare(op, (**column).clone(), (**fixed).clone())))
        };
        let [low, high] = bounds;
        Ok(Some(match op {
            CompareOp::Lt | CompareOp::Le => compare(low, op)?,
            CompareOp::Gt | CompareOp::Ge => compare(high, op)?,
            CompareOp::Eq => Sql::all(&[compare(low, CompareOp::Le)?, compare(high, CompareOp::Ge)?]),
            CompareOp::Ne | CompareOp::Same => return Ok(None),
        }))
    }

    /// The query for whether the segments are both exact and cheaper than the table.
    fn test(&self, reading: &Reading<'_>, demand: &Demand) -> String {
        let Reading { segments, columns, .. } = reading;
        let sought = columns.iter().filter(|(column, _)| column.is_some_and(|column| demand.sought.contains(&column)));
        let last = columns.iter().filter(|(column, _)| column.is_some()).map(|(_, held)| held.position + 1).max();
        let values: usize = columns.iter().map(|(_, held)| 1 + usize::from(held.is_long())).sum();
        let arguments = [
            segments.regclass(),
            format!("CAST(ARRAY[{}] AS TEXT[])", sought.map(|(_, held)| self.dialect.text(&held.name)).join(", ")),
            format!("{}, {}", TABLE_ROW + TABLE_VALUE * last.unwrap_or(0), SEGMENT_ROW + SEGMENT_VALUE * values),
            format!("COUNT(*), SUM(s.size), SUM(s.size) FILTER (WHERE {})", reading.is_touched()),
        ];
        let call = segments.object("are_cheaper") + &layout::block(&arguments.join(",\n"));
        format!("SELECT {call}\n{}", reading.matching(None))
    }

    /// The test on its own. It locks the table first, as everything that locks the view's tables does.
    fn question(&self, reading: &Reading<'_>, demand: &Demand) -> String {
        let (test, table) = (layout::block(&self.test(reading, demand)), &reading.segments.table);
        format!("SELECT {test}\nFROM (SELECT COUNT(*) FROM {table} WHERE FALSE) AS locked")
    }
}

impl Reading<'_> {
    /// `names` are those of the table's columns.
    fn select(&self, names: &[String], test: &str) -> String {
        let select = |first: &str, item: &dyn Fn(&Held) -> String| {
            let items = self.columns.iter().map(|(_, held)| item(held));
            layout::clause("SELECT", &[first.to_owned()].into_iter().chain(items).collect_vec())
        };
        let unnested = |held: &Held| format!("unnest(s.{}) AS {}", held.field("values"), held.field("value"));
        let stored =
            select("FALSE AS is_segments", &|held| format!("t.{} AS {}", names[held.position], held.field("value")));
        let stored = format!("{stored}\nFROM {} AS t", self.segments.table);
        let untouched = format!("{}\n{}", select("TRUE", &unnested), self.matching(Some("NOT ")));

        let touched = format!("{}\n{}", select("1 AS sign", &unnested), self.matching(Some("")));
        let changes =
            format!("{}\nFROM {}", select("sign", &|held| held.field("value")), self.segments.object("changes"));
        // The server moves no condition below an `unnest`, so none that can fail meets a row that is gone.
        let repeated =
            |held: &Held| format!("unnest(array_fill(c.{}, ARRAY[CAST(SUM(c.sign) AS INT)]))", held.field("value"));
        let signed = layout::block(&format!("{touched}\nUNION ALL\n{changes}"));
        let mut summed = vec![select("TRUE", &repeated), format!("FROM {signed} AS c")];
        summed.extend(conditions_clause("WHERE", &self.on_values));
        summed
            .push(layout::clause("GROUP BY", &self.columns.iter().flat_map(|(_, held)| identity(held)).collect_vec()));
        summed.push("HAVING SUM(c.sign) > 0".to_owned());

        let union = layout::block(&[stored, untouched, summed.join("\n")].join("\nUNION ALL\n"));
        let items = self.columns.iter().map(|(_, held)| format!("{} AS {}", held.field("value"), names[held.position]));
        let list = layout::clause("SELECT", &items.collect_vec());
        format!("{list}\nFROM {union} AS parts\nWHERE is_segments = {}", layout::block(test))
    }

    /// FROM and WHERE for the segments whose ranges match. `touched` precedes the test of whether they are touched.
    fn matching(&self, touched: Option<&str>) -> String {
        let touched = touched.map(|prefix| Sql::keyword(format!("{prefix}{}", self.is_touched())));
        let conditions = self.on_ranges.iter().cloned().chain(touched).collect_vec();
        let from = format!("FROM {} AS s", self.segments.object("segments"));
        [from].into_iter().chain(conditions_clause("WHERE", &conditions)).join("\n")
    }

    fn is_touched(&self) -> String {
        let (function, first) = (self.segments.object("is_touched"), &self.segments.columns[0]);
        format!("{function}(s.{}, s.{}, s.has_nulls)", first.field("low"), first.field("high"))
    }
}

/// What tells a column's values apart, even those that are equal, such as 0 and -0, or a day and 24 hours.
fn identity(held: &Held) -> impl Iterator<Item = String> {
    let value = format!("c.{}", held.field("value"));
    let form = match held.ty {
        Type::Real | Type::Double => Some("float8send"),
        Type::Interval => Some("interval_send"),
        Type::Decimal(_) => Some("scale"),
        _ => None,
    };
    let form = form.map(|function| format!("{function}({value})"));
    [value].into_iter().chain(form)
}

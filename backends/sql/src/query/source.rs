//! The operators that bring rows in: tables, constant rows and table functions.

use itertools::Itertools;
use xdb_ir::catalog::Table;
use xdb_ir::{ColumnId, ColumnSet, Constant, Expr, NodeId, Op, ScanField, SetOperator, Type, Value};

use super::block::{From, Select};
use super::relation::{Field, Relation, aliased};
use super::{Block, Builder, Columns, Names};
use crate::settings::Setting;
use crate::sql::{Facts, Form, Sql};
use crate::{Construct, Dialect, Result, layout};

/// The table functions that PostgreSQL has.
const POSTGRES_FUNCTIONS: [&str; 8] = [
    "generate_series",
    "regexp_split_to_table",
    "string_to_table",
    "json_array_elements",
    "json_array_elements_text",
    "json_each",
    "json_each_text",
    "json_object_keys",
];

impl Builder<'_> {
    pub(super) fn scan(
        &mut self,
        id: NodeId,
        table: &Table,
        fields: &[(ColumnId, ScanField)],
        needed: &ColumnSet,
        alias: Option<&str>,
    ) -> Result<Block> {
        // MariaDB's DELETE gives its table no alias.
        let is_target = fields.iter().any(|(_, field)| *field == ScanField::RowId);
        let physical = self.emitter.physical(table).map(|physical| physical.name.name).filter(|_| is_target);
        let own_name = physical.as_ref().unwrap_or(&table.name.name);
        let alias = self.aliases.take(alias.filter(|_| !is_target).unwrap_or(own_name));
        let fields = fields.iter().copied().filter(|(column, _)| needed.contains(column)).collect_vec();
        if let Some(block) = self.scan_segments(id, table, &fields, &alias)? {
            return Ok(block);
        }
        let (names, mut columns) = (self.emitter.column_names(table)?, Columns::new());
        for (column, field) in fields {
            let value = match field {
                ScanField::Column(position) => {
                    let (declared, stored) =
                        (&table.columns[position], Sql::column(&alias, &names[position], Form::Stored));
                    Sql { nullable: declared.nullable, ..self.stored_value(stored, declared.ty)? }
                }
                ScanField::RowId => self.row_id(table, &alias)?,
            };
            columns.insert(column, value);
        }
        let items = vec![aliased(&self.emitter.table_name(table)?, &alias)];
        Ok(Block { columns, from: From { items, aliases: vec![alias], ..From::default() }, ..Block::default() })
    }

    /// A value that tells the table's rows apart. It is only compared with others of its kind.
    pub fn row_id(&self, table: &Table, alias: &str) -> Result<Sql> {
        let column = |name: &str| Sql::column(alias, name, Form::Stored);
        if !self.dialect.is_mysql() {
            // The partitions of one table can have rows at the same place.
            return Ok(Sql {
                nullable: false,
                ..Sql::atom("CAST(ROW($0, $1) AS TEXT)", &[&column("tableoid"), &column("ctid")])
            });
        }
        let identifies = |positions: &&Vec<usize>| positions.iter().all(|&position| !table.columns[position].nullable);
        let Some(key) = table.keys.iter().map(|key| &key.columns).find(identifies) else {
            let reason = format!("it must find the rows of `{}` again, and that table has no primary key", table.name);
            return self.dialect.refuse(Construct::Statement, reason);
        };
        let names = self.emitter.column_names(table)?;
        let id = match &key.iter().map(|&position| column(&names[position])).collect_vec()[..] {
            [only] => only.clone(),
            several => Sql::call("JSON_ARRAY", several).cast("BINARY"),
        };
        Ok(Sql { nullable: false, ..id })
    }

    pub(super) fn values(
        &mut self,
        columns: &[ColumnId],
        rows: &[Vec<Constant>],
        needed: &ColumnSet,
        alias: Option<&str>,
    ) -> Result<Block> {
        let (positions, columns): (Vec<usize>, Vec<ColumnId>) =
            columns.iter().enumerate().filter(|(_, column)| needed.contains(column)).unzip();
        let literals = |row: Option<&Vec<Constant>>| -> Result<Columns> {
            let literal = |(&position, &column): (&usize, &ColumnId)| {
                let value = row.map_or(Value::Null, |row| row[position].clone());
                Ok((column, self.literal(&value, self.plan.column_type(column))?))
            };
            positions.iter().zip(&columns).map(literal).collect()
        };
        if rows.len() <= 1 {
            let conditions = rows.is_empty().then(|| Sql::keyword("FALSE")).into_iter().collect();
            return Ok(Block { columns: literals(rows.first())?, conditions, ..Block::default() });
        }
        let rows: Vec<Columns> = rows.iter().map(|row| literals(Some(row))).try_collect()?;
        if self.dialect.is_mysql() {
            let branch = |_: &mut Self, row: usize| Ok((Block::default(), rows[row].values().cloned().collect()));
            return self.compound(SetOperator::UnionAll, &columns, rows.len(), branch, alias);
        }
        let mut fields = self.fields(&columns);
        for field in &mut fields {
            field.nullable = field.column.is_some_and(|column| rows.iter().any(|row| row[&column].nullable));
        }
        let row =
            |row: &Columns| if row.is_empty() { "(1)".to_owned() } else { format!("({})", row.values().join(", ")) };
        let list = layout::parenthesized(&layout::clause("VALUES", &rows.iter().map(row).collect_vec()));
        let (relation, alias) = (Relation::new(String::new(), fields), self.aliases.take(alias.unwrap_or("v")));
        Ok(relation.read(format!("{list} AS {alias} ({})", relation.field_names()), alias, Facts::default()))
    }

    pub(super) fn expand(&mut self, id: NodeId, alias: Option<&str>) -> Result<Block> {
        let node = &self.plan[id];
        let Op::Expand { function, args, columns, ordinality } = &node.op else {
            unreachable!("the caller matched it")
        };
        let input = self.block(node.inputs[0])?;
        let input = self.simple(input)?;
        let mut block = self.ready(input, args)?;
        let outputs = columns.iter().chain(ordinality).copied().collect_vec();
        let (name, alias) = (function.name(), alias.unwrap_or(function.name()));
        let rows = self.within(&[&block.columns], |builder| match builder.dialect.is_mysql() {
            true if function.is_integer_series() => builder.integer_series(args, &outputs, alias),
            false if builder.dialect == Dialect::Postgres && POSTGRES_FUNCTIONS.contains(&name) => {
                let args: Vec<Sql> = args.iter().map(|arg| builder.typed(arg)).try_collect()?;
                let mut call = Sql::call(name, &args);
                if ordinality.is_some() {
                    call.text += " WITH ORDINALITY";
                }
                if builder.plan.column_type(columns[0]) == Type::TimestampTz {
                    builder.settings.insert(Setting::TimeZone);
                }
                let (relation, alias) =
                    (Relation::new(String::new(), builder.fields(&outputs)), builder.aliases.take(alias));
                Ok(relation.read(format!("{call} AS {alias} ({})", relation.field_names()), alias, call.facts))
            }
            _ => builder.dialect.refuse_call(name, "the server has no such table function"),
        })?;
        block.from.append(rows.from);
        block.columns.extend(rows.columns);
        Ok(block)
    }

    /// Fields for these columns, about which nothing is known. There is always at least one.
    pub(super) fn fields(&self, columns: &[ColumnId]) -> Vec<Field> {
        let mut names = Names::new(self.dialect);
        let mut field = |column: Option<ColumnId>| {
            let name = names.take(column.map_or("one", |column| self.plan.column_name(column)));
            Field { column, name, nullable: true, is_exact: false }
        };
        if columns.is_empty() { vec![field(None)] } else { columns.iter().map(|&column| field(Some(column))).collect() }
    }

    /// `generate_series` as a recursive query. `outputs` has the value's column, and then perhaps its position's.
    fn integer_series(&mut self, args: &[Expr], outputs: &[ColumnId], alias: &str) -> Result<Block> {
        let bounds: Option<Vec<i64>> = args.iter().map(|arg| self.integer(arg)).collect();
        let (first, last, step) = match bounds.as_deref() {
            Some(&[first, last]) => (first, last, 1),
            Some(&[first, last, step]) if step != 0 => (first, last, step),
            _ => return self.dialect.refuse_call("generate_series", "its arguments must be constants there"),
        };
        let span = i128::from(last) - i128::from(first);
        let count = if span != 0 && (span < 0) != (step < 0) { 0 } else { span / i128::from(step) + 1 };
        self.settings.insert(Setting::RecursionDepth);
        let relation = Relation::new(String::new(), self.fields(outputs));
        let values = [format!("{first} + (n - 1) * {step}"), "n".to_owned()];
        let list =
            relation.fields.iter().zip(values).map(|(field, value)| format!("{value} AS {}", field.name)).join(", ");
        let rounds = format!(
            "SELECT CAST(1 AS DECIMAL(19,0)) DIV 1 FROM DUAL WHERE {count} > 0\nUNION ALL\nSELECT n + 1 FROM counter WHERE n < {count}"
        );
        let text = format!("WITH RECURSIVE counter (n) AS {}\nSELECT {list} FROM counter", layout::block(&rounds));
        self.read_subquery(&relation, Select { text, facts: Facts::default(), is_plain: false }, Some(alias), "")
    }
}

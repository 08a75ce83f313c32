//! DESCRIBE and the views of `information_schema`, which are constants made from the catalog.

use std::sync::Arc;

use itertools::Itertools;
use xdb_grammar::ast::Name;
use xdb_ir::catalog::{Column, TableName};
use xdb_ir::{Constant, Op, Type, Value};

use super::scope::Field;
use super::{Lowered, Lowerer, Relation};
use crate::Code;
use crate::catalog::{DEFAULT_SCHEMA, INFORMATION_SCHEMA, Kind, Object, Objects, StoredTable};
use crate::diagnostic::Problem;
use crate::names::closest;

/// What the `…_catalog` columns hold.
const CATALOG_NAME: &str = "xdb";

type Rows = Vec<Vec<Constant>>;

struct InformationView {
    name: &'static str,
    columns: &'static [&'static str],
    rows: fn(&Object) -> Rows,
}

const VIEWS: &[InformationView] = &[
    InformationView { name: "schemata", columns: &["catalog_name", "schema_name"], rows: schemata },
    InformationView {
        name: "tables",
        columns: &["table_catalog", "table_schema", "table_name", "table_type"],
        rows: tables,
    },
    InformationView {
        name: "views",
        columns: &["table_catalog", "table_schema", "table_name", "view_definition"],
        rows: views,
    },
    InformationView {
        name: "columns",
        columns: &[
            "table_catalog",
            "table_schema",
            "table_name",
            "column_name",
            "ordinal_position",
            "column_default",
            "is_nullable",
            "data_type",
            "character_maximum_length",
            "numeric_precision",
            "numeric_scale",
        ],
        rows: columns,
    },
    InformationView {
        name: "routines",
        columns: &[
            "routine_catalog",
            "routine_schema",
            "routine_name",
            "routine_type",
            "data_type",
            "routine_definition",
        ],
        rows: routines,
    },
    InformationView {
        name: "table_constraints",
        columns: &[
            "constraint_catalog",
            "constraint_schema",
            "constraint_name",
            "table_catalog",
            "table_schema",
            "table_name",
            "constraint_type",
        ],
        rows: table_constraints,
    },
    InformationView {
        name: "key_column_usage",
        columns: &[
            "constraint_catalog",
            "constraint_schema",
            "constraint_name",
            "table_catalog",
            "table_schema",
            "table_name",
            "column_name",
            "ordinal_position",
        ],
        rows: key_column_usage,
    },
];

/// Every other column is TEXT.
const INTEGER_COLUMNS: &[&str] =
    &["ordinal_position", "character_maximum_length", "numeric_precision", "numeric_scale"];

const DESCRIBE_COLUMNS: &[&str] = &["column_name", "column_type", "nullable", "key", "default"];

impl Lowerer<'_> {
    pub(super) fn information(&mut self, name: &Name) -> Lowered<Relation> {
        let Some(view) = VIEWS.iter().find(|view| name.last().is(view.name)) else {
            let problem = Problem::new(Code::UnknownTable, name.span(), format!("unknown table `{name}`"));
            return Err(self.report(match closest(&name.last().text, VIEWS.iter().map(|view| view.name)) {
                Some(similar) => problem.replace_with(format!("{INFORMATION_SCHEMA}.{similar}")),
                None => problem.note(format!("there are {}", VIEWS.iter().map(|view| view.name).join(", "))),
            }));
        };
        Ok(self.constants(view.columns, all_rows(self.objects, view.rows)))
    }

    pub(crate) fn describe(&mut self, name: &Name) -> Lowered<Relation> {
        let key = self.key(Kind::Relation, name)?;
        let Some(Object::Table(stored)) = self.objects.get(&key) else {
            let relation = self.named_relation(name)?.relation;
            return self.describe_rows(&relation);
        };
        let StoredTable { table, defaults, .. } = &**stored;
        let rows = table.columns.iter().zip(defaults).enumerate().map(|(position, (column, default))| {
            let key = table.keys.iter().filter(|key| key.columns.contains(&position)).max_by_key(|key| key.primary);
            description(column, key.map(|key| key_kind(key.primary)), default.as_deref())
        });
        Ok(self.constants(DESCRIBE_COLUMNS, rows.collect()))
    }

    pub(crate) fn describe_rows(&mut self, relation: &Relation) -> Lowered<Relation> {
        let rows =
            self.field_types(relation)?.into_iter().map(|(name, ty)| description(&Column::new(name, ty), None, None));
        Ok(self.constants(DESCRIBE_COLUMNS, rows.collect()))
    }

    fn constants(&mut self, names: &[&str], rows: Rows) -> Relation {
        let type_of = |name| if INTEGER_COLUMNS.contains(name) { Type::Int } else { Type::Text };
        let columns = names.iter().map(|name| self.plan.new_column(*name, type_of(name))).collect_vec();
        let fields = names.iter().zip(&columns).map(|(name, &column)| Field::new(*name, Ok(column))).collect();
        Relation { node: self.add(Op::Values { columns, rows: rows.into() }, Vec::new()), fields, open: false }
    }
}

fn all_rows(objects: &Objects, rows: fn(&Object) -> Rows) -> Rows {
    let built_in = [DEFAULT_SCHEMA, INFORMATION_SCHEMA].map(|name| Object::Schema(name.into()));
    built_in.iter().chain(objects.iter().map(|(_, object)| object)).flat_map(rows).collect()
}

fn schemata(object: &Object) -> Rows {
    let Object::Schema(name) = object else { return Vec::new() };
    vec![vec![text(CATALOG_NAME), text(name)]]
}

fn tables(object: &Object) -> Rows {
    match object {
        Object::Table(stored) if stored.table.files().is_some() => vec![row(&stored.table.name, [text("FOREIGN")])],
        Object::Table(stored) if stored.derivation.is_some() => {
            vec![row(&stored.table.name, [text("MATERIALIZED VIEW")])]
        }
        Object::Table(stored) => vec![row(&stored.table.name, [text("BASE TABLE")])],
        Object::View(view) => vec![row(&view.definition.name, [text("VIEW")])],
        _ => Vec::new(),
    }
}

fn views(object: &Object) -> Rows {
    let Object::View(view) = object else { return Vec::new() };
    vec![row(&view.definition.name, [text(&view.definition.text[view.query().span.range()])])]
}

fn columns(object: &Object) -> Rows {
    let (name, columns, defaults): (_, _, &[Option<Arc<str>>]) = match object {
        Object::Table(stored) => (&stored.table.name, stored.table.columns.clone(), &stored.defaults),
        Object::View(view) => {
            (&view.definition.name, view.columns.iter().map(|(name, ty)| Column::new(name.clone(), *ty)).collect(), &[])
        }
        _ => return Vec::new(),
    };
    let rows = columns.iter().enumerate().map(|(position, column)| {
        let (length, precision, scale) = match column.ty {
            Type::Varchar(length) => (length, None, None),
            Type::Char(length) => (Some(length), None, None),
            Type::Decimal(decimal) => (None, Some(decimal.precision.into()), Some(decimal.scale.into())),
            Type::SmallInt => (None, Some(16), Some(0)),
            Type::Int => (None, Some(32), Some(0)),
            Type::BigInt => (None, Some(64), Some(0)),
            Type::Real => (None, Some(24), None),
            Type::Double => (None, Some(53), None),
            _ => (None, None, None),
        };
        let default = defaults.get(position).and_then(Option::as_deref).map_or(Value::Null, text);
        let described = [
            text(&column.name),
            ordinal(position),
            default,
            yes_or_no(column.nullable),
            text(&standard_name(column.ty)),
        ];
        let sizes = [length, precision, scale]
            .map(|size: Option<u32>| size.map_or(Value::Null, |size| Value::Int(size.into())));
        row(name, described.into_iter().chain(sizes))
    });
    rows.collect()
}

fn routines(object: &Object) -> Rows {
    let Object::Function(routine) = object else { return Vec::new() };
    let returns = routine.returns.map_or_else(|| "table".to_owned(), standard_name);
    vec![row(&routine.definition.name, [text("FUNCTION"), text(&returns), text(&routine.definition.text)])]
}

fn table_constraints(object: &Object) -> Rows {
    let Object::Table(stored) = object else { return Vec::new() };
    let keys = stored.table.keys.iter().zip(&stored.key_names);
    keys.map(|(key, name)| constraint_row(stored, name, [text(key_kind(key.primary))])).collect()
}

fn key_column_usage(object: &Object) -> Rows {
    let Object::Table(stored) = object else { return Vec::new() };
    let usages = stored.table.keys.iter().zip(&stored.key_names).flat_map(|(key, name)| {
        let columns = key.columns.iter().map(|&column| &stored.table.columns[column].name).enumerate();
        columns.map(|(position, column)| constraint_row(stored, name, [text(column), ordinal(position)]))
    });
    usages.collect()
}

fn constraint_row(stored: &StoredTable, name: &Arc<str>, rest: impl IntoIterator<Item = Constant>) -> Vec<Constant> {
    row(&TableName { name: name.clone(), ..stored.table.name.clone() }, row(&stored.table.name, rest))
}

/// The three parts of a name, then the rest.
fn row(name: &TableName, rest: impl IntoIterator<Item = Constant>) -> Vec<Constant> {
    [CATALOG_NAME, name.schema.as_deref().unwrap_or(DEFAULT_SCHEMA), &name.name]
        .map(text)
        .into_iter()
        .chain(rest)
        .collect()
}

fn description(column: &Column, key: Option<&str>, default: Option<&str>) -> Vec<Constant> {
    let [key, default] = [key, default].map(|value| value.map_or(Value::Null, text));
    vec![text(&column.name), text(&column.ty.to_string()), yes_or_no(column.nullable), key, default]
}

fn key_kind(primary: bool) -> &'static str {
    if primary { "PRIMARY KEY" } else { "UNIQUE" }
}

/// The name that PostgreSQL's `information_schema` has for the type.
fn standard_name(ty: Type) -> String {
    let name = match ty {
        Type::Int => "integer",
        Type::Decimal(_) => "numeric",
        Type::Varchar(_) => "character varying",
        Type::Char(_) => "character",
        Type::Time => "time without time zone",
        Type::Timestamp => "timestamp without time zone",
        Type::TimestampTz => "timestamp with time zone",
        other => return other.to_string().to_lowercase(),
    };
    name.to_owned()
}

fn text(text: &str) -> Constant {
    Value::text(text.to_owned())
}

fn ordinal(position: usize) -> Constant {
    Value::Int(position as i64 + 1)
}

fn yes_or_no(yes: bool) -> Constant {
    text(if yes { "YES" } else { "NO" })
}

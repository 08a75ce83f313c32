//! Writes the statement that declares a table or a connection as it is now.

use itertools::Itertools;
use xdb_ir::catalog::{Column, Placement, Table};
use xdb_ir::partition::{Partitioning, Scheme};
use xdb_ir::scalar::{self, Env, Volatility};
use xdb_ir::statement::{Connection, Password, Statement};
use xdb_ir::view::Retention;
use xdb_ir::{CastMode, Constant, Expr, ExprKind, Type, Value};

use super::{Catalog, StoredTable};

/// It fails, with the reason, if the statement would not mean the same in another process.
pub(super) fn table(stored: &StoredTable, catalog: &Catalog) -> Result<String, String> {
    let table = &stored.table;
    let mut parts = Vec::new();
    for (column, written) in table.columns.iter().zip(&stored.defaults) {
        let default = column.default.as_ref().map(|default| default_clause(column, default, written.as_deref()));
        let not_null = if column.nullable { "" } else { " NOT NULL" };
        let (name, ty) = (quoted(&column.name), type_name(column));
        parts.push(format!("{name} {ty}{not_null}{}", default.transpose()?.unwrap_or_default()));
    }
    for (key, name) in table.keys.iter().zip(&stored.key_names) {
        let columns = key.columns.iter().map(|&column| quoted(&table.columns[column].name)).join(", ");
        parts.push(format!(
            "CONSTRAINT {} {} ({columns})",
            quoted(name),
            if key.primary { "PRIMARY KEY" } else { "UNIQUE" }
        ));
    }
    let name = table.name.schema.iter().chain([&table.name.name]).map(|part| quoted(part)).join(".");
    let kind = if table.files().is_some() { "EXTERNAL TABLE" } else { "TABLE" };
    let retention = stored.retention.map(|Retention { column, period }| {
        let period = scalar::display(&Value::Interval(period), Type::Interval).to_string();
        format!(" RETAIN {} ON {}", string(&period), quoted(&table.columns[column].name))
    });
    Ok(format!(
        "CREATE {kind} {name} ({}){}{}",
        parts.join(", "),
        placement(stored, catalog)?,
        retention.unwrap_or_default()
    ))
}

pub(super) fn connection(connection: &Connection) -> String {
    let clause = |words: &str, value: Option<&String>| value.map(|value| format!(" {words} {}", string(value)));
    let password = match &connection.password {
        Some(Password::Literal(text)) => clause("PASSWORD", Some(text)),
        Some(Password::Env(name)) => clause("PASSWORD ENV", Some(name)),
        None => None,
    };
    let clauses = [clause("USER", connection.user.as_ref()), password, clause("STORE", connection.store.as_ref())];
    format!(
        "CREATE CONNECTION {} URL {}{}",
        quoted(&connection.name),
        string(&connection.url),
        clauses.iter().flatten().join("")
    )
}

/// A name in quotes, which no keyword of a later release can clash with.
pub(super) fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

fn string(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

fn placement(stored: &StoredTable, catalog: &Catalog) -> Result<String, String> {
    Ok(match &stored.table.placement {
        Placement::Local => String::new(),
        Placement::Files(file) if file.options.is_empty() => format!(" LOCATION {}", string(&file.path)),
        Placement::Files(file) => {
            let mut options = file.options.iter().map(|option| match &option.values[..] {
                [] => quoted(&option.name),
                [value] => format!("{} = {}", quoted(&option.name), string(value)),
                values => {
                    format!("{} = ({})", quoted(&option.name), values.iter().map(|value| string(value)).join(", "))
                }
            });
            format!(" LOCATION {} WITH ({})", string(&file.path), options.join(", "))
        }
        Placement::Connection(name) => format!(" IN CONNECTION {}", quoted(name)),
        Placement::Replicated(names) => {
            format!(" REPLICATED IN CONNECTION {}", names.iter().map(|name| quoted(name)).join(", "))
        }
        Placement::Partitioned(partitioning) => {
            format!(" PARTITIONED BY {}", partitioned(&stored.table, partitioning, catalog)?)
        }
    })
}

fn partitioned(table: &Table, partitioning: &Partitioning, catalog: &Catalog) -> Result<String, String> {
    let names =
        |table: &Table, positions: &[usize]| positions.iter().map(|&at| quoted(&table.columns[at].name)).join(", ");
    let key = names(table, &partitioning.columns);
    let constant = |value: &Constant, part: usize| match value {
        Value::Null => "NULL".to_owned(),
        _ => string(&scalar::display(value, table.columns[partitioning.columns[part]].ty).to_string()),
    };
    let bound = |position: usize| match &partitioning.scheme {
        Scheme::Range(bounds) => {
            let limit = |(part, value): (usize, &Option<Constant>)| {
                value.as_ref().map_or("MAXVALUE".to_owned(), |value| constant(value, part))
            };
            format!(" VALUES LESS THAN ({})", bounds[position].iter().enumerate().map(limit).join(", "))
        }
        Scheme::List { default, .. } if *default == Some(position) => " DEFAULT".to_owned(),
        Scheme::List { values, .. } => {
            format!(" VALUES IN ({})", values[position].iter().map(|value| constant(value, 0)).join(", "))
        }
        _ => String::new(),
    };
    let method = match partitioning.scheme {
        Scheme::Hash => "HASH",
        Scheme::Range(_) => "RANGE",
        Scheme::List { .. } => "LIST",
        Scheme::Ref(_) => "REF",
        Scheme::ReverseRef(_) => "RREF",
        Scheme::Existing => "EXISTING",
    };
    if let Some(reference) = partitioning.reference() {
        let parent =
            catalog.tables().find(|other| other.id == reference.table).ok_or("the table that it references is gone")?;
        let name = parent.name.schema.iter().chain([&parent.name.name]).map(|part| quoted(part)).join(".");
        return Ok(format!("{method} ({key} REFERENCES {name} ({}))", names(parent, &reference.columns)));
    }
    let mut partitions = partitioning.partitions.iter().enumerate().map(|(position, partition)| {
        let words = match partition.connections.len() {
            0 => "",
            1 => " IN CONNECTION ",
            _ => " REPLICATED IN CONNECTION ",
        };
        let connections = partition.connections.iter().map(|name| quoted(name)).join(", ");
        format!("{}{}{words}{connections}", quoted(&partition.name), bound(position))
    });
    Ok(format!("{method} ({key}) ({})", partitions.join(", ")))
}

fn type_name(column: &Column) -> String {
    if column.store_as == CastMode::Exact { "DECIMAL".to_owned() } else { column.ty.to_string() }
}

/// The written text may name a parameter or a function that will be gone, or predate a change of the column's type.
/// So it is kept only if it means the same with nothing declared, and else a constant is written as its value.
fn default_clause(column: &Column, default: &Expr, written: Option<&str>) -> Result<String, String> {
    let written = written.unwrap_or("NULL");
    let mut spellings = vec![written.to_owned(), format!("({written})")];
    if let ExprKind::Cast(operand, _) = &default.kind {
        spellings.push(format!("CAST({written} AS {})", operand.ty));
    }
    let means_the_same = |text: &String| {
        let checked =
            Catalog::default().check_stored(&format!("CREATE TABLE t (c {} DEFAULT {text})", type_name(column)));
        matches!(checked, Ok((Statement::CreateTable { table, .. }, _)) if table.columns[0].default.as_ref() == Some(default))
    };
    let constant = || match scalar::evaluate(default, &|_| Value::Null, &Env::default()).ok()? {
        Value::Null => Some("NULL".to_owned()),
        value => Some(string(&scalar::display(&value, column.ty).to_string())),
    };
    let text = spellings.into_iter().find(means_the_same);
    let text = text.or_else(|| (default.volatility() == Volatility::Immutable).then(constant).flatten());
    text.map(|text| format!(" DEFAULT {text}")).ok_or_else(|| {
        format!("the DEFAULT of `{}` is not constant, so it may use only built-in functions", column.name)
    })
}

//! Reads lists, maps and records as JSON, through the `parquet` crate's assembler of rows.

use std::sync::Arc;

use parquet::basic::{ConvertedType, LogicalType};
use parquet::errors::Result;
use parquet::file::metadata::page_index::RowGroupPageIndex;
use parquet::file::properties::ReaderProperties;
use parquet::file::serialized_reader::SerializedRowGroupReader;
use parquet::record::Field;
use parquet::record::reader::{ReaderIter, TreeBuilder};
use parquet::schema::types::{SchemaDescriptor, Type as Node};
use xdb_column::Column;
use xdb_column::scan::VECTOR_ROWS;
use xdb_ir::{Type, Value, scalar};

use super::counts::CheckedGroup;
use super::file::Window;
use super::{Parquet, decode, invalid};
use crate::push_json;

pub struct Nested {
    rows: ReaderIter,
    node: Arc<Node>,
}

impl Nested {
    pub fn open(file: &Parquet, group: usize, field: usize) -> Result<Nested> {
        let root = file.metadata.file_metadata().schema();
        let node = root.get_fields()[field].clone();
        let projection = Node::group_type_builder(root.name()).with_fields(vec![node.clone()]).build()?;
        let stated = file.metadata.row_group(group).total_byte_size();
        let bytes = Arc::new(Window::of_pages(&file.target.file, 0..file.target.file.size, stated));
        let (index, properties) = (RowGroupPageIndex::new(group, None), Arc::new(ReaderProperties::builder().build()));
        let reader = SerializedRowGroupReader::new(bytes, file.metadata.row_group(group), index, properties)?;
        TreeBuilder::new()
            .as_iter(Arc::new(SchemaDescriptor::new(Arc::new(projection))), &CheckedGroup(reader))
            .map(|rows| Nested { rows, node })
    }

    /// The next rows, of those that are left.
    pub fn next(&mut self, left: usize) -> Result<Column> {
        let mut values = Column::new(Type::Json);
        for _ in 0..left.min(VECTOR_ROWS) {
            let row = self.rows.next().ok_or_else(|| invalid("a column has too few rows"))??;
            match row.get_column_iter().next() {
                None | Some((_, Field::Null)) => values.push(&Value::Null),
                Some((_, field)) => values.push(&Value::text(json(field, &self.node)?)),
            }
        }
        Ok(values)
    }
}

/// The assembler drops some logical types, which `node` still has.
fn json(field: &Field, node: &Node) -> Result<String> {
    let scalar = |value: Value<'_>, ty| {
        let mut text = String::new();
        push_json(&mut text, &value, ty);
        text
    };
    let bits = |bits: i128, ty| match super::convert::bounds(ty) {
        Some((least, greatest)) if !(least..=greatest).contains(&bits) => {
            Err(invalid("a nested value is out of range"))
        }
        _ => Ok(scalar(Value::from_bits(bits, ty), ty)),
    };
    let member =
        |key: &str, value, node| Ok(format!("{}:{}", scalar(Value::text(key), Type::Text), json(value, node)?));
    let joined = |open, parts: Result<Vec<String>>, close| Ok(format!("{open}{}{close}", parts?.join(",")));
    let logical = node.get_basic_info().logical_type_ref();
    let moment = match logical {
        Some(LogicalType::Time(_)) => Some(Type::Time),
        Some(LogicalType::Timestamp(stamp)) if stamp.is_adjusted_to_u_t_c => Some(Type::TimestampTz),
        Some(LogicalType::Timestamp(_)) => Some(Type::Timestamp),
        _ => None,
    };
    let timestamp = moment.unwrap_or(Type::Timestamp);
    match field {
        Field::Group(row) => {
            let members =
                row.get_column_iter().enumerate().map(|(at, (name, value))| member(name, value, child(node, at)));
            joined('{', members.collect(), '}')
        }
        Field::ListInternal(list) => {
            joined('[', list.elements().iter().map(|value| json(value, element(node))).collect(), ']')
        }
        Field::MapInternal(map) => {
            let [keys, values] = [0, 1].map(|at| child(child(node, 0), at));
            let entries = map.entries().iter().map(|(key, value)| match key {
                Field::Str(key) => member(key, value, values),
                key => member(json(key, keys)?.trim_matches('"'), value, values),
            });
            joined('{', entries.collect(), '}')
        }
        &Field::Long(nanos) if moment.is_some() => bits((i128::from(nanos) + 500).div_euclid(1000), timestamp),
        Field::Bytes(bytes) if logical == Some(&LogicalType::Uuid) => {
            let uuid = i128::from_be_bytes(bytes.data().try_into().map_err(|_| invalid("a UUID has not 16 bytes"))?);
            bits(uuid, Type::Uuid)
        }
        Field::Str(text) => Ok(scalar(Value::text(text), Type::Text)),
        Field::Bytes(bytes) => Ok(scalar(Value::Bytes(bytes.data().into()), Type::Bytea)),
        Field::Float16(value) => Ok(scalar(Value::Float(value.to_f64()), Type::Real)),
        Field::Float(value) => Ok(scalar(Value::Float((*value).into()), Type::Real)),
        Field::Double(value) => Ok(scalar(Value::Float(*value), Type::Double)),
        Field::Decimal(decimal) => {
            let ty = Type::decimal(38, u8::try_from(decimal.scale())?);
            Ok(scalar::display(&Value::from_bits(decode::wide(decimal.data(), ty), ty), ty).to_string())
        }
        &Field::Date(days) => bits(days.into(), Type::Date),
        &Field::TimeMillis(millis) => bits(i128::from(millis) * 1000, Type::Time),
        &Field::TimeMicros(micros) => bits(micros.into(), Type::Time),
        &Field::TimestampMillis(millis) => bits(i128::from(millis) * 1000, timestamp),
        &Field::TimestampMicros(micros) => bits(micros.into(), timestamp),
        // NULL, booleans and integers show as they do in JSON.
        _ => Ok(field.to_string()),
    }
}

/// A group's field, or else the node itself.
fn child(node: &Node, position: usize) -> &Node {
    if node.is_group() { node.get_fields().get(position).map_or(node, |field| field) } else { node }
}

/// What a list holds. Old writers leave out one or both of the levels around it.
fn element(list: &Node) -> &Node {
    if list.get_basic_info().converted_type() != ConvertedType::LIST {
        return list;
    }
    let repeated = child(list, 0);
    let is_element = repeated.name() == "array" || repeated.name().ends_with("_tuple");
    if repeated.is_group() && repeated.get_fields().len() == 1 && !is_element { child(repeated, 0) } else { repeated }
}

//! Reads lists, maps and records as JSON, through the `parquet` crate's assembler of rows.

use std::sync::Arc;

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

pub struct Nested(ReaderIter);

impl Nested {
    pub fn open(file: &Parquet, group: usize, field: usize) -> Result<Nested> {
        let root = file.metadata.file_metadata().schema();
        let projection =
            Node::group_type_builder(root.name()).with_fields(vec![root.get_fields()[field].clone()]).build()?;
        let stated = file.metadata.row_group(group).total_byte_size();
        let bytes = Arc::new(Window::of_pages(&file.target.file, 0..file.target.file.size, stated));
        let (index, properties) = (RowGroupPageIndex::new(group, None), Arc::new(ReaderProperties::builder().build()));
        let reader = SerializedRowGroupReader::new(bytes, file.metadata.row_group(group), index, properties)?;
        TreeBuilder::new()
            .as_iter(Arc::new(SchemaDescriptor::new(Arc::new(projection))), &CheckedGroup(reader))
            .map(Nested)
    }

    /// The next rows, of those that are left.
    pub fn next(&mut self, left: usize) -> Result<Column> {
        let mut values = Column::new(Type::Json);
        for _ in 0..left.min(VECTOR_ROWS) {
            let row = self.0.next().ok_or_else(|| invalid("a column has too few rows"))??;
            match row.get_column_iter().next() {
                None | Some((_, Field::Null)) => values.push(&Value::Null),
                Some((_, field)) => values.push(&Value::text(json(field)?)),
            }
        }
        Ok(values)
    }
}

fn json(field: &Field) -> Result<String> {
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
    let member = |key: &str, value| Ok(format!("{}:{}", scalar(Value::text(key), Type::Text), json(value)?));
    let joined = |open, parts: Result<Vec<String>>, close| Ok(format!("{open}{}{close}", parts?.join(",")));
    match field {
        Field::Group(row) => joined('{', row.get_column_iter().map(|(name, value)| member(name, value)).collect(), '}'),
        Field::ListInternal(list) => joined('[', list.elements().iter().map(json).collect(), ']'),
        Field::MapInternal(map) => {
            let entries = map.entries().iter().map(|(key, value)| match key {
                Field::Str(key) => member(key, value),
                key => member(json(key)?.trim_matches('"'), value),
            });
            joined('{', entries.collect(), '}')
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
        &Field::TimestampMillis(millis) => bits(i128::from(millis) * 1000, Type::Timestamp),
        &Field::TimestampMicros(micros) => bits(micros.into(), Type::Timestamp),
        // NULL, booleans and integers show as they do in JSON.
        _ => Ok(field.to_string()),
    }
}

//! What a Parquet column means, in FunSQL's types.

use parquet::basic::{ConvertedType, LogicalType, TimeUnit, Type as Physical};
use parquet::schema::types::{ColumnDescriptor, SchemaDescriptor};
use xdb_ir::scalar::{self, Coercion};
use xdb_ir::{DecimalType, Type};

/// A column of the file that holds one value a row.
#[derive(Clone, Copy)]
pub struct Leaf {
    pub index: usize,
    pub optional: bool,
    /// The type that it is decoded as.
    pub ty: Type,
    pub unit: Unit,
}

/// What a stored integer counts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unit {
    /// What its type counts.
    Same,
    Unsigned,
    Millis,
    Nanos,
}

impl Leaf {
    /// The type of a top-level field, when no table gives one. It has none if it holds only NULLs, or cannot be read.
    pub fn natural_type(schema: &SchemaDescriptor, field: usize) -> Option<Type> {
        let Some(index) = flat_column(schema, field) else { return Some(Type::Json) };
        let column = schema.column(index);
        Some(match (meaning(&column, Type::Bytea)?.0, column.converted_type()) {
            _ if column.logical_type_ref() == Some(&LogicalType::Unknown) => return None,
            (Type::Decimal(decimal), ConvertedType::DECIMAL) => {
                Type::decimal(column.type_precision() as u8, decimal.scale)
            }
            (_, ConvertedType::JSON) => Type::Json,
            (_, ConvertedType::INT_8 | ConvertedType::INT_16 | ConvertedType::UINT_8) => Type::SmallInt,
            (ty, _) => ty,
        })
    }

    /// The column for a top-level field whose values can be stored as `wanted`. Lists, maps and records have none,
    /// and nor has a field that is [`unreadable`].
    pub fn find(schema: &SchemaDescriptor, field: usize, wanted: Type) -> Result<Option<Leaf>, String> {
        let Some(index) = flat_column(schema, field) else {
            let is_text = wanted == Type::Json || wanted.is_text();
            return if is_text {
                Ok(None)
            } else {
                Err(format!("it holds lists, maps or records, which are JSON and not {wanted}"))
            };
        };
        let column = schema.column(index);
        let Some((ty, unit)) = meaning(&column, wanted) else { return Ok(None) };
        let only_nulls = column.logical_type_ref() == Some(&LogicalType::Unknown);
        let is_assignable = scalar::coercion(ty, wanted).is_some_and(|coercion| coercion <= Coercion::Assignment);
        if !(is_assignable || only_nulls || ty == Type::Text) {
            return Err(format!("the file's {ty} values cannot be stored as {wanted}"));
        }
        Ok(Some(Leaf { index, optional: column.max_def_level() > 0, ty, unit }))
    }
}

fn flat_column(schema: &SchemaDescriptor, field: usize) -> Option<usize> {
    let is_flat = schema.root_schema().get_fields()[field].is_primitive();
    let index = (0..schema.num_columns()).find(|&leaf| schema.get_column_root_idx(leaf) == field);
    index.filter(|&leaf| is_flat && schema.column(leaf).max_rep_level() == 0)
}

/// Why a top-level field cannot be read, which matters only to a query that reads it.
pub fn unreadable(schema: &SchemaDescriptor, field: usize) -> Option<String> {
    let column =
        Some(schema.column(flat_column(schema, field)?)).filter(|column| meaning(column, Type::Bytea).is_none())?;
    let name = column.logical_type_ref().map_or_else(|| column.converted_type().to_string(), |ty| format!("{ty:?}"));
    Some(format!("its Parquet type, {} as {name}, cannot be read", column.physical_type()))
}

/// The `parquet` crate fills in the older, converted type wherever a logical type has one.
fn meaning(column: &ColumnDescriptor, wanted: Type) -> Option<(Type, Unit)> {
    use ConvertedType as C;
    let unit = |unit: &TimeUnit| match unit {
        TimeUnit::MILLIS => Unit::Millis,
        TimeUnit::MICROS => Unit::Same,
        TimeUnit::NANOS => Unit::Nanos,
    };
    let decimal = |precision: u8| {
        let fits = column.type_precision() <= DecimalType::MAX_PRECISION.into();
        let scale = u8::try_from(column.type_scale()).ok().filter(|&scale| fits && scale <= precision)?;
        Some((Type::decimal(precision, scale), Unit::Same))
    };
    let plain = |ty| Some((ty, Unit::Same));
    let is_bytes = matches!(column.physical_type(), Physical::BYTE_ARRAY | Physical::FIXED_LEN_BYTE_ARRAY);
    match (column.logical_type_ref(), column.converted_type(), column.physical_type()) {
        (Some(LogicalType::Time(time)), ..) => Some((Type::Time, unit(&time.unit))),
        (Some(LogicalType::Timestamp(stamp)), ..) => {
            Some((if stamp.is_adjusted_to_u_t_c { Type::TimestampTz } else { Type::Timestamp }, unit(&stamp.unit)))
        }
        (Some(LogicalType::Uuid), ..) => plain(Type::Uuid),
        (Some(LogicalType::Float16), ..) => None,
        (_, C::DECIMAL, _) if is_bytes => decimal(DecimalType::MAX_PRECISION),
        (_, C::DECIMAL, _) => decimal(DecimalType::NARROW_PRECISION),
        (_, C::DATE, _) => plain(Type::Date),
        (_, C::TIME_MILLIS, _) => Some((Type::Time, Unit::Millis)),
        (_, C::TIME_MICROS, _) => plain(Type::Time),
        (_, C::TIMESTAMP_MILLIS, _) => Some((Type::TimestampTz, Unit::Millis)),
        (_, C::TIMESTAMP_MICROS, _) => plain(Type::TimestampTz),
        (_, C::INTERVAL, _) => plain(Type::Interval),
        (_, C::UINT_32, _) => Some((Type::BigInt, Unit::Unsigned)),
        (_, C::UINT_64, _) => Some((Type::decimal(20, 0), Unit::Unsigned)),
        (_, C::UTF8 | C::ENUM | C::JSON, _) => plain(Type::Text),
        (.., Physical::BOOLEAN) => plain(Type::Boolean),
        (.., Physical::INT32) => plain(Type::Int),
        (.., Physical::INT64) => plain(Type::BigInt),
        (.., Physical::INT96) => plain(Type::Timestamp),
        (.., Physical::FLOAT) => plain(Type::Real),
        (.., Physical::DOUBLE) => plain(Type::Double),
        // Old writers do not mark strings as such.
        (None, _, Physical::BYTE_ARRAY) if wanted != Type::Bytea => plain(Type::Text),
        (.., Physical::BYTE_ARRAY | Physical::FIXED_LEN_BYTE_ARRAY) => plain(Type::Bytea),
    }
}

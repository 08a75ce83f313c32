//! Parquet's own types convert to a table's, and damage is an error.

use std::fs::{self, File};
use std::sync::Arc;

use parquet::data_type::{
    ByteArray, ByteArrayType, DataType, DoubleType, FixedLenByteArrayType, Int32Type, Int64Type, Int96, Int96Type,
};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;
use xdb_ir::catalog::Column;
use xdb_ir::{Type, Value};

use super::round_trip::{random_rows, table, write};
use super::{columns, load_rows, shown};

/// Writes a file whose one field is `declaration`, and describes loading it into a column of type `ty`.
fn load_as<T: DataType>(declaration: &str, values: &[T::T], ty: Type) -> String {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("in.parquet");
    let end = if declaration.ends_with('}') { "" } else { ";" };
    let schema = Arc::new(parse_message_type(&format!("message m {{ {declaration}{end} }}")).unwrap());
    let mut file = SerializedFileWriter::new(File::create(&path).unwrap(), schema, Arc::default()).unwrap();
    let mut group = file.next_row_group().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    column.typed::<T>().write_batch(values, Some(&vec![1; values.len()]), Some(&vec![0; values.len()])).unwrap();
    column.close().unwrap();
    group.close().unwrap();
    file.close().unwrap();
    let columns = columns(&[("v", ty)]);
    let outcome = load_rows(&path, &columns, &[]).map_or_else(|error| error, |rows| shown(&rows, &columns));
    format!("{declaration} as {ty}\n    {outcome}\n")
}

#[test]
fn physical_and_logical_types_convert_as_an_assignment_would() {
    let bytes = |bytes: &[u8]| ByteArray::from(bytes.to_vec());
    let interval = bytes(&[14, 0, 0, 0, 3, 0, 0, 0, 0xdc, 5, 0, 0]).into();
    let outcomes = [
        load_as::<Int32Type>("required int32 v (UINT_32)", &[-1], Type::BigInt),
        load_as::<Int64Type>("required int64 v (UINT_64)", &[-1], Type::decimal(20, 0)),
        load_as::<Int64Type>("required int64 v (UINT_64)", &[1, -1], Type::BigInt),
        load_as::<Int64Type>("required int64 v", &[1, 40_000], Type::SmallInt),
        load_as::<Int64Type>("required int64 v", &[5], Type::decimal(30, 0)),
        load_as::<Int64Type>("required int64 v", &[5], Type::Text),
        load_as::<Int64Type>("required int64 v", &[5], Type::Date),
        load_as::<Int32Type>("required int32 v (DECIMAL(9,3))", &[-1235], Type::decimal(9, 2)),
        load_as::<ByteArrayType>("required binary v (DECIMAL(20,2))", &[bytes(&[0xff, 0x38])], Type::decimal(9, 2)),
        load_as::<DoubleType>("required double v", &[0.1], Type::decimal(9, 2)),
        load_as::<Int32Type>("required int32 v (DATE)", &[-1], Type::Timestamp),
        load_as::<Int32Type>("required int32 v (DATE)", &[i32::MAX], Type::Date),
        load_as::<Int32Type>("required int32 v (TIME_MILLIS)", &[1500], Type::Time),
        load_as::<Int64Type>("required int64 v (TIMESTAMP_MILLIS)", &[-1], Type::Timestamp),
        load_as::<Int64Type>("required int64 v (TIMESTAMP_MILLIS)", &[i64::MAX / 2], Type::Timestamp),
        load_as::<Int64Type>("required int64 v (TIMESTAMP(NANOS,false))", &[1_000_001_600], Type::Timestamp),
        load_as::<Int96Type>("required int96 v", &[Int96::from(vec![1_000_000_000, 0, 2_440_589])], Type::Timestamp),
        load_as::<FixedLenByteArrayType>("required fixed_len_byte_array(12) v (INTERVAL)", &[interval], Type::Interval),
        load_as::<ByteArrayType>("required binary v", &[bytes("éé".as_bytes()), bytes(b"a  ")], Type::Varchar(Some(2))),
        load_as::<ByteArrayType>("required binary v (STRING)", &[bytes(b"abc")], Type::Varchar(Some(2))),
        load_as::<ByteArrayType>("required binary v (STRING)", &[bytes(b"\xff")], Type::Text),
        load_as::<ByteArrayType>("required binary v (STRING)", &[bytes(b"2024-01-02")], Type::Date),
        load_as::<ByteArrayType>("required binary v (JSON)", &[bytes(b"{")], Type::Json),
        load_as::<Int32Type>("repeated int32 v", &[1], Type::Int),
        load_as::<Int64Type>("repeated int64 v (TIMESTAMP(NANOS,true))", &[1_000_001_600], Type::Json),
        load_as::<Int64Type>(
            "required group v (LIST) { repeated group list { required int64 element (TIME(NANOS,false)); } }",
            &[1500],
            Type::Json,
        ),
        load_as::<FixedLenByteArrayType>(
            "repeated fixed_len_byte_array(16) v (UUID)",
            &[bytes(&[0xab; 16]).into()],
            Type::Json,
        ),
        load_as::<FixedLenByteArrayType>(
            "required fixed_len_byte_array(2) v (FLOAT16)",
            &[bytes(&[0; 2]).into()],
            Type::Real,
        ),
    ];
    insta::assert_snapshot!(outcomes.concat());
}

#[test]
fn a_null_is_reported_with_its_row() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("in.parquet");
    let column = Column::new("v", Type::Int);
    let rows: Vec<_> = (1..2000).map(|row| vec![if row % 777 == 0 { Value::Null } else { Value::Int(row) }]).collect();
    write(&path, std::slice::from_ref(&column), &rows, &[]).unwrap();
    assert_eq!(
        load_rows(&path, &[Column { nullable: false, ..column }], &[]).unwrap_err(),
        "in.parquet, row 777, column `v`: the value is NULL, and the column is NOT NULL"
    );
}

#[test]
fn a_damaged_file_never_panics_or_loses_rows() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("in.parquet");
    write(&path, &table(), &random_rows(20), &[]).unwrap();
    let sound = fs::read(&path).unwrap();
    let mut rng = fastrand::Rng::with_seed(0);
    for _ in 0..1000 {
        let mut bytes = sound.clone();
        bytes[rng.usize(..sound.len())] = rng.u8(..);
        fs::write(&path, bytes).unwrap();
        match load_rows(&path, &table(), &[]) {
            Ok(rows) => assert_eq!(rows.len(), 20),
            Err(error) => assert!(error.starts_with("in.parquet"), "{error}"),
        }
    }
    for length in [0, 3, sound.len() / 2, sound.len() - 1] {
        fs::write(&path, &sound[..length]).unwrap();
        assert!(load_rows(&path, &table(), &[]).unwrap_err().contains("damaged or is not a Parquet file"));
    }
}

/// PyArrow 26 wrote this file of three integers, with `write_page_checksum`.
const CHECKSUMMED: &[u8] = include_bytes!("checksummed.parquet");

fn load_integers(bytes: &[u8]) -> Result<String, String> {
    let (folder, columns) = (tempfile::tempdir().unwrap(), columns(&[("v", Type::Int)]));
    let path = folder.path().join("in.parquet");
    fs::write(&path, bytes).unwrap();
    load_rows(&path, &columns, &[]).map(|rows| shown(&rows, &columns))
}

#[test]
fn a_changed_value_fails_its_page_checksum() {
    assert_eq!(load_integers(CHECKSUMMED).unwrap(), "1; 287454020; 3");
    let mut bytes = CHECKSUMMED.to_vec();
    bytes[memchr::memmem::find(CHECKSUMMED, &287_454_020i32.to_le_bytes()).unwrap()] ^= 1;
    assert!(load_integers(&bytes).unwrap_err().ends_with("checksum mismatch"));
}

#[test]
fn a_page_that_claims_gigabytes_is_refused_unread() {
    // The first page's header follows the magic number, and its second field is the size.
    let bytes = [&CHECKSUMMED[..7], &[0xfe, 0xff, 0xff, 0xff, 0x0f], &CHECKSUMMED[8..]].concat();
    assert_eq!(
        load_integers(&bytes).unwrap_err(),
        "in.parquet: it is damaged or is not a Parquet file: a page of 18 bytes claims to hold 2147483647"
    );
}

/// Each is a small file from PyArrow in which one count was raised to about a billion.
#[test]
fn a_count_in_a_page_cannot_exhaust_memory() {
    let cases: [(&[u8], _); 3] = [
        (include_bytes!("damaged/nested-dictionary.parquet"), "a dictionary has too few values"),
        (include_bytes!("damaged/string-lengths.parquet"), "the lengths of a page's strings do not fit it"),
        (include_bytes!("damaged/string-prefixes.parquet"), "the lengths of a page's strings do not fit it"),
    ];
    for (bytes, reason) in cases {
        let outcome = super::infer::read("in.parquet", bytes, &[]);
        assert_eq!(outcome, format!("in.parquet: it is damaged or is not a Parquet file: {reason}"));
    }
}

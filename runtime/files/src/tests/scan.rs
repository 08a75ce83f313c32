//! A scan of Parquet gives the rows that pass, whatever its encodings and whichever pages it skips.

use std::fs::File;
use std::sync::Arc;

use itertools::Itertools;
use parquet::basic::Encoding;
use parquet::data_type::{ByteArray, ByteArrayType, DoubleType, Int64Type};
use parquet::file::properties::{WriterProperties, WriterVersion};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;
use xdb_column::scan::{Form, KeyRange, KeySet, Predicate, Request, Source, TextTest, Vector, VectorData, float_key};
use xdb_ir::{ScanField, Type};

use super::columns;
use crate::{Definition, Files, Interrupt, Options};

const ROWS: i64 = 6000;

/// The first column of the rows that a scan gives.
pub fn ids(scan: &dyn Source, predicates: Vec<Predicate>, ranges: Vec<KeyRange>) -> Result<Vec<i64>, String> {
    let request = Request { fields: vec![(ScanField::Column(0), Form::Int)], predicates, ranges };
    let (mut reader, mut vectors, mut ids) = (scan.reader(&request), [Vector::new(&Form::Int)], Vec::new());
    for morsel in 0..scan.morsels() {
        reader.open(morsel).map_err(|error| error.to_string())?;
        while let rows @ 1.. = reader.next(&mut vectors).map_err(|error| error.to_string())? {
            let VectorData::Int(values) = &vectors[0].data else { panic!("not integers") };
            ids.extend(&values[..rows]);
        }
    }
    Ok(ids)
}

pub fn equals(column: usize, text: &str) -> Predicate {
    let (bound, wanted) = (std::ops::Bound::Included(Box::from(text.as_bytes())), text.to_owned());
    let passes = Arc::new(move |string: &[u8]| string == wanted.as_bytes());
    let without = Some((text.as_bytes().into(), false));
    Predicate::Text { column, test: TextTest { passes, without, within: Some(vec![(bound.clone(), bound)]) } }
}

fn tag(id: i64) -> Option<String> {
    (id % 5 != 0 && !(1000..1500).contains(&id)).then(|| format!("a tag that is long {}", id / 40))
}

fn level(id: i64) -> f64 {
    if id % 1777 == 1 { f64::NAN } else { id as f64 }
}

fn write(path: &std::path::Path, properties: WriterProperties) {
    let schema = "message m { required int64 id; optional binary tag (STRING); required double level; }";
    let schema = Arc::new(parse_message_type(schema).unwrap());
    let mut file = SerializedFileWriter::new(File::create(path).unwrap(), schema, Arc::new(properties)).unwrap();
    for ids in (0..ROWS).collect_vec().chunks(2500) {
        let mut group = file.next_row_group().unwrap();
        let tags = ids.iter().filter_map(|&id| tag(id)).map(|tag| ByteArray::from(tag.into_bytes())).collect_vec();
        let present = ids.iter().map(|&id| i16::from(tag(id).is_some())).collect_vec();
        for position in 0..3 {
            let mut column = group.next_column().unwrap().unwrap();
            match position {
                0 => column.typed::<Int64Type>().write_batch(ids, None, None),
                1 => column.typed::<ByteArrayType>().write_batch(&tags, Some(&present), None),
                _ => {
                    column.typed::<DoubleType>().write_batch(&ids.iter().copied().map(level).collect_vec(), None, None)
                }
            }
            .unwrap();
            column.close().unwrap();
        }
        group.close().unwrap();
    }
    file.close().unwrap();
}

#[test]
fn predicates_and_statistics_keep_exactly_the_rows_that_pass() {
    let small = || WriterProperties::builder().set_data_page_row_count_limit(300).set_write_batch_size(100);
    let writers = [
        small(),
        small().set_dictionary_enabled(false),
        small().set_dictionary_page_size_limit(500),
        small().set_writer_version(WriterVersion::PARQUET_2_0),
        small().set_writer_version(WriterVersion::PARQUET_2_0).set_dictionary_enabled(false),
        small().set_dictionary_enabled(false).set_column_encoding("tag".into(), Encoding::DELTA_LENGTH_BYTE_ARRAY),
        small().set_dictionary_enabled(false).set_column_encoding("tag".into(), Encoding::DELTA_BYTE_ARRAY),
        small().set_dictionary_enabled(false).set_column_encoding("level".into(), Encoding::BYTE_STREAM_SPLIT),
    ];
    let (folder, mut rng) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(0));
    let path = folder.path().join("in.parquet");
    for properties in writers {
        write(&path, properties.build());
        let columns = columns(&[("id", Type::BigInt), ("tag", Type::Text), ("level", Type::Double)]);
        let table = Definition::external("t".to_owned(), path.display().to_string(), columns, Options::default());
        let scan = Files::default().scan(table, None, Arc::default(), Interrupt::default()).unwrap();
        let agrees = |predicates, passes: &dyn Fn(i64) -> bool| {
            assert_eq!(ids(&scan, predicates, Vec::new()).unwrap(), (0..ROWS).filter(|&id| passes(id)).collect_vec());
        };
        agrees(vec![Predicate::IsNull { column: 1 }], &|id| tag(id).is_none());
        for _ in 0..10 {
            let (low, high) = (rng.i64(-10..ROWS), rng.i64(0..ROWS + 10));
            let (range, wanted) =
                (Predicate::Range { column: 0, low, high }, format!("a tag that is long {}", high / 40));
            let (mut keys, chosen) = (KeySet::new(-10, ROWS + 10), [low, high, high / 2]);
            chosen.iter().for_each(|&key| keys.insert(key));
            agrees(vec![range, Predicate::NotNull { column: 1 }], &|id| {
                (low..=high).contains(&id) && tag(id).is_some()
            });
            agrees(vec![Predicate::Keys { column: 0, keys: Arc::new(keys) }], &|id| chosen.contains(&id));
            agrees(vec![equals(1, &wanted)], &|id| tag(id).as_ref() == Some(&wanted));
        }
        let within = |low: f64, high: f64| {
            ids(&scan, Vec::new(), vec![KeyRange { column: 2, low: float_key(low), high: float_key(high) }]).unwrap()
        };
        let (above, between) = (within(1e9, f64::NAN), within(3000.0, 3010.0));
        assert!((0..ROWS).filter(|&id| level(id).is_nan()).all(|id| above.contains(&id)));
        assert!((3000..=3010).all(|id| between.contains(&id)) && between.len() <= 600, "{}", between.len());
    }
}

//! Tests that load and write real files in a temporary folder.

mod csv;
mod hadoop;
mod index;
mod infer;
mod parquet;
mod round_trip;
mod scan;

use std::path::Path;

use itertools::Itertools;
use xdb_ir::catalog::Column;
use xdb_ir::{Constant, Type, Value, scalar};

use crate::{Definition, FileError, Files, Interrupt, Notices, Options, decode_text};

type Row = Vec<Constant>;

fn options(pairs: &[(&str, &str)]) -> Result<Options, FileError> {
    let values = pairs.iter().map(|(_, value)| Value::text(*value)).collect_vec();
    Options::new(pairs.iter().map(|(name, _)| *name).zip(&values))
}

/// The rows, or the error with the file's folder left out.
fn load_rows(path: &Path, columns: &[Column], pairs: &[(&str, &str)]) -> Result<Vec<Row>, String> {
    let mut rows = Vec::new();
    let outcome = options(pairs).and_then(|options| {
        let table = Definition {
            name: "t".to_owned(),
            location: path.display().to_string(),
            columns: columns.to_vec(),
            options,
        };
        Files::default().load(
            &table,
            &scalar::Env::default(),
            &Notices::default(),
            &Interrupt::default(),
            &mut |batch| {
                rows.extend((0..batch.rows).map(|row| batch.row(row).map(Value::into_owned).collect_vec()));
                Ok(())
            },
        )
    });
    let folder = format!("{}{}", path.parent().unwrap().display(), std::path::MAIN_SEPARATOR);
    assert_eq!(outcome.map_err(|error| error.to_string().replace(&folder, ""))?, rows.len() as u64);
    Ok(rows)
}

/// Rows as text such as `1|a; 2|NULL`.
fn shown(rows: &[Row], columns: &[Column]) -> String {
    let show = |row: &Row| row.iter().zip(columns).map(|(value, column)| scalar::display(value, column.ty)).join("|");
    rows.iter().map(show).join("; ")
}

fn columns(columns: &[(&str, Type)]) -> Vec<Column> {
    columns.iter().map(|&(name, ty)| Column::new(name, ty)).collect()
}

#[test]
fn source_text_is_decoded_or_refused_with_its_line() {
    let text = "SELECT 'é😀';\r\n";
    let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect_vec();
    let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect_vec();
    let marked = [[b"\xef\xbb\xbf", text.as_bytes()].concat(), [b"\xff\xfe", &little[..]].concat()];
    for bytes in marked.iter().chain([&little, &big]) {
        assert_eq!(decode_text(bytes).unwrap(), text);
    }
    assert_eq!(decode_text(b"a\r\nb\r\xe9").unwrap_err().line, 3);
    assert_eq!(decode_text(&little[..little.len() - 1]).unwrap_err().encoding, "UTF-16LE");
}

#[test]
fn folders_and_globs_load_in_order_of_name() {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in [("b.csv", "n\n2\n"), ("a.csv", "1\n"), ("c.txt", "3"), ("_SUCCESS", "x"), (".a.csv", "x")] {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    let columns = columns(&[("n", Type::Int)]);
    let load =
        |pattern: &str| load_rows(&folder.path().join(pattern), &columns, &[]).map(|rows| shown(&rows, &columns));
    assert_eq!(load("*.csv").unwrap(), "1; 2");
    assert_eq!(load("").unwrap(), "1; 2; 3");
    assert_eq!(load("*.tsv").unwrap_err(), "*.tsv: no file matches");
    assert!(load("d.csv").unwrap_err().starts_with("cannot read d.csv: "));
}

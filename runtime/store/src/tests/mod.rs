//! Seeded tests that compare the store with a model in which a table is a list of rows.

mod change;
mod crash;
mod disk;
mod file;
mod generate;
mod journal;
mod process;
mod scan;
mod statistics;
mod views;

use std::sync::Arc;

use xdb_column::scan::{Form, Reader, Request, Source, Vector, VectorData};
use xdb_column::{Batch, Str};
use xdb_ir::catalog::{Column, Key, Placement, Table, TableId, TableName};
use xdb_ir::{Constant, Repr, ScanField, Type, Value};

use crate::scan::{BlockReader, Cpu};
use crate::{Preference, Snapshot};

type Row = Vec<Constant>;

/// A table `t` whose columns are `c0`, `c1` and so on.
fn table(types: &[Type], keys: &[(&[usize], bool)]) -> Arc<Table> {
    Arc::new(Table {
        id: TableId(0),
        name: TableName { schema: None, name: "t".into() },
        columns: types.iter().enumerate().map(|(position, &ty)| Column::new(format!("c{position}"), ty)).collect(),
        keys: keys.iter().map(|&(columns, primary)| Key { columns: columns.to_vec(), primary }).collect(),
        placement: Placement::Local,
        views: Vec::new(),
    })
}

fn batch(types: &[Type], rows: &[Row]) -> Batch {
    let mut batch = Batch::new(types.iter().copied());
    rows.iter().for_each(|row| batch.push(row));
    batch
}

fn natural_form(ty: Type) -> Form {
    match ty.repr() {
        Repr::Int => Form::Int,
        Repr::Wide => Form::Wide,
        Repr::Float => Form::Float,
        Repr::Bytes => Form::Str,
    }
}

fn all_rows(snapshot: &Snapshot) -> Vec<Row> {
    let columns = snapshot.table().columns.iter().enumerate();
    let fields = columns.map(|(position, column)| (ScanField::Column(position), natural_form(column.ty))).collect();
    read(snapshot, &Request { ranges: Vec::new(), fields, predicates: Vec::new() }, Cpu::detect())
}

fn row_ids(snapshot: &Snapshot) -> Vec<i64> {
    let request = Request { ranges: Vec::new(), fields: vec![(ScanField::RowId, Form::Int)], predicates: Vec::new() };
    read(snapshot, &request, Cpu::detect()).iter().map(|row| row[0].to_bits().unwrap() as i64).collect()
}

/// Reads as a kernel would, and checks that every entry, a NULL's too, is within its field's facts.
fn read(snapshot: &Snapshot, request: &Request, cpu: Cpu) -> Vec<Row> {
    read_by(snapshot, request, cpu, Preference::Cheapest)
}

fn read_by(snapshot: &Snapshot, request: &Request, cpu: Cpu, preference: Preference) -> Vec<Row> {
    let mut vectors: Vec<_> = request.fields.iter().map(|(_, form)| Vector::new(form)).collect();
    let mut reader = BlockReader::new(snapshot, request, cpu, preference);
    let mut rows = Vec::new();
    for morsel in 0..snapshot.morsels() {
        reader.open(morsel).unwrap();
        while let count @ 1.. = reader.next(&mut vectors).unwrap() {
            let first = rows.len();
            rows.resize(first + count, Row::new());
            for ((field, form), vector) in request.fields.iter().zip(&vectors) {
                let facts = snapshot.facts(*field);
                let ty = if let ScanField::Column(column) = field {
                    snapshot.table().columns[*column].ty
                } else {
                    Type::BigInt
                };
                for (index, row) in rows[first..].iter_mut().enumerate() {
                    let value = entry(vector, form, ty, index);
                    if let (Some((min, max)), Some(bits)) = (facts.range, value.to_bits()) {
                        assert!((min..=max).contains(&bits) || (bits == 0 && vector.nulls[index] == 1));
                    }
                    row.push(if facts.nullable && vector.nulls[index] == 1 { Value::Null } else { value });
                }
            }
        }
    }
    rows
}

fn entry(vector: &Vector, form: &Form, ty: Type, index: usize) -> Constant {
    let text = |bytes: &[u8]| Value::text(String::from_utf8(bytes.to_vec()).unwrap());
    match (&vector.data, form) {
        (VectorData::Int(codes), Form::Code(domain)) => text(&domain[codes[index] as usize]),
        (VectorData::Int(values), _) => Value::from_bits(values[index].into(), ty),
        (VectorData::Wide(values), _) => Value::from_bits(values[index], ty),
        (VectorData::Float(values), _) => Value::Float(values[index]),
        // SAFETY: the snapshot that the string points into is still alive.
        (VectorData::Str(values), _) => text(unsafe { Str::bytes(&values[index]) }),
    }
}

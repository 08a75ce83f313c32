//! How kernels read a table: a source filters its rows and decodes the survivors into vectors, a morsel at a time.

mod predicate;

use std::ops::Range;
use std::sync::Arc;

pub use predicate::{KeyRange, KeySet, Predicate, RowFilter, TextRange, TextTest, float_key, order_key};
use xdb_ir::ScanField;

use crate::Str;

/// The most rows that a reader gives at once.
pub const VECTOR_ROWS: usize = 1024;

/// An unchanging set of rows. Long strings that its readers give stay valid for as long as the source lives, unless
/// their field is transient.
pub trait Source: Send + Sync {
    /// An upper bound on the number of rows.
    fn max_rows(&self) -> u64;

    /// What is certain of a field's values. Kernels omit checks on the strength of it.
    fn facts(&self, field: ScanField) -> FieldFacts;

    /// The number of morsels, which hold the rows in order and can be read in parallel.
    fn morsels(&self) -> usize;

    /// A reader for one thread.
    fn reader<'a>(&'a self, request: &'a Request) -> Box<dyn Reader + 'a>;

    /// The morsels of each partition, if the source is the whole of a partitioned table.
    fn partitions(&self) -> Vec<Range<usize>> {
        Vec::new()
    }
}

pub trait Reader {
    /// Moves to the start of a morsel.
    fn open(&mut self, morsel: usize) -> Result<(), ScanError>;

    /// Decodes the next rows that pass every predicate into the start of the vectors, one for each field of the
    /// request, and says how many there are. Zero means that the morsel is finished.
    fn next(&mut self, vectors: &mut [Vector]) -> Result<usize, ScanError>;
}

#[derive(Clone, Debug, Default)]
pub struct FieldFacts {
    pub nullable: bool,
    /// Bounds on the values, for a type held as `Repr::Int` or a decimal of any width.
    pub range: Option<(i128, i128)>,
    /// For a `Repr::Bytes` column with few distinct values: a list that has them all.
    pub domain: Option<Arc<Domain>>,
    /// Whether long strings last only until their reader's next call.
    pub transient: bool,
}

/// Distinct strings in ascending byte order. A string's position is its code.
pub type Domain = Vec<Box<[u8]>>;

#[derive(Clone, Default)]
pub struct Request {
    pub fields: Vec<(ScanField, Form)>,
    /// A row is read only if all hold. They never fail, so the source may test them in any order.
    pub predicates: Vec<Predicate>,
    /// Rows outside one of these will be dropped later, so the source may leave them out.
    pub ranges: Vec<KeyRange>,
}

/// How a field's values are written to its vector.
#[derive(Clone, Debug)]
pub enum Form {
    /// `i64`: for `Repr::Int`, and for a wide decimal whose range fits.
    Int,
    Wide,
    Float,
    Str,
    /// `i64` codes in the domain that the source's facts gave.
    Code(Arc<Domain>),
}

/// Room for [`VECTOR_ROWS`] values. The entry of a NULL is any value within the field's facts, or zero.
pub struct Vector {
    pub data: VectorData,
    /// 1 for NULL, else 0. It is written only for a field whose facts say that it is nullable.
    pub nulls: Box<[u8; VECTOR_ROWS]>,
}

pub enum VectorData {
    Int(Box<[i64; VECTOR_ROWS]>),
    Wide(Box<[i128; VECTOR_ROWS]>),
    Float(Box<[f64; VECTOR_ROWS]>),
    Str(Box<[Str; VECTOR_ROWS]>),
}

/// A source could not be read. The message names the file or the table.
#[derive(Clone, Debug, thiserror::Error)]
pub enum ScanError {
    #[error("{0}")]
    Table(String),
    /// A user's data file.
    #[error("{0}")]
    File(String),
    #[error("the statement was cancelled")]
    Cancelled,
}

impl Vector {
    pub fn new(form: &Form) -> Vector {
        let data = match form {
            Form::Int | Form::Code(_) => VectorData::Int(Box::new([0; VECTOR_ROWS])),
            Form::Wide => VectorData::Wide(Box::new([0; VECTOR_ROWS])),
            Form::Float => VectorData::Float(Box::new([0.0; VECTOR_ROWS])),
            Form::Str => VectorData::Str(Box::new([Str::default(); VECTOR_ROWS])),
        };
        Vector { data, nulls: Box::new([0; VECTOR_ROWS]) }
    }
}

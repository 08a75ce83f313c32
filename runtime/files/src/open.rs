//! Opens a table's files, and remembers what was learned of each for as long as it is the same file.
//!
//! What is remembered is layouts, metadata, splits, inferred columns and samples: never rows.

use std::hash::{BuildHasher, Hash};
use std::sync::{Arc, Mutex, OnceLock, PoisonError, RwLock};

use itertools::Itertools;
use rayon::prelude::*;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};
use xdb_column::scan::{Form, TextTest, Vector, VectorData};
use xdb_column::{Column, ColumnData, Str};
use xdb_ir::statistics::TableStatistics;
use xdb_ir::{Constant, Repr, Value, catalog};

use crate::describe::Description;
use crate::format::{Claims, Contents, Kind, Reading, Rows, Split};
use crate::locate::Reads;
use crate::target::Target;
use crate::{FileError, FileFormat, FileSource, Interrupt, Notices, Options, Place, SourceFile, cell, locate};

/// When a memory has this many entries, they are all forgotten.
const REMEMBERED: usize = 1 << 14;

/// The sources and formats that were added, and what is known of the files that have been read.
#[derive(Default)]
pub struct Files {
    sources: RwLock<FxHashMap<String, Arc<dyn FileSource>>>,
    formats: RwLock<FxHashMap<String, Arc<dyn FileFormat>>>,
    opened: Memory<Arc<OpenFile>>,
    pub(crate) descriptions: Memory<Description>,
    pub(crate) statistics: Memory<Arc<TableStatistics>>,
    /// Whether a file that has changed still starts with the bytes of a snapshot.
    pub(crate) verified: Memory<bool>,
}

/// A table whose rows are in files.
#[derive(Clone)]
pub struct Definition {
    /// As it is written in a statement.
    pub name: String,
    pub location: String,
    pub columns: Vec<catalog::Column>,
    pub options: Options,
}

/// For each subject, one value and the version of the subject that it holds for.
pub(crate) struct Memory<T>(Mutex<FxHashMap<String, (String, T)>>);

pub(crate) struct OpenFile {
    pub file: SourceFile,
    pub contents: Box<dyn Contents>,
    /// For each of the table's columns.
    pub origins: Vec<Origin>,
    /// The contents' columns that are read before a row is taken, because bad rows are to be skipped.
    checked: Vec<(usize, Form)>,
    width: usize,
    splits: OnceLock<Vec<Split>>,
    /// The blocks that have been found to have these checksums.
    pub confirmed: Mutex<FxHashSet<(u64, u32)>>,
}

pub(crate) enum Origin {
    /// A column of the contents.
    Field(usize),
    Folder(Constant),
    Absent,
}

/// The rows of a split, by the table's columns.
pub(crate) struct FileRows<'a> {
    file: &'a OpenFile,
    rows: Box<dyn Rows + 'a>,
    notices: &'a Notices,
    scratch: Vec<Vector>,
}

impl Files {
    pub fn add_source(&self, scheme: &str, source: Arc<dyn FileSource>) {
        self.sources.write().unwrap_or_else(PoisonError::into_inner).insert(scheme.to_owned(), source);
    }

    /// The name is a value for the `format` option, and also an extension.
    pub fn add_format(&self, name: &str, format: Arc<dyn FileFormat>) {
        self.formats.write().unwrap_or_else(PoisonError::into_inner).insert(name.to_ascii_lowercase(), format);
        self.opened.forget();
        self.descriptions.forget();
    }

    /// The files at a location, which may be none.
    pub(crate) fn list(&self, location: &str) -> Result<Vec<SourceFile>, FileError> {
        self.list_for(location, Reads::Often)
    }

    pub(crate) fn list_for(&self, location: &str, reads: Reads) -> Result<Vec<SourceFile>, FileError> {
        let sources = || self.sources.read().unwrap_or_else(PoisonError::into_inner);
        let added = locate::scheme(location).and_then(|scheme| sources().get(scheme).cloned());
        locate::list(location, added.as_deref(), reads)
    }

    pub(crate) fn kind(&self, file: &SourceFile, options: &Options) -> Result<Kind, FileError> {
        Kind::of(file, options, |name| self.formats.read().unwrap_or_else(PoisonError::into_inner).get(name).cloned())
    }

    /// Opens the files in parallel.
    pub(crate) fn open_all(
        &self,
        table: &Definition,
        files: &[SourceFile],
        interrupt: &Interrupt,
    ) -> Result<Vec<Arc<OpenFile>>, FileError> {
        let signature = table.signature();
        let open = |file: &SourceFile| {
            interrupt.check()?;
            let subject = format!("{signature} {}", file.path);
            self.opened.recall(subject, versions([file]), || self.open(table, file).map(Arc::new))
        };
        files.par_iter().map(open).collect::<Vec<_>>().into_iter().collect()
    }

    pub(crate) fn open(&self, table: &Definition, file: &SourceFile) -> Result<OpenFile, FileError> {
        let options = &table.options;
        let mut target = Target {
            file: file.clone(),
            columns: table.columns.clone(),
            options: options.clone(),
            may_be_western: false,
        };
        let mut origins = table.columns.iter().map(|_| Origin::Absent).collect_vec();
        let keys = file.partition.iter().map(|(key, _)| key.clone()).collect_vec();
        for ((key, text), position) in file.partition.iter().zip(target.positions(&keys)) {
            let error = |message: String| Place::default().in_column(key).error(file.name(), message);
            let Some(position) = position else {
                target.allow_extra_folder(key).map_err(error)?;
                continue;
            };
            let column = &table.columns[position];
            let typed = |text| cell::typed(text, true, column, options, options.is_inferred(&column.name));
            match text.as_deref().map_or(Ok(Value::Null), typed).map_err(error)? {
                Value::Null if !column.nullable => {
                    return Err(error("the value is NULL, and the column is NOT NULL".to_owned()));
                }
                value => origins[position] = Origin::Folder(value.into_owned()),
            }
        }
        let own = (0..origins.len()).filter(|&column| matches!(origins[column], Origin::Absent)).collect_vec();
        if own.is_empty() {
            return Err(FileError::of_file(
                file.name(),
                "the table has none of its columns, but only those of its folders",
            ));
        }
        target.columns = own.iter().map(|&column| table.columns[column].clone()).collect();
        let contents = self.kind(file, options)?.open(target)?;
        let mut checked = Vec::new();
        for (field, &column) in own.iter().enumerate().filter(|&(field, _)| contents.feeds(field)) {
            origins[column] = Origin::Field(field);
            checked.extend(options.skips_bad_rows.then(|| (field, natural_form(&table.columns[column]))));
        }
        Ok(OpenFile {
            file: file.clone(),
            contents,
            origins,
            checked,
            width: own.len(),
            splits: OnceLock::new(),
            confirmed: Mutex::default(),
        })
    }
}

impl Definition {
    /// A table whose columns were declared takes only those from its files, unless its options say otherwise.
    pub fn external(name: String, location: String, columns: Vec<catalog::Column>, mut options: Options) -> Definition {
        options.skips_extra_columns.get_or_insert(!options.inferred);
        Definition { name, location, columns, options }
    }

    pub(crate) fn signature(&self) -> String {
        format!("{:x} {:?}", hash((&self.location, &self.columns)), self.options)
    }
}

impl<T: Clone> Memory<T> {
    pub fn recall<E>(&self, subject: String, version: String, find: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        let entries = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, value)) = entries().get(&subject).filter(|(known, _)| *known == version) {
            return Ok(value.clone());
        }
        let value = find()?;
        if entries().len() >= REMEMBERED {
            self.forget();
        }
        entries().insert(subject, (version, value.clone()));
        Ok(value)
    }

    fn forget(&self) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clear();
    }
}

impl<T> Default for Memory<T> {
    fn default() -> Memory<T> {
        Memory(Mutex::default())
    }
}

impl OpenFile {
    pub fn splits(&self, interrupt: &Interrupt) -> Result<&[Split], FileError> {
        // Cutting is parallel work, which must not be done while other workers wait on the cell.
        if self.splits.get().is_none() {
            let _ = self.splits.set(self.contents.cut(interrupt)?);
        }
        Ok(self.known_splits())
    }

    /// Those that [`OpenFile::splits`] has found.
    pub fn known_splits(&self) -> &[Split] {
        self.splits.get().map_or(&[], Vec::as_slice)
    }

    pub fn claims(&self, column: usize) -> Claims {
        match &self.origins[column] {
            Origin::Field(field) => self.contents.claims(*field),
            Origin::Folder(value) => {
                Claims { nullable: value.is_null(), range: value.to_bits().map(|bits| (bits, bits)) }
            }
            Origin::Absent => Claims { nullable: true, range: None },
        }
    }

    /// The reading is by the table's columns.
    pub fn rows<'a>(&'a self, split: &Split, reading: Reading<'a>) -> Result<FileRows<'a>, FileError> {
        let field = |column: usize| if let Origin::Field(field) = self.origins[column] { Some(field) } else { None };
        // Which rows are bad must not depend on the columns that a query happens to read.
        let mut used = vec![!self.checked.is_empty(); self.width];
        reading.used.iter().positions(|&used| used).filter_map(field).for_each(|field| used[field] = true);
        let limits = reading.limits.into_iter().filter_map(|(column, limit)| Some((field(column)?, limit))).collect();
        let (notices, scratch) = (reading.notices, self.checked.iter().map(|(_, form)| Vector::new(form)).collect());
        Ok(FileRows {
            file: self,
            rows: self.contents.rows(split, Reading { used, limits, ..reading })?,
            notices,
            scratch,
        })
    }
}

impl Rows for FileRows<'_> {
    fn advance(&mut self, selection: &mut Vec<u16>) -> Result<bool, FileError> {
        if !self.rows.advance(selection)? {
            return Ok(false);
        }
        for ((field, form), scratch) in self.file.checked.iter().zip(&mut self.scratch) {
            if self.rows.read(*field, form, selection, scratch).is_err() {
                let mut read = |row: u16| self.rows.read(*field, form, &[row], scratch);
                selection.retain(|&row| read(row).inspect_err(|error| self.notices.skipped(error)).is_ok());
            }
        }
        Ok(true)
    }

    fn read(&mut self, column: usize, form: &Form, selection: &[u16], out: &mut Vector) -> Result<(), FileError> {
        let value = match &self.file.origins[column] {
            Origin::Field(field) => return self.rows.read(*field, form, selection, out),
            Origin::Folder(value) => value,
            Origin::Absent => &Value::Null,
        };
        let (rows, bits) = (selection.len(), value.to_bits().unwrap_or(0));
        out.nulls[..rows].fill(value.is_null().into());
        match &mut out.data {
            VectorData::Int(values) => values[..rows].fill(bits as i64),
            VectorData::Wide(values) => values[..rows].fill(bits),
            VectorData::Float(values) => {
                values[..rows].fill(if let Value::Float(value) = value { *value } else { 0.0 })
            }
            VectorData::Str(values) => values[..rows].fill(Str::new(value.as_bytes().unwrap_or_default())),
        }
        Ok(())
    }

    fn test_text(&mut self, column: usize, test: &TextTest, selection: &mut Vec<u16>) -> Result<bool, FileError> {
        match self.file.origins[column] {
            Origin::Field(field) => self.rows.test_text(field, test, selection),
            _ => Ok(false),
        }
    }

    fn position(&self, row: u16) -> u64 {
        self.rows.position(row)
    }
}

impl FileRows<'_> {
    /// Adds the selected values of a column to `values`, which has its type.
    pub fn append(
        &mut self,
        column: usize,
        selection: &[u16],
        vector: &mut Vector,
        values: &mut Column,
    ) -> Result<(), FileError> {
        self.read(column, &form_of(values.ty.repr()), selection, vector)?;
        let (rows, before) = (selection.len(), values.len());
        if values.nulls.is_some() || vector.nulls[..rows].contains(&1) {
            values
                .nulls
                .get_or_insert_with(|| vec![false; before])
                .extend(vector.nulls[..rows].iter().map(|&null| null != 0));
        }
        match (&mut values.data, &vector.data) {
            (ColumnData::Int(values), VectorData::Int(more)) => values.extend_from_slice(&more[..rows]),
            (ColumnData::Wide(values), VectorData::Wide(more)) => values.extend_from_slice(&more[..rows]),
            (ColumnData::Float(values), VectorData::Float(more)) => values.extend_from_slice(&more[..rows]),
            (ColumnData::Bytes(strings), VectorData::Str(more)) => {
                for string in &more[..rows] {
                    if string.len() <= Str::INLINE {
                        // A copy of a fixed size needs no call.
                        let (end, words) = (strings.bytes.len() + string.len(), [string.head, string.tail]);
                        strings.bytes.extend_from_slice(&words.map(u64::to_le_bytes).as_flattened()[4..]);
                        strings.bytes.truncate(end);
                        strings.ends.push(end);
                    } else {
                        // SAFETY: the strings were just read, and last until the next window.
                        strings.push(unsafe { string.bytes() });
                    }
                }
            }
            _ => unreachable!("a vector is made for its column's type"),
        }
        Ok(())
    }
}

pub(crate) fn natural_form(column: &catalog::Column) -> Form {
    form_of(column.ty.repr())
}

fn form_of(repr: Repr) -> Form {
    match repr {
        Repr::Int => Form::Int,
        Repr::Wide => Form::Wide,
        Repr::Float => Form::Float,
        Repr::Bytes => Form::Str,
    }
}

/// Text that changes whenever one of the files does.
pub(crate) fn versions<'a>(files: impl IntoIterator<Item = &'a SourceFile>) -> String {
    files.into_iter().map(|file| format!("{:x} {} {}", hash(&file.path), file.size, file.version)).join(" ")
}

/// The error for a location that must have a file, and has none.
pub(crate) fn nothing_at(location: &str) -> FileError {
    let name = locate::shown(location);
    let is_pattern = name.contains(['*', '?', '[']) || std::path::Path::new(&name).is_dir();
    let cause = std::io::Error::new(std::io::ErrorKind::NotFound, "there is no such file or folder");
    if is_pattern {
        FileError::of_file(name.as_ref(), "no file matches")
    } else {
        FileError::Read { path: name.into(), cause }
    }
}

fn hash(value: impl Hash) -> u64 {
    FxBuildHasher.hash_one(value)
}

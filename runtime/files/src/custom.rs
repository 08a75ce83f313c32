//! Formats that a library user adds. A file in one is a single split.

use std::io::{self, Read};
use std::sync::Arc;

use crate::error::counted;
use crate::format::{Contents, Heading, Reading, Rows, Split};
use crate::guess::DecimalCommas;
use crate::input::{self, Compression};
use crate::records::{Record, RecordRows, Records};
use crate::target::{Mapping, Target, column_names};
use crate::{FileError, Interrupt, Place, SourceFile};

/// A way to read files as records of text values, which are then typed as those of CSV are.
pub trait FileFormat: Send + Sync {
    /// Starts to read a file, which has already been decompressed.
    fn open(&self, input: Box<dyn Read + Send>) -> io::Result<FileRecords>;
}

/// The contents of a file in an added format.
pub struct FileRecords {
    /// The names of the columns.
    pub names: Vec<String>,
    /// A value for each column of each record, or `None` for NULL.
    pub records: Box<dyn Iterator<Item = io::Result<Vec<Option<String>>>> + Send>,
}

pub(crate) struct Custom {
    format: Arc<dyn FileFormat>,
    target: Target,
    compression: Option<Compression>,
    mapping: Mapping,
    width: usize,
}

struct CustomRecords<'a> {
    custom: &'a Custom,
    file: FileRecords,
    current: Vec<Option<String>>,
}

pub(crate) fn heading(
    format: &dyn FileFormat,
    file: &SourceFile,
    compression: Option<Compression>,
) -> Result<Heading, FileError> {
    Ok(Heading::Named { names: start(format, file, compression)?.names, decimal_commas: DecimalCommas::Never })
}

fn start(
    format: &dyn FileFormat,
    file: &SourceFile,
    compression: Option<Compression>,
) -> Result<FileRecords, FileError> {
    let records = format.open(input::whole(file, compression)?).map_err(FileError::reading(file.name()))?;
    Ok(FileRecords { names: column_names(records.names.iter().map(String::as_str)), ..records })
}

impl Custom {
    pub fn open(
        format: Arc<dyn FileFormat>,
        target: Target,
        compression: Option<Compression>,
    ) -> Result<Custom, FileError> {
        let names = start(&*format, &target.file, compression)?.names;
        let mapping = target.map(&names).map_err(|message| FileError::of_file(target.path(), message))?;
        Ok(Custom { format, target, compression, mapping, width: names.len() })
    }
}

impl Contents for Custom {
    fn feeds(&self, column: usize) -> bool {
        self.mapping[column].is_some()
    }

    fn cut(&self, _: &Interrupt) -> Result<Vec<Split>, FileError> {
        Ok(vec![Split::of(0..self.target.file.size)])
    }

    fn rows<'a>(&'a self, _: &Split, reading: Reading<'a>) -> Result<Box<dyn Rows + 'a>, FileError> {
        let file = start(&*self.format, &self.target.file, self.compression)?;
        Ok(RecordRows::boxed(CustomRecords { custom: self, file, current: Vec::new() }, &self.target, reading))
    }
}

impl Records for CustomRecords<'_> {
    fn next(&mut self) -> Result<bool, FileError> {
        let next = self.file.records.next().transpose().map_err(FileError::reading(self.custom.target.path()))?;
        Ok(next.map(|record| self.current = record).is_some())
    }

    fn values(&mut self, record: &mut Record<'_>) -> Result<(), String> {
        if self.current.len() != self.custom.width {
            return Err(format!("expected {}, but found {}", counted(self.custom.width, "value"), self.current.len()));
        }
        for (column, field) in self.custom.mapping.iter().enumerate() {
            if let Some(text) = field.and_then(|field| self.current[field].as_ref()) {
                record.set(column, text.as_bytes(), true);
            }
        }
        Ok(())
    }

    fn place(&self) -> Option<Place> {
        None
    }
}

//! Delimited text.
//!
//! The start of a file gives its layout, with the table as evidence (`layout`) or without one (`sniff`). A split's
//! records are then found a window at a time (`tokens`, `rows`), and only the fields that are asked for are converted.

mod layout;
mod record;
mod rows;
mod sample;
mod sniff;
mod tokens;
mod write;

use layout::Layout;
pub use write::Style;

use crate::format::{Contents, Heading, Reading, Rows, Split};
use crate::input::Compression;
use crate::lines::TextFile;
use crate::target::Target;
use crate::text::line_breaks;
use crate::{FileError, Interrupt, Options, SourceFile};

pub struct Csv {
    target: Target,
    text: TextFile,
    layout: Layout,
    /// Where in the text the data starts, and on which line.
    start: (u64, u64),
}

pub fn heading(file: &SourceFile, compression: Option<Compression>, options: &Options) -> Result<Heading, FileError> {
    let head = TextFile::open(file, compression, options.encoding)?.head(options.skip)?;
    sniff::heading(&head, file.name(), options)
}

impl Csv {
    pub fn open(mut target: Target, compression: Option<Compression>) -> Result<Csv, FileError> {
        let text = TextFile::open(&target.file, compression, target.options.encoding)?;
        let head = text.head(target.options.skip)?;
        let (layout, start) = Layout::detect(&target, &head)?;
        if !target.options.inferred {
            target.options = layout.conventions(&target, &head, start);
        }
        target.may_be_western = target.options.encoding.is_none() && text.is_unmarked(&head);
        let start = (head.offset + start as u64, head.first_line + line_breaks(&head.text[..start]));
        Ok(Csv { target, text, layout, start })
    }
}

impl Contents for Csv {
    fn feeds(&self, column: usize) -> bool {
        self.layout.mapping[column].is_some()
    }

    fn cut(&self, interrupt: &Interrupt) -> Result<Vec<Split>, FileError> {
        self.text.cut(self.start.0, self.start.1, Some(&|text| self.layout.dialect.whole_records(text)), interrupt)
    }

    fn cut_start(&self, bytes: u64) -> Result<Vec<Split>, FileError> {
        let size = self.text.file.size;
        if !self.text.is_seekable() || size <= self.start.0 + bytes {
            return self.cut(&Interrupt::default());
        }
        let framing = |text: &[u8]| self.layout.dialect.whole_records(text);
        self.text.cut_between(self.start.0, self.start.1, self.start.0 + bytes, &framing)
    }

    fn cut_after(&self, earlier: &[Split], interrupt: &Interrupt) -> Result<Option<(usize, Vec<Split>)>, FileError> {
        self.text.cut_after(earlier, &|text| self.layout.dialect.whole_records(text), interrupt)
    }

    fn detected(&self) -> String {
        format!("{:?}", (&self.layout, self.start, &self.target.options, self.target.may_be_western))
    }

    fn rows<'a>(&'a self, split: &Split, reading: Reading<'a>) -> Result<Box<dyn Rows + 'a>, FileError> {
        Ok(Box::new(rows::CsvRows::open(self, split, reading)?))
    }

    fn has_byte_positions(&self) -> bool {
        self.text.is_seekable()
    }
}

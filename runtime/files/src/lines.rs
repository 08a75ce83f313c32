//! A file of text: its encoding, its first lines, and its splits.
//!
//! Uncompressed UTF-8 is cut into splits. Each thread guesses that a record starts after a line break, and tests that
//! the records from there end where the next guess starts. Only where that fails, because the break was inside quotes,
//! is the text gone through in order. Any other text is one split, which is read as a stream.

use std::io::Read;
use std::ops::Range;

use encoding_rs::{Encoding, UTF_8};
use itertools::Itertools;
use memchr::memchr2;
use rayon::prelude::*;

use crate::format::Split;
use crate::input::{self, Compression, MAX_RECORD_BYTES, SPLIT_BYTES, Stream};
use crate::text::{self, Transcoder, line_breaks};
use crate::{FileError, Interrupt, Place, SourceFile};

/// How much text is looked at to detect a file's form, unless its lines are very long.
const HEAD_BYTES: usize = 1 << 17;

pub struct TextFile {
    pub file: SourceFile,
    compression: Option<Compression>,
    encoding: &'static Encoding,
    /// The length of the byte-order mark.
    mark: usize,
}

/// The start of a file's text, after the lines that are to be skipped.
pub struct Head {
    pub text: Vec<u8>,
    /// Where it starts in the whole text.
    pub offset: u64,
    pub first_line: u64,
    /// If not, the last record may be cut short.
    pub reaches_end: bool,
}

/// Given text that starts with a record, the length of the records that end within it.
pub type Framing<'a> = &'a (dyn Fn(&[u8]) -> usize + Sync);

impl TextFile {
    pub fn open(
        file: &SourceFile,
        compression: Option<Compression>,
        declared: Option<&'static Encoding>,
    ) -> Result<TextFile, FileError> {
        let (encoding, mark) = text::detect(&input::head(file, compression, text::HEAD_BYTES)?, declared);
        Ok(TextFile { file: file.clone(), compression, encoding, mark })
    }

    /// Whether positions in the text are positions in the file.
    pub fn is_seekable(&self) -> bool {
        self.compression.is_none() && self.encoding == UTF_8
    }

    /// Whether nothing in the file's start marks or proves an encoding.
    pub fn is_unmarked(&self, head: &Head) -> bool {
        self.mark == 0 && self.encoding == UTF_8 && head.text.utf8_chunks().all(|chunk| chunk.valid().is_ascii())
    }

    pub fn head(&self, mut skipped_lines: u64) -> Result<Head, FileError> {
        let mut stream = self.stream(0)?;
        let mut head = Head { text: Vec::new(), offset: 0, first_line: 1, reaches_end: false };
        let mut wanted = HEAD_BYTES;
        loop {
            let read = stream.by_ref().take(wanted as u64).read_to_end(&mut head.text);
            head.reaches_end = read.map_err(FileError::reading(self.file.name()))? < wanted;
            // A last CR may be half of a CRLF.
            let sure = head.text.len() - usize::from(!head.reaches_end && head.text.ends_with(b"\r"));
            let mut at = 0;
            while skipped_lines > 0 && at < sure {
                let end = line_end(&head.text[at..sure]);
                skipped_lines -= u64::from(end.is_some());
                head.first_line += u64::from(end.is_some());
                at = end.map_or(sure, |end| at + end);
            }
            head.offset += head.text.drain(..at).len() as u64;
            let is_enough = skipped_lines == 0 && at == 0 && (line_breaks(&head.text) > 2 || wanted > 8 << 20);
            if head.reaches_end || is_enough {
                return Ok(head);
            }
            wanted = head.text.len().max(HEAD_BYTES);
        }
    }

    /// The text from an offset on, as UTF-8 that has yet to be validated.
    pub fn stream(&self, offset: u64) -> Result<Stream, FileError> {
        if self.is_seekable() {
            return Ok(Box::new(input::range(&self.file, self.mark as u64 + offset..self.file.size)));
        }
        let skip = |mut stream: Stream, bytes: u64| {
            let skipped = std::io::copy(&mut stream.by_ref().take(bytes), &mut std::io::sink());
            skipped.map(|_| stream).map_err(FileError::reading(self.file.name()))
        };
        let bytes = skip(input::whole(&self.file, self.compression)?, self.mark as u64)?;
        skip(if self.encoding == UTF_8 { bytes } else { Box::new(Transcoder::new(bytes, self.encoding)) }, offset)
    }

    /// The splits of the text from `offset` on, which is on the given line.
    pub fn cut(
        &self,
        offset: u64,
        line: u64,
        framing: Option<Framing<'_>>,
        interrupt: &Interrupt,
    ) -> Result<Vec<Split>, FileError> {
        match framing.filter(|_| self.is_seekable()) {
            Some(framing) => self.cut_from(self.mark as u64 + offset, line, framing, interrupt),
            None => Ok(vec![Split { span: 0..self.file.size, lines: line..line }]),
        }
    }

    /// See [`crate::format::Contents::cut_after`]. A last line that had no end may have grown, so it is read again.
    pub fn cut_after(
        &self,
        earlier: &[Split],
        framing: Framing<'_>,
        interrupt: &Interrupt,
    ) -> Result<Option<(usize, Vec<Split>)>, FileError> {
        let Some(last) = earlier.last().filter(|_| self.is_seekable()) else { return Ok(None) };
        Ok(Some(if self.file.read(last.span.end - 1..last.span.end)? == b"\n" {
            (earlier.len(), self.cut_from(last.span.end, last.lines.end, framing, interrupt)?)
        } else {
            (earlier.len() - 1, self.cut_from(last.span.start, last.lines.start, framing, interrupt)?)
        }))
    }

    /// The splits of the whole records between two offsets in seekable text.
    pub fn cut_between(&self, offset: u64, line: u64, end: u64, framing: Framing<'_>) -> Result<Vec<Split>, FileError> {
        self.cut_span(
            self.mark as u64 + offset..self.file.size.min(self.mark as u64 + end),
            line,
            framing,
            &Interrupt::default(),
        )
    }

    fn cut_from(
        &self,
        start: u64,
        line: u64,
        framing: Framing<'_>,
        interrupt: &Interrupt,
    ) -> Result<Vec<Split>, FileError> {
        self.cut_span(start..self.file.size, line, framing, interrupt)
    }

    fn cut_span(
        &self,
        span: Range<u64>,
        mut line: u64,
        framing: Framing<'_>,
        interrupt: &Interrupt,
    ) -> Result<Vec<Split>, FileError> {
        let (mut start, size) = (span.start, span.end);
        let marks = (start..size).step_by(SPLIT_BYTES as usize).skip(1).collect_vec();
        let guesses = marks.into_par_iter().map(|mark| {
            interrupt.check()?;
            Ok(input::find(&self.file, mark, 1, sure_line_end)?.unwrap_or(size).min(size))
        });
        let guesses: Vec<u64> = guesses.collect::<Result<_, FileError>>()?;
        let guessed = [start].into_iter().chain(guesses).chain([size]).dedup().tuple_windows().collect_vec();
        let measure = |span| interrupt.check().and_then(|()| self.measure(span, framing));
        let measured: Vec<_> = guessed.par_iter().map(|&(start, end)| measure(start..end)).collect();
        let mut splits = Vec::new();
        for ((guess, end), measured) in guessed.into_iter().zip(measured) {
            let (length, lines) = if guess == start { measured? } else { measure(start..end)? };
            if length > 0 {
                splits.push(Split { span: start..start + length, lines: line..line + lines });
                (start, line) = (start + length, line + lines);
            }
            if end - start > MAX_RECORD_BYTES as u64 {
                return Err(too_long(&self.file, line));
            }
        }
        Ok(splits)
    }

    /// The length of the whole records in a span that starts with one, and how many lines they have.
    fn measure(&self, span: Range<u64>, framing: Framing<'_>) -> Result<(u64, u64), FileError> {
        let (mut length, mut lines, mut text) = (0, 0, Vec::new());
        let mut input = input::range(&self.file, span.clone());
        let mut left = span.end - span.start;
        while left > 0 && text.len() <= MAX_RECORD_BYTES {
            let (old, more) = (text.len(), left.min(text.len().max(1 << 18) as u64));
            text.resize(old + more as usize, 0);
            input.read_exact(&mut text[old..]).map_err(FileError::reading(self.file.name()))?;
            left -= more;
            let whole = match left {
                0 if span.end == self.file.size => text.len(),
                0 => framing(&text),
                _ => framing(text.strip_suffix(b"\r").unwrap_or(&text)),
            };
            lines += line_breaks(&text[..whole]);
            length += text.drain(..whole).len() as u64;
        }
        // What is left at the end of the file is for its reader to refuse.
        Ok((if span.end == self.file.size { span.end - span.start } else { length }, lines))
    }
}

pub fn too_long(file: &SourceFile, line: u64) -> FileError {
    let message = format!("the row is longer than {} MiB; is a quote left open?", MAX_RECORD_BYTES >> 20);
    Place::line(line).error(file.name(), message)
}

/// The position after the first line break.
pub fn line_end(text: &[u8]) -> Option<usize> {
    memchr2(b'\n', b'\r', text).map(|at| at + if text[at..].starts_with(b"\r\n") { 2 } else { 1 })
}

/// As [`line_end`], in text that may go on.
fn sure_line_end(text: &[u8]) -> Option<usize> {
    line_end(text).filter(|&end| end < text.len() || text[end - 1] == b'\n')
}

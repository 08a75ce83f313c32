//! A file's bytes as a stream: a range of them as they are, or all of them decompressed.

use std::io::{self, BufRead, BufReader, Read};
use std::ops::Range;

use crate::{FileError, SourceFile, is_remote};

pub type Stream = Box<dyn Read + Send>;

/// The most that one record, or one block of a Hadoop file, may take. It bounds the memory that damage can cost.
pub const MAX_RECORD_BYTES: usize = 256 << 20;

/// Tests use small splits, so that small files cross many boundaries.
pub const SPLIT_BYTES: u64 = if cfg!(test) { 1 << 10 } else { 1 << 22 };

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    Gzip,
    Zstd,
}

struct RangeReader {
    file: SourceFile,
    left: Range<u64>,
}

/// Says of a decoder's errors that the file is at fault.
struct Decoded<R>(R, Compression);

impl Compression {
    /// What the first bytes of a file say.
    pub fn of(start: &[u8]) -> Option<Compression> {
        match start {
            [0x1f, 0x8b, ..] | [0x1f] => Some(Compression::Gzip),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Compression::Zstd),
            // A file that is cut short within the mark is not text either.
            [0x28, 0xb5] | [0x28, 0xb5, 0x2f] => Some(Compression::Zstd),
            _ => None,
        }
    }
}

/// A read that is larger than the buffer goes straight to the file.
pub fn range(file: &SourceFile, range: Range<u64>) -> impl BufRead + Send + use<> {
    let buffer = if is_remote(&file.path) { SPLIT_BYTES * 2 } else { 1 << 16 };
    let capacity = buffer.min(range.end.saturating_sub(range.start)) as usize;
    BufReader::with_capacity(capacity, RangeReader { file: file.clone(), left: range })
}

pub fn whole(file: &SourceFile, compression: Option<Compression>) -> Result<Stream, FileError> {
    let input = range(file, 0..file.size);
    Ok(match compression {
        None => Box::new(input),
        Some(kind @ Compression::Gzip) => Box::new(Decoded(flate2::bufread::MultiGzDecoder::new(input), kind)),
        Some(kind @ Compression::Zstd) => {
            Box::new(Decoded(zstd::Decoder::with_buffer(input).map_err(FileError::reading(file.name()))?, kind))
        }
    })
}

/// Up to `bytes` of the start of the file's decompressed contents.
pub fn head(file: &SourceFile, compression: Option<Compression>, bytes: usize) -> Result<Vec<u8>, FileError> {
    if compression.is_none() {
        return file.read(0..file.size.min(bytes as u64));
    }
    let mut head = Vec::new();
    whole(file, compression)?.take(bytes as u64).read_to_end(&mut head).map_err(FileError::reading(file.name()))?;
    Ok(head)
}

/// The position of the first match at or after `from`. `search` looks in a buffer for up to `overlap` bytes.
pub fn find(
    file: &SourceFile,
    mut from: u64,
    overlap: usize,
    search: impl Fn(&[u8]) -> Option<usize>,
) -> Result<Option<u64>, FileError> {
    let mut step = 1 << 12;
    while from < file.size {
        if let Some(at) = search(&file.read(from..file.size.min(from + step + overlap as u64))?) {
            return Ok(Some(from + at as u64));
        }
        from += step;
        step = (4 * step).min(1 << 20);
    }
    Ok(None)
}

impl Read for RangeReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = (buffer.len() as u64).min(self.left.end.saturating_sub(self.left.start)) as usize;
        if length > 0 {
            self.file.bytes.read_at(self.left.start, &mut buffer[..length])?;
        }
        self.left.start += length as u64;
        Ok(length)
    }
}

impl<R: Read> Read for Decoded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let name = if self.1 == Compression::Gzip { "gzip" } else { "zstd" };
        self.0
            .read(buffer)
            .map_err(|error| io::Error::other(format!("its {name} data is cut short or damaged: {error}")))
    }
}

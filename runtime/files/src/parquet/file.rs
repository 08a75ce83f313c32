//! Part of a file as the `parquet` crate reads it, fetched a stretch at a time.

use std::io::{self, Read};
use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

use bytes::Bytes;
use parquet::errors::{ParquetError, Result};
use parquet::file::reader::{ChunkReader, Length};

use super::hybrid;
use crate::input::MAX_RECORD_BYTES;
use crate::{SourceFile, is_remote};

/// Enough for the three numbers that start a page's header.
const SIZES_BYTES: u64 = 18;

/// A page may be this large whatever the metadata says, since some writers get their totals wrong.
const ALWAYS_BELIEVED_BYTES: u64 = 16 << 20;

/// So may one that is stored in at least this fraction of its size.
const BELIEVED_RATIO: u64 = 32;

#[derive(Clone)]
pub struct Window {
    file: SourceFile,
    /// Nothing past this is fetched unasked.
    end: u64,
    /// The stretch that was fetched last, and where it starts.
    fetched: Arc<Mutex<(u64, Bytes)>>,
    position: u64,
    /// If each read starts with a page's header, the size that the metadata gives for all those pages.
    pages_bytes: Option<u64>,
}

impl Window {
    pub fn new(file: &SourceFile, span: Range<u64>) -> Window {
        Window {
            file: file.clone(),
            end: span.end.min(file.size),
            fetched: Arc::default(),
            position: span.start,
            pages_bytes: None,
        }
    }

    /// A window for reading pages that are said to take `stated` bytes in all when they are decompressed.
    pub fn of_pages(file: &SourceFile, span: Range<u64>, stated: i64) -> Window {
        Window { pages_bytes: Some(stated.max(0).cast_unsigned()), ..Window::new(file, span) }
    }

    /// The `parquet` crate allocates whatever a page's header asks for, so the header is looked at first.
    fn check_page_header(&self, stated: u64) -> io::Result<()> {
        let header = self
            .fetch(self.position, SIZES_BYTES.min(self.file.size - self.position) as usize)
            .map_err(io::Error::other)?;
        let [_, size, stored] =
            first_fields(&header).ok_or_else(|| io::Error::other("a page's header cannot be read"))?;
        let believed = stated.clamp(ALWAYS_BELIEVED_BYTES, MAX_RECORD_BYTES as u64);
        if size > believed.max(stored * BELIEVED_RATIO) {
            return Err(io::Error::other(format!("a page of {stored} bytes claims to hold {size}")));
        }
        Ok(())
    }

    /// At least `length` bytes from `start` on.
    fn fetch(&self, start: u64, length: usize) -> Result<Bytes> {
        let end = start.saturating_add(length as u64);
        if end > self.file.size {
            return Err(ParquetError::EOF("it refers to bytes past its end".to_owned()));
        }
        let (first, bytes) = &mut *self.fetched.lock().unwrap_or_else(PoisonError::into_inner);
        if start < *first || end > *first + bytes.len() as u64 {
            let ahead = if is_remote(&self.file.path) { 8 << 20 } else { 2 << 10 };
            let read = self.file.read(start..end.max(self.end.min(end + ahead)));
            (*first, *bytes) = (start, read.map_err(|error| ParquetError::External(error.into()))?.into());
        }
        Ok(bytes.slice((start - *first) as usize..))
    }
}

impl Read for Window {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.position >= self.file.size {
            return Ok(0);
        }
        if let Some(stated) = self.pages_bytes.take() {
            self.check_page_header(stated)?;
        }
        let read = (&self.fetch(self.position, 1).map_err(io::Error::other)?[..]).read(buffer)?;
        self.position += read as u64;
        Ok(read)
    }
}

impl Length for Window {
    fn len(&self) -> u64 {
        self.file.size
    }
}

impl ChunkReader for Window {
    type T = io::BufReader<Window>;

    fn get_read(&self, start: u64) -> Result<Self::T> {
        Ok(io::BufReader::with_capacity(256, Window { position: start, ..self.clone() }))
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes> {
        Ok(self.fetch(start, length)?.slice(..length))
    }
}

/// The type and the two sizes of a page. In Thrift's compact form each is a tag and a number doubled.
fn first_fields(mut header: &[u8]) -> Option<[u64; 3]> {
    const NEXT_FIELD_IS_INT32: u8 = 0x15;
    let mut field = || {
        header = header.strip_prefix(&[NEXT_FIELD_IS_INT32])?;
        hybrid::varint(&mut header).map(|doubled| doubled as u64 / 2)
    };
    Some([field()?, field()?, field()?])
}

//! The end of a block's file, which says where each chunk is and what it holds. Numbers are little-endian.
//!
//! The footer is an entry of fixed size for each chunk, and then a trailer: the numbers of rows and of chunks, a
//! checksum of the footer up to there, the format's version and a magic number. The last two never move.

use std::ops::Range;

use bytes::{Buf, BufMut};

use crate::StoreError;
use crate::file::SEAL_BYTES;

const MAGIC: u32 = u32::from_le_bytes(*b"XDBb");
const VERSION: u32 = 1;
const ENTRY_BYTES: usize = 66;
/// Added to the encoding of a chunk that is compressed.
const COMPRESSED: u8 = 0x80;
pub(super) const TRAILER_BYTES: usize = 20;

pub struct Footer {
    pub rows: usize,
    pub chunks: Vec<ChunkEntry>,
}

pub struct ChunkEntry {
    pub summary: Summary,
    /// These three describe the bytes as they are stored.
    pub is_compressed: bool,
    pub range: Range<u64>,
    pub checksum: u32,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Summary {
    pub encoding: Encoding,
    /// The bytes in a code: 0 if all are zero, else 1, 2, 4 or 8.
    pub width: u8,
    /// The number of strings, in a dictionary or plain.
    pub strings: u32,
    pub nulls: u32,
    /// The least and greatest machine form, as signed integers. They are zero for strings and if every row is NULL.
    pub min: i128,
    pub max: i128,
    /// Rows that hold the least and greatest value in SQL's order, for a type that is not `Repr::Int`.
    pub extreme_rows: [u16; 2],
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Encoding {
    /// Each value is `min` plus its code. This holds integers, wide values that fit in 64 bits, and the bits of floats.
    #[default]
    Packed = 0,
    /// Sixteen bytes a value.
    Wide = 1,
    /// Codes are positions in a list of distinct strings in ascending order.
    Dictionary = 2,
    /// A string for each row.
    Plain = 3,
}

impl Footer {
    pub fn size(chunks: usize) -> usize {
        chunks * ENTRY_BYTES + TRAILER_BYTES
    }

    /// The size that a file's trailer gives to its footer. Reading that tells whether the trailer was sound.
    pub(super) fn size_by(mut trailer: &[u8]) -> usize {
        let [_, chunks] = std::array::from_fn(|_| trailer.get_u32_le());
        Footer::size(chunks as usize)
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        let start = out.len();
        self.chunks.iter().for_each(|entry| entry.write(out));
        out.put_u32_le(self.rows as u32);
        out.put_u32_le(self.chunks.len() as u32);
        out.put_u32_le(crc32fast::hash(&out[start..]));
        out.put_u32_le(VERSION);
        out.put_u32_le(MAGIC);
    }

    /// Reads the footer that `bytes` of the named file end with.
    pub(super) fn read(file: &str, bytes: &[u8]) -> Result<Footer, StoreError> {
        let damaged = |reason: &str| StoreError::damaged(file, reason);
        let last = |count: usize| {
            Ok::<_, StoreError>(&bytes[bytes.len().checked_sub(count).ok_or_else(|| damaged("it is too short"))?..])
        };
        let mut trailer = last(TRAILER_BYTES)?;
        let [rows, chunks, checksum, version, magic] = std::array::from_fn(|_| trailer.get_u32_le());
        if magic != MAGIC {
            return Err(damaged("it is not a data block"));
        }
        if version != VERSION {
            return Err(damaged(&format!("its format is version {version}, and this release reads {VERSION}")));
        }
        let mut footer = last(Footer::size(chunks as usize))?;
        if crc32fast::hash(&footer[..footer.len() - SEAL_BYTES]) != checksum {
            return Err(damaged("the checksum of its footer is wrong"));
        }
        let chunks = (0..chunks).map(|_| ChunkEntry::read(&mut footer)).collect::<Option<_>>();
        Ok(Footer { rows: rows as usize, chunks: chunks.ok_or_else(|| damaged("it has an unknown encoding"))? })
    }
}

impl ChunkEntry {
    fn write(&self, out: &mut Vec<u8>) {
        let summary = &self.summary;
        out.put_u8(summary.encoding as u8 | if self.is_compressed { COMPRESSED } else { 0 });
        out.put_u8(summary.width);
        out.put_u32_le(summary.strings);
        out.put_u32_le(summary.nulls);
        out.put_i128_le(summary.min);
        out.put_i128_le(summary.max);
        summary.extreme_rows.iter().for_each(|&row| out.put_u16_le(row));
        out.put_u64_le(self.range.start);
        out.put_u64_le(self.range.end);
        out.put_u32_le(self.checksum);
    }

    fn read(from: &mut impl Buf) -> Option<ChunkEntry> {
        let encodings = [Encoding::Packed, Encoding::Wide, Encoding::Dictionary, Encoding::Plain];
        let encoding = from.get_u8();
        let summary = Summary {
            encoding: *encodings.get(usize::from(encoding & !COMPRESSED))?,
            width: from.get_u8(),
            strings: from.get_u32_le(),
            nulls: from.get_u32_le(),
            min: from.get_i128_le(),
            max: from.get_i128_le(),
            extreme_rows: [from.get_u16_le(), from.get_u16_le()],
        };
        let is_compressed = encoding & COMPRESSED != 0;
        Some(ChunkEntry {
            summary,
            is_compressed,
            range: from.get_u64_le()..from.get_u64_le(),
            checksum: from.get_u32_le(),
        })
    }
}

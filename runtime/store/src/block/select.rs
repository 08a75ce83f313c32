//! Copies a chunk's rows in another order, without decoding them.
//!
//! The copy keeps the base, the width and the dictionary, so its codes mean what the original's do, and copying it
//! back in the first order gives the same bytes.

use super::chunk::Values;
use super::{Chunk, Codes, GROUP_ROWS, Texts, with_codes};

/// Where a copy's codes are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CodesAre {
    InChunk,
    /// In records, which [`Chunk::write_lane`] fills and [`Chunk::with_lane`] gives back.
    InRecords,
}

impl Chunk {
    /// Only a copy of all the rows has a sketch. The summary's extreme rows are still the original's.
    pub fn select(&self, rows: &[u16], codes: CodesAre) -> Chunk {
        let mut summary = *self.summary();
        let mut out = Vec::new();
        if let Some(nulls) = self.nulls() {
            let word =
                |group: &[u16]| group.iter().rev().fold(0, |word, &row| word << 1 | u64::from(nulls.get(row.into())));
            let words: Vec<u64> = rows.chunks(GROUP_ROWS).map(word).collect();
            summary.nulls = words.iter().map(|word| word.count_ones()).sum();
            if summary.nulls > 0 {
                out.extend_from_slice(bytemuck::cast_slice(&words));
            }
        }
        if codes == CodesAre::InChunk {
            let (start, width) = (out.len(), usize::from(summary.width));
            out.resize(start + rows.len().next_multiple_of(GROUP_ROWS) * width, 0);
            self.write_lane(rows, &mut out[start..], width);
        }
        match self.values() {
            Values::Packed { .. } => {}
            Values::Wide(values) => out.extend(rows.iter().flat_map(|&row| values[usize::from(row)])),
            Values::Dictionary { entries, .. } => write_strings(entries, 0..entries.len(), &mut out),
            Values::Plain(texts) => {
                summary.strings = rows.len() as u32;
                write_strings(texts, rows.iter().map(|&row| row.into()), &mut out);
            }
        }
        if rows.len() == self.rows() {
            out.extend_from_slice(self.sketch().unwrap_or_default());
        }
        Chunk::new(rows.len(), summary, out.into())
    }

    /// Writes each row's code at the start of one of the records, which are `stride` bytes apart.
    pub fn write_lane(&self, rows: &[u16], records: &mut [u8], stride: usize) {
        fn spread<T: bytemuck::Pod>(codes: &[T], from: usize, rows: &[u16], records: &mut [u8], stride: usize) {
            for (record, &row) in records.chunks_mut(stride).zip(rows) {
                record[..size_of::<T>()].copy_from_slice(bytemuck::bytes_of(&codes[usize::from(row) * from]));
            }
        }
        if let Some(codes) = self.codes().filter(|_| self.summary().width > 0 && !rows.is_empty()) {
            with_codes!(codes, codes => spread(codes, self.stride(), rows, records, stride));
        }
    }

    fn codes(&self) -> Option<Codes<'_>> {
        match self.values() {
            Values::Packed { codes, .. } | Values::Dictionary { codes, .. } => Some(codes),
            Values::Wide(_) | Values::Plain(_) => None,
        }
    }
}

fn write_strings(texts: Texts<'_>, chosen: impl Iterator<Item = usize> + Clone, out: &mut Vec<u8>) {
    let mut end = 0u32;
    out.extend(end.to_le_bytes());
    for index in chosen.clone() {
        end += texts.offsets[index + 1] - texts.offsets[index];
        out.extend(end.to_le_bytes());
    }
    out.resize(out.len().next_multiple_of(8), 0);
    out.reserve(end as usize);
    chosen.for_each(|index| out.extend_from_slice(texts.get(index)));
    out.resize(out.len().next_multiple_of(8), 0);
}

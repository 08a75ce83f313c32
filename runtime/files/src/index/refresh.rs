//! Makes the next snapshot: with other indexes, or of the files as they are now. The earlier one is left as it is.

use itertools::Itertools;
use rayon::prelude::*;
use xdb_column::scan::{Vector, order_key};
use xdb_column::{Column, ColumnData};

use super::{
    CHECKED_BYTES, IndexKey, IndexedSplit, KeyBounds, Piece, Snapshot, SnapshotFile, checksums, ordered, rtree,
};
use crate::format::{Reading, Rows, Split};
use crate::open::{OpenFile, natural_form};
use crate::{Definition, FileError, Files, Interrupt, Notices, SourceFile};

/// A pack is stored once it has this much, which bounds both a build's memory and what one lookup fetches.
const PACK_BYTES: usize = if cfg!(test) { 1 << 12 } else { 8 << 20 };

pub struct Refreshed {
    pub snapshot: Snapshot,
    /// For each of its packs, the number that it had, or that it was stored under.
    pub packs: Vec<usize>,
    /// How many rows were read to make it.
    pub rows: u64,
}

/// What a new snapshot is made with.
pub struct Build<'a> {
    pub table: &'a Definition,
    pub notices: &'a Notices,
    pub interrupt: &'a Interrupt,
    /// Stores a pack, and gives a number for it that no earlier pack has.
    pub store: &'a mut (dyn FnMut(Vec<u8>) -> Result<usize, FileError> + Send),
}

/// A piece's bytes and bounds.
type Built = (Vec<u8>, Vec<KeyBounds>);

impl Files {
    /// The snapshot of the files as they are now. Only what the earlier one lacks is indexed.
    pub fn refresh(&self, earlier: &Snapshot, build: Build<'_>) -> Result<Refreshed, FileError> {
        let (table, listed) = (build.table, self.list(&build.table.location)?);
        let entry = |file| self.next_entry(table, earlier, file, build.interrupt);
        let entries: Vec<_> = listed.par_iter().map(entry).collect::<Vec<_>>().into_iter().try_collect()?;
        let mut snapshot = Snapshot { files: Vec::new(), ..earlier.clone() };
        for mut entry in entries {
            if entry.number == u64::MAX {
                (entry.number, snapshot.next_number) = (snapshot.next_number, snapshot.next_number + 1);
            }
            snapshot.files.push(entry);
        }
        self.complete(snapshot, listed.into_iter().enumerate().collect(), build)
    }

    /// The same snapshot with these indexes. Files that are gone are left out of it, if an index has to be built.
    pub fn reindex(
        &self,
        earlier: &Snapshot,
        indexes: Vec<IndexKey>,
        build: Build<'_>,
    ) -> Result<Refreshed, FileError> {
        let (kept, added): (Vec<_>, Vec<_>) = indexes.into_iter().partition(|index| earlier.indexes.contains(index));
        let places =
            kept.iter().filter_map(|index| earlier.indexes.iter().position(|known| known == index)).collect_vec();
        let mut snapshot = Snapshot { indexes: [&kept[..], &added].concat(), ..earlier.clone() };
        for split in snapshot.files.iter_mut().flat_map(|file| &mut file.splits) {
            split.pieces = places.iter().map(|&place| split.pieces[place].clone()).collect();
        }
        if added.is_empty() {
            return self.complete(snapshot, Vec::new(), build);
        } else if earlier.indexes.is_empty() {
            return self.refresh(&snapshot, build);
        }
        let (entries, files): (Vec<_>, Vec<_>) = self
            .surviving(build.table, earlier, &self.list(&build.table.location)?, build.interrupt)?
            .into_iter()
            .unzip();
        snapshot.files = entries.into_iter().map(|entry| snapshot.files[entry].clone()).collect();
        self.complete(snapshot, files.into_iter().enumerate().collect(), build)
    }

    /// A file's entry, in which new splits have no pieces yet. A new or rewritten file has no number yet.
    fn next_entry(
        &self,
        table: &Definition,
        earlier: &Snapshot,
        file: &SourceFile,
        interrupt: &Interrupt,
    ) -> Result<SnapshotFile, FileError> {
        let (path, size, version) = (file.path.to_string(), file.size, file.version.to_string());
        let mut entry =
            SnapshotFile { number: u64::MAX, path, size, version, checksums: Vec::new(), splits: Vec::new() };
        let known =
            earlier.files.binary_search_by(|known| known.path.cmp(&entry.path)).ok().map(|at| &earlier.files[at]);
        let known = known
            .map(|known| Ok::<_, FileError>(self.starts_with(table, file, known, interrupt)?.then_some(known)))
            .transpose()?
            .flatten();
        if let Some(known) = known.filter(|known| known.size == size) {
            return Ok(SnapshotFile { version: entry.version, ..known.clone() });
        }
        let open = self.open_all(table, std::slice::from_ref(file), interrupt)?.remove(0);
        let mut added = None;
        if let Some(known) = known {
            (entry.number, entry.checksums) =
                (known.number, known.checksums[..(known.size / CHECKED_BYTES) as usize].to_vec());
            // More rows may show another header or decimal mark, which changes what the old ones mean.
            let means_the_same = self
                .open(table, &known.view(file))
                .is_ok_and(|old| old.contents.detected() == open.contents.detected());
            let splits = known.splits.iter().map(|indexed| indexed.split.clone()).collect_vec();
            if means_the_same && let Some((kept, more)) = open.contents.cut_after(&splits, interrupt)? {
                (entry.splits, added) = (known.splits[..kept].to_vec(), Some(more));
            }
        }
        entry.checksums.extend(checksums(file, entry.checksums.len() as u64..size.div_ceil(CHECKED_BYTES), interrupt)?);
        let added = added.map_or_else(|| open.splits(interrupt).map(<[_]>::to_vec), Ok)?;
        entry.splits.extend(added.into_iter().map(|split| IndexedSplit { split, rows: 0, pieces: Vec::new() }));
        Ok(entry)
    }

    /// Builds the pieces that the files' splits lack, and numbers the packs that are still used.
    fn complete(
        &self,
        mut snapshot: Snapshot,
        mut files: Vec<(usize, SourceFile)>,
        build: Build<'_>,
    ) -> Result<Refreshed, FileError> {
        let Build { table, notices, interrupt, store } = build;
        let lacking = |entry: usize| {
            snapshot.files[entry].splits.iter().positions(|split| split.pieces.len() < snapshot.indexes.len())
        };
        files.retain(|(entry, _)| lacking(*entry).next().is_some());
        let open = self.open_all(table, &files.iter().map(|(_, file)| file.clone()).collect_vec(), interrupt)?;
        let tasks = files
            .iter()
            .zip(&open)
            .flat_map(|(&(entry, _), open)| lacking(entry).map(move |split| (entry, split, open)))
            .collect_vec();
        let (mut pack, mut waiting, mut rows) = (Vec::new(), Vec::new(), 0);
        let rounds = tasks.chunks(4 * rayon::current_num_threads());
        for (is_last, round) in rounds.clone().enumerate().map(|(at, round)| (at + 1 == rounds.len(), round)) {
            let built = round.par_iter().with_max_len(1).map(|&(entry, split, open)| {
                let IndexedSplit { split, pieces, .. } = &snapshot.files[entry].splits[split];
                index_split(table, open, split, &snapshot.indexes[pieces.len()..], notices, interrupt)
            });
            for (&(entry, split, _), built) in round.iter().zip(built.collect::<Vec<_>>()) {
                let (indexed, (count, pieces)) = (&mut snapshot.files[entry].splits[split], built?);
                (indexed.rows, rows) = (count, rows + count);
                for (bytes, bounds) in pieces {
                    waiting.push((entry, split, indexed.pieces.len()));
                    indexed.pieces.push(Piece { pack: 0, span: pack.len()..pack.len() + bytes.len(), bounds });
                    pack.extend_from_slice(&bytes);
                }
            }
            if is_last || pack.len() >= PACK_BYTES {
                let number = store(std::mem::take(&mut pack))?;
                waiting
                    .drain(..)
                    .for_each(|(entry, split, index)| snapshot.files[entry].splits[split].pieces[index].pack = number);
            }
        }
        // A file that was written to meanwhile may have been indexed partly as it was and partly as it is.
        for (entry, file) in files.iter().filter(|(_, file)| file.bytes.was_touched()) {
            snapshot.verify(table, *entry, file, 0..file.size, interrupt)?;
        }
        let mut pieces = snapshot
            .files
            .iter_mut()
            .flat_map(|file| &mut file.splits)
            .flat_map(|split| &mut split.pieces)
            .collect_vec();
        let packs = pieces.iter().map(|piece| piece.pack).sorted_unstable().dedup().collect_vec();
        pieces.iter_mut().for_each(|piece| piece.pack = packs.partition_point(|&pack| pack < piece.pack));
        Ok(Refreshed { snapshot, packs, rows })
    }
}

/// The split's number of rows, and a piece for each index.
fn index_split(
    table: &Definition,
    file: &OpenFile,
    split: &Split,
    indexes: &[IndexKey],
    notices: &Notices,
    interrupt: &Interrupt,
) -> Result<(u64, Vec<Built>), FileError> {
    let sorted_by = |index: &IndexKey| index.columns[..if index.is_spatial { 2 } else { 1 }].to_vec();
    let columns = indexes.iter().flat_map(sorted_by).unique().collect_vec();
    let start =
        |&column: &usize| (Column::new(table.columns[column].ty), Vector::new(&natural_form(&table.columns[column])));
    let (mut values, mut positions, mut selection) = (columns.iter().map(start).collect_vec(), Vec::new(), Vec::new());
    let used = (0..table.columns.len()).map(|column| columns.contains(&column)).collect();
    let mut rows = file.rows(split, Reading::whole(used, notices))?;
    while rows.advance(&mut selection)? {
        interrupt.check()?;
        for (&column, (values, vector)) in columns.iter().zip(&mut values) {
            rows.append(column, &selection, vector, values)?;
        }
        for &row in &selection {
            let too_long =
                |_| FileError::of_file(file.file.name(), "it cannot be split, and has too many rows to index whole");
            positions.push(u32::try_from(rows.position(row)).map_err(too_long)?);
        }
    }
    let of = |column: usize| &values[columns.iter().position(|&known| known == column).unwrap_or(0)].0;
    let key = |values: &Column, row: usize| match &values.data {
        ColumnData::Int(keys) => (!values.is_null(row)).then(|| keys[row]),
        _ => order_key(&values.value(row)),
    };
    let piece = |index: &IndexKey| {
        let (first, entries) = (of(index.columns[0]), positions.iter().copied().enumerate());
        if index.is_spatial {
            let point = |row| [first, of(index.columns[1])].map(|values| key(values, row).unwrap_or(i64::MIN));
            rtree::of_points(entries.map(|(row, position)| (point(row), position)).collect())
        } else if let ColumnData::Bytes(strings) = &first.data {
            ordered::of_text(
                entries
                    .filter(|&(row, _)| !first.is_null(row))
                    .map(|(row, position)| (strings.get(row), position))
                    .collect(),
            )
        } else {
            ordered::of_keys(entries.filter_map(|(row, position)| Some((key(first, row)?, position))).collect())
        }
    };
    Ok((positions.len() as u64, indexes.iter().map(piece).collect()))
}

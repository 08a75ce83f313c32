//! Reads all of a table's files into batches, in order.
//!
//! A few splits are open at once. In each round every one that has no batch waiting reads one, in parallel, while the
//! batches of the round before are delivered. So memory depends on the size of neither a file nor a split.

use std::collections::VecDeque;

use itertools::Itertools;
use rayon::prelude::*;
use xdb_column::scan::{VECTOR_ROWS, Vector};
use xdb_column::{Batch, Column, ColumnData};
use xdb_ir::{Value, catalog, scalar};

use crate::format::{Reading, Rows, Split};
use crate::locate::Reads;
use crate::open::{FileRows, OpenFile, Origin, natural_form, nothing_at};
use crate::{Definition, FileError, Files, Interrupt, Notices, Place};

/// Tests use small batches, so that small splits have several.
const BATCH_ROWS: usize = if cfg!(test) { 100 } else { 1 << 17 };
const BATCH_TEXT_BYTES: usize = 32 << 20;

/// How many files are open at once.
const OPEN_FILES: usize = 64;

struct Task<'a> {
    file: &'a OpenFile,
    split: &'a Split,
    rows: Option<FileRows<'a>>,
    ready: Option<Result<Batch, FileError>>,
    is_finished: bool,
}

#[derive(Clone, Copy)]
struct Load<'a> {
    columns: &'a [catalog::Column],
    env: &'a scalar::Env,
    notices: &'a Notices,
}

impl Files {
    /// It runs on the current rayon pool. `deliver` gets batches of all the columns, and the result counts their rows.
    pub fn load<E: From<FileError> + Send>(
        &self,
        table: &Definition,
        env: &scalar::Env,
        notices: &Notices,
        interrupt: &Interrupt,
        deliver: &mut (dyn FnMut(Batch) -> Result<(), E> + Send),
    ) -> Result<u64, E> {
        let (files, load) =
            (self.list_for(&table.location, Reads::Once)?, Load { columns: &table.columns, env, notices });
        if files.is_empty() {
            return Err(nothing_at(&table.location).into());
        }
        let mut count = 0;
        for files in files.chunks(OPEN_FILES) {
            let open = |file| self.open(table, file).and_then(|open| open.splits(interrupt).map(drop).map(|()| open));
            let files: Vec<OpenFile> = files.par_iter().map(open).collect::<Vec<_>>().into_iter().try_collect()?;
            let mut waiting = files.iter().flat_map(|file| {
                let task = move |split| Task { file, split, rows: None, ready: None, is_finished: false };
                file.known_splits().iter().map(task)
            });
            let (mut open, mut ready) = (VecDeque::new(), Vec::new());
            loop {
                open.extend(waiting.by_ref().take(2 * rayon::current_num_threads() - open.len()));
                let is_last = open.is_empty();
                let hand_over = || {
                    ready.drain(..).try_for_each(|batch: Result<Batch, FileError>| {
                        let batch = batch?;
                        count += batch.rows as u64;
                        if batch.rows == 0 { Ok(()) } else { deliver(batch) }
                    })
                };
                let read = || open.par_iter_mut().with_max_len(1).for_each(|task: &mut Task<'_>| task.step(load));
                rayon::join(hand_over, read).0?;
                if is_last {
                    break;
                }
                // Errors wait their turn, so the one that is reported is the first in the files.
                while let Some(batch) = open.front_mut().and_then(|task| task.ready.take()) {
                    ready.push(batch);
                    open.pop_front_if(|task| task.is_finished);
                }
            }
        }
        Ok(count)
    }
}

impl<'a> Task<'a> {
    fn step(&mut self, load: Load<'a>) {
        if self.ready.is_none() {
            let batch = self.read(load);
            self.is_finished |= batch.is_err();
            self.ready = Some(batch);
        }
    }

    fn read(&mut self, Load { columns, env, notices }: Load<'a>) -> Result<Batch, FileError> {
        let rows = match &mut self.rows {
            Some(rows) => rows,
            unopened => {
                unopened.insert(self.file.rows(self.split, Reading::whole(vec![true; columns.len()], notices))?)
            }
        };
        let (mut batch, mut selection) = (Batch::new(columns.iter().map(|column| column.ty)), Vec::new());
        let mut vectors = columns.iter().map(|column| Vector::new(&natural_form(column))).collect_vec();
        while batch.rows < BATCH_ROWS && text_bytes(&batch) < BATCH_TEXT_BYTES {
            if !rows.advance(&mut selection)? {
                self.is_finished = true;
                break;
            }
            let mut errors = Vec::new();
            for (position, (values, vector)) in batch.columns.iter_mut().zip(&mut vectors).enumerate() {
                match (&self.file.origins[position], &columns[position].default) {
                    (Origin::Absent, Some(default)) => {
                        // A default such as `random()` differs from row to row.
                        for _ in &selection {
                            let place = || Place::default().in_column(&columns[position].name);
                            let value = scalar::evaluate(default, &|_| Value::Null, env);
                            values.push(&value.map_err(|error| place().error(self.file.file.name(), error.message))?);
                        }
                    }
                    _ => errors.extend(rows.append(position, &selection, vector, values).err()),
                }
            }
            if let Some(first) = errors.into_iter().min_by_key(FileError::row) {
                return Err(first);
            }
            if batch.rows == 0 && selection.len() == VECTOR_ROWS {
                let expected = Some(self.split.lines.clone().count()).filter(|&lines| lines > 0).unwrap_or(BATCH_ROWS);
                batch.columns.iter_mut().for_each(|column| reserve(column, expected.min(BATCH_ROWS)));
            }
            batch.rows += selection.len();
        }
        Ok(batch)
    }
}

/// Makes room for `rows` rows that are like those that the column has, so that it is not copied as it grows.
fn reserve(column: &mut Column, rows: usize) {
    match &mut column.data {
        ColumnData::Int(values) => values.reserve(rows),
        ColumnData::Wide(values) => values.reserve(rows),
        ColumnData::Float(values) => values.reserve(rows),
        ColumnData::Bytes(strings) => {
            strings.bytes.reserve(((strings.bytes.len() / strings.len().max(1) + 2) * rows).min(BATCH_TEXT_BYTES));
            strings.ends.reserve(rows);
        }
    }
}

fn text_bytes(batch: &Batch) -> usize {
    let bytes = |column: &Column| if let ColumnData::Bytes(strings) = &column.data { strings.bytes.len() } else { 0 };
    batch.columns.iter().map(bytes).sum()
}

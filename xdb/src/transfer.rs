//! Moves rows between tables and files: LOAD DATA and COPY … TO.

use xdb_column::{Batch, Column};
use xdb_files::{Definition, FileError};
use xdb_ir::catalog::Table;
use xdb_ir::scalar::{self, Env};
use xdb_ir::statement::DataFile;
use xdb_ir::{Plan, Value};
use xdb_store::Snapshot;

use crate::error::{Error, Fault};
use crate::external::{interrupt, options};
use crate::pipeline::Run;

/// Lets the file reader raise its errors beside ours, without a public conversion from its type.
struct LoadError(Error);

impl From<FileError> for LoadError {
    fn from(error: FileError) -> LoadError {
        LoadError(Error::from_file(error))
    }
}

/// `listed` has the positions of the columns that the file fills, if it does not fill them all.
pub(crate) fn load(
    run: &mut Run<'_>,
    snapshot: &Snapshot,
    listed: Option<&[usize]>,
    file: &DataFile,
) -> Result<Snapshot, Error> {
    let mut appender = snapshot.appender();
    let count =
        read(run, snapshot.table(), listed, file, &mut |batch| appender.push(batch).map_err(Error::from_store))?;
    run.summary.rows_changed = Some(count);
    run.store(|| appender.finish())
}

/// Gives a file's rows to `deliver`, with all of the table's columns, and counts them.
pub(crate) fn read(
    run: &Run<'_>,
    table: &Table,
    listed: Option<&[usize]>,
    file: &DataFile,
    deliver: &mut (dyn FnMut(Batch) -> Result<(), Error> + Send),
) -> Result<u64, Error> {
    let positions = listed.map_or_else(|| (0..table.columns.len()).collect(), <[usize]>::to_vec);
    let columns: Vec<_> = positions.iter().map(|&position| table.columns[position].clone()).collect();
    if let Some(option) =
        file.options.iter().find(|option| matches!(option.name.as_str(), "types" | "inferred" | "append_only"))
    {
        return Err(Error::new(Fault::DataFile, format!("the option `{}` does not apply to LOAD DATA", option.name)));
    }
    let location = xdb_files::resolve(run.source.folder(), &file.path);
    let definition = Definition { name: table.name.to_string(), location, columns, options: options(file)? };
    let mut append = |batch| {
        run.check_cancel()?;
        deliver(complete(batch, &positions, table, &run.env)?)
    };
    let read = || {
        run.shared.files.load(&definition, &run.env, &run.opened.notices, &interrupt(run.cancel), &mut |batch| {
            append(batch).map_err(LoadError)
        })
    };
    run.shared.workers.install(read).map_err(|LoadError(error)| error)
}

pub(crate) fn copy_to(run: &mut Run<'_>, rows: Plan, file: &DataFile) -> Result<(), Error> {
    let columns: Vec<_> =
        rows.outputs[0].columns.iter().map(|(name, id)| (name.to_string(), rows.column_type(*id))).collect();
    let path = run.source.folder().join(&file.path);
    let mut writer = xdb_files::Writer::create(&path, &columns, &options(file)?).map_err(Error::from_file)?;
    run.consume(rows, |batch| writer.write(&batch).map_err(Error::from_file))?;
    run.summary.rows_changed = Some(writer.finish().map_err(Error::from_file)?);
    Ok(())
}

/// Puts a file's columns at their `positions` in the table, and gives the other columns their defaults.
fn complete(batch: Batch, positions: &[usize], table: &Table, env: &Env) -> Result<Batch, Error> {
    let mut columns: Vec<Column> = table.columns.iter().map(|column| Column::new(column.ty)).collect();
    for (column, &position) in batch.columns.into_iter().zip(positions) {
        columns[position] = column;
    }
    for (column, declared) in columns.iter_mut().zip(&table.columns) {
        // A default may be volatile, so it is evaluated for each row.
        for _ in column.len()..batch.rows {
            let default = declared.default.as_ref().map(|default| scalar::evaluate(default, &|_| Value::Null, env));
            column.push(&default.unwrap_or(Ok(Value::Null)).map_err(Error::from_scalar)?);
        }
    }
    Ok(Batch { rows: batch.rows, columns })
}

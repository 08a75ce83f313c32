//! Infers the columns of any bytes and reads their rows. The first byte picks the format. Nothing may panic.

#![no_main]

use std::sync::Arc;
use std::{io, panic};

use xdb_files::{Definition, FileError, FileSource, Files, Interrupt, Notices, Options, SourceFile};
use xdb_ir::catalog::Column;
use xdb_ir::{Value, scalar};

const EXTENSIONS: [&str; 5] = ["csv", "json", "seq", "parquet", "unknown"];

struct OneFile(Vec<u8>);

impl FileSource for OneFile {
    fn list(&self, location: &str) -> io::Result<Vec<SourceFile>> {
        Ok(vec![SourceFile::new(location, self.0.len() as u64, "", self.0.clone())])
    }
}

fn read(location: String, bytes: &[u8]) -> Result<u64, FileError> {
    let files = Files::default();
    files.add_source("fuzz", Arc::new(OneFile(bytes.to_vec())));
    let description = files.describe(&location, &Options::default(), &Interrupt::default())?;
    let values: Vec<_> = description.options.iter().map(|(name, value)| (*name, Value::text(value))).collect();
    let options = Options::new(values.iter().map(|(name, value)| (*name, value)))?;
    let columns = description.columns.iter().map(|(name, ty)| Column::new(name.as_str(), *ty)).collect();
    let table = Definition::external("t".to_owned(), location, columns, options);
    files.load(&table, &scalar::Env::default(), &Notices::default(), &Interrupt::default(), &mut |batch| {
        assert!(batch.columns.iter().all(|column| column.len() == batch.rows), "a batch is ragged");
        Ok(())
    })
}

libfuzzer_sys::fuzz_target!(
    // The `parquet` crate's own panics, and its bad slices of `bytes`, are caught and become errors, so only the others end the run.
    init: panic::set_hook(Box::new(|panic| {
        if !panic.location().is_some_and(|place| ["/parquet-", "/bytes-"].iter().any(|name| place.file().contains(name))) {
            eprintln!("{panic}");
            std::process::abort();
        }
    })),
    |input: &[u8]| {
        if let [choice, bytes @ ..] = input {
            let _ = read(format!("fuzz://files/input.{}", EXTENSIONS[usize::from(*choice) % EXTENSIONS.len()]), bytes);
        }
    }
);

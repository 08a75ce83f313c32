//! How much of a file is read: little by a join that has an index, and little more once a statement is cancelled.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use xdb::{Canceller, Database, FileSource, Options, ReadAt, SourceFile};

use super::Desk;
use crate::command::Folder;

const DECLARE: &str = "CREATE EXTERNAL TABLE t (id INT, name TEXT) LOCATION 'mock://t.csv'";

/// One file, which counts the bytes that are read, and can cancel a statement once they pass a number.
/// The count then starts again.
#[derive(Clone)]
struct Watched {
    bytes: Arc<Vec<u8>>,
    read: Arc<AtomicUsize>,
    cancels: Arc<Mutex<Option<(usize, Canceller)>>>,
}

impl FileSource for Watched {
    fn list(&self, location: &str) -> io::Result<Vec<SourceFile>> {
        Ok(vec![SourceFile::new(location, self.bytes.len() as u64, "1", self.clone())])
    }
}

impl ReadAt for Watched {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let read = self.read.fetch_add(buffer.len(), SeqCst);
        if let Some((_, canceller)) = self.cancels.lock().unwrap().take_if(|(after, _)| read >= *after) {
            canceller.cancel();
            self.read.store(0, SeqCst);
        }
        self.bytes.read_at(offset, buffer)
    }
}

/// Each row takes about a kilobyte.
fn watched(rows: usize) -> (Desk, Watched) {
    let text: String = (0..rows).map(|id| format!("{id},user{id}{}\n", ".".repeat(1000))).collect();
    let file = Watched { bytes: Arc::new(text.into_bytes()), read: Arc::default(), cancels: Arc::default() };
    let database = Database::with_options(Options::new().threads(1.try_into().unwrap())).unwrap();
    database.register_source("mock", file.clone());
    (Desk { folder: Folder::new(), session: database.session() }, file)
}

#[test]
fn cancelling_stops_inference_and_the_search_for_splits_and_spoils_neither() {
    let (mut desk, file) = watched(20_000);
    desk.run(DECLARE);
    let statements = [
        ("SELECT sum(column1) FROM 'mock://t.csv'", "199990000"),
        ("SELECT count(*) FROM t", "20000"),
        ("CREATE INDEX ON t (id)", ""),
        ("CREATE TABLE u (id INT, name TEXT); LOAD DATA INFILE 'mock://t.csv' INTO TABLE u", ""),
    ];
    for (statement, answer) in statements {
        file.read.store(0, SeqCst);
        *file.cancels.lock().unwrap() = Some((10 << 20, desk.session.canceller()));
        assert!(desk.refuse(statement).contains("cancelled"), "{statement}");
        assert!(file.read.load(SeqCst) < file.bytes.len() / 4, "{statement} read {:?} more bytes", file.read);
        assert_eq!(desk.run(&format!("DROP TABLE IF EXISTS u; {statement}")), answer);
    }
}

#[test]
fn a_join_on_text_fetches_only_the_records_that_it_needs() {
    let (mut desk, file) = watched(9000);
    desk.run(&format!(
        "{DECLARE}; CREATE INDEX ON t (name);
         CREATE TABLE few AS SELECT 'user' || n || repeat('.', 1000) AS name FROM (VALUES (7), (8000), (-1), (NULL)) AS v (n)"
    ));
    // The first run samples the file.
    let join = "SELECT sum(id) FROM few JOIN t USING (name)";
    assert_eq!(desk.run(join), "8007");
    file.read.store(0, SeqCst);
    assert_eq!(desk.run(join), "8007");
    assert!(file.read.load(SeqCst) < file.bytes.len() / 20, "{:?}", file.read);
}

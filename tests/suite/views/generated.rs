//! The query generator, with random views and random writes in between.

use std::cell::RefCell;
use std::env;
use std::process::Command;

use xdb_tests::engine::Process;
use xdb_tests::generator;

/// Databases are in memory and stored, in turn.
#[test]
fn queries_agree_with_postgres_under_random_views_and_writes() {
    let setting = |name: &str, default: u64| env::var(name).map_or(default, |text| text.parse().expect(name));
    let (first, count) = (setting("XDB_SEED", 40), setting("XDB_QUERIES", 120));
    let xdbc = env::var_os("XDB_BINARY").unwrap_or(env!("CARGO_BIN_EXE_xdbc").into());
    let folders = RefCell::new(Vec::new());
    let report = generator::run_with_views(first..first + count, || {
        let (mut command, mut folders) = (Command::new(&xdbc), folders.borrow_mut());
        folders.push(tempfile::tempdir().unwrap());
        command.arg("run");
        if folders.len() % 2 == 0 {
            command.arg("--db").arg(folders[folders.len() - 1].path());
        }
        Process::of(command)
    });
    let generator::ViewReport { queries, maintained, compared, through_storage_views, through_maintained_views } =
        report;
    println!("{queries}; {maintained} maintained views were compared {compared} times");
    println!("{through_storage_views} plans read a storage view, and {through_maintained_views} a maintained view");
    assert!(queries.faults.is_empty(), "{}", queries.faults.join("\n"));
    assert!(maintained >= count / 2 && compared >= 3 * count);
    assert!(through_storage_views >= count / 10 && through_maintained_views >= count / 10);
}

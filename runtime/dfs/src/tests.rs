//! The contract of a file system on each local one, the cache, retries and file locks. The end-to-end tests have the
//! servers, and the order in which locks are granted.

use std::fs;
use std::ops::Range;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread;
use std::time::Duration;

use crate::*;

fn names(files: &dyn FileSystem, folder: &str) -> Vec<String> {
    files.list(folder).unwrap().into_iter().map(|file| file.name).collect()
}

#[test]
fn every_file_system_keeps_the_contract() {
    let scratch = tempfile::tempdir().unwrap();
    let cached = Cached::new(Arc::new(Memory::default()), scratch.path().join("cache"), 1 << 20);
    let all: [&dyn FileSystem; 3] = [&Memory::default(), &Folder::new(scratch.path().join("new/db")), &cached];
    for (files, size) in all.into_iter().flat_map(|files| [(files, 5), (files, 200_000)]) {
        let contents: Bytes = (0..size).map(|byte| byte as u8).collect();
        assert!(names(files, "log/").is_empty());
        files.create("log/2", contents.clone()).unwrap();
        files.stage("log/1", Bytes::new()).unwrap();
        files.sync(&["log/1"]).unwrap();
        assert_eq!(files.create("log/2", Bytes::from("other")), Err(DfsError::Exists("log/2".into())));
        assert!(matches!(files.read("log/2", 2..size + 1), Err(DfsError::OutOfRange { .. })));
        assert_eq!(files.read_all("log/2").unwrap(), contents);
        files.mark(Some("log/1"), "log/3").unwrap();
        assert_eq!(names(files, ""), ["log/"]);
        assert_eq!(names(files, "log/"), ["log/2", "log/3"]);

        let part = files.read("log/2", 1..4).unwrap();
        ["log/2", "log/2", "log/3"].iter().for_each(|name| files.delete(name).unwrap());
        assert_eq!(part, [1, 2, 3][..]);
        assert_eq!(files.read("log/2", 1..4), Err(DfsError::Missing("log/2".into())));
    }
}

#[test]
fn one_of_many_creators_wins_and_only_the_owner_can_read() {
    let scratch = tempfile::tempdir().unwrap();
    let files = Folder::new(scratch.path());
    let winners: Vec<u8> = thread::scope(|scope| {
        let files = &files;
        let attempt = |id| scope.spawn(move || files.create("a", vec![id; 100].into()).map(|()| id));
        let attempts: Vec<_> = (0..8).map(attempt).collect();
        attempts.into_iter().filter_map(|attempt| attempt.join().unwrap().ok()).collect()
    });
    assert_eq!(files.read_all("a").unwrap(), winners.repeat(100));
    assert_eq!(fs::metadata(scratch.path().join("a")).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn a_draft_that_was_made_in_advance_may_be_deleted_and_replaces_nothing() {
    let scratch = tempfile::tempdir().unwrap();
    let files = Folder::new(scratch.path());
    let drafts = || names(&files, "log/").into_iter().filter(|name| name.ends_with(".tmp")).collect::<Vec<_>>();
    for number in 0..30 {
        files.create(&format!("log/{number}"), number.to_string().into()).unwrap();
        if number % 10 == 9 {
            let [draft] = &drafts()[..] else { panic!("{:?}", drafts()) };
            files.delete(draft).unwrap();
        } else if number % 5 == 0 {
            assert_eq!(files.create("log/0", "other".into()), Err(DfsError::Exists("log/0".into())));
        }
    }
    assert!((0..30).all(|number| files.read_all(&format!("log/{number}")).unwrap() == number.to_string()));
    files.create("log/30", Bytes::new()).unwrap();
    drop(files);
    assert_eq!(fs::read_dir(scratch.path().join("log")).unwrap().count(), 31);
}

#[test]
fn the_cache_answers_without_the_origin_and_stays_bounded() {
    let scratch = tempfile::tempdir().unwrap();
    let origin = Arc::new(Memory::default());
    let cached = Cached::new(origin.clone(), scratch.path().join("cache"), 4000);
    origin.create("data/a", Bytes::from("abcdef")).unwrap();
    cached.read("data/a", 1..3).unwrap();
    origin.delete("data/a").unwrap();
    assert_eq!(cached.read("data/a", 1..3).unwrap(), "bc");
    assert!(cached.forget("data/a"));
    assert!(cached.read("data/a", 1..3).is_err());

    (0..20).for_each(|file| cached.stage(&format!("data/{file}"), vec![0; 1000].into()).unwrap());
    assert_eq!(fs::read_dir(scratch.path().join("cache")).unwrap().count(), 5);
}

/// Acts on each request, and loses the first few answers.
struct Lossy(Memory, AtomicU32);

impl Lossy {
    fn answer<T>(&self, outcome: Result<T, DfsError>) -> Result<T, DfsError> {
        let lost = self.1.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |left| left.checked_sub(1)).is_ok();
        if lost {
            Err(DfsError::Unreachable { action: "use", name: "a".into(), reason: "lost".into() })
        } else {
            outcome
        }
    }
}

impl FileSystem for Lossy {
    fn create(&self, name: &str, contents: Bytes) -> Result<(), DfsError> {
        self.answer(self.0.create(name, contents))
    }

    fn read(&self, name: &str, range: Range<u64>) -> Result<Bytes, DfsError> {
        self.answer(self.0.read(name, range))
    }

    fn read_all(&self, name: &str) -> Result<Bytes, DfsError> {
        self.answer(self.0.read_all(name))
    }

    fn list(&self, folder: &str) -> Result<Vec<FileInfo>, DfsError> {
        self.answer(self.0.list(folder))
    }

    fn delete(&self, name: &str) -> Result<(), DfsError> {
        self.answer(self.0.delete(name))
    }
}

#[test]
fn retries_are_bounded_and_tell_an_own_file_from_another() {
    let losing = |answers, existing: Option<&'static str>| {
        let files = Memory::default();
        existing.into_iter().for_each(|contents| files.create("a", contents.into()).unwrap());
        Retrying::new(Lossy(files, AtomicU32::new(answers)), Duration::ZERO).create("a", "mine".into())
    };
    assert_eq!(losing(4, None), Ok(()));
    assert_eq!(losing(2, Some("theirs")), Err(DfsError::Exists("a".into())));
    assert!(matches!(losing(5, None), Err(DfsError::Unreachable { .. })));
}

#[test]
fn a_ticket_that_is_kept_for_reuse_holds_no_lock() {
    let scratch = tempfile::tempdir().unwrap();
    let [first, second] = [(); 2].map(|()| FileLocks::new(scratch.path().to_owned()));
    for (holder, other) in [(&first, &second), (&second, &first)].repeat(2) {
        drop(holder.acquire("a", Mode::Write, &|| true).unwrap());
        let lease = holder.acquire("a", Mode::Write, &|| true).unwrap();
        assert_eq!(other.acquire("a", Mode::Write, &|| true).err(), Some(LockError::Cancelled));
        assert_eq!(lease.check(), Ok(()));
        drop(lease);
    }
    for _ in 0..2 {
        drop(first.acquire("a", Mode::Write, &|| true).unwrap());
        assert!(second.in_use().unwrap().is_empty());
    }
    drop((first, second));
    assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 0);
}

#[test]
fn a_dead_ticket_blocks_nobody_and_a_removed_one_is_lost() {
    let scratch = tempfile::tempdir().unwrap();
    fs::write(scratch.path().join("a.write.0.7"), "").unwrap();
    let locks = FileLocks::new(scratch.path().to_owned());
    let lease = locks.acquire("a", Mode::Write, &|| true).unwrap();
    assert_eq!((lease.check(), Vec::from_iter(locks.in_use().unwrap())), (Ok(()), vec!["a".to_owned()]));
    fs::remove_dir_all(scratch.path()).unwrap();
    assert_eq!(lease.check(), Err(LockError::Lost));
}

#[test]
fn bad_locations_are_refused() {
    for text in ["", "ftp://host/db", "s3:///db", "hdfs://host:port/db"] {
        assert!(matches!(Location::parse(text), Err(DfsError::BadLocation(_))), "{text}");
    }
    assert!(matches!(connect_locks("localhost:2181", "db"), Err(LockError::Failed(_))));
}

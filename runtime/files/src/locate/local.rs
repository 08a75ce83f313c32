//! Files in this machine's folders.
//!
//! They are copied, never mapped, because their owners may cut them short at any time. No file is kept open.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, UNIX_EPOCH};

use itertools::Itertools;

use super::{MATCHING, ReadAt, Reads, SourceFile, WILDCARDS, bad_glob, is_listed, literal_folder};
use crate::FileError;

/// The clock that dates files ticks at least this often. Two writes within one tick may leave the same date.
const CLOCK_TICK: Duration = Duration::from_millis(11);

/// Deeper folders than this are taken for a cycle of links.
const MAX_DEPTH: usize = 32;

struct Local {
    path: PathBuf,
    stamp: Stamp,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Stamp {
    size: u64,
    inode: u64,
    /// Unlike the time of modification, this cannot be set back.
    changed: Duration,
}

/// A copy of what can be read only once, such as a pipe.
pub(super) struct Spooled(pub File);

/// The files, and the folder that they are below.
pub(super) fn list(location: &str, reads: Reads) -> Result<(Vec<SourceFile>, String), FileError> {
    let path = Path::new(location);
    let (mut paths, mut root) = (Vec::new(), location);
    match fs::metadata(path) {
        Ok(metadata) if metadata.is_dir() => walk(path, 0, &mut paths)?,
        Ok(metadata) if metadata.is_file() => paths.push(path.to_owned()),
        Ok(_) if reads == Reads::Often => {
            return Err(FileError::of_file(path, "it can be read only once; LOAD DATA can take it"));
        }
        Ok(_) => return Ok((vec![spool(location).map_err(FileError::reading(path))?], root.to_owned())),
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(FileError::reading(path)(error)),
        Err(_) if location.contains(WILDCARDS) => {
            root = literal_folder(location);
            // A last `**` by itself would match only folders.
            let pattern = if location.ends_with("/**") { format!("{location}/*") } else { location.to_owned() };
            for found in glob::glob_with(&pattern, MATCHING).map_err(|error| bad_glob(location, &error))? {
                let found =
                    found.map_err(|error| FileError::Read { path: error.path().to_owned(), cause: error.into() })?;
                let text = found.to_string_lossy();
                if !is_listed(text.strip_prefix(root).unwrap_or_default(), &location[root.len()..]) {
                    continue;
                } else if found.is_dir() {
                    walk(&found, 0, &mut paths)?;
                } else if found.is_file() {
                    paths.push(found);
                }
            }
            paths = paths.into_iter().unique().collect();
        }
        Err(_) => {}
    }
    let files: Vec<Local> = paths.into_iter().filter_map(|path| stat(path).transpose()).try_collect()?;
    // Once the clock has moved on from a file's date, any later write is sure to change that date.
    let newest = files.iter().map(|file| file.stamp.changed).max().unwrap_or_default();
    if let (Reads::Often, Ok(age)) = (reads, (UNIX_EPOCH + newest).elapsed()) {
        thread::sleep(CLOCK_TICK.saturating_sub(age));
    }
    let listed = |file: Local| {
        let (path, Stamp { size, inode, changed }) = (file.path.to_string_lossy().into_owned(), file.stamp);
        SourceFile::new(&path, size, &format!("{inode:x}-{:x}", changed.as_nanos()), file)
    };
    Ok((files.into_iter().map(listed).collect(), root.to_owned()))
}

fn walk(folder: &Path, depth: usize, paths: &mut Vec<PathBuf>) -> Result<(), FileError> {
    if depth > MAX_DEPTH {
        return Err(FileError::of_file(
            folder,
            format!("folders nest more than {MAX_DEPTH} deep; do links form a loop?"),
        ));
    }
    for entry in fs::read_dir(folder).map_err(FileError::reading(folder))? {
        let entry = entry.map_err(FileError::reading(folder))?;
        match entry.path() {
            _ if !is_listed(&entry.file_name().to_string_lossy(), "") => {}
            path if path.is_dir() => walk(&path, depth + 1, paths)?,
            path if path.is_file() => paths.push(path),
            _ => {}
        }
    }
    Ok(())
}

/// `None` if the file has just been deleted.
fn stat(path: PathBuf) -> Result<Option<Local>, FileError> {
    match fs::metadata(&path) {
        Ok(metadata) => Ok(Some(Local { path, stamp: Stamp::of(&metadata) })),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(FileError::reading(&path)(error)),
    }
}

fn spool(location: &str) -> io::Result<SourceFile> {
    let mut copy = tempfile::tempfile()?;
    let size = io::copy(&mut File::open(location)?, &mut copy)?;
    Ok(SourceFile::new(location, size, &xdb_dfs::unique_id().to_string(), Spooled(copy)))
}

impl Stamp {
    fn of(metadata: &Metadata) -> Stamp {
        let changed = Duration::new(metadata.ctime().max(0) as u64, metadata.ctime_nsec() as u32);
        Stamp { size: metadata.len(), inode: metadata.ino(), changed }
    }
}

impl ReadAt for Local {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let file = File::open(&self.path)?;
        let outcome = file.read_exact_at(buffer, offset);
        let mut now = Stamp::of(&file.metadata()?);
        // An append changes the date just before the size.
        if now != self.stamp && now.size == self.stamp.size {
            thread::sleep(CLOCK_TICK);
            now = Stamp::of(&file.metadata()?);
        }
        // A file that has only grown is taken for a log that is being added to.
        if now != self.stamp && (now.inode != self.stamp.inode || now.size <= self.stamp.size) {
            return Err(io::Error::other("it changed while it was being read"));
        }
        outcome
    }

    fn was_touched(&self) -> bool {
        !fs::metadata(&self.path).is_ok_and(|metadata| Stamp::of(&metadata) == self.stamp)
    }
}

impl ReadAt for Spooled {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.0.read_exact_at(buffer, offset)
    }
}

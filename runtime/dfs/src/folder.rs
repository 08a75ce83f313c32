//! Write-once files in a local folder.
//!
//! A file is written and synced under a temporary name, and then given its own, which fails if that is taken.
//! Syncing the folder makes the name durable. Large files are read through a memory map that their readers share.

use std::collections::{BTreeSet, HashMap};
use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use memmap2::Mmap;
use tempfile::TempPath;

use crate::{Bytes, DfsError, FileInfo, FileSystem, check_range, unique_id};

/// A smaller file is quicker to copy than to map.
const MAPPED_BYTES: u64 = 64 << 10;

/// A process that has created this many files will probably create another.
const BUSY_CREATES: usize = 8;

pub struct Folder {
    root: PathBuf,
    maps: Mutex<HashMap<String, Weak<Mmap>>>,
    creates: AtomicUsize,
    /// Made before the last sync of its folder, so that syncing it need not write the folder too.
    next_draft: Mutex<Option<Draft>>,
}

/// A new, empty file under a temporary name. Dropping it deletes it.
struct Draft(File, TempPath);

struct SharedMap(Arc<Mmap>);

impl Folder {
    /// Nothing is touched until a file is made.
    pub fn new(root: impl Into<PathBuf>) -> Folder {
        Folder { root: root.into(), maps: Mutex::default(), creates: AtomicUsize::new(0), next_draft: Mutex::default() }
    }

    /// Like [`FileSystem::create`] for a copy that need not be durable.
    pub(crate) fn put(&self, name: &str, contents: &[u8]) -> io::Result<()> {
        let path = self.root.join(name);
        Draft::beside(&path)?.publish(&path, |mut file| file.write_all(contents))
    }

    pub(crate) fn root(&self) -> &Path {
        &self.root
    }

    fn create_durably(&self, path: &Path, contents: &[u8]) -> io::Result<()> {
        let next_draft = || self.next_draft.lock().unwrap_or_else(PoisonError::into_inner);
        let write = |mut file: &File| file.write_all(contents).and_then(|()| file.sync_data());
        let ready = next_draft().take_if(|draft| draft.1.parent() == path.parent());
        match ready.map(|draft| draft.publish(path, write)) {
            Some(Err(error)) if error.kind() != ErrorKind::NotFound => return Err(error),
            Some(Ok(())) => {}
            // A purge may have deleted the draft while it waited.
            Some(Err(_)) | None => Draft::beside(path)?.publish(path, write)?,
        }
        if self.creates.fetch_add(1, Ordering::Relaxed) >= BUSY_CREATES {
            *next_draft() = Draft::beside(path).ok();
        }
        sync_path(parent(path))
    }

    fn map(&self, name: &str, file: &File) -> io::Result<Arc<Mmap>> {
        let mut maps = self.maps.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(map) = maps.get(name).and_then(Weak::upgrade) {
            return Ok(map);
        }
        if maps.len() == maps.capacity() {
            maps.retain(|_, map| map.strong_count() > 0);
        }
        // SAFETY: the file is never written to or cut short once it has its name.
        let map = Arc::new(unsafe { Mmap::map(file) }?);
        maps.insert(name.to_owned(), Arc::downgrade(&map));
        Ok(map)
    }

    fn failure(&self, action: &'static str, name: &str, error: &io::Error) -> DfsError {
        match (action, error.kind()) {
            ("read", ErrorKind::NotFound) => DfsError::Missing(name.to_owned()),
            ("write", ErrorKind::AlreadyExists) => DfsError::Exists(name.to_owned()),
            _ => DfsError::io(action, self.root.join(name).display(), error),
        }
    }
}

impl FileSystem for Folder {
    fn create(&self, name: &str, contents: Bytes) -> Result<(), DfsError> {
        self.create_durably(&self.root.join(name), &contents).map_err(|error| self.failure("write", name, &error))
    }

    fn read(&self, name: &str, range: Range<u64>) -> Result<Bytes, DfsError> {
        let failure = |error| self.failure("read", name, &error);
        let file = File::open(self.root.join(name)).map_err(failure)?;
        let size = file.metadata().map_err(failure)?.len();
        check_range(name, size, &range)?;
        if size < MAPPED_BYTES {
            let mut bytes = vec![0; (range.end - range.start) as usize];
            file.read_exact_at(&mut bytes, range.start).map_err(failure)?;
            return Ok(bytes.into());
        }
        let map = self.map(name, &file).map_err(failure)?;
        check_range(name, map.len() as u64, &range)?;
        let range = range.start as usize..range.end as usize;
        populate(&map, &range).map_err(failure)?;
        Ok(Bytes::from_owner(SharedMap(map)).slice(range))
    }

    fn read_all(&self, name: &str) -> Result<Bytes, DfsError> {
        fs::read(self.root.join(name)).map(Bytes::from).map_err(|error| self.failure("read", name, &error))
    }

    fn list(&self, folder: &str) -> Result<Vec<FileInfo>, DfsError> {
        let failure = |error| self.failure("list", folder, &error);
        let entries = match fs::read_dir(self.root.join(folder)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.map_err(failure)?,
        };
        let mut listed = Vec::new();
        for entry in entries {
            let entry = entry.map_err(failure)?;
            let name = format!("{folder}{}", entry.file_name().to_string_lossy());
            listed.push(match entry.metadata() {
                Ok(metadata) if metadata.is_dir() => FileInfo { name: name + "/", size: 0 },
                Ok(metadata) => FileInfo { name, size: metadata.len() },
                // It was there when the folder was read, which matters for a mark that is being renamed.
                Err(error) if error.kind() == ErrorKind::NotFound => FileInfo { name, size: 0 },
                Err(error) => return Err(failure(error)),
            });
        }
        listed.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        Ok(listed)
    }

    fn delete(&self, name: &str) -> Result<(), DfsError> {
        self.maps.lock().unwrap_or_else(PoisonError::into_inner).remove(name);
        match fs::remove_file(self.root.join(name)) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(self.failure("delete", name, &error)),
            _ => Ok(()),
        }
    }

    fn stage(&self, name: &str, contents: Bytes) -> Result<(), DfsError> {
        let path = self.root.join(name);
        let write = |mut file: File| file.write_all(&contents).inspect_err(|_| discard(&path));
        create_private(&path).and_then(write).map_err(|error| self.failure("write", name, &error))
    }

    fn sync(&self, names: &[&str]) -> Result<(), DfsError> {
        let paths: Vec<_> = names.iter().map(|name| self.root.join(name)).collect();
        let folders: BTreeSet<_> = paths.iter().map(|path| parent(path)).collect();
        let sync = |path: &Path| sync_path(path).map_err(|error| DfsError::io("sync", path.display(), &error));
        paths.iter().map(PathBuf::as_path).chain(folders).try_for_each(sync)
    }

    fn mark(&self, old: Option<&str>, new: &str) -> Result<(), DfsError> {
        if old.is_some_and(|old| fs::rename(self.root.join(old), self.root.join(new)).is_ok()) {
            return Ok(());
        }
        match self.stage(new, Bytes::new()) {
            Err(DfsError::Exists(_)) => Ok(()),
            outcome => outcome,
        }
    }
}

impl Draft {
    fn beside(path: &Path) -> io::Result<Draft> {
        let temporary = path.with_added_extension(format!("{:016x}.tmp", unique_id()));
        Ok(Draft(create_private(&temporary)?, TempPath::try_from_path(temporary)?))
    }

    /// Gives `path` to the file once `write` has filled it, unless it is taken.
    fn publish(self, path: &Path, write: impl FnOnce(&File) -> io::Result<()>) -> io::Result<()> {
        write(&self.0)?;
        // This is one rename where the system has one that never replaces, and otherwise a link and an unlink.
        Ok(self.1.persist_noclobber(path)?)
    }
}

impl AsRef<[u8]> for SharedMap {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// Makes a new file that only its owner can read, and any folders that it needs.
pub(crate) fn create_private(path: &Path) -> io::Result<File> {
    let create = || OpenOptions::new().write(true).create_new(true).mode(0o600).open(path);
    match create() {
        Err(error) if error.kind() == ErrorKind::NotFound => create_folder(parent(path)).and_then(|()| create()),
        outcome => outcome,
    }
}

/// Makes a folder and its missing ancestors, durably.
pub(crate) fn create_folder(path: &Path) -> io::Result<()> {
    if !parent(path).exists() && parent(path) != path {
        create_folder(parent(path))?;
    }
    match DirBuilder::new().mode(0o700).create(path) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => sync_path(parent(path)),
    }
}

/// A file that stays behind only wastes space.
fn discard(path: &Path) {
    let _ = fs::remove_file(path);
}

fn sync_path(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Brings pages in now, so that a failing disk is an error here instead of a signal later.
#[cfg(target_os = "linux")]
fn populate(map: &Mmap, range: &Range<usize>) -> io::Result<()> {
    match map.advise_range(memmap2::Advice::PopulateRead, range.start, range.len()) {
        // Kernels before 5.14 do not know this advice.
        Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
        outcome => outcome,
    }
}

#[cfg(not(target_os = "linux"))]
fn populate(_: &Mmap, _: &Range<usize>) -> io::Result<()> {
    Ok(())
}

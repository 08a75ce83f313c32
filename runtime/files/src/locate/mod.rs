//! Finds the files that a location names: one file, all those below a folder, or all that a glob matches.
//!
//! Files come in order of name. Below a folder, names that start with `.` or `_` are left out, because Hadoop and Spark
//! leave markers such as `_SUCCESS` beside their output.

mod local;
mod remote;
#[cfg(feature = "network")]
mod web;

use std::path::{self, Path};
use std::sync::Arc;
use std::{fmt, io};

use glob::{MatchOptions, Pattern};
use percent_encoding::percent_decode_str;

use crate::FileError;

const WILDCARDS: [char; 3] = ['*', '?', '['];
const MATCHING: MatchOptions =
    MatchOptions { case_sensitive: true, require_literal_separator: true, require_literal_leading_dot: true };

/// A place where files lie, for locations that start with one `scheme://`.
pub trait FileSource: Send + Sync {
    /// The file at the location, or else every file below it, at any depth. It is empty if there is nothing there.
    fn list(&self, location: &str) -> io::Result<Vec<SourceFile>>;
}

/// The bytes of a file. Several threads read at once.
pub trait ReadAt: Send + Sync {
    /// Fills the buffer with the bytes from `offset` on, all of which are within the size that was listed.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// Whether the file is known to have been written to since it was listed.
    fn was_touched(&self) -> bool {
        false
    }
}

/// A file as it was when it was listed.
#[derive(Clone)]
pub struct SourceFile {
    pub(crate) path: Arc<str>,
    pub(crate) size: u64,
    pub(crate) version: Arc<str>,
    pub(crate) bytes: Arc<dyn ReadAt>,
    /// The keys and values of the `key=value` folders between the location and the file.
    pub(crate) partition: Vec<(String, Option<String>)>,
}

/// How often listed files will be read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reads {
    /// So a pipe will do, and versions do not matter.
    Once,
    Often,
}

impl SourceFile {
    /// `path` is the file's whole location. `version` is any text that changes whenever the contents do.
    pub fn new(path: &str, size: u64, version: &str, bytes: impl ReadAt + 'static) -> SourceFile {
        SourceFile { path: path.into(), size, version: version.into(), bytes: Arc::new(bytes), partition: Vec::new() }
    }

    pub(crate) fn name(&self) -> &Path {
        Path::new(&*self.path)
    }

    pub(crate) fn read(&self, range: std::ops::Range<u64>) -> Result<Vec<u8>, FileError> {
        if range.start > range.end || range.end > self.size {
            return Err(FileError::of_file(self.name(), "it is cut short or damaged: it refers to bytes past its end"));
        }
        let mut bytes = vec![0; (range.end - range.start) as usize];
        if !bytes.is_empty() {
            self.bytes.read_at(range.start, &mut bytes).map_err(FileError::reading(self.name()))?;
        }
        Ok(bytes)
    }
}

impl fmt::Debug for SourceFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SourceFile").field("path", &self.path).field("size", &self.size).finish_non_exhaustive()
    }
}

impl ReadAt for Vec<u8> {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let bytes = self.get(offset as usize..).and_then(|rest| rest.get(..buffer.len()));
        buffer.copy_from_slice(bytes.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }
}

/// Whether the location is anywhere but in this machine's folders.
pub fn is_remote(location: &str) -> bool {
    scheme(location).is_some()
}

/// A location that means the same from any folder. The name of the program's `folder` is never read as a pattern.
pub fn resolve(folder: &Path, written: &str) -> String {
    let written = written.strip_prefix("file://").unwrap_or(written);
    if is_remote(written) {
        return written.to_owned();
    }
    let folder = path::absolute(folder.join(".")).unwrap_or_else(|_| folder.to_owned());
    let joined = folder.join(written);
    let full =
        if joined.exists() { joined } else { Path::new(&Pattern::escape(&folder.to_string_lossy())).join(written) };
    path::absolute(&full).unwrap_or(full).to_string_lossy().into_owned()
}

/// The location without its user, password and query, which may hold keys.
pub fn shown(location: &str) -> String {
    let Some(scheme) = scheme(location) else { return location.to_owned() };
    let rest = location[scheme.len() + 3..].split('?').next().unwrap_or_default();
    let host = rest[..rest.find('/').unwrap_or(rest.len())].rfind('@').map_or(0, |at| at + 1);
    format!("{scheme}://{}", &rest[host..])
}

pub(crate) fn scheme(location: &str) -> Option<&str> {
    let (scheme, _) = location.split_once("://")?;
    scheme.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte)).then_some(scheme)
}

/// `added` is the source that a library user gave for the location's scheme.
pub(crate) fn list(location: &str, added: Option<&dyn FileSource>, reads: Reads) -> Result<Vec<SourceFile>, FileError> {
    let name = shown(location);
    let (mut files, root) = match (added, scheme(location)) {
        (None, None) => local::list(location, reads)?,
        #[cfg(feature = "network")]
        (None, Some("http" | "https")) => (web::list(location).map_err(FileError::reading(name.as_ref()))?, name),
        (None, Some("hdfs" | "s3")) => list_matching(location, &remote::Distributed)?,
        (Some(source), _) => list_matching(location, source)?,
        (None, Some(other)) => {
            let message = format!("this build has no source of files for {other}://");
            return Err(FileError::of_file(Path::new(&name), message));
        }
    };
    for file in &mut files {
        file.partition = partition(file.path.strip_prefix(&root).unwrap_or_default());
    }
    files.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(files)
}

/// The files, and the folder that they are below.
fn list_matching(location: &str, source: &dyn FileSource) -> Result<(Vec<SourceFile>, String), FileError> {
    let (path, query) = location.split_at(location.find('?').unwrap_or(location.len()));
    let host_end = path.match_indices('/').nth(2).map_or(path.len(), |(at, _)| at);
    let (root, glob) = path.split_at(host_end + literal_folder(&path[host_end..]).len());
    let name = shown(location);
    let mut files = source.list(&format!("{root}{query}")).map_err(FileError::reading(Path::new(&name)))?;
    let (root, pattern) =
        (shown(root), Pattern::new(glob.trim_end_matches('/')).map_err(|error| bad_glob(&name, &error))?);
    files.retain(|file| {
        let below = file.path.strip_prefix(root.trim_end_matches('/')).unwrap_or_default().trim_start_matches('/');
        let mut with_folders = below.match_indices('/').map(|(at, _)| &below[..at]).chain([below]);
        is_listed(below, glob) && (glob.is_empty() || with_folders.any(|path| pattern.matches_with(path, MATCHING)))
    });
    Ok((files, root))
}

/// The path up to the first name that has a wildcard.
fn literal_folder(path: &str) -> &str {
    path.find(WILDCARDS).map_or(path, |wildcard| &path[..path[..wildcard].rfind('/').map_or(0, |slash| slash + 1)])
}

/// Whether a path below a location is data. A glob finds hidden names only if it spells out their first character.
fn is_listed(below: &str, glob: &str) -> bool {
    let is_hidden = |name: &str| name.starts_with(['.', '_']) && !name.contains('=');
    !below.split('/').any(is_hidden) || glob.split('/').any(is_hidden)
}

fn partition(below: &str) -> Vec<(String, Option<String>)> {
    let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let folders = below.rsplit_once('/').map_or("", |(folders, _)| folders);
    let pairs = folders.split('/').filter_map(|name| name.split_once('=')).filter(|(key, _)| !key.is_empty());
    pairs.map(|(key, value)| (decoded(key), (value != "__HIVE_DEFAULT_PARTITION__").then(|| decoded(value)))).collect()
}

fn bad_glob(location: &str, error: &glob::PatternError) -> FileError {
    FileError::of_file(Path::new(location), format!("this is not a valid glob: {}", error.msg))
}

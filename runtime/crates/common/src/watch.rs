//! Detects changes to files by polling, which also works for a file that is replaced through a symbolic link or
//! lives on a network share.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// The metadata that changes when a file is written or replaced.
#[derive(Clone, PartialEq)]
struct FileVersion {
    inode: u64,
    size_bytes: u64,
    ctime_secs: i64,
    ctime_nanos: i64,
}

impl FileVersion {
    fn of(path: &Path) -> Option<Self> {
        let file = path.metadata().ok()?;
        Some(Self {
            inode: file.ino(),
            size_bytes: file.len(),
            ctime_secs: file.ctime(),
            ctime_nanos: file.ctime_nsec(),
        })
    }
}

/// The version of `path` and, if it is a folder, of each of its entries. The list is empty if `path` is missing.
fn versions(path: &Path) -> Vec<FileVersion> {
    let entries = path.read_dir().into_iter().flatten();
    let children = entries.filter_map(Result::ok).map(|entry| entry.path());
    std::iter::once(path.to_owned()).chain(children).filter_map(|path| FileVersion::of(&path)).collect()
}

/// A file or folder that is polled for changes.
pub struct WatchedFile {
    pub path: PathBuf,
    /// The versions when a change was last reported, or when watching began.
    reported: Vec<FileVersion>,
    last_polled: Vec<FileVersion>,
}

impl WatchedFile {
    pub fn new(path: &Path) -> Self {
        let current = versions(path);
        Self { path: path.into(), reported: current.clone(), last_polled: current }
    }

    /// Polls the file, and returns true once for each change. The file must exist and be the same as at the previous
    /// poll, so that a write in progress is not reported.
    pub fn has_changed(&mut self) -> bool {
        let previous = std::mem::replace(&mut self.last_polled, versions(&self.path));
        if previous != self.last_polled || previous.is_empty() {
            return false;
        }
        let changed = previous != self.reported;
        self.reported = previous;
        changed
    }
}

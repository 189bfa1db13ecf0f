//! The file that says where a process listens, and holds its token. Only its owner can read it.
//!
//! The process keeps the file locked, so one that a killed process left behind is known for stale,
//! and its token is never sent to whatever has the port now.

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::net::SocketAddr;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

const PREFIX: &str = "control-";

#[derive(Clone, Serialize, Deserialize)]
pub struct Contact {
    pub format: u32,
    pub pid: u32,
    pub side_run: bool,
    /// What the run reads, by which a person can tell it from another.
    pub reads: String,
    pub address: SocketAddr,
    pub token: String,
}

/// When dropped, removes the file, and the folders made for it if they are empty.
pub struct Published {
    path: PathBuf,
    made: Vec<PathBuf>,
    _lock: File,
}

impl Drop for Published {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path).and_then(|()| self.made.iter().try_for_each(fs::remove_dir));
    }
}

impl Contact {
    pub(super) const FORMAT: u32 = 1;

    pub(super) fn publish(&self, folder: &Path) -> anyhow::Result<Published> {
        let made = folder.ancestors().take_while(|folder| !folder.exists()).map(PathBuf::from).collect();
        fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        Self::live_in(folder);
        let (path, draft) =
            (folder.join(format!("{PREFIX}{}.json", self.pid)), folder.join(format!(".{PREFIX}{}", self.pid)));
        let _ = fs::remove_file(&draft);
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
        file.lock()?;
        file.write_all(&serde_json::to_vec(self)?)?;
        fs::rename(draft, &path)?;
        Ok(Published { path, made, _lock: file })
    }

    /// The processes that use a state folder. Stale files are cleared away.
    pub fn live_in(folder: &Path) -> Vec<Self> {
        let entries = fs::read_dir(folder).into_iter().flatten().flatten();
        let paths =
            entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(PREFIX)).map(|entry| entry.path());
        let live = |path: PathBuf| {
            let file = File::open(&path).ok()?;
            if let Err(TryLockError::WouldBlock) = file.try_lock_shared() {
                return serde_json::from_reader(file).ok();
            }
            let _ = fs::remove_file(path);
            None
        };
        let mut contacts: Vec<Self> = paths.filter_map(live).collect();
        contacts.sort_by_key(|contact| contact.pid);
        contacts
    }
}

//! Saves each epoch's checkpoint atomically, and loads the last one.
//!
//! A state folder holds a changelog of the state, and one small file, the head, that is replaced by a rename. The head
//! names the changelog and its committed length, so the rename is the commit point. docs/checkpoints.md has the format.

mod disk;
pub mod format_1;
mod head;
mod meta;
mod plugins;
mod receipts;
mod stored_batch;
mod swaps;

use std::path::Path;

use anyhow::{Context, Result, anyhow};
use streamhost_data::row::{read_blob, take, write_blob};
use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use head::{DecodeError, Head};
use plugins::PluginFiles;

pub use disk::{Disk, StateFolder};
pub use head::UnsentRows;
pub use meta::*;
pub use plugins::WasmByHash;
pub use receipts::Receipts;
pub use stored_batch::StoredBatch;
pub use swaps::{ActivePlugin, StateOutcome, StepSwap, Swap, SwapCause, Swaps};

const HEAD: &str = "checkpoint";
const NEXT_HEAD: &str = "checkpoint.new";
const CHANGELOG_PREFIX: &str = "state-";

/// A checkpoint that has been loaded and verified.
#[derive(Clone)]
pub struct Checkpoint {
    pub meta: Metadata,
    /// The rows that sinks may not have committed, oldest first.
    pub outbox: Vec<UnsentRows>,
    pub codes: WasmByHash,
    changelog: Vec<u8>,
}

impl Checkpoint {
    /// A step's parts of the changelog, oldest first, to pass to [`crate::replay`].
    pub fn changes<'a>(&'a self, step: &'a str) -> impl Iterator<Item = &'a [u8]> {
        let mut rest = self.changelog.as_slice();
        let parts = std::iter::from_fn(move || {
            let name = read_blob(&mut rest)?;
            let length = usize::try_from(u64::from_le_bytes(take(&mut rest)?)).ok()?;
            let changes = rest.split_off(..length)?;
            Some((name, changes))
        });
        parts.filter(move |(name, _)| *name == step.as_bytes()).map(|(_, changes)| changes)
    }
}

/// The bytes that precede a step's changes in the changelog: the step's name, and the length of the changes.
fn part_header(step: &str, changes: &[u8]) -> Vec<u8> {
    let mut header = Vec::new();
    write_blob(step.as_bytes(), &mut header);
    header.extend((changes.len() as u64).to_le_bytes());
    header
}

/// The changes to state in one epoch.
#[derive(Default)]
pub struct StateChanges {
    /// Whether this is a full snapshot, which starts a new changelog. A run's first epoch must be one.
    pub full_snapshot: bool,
    /// Pairs of a step's name and what [`crate::Store::save`] wrote for it.
    pub parts: Vec<(String, Vec<u8>)>,
    /// Plugin code. It must include any that this epoch's swaps need and the previous epoch's did not.
    pub codes: WasmByHash,
}

/// Reads and writes the checkpoint in one state folder.
pub struct CheckpointStore {
    disk: Box<dyn Disk>,
    /// The prefix of the changelog that the head on disk refers to.
    changelog: Option<CommittedChangelog>,
    /// The running checksum of the changelog that is being written.
    digest: Xxh3,
    plugins: PluginFiles,
    working_folder: Option<String>,
}

impl CheckpointStore {
    pub fn new(disk: Box<dyn Disk>) -> Self {
        Self { disk, changelog: None, digest: Xxh3::new(), plugins: PluginFiles::default(), working_folder: None }
    }

    /// Records in each checkpoint the working folder of the run that saved it.
    pub fn saved_from(self, working_folder: Option<String>) -> Self {
        Self { working_folder, ..self }
    }

    pub fn receipts(&self) -> Option<Receipts> {
        self.disk.path().map(Receipts::in_folder)
    }

    /// Reads the metadata of the checkpoint in a folder, without taking the folder's lock.
    pub fn peek(folder: &Path) -> Option<Metadata> {
        let bytes = std::fs::read(folder.join(HEAD)).ok()?;
        head::decode(&bytes).ok().map(|head| head.meta)
    }

    /// Whether a folder has a checkpoint, even a damaged one, that is not a side run's.
    pub fn has_main_checkpoint(folder: &Path) -> bool {
        folder.join(HEAD).exists() && Self::peek(folder).is_none_or(|meta| !meta.side_run)
    }

    /// The last checkpoint, or `None` if there never was one.
    pub fn load(&mut self) -> Result<Option<Checkpoint>> {
        let place = self.disk.place();
        let damaged = |cause: String| {
            anyhow!(
                "the checkpoint in {place} is damaged: {cause}. Nothing was changed. Put back a copy of the folder, \
                 or start over with `streamhost reset`"
            )
        };
        let unreadable = || format!("cannot read the checkpoint in {place}");
        let Some(bytes) = self.disk.read(HEAD).with_context(unreadable)? else {
            // The first head is written before any changelog, so a changelog without a head is never a first start.
            let names = self.disk.list().with_context(unreadable)?;
            if names.iter().any(|name| name.starts_with(CHANGELOG_PREFIX)) {
                return Err(damaged(format!("the file `{HEAD}` is missing")));
            }
            return Ok(None);
        };
        let Head { meta, changelog: committed, outbox } = head::decode(&bytes).map_err(|error| match error {
            DecodeError::NewerFormat(format) => {
                anyhow!("the checkpoint in {place} has format {format}, from a later streamhost; upgrade to read it")
            }
            DecodeError::Damaged(cause) => damaged(format!("the file `{HEAD}` {cause}")),
        })?;
        let mut changelog = Vec::new();
        if let Some(CommittedChangelog { file, length, checksum }) = &committed {
            let contents = self.disk.read(file).with_context(unreadable)?;
            changelog = contents.ok_or_else(|| damaged(format!("the file `{file}` is missing")))?;
            changelog.truncate(*length as usize);
            if format!("{:016x}", xxh3_64(&changelog)) != *checksum {
                return Err(damaged(format!("the file `{file}` does not match its checksum")));
            }
        }
        let codes = self.plugins.load(self.disk.as_ref(), &meta.swaps).with_context(unreadable)?.map_err(damaged)?;
        // A process may have died between its rename and the sync. No sink may act on a head that could still be lost.
        self.disk.sync_folder().with_context(unreadable)?;
        self.changelog = committed;
        Ok(Some(Checkpoint { meta, outbox, codes, changelog }))
    }

    /// Makes an epoch durable. A crash at any point leaves either this checkpoint or the previous one.
    pub fn save(&mut self, meta: &Metadata, changes: &StateChanges, outbox: &[UnsentRows]) -> Result<()> {
        self.try_save(meta, changes, outbox).with_context(|| {
            format!(
                "cannot write a checkpoint in {} (the last one is intact, and a new run resumes from it)",
                self.disk.place()
            )
        })
    }

    fn try_save(&mut self, meta: &Metadata, changes: &StateChanges, outbox: &[UnsentRows]) -> Result<()> {
        if changes.full_snapshot {
            self.changelog = None;
        }
        if !changes.parts.is_empty() {
            self.append_to_changelog(meta.epoch, changes)?;
        }
        self.plugins.add(self.disk.as_mut(), &meta.swaps, &changes.codes)?;
        self.commit_head(meta, outbox)?;
        // Pruning at each full snapshot also finds the files that a killed process left behind.
        if changes.full_snapshot || self.plugins.has_unneeded(&meta.swaps) {
            self.plugins.prune(self.disk.as_mut(), &meta.swaps)?;
        }
        if changes.full_snapshot {
            self.remove_old_changelogs()?;
        }
        Ok(())
    }

    fn append_to_changelog(&mut self, epoch: u64, changes: &StateChanges) -> Result<()> {
        let headers: Vec<_> = changes.parts.iter().map(|(step, bytes)| part_header(step, bytes)).collect();
        let mut pieces: Vec<&[u8]> = Vec::new();
        for (header, (_, bytes)) in headers.iter().zip(&changes.parts) {
            pieces.push(header);
            pieces.push(bytes);
        }
        let file_exists = self.changelog.is_some();
        if !file_exists {
            self.digest.reset();
        }
        let changelog = self.changelog.get_or_insert_with(|| CommittedChangelog {
            file: format!("{CHANGELOG_PREFIX}{epoch}"),
            length: 0,
            checksum: String::new(),
        });
        self.disk.write(&changelog.file, &pieces, file_exists)?;
        self.disk.sync(&changelog.file)?;
        if !file_exists {
            self.disk.sync_folder()?;
        }
        for piece in pieces {
            self.digest.update(piece);
            changelog.length += piece.len() as u64;
        }
        changelog.checksum = format!("{:016x}", self.digest.digest());
        Ok(())
    }

    /// Writes a new head and renames it over the old one. All that it refers to must be durable already.
    fn commit_head(&mut self, meta: &Metadata, outbox: &[UnsentRows]) -> Result<()> {
        let meta = Metadata { working_folder: self.working_folder.clone(), ..meta.clone() };
        let mut has_begun = false;
        let write = |part: &[u8]| self.disk.write(NEXT_HEAD, &[part], std::mem::replace(&mut has_begun, true));
        head::encode(&meta, self.changelog.as_ref(), outbox, write)?;
        self.disk.sync(NEXT_HEAD)?;
        self.disk.rename(NEXT_HEAD, HEAD)?;
        self.disk.sync_folder()?;
        Ok(())
    }

    fn remove_old_changelogs(&mut self) -> Result<()> {
        for name in self.disk.list()? {
            let is_current = self.changelog.as_ref().is_some_and(|changelog| changelog.file == name);
            if name.starts_with(CHANGELOG_PREFIX) && !is_current {
                self.disk.remove(&name)?;
            }
        }
        Ok(())
    }

    /// Removes the checkpoint, even if it is damaged.
    pub fn clear(&mut self) -> Result<()> {
        for name in self.disk.list()? {
            if [CHANGELOG_PREFIX, plugins::PREFIX, HEAD].iter().any(|prefix| name.starts_with(prefix)) {
                self.disk.remove(&name)?;
            }
        }
        Ok(self.disk.sync_folder()?)
    }
}

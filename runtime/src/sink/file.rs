//! Writes JSON Lines to a file.
//!
//! With a claim, a hidden file beside it records the committed length along with the epoch. What
//! lies past that length was never committed, and is cut off when the sink opens.

use std::fs::{self, File, TryLockError};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};

use super::{Progress, Shape, Sink, SinkError, json_line, listed};
use crate::data::Batch;
use crate::data::json::JsonRows;
use crate::text::size;

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Ledger {
    format: u32,
    length: u64,
    progress: Option<Progress>,
}

/// Another process holds the file's lock.
#[derive(Debug, thiserror::Error)]
#[error("another pipeline is writing to it")]
pub struct Taken;

pub struct FileSink {
    path: PathBuf,
    tracked: bool,
    /// Whether a file with no committed length is emptied first, and not added to.
    replaces: bool,
    file: Option<File>,
    unsynced: bool,
    lines: Vec<u8>,
}

impl FileSink {
    pub fn new(path: &Path, tracked: bool, replaces: bool) -> Self {
        Self { path: path.into(), tracked, replaces, file: None, unsynced: false, lines: Vec::new() }
    }

    pub fn has_progress(path: &Path) -> bool {
        Self::new(path, true, false).beside("progress").exists()
    }

    /// How much of the file no restart will take back.
    pub fn committed_length(path: &Path) -> Result<Option<u64>> {
        let Ok(metadata) = path.metadata() else { return Ok(None) };
        let ledger = Self::new(path, true, false).read_ledger()?;
        Ok(Some(ledger.map_or(u64::MAX, |ledger| ledger.length).min(metadata.len())))
    }

    fn beside(&self, ending: &str) -> PathBuf {
        self.path.with_file_name(format!(".{}.{ending}", self.path.file_name().unwrap_or_default().to_string_lossy()))
    }

    fn folder(&self) -> &Path {
        self.path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
    }

    fn read_ledger(&self) -> Result<Option<Ledger>> {
        let path = self.beside("progress");
        let ledger: Ledger = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            bytes => serde_json::from_slice(&bytes?).with_context(|| format!("{} is damaged", path.display()))?,
        };
        if ledger.format > FORMAT {
            bail!("{} was written by a later streamhost, in format {}", path.display(), ledger.format);
        }
        Ok(Some(ledger))
    }

    fn commit(&self, file: &File, progress: Option<&Progress>) -> Result<()> {
        file.sync_data()?;
        let ledger = Ledger { format: FORMAT, length: file.metadata()?.len(), progress: progress.cloned() };
        let mut next = File::create(self.beside("progress.new"))?;
        next.write_all(&serde_json::to_vec(&ledger)?)?;
        next.sync_data()?;
        fs::rename(self.beside("progress.new"), self.beside("progress"))?;
        Ok(self.sync_folder()?)
    }

    fn sync_folder(&self) -> std::io::Result<()> {
        File::open(self.folder())?.sync_all()
    }

    fn remove_ledger(&self) -> Result<()> {
        match fs::remove_file(self.beside("progress")) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error.into()),
            _ => Ok(()),
        }
    }

    /// A crash can leave half a line, which would spoil the row that is written next.
    fn end_line(&self, mut file: &File, length: u64) -> Result<()> {
        let mut last = [b'\n'];
        if length > 0 {
            File::open(&self.path)?.read_exact_at(&mut last, length - 1)?;
        }
        if last == [b'\n'] { Ok(()) } else { Ok(file.write_all(b"\n")?) }
    }

    fn open_file(&mut self) -> Result<()> {
        self.file = None;
        fs::create_dir_all(self.folder())
            .with_context(|| format!("cannot make the folder {}", self.folder().display()))?;
        let file = File::options().create(true).append(true).open(&self.path)?;
        if file.metadata()?.is_file() {
            if let Err(TryLockError::WouldBlock) = file.try_lock() {
                bail!(Taken);
            }
            let length = file.metadata()?.len();
            match if self.tracked { self.read_ledger()? } else { self.remove_ledger().map(|()| None)? } {
                Some(ledger) if ledger.length <= length => file.set_len(ledger.length)?,
                Some(ledger) => {
                    let committed = size(ledger.length);
                    tracing::warn!(
                        "{} no longer has the {committed} that were committed to it; new rows follow what is left",
                        self.path.display()
                    );
                    self.end_line(&file, length)?;
                    self.commit(&file, ledger.progress.as_ref())?;
                }
                None => {
                    if std::mem::take(&mut self.replaces) && length > 0 {
                        file.set_len(0)?;
                    } else {
                        self.end_line(&file, length)?;
                    }
                    if self.tracked {
                        self.commit(&file, None)?;
                    }
                }
            }
            // A process may have died between renaming its ledger and the sync.
            if self.tracked {
                self.sync_folder()?;
            }
        }
        self.file = Some(file);
        Ok(())
    }

    fn append(&mut self, shape: &Shape, batches: &[Batch], progress: Option<&Progress>) -> Result<()> {
        let (mut file, mut json) = (self.file.as_ref().context("it is not open")?, JsonRows::new(&shape.schema));
        for batch in listed(shape, batches) {
            self.lines.clear();
            (0..batch.len()).for_each(|row| json_line(&mut json, batch, row, &mut self.lines));
            file.write_all(&self.lines)?;
        }
        self.unsynced = progress.is_none();
        if progress.is_some() { self.commit(file, progress) } else { Ok(()) }
    }

    fn failed(&self, error: anyhow::Error) -> SinkError {
        SinkError::Fatal(error.context(format!("cannot write {}", self.path.display())))
    }
}

impl Sink for FileSink {
    fn open(&mut self, _: &Shape) -> Result<(), SinkError> {
        self.open_file().map_err(|error| self.failed(error))
    }

    fn progress(&mut self) -> Result<Option<Progress>, SinkError> {
        Ok(self.read_ledger().map_err(SinkError::Fatal)?.and_then(|ledger| ledger.progress))
    }

    fn write(&mut self, shape: &Shape, batches: &[Batch], progress: Option<&Progress>) -> Result<(), SinkError> {
        self.append(shape, batches, progress).map_err(|error| self.failed(error))
    }

    fn sync(&mut self) -> Result<(), SinkError> {
        let Some(file) = self.file.as_ref().filter(|_| std::mem::take(&mut self.unsynced)) else { return Ok(()) };
        // A pipe or a device has nothing to sync.
        let synced = if self.path.is_file() { file.sync_data().and_then(|()| self.sync_folder()) } else { Ok(()) };
        synced.map_err(|error| self.failed(error.into()))
    }

    fn forget(&mut self, rows_too: bool) -> Result<(), SinkError> {
        // Opening cuts off what was never committed, which nothing could tell afterwards.
        let opened = if self.path.exists() { self.open_file() } else { Ok(()) };
        let remove = || if rows_too && self.path.is_file() { Ok(fs::remove_file(&self.path)?) } else { Ok(()) };
        opened.and_then(|()| self.remove_ledger()).and_then(|()| remove()).map_err(|error| self.failed(error))
    }
}

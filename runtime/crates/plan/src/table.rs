//! Loads a lookup table from its file, and reloads it when the file changes.

use std::path::{Path, PathBuf};
use std::sync::{Arc, RwLock};
use std::time::Duration;

use anyhow::{Result, bail};
use streamhost_common::sync;
use streamhost_common::text::count;
use streamhost_common::watch::WatchedFile;
use streamhost_data::Schema;
use streamhost_formats::{DecodeSpec, Decoder, Input, absent_field};
use streamhost_steps::lookup::{DuplicateKey, LookupTable, LookupTableBuilder};

/// How often the file is checked. Checking more often would be a large part of what an idle pipeline costs.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// A lookup step's table, with everything that is needed to reload it.
#[derive(Clone)]
pub struct TableFile {
    pub step: String,
    pub path: PathBuf,
    pub(super) spec: Arc<DecodeSpec>,
    pub(super) key_columns: usize,
    pub(super) ignore_leading_zeros: bool,
    /// The current version of the table, shared with the running step.
    pub(super) table: Arc<RwLock<Arc<LookupTable>>>,
}

impl TableFile {
    /// Starts a thread that gives the running step each new version of the file that loads without an error.
    pub fn watch(self) -> Result<()> {
        let file = WatchedFile::new(&self.path);
        std::thread::Builder::new().name("table".into()).spawn(move || self.reload_on_change(file))?;
        Ok(())
    }

    fn reload_on_change(&self, mut file: WatchedFile) {
        let step = &self.step;
        let path = self.path.display();
        // The plan and its steps share the table for as long as they run, so the loop ends once they are dropped.
        while Arc::strong_count(&self.table) > 1 {
            std::thread::sleep(POLL_INTERVAL);
            if !file.has_changed() {
                continue;
            }
            match self.reload() {
                Ok(keys) => tracing::info!("step `{step}` has read {path} again: {} keys", count(keys as u64)),
                Err(error) => tracing::warn!("step `{step}` keeps the table that it had: {error:#}"),
            }
        }
    }

    /// Replaces the table with the file's contents, and returns the number of keys.
    fn reload(&self) -> Result<usize> {
        let index = load(&self.path, &self.spec, self.key_columns, self.ignore_leading_zeros)?;
        let keys = index.len();
        if keys == 0 {
            bail!("{} has no rows", self.path.display());
        }
        *sync::write(&self.table) = Arc::new(index);
        Ok(keys)
    }
}

/// Reads a whole table. The first `key_columns` fields of `spec` are its key.
///
/// A row that cannot be decoded is an error, because a table with a missing row would silently give wrong results.
pub(super) fn load(
    path: &Path,
    spec: &Arc<DecodeSpec>,
    key_columns: usize,
    ignore_leading_zeros: bool,
) -> Result<LookupTable> {
    let mut key = spec.schema();
    let values = Schema(key.0.split_off(key_columns));
    let mut index = LookupTableBuilder::new(key, &values, ignore_leading_zeros);
    let mut input = Input::open(path, spec.clone())?;
    let mut decoder = Decoder::new(spec.clone());
    let locations = input.locator();
    let mut is_first_chunk = true;
    let mut has_warned = false;
    while let Some(chunk) = input.next_chunk(4096)? {
        let locate = |record: u32| {
            let (file, line) = locations.locate(chunk.records[record as usize].offset);
            format!("{file}:{line}")
        };
        if is_first_chunk && let Some(message) = absent_field(spec, &[&chunk]) {
            bail!("in {}, {message}", path.display());
        }
        is_first_chunk = false;
        let decoded = decoder.decode(&chunk);
        if let Some((record, reason)) = decoded.rejected.first() {
            bail!("cannot read the table at {}: {reason}", locate(*record));
        }
        for (row, record) in decoded.records.iter().enumerate() {
            if index.is_full() {
                bail!("a column of the table passes the limit of 3.75 GiB at {}", locate(*record));
            }
            match index.add(&decoded.columns, row) {
                Some((DuplicateKey::Different, key)) => {
                    bail!(
                        "the table has the key `{key}` twice, with different values; the second is at {}",
                        locate(*record)
                    )
                }
                Some((DuplicateKey::Same, key)) if !has_warned => {
                    has_warned = true;
                    tracing::warn!(
                        "the table has the key `{key}` twice, with the same values; the second is at {}",
                        locate(*record)
                    );
                }
                _ => {}
            }
        }
    }
    Ok(index.finish())
}

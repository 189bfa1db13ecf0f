//! Where a lookup step's table comes from, and how it is kept current while the pipeline runs.

mod load;

use std::fmt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, RwLock};

use anyhow::{Context, Result, bail};
use streamhost_common::text::counted;
use streamhost_common::watch::WatchedFile;
use streamhost_common::{Unreachable, sync};
use streamhost_connectors::sql::Database;
use streamhost_data::time::Duration;
use streamhost_steps::lookup::LookupTable;

pub(crate) use self::load::TableFormat;

/// How often a file is checked. Checking more often would be a large part of what an idle pipeline costs.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// The longest wait before a query that has failed is run again.
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Clone, PartialEq)]
pub enum TableOrigin {
    File(PathBuf),
    Query { database: Database, query: String, refresh: Duration },
}

impl fmt::Display for TableOrigin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => write!(f, "{}", path.display()),
            Self::Query { database, .. } => write!(f, "a query of {database}"),
        }
    }
}

/// A lookup step's table, with everything that is needed to reload it.
#[derive(Clone)]
pub struct LiveTable {
    pub step: String,
    pub origin: TableOrigin,
    pub(crate) format: TableFormat,
    /// The current version of the table, shared with the running step.
    pub table: Arc<RwLock<Arc<LookupTable>>>,
    /// Why the last reload failed, if it did.
    pub last_error: Arc<Mutex<Option<String>>>,
}

impl LiveTable {
    /// Reads a file at once. The table of a query stays empty until [`Self::run_query`], since planning needs no server.
    pub(crate) fn new(step: &str, origin: TableOrigin, format: TableFormat) -> Result<Self> {
        let table = match &origin {
            TableOrigin::File(_) => format.load(&origin)?,
            TableOrigin::Query { .. } => format.builder().finish(),
        };
        Ok(Self {
            step: step.into(),
            origin,
            format,
            table: Arc::new(RwLock::new(table.into())),
            last_error: Arc::default(),
        })
    }

    pub fn is_file(&self) -> bool {
        matches!(self.origin, TableOrigin::File(_))
    }

    /// Loads the first version of the table, if it comes from a query.
    pub fn run_query(&self) -> Result<()> {
        if !self.is_file() {
            self.reload()
                .with_context(|| format!("step `{}` cannot read its table from {}", self.step, self.origin))?;
        }
        Ok(())
    }

    /// Like [`Self::run_query`], but waits for a database that is out of reach.
    pub fn await_query(&self) -> Result<()> {
        let mut has_warned = false;
        loop {
            match self.run_query() {
                Err(error) if error.is::<Unreachable>() => {
                    if !std::mem::replace(&mut has_warned, true) {
                        tracing::warn!("{error:#}; nothing is read until it can");
                    }
                    std::thread::sleep(RETRY_INTERVAL.to_std());
                }
                outcome => return outcome,
            }
        }
    }

    /// Starts a thread that gives the running step each new version of the table that loads without an error.
    pub fn watch(self) -> Result<()> {
        let file = if let TableOrigin::File(path) = &self.origin { Some(WatchedFile::new(path)) } else { None };
        std::thread::Builder::new().name("table".into()).spawn(move || self.keep_current(file))?;
        Ok(())
    }

    fn keep_current(&self, mut file: Option<WatchedFile>) {
        // The plan and its steps share the table for as long as they run, so the loop ends once they are dropped.
        while Arc::strong_count(&self.table) > 1 {
            std::thread::sleep(self.time_to_next_check().to_std());
            if file.as_mut().is_none_or(WatchedFile::has_changed) {
                self.report(self.reload());
            }
        }
    }

    fn time_to_next_check(&self) -> Duration {
        match self.origin {
            TableOrigin::File(_) => POLL_INTERVAL,
            TableOrigin::Query { refresh, .. } if sync::lock(&self.last_error).is_some() => refresh.min(RETRY_INTERVAL),
            TableOrigin::Query { refresh, .. } => refresh,
        }
    }

    /// Logs the outcome of a reload, unless it is a query's and the same as the last.
    fn report(&self, has_changed: Result<bool>) {
        let step = &self.step;
        let error = has_changed.as_ref().err().map(|error| format!("{error:#}"));
        let previous_error = std::mem::replace(&mut *sync::lock(&self.last_error), error.clone());
        let is_news = self.is_file() || error != previous_error || has_changed.unwrap_or(false);
        match error {
            _ if !is_news => {}
            Some(error) => tracing::warn!("step `{step}` keeps the table that it had: {error}"),
            None => {
                let keys = counted(sync::read(&self.table).len() as u64, "key");
                tracing::info!("step `{step}` has read {} again: {keys}", self.origin);
            }
        }
    }

    /// Loads the table again, and returns whether it has changed.
    fn reload(&self) -> Result<bool> {
        let loaded = self.format.load(&self.origin)?;
        // A file is empty for a moment while it is rewritten. A query sees no such thing.
        if loaded.is_empty() && self.is_file() {
            bail!("{} has no rows", self.origin);
        }
        let has_changed = loaded.digest() != sync::read(&self.table).digest();
        if has_changed || self.is_file() {
            *sync::write(&self.table) = Arc::new(loaded);
        }
        Ok(has_changed)
    }
}

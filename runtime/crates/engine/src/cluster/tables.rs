//! The files of lookup tables that are reloaded while a cluster runs.
//!
//! Each process reloads its own file. The cluster metadata has the fingerprint of the version that any process loaded
//! last, which a process needs in order to join. A running process that has another version gives a warning.

use std::sync::{Arc, RwLock, Weak};

use anyhow::Result;
use streamhost_common::{Unreachable, sync};
use streamhost_data::time::{Duration, Timestamp};
use streamhost_plan::Plan;
use streamhost_steps::lookup::LookupTable;

use super::control_topic::ControlTopic;
use super::metadata::{ClusterMetadata, fingerprint, table_part};

/// How long a process has to load a new version before the first warning, and then the time between warnings.
const FIRST_WARNING_AFTER: Duration = Duration::from_secs(5);
const WARNING_INTERVAL: Duration = Duration::from_mins(1);

/// One lookup step's table in this process.
pub struct SharedTable {
    /// The table's name among the metadata's fingerprints.
    part: String,
    current: Arc<RwLock<Arc<LookupTable>>>,
    /// The version that `fingerprint` is of.
    seen: Weak<LookupTable>,
    fingerprint: String,
    /// Whether this process has loaded a version that it has yet to put in the metadata.
    is_unannounced: bool,
    /// When to warn next, while the cluster has another version.
    warn_at: Option<Timestamp>,
}

impl SharedTable {
    /// The plan's tables, as the process had them when it joined with this metadata.
    pub fn all_of(plan: &Plan, metadata: &ClusterMetadata) -> Vec<Self> {
        let mut tables = Vec::new();
        for table in plan.tables.iter().filter(|table| table.is_file()) {
            let part = table_part(&table.step);
            let fingerprint = metadata.logic_fingerprints.get(&part).cloned().unwrap_or_default();
            let current = table.table.clone();
            tables.push(Self { part, current, seen: Weak::new(), fingerprint, is_unannounced: false, warn_at: None });
        }
        tables
    }

    /// Announces a version that this process has just loaded, or warns if the cluster has moved on to another.
    pub fn compare_with_cluster(&mut self, control_topic: &ControlTopic, now: Timestamp) -> Result<()> {
        self.notice_reload();
        let state = control_topic.state();
        let has_other_version =
            |metadata: &&ClusterMetadata| metadata.logic_fingerprints.get(&self.part) != Some(&self.fingerprint);
        let differing = state.metadata.as_ref().filter(has_other_version).cloned();
        drop(state);
        let Some(mut metadata) = differing else {
            self.is_unannounced = false;
            self.warn_at = None;
            return Ok(());
        };
        if self.is_unannounced {
            metadata.revision += 1;
            metadata.logic_fingerprints.insert(self.part.clone(), self.fingerprint.clone());
            // The next call shows whether the proposal has won.
            return match control_topic.propose_metadata(&metadata) {
                Err(error) if error.is::<Unreachable>() => Ok(()),
                outcome => outcome,
            };
        }
        if now >= *self.warn_at.get_or_insert(now + FIRST_WARNING_AFTER) {
            self.warn_at = Some(now + WARNING_INTERVAL);
            tracing::warn!(
                "another process has loaded a new version of {}, and this one still uses its own; update its file too",
                self.part
            );
        }
        Ok(())
    }

    fn notice_reload(&mut self) {
        let table = sync::read(&self.current).clone();
        if self.seen.as_ptr() != Arc::as_ptr(&table) {
            let loaded = fingerprint(table.digest().into());
            self.is_unannounced |= loaded != self.fingerprint;
            self.fingerprint = loaded;
            self.seen = Arc::downgrade(&table);
        }
    }
}

//! The status that each task publishes in the control topic, as JSON.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use streamhost_data::time::Timestamp;

use super::message::StoredFrontier;
use super::shadow::ShadowReport;
use super::shared_writer::TransactionId;

/// Which process runs a task, and what the task last committed. A status may be stale, but is never ahead of the task.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct TaskStatus {
    /// The status with the higher commit wins, so a fenced process cannot overwrite its successor's.
    pub commit: u64,
    /// For a source or keyed task, the transaction that made this commit.
    pub transaction: Option<TransactionId>,
    /// The name of the process that owns the task.
    pub process: Option<String>,
    /// A random number that tells the owner from an earlier process of the same name.
    pub process_token: u64,
    #[serde(rename = "at")]
    pub published_at: Timestamp,
    /// The number of the last swap that the task has applied.
    #[serde(rename = "edition")]
    pub swap_number: u64,
    /// The next offset to read in the task's input.
    pub offset: i64,
    /// The task no longer needs its input before this offset.
    #[serde(rename = "spent")]
    pub input_needed_from: i64,
    /// The task no longer needs its changelog before this offset.
    #[serde(rename = "state_from")]
    pub changelog_needed_from: i64,
    /// An offset in the input of each receiving task, by that task's name. Everything that this task has sent before
    /// the offset is known to be committed or known to be aborted.
    pub decided: BTreeMap<String, i64>,
    pub watermarks: StoredFrontier,
    /// For each source, the highest of the task's own watermark and those of its steps downstream of that source.
    pub highest_watermarks: StoredFrontier,
    /// For each upstream partition that the task knows to be sending individual rows, the `individual_rows_since` of
    /// that partition's watermark message.
    #[serde(rename = "heard")]
    pub acknowledged_individual_rows: BTreeMap<i32, u64>,
    pub idle: bool,
    /// The cluster generation in which the task was drained.
    #[serde(rename = "ended")]
    pub drained_in: Option<u64>,
    /// Whether the task has no work left for the input that it has read.
    #[serde(rename = "settled")]
    pub caught_up: bool,
    /// Whether the task needs the previous stage to send its early results again.
    #[serde(rename = "lacks_preview")]
    pub needs_early_results: bool,
    /// The watermark at which one of the task's steps next has something to emit.
    pub next_due: Option<Timestamp>,
    /// The moment up to which the task waits for tables to be read, before it reads its own source.
    pub awaits_tables_as_of: Option<Timestamp>,
    pub shadow: Option<ShadowReport>,
    #[serde(rename = "trouble")]
    pub last_error: Option<String>,
    /// Whether the task is waiting for a swap, because a plugin keeps failing.
    pub paused: bool,
}

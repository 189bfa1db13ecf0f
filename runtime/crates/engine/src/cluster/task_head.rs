//! The task head: the last changelog record of each commit, which holds everything but the steps' state that the task
//! needs in order to resume. It is stored as JSON.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use streamhost_data::RecordFingerprint;
use streamhost_data::time::{PartitionProgress, Timestamp};
use streamhost_plan::PlanNode;
use streamhost_plugin::StateFormat;

use super::changelog::ChangelogExtent;
use super::message::WatermarkMessage;
use super::sent_tables::SentTables;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct TaskHead {
    /// The number of the commit, or 0 if the task has never committed.
    pub commit: u64,
    /// The number of the last swap that the task has applied.
    #[serde(rename = "edition")]
    pub swap_number: u64,
    /// The number of the last `--reset-step` that the task has applied.
    #[serde(default)]
    pub reset_number: u64,
    /// The next offset to read in the task's input.
    pub offset: i64,
    /// For a keyed task, how many rows of the shuffle message at `offset` it has already processed.
    #[serde(default)]
    pub processed_rows: usize,
    /// What the task tells the next stage.
    #[serde(rename = "mark")]
    pub watermark_message: WatermarkMessage,
    /// The last watermark message from each partition of the previous stage.
    pub upstream: BTreeMap<i32, WatermarkMessage>,
    /// The keyed steps of the task's stage, by name.
    pub steps: BTreeMap<String, CommittedStep>,
    /// For a source task, the event-time progress of its partition.
    pub times: PartitionProgress,
    /// For a source task, the number of records that it has ever read.
    pub records: u64,
    #[serde(default)]
    pub last_record: Option<RecordFingerprint>,
    #[serde(default)]
    pub sent_tables: SentTables,
    #[serde(rename = "log")]
    pub extent: ChangelogExtent,
}

/// A keyed step's watermark, and the format of its state.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct CommittedStep {
    pub watermark: Timestamp,
    /// `None` for a step without a plugin.
    pub format: Option<StateFormat>,
}

impl CommittedStep {
    pub fn of(node: &PlanNode, watermark: Timestamp) -> Self {
        Self { watermark, format: node.op.plugin().map(|plugin| plugin.state.clone()) }
    }
}

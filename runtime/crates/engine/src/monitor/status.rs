//! The status of a run. These types are also the JSON of `status --json`, so fields may be added, but never renamed or
//! removed.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use streamhost_data::time::{Rfc3339, WatermarkRules};
use streamhost_plan::SourcePlan;
use streamhost_plugin::PluginVersion;
use streamhost_state::checkpoint::Swap;

/// The version of the JSON format.
pub const FORMAT: u32 = 1;

/// The status of a whole pipeline. Its counts start from zero with each run.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PipelineStatus {
    pub format: u32,
    pub pipeline: String,
    pub running: bool,
    pub side_run: bool,
    pub started_at: Option<Rfc3339>,
    pub now: Option<Rfc3339>,
    /// Sentences that say what the next window waits for, and what holds the run back.
    pub notes: Vec<String>,
    pub read: u64,
    /// The number of Kafka tombstones, which have no value to decode.
    pub skipped: u64,
    /// The number of values that lenient fields could not read, and made null.
    pub nulled: u64,
    pub late: u64,
    pub rejected: u64,
    /// A copy of the first of `sources`, for readers that know of only one. [`super::Monitor::report`] fills it in.
    pub source: SourceStatus,
    pub sources: Vec<SourceStatus>,
    pub steps: Vec<StepStatus>,
    pub sinks: Vec<SinkStatus>,
    pub checkpoint: Option<CheckpointStatus>,
    /// Why the pipeline is paused. Nothing is read until a swap or a rollback.
    pub paused: Option<String>,
    /// The history of swaps, oldest first.
    pub swaps: Vec<Swap>,
    pub shadow: Option<ShadowStatus>,
    /// The longest time between two rounds: for a checkpoint, a swap, or backpressure from a sink.
    pub longest_pause_seconds: f64,
    /// Time spent in rounds that had records.
    pub working_seconds: f64,
    pub cluster: Option<ClusterStatus>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ClusterStatus {
    /// The process that reports this status, as its host name and process id.
    pub process: String,
    /// The tasks of all processes.
    pub tasks: Vec<TaskSummary>,
}

/// One task of a cluster.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct TaskSummary {
    pub stage: String,
    pub topic: String,
    pub partition: i32,
    /// The process that runs the task, or `None` while none is known to.
    pub process: Option<String>,
    /// The next offset to read, as of the task's last commit.
    pub offset: i64,
    /// The number of the last swap that the task has applied. It is `None` for a sink's task, which runs no plugin.
    pub swap: Option<u64>,
    #[serde(rename = "trouble")]
    pub last_error: Option<String>,
}

/// How a candidate's final rows differ from the active plugin's.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ShadowStatus {
    pub step: String,
    pub plugin: PluginVersion,
    pub since: Rfc3339,
    #[serde(flatten)]
    pub differences: ShadowDifferences,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ShadowDifferences {
    pub rows_in: u64,
    pub same: u64,
    pub only_live: Examples,
    pub only_candidate: Examples,
    /// The candidate's reasons for the rows that it rejected.
    pub rejected: Examples,
    /// Why the candidate is no longer run.
    pub stopped: Option<String>,
}

impl ShadowDifferences {
    pub fn merge(&mut self, other: &Self) {
        self.rows_in += other.rows_in;
        self.same += other.same;
        self.only_live.merge(&other.only_live);
        self.only_candidate.merge(&other.only_candidate);
        self.rejected.merge(&other.rejected);
        if self.stopped.is_none() {
            self.stopped.clone_from(&other.stopped);
        }
    }
}

/// A count, and the first few of what it counts.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Examples {
    pub count: u64,
    pub examples: Vec<Value>,
}

impl Examples {
    const MAX_EXAMPLES: usize = 10;

    pub fn add(&mut self, example: impl FnOnce() -> Value) {
        self.count += 1;
        if self.examples.len() < Self::MAX_EXAMPLES {
            self.examples.push(example());
        }
    }

    pub fn merge(&mut self, other: &Self) {
        self.count += other.count;
        let room = Self::MAX_EXAMPLES.saturating_sub(self.examples.len());
        self.examples.extend(other.examples.iter().take(room).cloned());
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SourceStatus {
    pub name: String,
    pub reads: String,
    pub topic: Option<String>,
    /// The number of records read.
    pub read: u64,
    pub watermark: Option<Rfc3339>,
    pub partitions: Vec<PartitionStatus>,
    /// Bytes read and bytes in all, for a file.
    pub file_progress: Option<(u64, u64)>,
    /// Why the source cannot be read.
    #[serde(rename = "trouble")]
    pub last_error: Option<String>,
    /// Whether the first records came mostly in descending order of event time.
    pub runs_backwards: bool,
    /// Time spent decoding.
    pub busy_seconds: f64,
    pub cpu_share: f64,
    /// Whether the source is a file that has been read to its end, and so holds no step back.
    pub ended: bool,
    #[serde(skip)]
    pub watermark_driver: WatermarkDriver,
}

/// What moves the watermark.
#[derive(Clone, Copy, Debug, Default)]
pub enum WatermarkDriver {
    #[default]
    Clock,
    EndOfInput,
    Records {
        rules: WatermarkRules,
        /// The index in `partitions` of the one that holds the watermark back, or `None` if all are idle.
        slowest: Option<usize>,
    },
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PartitionStatus {
    pub topic: Option<String>,
    pub partition: i32,
    /// The next offset to read.
    pub offset: i64,
    pub lag: Option<i64>,
    pub watermark: Option<Rfc3339>,
    pub idle: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct StepStatus {
    pub name: String,
    pub kind: String,
    /// The first of `inputs`.
    pub from: String,
    /// The sources and steps that this step reads.
    pub inputs: Vec<String>,
    /// Every source upstream.
    pub sources: Vec<String>,
    /// The lowest watermark of those sources, less `trails_by_seconds`.
    pub watermark: Option<Rfc3339>,
    /// The greatest sum of the delays in the `time` of earlier steps.
    pub trails_by_seconds: f64,
    pub summary: String,
    pub plugin: Option<PluginVersion>,
    pub rows_in: u64,
    pub rows_out: u64,
    pub late: u64,
    pub rejected: u64,
    pub busy_seconds: f64,
    /// This step's share of the time that the workers have been busy.
    pub cpu_share: f64,
    pub state_entries: u64,
    pub state_bytes: u64,
    pub next_window: Option<NextWindow>,
    /// Why a lookup could not load its table again. It goes on with the one that it has.
    #[serde(rename = "trouble")]
    pub last_error: Option<String>,
}

/// The next window that a step will close. An all-time window has no bounds. For a rule or a join, `start` is the
/// time of the first row that waits.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct NextWindow {
    pub start: Option<Rfc3339>,
    pub end: Option<Rfc3339>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SinkStatus {
    pub name: String,
    /// The first of `inputs`. It is `None` for the sinks of late and rejected rows.
    pub from: Option<String>,
    /// The sources and steps that the sink reads.
    pub inputs: Vec<String>,
    pub destination: String,
    pub written: u64,
    pub refused: u64,
    /// Why the sink is unreachable.
    #[serde(rename = "trouble")]
    pub last_error: Option<String>,
    /// When the oldest call in flight to the sink began.
    pub writing_since: Option<Rfc3339>,
}

/// The most recent checkpoint.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CheckpointStatus {
    pub epoch: u64,
    pub at: Rfc3339,
    pub took_seconds: f64,
    /// The bytes of state that this epoch wrote.
    pub state_bytes: u64,
}

impl SinkStatus {
    pub fn set_inputs<'a>(&mut self, names: impl Iterator<Item = &'a str>) {
        self.inputs = names.map(String::from).collect();
        self.from = self.inputs.first().cloned();
    }
}

impl SourceStatus {
    /// The status of a source that has yet to be read.
    pub fn of(source: &SourcePlan) -> Self {
        Self {
            name: source.name.clone(),
            reads: source.input.to_string(),
            topic: source.input.topic().map(|topic| topic.name.clone()),
            ..Self::default()
        }
    }

    /// Names a partition by its number, and also by its topic if the source reads several.
    pub fn name_of(&self, partition: &PartitionStatus) -> String {
        let number = partition.partition;
        match &partition.topic {
            Some(topic) if self.topic.as_ref() != Some(topic) => format!("{number} of {topic}"),
            _ => number.to_string(),
        }
    }
}

impl PipelineStatus {
    /// What all sources read, such as "the topic orders and payments.csv".
    pub fn reads(&self) -> String {
        self.sources.iter().map(|source| source.reads.as_str()).collect::<Vec<_>>().join(" and ")
    }

    pub fn partitions(&self) -> impl Iterator<Item = &PartitionStatus> {
        self.sources.iter().flat_map(|source| &source.partitions)
    }

    /// The records that all sources have yet to read, if that is known for each of them that has not ended.
    pub fn lag(&self) -> Option<i64> {
        self.open_sources().flat_map(|source| &source.partitions).map(|partition| partition.lag).sum()
    }

    /// The lowest watermark of the sources that have not ended.
    pub fn watermark(&self) -> Option<Rfc3339> {
        self.open_sources().map(|source| source.watermark).min().flatten()
    }

    /// Bytes read and bytes in all, if every source is a file of a known size.
    pub fn file_progress(&self) -> Option<(u64, u64)> {
        let each: Vec<_> = self.sources.iter().map(|source| source.file_progress).collect::<Option<_>>()?;
        each.into_iter().reduce(|(read, total), (more_read, more_total)| (read + more_read, total + more_total))
    }

    /// Why a source cannot be read, if any cannot.
    pub fn source_error(&self) -> Option<&String> {
        self.sources.iter().find_map(|source| source.last_error.as_ref())
    }

    pub fn decoding_seconds(&self) -> f64 {
        self.sources.iter().map(|source| source.busy_seconds).sum()
    }

    pub(super) fn open_sources(&self) -> impl Iterator<Item = &SourceStatus> {
        self.sources.iter().filter(|source| !source.ended)
    }

    /// The rows written to the manifest's sinks, which leaves out dead letters.
    pub fn written(&self) -> u64 {
        self.sinks.iter().filter(|sink| sink.from.is_some()).map(|sink| sink.written).sum()
    }
}

//! The status of a run. It is also the JSON of `status --json`: add members, and neither rename nor remove any.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub const FORMAT: u32 = 1;

/// Microseconds since 1970, written as RFC 3339.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(pub i64);

impl Moment {
    /// `None` for the times that stand for never and for ever.
    pub fn known(time: i64) -> Option<Self> {
        crate::time::WRITABLE.contains(&time).then_some(Self(time))
    }
}

impl fmt::Display for Moment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&crate::time::format(self.0))
    }
}

impl Serialize for Moment {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Moment {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        jiff::Timestamp::deserialize(deserializer).map(|time| Self(time.as_microsecond()))
    }
}

/// Counts are those of this run.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub format: u32,
    pub pipeline: String,
    pub running: bool,
    pub side_run: bool,
    pub started_at: Option<Moment>,
    /// In plain words: what the next window waits for, and what holds the run back.
    pub notes: Vec<String>,
    pub read: u64,
    /// Kafka tombstones, which have no value to decode.
    pub skipped: u64,
    pub late: u64,
    pub rejected: u64,
    pub source: SourceStatus,
    pub steps: Vec<StepStatus>,
    pub sinks: Vec<SinkStatus>,
    pub checkpoint: Option<CheckpointStatus>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SourceStatus {
    pub name: String,
    pub reads: String,
    pub watermark: Option<Moment>,
    pub partitions: Vec<PartitionStatus>,
    /// Bytes read and bytes in all, for a file.
    pub file_progress: Option<(u64, u64)>,
    /// Why it cannot be read.
    pub trouble: Option<String>,
    pub runs_backwards: bool,
    /// Spent on decoding.
    pub busy_seconds: f64,
    #[serde(skip)]
    pub pace: Pace,
}

/// What moves the watermark.
#[derive(Clone, Copy, Debug, Default)]
pub enum Pace {
    #[default]
    Clock,
    EndOfInput,
    Records {
        rules: crate::time::Rules,
        /// Unless all are idle.
        slowest: Option<i32>,
    },
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PartitionStatus {
    pub partition: i32,
    /// The next to be read.
    pub offset: i64,
    pub lag: Option<i64>,
    pub watermark: Option<Moment>,
    pub idle: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct StepStatus {
    pub name: String,
    pub kind: String,
    pub plugin: Option<crate::plugin::Version>,
    pub rows_in: u64,
    pub rows_out: u64,
    pub late: u64,
    pub rejected: u64,
    pub busy_seconds: f64,
    pub state_entries: u64,
    pub state_bytes: u64,
    pub next_window: Option<Window>,
}

/// One over all time has no bounds. For a rule it is the time of the first row that waits.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Window {
    pub start: Option<Moment>,
    pub end: Option<Moment>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SinkStatus {
    pub name: String,
    pub destination: String,
    pub written: u64,
    pub refused: u64,
    /// Why it is out of reach.
    pub trouble: Option<String>,
    pub writing_since: Option<Moment>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CheckpointStatus {
    pub epoch: u64,
    pub at: Moment,
    pub took_seconds: f64,
    /// What this epoch wrote.
    pub state_bytes: u64,
}

impl Status {
    /// Of the time that the workers have been busy.
    pub fn share_of(&self, busy_seconds: f64) -> f64 {
        let all = self.source.busy_seconds + self.steps.iter().map(|step| step.busy_seconds).sum::<f64>();
        if all > 0.0 { busy_seconds / all } else { 0.0 }
    }
}

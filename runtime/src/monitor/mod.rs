//! What a running pipeline shows of itself. The engine and the committer write here, and the
//! terminal reads.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use serde::{Deserialize, Serialize};

use crate::checkpoint::Changes;
use crate::data::Batch;
use crate::sink::Shape;

/// Counts are those of this run.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    pub read: u64,
    /// Kafka tombstones, which have no value to decode.
    pub skipped: u64,
    pub late: u64,
    pub rejected: u64,
    /// Bytes read and bytes in all, for a file.
    pub file_progress: Option<(u64, u64)>,
    pub source_trouble: Option<String>,
    pub steps: Vec<StepStatus>,
    pub sinks: Vec<SinkStatus>,
    pub checkpoint: Option<CheckpointStatus>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct StepStatus {
    pub name: String,
    pub rows_in: u64,
    pub rows_out: u64,
    pub late: u64,
    pub rejected: u64,
    pub busy_seconds: f64,
    pub state_entries: u64,
    pub state_bytes: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SinkStatus {
    pub name: String,
    pub destination: String,
    pub written: u64,
    pub refused: u64,
    /// Why it is out of reach.
    pub trouble: Option<String>,
    pub writing_since: Option<i64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CheckpointStatus {
    pub epoch: u64,
    pub at: i64,
    pub took_seconds: f64,
    pub state_bytes: u64,
}

#[derive(Default)]
pub struct Monitor {
    status: Mutex<Status>,
    stopping: AtomicBool,
}

impl Monitor {
    pub fn status(&self) -> MutexGuard<'_, Status> {
        self.status.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Asks the run to end cleanly, and returns whether it had been asked before.
    pub fn stop(&self) -> bool {
        self.stopping.swap(true, Ordering::Relaxed)
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Relaxed)
    }

    pub fn list_sinks<'a>(&self, sinks: impl Iterator<Item = (&'a String, &'a String)>) {
        let mut status = self.status();
        if status.sinks.is_empty() {
            let sink = |(name, destination): (&String, &String)| SinkStatus {
                name: name.clone(),
                destination: destination.clone(),
                ..SinkStatus::default()
            };
            status.sinks = sinks.map(sink).collect();
        }
    }

    pub fn sink_busy(&self, sink: usize, since: Option<i64>) {
        self.status().sinks[sink].writing_since = since;
    }

    pub fn sink_wrote(&self, sink: usize, rows: usize, _shape: &Shape, _batches: &[Batch]) {
        let sink = &mut self.status().sinks[sink];
        sink.written += rows as u64;
        if sink.trouble.take().is_some() {
            tracing::info!("sink `{}` is back", sink.name);
        }
    }

    pub fn sink_failed(&self, sink: usize, trouble: String) {
        self.status().sinks[sink].trouble = Some(trouble);
    }

    pub fn sink_refused(&self, sink: usize, rows: usize) {
        self.status().sinks[sink].refused += rows as u64;
    }

    pub fn checkpointed(&self, epoch: u64, at: i64, took: i64, changes: &Changes) {
        let state_bytes = changes.parts.iter().map(|(_, bytes)| bytes.len() as u64).sum();
        self.status().checkpoint = Some(CheckpointStatus { epoch, at, took_seconds: took as f64 / 1e6, state_bytes });
    }
}

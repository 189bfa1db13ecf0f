//! What a running pipeline shows of itself. The engine and the committer write here, and the
//! terminal and the control routes read.

mod explain;
mod status;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

pub use status::*;

use crate::checkpoint::Changes;
use crate::time::Moment;

#[derive(Default)]
pub struct Monitor {
    status: Mutex<Status>,
    stopping: AtomicBool,
}

impl Monitor {
    pub fn status(&self) -> MutexGuard<'_, Status> {
        self.status.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The status as it is shown to others, with its explanation.
    pub fn report(&self, now: i64) -> Status {
        let status = Status { format: FORMAT, running: true, ..self.status().clone() };
        Status { notes: explain::explain(&status, now), ..status }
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
        self.status().sinks[sink].writing_since = since.map(Moment);
    }

    pub fn sink_wrote(&self, sink: usize, rows: usize) {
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
        self.status().checkpoint =
            Some(CheckpointStatus { epoch, at: Moment(at), took_seconds: took as f64 / 1e6, state_bytes });
    }
}

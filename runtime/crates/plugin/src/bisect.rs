//! Isolates the rows on which a plugin fails, so that the rest of their batch can be processed.
//!
//! A batch that fails is halved until each failing row stands alone. A row is rejected only if it then fails on a fresh
//! instance. If most of the last 64 rows fail, the plugin itself is taken to be broken, and the pipeline pauses.

use streamhost_data::{Batch, RowKind};

use crate::Instance;

/// Why a call gave no result. The text completes the sentence "the plugin ...".
#[derive(Debug)]
pub enum Failure {
    Crashed(String),
    TooSlow(String),
    CannotStart(String),
    /// Work that had to come before the call has paused the pipeline.
    Paused(Pause),
}

impl Failure {
    pub fn reason(&self) -> &str {
        let (Self::Crashed(reason)
        | Self::TooSlow(reason)
        | Self::CannotStart(reason)
        | Self::Paused(Pause { reason, .. })) = self;
        reason
    }
}

/// A failure that rejecting rows would not fix. The pipeline rewinds to its last checkpoint and pauses.
#[derive(Clone, Debug, thiserror::Error)]
#[error("in step `{step}`, {reason}")]
pub struct Pause {
    pub step: String,
    pub reason: String,
}

/// How long a call may take.
#[derive(Clone, Copy)]
pub enum CallTimeout {
    /// The step's `limits.deadline`.
    Full,
    /// A brief timeout for a part of a failed batch. Timing out too early is harmless: the part is only halved again.
    Short,
}

/// One bit for each of the last 64 rows, set if the plugin failed on that row.
#[derive(Clone, Copy, Default)]
pub(super) struct RecentFailures(u64);

impl RecentFailures {
    fn record_successes(&mut self, rows: usize) {
        self.0 = self.0.unbounded_shl(rows.min(64) as u32);
    }

    /// A missed deadline counts as four failures, because finding each such row takes the whole deadline.
    fn record_failure(&mut self, failure: &Failure) {
        self.0 = match failure {
            Failure::TooSlow(_) => self.0 << 4 | 0b1111,
            _ => self.0 << 1 | 1,
        };
    }

    fn most_rows_failed(self) -> bool {
        self.0.count_ones() > 32
    }
}

impl Instance {
    /// Runs `attempt` on the whole batch or, if that fails, on ever smaller parts of it, in row order. An attempt that
    /// fails must have no effect.
    ///
    /// Returns the index of each row that failed alone on a fresh instance, with the reason.
    pub fn isolate_failing_rows(
        &mut self,
        batch: &Batch,
        attempt: impl FnMut(&mut Self, &Batch, CallTimeout) -> Result<(), Failure>,
    ) -> Result<Vec<(usize, String)>, Pause> {
        let failures_before = self.recent_failures;
        let failed_rows = self.bisect(batch, attempt);
        // Only final rows count towards a pause. An early result is sent again at every trigger, so a few bad ones
        // would soon look like most rows.
        if batch.kind != RowKind::Final {
            self.recent_failures = failures_before;
        }
        failed_rows
    }

    fn bisect(
        &mut self,
        batch: &Batch,
        mut attempt: impl FnMut(&mut Self, &Batch, CallTimeout) -> Result<(), Failure>,
    ) -> Result<Vec<(usize, String)>, Pause> {
        match if batch.is_empty() { Ok(()) } else { attempt(self, batch, CallTimeout::Full) } {
            Ok(()) => {
                self.recent_failures.record_successes(batch.len());
                return Ok(Vec::new());
            }
            Err(Failure::Paused(pause)) => return Err(pause),
            Err(_) => {}
        }
        let mut failed_rows = Vec::new();
        let whole_batch = 0..batch.len() as u32;
        let mut pending = vec![whole_batch];
        while let Some(part) = pending.pop() {
            let is_single_row = part.len() == 1;
            if is_single_row {
                // A row is judged on a fresh instance, so that it is not rejected for damage done by earlier rows.
                self.running = None;
            }
            let timeout = if is_single_row { CallTimeout::Full } else { CallTimeout::Short };
            let rows = batch.gather(&part.clone().collect::<Vec<_>>());
            match attempt(self, &rows, timeout) {
                Ok(()) => self.recent_failures.record_successes(part.len()),
                Err(Failure::CannotStart(reason)) => return Err(self.pause(&reason)),
                Err(Failure::Paused(pause)) => return Err(pause),
                Err(failure) if is_single_row => {
                    self.recent_failures.record_failure(&failure);
                    if self.recent_failures.most_rows_failed() {
                        return Err(self.pause(&format!("fails on most rows; on the last it {}", failure.reason())));
                    }
                    failed_rows.push((part.start as usize, format!("the plugin {}", failure.reason())));
                }
                Err(_) => {
                    // The first half is pushed last, so that it is tried first.
                    let middle = part.start.midpoint(part.end);
                    pending.push(middle..part.end);
                    pending.push(part.start..middle);
                }
            }
        }
        Ok(failed_rows)
    }
}

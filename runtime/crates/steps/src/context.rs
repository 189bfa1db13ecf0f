//! What a step gets on each call: its state, and where its output goes.

use streamhost_data::time::Timestamp;
use streamhost_data::{Batch, Packed, Stamp};
use streamhost_state::{KeyHash, Store};

/// All that a checkpoint keeps of a step on one worker.
#[derive(Clone)]
pub struct StepState {
    pub store: Store,
    /// The watermark that the step has advanced to.
    pub watermark: Timestamp,
}

/// Rows on their way to the workers that own their keys.
#[derive(Clone)]
pub struct ShuffleBatch {
    /// The number of the step's input that the rows came from.
    pub input: usize,
    pub batch: Batch,
    /// Each row's encoded key.
    pub keys: Packed,
    pub hashes: Vec<KeyHash>,
}

impl ShuffleBatch {
    /// Rows of a step's first input.
    pub fn new(batch: Batch, keys: Packed) -> Self {
        Self { input: 0, batch, hashes: KeyHash::of_each(&keys), keys }
    }

    pub fn gather(&self, rows: &[u32]) -> Self {
        let hashes = rows.iter().map(|&row| self.hashes[row as usize]).collect();
        Self { input: self.input, batch: self.batch.gather(rows), keys: self.keys.gather(rows), hashes }
    }
}

/// Why a row became a dead letter.
#[derive(Clone, Debug, PartialEq)]
pub enum DeadLetterReason {
    /// The row arrived too far behind this watermark.
    Late { watermark: Timestamp },
    /// The plugin rejected the row, with this message.
    Rejected(String),
    /// The plugin failed on the row, even when given it alone on a fresh instance.
    PluginFailed(String),
}

/// An input row that a step turned into a dead letter.
pub struct DivertedRow {
    pub batch: Batch,
    /// The row's index in the batch.
    pub row: usize,
    pub reason: DeadLetterReason,
}

/// The steps and sinks that read a step's output. They get each batch at once, so that a call that makes many rows
/// never holds them all.
pub struct Downstream<'a>(&'a mut dyn FnMut(Batch));

impl Downstream<'_> {
    pub fn send(&mut self, batch: Batch) {
        if !batch.is_empty() {
            (self.0)(batch);
        }
    }

    pub fn reborrow(&mut self) -> Downstream<'_> {
        Downstream(self.0)
    }
}

/// A step's state, and the output that it produces during one call.
pub struct StepContext<'a> {
    pub state: &'a mut StepState,
    /// Whether the watermark is advancing only to drain the pipeline. A later run may still resume from this state.
    pub draining: bool,
    /// The newest event time of the sources upstream. An earlier timer has really timed out, even if a drain fires it.
    pub newest_time: Timestamp,
    pub downstream: Downstream<'a>,
    /// Input for this step's [`crate::Step::process_shuffled`], on the workers that own the keys.
    pub shuffle_batches: Vec<ShuffleBatch>,
    pub dead_letters: Vec<DivertedRow>,
    /// How many values lenient fields have made null.
    pub nulled_values: u64,
}

impl<'a> StepContext<'a> {
    pub fn new(state: &'a mut StepState, draining: bool, receive: &'a mut dyn FnMut(Batch)) -> Self {
        Self {
            state,
            draining,
            newest_time: Timestamp::MIN,
            downstream: Downstream(receive),
            shuffle_batches: Vec::new(),
            dead_letters: Vec::new(),
            nulled_values: 0,
        }
    }

    pub fn send(&mut self, batch: Batch) {
        self.downstream.send(batch);
    }

    /// Lends the store to `work`, which can then borrow from it while it emits rows.
    pub fn with_store<T>(&mut self, work: impl FnOnce(&mut Store, &mut Self) -> T) -> T {
        let mut store = std::mem::take(&mut self.state.store);
        let outcome = work(&mut store, self);
        self.state.store = store;
        outcome
    }

    /// The earliest time of a row that the step may still get, once it has advanced to `watermark`. A run that resumes
    /// after a drain takes rows from `emitted_until` on.
    pub fn earliest_to_come(&self, watermark: Timestamp, emitted_until: Option<Timestamp>) -> Timestamp {
        if self.draining { emitted_until.unwrap_or(Timestamp::MIN).max(self.state.watermark) } else { watermark }
    }

    /// Turns the rows that a plugin rejected into dead letters. Each is given as its index and a message.
    pub fn reject(&mut self, batch: &Batch, rows: Vec<(usize, String)>) {
        for (row, message) in rows {
            self.dead_letters.push(DivertedRow {
                batch: batch.clone(),
                row,
                reason: DeadLetterReason::Rejected(message),
            });
        }
    }

    /// Like [`Self::reject`], for rows on which a plugin failed.
    pub fn blame(&mut self, batch: &Batch, rows: Vec<(usize, String)>) {
        for (row, message) in rows {
            self.dead_letters.push(DivertedRow {
                batch: batch.clone(),
                row,
                reason: DeadLetterReason::PluginFailed(message),
            });
        }
    }

    /// Turns late rows into dead letters, and returns the other rows.
    ///
    /// A row is compared with its partition's watermark or the step's, whichever is later. If the row is behind that,
    /// `is_late` decides, given the row's event time and the watermark.
    pub fn divert_late_rows(&mut self, batch: &Batch, mut is_late: impl FnMut(Timestamp, Timestamp) -> bool) -> Batch {
        if batch.stamps.iter().all(|stamp| stamp.time >= stamp.watermark.max(self.state.watermark)) {
            return batch.clone();
        }
        batch.filter(|row| {
            let Stamp { time, watermark, .. } = batch.stamps[row];
            let watermark = watermark.max(self.state.watermark);
            let late = time < watermark && is_late(time, watermark);
            if late {
                self.dead_letters.push(DivertedRow {
                    batch: batch.clone(),
                    row,
                    reason: DeadLetterReason::Late { watermark },
                });
            }
            !late
        })
    }
}

//! Drops a row if one with its key was kept at most a given time before it.
//!
//! Which row is kept depends on the order of event time, so rows wait in a [`TimeQueue`] until the watermark has passed
//! them. The time of each key's last kept row is stored in buckets of event time, which expire whole.

use std::ops::Range;

use streamhost_data::time::{Duration, Timestamp};
use streamhost_data::{Batch, RowKind, Schema, row};
use streamhost_plugin::Pause;
use streamhost_state::{KeyHash, Slot, Store};

use crate::context::Downstream;
use crate::time_queue::TimeQueue;
use crate::{EarlyScope, STATE_BATCH_BOUNDS, ShuffleBatch, Step, StepContext, StepState, queued_rows};

const PENDING: TimeQueue = TimeQueue { space: 0 };
const KEPT_TIMES: u8 = 1;
const MIN_BUCKET_WIDTH: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct DedupeWithinSpec {
    pub key: Vec<usize>,
    pub within: Duration,
    pub input: Schema,
}

pub struct DedupeWithin {
    spec: DedupeWithinSpec,
    /// Encoded early results from upstream, which are kept only until the end of this trigger.
    early_rows: Vec<Vec<u8>>,
}

impl DedupeWithin {
    pub fn new(spec: DedupeWithinSpec) -> Self {
        Self { spec, early_rows: Vec::new() }
    }

    fn bucket_of(&self, time: Timestamp) -> Slot {
        let width = self.spec.within.max(MIN_BUCKET_WIDTH);
        Slot { space: KEPT_TIMES, at: time.as_micros().div_euclid(width.as_micros()) }
    }

    /// Sorts encoded rows, and emits those that are kept.
    fn emit_kept(&self, mut rows: Vec<&[u8]>, kind: RowKind, store: &mut Store, out: &mut Downstream<'_>) {
        rows.sort_unstable();
        for run in STATE_BATCH_BOUNDS.runs(rows.len(), |index| rows[index].len()) {
            let batch = queued_rows::decode(&rows[run], &self.spec.input, kind);
            let keys = row::encode_rows(&batch, &self.spec.key);
            out.send(batch.filter(|row| self.keep_unless_repeat(keys.get(row), batch.stamps[row].time, store)));
        }
    }

    /// Returns whether a row is kept, and if so stores its time.
    fn keep_unless_repeat(&self, key: &[u8], time: Timestamp, store: &mut Store) -> bool {
        let hash = KeyHash::of(key);
        let earliest = time.saturating_sub(self.spec.within);
        let kept_time_in = |slot: Slot| {
            let mut value = store.get(slot)?.get(hash, key)?;
            Some(Timestamp::from_micros(i64::from_be_bytes(row::take(&mut value)?)))
        };
        let last_kept = kept_time_in(self.bucket_of(time)).or_else(|| kept_time_in(self.bucket_of(earliest)));
        if last_kept.is_some_and(|kept| kept >= earliest) {
            return false;
        }
        store.table(self.bucket_of(time)).put(hash, key, &time.as_micros().to_be_bytes());
        true
    }
}

impl Step for DedupeWithin {
    fn process(&mut self, _input: usize, batch: Batch, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        queued_rows::shuffle(&batch, &self.spec.key, cx);
        Ok(())
    }

    fn process_shuffled(&mut self, batches: Vec<ShuffleBatch>, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        queued_rows::enqueue(&batches, PENDING, &mut cx.state.store, &mut self.early_rows);
        Ok(())
    }

    fn advance(&mut self, watermark: Timestamp, cx: &mut StepContext<'_>) -> Result<Option<Timestamp>, Pause> {
        let due = PENDING.take_due(&mut cx.state.store, watermark);
        let rows = due.iter().map(|item| item.bytes).collect();
        self.emit_kept(rows, RowKind::Final, &mut cx.state.store, &mut cx.downstream);
        let emitted_until = due.released_by();
        let earliest_to_come = cx.earliest_to_come(watermark, emitted_until);
        let first_needed = self.bucket_of(earliest_to_come.saturating_sub(self.spec.within));
        cx.state.store.take_before(KEPT_TIMES, first_needed.at, drop);
        Ok(emitted_until)
    }

    fn emit_early_results(&mut self, _scope: EarlyScope, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        let early_rows = std::mem::take(&mut self.early_rows);
        let rows = PENDING.items_and(&cx.state.store, &early_rows);
        self.emit_kept(rows, RowKind::Early, &mut cx.state.store.clone().unsaved(), &mut cx.downstream);
        Ok(())
    }

    fn horizon(&self, store: &Store, after: Timestamp, rows: usize) -> Option<Timestamp> {
        PENDING.horizon(store, after, rows)
    }

    fn next_due(&self, state: &StepState) -> Option<Range<Timestamp>> {
        PENDING.next_due(&state.store)
    }
}

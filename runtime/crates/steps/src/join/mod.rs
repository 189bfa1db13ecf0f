//! Joins two streams on equal keys, within an interval of event time. Flink calls this an interval join.
//!
//! The rows of both sides wait in one queue until the watermark has passed them, and then take their turns in order of
//! time. At its turn a row is paired with the other side's earlier rows, and is added to its own side's [`RowBuffer`]
//! for the later ones to find. Every pair is thus made exactly once, by its later row, however the rows arrived.
//!
//! A row that would be emitted without a partner also sets a timer for the end of its wait.
//!
//! With a condition, pairs are tested in batches, and their rows are marked as matched before any timer fires.

mod buffer;
mod condition;
mod output;
mod row;
mod turns;

use std::ops::Range;
use std::sync::Arc;

use streamhost_data::time::{Duration, Timestamp};
use streamhost_data::{Batch, RowKind, Schema, Stamp, Value};
use streamhost_plugin::{Instance, Pause, Plugin};
use streamhost_state::Store;
use streamhost_state::layout::JoinKind;

use crate::context::Downstream;
use crate::time_queue::{Item, TimeQueue};
use crate::{DivertedRow, EarlyScope, ShuffleBatch, Step, StepContext, StepState};
use buffer::{BufferedRow, RowBuffer};
use condition::Candidates;
pub use condition::{PairVerdicts, test_pairs};
use output::JoinOutput;
use row::{JoinRow, Timer};
use turns::{Turns, mark_unsought};

/// The numbers of the inputs: the manifest's `from`, and its `with`.
pub const LEFT: usize = 0;
const RIGHT: usize = 1;

/// The rows that wait for their turn.
const PENDING: TimeQueue = TimeQueue { space: 0 };
const TIMERS: TimeQueue = TimeQueue { space: 1 };
/// The space of each side's buffer.
const BUFFER_SPACES: [u8; 2] = [2, 3];

/// How much later than a row its partner may be. The bound is inclusive.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wait {
    For(Duration),
    /// Until a drain.
    Forever,
}

/// One input of a join.
#[derive(Clone)]
pub struct JoinSide {
    /// The columns that must equal the other side's.
    pub key: Vec<usize>,
    /// The columns that go into a joined row.
    pub columns: Vec<usize>,
    pub wait: Wait,
}

#[derive(Clone)]
pub struct JoinSpec {
    pub kind: JoinKind,
    /// The left side and the right side.
    pub sides: [JoinSide; 2],
    /// The left side's columns, and then the right side's.
    pub joined: Schema,
    /// A `select` on joined rows, which lets through those that are pairs.
    pub condition: Option<Arc<Plugin>>,
}

impl JoinSpec {
    fn emits_pairs(&self) -> bool {
        self.kind != JoinKind::Anti
    }
}

/// Whether a join emits the rows of this side that have no partner.
fn emits_unmatched(kind: JoinKind, side: usize) -> bool {
    match kind {
        JoinKind::Inner => false,
        JoinKind::Left | JoinKind::Anti => side == LEFT,
        JoinKind::Full => true,
    }
}

impl Wait {
    /// The last instant at which a row of this time can find a partner.
    fn end(self, time: Timestamp) -> Timestamp {
        let end_of_time = Timestamp::WRITABLE.end - Duration::from_micros(1);
        match self {
            Self::For(duration) => time.saturating_add(duration).min(end_of_time),
            Self::Forever => end_of_time,
        }
    }

    /// The earliest time of a row that is still waiting at `now`.
    fn earliest_waiting(self, now: Timestamp) -> Timestamp {
        match self {
            Self::For(duration) => now.saturating_sub(duration),
            Self::Forever => Timestamp::MIN,
        }
    }
}

pub struct Join {
    spec: JoinSpec,
    buffers: [RowBuffer; 2],
    condition: Option<Instance>,
    /// Early results from upstream, which are kept only until the end of this trigger.
    early_rows: Vec<ShuffleBatch>,
}

impl Join {
    pub fn new(spec: JoinSpec) -> Self {
        let buffers = [LEFT, RIGHT].map(|side| RowBuffer::new(BUFFER_SPACES[side], spec.sides[side].wait));
        Self { condition: spec.condition.clone().map(Instance::new), spec, buffers, early_rows: Vec::new() }
    }

    /// Puts rows in the queue for their turn. A row with a null in its key is left out, unless it will be emitted.
    fn enqueue(&self, shuffled: &ShuffleBatch, store: &mut Store) {
        let ShuffleBatch { input, batch, keys, hashes } = shuffled;
        let side = &self.spec.sides[*input];
        let mut item = Vec::new();
        for (row, hash) in hashes.iter().enumerate() {
            let can_match = side.key.iter().all(|&column| batch.columns[column].get(row) != Value::Null);
            if !can_match && !emits_unmatched(self.spec.kind, *input) {
                continue;
            }
            item.clear();
            JoinRow::encode_header(&batch.stamps[row], *input, can_match, keys.get(row), &mut item);
            streamhost_data::row::encode_row(batch, &side.columns, row, &mut item);
            PENDING.push(store, Item { bytes: &item, shard: hash.shard() });
        }
    }

    /// A copy of as much of the state as a drain would read, with the early results from upstream queued in it. An inner
    /// join has no timers, and so needs only the partners of the queued rows.
    fn copy_to_drain(&mut self, store: &Store) -> Store {
        let is_inner = self.spec.kind == JoinKind::Inner;
        let mut copy = if is_inner { store.copy_of_space(PENDING.space) } else { store.clone().unsaved() };
        for shuffled in std::mem::take(&mut self.early_rows) {
            self.enqueue(&shuffled, &mut copy);
        }
        if is_inner {
            let mut partners = Store::default();
            for row in PENDING.items(&copy).filter_map(JoinRow::decode) {
                self.buffers[1 - row.side].copy_waiting_rows(&row, store, &mut partners);
            }
            copy.append(partners);
        }
        copy
    }

    /// Emits all that is final at `watermark`, as rows of this kind. Returns the lowest watermark that would have done the
    /// same.
    fn release(
        &mut self,
        watermark: Timestamp,
        kind: RowKind,
        store: &mut Store,
        out: Downstream<'_>,
        dead_letters: &mut Vec<DivertedRow>,
    ) -> Result<Option<Timestamp>, Pause> {
        let mut output = JoinOutput::new(&self.spec, kind, out);
        let pending = PENDING.take_due(store, watermark);
        let mut rows: Vec<_> = pending.sorted().filter_map(JoinRow::decode).collect();
        mark_unsought(&mut rows, &self.spec);
        let mut emitted_until = rows.last().map(|row| row.stamp.time + Duration::from_micros(1));
        let rows = rows.into_iter();
        let mut turns = Turns { spec: &self.spec, buffers: &mut self.buffers, store, output: &mut output };
        match &mut self.condition {
            None => rows.for_each(|row| turns.take(&row)),
            Some(condition) => {
                let mut candidates = Candidates::new(&self.spec, kind, condition);
                turns.take_with_condition(rows, &mut candidates)?;
                dead_letters.append(&mut candidates.dead_letters);
            }
        }

        let timers = TIMERS.take_due(store, watermark);
        for timer in timers.iter().filter_map(Timer::decode) {
            let buffered = self.buffers[timer.side].get(store, &timer.address);
            if let Some(BufferedRow { stamp, is_matched: false, values }) = buffered {
                output.unmatched(Stamp { time: timer.time, ..stamp }, timer.side, values);
                emitted_until = emitted_until.max(Some(timer.time + Duration::from_micros(1)));
            }
        }
        output.flush();
        Ok(emitted_until)
    }
}

impl Step for Join {
    fn process(&mut self, input: usize, batch: Batch, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        let batch = cx.divert_late_rows(&batch, |_, _| true);
        let keys = streamhost_data::row::encode_rows(&batch, &self.spec.sides[input].key);
        cx.shuffle_batches.push(ShuffleBatch { input, ..ShuffleBatch::new(batch, keys) });
        Ok(())
    }

    fn process_shuffled(&mut self, batches: Vec<ShuffleBatch>, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        for shuffled in batches {
            if shuffled.batch.kind == RowKind::Final {
                self.enqueue(&shuffled, &mut cx.state.store);
            } else {
                self.early_rows.push(shuffled);
            }
        }
        Ok(())
    }

    fn advance(&mut self, watermark: Timestamp, cx: &mut StepContext<'_>) -> Result<Option<Timestamp>, Pause> {
        let out = cx.downstream.reborrow();
        let emitted_until = self.release(watermark, RowKind::Final, &mut cx.state.store, out, &mut cx.dead_letters)?;
        let earliest_to_come = cx.earliest_to_come(watermark, emitted_until);
        for buffer in &self.buffers {
            buffer.expire(&mut cx.state.store, earliest_to_come);
        }
        Ok(emitted_until)
    }

    /// Drains a copy of the state.
    fn emit_early_results(&mut self, _scope: EarlyScope, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        let mut copy = self.copy_to_drain(&cx.state.store);
        self.release(Timestamp::MAX, RowKind::Early, &mut copy, cx.downstream.reborrow(), &mut cx.dead_letters)?;
        Ok(())
    }

    fn instance(&mut self) -> Option<&mut Instance> {
        self.condition.as_mut()
    }

    fn next_due(&self, state: &StepState) -> Option<Range<Timestamp>> {
        TimeQueue::next_due_of(&[PENDING, TIMERS], &state.store)
    }

    fn horizon(&self, store: &Store, after: Timestamp, rows: usize) -> Option<Timestamp> {
        [PENDING, TIMERS].into_iter().filter_map(|queue| queue.horizon(store, after, rows)).min()
    }
}

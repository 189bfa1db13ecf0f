//! Joins two streams on equal keys, within an interval of event time. Flink calls this an interval join.
//!
//! The rows of both sides wait in one queue until the watermark has passed them, and then take their turns in order of
//! time. At its turn a row is paired with the other side's earlier rows, and is added to its own side's [`RowBuffer`]
//! for the later ones to find. Every pair is thus made exactly once, by its later row, however the rows arrived.
//!
//! A row that would be emitted without a partner also sets a timer for the end of its wait.

mod buffer;
mod output;
mod row;

use std::ops::Range;

use streamhost_data::time::{Duration, Timestamp};
use streamhost_data::{Batch, RowKind, Schema, Stamp, Value};
use streamhost_plugin::Pause;
use streamhost_state::Store;
use streamhost_state::layout::JoinKind;

use crate::time_queue::{Item, TimeQueue};
use crate::{EarlyScope, ShuffleBatch, Step, StepContext, StepState};
use buffer::{BufferedRow, RowBuffer};
use output::JoinOutput;
use row::{JoinRow, Timer};

/// The numbers of the inputs: the manifest's `from`, and its `with`.
const LEFT: usize = 0;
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
    /// The columns that go into the output.
    pub columns: Vec<usize>,
    pub wait: Wait,
}

#[derive(Clone)]
pub struct JoinSpec {
    pub kind: JoinKind,
    /// The left side and the right side.
    pub sides: [JoinSide; 2],
    /// The left side's columns, and then the right side's.
    pub output: Schema,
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
    /// Early results from upstream, which are kept only until the end of this trigger.
    early_rows: Vec<ShuffleBatch>,
}

impl Join {
    pub fn new(spec: JoinSpec) -> Self {
        let buffers = [LEFT, RIGHT].map(|side| RowBuffer::new(BUFFER_SPACES[side], spec.sides[side].wait));
        Self { spec, buffers, early_rows: Vec::new() }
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

    /// Emits all that is final at `watermark`, and returns the lowest watermark that would have done the same.
    fn release(&mut self, watermark: Timestamp, store: &mut Store, output: &mut JoinOutput<'_>) -> Option<Timestamp> {
        let pending = PENDING.take_due(store, watermark);
        let mut items: Vec<_> = pending.iter().collect();
        items.sort_unstable_by_key(|item| item.bytes);
        for row in items.into_iter().filter_map(JoinRow::decode) {
            self.take_turn(&row, store, output);
        }

        let mut emitted_until = pending.released_by();
        let timers = TIMERS.take_due(store, watermark);
        for timer in timers.iter().filter_map(Timer::decode) {
            let buffered = self.buffers[timer.side].get(store, &timer.address);
            if let Some(BufferedRow { stamp, is_matched: false, values }) = buffered {
                output.unmatched(Stamp { time: timer.time, ..stamp }, timer.side, values);
                emitted_until = emitted_until.max(Some(timer.time + Duration::from_micros(1)));
            }
        }
        emitted_until
    }

    /// Pairs a row with the other side's earlier rows, and buffers it for the later ones.
    fn take_turn(&mut self, row: &JoinRow<'_>, store: &mut Store, output: &mut JoinOutput<'_>) {
        let kind = self.spec.kind;
        let is_matched = self.pair_with_earlier_rows(row, store, output);
        if is_matched && kind == JoinKind::Anti && row.side == LEFT {
            return;
        }
        let address = self.buffers[row.side].add(store, row, is_matched);
        if !is_matched && emits_unmatched(kind, row.side) {
            let time = self.spec.sides[row.side].wait.end(row.stamp.time);
            let bytes = Timer { time, side: row.side, address }.encode();
            TIMERS.push(store, Item { bytes: &bytes, shard: row.shard });
        }
    }

    /// Returns whether the row has any partner.
    fn pair_with_earlier_rows(&mut self, row: &JoinRow<'_>, store: &mut Store, output: &mut JoinOutput<'_>) -> bool {
        let kind = self.spec.kind;
        let mut is_matched = false;
        self.buffers[1 - row.side].match_waiting_rows(store, row, |partner| {
            is_matched = true;
            match (kind, row.side) {
                // One partner is enough to rule a left row out.
                (JoinKind::Anti, LEFT) => return Search::Stop,
                // The right row that matched this partner also matched all earlier ones that still wait.
                (JoinKind::Anti, _) if partner.is_matched => return Search::Stop,
                (JoinKind::Anti, _) => {}
                (_, LEFT) => output.pair(row.stamp, row.values, partner.values),
                _ => output.pair(row.stamp, partner.values, row.values),
            }
            Search::Continue
        });
        is_matched
    }
}

/// Whether a search for partners goes on to earlier rows.
#[derive(PartialEq)]
enum Search {
    Continue,
    Stop,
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
        let mut output = JoinOutput::new(&self.spec, RowKind::Final, cx.downstream.reborrow());
        let emitted_until = self.release(watermark, &mut cx.state.store, &mut output);
        output.flush();
        // A run that resumes after a drain takes rows from `emitted_until` on, and they must find their partners.
        let earliest_to_come =
            if cx.draining { emitted_until.unwrap_or(Timestamp::MIN).max(cx.state.watermark) } else { watermark };
        for buffer in &self.buffers {
            buffer.expire(&mut cx.state.store, earliest_to_come);
        }
        Ok(emitted_until)
    }

    /// Drains a copy of the state.
    fn emit_early_results(&mut self, _scope: EarlyScope, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        let mut copy = cx.state.store.clone().unsaved();
        for shuffled in std::mem::take(&mut self.early_rows) {
            self.enqueue(&shuffled, &mut copy);
        }
        let mut output = JoinOutput::new(&self.spec, RowKind::Early, cx.downstream.reborrow());
        self.release(Timestamp::MAX, &mut copy, &mut output);
        output.flush();
        Ok(())
    }

    fn next_due(&self, state: &StepState) -> Option<Range<Timestamp>> {
        [PENDING, TIMERS].into_iter().filter_map(|queue| queue.next_due(&state.store)).min_by_key(|due| due.start)
    }

    fn horizon(&self, store: &Store, after: Timestamp, rows: usize) -> Option<Timestamp> {
        [PENDING, TIMERS].into_iter().filter_map(|queue| queue.horizon(store, after, rows)).min()
    }
}

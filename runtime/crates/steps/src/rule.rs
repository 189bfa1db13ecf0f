//! Gives each key's rows to a plugin in event-time order, together with that key's state.
//!
//! A row waits in a [`TimeQueue`] until the watermark has passed it. One more table maps each key to the event time of
//! its last row, followed by the plugin's state.

use std::ops::Range;
use std::sync::Arc;

use streamhost_data::time::{Duration, Timestamp};
use streamhost_data::{Batch, Packed, RowKind, row};
use streamhost_plugin::{Failure, Instance, Pause, Plugin};
use streamhost_state::{KeyHash, Slot, StateTable, Store};

use crate::time_queue::TimeQueue;
use crate::transform::send_output;
use crate::{EarlyScope, MigrateStates, STATE_BATCH_BOUNDS, ShuffleBatch, Step, StepContext, StepState, queued_rows};

pub const STATES: Slot = Slot { space: 0, at: 0 };
const BUFFERED: TimeQueue = TimeQueue { space: 1 };
/// A call with more state than this is retried with half of its rows, like one that exceeds the plugin's memory limit.
const MAX_STATE_BYTES: usize = 256 << 20;

#[derive(Clone)]
pub struct RuleSpec {
    pub plugin: Arc<Plugin>,
    pub key: Vec<usize>,
    /// The input columns that are copied to the output, before the plugin's columns.
    pub keep: Vec<usize>,
    /// How long, in event time, a key's state is kept after its last row.
    pub expiry: Option<Duration>,
}

pub fn migrate(store: &mut Store, convert: MigrateStates<'_>) -> Result<(), Pause> {
    super::migrate_values(store.table(STATES), size_of::<i64>(), convert)
}

pub struct Rule {
    spec: RuleSpec,
    instance: Instance,
    /// Encoded early results from upstream, which are buffered only until the end of this trigger.
    early_rows: Vec<Vec<u8>>,
    /// The watermark at which expired states were last removed.
    swept_at: Timestamp,
}

/// A value of the `STATES` table.
struct KeyState<'a> {
    last_row_time: Timestamp,
    plugin_state: &'a [u8],
}

impl<'a> KeyState<'a> {
    fn decode(mut value: &'a [u8]) -> Option<Self> {
        let last_row_time = Timestamp::from_micros(i64::from_be_bytes(row::take(&mut value)?));
        Some(Self { last_row_time, plugin_state: value })
    }

    fn encode(&self) -> Vec<u8> {
        [&self.last_row_time.as_micros().to_be_bytes(), self.plugin_state].concat()
    }
}

impl Rule {
    pub fn new(spec: RuleSpec) -> Self {
        Self { instance: Instance::new(spec.plugin.clone()), spec, early_rows: Vec::new(), swept_at: Timestamp::MIN }
    }

    /// Sorts encoded rows and runs the plugin on them, in as many batches as they need. Early results update only a
    /// scratch copy of the states.
    fn evaluate(&mut self, mut rows: Vec<&[u8]>, kind: RowKind, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        rows.sort_unstable();
        let mut scratch = StateTable::default();
        for run in STATE_BATCH_BOUNDS.runs(rows.len(), |index| rows[index].len()) {
            let batch = queued_rows::decode(&rows[run], &self.spec.plugin.input, kind);
            let failed = self.instance.isolate_failing_rows(&batch, |instance, rows, timeout| {
                let keys = row::encode_rows(rows, &self.spec.key);
                let stored = cx.state.store.table(STATES);
                let groups = StateGroups::of(rows, &keys, self.spec.expiry, |hash, key| {
                    scratch.get(hash, key).or(stored.get(hash, key))
                })?;
                let (output, states) = instance.judge(rows, &groups.group_of_row, groups.states, timeout)?;
                instance.check_output_size(&output, rows, &self.spec.keep)?;
                for (last_row, state) in groups.last_rows.into_iter().zip(states.iter()) {
                    let key = keys.get(last_row);
                    let hash = KeyHash::of(key);
                    let value = KeyState { last_row_time: rows.stamps[last_row].time, plugin_state: state }.encode();
                    if kind != RowKind::Final {
                        scratch.put(hash, key, &value);
                    } else if state.is_empty() {
                        stored.delete(hash, key);
                    } else {
                        stored.put(hash, key, &value);
                    }
                }
                send_output(output, rows, &self.spec.keep, cx);
                Ok(())
            })?;
            cx.blame(&batch, failed);
        }
        Ok(())
    }

    /// Removes expired states. This scans every key, so it runs only once for each half of the expiry.
    fn sweep_expired(&mut self, watermark: Timestamp, store: &mut Store) {
        let Some(expiry) = self.spec.expiry else { return };
        if watermark - expiry / 2 < self.swept_at {
            return;
        }
        self.swept_at = watermark;
        store.table(STATES).retain(|states, entry| {
            KeyState::decode(states.value(entry)).is_some_and(|state| state.last_row_time + expiry >= watermark)
        });
    }
}

/// A batch's rows, grouped by the state that they share. A key starts a new group, with an empty state, each time
/// that its state expires.
struct StateGroups {
    group_of_row: Vec<u32>,
    /// Each group's state before its first row.
    states: Packed,
    /// The index of each group's last row.
    last_rows: Vec<usize>,
}

impl StateGroups {
    /// Groups rows that are sorted by time. `stored` looks up a key's encoded [`KeyState`].
    fn of<'a>(
        batch: &Batch,
        keys: &Packed,
        expiry: Option<Duration>,
        stored: impl Fn(KeyHash, &[u8]) -> Option<&'a [u8]>,
    ) -> Result<Self, Failure> {
        let mut groups = Self { group_of_row: Vec::new(), states: Packed::default(), last_rows: Vec::new() };
        let mut current = foldhash::HashMap::<&[u8], usize>::default();
        for (row, key) in keys.iter().enumerate() {
            let alive = |last: Timestamp| expiry.is_none_or(|expiry| batch.stamps[row].time - last <= expiry);
            let group = match current.get(key) {
                Some(&group) if alive(batch.stamps[groups.last_rows[group]].time) => group,
                _ if groups.states.data.len() > MAX_STATE_BYTES => {
                    return Err(Failure::Crashed("has too much state for one call".into()));
                }
                expired_group => {
                    let state = stored(KeyHash::of(key), key)
                        .and_then(KeyState::decode)
                        .filter(|state| expired_group.is_none() && alive(state.last_row_time));
                    let group = groups.states.len();
                    groups.states.push(state.map_or(&[], |state| state.plugin_state));
                    groups.last_rows.push(row);
                    current.insert(key, group);
                    group
                }
            };
            groups.last_rows[group] = row;
            groups.group_of_row.push(group as u32);
        }
        Ok(groups)
    }
}

impl Step for Rule {
    fn process(&mut self, _input: usize, batch: Batch, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        queued_rows::shuffle(&batch, &self.spec.key, cx);
        Ok(())
    }

    fn process_shuffled(&mut self, batches: Vec<ShuffleBatch>, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        queued_rows::enqueue(&batches, BUFFERED, &mut cx.state.store, &mut self.early_rows);
        Ok(())
    }

    fn advance(&mut self, watermark: Timestamp, cx: &mut StepContext<'_>) -> Result<Option<Timestamp>, Pause> {
        let due = BUFFERED.take_due(&mut cx.state.store, watermark);
        self.evaluate(due.iter().map(|item| item.bytes).collect(), RowKind::Final, cx)?;
        if !cx.draining {
            self.sweep_expired(watermark, &mut cx.state.store);
        }
        Ok(due.released_by())
    }

    fn emit_early_results(&mut self, _scope: EarlyScope, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        let early_rows = std::mem::take(&mut self.early_rows);
        // `evaluate` needs the context mutably. To borrow the buffered rows without copying them, move the store out
        // and leave the context with only the states. Both moves are undone below, even on an error.
        let mut store = std::mem::take(&mut cx.state.store);
        std::mem::swap(store.table(STATES), cx.state.store.table(STATES));
        let buffered = BUFFERED.items(&store).map(|item| item.bytes);
        let rows = early_rows.iter().map(Vec::as_slice).chain(buffered).collect();
        let outcome = self.evaluate(rows, RowKind::Early, cx);
        std::mem::swap(store.table(STATES), cx.state.store.table(STATES));
        cx.state.store = store;
        outcome
    }

    fn horizon(&self, store: &Store, after: Timestamp, rows: usize) -> Option<Timestamp> {
        BUFFERED.horizon(store, after, rows)
    }

    fn next_due(&self, state: &StepState) -> Option<Range<Timestamp>> {
        BUFFERED.next_due(&state.store)
    }

    fn instance(&mut self) -> Option<&mut Instance> {
        Some(&mut self.instance)
    }
}

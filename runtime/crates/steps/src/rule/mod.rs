//! Gives each key's rows and timers to a plugin in event-time order, together with that key's state.
//!
//! A row waits in a [`TimeQueue`] until the watermark has passed it. [`key_store`] has the states and the timers, and
//! [`evaluation`] calls the plugin.

mod evaluation;
mod groups;
mod key_store;

use std::ops::Range;
use std::sync::Arc;

use streamhost_common::text::counted;
use streamhost_data::time::{Duration, Timestamp};
use streamhost_data::{Batch, RowKind};
use streamhost_plugin::{Instance, Pause, Plugin};
use streamhost_state::Store;

use self::evaluation::{Evaluation, Firings};
use self::key_store::{KeyState, KeyStore, STATES, TIMER_QUEUE, drop_timers};
use crate::time_queue::TimeQueue;
use crate::{EarlyScope, MAX_BATCH_ROWS, MigrateStates, ShuffleBatch, Step, StepContext, StepState, queued_rows};

const BUFFERED: TimeQueue = TimeQueue { space: 1 };

const FIRST_STRIDE: Duration = Duration::from_mins(1);
const MIN_STRIDE: Duration = Duration::from_millis(1);
const MAX_FIRINGS_PER_STRIDE: usize = 4 * MAX_BATCH_ROWS;

#[derive(Clone)]
pub struct RuleSpec {
    pub plugin: Arc<Plugin>,
    pub key: Vec<usize>,
    /// The input columns that are copied to the output, before the plugin's columns.
    pub keep: Vec<usize>,
    /// How long, in event time, the state of a key that has no timer is kept after its last row or timer.
    pub expiry: Option<Duration>,
}

pub fn has_states(store: &Store) -> bool {
    store.get(STATES).is_some_and(|states| !states.is_empty())
}

/// Removes the plugin's states and timers, and leaves the rows that wait.
pub fn drop_states(store: &mut Store) {
    store.take(STATES);
    drop_timers(store);
}

pub fn migrate(store: &mut Store, convert: MigrateStates<'_>) -> Result<(), Pause> {
    super::migrate_values(store.table(STATES), KeyState::HEADER_BYTES, convert)
}

pub struct Rule {
    spec: RuleSpec,
    instance: Instance,
    /// Encoded early results from upstream, which are buffered only until the end of this trigger.
    early_rows: Vec<Vec<u8>>,
    /// The watermark at which expired states were last removed.
    swept_at: Timestamp,
    /// How far past the first row or timer one stride of the watermark may go. A timer that sets the next one can make
    /// any number of rows in a long jump, which the state does not show beforehand.
    max_stride: Duration,
}

impl Rule {
    pub fn new(spec: RuleSpec) -> Self {
        let instance = Instance::new(spec.plugin.clone());
        Self { instance, spec, early_rows: Vec::new(), swept_at: Timestamp::MIN, max_stride: FIRST_STRIDE }
    }

    /// Removes expired states. This scans every key, so it runs only once for each half of the expiry.
    fn sweep_expired(&mut self, watermark: Timestamp, store: &mut Store) {
        let Some(expiry) = self.spec.expiry else { return };
        if watermark - expiry / 2 < self.swept_at {
            return;
        }
        self.swept_at = watermark;
        KeyStore::new(store).remove_inactive(watermark.saturating_sub(expiry));
    }

    /// A plugin that was swapped in may have no use for the timers of the one before.
    fn drop_unused_timers(&self, store: &mut Store) {
        let dropped = if self.spec.plugin.has_timers { 0 } else { drop_timers(store) };
        if dropped > 0 {
            let Plugin { step, code, .. } = &*self.spec.plugin;
            let dropped = counted(dropped as u64, "timer");
            tracing::warn!("in step `{step}`, the plugin `{}` has no timers, so it drops {dropped}", code.name);
        }
    }

    fn adapt_max_stride(&mut self, stride: Duration, firings: Firings) {
        if firings.count > MAX_FIRINGS_PER_STRIDE {
            let excess = firings.count.div_ceil(MAX_FIRINGS_PER_STRIDE) as i64;
            self.max_stride = (stride.min(self.max_stride) / excess).max(MIN_STRIDE);
        } else if stride >= self.max_stride {
            self.max_stride = self.max_stride.saturating_mul(2);
        }
    }
}

fn first_due(store: &Store) -> Option<Range<Timestamp>> {
    TimeQueue::next_due_of(&[BUFFERED, TIMER_QUEUE], store)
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
        self.drop_unused_timers(&mut cx.state.store);
        let stride = first_due(&cx.state.store).map(|first| watermark.saturating_duration_since(first.start));
        let due = BUFFERED.take_due(&mut cx.state.store, watermark);
        let firings = cx.with_store(|store, cx| {
            let evaluation = Evaluation {
                spec: &self.spec,
                keys: KeyStore::new(store),
                kind: RowKind::Final,
                drain_from: if cx.draining { cx.newest_time } else { Timestamp::MAX },
                cx,
                firings: Firings::default(),
            };
            evaluation.run(&mut self.instance, due.iter().map(|item| item.bytes).collect(), watermark)
        })?;
        self.adapt_max_stride(stride.unwrap_or_default(), firings);
        if !cx.draining {
            self.sweep_expired(watermark, &mut cx.state.store);
        }
        Ok(due.released_by().max(firings.last_row_time.map(|time| time + Duration::from_micros(1))))
    }

    fn emit_early_results(&mut self, _scope: EarlyScope, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        let early_rows = std::mem::take(&mut self.early_rows);
        cx.with_store(|store, cx| {
            let mut scratch = Store::default();
            let evaluation = Evaluation {
                spec: &self.spec,
                keys: KeyStore::on_top_of(store, &mut scratch),
                kind: RowKind::Early,
                drain_from: cx.newest_time,
                cx,
                firings: Firings::default(),
            };
            evaluation.run(&mut self.instance, BUFFERED.items_and(store, &early_rows), Timestamp::MAX)?;
            Ok(())
        })
    }

    fn horizon(&self, store: &Store, after: Timestamp, rows: usize) -> Option<Timestamp> {
        let first_due = first_due(store).filter(|_| self.spec.plugin.has_timers);
        let longest = first_due.map(|first| first.start.max(after).saturating_add(self.max_stride));
        [BUFFERED, TIMER_QUEUE].into_iter().filter_map(|queue| queue.horizon(store, after, rows)).chain(longest).min()
    }

    fn next_due(&self, state: &StepState) -> Option<Range<Timestamp>> {
        first_due(&state.store)
    }

    fn instance(&mut self) -> Option<&mut Instance> {
        Some(&mut self.instance)
    }
}

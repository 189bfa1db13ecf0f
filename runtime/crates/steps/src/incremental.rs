//! Makes the cost of the early results of a window or a top follow what has changed, and not how much is open.
//!
//! Before a key first changes after a trigger, its state is copied. The next trigger emits that copy's results as
//! retractions, and then the key's present results. The step before the sink cancels one against the other.

use std::ops::Range;

use streamhost_data::time::Timestamp;
use streamhost_data::{Batch, RowKind};
use streamhost_plugin::{Instance, Pause};
use streamhost_state::{Slot, StateTable, Store};

use crate::{EarlyScope, ShuffleBatch, Step, StepContext, StepState};

/// Tracking stops once it has cost about this share of emitting everything.
const BUDGET_DIVISOR: usize = 4;
const MIN_BUDGET: usize = 64;

/// Windows whose state can be copied key by key.
pub trait CopyKeys: Step {
    /// Copies as much of these keys' state as their early results need. Returns its cost: one for each entry that it
    /// looked for, and one for each that it copied.
    fn copy_keys(keys: &StateTable, from: &Store, to: &mut Store) -> usize;
}

/// Does the work of [`CopyKeys::copy_keys`] for a space in which each table has an entry for a key.
pub fn copy_from_tables(space: u8, keys: &StateTable, from: &Store, to: &mut Store) -> usize {
    let mut cost = 0;
    for (at, table) in from.range(space, i64::MIN..i64::MAX) {
        let candidates = if keys.len() < table.len() { keys } else { table };
        cost += candidates.len();
        for candidate in 0..candidates.len() {
            let hash = candidates.hash(candidate);
            let key = candidates.key(candidate);
            if let Some(state) = table.get(hash, key).filter(|_| keys.find(hash, key).is_some()) {
                to.table(Slot { space, at }).insert(hash, key, state);
                cost += 1;
            }
        }
    }
    cost
}

pub struct Incremental<W> {
    windows: W,
    /// `None` before the first trigger, and once too many keys have changed. A checkpoint does not hold it.
    changed: Option<ChangedKeys>,
}

/// The keys that have changed since the last trigger.
struct ChangedKeys {
    /// The values are empty.
    keys: StateTable,
    /// The keys' state at that trigger.
    before: StepState,
    /// How much more copying may cost.
    budget: usize,
}

impl<W: CopyKeys> Incremental<W> {
    pub fn new(windows: W) -> Self {
        Self { windows, changed: None }
    }

    /// Notes that the keys of these rows are about to change.
    fn track(&mut self, shuffled: &ShuffleBatch, store: &Store) {
        let Some(changed) = &mut self.changed else { return };
        let mut new_keys = StateTable::default();
        for (&hash, key) in shuffled.hashes.iter().zip(shuffled.keys.iter()) {
            if changed.keys.find(hash, key).is_none() {
                changed.keys.insert(hash, key, &[]);
                new_keys.insert(hash, key, &[]);
            }
        }
        if new_keys.is_empty() {
            return;
        }
        // One search for each key is free. A key that has no state yet then costs nothing, as it must be emitted anyway.
        let cost = W::copy_keys(&new_keys, store, &mut changed.before.store).saturating_sub(new_keys.len());
        match changed.budget.checked_sub(cost) {
            Some(left) => changed.budget = left,
            None => self.changed = None,
        }
    }

    /// Emits the early results of a copy of some state, as rows of this kind.
    fn emit_copy(&mut self, mut copy: StepState, kind: RowKind, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        let mut send = |batch| cx.send(Batch { kind, ..batch });
        self.windows.emit_early_results(EarlyScope::All, &mut StepContext::new(&mut copy, false, &mut send))
    }
}

impl<W: CopyKeys> Step for Incremental<W> {
    fn process(&mut self, input: usize, batch: Batch, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        self.windows.process(input, batch, cx)
    }

    fn process_shuffled(&mut self, batches: Vec<ShuffleBatch>, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        for shuffled in &batches {
            self.track(shuffled, &cx.state.store);
        }
        self.windows.process_shuffled(batches, cx)
    }

    fn advance(&mut self, watermark: Timestamp, cx: &mut StepContext<'_>) -> Result<Option<Timestamp>, Pause> {
        self.windows.advance(watermark, cx)
    }

    fn final_rows(&self, store: &Store, watermark: Timestamp) -> usize {
        self.windows.final_rows(store, watermark)
    }

    fn emit_part(&mut self, watermark: Timestamp, max_rows: usize, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        self.windows.emit_part(watermark, max_rows, cx)
    }

    fn begin_trigger(&mut self) -> EarlyScope {
        if self.changed.is_some() { EarlyScope::Changed } else { EarlyScope::All }
    }

    fn emit_early_results(&mut self, scope: EarlyScope, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        let no_state = StepState { store: Store::default(), watermark: cx.state.watermark };
        match self.changed.take().filter(|_| scope == EarlyScope::Changed) {
            Some(ChangedKeys { keys, before, .. }) => {
                let mut present = no_state.clone();
                W::copy_keys(&keys, &cx.state.store, &mut present.store);
                self.emit_copy(before, RowKind::Retraction, cx)?;
                self.emit_copy(present, RowKind::Early, cx)?;
            }
            None => self.windows.emit_early_results(scope, cx)?,
        }
        let budget = MIN_BUDGET + cx.state.store.entries() / BUDGET_DIVISOR;
        self.changed = Some(ChangedKeys { keys: StateTable::default(), before: no_state, budget });
        Ok(())
    }

    fn next_due(&self, state: &StepState) -> Option<Range<Timestamp>> {
        self.windows.next_due(state)
    }

    fn instance(&mut self) -> Option<&mut Instance> {
        self.windows.instance()
    }

    fn horizon(&self, store: &Store, after: Timestamp, rows: usize) -> Option<Timestamp> {
        self.windows.horizon(store, after, rows)
    }
}

//! Computes the updates and retractions for a sink in `update` or `complete` mode.
//!
//! At each trigger, the steps upstream emit early results. This step compares them, by the sink's key, with the early
//! results that the sink already has. It emits those that differ, and retracts those that are no longer valid.

use std::collections::BTreeSet;
use std::sync::Arc;

use streamhost_data::time::Timestamp;
use streamhost_data::{Batch, Bits, RowKind, Schema, Stamp, Value, Values, row};
use streamhost_plugin::Pause;
use streamhost_state::{KeyHash, Slot, StateTable};

use crate::context::Downstream;
use crate::{EarlyScope, STATE_BATCH_BOUNDS, ShuffleBatch, Step, StepContext};

// Both tables map a key to its row's encoded event time and values.
/// The early results that the sink has.
const EARLY: Slot = Slot { space: 0, at: 0 };
/// The final rows, which are kept only in `complete` mode.
const FINAL: Slot = Slot { space: 1, at: 0 };

/// Maps a key of `FINAL` to the number of times that its row has come again, where identical rows are kept.
const FINAL_REPEATS: Slot = Slot { space: 2, at: 0 };

#[derive(Clone)]
pub struct ChangesSpec {
    /// The input columns that the sink writes.
    pub columns: Vec<usize>,
    pub schema: Schema,
    /// The sink's key, as indexes into `columns`.
    pub key: Vec<usize>,
    /// Whether the key tells the results of different windows and keys apart, so that they never replace each other.
    pub key_is_unique: bool,
    /// Whether each trigger emits the whole result table. Otherwise, rows gain a last column `final`.
    pub complete: bool,
    /// Whether the table has a row as many times as it came. Otherwise a row replaces the last one with its key.
    pub keeps_identical_rows: bool,
}

pub struct Changes {
    spec: ChangesSpec,
    /// The entries of the `EARLY` table that upstream has emitted during this trigger.
    confirmed: Bits,
    /// The entries that upstream has retracted during this trigger. It may confirm them as well.
    retracted: BTreeSet<usize>,
    /// Like `FINAL_REPEATS`, for the early results of this trigger.
    early_repeats: StateTable,
}

impl Changes {
    pub fn new(spec: ChangesSpec) -> Self {
        Self { spec, confirmed: Bits::default(), retracted: BTreeSet::new(), early_repeats: StateTable::default() }
    }

    /// Appends the column `final`, except in `complete` mode.
    fn with_final_column(&self, mut batch: Batch) -> Batch {
        if !self.spec.complete {
            let finals = Values::Booleans(vec![batch.kind == RowKind::Final; batch.len()]);
            batch.columns.push(Arc::new(finals.into()));
        }
        batch
    }

    /// Emits the given entries of a table, in batches of bounded size.
    fn emit(&self, table: &StateTable, entries: &[usize], kind: RowKind, out: &mut Downstream<'_>) {
        for run in STATE_BATCH_BOUNDS.runs(entries.len(), |index| table.value(entries[index]).len()) {
            out.send(self.decode_batch(table, &entries[run], kind));
        }
    }

    fn decode_batch(&self, table: &StateTable, entries: &[usize], kind: RowKind) -> Batch {
        let mut columns = self.spec.schema.column_builders();
        let mut stamps = Vec::with_capacity(entries.len());
        for &entry in entries {
            let mut value = table.value(entry);
            let time = row::decode_integer(&mut value).map_or(Timestamp::EPOCH, Timestamp::from_micros);
            row::decode_row(value, &mut columns);
            stamps.push(Stamp::derived(time));
        }
        self.with_final_column(Batch::new(columns, stamps, kind))
    }

    /// Records one batch in the state, and emits those of its rows that are changes.
    fn record(&mut self, shuffled: ShuffleBatch, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        let ShuffleBatch { batch, keys, hashes, .. } = shuffled;
        let store = &mut cx.state.store;
        if let Some(sent) = store.get(EARLY) {
            sent.prefetch(&hashes);
        }
        if batch.kind == RowKind::Retraction {
            let sent = store.table(EARLY);
            self.retracted.extend(hashes.iter().zip(keys.iter()).filter_map(|(hash, key)| sent.find(*hash, key)));
            return Ok(());
        }
        let mut value = Vec::new();
        let changed = batch.filter(|row| {
            let hash = hashes[row];
            let key = keys.get(row);
            value.clear();
            encode_value(&batch, row, &mut value);
            if batch.kind == RowKind::Final {
                store.table(EARLY).delete(hash, key);
                if self.spec.keeps_identical_rows && store.table(FINAL).find(hash, key).is_some() {
                    count_repeat(store.table(FINAL_REPEATS), hash, key);
                } else if self.spec.complete {
                    store.table(FINAL).put(hash, key, &value);
                }
                return true;
            }
            let sent = store.table(EARLY);
            let found = sent.find(hash, key);
            let is_unchanged = found.is_some_and(|entry| sent.value(entry) == value);
            let entry = found.unwrap_or_else(|| sent.insert(hash, key, &value));
            if found.is_some() && !is_unchanged {
                sent.set_value(entry, &value);
            }
            if self.spec.keeps_identical_rows && self.confirmed.get(entry) {
                count_repeat(&mut self.early_repeats, hash, key);
            }
            self.confirmed.set(entry);
            !is_unchanged
        });
        if !self.spec.complete {
            cx.send(self.with_final_column(changed));
        }
        Ok(())
    }
}

#[inline]
fn encode_value(batch: &Batch, index: usize, out: &mut Vec<u8>) {
    row::encode(Value::Integer(batch.stamps[index].time.as_micros()), out);
    for column in &batch.columns {
        row::encode(column.get(index), out);
    }
}

/// How many times the row with this key has come again.
fn repeats_of(repeats: &StateTable, hash: KeyHash, key: &[u8]) -> u64 {
    repeats.get(hash, key).and_then(|count| count.try_into().ok()).map_or(0, u64::from_le_bytes)
}

fn count_repeat(repeats: &mut StateTable, hash: KeyHash, key: &[u8]) {
    let count = repeats_of(repeats, hash, key) + 1;
    repeats.put(hash, key, &count.to_le_bytes());
}

/// Each entry of a table, as many times as its row has come.
fn entries_with_repeats(table: &StateTable, repeats: &StateTable) -> Vec<usize> {
    let copies = |entry: usize| 1 + repeats_of(repeats, table.hash(entry), table.key(entry)) as usize;
    (0..table.len()).flat_map(|entry| std::iter::repeat_n(entry, copies(entry))).collect()
}

impl Step for Changes {
    fn process(&mut self, _input: usize, batch: Batch, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        let batch = batch.select(&self.spec.columns);
        let keys = row::encode_rows(&batch, &self.spec.key);
        cx.shuffle_batches.push(ShuffleBatch::new(batch, keys));
        Ok(())
    }

    fn process_shuffled(&mut self, batches: Vec<ShuffleBatch>, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        batches.into_iter().try_for_each(|shuffled| self.record(shuffled, cx))
    }

    fn begin_trigger(&mut self) -> EarlyScope {
        if self.spec.key_is_unique { EarlyScope::Changed } else { EarlyScope::All }
    }

    fn emit_early_results(&mut self, scope: EarlyScope, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        let confirmed = std::mem::take(&mut self.confirmed);
        let retracted = std::mem::take(&mut self.retracted);
        let sent = cx.state.store.table(EARLY);
        let is_unconfirmed = |entry: &usize| !confirmed.get(*entry);
        let stale: Vec<_> = match scope {
            EarlyScope::Changed => retracted.into_iter().filter(is_unconfirmed).collect(),
            EarlyScope::All => (0..sent.len()).filter(is_unconfirmed).collect(),
        };
        self.emit(sent, &stale, RowKind::Retraction, &mut cx.downstream);
        // Removing an entry renumbers only the last one.
        for entry in stale.into_iter().rev() {
            sent.remove(entry);
        }
        if self.spec.complete {
            let no_rows = StateTable::default();
            let table_in = |slot: Slot| cx.state.store.get(slot).unwrap_or(&no_rows);
            let finals = entries_with_repeats(table_in(FINAL), table_in(FINAL_REPEATS));
            self.emit(table_in(FINAL), &finals, RowKind::Final, &mut cx.downstream);
            let early_results = entries_with_repeats(table_in(EARLY), &std::mem::take(&mut self.early_repeats));
            self.emit(table_in(EARLY), &early_results, RowKind::Early, &mut cx.downstream);
        }
        Ok(())
    }
}

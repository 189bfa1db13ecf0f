//! Drops rows that have the same key and event time as an earlier row.
//!
//! Keys are kept in buckets of event time, and a bucket is dropped once the watermark has passed it. A bucket is 2^n
//! microseconds wide, about as wide as the source's delay. Its slot's space is n, so that buckets that were saved under
//! another delay can be recognized.

use streamhost_data::time::{Duration, Timestamp};
use streamhost_data::{Batch, Column, Packed, RowKind, Values, row};
use streamhost_plugin::Pause;
use streamhost_state::{Slot, Store};

use crate::{ShuffleBatch, Step, StepContext};

#[derive(Clone)]
pub struct DedupeSpec {
    pub key: Vec<usize>,
    /// The base-2 logarithm of a bucket's width in microseconds.
    width_bits: u8,
}

impl DedupeSpec {
    pub fn new(key: Vec<usize>, delay: Duration) -> Self {
        let width_bits = delay.max(Duration::from_secs(10)).as_micros().ilog2() as u8 + 1;
        Self { key, width_bits }
    }

    /// Encodes each row's event time followed by its key.
    pub(super) fn keys(&self, batch: &Batch) -> Packed {
        let times = Column::from(Values::Integers(batch.stamps.iter().map(|stamp| stamp.time.as_micros()).collect()));
        let key = self.key.iter().map(|column| &*batch.columns[*column]);
        row::encode_columns(std::iter::once(&times).chain(key), batch.len())
    }

    fn slot(&self, time: Timestamp) -> Slot {
        Slot { space: self.width_bits, at: time.as_micros() >> self.width_bits }
    }

    /// Finds a bucket of another width. Slots sort by space, so if there is one, the first or the last slot is one.
    fn outdated_bucket(&self, store: &Store) -> Option<Slot> {
        let ends = [store.tables().next(), store.tables().next_back()];
        ends.into_iter().flatten().map(|(slot, _)| slot).find(|slot| slot.space != self.width_bits)
    }

    /// Moves keys that were saved under another delay into buckets of the current width.
    fn rebucket(&self, store: &mut Store) {
        while let Some(slot) = self.outdated_bucket(store)
            && let Some(old) = store.take(slot)
        {
            for entry in 0..old.len() {
                let time = row::decode_integer(&mut old.key(entry)).map_or(Timestamp::MIN, Timestamp::from_micros);
                store.table(self.slot(time)).put(old.hash(entry), old.key(entry), &[]);
            }
        }
    }
}

impl Step for DedupeSpec {
    fn process(&mut self, _input: usize, batch: Batch, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        if batch.kind != RowKind::Final {
            cx.send(batch);
            return Ok(());
        }
        let batch = cx.divert_late_rows(&batch, |_, _| true);
        let keys = self.keys(&batch);
        cx.shuffle_batches.push(ShuffleBatch::new(batch, keys));
        Ok(())
    }

    fn process_shuffled(&mut self, batches: Vec<ShuffleBatch>, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        for shuffled in batches {
            let all_rows = Vec::from_iter(0..shuffled.batch.len() as u32);
            let duplicates = self.screen(&shuffled, &all_rows, &mut cx.state.store);
            cx.send(shuffled.batch.without(&duplicates));
        }
        Ok(())
    }

    fn screen(&mut self, shuffled: &ShuffleBatch, rows: &[u32], store: &mut Store) -> Vec<u32> {
        let ShuffleBatch { batch, keys, hashes, .. } = shuffled;
        self.rebucket(store);
        let slot_of = |row: u32| self.slot(batch.stamps[row as usize].time);
        let mean_key_bytes = keys.data.len().div_ceil(keys.len().max(1));
        let mut duplicates = Vec::new();
        let mut run_hashes = Vec::new();
        for run in rows.chunk_by(|a, b| slot_of(*a) == slot_of(*b)) {
            let seen = store.table_with_room(slot_of(run[0]), run.len(), run.len() * mean_key_bytes);
            run_hashes.clear();
            run_hashes.extend(run.iter().map(|row| hashes[*row as usize]));
            seen.prefetch(&run_hashes);
            for (&row, &hash) in run.iter().zip(&run_hashes) {
                let key = keys.get(row as usize);
                if seen.find(hash, key).is_some() {
                    duplicates.push(row);
                } else {
                    seen.insert(hash, key, &[]);
                }
            }
        }
        duplicates
    }

    fn advance(&mut self, watermark: Timestamp, cx: &mut StepContext<'_>) -> Result<Option<Timestamp>, Pause> {
        // A drain keeps the keys, because a later run may resume from this state.
        if !cx.draining {
            let first_needed = self.slot(watermark).at;
            cx.state.store.take_before(self.width_bits, first_needed, drop);
        }
        Ok(None)
    }
}

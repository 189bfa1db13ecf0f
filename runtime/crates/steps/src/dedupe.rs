//! Drops rows that have the same key and event time as an earlier row.
//!
//! Keys are kept in buckets of event time, and a bucket is dropped once the watermark has passed it. A bucket is 2^n
//! microseconds wide, about as wide as the source's delay. Its slot's space is n, so that buckets that were saved under
//! another delay can be recognized.
//!
//! A bucket that gets many keys is split into narrow buckets. Those fit in the processor's cache, and are dropped sooner.
//! A sparse stream keeps wide buckets, since it would otherwise need a table for nearly every key.

use streamhost_data::time::{Duration, Timestamp};
use streamhost_data::{Batch, Column, Packed, RowKind, Values, row};
use streamhost_plugin::Pause;
use streamhost_state::{Slot, StateTable, Store};

use crate::bucket_order::bucket_order;
use crate::{ShuffleBatch, Step, StepContext};

/// A wide bucket is split into 2^n narrow ones.
const SPLIT_BITS: u8 = 4;
/// A wide bucket is split before it gets more keys than this.
const MAX_WIDE_KEYS: usize = 4096;
/// How many rows ahead of the lookups the index is prefetched.
const PREFETCH_ROWS: usize = 16;

#[derive(Clone)]
pub struct DedupeSpec {
    pub key: Vec<usize>,
    wide: BucketWidth,
    narrow: BucketWidth,
}

/// The base-2 logarithm of a bucket's width in microseconds.
#[derive(Clone, Copy)]
struct BucketWidth(u8);

impl BucketWidth {
    #[inline]
    fn slot(self, time: Timestamp) -> Slot {
        Slot { space: self.0, at: time.as_micros() >> self.0 }
    }

    /// Moves the keys of a bucket of another width, if there is one in `from`, into buckets of this width.
    fn take_over(self, from: Slot, store: &mut Store) {
        let Some(old) = store.take(from) else { return };
        for entry in 0..old.len() {
            let time = row::decode_integer(&mut old.key(entry)).map_or(Timestamp::MIN, Timestamp::from_micros);
            store.table(self.slot(time)).put(old.hash(entry), old.key(entry), &[]);
        }
    }
}

impl DedupeSpec {
    pub fn new(key: Vec<usize>, delay: Duration) -> Self {
        let width_bits = delay.max(Duration::from_secs(10)).as_micros().ilog2() as u8 + 1;
        Self { key, wide: BucketWidth(width_bits), narrow: BucketWidth(width_bits - SPLIT_BITS) }
    }

    /// Encodes each row's event time followed by its key.
    pub(super) fn keys(&self, batch: &Batch) -> Packed {
        let times = Column::from(Values::Integers(batch.stamps.iter().map(|stamp| stamp.time.as_micros()).collect()));
        let key = self.key.iter().map(|column| &*batch.columns[*column]);
        row::encode_columns(std::iter::once(&times).chain(key), batch.len())
    }

    /// Finds a bucket that was saved under another delay, and is neither wide nor narrow.
    fn outdated_bucket(&self, store: &Store) -> Option<Slot> {
        let first_slot_from = |space: u8| store.first_slot_from(Slot { space, at: i64::MIN });
        let mut candidates = [0, self.narrow.0 + 1, self.wide.0 + 1].into_iter().filter_map(first_slot_from);
        candidates.find(|slot| slot.space != self.wide.0 && slot.space != self.narrow.0)
    }

    /// The width of the buckets that hold the keys of a wide bucket's time, which is about to get up to `new_keys` more.
    ///
    /// A store that was restored from several workers may have both widths for one time. The wide bucket is then split.
    fn prepare_bucket(&self, wide: Slot, new_keys: usize, store: &mut Store) -> BucketWidth {
        let narrow_buckets = wide.at << SPLIT_BITS..(wide.at + 1) << SPLIT_BITS;
        let is_split = store.range(self.narrow.0, narrow_buckets).next().is_some();
        if !is_split && store.get(wide).map_or(0, StateTable::len) + new_keys <= MAX_WIDE_KEYS {
            return self.wide;
        }
        self.narrow.take_over(wide, store);
        self.narrow
    }
}

/// Adds the keys of these rows to a bucket. The rows whose keys it already has are added to `duplicates`.
fn screen_in_bucket(shuffled: &ShuffleBatch, rows: &[u32], seen: &mut StateTable, duplicates: &mut Vec<u32>) {
    let ShuffleBatch { keys, hashes, .. } = shuffled;
    let hash_of = |row: &u32| hashes[*row as usize];
    let mut ahead = rows.iter().map(hash_of);
    ahead.by_ref().take(PREFETCH_ROWS).for_each(|hash| seen.prefetch_bucket(hash));
    for row in rows {
        if let Some(hash) = ahead.next() {
            seen.prefetch_bucket(hash);
        }
        let key = keys.get(*row as usize);
        if seen.find(hash_of(row), key).is_some() {
            duplicates.push(*row);
        } else {
            seen.insert(hash_of(row), key, &[]);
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
        while let Some(outdated) = self.outdated_bucket(store) {
            self.wide.take_over(outdated, store);
        }
        let slot_of = |row: &u32, width: BucketWidth| width.slot(shuffled.batch.stamps[*row as usize].time);
        let narrow_buckets: Vec<_> = rows.iter().map(|row| slot_of(row, self.narrow).at).collect();
        let reordered =
            bucket_order(&narrow_buckets).map(|order| Vec::from_iter(order.iter().map(|at| rows[*at as usize])));
        let rows = reordered.as_deref().unwrap_or(rows);

        let mean_key_bytes = shuffled.keys.data.len().div_ceil(shuffled.keys.len().max(1));
        let mut duplicates = Vec::new();
        for same_wide in rows.chunk_by(|a, b| slot_of(a, self.wide) == slot_of(b, self.wide)) {
            let width = self.prepare_bucket(slot_of(&same_wide[0], self.wide), same_wide.len(), store);
            for run in same_wide.chunk_by(|a, b| slot_of(a, width) == slot_of(b, width)) {
                let seen = store.table_with_room(slot_of(&run[0], width), run.len(), run.len() * mean_key_bytes);
                screen_in_bucket(shuffled, run, seen, &mut duplicates);
            }
        }
        duplicates
    }

    fn advance(&mut self, watermark: Timestamp, cx: &mut StepContext<'_>) -> Result<Option<Timestamp>, Pause> {
        // A drain keeps the keys, because a later run may resume from this state.
        if !cx.draining {
            for first_needed in [self.wide.slot(watermark), self.narrow.slot(watermark)] {
                cx.state.store.take_before(first_needed.space, first_needed.at, drop);
            }
        }
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use streamhost_data::Stamp;

    use super::*;

    fn random_rows(spec: &DedupeSpec, random: &mut fastrand::Rng) -> ShuffleBatch {
        let rows = random.choice([10, 300, 6000]).unwrap();
        let first_second = random.i64(-1500..1500);
        let stamp = |_| Stamp::derived(Timestamp::EPOCH + Duration::from_secs(first_second + random.i64(0..1000)));
        let stamps = (0..rows).map(stamp).collect();
        let ids = Values::Integers((0..rows).map(|_| random.i64(0..8)).collect());
        let batch = Batch::new(vec![ids], stamps, RowKind::Final);
        let keys = spec.keys(&batch);
        ShuffleBatch::new(batch, keys)
    }

    #[test]
    fn finds_every_repeat_while_buckets_split_stores_merge_and_the_delay_changes() {
        let mut narrow_buckets = 0;
        for seed in 0..10 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut stores = [Store::default(), Store::default()];
            let mut seen = BTreeSet::new();
            for round in 0..12 {
                let delay = Duration::from_secs(random.choice([600, 600, 600, 40, 150]).unwrap());
                let mut spec = DedupeSpec::new(vec![0], delay);
                // Halfway, the state of two workers is restored onto one.
                let workers = if round < 6 { 2 } else { 1 };
                if round == 6 {
                    let mut saved = Vec::new();
                    for (worker, mut store) in std::mem::take(&mut stores).into_iter().enumerate() {
                        store.save(true, worker, 2, &mut saved);
                    }
                    streamhost_state::replay(&saved, &mut stores[..1]).unwrap();
                }
                let shuffled = random_rows(&spec, &mut random);
                for (worker, store) in stores[..workers].iter_mut().enumerate() {
                    let is_own = |row: &u32| shuffled.hashes[*row as usize].owner(workers) == worker;
                    let rows = Vec::from_iter((0..shuffled.batch.len() as u32).filter(is_own));
                    let is_repeat = |row: &u32| !seen.insert(shuffled.keys.get(*row as usize).to_vec());
                    let expected = BTreeSet::from_iter(rows.iter().copied().filter(is_repeat));
                    assert_eq!(BTreeSet::from_iter(spec.screen(&shuffled, &rows, store)), expected, "seed {seed}");
                    narrow_buckets += store.range(spec.narrow.0, i64::MIN..i64::MAX).count();
                }
            }
        }
        assert!(narrow_buckets > 100, "{narrow_buckets}");
    }
}

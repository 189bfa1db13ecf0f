//! The changelog's encoding: writes what changed in a store, and replays it onto any number of workers.
//!
//! The bytes are a list of operations, each a tag followed by its fields. Keys and values have a LEB128 length prefix.
//!
//! | tag | fields | effect |
//! | --- | --- | --- |
//! | `SLOT` | space, `at` as 8 big-endian bytes | selects the table for the operations that follow |
//! | `PUT` | shard, key, value | inserts or replaces an entry |
//! | `REMOVE` | shard, key | removes an entry |
//! | `DROP` | first shard, last shard | removes the table's entries in those shards |

use streamhost_data::row::{read_blob, take, write_blob};

use crate::hash::SHARDS;
use crate::table_changes::{RemovedKey, TableChanges};
use crate::{KeyHash, Slot, StateTable, Store};

const SLOT: u8 = 0;
const PUT: u8 = 1;
const REMOVE: u8 = 2;
const DROP: u8 = 3;

/// The tag, the shard and two short lengths.
const PUT_OVERHEAD_BYTES: usize = 4;
const SLOT_BYTES: usize = 10;
const DROP_BYTES: usize = 3;

const MAX_GROWTH_FACTOR: usize = 4;
const MIN_SNAPSHOT_BYTES: usize = 1 << 20;

/// Whether a changelog of `bytes` should be replaced by a full snapshot, given the size of the one that it began with.
pub fn is_overgrown(snapshot_bytes: usize, bytes: usize) -> bool {
    bytes > MAX_GROWTH_FACTOR * snapshot_bytes.max(MIN_SNAPSHOT_BYTES)
}

fn write_slot(slot: Slot, out: &mut Vec<u8>) {
    out.extend_from_slice(&[SLOT, slot.space]);
    out.extend_from_slice(&slot.at.to_be_bytes());
}

fn write_puts(table: &StateTable, entries: impl Iterator<Item = usize>, out: &mut Vec<u8>) {
    for entry in entries {
        out.extend_from_slice(&[PUT, table.hash(entry).shard()]);
        write_blob(table.key(entry), out);
        write_blob(table.value(entry), out);
    }
}

fn write_table(slot: Slot, table: &mut StateTable, out: &mut Vec<u8>) {
    write_slot(slot, out);
    write_puts(table, 0..table.len(), out);
    table.mark_saved();
}

fn write_changes(slot: Slot, changes: &TableChanges, table: &StateTable, out: &mut Vec<u8>) {
    write_slot(slot, out);
    for RemovedKey { shard, key } in changes.removed_keys() {
        out.extend_from_slice(&[REMOVE, shard]);
        write_blob(key, out);
    }
    write_puts(table, changes.written.ones(), out);
}

/// About how many bytes a save writes for a table.
fn likely_bytes(table: &StateTable, full_snapshot: bool) -> usize {
    let put_bytes = table.mean_entry_bytes() + PUT_OVERHEAD_BYTES;
    match table.changes.as_deref().filter(|_| !full_snapshot) {
        Some(changes) if changes.is_empty() => 0,
        // A removal takes what it takes in memory, and a tag.
        Some(changes) => SLOT_BYTES + changes.written.count() * put_bytes + 2 * changes.removed_bytes(),
        None => SLOT_BYTES + table.len() * put_bytes,
    }
}

impl Store {
    /// Marks everything as saved, so that the next save has only later changes. This is for a store that was just
    /// restored from a changelog that will be appended to.
    pub fn mark_saved(&mut self) {
        self.dropped.clear();
        for table in self.tables.values_mut() {
            table.mark_saved();
        }
    }

    /// Appends a full snapshot to `out`, or only what changed since the last save. The store belongs to worker number
    /// `worker` of `workers`.
    pub fn save(&mut self, full_snapshot: bool, worker: usize, workers: usize, out: &mut Vec<u8>) {
        let likely_bytes: usize = self.tables.values().map(|table| likely_bytes(table, full_snapshot)).sum();
        out.reserve(likely_bytes + self.dropped.len() * (SLOT_BYTES + DROP_BYTES));
        if full_snapshot {
            self.save_snapshot(out);
        } else {
            self.save_changes(worker, workers, out);
        }
    }

    fn save_snapshot(&mut self, out: &mut Vec<u8>) {
        self.dropped.clear();
        for (slot, table) in &mut self.tables {
            write_table(*slot, table, out);
        }
    }

    fn save_changes(&mut self, worker: usize, workers: usize, out: &mut Vec<u8>) {
        let first_shard = |worker: usize| (worker * SHARDS).div_ceil(workers);
        for slot in std::mem::take(&mut self.dropped) {
            write_slot(slot, out);
            out.extend_from_slice(&[DROP, first_shard(worker) as u8, (first_shard(worker + 1) - 1) as u8]);
        }
        for (slot, table) in &mut self.tables {
            match table.changes.as_deref_mut().map(std::mem::take) {
                Some(changes) if !changes.is_empty() => write_changes(*slot, &changes, table, out),
                None if !table.is_empty() => write_table(*slot, table, out),
                Some(_) | None => {}
            }
        }
    }
}

/// Applies saved changes to the stores of all workers. Returns `None` if the bytes are malformed.
pub fn replay(mut bytes: &[u8], stores: &mut [Store]) -> Option<()> {
    let workers = stores.len();
    let mut current_slot = None;
    while let Some([tag]) = take(&mut bytes) {
        match tag {
            SLOT => {
                let [space] = take(&mut bytes)?;
                let at = i64::from_be_bytes(take(&mut bytes)?);
                current_slot = Some(Slot { space, at });
            }
            PUT | REMOVE => {
                let [shard] = take(&mut bytes)?;
                let key = read_blob(&mut bytes)?;
                let hash = KeyHash::with_shard(shard, key);
                let table = stores[hash.owner(workers)].table(current_slot?);
                if tag == PUT {
                    table.put(hash, key, read_blob(&mut bytes)?);
                } else {
                    table.delete(hash, key);
                }
            }
            DROP => {
                let [first, last] = take(&mut bytes)?;
                let slot = current_slot?;
                for store in stores.iter_mut() {
                    if let Some(table) = store.tables.get_mut(&slot) {
                        table.retain(|table, entry| !(first..=last).contains(&table.hash(entry).shard()));
                    }
                }
            }
            _ => return None,
        }
    }
    for store in stores {
        store.tables.retain(|_, table| !table.is_empty());
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    type Contents = BTreeMap<(Slot, Vec<u8>), Vec<u8>>;

    fn contents(stores: &[Store]) -> Contents {
        let tables = stores.iter().flat_map(Store::tables);
        let entries = tables.flat_map(|(slot, table)| {
            (0..table.len()).map(move |entry| ((slot, table.key(entry).to_vec()), table.value(entry).to_vec()))
        });
        entries.collect()
    }

    #[test]
    fn saved_changes_rebuild_the_state_on_any_number_of_workers() {
        for seed in 0..50 {
            let mut random = fastrand::Rng::with_seed(seed);
            let workers = random.usize(1..6);
            let mut stores = vec![Store::default(); workers];
            let mut model = Contents::new();
            let mut saved = Vec::new();
            for round in 0..20 {
                for _ in 0..random.usize(0..200) {
                    let slot = Slot { space: 0, at: random.i64(-1..2) };
                    let key = vec![random.u8(0..60)];
                    let hash = KeyHash::of(&key);
                    let store = &mut stores[hash.owner(workers)];
                    match random.u8(0..100) {
                        0 => {
                            store.take(slot);
                            model.retain(|(at, key), _| {
                                *at != slot || KeyHash::of(key).owner(workers) != hash.owner(workers)
                            });
                        }
                        1..30 => {
                            store.table(slot).delete(hash, &key);
                            model.remove(&(slot, key));
                        }
                        _ => {
                            let value = vec![random.u8(..); random.usize(0..400)];
                            store.table(slot).put(hash, &key, &value);
                            model.insert((slot, key), value);
                        }
                    }
                }
                let full_snapshot = round % 7 == 0;
                if full_snapshot {
                    saved.clear();
                }
                for (worker, store) in stores.iter_mut().enumerate() {
                    store.save(full_snapshot, worker, workers, &mut saved);
                }
                let mut restored = vec![Store::default(); random.usize(1..6)];
                replay(&saved, &mut restored).unwrap();
                assert_eq!(contents(&stores), model, "seed {seed}");
                assert_eq!(contents(&restored), model, "seed {seed}");
            }
        }
    }
}

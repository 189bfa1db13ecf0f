//! Stores the values behind exact distinct counts, each as an entry of its own, so that a new value costs the same
//! however many a window has.
//!
//! An entry's key starts with the window's key and the number of the count, and stays in the shard of the window's key.
//! Counts often differ only in their filters, so in a pane eight of them share one number, and one entry for a value.
//!
//! | table | rest of the key | value |
//! | --- | --- | --- |
//! | one for each pane, in `PANE_VALUES` | a value that the pane has | a byte with a bit for each count that has it |
//! | `SET_MEMBERS` | a session's set, and a value in it | nothing |
//! | `SET_LISTS` | a session's set, and a position from 0 | the value at that position |

use std::ops::Range;

use streamhost_data::time::Timestamp;
use streamhost_data::{Column, Packed, Values, short};
use streamhost_plugin::{DistinctValues, Pause, Place, Plugin, Stored};
use streamhost_state::{KeyHash, Slot, StateTable, Store};

use super::partials;
use crate::ShuffleBatch;

pub const PANE_VALUES: u8 = 1;
const SET_MEMBERS: Slot = Slot { space: 4, at: 0 };
const SET_LISTS: Slot = Slot { space: 4, at: 1 };

/// How many values are prefetched and then looked up together.
const LOOKUP_VALUES: usize = 128;

const COUNTS_PER_ENTRY: u16 = u8::BITS as u16;

/// One distinct count of one key.
#[derive(Clone, Copy)]
struct Count<'a> {
    key: &'a [u8],
    shard: u8,
    number: u16,
}

impl Count<'_> {
    #[inline(always)]
    fn write_entry_key(self, rest: &[&[u8]], out: &mut Vec<u8>) {
        short::extend(out, self.key);
        out.extend_from_slice(&self.number.to_be_bytes());
        rest.iter().for_each(|part| short::extend(out, part));
    }
}

struct EntryKey {
    bytes: Vec<u8>,
    hash: KeyHash,
}

impl EntryKey {
    const EMPTY: Self = Self { bytes: Vec::new(), hash: KeyHash(0) };

    #[inline]
    fn set(&mut self, count: Count<'_>, rest: &[&[u8]]) {
        self.bytes.clear();
        count.write_entry_key(rest, &mut self.bytes);
        self.hash = KeyHash::with_shard(count.shard, &self.bytes);
    }
}

/// Moves the values out of partial states and into their panes. A window has `window_panes` panes.
pub fn store_in_panes(
    shuffled: &mut ShuffleBatch,
    window_panes: i64,
    plugin: &Plugin,
    store: &mut Store,
) -> Result<(), Pause> {
    let mut states = Packed::default();
    let counts_per_row = plugin.distinct_counts();
    let mut all_counts = Vec::new();
    let mut entries = PaneEntries::default();
    for (pane, rows) in partials::runs(shuffled) {
        all_counts.resize_with(all_counts.len().max(rows.len() * counts_per_row), DistinctValues::default);
        let counts = &mut all_counts[..rows.len() * counts_per_row];
        let mut others = Vec::with_capacity(rows.len());
        for (row, counts) in rows.clone().zip(counts.chunks_mut(counts_per_row)) {
            others.push(plugin.open_distinct(partials::state(shuffled, row), counts)?);
        }

        entries.take_from(counts, shuffled, rows);
        for new in entries.add_to(store.table(Slot { space: PANE_VALUES, at: pane })) {
            let place = place_among_panes(entries.get(new), pane, window_panes, store);
            counts[entries.counts[new]].note_stored(Stored { place, count: 1 });
        }

        for (counts, others) in counts.chunks(counts_per_row).zip(others) {
            plugin.close_distinct(counts, others, &mut states.data);
            states.end_item();
        }
    }
    shuffled.batch.columns = vec![Column::from(Values::Blobs(states)).into()];
    Ok(())
}

/// One value of one count.
#[derive(Clone, Copy)]
struct PaneEntry<'a> {
    key: &'a [u8],
    hash: KeyHash,
    /// The count's bit in the entry's value.
    bit: u8,
}

impl PaneEntry<'_> {
    fn is_in(self, table: &StateTable) -> bool {
        table.get(self.hash, self.key).and_then(<[u8]>::first).is_some_and(|bits| bits & self.bit != 0)
    }

    /// Returns whether the count lacked the value.
    #[inline(always)]
    fn add_to(self, table: &mut StateTable) -> bool {
        let Some(entry) = table.find(self.hash, self.key) else {
            table.insert(self.hash, self.key, &[self.bit]);
            return true;
        };
        let bits = table.value(entry).first().copied().unwrap_or_default();
        let is_new = bits & self.bit == 0;
        if is_new {
            table.set_value(entry, &[bits | self.bit]);
        }
        is_new
    }
}

/// The entries for the values of some rows of one pane. A table of values is large, so they are looked up together.
#[derive(Default)]
struct PaneEntries {
    keys: Packed,
    hashes: Vec<KeyHash>,
    bits: Vec<u8>,
    /// For each entry, the index of its count among those of all the rows.
    counts: Vec<usize>,
}

impl PaneEntries {
    /// Replaces the entries with those for the unstored values in `counts`, which has the counts of each row in turn.
    fn take_from(&mut self, counts: &mut [DistinctValues], shuffled: &ShuffleBatch, rows: Range<usize>) {
        self.keys.truncate(0);
        self.hashes.clear();
        self.bits.clear();
        self.counts.clear();
        let counts_per_row = counts.len() / rows.len();
        let mut counts = counts.iter_mut().enumerate();
        let mut shards = Vec::new();
        for row in rows {
            let key = shuffled.keys.get(row);
            let shard = shuffled.hashes[row].shard();
            for (number, (index, values)) in (0..counts_per_row as u16).zip(&mut counts) {
                values.take_unstored(|value| {
                    Count { key, shard, number: number / COUNTS_PER_ENTRY }
                        .write_entry_key(&[value], &mut self.keys.data);
                    self.keys.end_item();
                    self.bits.push(1 << (number % COUNTS_PER_ENTRY));
                    self.counts.push(index);
                    shards.push(shard);
                });
            }
        }
        // Hashing a key just after writing it would stall on those writes.
        self.hashes.extend(self.keys.iter().zip(shards).map(|(key, shard)| KeyHash::with_shard(shard, key)));
    }

    #[inline(always)]
    fn get(&self, index: usize) -> PaneEntry<'_> {
        PaneEntry { key: self.keys.get(index), hash: self.hashes[index], bit: self.bits[index] }
    }

    /// Returns the indexes of the entries that the table lacked.
    fn add_to(&self, table: &mut StateTable) -> Vec<usize> {
        let mut new = Vec::new();
        for (first, hashes) in (0..).step_by(LOOKUP_VALUES).zip(self.hashes.chunks(LOOKUP_VALUES)) {
            table.prefetch(hashes);
            let indexes = first..first + hashes.len();
            new.extend(indexes.filter(|index| self.get(*index).add_to(table)));
        }
        new
    }
}

/// Looks for an entry in the other panes that share a window with its own.
fn place_among_panes(entry: PaneEntry<'_>, pane: i64, window_panes: i64, store: &Store) -> Place {
    if window_panes == 1 {
        return Place { at: pane, earlier: None, later: None };
    }
    let has_entry = |(pane, values): (i64, &StateTable)| entry.is_in(values).then_some(pane);
    let earlier = store.range(PANE_VALUES, pane - window_panes + 1..pane).rev().find_map(has_entry);
    let later = store.range(PANE_VALUES, pane + 1..pane + window_panes).find_map(has_entry);
    Place { at: pane, earlier, later }
}

/// The sets of values of one key's sessions.
pub struct SessionSets<'a> {
    pub key: &'a [u8],
    pub shard: u8,
    pub plugin: &'a Plugin,
}

/// The values of one count in one session.
struct ValueSet<'a> {
    count: Count<'a>,
    /// The start of the session when the set was made. Sessions do not overlap, so no other set has it.
    id: i64,
    size: i64,
    entry: EntryKey,
}

impl<'a> SessionSets<'a> {
    /// Gives each count of a session one set, with the values of all the parts that were merged into the session.
    /// Appends the session's new state to `out`.
    pub fn unite(&self, start: Timestamp, state: &[u8], store: &mut Store, out: &mut Vec<u8>) -> Result<(), Pause> {
        let mut counts = vec![DistinctValues::default(); self.plugin.distinct_counts()];
        let others = self.plugin.open_distinct(state, &mut counts)?;
        for (number, values) in (0..).zip(&mut counts) {
            // Smaller sets move into the largest, so a value that moves at least doubles the size of its set.
            let mut sets = self.take_sets(number, values);
            sets.sort_by_key(|set| set.size);
            let mut united = sets.pop().unwrap_or_else(|| self.set(number, start.as_micros(), 0));
            for mut smaller in sets {
                while let Some(value) = smaller.pop(store) {
                    united.insert(&value, store);
                }
            }
            values.take_unstored(|value| united.insert(value, store));
            if united.size > 0 {
                let place = Place { at: united.id, earlier: None, later: None };
                values.note_stored(Stored { place, count: united.size });
            }
        }
        self.plugin.close_distinct(&counts, others, out);
        Ok(())
    }

    /// Deletes the values of a session that has closed.
    pub fn delete(&self, state: &[u8], store: &mut Store) -> Result<(), Pause> {
        let mut counts = vec![DistinctValues::default(); self.plugin.distinct_counts()];
        self.plugin.open_distinct(state, &mut counts)?;
        for (number, values) in (0..).zip(&mut counts) {
            for mut set in self.take_sets(number, values) {
                while set.pop(store).is_some() {}
            }
        }
        Ok(())
    }

    fn take_sets(&self, number: u16, values: &mut DistinctValues) -> Vec<ValueSet<'a>> {
        values.take_stored().map(|Stored { place, count }| self.set(number, place.at, count)).collect()
    }

    fn set(&self, number: u16, id: i64, size: i64) -> ValueSet<'a> {
        ValueSet { count: Count { key: self.key, shard: self.shard, number }, id, size, entry: EntryKey::EMPTY }
    }
}

impl ValueSet<'_> {
    fn insert(&mut self, value: &[u8], store: &mut Store) {
        self.entry.set(self.count, &[&self.id.to_be_bytes(), value]);
        let members = store.table(SET_MEMBERS);
        if members.find(self.entry.hash, &self.entry.bytes).is_none() {
            members.insert(self.entry.hash, &self.entry.bytes, &[]);
            self.entry.set(self.count, &[&self.id.to_be_bytes(), &self.size.to_be_bytes()]);
            store.table(SET_LISTS).put(self.entry.hash, &self.entry.bytes, value);
            self.size += 1;
        }
    }

    /// Removes the value that was added last.
    fn pop(&mut self, store: &mut Store) -> Option<Vec<u8>> {
        self.size -= 1;
        self.entry.set(self.count, &[&self.id.to_be_bytes(), &self.size.to_be_bytes()]);
        let lists = store.get_mut(SET_LISTS)?;
        let listed = lists.find(self.entry.hash, &self.entry.bytes)?;
        let value = lists.value(listed).to_vec();
        lists.remove(listed);
        self.entry.set(self.count, &[&self.id.to_be_bytes(), &value]);
        store.table(SET_MEMBERS).delete(self.entry.hash, &self.entry.bytes);
        Some(value)
    }
}

//! Stores the values behind exact distinct counts, each as an entry of its own, so that a new value costs the same
//! however many a window has.
//!
//! An entry's key starts with the window's key and the number of the count, and stays in the shard of the window's key.
//!
//! | table | rest of the key | value |
//! | --- | --- | --- |
//! | one for each pane, in `PANE_VALUES` | a value that the pane has | nothing |
//! | `SET_MEMBERS` | a session's set, and a value in it | nothing |
//! | `SET_LISTS` | a session's set, and a position from 0 | the value at that position |

use std::collections::BTreeMap;

use streamhost_data::time::Timestamp;
use streamhost_data::{Column, Packed, Values};
use streamhost_plugin::{DistinctValues, Pause, Place, Plugin};
use streamhost_state::{KeyHash, Slot, StateTable, Store};

use super::partials;
use crate::ShuffleBatch;

pub const PANE_VALUES: u8 = 1;
const SET_MEMBERS: Slot = Slot { space: 4, at: 0 };
const SET_LISTS: Slot = Slot { space: 4, at: 1 };

/// One distinct count of one key.
#[derive(Clone, Copy)]
struct Count<'a> {
    key: &'a [u8],
    shard: u8,
    number: u16,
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
        self.bytes.extend_from_slice(count.key);
        self.bytes.extend_from_slice(&count.number.to_be_bytes());
        rest.iter().for_each(|part| self.bytes.extend_from_slice(part));
        self.hash = KeyHash::with_shard(count.shard, &self.bytes);
    }

    #[inline]
    fn is_in(&self, table: &StateTable) -> bool {
        table.find(self.hash, &self.bytes).is_some()
    }

    /// Adds an entry with no value, and returns whether the table lacked it.
    #[inline]
    fn add_to(&self, table: &mut StateTable) -> bool {
        let is_new = !self.is_in(table);
        if is_new {
            table.insert(self.hash, &self.bytes, &[]);
        }
        is_new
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
    let mut entry = EntryKey::EMPTY;
    for (row, stamp) in shuffled.batch.stamps.iter().enumerate() {
        let pane = partials::pane(stamp);
        plugin.update_distinct(partials::state(shuffled, row), &mut states.data, |number, values| {
            let count = Count { key: shuffled.keys.get(row), shard: shuffled.hashes[row].shard(), number };
            values.store_with(|value| {
                entry.set(count, &[value]);
                let is_new = entry.add_to(store.table(Slot { space: PANE_VALUES, at: pane }));
                is_new.then(|| place_among_panes(&entry, pane, window_panes, store))
            });
        })?;
        states.end_item();
    }
    shuffled.batch.columns = vec![Column::from(Values::Blobs(states)).into()];
    Ok(())
}

/// Looks for an entry in the other panes that share a window with its own.
fn place_among_panes(entry: &EntryKey, pane: i64, window_panes: i64, store: &Store) -> Place {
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
        self.plugin.update_distinct(state, out, |number, values| {
            // Smaller sets move into the largest, so a value that moves at least doubles the size of its set.
            let mut sets = self.take_sets(number, values);
            sets.sort_by_key(|set| set.size);
            let mut united = sets.pop().unwrap_or_else(|| self.set(number, start.as_micros(), 0));
            for mut smaller in sets {
                while let Some(value) = smaller.pop(store) {
                    united.insert(&value, store);
                }
            }
            values.store_with(|value| {
                united.insert(value, store);
                None
            });
            if united.size > 0 {
                values.stored = BTreeMap::from([(Place { at: united.id, earlier: None, later: None }, united.size)]);
            }
        })
    }

    /// Deletes the values of a session that has closed.
    pub fn delete(&self, state: &[u8], store: &mut Store) -> Result<(), Pause> {
        self.plugin.update_distinct(state, &mut Vec::new(), |number, values| {
            for mut set in self.take_sets(number, values) {
                while set.pop(store).is_some() {}
            }
        })
    }

    fn take_sets(&self, number: u16, values: &mut DistinctValues) -> Vec<ValueSet<'a>> {
        let stored = std::mem::take(&mut values.stored);
        stored.into_iter().map(|(place, size)| self.set(number, place.at, size)).collect()
    }

    fn set(&self, number: u16, id: i64, size: i64) -> ValueSet<'a> {
        ValueSet { count: Count { key: self.key, shard: self.shard, number }, id, size, entry: EntryKey::EMPTY }
    }
}

impl ValueSet<'_> {
    fn insert(&mut self, value: &[u8], store: &mut Store) {
        self.entry.set(self.count, &[&self.id.to_be_bytes(), value]);
        if self.entry.add_to(store.table(SET_MEMBERS)) {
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

//! One step's tables on one worker.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::StateTable;

/// Identifies a table within a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot {
    /// A namespace that the step chooses, to keep its kinds of state apart.
    pub space: u8,
    /// The table's position in time, in a unit that the step chooses, such as panes or seconds.
    pub at: i64,
}

/// A step's keyed state on one worker: hash tables, ordered by slot.
#[derive(Clone, Default)]
pub struct Store {
    /// The tables are boxed because the tree moves its values whenever one is added or removed.
    pub(super) tables: BTreeMap<Slot, Box<StateTable>>,
    /// Slots that a checkpoint holds and whose tables have been removed since.
    pub(super) dropped: BTreeSet<Slot>,
}

#[derive(Default)]
pub struct StoreSize {
    pub entries: usize,
    pub memory_bytes: usize,
}

impl Store {
    #[inline]
    pub fn get(&self, slot: Slot) -> Option<&StateTable> {
        self.tables.get(&slot).map(Box::as_ref)
    }

    #[inline]
    pub fn get_mut(&mut self, slot: Slot) -> Option<&mut StateTable> {
        self.tables.get_mut(&slot).map(Box::as_mut)
    }

    /// The table in a slot, which is created if it is missing.
    #[inline]
    pub fn table(&mut self, slot: Slot) -> &mut StateTable {
        self.tables.entry(slot).or_default()
    }

    /// Like [`Self::table`], for a table that is about to get up to this many entries, whose keys and values have this
    /// many bytes in all. A table that has to grow also gets room for as many as those before it have, since each later
    /// growth would copy every entry.
    #[inline]
    pub fn table_with_room(&mut self, slot: Slot, entries: usize, bytes: usize) -> &mut StateTable {
        // A table that gets only a few entries at a time is small, or is not worth more lookups.
        const MIN_ENTRIES_TO_GUESS: usize = 64;
        // These limit what a wrong guess can waste.
        const MAX_GUESS_FACTOR: usize = 16;
        const MAX_GUESSED_BYTES: usize = 2 << 20;

        let may_guess =
            entries >= MIN_ENTRIES_TO_GUESS && self.get(slot).map_or(0, StateTable::spare_entries) < entries;
        let usual_entries = if may_guess { self.usual_entries_before(slot) } else { 0 };
        let table = self.table(slot);
        let missing_entries = usual_entries.saturating_sub(table.len());
        if missing_entries > entries {
            let entry_bytes = bytes.div_ceil(entries).max(1);
            let guess =
                missing_entries.min(MAX_GUESS_FACTOR * entries).min(MAX_GUESSED_BYTES / entry_bytes).max(entries);
            table.reserve(guess, guess * entry_bytes);
        } else if table.is_empty() {
            table.reserve(entries, bytes);
        }
        table
    }

    /// A little more than the median size of the few tables before a slot. The nearest may still be filling.
    fn usual_entries_before(&self, slot: Slot) -> usize {
        const TABLES: usize = 7;
        let mut sizes = [0; TABLES];
        let mut count = 0;
        for (_, table) in self.range(slot.space, slot.at.saturating_sub(TABLES as i64)..slot.at) {
            sizes[count] = table.len();
            count += 1;
        }
        sizes[..count].sort_unstable();
        let median = sizes[count / 2];
        median + median / 8
    }

    /// The tables of a space whose positions are within a range, in order, each with its position.
    pub fn range(&self, space: u8, at: Range<i64>) -> impl DoubleEndedIterator<Item = (i64, &StateTable)> {
        let slots = Slot { space, at: at.start }..Slot { space, at: at.end.max(at.start) };
        self.tables.range(slots).map(|(slot, table)| (slot.at, &**table))
    }

    /// The first slot that has a table, from this one on.
    pub fn first_slot_from(&self, slot: Slot) -> Option<Slot> {
        self.tables.range(slot..).next().map(|(slot, _)| *slot)
    }

    pub fn tables(&self) -> impl DoubleEndedIterator<Item = (Slot, &StateTable)> {
        self.tables.iter().map(|(slot, table)| (*slot, &**table))
    }

    /// Removes a table and returns it. The next save records the removal.
    pub fn take(&mut self, slot: Slot) -> Option<StateTable> {
        let table = self.tables.remove(&slot)?;
        if table.changes.is_some() {
            self.dropped.insert(slot);
        }
        Some(*table)
    }

    /// Removes the tables of a space whose positions are before `end`, and gives each to `receive`, in order.
    pub fn take_before(&mut self, space: u8, end: i64, mut receive: impl FnMut(StateTable)) {
        let slots = Slot { space, at: i64::MIN }..Slot { space, at: end };
        for (slot, table) in self.tables.extract_if(slots, |_, _| true) {
            if table.changes.is_some() {
                self.dropped.insert(slot);
            }
            receive(*table);
        }
    }

    /// The first position after `after` at which the tables of a space, counted from there, hold `entries` entries in
    /// all.
    pub fn position_of_nth_entry(&self, space: u8, after: i64, entries: usize) -> Option<i64> {
        let mut total = 0;
        for (at, table) in self.range(space, after.saturating_add(1)..i64::MAX) {
            total += table.len();
            if total >= entries {
                return Some(at);
            }
        }
        None
    }

    /// Stops tracking changes. This is for a copy that is never saved, where the list of removals would grow forever.
    pub fn unsaved(mut self) -> Self {
        for table in self.tables.values_mut() {
            table.changes = None;
        }
        self
    }

    /// An [unsaved](Self::unsaved) copy of the tables of one space.
    pub fn copy_of_space(&self, space: u8) -> Self {
        let tables =
            self.range(space, i64::MIN..i64::MAX).map(|(at, table)| (Slot { space, at }, Box::new(table.clone())));
        Self { tables: tables.collect(), ..Self::default() }.unsaved()
    }

    /// Takes over the tables of a store that has other slots, and has never been saved.
    pub fn append(&mut self, mut other: Self) {
        self.tables.append(&mut other.tables);
    }

    /// A copy of up to this many entries of each space.
    pub fn sample(&self, entries: usize) -> Self {
        let mut sample = Self::default();
        let last_space = self.tables.last_key_value().map_or(0, |(slot, _)| slot.space);
        for space in 0..=last_space {
            let all = self
                .range(space, i64::MIN..i64::MAX)
                .flat_map(|(at, table)| (0..table.len()).map(move |entry| (at, table, entry)));
            for (at, table, entry) in all.take(entries) {
                sample.table(Slot { space, at }).insert(table.hash(entry), table.key(entry), table.value(entry));
            }
        }
        sample
    }

    pub fn entries(&self) -> usize {
        self.tables.values().map(|table| table.len()).sum()
    }

    pub fn size(&self) -> StoreSize {
        let mut size = StoreSize::default();
        for table in self.tables.values() {
            size.entries += table.len();
            size.memory_bytes += table.memory_bytes();
        }
        size
    }
}

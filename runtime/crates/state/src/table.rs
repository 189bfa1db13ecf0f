//! A hash table of byte strings that tracks its changes, for incremental checkpoints.
//!
//! Keys and values live in one arena, so an entry needs no allocation of its own. Removing or resizing a value leaves
//! garbage in the arena, which is compacted once more than half of it is garbage.

use streamhost_data::{cache, short};

use crate::table_changes::{RemovedKey, TableChanges};
use crate::{HashIndex, KeyHash};

/// A table with fewer entries is likely to be in the processor's cache.
const CACHED_ENTRIES: usize = 1024;
/// Up to this many entries are searched one by one. A sparse stream has many tables of a few entries, and an index
/// for each would take more time and memory than its entries do.
const MAX_UNINDEXED_ENTRIES: usize = 32;
/// How many keys are prefetched together.
const PREFETCH_KEYS: usize = 64;
/// The number of entries that the first insert makes room for.
const INITIAL_CAPACITY: usize = 7;
/// Up to this much garbage is not worth a compaction.
const TOLERATED_GARBAGE_BYTES: usize = 4096;

#[derive(Clone, Copy)]
struct ArenaEntry {
    hash: KeyHash,
    /// Where the key is in the arena. The value follows it.
    offset: usize,
    key_len: u32,
    value_len: u32,
}

/// Maps keys to values. Entries are numbered from 0, and keep their numbers until an entry is removed.
#[derive(Clone, Default)]
pub struct StateTable {
    /// Finds an entry's number by the hash of its key. `None` while the table is small.
    index: Option<HashIndex>,
    entries: Vec<ArenaEntry>,
    arena: Vec<u8>,
    garbage_bytes: usize,
    /// `None` until a checkpoint holds the table. Until then the next save writes all of it, so nothing is tracked.
    pub(super) changes: Option<Box<TableChanges>>,
}

impl StateTable {
    #[inline]
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    #[inline]
    pub fn hash(&self, entry: usize) -> KeyHash {
        self.entries[entry].hash
    }

    #[inline]
    pub fn key(&self, entry: usize) -> &[u8] {
        let entry = &self.entries[entry];
        &self.arena[entry.offset..entry.offset + entry.key_len as usize]
    }

    #[inline]
    pub fn value(&self, entry: usize) -> &[u8] {
        let entry = &self.entries[entry];
        &self.arena[entry.offset + entry.key_len as usize..][..entry.value_len as usize]
    }

    /// Prefetches into the CPU cache what [`Self::find`] will read for these keys.
    ///
    /// One lookup has three dependent cache misses: the index, the entry and the arena. Reading each level for many
    /// keys before the next level lets their misses overlap.
    pub fn prefetch(&self, hashes: &[KeyHash]) {
        let Some(index) = self.index.as_ref().filter(|_| self.len() > CACHED_ENTRIES) else { return };
        for hashes in hashes.chunks(PREFETCH_KEYS) {
            self.prefetch_index(hashes.iter().copied());
            let mut entries = [0; PREFETCH_KEYS];
            for (entry, hash) in entries.iter_mut().zip(hashes) {
                *entry = index.find(hash.0, |_| true).unwrap_or(0);
            }
            let spans = entries.map(|entry| {
                let ArenaEntry { offset, key_len, value_len, .. } = self.entries[entry];
                offset..offset + (key_len + value_len) as usize
            });
            // An entry often crosses into a second cache line.
            let byte_at = |offset: usize| self.arena.get(offset).copied().unwrap_or(0);
            std::hint::black_box(spans.map(|span| byte_at(span.start) ^ byte_at(span.end.wrapping_sub(1))));
        }
    }

    /// Prefetches the part of the index that has a key, and does not wait for it. A new key needs nothing else.
    #[inline(always)]
    pub fn prefetch_bucket(&self, hash: KeyHash) {
        if let Some(index) = &self.index {
            index.prefetch(hash.0);
        }
    }

    /// Reads the parts of the index that have these keys.
    #[inline]
    fn prefetch_index(&self, hashes: impl Iterator<Item = KeyHash>) {
        if let Some(index) = self.index.as_ref().filter(|_| self.len() > CACHED_ENTRIES) {
            std::hint::black_box(hashes.fold(0, |tags, hash| tags ^ index.touch(hash.0)));
        }
    }

    /// Prefetches the first entries into the CPU cache, for a caller that is about to read many small tables.
    #[inline]
    pub fn prefetch_start(&self) {
        const LINES: usize = 4;
        // Clamping the positions avoids a branch on the table's size, which the processor could not predict.
        let byte_at = |at: usize| self.arena.get(at.min(self.arena.len().wrapping_sub(1))).copied();
        let hash_at = |at: usize| self.entries.get(at.min(self.len().wrapping_sub(1))).map(|entry| entry.hash);
        for at in (0..LINES).map(|line| line * cache::LINE_BYTES) {
            std::hint::black_box(byte_at(at));
            std::hint::black_box(hash_at(at / size_of::<ArenaEntry>()));
        }
    }

    /// Prefetches all keys and values, if they fit in the CPU cache, for a caller that will read them out of order.
    pub fn prefetch_all(&self) {
        const MAX_BYTES: usize = 512 << 10;
        if self.arena.len() <= MAX_BYTES {
            std::hint::black_box(self.arena.iter().step_by(cache::LINE_BYTES).fold(0, |bytes, byte| bytes ^ byte));
        }
    }

    /// The number of the entry that has this key.
    #[inline(always)]
    pub fn find(&self, hash: KeyHash, key: &[u8]) -> Option<usize> {
        let has_key = |entry: usize| short::same(self.key(entry), key);
        match &self.index {
            Some(index) => index.find(hash.0, has_key),
            None => {
                for (number, entry) in self.entries.iter().enumerate() {
                    if entry.hash == hash && has_key(number) {
                        return Some(number);
                    }
                }
                None
            }
        }
    }

    #[inline]
    pub fn get(&self, hash: KeyHash, key: &[u8]) -> Option<&[u8]> {
        self.find(hash, key).map(|entry| self.value(entry))
    }

    /// Adds an entry and returns its number. The key must not be in the table already.
    #[inline(always)]
    pub fn insert(&mut self, hash: KeyHash, key: &[u8], value: &[u8]) -> usize {
        let entry = self.entries.len();
        if self.entries.capacity() == 0 {
            self.reserve(INITIAL_CAPACITY, INITIAL_CAPACITY * (key.len() + value.len()));
        }
        self.entries.push(ArenaEntry {
            hash,
            offset: self.arena.len(),
            key_len: key.len() as u32,
            value_len: value.len() as u32,
        });
        short::extend(&mut self.arena, key);
        short::extend(&mut self.arena, value);
        match &mut self.index {
            Some(index) => index.insert(hash.0, entry),
            None if entry == MAX_UNINDEXED_ENTRIES => self.build_index(),
            None => {}
        }
        self.record_write(entry);
        entry
    }

    /// Makes room for this many more entries, whose keys and values have this many bytes in all.
    #[inline]
    pub(super) fn reserve(&mut self, entries: usize, bytes: usize) {
        self.entries.reserve(entries);
        self.arena.reserve(bytes);
        if let Some(index) = &mut self.index {
            index.reserve(entries);
        }
    }

    /// How many more entries fit before the table has to grow.
    pub(super) fn spare_entries(&self) -> usize {
        self.entries.capacity() - self.len()
    }

    /// Frees the room that was reserved for entries and not used.
    pub fn shrink_to_fit(&mut self) {
        self.entries.shrink_to_fit();
        self.arena.shrink_to_fit();
    }

    /// Indexes the entries, with room for as many as have been reserved.
    #[inline(never)]
    fn build_index(&mut self) {
        let mut index = HashIndex::with_capacity(self.entries.capacity());
        for (number, entry) in self.entries.iter().enumerate() {
            index.insert(entry.hash.0, number);
        }
        self.index = Some(index);
    }

    /// Inserts or replaces a key's value, and returns the entry's number.
    #[inline]
    pub fn put(&mut self, hash: KeyHash, key: &[u8], value: &[u8]) -> usize {
        match self.find(hash, key) {
            Some(entry) => {
                self.set_value(entry, value);
                entry
            }
            None => self.insert(hash, key, value),
        }
    }

    #[inline(always)]
    pub fn set_value(&mut self, entry: usize, value: &[u8]) {
        self.record_write(entry);
        let entry = &mut self.entries[entry];
        let key_end = entry.offset + entry.key_len as usize;
        let old_len = entry.value_len as usize;
        entry.value_len = value.len() as u32;
        if value.len() <= old_len {
            short::copy(&mut self.arena[key_end..key_end + value.len()], value);
            self.garbage_bytes += old_len - value.len();
        } else {
            // The new value does not fit, so the entry moves to the end of the arena.
            let key = entry.offset..key_end;
            entry.offset = self.arena.len();
            self.garbage_bytes += key.len() + old_len;
            self.arena.extend_from_within(key);
            self.arena.extend_from_slice(value);
            self.collect_garbage();
        }
    }

    /// Removes an entry by its number. The last entry takes over that number.
    pub fn remove(&mut self, entry: usize) {
        let removed = self.entries.swap_remove(entry);
        let last = self.entries.len();
        if let Some(index) = &mut self.index {
            index.remove(removed.hash.0, entry);
            if let Some(moved) = self.entries.get(entry) {
                index.renumber(moved.hash.0, last, entry);
            }
        }
        if let Some(changes) = &mut self.changes {
            let key = &self.arena[removed.offset..][..removed.key_len as usize];
            changes.record_removal(RemovedKey { shard: removed.hash.shard(), key }, entry, last);
        }
        self.garbage_bytes += (removed.key_len + removed.value_len) as usize;
        self.collect_garbage();
    }

    /// Removes the entries from this number on.
    pub fn truncate(&mut self, len: usize) {
        while self.len() > len {
            let first = self.len().saturating_sub(PREFETCH_KEYS).max(len);
            self.prefetch_index(self.entries[first..].iter().map(|entry| entry.hash));
            for entry in (first..self.len()).rev() {
                self.remove(entry);
            }
        }
    }

    /// Removes a key, if the table has it.
    pub fn delete(&mut self, hash: KeyHash, key: &[u8]) {
        if let Some(entry) = self.find(hash, key) {
            self.remove(entry);
        }
    }

    /// Keeps the entries for which `keep` returns true. `keep` gets the number that each entry had before this call.
    pub fn retain(&mut self, mut keep: impl FnMut(&Self, usize) -> bool) {
        for entry in (0..self.len()).rev() {
            if !keep(self, entry) {
                self.remove(entry);
            }
        }
    }

    pub(super) fn mark_saved(&mut self) {
        self.changes = Some(Box::default());
    }

    #[inline(always)]
    fn record_write(&mut self, entry: usize) {
        if let Some(changes) = &mut self.changes {
            changes.written.set(entry);
        }
    }

    #[inline]
    fn collect_garbage(&mut self) {
        if self.garbage_bytes > TOLERATED_GARBAGE_BYTES && self.garbage_bytes > self.arena.len() / 2 {
            let mut arena = Vec::with_capacity(self.arena.len() - self.garbage_bytes);
            for entry in &mut self.entries {
                let key_and_value = &self.arena[entry.offset..][..(entry.key_len + entry.value_len) as usize];
                entry.offset = arena.len();
                arena.extend_from_slice(key_and_value);
            }
            self.arena = arena;
            self.garbage_bytes = 0;
        }
    }

    /// The size of a key and its value, rounded up.
    pub(super) fn mean_entry_bytes(&self) -> usize {
        (self.arena.len() - self.garbage_bytes).div_ceil(self.len().max(1))
    }

    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>()
            + self.index.as_ref().map_or(0, HashIndex::memory_bytes)
            + self.entries.capacity() * size_of::<ArenaEntry>()
            + self.arena.capacity()
    }
}

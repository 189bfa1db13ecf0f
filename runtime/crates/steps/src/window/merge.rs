//! Merges the partial states that come through the shuffle into the panes of fixed windows.
//!
//! With several workers, each sends a part of every pane. The batches are therefore taken together, pane by pane, so
//! that a new table is looked up once and allocated at its full size.

use std::ops::Range;

use streamhost_data::{Packed, short};
use streamhost_plugin::{Instance, Pause};
use streamhost_state::{Slot, StateTable, Store};

use super::open_windows::PANES;
use super::partials;
use crate::{MAX_CALL_BYTES, ShuffleBatch};

/// Merged states are stored after about this many merges, while the processor still has their entries, and the addresses
/// of their pages, in its caches.
const MERGES_PER_CALL: usize = 100;

/// Consecutive rows of one batch that belong to one pane. No two of them have the same key.
struct PaneRun {
    pane: i64,
    batch: u32,
    rows: Range<u32>,
}

/// A partial state whose key already has an entry in its pane.
struct Match<'a> {
    batch: u32,
    entry: u32,
    state: &'a [u8],
}

/// Merges of partial states into stored states, collected so that one call to the plugin does many.
#[derive(Default)]
struct PendingMerges {
    /// For each merge, the stored state and then the partial states.
    states: Packed,
    /// For each merge, where its states end in `states`.
    run_ends: Vec<u32>,
    /// For each merge, the entry that gets the result. No entry is here twice.
    targets: Vec<MergeTarget>,
}

struct MergeTarget {
    slot: Slot,
    entry: usize,
}

/// Stores the states of new keys, and has the plugin merge the others into the stored ones, in the batches' order.
pub fn into_panes(batches: &[ShuffleBatch], instance: &mut Instance, store: &mut Store) -> Result<(), Pause> {
    let mut runs = pane_runs(batches);
    runs.sort_by_key(|run| run.pane);
    let mut matches = Vec::new();
    let mut merges = PendingMerges::default();
    for same_pane in runs.chunk_by(|a, b| a.pane == b.pane) {
        let slot = Slot { space: PANES, at: same_pane[0].pane };
        let rows = same_pane.iter().map(|run| run.rows.len()).sum();
        let bytes = same_pane.iter().map(|run| run.size_bytes(batches)).sum();
        let mut table = store.table_with_room(slot, rows, bytes);
        let is_new = table.is_empty();
        for run in same_pane {
            run.insert_or_match(batches, table, &mut matches);
            if matches.len() >= MERGES_PER_CALL {
                merges.add(slot, &mut matches, instance, store)?;
                // A later run may have the same keys, and must find their merged states.
                merges.flush(instance, store)?;
                table = store.table(slot);
            }
        }
        // The batches may have had mostly the same keys.
        if is_new && table.len() < rows / 2 {
            table.shrink_to_fit();
        }
        if !matches.is_empty() {
            merges.add(slot, &mut matches, instance, store)?;
        }
        if merges.targets.len() >= MERGES_PER_CALL {
            merges.flush(instance, store)?;
        }
    }
    merges.flush(instance, store)
}

fn pane_runs(batches: &[ShuffleBatch]) -> Vec<PaneRun> {
    let mut runs = Vec::new();
    for (batch, shuffled) in (0..).zip(batches) {
        for (pane, rows) in partials::runs(shuffled) {
            runs.push(PaneRun { pane, batch, rows: rows.start as u32..rows.end as u32 });
        }
    }
    runs
}

impl PaneRun {
    #[inline]
    fn rows(&self) -> Range<usize> {
        self.rows.start as usize..self.rows.end as usize
    }

    /// The size of the rows' keys and states.
    #[inline]
    fn size_bytes(&self, batches: &[ShuffleBatch]) -> usize {
        let shuffled = &batches[self.batch as usize];
        shuffled.keys.bytes_of(self.rows()) + partials::state_bytes(shuffled, self.rows())
    }

    /// Inserts the rows whose keys the table lacks, and adds the others to `matches`.
    #[inline]
    fn insert_or_match<'a>(&self, batches: &'a [ShuffleBatch], table: &mut StateTable, matches: &mut Vec<Match<'a>>) {
        let shuffled = &batches[self.batch as usize];
        table.prefetch(&shuffled.hashes[self.rows()]);
        for row in self.rows() {
            let hash = shuffled.hashes[row];
            let key = shuffled.keys.get(row);
            let state = partials::state(shuffled, row);
            if let Some(entry) = table.find(hash, key) {
                matches.push(Match { batch: self.batch, entry: entry as u32, state });
            } else {
                table.insert(hash, key, state);
            }
        }
    }
}

impl PendingMerges {
    /// Takes the matches of one pane, none of whose entries has a merge pending.
    fn add(
        &mut self,
        slot: Slot,
        matches: &mut Vec<Match<'_>>,
        instance: &mut Instance,
        store: &mut Store,
    ) -> Result<(), Pause> {
        // Only rows of different batches can have the same key.
        if matches.first().map(|first| first.batch) != matches.last().map(|last| last.batch) {
            matches.sort_by_key(|found| found.entry);
        }
        let mut table = store.table(slot);
        for same_entry in matches.chunk_by(|a, b| a.entry == b.entry) {
            let entry = same_entry[0].entry as usize;
            self.states.push(table.value(entry));
            for found in same_entry {
                self.states.push(found.state);
            }
            self.run_ends.push(self.states.len() as u32);
            self.targets.push(MergeTarget { slot, entry });
            if self.states.data.len() >= MAX_CALL_BYTES {
                self.flush(instance, store)?;
                table = store.table(slot);
            }
        }
        matches.clear();
        Ok(())
    }

    fn flush(&mut self, instance: &mut Instance, store: &mut Store) -> Result<(), Pause> {
        if self.targets.is_empty() {
            return Ok(());
        }
        let empty = Packed::with_capacity(self.states.len(), self.states.data.len() + short::BLOCK_BYTES);
        let merged = instance.merge(std::mem::replace(&mut self.states, empty), &self.run_ends)?;
        let mut merged = merged.iter();
        for same_pane in self.targets.chunk_by(|a, b| a.slot == b.slot) {
            let table = store.table(same_pane[0].slot);
            for (target, state) in same_pane.iter().zip(&mut merged) {
                table.set_value(target.entry, state);
            }
        }
        self.run_ends.clear();
        self.targets.clear();
        Ok(())
    }
}

//! Brings together each key's states from the panes of one window, oldest pane first, and finishes them.

use std::iter::once;

use streamhost_data::{Bits, short};
use streamhost_plugin::Pause;
use streamhost_state::KeyHash;

use super::finisher::Finisher;
use super::open_windows::{Pane, Window};

/// With more panes, looking a key up in each of them costs more than sorting.
const MAX_LOOKUP_PANES: usize = 3;
/// The tables of a smaller window have been prefetched while the window was found.
const MIN_PREFETCHED_ENTRIES: usize = 64;
/// How many keys are prefetched and then looked up together.
const LOOKUP_KEYS: usize = 256;

/// Scratch space that is reused between windows.
#[derive(Default)]
pub struct PaneCombiner {
    entries: Vec<PaneEntry>,
    hashes: Vec<KeyHash>,
}

/// Locates one key's state in one of a window's panes.
struct PaneEntry {
    hash: KeyHash,
    /// An index into the window's list of panes.
    pane: u32,
    entry: u32,
}

impl PaneCombiner {
    /// Adds a window's result for each of its keys.
    pub fn finish(&mut self, window: &Window<'_>, finisher: &mut Finisher<'_>) -> Result<(), Pause> {
        if window.panes.len() <= MAX_LOOKUP_PANES {
            self.finish_by_lookups(window, finisher)
        } else {
            self.finish_by_sorting(window, finisher)
        }
    }

    /// Takes each key from the first pane that has it, and looks it up in the later panes.
    fn finish_by_lookups(&mut self, window: &Window<'_>, finisher: &mut Finisher<'_>) -> Result<(), Pause> {
        // For each pane, the entries whose keys an earlier pane had.
        let mut taken: [Bits; MAX_LOOKUP_PANES] = Default::default();
        for (pane, Pane { table, .. }) in window.panes.iter().enumerate() {
            let later_panes = &window.panes[pane + 1..];
            let (taken_so_far, taken_later) = taken.split_at_mut(pane + 1);
            for start in (0..table.len()).step_by(LOOKUP_KEYS) {
                let entries = start..table.len().min(start + LOOKUP_KEYS);
                let entries = entries.filter(|entry| !taken_so_far[pane].get(*entry));
                for later in later_panes.iter().filter(|later| later.entries >= MIN_PREFETCHED_ENTRIES) {
                    self.hashes.clear();
                    self.hashes.extend(entries.clone().map(|entry| table.hash(entry)));
                    later.table.prefetch(&self.hashes);
                }
                for entry in entries {
                    let key = table.key(entry);
                    let later_states = later_panes.iter().zip(&mut *taken_later).filter_map(|(later, taken)| {
                        let found = later.table.find(table.hash(entry), key)?;
                        taken.set(found);
                        Some(later.table.value(found))
                    });
                    finisher.add(&window.bounds, key, once(table.value(entry)).chain(later_states))?;
                }
            }
        }
        Ok(())
    }

    /// Sorts the entries of all panes by the hashes of their keys.
    fn finish_by_sorting(&mut self, window: &Window<'_>, finisher: &mut Finisher<'_>) -> Result<(), Pause> {
        let panes = window.panes;
        let entries = &mut self.entries;
        entries.clear();
        for (pane, Pane { table, .. }) in (0..).zip(panes) {
            entries.extend((0..table.len()).map(|entry| PaneEntry {
                hash: table.hash(entry),
                pane,
                entry: entry as u32,
            }));
        }
        entries.sort_unstable_by_key(|found| u128::from(found.hash.0) << u32::BITS | u128::from(found.pane));
        if entries.len() >= MIN_PREFETCHED_ENTRIES {
            panes.iter().for_each(|pane| pane.table.prefetch_all());
        }
        let key = |found: &PaneEntry| panes[found.pane as usize].table.key(found.entry as usize);
        let state = |found: &PaneEntry| panes[found.pane as usize].table.value(found.entry as usize);
        for same_hash in entries.chunk_by_mut(|a, b| a.hash == b.hash) {
            let first_key = key(&same_hash[0]);
            if same_hash[1..].iter().all(|found| short::same(key(found), first_key)) {
                finisher.add(&window.bounds, first_key, same_hash.iter().map(state))?;
                continue;
            }
            same_hash.sort_by_key(key);
            for same_key in same_hash.chunk_by(|a, b| key(a) == key(b)) {
                finisher.add(&window.bounds, key(&same_key[0]), same_key.iter().map(state))?;
            }
        }
        Ok(())
    }
}

//! Windows whose bounds are known in advance: tumbling, sliding, calendar and all-time.
//!
//! Each pane is a table from key to state, in the slot of the pane's number. The all-time window has no grid, and is a
//! single pane that never ends.
//!
//! A pane is dropped once the watermark has passed its last window. Only a tumbling window that is being emitted in parts
//! stays behind the watermark, with the keys that have not been emitted yet.

use std::ops::{ControlFlow, Range};

use streamhost_data::time::{Grid, Timestamp};
use streamhost_data::{Batch, Packed, RowKind, short};
use streamhost_plugin::{Instance, Pause};
use streamhost_state::{KeyHash, Slot, StateTable, Store};

use super::finisher::Finisher;
use super::incremental::CopyKeys;
use super::{WindowSpec, partials};
use crate::{EarlyScope, MAX_CALL_BYTES, ShuffleBatch, Step, StepContext, StepState};

/// The space of the panes' tables.
const PANES: u8 = 0;
/// How many shuffled rows are prefetched and then looked up together.
const LOOKUP_ROWS: usize = 256;
/// Merged states are stored after about this many merges, while their entries are still in the processor's cache.
const MERGES_PER_CALL: usize = 384;

pub struct FixedWindows {
    spec: WindowSpec,
    instance: Instance,
    /// `None` for the all-time window.
    grid: Option<Grid>,
    /// How many partial states the last batch gave.
    expected_groups: usize,
}

struct Window {
    bounds: Range<Timestamp>,
    panes: Range<i64>,
}

/// A pane that has state.
struct Pane<'a> {
    number: i64,
    table: &'a StateTable,
}

/// Finds the pane of an event time. Calendar arithmetic is slow and consecutive rows mostly share a pane, so the last
/// pane is cached. So is the one before, because rows that are out of order alternate between two panes.
struct PaneFinder<'a> {
    grid: Option<&'a Grid>,
    last: PaneBounds,
    before_last: PaneBounds,
}

#[derive(Clone)]
struct PaneBounds {
    pane: i64,
    bounds: Range<Timestamp>,
}

impl<'a> PaneFinder<'a> {
    fn new(grid: Option<&'a Grid>) -> Self {
        let bounds = if grid.is_some() { Timestamp::EPOCH..Timestamp::EPOCH } else { Timestamp::MIN..Timestamp::MAX };
        let first = PaneBounds { pane: 0, bounds };
        Self { grid, last: first.clone(), before_last: first }
    }

    #[inline]
    fn pane_of(&mut self, time: Timestamp) -> i64 {
        if let Some(grid) = self.grid
            && !self.last.bounds.contains(&time)
        {
            std::mem::swap(&mut self.last, &mut self.before_last);
            if !self.last.bounds.contains(&time) {
                let pane = grid.pane_of(time);
                self.last = PaneBounds { pane, bounds: grid.pane_start(pane)..grid.pane_start(pane + 1) };
            }
        }
        self.last.pane
    }

    #[inline]
    fn pane_end(&mut self, time: Timestamp) -> Timestamp {
        self.pane_of(time);
        self.last.bounds.end
    }
}

/// Visits, in order, the windows that have state and are still open at a watermark. `visit` gets each window and its
/// panes, oldest first. If it breaks, its value is returned.
fn visit_open_windows<B>(
    grid: Option<&Grid>,
    store: &Store,
    watermark: Timestamp,
    mut visit: impl FnMut(Window, &[Pane<'_>]) -> ControlFlow<B>,
) -> Option<B> {
    if watermark == Timestamp::MAX {
        return None;
    }
    let Some(grid) = grid else {
        let (slot, table) = store.tables().next()?;
        let all_time = Window { bounds: Timestamp::MIN..Timestamp::MAX, panes: 0..1 };
        return visit(all_time, &[Pane { number: slot.at, table }]).break_value();
    };
    let mut window = grid.first_window_of(grid.pane_of(watermark));
    let tables = store.range(PANES, grid.panes_of(window).start..i64::MAX);
    let mut upcoming = tables.map(|(number, table)| Pane { number, table }).peekable();
    let mut current: Vec<Pane<'_>> = Vec::new();
    while let Some(oldest) = current.first().or(upcoming.peek()) {
        // Skip the windows that have no state.
        window = window.max(grid.first_window_of(oldest.number));
        let panes = grid.panes_of(window);
        while let Some(pane) = upcoming.next_if(|pane| pane.number < panes.end) {
            current.push(pane);
        }
        drop_panes_before(&mut current, panes.start);
        if let ControlFlow::Break(value) = visit(Window { bounds: grid.bounds(window), panes }, &current) {
            return Some(value);
        }
        window += 1;
        drop_panes_before(&mut current, grid.panes_of(window).start);
    }
    None
}

fn drop_panes_before(panes: &mut Vec<Pane<'_>>, first_needed: i64) {
    let count = panes.partition_point(|pane| pane.number < first_needed);
    panes.drain(..count);
}

/// The first window that has state and is still open at a watermark.
fn first_open_window(grid: Option<&Grid>, store: &Store, watermark: Timestamp) -> Option<Window> {
    visit_open_windows(grid, store, watermark, |window, _| ControlFlow::Break(window))
}

/// Locates one key's state in one of a window's panes.
struct PaneEntry {
    hash: KeyHash,
    /// An index into the window's list of panes.
    pane: u32,
    entry: u32,
}

/// Adds a window's result for each of its keys. `entries` is scratch space that is reused between windows.
fn finish_window(
    window: &Window,
    panes: &[Pane<'_>],
    entries: &mut Vec<PaneEntry>,
    finisher: &mut Finisher<'_>,
) -> Result<(), Pause> {
    entries.clear();
    for (pane, Pane { table, .. }) in (0..).zip(panes) {
        entries.extend((0..table.len()).map(|entry| PaneEntry { hash: table.hash(entry), pane, entry: entry as u32 }));
    }
    let key = |found: &PaneEntry| panes[found.pane as usize].table.key(found.entry as usize);
    let state = |found: &PaneEntry| panes[found.pane as usize].table.value(found.entry as usize);
    if panes.len() > 1 {
        // Bring each key's states together, oldest pane first.
        entries.sort_unstable_by_key(|found| u128::from(found.hash.0) << u32::BITS | u128::from(found.pane));
    }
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

/// Merges of partial states into stored states, collected so that one call to the plugin does many.
#[derive(Default)]
struct PendingMerges {
    /// For each merge, the stored state and then the partial state.
    pairs: Packed,
    /// For each merge, the entry that gets the result.
    targets: Vec<MergeTarget>,
}

struct MergeTarget {
    slot: Slot,
    entry: usize,
}

impl PendingMerges {
    fn flush(&mut self, instance: &mut Instance, store: &mut Store) -> Result<(), Pause> {
        if self.targets.is_empty() {
            return Ok(());
        }
        let run_ends: Vec<u32> = (1..=self.targets.len() as u32).map(|pair| 2 * pair).collect();
        let empty = Packed::with_capacity(self.pairs.len(), self.pairs.data.len() + short::BLOCK_BYTES);
        let merged = instance.merge(std::mem::replace(&mut self.pairs, empty), &run_ends)?;
        let mut merged = merged.iter();
        for same_pane in self.targets.chunk_by(|a, b| a.slot == b.slot) {
            let pane = store.table(same_pane[0].slot);
            for (target, state) in same_pane.iter().zip(&mut merged) {
                pane.set_value(target.entry, state);
            }
        }
        self.targets.clear();
        Ok(())
    }
}

impl FixedWindows {
    pub fn new(spec: WindowSpec, grid: Option<Grid>) -> Self {
        Self { instance: Instance::new(spec.plugin.clone()), spec, grid, expected_groups: 0 }
    }

    /// The grid, if each of its panes is a whole window.
    fn tumbling_grid(&self) -> Option<&Grid> {
        self.grid.as_ref().filter(|grid| (0..2).all(|window| grid.panes_of(window) == (window..window + 1)))
    }

    /// The panes of tumbling windows that end at or before a watermark, oldest first.
    fn closed_panes<'a>(
        &self,
        store: &'a Store,
        watermark: Timestamp,
    ) -> impl Iterator<Item = (i64, &'a StateTable)> + use<'a> {
        let first_open = match self.tumbling_grid() {
            None => i64::MIN,
            Some(_) if watermark == Timestamp::MAX => i64::MAX,
            Some(grid) => grid.pane_of(watermark),
        };
        store.range(PANES, i64::MIN..first_open)
    }

    /// Emits up to `max_rows` results of the windows that the step's watermark has closed, and removes their state.
    fn emit_closed(&mut self, max_rows: usize, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        let closed: Vec<_> = self.closed_panes(&cx.state.store, cx.state.watermark).map(|(pane, _)| pane).collect();
        let Some(grid) = self.grid.as_ref().filter(|_| !closed.is_empty()) else { return Ok(()) };
        let mut finisher = Finisher::new(&self.spec, &mut self.instance, RowKind::Final, cx.downstream.reborrow());
        let mut rows_left = max_rows;
        for pane in closed {
            let slot = Slot { space: PANES, at: pane };
            let bounds = grid.bounds(pane);
            let table = cx.state.store.table(slot);
            let kept = table.len().saturating_sub(rows_left);
            for entry in kept..table.len() {
                finisher.add(&bounds, table.key(entry), std::iter::once(table.value(entry)))?;
            }
            if kept > 0 {
                table.truncate(kept);
                break;
            }
            rows_left -= table.len();
            cx.state.store.take(slot);
        }
        finisher.flush()
    }

    /// Emits the open windows that end at or before `until`, and returns the last one's end.
    fn emit(&mut self, until: Timestamp, kind: RowKind, cx: &mut StepContext<'_>) -> Result<Option<Timestamp>, Pause> {
        let mut finisher = Finisher::new(&self.spec, &mut self.instance, kind, cx.downstream.reborrow());
        let mut entries = Vec::new();
        let mut last_end = None;
        let outcome = visit_open_windows(self.grid.as_ref(), &cx.state.store, cx.state.watermark, |window, panes| {
            if window.bounds.end > until {
                return ControlFlow::Break(Ok(()));
            }
            if let Err(pause) = finish_window(&window, panes, &mut entries, &mut finisher) {
                return ControlFlow::Break(Err(pause));
            }
            last_end = Some(window.bounds.end);
            ControlFlow::Continue(())
        });
        outcome.transpose()?;
        finisher.flush()?;
        Ok(last_end)
    }
}

impl CopyKeys for FixedWindows {
    fn copy_keys(keys: &StateTable, from: &Store, to: &mut Store) -> usize {
        let mut visited = 0;
        for (slot, pane) in from.tables() {
            let candidates = if keys.len() < pane.len() { keys } else { pane };
            visited += candidates.len();
            for candidate in 0..candidates.len() {
                let hash = candidates.hash(candidate);
                let key = candidates.key(candidate);
                if let Some(state) = pane.get(hash, key).filter(|_| keys.find(hash, key).is_some()) {
                    to.table(slot).insert(hash, key, state);
                }
            }
        }
        visited
    }
}

impl Step for FixedWindows {
    fn process(&mut self, _input: usize, batch: Batch, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        if batch.kind != RowKind::Final {
            return Ok(());
        }
        let mut finder = PaneFinder::new(self.grid.as_ref());
        let batch = cx.divert_late_rows(&batch, |time, watermark| finder.pane_end(time) <= watermark);
        partials::pre_aggregate(
            &batch,
            &self.spec.key,
            &mut self.instance,
            &mut self.expected_groups,
            |time| finder.pane_of(time),
            cx,
        )
    }

    fn process_shuffled(&mut self, shuffled: ShuffleBatch, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        let store = &mut cx.state.store;
        let mut merges = PendingMerges::default();
        let mut next_row = 0;
        let pane_runs = shuffled.batch.stamps.chunk_by(|a, b| partials::pane(a) == partials::pane(b));
        for run in pane_runs.flat_map(|run| run.chunks(LOOKUP_ROWS)) {
            let rows = next_row..next_row + run.len();
            next_row = rows.end;
            let slot = Slot { space: PANES, at: partials::pane(&run[0]) };
            let bytes = shuffled.keys.bytes_of(rows.clone()) + partials::state_bytes(&shuffled, rows.clone());
            let mut pane = store.table_with_room(slot, run.len(), bytes);
            pane.prefetch(&shuffled.hashes[rows.clone()]);
            for row in rows {
                let hash = shuffled.hashes[row];
                let key = shuffled.keys.get(row);
                let state = partials::state(&shuffled, row);
                let Some(entry) = pane.find(hash, key) else {
                    pane.insert(hash, key, state);
                    continue;
                };
                merges.pairs.push(pane.value(entry));
                merges.pairs.push(state);
                merges.targets.push(MergeTarget { slot, entry });
                if merges.pairs.data.len() >= MAX_CALL_BYTES {
                    merges.flush(&mut self.instance, store)?;
                    pane = store.table(slot);
                }
            }
            if merges.targets.len() >= MERGES_PER_CALL {
                merges.flush(&mut self.instance, store)?;
            }
        }
        merges.flush(&mut self.instance, store)
    }

    fn advance(&mut self, watermark: Timestamp, cx: &mut StepContext<'_>) -> Result<Option<Timestamp>, Pause> {
        self.emit_closed(usize::MAX, cx)?;
        let last_end = self.emit(watermark, RowKind::Final, cx)?;
        let next = first_open_window(self.grid.as_ref(), &cx.state.store, watermark);
        let first_needed = next.map_or(i64::MAX, |window| window.panes.start);
        cx.state.store.take_before(PANES, first_needed, drop);
        Ok(last_end)
    }

    fn final_rows(&self, store: &Store, watermark: Timestamp) -> usize {
        self.closed_panes(store, watermark).map(|(_, table)| table.len()).sum()
    }

    fn emit_part(&mut self, watermark: Timestamp, max_rows: usize, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        if let (Some(grid), Some((last, _))) = (&self.grid, self.closed_panes(&cx.state.store, watermark).last()) {
            cx.state.watermark = cx.state.watermark.max(grid.bounds(last).end);
        }
        self.emit_closed(max_rows, cx)
    }

    fn emit_early_results(&mut self, _scope: EarlyScope, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        self.emit(Timestamp::MAX, RowKind::Early, cx)?;
        Ok(())
    }

    fn horizon(&self, store: &Store, after: Timestamp, rows: usize) -> Option<Timestamp> {
        let mut total = 0;
        visit_open_windows(self.grid.as_ref(), store, after, |window, panes| {
            total += panes.iter().map(|pane| pane.table.len()).sum::<usize>();
            if total >= rows { ControlFlow::Break(window.bounds.end) } else { ControlFlow::Continue(()) }
        })
    }

    fn next_due(&self, state: &StepState) -> Option<Range<Timestamp>> {
        first_open_window(self.grid.as_ref(), &state.store, state.watermark).map(|window| window.bounds)
    }

    fn instance(&mut self) -> Option<&mut Instance> {
        Some(&mut self.instance)
    }
}

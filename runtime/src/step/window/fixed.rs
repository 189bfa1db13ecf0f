//! Windows whose bounds are known in advance. Each pane is a table from key to state, in the slot
//! of the pane's number. The window over all time is a single pane that never ends.

use std::ops::Range;

use super::finisher::Finisher;
use super::{WindowSpec, partials};
use crate::data::{Batch, Packed, Status};
use crate::plugin::{Instance, Pause};
use crate::state::{Slot, Store};
use crate::step::{CALL_BYTES, Context, Parcel, State, Step};
use crate::time::Grid;

const PANES: u8 = 0;

pub struct Fixed {
    spec: WindowSpec,
    instance: Instance,
    grid: Option<Grid>,
}

struct Window {
    bounds: Range<i64>,
    panes: Range<i64>,
}

/// Finds a time's pane and that pane's end. Asking a calendar is slow, and neighbouring rows
/// mostly share a pane.
fn pane_finder(grid: Option<&Grid>) -> impl FnMut(i64) -> (i64, i64) {
    let (mut pane, mut bounds) = (0, if grid.is_some() { 0..0 } else { i64::MIN..i64::MAX });
    move |time| {
        if let Some(grid) = grid.filter(|_| !bounds.contains(&time)) {
            pane = grid.pane_of(time);
            bounds = grid.pane_start(pane)..grid.pane_start(pane + 1);
        }
        (pane, bounds.end)
    }
}

/// The windows that hold any state and are still open at a watermark, in order.
fn open_windows<'a>(grid: Option<&'a Grid>, store: &'a Store, watermark: i64) -> impl Iterator<Item = Window> + 'a {
    let mut next = (watermark < i64::MAX).then(|| grid.map_or(0, |grid| grid.first_window_of(grid.pane_of(watermark))));
    std::iter::from_fn(move || {
        let earliest = next.take()?;
        let Some(grid) = grid else {
            return store.tables().next().map(|_| Window { bounds: i64::MIN..i64::MAX, panes: 0..1 });
        };
        let (pane, _) = store.range(PANES, grid.panes_of(earliest).start..i64::MAX).next()?;
        let window = earliest.max(grid.first_window_of(pane));
        next = Some(window + 1);
        Some(Window { bounds: grid.bounds(window), panes: grid.panes_of(window) })
    })
}

impl Fixed {
    pub fn new(spec: WindowSpec, grid: Option<Grid>) -> Self {
        Self { instance: Instance::new(spec.plugin.clone()), spec, grid }
    }

    /// Sends the open windows that end by `until`, and returns the last one's end.
    fn send(&mut self, until: i64, status: Status, cx: &mut Context<'_>) -> Result<Option<i64>, Pause> {
        let store = &cx.state.store;
        let mut finisher = Finisher::new(&self.spec, &mut self.instance, status, &mut cx.rows);
        let (mut entries, mut last_end) = (Vec::new(), None);
        for window in
            open_windows(self.grid.as_ref(), store, cx.state.watermark).take_while(|window| window.bounds.end <= until)
        {
            let mut panes = 0;
            entries.clear();
            for (_, pane) in store.range(PANES, window.panes) {
                entries.extend((0..pane.len()).map(|entry| (pane.hash(entry), pane.key(entry), pane.value(entry))));
                panes += 1;
            }
            if panes > 1 {
                // The sort is stable, so each key's states stay in order of time.
                entries.sort_by(|a, b| a.0.cmp(&b.0).then_with(|| a.1.cmp(b.1)));
            }
            for run in entries.chunk_by(|a, b| a.0 == b.0 && a.1 == b.1) {
                finisher.add(&window.bounds, run[0].1, run.iter().map(|(_, _, state)| *state))?;
            }
            last_end = Some(window.bounds.end);
        }
        finisher.flush()?;
        Ok(last_end)
    }

    /// Replaces each held state by its merger with a new one. `pairs` has old and new in turn.
    fn merge(&mut self, pairs: Packed, places: &mut Vec<(Slot, usize)>, store: &mut Store) -> Result<(), Pause> {
        if !places.is_empty() {
            let runs: Vec<u32> = (1..=places.len() as u32).map(|pair| 2 * pair).collect();
            let merged = self.instance.merge(pairs, &runs)?;
            let mut merged = merged.iter();
            for run in places.chunk_by(|a, b| a.0 == b.0) {
                let pane = store.table(run[0].0);
                run.iter().zip(&mut merged).for_each(|((_, entry), state)| pane.set_value(*entry, state));
            }
            places.clear();
        }
        Ok(())
    }
}

impl Step for Fixed {
    fn take(&mut self, batch: Batch, cx: &mut Context<'_>) -> Result<(), Pause> {
        if batch.status != Status::Final {
            return Ok(());
        }
        let mut find = pane_finder(self.grid.as_ref());
        let batch = cx.on_time(&batch, |time, watermark| find(time).1 <= watermark);
        partials::pack(&batch, &self.spec.key, &mut self.instance, |time| find(time).0, cx)
    }

    fn receive(&mut self, parcel: Parcel, cx: &mut Context<'_>) -> Result<(), Pause> {
        let (states, store) = (partials::states(&parcel), &mut cx.state.store);
        let (mut pairs, mut places, mut rows) = (Packed::default(), Vec::new(), 0..states.len());
        for run in parcel.batch.stamps.chunk_by(|a, b| a.time == b.time).flat_map(|run| run.chunks(256)) {
            let slot = Slot { space: PANES, at: run[0].time };
            let pane = store.table(slot);
            if pane.is_empty() {
                pane.reserve(
                    run.len(),
                    run.len() * (parcel.keys.data.len() + states.data.len()).div_ceil(states.len()),
                );
            }
            for row in rows.by_ref().take(run.len()) {
                let (hash, key) = (parcel.hashes[row], parcel.keys.get(row));
                if let Some(entry) = pane.find(hash, key) {
                    pairs.push(pane.value(entry));
                    pairs.push(states.get(row));
                    places.push((slot, entry));
                } else {
                    pane.insert(hash, key, states.get(row));
                }
            }
            if pairs.data.len() >= CALL_BYTES {
                self.merge(std::mem::take(&mut pairs), &mut places, store)?;
            }
        }
        self.merge(pairs, &mut places, store)
    }

    fn advance(&mut self, watermark: i64, cx: &mut Context<'_>) -> Result<Option<i64>, Pause> {
        let last_end = self.send(watermark, Status::Final, cx)?;
        let next = open_windows(self.grid.as_ref(), &cx.state.store, watermark).next();
        let first_needed = next.map_or(i64::MAX, |window| window.panes.start);
        while cx.state.store.take_first(PANES, first_needed).is_some() {}
        Ok(last_end)
    }

    fn preview(&mut self, cx: &mut Context<'_>) -> Result<(), Pause> {
        self.send(i64::MAX, Status::Provisional, cx).map(drop)
    }

    fn horizon(&self, store: &Store, after: i64, rows: usize) -> Option<i64> {
        let mut sum = 0;
        let reaching = open_windows(self.grid.as_ref(), store, after).find(|window| {
            sum += store.range(PANES, window.panes.clone()).map(|(_, pane)| pane.len()).sum::<usize>();
            sum >= rows
        });
        reaching.map(|window| window.bounds.end)
    }

    fn next_due(&self, state: &State) -> Option<Range<i64>> {
        open_windows(self.grid.as_ref(), &state.store, state.watermark).next().map(|window| window.bounds)
    }

    fn instance(&mut self) -> Option<&mut Instance> {
        Some(&mut self.instance)
    }
}

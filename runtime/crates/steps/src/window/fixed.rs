//! Windows whose bounds are known in advance: tumbling, sliding, calendar and all-time.
//!
//! Each pane is a table from key to state, in the slot of the pane's number. The all-time window has no grid, and is a
//! single pane that never ends.
//!
//! A pane is dropped once the watermark has passed its last window. Only a tumbling window that is being emitted in parts
//! stays behind the watermark, with the keys that have not been emitted yet.

use std::ops::Range;

use streamhost_data::time::{Grid, Timestamp};
use streamhost_data::{Batch, RowKind};
use streamhost_plugin::{Instance, Pause};
use streamhost_state::{Slot, StateTable, Store};

use super::combine::PaneCombiner;
use super::finisher::Finisher;
use super::open_windows::{PANES, Reads, open_windows};
use super::{PaneFinder, WindowSpec, distinct, merge, partials};
use crate::incremental::{CopyKeys, copy_from_tables};
use crate::{EarlyScope, ShuffleBatch, Step, StepContext, StepState};

pub struct FixedWindows {
    spec: WindowSpec,
    instance: Instance,
    /// `None` for the all-time window.
    grid: Option<Grid>,
    /// How many partial states the last batch gave.
    expected_groups: usize,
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
        let mut combiner = PaneCombiner::default();
        let mut last_end = None;
        let mut windows = open_windows(self.grid.as_ref(), &cx.state.store, cx.state.watermark, Reads::Entries);
        while let Some(window) = windows.next().filter(|window| window.bounds.end <= until) {
            combiner.finish(&window, &mut finisher)?;
            last_end = Some(window.bounds.end);
        }
        finisher.flush()?;
        Ok(last_end)
    }
}

impl CopyKeys for FixedWindows {
    fn copy_keys(keys: &StateTable, from: &Store, to: &mut Store) -> usize {
        copy_from_tables(PANES, keys, from, to)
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

    fn process_shuffled(&mut self, mut batches: Vec<ShuffleBatch>, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        if self.spec.plugin.counts_distinct() {
            let window_panes = self.grid.as_ref().map_or(1, |grid| grid.panes_of(0).end);
            for shuffled in &mut batches {
                distinct::store_in_panes(shuffled, window_panes, &self.spec.plugin, &mut cx.state.store)?;
            }
        }
        merge::into_panes(&batches, &mut self.instance, &mut cx.state.store)
    }

    fn advance(&mut self, watermark: Timestamp, cx: &mut StepContext<'_>) -> Result<Option<Timestamp>, Pause> {
        self.emit_closed(usize::MAX, cx)?;
        let last_end = self.emit(watermark, RowKind::Final, cx)?;
        let first_needed = open_windows(self.grid.as_ref(), &cx.state.store, watermark, Reads::Sizes)
            .next()
            .map_or(i64::MAX, |window| window.first_pane);
        cx.state.store.take_before(PANES, first_needed, drop);
        cx.state.store.take_before(distinct::PANE_VALUES, first_needed, drop);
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
        let mut windows = open_windows(self.grid.as_ref(), store, after, Reads::Sizes);
        while let Some(window) = windows.next() {
            total += window.panes.iter().map(|pane| pane.entries).sum::<usize>();
            if total >= rows {
                return Some(window.bounds.end);
            }
        }
        None
    }

    fn next_due(&self, state: &StepState) -> Option<Range<Timestamp>> {
        open_windows(self.grid.as_ref(), &state.store, state.watermark, Reads::Sizes).next().map(|window| window.bounds)
    }

    fn instance(&mut self) -> Option<&mut Instance> {
        Some(&mut self.instance)
    }
}

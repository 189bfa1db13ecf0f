//! Keeps the first rows of each key and window, in a given order. Flink calls this Top-N.
//!
//! It works like a window whose state is a [`ranking`]. Each worker ranks its own rows, so that a batch sends at most one
//! ranking for each window and key through the shuffle. The key's owner merges that into the ranking that it holds, in
//! the table of the window.

mod output;
mod ranking;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use streamhost_data::time::{Duration, Grid, Timestamp};
use streamhost_data::{Batch, Packed, RowKind, Schema};
use streamhost_expr::{SortKeys, SortOrder};
use streamhost_plugin::Pause;
use streamhost_state::{Slot, StateTable, Store};

use self::output::TopOutput;
pub use self::ranking::Cutoff;
use self::ranking::Ranker;
use crate::incremental::{CopyKeys, Incremental, copy_from_tables};
use crate::window::{PaneFinder, PaneGroups, partials};
use crate::{EarlyScope, ShuffleBatch, Step, StepContext, StepState};

const RANKINGS: u8 = 0;
/// A value in a table has a length of 32 bits.
const MAX_RANKING_BYTES: usize = 1 << 30;

/// How a top divides time. Each window has a number, which is the position of its table.
#[derive(Clone)]
pub enum TopWindows {
    /// Those of a window upstream. The results of one window share their time, which is its number.
    OfInput,
    /// Tumbling windows.
    Fixed(Grid),
    /// One window over all time, which only a drain closes.
    All,
}

impl TopWindows {
    fn bounds(&self, window: i64) -> Range<Timestamp> {
        match self {
            Self::OfInput => {
                let time = Timestamp::from_micros(window);
                time..time.saturating_add(Duration::from_micros(1))
            }
            Self::Fixed(grid) => grid.bounds(window),
            Self::All => Timestamp::MIN..Timestamp::MAX,
        }
    }

    /// A function from an event time to the number of its window.
    fn finder(&self) -> impl FnMut(Timestamp) -> i64 {
        let mut panes = PaneFinder::new(if let Self::Fixed(grid) = self { Some(grid) } else { None });
        move |time| if let Self::OfInput = self { time.as_micros() } else { panes.pane_of(time) }
    }
}

/// An output row has the bounds of its window if that is [`TopWindows::Fixed`], the input's columns, and then any rank.
#[derive(Clone)]
pub struct TopSpec {
    pub step: String,
    pub input: Schema,
    pub key: Vec<usize>,
    pub order: Arc<SortOrder>,
    pub cutoff: Cutoff,
    pub windows: TopWindows,
    pub has_rank: bool,
    pub input_has_early_results: bool,
}

impl TopSpec {
    /// To rank early results, a top needs all of them at each trigger, and not only those that have changed.
    pub(super) fn start(&self) -> Box<dyn Step> {
        let top = Top { spec: self.clone(), early_rankings: Vec::new(), expected_groups: 0 };
        if self.input_has_early_results { Box::new(top) } else { Box::new(Incremental::new(top)) }
    }
}

struct Top {
    spec: TopSpec,
    /// The rankings of early results from upstream, which are kept only until the end of this trigger.
    early_rankings: Vec<ShuffleBatch>,
    /// How many rankings the last batch gave.
    expected_groups: usize,
}

impl Top {
    /// Rejects the rows whose place in the order cannot be computed, and sends the rankings of the others to the shuffle.
    fn rank_rows(&mut self, batch: &Batch, cx: &mut StepContext<'_>) {
        match self.spec.order.keys(batch) {
            Ok(SortKeys { keys, failures }) if failures.is_empty() => {
                cx.shuffle_batches.push(self.rankings_of(batch, &keys));
            }
            Ok(SortKeys { failures, .. }) => {
                let reasons = failures.into_iter().map(|failure| (failure.row, format!("`by`: {}", failure.reason)));
                let reasons = BTreeMap::from_iter(reasons);
                self.rank_rows(&batch.filter(|row| !reasons.contains_key(&row)), cx);
                cx.reject(batch, reasons.into_iter().collect());
            }
            Err(_) if batch.len() <= 1 => cx.reject(batch, vec![(0, "`by` makes too much text".into())]),
            Err(_) => {
                let middle = batch.len() / 2;
                self.rank_rows(&batch.filter(|row| row < middle), cx);
                self.rank_rows(&batch.filter(|row| row >= middle), cx);
            }
        }
    }

    fn rankings_of(&mut self, batch: &Batch, sort_keys: &Packed) -> ShuffleBatch {
        let mut window_of = self.spec.windows.finder();
        let row_windows: Vec<_> = batch.stamps.iter().map(|stamp| window_of(stamp.time)).collect();
        let groups = PaneGroups::of(batch, &self.spec.key, &row_windows, self.expected_groups);
        self.expected_groups = groups.keys.len();
        let likely_rows = batch.len().min(groups.keys.len().saturating_mul(self.spec.cutoff.rows));
        let row_bytes = (batch.size_bytes() + sort_keys.data.len()).div_ceil(batch.len().max(1));
        let mut rankings = Packed::with_capacity(groups.keys.len(), likely_rows * row_bytes);
        let mut ranker = Ranker::new(batch, sort_keys, self.spec.cutoff);
        groups.for_each_group(|rows| {
            ranker.rank(rows, &mut rankings.data);
            rankings.end_item();
        });
        partials::shuffle_batch(rankings, groups.keys, groups.panes, batch.kind)
    }

    /// Merges shuffled rankings into those that `store` holds.
    fn merge(&self, shuffled: &ShuffleBatch, store: &mut Store) -> Result<(), Pause> {
        let mut merged = Vec::new();
        for (window, rows) in partials::runs(shuffled) {
            let table = store.table(Slot { space: RANKINGS, at: window });
            table.prefetch(&shuffled.hashes[rows.clone()]);
            for row in rows {
                let hash = shuffled.hashes[row];
                let key = shuffled.keys.get(row);
                let new = partials::state(shuffled, row);
                let Some(entry) = table.find(hash, key) else {
                    table.insert(hash, key, new);
                    continue;
                };
                if ranking::merge(table.value(entry), new, self.spec.cutoff, &mut merged) {
                    if merged.len() > MAX_RANKING_BYTES {
                        let reason =
                            "the top rows of one key pass the limit of 1 GiB; lower `n`, or add to `by`".into();
                        return Err(Pause { step: self.spec.step.clone(), reason });
                    }
                    table.set_value(entry, &merged);
                }
            }
        }
        Ok(())
    }

    /// The table of each window, oldest first.
    fn windows<'a>(&self, store: &'a Store) -> impl Iterator<Item = OpenWindow<'a>> {
        let windows = store.range(RANKINGS, i64::MIN..i64::MAX);
        windows.map(|(at, rankings)| OpenWindow {
            slot: Slot { space: RANKINGS, at },
            bounds: self.spec.windows.bounds(at),
            rankings,
        })
    }

    fn closed_windows<'a>(&self, store: &'a Store, watermark: Timestamp) -> impl Iterator<Item = OpenWindow<'a>> {
        self.windows(store).take_while(move |window| window.bounds.end <= watermark)
    }

    /// Emits and removes up to this many rankings of closed windows. Returns the end of the last window.
    fn emit_closed(&self, watermark: Timestamp, mut rankings: usize, cx: &mut StepContext<'_>) -> Option<Timestamp> {
        let mut output = TopOutput::new(&self.spec, RowKind::Final, cx.downstream.reborrow());
        let store = &mut cx.state.store;
        let mut last_end = None;
        while rankings > 0 {
            let Some(OpenWindow { slot, bounds, rankings: table }) = self.closed_windows(store, watermark).next()
            else {
                break;
            };
            let kept = table.len().saturating_sub(rankings);
            for entry in kept..table.len() {
                output.add(&bounds, table.value(entry));
            }
            rankings -= table.len() - kept;
            last_end = Some(bounds.end);
            if kept == 0 {
                store.take(slot);
            } else {
                store.table(slot).truncate(kept);
            }
        }
        output.flush();
        last_end
    }
}

struct OpenWindow<'a> {
    slot: Slot,
    bounds: Range<Timestamp>,
    rankings: &'a StateTable,
}

impl CopyKeys for Top {
    fn copy_keys(keys: &StateTable, from: &Store, to: &mut Store) -> usize {
        copy_from_tables(RANKINGS, keys, from, to)
    }
}

impl Step for Top {
    fn process(&mut self, _input: usize, batch: Batch, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        let windows = &self.spec.windows;
        let mut window_of = windows.finder();
        let batch = cx.divert_late_rows(&batch, |time, watermark| windows.bounds(window_of(time)).end <= watermark);
        drop(window_of);
        self.rank_rows(&batch, cx);
        Ok(())
    }

    fn process_shuffled(&mut self, batches: Vec<ShuffleBatch>, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        for shuffled in batches {
            match shuffled.batch.kind {
                RowKind::Final => self.merge(&shuffled, &mut cx.state.store)?,
                _ => self.early_rankings.push(shuffled),
            }
        }
        Ok(())
    }

    fn advance(&mut self, watermark: Timestamp, cx: &mut StepContext<'_>) -> Result<Option<Timestamp>, Pause> {
        Ok(self.emit_closed(watermark, usize::MAX, cx))
    }

    /// Every ranking is taken to be full.
    fn final_rows(&self, store: &Store, watermark: Timestamp) -> usize {
        self.closed_windows(store, watermark).map(|window| window.rankings.len() * self.spec.cutoff.rows).sum()
    }

    fn emit_part(&mut self, watermark: Timestamp, max_rows: usize, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        let last_end = self.emit_closed(watermark, max_rows.div_ceil(self.spec.cutoff.rows), cx);
        cx.state.watermark = cx.state.watermark.max(last_end.unwrap_or(Timestamp::MIN));
        Ok(())
    }

    fn emit_early_results(&mut self, _scope: EarlyScope, cx: &mut StepContext<'_>) -> Result<(), Pause> {
        let mut early = Store::default();
        for shuffled in std::mem::take(&mut self.early_rankings) {
            self.merge(&shuffled, &mut early)?;
        }
        let mut output = TopOutput::new(&self.spec, RowKind::Early, cx.downstream.reborrow());
        let mut merged = Vec::new();
        for OpenWindow { slot, bounds, rankings } in self.windows(&cx.state.store) {
            let early = early.table(slot);
            for entry in 0..rankings.len() {
                match early.find(rankings.hash(entry), rankings.key(entry)) {
                    None => output.add(&bounds, rankings.value(entry)),
                    Some(early_entry) => {
                        ranking::merge(rankings.value(entry), early.value(early_entry), self.spec.cutoff, &mut merged);
                        early.set_value(early_entry, &merged);
                    }
                }
            }
        }
        for OpenWindow { bounds, rankings, .. } in self.windows(&early) {
            (0..rankings.len()).for_each(|entry| output.add(&bounds, rankings.value(entry)));
        }
        output.flush();
        Ok(())
    }

    fn next_due(&self, state: &StepState) -> Option<Range<Timestamp>> {
        self.windows(&state.store).next().map(|window| window.bounds)
    }

    fn horizon(&self, store: &Store, after: Timestamp, rows: usize) -> Option<Timestamp> {
        let mut total = 0;
        let mut open = self.windows(store).filter(|window| window.bounds.end > after);
        let last = open.find(|window| {
            total += window.rankings.len() * self.spec.cutoff.rows;
            total >= rows
        });
        last.map(|window| window.bounds.end)
    }
}

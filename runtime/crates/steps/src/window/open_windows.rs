//! Walks through the fixed windows that have state and are still open, with the panes of each.

use std::ops::Range;

use streamhost_data::time::{Grid, Timestamp};
use streamhost_state::{StateTable, Store};

/// The space of the panes' tables.
pub const PANES: u8 = 0;
/// The most panes that are read from the store together, so that their cache misses overlap.
const MAX_READ_AHEAD_PANES: usize = 64;

pub struct Window<'a> {
    pub bounds: Range<Timestamp>,
    /// The number of the window's first pane, whether or not that has state.
    pub first_pane: i64,
    /// The panes that have state, oldest first.
    pub panes: &'a [Pane<'a>],
}

pub struct Pane<'a> {
    number: i64,
    pub table: &'a StateTable,
    pub entries: usize,
}

/// What the caller of [`open_windows`] will read of each pane, which decides what is prefetched.
#[derive(Clone, Copy, PartialEq)]
pub enum Reads {
    Sizes,
    Entries,
}

pub struct OpenWindows<'a, Tables> {
    /// `None` for the all-time window.
    grid: Option<&'a Grid>,
    reads: Reads,
    /// No window before this one is left.
    next_window: i64,
    unread: Tables,
    /// Panes that have been read from the store, in order. No further window needs those before `first_needed`.
    panes: Vec<Pane<'a>>,
    first_needed: usize,
    /// How many panes the next read takes. It starts at one, because many callers stop at the first window.
    read_ahead: usize,
}

/// The windows that have state and are still open at a watermark.
pub fn open_windows<'a>(
    grid: Option<&'a Grid>,
    store: &'a Store,
    watermark: Timestamp,
    reads: Reads,
) -> OpenWindows<'a, impl Iterator<Item = (i64, &'a StateTable)>> {
    let next_window = grid.map_or(0, |grid| grid.first_window_of(grid.pane_of(watermark)));
    let first_pane = if watermark == Timestamp::MAX { i64::MAX } else { panes_of(grid, next_window).start };
    let unread = store.range(PANES, first_pane..i64::MAX);
    OpenWindows { grid, reads, next_window, unread, panes: Vec::new(), first_needed: 0, read_ahead: 1 }
}

#[inline]
fn panes_of(grid: Option<&Grid>, window: i64) -> Range<i64> {
    grid.map_or_else(|| window..window + 1, |grid| grid.panes_of(window))
}

impl<'a, Tables: Iterator<Item = (i64, &'a StateTable)>> OpenWindows<'a, Tables> {
    /// The next window, in the order of time.
    #[inline]
    pub fn next(&mut self) -> Option<Window<'_>> {
        let mut panes = panes_of(self.grid, self.next_window);
        while self.needed_pane(0)? < panes.start {
            self.first_needed += 1;
        }
        let oldest = self.needed_pane(0)?;
        if let Some(grid) = self.grid.filter(|_| oldest >= panes.end) {
            // Skip the windows that have no state.
            self.next_window = grid.first_window_of(oldest);
            panes = grid.panes_of(self.next_window);
        }
        let mut count = 1;
        while self.needed_pane(count).is_some_and(|pane| pane < panes.end) {
            count += 1;
        }
        let bounds = self.grid.map_or(Timestamp::MIN..Timestamp::MAX, |grid| grid.bounds(self.next_window));
        self.next_window += 1;
        Some(Window { bounds, first_pane: panes.start, panes: &self.panes[self.first_needed..][..count] })
    }

    /// The number of the pane with state that comes this many after the first that is still needed.
    #[inline]
    fn needed_pane(&mut self, index: usize) -> Option<i64> {
        if self.first_needed + index == self.panes.len() {
            self.read_panes();
        }
        self.panes.get(self.first_needed + index).map(|pane| pane.number)
    }

    #[inline(never)]
    fn read_panes(&mut self) {
        self.panes.drain(..std::mem::take(&mut self.first_needed));
        let first_new = self.panes.len();
        let tables = self.unread.by_ref().take(self.read_ahead);
        self.panes.extend(tables.map(|(number, table)| Pane { number, table, entries: table.len() }));
        if self.reads == Reads::Entries {
            for pane in &self.panes[first_new..] {
                pane.table.prefetch_start();
            }
        }
        self.read_ahead = MAX_READ_AHEAD_PANES.min(2 * self.read_ahead);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use jiff::tz::TimeZone;
    use streamhost_data::time::{Duration, Period};
    use streamhost_state::{KeyHash, Slot};

    use super::*;

    #[test]
    fn finds_the_same_windows_and_panes_as_trying_every_window() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let size = random.i64(1..150);
            let seconds = |count| Period::Fixed(Duration::from_secs(count));
            let grid = Grid::new(seconds(size), seconds(random.i64(1..=size)), &TimeZone::UTC).unwrap();
            let with_state: BTreeSet<_> = (0..random.usize(..600)).map(|_| random.i64(-500..500)).collect();
            let mut store = Store::default();
            for &at in &with_state {
                store.table(Slot { space: PANES, at }).insert(KeyHash::of(b"key"), b"key", b"state");
            }
            let watermark = grid.pane_start(random.i64(-600..100));

            let mut expected = Vec::new();
            for window in (-700..700).filter(|window| grid.bounds(*window).end > watermark) {
                let panes = Vec::from_iter(with_state.range(grid.panes_of(window)).copied());
                expected.extend((!panes.is_empty()).then(|| (grid.bounds(window), panes)));
            }
            let mut found = Vec::new();
            let mut windows = open_windows(Some(&grid), &store, watermark, Reads::Entries);
            while let Some(window) = windows.next() {
                found.push((window.bounds, Vec::from_iter(window.panes.iter().map(|pane| pane.number))));
            }
            assert_eq!(found, expected, "seed {seed}");
            assert!(open_windows(Some(&grid), &store, Timestamp::MAX, Reads::Sizes).next().is_none());
        }
    }
}

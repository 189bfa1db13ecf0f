//! Finds the pane of each row in a batch.

use std::ops::Range;

use streamhost_data::time::{Grid, Timestamp};

/// Finds the pane of an event time. Calendar arithmetic is slow and consecutive rows mostly share a pane, so the last
/// pane is cached. So is the one before, because rows that are out of order alternate between two panes.
pub struct PaneFinder<'a> {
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
    pub fn new(grid: Option<&'a Grid>) -> Self {
        let bounds = if grid.is_some() { Timestamp::EPOCH..Timestamp::EPOCH } else { Timestamp::MIN..Timestamp::MAX };
        let first = PaneBounds { pane: 0, bounds };
        Self { grid, last: first.clone(), before_last: first }
    }

    #[inline]
    pub fn pane_of(&mut self, time: Timestamp) -> i64 {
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
    pub fn pane_end(&mut self, time: Timestamp) -> Timestamp {
        self.pane_of(time);
        self.last.bounds.end
    }
}

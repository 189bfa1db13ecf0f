//! Turns rankings into a top's output rows, in batches of bounded size.

use std::ops::Range;

use streamhost_data::time::Timestamp;
use streamhost_data::{Batch, ColumnBuilder, RowKind, Stamp, Values, row};

use super::{TopSpec, TopWindows, ranking};
use crate::STATE_BATCH_BOUNDS;
use crate::context::Downstream;
use crate::window::result_time;

/// Emits a batch whenever one is full. Call [`Self::flush`] after the last ranking.
pub struct TopOutput<'a> {
    spec: &'a TopSpec,
    kind: RowKind,
    out: Downstream<'a>,
    /// Each row's window.
    windows: Vec<Range<Timestamp>>,
    columns: Vec<ColumnBuilder>,
    ranks: Vec<i64>,
    bytes: usize,
}

impl<'a> TopOutput<'a> {
    pub fn new(spec: &'a TopSpec, kind: RowKind, out: Downstream<'a>) -> Self {
        Self {
            spec,
            kind,
            out,
            windows: Vec::new(),
            columns: spec.input.column_builders(),
            ranks: Vec::new(),
            bytes: 0,
        }
    }

    #[inline]
    pub fn add(&mut self, window: &Range<Timestamp>, ranking: &[u8]) {
        let mut rank = 0;
        let mut last_key = None;
        for (place, ranked) in (1..).zip(ranking::rows(ranking)) {
            let shares_rank = self.spec.cutoff.keeps_ties && last_key == Some(ranked.sort_key);
            if !shares_rank {
                rank = place;
            }
            last_key = Some(ranked.sort_key);
            row::decode_row(ranked.values, &mut self.columns);
            self.windows.push(window.clone());
            self.ranks.push(rank);
            self.bytes += ranked.values.len();
            if self.ranks.len() >= STATE_BATCH_BOUNDS.rows || self.bytes >= STATE_BATCH_BOUNDS.bytes {
                self.flush();
            }
        }
    }

    pub fn flush(&mut self) {
        let windows = std::mem::take(&mut self.windows);
        let ranks = std::mem::take(&mut self.ranks);
        let mut columns: Vec<ColumnBuilder> = Vec::new();
        if let TopWindows::Fixed(_) = self.spec.windows {
            columns.push(Values::Integers(windows.iter().map(|window| window.start.as_micros()).collect()).into());
            columns.push(Values::Integers(windows.iter().map(|window| window.end.as_micros()).collect()).into());
        }
        let next_columns = self.columns.iter().map(ColumnBuilder::with_same_room).collect();
        columns.append(&mut std::mem::replace(&mut self.columns, next_columns));
        if self.spec.has_rank {
            columns.push(Values::Integers(ranks).into());
        }
        self.bytes = 0;
        let stamps = windows.iter().map(|window| Stamp::derived(result_time(window))).collect();
        self.out.send(Batch::new(columns, stamps, self.kind));
    }
}

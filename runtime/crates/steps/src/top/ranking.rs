//! A ranking: the best rows of one key and window, in order, as bytes. Checkpoints store this encoding.
//!
//! Each row is two blobs: its sort key, and its values. Rows with equal sort keys are ordered by their values, so a
//! ranking does not depend on the order in which its rows arrived.

use std::cmp::Ordering;

use streamhost_data::row::{self, read_blob, write_blob};
use streamhost_data::{Batch, Packed, sort_key};

/// How many rows a ranking keeps.
#[derive(Clone, Copy)]
pub struct Cutoff {
    pub rows: usize,
    /// Whether it also keeps the rows whose sort key equals that of the last.
    pub keeps_ties: bool,
}

#[derive(Clone, Copy)]
pub struct RankedRow<'a> {
    pub sort_key: &'a [u8],
    pub values: &'a [u8],
    /// Both blobs, as the ranking has them.
    encoded: &'a [u8],
}

impl RankedRow<'_> {
    #[inline]
    fn compare(&self, other: &Self) -> Ordering {
        self.sort_key.cmp(other.sort_key).then_with(|| compare_encoded(self.values, other.values))
    }
}

fn compare_encoded(mut one: &[u8], mut other: &[u8]) -> Ordering {
    let pairs = std::iter::from_fn(|| row::decode(&mut one).zip(row::decode(&mut other)));
    first_difference(pairs.map(|(one, other)| sort_key::compare(one, other)))
}

fn first_difference(mut orders: impl Iterator<Item = Ordering>) -> Ordering {
    orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
}

/// The rows of a ranking, best first.
#[inline]
pub fn rows(mut ranking: &[u8]) -> impl Iterator<Item = RankedRow<'_>> {
    std::iter::from_fn(move || {
        let start = ranking;
        let sort_key = read_blob(&mut ranking)?;
        let values = read_blob(&mut ranking)?;
        Some(RankedRow { sort_key, values, encoded: &start[..start.len() - ranking.len()] })
    })
}

/// Ranks the rows of one batch.
pub struct Ranker<'a> {
    batch: &'a Batch,
    sort_keys: &'a Packed,
    cutoff: Cutoff,
    /// The encoded values of the row in hand.
    values: Vec<u8>,
    all_columns: Vec<usize>,
}

impl<'a> Ranker<'a> {
    pub fn new(batch: &'a Batch, sort_keys: &'a Packed, cutoff: Cutoff) -> Self {
        Self { batch, sort_keys, cutoff, values: Vec::new(), all_columns: (0..batch.columns.len()).collect() }
    }

    /// Appends the ranking of these rows to `out`, and leaves `rows` in any order.
    #[inline]
    pub fn rank(&mut self, rows: &mut [u32], out: &mut Vec<u8>) {
        let kept = if rows.len() > self.cutoff.rows { self.move_best_to_front(rows) } else { rows.len() };
        let best = &mut rows[..kept];
        best.sort_unstable_by(|one, other| self.compare(*one, *other));
        for row in best {
            self.values.clear();
            row::encode_row(self.batch, &self.all_columns, *row as usize, &mut self.values);
            write_blob(self.sort_key(*row), out);
            write_blob(&self.values, out);
        }
    }

    /// Returns how many rows make the cut.
    fn move_best_to_front(&self, rows: &mut [u32]) -> usize {
        let mut kept = self.cutoff.rows;
        let (_, last, _) = rows.select_nth_unstable_by(kept - 1, |one, other| self.compare(*one, *other));
        if self.cutoff.keeps_ties {
            let last_key = self.sort_key(*last);
            for place in self.cutoff.rows..rows.len() {
                if self.sort_key(rows[place]) == last_key {
                    rows.swap(kept, place);
                    kept += 1;
                }
            }
        }
        kept
    }

    #[inline]
    fn sort_key(&self, row: u32) -> &'a [u8] {
        self.sort_keys.get(row as usize)
    }

    #[inline]
    fn compare(&self, one: u32, other: u32) -> Ordering {
        self.sort_key(one).cmp(self.sort_key(other)).then_with(|| {
            let columns = self.batch.columns.iter();
            first_difference(
                columns.map(|column| sort_key::compare(column.get(one as usize), column.get(other as usize))),
            )
        })
    }
}

/// Writes the ranking of the rows of two rankings to `out`. Returns whether that has any of the `new` rows.
pub fn merge(held: &[u8], new: &[u8], cutoff: Cutoff, out: &mut Vec<u8>) -> bool {
    out.clear();
    let mut held = rows(held).peekable();
    let mut new = rows(new).peekable();
    let mut has_new_row = false;
    let mut last_key: &[u8] = &[];
    for place in 0.. {
        let better_new = new.next_if(|new| held.peek().is_none_or(|held| new.compare(held).is_lt()));
        let Some(row) = better_new.or_else(|| held.next()) else { break };
        let makes_cut = place < cutoff.rows || (cutoff.keeps_ties && row.sort_key == last_key);
        if !makes_cut {
            break;
        }
        has_new_row |= better_new.is_some();
        last_key = row.sort_key;
        out.extend_from_slice(row.encoded);
    }
    has_new_row
}

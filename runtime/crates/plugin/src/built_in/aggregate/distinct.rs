//! The state of an exact `count(distinct x)`.
//!
//! A state is copied whole whenever it changes, so it must not hold every value. It holds values only until it reaches
//! the owner of its key. The window step then stores each new value as an entry of its own, and leaves a count here.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use streamhost_data::{Value, row};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct DistinctValues {
    /// The encoded values that have not been stored yet, one after the other. They may repeat.
    #[serde(with = "serde_bytes")]
    unstored: Vec<u8>,
    /// How many values have been stored in each place.
    pub stored: BTreeMap<Place, i64>,
}

/// Where some values are stored, and where else they already were at that moment.
///
/// A sliding window merges the states of several panes, and must count a value once. It counts it in the pane that got
/// it first, which is the pane for which neither neighbour lies in the window.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Place {
    /// The number of a pane, or of a session's set of values.
    pub at: i64,
    /// The nearest earlier pane that had the values.
    pub earlier: Option<i64>,
    /// The nearest later pane that had the values.
    pub later: Option<i64>,
}

impl DistinctValues {
    #[inline]
    pub(super) fn add(&mut self, value: Value<'_>) {
        row::encode(value, &mut self.unstored);
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.unstored.extend(other.unstored);
        for (place, count) in other.stored {
            *self.stored.entry(place).or_default() += count;
        }
    }

    /// Hands each value that is not stored yet to `store`, as bytes. That returns the value's place if it was new there.
    pub fn store_with(&mut self, mut store: impl FnMut(&[u8]) -> Option<Place>) {
        let unstored = std::mem::take(&mut self.unstored);
        let mut rest = &unstored[..];
        loop {
            let start = rest;
            if row::decode(&mut rest).is_none() {
                return;
            }
            if let Some(place) = store(&start[..start.len() - rest.len()]) {
                *self.stored.entry(place).or_default() += 1;
            }
        }
    }

    pub(super) fn count(&self) -> i64 {
        let (Some(first), Some(last)) = (self.stored.keys().next(), self.stored.keys().next_back()) else { return 0 };
        let is_in_window = |pane: i64| (first.at..=last.at).contains(&pane);
        let is_first = |place: &Place| !place.earlier.into_iter().chain(place.later).any(is_in_window);
        self.stored.iter().filter(|(place, _)| is_first(place)).map(|(_, count)| count).sum()
    }
}

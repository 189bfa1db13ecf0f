//! A list of byte strings in one contiguous buffer.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::short;

/// Byte strings concatenated in `data`, with each one's end offset in `ends`.
///
/// Invariant: `ends` never decreases, and its last item is the length of `data`. A 32-bit offset reaches only 4 GiB, so
/// code that adds items must bound their total size, for example with [`super::BatchLimits`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Packed {
    pub ends: Vec<u32>,
    // With `serde_bytes`, postcard writes the same bytes as for any `Vec<u8>`, but in one copy.
    #[serde(with = "serde_bytes")]
    pub data: Vec<u8>,
}

impl Packed {
    pub fn with_capacity(items: usize, bytes: usize) -> Self {
        Self { ends: Vec::with_capacity(items), data: Vec::with_capacity(bytes) }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn get(&self, index: usize) -> &[u8] {
        &self.data[self.item_range(index)]
    }

    /// The range of `data` that holds an item.
    #[inline(always)]
    pub fn item_range(&self, index: usize) -> Range<usize> {
        let start = if index == 0 { 0 } else { self.ends[index - 1] };
        start as usize..self.ends[index] as usize
    }

    /// The total length of one or more consecutive items.
    #[inline]
    pub fn bytes_of(&self, items: Range<usize>) -> usize {
        self.ends[items.end - 1] as usize - self.item_range(items.start).start
    }

    #[inline(always)]
    pub fn push(&mut self, item: &[u8]) {
        short::extend(&mut self.data, item);
        self.end_item();
    }

    /// Finishes an item, made of the bytes appended to `data` since the previous item.
    #[inline]
    pub fn end_item(&mut self) {
        self.ends.push(self.data.len() as u32);
    }

    #[inline]
    pub fn truncate(&mut self, items: usize) {
        self.ends.truncate(items);
        self.data.truncate(self.ends.last().map_or(0, |end| *end as usize));
    }

    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        (0..self.len()).map(|index| self.get(index))
    }

    /// The given items, in the given order.
    pub fn gather(&self, indexes: &[u32]) -> Self {
        let mut end = 0;
        let end_after = |index: &u32| {
            end += self.item_range(*index as usize).len() as u32;
            end
        };
        let ends = indexes.iter().map(end_after).collect();
        let mut data = vec![0; end as usize + short::BLOCK_BYTES];
        let mut start = 0;
        for &index in indexes {
            let item = self.item_range(index as usize);
            short::overwrite(&mut data[start..], &self.data[item.start..], item.len());
            start += item.len();
        }
        data.truncate(start);
        Self { ends, data }
    }

    pub fn has_empty_item(&self) -> bool {
        let later_ends = self.ends.iter().skip(1);
        // With no early exit, the comparisons are vectorized.
        self.ends
            .iter()
            .zip(later_ends)
            .fold(self.ends.first() == Some(&0), |found, (start, end)| found | (start == end))
    }

    /// Whether the invariant holds. Check this before using a list that came from a plugin or from disk.
    pub fn is_valid(&self) -> bool {
        self.ends.is_sorted() && self.ends.last().map_or(0, |end| *end as usize) == self.data.len()
    }
}

impl<'a> FromIterator<&'a [u8]> for Packed {
    fn from_iter<I: IntoIterator<Item = &'a [u8]>>(items: I) -> Self {
        let mut packed = Self::default();
        for item in items {
            packed.push(item);
        }
        packed
    }
}

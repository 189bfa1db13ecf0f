//! A column of blobs that has few distinct values, such as one that a lookup adds.
//!
//! Each row holds the code of its value. Gathering, hashing and comparing rows then needs only the codes.

use std::collections::HashMap;
use std::sync::OnceLock;

use arrow_array::{Array, LargeBinaryArray, UInt32Array};
use arrow_buffer::NullBuffer;

use crate::column::{blob_array, gather_blobs};
use crate::{Column, short};

/// Every batch that is gathered from a column keeps its whole dictionary in memory, so a dictionary is small.
const MAX_VALUES: usize = 4096;
const MAX_VALUE_BYTES: usize = 1 << 20;

#[derive(Clone, Debug)]
pub struct DictionaryColumn {
    /// A null row has the code of the empty string.
    codes: UInt32Array,
    /// The value of each code. No two are the same.
    values: LargeBinaryArray,
    /// The results of [`Self::blob_bytes`] and [`Self::expanded`], once they have been needed.
    blob_bytes: OnceLock<usize>,
    expanded: OnceLock<LargeBinaryArray>,
}

impl DictionaryColumn {
    /// Returns `None` if the distinct values are too many or too large.
    pub(crate) fn encode(blobs: &LargeBinaryArray) -> Option<Self> {
        let mut code_of_value = HashMap::new();
        let mut offsets = vec![0];
        let mut bytes = Vec::new();
        let mut codes = Vec::new();
        for value in blobs.iter().map(Option::unwrap_or_default) {
            let next_code = code_of_value.len() as u32;
            let code = *code_of_value.entry(value).or_insert(next_code);
            if code == next_code {
                if code_of_value.len() > MAX_VALUES || bytes.len() + value.len() > MAX_VALUE_BYTES {
                    return None;
                }
                bytes.extend_from_slice(value);
                offsets.push(bytes.len() as i64);
            }
            codes.push(code);
        }
        // With the padding, even the last value can be copied as one block.
        bytes.extend_from_slice(&[0; short::BLOCK_BYTES]);
        Some(Self::new(UInt32Array::new(codes.into(), blobs.nulls().cloned()), blob_array(offsets, bytes, None)))
    }

    fn new(codes: UInt32Array, values: LargeBinaryArray) -> Self {
        Self { codes, values, blob_bytes: OnceLock::new(), expanded: OnceLock::new() }
    }

    /// Other rows, with the same dictionary.
    pub(crate) fn with_codes(&self, codes: UInt32Array) -> Self {
        Self::new(codes, self.values.clone())
    }

    #[inline]
    pub fn codes(&self) -> &UInt32Array {
        &self.codes
    }

    /// A column with the value of each code.
    pub fn distinct_values(&self) -> Column {
        Column::Blobs(self.values.clone())
    }

    /// Every code is below this.
    pub(crate) fn code_count(&self) -> usize {
        self.values.len()
    }

    #[inline]
    pub(crate) fn nulls(&self) -> Option<&NullBuffer> {
        self.codes.nulls()
    }

    #[inline]
    pub(crate) fn value(&self, row: usize) -> &[u8] {
        self.values.value(self.codes.value(row) as usize)
    }

    /// The total length of the rows' values.
    pub(crate) fn blob_bytes(&self) -> usize {
        let offsets = self.values.value_offsets();
        let length_of = |code: &u32| (offsets[*code as usize + 1] - offsets[*code as usize]) as usize;
        *self.blob_bytes.get_or_init(|| self.codes.values().iter().map(length_of).sum())
    }

    /// The same rows, each with a copy of its value.
    pub(crate) fn expanded(&self) -> &LargeBinaryArray {
        self.expanded.get_or_init(|| gather_blobs(&self.values, self.codes.values(), self.nulls().cloned()))
    }
}

impl PartialEq for DictionaryColumn {
    fn eq(&self, other: &Self) -> bool {
        self.expanded() == other.expanded()
    }
}

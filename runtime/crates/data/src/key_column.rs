//! Hashes and compares the values of a key a column at a time, without encoding a key for each row.

use std::borrow::Cow;

use arrow_array::LargeBinaryArray;

use crate::{Column, Values, row, short};

/// The hash of a null.
const NULL_HASH: u64 = 0x6e75_6c6c;

/// One column of a key. Two of its values are the same exactly if [`row::encode`] gives them the same bytes.
pub struct KeyColumn<'a>(Cow<'a, Column>);

impl<'a> KeyColumn<'a> {
    pub fn new(column: &'a Column) -> Self {
        Self(match column {
            Column::Integers(_) | Column::Blobs(_) | Column::Dictionary(_) => Cow::Borrowed(column),
            Column::Floats(_) | Column::Booleans(_) | Column::Decimals(_) => {
                Cow::Owned(Values::Blobs(row::encode_columns(std::iter::once(column), column.len())).into())
            }
        })
    }

    fn values(&self) -> KeyValues<'_> {
        match &*self.0 {
            Column::Dictionary(dictionary) => KeyValues::Codes(dictionary.codes().values()),
            Column::Blobs(array) => KeyValues::Blobs(Blobs::of(array)),
            column => KeyValues::Integers(column.integers().unwrap_or_default()),
        }
    }

    /// Mixes each row's value into its hash. The hash is not stable between releases.
    pub fn mix_into(&self, hashes: &mut [u64]) {
        match self.values() {
            KeyValues::Integers(integers) => self.mix_values_into(hashes, |row| integers[row] as u64),
            KeyValues::Codes(codes) => self.mix_values_into(hashes, |row| codes[row].into()),
            KeyValues::Blobs(blobs) => self.mix_values_into(hashes, |row| blobs.quick_hash(row)),
        }
    }

    #[inline(never)]
    fn mix_values_into(&self, hashes: &mut [u64], hash_of: impl Fn(usize) -> u64) {
        let nulls = self.0.nulls();
        for (row, hash) in hashes.iter_mut().enumerate() {
            let is_null = nulls.is_some_and(|nulls| nulls.is_null(row));
            *hash = short::hash_pair(*hash, if is_null { NULL_HASH } else { hash_of(row) });
        }
    }

    pub fn are_same(&self, one: usize, other: usize) -> bool {
        self.0.get(one) == self.0.get(other)
    }

    /// Whether each row has the same value as the row that `others` names for it.
    pub fn all_same(&self, others: &[u32]) -> bool {
        match self.values() {
            KeyValues::Integers(integers) => {
                self.all_values_same(others, |one, other| integers[one] == integers[other])
            }
            KeyValues::Codes(codes) => self.all_values_same(others, |one, other| codes[one] == codes[other]),
            KeyValues::Blobs(blobs) => self.all_values_same(others, |one, other| blobs.are_same(one, other)),
        }
    }

    #[inline(never)]
    fn all_values_same(&self, others: &[u32], are_same: impl Fn(usize, usize) -> bool) -> bool {
        let mut pairs = others.iter().map(|other| *other as usize).enumerate();
        match self.0.nulls() {
            None => pairs.all(|(row, other)| are_same(row, other)),
            Some(nulls) => pairs.all(|(row, other)| match (nulls.is_null(row), nulls.is_null(other)) {
                (false, false) => are_same(row, other),
                (is_null, is_other_null) => is_null == is_other_null,
            }),
        }
    }
}

enum KeyValues<'a> {
    Integers(&'a [i64]),
    Codes(&'a [u32]),
    Blobs(Blobs<'a>),
}

#[derive(Clone, Copy)]
struct Blobs<'a> {
    offsets: &'a [i64],
    bytes: &'a [u8],
}

impl<'a> Blobs<'a> {
    fn of(array: &'a LargeBinaryArray) -> Self {
        Self { offsets: array.value_offsets(), bytes: array.value_data() }
    }

    /// A row's bytes, followed by those of the later rows.
    #[inline(always)]
    fn bytes_from(self, row: usize) -> &'a [u8] {
        &self.bytes[self.offsets[row] as usize..]
    }

    #[inline(always)]
    fn length(self, row: usize) -> usize {
        (self.offsets[row + 1] - self.offsets[row]) as usize
    }

    #[inline(always)]
    fn quick_hash(self, row: usize) -> u64 {
        short::quick_hash(self.bytes_from(row), self.length(row))
    }

    #[inline(always)]
    fn are_same(self, one: usize, other: usize) -> bool {
        let length = self.length(one);
        length == self.length(other) && short::starts_same(self.bytes_from(one), self.bytes_from(other), length)
    }
}

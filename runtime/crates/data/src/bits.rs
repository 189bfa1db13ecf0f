//! A growable bitmap.

use serde::{Deserialize, Serialize};

/// Bits in bytes, least significant first. Bits past the end read as unset, so a bitmap with none set needs no memory.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Bits(pub Vec<u8>);

impl Bits {
    #[inline]
    pub fn get(&self, index: usize) -> bool {
        self.0.get(index / 8).is_some_and(|byte| byte >> (index % 8) & 1 == 1)
    }

    #[inline]
    pub fn set(&mut self, index: usize) {
        if self.0.len() <= index / 8 {
            self.0.resize(index / 8 + 1, 0);
        }
        self.0[index / 8] |= 1 << (index % 8);
    }

    pub fn set_range(&mut self, mut indexes: std::ops::Range<usize>) {
        if self.0.len() < indexes.end.div_ceil(8) {
            self.0.resize(indexes.end.div_ceil(8), 0);
        }
        while !indexes.is_empty() {
            let first_bit = indexes.start % 8;
            let bits = indexes.len().min(8 - first_bit);
            self.0[indexes.start / 8] |= u8::MAX >> (8 - bits) << first_bit;
            indexes.start += bits;
        }
    }

    #[inline]
    pub fn unset(&mut self, index: usize) {
        if let Some(byte) = self.0.get_mut(index / 8) {
            *byte &= !(1 << (index % 8));
        }
    }

    /// The indexes of the set bits, in ascending order.
    pub fn ones(&self) -> impl Iterator<Item = usize> + '_ {
        self.0.iter().enumerate().flat_map(|(at, byte)| {
            let mut rest = *byte;
            std::iter::from_fn(move || {
                let bit = std::num::NonZero::new(rest)?.trailing_zeros() as usize;
                rest &= rest - 1;
                Some(at * 8 + bit)
            })
        })
    }

    /// How many bits are set.
    pub fn count(&self) -> usize {
        self.0.iter().map(|byte| byte.count_ones() as usize).sum()
    }
}

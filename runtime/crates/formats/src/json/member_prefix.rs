//! A member's prefix is the bytes between the previous value of an object and the member's own, such as `, "speed": `.
//!
//! Records mostly repeat their names, order and spacing, so prefixes are cached. Bytes that equal a cached prefix need
//! no parsing: they are as valid as that prefix was, and they name the same member.

use super::walk::NameMatch;
use crate::decode::wide::{Baseline, Simd, WIDE};

/// A longer prefix is parsed every time.
pub const MAX_BYTES: usize = 2 * WIDE;

#[derive(Clone, Copy)]
pub struct MemberPrefix {
    blocks: [[u8; WIDE]; 2],
    /// A mask of the bytes of `blocks` that belong to the prefix.
    used: u64,
    pub length: usize,
    /// The node that the member's name matches, if it matches a declared path.
    pub node: Option<NameMatch>,
}

impl MemberPrefix {
    pub fn new(bytes: &[u8], node: Option<NameMatch>) -> Self {
        let mut prefix = Self { blocks: [[0; WIDE]; 2], used: 0, length: bytes.len(), node };
        if (1..=MAX_BYTES).contains(&bytes.len()) {
            prefix.blocks.as_flattened_mut()[..bytes.len()].copy_from_slice(bytes);
            prefix.used = u64::MAX >> (MAX_BYTES - bytes.len());
        }
        prefix
    }

    /// Whether the bytes at `at` start with this prefix.
    #[inline(always)]
    pub fn matches_at(&self, bytes: &[u8], at: usize) -> bool {
        match bytes.get(at..at + MAX_BYTES).and_then(<[u8]>::first_chunk) {
            Some(window) => self.starts(window, Baseline),
            None => {
                let prefix = self.blocks.as_flattened().get(..self.length);
                prefix.is_some() && prefix == bytes.get(at..at + self.length)
            }
        }
    }

    /// Whether the window starts with this prefix.
    #[inline(always)]
    pub fn starts(&self, window: &[u8; MAX_BYTES], simd: impl Simd) -> bool {
        let (found, _) = window.as_chunks();
        let first_half = simd.equal_mask(&found[0], &self.blocks[0]);
        if self.length <= WIDE {
            return self.used as u32 & !first_half == 0;
        }
        let equal_bytes = u64::from(first_half) | u64::from(simd.equal_mask(&found[1], &self.blocks[1])) << WIDE;
        self.length <= MAX_BYTES && self.used & !equal_bytes == 0
    }
}

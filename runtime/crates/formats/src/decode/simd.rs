//! Compares sixteen bytes at once. Each result is a mask with one bit for each byte, and the lowest bit is the first.
//!
//! SSE2 is part of every x86-64 processor, so there is nothing to choose at run time and every call inlines.

#[cfg(not(all(target_arch = "x86_64", target_feature = "sse2")))]
pub use portable::Block;
#[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
pub use sse2::Block;

pub const WIDTH: usize = 16;

#[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
mod sse2 {
    use std::arch::x86_64::{
        __m128i, _mm_cmpeq_epi8, _mm_cmplt_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_or_si128, _mm_set1_epi8,
    };

    #[derive(Clone, Copy)]
    pub struct Block(__m128i);

    impl Block {
        #[inline(always)]
        pub fn load(bytes: &[u8; super::WIDTH]) -> Self {
            // SAFETY: the reference covers the sixteen bytes that are read, and this load needs no alignment.
            Self(unsafe { _mm_loadu_si128(bytes.as_ptr().cast()) })
        }

        /// The block with `bits` set in each byte.
        #[inline(always)]
        pub fn with_bits(self, bits: u8) -> Self {
            // SAFETY: these need only SSE2, without which this module is not compiled.
            Self(unsafe { _mm_or_si128(self.0, _mm_set1_epi8(bits as i8)) })
        }

        /// A mask of the bytes that are equal in the two blocks.
        #[inline(always)]
        pub fn equal_mask(self, other: Self) -> u32 {
            // SAFETY: these need only SSE2, without which this module is not compiled.
            unsafe { _mm_movemask_epi8(_mm_cmpeq_epi8(self.0, other.0)) as u32 }
        }

        /// A mask of the quotes, backslashes, control characters and bytes that are not ASCII. Text with none of those
        /// needs no unescaping and no check of its encoding.
        #[inline(always)]
        pub fn string_stops(self) -> u32 {
            // SAFETY: these need only SSE2, without which this module is not compiled.
            unsafe {
                let quotes = _mm_cmpeq_epi8(self.0, _mm_set1_epi8(b'"' as i8));
                let backslashes = _mm_cmpeq_epi8(self.0, _mm_set1_epi8(b'\\' as i8));
                // The comparison is signed, so a byte that is not ASCII counts as negative.
                let controls = _mm_cmplt_epi8(self.0, _mm_set1_epi8(0x20));
                _mm_movemask_epi8(_mm_or_si128(_mm_or_si128(quotes, backslashes), controls)) as u32
            }
        }
    }
}

/// The same operations on two 64-bit words, for other processors.
#[cfg(any(test, not(all(target_arch = "x86_64", target_feature = "sse2"))))]
mod portable {
    const ONES: u64 = 0x0101_0101_0101_0101;

    #[derive(Clone, Copy)]
    pub struct Block(u128);

    impl Block {
        #[inline(always)]
        pub fn load(bytes: &[u8; super::WIDTH]) -> Self {
            Self(u128::from_le_bytes(*bytes))
        }

        #[inline(always)]
        pub fn with_bits(self, bits: u8) -> Self {
            Self(self.0 | u128::from_le_bytes([bits; super::WIDTH]))
        }

        #[inline(always)]
        pub fn equal_mask(self, other: Self) -> u32 {
            Self(self.0 ^ other.0).mask(zeros)
        }

        #[inline(always)]
        pub fn string_stops(self) -> u32 {
            let quotes_and_backslashes = |word: u64| zeros(word ^ (ONES * 0x22)) | zeros(word ^ (ONES * 0x5c));
            self.mask(|word| quotes_and_backslashes(word) | zeros(word & (ONES * 0xe0)) | (word & (ONES * 0x80)))
        }

        /// Applies `test` to each word, and gathers the top bit of each byte of the results into a mask.
        #[inline(always)]
        fn mask(self, test: impl Fn(u64) -> u64) -> u32 {
            let gather = |word: u64| ((test(word) >> 7).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u32;
            gather(self.0 as u64) | (gather((self.0 >> 64) as u64) << 8)
        }
    }

    /// Sets the top bit of each byte that is zero, and clears all other bits. No sum carries into the next byte.
    #[inline(always)]
    fn zeros(word: u64) -> u64 {
        const LOW: u64 = ONES * 0x7f;
        !(((word & LOW) + LOW) | word | LOW)
    }
}

impl Block {
    /// A mask of the bytes that equal `byte`.
    #[inline(always)]
    pub fn find(self, byte: u8) -> u32 {
        self.equal_mask(Self::load(&[byte; WIDTH]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_paths_agree_with_a_plain_loop() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5_000 {
            let a: [u8; WIDTH] = std::array::from_fn(|_| random.u8(..));
            let b = a.map(|byte| if random.bool() { byte } else { byte ^ (1 << random.u8(..8)) });
            let mask = |test: &dyn Fn(usize) -> bool| (0..WIDTH).map(|at| u32::from(test(at)) << at).sum::<u32>();
            let equal = mask(&|at| a[at] == b[at]);
            let stops = mask(&|at| matches!(a[at], b'"' | b'\\' | ..0x20 | 0x80..));
            assert_eq!((Block::load(&a).equal_mask(Block::load(&b)), Block::load(&a).string_stops()), (equal, stops));
            let folded = a.map(|byte| byte | 0x20);
            assert_eq!(Block::load(&a).with_bits(0x20).equal_mask(Block::load(&folded)), 0xffff);
            let a = portable::Block::load(&a);
            let b = portable::Block::load(&b);
            assert_eq!((a.equal_mask(b), a.string_stops()), (equal, stops));
            assert_eq!(a.with_bits(0x20).equal_mask(portable::Block::load(&folded)), 0xffff);
        }
    }
}

//! Compares 32 bytes at once, with the widest instructions that the processor has. Masks are as in [`super::simd`].
//!
//! A loop that is generic over [`Simd`] is compiled once for each kind of processor, and [`with_widest`] chooses.

use super::simd::{Block, WIDTH};

pub const WIDE: usize = 2 * WIDTH;

pub trait Simd: Copy {
    /// A mask of the bytes that are equal in the two arrays.
    fn equal_mask(self, one: &[u8; WIDE], other: &[u8; WIDE]) -> u32;

    /// See [`Block::string_stops`].
    fn string_stops(self, bytes: &[u8; WIDE]) -> u32;
}

/// What every processor can do.
#[derive(Clone, Copy)]
pub struct Baseline;

#[inline(always)]
fn half(bytes: &[u8; WIDE], index: usize) -> Block {
    Block::load(&bytes.as_chunks().0[index])
}

impl Simd for Baseline {
    #[inline(always)]
    fn equal_mask(self, one: &[u8; WIDE], other: &[u8; WIDE]) -> u32 {
        half(one, 0).equal_mask(half(other, 0)) | half(one, 1).equal_mask(half(other, 1)) << WIDTH
    }

    #[inline(always)]
    fn string_stops(self, bytes: &[u8; WIDE]) -> u32 {
        half(bytes, 0).string_stops() | half(bytes, 1).string_stops() << WIDTH
    }
}

/// Evaluates an expression with the widest [`Simd`] that the processor has. All that the expression calls must be
/// inlined into it, or it is compiled without the wider instructions.
macro_rules! with_widest {
    (|$simd:ident| $body:expr) => {
        'chosen: {
            #[cfg(target_arch = "x86_64")]
            if let Some($simd) = $crate::decode::wide::Avx2::detect() {
                break 'chosen $simd.enable(
                    #[inline(always)]
                    || $body,
                );
            }
            let $simd = $crate::decode::wide::Baseline;
            $body
        }
    };
}
pub(crate) use with_widest;

#[cfg(target_arch = "x86_64")]
pub use avx2::Avx2;

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::{
        __m256i, _mm256_cmpeq_epi8, _mm256_cmpgt_epi8, _mm256_loadu_si256, _mm256_movemask_epi8, _mm256_or_si256,
        _mm256_set1_epi8,
    };

    use super::{Simd, WIDE};

    /// Proof that the processor has AVX2, and the instructions for counting bits that came with it.
    #[derive(Clone, Copy)]
    pub struct Avx2(());

    impl Avx2 {
        #[inline]
        pub fn detect() -> Option<Self> {
            let is_present = is_x86_feature_detected!("avx2")
                && is_x86_feature_detected!("bmi1")
                && is_x86_feature_detected!("bmi2")
                && is_x86_feature_detected!("popcnt");
            is_present.then_some(Self(()))
        }

        /// Runs `work` in a function that is compiled for such processors.
        #[inline(always)]
        pub fn enable<R>(self, work: impl FnOnce() -> R) -> R {
            #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
            fn run<R>(work: impl FnOnce() -> R) -> R {
                work()
            }
            // SAFETY: `self` exists only if the processor has these features.
            unsafe { run(work) }
        }

        #[inline(always)]
        fn load(self, bytes: &[u8; WIDE]) -> __m256i {
            // SAFETY: `self` proves AVX2. The reference covers the bytes that are read, and this load needs no alignment.
            unsafe { _mm256_loadu_si256(bytes.as_ptr().cast()) }
        }
    }

    impl Simd for Avx2 {
        #[inline(always)]
        fn equal_mask(self, one: &[u8; WIDE], other: &[u8; WIDE]) -> u32 {
            // SAFETY: `self` proves AVX2.
            unsafe { _mm256_movemask_epi8(_mm256_cmpeq_epi8(self.load(one), self.load(other))) as u32 }
        }

        #[inline(always)]
        fn string_stops(self, bytes: &[u8; WIDE]) -> u32 {
            let bytes = self.load(bytes);
            // SAFETY: `self` proves AVX2.
            unsafe {
                let quotes = _mm256_cmpeq_epi8(bytes, _mm256_set1_epi8(b'"' as i8));
                let backslashes = _mm256_cmpeq_epi8(bytes, _mm256_set1_epi8(b'\\' as i8));
                // The comparison is signed, so a byte that is not ASCII counts as negative.
                let controls = _mm256_cmpgt_epi8(_mm256_set1_epi8(0x20), bytes);
                _mm256_movemask_epi8(_mm256_or_si256(_mm256_or_si256(quotes, backslashes), controls)) as u32
            }
        }
    }
}

#[test]
fn the_widest_instructions_agree_with_the_baseline() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..5_000 {
        let a: [u8; WIDE] = std::array::from_fn(|_| random.u8(..));
        let b = a.map(|byte| if random.bool() { byte } else { byte ^ (1 << random.u8(..8)) });
        let mask = |test: &dyn Fn(usize) -> bool| (0..WIDE).map(|at| u32::from(test(at)) << at).sum::<u32>();
        let expected = (mask(&|at| a[at] == b[at]), mask(&|at| matches!(a[at], b'"' | b'\\' | ..0x20 | 0x80..)));
        assert_eq!((Baseline.equal_mask(&a, &b), Baseline.string_stops(&a)), expected);
        assert_eq!(with_widest!(|simd| (simd.equal_mask(&a, &b), simd.string_stops(&a))), expected);
    }
}

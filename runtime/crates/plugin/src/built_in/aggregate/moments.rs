//! The variance of floats, from exact sums of the values and of their squares. It loses nothing to cancellation, and does
//! not depend on their order.

use std::collections::BTreeMap;

use num_bigint::BigInt;
use serde::{Deserialize, Serialize};

use super::sum::{FloatParts, UNIT_EXPONENT};

/// A square has twice the bits of a mantissa, and is summed in two halves of this many.
const HALF_BITS: u32 = f64::MANTISSA_DIGITS;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Moments {
    count: i64,
    /// By the shift that the values have in common.
    sums: BTreeMap<u16, Sums>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Sums {
    mantissas: i128,
    high_squares: u128,
    low_squares: u128,
}

/// Which measure of spread to give.
#[derive(Clone, Copy)]
pub struct Spread {
    /// Whether the values are a sample, whose variance is divided by one less than their count.
    pub of_sample: bool,
    /// Whether to give the standard deviation, and not the variance.
    pub is_root: bool,
}

impl Sums {
    fn add(&mut self, other: Self) {
        self.mantissas += other.mantissas;
        self.high_squares += other.high_squares;
        self.low_squares += other.low_squares;
    }
}

impl Moments {
    /// `number` must be finite.
    pub fn add(&mut self, number: f64) {
        self.count += 1;
        let FloatParts { mantissa, shift } = FloatParts::of(number);
        if mantissa != 0 {
            let square = u128::from(mantissa.unsigned_abs()).pow(2);
            let terms = Sums {
                mantissas: mantissa.into(),
                high_squares: square >> HALF_BITS,
                low_squares: square % (1 << HALF_BITS),
            };
            self.sums.entry(shift as u16).or_default().add(terms);
        }
    }

    pub fn merge(&mut self, other: Self) {
        self.count += other.count;
        for (shift, terms) in other.sums {
            self.sums.entry(shift).or_default().add(terms);
        }
    }

    /// `None` if there are too few values.
    pub fn spread(&self, Spread { of_sample, is_root }: Spread) -> Option<f64> {
        let degrees_of_freedom = Some(self.count - i64::from(of_sample)).filter(|degrees| *degrees > 0)?;
        let lowest = self.sums.keys().next().copied().unwrap_or(0);
        let mut sum = BigInt::ZERO;
        let mut squares = BigInt::ZERO;
        for (shift, terms) in &self.sums {
            let shift = usize::from(shift - lowest);
            sum += BigInt::from(terms.mantissas) << shift;
            squares += ((BigInt::from(terms.high_squares) << HALF_BITS) + terms.low_squares) << (2 * shift);
        }
        let exact = squares * self.count - sum.pow(2);

        // The variance is `ratio * unit^2`. An even number of bits is dropped, so that the unit is a power of two.
        let dropped_bits = exact.bits().saturating_sub(u64::BITS.into()).next_multiple_of(2);
        let leading_bits = (exact >> dropped_bits).iter_u64_digits().next().unwrap_or(0);
        let ratio = leading_bits as f64 / (self.count as f64 * degrees_of_freedom as f64);
        let unit = (dropped_bits as f64 / 2.0 + f64::from(i32::from(lowest) + UNIT_EXPONENT)).exp2();
        Some(if is_root { ratio.sqrt() * unit } else { ratio * unit * unit })
    }
}

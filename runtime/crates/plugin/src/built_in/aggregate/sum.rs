//! A sum of floats that is rounded only once, at the end, and so does not depend on their order.

use serde::{Deserialize, Serialize};

const DIGIT_BITS: u32 = 16;
/// Every finite float is a whole multiple of two to this power.
pub const UNIT_EXPONENT: i32 = -1074;

/// A finite float, as `mantissa << shift` units.
pub struct FloatParts {
    pub mantissa: i64,
    pub shift: u32,
}

impl FloatParts {
    #[inline]
    pub fn of(number: f64) -> Self {
        let bits = number.abs().to_bits();
        let exponent = (bits >> 52) as u32;
        let fraction = (bits & ((1 << 52) - 1)) as i64;
        let magnitude = if exponent == 0 { fraction } else { fraction | 1 << 52 };
        Self { mantissa: if number < 0.0 { -magnitude } else { magnitude }, shift: exponent.saturating_sub(1) }
    }
}

/// Terms `(place, n)` in order of place, each worth `n << (DIGIT_BITS * place)` units. One float adds under 2^68 to one
/// term, which leaves room for 2^59 of them. Floats of a like size share a term.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ExactSum(Vec<(u8, i128)>);

impl ExactSum {
    /// `number` must be finite.
    pub fn add(&mut self, number: f64) {
        let FloatParts { mantissa, shift } = FloatParts::of(number);
        if mantissa != 0 {
            self.add_term((shift / DIGIT_BITS) as u8, i128::from(mantissa) << (shift % DIGIT_BITS));
        }
    }

    pub fn merge(&mut self, other: Self) {
        other.0.into_iter().for_each(|(place, term)| self.add_term(place, term));
    }

    fn add_term(&mut self, place: u8, term: i128) {
        match self.0.binary_search_by_key(&place, |&(place, _)| place) {
            Ok(at) => self.0[at].1 += term,
            Err(at) => self.0.insert(at, (place, term)),
        }
    }

    /// The nearest float, which is infinite if the sum is too large.
    pub fn rounded(&self) -> f64 {
        let Some(&(lowest, _)) = self.0.first() else { return 0.0 };
        let (sign, digits) = match self.digits(lowest, 1) {
            Some(digits) => (1.0, digits),
            None => (-1.0, self.digits(lowest, -1).unwrap_or_default()),
        };
        // Seven digits hold far more bits than a float. Those below matter only for breaking a tie.
        let length = digits.iter().rposition(|&digit| digit != 0).map_or(0, |top| top + 1);
        let (low, high) = digits[..length].split_at(length.saturating_sub(7));
        let high = high.iter().rev().fold(0, |high, &digit| high << DIGIT_BITS | u128::from(digit));
        let mantissa = (high | u128::from(low.iter().any(|&digit| digit != 0))) as f64;
        let exponent = (i32::from(lowest) + low.len() as i32) * DIGIT_BITS as i32 + UNIT_EXPONENT;
        // In two halves, since the whole power of two may be no normal float.
        let power = |exponent: i32| f64::from_bits(((exponent + 1023) as u64) << 52);
        sign * mantissa * power(exponent / 2) * power(exponent - exponent / 2)
    }

    /// The digits of `sign` times the sum, from the place `lowest` up, or `None` if that is negative.
    fn digits(&self, lowest: u8, sign: i128) -> Option<Vec<u16>> {
        let (mut terms, mut digits, mut carry) = (self.0.iter().peekable(), Vec::new(), 0);
        while terms.peek().is_some() || !matches!(carry, 0 | -1) {
            let here = usize::from(lowest) + digits.len();
            carry += terms.next_if(|(place, _)| usize::from(*place) <= here).map_or(0, |(_, term)| sign * term);
            digits.push(carry as u16);
            carry >>= DIGIT_BITS;
        }
        (carry == 0).then_some(digits)
    }
}

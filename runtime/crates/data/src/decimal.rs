//! Exact decimal numbers. A column holds each as an integer, and the column's type says where the point is.

use std::fmt;

/// The most digits of a decimal, before and after the point together.
pub const MAX_DIGITS: u8 = 38;

const POWERS_OF_TEN: [i128; MAX_DIGITS as usize + 1] = {
    let mut powers = [1; MAX_DIGITS as usize + 1];
    let mut exponent = 1;
    while exponent < powers.len() {
        powers[exponent] = powers[exponent - 1] * 10;
        exponent += 1;
    }
    powers
};

/// Exponents above [`MAX_DIGITS`] count as that.
#[inline]
pub fn power_of_ten(exponent: u8) -> i128 {
    POWERS_OF_TEN[usize::from(exponent.min(MAX_DIGITS))]
}

/// The number, if it has at most [`MAX_DIGITS`] digits.
#[inline]
pub fn fitting(unscaled: i128) -> Option<i128> {
    (unscaled.unsigned_abs() < power_of_ten(MAX_DIGITS).unsigned_abs()).then_some(unscaled)
}

/// Divides by a power of ten, and rounds a half away from zero.
pub fn drop_digits(unscaled: i128, digits: u8) -> i128 {
    if digits > MAX_DIGITS {
        return 0;
    }
    let divisor = power_of_ten(digits);
    let rounds_up = digits > 0 && (unscaled % divisor).abs() >= divisor / 2;
    unscaled / divisor + if rounds_up { unscaled.signum() } else { 0 }
}

/// The number `unscaled / 10^scale`. It is displayed with exactly `scale` decimals.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Decimal {
    pub unscaled: i128,
    pub scale: u8,
}

impl Decimal {
    /// Reads text that has no more decimals than `scale`, apart from zeros.
    pub fn parse(text: &[u8], scale: u8) -> Option<Self> {
        let scaled = DecimalText::parse(text)?.scaled(scale.into()).filter(|scaled| scaled.is_exact)?;
        Some(Self { unscaled: fitting(scaled.truncated)?, scale })
    }

    /// The unscaled value at another scale, rounded if that is smaller. `None` if it would have too many digits.
    #[inline]
    pub fn unscaled_at(self, scale: u8) -> Option<i128> {
        match scale.checked_sub(self.scale) {
            Some(added) => fitting(self.unscaled.checked_mul(power_of_ten(added))?),
            None => Some(drop_digits(self.unscaled, self.scale - scale)),
        }
    }

    /// The nearest float.
    #[inline]
    pub fn to_float(self) -> f64 {
        // Both operands are exact as floats, so the division rounds only once.
        if self.unscaled.unsigned_abs() < 1 << f64::MANTISSA_DIGITS && self.scale <= 18 {
            return self.unscaled as i64 as f64 / power_of_ten(self.scale) as i64 as f64;
        }
        self.to_string().parse().unwrap_or_default()
    }
}

impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(self.unscaled.unsigned_abs());
        let sign = if self.unscaled < 0 { "-" } else { "" };
        let scale = usize::from(self.scale);
        match digits.split_at(digits.len().saturating_sub(scale)) {
            (whole, "") => write!(f, "{sign}{whole}"),
            ("", fraction) => write!(f, "{sign}0.{fraction:0>scale$}"),
            (whole, fraction) => write!(f, "{sign}{whole}.{fraction}"),
        }
    }
}

/// A number such as `-12.50` or `1.6e1`, kept as the digits that it was written with.
pub struct DecimalText<'a> {
    negative: bool,
    whole: &'a [u8],
    fraction: &'a [u8],
    exponent: i64,
}

/// The result of [`DecimalText::scaled`].
pub struct Scaled {
    pub truncated: i128,
    /// With a half rounded away from zero.
    pub rounded: i128,
    /// Whether no fraction was cut off.
    pub is_exact: bool,
}

impl<'a> DecimalText<'a> {
    #[inline]
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        let digits = |text: &'a [u8]| text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count());
        let (negative, rest) = match text {
            [sign @ (b'-' | b'+'), rest @ ..] => (*sign == b'-', rest),
            _ => (false, text),
        };
        let (whole, rest) = digits(rest);
        let (fraction, rest) = rest.strip_prefix(b".").map_or((&[][..], rest), digits);
        let exponent = match rest {
            [] => 0,
            [b'e' | b'E', exponent @ ..] => str::from_utf8(exponent).ok()?.parse::<i32>().ok()?.into(),
            _ => return None,
        };
        (whole.len() + fraction.len() > 0).then_some(Self { negative, whole, fraction, exponent })
    }

    /// Multiplies the number by ten to the `power`. Returns `None` if the result overflows.
    #[inline]
    pub fn scaled(&self, power: i64) -> Option<Scaled> {
        let mut digits = self.whole.iter().chain(self.fraction).map(|digit| u128::from(digit - b'0'));
        let kept_digits = self.whole.len() as i64 + self.exponent + power;
        let mut magnitude = 0_u128;
        for _ in 0..kept_digits {
            match digits.next() {
                // Any other number soon overflows, but zero would loop for as long as a huge exponent says.
                None if magnitude == 0 => break,
                digit => magnitude = magnitude.checked_mul(10)?.checked_add(digit.unwrap_or(0))?,
            }
        }
        let rounds_up = kept_digits >= 0 && digits.clone().next().is_some_and(|digit| digit >= 5);
        let sign = if self.negative { -1 } else { 1 };
        let magnitude = i128::try_from(magnitude).ok()?;
        Some(Scaled {
            truncated: sign * magnitude,
            rounded: sign * magnitude.checked_add(rounds_up.into())?,
            is_exact: digits.all(|digit| digit == 0),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_has_exactly_the_scales_decimals_and_reads_back() {
        let largest = power_of_ten(MAX_DIGITS) - 1;
        for (unscaled, scale, text) in [
            (2935, 2, "29.35"),
            (-5, 2, "-0.05"),
            (0, 3, "0.000"),
            (1200, 0, "1200"),
            (-largest, 38, "-0.99999999999999999999999999999999999999"),
        ] {
            let decimal = Decimal { unscaled, scale };
            assert_eq!(decimal.to_string(), text);
            assert_eq!(Decimal::parse(text.as_bytes(), scale), Some(decimal));
        }
    }

    #[test]
    fn text_that_would_lose_a_digit_is_refused() {
        assert_eq!(Decimal::parse(b"1.2500", 2).map(|decimal| decimal.unscaled), Some(125));
        assert_eq!(Decimal::parse(b"1.251", 2), None);
        assert_eq!(Decimal::parse(b"1e36", 2), None);
    }

    #[test]
    fn a_half_rounds_away_from_zero() {
        let rounded = |unscaled| Decimal { unscaled, scale: 3 }.unscaled_at(2);
        assert_eq!([1234, 1235, -1235, 4].map(rounded), [123, 124, -124, 0].map(Some));
    }
}

//! Exact decimal numbers, such as amounts of money.

use std::fmt;
use std::iter::Sum;
use std::ops::{Add, AddAssign, Mul, Neg, Sub, SubAssign};
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::Error;

const OVERFLOW: &str = "a decimal has too many digits";

/// An exact number with `SCALE` digits after the point. `Decimal::<2>(1999)` is 19.99.
///
/// Arithmetic never rounds, and panics if it overflows. In settings, write one as a number or in quotes.
///
/// ```
/// use streamhost_sdk::Decimal;
///
/// let price: Decimal<2> = "19.99".parse()?;
/// assert_eq!((price * 3 + Decimal(1)).to_string(), "59.98");
/// # Ok::<(), streamhost_sdk::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Decimal<const SCALE: u8>(pub i128);

impl<const SCALE: u8> fmt::Display for Decimal<SCALE> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = format!("{:01$}", self.0.unsigned_abs(), usize::from(SCALE) + 1);
        let (whole, fraction) = digits.split_at(digits.len() - usize::from(SCALE));
        let sign = if self.0 < 0 { "-" } else { "" };
        let point = if SCALE > 0 { "." } else { "" };
        write!(f, "{sign}{whole}{point}{fraction}")
    }
}

/// Reads digits with at most `SCALE` of them after the point.
impl<const SCALE: u8> FromStr for Decimal<SCALE> {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        let missing_digits = usize::from(SCALE).checked_sub(fraction.len());
        let unscaled = missing_digits.filter(|_| !fraction.starts_with(['-', '+'])).and_then(|missing| {
            let digits: i128 = [whole, fraction].concat().parse().ok()?;
            digits.checked_mul(10_i128.checked_pow(missing as u32)?)
        });
        unscaled
            .map(Self)
            .ok_or_else(|| format!("expected a number with at most {SCALE} decimals, found `{text}`").into())
    }
}

/// State holds the integer, and JSON holds the text.
impl<const SCALE: u8> Serialize for Decimal<SCALE> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() { serializer.collect_str(self) } else { self.0.serialize(serializer) }
    }
}

impl<'de, const SCALE: u8> Deserialize<'de> for Decimal<SCALE> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if !deserializer.is_human_readable() {
            // A state's layout holds the names of its fields, so a name such as `0.00` ties the state to the scale.
            let fields = const { &["0.00000000000000000000000000000000000000".split_at(SCALE as usize + 2).0] };
            return deserializer.deserialize_struct("Decimal", fields, UnscaledVisitor).map(Self);
        }
        let json = serde_json::Value::deserialize(deserializer)?;
        json.as_str().map_or_else(|| json.to_string().parse(), str::parse).map_err(de::Error::custom)
    }
}

struct UnscaledVisitor;

impl<'de> de::Visitor<'de> for UnscaledVisitor {
    type Value = i128;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a decimal")
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut fields: A) -> Result<i128, A::Error> {
        fields.next_element()?.ok_or_else(|| de::Error::invalid_length(0, &self))
    }
}

impl<const SCALE: u8> Add for Decimal<SCALE> {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.checked_add(other.0).expect(OVERFLOW))
    }
}

impl<const SCALE: u8> Sub for Decimal<SCALE> {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0.checked_sub(other.0).expect(OVERFLOW))
    }
}

impl<const SCALE: u8> Mul<i64> for Decimal<SCALE> {
    type Output = Self;

    fn mul(self, factor: i64) -> Self {
        Self(self.0.checked_mul(factor.into()).expect(OVERFLOW))
    }
}

impl<const SCALE: u8> Neg for Decimal<SCALE> {
    type Output = Self;

    fn neg(self) -> Self {
        Self(0) - self
    }
}

impl<const SCALE: u8> AddAssign for Decimal<SCALE> {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl<const SCALE: u8> SubAssign for Decimal<SCALE> {
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

impl<const SCALE: u8> Sum for Decimal<SCALE> {
    fn sum<I: Iterator<Item = Self>>(terms: I) -> Self {
        terms.fold(Self(0), Add::add)
    }
}

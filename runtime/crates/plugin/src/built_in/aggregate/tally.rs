//! What is kept for one measure of one group.
//!
//! A tally is stored as its `TAG`, and then its fields in postcard. Changing either takes a new state version. Every tally
//! gives exactly the same result whatever the order in which its rows were added and merged.

use std::cmp::Ordering;

use arrow_buffer::i256;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use streamhost_data::decimal::{fitting, power_of_ten};
use streamhost_data::{Type, Value, varint};
use streamhost_expr::Vector;

use super::distinct::DistinctValues;
use super::histogram::Histogram;
use super::moments::{Moments, Spread};
use super::sketch::Sketch;
use super::sum::ExactSum;
use crate::built_in::scalar::Scalar;

/// Which of a tally's results is wanted.
#[derive(Clone, Copy)]
pub enum Reading {
    Plain,
    /// Of exact numbers with this scale, or of floats.
    Mean {
        scale: u8,
    },
    Percentile(f64),
    Spread(Spread),
}

/// The result does not fit its type.
pub struct Overflow;

/// How a tally is written in a state. Unless its type says otherwise, that is postcard.
pub trait Codec: Sized {
    fn write(&self, out: &mut Vec<u8>);

    /// Advances `state` past the tally. Returns `None` if that is malformed.
    fn read(state: &mut &[u8]) -> Option<Self>;
}

impl<T: Serialize + DeserializeOwned> Codec for T {
    #[inline]
    fn write(&self, out: &mut Vec<u8>) {
        // Appending to a vector cannot fail, and every tally's lengths are known.
        let _ = streamhost_data::append_postcard(self, out);
    }

    #[inline]
    fn read(state: &mut &[u8]) -> Option<Self> {
        let (tally, rest) = postcard::take_from_bytes(state).ok()?;
        *state = rest;
        Some(tally)
    }
}

pub trait Tally: Clone + Default + Codec + 'static {
    const TAG: u8;

    /// Adds one row of the measure's arguments. The first of them is not null there.
    fn add(&mut self, arguments: &[Vector], row: usize);

    fn merge(&mut self, other: Self);

    /// Merges the tally at the start of `state`, and advances `state` past it. Returns `None` if that is malformed.
    #[inline(always)]
    fn merge_encoded(&mut self, state: &mut &[u8]) -> Option<()> {
        self.merge(Self::read(state)?);
        Some(())
    }

    /// The value for a column of type `ty`.
    fn result(&self, reading: Reading, ty: Type) -> Result<Value<'_>, Overflow>;
}

#[inline]
fn value_at(arguments: &[Vector], argument: usize, row: usize) -> Value<'_> {
    arguments[argument].column.get(row)
}

fn finite(number: f64) -> Result<Value<'static>, Overflow> {
    if number.is_finite() { Ok(Value::Float(number)) } else { Err(Overflow) }
}

fn held_value<'a>(held: Option<&'a Scalar<'_>>, ty: Type) -> Result<Value<'a>, Overflow> {
    Ok(held.and_then(|held| held.value(ty)).unwrap_or(Value::Null))
}

#[derive(Clone, Default)]
pub struct Count(i64);

/// The same bytes as postcard's, which the compiler does not inline.
impl Codec for Count {
    #[inline(always)]
    fn write(&self, out: &mut Vec<u8>) {
        varint::write_signed(self.0, out);
    }

    #[inline(always)]
    fn read(state: &mut &[u8]) -> Option<Self> {
        varint::read_signed(state).map(Self)
    }
}

impl Tally for Count {
    const TAG: u8 = 0;

    #[inline]
    fn add(&mut self, _: &[Vector], _: usize) {
        self.0 += 1;
    }

    #[inline]
    fn merge(&mut self, other: Self) {
        self.0 += other.0;
    }

    fn result(&self, _: Reading, _: Type) -> Result<Value<'_>, Overflow> {
        Ok(Value::Integer(self.0))
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct IntegerSum {
    count: i64,
    /// Even 2^63 values cannot overflow this.
    sum: i128,
}

impl Tally for IntegerSum {
    const TAG: u8 = 1;

    #[inline]
    fn add(&mut self, arguments: &[Vector], row: usize) {
        match value_at(arguments, 0, row) {
            Value::Integer(number) => self.merge(Self { count: 1, sum: number.into() }),
            Value::Boolean(flag) => self.merge(Self { count: 1, sum: flag.into() }),
            _ => {}
        }
    }

    #[inline]
    fn merge(&mut self, other: Self) {
        self.count += other.count;
        self.sum += other.sum;
    }

    fn result(&self, reading: Reading, _: Type) -> Result<Value<'_>, Overflow> {
        match reading {
            _ if self.count == 0 => Ok(Value::Null),
            Reading::Mean { .. } => finite(self.sum as f64 / self.count as f64),
            _ => self.sum.try_into().map(Value::Integer).map_err(|_| Overflow),
        }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct FloatSum {
    count: i64,
    sum: ExactSum,
}

impl Tally for FloatSum {
    const TAG: u8 = 2;

    fn add(&mut self, arguments: &[Vector], row: usize) {
        if let Value::Float(number) = value_at(arguments, 0, row) {
            self.count += 1;
            self.sum.add(number);
        }
    }

    fn merge(&mut self, other: Self) {
        self.count += other.count;
        self.sum.merge(other.sum);
    }

    fn result(&self, reading: Reading, _: Type) -> Result<Value<'_>, Overflow> {
        match reading {
            _ if self.count == 0 => Ok(Value::Null),
            Reading::Mean { .. } => finite(self.sum.rounded() / self.count as f64),
            _ => finite(self.sum.rounded()),
        }
    }
}

/// The high and the low 64 bits of the values are summed apart, so that only the total can overflow.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct DecimalSum {
    count: i64,
    high: i128,
    low: i128,
}

impl Tally for DecimalSum {
    const TAG: u8 = 9;

    #[inline]
    fn add(&mut self, arguments: &[Vector], row: usize) {
        if let Value::Decimal(unscaled) = value_at(arguments, 0, row) {
            self.merge(Self { count: 1, high: unscaled >> u64::BITS, low: (unscaled as u64).into() });
        }
    }

    #[inline]
    fn merge(&mut self, other: Self) {
        self.count += other.count;
        self.high += other.high;
        self.low += other.low;
    }

    fn result(&self, reading: Reading, _: Type) -> Result<Value<'_>, Overflow> {
        let sum = ((i256::from_i128(self.high) << 64_u8) + i256::from_i128(self.low)).to_i128();
        match reading {
            _ if self.count == 0 => Ok(Value::Null),
            Reading::Mean { scale } => {
                let sum = sum.map_or(self.high as f64 * 2_f64.powi(64), |sum| sum as f64);
                finite(sum / (self.count as f64 * power_of_ten(scale) as f64))
            }
            _ => sum.and_then(fitting).map(Value::Decimal).ok_or(Overflow),
        }
    }
}

/// Keeps the greater of two candidates, or the lesser if `IS_MAX` is false. Any candidate wins over none.
fn keep_extreme<const IS_MAX: bool, T: Ord>(held: &mut Option<T>, candidate: Option<T>) {
    let both = held.take().into_iter().chain(candidate);
    *held = if IS_MAX { both.max() } else { both.min() };
}

fn wins<const IS_MAX: bool>(order: Ordering) -> bool {
    if IS_MAX { order.is_gt() } else { order.is_lt() }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Extreme<const IS_MAX: bool>(Option<Scalar<'static>>);

impl<const IS_MAX: bool> Tally for Extreme<IS_MAX> {
    const TAG: u8 = if IS_MAX { 4 } else { 3 };

    fn add(&mut self, arguments: &[Vector], row: usize) {
        let Some(value) = Scalar::of(value_at(arguments, 0, row)) else { return };
        if self.0.as_ref().is_none_or(|held| wins::<IS_MAX>(value.cmp(held))) {
            self.0 = Some(value.into_owned());
        }
    }

    fn merge(&mut self, other: Self) {
        keep_extreme::<IS_MAX, _>(&mut self.0, other.0);
    }

    fn result(&self, _: Reading, ty: Type) -> Result<Value<'_>, Overflow> {
        held_value(self.0.as_ref(), ty)
    }
}

/// A value, and what it is ranked by. Rows may tie in that, and the value then decides.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Ranked<'a, R> {
    rank: R,
    value: Scalar<'a>,
}

/// The first or the last value. The further arguments are the event time, the partition and the offset.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ByStamp<const IS_MAX: bool>(Option<Ranked<'static, [i64; 3]>>);

impl<const IS_MAX: bool> Tally for ByStamp<IS_MAX> {
    const TAG: u8 = if IS_MAX { 6 } else { 5 };

    fn add(&mut self, arguments: &[Vector], row: usize) {
        let Some(value) = Scalar::of(value_at(arguments, 0, row)) else { return };
        let rank = [1, 2, 3]
            .map(|part| if let Value::Integer(number) = value_at(arguments, part, row) { number } else { i64::MIN });
        let candidate = Ranked { rank, value };
        if self.0.as_ref().is_none_or(|held| wins::<IS_MAX>(candidate.cmp(held))) {
            self.0 = Some(Ranked { rank, value: candidate.value.into_owned() });
        }
    }

    fn merge(&mut self, other: Self) {
        keep_extreme::<IS_MAX, _>(&mut self.0, other.0);
    }

    fn result(&self, _: Reading, ty: Type) -> Result<Value<'_>, Overflow> {
        held_value(self.0.as_ref().map(|held| &held.value), ty)
    }
}

/// `arg_min` and `arg_max`: the value in the row where the second argument is least or greatest.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ByArgument<const IS_MAX: bool>(Option<Ranked<'static, Scalar<'static>>>);

impl<const IS_MAX: bool> Tally for ByArgument<IS_MAX> {
    const TAG: u8 = if IS_MAX { 11 } else { 10 };

    fn add(&mut self, arguments: &[Vector], row: usize) {
        let [Some(value), Some(rank)] = [0, 1].map(|argument| Scalar::of(value_at(arguments, argument, row))) else {
            return;
        };
        let candidate = Ranked { rank, value };
        if self.0.as_ref().is_none_or(|held| wins::<IS_MAX>(candidate.cmp(held))) {
            self.0 = Some(Ranked { rank: candidate.rank.into_owned(), value: candidate.value.into_owned() });
        }
    }

    fn merge(&mut self, other: Self) {
        keep_extreme::<IS_MAX, _>(&mut self.0, other.0);
    }

    fn result(&self, _: Reading, ty: Type) -> Result<Value<'_>, Overflow> {
        held_value(self.0.as_ref().map(|held| &held.value), ty)
    }
}

impl Tally for Sketch {
    const TAG: u8 = 7;

    fn add(&mut self, arguments: &[Vector], row: usize) {
        if let Some(value) = Scalar::of(value_at(arguments, 0, row)) {
            self.add(&value);
        }
    }

    fn merge(&mut self, other: Self) {
        self.merge(other);
    }

    fn result(&self, _: Reading, _: Type) -> Result<Value<'_>, Overflow> {
        Ok(Value::Integer(self.estimate()))
    }
}

impl Tally for Histogram {
    const TAG: u8 = 8;

    fn add(&mut self, arguments: &[Vector], row: usize) {
        if let Value::Float(number) = value_at(arguments, 0, row) {
            self.add(number);
        }
    }

    fn merge(&mut self, other: Self) {
        self.merge(other);
    }

    fn result(&self, reading: Reading, _: Type) -> Result<Value<'_>, Overflow> {
        let Reading::Percentile(percent) = reading else { return Ok(Value::Null) };
        Ok(self.percentile(percent).map_or(Value::Null, Value::Float))
    }
}

impl Tally for Moments {
    const TAG: u8 = 12;

    fn add(&mut self, arguments: &[Vector], row: usize) {
        if let Value::Float(number) = value_at(arguments, 0, row) {
            self.add(number);
        }
    }

    fn merge(&mut self, other: Self) {
        self.merge(other);
    }

    fn result(&self, reading: Reading, _: Type) -> Result<Value<'_>, Overflow> {
        let Reading::Spread(spread) = reading else { return Ok(Value::Null) };
        self.spread(spread).map_or(Ok(Value::Null), finite)
    }
}

impl Tally for DistinctValues {
    const TAG: u8 = 13;

    #[inline]
    fn add(&mut self, arguments: &[Vector], row: usize) {
        self.add(value_at(arguments, 0, row));
    }

    fn merge(&mut self, other: Self) {
        self.merge(other);
    }

    #[inline(always)]
    fn merge_encoded(&mut self, state: &mut &[u8]) -> Option<()> {
        self.merge_encoded(state)
    }

    fn result(&self, _: Reading, _: Type) -> Result<Value<'_>, Overflow> {
        Ok(Value::Integer(self.count()))
    }
}

//! What is kept for one measure of one group. Changing its encoding takes a new state version.

use conditions::Scalar;
use serde::{Deserialize, Serialize};
use streamhost_sdk::raw::{Field, Value};
use streamhost_sdk::{Result, warn};

use crate::distinct::Distinct;
use crate::histogram::Histogram;
use crate::sum::ExactSum;

/// Event time, partition and offset.
pub type Stamp = [i64; 3];

#[derive(Clone, Serialize, Deserialize)]
pub enum Tally {
    Count(i64),
    /// How many, and their sum, which 2^63 values cannot overflow.
    Integers(i64, i128),
    Floats(i64, ExactSum),
    Min(Option<Scalar<'static>>),
    Max(Option<Scalar<'static>>),
    /// Rows made from one record, or by one window, share a stamp. The value settles such a tie.
    First(Option<(Stamp, Scalar<'static>)>),
    Last(Option<(Stamp, Scalar<'static>)>),
    Distinct(Distinct),
    Histogram(Histogram),
}

/// Which of a tally's results is wanted.
#[derive(Clone, Copy)]
pub enum Reading {
    Plain,
    Mean,
    Percentile(f64),
}

impl Tally {
    pub fn add(&mut self, value: Value, stamp: Stamp) {
        let Some(scalar) = Scalar::of(value) else { return };
        match (self, value) {
            (Self::Count(count), _) => *count += 1,
            (Self::Integers(count, sum), Value::Integer(number)) => {
                *count += 1;
                *sum += i128::from(number);
            }
            (Self::Floats(count, sum), Value::Float(number)) => {
                *count += 1;
                sum.add(number);
            }
            (Self::Min(held), _) if held.as_ref().is_none_or(|held| scalar < *held) => {
                *held = Some(scalar.into_owned());
            }
            (Self::Max(held), _) if held.as_ref().is_none_or(|held| scalar > *held) => {
                *held = Some(scalar.into_owned());
            }
            (Self::First(held), _) if held.as_ref().is_none_or(|held| (stamp, &scalar) < (held.0, &held.1)) => {
                *held = Some((stamp, scalar.into_owned()));
            }
            (Self::Last(held), _) if held.as_ref().is_none_or(|held| (stamp, &scalar) > (held.0, &held.1)) => {
                *held = Some((stamp, scalar.into_owned()));
            }
            (Self::Distinct(distinct), _) => distinct.add(&scalar),
            (Self::Histogram(histogram), Value::Integer(number)) => histogram.add(number as f64),
            (Self::Histogram(histogram), Value::Float(number)) => histogram.add(number),
            _ => {}
        }
    }

    pub fn merge(&mut self, other: Self) -> Result<()> {
        match (self, other) {
            (Self::Count(count), Self::Count(more)) => *count += more,
            (Self::Integers(count, sum), Self::Integers(more, other)) => {
                *count += more;
                *sum += other;
            }
            (Self::Floats(count, sum), Self::Floats(more, other)) => {
                *count += more;
                sum.merge(other);
            }
            (Self::Min(held), Self::Min(other)) => *held = held.take().into_iter().chain(other).min(),
            (Self::Max(held), Self::Max(other)) => *held = held.take().max(other),
            (Self::First(held), Self::First(other)) => *held = held.take().into_iter().chain(other).min(),
            (Self::Last(held), Self::Last(other)) => *held = held.take().max(other),
            (Self::Distinct(distinct), Self::Distinct(other)) => distinct.merge(other),
            (Self::Histogram(histogram), Self::Histogram(other)) => histogram.merge(other),
            _ => return Err("expected states of the same settings, found tallies of two kinds".into()),
        }
        Ok(())
    }

    /// The value for the column `field`.
    pub fn result(&self, reading: Reading, field: &Field) -> Result<Value<'_>> {
        // An error here would stop the pipeline for good, with no row to set aside.
        let overflow = || {
            warn!("`{}` is null in one row, because its sum does not fit in 64 bits", field.name);
            Value::Null
        };
        let float = |number: f64| if number.is_finite() { Value::Float(number) } else { overflow() };
        Ok(match (self, reading) {
            (Self::Count(count), _) => Value::Integer(*count),
            (Self::Integers(0, _) | Self::Floats(0, _), _) => Value::Null,
            (Self::Integers(count, sum), Reading::Mean) => Value::Float(*sum as f64 / *count as f64),
            (Self::Integers(_, sum), _) => i64::try_from(*sum).map_or_else(|_| overflow(), Value::Integer),
            (Self::Floats(count, sum), Reading::Mean) => float(sum.rounded() / *count as f64),
            (Self::Floats(_, sum), _) => float(sum.rounded()),
            (Self::Min(None) | Self::Max(None) | Self::First(None) | Self::Last(None), _) => Value::Null,
            (Self::Min(Some(held)) | Self::Max(Some(held)), _) => held.value(field.column_type)?,
            (Self::First(Some((_, held))) | Self::Last(Some((_, held))), _) => held.value(field.column_type)?,
            (Self::Distinct(distinct), _) => Value::Integer(distinct.estimate()),
            (Self::Histogram(histogram), Reading::Percentile(percent)) => {
                histogram.percentile(percent).map_or(Value::Null, Value::Float)
            }
            (Self::Histogram(_), _) => return Err("expected a state of the same settings, found a histogram".into()),
        })
    }
}

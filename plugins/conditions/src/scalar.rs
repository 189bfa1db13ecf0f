//! A value of any column in a form that can be ordered, hashed and stored.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use serde_json::Value as Json;
use streamhost_sdk::raw::{ColumnType, Value};
use streamhost_sdk::{Result, Time};

/// Two scalars of one column are in the order of their values.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Scalar<'a> {
    Number(i64),
    Bytes(Cow<'a, [u8]>),
}

/// Turns a float's bits into an integer of the same order, and back.
fn flip(bits: i64) -> i64 {
    if bits < 0 { bits ^ i64::MAX } else { bits }
}

impl<'a> Scalar<'a> {
    /// `None` for null. That includes a float that is not finite, since sinks write one as null.
    #[inline]
    pub fn of(value: Value<'a>) -> Option<Self> {
        Some(match value {
            Value::Integer(number) | Value::Time(Time(number)) => Self::Number(number),
            Value::Boolean(flag) => Self::Number(flag.into()),
            // Adding zero makes -0 into 0.
            Value::Float(number) if number.is_finite() => Self::Number(flip((number + 0.0).to_bits().cast_signed())),
            Value::Text(text) => Self::Bytes(text.as_bytes().into()),
            Value::Bytes(bytes) => Self::Bytes(bytes.into()),
            Value::Null | Value::Float(_) => return None,
        })
    }

    /// Reads a value that was written in settings, for a column of that type.
    pub(crate) fn written(json: &Json, column_type: ColumnType) -> Result<Scalar<'static>, String> {
        // A fraction is not taken as text, because its spelling is lost by now: 1.50 would be `1.5`.
        let text = match json {
            Json::String(text) => Some(text.clone()),
            _ => (json.is_boolean() || json.is_i64() || json.is_u64()).then(|| json.to_string()),
        };
        let time = |text: &str| Some(Time(text.parse::<jiff::Timestamp>().ok()?.as_microsecond()));
        let (value, expected) = match column_type {
            ColumnType::Text | ColumnType::Bytes => (text.as_deref().map(Value::Text), "text in quotes"),
            ColumnType::Integer => (text.and_then(|text| text.parse().ok()).map(Value::Integer), "an integer"),
            ColumnType::Float => (json.as_f64().or_else(|| text?.parse().ok()).map(Value::Float), "a number"),
            ColumnType::Boolean => (text.and_then(|text| text.parse().ok()).map(Value::Boolean), "true or false"),
            ColumnType::Time => {
                (text.as_deref().and_then(time).map(Value::Time), "a time with its zone, such as 2024-03-15T09:00:00Z")
            }
        };
        value.and_then(Scalar::of).map(Scalar::into_owned).ok_or_else(|| format!("expected {expected}, found {json}"))
    }

    pub fn into_owned(self) -> Scalar<'static> {
        match self {
            Self::Number(number) => Scalar::Number(number),
            Self::Bytes(bytes) => Scalar::Bytes(bytes.into_owned().into()),
        }
    }

    /// The value that it was made of.
    pub fn value(&self, column_type: ColumnType) -> Result<Value<'_>> {
        Ok(match (self, column_type) {
            (&Self::Number(number), ColumnType::Integer) => Value::Integer(number),
            (&Self::Number(number), ColumnType::Time) => Value::Time(Time(number)),
            (&Self::Number(number), ColumnType::Boolean) => Value::Boolean(number != 0),
            (&Self::Number(number), ColumnType::Float) => Value::Float(f64::from_bits(flip(number).cast_unsigned())),
            (Self::Bytes(bytes), ColumnType::Text) => Value::Text(str::from_utf8(bytes)?),
            (Self::Bytes(bytes), ColumnType::Bytes) => Value::Bytes(bytes),
            _ => return Err(format!("expected a stored {column_type} value, found one of another type").into()),
        })
    }
}

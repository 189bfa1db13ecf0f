//! A value of any column in a form that can be ordered, hashed and stored. The state of `aggregate` holds these.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use serde_json::Value as Json;
use streamhost_data::decimal::Decimal;
use streamhost_data::{Type, Value};

/// Two scalars of one column are in the order of their values.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Scalar<'a> {
    Number(i64),
    Bytes(Cow<'a, [u8]>),
    Decimal(i128),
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
            Value::Integer(number) => Self::Number(number),
            Value::Boolean(flag) => Self::Number(flag.into()),
            // Adding zero makes -0 into 0.
            Value::Float(number) if number.is_finite() => Self::Number(flip((number + 0.0).to_bits().cast_signed())),
            Value::Blob(bytes) => Self::Bytes(bytes.into()),
            Value::Decimal(unscaled) => Self::Decimal(unscaled),
            Value::Null | Value::Float(_) => return None,
        })
    }

    /// Reads a value that was written in settings, for a column of that type.
    pub fn written(json: &Json, ty: Type) -> Result<Scalar<'static>, String> {
        // A fraction is not taken as text, because its spelling is lost by now: 1.50 would be `1.5`.
        let text = match json {
            Json::String(text) => Some(text.clone()),
            _ => (json.is_boolean() || json.is_i64() || json.is_u64()).then(|| json.to_string()),
        };
        let time = |text: &str| Some(text.parse::<jiff::Timestamp>().ok()?.as_microsecond());
        let (value, expected) = match ty {
            Type::Text | Type::Bytes | Type::Json => {
                (text.as_ref().map(|text| Value::Blob(text.as_bytes())), "text in quotes")
            }
            Type::Integer => (text.and_then(|text| text.parse().ok()).map(Value::Integer), "an integer"),
            Type::Float => (json.as_f64().or_else(|| text?.parse().ok()).map(Value::Float), "a number"),
            Type::Decimal { scale } => {
                let decimal = Decimal::parse(text.unwrap_or_else(|| json.to_string()).as_bytes(), scale);
                (
                    decimal.map(|decimal| Value::Decimal(decimal.unscaled)),
                    "a number with no more decimals than the column",
                )
            }
            Type::Boolean => (text.and_then(|text| text.parse().ok()).map(Value::Boolean), "true or false"),
            Type::Time => (
                text.as_deref().and_then(time).map(Value::Integer),
                "a time with its zone, such as 2024-03-15T09:00:00Z",
            ),
        };
        value.and_then(Scalar::of).map(Scalar::into_owned).ok_or_else(|| format!("expected {expected}, found {json}"))
    }

    pub fn into_owned(self) -> Scalar<'static> {
        match self {
            Self::Number(number) => Scalar::Number(number),
            Self::Bytes(bytes) => Scalar::Bytes(bytes.into_owned().into()),
            Self::Decimal(unscaled) => Scalar::Decimal(unscaled),
        }
    }

    /// The value that it was made of. Returns `None` if that was of another type.
    pub fn value(&self, ty: Type) -> Option<Value<'_>> {
        Some(match (self, ty) {
            (&Self::Number(number), Type::Integer | Type::Time) => Value::Integer(number),
            (&Self::Number(number), Type::Boolean) => Value::Boolean(number != 0),
            (&Self::Number(number), Type::Float) => Value::Float(f64::from_bits(flip(number).cast_unsigned())),
            (Self::Bytes(bytes), Type::Text | Type::Json) => Value::Blob(str::from_utf8(bytes).ok()?.as_bytes()),
            (Self::Bytes(bytes), Type::Bytes) => Value::Blob(bytes),
            (&Self::Decimal(unscaled), Type::Decimal { .. }) => Value::Decimal(unscaled),
            _ => return None,
        })
    }
}

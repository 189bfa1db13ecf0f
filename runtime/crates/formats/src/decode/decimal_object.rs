//! Reads the objects that stand for a decimal in Protobuf, which has no such type of its own.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Deserialize;

/// A message, as it is translated to JSON.
#[derive(Deserialize)]
#[serde(untagged)]
enum DecimalObject {
    /// `confluent.type.Decimal`: a big-endian two's complement integer, in base64.
    Unscaled { value: String, scale: i32 },
    /// `google.type.Decimal`.
    Text { value: String },
    /// `google.type.Money`.
    Money { units: Units, nanos: i32 },
}

/// Protobuf's own JSON has a 64-bit integer in quotes.
#[derive(Deserialize)]
#[serde(untagged)]
enum Units {
    Number(i64),
    Text(String),
}

/// The number that the object stands for, as text.
pub fn number_in(json: &[u8]) -> Option<String> {
    Some(match serde_json::from_slice(json).ok()? {
        DecimalObject::Unscaled { value, scale } => {
            let bytes = BASE64_STANDARD.decode(value).ok()?;
            let is_negative = bytes.first().is_some_and(|byte| *byte >= 0x80);
            let mut unscaled = [if is_negative { 0xff } else { 0 }; size_of::<i128>()];
            let start = unscaled.len().checked_sub(bytes.len())?;
            unscaled[start..].copy_from_slice(&bytes);
            format!("{}e{}", i128::from_be_bytes(unscaled), -i64::from(scale))
        }
        DecimalObject::Text { value } => value,
        DecimalObject::Money { units, nanos } => {
            let units = match units {
                Units::Number(units) => units,
                Units::Text(units) => units.parse().ok()?,
            };
            format!("{}e-9", i128::from(units) * 1_000_000_000 + i128::from(nanos))
        }
    })
}

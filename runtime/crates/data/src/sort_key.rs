//! Orders values as SQL's `order by` does: by comparing them, or as bytes that sort in the same way.
//!
//! Checkpoints store the bytes, so their encoding must never change.

use std::cmp::Ordering;

use crate::Value;

const NULL_FIRST: u8 = 0;
const VALUE: u8 = 1;
const NULL_LAST: u8 = 2;
const SIGN_BIT: u64 = 1 << 63;

/// The direction of one term of an order.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Direction {
    pub descending: bool,
    pub nulls_first: bool,
}

/// Appends a value's part of a sort key. No value's bytes begin with those of another, so parts can follow each other.
#[inline]
pub fn encode(value: Value<'_>, direction: Direction, out: &mut Vec<u8>) {
    if value == Value::Null {
        out.push(if direction.nulls_first { NULL_FIRST } else { NULL_LAST });
        return;
    }
    out.push(VALUE);
    let start = out.len();
    let flip = if direction.descending { u64::MAX } else { 0 };
    match value {
        Value::Integer(number) => return out.extend_from_slice(&(number as u64 ^ SIGN_BIT ^ flip).to_be_bytes()),
        Value::Float(number) => return out.extend_from_slice(&(float_rank(number) ^ flip).to_be_bytes()),
        Value::Decimal(unscaled) => out.extend_from_slice(&(unscaled ^ i128::MIN).to_be_bytes()),
        Value::Boolean(boolean) => out.push(boolean.into()),
        Value::Blob(bytes) => encode_blob(bytes, out),
        Value::Null => {}
    }
    for byte in &mut out[start..] {
        *byte ^= flip as u8;
    }
}

/// Two zeros end a blob, so a zero within it is followed by another byte.
fn encode_blob(bytes: &[u8], out: &mut Vec<u8>) {
    for part in bytes.split_inclusive(|byte| *byte == 0) {
        out.extend_from_slice(part);
        if part.ends_with(&[0]) {
            out.push(u8::MAX);
        }
    }
    out.extend_from_slice(&[0, 0]);
}

/// A number that rises with the float. The two zeros are equal, and NaN is above everything else.
#[inline]
fn float_rank(number: f64) -> u64 {
    if number.is_nan() {
        return u64::MAX;
    }
    let bits = (number + 0.0).to_bits();
    if bits & SIGN_BIT == 0 { bits | SIGN_BIT } else { !bits }
}

/// Compares two values of one column, in ascending order with nulls last.
#[inline]
pub fn compare(one: Value<'_>, other: Value<'_>) -> Ordering {
    match (one, other) {
        (Value::Integer(one), Value::Integer(other)) => one.cmp(&other),
        (Value::Float(one), Value::Float(other)) => float_rank(one).cmp(&float_rank(other)),
        (Value::Decimal(one), Value::Decimal(other)) => one.cmp(&other),
        (Value::Boolean(one), Value::Boolean(other)) => one.cmp(&other),
        (Value::Blob(one), Value::Blob(other)) => one.cmp(other),
        _ => (one == Value::Null).cmp(&(other == Value::Null)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(value: Value<'_>, direction: Direction, next_part: u8) -> Vec<u8> {
        let mut key = Vec::new();
        encode(value, direction, &mut key);
        key.push(next_part);
        key
    }

    #[test]
    fn keys_sort_as_their_values_do_whatever_follows_them() {
        let ascending: [Vec<Value<'_>>; 5] = [
            [i64::MIN, -1, 0, 255, 256, i64::MAX].map(Value::Integer).into(),
            [f64::NEG_INFINITY, -2.5, -1e-300, 0.0, 1.0, f64::INFINITY, f64::NAN].map(Value::Float).into(),
            [i128::MIN + 1, -1, 0, 1 << 70].map(Value::Decimal).into(),
            [false, true].map(Value::Boolean).into(),
            ["", "\0", "\0\0", "\0a", "a", "a\0", "aa", "b", "é"].map(|text| Value::Blob(text.as_bytes())).into(),
        ];
        let up = Direction::default();
        let down = Direction { descending: true, nulls_first: false };
        for values in ascending {
            for pair in values.windows(2) {
                assert!(compare(pair[0], pair[1]).is_lt(), "{pair:?}");
                assert!(key(pair[0], up, 255) < key(pair[1], up, 0), "{pair:?}");
                assert!(key(pair[0], down, 0) > key(pair[1], down, 255), "{pair:?}");
            }
            for value in values {
                assert!(compare(value, Value::Null).is_lt());
                assert!(key(value, down, 0) < key(Value::Null, down, 0));
                assert!(key(value, up, 0) > key(Value::Null, Direction { nulls_first: true, ..up }, 0));
            }
        }
        assert_eq!(key(Value::Float(-0.0), up, 0), key(Value::Float(0.0), up, 0));
    }
}

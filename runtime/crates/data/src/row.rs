//! Encodes values as bytes, for keys and for rows that are buffered in state.
//!
//! A value is a tag byte, followed by 8 big-endian bytes for a number, 16 for a decimal, or a LEB128 length and the
//! bytes for a blob. Equal values give equal bytes. The encoding is stored in checkpoints and decides a key's shard, so
//! it must never change.

use std::ops::Range;

use arrow_array::Array;

use crate::column::append_blob;
use crate::{Batch, Column, ColumnBuilder, Packed, Type, Value, Values, short, varint};

const NULL: u8 = 0;
const FALSE: u8 = 1;
const TRUE: u8 = 2;
const INTEGER: u8 = 3;
const FLOAT: u8 = 4;
const BLOB: u8 = 5;
const DECIMAL: u8 = 6;
const SIGN_BIT: u64 = 1 << 63;

#[inline(always)]
pub fn encode(value: Value<'_>, out: &mut Vec<u8>) {
    match value {
        Value::Null => out.push(NULL),
        Value::Boolean(boolean) => out.push(if boolean { TRUE } else { FALSE }),
        Value::Integer(number) => {
            out.push(INTEGER);
            // With the sign flipped, integers sort as their bytes do.
            out.extend_from_slice(&(number as u64 ^ SIGN_BIT).to_be_bytes());
        }
        Value::Float(number) => {
            out.push(FLOAT);
            // All NaNs become one NaN, and adding zero turns -0 into 0.
            let canonical = if number.is_nan() { f64::NAN } else { number + 0.0 };
            out.extend_from_slice(&canonical.to_be_bytes());
        }
        Value::Blob(bytes) => {
            out.push(BLOB);
            write_blob(bytes, out);
        }
        Value::Decimal(unscaled) => {
            out.push(DECIMAL);
            out.extend_from_slice(&(unscaled ^ i128::MIN).to_be_bytes());
        }
    }
}

/// Decodes one value and advances `bytes` past it. Returns `None` if the bytes are empty or malformed.
#[inline(always)]
pub fn decode<'a>(bytes: &mut &'a [u8]) -> Option<Value<'a>> {
    Some(match *bytes.split_off_first()? {
        NULL => Value::Null,
        FALSE => Value::Boolean(false),
        TRUE => Value::Boolean(true),
        INTEGER => Value::Integer((u64::from_be_bytes(take(bytes)?) ^ SIGN_BIT) as i64),
        FLOAT => Value::Float(f64::from_be_bytes(take(bytes)?)),
        BLOB => Value::Blob(read_blob(bytes)?),
        DECIMAL => Value::Decimal(i128::from_be_bytes(take(bytes)?) ^ i128::MIN),
        _ => return None,
    })
}

/// Like [`decode`], for a value that must be an integer.
#[inline]
pub fn decode_integer(bytes: &mut &[u8]) -> Option<i64> {
    if let Value::Integer(number) = decode(bytes)? { Some(number) } else { None }
}

/// Appends the given columns of one row to `out`.
#[inline(always)]
pub fn encode_row(batch: &Batch, columns: &[usize], row: usize, out: &mut Vec<u8>) {
    for &column in columns {
        let column = &*batch.columns[column];
        match column {
            // Fast path for a blob whose length fits in one byte of LEB128.
            Column::Blobs(blobs) if blobs.is_valid(row) && blobs.value_length(row) < 0x80 => {
                out.extend_from_slice(&[BLOB, blobs.value_length(row) as u8]);
                append_blob(blobs, row, out);
            }
            _ => encode(column.get(row), out),
        }
    }
}

/// Encodes the given columns of every row, as one item for each row.
pub fn encode_rows(batch: &Batch, columns: &[usize]) -> Packed {
    encode_columns(columns.iter().map(|column| &*batch.columns[*column]), batch.len())
}

/// Like [`encode_rows`], for columns of this many rows.
pub fn encode_columns<'a>(columns: impl Iterator<Item = &'a Column>, rows: usize) -> Packed {
    // A value takes a tag and its fixed size, or a tag, a length of up to 5 bytes and its own bytes.
    let mut max_bytes = short::BLOCK_BYTES;
    let mut views = Vec::new();
    for column in columns {
        max_bytes += rows * (1 + column.fixed_row_bytes()) + column.blob_bytes();
        views.push(View::of(column));
    }
    let mut data = vec![0; max_bytes];
    let mut other = Vec::new();
    let mut at = 0;
    let mut ends = Vec::with_capacity(rows);
    ends.extend((0..rows).map(|row| {
        for view in &views {
            at += view.encode(row, &mut data[at..], &mut other);
        }
        at as u32
    }));
    data.truncate(at);
    Packed { ends, data }
}

/// A column, with what the loop over its rows would otherwise look up for each.
enum View<'a> {
    Integers(&'a [i64]),
    Blobs {
        offsets: &'a [i64],
        bytes: &'a [u8],
        column: &'a Column,
    },
    /// Any column that has nulls, too.
    Other(&'a Column),
}

impl<'a> View<'a> {
    fn of(column: &'a Column) -> Self {
        if column.nulls().is_some() {
            return Self::Other(column);
        }
        match (column.integers(), column.blobs()) {
            (Some(integers), _) => Self::Integers(integers),
            (_, Some(array)) => Self::Blobs { offsets: array.value_offsets(), bytes: array.value_data(), column },
            (None, None) => Self::Other(column),
        }
    }

    /// Writes one row's value at the start of `out`, and returns its length. It may overwrite what follows.
    #[inline(always)]
    fn encode(&self, row: usize, out: &mut [u8], scratch: &mut Vec<u8>) -> usize {
        match *self {
            Self::Integers(integers) => {
                out[0] = INTEGER;
                out[1..9].copy_from_slice(&(integers[row] as u64 ^ SIGN_BIT).to_be_bytes());
                9
            }
            // The length fits in one byte of LEB128.
            Self::Blobs { offsets, bytes, .. } if offsets[row + 1] - offsets[row] < 0x80 => {
                let length = (offsets[row + 1] - offsets[row]) as usize;
                out[..2].copy_from_slice(&[BLOB, length as u8]);
                short::overwrite(&mut out[2..], &bytes[offsets[row] as usize..], length);
                2 + length
            }
            Self::Blobs { column, .. } | Self::Other(column) => {
                scratch.clear();
                encode(column.get(row), scratch);
                short::copy(&mut out[..scratch.len()], scratch);
                scratch.len()
            }
        }
    }
}

/// Decodes a row and appends one value to each column. A missing value becomes a null.
#[inline]
pub fn decode_row(mut bytes: &[u8], columns: &mut [ColumnBuilder]) {
    for column in columns {
        column.push(decode(&mut bytes).unwrap_or(Value::Null));
    }
}

/// The reverse of [`encode_columns`], for columns of these types. A missing value becomes a null.
pub fn decode_columns(rows: &Packed, types: impl Iterator<Item = Type>) -> Vec<Column> {
    let mut unread: Vec<_> = (0..rows.len()).map(|row| rows.item_range(row)).collect();
    types.map(|ty| decode_column(&rows.data, &mut unread, ty)).collect()
}

/// Decodes the first value in each of these ranges of `data`, and moves each range's start past it.
fn decode_column(data: &[u8], unread: &mut [Range<usize>], ty: Type) -> Column {
    // The length of a blob that fits in one byte of LEB128, as nearly all do.
    let short_blob_length = |rest: &Range<usize>| match data[rest.clone()] {
        [BLOB, length @ ..0x80, ref rest @ ..] if usize::from(length) <= rest.len() => Some(usize::from(length)),
        _ => None,
    };
    let blob_bytes: usize = unread.iter().filter_map(short_blob_length).sum();
    let mut column = ColumnBuilder::with_room(ty, unread.len(), blob_bytes + short::BLOCK_BYTES);
    for rest in unread {
        if let (Values::Blobs(blobs), Some(length)) = (&mut column.values, short_blob_length(rest)) {
            short::append(&mut blobs.data, &data[rest.start + 2..], length);
            blobs.end_item();
            rest.start += 2 + length;
        } else {
            let mut bytes = &data[rest.clone()];
            column.push(decode(&mut bytes).unwrap_or(Value::Null));
            rest.start = rest.end - bytes.len();
        }
    }
    column.finish()
}

/// Appends the length of `bytes` in LEB128, and then the bytes.
#[inline(always)]
pub fn write_blob(bytes: &[u8], out: &mut Vec<u8>) {
    varint::write(bytes.len() as u64, out);
    short::extend(out, bytes);
}

/// Reads what [`write_blob`] wrote, and advances `bytes` past it.
#[inline(always)]
pub fn read_blob<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let mut length = 0;
    for shift in [0, 7, 14, 21, 28] {
        let byte = *bytes.split_off_first()?;
        length |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return bytes.split_off(..length);
        }
    }
    None
}

/// Reads the next `N` bytes, and advances `bytes` past them.
#[inline]
pub fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_round_trip() {
        let long = [7; 300];
        let values = [Value::Null, Value::Boolean(true), Value::Integer(-5), Value::Float(1.5), Value::Blob(&long)];
        let mut bytes = Vec::new();
        for value in values {
            encode(value, &mut bytes);
        }
        let mut rest = bytes.as_slice();
        assert_eq!(std::iter::from_fn(|| decode(&mut rest)).collect::<Vec<_>>(), values);
    }

    #[test]
    fn the_encoding_is_fixed() {
        let mut bytes = Vec::new();
        for value in [Value::Blob(b"ab"), Value::Integer(1), Value::Float(-0.0)] {
            encode(value, &mut bytes);
        }
        assert_eq!(bytes, [5, 2, b'a', b'b', 3, 128, 0, 0, 0, 0, 0, 0, 1, 4, 0, 0, 0, 0, 0, 0, 0, 0]);
    }
}

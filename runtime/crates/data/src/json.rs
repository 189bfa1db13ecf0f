//! Writes rows as JSON objects.

use arrow_buffer::NullBuffer;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::column::all_bytes;
use crate::short::{self, Padded};
use crate::time::{TimeWriter, Timestamp};
use crate::{Batch, Bits, Column, Schema, Type, Value};

/// Writes the rows of one schema as JSON objects.
pub struct JsonRows {
    members: Vec<Member>,
}

/// One column, as a member of each row's object.
struct Member {
    column: usize,
    /// The punctuation and name that go before the value.
    prefix: Padded,
    ty: Type,
    times: TimeWriter,
}

/// Writes many rows of one batch. It is faster than [`JsonRows::write`], because it looks at each column only once.
pub struct JsonBatch<'a> {
    members: Vec<BoundMember<'a>>,
}

struct BoundMember<'a> {
    member: &'a mut Member,
    column: &'a Column,
    nulls: Option<&'a NullBuffer>,
    shortcut: Shortcut<'a>,
}

/// How the usual values of a column are written.
enum Shortcut<'a> {
    /// Text is copied as it is, except in the rows that may need escapes.
    Text {
        offsets: &'a [i64],
        bytes: &'a [u8],
        may_need_escapes: Bits,
    },
    /// The last time's JSON is kept, because all rows of a window have the same bounds.
    Time {
        times: &'a [i64],
        last: Option<i64>,
        last_json: Vec<u8>,
    },
    None,
}

impl JsonRows {
    pub fn new(schema: &Schema) -> Self {
        Self::of_columns(schema, 0..schema.0.len())
    }

    /// A writer of only the given columns, in the given order.
    pub fn of_columns(schema: &Schema, columns: impl IntoIterator<Item = usize>) -> Self {
        let mut members = Vec::new();
        for column in columns {
            let field = &schema.0[column];
            let mut prefix = if members.is_empty() { Vec::new() } else { vec![b','] };
            write_text(field.name.as_bytes(), &mut prefix);
            prefix.push(b':');
            members.push(Member { column, prefix: Padded::new(prefix), ty: field.ty, times: TimeWriter::default() });
        }
        Self { members }
    }

    pub fn write(&mut self, batch: &Batch, row: usize, out: &mut Vec<u8>) {
        out.push(b'{');
        for member in &mut self.members {
            member.prefix.append_to(out);
            write_value(batch.columns[member.column].get(row), member.ty, &mut member.times, out);
        }
        out.push(b'}');
    }

    pub fn text(&mut self, batch: &Batch, row: usize) -> String {
        let mut out = Vec::new();
        self.write(batch, row, &mut out);
        String::from_utf8_lossy(&out).into_owned()
    }

    pub fn of_batch<'a>(&'a mut self, batch: &'a Batch) -> JsonBatch<'a> {
        let bind = |member: &'a mut Member| {
            let column = &*batch.columns[member.column];
            BoundMember { shortcut: Shortcut::of(column, member.ty), nulls: column.nulls(), column, member }
        };
        JsonBatch { members: self.members.iter_mut().map(bind).collect() }
    }
}

impl<'a> Shortcut<'a> {
    fn of(column: &'a Column, ty: Type) -> Self {
        match (column, ty) {
            (Column::Blobs(texts), Type::Text) => {
                let offsets = texts.value_offsets();
                Self::Text {
                    offsets,
                    bytes: texts.value_data(),
                    may_need_escapes: rows_near_escapes(offsets, all_bytes(texts)),
                }
            }
            (Column::Integers(times), Type::Time) => {
                Self::Time { times: times.values(), last: None, last_json: Vec::new() }
            }
            _ => Self::None,
        }
    }
}

/// Scans a column's text a block at a time, and marks the rows that overlap a block that needs escapes.
fn rows_near_escapes(offsets: &[i64], text: &[u8]) -> Bits {
    const SCAN_BYTES: usize = 64;
    let mut rows = Bits::default();
    let (whole_blocks, rest) = text.as_chunks::<SCAN_BYTES>();
    let verdicts = whole_blocks.iter().map(|block| needs_escapes(block)).chain([needs_escapes(rest)]);
    for (block, _) in verdicts.enumerate().filter(|(_, needs_escapes)| *needs_escapes) {
        let start = offsets[0] + (block * SCAN_BYTES) as i64;
        let first_row = offsets[1..].partition_point(|end| *end <= start);
        for row in (first_row..offsets.len() - 1).take_while(|row| offsets[*row] < start + SCAN_BYTES as i64) {
            rows.set(row);
        }
    }
    rows
}

impl JsonBatch<'_> {
    #[inline]
    pub fn write(&mut self, row: usize, out: &mut Vec<u8>) {
        out.push(b'{');
        for BoundMember { member, column, nulls, shortcut } in &mut self.members {
            member.prefix.append_to(out);
            match shortcut {
                _ if nulls.is_some_and(|nulls| nulls.is_null(row)) => out.extend_from_slice(b"null"),
                Shortcut::Text { offsets, bytes, may_need_escapes } if !may_need_escapes.get(row) => {
                    let start = offsets[row] as usize;
                    out.push(b'"');
                    short::append(out, &bytes[start..], offsets[row + 1] as usize - start);
                    out.push(b'"');
                }
                Shortcut::Time { times, last, last_json } => {
                    if last.replace(times[row]) != Some(times[row]) {
                        last_json.clear();
                        write_value(Value::Integer(times[row]), Type::Time, &mut member.times, last_json);
                    }
                    short::extend(out, last_json);
                }
                _ => write_value(column.get(row), member.ty, &mut member.times, out),
            }
        }
        out.push(b'}');
    }
}

/// JSON has no NaN or infinity, so they are written as null.
#[inline]
fn write_value(value: Value<'_>, ty: Type, times: &mut TimeWriter, out: &mut Vec<u8>) {
    match (value, ty) {
        (Value::Blob(json), Type::Json) => out.extend_from_slice(json),
        (Value::Blob(bytes), Type::Bytes) => write_text(BASE64_STANDARD.encode(bytes).as_bytes(), out),
        (Value::Blob(text), _) => write_text(text, out),
        (Value::Integer(time), Type::Time) => {
            out.push(b'"');
            times.write(Timestamp::from_micros(time), out);
            out.push(b'"');
        }
        (Value::Integer(digit @ 0..10), _) => out.push(b'0' + digit as u8),
        (Value::Integer(number), _) => short::extend(out, itoa::Buffer::new().format(number).as_bytes()),
        (Value::Float(number), _) if number.is_finite() => {
            out.extend_from_slice(ryu::Buffer::new().format_finite(number).as_bytes());
        }
        (Value::Boolean(boolean), _) => out.extend_from_slice(if boolean { b"true" } else { b"false" }),
        (Value::Null | Value::Float(_), _) => out.extend_from_slice(b"null"),
    }
}

/// A value as bare text, with no quotes or escapes; `None` for a null.
pub fn plain(value: Value<'_>, ty: Type) -> Option<String> {
    match (value, ty) {
        (Value::Null, _) => None,
        (Value::Blob(bytes), Type::Bytes) => Some(BASE64_STANDARD.encode(bytes)),
        (Value::Blob(text), _) => Some(String::from_utf8_lossy(text).into_owned()),
        (Value::Integer(time), Type::Time) => Some(Timestamp::from_micros(time).to_string()),
        (Value::Integer(number), _) => Some(number.to_string()),
        (Value::Float(number), _) => Some(number.to_string()),
        (Value::Boolean(boolean), _) => Some(boolean.to_string()),
    }
}

/// Whether the text may have a character to escape. JSON does not require escaping DEL and the C1 controls (whose UTF-8
/// starts with 0xc2), but they are escaped too, because terminals interpret them.
#[inline]
fn needs_escapes(text: &[u8]) -> bool {
    let may_need_escape = |byte: u8| (byte < 0x20) | (byte == b'"') | (byte == b'\\') | (byte == 0x7f) | (byte == 0xc2);
    text.iter().fold(0, |found, byte| found | u8::from(may_need_escape(*byte))) != 0
}

#[inline]
fn write_text(text: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    if needs_escapes(text) {
        write_escaped(text, out);
    } else {
        out.extend_from_slice(text);
    }
    out.push(b'"');
}

fn write_escaped(text: &[u8], out: &mut Vec<u8>) {
    for character in String::from_utf8_lossy(text).chars() {
        match character {
            '"' | '\\' => out.extend_from_slice(&[b'\\', character as u8]),
            '\n' => out.extend_from_slice(b"\\n"),
            '\t' => out.extend_from_slice(b"\\t"),
            _ if character.is_control() => out.extend_from_slice(format!("\\u{:04x}", character as u32).as_bytes()),
            _ => out.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::{ColumnBuilder, Field, RowKind, Stamp};

    fn written(ty: Type, value: Value<'_>) -> serde_json::Value {
        let mut column = ColumnBuilder::new(ty);
        column.push(value);
        let batch = Batch::new(vec![column], vec![Stamp::derived(Timestamp::EPOCH)], RowKind::Final);
        let line = JsonRows::new(&Schema(vec![Field::new("a\"", ty)])).text(&batch, 0);
        assert!(!line.contains(char::is_control), "{line:?}");
        serde_json::from_str::<serde_json::Value>(&line).unwrap()["a\""].clone()
    }

    #[test]
    fn a_batch_is_written_as_its_rows_are() {
        let mut random = fastrand::Rng::with_seed(1);
        let schema = Schema(vec![Field::new("text", Type::Text), Field::new("time", Type::Time)]);
        let texts = ["", "plain", "é", "a text that is longer than the block of the fast path"];
        for _ in 0..200 {
            let rows = random.usize(..100);
            let mut columns = schema.column_builders();
            for _ in 0..rows {
                columns[0].push(match random.u8(..20) {
                    0 => Value::Null,
                    1 => Value::Blob(random.choice(["\"", "line\n", "\u{9b}"]).unwrap().as_bytes()),
                    _ => Value::Blob(random.choice(texts).unwrap().as_bytes()),
                });
                columns[1].push(random.choice([Value::Null, Value::Integer(0), Value::Integer(1_500)]).unwrap());
            }
            let batch = Batch::new(columns, vec![Stamp::derived(Timestamp::EPOCH); rows], RowKind::Final);
            let mut json = JsonRows::new(&schema);
            let expected: String = (0..rows).map(|row| json.text(&batch, row)).collect();
            let mut written = Vec::new();
            let mut of_batch = json.of_batch(&batch);
            (0..rows).for_each(|row| of_batch.write(row, &mut written));
            assert_eq!(String::from_utf8(written).unwrap(), expected);
        }
    }

    #[test]
    fn every_value_is_valid_json() {
        let text = "q\"\\\n\u{1b}\u{9b}\u{0}°é";
        assert_eq!(written(Type::Text, Value::Blob(text.as_bytes())), json!(text));
        assert_eq!(written(Type::Integer, Value::Integer(i64::MIN)), json!(i64::MIN));
        assert_eq!(written(Type::Float, Value::Float(f64::NAN)), json!(null));
        assert_eq!(written(Type::Float, Value::Float(f64::INFINITY)), json!(null));
        assert_eq!(written(Type::Bytes, Value::Blob(&[0xff, 0])), json!("/wA="));
        assert_eq!(written(Type::Time, Value::Integer(1_500)), json!("1970-01-01T00:00:00.001500Z"));
    }
}

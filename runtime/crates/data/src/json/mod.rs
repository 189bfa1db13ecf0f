//! Writes rows as JSON objects.

mod batch;

use std::io::Write;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

pub use self::batch::Enclosure;
use crate::decimal::Decimal;
use crate::short;
use crate::time::{TimeWriter, Timestamp};
use crate::{Batch, Schema, Type, Value};

/// Writes the rows of one schema as JSON objects.
pub struct JsonRows {
    members: Vec<Member>,
    quotes_decimals: bool,
}

/// One column, as a member of each row's object.
struct Member {
    column: usize,
    /// The punctuation and name that go before the value.
    prefix: Vec<u8>,
    ty: Type,
    times: TimeWriter,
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
            members.push(Member { column, prefix, ty: field.ty, times: TimeWriter::default() });
        }
        Self { members, quotes_decimals: false }
    }

    /// Makes [`Self::write`] and [`Self::text`] put decimals in quotes, for a reader that would parse them as floats.
    pub fn quoting_decimals(self) -> Self {
        Self { quotes_decimals: true, ..self }
    }

    pub fn write(&mut self, batch: &Batch, row: usize, out: &mut Vec<u8>) {
        out.push(b'{');
        for member in &mut self.members {
            short::extend(out, &member.prefix);
            let value = batch.columns[member.column].get(row);
            let quote = (self.quotes_decimals && matches!(value, Value::Decimal(_))).then_some(b'"');
            out.extend(quote);
            write_value(value, member.ty, &mut member.times, out);
            out.extend(quote);
        }
        out.push(b'}');
    }

    pub fn text(&mut self, batch: &Batch, row: usize) -> String {
        let mut out = Vec::new();
        self.write(batch, row, &mut out);
        String::from_utf8_lossy(&out).into_owned()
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
        (Value::Integer(number), _) => short::extend(out, itoa::Buffer::new().format(number).as_bytes()),
        (Value::Float(number), _) if number.is_finite() => {
            out.extend_from_slice(ryu::Buffer::new().format_finite(number).as_bytes());
        }
        (Value::Boolean(boolean), _) => out.extend_from_slice(if boolean { b"true" } else { b"false" }),
        (Value::Decimal(unscaled), Type::Decimal { scale }) => {
            // Writing to a vector cannot fail.
            let _ = write!(out, "{}", Decimal { unscaled, scale });
        }
        (Value::Null | Value::Float(_) | Value::Decimal(_), _) => out.extend_from_slice(b"null"),
    }
}

/// Appends one value as JSON.
pub fn write(value: Value<'_>, ty: Type, out: &mut Vec<u8>) {
    write_value(value, ty, &mut TimeWriter::default(), out);
}

/// A value as bare text, with no quotes or escapes; `None` for a null.
pub fn plain(value: Value<'_>, ty: Type) -> Option<String> {
    match (value, ty) {
        (Value::Decimal(unscaled), Type::Decimal { scale }) => Some(Decimal { unscaled, scale }.to_string()),
        (Value::Null | Value::Decimal(_), _) => None,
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

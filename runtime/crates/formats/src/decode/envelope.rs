//! Reads the fields that are not inside the value: the whole value, the key, headers, origin and timestamp.

use std::ops::Range;

use streamhost_data::time::Timestamp;
use streamhost_data::{ColumnBuilder, Origin, Type, Value};

use super::column::Buffers;
use super::convert::Converter;
use super::warnings::Warning;
use super::{Chunk, Envelope, FieldLocation, FieldSpec};
use crate::json;

/// Appends one record's field to the column. Paths are read by the formats' readers, and count as missing here.
pub fn read(
    chunk: &Chunk,
    record: usize,
    spec: &FieldSpec,
    converter: &mut Converter,
    column: &mut ColumnBuilder,
) -> Result<(), String> {
    let envelope = chunk.envelopes.get(record);
    let bytes = |range: Option<&Range<u32>>| range.map(|range| chunk.bytes(range));
    match (&spec.location, envelope) {
        (FieldLocation::Topic(names), Some(_)) => {
            push_bytes(names.get(Origin::unpack(chunk.partition).topic).map(String::as_bytes), converter, column)
        }
        (FieldLocation::Partition, _) => {
            push_integer(Origin::unpack(chunk.partition).partition.into(), converter, column)
        }
        (FieldLocation::Offset, _) => push_integer(chunk.records[record].offset, converter, column),
        (FieldLocation::Timestamp, Some(Envelope { timestamp_millis: Some(millis), .. })) => {
            push_integer(Timestamp::from_millis(*millis).as_micros(), converter, column)
        }
        (FieldLocation::Value, _) if chunk.schemas.is_some() => {
            push_bytes(chunk.translated(record).transpose()?.as_deref(), converter, column)
        }
        (FieldLocation::Value, _) => match chunk.value(record) {
            Some(value) if converter.ty() != Type::Bytes => {
                push_bytes(Some(&chunk.layout.text(value)?), converter, column)
            }
            value => push_bytes(value, converter, column),
        },
        (FieldLocation::Item, _) => {
            let item = chunk.value(record).unwrap_or_default();
            let cell = json::cell_at(item, 0).ok_or_else(|| converter.mismatch(item))?;
            converter.cell(cell, Buffers { data: item, scratch: &[] }, column)
        }
        (FieldLocation::Key, Some(envelope)) => push_key_or_header(bytes(envelope.key.as_ref()), converter, column),
        (FieldLocation::Header(name), Some(envelope)) => {
            let header = envelope.headers.iter().rfind(|(found, _)| chunk.bytes(found) == name.as_bytes());
            let value = bytes(header.and_then(|(_, value)| value.as_ref()));
            let is_trimmed = converter.ty() == Type::Text && !spec.binary && !spec.spelling.keeps_spaces;
            push_key_or_header(if is_trimmed { value.map(<[u8]>::trim_ascii) } else { value }, converter, column)
        }
        (FieldLocation::Headers, Some(envelope)) => {
            push_bytes(Some(headers_as_json(chunk, envelope).as_bytes()), converter, column)
        }
        _ => converter.absent("missing", column),
    }
}

fn push_integer(number: i64, converter: &mut Converter, column: &mut ColumnBuilder) -> Result<(), String> {
    match converter.ty() {
        Type::Integer | Type::Time => column.push(Value::Integer(number)),
        _ => converter.number(itoa::Buffer::new().format(number).as_bytes(), column)?,
    }
    Ok(())
}

fn push_key_or_header(
    bytes: Option<&[u8]>,
    converter: &mut Converter,
    column: &mut ColumnBuilder,
) -> Result<(), String> {
    match bytes {
        Some(bytes) if converter.spec.binary => {
            let Some(number) = big_endian_integer(bytes) else {
                return Err(converter.rejection("an integer of 1, 2, 4 or 8 bytes, as `binary` is set", bytes));
            };
            return converter.number(itoa::Buffer::new().format(number).as_bytes(), column);
        }
        Some(bytes) if converter.ty() == Type::Text && (bytes.contains(&0) || str::from_utf8(bytes).is_err()) => {
            converter.warnings.warn_once(Warning::BinaryAsText, || {
                "it is read as text, but holds other bytes, so different values may become the same. For a big-endian \
                 integer set `binary: true`, and for anything else use the type `bytes`"
                    .into()
            });
        }
        _ => {}
    }
    push_bytes(bytes, converter, column)
}

/// Reads what Java's serializers of a byte, a short, an int and a long write.
fn big_endian_integer(bytes: &[u8]) -> Option<i64> {
    let (first, rest) = bytes.split_first().filter(|_| [1, 2, 4, 8].contains(&bytes.len()))?;
    Some(rest.iter().fold(first.cast_signed().into(), |number: i64, byte| number << 8 | i64::from(*byte)))
}

fn push_bytes(bytes: Option<&[u8]>, converter: &mut Converter, column: &mut ColumnBuilder) -> Result<(), String> {
    let Some(bytes) = bytes else { return converter.absent("missing", column) };
    match converter.ty() {
        Type::Text if simdutf8::basic::from_utf8(bytes).is_err() => {
            column.push(Value::Blob(String::from_utf8_lossy(bytes).as_bytes()));
        }
        Type::Text | Type::Bytes => column.push(Value::Blob(bytes)),
        // The other types need no check for UTF-8, because their parsers reject any other bytes.
        Type::Json => converter.text(json::without_prefix(bytes), column)?,
        _ => converter.text(bytes, column)?,
    }
    Ok(())
}

fn headers_as_json(chunk: &Chunk, envelope: &Envelope) -> String {
    let text = |range: &Range<u32>| String::from_utf8_lossy(chunk.bytes(range));
    let members = envelope.headers.iter().map(|(name, value)| (text(name), value.as_ref().map(text)));
    members.collect::<serde_json::Value>().to_string()
}

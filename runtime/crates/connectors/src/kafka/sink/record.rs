//! Turns rows into Kafka keys and values.

use std::sync::Arc;

use streamhost_data::json::{Enclosure, JsonRows, plain};
use streamhost_data::{Batch, Column, Field, Packed, RowKind, SinkShape};
use streamhost_formats::AvroRowWriter;

use crate::kafka::KeyValue;
use crate::writer::{Encoded, Writer};

/// An upper bound on the text of a number. It is large because a float that is a bare key has no exponent.
const LONGEST_NUMBER_BYTES: usize = 400;

/// Encodes each row as Avro or JSON, and each retraction as a tombstone. A row's value is never empty, so an empty one
/// stands for a tombstone.
///
/// A key of one column is that column's bare text. A key of several columns, or a null, is a JSON object.
pub struct RecordWriter {
    pub shape: SinkShape,
    pub avro: Option<AvroRowWriter>,
}

impl RecordWriter {
    fn keys(&self, batch: &Batch) -> Packed {
        let SinkShape { schema, key, .. } = &self.shape;
        let mut json = JsonRows::of_columns(schema, key.iter().copied());
        match key[..] {
            [] => Packed::default(),
            [column] => pack_rows(batch, |row, out| match plain(batch.columns[column].get(row), schema.0[column].ty) {
                Some(text) => out.extend_from_slice(text.as_bytes()),
                None => json.write(batch, row, out),
            }),
            _ => json.write_batch(batch, Enclosure::OBJECT),
        }
    }

    fn values(&self, batch: &Batch) -> Packed {
        match self.avro {
            _ if batch.kind == RowKind::Retraction => pack_rows(batch, |_, _| {}),
            Some(avro) => pack_rows(batch, |row, out| avro.write(batch, row, out)),
            None => JsonRows::new(&self.shape.schema).write_batch(batch, Enclosure::OBJECT),
        }
    }
}

impl Writer for RecordWriter {
    fn encode(&self, batch: &Batch) -> Encoded {
        Encoded { keys: self.keys(batch), values: self.values(batch) }
    }
}

/// One item for each row, which `write` appends.
fn pack_rows(batch: &Batch, mut write: impl FnMut(usize, &mut Vec<u8>)) -> Packed {
    let mut items = Packed::with_capacity(batch.len(), 0);
    for row in 0..batch.len() {
        write(row, &mut items.data);
        items.end_item();
    }
    items
}

/// An upper bound on the size of any row's key and value together, found without encoding the batch.
///
/// JSON escapes one byte as up to six, and a column may appear in both the key and the value.
pub fn max_record_bytes(shape: &SinkShape, batch: &Batch) -> usize {
    let max_field_bytes = |(field, column): (&Field, &Arc<Column>)| {
        let longest = column.blobs().and_then(|blobs| blobs.offsets().lengths().max()).unwrap_or(0);
        6 * (field.name.len() + longest) + LONGEST_NUMBER_BYTES
    };
    2 * shape.schema.0.iter().zip(&batch.columns).map(max_field_bytes).sum::<usize>()
}

/// The records of a batch that a [`RecordWriter`] has encoded.
pub fn records(encoded: &Encoded) -> impl Iterator<Item = KeyValue<'_>> {
    encoded.values.iter().enumerate().map(move |(row, value)| {
        let key = (!encoded.keys.is_empty()).then(|| encoded.keys.get(row));
        KeyValue { key, value: (!value.is_empty()).then_some(value) }
    })
}

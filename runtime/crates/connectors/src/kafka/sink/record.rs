//! Turns rows into Kafka keys and values.

use std::sync::Arc;

use streamhost_data::json::{JsonRows, plain};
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

impl Writer for RecordWriter {
    fn encode(&self, batch: &Batch) -> Encoded {
        let shape = &self.shape;
        let mut keys = Packed::default();
        let mut values = Packed::with_capacity(batch.len(), 2 * batch.size_bytes());
        let mut key_json = JsonRows::of_columns(&shape.schema, shape.key.iter().copied());
        let mut json = JsonRows::new(&shape.schema);
        let mut key_json = key_json.of_batch(batch);
        let mut json = json.of_batch(batch);
        for row in 0..batch.len() {
            let bare = match shape.key[..] {
                [column] => plain(batch.columns[column].get(row), shape.schema.0[column].ty),
                _ => None,
            };
            match bare {
                Some(text) => keys.data.extend_from_slice(text.as_bytes()),
                None if shape.key.is_empty() => {}
                None => key_json.write(row, &mut keys.data),
            }
            match self.avro {
                _ if batch.kind == RowKind::Retraction => {}
                Some(avro) => avro.write(batch, row, &mut values.data),
                None => json.write(row, &mut values.data),
            }
            keys.end_item();
            values.end_item();
        }
        Encoded { keys: if shape.key.is_empty() { Packed::default() } else { keys }, values }
    }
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

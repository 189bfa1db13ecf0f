//! Turns rows into Kafka keys and values.

use crate::data::json::{JsonRows, plain};
use crate::data::{Batch, Packed, Status};
use crate::schema::AvroRows;
use crate::sink::Shape;

/// A row's value is never empty, so an empty one stands for a tombstone.
#[derive(Default)]
pub struct Records {
    keys: Option<Packed>,
    values: Packed,
}

impl Records {
    /// A key of one column is that column's bare text. A longer key, or a null, is a JSON object.
    pub fn of(shape: &Shape, batches: &[Batch], avro: Option<AvroRows>) -> Self {
        let (mut keys, mut values) = (Packed::default(), Packed::default());
        let mut key_json = JsonRows::of_columns(&shape.schema, shape.key.iter().copied());
        let mut json = JsonRows::new(&shape.schema);
        for (batch, row) in batches.iter().flat_map(|batch| (0..batch.len()).map(move |row| (batch, row))) {
            let bare = match shape.key[..] {
                [column] => plain(batch.columns[column].get(row), shape.schema.0[column].ty),
                _ => None,
            };
            match bare {
                Some(text) => keys.data.extend_from_slice(text.as_bytes()),
                None => key_json.write(batch, row, &mut keys.data),
            }
            match avro {
                _ if batch.status == Status::Withdrawn => {}
                Some(avro) => avro.write(batch, row, &mut values.data),
                None => json.write(batch, row, &mut values.data),
            }
            keys.end_item();
            values.end_item();
        }
        Self { keys: (!shape.key.is_empty()).then_some(keys), values }
    }

    pub fn iter(&self) -> impl Iterator<Item = (Option<&[u8]>, Option<&[u8]>)> {
        let key = |row: usize| self.keys.as_ref().map(|keys| keys.get(row));
        self.values
            .iter()
            .enumerate()
            .map(move |(row, value)| (key(row), Some(value).filter(|value| !value.is_empty())))
    }
}

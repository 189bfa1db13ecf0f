//! Reads a Kafka tombstone as a row, with what its key says and nulls in the other fields.
//!
//! A key that is a JSON object gives the fields that it names. Any other key is the value of one field. A Kafka sink
//! writes its keys in the same two ways.

use std::ops::Range;
use std::sync::Arc;

use streamhost_data::Value;

use super::{Chunk, DecodeSpec, Decoded, Decoder, FieldLocation, FieldSpec, Format, Record, RecordLayout};

pub struct TombstoneDecoder {
    object_keys: Decoder,
    bare_keys: Decoder,
    /// The field in the value that a bare key stands for.
    key_field: Option<usize>,
}

impl TombstoneDecoder {
    /// A bare key is read as the field `key_field`, if that is in the value. A field outside it is read as for any record.
    pub fn new(spec: &DecodeSpec, key_field: Option<usize>) -> Self {
        let key_field = key_field.filter(|field| matches!(spec.fields[*field].location, FieldLocation::Path(_)));
        // Both decoders are given the key in place of the value.
        let decoder = |locate: &dyn Fn(usize, &FieldLocation) -> FieldLocation| {
            let fields = spec.fields.iter().enumerate().map(|(index, field)| FieldSpec {
                location: locate(index, &field.location),
                required: false,
                ..field.clone()
            });
            let zone = spec.zone.clone();
            Decoder::new(Arc::new(DecodeSpec { fields: fields.collect(), format: Format::Json, encoding: None, zone }))
        };
        Self {
            object_keys: decoder(&|_, location| match location {
                FieldLocation::Value => FieldLocation::Nowhere,
                other => other.clone(),
            }),
            bare_keys: decoder(&|index, location| match location {
                _ if Some(index) == key_field => FieldLocation::Value,
                FieldLocation::Value | FieldLocation::Path(_) => FieldLocation::Nowhere,
                other => other.clone(),
            }),
            key_field,
        }
    }

    /// Decodes the tombstones among these records. `records` and `rejected` have indexes in the chunk.
    pub fn decode(&mut self, chunk: &Chunk, part: Range<usize>) -> Vec<Decoded> {
        let tombstones = part.filter(|record| chunk.records[*record].value.is_none());
        let (objects, bare): (Vec<_>, Vec<_>) = tombstones.partition(|record| self.has_object_key(chunk, *record));
        let parts = [(&mut self.object_keys, objects), (&mut self.bare_keys, bare)].into_iter();
        parts
            .filter(|(_, records)| !records.is_empty())
            .map(|(decoder, records)| decode_keys(decoder, chunk, &records))
            .collect()
    }

    /// If the first of these rows has a bare key that differs from the field that such a key is read as, returns that field.
    pub fn field_unlike_key(&mut self, chunk: &Chunk, rows: &Decoded) -> Option<usize> {
        let field = self.key_field?;
        let record = *rows.records.first()? as usize;
        let own_value = rows.columns[field].get(0);
        if key_of(chunk, record).is_none() || self.has_object_key(chunk, record) || own_value == Value::Null {
            return None;
        }
        let from_key = decode_keys(&mut self.bare_keys, chunk, &[record]);
        (from_key.records.is_empty() || from_key.columns[field].get(0) != own_value).then_some(field)
    }

    /// A key behind a registry's prefix counts as an object. If it is not JSON it is then rejected, and not taken for text.
    fn has_object_key(&self, chunk: &Chunk, record: usize) -> bool {
        match key_of(chunk, record).map(|key| chunk.bytes(&key).trim_ascii_start()) {
            Some([b'{', ..]) => true,
            Some([0, ..]) => self.key_field.is_some(),
            _ => false,
        }
    }
}

/// The range of a record's key, without the quotes of a JSON string.
fn key_of(chunk: &Chunk, record: usize) -> Option<Range<u32>> {
    let key = chunk.envelopes.get(record)?.key.clone()?;
    Some(if let [b'"', .., b'"'] = chunk.bytes(&key) { key.start + 1..key.end - 1 } else { key })
}

fn decode_keys(decoder: &mut Decoder, chunk: &Chunk, records: &[usize]) -> Decoded {
    let as_value = |record: &usize| Record { offset: chunk.records[*record].offset, value: key_of(chunk, *record) };
    let keys = Chunk {
        data: chunk.data.clone(),
        records: records.iter().map(as_value).collect(),
        envelopes: records.iter().filter_map(|record| chunk.envelopes.get(*record).cloned()).collect(),
        ..Chunk::new(chunk.partition, RecordLayout::of_file(Format::Json))
    };
    let mut decoded = decoder.decode(&keys);
    for record in decoded.records.iter_mut().chain(decoded.rejected.iter_mut().map(|(record, _)| record)) {
        *record = records[*record as usize] as u32;
    }
    decoded
}

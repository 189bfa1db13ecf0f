//! Specs and chunks for tests.

use std::sync::Arc;

use jiff::tz::TimeZone;
use streamhost_data::{Field, Type};

use crate::decode::{Chunk, DecodeSpec, FieldLocation, FieldSpec, Format, Record, RecordLayout};

/// A field at a dotted path, which is also its name.
pub fn field(path: &str, ty: Type) -> FieldSpec {
    let place = FieldLocation::Path(crate::parse_path(path));
    FieldSpec::new(Field::new(path, ty), place)
}

pub fn field_at(place: FieldLocation, ty: Type) -> FieldSpec {
    FieldSpec { location: place, ..field("whole", ty) }
}

pub fn spec(fields: impl IntoIterator<Item = FieldSpec>) -> Arc<DecodeSpec> {
    Arc::new(DecodeSpec {
        fields: fields.into_iter().collect(),
        format: Format::Json,
        encoding: None,
        zone: TimeZone::UTC,
    })
}

/// A chunk with no separator between its values, like a chunk from Kafka.
pub fn chunk(spec: &DecodeSpec, values: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Chunk {
    let mut chunk = Chunk::new(0, RecordLayout::of_topic(spec));
    for (value, offset) in values.into_iter().zip(0..) {
        let value = Some(chunk.append(value.as_ref()));
        chunk.records.push(Record { offset, value });
    }
    chunk
}

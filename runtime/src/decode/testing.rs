//! Specs and chunks for tests.

use std::sync::Arc;

use jiff::tz::TimeZone;

use super::{Chunk, FieldSpec, Format, Layout, Place, Record, Spec};
use crate::data::{Field, Type};

/// A field at a dotted path, and named by it.
pub fn field(path: &str, ty: Type) -> FieldSpec {
    let place = Place::Path(path.split('.').map(String::from).collect());
    FieldSpec::new(Field::new(path, ty), place)
}

pub fn field_at(place: Place, ty: Type) -> FieldSpec {
    FieldSpec { place, ..field("whole", ty) }
}

pub fn spec(fields: impl IntoIterator<Item = FieldSpec>) -> Arc<Spec> {
    Arc::new(Spec { fields: fields.into_iter().collect(), format: Format::Json, encoding: None, zone: TimeZone::UTC })
}

/// The values lie end to end, as they do when they come from Kafka.
pub fn chunk(spec: &Spec, values: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Chunk {
    let mut chunk = Chunk::new(0, Layout::of_topic(spec));
    for (value, offset) in values.into_iter().zip(0..) {
        let value = Some(chunk.append(value.as_ref()));
        chunk.records.push(Record { offset, value });
    }
    chunk
}

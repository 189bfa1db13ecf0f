//! How the records of a chunk are to be read, and the slow paths that need a whole record.

use std::sync::Arc;

use super::{Chunk, Format, Spec, json};

/// It travels with each chunk, because the files of one input need not be alike.
#[derive(Clone, Debug, PartialEq)]
pub enum Layout {
    Json,
}

impl Layout {
    pub fn of_topic(spec: &Spec) -> Arc<Self> {
        Arc::new(match spec.format {
            Format::Json => Self::Json,
        })
    }
}

/// The paths that a record has, each object before its members. An unreadable record has none.
pub fn names_in(chunk: &Chunk, record: usize) -> Vec<Vec<String>> {
    value_of(chunk, record).map_or_else(Vec::new, |value| match *chunk.layout {
        Layout::Json => json::names_in(value),
    })
}

/// Appends a record as it is to be sent to the source's topic. One that cannot be parsed goes as it is, so that a
/// run on the topic rejects what a run on the file does.
pub fn topic_value(chunk: &Chunk, record: usize, spec: &Spec, out: &mut Vec<u8>) -> Result<(), String> {
    let value = value_of(chunk, record).ok_or("expected a record with a value, found none")?;
    match (&*chunk.layout, &spec.format) {
        (Layout::Json, Format::Json) if spec.parses_value() && json::validate(value).is_ok() => {
            json::compact(value, out);
        }
        (Layout::Json, Format::Json) => out.extend_from_slice(value),
    }
    Ok(())
}

fn value_of(chunk: &Chunk, record: usize) -> Option<&[u8]> {
    Some(chunk.bytes(chunk.records.get(record)?.value.as_ref()?))
}

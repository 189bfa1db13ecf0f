//! Reads the values that are written with a schema: Avro and Protobuf.
//!
//! What such a value means is defined by its translation to JSON, so that the rules for converting a field to a column's
//! type stay in one place. `reader` gets the same fields straight from most values. Libraries parse the schemas, but this
//! crate reads the values itself, to bound their depth and size and to avoid building a tree.

mod chunk_schemas;
#[cfg(test)]
mod projection_tests;
mod reader;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail};

pub use self::chunk_schemas::{ChunkSchemas, SchemaLookup};
pub use self::reader::{Findings, Place, SchemaReader};
use crate::avro::AvroSchema;
use crate::json::JsonWriter;
use crate::protobuf::{ProtobufSchema, compile};
use crate::schema_registry::SchemaRegistry;

/// Where the schemas of a topic's values come from.
#[derive(Clone)]
pub enum SchemaSource {
    /// Each value starts with a prefix that holds the id of its schema in this registry.
    Registry(SchemaRegistry),
    /// All values have this schema, and no prefix.
    File(Arc<RecordSchema>),
}

/// The schema that a value was written with.
pub enum RecordSchema {
    Avro(AvroSchema),
    /// The schema, and the message type of every value. The type is `None` if each value starts with message indexes.
    Protobuf(ProtobufSchema, Option<String>),
    Json,
}

impl RecordSchema {
    pub fn of_avro_file(path: &Path) -> Result<Self> {
        Ok(Self::Avro(AvroSchema::parse(&read_text(path)?, &[])?))
    }

    /// Imports are looked for in the file's folder.
    pub fn of_proto_file(path: &Path, message: Option<&str>) -> Result<Self> {
        let files = compile(&read_text(path)?, &|name| read_text(&path.with_file_name(name)).ok())?;
        let protobuf = ProtobufSchema::new(files);
        let message = protobuf.resolve_message(message)?;
        Ok(Self::Protobuf(protobuf, Some(message)))
    }

    /// Appends a value as JSON. The value must not include a registry's prefix. After an error, `out` may hold a part
    /// of the JSON.
    pub fn to_json(&self, value: &[u8], out: &mut Vec<u8>) -> Result<()> {
        let mut json = JsonWriter::new(out, value.len());
        match self {
            Self::Avro(avro) => avro.to_json(value, &mut json),
            Self::Protobuf(protobuf, message) => protobuf.to_json(message.as_deref(), value, &mut json),
            Self::Json => json.raw(value),
        }
    }
}

fn read_text(path: &Path) -> Result<String> {
    let bytes = std::fs::read(path)?;
    let (text, _, malformed) = encoding_rs::UTF_8.decode(&bytes);
    if malformed {
        bail!("expected text in UTF-8");
    }
    Ok(text.into_owned())
}

/// Splits a value into the schema id from its registry prefix, and the bytes after that prefix.
pub fn split_prefix(value: &[u8]) -> Option<(u32, &[u8])> {
    let (id, rest) = value.strip_prefix(&[0])?.split_first_chunk()?;
    Some((u32::from_be_bytes(*id), rest))
}

//! The schemas of the values in one chunk.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use super::{RecordSchema, split_prefix};

/// A schema, or why records that name it cannot be read.
pub type SchemaLookup = Result<Arc<RecordSchema>, String>;

#[derive(Clone)]
pub enum ChunkSchemas {
    /// All values have this schema, and no prefix.
    File(Arc<RecordSchema>),
    /// What a registry answered for each id that a value's prefix has.
    Registry(HashMap<u32, SchemaLookup>),
}

impl fmt::Debug for ChunkSchemas {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(_) => f.write_str("File"),
            Self::Registry(by_id) => f.debug_set().entries(by_id.keys()).finish(),
        }
    }
}

impl ChunkSchemas {
    /// Appends a value as JSON. After an error, `out` may hold a part of the JSON.
    pub fn write_json(&self, value: &[u8], out: &mut Vec<u8>) -> Result<(), String> {
        match (self, split_prefix(value)) {
            (Self::File(schema), prefix) => schema.to_json(value, out).map_err(|error| {
                let help = "; if it has a registry's prefix, give `kafka.schema_registry` in place of `schema`";
                format!("the value does not fit the source's `schema`: {error}{}", prefix.map_or("", |_| help))
            }),
            (Self::Registry(by_id), Some((id, rest))) => {
                let schema = by_id.get(&id).ok_or_else(|| format!("schema {id} was not looked up"))?;
                let schema = schema.as_ref().map_err(String::clone)?;
                schema.to_json(rest, out).map_err(|error| format!("the value does not fit schema {id}: {error}"))
            }
            (Self::Registry(_), None) => {
                Err("expected a schema registry's 5-byte prefix; values that have none need a `schema` file".into())
            }
        }
    }
}

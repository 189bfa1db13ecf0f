//! Writes rows as Avro records, each behind a schema registry's prefix.

use anyhow::Result;
use serde_json::json;
use streamhost_data::decimal::MAX_DIGITS;
use streamhost_data::varint::write_signed;
use streamhost_data::{Batch, Schema, Type, Value};

use crate::schema_registry::SchemaRegistry;

/// Encodes rows with a schema that has been registered for them.
#[derive(Clone, Copy)]
pub struct AvroRowWriter {
    schema_id: u32,
}

/// Whether Avro allows this as the name of a field.
pub fn is_avro_name(name: &str) -> bool {
    name.starts_with(|c: char| !c.is_ascii_digit()) && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

impl AvroRowWriter {
    /// Registers an Avro schema for the topic's values.
    ///
    /// Every field is nullable and defaults to null, so columns can be added and removed at any compatibility level.
    pub fn register(registry: &SchemaRegistry, topic: &str, schema: &Schema) -> Result<Self> {
        let fields = schema.0.iter().map(|field| {
            let ty = match field.ty {
                Type::Text | Type::Json => json!("string"),
                Type::Integer => json!("long"),
                Type::Float => json!("double"),
                Type::Boolean => json!("boolean"),
                Type::Time => json!({"type": "long", "logicalType": "timestamp-micros"}),
                Type::Bytes => json!("bytes"),
                Type::Decimal { scale } => {
                    json!({"type": "bytes", "logicalType": "decimal", "precision": MAX_DIGITS, "scale": scale})
                }
            };
            json!({"name": field.name, "type": ["null", ty], "default": null})
        });
        let fields: Vec<_> = fields.collect();
        let record = json!({"type": "record", "name": "Row", "namespace": "streamhost", "fields": fields});
        let schema_id = registry.register(&format!("{topic}-value"), &record.to_string())?;
        Ok(Self { schema_id })
    }

    /// Appends one row: the magic byte, the schema id and then the record.
    pub fn write(self, batch: &Batch, row: usize, out: &mut Vec<u8>) {
        out.push(0);
        out.extend_from_slice(&self.schema_id.to_be_bytes());
        for value in batch.columns.iter().map(|column| column.get(row)) {
            // Each field is a union of null and its type.
            let branch = if matches!(value, Value::Null) { 0 } else { 1 };
            write_signed(branch, out);
            match value {
                Value::Null => {}
                Value::Integer(number) => write_signed(number, out),
                Value::Float(number) => out.extend_from_slice(&number.to_le_bytes()),
                Value::Boolean(boolean) => out.push(boolean.into()),
                Value::Blob(bytes) => write_bytes(bytes, out),
                Value::Decimal(unscaled) => {
                    // Two's complement, without the leading bytes that only repeat the sign.
                    let sign_bits = unscaled.leading_zeros().max(unscaled.leading_ones());
                    write_bytes(&unscaled.to_be_bytes()[(sign_bits as usize - 1) / 8..], out);
                }
            }
        }
    }
}

fn write_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    write_signed(bytes.len() as i64, out);
    out.extend_from_slice(bytes);
}

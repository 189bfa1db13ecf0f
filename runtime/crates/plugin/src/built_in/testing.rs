//! Runs a built-in plugin as a step would.

use jiff::tz::TimeZone;
use serde_json::Value as Json;
use streamhost_data::{Batch, Field, RowKind, Schema, Stamp, Type, Value};

use crate::{BuiltIn, Code, Instance, Limits, Mismatch, Plugin, StepInterface};

pub fn schema<const N: usize>(columns: [(&str, Type); N]) -> Schema {
    Schema(columns.map(|(name, ty)| Field::new(name, ty)).into())
}

/// An instance of the plugin, or the message of its mismatch.
pub fn configured(plugin: BuiltIn, settings: Json, input: &Schema) -> Result<Instance, String> {
    let code = Code::built_in(plugin);
    let step = StepInterface { name: "step", kind: code.kind, input, zone: &TimeZone::UTC };
    let settings = serde_json::from_value(settings).unwrap();
    Plugin::configure(step, code, settings, Limits::DEFAULT).map(Instance::new).map_err(|mismatch| match mismatch {
        Mismatch::Expression { error, .. } => error.message,
        Mismatch::Setting { message, .. } => message,
        Mismatch::Code(message) | Mismatch::Settings(message) | Mismatch::Input(message) => message,
    })
}

/// A row for each stamp. `value` is given a row's index and a column's name.
pub fn batch_of<'a>(schema: &Schema, stamps: Vec<Stamp>, value: impl Fn(usize, &str) -> Value<'a>) -> Batch {
    let mut columns = schema.column_builders();
    for (column, name) in columns.iter_mut().zip(schema.names()) {
        (0..stamps.len()).for_each(|row| column.push(value(row, name)));
    }
    Batch::new(columns, stamps, RowKind::Final)
}

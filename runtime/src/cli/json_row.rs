//! Reads back a row that a sink has written as JSON.

use indexmap::IndexMap;
use serde_json::value::RawValue;
use serde_json::{Map, Value};
use streamhost_data::{Schema, Type};

/// Parses a row. A decimal becomes text, because a float would lose its digits.
pub fn parse_row(line: &str, schema: &Schema) -> serde_json::Result<Map<String, Value>> {
    let members: IndexMap<String, &RawValue> = serde_json::from_str(line)?;
    let mut row = Map::new();
    for (name, json) in members {
        let is_decimal =
            schema.position(&name).is_some_and(|column| matches!(schema.0[column].ty, Type::Decimal { .. }));
        let value = json.get().parse()?;
        row.insert(name, if is_decimal && matches!(value, Value::Number(_)) { json.get().into() } else { value });
    }
    Ok(row)
}

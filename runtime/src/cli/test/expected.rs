//! A case's expected rows, checked against the plan and converted to the form in which a sink writes them.

use jiff::tz::TimeZone;
use serde_json::Value;
use streamhost_common::text::suggest;
use streamhost_data::Type;
use streamhost_data::decimal::Decimal;
use streamhost_plan::Plan;
use streamhost_plan::manifest::{Document, UsageError};

use super::case::{Case, Row};
use super::harness::shapes;

/// The rows that a case expects in one sink.
pub struct ExpectedRows {
    /// The sink's name.
    pub name: String,
    pub rows: Vec<Row>,
    /// Whether these are late or rejected rows.
    pub dead_letters: bool,
}

impl ExpectedRows {
    /// A sink that the case does not mention is not checked. Dead letters always are, so a case must list every one.
    pub fn of_case(document: &Document, name: &str, case: &Case, plan: &Plan) -> Result<Vec<Self>, UsageError> {
        let error =
            |keys: &[&str], message: String| document.error(&[&["cases", name, "expect"], keys].concat(), message);
        let shapes = shapes(plan);
        if let Some(sink) = case.expect.keys().find(|sink| !shapes.contains_key(*sink)) {
            let help = suggest(sink, shapes.keys().map(String::as_str));
            return Err(error(&[sink], format!("there is no sink `{sink}`; {help}")));
        }
        let mut all = Vec::new();
        for (index, (sink, shape)) in shapes.iter().enumerate() {
            let dead_letters = index >= plan.sinks.len();
            let schema = &shape.schema;
            let mut rows = match case.expect.get(sink) {
                Some(rows) => rows.clone(),
                None if dead_letters => Vec::new(),
                None => continue,
            };
            for (number, row) in rows.iter_mut().enumerate() {
                for (column, value) in row {
                    let error = |message| error(&[sink, &format!("#{number}"), column], message);
                    let Some(position) = schema.position(column) else {
                        let help = suggest(column, schema.names());
                        return Err(error(format!("`{sink}` has no column `{column}`; {help}")));
                    };
                    *value = as_written(value, schema.0[position].ty, &plan.zone).map_err(error)?;
                }
            }
            all.push(Self { name: sink.clone(), rows, dead_letters });
        }
        Ok(all)
    }
}

/// Converts an expected value to the JSON that a sink writes for a column of type `ty`. A decimal becomes text, so that
/// it is compared exactly.
fn as_written(value: &Value, ty: Type, zone: &TimeZone) -> Result<Value, String> {
    let text = || value.as_str().map_or_else(|| value.to_string(), String::from);
    match (ty, value) {
        (_, Value::Null) | (Type::Json, _) | (Type::Boolean, Value::Bool(_)) | (Type::Float, Value::Number(_)) => {
            Ok(value.clone())
        }
        (Type::Integer, _) if value.is_i64() => Ok(value.clone()),
        (Type::Text | Type::Bytes, Value::String(_) | Value::Number(_) | Value::Bool(_)) => Ok(text().into()),
        (Type::Decimal { scale }, _) if let Some(decimal) = Decimal::parse(text().as_bytes(), scale) => {
            Ok(decimal.to_string().into())
        }
        (Type::Time, _) => streamhost_formats::parse_time(&text(), zone).map(|time| time.to_string().into()),
        _ => Err(format!("expected a value of the type `{ty}`, found `{value}`")),
    }
}

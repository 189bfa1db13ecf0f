//! Prints the records of a topic or a file.
//!
//! A pipe gets the records unescaped. A terminal gets a sink's rows as a table, and anything else as escaped text.

use std::io::IsTerminal;

use anyhow::Result;
use encoding_rs::{Encoding, UTF_8};
use serde_json::{Map, Value, json};
use streamhost_common::text::printable;
use streamhost_connectors::console::{self, TextTable};
use streamhost_data::{Schema, SinkShape, Type};

use crate::cli::json_row::parse_row;

/// A record of a topic, or a line of a file.
pub struct RawRecord<'a> {
    pub key: Option<&'a [u8]>,
    /// `None` for a tombstone.
    pub value: Option<&'a [u8]>,
}

pub struct RecordPrinter {
    encoding: &'static Encoding,
    /// Present only when a sink's rows go to a terminal.
    table: Option<(Schema, TextTable)>,
    terminal: bool,
}

fn cell(value: Option<&Value>) -> String {
    match value {
        Some(Value::String(text)) => printable(text).into_owned(),
        Some(Value::Number(number)) if number.is_f64() => {
            console::cell(streamhost_data::Value::Float(number.as_f64().unwrap_or_default()), Type::Float)
        }
        other => other.map(|value| printable(&value.to_string()).into_owned()).unwrap_or_default(),
    }
}

impl RecordPrinter {
    pub fn of_source(encoding: Option<&'static Encoding>) -> Self {
        Self { encoding: encoding.unwrap_or(UTF_8), table: None, terminal: std::io::stdout().is_terminal() }
    }

    pub fn of_sink(shape: &SinkShape) -> Self {
        let printer = Self::of_source(None);
        Self { table: printer.terminal.then(|| (shape.schema.clone(), TextTable::default())), ..printer }
    }

    /// Prints some records. A tombstone is shown as a retraction of its key.
    pub fn print<'a>(&mut self, records: impl Iterator<Item = RawRecord<'a>>) -> Result<()> {
        let mut text = String::new();
        let mut rows = Vec::new();
        for RawRecord { key, value } in records {
            let line = match value {
                Some(value) => self.encoding.decode_without_bom_handling(value).0,
                None => retraction(key).into(),
            };
            if let Some((schema, _)) = &self.table
                && let Ok(row) = parse_row(&line, schema)
            {
                let key = match row.get("key") {
                    Some(key) if value.is_none() => format!(": {}", cell(Some(key))),
                    _ => String::new(),
                };
                let note = row.contains_key("withdrawn").then(|| format!("(withdrawn{key})"));
                rows.push(schema.names().map(|name| cell(row.get(name))).chain(note).collect());
            } else {
                let shown = if self.terminal { printable(&line) } else { line.as_ref().into() };
                text += &shown;
                text += "\n";
            }
        }
        if let Some((schema, table)) = self.table.as_mut().filter(|_| !rows.is_empty()) {
            text += &table.draw(schema, &rows, false);
        }
        crate::cli::print(text)
    }
}

/// The JSON line for a tombstone: the key's columns if the key is a JSON object, and otherwise the key as text.
fn retraction(key: Option<&[u8]>) -> String {
    let columns = key.and_then(|key| serde_json::from_slice::<Map<_, _>>(key).ok());
    let mut row = columns.unwrap_or_else(|| Map::from_iter([("key".into(), json!(key.map(String::from_utf8_lossy)))]));
    row.insert("withdrawn".into(), true.into());
    Value::Object(row).to_string()
}

//! A file of cases, as it is written.

use indexmap::IndexMap;
use serde::Deserialize;
use serde_json::Value;

use crate::manifest::{Document, Invalid};

pub type Row = serde_json::Map<String, Value>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cases {
    version: u32,
    cases: IndexMap<String, Case>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Case {
    #[serde(default)]
    pub params: IndexMap<String, String>,
    #[serde(default)]
    pub replay: bool,
    /// Keys and values stand for a JSON object, and a single value for a record's text.
    pub records: Vec<Value>,
    /// By sink.
    pub expect: IndexMap<String, Vec<Row>>,
}

impl Cases {
    /// By name. Nothing may pass by testing nothing.
    pub fn of(document: &Document) -> Result<IndexMap<String, Case>, Invalid> {
        let Self { version, cases } = document.typed()?;
        if version != 1 {
            return Err(document.error(&["version"], format!("expected version 1, found {version}")));
        }
        if cases.is_empty() {
            return Err(document.error(&["cases"], "expected at least one case here"));
        }
        match cases.iter().find(|(_, case)| case.expect.is_empty()) {
            Some((name, _)) => Err(document.error(&["cases", name, "expect"], "expected at least one sink here")),
            None => Ok(cases),
        }
    }
}

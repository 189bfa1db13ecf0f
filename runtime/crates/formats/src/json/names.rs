//! Lists the paths that a JSON record has, to tell a user which fields it could give.

use std::collections::BTreeSet;

use serde_json::Value;

use super::{compact, validate, without_prefix};
use crate::decode::path::{index_in, parse_path};
use crate::decode::{DecodeSpec, FieldLocation};

/// The path of every member of a JSON object, including those of nested objects. Invalid JSON has none.
pub fn names_in(spec: &DecodeSpec, json: &[u8]) -> Vec<Vec<String>> {
    let mut paths = Vec::new();
    if let Some(value) = parse(without_prefix(json)) {
        collect_names(spec, &value, &[], &mut paths);
    }
    paths
}

fn parse(json: &[u8]) -> Option<Value> {
    validate(json).ok()?;
    let mut standard = Vec::new();
    compact(json, &mut standard);
    serde_json::from_slice(&standard).ok()
}

fn collect_names(spec: &DecodeSpec, value: &Value, parent: &[String], paths: &mut Vec<Vec<String>>) {
    let mut visit = |segments: &[String], value: &Value| {
        let path = [parent, segments].concat();
        paths.push(path.clone());
        collect_names(spec, value, &path, paths);
    };
    // The next segment of each declared path that leads through this value.
    let mut next_segments = spec.fields.iter().filter_map(|field| {
        let FieldLocation::Path(path) = &field.location else { return None };
        let next = path.get(parent.len()).filter(|_| !parent.is_empty())?;
        parent.iter().enumerate().all(|(depth, name)| field.matches_name_at(depth, name)).then_some(next)
    });
    match value {
        Value::Object(members) => {
            for (name, member) in members {
                let as_path = parse_path(name);
                visit(&as_path, member);
                // A field's `name` takes such a member as it is, and has nothing nested in it.
                if as_path.len() > 1 {
                    visit(std::slice::from_ref(name), &Value::Null);
                }
            }
        }
        Value::Array(items) => {
            for segment in next_segments.collect::<BTreeSet<_>>() {
                if let Some(item) = index_in(segment).and_then(|index| items.get(index)) {
                    visit(std::slice::from_ref(segment), item);
                }
            }
        }
        Value::String(text) if next_segments.next().is_some() => {
            if let Some(embedded) = parse(text.as_bytes()).filter(|embedded| !embedded.is_string()) {
                collect_names(spec, &embedded, parent, paths);
            }
        }
        _ => {}
    }
}

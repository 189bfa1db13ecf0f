//! Detects a declared field that no record has, which usually means that its name is misspelt.

use std::collections::BTreeSet;

use streamhost_common::text::{count, list, nearest};

use super::path::path_text;
use super::{Chunk, DecodeSpec, names_in};

const MAX_RECORDS: usize = 1_000;

/// Looks through the chunks' first records for a field that is not optional and that none of them has. Returns a
/// message about the first such field.
pub fn absent_field(spec: &DecodeSpec, chunks: &[&Chunk]) -> Option<String> {
    let mut not_found: Vec<_> =
        spec.fields.iter().filter(|field| !field.optional && field.column_name().is_some()).collect();
    let mut seen = BTreeSet::new();
    let mut readable = 0;
    let records = chunks.iter().flat_map(|chunk| (0..chunk.records.len()).map(move |record| (chunk, record)));
    for (chunk, record) in records.take(MAX_RECORDS) {
        if not_found.is_empty() {
            return None;
        }
        let names = names_in(spec, chunk, record);
        readable += u64::from(!names.is_empty());
        not_found.retain(|field| !names.iter().any(|name| field.matches_path(name)));
        seen.extend(names.iter().take(MAX_RECORDS).map(|path| path_text(path)));
    }
    if readable == 0 {
        return None;
    }
    let name = not_found.first()?.column_name()?;
    let help = match nearest(&name, seen.iter().map(String::as_str)) {
        Some(near) => format!("did you mean `{near}`?"),
        None => format!("they have {}.", list(seen.iter().take(30))),
    };
    Some(format!(
        "none of the first {} records has a field `{name}`; {help} If the field is only rare, give it `optional: true`",
        count(readable)
    ))
}

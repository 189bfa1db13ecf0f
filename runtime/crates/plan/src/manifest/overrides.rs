//! Applies `--set` to a key of the manifest itself, as in `--set sources.calls.encoding=windows-1252`.

use streamhost_common::text::suggest;

use super::tree::{self, Content, Location, MapEntry, Scalar, YamlError, YamlNode};

/// The top-level keys that a path may start with.
const SECTIONS: [&str; 3] = ["sources", "steps", "sinks"];

/// Whether the name that `--set` gives is a path of keys.
pub fn is_path(name: &str) -> bool {
    name.split_once('.').is_some_and(|(section, _)| SECTIONS.contains(&section))
}

/// Sets the value at a path of keys, and adds any keys that are missing below an existing source, step or sink.
///
/// The value is text, or a list in YAML's brackets. `location` is given to all that is added.
pub fn apply(root: &mut YamlNode, path: &str, value: &str, location: Location) -> Result<(), YamlError> {
    let error = |message: String| YamlError::new(location, message);
    let mut node = root;
    let mut rest = Some(path);
    let mut parents: Vec<String> = Vec::new();
    while let Some(keys) = rest {
        let is_field = parents.iter().nth_back(1).is_some_and(|grandparent| grandparent == "fields");
        let entries =
            entries_of(node, is_field).ok_or_else(|| error(format!("`{}` has no keys", parents.join("."))))?;
        // A field's name may have dots in it.
        let starts_path =
            |key: &&str| keys.strip_prefix(*key).is_some_and(|after| after.is_empty() || after.starts_with('.'));
        let existing = entries.iter().map(|entry| entry.key.as_str()).filter(starts_path).max_by_key(|key| key.len());
        let key = existing.unwrap_or(keys.split('.').next().unwrap_or(keys)).to_owned();
        let position = match entries.iter().position(|entry| entry.key == key) {
            Some(position) => position,
            None if parents.len() < 2 => {
                let help = suggest(&key, entries.iter().map(|entry| entry.key.as_str()));
                return Err(error(format!("the manifest has no `{key}` here; {help}")));
            }
            None => {
                let value = YamlNode { location, content: Content::Scalar(Scalar::default()) };
                entries.push(MapEntry { key: key.clone(), key_location: location, value });
                entries.len() - 1
            }
        };
        node = &mut entries[position].value;
        rest = keys[key.len()..].strip_prefix('.');
        parents.push(key);
    }
    *node = YamlNode { location, content: content_of(value, location) };
    Ok(())
}

/// The entries of a map. An empty value becomes a map, and so does a field that is written as only its type.
fn entries_of(node: &mut YamlNode, is_field: bool) -> Option<&mut Vec<MapEntry>> {
    match &node.content {
        Content::Scalar(scalar) if scalar.is_null() => node.content = Content::Map(Vec::new()),
        Content::Scalar(_) if is_field => {
            let entry = MapEntry { key: "type".into(), key_location: node.location, value: node.clone() };
            node.content = Content::Map(vec![entry]);
        }
        _ => {}
    }
    if let Content::Map(entries) = &mut node.content { Some(entries) } else { None }
}

fn content_of(value: &str, location: Location) -> Content {
    match tree::parse(value) {
        Ok(YamlNode { content: Content::List(items), .. }) if value.starts_with('[') => {
            Content::List(items.into_iter().map(|item| YamlNode { location, ..item }).collect())
        }
        _ => Content::Scalar(Scalar { text: value.into(), quoted: false, is_external: true }),
    }
}

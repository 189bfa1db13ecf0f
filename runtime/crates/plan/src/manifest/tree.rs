//! Parses YAML into a tree whose nodes know their location in the text.
//!
//! Aliases and merge keys are expanded here, within limits on depth and size, so that a small file cannot exhaust memory.

use std::collections::HashMap;
use std::ops::Range;

use indexmap::IndexMap;
use saphyr_parser::{Event, Marker, Parser, ScalarStyle, ScanError, Span};

const MAX_NODES: usize = 100_000;
const MAX_DEPTH: usize = 64;
/// The most text that aliases, or parameters, may expand to.
pub const MAX_TEXT_BYTES: usize = 16 << 20;

/// A range of characters on one line of the file.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Location {
    /// Counted from 1.
    pub line: usize,
    /// Counted in characters, from 0.
    pub column: usize,
    pub width: usize,
}

impl Location {
    fn at(marker: &Marker) -> Self {
        Self { line: marker.line(), column: marker.col(), width: 1 }
    }

    fn of(span: &Span) -> Self {
        let one_line = span.start.line() == span.end.line();
        let width = if one_line { span.end.col().saturating_sub(span.start.col()) } else { 1 };
        Self { width, ..Self::at(&span.start) }
    }

    /// Stands for the `--set` at this position among all of them. It is on no line.
    pub fn of_set(position: usize) -> Self {
        Self { line: 0, column: position, width: 1 }
    }

    /// The reverse of [`Self::of_set`].
    pub fn set_position(self) -> Option<usize> {
        (self == Self::of_set(self.column)).then_some(self.column)
    }

    /// The location of the bytes `part` of `value`, if that is what the file has here, with or without a quote before it.
    pub fn part_of(self, file: &str, value: &str, part: &Range<usize>) -> Option<Self> {
        let written: String = self.line_in(file)?.chars().skip(self.column).collect();
        let quotes = written.find(value).filter(|start| *start <= 1)?;
        let column = self.column + quotes + value.get(..part.start)?.chars().count();
        Some(Self { column, width: value.get(part.clone())?.chars().count(), ..self })
    }

    /// The line of `text` that this location is on.
    pub fn line_in(self, text: &str) -> Option<&str> {
        text.lines().nth(self.line.checked_sub(1)?)
    }
}

/// A mistake in a YAML file, with its location if that is known.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct YamlError {
    pub message: String,
    pub location: Option<Location>,
}

impl YamlError {
    pub fn new(location: Location, message: impl Into<String>) -> Self {
        Self { message: message.into(), location: Some(location) }
    }
}

#[derive(Clone, Debug)]
pub struct YamlNode {
    pub location: Location,
    pub content: Content,
}

#[derive(Clone, Debug)]
pub enum Content {
    Scalar(Scalar),
    List(Vec<YamlNode>),
    Map(Vec<MapEntry>),
}

#[derive(Clone, Debug)]
pub struct MapEntry {
    pub key: String,
    pub key_location: Location,
    pub value: YamlNode,
}

#[derive(Clone, Debug, Default)]
pub struct Scalar {
    pub text: String,
    /// Quoted text is never null, and never a number where either would do.
    pub quoted: bool,
    /// Whether the scalar begins with text from the command line or the environment. Such a path is relative to the
    /// working folder, and not to the manifest.
    pub is_external: bool,
}

impl Scalar {
    pub fn is_null(&self) -> bool {
        !self.quoted && matches!(self.text.as_str(), "" | "~" | "null")
    }
}

impl YamlNode {
    /// The entries of a map. Any other node has none.
    pub fn entries(&self) -> &[MapEntry] {
        if let Content::Map(entries) = &self.content { entries } else { &[] }
    }

    pub fn entry(&self, key: &str) -> Option<&MapEntry> {
        self.entries().iter().find(|entry| entry.key == key)
    }

    /// The location of the value at a path of keys. If part of the path is missing, this is the location of the last part
    /// that exists. A map is located by its key.
    pub fn location_of(&self, path: &[&str]) -> Location {
        let Some((name, rest)) = path.split_first() else { return self.location };
        if let Content::List(items) = &self.content {
            return find_item(items, name).map_or(self.location, |item| item.location_of(rest));
        }
        let Some(entry) = self.entry(name) else { return self.location };
        let value = &entry.value;
        let has_next_key = rest.first().is_some_and(|next| value.entry(next).is_some());
        if matches!(value.content, Content::Map(_)) && !has_next_key {
            entry.key_location
        } else {
            value.location_of(rest)
        }
    }
}

/// Finds a list's item by its text, or else by an index that is written as `#0`, `#1` and so on.
fn find_item<'a>(items: &'a [YamlNode], name: &str) -> Option<&'a YamlNode> {
    let by_text = items.iter().find(|item| matches!(&item.content, Content::Scalar(scalar) if scalar.text == name));
    if by_text.is_some() {
        return by_text;
    }
    let index: usize = name.strip_prefix('#')?.parse().ok()?;
    items.get(index)
}

/// Parses a file that holds exactly one YAML document.
pub fn parse(text: &str) -> Result<YamlNode, YamlError> {
    let mut events = Vec::new();
    for event in Parser::new_from_str(text) {
        let (event, span) = event.map_err(|error| syntax_error(text, &error))?;
        if !matches!(event, Event::StreamStart | Event::StreamEnd | Event::DocumentStart(_) | Event::DocumentEnd) {
            events.push((event, Location::of(&span)));
        }
    }
    let mut builder = TreeBuilder { events: events.into_iter(), anchors: HashMap::new(), nodes: 0, text_bytes: 0 };
    let root = builder.next_node(0)?.ok_or(YamlError { message: "the file is empty".into(), location: None })?;
    match builder.events.next() {
        Some((_, location)) => Err(YamlError::new(location, "expected one YAML document, found a second")),
        None => Ok(root),
    }
}

/// Adds a hint to the parser's error if its line shows one of the two common causes.
fn syntax_error(text: &str, error: &ScanError) -> YamlError {
    let line = text.lines().nth(error.marker().line().saturating_sub(1)).unwrap_or_default();
    let hint = if line.contains("${") {
        "; inside `{ }` or `[ ]`, put quotes around a value with `${…}`"
    } else if line.contains('\t') {
        "; indent with spaces, not tabs"
    } else {
        ""
    };
    YamlError::new(Location::at(error.marker()), format!("this is not valid YAML: {}{hint}", error.info()))
}

/// The entries that the value of a `<<` key stands for, in order of precedence.
fn entries_to_merge(value: YamlNode, key_location: Location) -> Result<Vec<MapEntry>, YamlError> {
    let expected = "`<<` merges a map or a list of maps, as in `<<: *name` or `<<: [*first, *second]`";
    let error = |found: String| YamlError::new(key_location, format!("{expected}; {found}"));
    match value.content {
        Content::Map(entries) => Ok(entries),
        Content::Scalar(scalar) if scalar.is_null() => Err(error("this one has no value".into())),
        Content::Scalar(_) => Err(error("this one has a single value".into())),
        Content::List(items) => {
            let mut merged = Vec::new();
            for (number, item) in (1..).zip(items) {
                let Content::Map(entries) = item.content else {
                    return Err(error(format!("item {number} of this list is not a map")));
                };
                merged.extend(entries);
            }
            Ok(merged)
        }
    }
}

/// Builds the tree from the parser's events, and enforces the limits on its size.
struct TreeBuilder<'a> {
    events: std::vec::IntoIter<(Event<'a>, Location)>,
    anchors: HashMap<usize, YamlNode>,
    nodes: usize,
    text_bytes: usize,
}

impl TreeBuilder<'_> {
    /// The next node, or `None` at the end of a list or map.
    fn next_node(&mut self, depth: usize) -> Result<Option<YamlNode>, YamlError> {
        let Some((event, location)) = self.events.next() else { return Ok(None) };
        self.count_node(location, depth, 0)?;
        let (anchor, content) = match event {
            Event::Scalar(text, style, anchor, _) => {
                let quoted = style != ScalarStyle::Plain;
                (anchor, Content::Scalar(Scalar { text: text.into_owned(), quoted, is_external: false }))
            }
            Event::SequenceStart(anchor, _) => {
                let mut items = Vec::new();
                while let Some(item) = self.next_node(depth + 1)? {
                    items.push(item);
                }
                (anchor, Content::List(items))
            }
            Event::MappingStart(anchor, _) => (anchor, Content::Map(self.map_entries(depth + 1)?)),
            Event::Alias(anchor) => {
                let node =
                    self.anchors.get(&anchor).ok_or(YamlError::new(location, "this alias is inside its own anchor"))?;
                let node = node.clone();
                self.count_copy(&node, location, depth)?;
                return Ok(Some(node));
            }
            _ => return Ok(None),
        };
        let node = YamlNode { location, content };
        // The parser gives the id 0 to a node that has no anchor.
        if anchor != 0 {
            self.count_copy(&node, location, depth)?;
            self.anchors.insert(anchor, node.clone());
        }
        Ok(Some(node))
    }

    fn map_entries(&mut self, depth: usize) -> Result<Vec<MapEntry>, YamlError> {
        let mut entries = IndexMap::<String, MapEntry>::new();
        let mut merged = Vec::new();
        while let Some(key) = self.next_node(depth)? {
            let value = self.next_node(depth)?;
            let (Content::Scalar(Scalar { text, .. }), Some(mut value)) = (key.content, value) else {
                return Err(YamlError::new(key.location, "expected a name as the key"));
            };
            // An error about an empty value, a list or a map points at its key.
            if value.location.width == 0 || !matches!(value.content, Content::Scalar(_)) {
                value.location = key.location;
            }
            if text == "<<" {
                merged.extend(entries_to_merge(value, key.location)?);
            } else if let Some(first) = entries.get(&text) {
                let message = format!("`{text}` was already given on line {}", first.key_location.line);
                return Err(YamlError::new(key.location, message));
            } else {
                entries.insert(text.clone(), MapEntry { key: text, key_location: key.location, value });
            }
        }
        // A map's own keys win over merged ones, and an earlier merged map wins over a later one.
        for entry in merged {
            entries.entry(entry.key.clone()).or_insert(entry);
        }
        Ok(entries.into_values().collect())
    }

    /// Counts a copy of a whole subtree, as an anchor or an alias makes, towards the limits.
    fn count_copy(&mut self, node: &YamlNode, location: Location, depth: usize) -> Result<(), YamlError> {
        match &node.content {
            Content::Scalar(scalar) => self.count_node(location, depth, scalar.text.len())?,
            Content::List(items) => {
                self.count_node(location, depth, 0)?;
                for item in items {
                    self.count_copy(item, location, depth + 1)?;
                }
            }
            Content::Map(entries) => {
                let key_bytes = entries.iter().map(|entry| entry.key.len()).sum();
                self.count_node(location, depth, key_bytes)?;
                for entry in entries {
                    self.count_copy(&entry.value, location, depth + 1)?;
                }
            }
        }
        Ok(())
    }

    /// Counts one node towards the limits, and fails if that exceeds one of them.
    fn count_node(&mut self, location: Location, depth: usize, text_bytes: usize) -> Result<(), YamlError> {
        self.nodes += 1;
        self.text_bytes += text_bytes;
        if depth > MAX_DEPTH {
            Err(YamlError::new(location, format!("this is nested deeper than the limit of {MAX_DEPTH} levels")))
        } else if self.nodes > MAX_NODES || self.text_bytes > MAX_TEXT_BYTES {
            Err(YamlError::new(location, format!("the file expands past the limit of {MAX_NODES} values or 16 MiB")))
        } else {
            Ok(())
        }
    }
}

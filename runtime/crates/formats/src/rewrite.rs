//! Writes a file's record in the format and encoding of the source's topic.
//!
//! A run on the topic should give the same results as a run on the file, and reject the same records.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use encoding_rs::{EncoderResult, Encoding, UTF_16BE, UTF_16LE};
use indexmap::IndexMap;
use serde_json::value::RawValue;
use streamhost_data::Type;

use crate::csv::syntax::CsvCell;
use crate::csv::{CsvColumns, write_cell};
use crate::decode::cell::Cell;
use crate::decode::path::{index_in, path_text};
use crate::decode::{
    Block, Chunk, Converter, DecodeSpec, FieldLocation, FieldSpec, Format, RecordLayout, is_null_marker,
};
use crate::json::{self, JsonReader};

type JsonObject<'a> = IndexMap<String, &'a RawValue>;

/// A field that has a path.
struct DeclaredField {
    path: Vec<String>,
    spec: FieldSpec,
    /// The field's column in the block.
    column: usize,
    converter: Converter,
}

/// Converts records from the format of a file to the format of a topic.
pub struct Rewriter {
    topic: Arc<RecordLayout>,
    /// The fields that have a path, by their names as CSV columns.
    declared: HashMap<String, DeclaredField>,
    json: JsonReader,
    block: Block,
    cells: Vec<CsvCell>,
}

impl DeclaredField {
    /// A value's text, as it must be written to mean the same without the rest of its file.
    fn portable<'a>(&mut self, text: &'a [u8], file: &RecordLayout) -> Cow<'a, [u8]> {
        self.converter.bind(file);
        self.converter.without_conventions(text).map_or(text.into(), Cow::Owned)
    }
}

impl Rewriter {
    pub fn new(spec: &DecodeSpec) -> Self {
        let mut declared = HashMap::new();
        let mut columns = 0;
        for field in &spec.fields {
            if let FieldLocation::Path(path) = &field.location {
                let converter = Converter::new(field, &spec.zone);
                let field = DeclaredField { path: path.clone(), spec: field.clone(), column: columns, converter };
                declared.insert(path_text(path), field);
                columns += 1;
            }
        }
        let topic = RecordLayout::of_topic(spec);
        Self { topic, declared, json: JsonReader::new(spec), block: Block::new(columns), cells: Vec::new() }
    }

    /// The record's value as the topic should have it.
    ///
    /// A value that cannot be converted is passed on unchanged, for the pipeline to reject. It is an error instead if
    /// the pipeline would mistake it for a valid line of CSV.
    pub fn value(&mut self, chunk: &Chunk, record: usize) -> Result<Vec<u8>, String> {
        let value = chunk.value(record).ok_or("expected a record with a value, found none")?;
        let topic = self.topic.clone();
        let mut out = Vec::with_capacity(value.len());
        let file = &*chunk.layout;
        let result = match (&file.format, &topic.format) {
            (Format::Raw, _) | (_, Format::Raw) => {
                out.extend_from_slice(value);
                Ok(())
            }
            (Format::Json, Format::Json) => json::validate(value).map(|()| json::compact(value, &mut out)),
            (Format::Json, Format::Csv(to)) => self.json_to_csv(value, file, to, &mut out),
            (Format::Csv(from), Format::Json) => self.csv_to_json(value, file, from, &mut out),
            (Format::Csv(from), Format::Csv(to)) => self.csv_to_csv(value, file, from, to, &mut out),
        };
        if let Err(reason) = result {
            if matches!(&topic.format, Format::Csv(to) if to.split(value, &mut self.cells).is_ok()) {
                return Err(reason);
            }
            out = value.into();
        }
        match topic.encoding {
            Some(encoding) => {
                let is_json = topic.format == Format::Json && !self.declared.is_empty();
                encode(&out, encoding, is_json)
            }
            None => Ok(out),
        }
    }

    fn csv_to_csv(
        &mut self,
        record: &[u8],
        file: &RecordLayout,
        from: &CsvColumns,
        to: &CsvColumns,
        out: &mut Vec<u8>,
    ) -> Result<(), String> {
        from.split(record, &mut self.cells)?;
        let mut unescaped = Vec::new();
        for name in &to.names {
            if let Some(text) = from.position(name).and_then(|cell| self.cells[cell].text(record, &mut unescaped)) {
                let text = self.declared.get_mut(name).map_or(text.into(), |field| field.portable(text, file));
                write_cell(&text, to.delimiter, out);
            }
            out.push(to.delimiter);
        }
        out.pop();
        Ok(())
    }

    fn json_to_csv(
        &mut self,
        record: &[u8],
        file: &RecordLayout,
        to: &CsvColumns,
        out: &mut Vec<u8>,
    ) -> Result<(), String> {
        json::validate(record)?;
        let mut standard = Vec::new();
        json::compact(record, &mut standard);
        let object: JsonObject<'_> = serde_json::from_slice(&standard).map_err(|_| "expected a JSON object")?;
        self.block.scratch.clear();
        self.json.read(&standard, 0..standard.len(), &mut self.block)?;
        for name in &to.names {
            let text = match self.declared.get_mut(name) {
                None => object.get(name).and_then(|member| json_as_cell(member.get().as_bytes(), None)),
                Some(field) => {
                    let json = match *self.block.cell(field.column) {
                        Cell::InPlace(token) => &standard[token.json_range()],
                        Cell::Rewritten(token) => &self.block.scratch[token.json_range()],
                        _ => b"null",
                    };
                    json_as_cell(json, Some(&field.spec)).map(|text| field.portable(&text, file).into_owned())
                }
            };
            if let Some(text) = text {
                write_cell(&text, to.delimiter, out);
            }
            out.push(to.delimiter);
        }
        out.pop();
        Ok(())
    }

    fn csv_to_json(
        &mut self,
        record: &[u8],
        file: &RecordLayout,
        from: &CsvColumns,
        out: &mut Vec<u8>,
    ) -> Result<(), String> {
        from.split(record, &mut self.cells)?;
        let mut values = Vec::with_capacity(self.cells.len());
        let mut unescaped = Vec::new();
        for (cell, name) in self.cells.iter().zip(&from.names) {
            let text = cell.text(record, &mut unescaped);
            values.push(match self.declared.get_mut(name) {
                Some(field) => cell_as_json(text.map(|text| field.portable(text, file)).as_deref(), Some(&field.spec))?,
                None => cell_as_json(text, None)?,
            });
        }
        let members = from.names.iter().zip(values).map(|(name, value)| {
            // A path with an index becomes one name, which the decoder matches to that path.
            let nested = self.declared.get(name).filter(|field| field.path.iter().all(|name| index_in(name).is_none()));
            Member { path: nested.map_or(std::slice::from_ref(name), |field| &field.path), value }
        });
        write_object(members.collect(), out);
        Ok(())
    }
}

/// Converts a JSON value to the text of a cell. A string loses its quotes, unless the field's type is `json`.
fn json_as_cell(json: &[u8], declared: Option<&FieldSpec>) -> Option<Vec<u8>> {
    let is_json_field = declared.is_some_and(|field| field.field.ty == Type::Json);
    Some(match json {
        b"null" => return None,
        [b'"', ..] if !is_json_field => json::unescape(json, &mut Vec::new()).into(),
        _ if declared.is_some_and(FieldSpec::uses_decimal_comma) => {
            String::from_utf8_lossy(json).replace('.', ",").into()
        }
        _ => json.into(),
    })
}

/// Converts a cell to JSON. It becomes a number or a boolean if it is written like one in JSON, and the manifest gives
/// it no other type.
fn cell_as_json(text: Option<&[u8]>, declared: Option<&FieldSpec>) -> Result<Vec<u8>, String> {
    let Some(text) = text else { return Ok(b"null".into()) };
    let is_unquoted = match declared.map(|field| field.field.ty) {
        _ if declared.is_some_and(FieldSpec::uses_decimal_comma) => false,
        Some(Type::Json) if text.trim_ascii().is_empty() || is_null_marker(text.trim_ascii()) => {
            return Ok(b"null".into());
        }
        Some(Type::Json) => {
            json::validate(text)?;
            true
        }
        Some(Type::Text | Type::Time | Type::Bytes) => false,
        _ => {
            matches!(text, [b'0'..=b'9' | b'-' | b't' | b'f', ..])
                && json::validate(text).is_ok()
                && text != b"-Infinity"
        }
    };
    Ok(if is_unquoted { text.into() } else { quoted(&String::from_utf8_lossy(text)) })
}

fn quoted(text: &str) -> Vec<u8> {
    serde_json::Value::from(text).to_string().into_bytes()
}

/// A JSON value, and its path from the object that is being written.
struct Member<'a> {
    path: &'a [String],
    value: Vec<u8>,
}

/// Writes a JSON object. Members whose paths start with the same name share a nested object, and if two members have
/// the same path, the last one wins.
fn write_object(members: Vec<Member<'_>>, out: &mut Vec<u8>) {
    let mut groups = IndexMap::<_, Vec<_>>::new();
    for Member { path, value } in members {
        let is_object = path.len() > 1;
        groups.entry((&path[0], is_object)).or_default().push(Member { path: &path[1..], value });
    }
    out.push(b'{');
    for (index, ((name, is_object), mut group)) in groups.into_iter().enumerate() {
        if index > 0 {
            out.push(b',');
        }
        out.extend(quoted(name));
        out.push(b':');
        if is_object {
            write_object(group, out);
        } else if let Some(last) = group.pop() {
            out.extend(last.value);
        }
    }
    out.push(b'}');
}

/// Transcodes UTF-8 text. A character that the encoding lacks is escaped in JSON, and is an error in other formats.
fn encode(text: &[u8], encoding: &'static Encoding, is_json: bool) -> Result<Vec<u8>, String> {
    let name = encoding.name();
    let mut text =
        str::from_utf8(text).map_err(|_| format!("expected text to write in {name}, found a broken byte"))?;
    if encoding == UTF_16LE || encoding == UTF_16BE {
        let bytes = if encoding == UTF_16LE { u16::to_le_bytes } else { u16::to_be_bytes };
        return Ok(text.encode_utf16().flat_map(bytes).collect());
    }
    let mut encoder = encoding.new_encoder();
    let mut out = Vec::new();
    loop {
        out.reserve(text.len() + 8);
        let (result, read) = encoder.encode_from_utf8_to_vec_without_replacement(text, &mut out, true);
        text = &text[read..];
        match result {
            EncoderResult::InputEmpty => return Ok(out),
            EncoderResult::OutputFull => {}
            EncoderResult::Unmappable(character) if is_json => {
                for unit in character.encode_utf16(&mut [0; 2]) {
                    out.extend(format!("\\u{unit:04x}").bytes());
                }
            }
            EncoderResult::Unmappable(character) => {
                return Err(format!("the topic's encoding, {name}, has no `{}`", character.escape_debug()));
            }
        }
    }
}

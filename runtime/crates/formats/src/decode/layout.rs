//! The format and character encoding of a chunk's records.

use std::borrow::Cow;
use std::sync::Arc;

use encoding_rs::{Encoding, UTF_8};

use super::path::parse_path;
use super::{Chunk, Conventions, DecodeSpec, Format};
use crate::json;

pub const NOT_UTF8_HELP: &str = "save it as UTF-8, or name its `encoding` in the manifest";

/// How to read the records of a chunk. Each chunk has its own, because the files of one input can differ.
#[derive(Clone, Debug, PartialEq)]
pub struct RecordLayout {
    pub format: Format,
    /// `None` for UTF-8.
    pub encoding: Option<&'static Encoding>,
    pub conventions: Conventions,
}

impl RecordLayout {
    pub fn of_topic(spec: &DecodeSpec) -> Arc<Self> {
        let encoding = spec.encoding.filter(|named| *named != UTF_8);
        Arc::new(Self { format: spec.format.clone(), encoding, conventions: Conventions::default() })
    }

    /// A file's records have no encoding, because the file is transcoded to UTF-8 before it is split into records.
    pub fn of_file(format: Format) -> Arc<Self> {
        Arc::new(Self { format, encoding: None, conventions: Conventions::default() })
    }

    /// Transcodes a value to UTF-8. A value that should already be UTF-8 is returned without being checked.
    pub fn text<'a>(&self, value: &'a [u8]) -> Result<Cow<'a, [u8]>, String> {
        let Some(encoding) = self.encoding else { return Ok(value.into()) };
        let may_have_prefix = self.format == Format::Json && encoding.is_ascii_compatible();
        let value = if may_have_prefix { json::without_prefix(value) } else { value };
        let (encoding, bom_length) = Encoding::for_bom(value).unwrap_or((encoding, 0));
        match encoding.decode_without_bom_handling_and_without_replacement(&value[bom_length..]) {
            Some(Cow::Borrowed(text)) => Ok(text.as_bytes().into()),
            Some(Cow::Owned(text)) => Ok(text.into_bytes().into()),
            None => Err(format!("expected text in {}, found bytes that are not", encoding.name())),
        }
    }
}

/// The paths that a record contains, with each object before its members. An unreadable record has none. Arrays
/// and strings are looked into only where a field's path leads.
pub fn names_in(spec: &DecodeSpec, chunk: &Chunk, record: usize) -> Vec<Vec<String>> {
    if let Some(translated) = chunk.translated(record) {
        return json::names_in(spec, &translated.unwrap_or_default());
    }
    let Some(Ok(value)) = chunk.value(record).map(|value| chunk.layout.text(value)) else { return Vec::new() };
    match &chunk.layout.format {
        Format::Json => json::names_in(spec, &value),
        Format::Csv(columns) => {
            // A column `a.b` matches both the single name `a.b` and the path from `a` to `b`.
            let paths = |name: &String| [vec![name.clone()], parse_path(name)];
            columns.names.iter().flat_map(paths).collect()
        }
        Format::Raw => Vec::new(),
    }
}

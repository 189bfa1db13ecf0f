//! The part of a plan that says which fields to read from each record, and how.

use encoding_rs::Encoding;
use jiff::tz::TimeZone;
use streamhost_data::{Field, Schema};

use super::names::matches_name_or_alias;
use super::path::path_text;
use super::time::TimeUnit;
use super::warnings::FieldHistory;
use crate::csv::CsvColumns;

/// How to decode a source's records.
#[derive(Clone, Debug, PartialEq)]
pub struct DecodeSpec {
    pub fields: Vec<FieldSpec>,
    /// The format of the topic's values. A file's format is detected from its contents.
    pub format: Format,
    /// The encoding that the manifest names, if it names one.
    pub encoding: Option<&'static Encoding>,
    /// The time zone for times that have no zone or offset of their own.
    pub zone: TimeZone,
}

impl DecodeSpec {
    pub fn schema(&self) -> Schema {
        Schema(self.fields.iter().map(|spec| spec.field.clone()).collect())
    }

    /// Every name that a CSV header may use for a field that has a path: the field's own name, and then its aliases.
    pub(crate) fn column_aliases(&self) -> Vec<ColumnAlias> {
        let mut aliases = Vec::new();
        for field in &self.fields {
            let FieldLocation::Path(path) = &field.location else { continue };
            let (parents, last) = path.split_at(path.len() - 1);
            for name in last.iter().chain(&field.aliases) {
                let alias = path_text(&[parents, std::slice::from_ref(name)].concat());
                aliases.push(ColumnAlias { alias, column: path_text(path) });
            }
        }
        aliases
    }

    /// Whether any field lies inside the value. If none does, a value may be anything.
    pub fn parses_value(&self) -> bool {
        self.fields.iter().any(|spec| matches!(spec.location, FieldLocation::Path(_)))
    }
}

/// A name that a CSV header may use for a column.
pub(crate) struct ColumnAlias {
    /// The name as a header may have it.
    pub alias: String,
    /// The name of the column that it refers to.
    pub column: String,
}

impl ColumnAlias {
    /// The alias that is a column's own name.
    pub fn of_itself(column: &str) -> Self {
        Self { alias: column.into(), column: column.into() }
    }
}

/// The format of the values that the decoder reads. A chunk of Avro or Protobuf has its schemas instead.
#[derive(Clone, Debug, PartialEq)]
pub enum Format {
    Json,
    Csv(CsvColumns),
    /// The value is not parsed.
    Raw,
}

/// How to find and convert one field.
#[derive(Clone, Debug, PartialEq)]
pub struct FieldSpec {
    pub field: Field,
    pub location: FieldLocation,
    /// Alternatives to the last name of the field's path.
    pub aliases: Vec<String>,
    pub spelling: Spelling,
    /// Whether a record is rejected when this field is missing or null.
    pub required: bool,
    /// Whether it is fine for no record at all to have this field.
    pub optional: bool,
    /// A `strftime` pattern, for a time that is in none of the built-in formats.
    pub pattern: Option<String>,
    /// The unit of a time that is written as a count.
    pub unit: Option<TimeUnit>,
    /// Whether a value that cannot be read becomes null, instead of rejecting its record.
    pub lenient: bool,
    /// Whether a key or a header is a big-endian integer.
    pub binary: bool,
    pub history: FieldHistory,
}

/// How a source writes its values as text.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Spelling {
    /// Whether a number has a comma before its fraction.
    pub decimal_comma: bool,
    pub thousands: Option<char>,
    /// Texts that stand for null in a field of any type.
    pub nulls: Vec<String>,
    /// Whether a text field keeps the spaces around its value.
    pub keeps_spaces: bool,
}

impl Spelling {
    pub(crate) fn has_marks(&self) -> bool {
        self.decimal_comma || self.thousands.is_some()
    }
}

impl FieldSpec {
    /// A field with no options set.
    pub fn new(field: Field, place: FieldLocation) -> Self {
        Self {
            field,
            location: place,
            aliases: Vec::new(),
            spelling: Spelling::default(),
            required: false,
            optional: false,
            pattern: None,
            unit: None,
            lenient: false,
            binary: false,
            history: FieldHistory::default(),
        }
    }

    /// Whether the field is a number that is written with a decimal comma.
    pub(crate) fn uses_decimal_comma(&self) -> bool {
        self.field.ty.is_number() && (self.spelling.decimal_comma || self.spelling.thousands == Some('.'))
    }

    /// Whether the path `written`, as found in a record, leads to this field or into it.
    pub fn matches_path(&self, written: &[String]) -> bool {
        let FieldLocation::Path(path) = &self.location else { return false };
        written.len() >= path.len() && (0..path.len()).all(|depth| self.matches_name_at(depth, &written[depth]))
    }

    /// Whether a name in a record matches the name at this depth of the field's path.
    pub(crate) fn matches_name_at(&self, depth: usize, written: &str) -> bool {
        let FieldLocation::Path(path) = &self.location else { return false };
        let aliases: &[String] = if depth + 1 == path.len() { &self.aliases } else { &[] };
        matches_name_or_alias(written, &path[depth], aliases)
    }

    /// The field's path joined with dots, which is its name as a CSV column. `None` if the field has no path.
    pub fn column_name(&self) -> Option<String> {
        if let FieldLocation::Path(path) = &self.location { Some(path_text(path)) } else { None }
    }
}

/// Where in a record a field is found.
#[derive(Clone, Debug, PartialEq)]
pub enum FieldLocation {
    /// In the value, by the segments of a path: one name, unless the field is in nested JSON.
    Path(Vec<String>),
    /// The whole value.
    Value,
    /// The whole value, which is an item of a JSON array. A string is read without its quotes.
    Item,
    Key,
    /// The last header of this name.
    Header(String),
    /// All headers, as a JSON object.
    Headers,
    /// The name of the record's topic. The list has the names of the source's topics, in order.
    Topic(Vec<String>),
    Partition,
    Offset,
    Timestamp,
    /// The field is always missing, as the value's fields are in a tombstone.
    Nowhere,
}

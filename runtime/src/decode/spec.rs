//! What to take from each record, as the plan says it.

use encoding_rs::Encoding;
use jiff::tz::TimeZone;

use super::Columns;
use crate::data::{Field, Schema};

#[derive(Clone, Debug, PartialEq)]
pub struct Spec {
    pub fields: Vec<FieldSpec>,
    /// The format of the topic's values. A file's format is recognised from the file.
    pub format: Format,
    /// The encoding that the manifest names, if it names one.
    pub encoding: Option<&'static Encoding>,
    /// The zone of times that name none.
    pub zone: TimeZone,
}

impl Spec {
    pub fn schema(&self) -> Schema {
        Schema(self.fields.iter().map(|spec| spec.field.clone()).collect())
    }

    /// Whether any field lies inside the value. If none does, a value may be anything.
    pub fn parses_value(&self) -> bool {
        self.fields.iter().any(|spec| matches!(spec.place, Place::Path(_)))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Format {
    Json,
    Csv(Columns),
    /// Not parsed.
    Raw,
}

#[derive(Clone, Debug, PartialEq)]
pub struct FieldSpec {
    pub field: Field,
    pub place: Place,
    /// Whether a record is rejected when this field is missing or null.
    pub required: bool,
    /// Whether it is fine for no record at all to have this field.
    pub optional: bool,
    /// A `strftime` pattern, for a time that is spelt in none of the usual ways.
    pub pattern: Option<String>,
}

impl FieldSpec {
    /// Its name among columns, if it lies inside the value.
    pub fn flat_name(&self) -> Option<String> {
        if let Place::Path(path) = &self.place { Some(path.join(".")) } else { None }
    }
}

/// Where in a record a field is found.
#[derive(Clone, Debug, PartialEq)]
pub enum Place {
    /// In the value, by a path of names: one name, unless the field is in nested JSON.
    Path(Vec<String>),
    /// The whole value.
    Value,
    Key,
    /// The last header of this name.
    Header(String),
    /// All headers, as a JSON object.
    Headers,
    /// The name of the record's own topic, among these.
    Topic(Vec<String>),
    Partition,
    Offset,
    Timestamp,
}

//! The keys of a source, and of its fields.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::de::value::{MapAccessDeserializer, StrDeserializer};
use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::manifest::{DurationOrNever, FilePath, FixedDuration};

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Source {
    /// The topic to read.
    pub kafka: Option<KafkaSource>,
    /// A file or folder to read to its end, in place of a topic.
    pub file: Option<FilePath>,
    /// A file to run on when no brokers are named.
    pub sample: Option<FilePath>,
    /// The format of the topic's values. A file's is recognised from the file.
    #[serde(default)]
    pub format: Format,
    /// For Avro or Protobuf with no registry: the `.avsc` or `.proto` file that all values were written with.
    pub schema: Option<FilePath>,
    /// For a `.proto` file with several messages: the one that each value is.
    pub message: Option<String>,
    /// For CSV: the names of the columns, in the order of a record that has no header.
    #[serde(default)]
    pub columns: Vec<String>,
    /// For CSV: what stands between the columns. A comma by default.
    pub delimiter: Option<String>,
    /// The encoding of the topic's values, and of files that are not in UTF-8. UTF-8 by default.
    pub encoding: Option<String>,
    /// Read `3,8` in text as 3.8.
    #[serde(default)]
    pub decimal_comma: bool,
    /// The mark between thousands, such as `.` in `11.250`.
    pub thousands: Option<String>,
    /// More texts that stand for null, in a field of any type.
    #[serde(default)]
    pub nulls: Vec<String>,
    /// Remove the spaces around text. True by default.
    pub trim: Option<bool>,
    /// The columns to take from each record.
    pub fields: IndexMap<String, FieldOrType>,
    /// Event time. Without it, a record's time is when it is read.
    pub time: Option<Time>,
    /// The share of the first 1,000 records that may be rejected before the run stops. 0.5 by default.
    pub max_rejected: Option<f64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    /// One JSON object in each value.
    #[default]
    Json,
    /// One line of CSV in each value, in the order of `columns`.
    Csv,
    /// One Avro record in each value, by the schema registry or by `schema`.
    Avro,
    /// One Protobuf message in each value, by the schema registry or by `schema`.
    Protobuf,
    /// Any text or bytes, taken whole.
    Raw,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct KafkaSource {
    /// The topic's name, or several with commas between.
    pub topic: String,
    /// Where a pipeline with no checkpoint starts: `earliest` (the default), `latest` or a time.
    #[schemars(extend("examples" = ["earliest", "latest"]))]
    pub start: Option<String>,
    /// librdkafka properties for the consumer.
    #[serde(default)]
    pub properties: IndexMap<String, String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Field {
    /// The column's type.
    #[serde(rename = "type")]
    pub ty: Type,
    /// For a decimal: the number of digits after the point.
    #[schemars(range(max = 38))]
    pub scale: Option<u32>,
    /// Its name in the record, if that is not the column's.
    pub name: Option<String>,
    /// Other names that it may have in a record.
    #[serde(default)]
    pub aliases: Vec<String>,
    /// Its place in nested JSON, such as `vehicle.speed` or `items[0].qty`.
    pub path: Option<String>,
    /// A part of the Kafka record to take whole.
    pub from: Option<Part>,
    /// A Kafka header to take.
    pub header: Option<String>,
    /// Reject a record in which it is missing or null.
    #[serde(default)]
    pub required: bool,
    /// Continue even if none of the first records has it.
    #[serde(default)]
    pub optional: bool,
    /// A `strftime` pattern for a time, such as `%d.%m.%Y %H:%M`.
    pub pattern: Option<String>,
    /// For a time that is given as a count: what it counts.
    pub unit: Option<Unit>,
    /// Turn a value that cannot be read into null, and count it, instead of rejecting the record.
    #[serde(default)]
    pub lenient: bool,
    /// Read a key or a header as a big-endian integer.
    #[serde(default)]
    pub binary: bool,
}

/// The type of a column. Any column can hold nulls.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Type {
    /// UTF-8 text.
    Text,
    /// A signed 64-bit integer.
    Integer,
    /// A 64-bit floating-point number.
    Float,
    /// An exact number of up to 38 digits. It needs a `scale`.
    Decimal,
    /// True or false.
    Boolean,
    /// An instant, to the microsecond.
    Time,
    /// Any bytes; written to JSON as base64.
    Bytes,
    /// Any JSON value, kept as it is. Plugins see it as text.
    Json,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Unit {
    /// Days since 1970-01-01, in the pipeline's time zone.
    Days,
    /// Days since 1899-12-30, in the pipeline's time zone, as a spreadsheet counts them.
    Spreadsheet,
    /// Seconds since 1970.
    S,
    /// Milliseconds since 1970.
    Ms,
    /// Microseconds since 1970.
    Us,
    /// Nanoseconds since 1970.
    Ns,
}

/// A field, or only its type.
#[derive(Clone, Debug, PartialEq, JsonSchema)]
#[schemars(untagged)]
pub enum FieldOrType {
    Type(Type),
    Field(Box<Field>),
}

// This is written by hand because serde's `untagged` would lose the location of a mistake inside the field.
impl<'de> Deserialize<'de> for FieldOrType {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct FieldOrTypeVisitor;
        impl<'de> Visitor<'de> for FieldOrTypeVisitor {
            type Value = FieldOrType;

            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("a type such as `text`, or keys such as `type` and `name`")
            }

            fn visit_str<E: de::Error>(self, name: &str) -> Result<FieldOrType, E> {
                Type::deserialize(StrDeserializer::new(name)).map(FieldOrType::Type)
            }

            fn visit_map<A: MapAccess<'de>>(self, keys: A) -> Result<FieldOrType, A::Error> {
                Box::deserialize(MapAccessDeserializer::new(keys)).map(FieldOrType::Field)
            }
        }
        deserializer.deserialize_any(FieldOrTypeVisitor)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Part {
    /// The value, unparsed.
    Value,
    /// The key.
    Key,
    /// All headers, as a JSON object.
    Headers,
    /// The topic's name.
    Topic,
    /// The partition's number.
    Partition,
    /// The offset, or the line in a file.
    Offset,
    /// Kafka's timestamp.
    Timestamp,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Time {
    /// The field that holds event time.
    pub field: String,
    /// How far out of order records may come.
    pub delay: FixedDuration,
    /// How far one record can move a partition's time by itself. 1h, or `delay` if longer, by default.
    pub max_jump: Option<FixedDuration>,
    /// How long a partition is empty before it stops holding the others back, or `never`. 30s by default.
    pub idle_after: Option<DurationOrNever>,
    /// Let the clock close windows while every partition is idle.
    #[serde(default)]
    pub follow_clock: bool,
}

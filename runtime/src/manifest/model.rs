//! The manifest's keys. These types say only what was written; the plan says what it means.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::de::value::{MapAccessDeserializer, StrDeserializer};
use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use super::{ByteSize, FilePath, Length};
use crate::data::Type;
use crate::time::Period;

/// A streamhost pipeline.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Manifest {
    /// The version of the manifest format: 1.
    pub version: u32,
    /// Names the pipeline's state folder, consumer group and progress records.
    pub name: String,
    /// Parameters with their defaults. Use one as `${name}`, and change it with `--set`.
    #[serde(default)]
    pub params: IndexMap<String, serde_json::Value>,
    /// The zone of the calendar, and of times that name none. UTC by default.
    pub timezone: Option<String>,
    /// When sinks get the rows of a window.
    #[serde(default)]
    pub mode: Mode,
    /// How often `update` and `complete` mode send rows. 1s by default.
    pub trigger: Option<Length>,
    /// How often progress is saved and output is committed. 1s by default.
    pub checkpoint_interval: Option<Length>,
    /// The most memory that all steps' state may take. Half of the machine's by default.
    pub state_limit: Option<ByteSize>,
    /// The Kafka cluster.
    #[serde(default)]
    pub kafka: Kafka,
    /// How processes that run with `--cluster` share the work.
    #[serde(default)]
    pub cluster: Cluster,
    /// Where records come from.
    pub sources: IndexMap<String, Source>,
    /// What is done with them.
    #[serde(default)]
    pub steps: IndexMap<String, Step>,
    /// Where rows go.
    pub sinks: IndexMap<String, Sink>,
    /// Where late rows are kept. `late.jsonl` in the state folder by default.
    #[serde(default)]
    pub late: Aside,
    /// Where rejected records are kept. `rejected.jsonl` in the state folder by default.
    #[serde(default)]
    pub rejected: Aside,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    /// Each window once, when it closes.
    #[default]
    Append,
    /// Changed rows at each trigger, with a column `final`.
    Update,
    /// The whole table at each trigger.
    Complete,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Cluster {
    /// The tasks of each keyed stage, from 1 to 256. As many as the source has partitions by default, and at least 4.
    pub partitions: Option<u32>,
    /// How long a silent process keeps its tasks. 6s by default.
    pub session_timeout: Option<Length>,
    /// Kafka settings for the internal topics, such as `min.insync.replicas`.
    #[serde(default)]
    pub topic_settings: IndexMap<String, String>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Kafka {
    /// Hosts and ports, with commas between. `--brokers` and `KAFKA_BROKERS` come first.
    pub brokers: Option<String>,
    /// The URL of a Confluent-style schema registry, with any user and password in it.
    pub schema_registry: Option<String>,
    /// librdkafka properties for every client.
    #[serde(default)]
    pub properties: IndexMap<String, String>,
}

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
    /// Its name in the record, if that is not the column's.
    pub name: Option<String>,
    /// Other names that it may have in a record.
    #[serde(default)]
    pub aliases: Vec<String>,
    /// Its place in nested JSON, such as `vehicle.speed`.
    pub path: Option<String>,
    /// A part of the Kafka record to take whole.
    pub from: Option<Part>,
    /// A Kafka header to take.
    pub header: Option<String>,
    /// Reject a record in which it is missing or null.
    #[serde(default)]
    pub required: bool,
    /// Go on even if none of the first records has it.
    #[serde(default)]
    pub optional: bool,
    /// A `strftime` pattern for a time, such as `%d.%m.%Y %H:%M`.
    pub pattern: Option<String>,
}

/// A field, or only its type.
#[derive(Clone, Debug, PartialEq, JsonSchema)]
#[schemars(untagged)]
pub enum FieldOrType {
    Type(Type),
    Field(Field),
}

// `untagged` would lose the place of a mistake inside the field.
impl<'de> Deserialize<'de> for FieldOrType {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Either;
        impl<'de> Visitor<'de> for Either {
            type Value = FieldOrType;

            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("a type such as `text`, or keys such as `type` and `name`")
            }

            fn visit_str<E: de::Error>(self, name: &str) -> Result<FieldOrType, E> {
                Type::deserialize(StrDeserializer::new(name)).map(FieldOrType::Type)
            }

            fn visit_map<A: MapAccess<'de>>(self, keys: A) -> Result<FieldOrType, A::Error> {
                Field::deserialize(MapAccessDeserializer::new(keys)).map(FieldOrType::Field)
            }
        }
        deserializer.deserialize_any(Either)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Part {
    Value,
    Key,
    Headers,
    Topic,
    Partition,
    Offset,
    Timestamp,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Time {
    /// The field that holds event time.
    pub field: String,
    /// How far out of order records may come.
    pub delay: Length,
    /// How far one record can move a partition's time by itself. 1h, or `delay` if longer, by default.
    pub max_jump: Option<Length>,
    /// How long a partition is empty before it stops holding the others back. 30s by default.
    pub idle_after: Option<Length>,
    /// Let the clock close windows while every partition is idle.
    #[serde(default)]
    pub follow_clock: bool,
}

/// One of `transform`, `dedupe`, `lookup`, `window` and `rule`.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Step {
    /// The source or step that it reads.
    pub from: String,
    /// Turn each row into any number of rows, with a plugin.
    pub transform: Option<Transform>,
    /// Drop rows that repeat an earlier one's key and event time.
    pub dedupe: Option<Dedupe>,
    /// Join rows to a table in a file.
    pub lookup: Option<Lookup>,
    /// Aggregate rows by time and key, with a plugin.
    pub window: Option<Window>,
    /// Judge each key's rows in order of time, with a plugin that keeps state.
    pub rule: Option<Rule>,
}

impl Step {
    pub fn plugin_mut(&mut self) -> Option<(&mut FilePath, &mut serde_json::Map<String, serde_json::Value>)> {
        match self {
            Self { transform: Some(Transform { plugin, settings, .. }), .. }
            | Self { window: Some(Window { plugin, settings, .. }), .. }
            | Self { rule: Some(Rule { plugin, settings, .. }), .. } => Some((plugin, settings)),
            _ => None,
        }
    }
}

/// Declares a step's keys, followed by those that every plugin takes.
macro_rules! with_plugin {
    (pub struct $name:ident { $($fields:tt)* }) => {
        #[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
        #[serde(deny_unknown_fields)]
        pub struct $name {
            $($fields)*
            /// A .wasm file, or the name of a built-in plugin.
            pub plugin: FilePath,
            /// The plugin's settings.
            #[serde(default)]
            pub settings: serde_json::Map<String, serde_json::Value>,
            /// What the plugin may use.
            #[serde(default)]
            pub limits: Limits,
        }
    };
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Limits {
    /// The longest that one call may take. 2s by default.
    pub deadline: Option<Length>,
    /// The most memory of one instance. 256MiB by default.
    pub memory: Option<ByteSize>,
}

with_plugin! {
    pub struct Transform {
        /// Input columns to put before the plugin's own.
        #[serde(default)]
        pub keep: Vec<String>,
    }
}

with_plugin! {
    pub struct Window {
        /// The length of a window, or `all` for one window over all time.
        pub size: Option<String>,
        /// How far apart windows begin. The size by default.
        pub slide: Option<Period>,
        /// For session windows: the silence that ends one.
        pub gap: Option<Length>,
        /// The columns to group by.
        #[serde(default)]
        pub key: Vec<String>,
        /// Text columns that name a window: each is its start, by a `strftime` pattern.
        #[serde(default)]
        pub labels: IndexMap<String, String>,
    }
}

with_plugin! {
    pub struct Rule {
        /// The columns whose values share one state.
        #[serde(default)]
        pub key: Vec<String>,
        /// Forget a key's state after this much event time without a row. Never, by default.
        pub expiry: Option<Length>,
        /// Input columns to put before the plugin's own.
        #[serde(default)]
        pub keep: Vec<String>,
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Dedupe {
    /// The columns that, with the event time, tell one row from another.
    pub key: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Lookup {
    /// The table's file.
    pub file: FilePath,
    /// The file's encoding, if it may be other than UTF-8.
    pub encoding: Option<String>,
    /// Read `3,8` in text as 3.8.
    #[serde(default)]
    pub decimal_comma: bool,
    /// What becomes of a row that the table lacks.
    #[serde(default)]
    pub join: Join,
    /// The row's columns, each with the name of the table's field that it must equal.
    pub on: IndexMap<String, String>,
    /// The columns to add from the table.
    #[serde(default)]
    pub fields: IndexMap<String, FieldOrType>,
    /// Let `110` match `0110`.
    #[serde(default)]
    pub ignore_leading_zeros: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Join {
    /// It goes on, with nulls.
    #[default]
    Left,
    /// It is dropped.
    Inner,
}

/// One of `console`, `file`, `kafka` and `sql`.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Sink {
    /// The source or step that it reads.
    pub from: String,
    /// Print to standard output.
    pub console: Option<Console>,
    /// Append JSON Lines to a file.
    pub file: Option<FilePath>,
    /// Send JSON to a topic.
    pub kafka: Option<KafkaSink>,
    /// Write to a table in PostgreSQL or SQLite.
    pub sql: Option<SqlSink>,
    /// The columns to write, in order. All by default.
    pub columns: Option<Vec<String>>,
    /// The columns that tell one row from another. A window's bounds and key by default.
    pub key: Option<Vec<String>>,
    /// This sink's mode, if it is not the pipeline's.
    pub mode: Option<Mode>,
    /// What is promised across a crash.
    #[serde(default)]
    pub delivery: Delivery,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Console {}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct KafkaSink {
    /// The topic's name. It is created if it is missing.
    pub topic: String,
    /// How rows are written.
    #[serde(default)]
    pub format: SinkFormat,
    /// librdkafka properties for the producer.
    #[serde(default)]
    pub properties: IndexMap<String, String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum SinkFormat {
    /// One JSON object in each value.
    #[default]
    Json,
    /// One Avro record in each value, whose schema is registered in the schema registry.
    Avro,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SqlSink {
    /// A `postgres://` URL or the path of a SQLite file. A SQLite file in the state folder by default.
    pub database: Option<FilePath>,
    /// The table's name. It is created if it is missing.
    pub table: String,
    /// Upsert where the rows have a key, and append where they have none, by default.
    pub write: Option<Write>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Write {
    Upsert,
    Append,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Delivery {
    /// Each row once, when its checkpoint is durable.
    #[default]
    ExactlyOnce,
    /// Each row at once, and perhaps again after a crash.
    AtLeastOnce,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Aside {
    /// A JSON Lines file.
    pub file: Option<FilePath>,
    /// A Kafka topic.
    pub topic: Option<String>,
}

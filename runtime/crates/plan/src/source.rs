//! Plans each source: its topics or file, the fields that it decodes, and its event time and watermarks.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use jiff::tz::TimeZone;
use streamhost_common::text::suggest;
use streamhost_connectors::kafka::source::{Start, Topic};
use streamhost_data::Type;
use streamhost_data::time::{Duration, WatermarkRules};
use streamhost_formats::{DecodeSpec, FieldLocation, FieldSpec, SchemaSource, parse_time};

use crate::checks::{check_name, check_properties, check_topic, one_of};
use crate::fields::{SpellingKeys, plan_fields};
use crate::files::existing_path;
use crate::format::{encoding_named, plan_format};
use crate::manifest::{Document, KafkaSource, Manifest, Source, Time, UsageError};
use crate::schemas::source_schemas;

/// The number of topics is limited because each topic has its own Kafka clients and threads.
const MAX_TOPICS: usize = 32;
const MAX_SOURCES: usize = 32;

/// The watermark rules of a source with no `time`, and the defaults of a source that has one.
const DEFAULT_RULES: WatermarkRules = WatermarkRules {
    delay: Duration::ZERO,
    max_jump: Duration::from_hours(1),
    idle_after: Some(Duration::from_secs(30)),
    follow_clock: false,
};

/// One source of a pipeline.
#[derive(Clone)]
pub struct SourcePlan {
    pub name: String,
    pub input: SourceInput,
    /// A file to read instead of the topic when no brokers are named.
    pub sample: Option<PathBuf>,
    pub spec: Arc<DecodeSpec>,
    /// Where the schemas of Avro or Protobuf records come from. `None` for other formats.
    pub schemas: Option<SchemaSource>,
    pub time: SourceTime,
    pub watermark_rules: WatermarkRules,
    /// The fraction of the first records that may be rejected before the run stops.
    pub max_rejected: f64,
    /// The field that a join with `latest` has as its whole key, which the key of a tombstone is taken to be.
    pub key_field: Option<usize>,
}

/// Where a source's rows get their event time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SourceTime {
    /// From the clock, when they are read. This is processing time.
    Clock,
    /// From the source's column with this index.
    Column(usize),
    /// From the plan's node with this index. Before that step they have the clock's time.
    Step(usize),
}

impl SourceTime {
    pub fn column(self) -> Option<usize> {
        if let Self::Column(column) = self { Some(column) } else { None }
    }
}

/// The input that a source reads.
#[derive(Clone, PartialEq)]
pub enum SourceInput {
    Topic(Topic),
    /// A file, a folder, or `-` for standard input.
    File(PathBuf),
}

impl SourceInput {
    pub fn topic(&self) -> Option<&Topic> {
        if let Self::Topic(topic) = self { Some(topic) } else { None }
    }

    /// The name of the topic with this index among the source's, or `None` if the input is a file.
    pub fn topic_name(&self, index: usize) -> Option<&str> {
        self.topic()?.names().nth(index)
    }
}

pub(super) fn plan_sources(
    document: &Document,
    manifest: &Manifest,
    zone: &TimeZone,
) -> Result<Vec<SourcePlan>, UsageError> {
    if manifest.sources.is_empty() {
        return Err(document.error(&["sources"], "expected a source here"));
    }
    if manifest.sources.len() > MAX_SOURCES {
        return Err(document.error(&["sources"], format!("there are more than the limit of {MAX_SOURCES} sources")));
    }
    let mut sources = Vec::new();
    for (name, source) in &manifest.sources {
        check_name(document, &["sources", name], name)?;
        sources.push(SourcePlanner { document, manifest, zone, name, source }.plan()?);
    }
    Ok(sources)
}

struct SourcePlanner<'a> {
    document: &'a Document,
    manifest: &'a Manifest,
    zone: &'a TimeZone,
    name: &'a str,
    source: &'a Source,
}

impl SourcePlanner<'_> {
    fn plan(&self) -> Result<SourcePlan, UsageError> {
        let source = self.source;
        let input = self.input()?;
        let mut fields = self.fields(&input)?;

        let mut time_column = None;
        let mut rules = DEFAULT_RULES;
        if let Some(time) = &source.time {
            let column = self.time_column(time, &fields)?;
            fields[column].required = true;
            time_column = Some(column);
            rules = watermark_rules(self.document, &["sources", self.name, "time"], time)?;
        }

        let max_rejected = source.max_rejected.unwrap_or(0.5);
        if !(0.0..=1.0).contains(&max_rejected) {
            return Err(self.error(&["max_rejected"], format!("expected a share from 0 to 1, found {max_rejected}")));
        }
        let format = plan_format(source, &fields).map_err(|error| self.error(&error.keys, error.message))?;
        let encoding = source.encoding.as_deref().map(encoding_named).transpose();
        let encoding = encoding.map_err(|message| self.error(&["encoding"], message))?;
        let sample = source.sample.as_ref().map(existing_path).transpose();
        let sample = sample.map_err(|message| self.error(&["sample"], message))?;
        Ok(SourcePlan {
            name: self.name.into(),
            input,
            sample,
            spec: Arc::new(DecodeSpec { fields, format, encoding, zone: self.zone.clone() }),
            schemas: source_schemas(self.document, self.manifest, self.name, source)?,
            time: time_column.map_or(SourceTime::Clock, SourceTime::Column),
            watermark_rules: rules,
            max_rejected,
            key_field: None,
        })
    }

    fn input(&self) -> Result<SourceInput, UsageError> {
        let Source { kafka, file, sample, .. } = self.source;
        if sample.is_some() && kafka.is_none() && file.is_none() {
            let help = "a `sample` stands in for a topic; add `kafka: {topic: NAME}`, or write `file` in its place";
            return Err(self.error(&["sample"], help));
        }
        one_of(self.document, &["sources", self.name], &[("kafka", kafka.is_some()), ("file", file.is_some())])?;
        match (kafka, file) {
            (Some(kafka), _) => self.topic(kafka).map(SourceInput::Topic),
            (_, Some(file)) => {
                existing_path(file).map(SourceInput::File).map_err(|message| self.error(&["file"], message))
            }
            (None, None) => unreachable!("`one_of` has checked that one of them is given"),
        }
    }

    fn topic(&self, kafka: &KafkaSource) -> Result<Topic, UsageError> {
        let names = topic_names(&kafka.topic).map_err(|message| self.error(&["kafka", "topic"], message))?;
        check_properties(self.document, &["sources", self.name, "kafka", "properties"], &kafka.properties)?;
        let start = match kafka.start.as_deref() {
            None | Some("earliest") => Start::Earliest,
            Some("latest") => Start::Latest,
            Some(time) => {
                let Ok(timestamp) = parse_time(time, self.zone) else {
                    let message = format!("expected `earliest`, `latest` or a time, found `{time}`");
                    return Err(self.error(&["kafka", "start"], message));
                };
                Start::Time(timestamp)
            }
        };
        Ok(Topic { name: names, start, properties: kafka.properties.clone(), reads_tombstones: false })
    }

    fn fields(&self, input: &SourceInput) -> Result<Vec<FieldSpec>, UsageError> {
        let Source { decimal_comma, ref thousands, ref nulls, trim, .. } = *self.source;
        let spelling = SpellingKeys { decimal_comma, thousands: thousands.as_deref(), nulls, trim }.plan();
        let spelling = spelling.map_err(|message| self.error(&["thousands"], message))?;
        let mut fields = plan_fields(self.document, &["sources", self.name, "fields"], &self.source.fields, &spelling)?;
        if fields.is_empty() {
            return Err(self.error(&["fields"], "expected at least one field here"));
        }
        for field in &mut fields {
            if let FieldLocation::Topic(names) = &mut field.location
                && let SourceInput::Topic(topic) = input
            {
                names.extend(topic.names().map(String::from));
            }
        }
        Ok(fields)
    }

    fn time_column(&self, time: &Time, fields: &[FieldSpec]) -> Result<usize, UsageError> {
        let name = &time.field;
        let Some(column) = self.source.fields.get_index_of(name) else {
            let help = suggest(name, self.source.fields.keys().map(String::as_str));
            return Err(self.error(&["time", "field"], format!("there is no field `{name}`; {help}")));
        };
        if fields[column].field.ty != Type::Time {
            let message = format!("`{name}` holds event time, so its type must be `time`");
            return Err(self.error(&["fields", name], message));
        }
        Ok(column)
    }

    /// An error about the value at `keys`, which are relative to the source.
    fn error(&self, keys: &[&str], message: impl Into<String>) -> UsageError {
        self.document.error(&[&["sources", self.name], keys].concat(), message)
    }
}

/// Plans the `time` at `path`.
pub(super) fn watermark_rules(document: &Document, path: &[&str], time: &Time) -> Result<WatermarkRules, UsageError> {
    let delay = time.delay.0;
    let max_jump = time.max_jump.map_or(delay.max(DEFAULT_RULES.max_jump), |given| given.0);
    let idle_after = time.idle_after.map_or(DEFAULT_RULES.idle_after, |given| given.0);
    if time.follow_clock && idle_after.is_none() {
        let message = "the clock is followed only while every partition is idle, which `idle_after: never` rules out";
        return Err(document.error(&[path, &["follow_clock"]].concat(), message));
    }
    Ok(WatermarkRules { delay, max_jump, idle_after, follow_clock: time.follow_clock })
}

/// Checks a comma-separated list of topics and sorts it, so that reordering the list in the manifest changes nothing.
fn topic_names(text: &str) -> Result<String, String> {
    let names: BTreeSet<_> = text.split(',').map(str::trim).collect();
    if names.len() > MAX_TOPICS {
        return Err(format!("there are more than the limit of {MAX_TOPICS} topics"));
    }
    for name in &names {
        check_topic(name)?;
    }
    Ok(Vec::from_iter(names).join(","))
}

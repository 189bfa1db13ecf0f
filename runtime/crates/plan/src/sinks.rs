//! Plans the sinks: the target, columns, key and output mode of each.
//!
//! A sink in `update` or `complete` mode also gets a step of its own, `SINK.changes`, which works out what to emit at
//! each trigger.

use std::fmt;
use std::path::{Path, PathBuf};

use indexmap::IndexMap;
use streamhost_connectors::dead_letter;
use streamhost_connectors::sql::Database;
use streamhost_data::{Field, Mode, Schema, SinkShape, Type};
use streamhost_formats::{SchemaRegistry, is_avro_name};
use streamhost_state::layout::{StateKind, StateLayout};
use streamhost_steps::{ChangesSpec, StepSpec};

use crate::checks::{check_name, check_properties, check_topic, one_of};
use crate::manifest::{DeadLetterSink, Delivery, KafkaSink, Sink, SinkFormat, SqlSink, UsageError, Write};
use crate::planner::{Planner, Upstream};
use crate::schemas::schema_registry;
use crate::{NodeId, PlanNode, StepInput};

/// One sink of a plan.
#[derive(Clone)]
pub struct SinkPlan {
    pub name: String,
    /// The nodes that the sink reads from. Several make a union.
    pub from: Vec<NodeId>,
    /// The positions, in the output of `from`, of the columns that the sink writes.
    pub columns: Vec<usize>,
    pub shape: SinkShape,
    pub target: SinkTarget,
    pub exactly_once: bool,
}

/// Where a sink or a dead letter output writes.
#[derive(Clone, PartialEq)]
pub enum SinkTarget {
    Console,
    File(PathBuf),
    Kafka {
        topic: String,
        properties: IndexMap<String, String>,
        /// Where the schema is registered, if rows are written as Avro.
        avro: Option<SchemaRegistry>,
    },
    Sql {
        /// `None` means a SQLite file in the state folder.
        database: Option<Database>,
        table: String,
        upsert: bool,
    },
}

impl SinkTarget {
    /// The file that holds the rows, if there is one.
    pub fn path(&self) -> Option<&Path> {
        match self {
            Self::File(path) | Self::Sql { database: Some(Database::Sqlite(path)), .. } => Some(path),
            _ => None,
        }
    }
}

/// Checkpoints store this text, so its wording must not change. It contains no secret, and if the target has a
/// [`SinkTarget::path`], the text ends with that path.
impl fmt::Display for SinkTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Console => f.write_str("the console"),
            Self::File(path) => write!(f, "the file {}", path.display()),
            Self::Kafka { topic, .. } => write!(f, "the topic {topic}"),
            Self::Sql { database: Some(database), table, .. } => write!(f, "the table {table} in {database}"),
            Self::Sql { database: None, table, .. } => write!(f, "the table {table} in a local SQLite file"),
        }
    }
}

impl Planner<'_> {
    pub(super) fn plan_sinks(&mut self) -> Result<Vec<SinkPlan>, UsageError> {
        let manifest = self.manifest;
        if manifest.sinks.is_empty() {
            return Err(self.document.error(&["sinks"], "expected at least one sink here"));
        }
        let mut sinks = Vec::<SinkPlan>::new();
        for (name, sink) in &manifest.sinks {
            let sink = self.plan_sink(name, sink)?;
            if matches!(sink.target, SinkTarget::File(_))
                && let Some(other) = sinks.iter().find(|other| other.target == sink.target)
            {
                return Err(self.sink_error(
                    name,
                    &["file"],
                    format!("the sink `{}` writes this file too", other.name),
                ));
            }
            sinks.push(sink);
        }
        Ok(sinks)
    }

    fn plan_sink(&mut self, name: &str, sink: &Sink) -> Result<SinkPlan, UsageError> {
        check_name(self.document, &["sinks", name], name)?;
        if dead_letter::NAMES.contains(&name) {
            return Err(self.sink_error(name, &[], "this name is reserved for dead letters; choose another"));
        }
        let input = self.resolve_input(&sink.from, &["sinks", name, "from"], &mut Vec::new())?;
        let upstream = self.upstream_of(std::slice::from_ref(&input));
        let columns = match &sink.columns {
            Some(names) if names.is_empty() => {
                return Err(self.sink_error(name, &["columns"], "expected at least one column here"));
            }
            Some(names) => self.resolve_columns(&["sinks", name, "columns"], names, &input.schema)?,
            None => all_columns(&input.schema),
        };
        let schema = input.schema.select(&columns);
        let key = match &sink.key {
            Some(names) => self.resolve_columns(&["sinks", name, "key"], names, &schema)?,
            None => inherited_key(self.unique_key_of(&input), &schema).unwrap_or_default(),
        };
        let target = self.sink_target(name, sink, &key)?;
        if let SinkTarget::Kafka { avro: Some(_), .. } = target {
            self.check_avro_names(name, &schema)?;
        }
        let mode = self.output_mode(name, sink, &upstream)?;

        let shape = SinkShape { schema, key, mode };
        let exactly_once = sink.delivery == Delivery::ExactlyOnce;
        let mut plan = SinkPlan { name: name.into(), from: input.from.clone(), columns, shape, target, exactly_once };
        if mode != Mode::Append {
            self.check_accepts_updates(&plan)?;
            // The sink reads every column of its changes step, instead of reading the upstream step directly.
            let unique_key = self.unique_key_of(&input).filter(|key| self.passes_on_unchanged(&input, key));
            let unique_key = inherited_key(unique_key, &plan.shape.schema);
            let changes = changes_step(&plan, input, upstream, unique_key);
            plan.from = vec![NodeId::Step(self.nodes.len())];
            plan.columns = all_columns(&changes.output);
            plan.shape.schema = changes.output.clone();
            self.nodes.push(changes);
        }
        Ok(plan)
    }

    fn check_avro_names(&self, name: &str, schema: &Schema) -> Result<(), UsageError> {
        let Some(column) = schema.names().find(|column| !is_avro_name(column)) else { return Ok(()) };
        let rule = "has only ASCII letters, digits and `_`, and no digit first";
        Err(self.sink_error(name, &["kafka", "format"], format!("rename the column `{column}`: a name in Avro {rule}")))
    }

    /// A sink whose input has no early results is always in `append` mode, whatever the pipeline's mode is.
    fn output_mode(&self, name: &str, sink: &Sink, upstream: &Upstream) -> Result<Mode, UsageError> {
        if upstream.has_early_results {
            return Ok(sink.mode.unwrap_or(self.manifest.mode));
        }
        match sink.mode {
            None | Some(Mode::Append) => Ok(Mode::Append),
            Some(Mode::Update | Mode::Complete) => Err(self.sink_error(
                name,
                &["mode"],
                "this mode needs a window, a top, a rule or a join before the sink",
            )),
        }
    }

    /// Checks that a sink can take rows that change, as they do in `update` and `complete` mode.
    fn check_accepts_updates(&self, sink: &SinkPlan) -> Result<(), UsageError> {
        let has_key = !sink.shape.key.is_empty();
        match sink.target {
            SinkTarget::Sql { upsert: false, .. } if has_key => {
                let message = "rows change in this mode, so they must be upserted";
                return Err(self.sink_error(&sink.name, &["sql", "write"], message));
            }
            SinkTarget::Sql { .. } | SinkTarget::Kafka { .. } if !has_key => {
                let message = "rows change in this mode, so the sink needs a `key`: the columns that tell them apart";
                return Err(self.sink_error(&sink.name, &[], message));
            }
            _ => {}
        }
        for reserved in ["final", "withdrawn"] {
            if sink.shape.schema.position(reserved).is_some() {
                let message = format!("this mode adds a column `{reserved}`, and the rows have one already");
                return Err(self.sink_error(&sink.name, &[], message));
            }
        }
        Ok(())
    }

    fn sink_target(&self, name: &str, sink: &Sink, key: &[usize]) -> Result<SinkTarget, UsageError> {
        let Sink { console, file, kafka, sql, .. } = sink;
        let kinds = [
            ("console", console.is_some()),
            ("file", file.is_some()),
            ("kafka", kafka.is_some()),
            ("sql", sql.is_some()),
        ];
        one_of(self.document, &["sinks", name], &kinds)?;
        match (file, kafka, sql) {
            (Some(file), ..) if file.text.is_empty() => Err(self.sink_error(name, &["file"], "expected a path here")),
            (Some(file), ..) => Ok(SinkTarget::File(file.path.clone())),
            (_, Some(kafka), _) => self.kafka_target(name, kafka),
            (.., Some(sql)) => self.sql_target(name, sql, key),
            (None, None, None) => Ok(SinkTarget::Console),
        }
    }

    fn kafka_target(&self, name: &str, kafka: &KafkaSink) -> Result<SinkTarget, UsageError> {
        check_topic(&kafka.topic).map_err(|message| self.sink_error(name, &["kafka", "topic"], message))?;
        check_properties(self.document, &["sinks", name, "kafka", "properties"], &kafka.properties)?;
        let avro = match kafka.format {
            SinkFormat::Json => None,
            SinkFormat::Avro => {
                let Some(registry) = schema_registry(self.manifest)? else {
                    let message = "this format needs `kafka.schema_registry`";
                    return Err(self.sink_error(name, &["kafka", "format"], message));
                };
                Some(registry)
            }
        };
        Ok(SinkTarget::Kafka { topic: kafka.topic.clone(), properties: kafka.properties.clone(), avro })
    }

    fn sql_target(&self, name: &str, sql: &SqlSink, key: &[usize]) -> Result<SinkTarget, UsageError> {
        if sql.write == Some(Write::Upsert) && key.is_empty() {
            return Err(self.sink_error(name, &["sql", "write"], "an upsert needs the sink to have a `key`"));
        }
        if sql.table.is_empty() {
            return Err(self.sink_error(name, &["sql", "table"], "expected a table's name here"));
        }
        let given = sql.database.as_ref().filter(|database| !database.text.is_empty());
        let database = given.map(|database| Database::parse(&database.text, &database.path)).transpose();
        let database = database.map_err(|message| self.sink_error(name, &["sql", "database"], message))?;
        let upsert = !key.is_empty() && sql.write != Some(Write::Append);
        Ok(SinkTarget::Sql { database, table: sql.table.clone(), upsert })
    }

    /// The target of the dead letter output under the top-level `key`, or `None` if the manifest names none.
    pub(super) fn dead_letter_target(
        &self,
        key: &str,
        sink: &DeadLetterSink,
    ) -> Result<Option<SinkTarget>, UsageError> {
        match (&sink.file, &sink.topic) {
            (Some(_), Some(_)) => {
                Err(self.document.error(&[key, "topic"], "expected only one of `file`, `topic` here"))
            }
            (None, Some(topic)) => {
                check_topic(topic).map_err(|message| self.document.error(&[key, "topic"], message))?;
                Ok(Some(SinkTarget::Kafka { topic: topic.clone(), properties: IndexMap::new(), avro: None }))
            }
            (Some(file), None) => Ok(Some(SinkTarget::File(file.path.clone()))),
            (None, None) => Ok(None),
        }
    }

    /// An error about the value at `keys`, which are relative to the sink called `name`.
    fn sink_error(&self, name: &str, keys: &[&str], message: impl Into<String>) -> UsageError {
        self.document.error(&[&["sinks", name], keys].concat(), message)
    }
}

fn all_columns(schema: &Schema) -> Vec<usize> {
    (0..schema.0.len()).collect()
}

/// The upstream step's unique key as positions in the sink's schema, provided that the sink writes all of its columns.
fn inherited_key(unique_key: Option<Vec<String>>, schema: &Schema) -> Option<Vec<usize>> {
    unique_key?.iter().map(|name| schema.position(name)).collect()
}

/// Builds the keyed step that goes between its `input` and a sink in `update` or `complete` mode.
fn changes_step(sink: &SinkPlan, input: StepInput, upstream: Upstream, unique_key: Option<Vec<usize>>) -> PlanNode {
    let schema = &sink.shape.schema;
    let complete = sink.shape.mode == Mode::Complete;
    // Without a key, a row is identified by all of its values.
    let key = if sink.shape.key.is_empty() { all_columns(schema) } else { sink.shape.key.clone() };
    let key_is_unique = unique_key.is_some_and(|unique_key| unique_key.iter().all(|column| key.contains(column)));

    let columns = schema.clone();
    let mut output = schema.clone();
    let kind = if complete {
        StateKind::Table { columns }
    } else {
        output.0.push(Field::new("final", Type::Boolean));
        StateKind::SentUpdates { columns, target: sink.target.to_string() }
    };
    let layout = StateLayout { key: schema.select(&key), time_field: None, kind };
    let summary = if complete { "the whole table at each trigger" } else { "changed rows at each trigger" };
    PlanNode {
        name: format!("{}.changes", sink.name),
        inputs: vec![input],
        sources: upstream.sources,
        table_sources: Default::default(),
        lags: upstream.timing.lags.clone(),
        time: None,
        timing: upstream.timing,
        stage: upstream.stage + 1,
        output,
        op: StepSpec::Changes(ChangesSpec {
            columns: sink.columns.clone(),
            schema: schema.clone(),
            key,
            key_is_unique,
            complete,
            keeps_identical_rows: complete && sink.shape.key.is_empty() && !key_is_unique,
        }),
        state_layout: Some(layout),
        summary: summary.into(),
        plugin_file: None,
        early_results_are_used: true,
        unique_key: None,
        has_early_results: upstream.has_early_results,
    }
}

//! Turns a manifest into a [`Plan`]: the checked and typed form of a pipeline, much like Flink's job graph.
//!
//! The [`manifest`] module parses the YAML. Planning then resolves every name, loads the plugins and lookup tables, and
//! works out each step's columns. Running code sees only the plan, so a mistake in a manifest is reported, with its
//! line, before the first record is read.

mod checks;
mod deletions;
mod describe;
mod fields;
mod files;
mod format;
mod graph;
pub mod manifest;
mod planner;
mod plugin_code;
mod schemas;
mod sinks;
mod source;
mod steps;
pub mod table;
mod warnings;

use std::collections::HashMap;
use std::sync::Arc;

use jiff::tz::TimeZone;
use streamhost_connectors::kafka::source::Topic;
use streamhost_data::time::Duration;
use streamhost_plugin::{Code, Plugin, Settings};

pub use files::must_exist;
pub use graph::{AwaitedTable, NodeId, PlanNode, StepInput, StepTime};
pub use plugin_code::load_plugin;
pub use sinks::{SinkPlan, SinkTarget};
pub use source::{SourceInput, SourcePlan, SourceTime};

use crate::checks::{check_cluster, check_kafka, check_name, zone_named};
use crate::manifest::{Cluster, Document, FixedDuration, Kafka, Manifest, UsageError};
use crate::planner::Planner;
use crate::source::plan_sources;
use crate::table::LiveTable;

/// A pipeline that is ready to run: a graph of sources, steps and sinks.
#[derive(Clone)]
pub struct Plan {
    pub name: String,
    pub kafka: Kafka,
    pub cluster: Cluster,
    /// How often `update` and `complete` mode emit early results.
    pub trigger: Duration,
    pub checkpoint_interval: Duration,
    pub state_limit_bytes: Option<u64>,
    /// The zone of the calendar, and of times that name none.
    pub zone: TimeZone,
    /// There is at least one.
    pub sources: Vec<SourcePlan>,
    /// The steps in topological order: each comes after the steps that it reads from.
    pub nodes: Vec<PlanNode>,
    pub sinks: Vec<SinkPlan>,
    /// Where late rows go. `None` means a file in the state folder.
    pub late: Option<SinkTarget>,
    /// Where rejected rows go. `None` means a file in the state folder.
    pub rejected: Option<SinkTarget>,
    /// The table of each lookup step.
    pub tables: Vec<LiveTable>,
}

/// Swapped plugin code and settings that replace those of the manifest, by step name.
pub type Overrides = HashMap<String, (Arc<Code>, Settings)>;

impl Plan {
    /// Checks a manifest and plans it. This compiles its plugins and reads the files of its lookup tables.
    pub fn new(document: &Document, overrides: &Overrides) -> Result<Self, UsageError> {
        Self::with_tables(document, overrides, Vec::new())
    }

    /// Plans a manifest that differs from this plan's only in plugins and their settings, as after a swap. The new plan
    /// keeps this plan's inputs and shares its lookup tables.
    pub fn replan(&self, document: &Document, overrides: &Overrides) -> Result<Self, UsageError> {
        let mut plan = Self::with_tables(document, overrides, self.tables.clone())?;
        for (source, current) in plan.sources.iter_mut().zip(&self.sources) {
            source.input = current.input.clone();
        }
        Ok(plan)
    }

    fn with_tables(document: &Document, overrides: &Overrides, tables: Vec<LiveTable>) -> Result<Self, UsageError> {
        let manifest: Manifest = document.deserialize()?;
        if manifest.version != 1 {
            return Err(document.error(&["version"], format!("expected version 1, found {}", manifest.version)));
        }
        check_name(document, &["name"], &manifest.name)?;
        check_kafka(document, &manifest.kafka)?;
        check_cluster(document, &manifest.cluster)?;
        let zone = match &manifest.timezone {
            Some(name) => zone_named(name).map_err(|message| document.error(&["timezone"], message))?,
            None => TimeZone::UTC,
        };

        let sources = plan_sources(document, &manifest, &zone)?;
        let mut planner =
            Planner { document, manifest: &manifest, overrides, zone, sources, nodes: Vec::new(), tables };
        for name in manifest.steps.keys() {
            planner.resolve(name, &["steps", name], &mut Vec::new())?;
        }
        let sinks = planner.plan_sinks()?;
        planner.check_no_keyed_step_lacks_time()?;
        graph::mark_uses_of_early_results(&mut planner.nodes);
        deletions::mark_uses_of_deletions(&mut planner.nodes, &mut planner.sources);
        Ok(Self {
            name: manifest.name.clone(),
            kafka: manifest.kafka.clone(),
            cluster: manifest.cluster.clone(),
            trigger: plan_interval(document, "trigger", manifest.trigger)?,
            checkpoint_interval: plan_interval(document, "checkpoint_interval", manifest.checkpoint_interval)?,
            state_limit_bytes: manifest.state_limit.map(|limit| limit.0),
            sinks,
            late: planner.dead_letter_target("late", &manifest.late)?,
            rejected: planner.dead_letter_target("rejected", &manifest.rejected)?,
            zone: planner.zone,
            sources: planner.sources,
            nodes: planner.nodes,
            tables: planner.tables,
        })
    }

    pub fn plugins(&self) -> impl Iterator<Item = &Arc<Plugin>> {
        self.nodes.iter().filter_map(|node| node.op.plugin())
    }

    /// Each source that reads Kafka, with its topics.
    pub fn topics(&self) -> impl Iterator<Item = (&SourcePlan, &Topic)> {
        self.sources.iter().filter_map(|source| Some((source, source.input.topic()?)))
    }

    /// The consumer group under which a source's offsets are shown, in the run called `run_name`.
    ///
    /// Sources share the run's group unless their Kafka properties differ, since one member cannot have both sets.
    pub fn consumer_group(&self, source: &SourcePlan, run_name: &str) -> String {
        let properties = source.input.topic().map(|topic| &topic.properties);
        let first_properties = self.topics().next().map(|(_, topic)| &topic.properties);
        match properties.and_then(|properties| properties.get("group.id")) {
            Some(group) => group.clone(),
            None if properties == first_properties => run_name.into(),
            None => format!("{run_name}.{}", source.name),
        }
    }

    /// The share of its first rows that a sink may refuse: the highest `max_rejected` of any source.
    pub fn max_refused(&self) -> f64 {
        self.sources.iter().map(|source| source.max_rejected).fold(0.0, f64::max)
    }
}

/// Checks the interval under a top-level key, or supplies the default.
fn plan_interval(document: &Document, key: &str, given: Option<FixedDuration>) -> Result<Duration, UsageError> {
    let interval = given.map_or(Duration::from_secs(1), |given| given.0);
    if interval < Duration::from_millis(10) {
        return Err(document.error(&[key], "expected at least 10ms"));
    }
    Ok(interval)
}

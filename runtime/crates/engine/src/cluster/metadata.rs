//! The cluster metadata: what all processes of a cluster must agree on.
//!
//! The metadata holds only fingerprints of the manifest, so that no secret in a manifest reaches a topic.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use streamhost_common::sync;
use streamhost_plan::manifest::Document;
use streamhost_plan::table::TableOrigin;
use streamhost_plan::{Plan, SinkTarget};
use streamhost_state::checkpoint::SourceSnapshot;
use streamhost_state::layout::StateKind;
use xxhash_rust::xxh3::xxh3_64;

use super::step_resets::StepResets;
use super::topology::Destination;

/// A hash of each part of the manifest, keyed by the name that error messages give that part.
pub type Fingerprints = BTreeMap<String, String>;

/// The record in the control topic that defines a cluster.
#[derive(Clone, Serialize, Deserialize)]
pub struct ClusterMetadata {
    /// If several records have the same revision, the first in the topic wins.
    pub revision: u64,
    /// Distinguishes this cluster from one that had the same name before a reset.
    pub id: String,
    /// The number of tasks in each keyed stage.
    pub partitions: i32,
    /// The number of tasks of each sink that several tasks can write to.
    pub sink_partitions: i32,
    /// Where each source's tasks start reading, by the source's name.
    pub sources: BTreeMap<String, SourceSnapshot>,
    /// Whether a source or a topic has been added since the cluster was created.
    #[serde(default)]
    pub has_grown: bool,
    /// The run and epoch of the single-process checkpoint that the cluster was started from, if any.
    pub adopted: Option<String>,
    /// False until the adopted checkpoint's state is in the changelogs.
    pub ready: bool,
    /// How many times the cluster has resumed after a drain.
    pub generation: u64,
    #[serde(default)]
    pub step_resets: StepResets,
    /// The parts that the records in the cluster's topics depend on. A step's parts can change only by its reset.
    #[serde(rename = "shape")]
    pub topology_fingerprints: Fingerprints,
    /// The other parts that decide the results. Except for lookup tables, these can change only while no process
    /// runs.
    #[serde(rename = "terms")]
    pub logic_fingerprints: Fingerprints,
    /// Set until a process has finished importing a cluster of release 0.1.0.
    #[serde(default)]
    pub is_format_1: bool,
}

const MIN_DEFAULT_PARTITIONS: i32 = 4;
/// Each task of a sink has a thread and a connection of its own, and most sinks get far fewer rows than a stage does.
const PARTITIONS_PER_SINK_TASK: i32 = 8;

/// The fingerprints of one process's manifest.
pub struct OwnFingerprints {
    pub topology: Fingerprints,
    pub logic: Fingerprints,
}

impl OwnFingerprints {
    pub fn of(document: &Document, plan: &Plan, destinations: &[Destination]) -> Result<Self> {
        let topology = topology_fingerprints(plan, destinations);
        Ok(Self { topology, logic: logic_fingerprints(document, plan, destinations)? })
    }
}

impl ClusterMetadata {
    /// The metadata of a new cluster with no state.
    pub fn new(plan: &Plan, sources: BTreeMap<String, SourceSnapshot>, fingerprints: &OwnFingerprints) -> Self {
        let source_partitions: usize = sources.values().map(|start| start.offsets.len()).sum();
        let default_partitions = (source_partitions.min(256) as i32).max(MIN_DEFAULT_PARTITIONS);
        let partitions = plan.cluster.partitions.map_or(default_partitions, |given| given as i32);
        let default_sink_partitions =
            (partitions / PARTITIONS_PER_SINK_TASK).max(MIN_DEFAULT_PARTITIONS).min(partitions);
        Self {
            revision: 0,
            id: format!("{:016x}", fastrand::u64(..)),
            partitions,
            sink_partitions: plan.cluster.sink_partitions.map_or(default_sink_partitions, |given| given as i32),
            sources,
            has_grown: false,
            adopted: None,
            ready: true,
            generation: 0,
            step_resets: StepResets::default(),
            topology_fingerprints: fingerprints.topology.clone(),
            logic_fingerprints: fingerprints.logic.clone(),
            is_format_1: false,
        }
    }
}

const TABLE_PART: &str = "the lookup table of";

pub fn step_part(step: &str) -> String {
    format!("step `{step}`")
}

fn partner_part(step: &str) -> String {
    format!("the partner of {}", step_part(step))
}

pub fn table_part(step: &str) -> String {
    format!("{TABLE_PART} {}", step_part(step))
}

/// The fingerprints, except those that describe these steps.
pub fn without_steps(fingerprints: &Fingerprints, steps: &[String]) -> Fingerprints {
    let mut rest = fingerprints.clone();
    for step in steps {
        rest.remove(&step_part(step));
        rest.remove(&partner_part(step));
    }
    rest
}

/// The fingerprints, except those of lookup tables, which may change while the cluster runs.
pub fn without_tables(fingerprints: &Fingerprints) -> Fingerprints {
    let mut rest = fingerprints.clone();
    rest.retain(|part, _| !part.starts_with(TABLE_PART));
    rest
}

pub fn fingerprint(mut value: Value) -> String {
    value.sort_all_objects();
    format!("{:016x}", xxh3_64(value.to_string().as_bytes()))
}

fn fingerprint_each(parts: Vec<(String, Value)>) -> Fingerprints {
    parts.into_iter().map(|(part, value)| (part, fingerprint(value))).collect()
}

/// Fingerprints the keyed steps and the sinks' shapes.
pub fn topology_fingerprints(plan: &Plan, destinations: &[Destination]) -> Fingerprints {
    let mut parts = Vec::new();
    for node in &plan.nodes {
        let Some(mut layout) = node.state_layout.clone() else { continue };
        if let StateKind::SentUpdates { target, .. } = &mut layout.kind {
            // A path may differ between machines.
            target.clear();
        }
        parts.push((step_part(&node.name), json!([node.stage, node.input_schema(), layout])));
        if let Some(partner) = node.inputs.get(1) {
            parts.push((partner_part(&node.name), json!(partner.schema)));
        }
    }
    for sink in destinations {
        parts.push((format!("sink `{}`", sink.name), json!([sink.shape, sink.is_partitioned()])));
    }
    fingerprint_each(parts)
}

/// Fingerprints the rest of what decides results. It leaves out the plugins, which `PluginVersions` tracks, and
/// whatever may differ between machines, such as paths and credentials.
fn logic_fingerprints(document: &Document, plan: &Plan, destinations: &[Destination]) -> Result<Fingerprints> {
    let manifest: Value = document.deserialize()?;
    let without = |value: &Value, keys: &[&str]| match value {
        Value::Object(members) => {
            members.clone().into_iter().filter(|(key, _)| !keys.contains(&key.as_str())).collect()
        }
        other => other.clone(),
    };
    let mut parts = vec![("the time zone".to_owned(), manifest["timezone"].clone())];
    for source in &plan.sources {
        let part = if plan.sources.len() == 1 { "the source".to_owned() } else { format!("source `{}`", source.name) };
        parts.push((part, without(&manifest["sources"][&source.name], &["kafka", "sample", "schema"])));
    }
    for node in &plan.nodes {
        let step = &manifest["steps"][&node.name];
        let keys = without(&step[node.op.kind()], &["plugin", "settings", "limits", "file", "sql", "where"]);
        parts.push((step_part(&node.name), json!([plan.names_of(&node.inputs[0].from), keys])));
        if node.time.is_some() {
            parts.push((format!("the time of step `{}`", node.name), step["time"].clone()));
        }
    }
    for table in &plan.tables {
        parts.push(match &table.origin {
            TableOrigin::File(_) => (table_part(&table.step), sync::read(&table.table).digest().into()),
            // Each process runs the query at its own moments, so their tables may differ for a while.
            TableOrigin::Query { query, .. } => (format!("the query of {}", step_part(&table.step)), json!(query)),
        });
    }
    for (index, sink) in destinations.iter().enumerate() {
        let topic_or_table = match &sink.target {
            SinkTarget::Kafka { topic: name, .. } | SinkTarget::Sql { table: name, .. } => Some(name),
            _ => None,
        };
        let planned = plan.sinks.get(index).map(|sink| (plan.names_of(&sink.from), sink.exactly_once));
        parts.push((format!("sink `{}`", sink.name), json!([topic_or_table, planned])));
    }
    Ok(fingerprint_each(parts))
}

/// The name of the first part that differs, or that only one side has.
pub fn first_difference<'a>(theirs: &'a Fingerprints, ours: &'a Fingerprints) -> Option<&'a str> {
    theirs.keys().chain(ours.keys()).find(|part| theirs.get(*part) != ours.get(*part)).map(String::as_str)
}

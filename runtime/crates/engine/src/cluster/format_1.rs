//! Imports the records of format 1, which release 0.1.0 wrote.
//!
//! A pipeline then had one source, so there was one watermark where there is now one for each source, and every step
//! had one input. Each task had a transactional id of its own, and state layouts were text.

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use serde::Deserialize;
use serde_json::{Value, json};
use streamhost_connectors::kafka::transaction::{OpenTransaction, wait_until_stable};
use streamhost_connectors::kafka::{Isolation, TIMEOUT};
use streamhost_data::time::{Duration, Timestamp};
use streamhost_data::{Batch, Packed};
use streamhost_plan::Plan;
use streamhost_state::checkpoint::format_1::layout_text;

use super::control_topic::ControlTopic;
use super::format::{BinaryRecord, JsonRecord};
use super::message::{Idle, Payload, ShuffleMessage, StoredFrontier, WatermarkMessage};
use super::metadata::{ClusterMetadata, Fingerprints, fingerprint, step_part};
use super::plugin_versions::PluginVersions;
use super::shared_writer::WriterId;
use super::task_head::TaskHead;
use super::task_status::TaskStatus;
use super::topology::{Stage, Task, Topology, prefix};
use super::transport::Environment;

/// The number of the one source.
const SOURCE: usize = 0;

/// Replaces the member `old`, a watermark or null, with the member `new`, a watermark for each source.
fn import_watermark(record: &mut Value, old: &str, new: &str) {
    let Some(members) = record.as_object_mut() else { return };
    let watermarks = match members.shift_remove(old) {
        None | Some(Value::Null) => json!({}),
        Some(watermark) => json!({SOURCE.to_string(): watermark}),
    };
    members.insert(new.into(), watermarks);
}

impl JsonRecord for ClusterMetadata {
    /// The source's name was not stored. A source of another name is recognized by its topics.
    fn import_format_1(record: &mut Value) {
        let Some(members) = record.as_object_mut() else { return };
        if let Some(start) = members.shift_remove("start") {
            members.insert("sources".into(), json!({"": start}));
        }
        members.insert("is_format_1".into(), true.into());
        members.insert("sink_partitions".into(), members.get("partitions").cloned().unwrap_or_default());
        if let Some(Value::Object(fingerprints)) = members.get_mut("shape") {
            fingerprints.shift_remove("the source's topic");
        }
    }
}

/// Replaces each step's fingerprint with this release's, from `own`, if it is the one that release 0.1.0 gave this
/// plan's step. Any other fingerprint stays, and so still differs.
pub fn import_fingerprints(metadata: &mut ClusterMetadata, plan: &Plan, own: &Fingerprints) {
    for node in &plan.nodes {
        let Some(mut layout) = node.state_layout.as_ref().map(layout_text) else { continue };
        layout.remove("target");
        let old = fingerprint(json!([node.stage, node.input_schema(), layout]));
        let part = step_part(&node.name);
        if let Some(saved) = metadata.topology_fingerprints.get_mut(&part).filter(|saved| **saved == old) {
            saved.clone_from(&own[&part]);
        }
    }
}

/// Fences the producer of each source and keyed task, which aborts any transaction that it left open.
pub fn fence_task_producers(control_topic: &ControlTopic, topology: &Topology) -> Result<()> {
    let source_tasks =
        topology.first_source_tasks().into_iter().map(|partition| Task { stage: Stage::Source, partition });
    let mut names: BTreeSet<_> =
        source_tasks.chain(topology.keyed_tasks()).map(|task| topology.task_name(task)).collect();
    // The source may have gained partitions.
    names.extend(control_topic.state().task_statuses.keys().filter(|name| name.starts_with("source.")).cloned());
    // The sessions write nothing, so any writer's scope will do.
    let scope = topology.writer_scope(WriterId(0));
    let Environment { scheduler, transport } = &control_topic.environment;
    let mut last_session = None;
    for name in names {
        last_session = Some(transport.open_session(&format!("{}task.{name}", prefix(&topology.name)), &scope)?);
    }

    // Only those producers could supply a marker that Kafka has lost, and nothing will use their ids again.
    let Some(mut session) = last_session else { return Ok(()) };
    let ends = session.ends(&scope.outputs, Isolation::ReadUncommitted)?;
    let ends = scope.outputs.iter().cloned().zip(ends).collect();
    let hanging = wait_until_stable(&mut *session, &**scheduler, Duration::from_std(2 * TIMEOUT), ends)?;
    if let Some(OpenTransaction { partition, open_from }) = hanging.first() {
        bail!(
            "a transaction of release 0.1.0 hangs at offset {open_from} of {partition}. Nothing was changed: run the \
             cluster with 0.1.0 until it has written to that partition again, stop it, and then upgrade"
        );
    }
    Ok(())
}

impl JsonRecord for PluginVersions {}

impl JsonRecord for TaskStatus {
    fn import_format_1(record: &mut Value) {
        import_watermark(record, "watermark", "watermarks");
        import_watermark(record, "closed", "highest_watermarks");
    }
}

impl JsonRecord for TaskHead {
    fn import_format_1(record: &mut Value) {
        if let Some(message) = record.get_mut("mark") {
            import_watermark(message, "watermark", "watermarks");
        }
        if let Some(Value::Object(upstream)) = record.get_mut("upstream") {
            for message in upstream.values_mut() {
                import_watermark(message, "watermark", "watermarks");
            }
        }
    }
}

#[derive(Deserialize)]
struct OldMessage {
    from: i32,
    swap_number: u64,
    payload: OldPayload,
}

#[derive(Deserialize)]
enum OldPayload {
    Rows { step: String, batch: Batch },
    Partials { step: String, state_version: u32, batch: Batch, keys: Packed },
    Watermark { message: OldWatermarkMessage, early_result_messages: Option<u32> },
    Output(Batch),
    EndOfTable,
}

#[derive(Deserialize)]
struct OldWatermarkMessage {
    watermark: Option<Timestamp>,
    idle: Option<Idle>,
    drained_in: Option<u64>,
    done: bool,
    individual_rows_since: Option<u64>,
}

impl BinaryRecord for ShuffleMessage {
    fn import_format_1(bytes: &[u8]) -> postcard::Result<Self> {
        let OldMessage { from, swap_number, payload } = postcard::from_bytes(bytes)?;
        let payload = match payload {
            OldPayload::Rows { step, batch } => Payload::Rows { step, input: 0, batch },
            OldPayload::Partials { step, state_version, batch, keys } => {
                Payload::Partials { step, state_version, batch, keys }
            }
            OldPayload::Watermark { message, early_result_messages } => {
                let OldWatermarkMessage { watermark, idle, drained_in, done, individual_rows_since } = message;
                let watermarks: StoredFrontier = watermark.map(|watermark| (SOURCE, watermark)).into_iter().collect();
                let message = WatermarkMessage {
                    newest_times: watermarks.clone(),
                    watermarks,
                    idle,
                    drained_in,
                    done,
                    individual_rows_since,
                };
                Payload::Watermark { message, early_result_messages }
            }
            OldPayload::Output(batch) => Payload::Output(batch),
            OldPayload::EndOfTable => Payload::EndOfTable,
        };
        Ok(Self { from, swap_number, reset_number: 0, payload })
    }
}

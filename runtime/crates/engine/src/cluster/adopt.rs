//! Moves the checkpoint of a single-process run into a cluster's changelogs.

use std::sync::Arc;

use anyhow::{Result, ensure};
use streamhost_connectors::kafka::transaction::MarkerTimeout;
use streamhost_data::time::{Clock, SystemClock};
use streamhost_plan::Plan;
use streamhost_plan::manifest::Document;
use streamhost_state::checkpoint::Checkpoint;

use super::changelog::{Changelog, SaveMode};
use super::control_topic::ControlTopic;
use super::message::WatermarkMessage;
use super::plugin_versions::{self, PluginVersions};
use super::shared_writer::SharedWriter;
use super::takeover::Takeover;
use super::task_head::{CommittedStep, TaskHead};
use super::topology::{Stage, Topology};
use crate::local::{Restored, ResumeOptions};
use crate::swap::resume;
use crate::task::Frontier;

/// The name by which the cluster metadata refers to an adopted checkpoint.
pub fn identity(checkpoint: &Checkpoint) -> String {
    format!("{}/{}", checkpoint.meta.run, checkpoint.meta.epoch)
}

/// A checkpoint's state, divided among the partitions of a cluster.
pub struct Adopted {
    plan: Plan,
    pub restored: Restored,
}

impl Adopted {
    pub fn new(document: &Document, manifest_plan: &Plan, mut checkpoint: Checkpoint, partitions: i32) -> Result<Self> {
        let plan = resume(document, manifest_plan, Some(&mut checkpoint), SystemClock.now())?;
        let restored = Restored::new(&plan, Some(checkpoint), partitions as usize, ResumeOptions::default())?;
        ensure!(
            !restored.is_mid_jump(&plan),
            "the checkpoint was taken while a backlog of results was being sent; run the pipeline with --until-end and \
             without --cluster once, so that it finishes them"
        );
        Ok(Self { plan, restored })
    }

    /// Writes each keyed task's first commit. It is safe to retry, because a task that has a commit is skipped.
    pub fn seed(self, control_topic: &Arc<ControlTopic>, topology: &Topology) -> Result<()> {
        let Self { plan, restored: Restored { mut states, sources, saved, mut codes, .. } } = self;
        let versions = PluginVersions::of(&plan, saved.map(|(meta, _)| meta.swaps).unwrap_or_default());
        codes.extend(plugin_versions::codes(&plan));
        control_topic.propose_versions(&versions, &codes)?;
        let frontier = Frontier::saved_in(&sources);
        let marker_timeout = &MarkerTimeout::default();
        let writer = &SharedWriter::open(control_topic, topology, marker_timeout)?;
        let wanted = || topology.keyed_tasks().map(|task| topology.task_name(task)).collect();
        Takeover { writer, control_topic, topology, marker_timeout }.run(&wanted)?;
        let mut scanner = control_topic.environment.transport.scanner()?;
        for number in 1..=topology.keyed_stages {
            for task in topology.tasks(Stage::Keyed(number)) {
                let (changelog, existing) = Changelog::read(control_topic, &mut *scanner, topology, task, None)?;
                if existing.head.commit > 0 {
                    continue;
                }
                let keyed_nodes =
                    plan.nodes.iter().enumerate().filter(|(_, node)| node.stage == number && node.op.is_keyed());
                let steps = keyed_nodes
                    .map(|(index, node)| (node.name.clone(), CommittedStep::of(node, states[0][index].watermark)));
                let mut head = TaskHead {
                    swap_number: versions.number,
                    // After a drain, the next stage's steps may be ahead of this watermark.
                    watermark_message: WatermarkMessage {
                        watermarks: topology.store_frontier(&frontier),
                        individual_rows_since: Some(1),
                        ..WatermarkMessage::default()
                    },
                    steps: steps.collect(),
                    ..TaskHead::default()
                };
                let mut stores = Vec::new();
                for (partition, partition_states) in (0..).zip(&mut states) {
                    for (node, state) in plan.nodes.iter().zip(partition_states) {
                        let owner = if node.op.runs_on_one_task() { 0 } else { partition };
                        if node.stage == number && owner == task.partition {
                            stores.push((node.name.as_str(), &mut state.store));
                        }
                    }
                }
                let commit = changelog.prepare(&mut head, Vec::new(), stores.into_iter(), SaveMode::Snapshot)?;
                writer.commit(commit.records())?;
            }
        }
        Ok(())
    }
}

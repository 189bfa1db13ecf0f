//! Builds the status of a source or keyed task from its last commit.

use std::collections::BTreeMap;

use streamhost_data::time::Timestamp;
use streamhost_plan::Plan;

use super::process::Process;
use super::task_head::TaskHead;
use super::task_status::TaskStatus;
use super::topology::{Task, Topology};
use crate::task::{Frontier, Worker};

/// What a task's status says of the work that remains after a commit.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Readiness {
    /// Whether the task has no work left for the input that it has read.
    pub caught_up: bool,
    /// Whether the task needs the previous stage to send its early results again.
    pub needs_early_results: bool,
    /// See [`TaskStatus::awaits_tables_as_of`].
    pub awaits_tables_as_of: Option<Timestamp>,
}

/// The status of a task that has committed `head`, and has no transaction open. It names no owner.
pub fn status_after(
    process: &Process,
    task: Task,
    head: &TaskHead,
    worker: &Worker,
    readiness: Readiness,
) -> TaskStatus {
    let TaskHead { commit, swap_number, offset, watermark_message, upstream, extent, .. } = head;
    let acknowledged =
        upstream.iter().filter_map(|(partition, message)| Some((*partition, message.individual_rows_since?)));
    let dues =
        worker.steps.iter().zip(&worker.plan.nodes).filter_map(|(running, node)| {
            Some(running.step.next_due(&running.state)?.end.leading_by(node.longest_lag()))
        });
    TaskStatus {
        commit: *commit,
        swap_number: *swap_number,
        offset: *offset,
        input_needed_from: *offset,
        changelog_needed_from: extent.from,
        decided: decided_offsets(process, task),
        watermarks: watermark_message.watermarks.clone(),
        highest_watermarks: process.topology.store_frontier(&highest_watermarks(&process.topology, &worker.plan, head)),
        acknowledged_individual_rows: acknowledged.collect(),
        idle: watermark_message.idle.is_some(),
        drained_in: watermark_message.drained_in,
        caught_up: readiness.caught_up,
        needs_early_results: readiness.needs_early_results,
        awaits_tables_as_of: readiness.awaits_tables_as_of,
        next_due: dues.min(),
        ..TaskStatus::default()
    }
}

/// The frontier for [`TaskStatus::highest_watermarks`]. After a drain, a step may be ahead of the task.
fn highest_watermarks(topology: &Topology, plan: &Plan, head: &TaskHead) -> Frontier {
    let mut highest = topology.load_frontier(&head.watermark_message.watermarks);
    for node in &plan.nodes {
        let Some(step) = head.steps.get(&node.name) else { continue };
        for &source in &node.sources {
            highest.0[source] = highest.0[source].max(step.watermark.leading_by(node.lag(source)));
        }
    }
    highest
}

/// The offsets for [`TaskStatus::decided`]. The task's next messages will lie after everything that the receivers have
/// read.
fn decided_offsets(process: &Process, task: Task) -> BTreeMap<String, i64> {
    let state = process.control_topic.state();
    let mut decided = BTreeMap::new();
    for receiver in process.topology.receivers(task) {
        let name = process.topology.task_name(receiver);
        if let Some(status) = state.task_statuses.get(&name).filter(|status| status.input_needed_from > 0) {
            decided.insert(name, status.input_needed_from);
        }
    }
    decided
}

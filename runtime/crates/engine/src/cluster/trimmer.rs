//! Deletes the records of a cluster's topics that no task will read again.

use std::collections::BTreeMap;

use streamhost_connectors::kafka::TopicPartition;
use streamhost_data::time::Duration;

use super::process::{Phase, Process};
use super::report;
use super::topology::{Stage, Task};

const TRIM_INTERVAL: Duration = Duration::from_secs(5);

/// The body of the trimmer's thread, which trims one last time when the process has stopped.
pub fn run(process: &Process) {
    let mut trimmed = BTreeMap::new();
    loop {
        process.scheduler().wait(&process.stopped, TRIM_INTERVAL);
        let is_last_pass = process.phase() == Phase::Stopped;
        // The last statuses of this process's tasks must be read first.
        if is_last_pass && process.control_topic.sync().is_err() {
            return;
        }
        let mut points = trim_points(process, is_last_pass);
        points.retain(|partition, offset| *offset > trimmed.get(partition).copied().unwrap_or(0));
        if !points.is_empty() {
            match process.transport().trim(&points) {
                Ok(()) => trimmed.extend(points),
                Err(error) => tracing::warn!("cannot trim the cluster's topics: {error:#}"),
            }
        }
        if is_last_pass {
            return;
        }
    }
}

/// The offset before which each partition can be deleted, for this process's tasks or for all tasks.
///
/// The offsets come from the statuses in the control topic, which a task's next owner reads too.
fn trim_points(process: &Process, of_all_tasks: bool) -> BTreeMap<TopicPartition, i64> {
    let topology = &process.topology;
    let decided = decided_offsets(process);
    let mut points = BTreeMap::new();
    for task in topology.stages().skip(1).flat_map(|stage| topology.tasks(stage)) {
        let Some(status) = process.task_status(task) else { continue };
        if !of_all_tasks && status.process.as_ref() != Some(&process.name) {
            continue;
        }
        let input_offset = decided.get(&task).map_or(0, |decided| status.input_needed_from.min(*decided));
        points.insert(topology.input(task), input_offset);
        if let Stage::Keyed(_) = task.stage {
            points.insert(topology.changelog(task), status.changelog_needed_from);
        }
    }
    points
}

/// For each task, the offset in its input before which no sender has a transaction in doubt.
///
/// Records past it must stay even if they have been read. A sender that recovers from a lost marker looks at them to
/// learn whether its transaction was committed, and copies those that were aborted.
fn decided_offsets(process: &Process) -> BTreeMap<Task, i64> {
    let mut lowest = BTreeMap::new();
    // Without the brokers' answer, the source may have partitions whose tasks are not known here.
    if process.ends().is_none() {
        return lowest;
    }
    for (sender, status) in report::task_statuses(process) {
        for receiver in process.topology.receivers(sender) {
            let decided = status.decided.get(&process.topology.task_name(receiver)).copied().unwrap_or(0);
            lowest.entry(receiver).and_modify(|lowest: &mut i64| *lowest = decided.min(*lowest)).or_insert(decided);
        }
    }
    lowest
}

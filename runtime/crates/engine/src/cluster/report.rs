//! Feeds the monitor with this process's counters, and with the status of every task of the cluster.

use std::sync::Arc;

use anyhow::Result;
use streamhost_common::sync::lock;
use streamhost_connectors::kafka::TopicPartition;
use streamhost_data::Batch;
use streamhost_data::time::{Duration, Rfc3339};
use streamhost_plan::SourceTime;

use super::lease::{Lease, StepView};
use super::process::Process;
use super::shadow;
use super::task_status::TaskStatus;
use super::topology::{Stage, Task, Topology};
use super::upstream::SourceEnds;
use crate::monitor::{ClusterStatus, PartitionStatus, SourceStatus, StepStatus, TaskSummary, WatermarkDriver};
use crate::task::{RECENT_ROWS, TrialSample, Worker, check_state, step_status};

/// What a task has done since its last commit. It is reported only at the commit, because uncommitted work is redone
/// and must count once.
#[derive(Default)]
pub struct UncommittedCounts {
    pub read: u64,
    pub skipped: u64,
    pub nulled: u64,
    pub late: u64,
    pub rejected: u64,
    pub last_read: Option<Batch>,
}

/// Adds the work of one commit to the monitor's totals, and updates the lease's views of the steps.
pub fn committed(process: &Process, lease: &Lease, worker: &mut Worker, counts: UncommittedCounts) {
    let monitor = &process.monitor;
    let plan = worker.plan.clone();
    let mut views = Vec::new();
    let own_source = process.topology.source_of(lease.task).map(|reads| reads.source);
    for (index, source) in plan.sources.iter().enumerate() {
        let last_read = counts.last_read.clone().filter(|_| own_source == Some(index));
        monitor.step_sent(&source.name, &source.spec.schema(), last_read.as_slice());
    }
    for (node, running) in plan.nodes.iter().zip(&mut worker.steps) {
        monitor.step_sent(&node.name, &node.output, running.last_sent.take().as_slice());
        let sample = TrialSample {
            rows: running.recent.iter().cloned().collect(),
            store: running.state.store.sample(RECENT_ROWS),
        };
        views.push(StepView { status: step_status(&plan, node, std::iter::once(&*running)), sample });
        running.counts = Default::default();
    }
    let decoding: f64 = worker.decoding.iter_mut().map(|spent| std::mem::take(spent).as_secs_f64()).sum();
    let mut status = monitor.status();
    status.read += counts.read;
    status.skipped += counts.skipped;
    status.nulled += counts.nulled;
    status.late += counts.late;
    status.rejected += counts.rejected;
    if let Some(source) = own_source {
        status.sources[source].read += counts.read;
        status.sources[source].busy_seconds += decoding;
    }
    status.working_seconds += decoding + views.iter().map(|view| view.status.busy_seconds).sum::<f64>();
    for (total, StepView { status: step, .. }) in status.steps.iter_mut().zip(&views) {
        total.rows_in += step.rows_in;
        total.rows_out += step.rows_out;
        total.late += step.late;
        total.rejected += step.rejected;
        total.busy_seconds += step.busy_seconds;
    }
    drop(status);
    *lock(&lease.step_views) = views;
}

/// Lists the pipeline's parts, before any task runs.
pub fn begin(process: &Process, side_run: bool) {
    let plan = process.active().plan.clone();
    let destinations = &process.topology.destinations;
    let places: Vec<_> = destinations.iter().map(|sink| sink.target.to_string()).collect();
    process.monitor.list_sinks(destinations.iter().zip(&places).map(|(sink, place)| (&sink.name, place, &sink.shape)));
    let mut status = process.monitor.status();
    status.pipeline = plan.name.clone();
    status.side_run = side_run;
    status.started_at = Some(Rfc3339(process.now()));
    status.sources = plan.sources.iter().map(SourceStatus::of).collect();
    status.steps = plan.nodes.iter().map(|node| step_status(&plan, node, std::iter::empty())).collect();
    for (sink, planned) in status.sinks.iter_mut().zip(&plan.sinks) {
        sink.set_inputs(planned.from.iter().map(|from| plan.name_of(*from)));
    }
}

/// Every task, with its status. A process that has been silent for a session timeout no longer counts as an owner.
pub fn task_statuses(process: &Process) -> Vec<(Task, Arc<TaskStatus>)> {
    let topology = &process.topology;
    let ends = process.ends();
    let source_partitions =
        ends.map_or_else(|| topology.first_source_tasks(), |ends| ends.offsets.keys().copied().collect());
    let source_tasks = source_partitions.into_iter().map(|partition| Task { stage: Stage::Source, partition });
    let later_tasks = topology.stages().skip(1).flat_map(|stage| topology.tasks(stage));
    let stale_before = process.now() - process.session_timeout.max(Duration::from_secs(5));
    let mut statuses = Vec::new();
    for task in source_tasks.chain(later_tasks) {
        let mut status = process.task_status(task).unwrap_or_default();
        if process.control_topic.state().confirmed_at(&status) < stale_before || status.process.is_none() {
            status = Arc::new(TaskStatus { process: None, last_error: None, ..TaskStatus::clone(&status) });
        }
        statuses.push((task, status));
    }
    statuses
}

fn partition_status(
    topology: &Topology,
    task: Task,
    status: &TaskStatus,
    ends: Option<&SourceEnds>,
) -> PartitionStatus {
    let TopicPartition { topic, partition } = topology.input(task);
    let end = ends.and_then(|ends| ends.offsets.get(&task.partition));
    PartitionStatus {
        topic: Some(topic),
        partition,
        offset: status.offset,
        lag: end.map(|end| (end - status.offset).max(0)),
        watermark: status.watermarks.values().next().copied().and_then(Rfc3339::known),
        idle: status.idle,
    }
}

fn task_summary(topology: &Topology, task: Task, status: &TaskStatus) -> TaskSummary {
    let TopicPartition { topic, partition } = topology.input(task);
    TaskSummary {
        stage: topology.stage_name(task.stage),
        topic,
        partition,
        process: status.process.clone(),
        offset: status.offset,
        swap: (!matches!(task.stage, Stage::Sink(_))).then_some(status.swap_number),
        last_error: status.last_error.clone(),
    }
}

/// The index of the partition that holds the watermark back: the one with the lowest watermark that is not idle.
fn slowest_partition(partitions: &[PartitionStatus]) -> Option<usize> {
    let active = partitions.iter().enumerate().filter(|(_, partition)| !partition.idle);
    active.min_by_key(|(_, partition)| partition.watermark).map(|(index, _)| index)
}

fn step_statuses(lease: &Lease) -> Vec<StepStatus> {
    lock(&lease.step_views).iter().map(|view| view.status.clone()).collect()
}

/// Updates the monitor from the task statuses. Fails once this process's state has passed its size limit.
pub fn refresh(process: &Process) -> Result<()> {
    let topology = &process.topology;
    let active = process.active();
    let ends = process.ends();
    let tasks = task_statuses(process);
    let of_stage = |stage: Stage| tasks.iter().filter(move |(task, _)| task.stage == stage);
    let steps_by_task: Vec<_> = process.assignments.leases().iter().map(|lease| step_statuses(lease)).collect();

    let mut report = process.monitor.status();
    for (index, (step, node)) in report.steps.iter_mut().zip(&active.plan.nodes).enumerate() {
        let shares = || steps_by_task.iter().filter_map(|steps| steps.get(index));
        step.plugin = node.op.plugin().map(|plugin| plugin.version().redacted());
        step.last_error = node.op.last_error();
        step.state_entries = shares().map(|share| share.state_entries).sum();
        step.state_bytes = shares().map(|share| share.state_bytes).sum();
        step.next_window = shares().filter_map(|share| share.next_window).min_by_key(|window| window.end);
    }
    for (index, sink) in report.sinks.iter_mut().enumerate() {
        sink.last_error = of_stage(Stage::Sink(index)).find_map(|(_, status)| status.last_error.clone());
    }

    let watermark_stage = if topology.keyed_stages > 0 { Stage::Keyed(1) } else { Stage::Source };
    for (index, (source, planned)) in report.sources.iter_mut().zip(&active.plan.sources).enumerate() {
        let carries_source = |task: &Task| topology.source_of(*task).is_none_or(|reads| reads.source == index);
        let carriers = |stage: Stage| of_stage(stage).filter(|(task, _)| carries_source(task));
        let watermarks = carriers(watermark_stage).map(|(_, status)| topology.watermark_in(&status.watermarks, index));
        source.watermark = watermarks.min().and_then(Rfc3339::known);
        source.partitions = carriers(Stage::Source)
            .map(|(task, status)| partition_status(topology, *task, status, ends.as_deref()))
            .collect();
        source.watermark_driver = match planned.time {
            SourceTime::Column(_) | SourceTime::Step(_) => WatermarkDriver::Records {
                rules: planned.watermark_rules,
                slowest: slowest_partition(&source.partitions),
            },
            SourceTime::Clock => WatermarkDriver::Clock,
        };
    }
    for (step, node) in report.steps.iter_mut().zip(&active.plan.nodes) {
        let stage = if node.stage > 0 { Stage::Keyed(node.stage) } else { watermark_stage };
        let watermarks = of_stage(stage).map(|(_, status)| topology.load_frontier(&status.watermarks).of(node));
        step.watermark = watermarks.min().and_then(Rfc3339::known);
    }

    report.paused = tasks.iter().filter(|(_, status)| status.paused).find_map(|(_, status)| status.last_error.clone());
    report.shadow = shadow::status(process, &tasks);
    report.swaps = active.versions.swaps.redacted();
    let summaries = tasks.iter().map(|(task, status)| task_summary(topology, *task, status)).collect();
    report.cluster = Some(ClusterStatus { process: process.name.clone(), tasks: summaries });
    check_state(&report.steps, process.options.state_limit_bytes)
}

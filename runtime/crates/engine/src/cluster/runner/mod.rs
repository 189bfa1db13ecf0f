//! The part that source tasks and keyed tasks have in common. This module restores a task and keeps its frontier.
//! `output` runs its steps and buffers their messages, `commit` commits those together with the state, and `swaps`
//! changes its plugins.

mod commit;
mod output;
mod swaps;

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Result;
use streamhost_data::time::Timestamp;
use streamhost_plan::PlanNode;
use streamhost_steps::StepState;

use super::cache::{self, Cache};
use super::changelog::{Changelog, CommittedState};
use super::flow_control::FlowControl;
use super::lease::Lease;
use super::outgoing::MessageBuffer;
use super::process::{ActivePlan, Process};
use super::readiness::Readiness;
use super::report;
use super::shadow::TaskShadow;
use super::shared_writer::TransactionId;
use super::task_head::TaskHead;
use super::task_status::TaskStatus;
use super::topology::{Stage, Task};
use super::transport::LogScanner;
use crate::task::{Frontier, Intake, Worker};
use swaps::await_swap;

/// Runs the steps of one source or keyed task, and commits for it.
pub struct Runner {
    pub process: Arc<Process>,
    pub lease: Arc<Lease>,
    /// The plan's number for the stage, where the sources are 0.
    pub stage: usize,
    pub active: Arc<ActivePlan>,
    pub worker: Worker,
    pub intake: Intake,
    /// The task's present position, which the next commit will store.
    pub current: TaskHead,
    /// What the last commit stored.
    pub committed: TaskHead,
    pub counts: report::UncommittedCounts,
    /// Whether the task's early results may have changed since this flag was last cleared.
    pub dirty: bool,
    changelog: Changelog,
    buffer: MessageBuffer,
    /// The size of the shuffle messages that the task has read since its last commit.
    pub received_bytes: usize,
    flow_control: FlowControl,
    shadow: TaskShadow,
    /// If early results have been computed since the last commit, how many messages of them each partition was sent.
    early_result_messages: Option<BTreeMap<i32, u32>>,
    /// Whether the next commit must write a snapshot, because it is the first or the state was converted or dropped.
    needs_snapshot: bool,
    /// `None` until this runner has committed.
    last_commit: Option<LastCommit>,
    /// When the commit in flight, or else the last one, was prepared.
    prepared_at: Timestamp,
    readiness: Readiness,
    /// How far the control topic had been read when the status was last built. `None` if the status is out of date.
    status_built_at: Option<i64>,
}

#[derive(Clone, Copy)]
struct LastCommit {
    transaction: TransactionId,
    next_due_at: Timestamp,
}

impl Runner {
    /// Restores the state of a task that has been taken over.
    pub fn restore(
        process: &Arc<Process>,
        lease: &Arc<Lease>,
        stage: usize,
        scanner: &mut dyn LogScanner,
    ) -> Result<Self> {
        let Process { control_topic, topology, .. } = &**process;
        let cache = match &process.state_folder {
            Some(folder) if stage > 0 => {
                Some(Cache::new(folder.join(cache::FOLDER).join(&process.metadata.id).join(&lease.name)))
            }
            _ => None,
        };
        let (changelog, mut committed) = Changelog::read(control_topic, scanner, topology, lease.task, cache)?;
        process.check_metadata()?;
        let has_dropped_state = process.metadata.step_resets.apply(&mut committed);
        let CommittedState { head, mut stores } = committed;
        let frontier = topology.load_frontier(&head.watermark_message.watermarks);
        let active = await_swap(process, lease, head.swap_number)?;
        let restore = |node: &PlanNode| StepState {
            store: stores.remove(&node.name).unwrap_or_default(),
            watermark: head.steps.get(&node.name).map_or(frontier.of(node), |step| step.watermark),
        };
        let states = active.plan.nodes.iter().map(restore).collect();
        let mut runner = Self {
            process: process.clone(),
            lease: lease.clone(),
            stage,
            worker: Worker::new(active.plan.clone(), 0, topology.partitions as usize, states),
            active: active.clone(),
            intake: Intake::new(topology.origins.clone(), topology.sources.iter().map(|_| head.records)),
            committed: head.clone(),
            needs_snapshot: head.commit == 0 || has_dropped_state,
            current: head,
            counts: Default::default(),
            dirty: false,
            changelog,
            buffer: MessageBuffer::default(),
            received_bytes: 0,
            flow_control: FlowControl::default(),
            shadow: TaskShadow::default(),
            early_result_messages: None,
            last_commit: None,
            prepared_at: Timestamp::MIN,
            readiness: Readiness::default(),
            status_built_at: None,
        };
        runner.switch(active)?;
        runner.set_frontier(&frontier);
        runner.worker.newest_times = topology.load_frontier(&runner.current.watermark_message.newest_times);
        let drained_in = runner.current.watermark_message.drained_in;
        if drained_in.is_some_and(|generation| generation < process.metadata.generation) {
            // The cluster has resumed after a drain.
            runner.current.watermark_message.drained_in = None;
            runner.send_individual_rows();
        }
        Ok(runner)
    }

    pub fn frontier(&self) -> Frontier {
        self.process.topology.load_frontier(&self.current.watermark_message.watermarks)
    }

    /// The source that the task reads, if it is a source task.
    fn own_source(&self) -> Option<usize> {
        Some(self.process.topology.source_of(self.lease.task)?.source)
    }

    /// Sets the task's frontier. The next stage's steps get their watermarks too, because they pre-aggregate rows in
    /// this task, and must decide which of them are late.
    pub fn set_frontier(&mut self, frontier: &Frontier) {
        self.current.watermark_message.watermarks = self.process.topology.store_frontier(frontier);
        let own_source = self.own_source();
        for (running, node) in self.worker.steps.iter_mut().zip(&self.active.plan.nodes) {
            if node.stage == self.stage + 1 {
                let own_watermark = own_source.map(|source| frontier.0[source].trailing_by(node.lag(source)));
                running.state.watermark = own_watermark.unwrap_or_else(|| frontier.of(node));
            }
        }
    }

    /// Takes note of how far the sources' event times have got, for the timers of this stage and the later ones.
    pub fn raise_newest_times(&mut self, times: &Frontier) {
        let plan = &self.active.plan;
        if !plan.has_rules() || !self.worker.newest_times.is_behind(times) {
            return;
        }
        self.worker.newest_times.raise(times);
        self.current.watermark_message.newest_times = self.process.topology.store_frontier(&self.worker.newest_times);
        let has_timers = |node: &PlanNode| node.op.plugin().is_some_and(|plugin| plugin.has_timers);
        self.dirty |= plan.nodes.iter().any(|node| node.stage == self.stage && has_timers(node));
    }

    /// Stops pre-aggregating until the next stage's tasks have heard from this task and are not ahead of it.
    pub fn send_individual_rows(&mut self) {
        self.current.watermark_message.individual_rows_since = Some(self.current.commit + 1);
    }

    fn next_tasks(&self) -> impl Iterator<Item = Task> + use<> {
        let topology = &self.process.topology;
        let next = self.stage + 1;
        let tasks = (next <= topology.keyed_stages).then(|| topology.tasks(Stage::Keyed(next)));
        tasks.into_iter().flatten()
    }

    pub fn has_next_stage(&self) -> bool {
        self.next_tasks().next().is_some()
    }

    pub fn next_stage_statuses(&self) -> impl Iterator<Item = Arc<TaskStatus>> {
        self.next_tasks().map(|task| self.process.task_status(task).unwrap_or_default())
    }

    /// Whether the task must take no input for now, because other tasks are far behind it.
    pub fn must_wait(&mut self) -> bool {
        self.flow_control.must_wait(&self.process, self.lease.task)
    }
}

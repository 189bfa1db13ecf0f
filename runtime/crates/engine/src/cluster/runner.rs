//! The part that source tasks and keyed tasks have in common: running a stage's steps, buffering the shuffle messages
//! that they produce, and committing those messages together with the state.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, bail};
use streamhost_common::Unreachable;
use streamhost_connectors::dead_letter::{self, DeadLetter, Lateness};
use streamhost_connectors::writer::StagedBatch;
use streamhost_data::time::Timestamp;
use streamhost_data::{Batch, Mode, RowKind};
use streamhost_plan::PlanNode;
use streamhost_plugin::Pause;
use streamhost_steps::{ShuffleBatch, StepState};

use super::cache::{self, Cache};
use super::changelog::{Changelog, CommittedState, SaveMode, TaskCommit};
use super::executor::Poll;
use super::flow_control::{CREDIT_BYTES, FlowControl};
use super::lease::Lease;
use super::message::{Payload, ShuffleMessage, WatermarkMessage};
use super::outgoing::MessageBuffer;
use super::plugin_versions::PluginVersions;
use super::process::{ActivePlan, POLL_INTERVAL, Process};
use super::readiness::{Readiness, status_after};
use super::report;
use super::shadow::TaskShadow;
use super::shared_writer::{Receipt, TransactionId};
use super::task_head::{CommittedStep, TaskHead};
use super::task_status::TaskStatus;
use super::topology::{Stage, Task};
use super::transport::LogScanner;
use crate::task::{
    Addressed, Frontier, Intake, PreShuffle, Shuffled, ShuffledRows, SinkBatch, StageEvent, StageInput, Worker,
    migrate_state,
};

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
        let own_watermark = self.own_source().map(|source| frontier.0[source]);
        for (running, node) in self.worker.steps.iter_mut().zip(&self.active.plan.nodes) {
            if node.stage == self.stage + 1 {
                running.state.watermark = own_watermark.unwrap_or_else(|| frontier.of(node));
            }
        }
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

    /// Applies the newest swap that the process has compiled, waiting if necessary for swap number `at_least`, and
    /// then the newest shadow.
    pub fn apply_swaps(&mut self, at_least: u64) -> Result<()> {
        // Whatever an old plugin pre-aggregates after a reset is dropped with its state, so a reset is worth waiting
        // for.
        let last_reset = self.process.control_topic.state().versions.as_ref().map_or(0, PluginVersions::last_reset);
        let active = await_swap(&self.process, &self.lease, at_least.max(last_reset))?;
        if active.versions.number != self.current.swap_number {
            self.switch(active)?;
        }
        if self.shadow.follow(&self.process, &self.lease, &self.active, &mut self.worker) {
            self.status_built_at = None;
        }
        Ok(())
    }

    /// Restarts the steps with the plugins of `active`, and resets or migrates their state where necessary.
    fn switch(&mut self, active: Arc<ActivePlan>) -> Result<()> {
        for (running, node) in self.worker.steps.iter_mut().zip(&active.plan.nodes) {
            running.step = node.op.start();
            let Some(format) = self.current.steps.get(&node.name).and_then(|step| step.format.as_ref()) else {
                continue;
            };
            let store = &running.state.store;
            let converted = if active.versions.was_reset_after(&node.name, self.current.swap_number) {
                Some(node.op.without_states(store))
            } else {
                migrate_state(node, format, store)
                    .map_err(|cause| Pause { step: node.name.clone(), reason: cause.to_string() })?
            };
            if let Some(store) = converted {
                running.state.store = store;
                self.needs_snapshot = true;
            }
        }
        self.worker.plan = active.plan.clone();
        self.current.swap_number = active.versions.number;
        self.dirty = true;
        self.active = active;
        self.current.steps = self.steps_to_commit();
        Ok(())
    }

    fn steps_to_commit(&self) -> BTreeMap<String, CommittedStep> {
        let steps = self.active.plan.nodes.iter().zip(&self.worker.steps);
        steps
            .filter(|(node, _)| node.stage == self.stage && node.op.is_keyed())
            .map(|(node, running)| (node.name.clone(), CommittedStep::of(node, running.state.watermark)))
            .collect()
    }

    /// Runs the stage's steps, and buffers their output for the next commit. Returns the bytes that they emitted.
    pub fn run_stage(&mut self, input: StageInput, event: StageEvent) -> Result<usize> {
        let plan = self.active.plan.clone();
        let sends_individual_rows = self.current.watermark_message.individual_rows_since.is_some();
        self.worker.pre_shuffle = if sends_individual_rows { PreShuffle::None } else { PreShuffle::Windows };
        let produced = self.worker.run_stage(self.stage, input, &event)?;
        let emitted_bytes = produced.emitted_bytes;
        if let StageEvent::EarlyResults(_) | StageEvent::EarlyResultsForNextStage = event {
            self.early_result_messages = Some(BTreeMap::new());
        }

        let next_stage = Stage::Keyed(self.stage + 1);
        for Addressed { worker, shuffled: Shuffled { node, rows } } in produced.shuffled {
            let step = plan.nodes[node].name.clone();
            let payload = match rows {
                ShuffledRows::Prepared(ShuffleBatch { batch, keys, .. }) => {
                    let state_version = plan.nodes[node].op.plugin().map_or(0, |plugin| plugin.state.version);
                    Payload::Partials { step, state_version, batch, keys }
                }
                ShuffledRows::Raw { input, batch } => Payload::Rows { step, input, batch },
            };
            self.send(Task { stage: next_stage, partition: worker as i32 }, payload)?;
        }

        let mut tables = BTreeMap::<usize, Vec<Batch>>::new();
        for SinkBatch { sink, batch: StagedBatch { rows: batch, .. } } in produced.sink_batches {
            if plan.sinks[sink].shape.mode == Mode::Complete {
                tables.entry(sink).or_default().push(batch);
            } else {
                self.send_to_sink(sink, Payload::Output(batch))?;
            }
        }
        for (sink, table) in tables {
            self.send_table(sink, table)?;
        }
        self.send_dead_letters(produced.late, produced.rejected)?;
        Ok(emitted_bytes)
    }

    /// Sends a whole table to a sink in `complete` mode. An `--until-end` run skips a table that it has just sent.
    fn send_table(&mut self, sink: usize, table: Vec<Batch>) -> Result<()> {
        let name = &self.active.plan.sinks[sink].name;
        if self.process.options.bounded {
            let has_changed = self.current.sent_tables.replace(name, &table);
            if !has_changed {
                return Ok(());
            }
        } else {
            self.current.sent_tables.forget(name);
        }
        for batch in table {
            self.send_to_sink(sink, Payload::Output(batch))?;
        }
        self.send_to_sink(sink, Payload::EndOfTable)
    }

    pub fn send_dead_letters(&mut self, mut late: Vec<DeadLetter>, mut rejected: Vec<DeadLetter>) -> Result<()> {
        let plan = self.active.plan.clone();
        for dead_letter in &mut late {
            if self.was_overtaken(dead_letter) {
                dead_letter.lateness = Some(Lateness::Overtaken);
            }
        }
        self.intake
            .resolve_dead_letters(&plan, late.iter_mut().chain(&mut rejected), |_, offset| (String::new(), offset));
        self.counts.late += late.len() as u64;
        self.counts.rejected += rejected.len() as u64;
        // The outputs `late` and `rejected` follow the plan's sinks.
        for (sink, dead_letters) in (plan.sinks.len()..).zip([late, rejected]) {
            if dead_letters.is_empty() {
                continue;
            }
            for batch in dead_letter::batches(&dead_letters) {
                self.send_to_sink(sink, Payload::Output(batch))?;
            }
        }
        Ok(())
    }

    /// Whether a row is late because this stage moved on while the row's partition was idle or unknown. Such a
    /// partition starts from this stage's watermark, so the row's stamp alone makes it look out of order.
    fn was_overtaken(&self, dead_letter: &DeadLetter) -> bool {
        let Some((partition, _)) = dead_letter.place.filter(|_| self.stage == 1) else { return false };
        let Some(origin) = self.intake.origins.locate(partition) else { return false };
        let last_message = self.current.upstream.get(&partition);
        let has_just_woken =
            last_message.is_none_or(|message| message.idle.is_some() || message.individual_rows_since.is_some());
        let watermark = self.frontier().0[origin.source];
        has_just_woken && dead_letter.lateness == Some(Lateness::OutOfOrder { watermark })
    }

    fn send_to_sink(&mut self, sink: usize, payload: Payload) -> Result<()> {
        self.send(self.process.topology.sink_task_for(self.lease.task, sink), payload)
    }

    /// Buffers a payload for the next commit.
    fn send(&mut self, to: Task, payload: Payload) -> Result<()> {
        for payload in payload.split() {
            match (&payload, &mut self.early_result_messages) {
                (Payload::Rows { batch, .. }, Some(counts)) if batch.kind != RowKind::Final => {
                    *counts.entry(to.partition).or_default() += 1
                }
                (Payload::Watermark { .. }, _) => {}
                _ => self.dirty = true,
            }
            let TaskHead { swap_number, reset_number, .. } = self.current;
            let message = ShuffleMessage { from: self.lease.task.partition, swap_number, reset_number, payload };
            self.buffer.push(&self.process.topology, to, &message)?;
        }
        Ok(())
    }

    /// Whether the buffer of messages needs a commit before it takes more.
    pub fn is_full(&self) -> bool {
        self.buffer.is_full()
    }

    /// Whether the task must take no input for now, because other tasks are far behind it.
    pub fn must_wait(&mut self) -> bool {
        self.flow_control.must_wait(&self.process, self.lease.task)
    }

    /// Whether a commit should be made now, if there is anything to commit.
    pub fn is_due(&self) -> bool {
        // A commit gives the senders their credit back, and must come before they run out of it.
        let holds_credit = self.received_bytes > CREDIT_BYTES / 2;
        let is_time = self.last_commit.is_none_or(|last| self.process.now() >= last.next_due_at);
        self.is_full() || holds_credit || self.lease.is_over() || is_time
    }

    /// What a task that has no input to process waits for: its next commit, if that is not yet due.
    pub fn idle(&self) -> Poll {
        self.idle_until(Timestamp::MAX)
    }

    /// Like [`Self::idle`], for a task that also has work at the time `at`, if that is still to come.
    pub fn idle_until(&self, at: Timestamp) -> Poll {
        let now = self.process.now();
        let times = self.last_commit.map(|last| last.next_due_at).into_iter().chain([at]);
        Poll::Idle { until: times.filter(|time| *time > now).min().unwrap_or(Timestamp::MAX) }
    }

    /// Prepares a commit if anything has changed, and otherwise brings the status up to date. The first call always
    /// commits, which shows that this process has taken over.
    pub fn prepare_commit(&mut self, readiness: Readiness) -> Result<Option<TaskCommit>> {
        if self.process.task_status(self.lease.task).is_some_and(|status| status.commit > self.current.commit) {
            bail!(Unreachable("another process has committed for it".into()));
        }
        if std::mem::replace(&mut self.readiness, readiness) != readiness {
            self.status_built_at = None;
        }
        self.resume_pre_aggregation_if_safe();
        self.current.steps = self.steps_to_commit();
        let is_first = self.last_commit.is_none();
        let has_output = !self.buffer.messages.is_empty() || self.early_result_messages.is_some();
        if !is_first && !has_output && self.current == self.committed {
            self.publish_status();
            return Ok(None);
        }
        self.prepared_at = self.process.now();
        let early_result_counts = self.early_result_messages.take();
        if is_first
            || early_result_counts.is_some()
            || self.current.watermark_message != self.committed.watermark_message
        {
            self.broadcast_watermark(early_result_counts.as_ref())?;
        }
        let needs_snapshot = std::mem::take(&mut self.needs_snapshot);
        let mode =
            if needs_snapshot || self.current.extent.is_overgrown() { SaveMode::Snapshot } else { SaveMode::Changes };
        let steps = self.active.plan.nodes.iter().zip(&mut self.worker.steps);
        let stores = steps.map(|(node, running)| (node.name.as_str(), &mut running.state.store));
        let messages = std::mem::take(&mut self.buffer.messages);
        self.changelog.prepare(&mut self.current, messages, stores, mode).map(Some)
    }

    /// Takes note that the prepared commit has succeeded.
    pub fn finish_commit(&mut self, commit: TaskCommit, receipt: &Receipt) {
        let now = self.process.now();
        self.process.monitor.checkpointed(self.current.commit, now, now - self.prepared_at, commit.state_bytes);
        self.changelog.advance(commit, receipt);
        self.committed = self.current.clone();
        self.account_for_commit(receipt);
        let next_due_at = now + self.active.plan.checkpoint_interval;
        self.last_commit = Some(LastCommit { transaction: receipt.transaction, next_due_at });
        report::committed(&self.process, &self.lease, &mut self.worker, std::mem::take(&mut self.counts));
        self.status_built_at = None;
        self.publish_status();
    }

    /// Tells flow control what the last commit has sent.
    fn account_for_commit(&mut self, receipt: &Receipt) {
        let mut shuffled_bytes = 0;
        for (receiver, bytes) in std::mem::take(&mut self.buffer.bytes) {
            let end_offset = receipt.end_in(&self.process.topology.input(receiver)).unwrap_or(0);
            self.flow_control.sent_to(receiver, end_offset, bytes);
            if let Stage::Keyed(_) = receiver.stage {
                shuffled_bytes += bytes;
            }
        }
        let has_event_time = |source: &usize| self.active.plan.sources[*source].time_column.is_some();
        if let Some(source) = self.own_source().filter(has_event_time).filter(|_| shuffled_bytes > 0) {
            self.flow_control.sent_at(self.frontier().0[source], shuffled_bytes);
        }
        self.flow_control.settle(&self.process, self.lease.task);
        self.received_bytes = 0;
    }

    /// Returns to pre-aggregating once every task of the next stage has heard from this task and is not ahead of it.
    /// From then on, those tasks advance no further than this task does.
    fn resume_pre_aggregation_if_safe(&mut self) {
        let WatermarkMessage { idle: None, individual_rows_since: Some(since), .. } = self.current.watermark_message
        else {
            return;
        };
        let partition = self.lease.task.partition;
        let frontier = self.frontier();
        let follows_this_task = |status: Arc<TaskStatus>| {
            let highest = self.process.topology.load_frontier(&status.highest_watermarks);
            let is_ahead = match self.own_source() {
                Some(source) => frontier.0[source] < highest.0[source],
                None => frontier.is_behind(&highest),
            };
            status.acknowledged_individual_rows.get(&partition) == Some(&since) && !is_ahead
        };
        if self.next_stage_statuses().all(follows_this_task) {
            self.current.watermark_message.individual_rows_since = None;
        }
    }

    fn broadcast_watermark(&mut self, early_result_counts: Option<&BTreeMap<i32, u32>>) -> Result<()> {
        for task in self.next_tasks() {
            let early_result_messages =
                early_result_counts.map(|counts| counts.get(&task.partition).copied().unwrap_or(0));
            self.send(
                task,
                Payload::Watermark { message: self.current.watermark_message.clone(), early_result_messages },
            )?;
        }
        Ok(())
    }

    /// Publishes the last commit in the task's status, unless nothing that goes into the status has changed.
    fn publish_status(&mut self) {
        let control_offset = self.process.control_topic.state().next_offset;
        if self.status_built_at.replace(control_offset) == Some(control_offset) {
            return;
        }
        let committed = status_after(&self.process, self.lease.task, &self.committed, &self.worker, self.readiness);
        self.process.update_status(&self.lease, |status| {
            *status = TaskStatus {
                transaction: self.last_commit.map(|last| last.transaction),
                shadow: self.shadow.report(&self.worker),
                process: status.process.take(),
                process_token: status.process_token,
                published_at: status.published_at,
                ..committed
            }
        });
    }
}

/// Waits until the process has compiled the plugins of this swap or a later one.
fn await_swap(process: &Process, lease: &Lease, number: u64) -> Result<Arc<ActivePlan>> {
    loop {
        match process.active() {
            active if active.versions.number >= number => return Ok(active),
            _ if lease.is_over() => bail!(Unreachable(format!("swap {number} has not arrived"))),
            _ => process.scheduler().sleep(POLL_INTERVAL / 10),
        }
    }
}

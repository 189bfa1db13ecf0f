//! Decides when a task commits, prepares each commit, and publishes the task's status after it.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, bail};
use streamhost_common::Unreachable;
use streamhost_data::time::Timestamp;
use streamhost_plan::SourceTime;

use super::{LastCommit, Runner};
use crate::cluster::changelog::{SaveMode, TaskCommit};
use crate::cluster::executor::Poll;
use crate::cluster::flow_control::CREDIT_BYTES;
use crate::cluster::message::WatermarkMessage;
use crate::cluster::readiness::{Readiness, status_after};
use crate::cluster::report;
use crate::cluster::shared_writer::Receipt;
use crate::cluster::task_head::CommittedStep;
use crate::cluster::task_status::TaskStatus;
use crate::cluster::topology::Stage;

impl Runner {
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

    pub(super) fn steps_to_commit(&self) -> BTreeMap<String, CommittedStep> {
        let steps = self.active.plan.nodes.iter().zip(&self.worker.steps);
        steps
            .filter(|(node, _)| node.stage == self.stage && node.op.is_keyed())
            .map(|(node, running)| (node.name.clone(), CommittedStep::of(node, running.state.watermark)))
            .collect()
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
        let has_event_time = |source: &usize| self.active.plan.sources[*source].time != SourceTime::Clock;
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

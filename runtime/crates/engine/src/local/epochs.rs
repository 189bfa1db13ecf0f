//! Gathers output in the outbox, seals epochs, and submits both to the committer.

use std::collections::BTreeMap;

use anyhow::Result;
use crossbeam_channel::{Receiver, Sender};
use streamhost_connectors::writer::StagedBatch;
use streamhost_data::Offsets;
use streamhost_data::time::{Duration, Timestamp};
use streamhost_state::checkpoint::{Metadata, SavedLayout, StateChanges, StepSnapshot};
use streamhost_state::is_overgrown;

use super::Engine;
use crate::commit::{Await, CommitterHandle, Job, JobKind, Outbox, SealedEpoch};
use crate::task::Worker;

/// With this much output for tracked sinks, or for untracked ones, reading stops until the committer has taken it.
const MAX_OUTBOX_BYTES: usize = 4 << 20;

/// Changes are copied out of a state of up to this size on one thread.
const HEAVY_STATE_BYTES: u64 = 1 << 20;

/// The engine's side of the commit protocol: the output that waits, and when the next epoch is due.
pub struct Epochs {
    pub committer_handle: CommitterHandle,
    pub outbox: Outbox,
    /// The index of the sink for late rows. The sink for rejected rows is the next one.
    pub late_sink: usize,
    /// For each sink, whether its rows wait for a checkpoint.
    tracked: Vec<bool>,
    /// The size of the outbox's rows for untracked sinks.
    untracked_bytes: usize,
    /// The size of the outbox's rows for tracked sinks.
    tracked_bytes: usize,
    /// Whether checkpoints are kept.
    durable: bool,
    next_epoch: u64,
    run: String,
    side_run: bool,
    next_seal_at: Timestamp,
    /// Whether this run has had any output for a tracked sink.
    has_tracked_output: bool,
    /// Each source's offsets in the last epoch that was sealed.
    sealed_offsets: Vec<Offsets>,
    /// Whether the committer has yet to finish the last epoch that was sealed.
    commit_pending: bool,
    /// Whether there is anything new to save, even if the offsets are unchanged.
    dirty: bool,
    /// `None` makes the next epoch start a new changelog, as a run's first epoch must.
    changelog_size: Option<ChangelogSize>,
    waiters: Vec<DurabilityWaiter>,
}

struct ChangelogSize {
    /// The size when the changelog held only a full copy of the state.
    initial_bytes: usize,
    current_bytes: usize,
}

/// A caller that waits for an epoch to be durable.
struct DurabilityWaiter {
    epoch: u64,
    notify: Sender<()>,
}

impl Epochs {
    pub fn new(
        committer_handle: CommitterHandle,
        tracked: Vec<bool>,
        late_sink: usize,
        durable: bool,
        last_epoch: Option<u64>,
        run: String,
        side_run: bool,
    ) -> Self {
        Self {
            committer_handle,
            outbox: vec![Vec::new(); tracked.len()],
            late_sink,
            tracked,
            untracked_bytes: 0,
            tracked_bytes: 0,
            durable,
            next_epoch: last_epoch.map_or(0, |last| last + 1),
            run,
            side_run,
            next_seal_at: Timestamp::MIN,
            has_tracked_output: false,
            sealed_offsets: Vec::new(),
            commit_pending: false,
            dirty: true,
            changelog_size: None,
            waiters: Vec::new(),
        }
    }

    /// Adds a batch to the outbox, for the sink with this index.
    pub fn add(&mut self, sink: usize, batch: StagedBatch) {
        if self.tracked[sink] {
            self.tracked_bytes += batch.size_bytes();
            // A run's first results do not wait for the checkpoint interval to end.
            if !self.has_tracked_output {
                self.has_tracked_output = true;
                self.next_seal_at = Timestamp::MIN;
            }
        } else {
            self.untracked_bytes += batch.size_bytes();
        }
        self.outbox[sink].push(batch);
        self.dirty = true;
    }

    /// Whether reading must wait for the committer, which is how a slow sink applies backpressure.
    pub fn is_full(&self) -> bool {
        self.tracked_bytes.max(self.untracked_bytes) > MAX_OUTBOX_BYTES
    }

    /// Asks for an epoch to be sealed at once. The receiver gets a message when all that has happened is durable.
    pub fn request_checkpoint(&mut self) -> Receiver<()> {
        let (notify, receiver) = crossbeam_channel::bounded(1);
        self.dirty = true;
        self.next_seal_at = Timestamp::MIN;
        if self.durable {
            self.waiters.push(DurabilityWaiter { epoch: self.next_epoch, notify });
        } else {
            let _ = notify.send(());
        }
        receiver
    }

    /// Makes the next epoch save all of the state, and not only its changes.
    pub fn restart_changelog(&mut self) {
        self.changelog_size = None;
    }

    fn take_all(&mut self) -> Outbox {
        self.untracked_bytes = 0;
        self.tracked_bytes = 0;
        self.outbox.iter_mut().map(std::mem::take).collect()
    }

    fn take_untracked(&mut self) -> Outbox {
        self.untracked_bytes = 0;
        let sinks = self.outbox.iter_mut().zip(&self.tracked);
        sinks.map(|(batches, &tracked)| if tracked { Vec::new() } else { std::mem::take(batches) }).collect()
    }

    /// Notifies those who wait for an epoch that has been sealed. Call it once the last sealed epoch is durable.
    fn notify_waiters(&mut self) {
        for waiter in self.waiters.extract_if(.., |waiter| waiter.epoch < self.next_epoch) {
            let _ = waiter.notify.send(());
        }
    }
}

impl Engine {
    /// Whether rows that need no checkpoint are waiting for the committer to be free.
    pub(super) fn has_untracked_rows(&self) -> bool {
        self.epochs.untracked_bytes > 0
    }

    /// Submits an epoch or untracked rows, if they are due and the committer is free. It never blocks.
    pub(super) fn submit_output(&mut self) -> Result<()> {
        let tracked_is_full = self.epochs.tracked_bytes > MAX_OUTBOX_BYTES;
        self.poll_committer(Duration::ZERO)?;
        let is_due = self.clock.now() >= self.epochs.next_seal_at && self.has_unsealed_changes();
        if self.epochs.durable && !self.epochs.committer_handle.is_busy() && (is_due || tracked_is_full) {
            self.seal(Await::SinksThatKeepUp)?;
        } else if self.has_untracked_rows() && self.epochs.committer_handle.accepts_rows() {
            let outbox = self.epochs.take_untracked();
            self.epochs.committer_handle.submit(Job { outbox, epoch: None, awaits: Await::SinksThatKeepUp });
        }
        Ok(())
    }

    fn has_unsealed_changes(&self) -> bool {
        self.epochs.dirty
            || self.epochs.committer_handle.needs_epoch()
            || self.sources.offsets() != self.epochs.sealed_offsets
    }

    /// Waits up to `timeout` for the committer, and tells the sources and the waiters if it has finished an epoch.
    pub(super) fn poll_committer(&mut self, timeout: Duration) -> Result<()> {
        let finished = self.epochs.committer_handle.poll(timeout)?;
        if finished == Some(JobKind::Epoch) && self.epochs.commit_pending {
            self.epochs.commit_pending = false;
            self.sources.committed(&self.epochs.sealed_offsets, false);
            self.epochs.notify_waiters();
        }
        Ok(())
    }

    pub(super) fn wait_for_committer(&mut self) -> Result<()> {
        while self.epochs.committer_handle.is_busy() {
            self.poll_committer(Duration::from_millis(100))?;
        }
        Ok(())
    }

    /// Seals an epoch, and returns once it is durable and every sink has its rows.
    pub(super) fn seal_and_wait(&mut self) -> Result<()> {
        self.wait_for_committer()?;
        loop {
            self.seal(Await::EverySink)?;
            self.wait_for_committer()?;
            if !self.epochs.committer_handle.needs_epoch() {
                return Ok(());
            }
        }
    }

    /// Tells the sources the offsets at which the run ends.
    pub(super) fn commit_last_offsets(&mut self) {
        if self.epochs.durable {
            self.sources.committed(&self.epochs.sealed_offsets, true);
        }
    }

    /// Ends the current epoch and submits it. In a run with no checkpoints, only the rows are submitted.
    fn seal(&mut self, awaits: Await) -> Result<()> {
        let epoch = if self.epochs.durable {
            Some(SealedEpoch { meta: self.checkpoint_metadata(), changes: self.take_state_changes()? })
        } else {
            None
        };
        self.epochs.sealed_offsets = self.sources.offsets();
        self.epochs.commit_pending = epoch.is_some();
        self.epochs.next_epoch += 1;
        self.epochs.dirty = false;
        self.epochs.next_seal_at = self.clock.now() + self.plan.checkpoint_interval;
        let outbox = self.epochs.take_all();
        self.epochs.committer_handle.submit(Job { outbox, epoch, awaits });
        Ok(())
    }

    fn checkpoint_metadata(&self) -> Metadata {
        Metadata {
            pipeline: self.plan.name.clone(),
            side_run: self.epochs.side_run,
            epoch: self.epochs.next_epoch,
            run: self.epochs.run.clone(),
            sources: self.sources.snapshots(&self.plan),
            steps: self.step_snapshots(),
            // The committer fills this in.
            sinks: Default::default(),
            drain: self.drain,
            swaps: self.swaps.clone(),
            working_folder: None,
        }
    }

    /// Describes the state of each keyed step, over all workers.
    fn step_snapshots(&self) -> BTreeMap<String, StepSnapshot> {
        let workers: Vec<_> = self.pool.workers().collect();
        let mut snapshots = BTreeMap::new();
        for (index, node) in self.plan.nodes.iter().enumerate() {
            let Some(layout) = node.state_layout.clone() else { continue };
            let states = workers.iter().map(|worker| &worker.steps[index].state);
            let snapshot = StepSnapshot {
                watermark: states.clone().map(|state| state.watermark).max().unwrap_or(Timestamp::MIN),
                entries: states.map(|state| state.store.entries() as u64).sum(),
                layout: SavedLayout::Current(layout.into()),
                format: node.op.plugin().map(|plugin| plugin.state.clone()),
            };
            snapshots.insert(node.name.clone(), snapshot);
        }
        snapshots
    }

    /// Copies out the state that has changed, or all of it if a new changelog is due. The workers stop only for this
    /// copy, and the committer does the writing.
    fn take_state_changes(&mut self) -> Result<StateChanges> {
        let whole =
            self.epochs.changelog_size.as_ref().is_none_or(|size| is_overgrown(size.initial_bytes, size.current_bytes));
        let heavy = self.state_bytes > HEAVY_STATE_BYTES;
        let by_worker = self.pool.run_on_each(heavy, vec![whole; self.pool.len()], serialize_state)?;
        let parts: Vec<_> = by_worker.into_iter().flatten().collect();
        let bytes = parts.iter().map(|(_, bytes)| bytes.len()).sum();
        match &mut self.epochs.changelog_size {
            Some(size) if !whole => size.current_bytes += bytes,
            size => *size = Some(ChangelogSize { initial_bytes: bytes, current_bytes: bytes }),
        }
        Ok(StateChanges { full_snapshot: whole, parts, codes: self.codes.clone() })
    }
}

/// Serializes one worker's changes, or its `whole` state. Returns each step's name and bytes, if it has any.
fn serialize_state(worker: &mut Worker, whole: bool) -> Vec<(String, Vec<u8>)> {
    let mut parts = Vec::new();
    for (instance, node) in worker.steps.iter_mut().zip(&worker.plan.nodes) {
        let mut bytes = Vec::new();
        instance.state.store.save(whole, worker.index, worker.worker_count, &mut bytes);
        if !bytes.is_empty() {
            parts.push((node.name.clone(), bytes));
        }
    }
    parts
}

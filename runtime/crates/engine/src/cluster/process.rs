//! The state that all tasks of one process share.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use anyhow::{Result, bail};
use streamhost_common::sync::lock;
use streamhost_data::time::{Duration, Timestamp};
use streamhost_plan::Plan;

use super::assignments::{Assignments, catch_panic};
use super::control_topic::ControlTopic;
use super::lease::Lease;
use super::metadata::{ClusterMetadata, first_difference, without_tables};
use super::plugin_versions::PluginVersions;
use super::scheduler::{Scheduler, Signal};
use super::shadow::Candidate;
use super::shared_writer::SharedWriter;
use super::task_status::TaskStatus;
use super::topology::{Task, Topology};
use super::transport::{InputTopic, Transport};
use super::upstream::SourceEnds;
use crate::commit::SinkHandle;
use crate::local::EngineOptions;
use crate::monitor::Monitor;

/// How often a thread does its periodic work.
pub const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// How often a process publishes a status even if none has changed.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(2);

/// Creates a sink handle, given the index of the destination and the partition of the sink's task.
pub type MakeSinkHandle = Box<dyn Fn(usize, i32) -> Result<SinkHandle> + Send + Sync>;

/// The plan with the plugins of the last swap that this process has compiled.
pub struct ActivePlan {
    pub versions: PluginVersions,
    pub plan: Arc<Plan>,
}

/// Which of the recovery flags `--after-drain`, `--skip-missing` and `--resync-sinks` were given.
#[derive(Clone, Copy)]
pub struct RecoveryFlags {
    pub after_drain: bool,
    pub skip_missing: bool,
    pub resync_sinks: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Working,
    /// The tasks are making their last commits, and no more are started.
    Leaving,
    /// The threads are ending.
    Stopped,
}

/// One process of a cluster, as its threads share it.
pub struct Process {
    pub name: String,
    /// See [`TaskStatus::process_token`].
    pub token: u64,
    pub topology: Topology,
    pub metadata: ClusterMetadata,
    pub control_topic: Arc<ControlTopic>,
    /// By the pipeline-wide number of each source topic.
    pub inputs: BTreeMap<usize, Box<dyn InputTopic>>,
    pub options: EngineOptions,
    pub allowed: RecoveryFlags,
    pub session_timeout: Duration,
    /// The state folder, if this process holds its lock.
    pub state_folder: Option<PathBuf>,
    pub monitor: Arc<Monitor>,
    pub make_sink_handle: MakeSinkHandle,
    pub active: Mutex<Arc<ActivePlan>>,
    /// The plugin that the cluster's shadow runs, once this process has compiled it.
    pub candidate: Mutex<Option<Arc<Candidate>>>,
    /// The sources' end offsets, or `None` while the brokers do not answer.
    pub ends: Mutex<Option<Arc<SourceEnds>>>,
    /// In an `--until-end` run, the end offset of each task's input. It is known once the previous stage has finished.
    pub input_ends: Mutex<BTreeMap<Task, i64>>,
    pub assignments: Assignments,
    /// The latest writer, which may have failed.
    pub writer: Mutex<Option<Arc<SharedWriter>>>,
    /// Raised when a source or keyed task may have something new to do.
    pub wake: Signal,
    pub tasks_assigned: Signal,
    pub tasks_claimed: Signal,
    /// Raised for the trimmer when the process has stopped.
    pub stopped: Signal,
    /// The first error that a retry would not fix.
    pub failure: Mutex<Option<anyhow::Error>>,
    pub phase: Mutex<Phase>,
    /// How many threads of [`Self::spawn`] have not ended.
    pub threads: AtomicUsize,
    /// When `--rate` allows the next read.
    pub read_at: Mutex<Timestamp>,
    /// When a source or keyed task of this process last committed, or else when the process started.
    pub last_commit_at: Mutex<Timestamp>,
}

impl Process {
    pub fn scheduler(&self) -> &dyn Scheduler {
        &*self.control_topic.environment.scheduler
    }

    pub fn transport(&self) -> &dyn Transport {
        &*self.control_topic.environment.transport
    }

    pub fn now(&self) -> Timestamp {
        self.scheduler().now()
    }

    /// How long this process has had nothing to commit. Its polling backs off meanwhile.
    pub fn quiet_for(&self) -> Duration {
        self.now() - *lock(&self.last_commit_at)
    }

    /// Starts a thread that the process waits for when it leaves. If the thread panics, the run ends.
    pub fn spawn(self: &Arc<Self>, name: &str, body: impl FnOnce(&Arc<Self>) + Send + 'static) -> Result<()> {
        let process = self.clone();
        let context = format!("the thread `{name}`");
        self.threads.fetch_add(1, Ordering::SeqCst);
        let run = move || {
            let outcome = catch_panic(|| {
                body(&process);
                Ok(())
            });
            if let Err(error) = outcome {
                process.fail(error.context(context));
            }
            process.threads.fetch_sub(1, Ordering::SeqCst);
        };
        self.scheduler().spawn(name, Box::new(run))
    }

    pub fn phase(&self) -> Phase {
        *lock(&self.phase)
    }

    pub fn enter(&self, phase: Phase) {
        *lock(&self.phase) = phase;
        self.wake.raise();
        self.tasks_assigned.raise();
        self.tasks_claimed.raise();
        if phase == Phase::Stopped {
            self.stopped.raise();
        }
    }

    pub fn writer(&self) -> Option<Arc<SharedWriter>> {
        lock(&self.writer).clone()
    }

    pub fn replace_writer(&self, writer: SharedWriter) -> Arc<SharedWriter> {
        if let Some(abandoned) = self.writer() {
            writer.inherit_recoveries(&abandoned);
        }
        let writer = Arc::new(writer);
        // Closing a producer can take a while, so the old one is dropped after the lock is released.
        let _old = lock(&self.writer).replace(writer.clone());
        writer
    }

    pub fn active(&self) -> Arc<ActivePlan> {
        lock(&self.active).clone()
    }

    pub fn ends(&self) -> Option<Arc<SourceEnds>> {
        lock(&self.ends).clone()
    }

    pub fn input_end(&self, task: Task) -> Option<i64> {
        lock(&self.input_ends).get(&task).copied()
    }

    /// The status of any task of the cluster, as last read from the control topic.
    pub fn task_status(&self, task: Task) -> Option<Arc<TaskStatus>> {
        self.control_topic.state().task_statuses.get(&self.topology.task_name(task)).cloned()
    }

    /// Applies `change` to a task's status, and publishes the status if it changed.
    pub fn update_status(&self, lease: &Lease, change: impl FnOnce(&mut TaskStatus)) {
        let mut status = lock(&lease.status);
        let before = status.clone();
        change(&mut status);
        if *status != before {
            self.publish_status(lease, &mut status);
        }
    }

    /// Publishes again each status that has not reached the control topic. If the process has been silent for a while,
    /// it also publishes one as a heartbeat for all of its tasks.
    pub fn repeat_statuses(&self) {
        let overdue = self.now() - HEARTBEAT_INTERVAL;
        let leases = self.assignments.leases();
        let mut is_silent = leases.iter().all(|lease| lock(&lease.status).published_at < overdue);
        for lease in leases {
            let mut status = lock(&lease.status);
            if status.process.is_none() || status.published_at >= overdue {
                continue;
            }
            if std::mem::take(&mut is_silent) || self.task_status(lease.task).as_deref() != Some(&*status) {
                self.publish_status(&lease, &mut status);
            }
        }
    }

    fn publish_status(&self, lease: &Lease, status: &mut TaskStatus) {
        status.published_at = self.now();
        self.control_topic.publish_status(&lease.name, status);
    }

    /// Fails if the cluster metadata has changed since this process joined. That can happen while a process is frozen
    /// or cut off, because the others then assume that it has stopped.
    pub fn check_metadata(&self) -> Result<()> {
        let restarted = "the cluster was started again while this process was away";
        let state = self.control_topic.state();
        let Some(latest) = &state.metadata else { return Ok(()) };
        if latest.revision == self.metadata.revision {
            return Ok(());
        }
        let [theirs, ours] = [latest, &self.metadata].map(|metadata| without_tables(&metadata.logic_fingerprints));
        if let Some(part) = first_difference(&theirs, &ours) {
            bail!("{restarted}, and {part} has changed");
        } else if latest.step_resets != self.metadata.step_resets {
            bail!("{restarted}, with --reset-step");
        } else if latest.sources != self.metadata.sources {
            bail!("{restarted}, with more source topics");
        } else if latest.generation != self.metadata.generation {
            bail!("{restarted}, with --after-drain");
        }
        Ok(())
    }

    /// Records a fatal error, which ends the run at the supervisor's next turn.
    pub fn fail(&self, error: anyhow::Error) {
        lock(&self.failure).get_or_insert(error);
    }

    /// If `--rate` forbids reading now, when it next allows it. All of the process's tasks share the rate.
    pub fn throttled_until(&self) -> Option<Timestamp> {
        self.options.records_per_second?;
        Some(*lock(&self.read_at)).filter(|read_at| *read_at > self.now())
    }

    /// Counts records against `--rate`.
    pub fn count_read(&self, records: usize) {
        let Some(rate) = self.options.records_per_second else { return };
        let mut read_at = lock(&self.read_at);
        let earliest = self.now() - Duration::from_millis(20);
        *read_at = (*read_at).max(earliest) + Duration::from_secs_f64(records as f64 / rate);
    }
}

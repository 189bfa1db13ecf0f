//! Runs any number of source and keyed tasks on a fixed number of threads.
//!
//! A task never blocks on Kafka. It is a value that moves between three queues:
//!
//! ```text
//!              ┌── Idle ──> parked ── records, a status, or time ──┐
//! ready ─> a worker polls it ── Busy ──────────────────────────────┼─> ready
//!              └── Commit ──> committing ── one transaction ───────┘
//! ```
//!
//! The committer puts all tasks that are waiting into one transaction, while the workers go on with the others.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use streamhost_common::sync::lock;
use streamhost_data::time::{Duration, Timestamp};

use super::assignments::{Running, catch_panic, handle_failure, restart_later};
use super::changelog::TaskCommit;
use super::process::{Phase, Process};
use super::runner::Runner;
use super::scheduler::Signal;
use super::shared_writer::{Receipt, SharedWriter};

/// The longest that a task of a busy process stays parked, and so how soon it notices what raises no signal.
const MAX_PARKING: Duration = Duration::from_millis(250);
/// How often a thread with no work checks whether the process has stopped.
const STOP_CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A transaction takes no more tasks once it has this size.
const TRANSACTION_BYTES: usize = 64 << 20;

/// A source task or a keyed task.
pub trait StageTask: Send {
    fn runner(&mut self) -> &mut Runner;

    /// Does a bounded amount of work.
    fn poll(&mut self) -> Result<Poll>;
}

/// What a task needs next.
pub enum Poll {
    /// Another poll.
    Busy,
    /// Nothing before this time, unless its input or another task's status changes.
    Idle { until: Timestamp },
    /// This to be committed. The task is not polled again before [`Runner::finish_commit`].
    Commit(TaskCommit),
}

struct Scheduled {
    task: Box<dyn StageTask>,
    writer: Arc<SharedWriter>,
    /// Whether the last poll began after the lease had ended, and so has committed all that the task had.
    has_ended: bool,
    /// A commit that the task has yet to be told of.
    committed: Option<Committed>,
    /// Declared last, so that the task has let go of its input before another instance can start.
    _running: Running,
}

struct Committed {
    commit: TaskCommit,
    receipt: Arc<Receipt>,
}

struct Committing {
    scheduled: Scheduled,
    commit: TaskCommit,
}

#[derive(Default)]
struct Queues {
    ready: VecDeque<Scheduled>,
    parked: Vec<Scheduled>,
    committing: VecDeque<Committing>,
    /// When the parked tasks become ready at the latest.
    unpark_at: Timestamp,
    /// How many times they have.
    unparkings: u64,
}

#[derive(Default)]
pub struct Executor {
    queues: Mutex<Queues>,
    has_ready: Signal,
    has_committing: Signal,
}

impl Executor {
    /// Starts the threads, which end once the process has stopped.
    pub fn start(process: &Arc<Process>) -> Result<Arc<Self>> {
        let executor = Arc::new(Self::default());
        let spawn = |name: &str, body: fn(&Self, &Process)| {
            let executor = executor.clone();
            process.spawn(name, move |process| body(&executor, process))
        };
        spawn("waker", Self::unpark_when_due)?;
        spawn("committer", Self::commit_when_asked)?;
        for index in 0..process.options.workers {
            spawn(&format!("worker {index}"), Self::work)?;
        }
        Ok(executor)
    }

    pub fn add(&self, task: Box<dyn StageTask>, writer: Arc<SharedWriter>, running: Running) {
        self.make_ready([Scheduled { task, writer, has_ended: false, committed: None, _running: running }]);
    }

    fn make_ready(&self, tasks: impl IntoIterator<Item = Scheduled>) {
        lock(&self.queues).ready.extend(tasks);
        self.has_ready.raise();
    }

    fn unpark_when_due(&self, process: &Process) {
        while process.phase() != Phase::Stopped {
            let now = process.now();
            let latest = now + MAX_PARKING.backed_off(process.quiet_for());
            let mut queues = lock(&self.queues);
            queues.unparkings += 1;
            if queues.unpark_at <= now || queues.unpark_at > latest {
                queues.unpark_at = latest;
            }
            let timeout = queues.unpark_at - now;
            let parked = std::mem::take(&mut queues.parked);
            drop(queues);
            self.make_ready(parked);
            process.scheduler().wait(&process.wake, timeout);
        }
        self.has_ready.raise();
        self.has_committing.raise();
    }

    fn work(&self, process: &Process) {
        while process.phase() != Phase::Stopped {
            let mut queues = lock(&self.queues);
            let next = queues.ready.pop_front();
            let unparkings = queues.unparkings;
            if !queues.ready.is_empty() {
                self.has_ready.raise();
            }
            drop(queues);
            match next {
                Some(scheduled) => self.poll(process, scheduled, unparkings),
                None => process.scheduler().wait(&self.has_ready, STOP_CHECK_INTERVAL),
            }
        }
        self.has_ready.raise();
    }

    /// Gives a task its turn, and then queues it again or drops it. `unparkings` is the count as its turn began.
    fn poll(&self, process: &Process, mut scheduled: Scheduled, unparkings: u64) {
        let Scheduled { task, writer, has_ended, committed, .. } = &mut scheduled;
        let lease = task.runner().lease.clone();
        if let Some(Committed { commit, receipt }) = committed.take() {
            task.runner().finish_commit(commit, &receipt);
        }
        if *has_ended {
            return;
        }
        if let Err(error) = writer.check() {
            return restart_later(process, &lease, &error, None);
        }
        *has_ended = lease.is_over();
        let swap_number = process.active().versions.number;
        match catch_panic(|| task.poll()) {
            Err(error) => handle_failure(process, &[lease], swap_number, error),
            Ok(Poll::Commit(commit)) => {
                lock(&self.queues).committing.push_back(Committing { scheduled, commit });
                self.has_committing.raise();
            }
            Ok(_) if *has_ended => {}
            Ok(Poll::Busy) => lock(&self.queues).ready.push_back(scheduled),
            Ok(Poll::Idle { until }) => self.park(process, scheduled, until, unparkings),
        }
    }

    fn park(&self, process: &Process, scheduled: Scheduled, until: Timestamp, unparkings: u64) {
        let mut queues = lock(&self.queues);
        if queues.unparkings != unparkings {
            // The task has missed a wake-up during its turn.
            queues.ready.push_back(scheduled);
            return;
        }
        queues.parked.push(scheduled);
        if until < queues.unpark_at {
            queues.unpark_at = until;
            process.wake.raise();
        }
    }

    fn commit_when_asked(&self, process: &Process) {
        while process.phase() != Phase::Stopped {
            let batch = self.next_transaction();
            if batch.is_empty() {
                process.scheduler().wait(&self.has_committing, STOP_CHECK_INTERVAL);
            } else {
                self.commit(process, batch);
            }
        }
    }

    /// Takes the first waiting tasks that have the same writer.
    fn next_transaction(&self) -> Vec<Committing> {
        let mut queues = lock(&self.queues);
        let Some(writer) = queues.committing.front().map(|first| first.scheduled.writer.id) else { return Vec::new() };
        let mut batch = Vec::new();
        let mut bytes = 0;
        while bytes < TRANSACTION_BYTES
            && let Some(next) = queues.committing.pop_front_if(|next| next.scheduled.writer.id == writer)
        {
            bytes += next.commit.size_bytes();
            batch.push(next);
        }
        batch
    }

    fn commit(&self, process: &Process, mut batch: Vec<Committing>) {
        let writer = batch[0].scheduled.writer.clone();
        match writer.commit(batch.iter().flat_map(|committing| committing.commit.records())) {
            Ok(receipt) => {
                *lock(&process.last_commit_at) = process.now();
                let receipt = Arc::new(receipt);
                self.make_ready(batch.into_iter().map(|Committing { scheduled, commit }| Scheduled {
                    committed: Some(Committed { commit, receipt: receipt.clone() }),
                    ..scheduled
                }));
            }
            Err(error) => {
                let leases: Vec<_> = batch.iter_mut().map(|each| each.scheduled.task.runner().lease.clone()).collect();
                handle_failure(process, &leases, process.active().versions.number, error);
                // The writer's other tasks stop at their next turn.
                process.wake.raise();
            }
        }
    }
}

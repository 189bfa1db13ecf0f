//! Which tasks this process holds, and which of them are running.
//!
//! A task has at most one running instance in a process, even if it is revoked and assigned again while an old instance
//! still waits on a broker. The writer keeps its claim on a task for as long as such an instance could commit.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};

use anyhow::{Result, anyhow};
use streamhost_common::Unreachable;
use streamhost_common::sync::lock;
use streamhost_connectors::file::FileLocked;
use streamhost_connectors::kafka::TIMEOUT;
use streamhost_data::time::{Duration, Timestamp};
use streamhost_plugin::Pause;

use super::lease::{self, Lease, Restart};
use super::process::{POLL_INTERVAL, Phase, Process};
use super::scheduler::Signal;
use super::sink_task;
use super::task_status::TaskStatus;
use super::topology::{Stage, Task};

/// The delay before a failed task starts again. It gives a process that wakes from a freeze time to learn that it has
/// lost its tasks, so that it does not fence their new owners.
const RESTART_DELAY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Assignments(Mutex<Tasks>);

#[derive(Default)]
struct Tasks {
    held: BTreeMap<Task, Arc<Lease>>,
    running: BTreeMap<Task, Arc<Lease>>,
}

/// Marks a task as running until it is dropped.
pub struct Running {
    process: Arc<Process>,
    lease: Arc<Lease>,
}

impl Running {
    /// Returns `None` if the lease is over, or if an earlier instance of the task is still running.
    pub fn begin(process: &Arc<Process>, lease: &Arc<Lease>) -> Option<Self> {
        let mut tasks = lock(&process.assignments.0);
        if lease.is_over() || tasks.running.contains_key(&lease.task) {
            return None;
        }
        tasks.running.insert(lease.task, lease.clone());
        Some(Self { process: process.clone(), lease: lease.clone() })
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        lock(&self.process.assignments.0).running.remove(&self.lease.task);
    }
}

impl Assignments {
    pub fn leases(&self) -> Vec<Arc<Lease>> {
        lock(&self.0).held.values().cloned().collect()
    }

    fn is_any_running(&self, leases: &[Arc<Lease>]) -> bool {
        let tasks = lock(&self.0);
        leases.iter().any(|lease| tasks.running.contains_key(&lease.task))
    }
}

/// The source and keyed tasks that are not running and may start now, in a process that has applied this swap.
pub fn due_to_start(process: &Process, swap_number: u64) -> Vec<Arc<Lease>> {
    let now = process.now();
    let tasks = lock(&process.assignments.0);
    let stopped = tasks.held.values().filter(|lease| !tasks.running.contains_key(&lease.task));
    let due = stopped.filter(|lease| !matches!(lease.task.stage, Stage::Sink(_)) && lease.may_start(now, swap_number));
    due.cloned().collect()
}

/// How long to wait before looking again for tasks that are due to start.
pub fn restart_check_interval(process: &Process) -> Duration {
    let tasks = lock(&process.assignments.0);
    let is_stopped = |task: &Task| !matches!(task.stage, Stage::Sink(_)) && !tasks.running.contains_key(task);
    if tasks.held.keys().any(is_stopped) { POLL_INTERVAL } else { POLL_INTERVAL.backed_off(process.quiet_for()) }
}

/// Takes on a task that a consumer group has assigned. A sink's task gets a thread. Others wait for the claimer.
pub fn assign(process: &Arc<Process>, task: Task) -> Result<Arc<Lease>> {
    let sink = if let Stage::Sink(sink) = task.stage { Some(sink) } else { None };
    let wake = if sink.is_some() { Signal::default() } else { process.wake.clone() };
    let lease = Arc::new(Lease::new(task, process.topology.task_name(task), wake));
    let inherited = process.task_status(task).unwrap_or_default();
    process.update_status(&lease, |status| {
        *status = TaskStatus {
            process: Some(process.name.clone()),
            process_token: process.token,
            caught_up: false,
            last_error: None,
            paused: false,
            ..TaskStatus::clone(&inherited)
        };
    });
    if let Some(previous) = lock(&process.assignments.0).held.insert(task, lease.clone()) {
        previous.end();
    }
    // A process that has just begun to leave may have missed this lease.
    if process.phase() != Phase::Working {
        lease.end();
    }
    if let Some(sink) = sink {
        let lease = lease.clone();
        process.spawn(&lease.name.clone(), move |process| sink_task::keep_running(process, &lease, sink))?;
    }
    Ok(lease)
}

/// Gives tasks up. It waits a while for them to commit, so that their next owners need not redo the work.
pub fn revoke(process: &Process, leases: &[Arc<Lease>]) {
    for lease in leases {
        lease.end();
    }
    process.scheduler().wait_until(Duration::from_std(TIMEOUT), &|| !process.assignments.is_any_running(leases));
    lock(&process.assignments.0).held.retain(|_, held| !leases.iter().any(|lease| Arc::ptr_eq(lease, held)));
    for lease in leases {
        process.update_status(lease, |status| status.process = None);
    }
    release_claims(process);
}

/// Withdraws the writer's claims on the tasks that have left.
///
/// A process that is leaving keeps its claims. Its last transaction is then checked like that of a process that died,
/// which catches a broker that loses the end of its log while the cluster is stopped.
pub fn release_claims(process: &Process) {
    let Some(writer) = process.writer().filter(|_| process.phase() == Phase::Working) else { return };
    // The lock is held throughout, so that no task is assigned and claimed anew between the check and the release.
    let tasks = lock(&process.assignments.0);
    let needed = tasks.held.values().chain(tasks.running.values()).map(|lease| lease.name.as_str());
    writer.release_all_but(&needed.collect());
}

/// Runs a piece of a task's work, and turns a panic into an error.
pub fn catch_panic<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(anyhow!("it panicked, which is a bug in streamhost")))
}

/// Deals with an error that has stopped these tasks, which were running the plugins of this swap.
///
/// After an outage they start again from their last commits, and after a plugin's failure they wait for a swap. Any
/// other error ends the run.
pub fn handle_failure(process: &Process, leases: &[Arc<Lease>], swap_number: u64, error: anyhow::Error) {
    let tasks = if leases.len() == 1 { "task" } else { "tasks" };
    let names = lease::names(leases);
    let paused = error.is::<Pause>();
    if !paused && !error.is::<Unreachable>() && !error.is::<FileLocked>() {
        process.fail(error.context(format!("{tasks} {names}")));
        let never = Restart { at: Timestamp::MAX, after_swap: None };
        leases.iter().for_each(|lease| lease.delay(never));
        return;
    }
    // If a swap has arrived meanwhile, only another attempt can show whether the new plugin fails too.
    if paused && process.active().versions.number == swap_number {
        tracing::error!(
            "{error:#}. Task {names} is paused at its last commit, with nothing lost, until `streamhost swap` or `rollback`"
        );
    } else if leases.iter().any(|lease| !lease.is_over()) {
        tracing::warn!("{tasks} {names} will start again from the last commit: {error:#}");
    }
    for lease in leases {
        restart_later(process, lease, &error, paused.then_some(swap_number));
    }
}

/// Shows the error in the task's status, and delays its next start. `paused_in` is the swap whose plugin has failed.
pub fn restart_later(process: &Process, lease: &Lease, error: &anyhow::Error, paused_in: Option<u64>) {
    lease.delay(Restart { at: process.now() + RESTART_DELAY, after_swap: paused_in });
    if !lease.is_over() {
        process.update_status(lease, |status| {
            status.last_error = Some(format!("{error:#}"));
            status.paused = paused_in.is_some();
        });
    }
}

//! Runs the committer beside the engine, so that the engine never waits for a disk or a sink.
//!
//! At most two jobs are in flight: one epoch, and one job of rows for untracked sinks.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use anyhow::{Result, bail};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, select};
use streamhost_connectors::channel::receive_within;
use streamhost_data::time::{Duration, Timestamp};

use super::{Committer, Job, JobKind};

const MAX_JOBS_IN_FLIGHT: usize = 2;
/// How long the committer's thread sleeps when it has no deadline.
const IDLE_TIMEOUT: Duration = Duration::from_mins(1);

/// The engine's side of the committer: it submits jobs, and polls for their outcomes.
pub struct CommitterHandle {
    runner: Runner,
    epoch_in_flight: bool,
    rows_in_flight: bool,
}

enum Runner {
    /// The committer runs only while it is polled, which keeps a simulation deterministic.
    Inline(Box<Committer>),
    Threaded {
        jobs: Sender<Job>,
        outcomes: Receiver<Result<JobKind>>,
        needs_epoch: Arc<AtomicBool>,
        thread: JoinHandle<Committer>,
    },
}

impl Committer {
    /// Runs a committer that has no threads until a job finishes, or until the clock reaches `until`.
    pub(super) fn run_inline(&mut self, until: Timestamp) -> Result<Option<JobKind>> {
        loop {
            while let Ok(completion) = self.calls.completions.try_recv() {
                self.complete(completion?)?;
            }
            let now = self.clock.now();
            if let Some(finished) = self.advance()? {
                return Ok(Some(finished));
            }
            if !self.calls.completions.is_empty() {
                continue;
            }
            if now >= until {
                return Ok(None);
            }
            let wake_at = self.next_deadline(now).unwrap_or(now + IDLE_TIMEOUT).min(until);
            self.clock.sleep(wake_at - now);
        }
    }

    /// Serves jobs until one fails or the engine is gone.
    fn serve(
        &mut self,
        jobs: &Receiver<Job>,
        outcomes: &Sender<Result<JobKind>>,
        needs_epoch: &AtomicBool,
    ) -> Result<()> {
        let no_jobs = crossbeam_channel::never();
        loop {
            let now = self.clock.now();
            let finished = self.advance()?;
            needs_epoch.store(self.needs_epoch(), Ordering::Relaxed);
            if let Some(kind) = finished {
                let _ = outcomes.send(Ok(kind));
                continue;
            }
            let timeout = self.next_deadline(now).map_or(IDLE_TIMEOUT, |deadline| deadline - now);
            let jobs = if self.accepts_jobs() { jobs } else { &no_jobs };
            select! {
                recv(self.calls.completions) -> completion => self.complete(completion??)?,
                recv(jobs) -> job => match job {
                    Ok(job) => self.submit(job),
                    Err(_) => return Ok(()),
                },
                default(timeout.to_std()) => {}
            }
        }
    }
}

impl CommitterHandle {
    pub fn new(mut committer: Committer, threaded: bool) -> Result<Self> {
        let runner = if threaded {
            let (jobs, job_receiver) = crossbeam_channel::bounded(MAX_JOBS_IN_FLIGHT);
            // There is also room for the error that ends the thread.
            let (outcome_sender, outcomes) = crossbeam_channel::bounded(MAX_JOBS_IN_FLIGHT + 1);
            let needs_epoch = Arc::new(AtomicBool::new(false));
            let shared_flag = needs_epoch.clone();
            committer.calls.use_threads();
            let serve = move || {
                if let Err(error) = committer.serve(&job_receiver, &outcome_sender, &shared_flag) {
                    let _ = outcome_sender.send(Err(error));
                }
                committer
            };
            let thread = std::thread::Builder::new().name("committer".into()).spawn(serve)?;
            Runner::Threaded { jobs, outcomes, needs_epoch, thread }
        } else {
            Runner::Inline(Box::new(committer))
        };
        Ok(Self { runner, epoch_in_flight: false, rows_in_flight: false })
    }

    /// Whether any job is in flight. An epoch may be submitted only when none is.
    pub fn is_busy(&self) -> bool {
        self.epoch_in_flight || self.rows_in_flight
    }

    /// Whether a job of untracked rows may be submitted.
    pub fn accepts_rows(&self) -> bool {
        !self.rows_in_flight
    }

    /// Whether the committer has rows, which a sink has refused, that only another epoch can bring to `rejected`.
    pub fn needs_epoch(&self) -> bool {
        match &self.runner {
            Runner::Inline(committer) => committer.needs_epoch(),
            Runner::Threaded { needs_epoch, .. } => needs_epoch.load(Ordering::Relaxed),
        }
    }

    /// If the committer has stopped, the next poll says why.
    pub fn submit(&mut self, job: Job) {
        match job.kind() {
            JobKind::Epoch => self.epoch_in_flight = true,
            JobKind::UntrackedRows => self.rows_in_flight = true,
        }
        match &mut self.runner {
            Runner::Inline(committer) => committer.submit(job),
            Runner::Threaded { jobs, .. } => drop(jobs.send(job)),
        }
    }

    /// Waits up to `timeout` for a job in flight to finish, and returns the kind of the job that did.
    pub fn poll(&mut self, timeout: Duration) -> Result<Option<JobKind>> {
        let finished = match &mut self.runner {
            Runner::Inline(committer) => committer.run_inline(committer.clock.now() + timeout)?,
            Runner::Threaded { outcomes, .. } => match receive_within(outcomes, timeout) {
                Ok(outcome) => Some(outcome?),
                Err(RecvTimeoutError::Timeout) => None,
                Err(RecvTimeoutError::Disconnected) => bail!("the committer has stopped"),
            },
        };
        match finished {
            Some(JobKind::Epoch) => self.epoch_in_flight = false,
            Some(JobKind::UntrackedRows) => self.rows_in_flight = false,
            None => {}
        }
        Ok(finished)
    }

    /// Stops the committer, and waits until it has closed the sinks.
    pub fn close(self) {
        let Runner::Threaded { jobs, thread, .. } = self.runner else { return };
        drop(jobs);
        if let Ok(committer) = thread.join() {
            committer.calls.join();
        }
    }
}

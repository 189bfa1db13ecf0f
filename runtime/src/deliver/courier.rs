//! Runs the committer beside the engine, one job at a time, so that workers never wait for a disk
//! or a sink until their outbox is full.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};

use super::{Committer, Job};

pub struct Courier {
    jobs: Sender<Job>,
    outcomes: Receiver<Result<()>>,
    /// Does the waiting job on the caller's thread, where there is no other.
    inline: Option<Box<dyn FnMut() + Send>>,
    thread: Option<std::thread::JoinHandle<()>>,
    busy: bool,
}

impl Courier {
    /// Without a thread, a job is done when its outcome is first asked for, as a simulation needs.
    pub fn new(mut committer: Committer, threaded: bool) -> Result<Self> {
        let ((jobs, waiting), (done, outcomes)) = (crossbeam_channel::bounded(1), crossbeam_channel::bounded(1));
        let mut work = move || waiting.recv().is_ok_and(|job| done.send(committer.run(job)).is_ok());
        let mut courier = Self { jobs, outcomes, inline: None, thread: None, busy: false };
        if threaded {
            courier.thread = Some(std::thread::Builder::new().name("committer".into()).spawn(move || while work() {})?);
        } else {
            courier.inline = Some(Box::new(move || _ = work()));
        }
        Ok(courier)
    }

    pub fn is_busy(&self) -> bool {
        self.busy
    }

    pub fn submit(&mut self, job: Job) -> Result<()> {
        self.busy = true;
        self.jobs.send(job).ok().context("the committer has stopped")
    }

    /// Waits up to this long for the job in hand, and returns whether it has just been done.
    pub fn collect(&mut self, micros: i64) -> Result<bool> {
        if !self.busy {
            return Ok(false);
        }
        if let Some(work) = &mut self.inline {
            work();
        }
        match self.outcomes.recv_timeout(Duration::from_micros(micros.unsigned_abs())) {
            Ok(outcome) => {
                self.busy = false;
                outcome.map(|()| true)
            }
            Err(RecvTimeoutError::Timeout) => Ok(false),
            Err(RecvTimeoutError::Disconnected) => Err(anyhow!("the committer has stopped")),
        }
    }

    /// Waits until the sinks have been let go.
    pub fn close(self) {
        drop((self.jobs, self.outcomes));
        let _ = self.thread.map(std::thread::JoinHandle::join);
    }
}

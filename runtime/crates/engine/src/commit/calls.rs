//! Runs the committer's blocking calls, to sinks and to the disk, so that one that hangs holds up no other.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread::JoinHandle;

use anyhow::{Result, anyhow};
use crossbeam_channel::{Receiver, Sender};
use streamhost_connectors::channel::receive;
use streamhost_connectors::sink::SinkError;
use streamhost_data::SinkProgress;

/// The result of a call.
pub enum Completion {
    Written { sink: usize, outcome: Result<(), SinkError>, committed: Option<SinkProgress>, needs_sync: bool },
    Synced { sink: usize },
    Saved,
}

type Call = Box<dyn FnOnce() -> Result<Completion> + Send>;

/// Who makes a call. Each caller has at most one call in flight.
#[derive(Clone, Copy)]
pub enum Caller {
    Checkpoints,
    Sink(usize),
}

pub struct Calls {
    /// A thread for each caller, from its first call on. `None` runs every call at once, on the committer's thread.
    threads: Option<Vec<Option<CallThread>>>,
    completed: Sender<Result<Completion>>,
    pub completions: Receiver<Result<Completion>>,
}

struct CallThread {
    calls: Sender<Call>,
    handle: JoinHandle<()>,
}

impl Calls {
    pub fn new(sinks: usize) -> Self {
        let (completed, completions) = crossbeam_channel::bounded(sinks + 1);
        Self { threads: None, completed, completions }
    }

    pub fn use_threads(&mut self) {
        self.threads = Some(Vec::new());
    }

    /// Starts a call. Its result arrives in [`Self::completions`].
    pub fn start(&mut self, caller: Caller, call: impl FnOnce() -> Result<Completion> + Send + 'static) -> Result<()> {
        let Some(threads) = &mut self.threads else {
            let _ = self.completed.send(call());
            return Ok(());
        };
        let (index, name) = match caller {
            Caller::Checkpoints => (0, "checkpoint"),
            Caller::Sink(sink) => (sink + 1, "sink"),
        };
        threads.resize_with(threads.len().max(index + 1), || None);
        let thread = match &mut threads[index] {
            Some(thread) => thread,
            vacant => vacant.insert(CallThread::spawn(name, self.completed.clone())?),
        };
        thread.calls.send(Box::new(call)).map_err(|_| anyhow!("a thread of the committer has stopped"))
    }

    /// Waits for the calls in flight to end.
    pub fn join(self) {
        for CallThread { calls, handle } in self.threads.into_iter().flatten().flatten() {
            drop(calls);
            let _ = handle.join();
        }
    }
}

impl CallThread {
    fn spawn(name: &str, completed: Sender<Result<Completion>>) -> Result<Self> {
        let (calls, queue) = crossbeam_channel::bounded::<Call>(1);
        let run_all = move || {
            while let Ok(call) = receive(&queue) {
                let outcome = catch_unwind(AssertUnwindSafe(call));
                let _ = completed.send(outcome.unwrap_or_else(|_| Err(anyhow!("a write panicked, which is a bug"))));
            }
        };
        Ok(Self { calls, handle: std::thread::Builder::new().name(name.into()).spawn(run_all)? })
    }
}

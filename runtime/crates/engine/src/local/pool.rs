//! The workers and their threads. The first worker runs on the engine's own thread.

use std::sync::{Arc, Mutex, MutexGuard};

use anyhow::{Context, Result};
use crossbeam_channel::Sender;
use streamhost_common::sync::lock;
use streamhost_connectors::channel::receive;
use streamhost_plan::Plan;
use streamhost_steps::StepState;

use crate::task::Worker;

type Work = Box<dyn FnOnce() + Send>;

pub struct WorkerPool {
    workers: Vec<Arc<Mutex<Worker>>>,
    /// The queue of each worker's thread, for every worker but the first. It is empty if the pool has no threads.
    threads: Vec<Sender<Work>>,
}

impl WorkerPool {
    /// `states` has, for each worker, a state for each node.
    pub fn new(plan: &Arc<Plan>, states: Vec<Vec<StepState>>, threaded: bool) -> Result<Self> {
        let worker_count = states.len();
        let mut pool = Self { workers: Vec::new(), threads: Vec::new() };
        for (index, states) in states.into_iter().enumerate() {
            pool.workers.push(Arc::new(Mutex::new(Worker::new(plan.clone(), index, worker_count, states))));
            if threaded && index > 0 {
                let (sender, tasks) = crossbeam_channel::bounded::<Work>(1);
                let run_tasks = move || {
                    while let Ok(task) = receive(&tasks) {
                        task();
                    }
                };
                std::thread::Builder::new().name(format!("worker {index}")).spawn(run_tasks)?;
                pool.threads.push(sender);
            }
        }
        Ok(pool)
    }

    pub fn len(&self) -> usize {
        self.workers.len()
    }

    /// Locks each worker in turn. This is for use between rounds, when no other thread holds a worker.
    pub fn workers(&self) -> impl Iterator<Item = MutexGuard<'_, Worker>> {
        self.workers.iter().map(|worker| lock(worker))
    }

    /// Runs `work` on each worker with its input, and returns the outputs in the workers' order. Waking a thread costs
    /// more than a little work does, so the threads are used only if the work is `heavy`.
    pub fn run_on_each<I: Send + 'static, O: Send + 'static>(
        &self,
        heavy: bool,
        inputs: Vec<I>,
        work: fn(&mut Worker, I) -> O,
    ) -> Result<Vec<O>> {
        let inline_count = if heavy && !self.threads.is_empty() { 1 } else { self.workers.len() };
        let mut assignments = self.workers.iter().zip(inputs);
        let inline: Vec<_> = assignments.by_ref().take(inline_count).collect();
        let mut replies = Vec::new();
        for ((worker, input), thread) in assignments.zip(&self.threads) {
            let (reply_sender, reply) = crossbeam_channel::bounded(1);
            let worker = worker.clone();
            let task = move || {
                let output = work(&mut lock(&worker), input);
                let _ = reply_sender.send(output);
            };
            thread.send(Box::new(task)).ok().context("a worker has stopped")?;
            replies.push(reply);
        }
        let mut outputs = Vec::with_capacity(self.workers.len());
        for (worker, input) in inline {
            outputs.push(work(&mut lock(worker), input));
        }
        for reply in replies {
            outputs.push(receive(&reply).context("a worker has stopped")?);
        }
        Ok(outputs)
    }
}

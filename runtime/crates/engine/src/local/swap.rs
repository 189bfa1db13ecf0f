//! Applies a swap between two rounds, on all workers at once, and pauses a pipeline whose plugin keeps failing.
//!
//! Everything slow, from compiling to starting instances, is done beforehand on another thread. The new plugin versions
//! and the state that they continue from are saved in the same epoch, so no crash can separate them.

use std::collections::BTreeMap;
use std::sync::{Arc, MutexGuard};

use anyhow::Result;
use crossbeam_channel::Receiver;
use streamhost_data::time::Timestamp;
use streamhost_plan::Plan;
use streamhost_plugin::Pause;
use streamhost_state::Store;
use streamhost_state::checkpoint::{StateOutcome, StepSwap, Swap, SwapCause, Swaps, WasmByHash};
use streamhost_steps::Step;

use super::Engine;
use crate::task::{EventTimes, RECENT_ROWS, TrialSample, Worker, store_after_swap};

/// What the swapper needs to know about the engine in order to prepare a swap.
pub struct SwapContext {
    pub plan: Arc<Plan>,
    pub swaps: Swaps,
    pub codes: WasmByHash,
    pub workers: usize,
}

/// A swap that is prepared and ready to be applied.
pub struct PreparedSwap {
    pub plan: Arc<Plan>,
    /// For each worker, a step for each node. The swap leaves the old steps here, to be dropped on another thread.
    pub steps: Vec<Vec<Box<dyn Step>>>,
    /// The plugins that will be active, and the history without this swap's own entry.
    pub swaps: Swaps,
    pub cause: SwapCause,
    pub reset_state: bool,
    /// Where the stream stood at the swap. An engine fills this in; no process of a cluster knows it.
    pub times: EventTimes,
}

/// The state that one worker's instance of a step continues from after a swap.
struct ReplacementStore {
    worker: usize,
    node: usize,
    store: Store,
}

/// Gives each worker the new plan and its new steps, and leaves the old steps in `prepared`.
fn exchange_steps(workers: &mut [MutexGuard<'_, Worker>], old_plan: &Plan, prepared: &mut PreparedSwap) {
    for (worker, new_steps) in workers.iter_mut().zip(&mut prepared.steps) {
        worker.plan = prepared.plan.clone();
        let nodes = old_plan.nodes.iter().zip(&prepared.plan.nodes);
        for ((instance, new_step), (old, new)) in worker.steps.iter_mut().zip(new_steps).zip(nodes) {
            std::mem::swap(&mut instance.step, new_step);
            if old.output != new.output {
                instance.last_sent = None;
            }
            if old.input_schema() != new.input_schema() {
                instance.recent.clear();
            }
        }
    }
}

impl Engine {
    pub fn snapshot(&self) -> SwapContext {
        SwapContext {
            plan: self.plan.clone(),
            swaps: self.swaps.clone(),
            codes: self.codes.clone(),
            workers: self.pool.len(),
        }
    }

    /// Returns a step's recent input on all workers, and part of the largest of its stores.
    pub fn sample(&self, node: usize) -> TrialSample {
        let workers: Vec<_> = self.pool.workers().collect();
        let instances = workers.iter().map(|worker| &worker.steps[node]);
        let fullest = instances.clone().map(|instance| &instance.state.store).max_by_key(|store| store.entries());
        TrialSample {
            rows: instances.flat_map(|instance| instance.recent.iter().cloned()).collect(),
            store: fullest.map(|store| store.sample(RECENT_ROWS)).unwrap_or_default(),
        }
    }

    /// Applies the whole swap or none of it. The receiver gets a message once the swap is durable.
    pub fn swap(&mut self, prepared: &mut PreparedSwap) -> Result<(Swap, Receiver<()>)> {
        let began = self.clock.now();
        let changed_steps = self.replace_steps(prepared)?;
        std::mem::swap(&mut self.plan, &mut prepared.plan);
        std::mem::swap(&mut self.swaps, &mut prepared.swaps);
        self.drop_shadow();
        prepared.times = self.sources.event_times();

        let offsets = self.sources.intake.origins.merge_offsets(&self.sources.offsets());
        let swap = self.swaps.record(self.clock.now(), prepared.cause, offsets, changed_steps);
        swap.pause_seconds = (swap.at.0 - began).as_secs_f64();
        let swap = swap.redacted();
        self.keep_needed_code(&prepared.plan);
        self.monitor.status().swaps = self.swaps.redacted();
        self.paused = None;
        self.dirty = true;
        self.next_report_at = Timestamp::MIN;
        Ok((swap, self.epochs.request_checkpoint()))
    }

    /// Puts the new steps and their state into the workers, and returns what changed for each step, by name.
    fn replace_steps(&mut self, prepared: &mut PreparedSwap) -> Result<BTreeMap<String, StepSwap>> {
        let mut changed_steps = BTreeMap::new();
        let mut replacements = Vec::new();
        let mut workers: Vec<_> = self.pool.workers().collect();
        // Only migration can fail, so all state is migrated before any worker is changed.
        for (node, (old, new)) in self.plan.nodes.iter().zip(&prepared.plan.nodes).enumerate() {
            let (Some(old_plugin), Some(new_plugin)) = (old.op.plugin(), new.op.plugin()) else { continue };
            let from = old_plugin.version();
            let to = new_plugin.version();
            if from == to {
                continue;
            }
            let mut state = StateOutcome::Kept;
            for (index, worker) in workers.iter().enumerate() {
                if let Some(store) = store_after_swap(old, new, &worker.steps[node].state.store, prepared.reset_state)?
                {
                    state = if prepared.reset_state { StateOutcome::Reset } else { StateOutcome::Migrated };
                    replacements.push(ReplacementStore { worker: index, node, store });
                }
            }
            changed_steps.insert(new.name.clone(), StepSwap { from, to, state });
        }
        for ReplacementStore { worker, node, store } in replacements {
            workers[worker].steps[node].state.store = store;
            // The changelog so far holds state in the old format.
            self.epochs.restart_changelog();
        }
        exchange_steps(&mut workers, &self.plan, prepared);
        Ok(changed_steps)
    }

    /// Keeps the code of those plugins, old and new, that the swaps still refer to, and drops the rest.
    fn keep_needed_code(&mut self, old_plan: &Plan) {
        self.codes.extend(self.plan.plugins().chain(old_plan.plugins()).filter_map(|plugin| plugin.code.to_store()));
        let needed = self.swaps.needed_hashes();
        self.codes.retain(|hash, _| needed.contains(hash.as_str()));
    }

    /// Discards what is not in a checkpoint, closes the sinks, and returns a paused engine that `restart` builds from
    /// that checkpoint. If going back undoes a swap, the plugin at fault may be gone with it, so the engine runs on.
    pub fn pause(mut self, pause: Pause, restart: impl FnOnce() -> Result<Self>) -> Result<Self> {
        self.wait_for_committer()?;
        let recent: Vec<_> = (0..self.plan.nodes.len()).map(|node| self.sample(node).rows).collect();
        let Self { epochs, pool, sources, plan, .. } = self;
        epochs.committer_handle.close();
        drop(pool);
        drop(sources);
        let mut engine = restart()?;
        let old_versions = plan.plugins().map(|plugin| plugin.version());
        let has_same_plugins = engine.plan.plugins().map(|plugin| plugin.version()).eq(old_versions);
        if has_same_plugins {
            // The recent rows are kept, so that the next swap is tried on them.
            if let Some(mut worker) = engine.pool.workers().next() {
                for (instance, rows) in worker.steps.iter_mut().zip(recent) {
                    instance.recent = rows.into();
                }
            }
            tracing::error!(
                "{pause}. The pipeline is paused at its last checkpoint, with nothing lost, until `streamhost swap` or `rollback`"
            );
            engine.paused = Some(pause);
        } else {
            tracing::error!(
                "{pause}. The last swap is undone, and the pipeline resumes from its checkpoint, with nothing lost"
            );
        }
        engine.report()?;
        Ok(engine)
    }
}

//! Calls a plugin's functions, whether it is a component or built in.
//!
//! A failed call may leave the WebAssembly instance corrupt, so the instance is dropped and the next call starts a
//! fresh one.

use std::sync::Arc;

use streamhost_data::time::Duration;
use streamhost_data::{Batch, Column, Packed, Schema, Stamp};
use streamhost_expr::{Budget, OverBudget};
use wasmtime::Store;

use crate::bisect::RecentFailures;
use crate::configure::Logic;
use crate::plugin_log::sanitize;
use crate::running::{Exports, Running, call_with_deadline, output_too_large};
use crate::sandbox::Sandbox;
use crate::wire::{self, Output};
use crate::{CallTimeout, Failure, Pause, Plugin, log_rate};

const SHORT_DEADLINE: Duration = Duration::from_millis(50);
/// The offsets of a column's builder have 32 bits.
const MAX_BUDGET_BYTES: u64 = 1 << 30;

/// One worker's copy of a plugin. It starts on first use, and restarts after a failed call.
pub struct Instance {
    pub plugin: Arc<Plugin>,
    pub(super) running: Option<Running>,
    pub(super) recent_failures: RecentFailures,
}

impl Instance {
    pub fn new(plugin: Arc<Plugin>) -> Self {
        Self { plugin, running: None, recent_failures: RecentFailures::default() }
    }

    /// Starts the instance now, so that its first call does not pay for the start.
    pub fn ensure_started(&mut self) -> Result<(), String> {
        if self.running.is_none() && matches!(self.plugin.logic, Logic::Sandboxed) {
            let Plugin { step, code, settings, limits, input, .. } = &*self.plugin;
            let (running, _) = Running::start(step, code, settings, *limits, input)?;
            self.running = Some(running);
        }
        Ok(())
    }

    /// Calls `function` and validates its result with `check`. The running instance is kept only if both succeed.
    pub(super) fn call<R, T>(
        &mut self,
        timeout: CallTimeout,
        function: impl FnOnce(&Exports, &mut Store<Sandbox>) -> wasmtime::Result<Result<R, String>>,
        check: impl FnOnce(R, &Schema) -> Result<T, String>,
    ) -> Result<T, Failure> {
        self.ensure_started().map_err(Failure::CannotStart)?;
        let Some(mut running) = self.running.take() else { return Err(Failure::CannotStart("cannot start".into())) };
        let deadline = match timeout {
            CallTimeout::Full => self.plugin.limits.deadline,
            CallTimeout::Short => self.plugin.limits.deadline.min(SHORT_DEADLINE),
        };
        let returned = call_with_deadline(&mut running.store, deadline, |store| function(&running.exports, store))?
            .map_err(|message| Failure::Crashed(format!("failed: {}", sanitize(&message))))?;
        let checked =
            check(returned, &self.plugin.writes).map_err(|what| Failure::Crashed(format!("returned {what}")))?;
        self.running = Some(running);
        Ok(checked)
    }

    /// Makes a call whose failure cannot be attributed to a row. It is retried once, on a fresh instance, and a second
    /// failure pauses the pipeline.
    fn retry<T>(&mut self, doing: &str, call: impl Fn(&mut Self) -> Result<T, Failure>) -> Result<T, Pause> {
        let result = call(self).or_else(|_| call(self));
        result.map_err(|failure| self.pause(&format!("{} while {doing}", failure.reason())))
    }

    pub(super) fn pause(&self, what: &str) -> Pause {
        self.plugin.pause(what)
    }

    /// How much text a built-in plugin may make in one call.
    fn budget(&self) -> Budget {
        Budget::new(self.plugin.limits.memory_bytes.min(MAX_BUDGET_BYTES) as usize)
    }

    fn over_budget(&self, _: OverBudget) -> Failure {
        Failure::Crashed(output_too_large(self.plugin.limits))
    }

    /// Checks that the host can afford to build the rows of `output`, before it allocates them.
    ///
    /// The host adds a stamp and the `keep` columns of the parent row to each output row, so four bytes of `parents`
    /// can cost megabytes. Those additions may exceed the size of the input by at most the plugin's memory limit.
    pub fn check_output_size(&self, output: &Output, input: &Batch, keep: &[usize]) -> Result<(), Failure> {
        let limits = self.plugin.limits;
        let kept_bytes =
            |row: &u32| keep.iter().map(|column| input.columns[*column].row_bytes(*row as usize)).sum::<usize>();
        let mut added_bytes = output.parents.len() * size_of::<Stamp>();
        if !keep.is_empty() {
            added_bytes += output.parents.iter().map(kept_bytes).sum::<usize>();
        }
        // No column can hold more than 4 GiB.
        let max_bytes = limits.memory_bytes.saturating_add(input.size_bytes() as u64).min(u32::MAX.into());
        if added_bytes as u64 > max_bytes {
            return Err(Failure::Crashed(output_too_large(limits)));
        }
        Ok(())
    }

    /// Turns each row into any number of rows.
    pub fn transform(&mut self, batch: &Batch, timeout: CallTimeout) -> Result<Output, Failure> {
        if let Logic::Select(select) = &self.plugin.logic {
            return select.transform(batch, &self.budget()).map_err(|error| self.over_budget(error));
        }
        let rows = wire::batch_to_guest(batch, &self.plugin.reads);
        self.call(
            timeout,
            |guest, store| guest.call_transform(store, &rows),
            |output, writes| wire::output_from_guest(output, writes, batch.len()),
        )
    }

    /// Pre-aggregates the batch: row `i` is added to a fresh state for the group `groups[i]`.
    ///
    /// Returns each group's state, and the rejected rows. A state is empty if all of its group's rows were rejected.
    pub fn add(
        &mut self,
        batch: &Batch,
        groups: &[u32],
        group_count: usize,
        timeout: CallTimeout,
    ) -> Result<(Packed, Vec<(usize, String)>), Failure> {
        if let Logic::Aggregate(aggregate) = &self.plugin.logic {
            return aggregate.add(batch, groups, group_count, &self.budget()).map_err(|error| self.over_budget(error));
        }
        let rows = wire::batch_to_guest(batch, &self.plugin.reads);
        self.call(
            timeout,
            |guest, store| guest.call_add(store, &rows, groups, group_count as u32),
            |partials, _| wire::partials_from_guest(partials, groups, group_count),
        )
    }

    /// Merges each run of aggregate states into one state. Run `i` ends before the index `runs[i]`.
    pub fn merge(&mut self, states: Packed, runs: &[u32]) -> Result<Packed, Pause> {
        if let Logic::Aggregate(aggregate) = &self.plugin.logic {
            return aggregate.merge(&states, runs).map_err(|what| self.pause(&what));
        }
        let states = wire::packed_to_guest(states);
        self.retry("merging states", |this| {
            this.call(
                CallTimeout::Full,
                |guest, store| guest.call_merge(store, &states, runs),
                |merged, _| wire::states_from_guest(merged, runs.len()),
            )
        })
    }

    /// Merges each run of aggregate states, as [`Self::merge`] does, and turns it into one result row.
    pub fn finish(&mut self, states: Packed, runs: &[u32]) -> Result<Vec<Column>, Pause> {
        if let Logic::Aggregate(aggregate) = &self.plugin.logic {
            let warn = |message: String| {
                if log_rate::admit_line() {
                    tracing::warn!("{}: {}", self.plugin.step, sanitize(&message));
                }
            };
            return aggregate.finish(&states, runs, &self.budget(), &warn).map_err(|what| self.pause(&what));
        }
        let states = wire::packed_to_guest(states);
        self.retry("finishing a window", |this| {
            this.call(
                CallTimeout::Full,
                |guest, store| guest.call_finish(store, &states, runs),
                |batch, writes| wire::columns_from_guest(batch, writes, runs.len()),
            )
        })
    }

    /// Runs a rule that has no timers on the rows in order, row `i` with the state of the group `groups[i]`. Returns the output and each
    /// group's new state.
    pub fn judge(
        &mut self,
        batch: &Batch,
        groups: &[u32],
        states: Packed,
        timeout: CallTimeout,
    ) -> Result<(Output, Packed), Failure> {
        let rows = wire::batch_to_guest(batch, &self.plugin.reads);
        let states = wire::packed_to_guest(states);
        self.call(
            timeout,
            |guest, store| guest.call_judge(store, &rows, groups, &states),
            |verdicts, writes| {
                let output = wire::output_from_guest(verdicts.output, writes, batch.len())?;
                let new_states = wire::states_from_guest(verdicts.states, states.ends.len())?;
                Ok((output, new_states))
            },
        )
    }

    /// Converts states that were written in another state version to this plugin's version.
    pub fn migrate(&mut self, from_version: u32, states: Packed) -> Result<Packed, Pause> {
        if !matches!(self.plugin.logic, Logic::Sandboxed) {
            return Err(self.pause(&format!("cannot convert state from version {from_version}")));
        }
        let states = wire::packed_to_guest(states);
        self.retry(&format!("converting state from version {from_version}"), |this| {
            this.call(
                CallTimeout::Full,
                |guest, store| guest.call_migrate(store, from_version, &states),
                |migrated, _| wire::states_from_guest(migrated, states.ends.len()),
            )
        })
    }
}

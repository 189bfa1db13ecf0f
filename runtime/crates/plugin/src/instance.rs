//! Calls a plugin's functions, within its deadline, and turns a trap into a message for the user.
//!
//! A failed call may leave the WebAssembly instance corrupt, so the instance is dropped and the next call starts a
//! fresh one.

use std::sync::Arc;

use streamhost_common::text::size;
use streamhost_data::time::Duration;
use streamhost_data::{Batch, Column, Packed, Schema, Stamp};
use wasmtime::{Store, Trap, component};
use wasmtime_wasi::I32Exit;

use crate::bisect::RecentFailures;
use crate::plugin_log::{TrapContext, sanitize};
use crate::sandbox::{LimitExceeded, Sandbox, with_deadline};
use crate::wire::{self, Output, Scales, guest};
use crate::{CallTimeout, Code, Failure, Limits, Pause, Plugin, Settings};

#[cfg(not(feature = "bench"))]
type Exports = guest::Guest;
#[cfg(feature = "bench")]
type Exports = super::native::Exports;

const MIN_START_DEADLINE: Duration = Duration::from_secs(10);
const SHORT_DEADLINE: Duration = Duration::from_millis(50);

/// A component that has been instantiated and configured.
pub(super) struct Running {
    store: Store<Sandbox>,
    exports: Exports,
}

/// The columns and the state format of a configured plugin.
pub(super) struct Declaration {
    pub shape: guest::Shape,
    pub scales: Scales,
}

impl Running {
    /// Instantiates and configures the code. Also returns the columns and state format that the plugin declares.
    pub(super) fn start(
        step: &str,
        code: &Code,
        settings: &Settings,
        limits: Limits,
        input: &Schema,
    ) -> Result<(Self, Declaration), String> {
        let limits = Limits { deadline: limits.deadline.max(MIN_START_DEADLINE), ..limits };
        let mut store = Sandbox::store(step, limits).map_err(|error| format!("cannot start: {error:#}"))?;
        let settings = serde_json::Value::Object(settings.clone()).to_string();
        let input: Vec<_> = input.0.iter().map(wire::field_to_guest).collect();
        let started = call_with_deadline(&mut store, limits.deadline, |store| {
            let instance = code.linked.instance_pre().instantiate(&mut *store)?;
            let exports = wire::Plugin::new(&mut *store, &instance)?.streamhost_plugin_guest().clone();
            let configured = match exports.call_configure(&mut *store, &settings, &input)? {
                Ok(shape) => Ok(Declaration { shape, scales: ask_for_scales(store, instance)? }),
                Err(refusal) => Err(refusal),
            };
            Ok((configured, exports))
        });
        match started {
            Ok((Ok(declaration), exports)) => {
                #[cfg(feature = "bench")]
                let exports = Exports::new(exports, &code.name, &settings)?;
                Ok((Self { store, exports }, declaration))
            }
            Ok((Err(refusal), _)) => Err(format!("refused its settings: {}", sanitize(&refusal))),
            Err(failure) => Err(format!("cannot start: it {}", failure.reason())),
        }
    }
}

/// Calls the optional interface `decimals`. A plugin that lacks it has no decimals.
fn ask_for_scales(store: &mut Store<Sandbox>, instance: component::Instance) -> wasmtime::Result<Scales> {
    let interface = instance.get_export_index(&mut *store, None, "streamhost:plugin/decimals@1.1.0");
    let function =
        interface.and_then(|interface| instance.get_export_index(&mut *store, Some(&interface), "decimal-columns"));
    let Some(function) = function else { return Ok(Scales::default()) };
    let (scales,) = instance.get_typed_func::<(), (Scales,)>(&mut *store, function)?.call(store, ())?;
    Ok(scales)
}

/// Makes one call into the plugin, and converts a trap into a [`Failure`].
fn call_with_deadline<R>(
    store: &mut Store<Sandbox>,
    deadline: Duration,
    call: impl FnOnce(&mut Store<Sandbox>) -> wasmtime::Result<R>,
) -> Result<R, Failure> {
    let returned = with_deadline(store, deadline, call);
    let trap_context = store.data_mut().wasi.plugin_log.end_call();
    let limits = Limits { deadline, memory_bytes: store.data().memory_limit_bytes };
    returned.map_err(|error| explain_trap(&error, trap_context, limits))
}

fn explain_trap(error: &wasmtime::Error, context: TrapContext, limits: Limits) -> Failure {
    let trap = error.downcast_ref::<Trap>();
    if let Some(Trap::Interrupt) = trap {
        let deadline = limits.deadline;
        return Failure::TooSlow(format!("missed its deadline of {deadline} (`limits.deadline`)"));
    }
    if let Some(panic) = context.panic {
        return Failure::Crashed(panic);
    }
    let after = context.stderr.map(|stderr| format!(", after writing: {stderr}")).unwrap_or_default();
    let reason = match (trap, error.downcast_ref::<I32Exit>()) {
        (Some(Trap::StackOverflow), _) => "overflowed its stack".into(),
        (Some(trap), _) => format!("stopped with a {trap}{after}"),
        (None, Some(I32Exit(status))) => format!("exited with status {status}{after}"),
        (None, None) => explain_host_error(error, limits),
    };
    Failure::Crashed(reason)
}

/// Explains a call that the host ended, because the plugin exceeded a limit or broke the ABI.
fn explain_host_error(error: &wasmtime::Error, limits: Limits) -> String {
    let cause = error.root_cause().to_string();
    // wasmtime has no public type for this error.
    if cause.contains("fuel allocated for hostcalls") {
        output_too_large(limits)
    } else if error.is::<LimitExceeded>() {
        cause
    } else {
        format!("broke the plugin ABI: {}", sanitize(&cause))
    }
}

fn output_too_large(limits: Limits) -> String {
    format!("returned more than its memory limit of {} (`limits.memory`)", size(limits.memory_bytes))
}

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
        if self.running.is_none() {
            let Plugin { step, code, settings, limits, input, .. } = &*self.plugin;
            let (running, _) = Running::start(step, code, settings, *limits, input)?;
            self.running = Some(running);
        }
        Ok(())
    }

    /// Calls `function` and validates its result with `check`. The running instance is kept only if both succeed.
    fn call<R, T>(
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
        Pause { step: self.plugin.step.clone(), reason: format!("the plugin `{}` {what}", self.plugin.code.name) }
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
        let rows = wire::batch_to_guest(batch, &self.plugin.reads);
        self.call(
            timeout,
            |guest, store| guest.call_add(store, &rows, groups, group_count as u32),
            |partials, _| wire::partials_from_guest(partials, groups, group_count),
        )
    }

    /// Merges each run of aggregate states into one state. Run `i` ends before the index `runs[i]`.
    pub fn merge(&mut self, states: Packed, runs: &[u32]) -> Result<Packed, Pause> {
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
        let states = wire::packed_to_guest(states);
        self.retry("finishing a window", |this| {
            this.call(
                CallTimeout::Full,
                |guest, store| guest.call_finish(store, &states, runs),
                |batch, writes| wire::columns_from_guest(batch, writes, runs.len()),
            )
        })
    }

    /// Runs a rule on the rows in order, row `i` with the state of the group `groups[i]`. Returns the output and each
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

//! Starts a component, calls it within a deadline, and turns a trap into a message for the user.

use streamhost_common::text::size;
use streamhost_data::Schema;
use streamhost_data::time::Duration;
use wasmtime::component::{ComponentNamedList, Lift, Lower, TypedFunc};
use wasmtime::{Store, Trap, component};
use wasmtime_wasi::I32Exit;

use crate::code::Program;
use crate::plugin_log::{TrapContext, sanitize};
use crate::sandbox::{LimitExceeded, Sandbox, with_deadline};
use crate::timers::TimerExports;
use crate::wire::{self, Scales, guest};
use crate::{Code, Failure, Limits, Settings};

#[cfg(not(feature = "bench"))]
pub(super) type Exports = guest::Guest;
#[cfg(feature = "bench")]
pub(super) type Exports = super::native::Exports;

const MIN_START_DEADLINE: Duration = Duration::from_secs(10);

/// A component that has been instantiated and configured.
pub(super) struct Running {
    pub store: Store<Sandbox>,
    pub exports: Exports,
    /// `None` if it has no timers.
    pub timer_exports: Option<TimerExports>,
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
        let Program::Component { linked, .. } = &code.program else { return Err("is not a component".into()) };
        let limits = Limits { deadline: limits.deadline.max(MIN_START_DEADLINE), ..limits };
        let mut store = Sandbox::store(step, limits).map_err(|error| format!("cannot start: {error:#}"))?;
        let settings = serde_json::Value::Object(settings.clone()).to_string();
        let input: Vec<_> = input.0.iter().map(wire::field_to_guest).collect();
        let started = call_with_deadline(&mut store, limits.deadline, |store| {
            let instance = linked.instance_pre().instantiate(&mut *store)?;
            let exports = wire::Plugin::new(&mut *store, &instance)?.streamhost_plugin_guest().clone();
            let declaration = match exports.call_configure(&mut *store, &settings, &input)? {
                Ok(shape) => Declaration { shape, scales: ask_for_scales(store, instance)? },
                Err(refusal) => return Ok(Err(refusal)),
            };
            Ok(Ok((declaration, exports, TimerExports::probe(store, instance)?)))
        });
        match started {
            Ok(Ok((declaration, exports, timer_exports))) => {
                #[cfg(feature = "bench")]
                let exports = Exports::new(exports, &code.name, &settings)?;
                Ok((Self { store, exports, timer_exports }, declaration))
            }
            Ok(Err(refusal)) => Err(format!("refused its settings: {}", sanitize(&refusal))),
            Err(failure) => Err(format!("cannot start: it {}", failure.reason())),
        }
    }
}

/// Calls the optional interface `decimals`. A plugin that lacks it has no decimals.
fn ask_for_scales(store: &mut Store<Sandbox>, instance: component::Instance) -> wasmtime::Result<Scales> {
    match optional_function::<(), (Scales,)>(store, instance, "streamhost:plugin/decimals@1.1.0", "decimal-columns")? {
        Some(function) => Ok(function.call(store, ())?.0),
        None => Ok(Scales::default()),
    }
}

/// A function of an interface that a component need not export.
pub(super) fn optional_function<Params: ComponentNamedList + Lower, Results: ComponentNamedList + Lift>(
    store: &mut Store<Sandbox>,
    instance: component::Instance,
    interface: &str,
    name: &str,
) -> wasmtime::Result<Option<TypedFunc<Params, Results>>> {
    let interface = instance.get_export_index(&mut *store, None, interface);
    let function = interface.and_then(|interface| instance.get_export_index(&mut *store, Some(&interface), name));
    function.map(|function| instance.get_typed_func(store, function)).transpose()
}

/// Makes one call into the plugin, and converts a trap into a [`Failure`].
pub(super) fn call_with_deadline<R>(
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

pub(super) fn output_too_large(limits: Limits) -> String {
    format!("returned more than its memory limit of {} (`limits.memory`)", size(limits.memory_bytes))
}

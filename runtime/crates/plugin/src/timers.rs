//! Calls a rule that has timers, through the optional interface `timers`, and checks what it returns.

use streamhost_data::time::{Duration, Timestamp};
use streamhost_data::{Batch, Packed, Schema};
use wasmtime::Store;
use wasmtime::component::{self, ComponentType, Lift, Lower, TypedFunc};

use crate::configure::Logic;
use crate::running::optional_function;
use crate::sandbox::Sandbox;
use crate::wire::{self, Output, guest};
use crate::{CallTimeout, Failure, Instance};

const INTERFACE: &str = "streamhost:plugin/timers@1.1.0";

/// What a rule holds for each group of a call.
#[derive(Clone)]
pub struct KeyStates {
    pub states: Packed,
    pub timers: Vec<Option<Timestamp>>,
}

/// The validated result of a call to a rule.
pub struct TimedOutput {
    pub output: Output,
    /// For each output row, the time of the timer that made it, if one did. The list may end early.
    pub fired_at: Vec<Option<Timestamp>>,
    pub keys: KeyStates,
}

/// The interface's record `keys`.
#[derive(ComponentType, Lift, Lower)]
#[component(record)]
struct GuestKeys {
    states: guest::Packed,
    timers: Vec<Option<i64>>,
}

#[derive(ComponentType, Lift)]
#[component(record)]
struct TimedVerdicts {
    output: guest::Output,
    #[component(name = "fired-at")]
    fired_at: Vec<Option<i64>>,
    keys: GuestKeys,
}

type Returned = (Result<TimedVerdicts, String>,);
type JudgeArguments = (guest::Batch, Vec<i64>, Vec<u32>, GuestKeys, i64);

/// The functions of a component that has timers.
#[derive(Clone, Copy)]
pub(super) struct TimerExports {
    judge: TypedFunc<JudgeArguments, Returned>,
    fire: TypedFunc<(GuestKeys, i64), Returned>,
}

impl TimerExports {
    /// Returns `None` if the configured component lacks the interface, or says that it has no timers.
    pub(super) fn probe(store: &mut Store<Sandbox>, instance: component::Instance) -> wasmtime::Result<Option<Self>> {
        let Some(has_timers) = optional_function::<(), (bool,)>(store, instance, INTERFACE, "has-timers")? else {
            return Ok(None);
        };
        if !has_timers.call(&mut *store, ())?.0 {
            return Ok(None);
        }
        let judge = optional_function(store, instance, INTERFACE, "judge-timed")?;
        let fire = optional_function(store, instance, INTERFACE, "fire")?;
        match judge.zip(fire) {
            Some((judge, fire)) => Ok(Some(Self { judge, fire })),
            None => wasmtime::bail!("it has timers, but lacks `judge-timed` or `fire`"),
        }
    }
}

impl Instance {
    /// Like [`Self::judge`], for any rule. A key's timer fires before the key's first later row, and as part of a drain if
    /// it is at or after `drain_from`.
    pub fn judge_timed(
        &mut self,
        batch: &Batch,
        groups: &[u32],
        keys: KeyStates,
        drain_from: Timestamp,
        timeout: CallTimeout,
    ) -> Result<TimedOutput, Failure> {
        if let Logic::Silence(silence) = &self.plugin.logic {
            return Ok(silence.judge(batch, groups, &keys, drain_from));
        }
        if !self.plugin.has_timers {
            let (output, states) = self.judge(batch, groups, keys.states, timeout)?;
            return Ok(TimedOutput { output, fired_at: Vec::new(), keys: KeyStates { states, timers: keys.timers } });
        }
        let exports = self.timer_exports()?;
        let times: Vec<_> = batch.stamps.iter().map(|stamp| stamp.time).collect();
        let earliest = keys.timers.iter().flatten().chain(times.first()).copied().min().unwrap_or(Timestamp::MIN);
        let group_count = keys.timers.len();
        let rows = wire::batch_to_guest(batch, &self.plugin.reads);
        let micros = times.iter().map(|time| time.as_micros()).collect();
        let arguments = (rows, micros, groups.to_vec(), keys_to_guest(keys), drain_from.as_micros());
        self.call(
            timeout,
            |_, store| Ok(exports.judge.call(store, arguments)?.0),
            |verdicts, writes| {
                let timed = verdicts_from_guest(verdicts, writes, times.len(), group_count)?;
                let mut firings = timed.fired_at.iter().zip(&timed.output.parents);
                if firings
                    .any(|(fired_at, row)| fired_at.is_some_and(|at| !(earliest..times[*row as usize]).contains(&at)))
                {
                    return Err("a row from a timer that was not due".into());
                }
                if timed.keys.timers.iter().flatten().any(|timer| *timer < earliest) {
                    return Err("a timer in the past".into());
                }
                Ok(timed)
            },
        )
    }

    /// Fires each group's timer once. The parent of an output row is its group.
    pub fn fire(
        &mut self,
        keys: KeyStates,
        drain_from: Timestamp,
        timeout: CallTimeout,
    ) -> Result<TimedOutput, Failure> {
        if let Logic::Silence(silence) = &self.plugin.logic {
            return Ok(silence.fire(&keys, drain_from));
        }
        let exports = self.timer_exports()?;
        let fired = keys.timers.clone();
        let arguments = (keys_to_guest(keys), drain_from.as_micros());
        self.call(
            timeout,
            |_, store| Ok(exports.fire.call(store, arguments)?.0),
            |verdicts, writes| {
                let mut timed = verdicts_from_guest(verdicts, writes, fired.len(), fired.len())?;
                let mut firings = timed.fired_at.iter().zip(&timed.output.parents);
                if firings.any(|(fired_at, group)| *fired_at != fired[*group as usize]) {
                    return Err("a row that is not timed by its timer".into());
                }
                // Without these two rules, firing would never end.
                for (timer, fired) in timed.keys.timers.iter_mut().zip(&fired) {
                    if *fired >= Some(drain_from) {
                        *timer = None;
                    } else if timer.is_some() && *timer <= *fired {
                        return Err("a timer that is no later than the one that fired".into());
                    }
                }
                Ok(timed)
            },
        )
    }

    fn timer_exports(&mut self) -> Result<TimerExports, Failure> {
        self.ensure_started().map_err(Failure::CannotStart)?;
        let exports = self.running.as_ref().and_then(|running| running.timer_exports);
        exports.ok_or_else(|| Failure::CannotStart("had timers when it was configured, and has none now".into()))
    }
}

/// The time at which a timer that is set for `time` fires. No row can be timed after the year 9999.
pub(super) fn timer_at(time: Timestamp) -> Timestamp {
    time.min(Timestamp::WRITABLE.end - Duration::from_micros(1))
}

fn keys_to_guest(KeyStates { states, timers }: KeyStates) -> GuestKeys {
    let timers = timers.into_iter().map(|timer| timer.map(Timestamp::as_micros)).collect();
    GuestKeys { states: wire::packed_to_guest(states), timers }
}

fn verdicts_from_guest(
    verdicts: TimedVerdicts,
    writes: &Schema,
    parent_count: usize,
    group_count: usize,
) -> Result<TimedOutput, String> {
    let times = |times: Vec<Option<i64>>| {
        Vec::from_iter(times.into_iter().map(|micros| micros.map(Timestamp::from_micros).map(timer_at)))
    };
    let fired_at = times(verdicts.fired_at);
    let timers = times(verdicts.keys.timers);
    if fired_at.len() != verdicts.output.parents.len() || timers.len() != group_count {
        return Err("a list of times that is too long or too short".into());
    }
    let output = wire::timed_output_from_guest(verdicts.output, &fired_at, writes, parent_count)?;
    let states = wire::states_from_guest(verdicts.keys.states, group_count)?;
    Ok(TimedOutput { output, fired_at, keys: KeyStates { states, timers } })
}

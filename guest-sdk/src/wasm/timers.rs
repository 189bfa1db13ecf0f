//! The export `timers`. Its conversions are not in `convert`, which the host also compiles, against `guest` alone.

use super::bindings::exports::streamhost::plugin::timers;
use super::{Adapter, wit};
use crate::Time;
use crate::raw::{Keys, Plugin, TimedVerdicts};

impl<P: Plugin> timers::Guest for Adapter<P> {
    fn has_timers() -> bool {
        Self::call(|plugin| Ok(plugin.has_timers())).unwrap_or_default()
    }

    fn judge_timed(
        rows: wit::Batch,
        times: Vec<i64>,
        groups: Vec<u32>,
        keys: timers::Keys,
        drain_from: i64,
    ) -> Result<timers::TimedVerdicts, String> {
        let times: Vec<Time> = times.into_iter().map(Time).collect();
        Self::call(|plugin| plugin.judge_timed(&rows.into(), &times, &groups, &keys.into(), Time(drain_from)))
    }

    fn fire(keys: timers::Keys, drain_from: i64) -> Result<timers::TimedVerdicts, String> {
        Self::call(|plugin| plugin.fire(&keys.into(), Time(drain_from)))
    }
}

impl From<timers::Keys> for Keys {
    fn from(keys: timers::Keys) -> Self {
        Self { states: keys.states.into(), timers: keys.timers.into_iter().map(|timer| timer.map(Time)).collect() }
    }
}

impl From<TimedVerdicts> for timers::TimedVerdicts {
    fn from(TimedVerdicts { output, fired_at, keys }: TimedVerdicts) -> Self {
        let keys = timers::Keys { states: keys.states.into(), timers: micros(keys.timers) };
        Self { output: output.into(), fired_at: micros(fired_at), keys }
    }
}

fn micros(times: Vec<Option<Time>>) -> Vec<Option<i64>> {
    times.into_iter().map(|time| time.map(|Time(micros)| micros)).collect()
}

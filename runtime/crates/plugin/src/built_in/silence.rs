//! The built-in rule `silence`: reports each key that has had no row for longer than a given time.
//!
//! Every row moves its key's timer. The state is the time of the key's last row, and is cleared when the timer fires.

use streamhost_data::time::{Duration, Period, Timestamp};
use streamhost_data::{Batch, Field, Packed, Schema, Type, Values};

use super::setting::Setting;
use crate::timers::timer_at;
use crate::{KeyStates, Mismatch, Output, Settings, StateFormat, TimedOutput};

pub struct Silence {
    after: Duration,
}

/// One key, during a call.
#[derive(Clone, Copy)]
struct Watch {
    last_row_time: Timestamp,
    timer: Timestamp,
}

/// The output rows of one call.
#[derive(Default)]
struct Reports {
    silent_since: Vec<i64>,
    parents: Vec<u32>,
    fired_at: Vec<Option<Timestamp>>,
}

impl Silence {
    pub fn new(settings: &Settings) -> Result<Self, Mismatch> {
        let Some(setting) = Setting::named(settings, "after") else {
            return Err(Mismatch::Settings(
                "the plugin `silence` needs the setting `after`, such as `after: 10m`".into(),
            ));
        };
        let period = setting.value.as_str().and_then(|text| text.parse::<Period>().ok());
        match period.and_then(Period::duration) {
            Some(after) if after > Duration::ZERO => Ok(Self { after }),
            _ => Err(setting.error(format!("expected a duration above zero, such as `10m`, found {}", setting.value))),
        }
    }

    pub fn writes(&self) -> Schema {
        Schema(vec![Field::new("silent_since", Type::Time)])
    }

    pub fn state_format(&self) -> StateFormat {
        StateFormat { version: 1, layout: "silence: the time of the last row".into() }
    }

    pub fn judge(&self, batch: &Batch, groups: &[u32], keys: &KeyStates, drain_from: Timestamp) -> TimedOutput {
        let mut watches = watches_of(keys);
        let mut reports = Reports::default();
        for (row, (stamp, group)) in (0..).zip(batch.stamps.iter().zip(groups)) {
            let next = Watch { last_row_time: stamp.time, timer: timer_at(stamp.time.saturating_add(self.after)) };
            if let Some(watch) = watches[*group as usize].replace(next).filter(|watch| watch.timer < stamp.time) {
                reports.add(row, watch, drain_from);
            }
        }
        reports.finish(&watches)
    }

    pub fn fire(&self, keys: &KeyStates, drain_from: Timestamp) -> TimedOutput {
        let mut watches = watches_of(keys);
        let mut reports = Reports::default();
        for (group, watch) in (0..).zip(&mut watches) {
            if let Some(watch) = watch.take() {
                reports.add(group, watch, drain_from);
            }
        }
        reports.finish(&watches)
    }
}

fn watches_of(keys: &KeyStates) -> Vec<Option<Watch>> {
    let watch = |(state, timer): (&[u8], &Option<Timestamp>)| {
        Some(Watch {
            last_row_time: Timestamp::from_micros(i64::from_be_bytes(state.try_into().ok()?)),
            timer: (*timer)?,
        })
    };
    keys.states.iter().zip(&keys.timers).map(watch).collect()
}

impl Reports {
    /// A drain is no evidence of silence.
    fn add(&mut self, parent: u32, watch: Watch, drain_from: Timestamp) {
        if watch.timer < drain_from {
            self.silent_since.push(watch.last_row_time.as_micros());
            self.parents.push(parent);
            self.fired_at.push(Some(watch.timer));
        }
    }

    fn finish(self, watches: &[Option<Watch>]) -> TimedOutput {
        let mut states = Packed::with_capacity(watches.len(), watches.len() * size_of::<i64>());
        for watch in watches {
            states.data.extend(watch.iter().flat_map(|watch| watch.last_row_time.as_micros().to_be_bytes()));
            states.end_item();
        }
        let timers = watches.iter().map(|watch| watch.map(|watch| watch.timer)).collect();
        let columns = vec![Values::Integers(self.silent_since).into()];
        let output = Output { columns, parents: self.parents, rejections: Vec::new() };
        TimedOutput { output, fired_at: self.fired_at, keys: KeyStates { states, timers } }
    }
}

//! A rule whose keys each have a timer.
//!
//! A timer that is earlier than its key's next row fires here, before that row. The output therefore does not depend
//! on how the host cuts the rows into batches.

use std::mem;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::row::{self, ReadRow, Returned, Row, fields};
use super::transform::Emitter;
use super::{check_group_for_each_row, no_such_group};
use crate::raw::{Batch, Keys, Packed, TimedVerdicts, decode_state};
use crate::state::encode_state;
use crate::{Error, KeyContext, Result, Time};

/// Runs a rule over a batch. `on_row` returns whether it accepted the row.
#[inline]
pub fn judge<'batch, In: ReadRow<'batch>, Ret: Returned, S: Default + Serialize + DeserializeOwned>(
    batch: &'batch Batch,
    times: &[Time],
    groups: &[u32],
    keys: &Keys,
    drain_from: Time,
    mut on_row: impl FnMut(In, &mut S, &mut KeyContext, &mut Emitter) -> bool,
    mut on_timer: impl FnMut(&mut S, &mut KeyContext, &mut Emitter) -> Result<()>,
) -> Result<TimedVerdicts> {
    check_group_for_each_row(groups, batch.rows)?;
    if times.len() != groups.len() {
        return Err(format!("expected a time for each of {} rows, found {}", batch.rows, times.len()).into());
    }
    let columns = batch.readers(&fields::<In>())?;
    let read = row::reader(&columns);
    let mut call = Call::new(keys, drain_from, Emitter::new::<Ret::Row>(groups.len()))?;
    for (index, (&group, &time)) in groups.iter().zip(times).enumerate() {
        if group as usize >= keys.timers.len() {
            return Err(no_such_group(group, keys.timers.len()));
        }
        let group = group as usize;
        call.emitter.row = index as u32;
        while let Some(timer) = call.timers[group].filter(|timer| *timer < time) {
            call.fire(group, timer, &mut on_timer)?;
        }
        match read(index) {
            Ok(input) => call.judge(group, time, Ret::CAN_REJECT, |state, key, out| on_row(input, state, key, out))?,
            Err(reason) => call.emitter.reject(reason),
        }
    }
    call.finish()
}

/// Fires each group's timer once.
#[inline]
pub fn fire<Out: Row, S: Default + Serialize + DeserializeOwned>(
    keys: &Keys,
    drain_from: Time,
    mut on_timer: impl FnMut(&mut S, &mut KeyContext, &mut Emitter) -> Result<()>,
) -> Result<TimedVerdicts> {
    let mut call = Call::new(keys, drain_from, Emitter::new::<Out>(keys.timers.len()))?;
    for (group, timer) in keys.timers.iter().enumerate() {
        let timer = timer.ok_or_else(|| format!("expected a timer to fire for group {group}, found none"))?;
        call.emitter.row = group as u32;
        call.fire(group, timer, &mut on_timer)?;
    }
    call.finish()
}

/// The error of `judge`, which only a host without timers calls on a rule that has them.
pub fn host_has_no_timers() -> Error {
    "this rule has timers, but the host called it without them; upgrade streamhost".into()
}

/// A group's state during a call.
enum Slot<'a, S> {
    /// The host's bytes, or no bytes after `clear_state`.
    Encoded(&'a [u8]),
    Decoded(S),
}

impl<S: Default + DeserializeOwned> Slot<'_, S> {
    /// Leaves the slot with no state.
    #[inline]
    fn take(&mut self) -> Result<S> {
        match mem::replace(self, Self::Encoded(&[])) {
            Self::Encoded([]) => Ok(S::default()),
            Self::Encoded(bytes) => decode_state(bytes),
            Self::Decoded(state) => Ok(state),
        }
    }
}

/// The keys and the output of one call from the host.
struct Call<'a, S> {
    states: Vec<Slot<'a, S>>,
    timers: Vec<Option<Time>>,
    drain_from: Time,
    emitter: Emitter,
    fired_at: Vec<Option<Time>>,
    /// The state from before the row in hand, to undo a rejection. The buffer is reused.
    snapshot: Vec<u8>,
}

impl<'a, S: Default + Serialize + DeserializeOwned> Call<'a, S> {
    fn new(keys: &'a Keys, drain_from: Time, emitter: Emitter) -> Result<Self> {
        let Keys { states, timers } = keys;
        if timers.len() != states.len() {
            return Err(
                format!("expected a timer entry for each of {} states, found {}", states.len(), timers.len()).into()
            );
        }
        let states = states.iter().map(Slot::Encoded).collect();
        Ok(Self { states, timers: timers.clone(), drain_from, emitter, fired_at: Vec::new(), snapshot: Vec::new() })
    }

    #[inline]
    fn judge(
        &mut self,
        group: usize,
        time: Time,
        can_reject: bool,
        on_row: impl FnOnce(&mut S, &mut KeyContext, &mut Emitter) -> bool,
    ) -> Result<()> {
        let encoded = match &self.states[group] {
            Slot::Encoded(bytes) => Some(*bytes),
            Slot::Decoded(_) => None,
        };
        let mut state = self.states[group].take()?;
        if can_reject && encoded.is_none() {
            self.snapshot.clear();
            encode_state(&state, &mut self.snapshot)?;
        }
        let mut key = KeyContext::for_row(time, self.timers[group]);
        if on_row(&mut state, &mut key, &mut self.emitter) {
            self.keep(group, state, &key);
        } else {
            self.states[group] = match encoded {
                Some(bytes) => Slot::Encoded(bytes),
                None => Slot::Decoded(decode_state(&self.snapshot)?),
            };
        }
        Ok(())
    }

    #[inline]
    fn fire(
        &mut self,
        group: usize,
        time: Time,
        on_timer: impl FnOnce(&mut S, &mut KeyContext, &mut Emitter) -> Result<()>,
    ) -> Result<()> {
        let mut state = self.states[group].take()?;
        let mut key = if time >= self.drain_from { KeyContext::for_drain(time) } else { KeyContext::for_timer(time) };
        self.fired_at.resize(self.emitter.emitted(), None);
        on_timer(&mut state, &mut key, &mut self.emitter)?;
        self.fired_at.resize(self.emitter.emitted(), Some(time));
        if let Some(next) = key.timer().filter(|next| *next <= time) {
            return Err(timer_not_later(time, next));
        }
        self.keep(group, state, &key);
        Ok(())
    }

    #[inline]
    fn keep(&mut self, group: usize, state: S, key: &KeyContext) {
        self.states[group] = if key.is_state_cleared() { Slot::Encoded(&[]) } else { Slot::Decoded(state) };
        self.timers[group] = key.timer();
    }

    fn finish(mut self) -> Result<TimedVerdicts> {
        let mut states = Packed::default();
        for slot in &self.states {
            match slot {
                Slot::Encoded(bytes) => states.push(bytes),
                Slot::Decoded(state) => states.push_state(state)?,
            }
        }
        self.fired_at.resize(self.emitter.emitted(), None);
        let keys = Keys { states, timers: self.timers };
        Ok(TimedVerdicts { output: self.emitter.finish(), fired_at: self.fired_at, keys })
    }
}

#[cold]
fn timer_not_later(Time(fired): Time, Time(next): Time) -> Error {
    format!(
        "a timer that fired at Time({fired}) was set again to Time({next}), so it could fire forever; \
         set it to a time later than `key.time()`"
    )
    .into()
}

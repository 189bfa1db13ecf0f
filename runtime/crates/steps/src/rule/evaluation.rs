//! One advance of a rule: runs its plugin on the rows that are due, and then on the timers that are due.
//!
//! A timer that is due before a row of its key is fired by the plugin's own loop, within the call that has the row.

use std::collections::HashSet;
use std::sync::Arc;

use streamhost_data::time::{Duration, Timestamp};
use streamhost_data::{Batch, ColumnBuilder, Packed, RowKind, Stamp, Value, row};
use streamhost_plugin::{Failure, Instance, KeyStates, Pause, TimedOutput};

use super::RuleSpec;
use super::groups::StateGroups;
use super::key_store::{DueTimer, Key, KeyState, KeyStore};
use crate::time_queue::Item;
use crate::{STATE_BATCH_BOUNDS, StepContext, queued_rows};

pub struct Evaluation<'a, 'cx> {
    pub spec: &'a RuleSpec,
    pub keys: KeyStore<'a>,
    pub kind: RowKind,
    /// A timer at or after this time fires only because the input has ended.
    pub drain_from: Timestamp,
    pub cx: &'a mut StepContext<'cx>,
    pub firings: Firings,
}

/// What the timers have done.
#[derive(Clone, Copy, Default)]
pub struct Firings {
    /// The timers that the host has fired, and the rows that any timer has made.
    pub count: usize,
    /// The time of the latest of those rows.
    pub last_row_time: Option<Timestamp>,
}

impl Evaluation<'_, '_> {
    /// `rows` are encoded, and in any order.
    pub fn run(
        mut self,
        instance: &mut Instance,
        mut rows: Vec<&[u8]>,
        watermark: Timestamp,
    ) -> Result<Firings, Pause> {
        rows.sort_unstable();
        let mut rest = rows.as_slice();
        while !rest.is_empty() {
            let (call, later) = rest.split_at(self.rows_in_next_call(rest));
            self.judge(instance, &queued_rows::decode(call, &self.spec.plugin.input, self.kind))?;
            rest = later;
        }
        if self.spec.plugin.has_timers {
            self.fire_until_none_is_due(instance, |keys| keys.take_due_timers(watermark))?;
        }
        Ok(self.firings)
    }

    /// Whether a state expires depends on its timer, which the host does not see during a call. So if there are timers,
    /// no call spans more event time than `expiry`.
    fn rows_in_next_call(&self, rows: &[&[u8]]) -> usize {
        let most = STATE_BATCH_BOUNDS.runs(rows.len(), |index| rows[index].len()).next().map_or(0, |run| run.end);
        let time_of = |bytes: &[u8]| Item { bytes, shard: 0 }.time();
        match self.expiry_depends_on_timers() {
            Some(expiry) => rows[..most].partition_point(|row| time_of(row) - time_of(rows[0]) <= expiry),
            None => most,
        }
    }

    fn expiry_depends_on_timers(&self) -> Option<Duration> {
        self.spec.expiry.filter(|_| self.spec.plugin.has_timers)
    }

    fn judge(&mut self, instance: &mut Instance, batch: &Batch) -> Result<(), Pause> {
        if self.expiry_depends_on_timers().is_some() {
            self.fire_before(instance, batch)?;
        }
        let failed = instance.isolate_failing_rows(batch, |instance, rows, timeout| {
            // A row that stands alone must not be blamed for the failure of a timer.
            if rows.len() == 1 && self.spec.plugin.has_timers {
                self.fire_before(instance, rows).map_err(Failure::Paused)?;
            }
            let keys = row::encode_rows(rows, &self.spec.key);
            let groups = StateGroups::of(rows, &keys, self.spec.expiry, &self.keys)?;
            let timed = instance.judge_timed(rows, &groups.group_of_row, groups.keys, self.drain_from, timeout)?;
            self.accept(instance, timed, rows, &keys, &groups.last_rows)
        })?;
        self.cx.blame(batch, failed);
        Ok(())
    }

    /// Fires the timers that are due before each key's first row in a batch.
    fn fire_before(&mut self, instance: &mut Instance, batch: &Batch) -> Result<(), Pause> {
        let encoded_keys = row::encode_rows(batch, &self.spec.key);
        let mut seen = HashSet::new();
        let mut first_rows: Vec<_> = (0..batch.len()).filter(|row| seen.insert(encoded_keys.get(*row))).collect();
        self.fire_until_none_is_due(instance, |keys| {
            let mut due = Vec::new();
            first_rows.retain(|row| {
                let key = Key::new(encoded_keys.get(*row));
                let Some(time) = keys.timer(key).filter(|time| *time < batch.stamps[*row].time) else { return false };
                keys.set_timer(key, None);
                due.push(DueTimer { time, key: key.bytes.into() });
                true
            });
            due
        })
    }

    /// A timer that fires may set the next one, which may be due as well.
    fn fire_until_none_is_due(
        &mut self,
        instance: &mut Instance,
        mut take_due: impl FnMut(&mut KeyStore<'_>) -> Vec<DueTimer>,
    ) -> Result<(), Pause> {
        loop {
            let due = take_due(&mut self.keys);
            if due.is_empty() {
                return Ok(());
            }
            self.firings.count += due.len();
            for run in STATE_BATCH_BOUNDS.runs(due.len(), |index| due[index].key.len()) {
                self.fire(instance, &self.rows_for(&due[run]))?;
            }
        }
    }

    /// A row for each timer, with its time and its key, and nulls in the other columns. It becomes the dead letter if the
    /// plugin fails on that timer.
    fn rows_for(&self, timers: &[DueTimer]) -> Batch {
        let mut columns = self.spec.plugin.input.column_builders();
        for (row, DueTimer { key, .. }) in timers.iter().enumerate() {
            let mut key = key.as_slice();
            for column in &self.spec.key {
                columns[*column].push(row::decode(&mut key).unwrap_or(Value::Null));
            }
            columns.iter_mut().filter(|column| column.len() == row).for_each(ColumnBuilder::push_null);
        }
        Batch::new(columns, timers.iter().map(|timer| Stamp::derived(timer.time)).collect(), self.kind)
    }

    fn fire(&mut self, instance: &mut Instance, timers: &Batch) -> Result<(), Pause> {
        let failed = instance.isolate_failing_rows(timers, |instance, rows, timeout| {
            let keys = row::encode_rows(rows, &self.spec.key);
            let groups = StateGroups::of(rows, &keys, None, &self.keys)?;
            let timers = rows.stamps.iter().map(|stamp| Some(stamp.time)).collect();
            let timed = instance.fire(KeyStates { timers, ..groups.keys }, self.drain_from, timeout)?;
            self.accept(instance, timed, rows, &keys, &groups.last_rows)
        })?;
        let in_timer = |(row, reason)| (row, format!("when this key's timer fired, {reason}"));
        self.cx.blame(timers, failed.into_iter().map(in_timer).collect());
        Ok(())
    }

    /// Stores the states and timers that a call returned, and emits its rows.
    fn accept(
        &mut self,
        instance: &Instance,
        timed: TimedOutput,
        rows: &Batch,
        keys: &Packed,
        last_rows: &[usize],
    ) -> Result<(), Failure> {
        let TimedOutput { output, fired_at, keys: KeyStates { states, timers } } = timed;
        instance.check_output_size(&output, rows, &self.spec.keep)?;
        for ((&last_row, plugin_state), timer) in last_rows.iter().zip(states.iter()).zip(timers) {
            let key = Key::new(keys.get(last_row));
            self.keys.set_state(key, KeyState { active_at: rows.stamps[last_row].time, plugin_state });
            self.keys.set_timer(key, timer);
        }
        let mut batch = rows.select(&self.spec.keep).gather(&output.parents);
        if fired_at.iter().any(Option::is_some) {
            self.detach_from_parents(&mut batch, &fired_at);
        }
        batch.columns.extend(output.columns.into_iter().map(Arc::new));
        self.cx.send(batch);
        self.cx.reject(rows, output.rejections);
        Ok(())
    }

    /// Leaves the rows that timers made with nothing of their parents but the key. Which row a timer fires before, if any,
    /// depends on the size of the batches.
    fn detach_from_parents(&mut self, kept: &mut Batch, fired_at: &[Option<Timestamp>]) {
        let timer_rows = || (0..fired_at.len()).filter(|row| fired_at[*row].is_some());
        for (column, input_column) in kept.columns.iter_mut().zip(&self.spec.keep) {
            if !self.spec.key.contains(input_column) {
                *column = Arc::new(column.with_nulls_at(timer_rows()));
            }
        }
        let stamps = kept.stamps.iter().zip(fired_at).map(|(stamp, fired_at)| fired_at.map_or(*stamp, Stamp::derived));
        kept.stamps = Arc::new(stamps.collect());
        self.firings.count += timer_rows().count();
        self.firings.last_row_time = fired_at.iter().copied().fold(self.firings.last_row_time, Ord::max);
    }
}

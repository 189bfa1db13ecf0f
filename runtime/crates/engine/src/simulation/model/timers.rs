//! The naive model of rules that have timers: the plugin `test-timers`, and `silence`.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use streamhost_data::time::{Duration, Timestamp};

use super::{Model, ModelRow, Values, object, time_text};
use crate::simulation::operators::TimersCase;
use crate::simulation::world::Event;

/// The state and the timer of one key.
#[derive(Default)]
struct KeyState {
    total: i64,
    beats: i64,
    timer: Option<Timestamp>,
    active_at: Option<Timestamp>,
}

impl Model {
    /// Sets the late rows aside, and returns each key's other rows in order of time.
    fn rows_by_key(&mut self, name: &str, mut rows: Vec<ModelRow>) -> Vec<Vec<ModelRow>> {
        rows.sort_by_key(ModelRow::order_in_rule);
        let mut by_key = BTreeMap::<String, Vec<ModelRow>>::new();
        for row in rows {
            if row.time < row.watermark {
                self.late.push((name.into(), row.origin));
            } else {
                by_key.entry(row.values["k"].to_string()).or_default().push(row);
            }
        }
        by_key.into_values().collect()
    }

    fn emit_from_timer(&mut self, values: Values, time: Timestamp) {
        self.rows.push(ModelRow { values, origin: None, time, watermark: Timestamp::MIN });
    }

    pub(super) fn silence(&mut self, name: &str, rows: Vec<ModelRow>, after: Duration) {
        for rows in self.rows_by_key(name, rows) {
            for (index, row) in rows.iter().enumerate() {
                let next_time = rows.get(index + 1).map_or(Timestamp::MAX, |next| next.time);
                if row.time + after < next_time && Some(row.time + after) < self.newest_time {
                    let values = object(json!({"k": row.values["k"], "silent_since": time_text(row.time)}));
                    self.emit_from_timer(values, row.time + after);
                    self.events.insert(Event::TimedOut);
                }
            }
        }
    }

    pub(super) fn timers(&mut self, name: &str, rows: Vec<ModelRow>, case: &TimersCase) {
        for rows in self.rows_by_key(name, rows) {
            let key = rows[0].values["k"].clone();
            let mut state = KeyState::default();
            for row in rows {
                self.fire_before(row.time, name, &key, &mut state, case);
                self.judge(row, name, &mut state, case);
            }
            self.fire_before(Timestamp::MAX, name, &key, &mut state, case);
        }
    }

    fn judge(&mut self, row: ModelRow, name: &str, state: &mut KeyState, case: &TimersCase) {
        let n = row.number("n");
        if case.panic_on == Some(n) {
            return self.rejected.push((name.into(), row.origin));
        }
        let has_expired =
            state.active_at.zip(case.expiry).is_some_and(|(active_at, expiry)| row.time - active_at > expiry);
        if has_expired && state.timer.is_none() {
            *state = KeyState::default();
        }
        state.active_at = Some(row.time);
        if n == 13 {
            return self.rejected.push((name.into(), row.origin));
        }
        state.total += n;
        state.beats = 0;
        state.timer = (n % 5 != 0).then(|| row.time + (1 + n % 2) * case.after);
        if n % 3 == 0 {
            let mut values = row.only(&case.keep);
            values.extend(object(json!({"event": "row", "at": time_text(row.time), "total": state.total})));
            self.rows.push(ModelRow { values, ..row });
        }
    }

    fn fire_before(&mut self, end: Timestamp, name: &str, key: &Value, state: &mut KeyState, case: &TimersCase) {
        while let Some(time) = state.timer.take_if(|timer| *timer < end) {
            if case.panic_on_total == Some(state.total) {
                return self.rejected.push((name.into(), None));
            }
            let is_drain = Some(time) >= self.newest_time;
            self.events.insert(if is_drain { Event::TimerDrained } else { Event::TimedOut });
            let kept = |column: &&str| (column.to_string(), if *column == "k" { key.clone() } else { Value::Null });
            let mut values: Values = case.keep.iter().map(kept).collect();
            let event = if is_drain { "drain" } else { "timeout" };
            values.extend(object(json!({"event": event, "at": time_text(time), "total": state.total})));
            self.emit_from_timer(values, time);
            state.active_at = Some(time);
            state.beats += 1;
            if state.beats >= 3 {
                *state = KeyState::default();
            } else if !is_drain {
                state.timer = Some(time + case.after);
            }
        }
    }
}

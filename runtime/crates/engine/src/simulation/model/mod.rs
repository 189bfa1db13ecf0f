//! The naive model: a case's expected result, computed a row at a time with all of the input at hand. It shares no code
//! with the engine.

mod join;
mod latest;
mod timers;
mod top;
mod windows;

use std::collections::{BTreeSet, HashMap, HashSet};

use serde_json::{Map, Value, json};
use streamhost_data::time::{Duration, Timestamp};

use super::case::{Case, FAR_FUTURE, InputRecord, SourceCase, StepSpec, TOMBSTONE, Timing};
use super::manifest::SOURCE_NAMES;
use super::world::Event;

/// The second source's partitions are numbered from here.
pub const PARTITIONS_PER_SOURCE: i64 = 1_000;

pub type Values = Map<String, Value>;
/// The partition and offset of the record that a row came from. A window's result has none.
pub type RowOrigin = Option<(i64, i64)>;
/// The name of the step that made a dead letter, and the row's origin.
pub type DeadLetter = (String, RowOrigin);

#[derive(Clone)]
pub struct ModelRow {
    pub values: Values,
    pub origin: RowOrigin,
    time: Timestamp,
    /// The watermark of the row's partition when the row arrived.
    watermark: Timestamp,
}

impl ModelRow {
    fn number(&self, column: &str) -> i64 {
        self.values[column].as_i64().unwrap()
    }

    fn time_in(&self, column: &str) -> Option<Timestamp> {
        Some(Timestamp::from_jiff(self.values.get(column)?.as_str()?.parse().unwrap()))
    }

    fn window_bounds(&self) -> [Option<Timestamp>; 2] {
        [self.time_in("window_start"), self.time_in("window_end")]
    }

    /// A rule takes the rows of one time by their origin, and then by their values.
    fn order_in_rule(&self) -> impl Ord + use<> {
        (self.time, self.origin, self.window_bounds(), self.number("n"))
    }

    fn only(&self, columns: &[&str]) -> Values {
        columns
            .iter()
            .map(|column| (column.to_string(), self.values.get(*column).cloned().unwrap_or_default()))
            .collect()
    }
}

#[derive(Default)]
pub struct Model {
    pub rows: Vec<ModelRow>,
    pub late: Vec<DeadLetter>,
    pub rejected: Vec<DeadLetter>,
    pub events: BTreeSet<Event>,
    tombstones: Vec<ModelRow>,
    /// The newest time of any partition.
    newest_time: Option<Timestamp>,
}

/// A rule's state for one key.
struct RuleState {
    last_time: Timestamp,
    total: i64,
    seen: i64,
}

/// A partition's newest time, by the manual's rule for jumps.
#[derive(Clone, Default)]
pub struct NewestTime {
    pub time: Option<Timestamp>,
    /// For each record since the last jump, what the newest time was once it had come.
    history: Vec<Timestamp>,
    outliers: Vec<Timestamp>,
}

impl NewestTime {
    pub fn observe(&mut self, time: Timestamp, max_jump: Duration) {
        if self.time.is_some_and(|newest| time < newest - max_jump) {
            return;
        }
        if let Some(newest) = self.time.filter(|newest| time <= *newest + max_jump) {
            self.time = Some(newest.max(time));
            self.history.push(newest.max(time));
            self.outliers.clear();
            return;
        }
        self.outliers.push(time);
        let slice = |time: Timestamp| time.as_micros() / (max_jump / 16).as_micros();
        let is_recent = |then: &&Timestamp| self.time.is_some_and(|newest| slice(newest) - slice(**then) <= 16);
        let recent = self.history.iter().filter(is_recent).count();
        if self.outliers.len() >= (recent + 1).clamp(2, 1_000) {
            let run = std::mem::take(&mut self.outliers);
            let earliest = run.iter().copied().min().unwrap();
            let is_still_ahead = time > earliest + max_jump;
            self.time = Some(earliest);
            self.history = vec![earliest; if is_still_ahead { 1 } else { run.len() }];
            if is_still_ahead {
                self.outliers.push(time);
            }
        }
    }
}

fn object(value: Value) -> Values {
    value.as_object().unwrap().clone()
}

pub fn time_text(time: Timestamp) -> String {
    let digits = match time.as_micros() {
        micros if micros % 1_000_000 == 0 => 0,
        micros if micros % 1_000 == 0 => 3,
        _ => 6,
    };
    format!("{:.digits$}", time.to_jiff().unwrap())
}

impl Model {
    pub fn of(case: &Case) -> Self {
        let mut model = Self::default();
        let mut second_rows = Vec::new();
        if case.sources.len() > 1 {
            model.read_source(case, 1);
            for (at, step) in case.second_steps.iter().enumerate() {
                model.run_step(case, &format!("p{}", at + 1), step, &[]);
            }
            second_rows = std::mem::take(&mut model.rows);
        }
        model.read_source(case, 0);
        for (at, step) in case.steps.iter().enumerate() {
            if case.union_at == Some(at) {
                model.rows.append(&mut second_rows);
                model.events.insert(Event::Union);
            }
            model.run_step(case, &format!("s{}", at + 1), step, &second_rows);
        }
        if let Some(columns) = &case.columns {
            for row in &mut model.rows {
                row.values = row.only(columns);
            }
        }
        if !model.rows.is_empty() {
            model.events.insert(Event::Result);
        }
        if !model.late.is_empty() {
            model.events.insert(Event::LateRow);
        }
        if !model.rejected.is_empty() {
            model.events.insert(Event::RejectedRow);
        }
        model
    }

    /// Replaces the rows with the step's output. `partners` is the other input of a join.
    fn run_step(&mut self, case: &Case, name: &str, step: &StepSpec, partners: &[ModelRow]) {
        let rows = std::mem::take(&mut self.rows);
        match step {
            StepSpec::Transform => self.transform(name, rows),
            StepSpec::Filter => self.filter(name, rows),
            StepSpec::AddItems | StepSpec::TimeOfSource => self.rows = rows,
            StepSpec::Explode => self.explode(name, rows),
            StepSpec::Shift { pace, delay } => self.retime(name, rows, *delay, |row| {
                let id = row.number("id");
                (id % 17 != 1).then(|| row.time + (id % 5 - 3) * *pace)
            }),
            StepSpec::TimeByStart { delay } => self.retime(name, rows, *delay, |row| row.time_in("window_start")),
            StepSpec::Dedupe => self.dedupe(name, rows),
            StepSpec::DedupeWithin(within) => self.dedupe_within(name, rows, *within),
            StepSpec::Lookup { inner } => self.lookup(rows, *inner),
            StepSpec::Window { window, key, panic_on } => self.window(name, rows, *window, case, key, *panic_on),
            StepSpec::Rule { .. } => self.rule(name, rows, step),
            StepSpec::Timers(timers) => self.timers(name, rows, timers),
            StepSpec::Silence { after, .. } => self.silence(name, rows, *after),
            StepSpec::Top(top) => self.top(name, rows, top, case),
            StepSpec::Join(join) if join.is_latest => self.latest(name, rows, partners, join, case),
            StepSpec::Join(join) => self.join(name, &rows, partners, join),
        }
    }

    fn read_source(&mut self, case: &Case, source: usize) {
        for (partition, records) in (0..).zip(&case.sources[source].partitions) {
            self.read(case, source, source as i64 * PARTITIONS_PER_SOURCE + partition, records);
        }
    }

    fn read(&mut self, case: &Case, source: usize, partition: i64, records: &[InputRecord]) {
        let SourceCase { timing, delay, .. } = case.sources[source];
        let mut newest = NewestTime::default();
        for (offset, record) in (0..).zip(records) {
            let time = record.time;
            let origin = Some((partition, offset));
            if record.garbled || (time == FAR_FUTURE && timing != Timing::Arrival) {
                let rejected_by =
                    if !record.garbled && case.is_timed_by_step(source) { "s1" } else { SOURCE_NAMES[source] };
                self.rejected.push((rejected_by.into(), origin));
                continue;
            }
            let live = matches!(timing, Timing::Field | Timing::KafkaTimestamp);
            let watermark = newest.time.filter(|_| live).map_or(Timestamp::MIN, |newest| newest - delay);
            let values = object(json!({"id": record.id, "k": record.k, "n": record.n, "act": record.act}));
            let row = ModelRow { values, origin, time, watermark };
            if record.act == TOMBSTONE {
                self.tombstones.push(row);
                continue;
            }
            self.rows.push(row);
            let before = newest.time;
            let outliers_before = newest.outliers.len();
            newest.observe(time, case.max_jump);
            if let Some(before) = before.filter(|_| live && outliers_before >= 2 && newest.outliers.is_empty()) {
                let has_jumped = newest.time > Some(before + case.max_jump);
                self.events.insert(if has_jumped { Event::JumpBelieved } else { Event::FastClockIgnored });
            }
            self.newest_time = self.newest_time.max(if live { newest.time } else { Some(time) });
        }
    }

    fn transform(&mut self, name: &str, rows: Vec<ModelRow>) {
        for row in rows {
            match row.values["act"].as_str().unwrap() {
                "drop" => {}
                "twice" => self.rows.extend([row.clone(), row]),
                "reject" | "panic" => self.rejected.push((name.into(), row.origin)),
                _ => self.rows.push(row),
            }
        }
    }

    fn filter(&mut self, name: &str, rows: Vec<ModelRow>) {
        for row in rows.into_iter().filter(|row| row.number("id") % 11 != 0) {
            if row.number("id") % 13 == 5 {
                self.rejected.push((name.into(), row.origin));
            } else {
                self.rows.push(row);
            }
        }
    }

    fn explode(&mut self, name: &str, rows: Vec<ModelRow>) {
        for row in rows {
            match row.number("id") % 5 {
                0 | 2 => {}
                1 => {
                    self.rejected.push((name.into(), row.origin));
                    self.rows.extend([row.clone(), row]);
                    self.events.insert(Event::Exploded);
                }
                _ => self.rows.push(row),
            }
        }
    }

    fn retime(
        &mut self,
        name: &str,
        rows: Vec<ModelRow>,
        delay: Duration,
        new_time: impl Fn(&ModelRow) -> Option<Timestamp>,
    ) {
        for row in rows {
            match new_time(&row) {
                None => self.rejected.push((name.into(), row.origin)),
                Some(time) if row.time - time > delay => self.late.push((name.into(), row.origin)),
                Some(time) => {
                    self.events.extend((time != row.time).then_some(Event::Retimed));
                    self.rows.push(ModelRow { time, watermark: row.watermark.saturating_sub(delay), ..row });
                }
            }
        }
    }

    fn dedupe_within(&mut self, name: &str, mut rows: Vec<ModelRow>, within: Duration) {
        rows.sort_by_key(|row| (row.time, row.origin));
        for row in rows {
            let is_repeated =
                |kept: &&ModelRow| kept.only(&["k", "n"]) == row.only(&["k", "n"]) && row.time - kept.time <= within;
            if row.time < row.watermark {
                self.late.push((name.into(), row.origin));
            } else if let Some(kept) = self.rows.iter().find(is_repeated) {
                self.events.extend((kept.time < row.time).then_some(Event::NearRepeatDropped));
            } else {
                self.rows.push(row);
            }
        }
    }

    fn dedupe(&mut self, name: &str, rows: Vec<ModelRow>) {
        let mut seen = HashSet::new();
        for row in rows {
            if row.time < row.watermark {
                self.late.push((name.into(), row.origin));
            } else if seen.insert((row.number("id"), row.time)) {
                self.rows.push(row);
            }
        }
    }

    fn lookup(&mut self, rows: Vec<ModelRow>, inner: bool) {
        let table: Vec<Value> = include_str!("../groups.jsonl").lines().map(|line| line.parse().unwrap()).collect();
        for mut row in rows {
            let found = table.iter().find(|entry| entry["k"] == row.values["k"]);
            if found.is_some() || !inner {
                row.values.insert("g".into(), found.map_or(Value::Null, |entry| entry["g"].clone()));
                self.rows.push(row);
            }
        }
    }

    fn rule(&mut self, name: &str, mut rows: Vec<ModelRow>, step: &StepSpec) {
        let StepSpec::Rule { keep, expiry, at_least, panic_on } = step else { unreachable!() };
        rows.sort_by_key(ModelRow::order_in_rule);
        let mut states = HashMap::<String, RuleState>::new();
        for row in rows {
            let n = row.number("n");
            if row.time < row.watermark {
                self.late.push((name.into(), row.origin));
                continue;
            }
            if *panic_on == Some(n) {
                self.rejected.push((name.into(), row.origin));
                continue;
            }
            let fresh = || RuleState { last_time: row.time, total: 0, seen: 0 };
            let state = states.entry(row.values["k"].to_string()).or_insert_with(fresh);
            if expiry.is_some_and(|expiry| row.time - state.last_time > expiry) {
                *state = fresh();
            }
            state.last_time = row.time;
            state.total += n;
            state.seen += 1;
            if state.total >= *at_least {
                let mut values = row.only(keep);
                values.extend(object(json!({"n": n, "total": state.total, "seen": state.seen})));
                self.rows.push(ModelRow { values, ..row });
            }
        }
    }
}

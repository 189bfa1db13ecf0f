//! Generates a test case from a seed: a random pipeline, and random records for it.

use fastrand::Rng;
use streamhost_data::Mode;
use streamhost_data::time::{Duration, Timestamp};

use super::operators::{self, TimersCase, TopCase};
use super::second_source::{self, JoinCase};
use super::{bursts, computed};

/// Shortly before clocks change in both America and Europe: 2016-03-11.
const FIRST_TIME: Timestamp = Timestamp::from_secs(1_457_654_400);
pub const FAR_FUTURE: Timestamp = Timestamp::from_secs(4_000_000_000);
/// The `act` of a record that has a key and no value.
pub const TOMBSTONE: &str = "delete";

/// A record of a source. The short names are also the names of its JSON fields.
#[derive(Clone, Debug)]
pub struct InputRecord {
    pub id: i64,
    /// The key that steps group by.
    pub k: Option<&'static str>,
    /// The number that steps add up.
    pub n: i64,
    /// What the transform does with the row: "drop", "twice", "reject", "panic", or "" to pass it on.
    pub act: &'static str,
    pub time: Timestamp,
    /// Whether its JSON is cut short, so that it cannot be decoded.
    pub garbled: bool,
    /// How long after the case begins it reaches the topic.
    pub appended_at: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unit {
    Second,
    Day,
    Week,
    Month,
}

impl Unit {
    /// For calendar windows this is 02:30, which the clocks skip in spring.
    pub fn offset(self) -> Duration {
        Duration::from_secs(if self == Self::Second { 2 } else { 9_000 })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Window {
    Fixed { unit: Unit, size: i64, slide: i64 },
    Session { gap: Duration },
    All,
}

#[derive(Clone, Debug)]
pub enum StepSpec {
    Transform,
    /// A `select` whose SQL drops some rows, and overflows on others.
    Filter,
    /// A `select` that makes an array for [`Self::Explode`].
    AddItems,
    Explode,
    /// A step that has the first source's `time` in its place.
    TimeOfSource,
    /// Moves each record's time by up to three paces back or one forwards, or makes it null.
    Shift {
        pace: Duration,
        delay: Duration,
    },
    /// Times a window's results by their start.
    TimeByStart {
        delay: Duration,
    },
    Dedupe,
    DedupeWithin(Duration),
    Lookup {
        inner: bool,
    },
    Window {
        window: Window,
        key: Vec<&'static str>,
        panic_on: Option<i64>,
    },
    Rule {
        keep: Vec<&'static str>,
        expiry: Option<Duration>,
        at_least: i64,
        panic_on: Option<i64>,
    },
    Timers(TimersCase),
    Silence {
        after: Duration,
        expiry: Option<Duration>,
    },
    Top(TopCase),
    Join(JoinCase),
}

/// Where the rows' times come from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Timing {
    Field,
    KafkaTimestamp,
    /// A file, in which nothing is late.
    Backfill,
    /// Processing time.
    Arrival,
}

pub struct SourceCase {
    pub partitions: Vec<Vec<InputRecord>>,
    pub timing: Timing,
    pub delay: Duration,
}

pub struct Case {
    /// One or two. They are named `s0` and `p0`.
    pub sources: Vec<SourceCase>,
    pub zone: &'static str,
    pub max_jump: Duration,
    /// Each step reads from the previous one. Steps are named `s1`, `s2` and so on.
    pub steps: Vec<StepSpec>,
    /// The steps between the second source and the join, named `p1` and so on.
    pub second_steps: Vec<StepSpec>,
    /// The index of the step that also reads the second source, if there is a union.
    pub union_at: Option<usize>,
    /// The columns that the sinks write, if not all.
    pub columns: Option<Vec<&'static str>>,
    pub mode: Mode,
    /// Whether the sink will never take some rows.
    pub refuses: bool,
    /// Whether the sink is a Kafka topic, and not one whose commits are atomic.
    pub writes_to_kafka: bool,
    /// Whether the records come in order and in bursts, and are not all there from the start.
    pub is_live: bool,
    /// Whether fixed windows begin at [`Unit::offset`].
    pub offsets_windows: bool,
    /// Whether windows use the built-in `aggregate`, with the number of distinct `n` as their `count`.
    pub counts_distinct: bool,
}

pub fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

/// A random window. `pace` is roughly the time between two records.
pub fn window(random: &mut Rng, pace: Duration) -> Window {
    let (unit, scale) = match pace.as_secs() {
        1 => (Unit::Second, 3),
        3_600 => pick(random, &[(Unit::Second, 5 * 3_600), (Unit::Day, 1)]),
        _ => (pick(random, &[Unit::Day, Unit::Week, Unit::Month]), 1),
    };
    let size = random.i64(1..=6);
    match random.u8(..7) {
        0 | 1 => Window::Fixed { unit, size: size * scale, slide: size * scale },
        2..=4 => Window::Fixed { unit, size: size * scale, slide: random.i64(1..=size) * scale },
        _ => Window::Session { gap: size * pace },
    }
}

/// The steps that keep state by key, after those that prepare rows.
fn keyed_steps(random: &mut Rng, pace: Duration, group: &'static str) -> Vec<StepSpec> {
    let first = window(random, pace);
    let second = window(random, pace);
    let expiry = random.bool().then(|| random.i64(1..9) * pace);
    let at_least = random.i64(0..20);
    let panic_on = random.bool().then_some(7);
    let by_number = StepSpec::Window { window: first, key: vec!["k", "n"], panic_on: None };
    match random.u8(..10) {
        0..=3 => vec![StepSpec::Window { window: first, key: vec![group], panic_on }],
        4 => vec![StepSpec::Window { window: pick(random, &[first, Window::All]), key: vec![], panic_on }],
        5 => vec![StepSpec::Window { window: Window::All, key: vec![group], panic_on }],
        6 => vec![by_number, StepSpec::Window { window: second, key: vec!["k"], panic_on: None }],
        7 => vec![
            by_number,
            StepSpec::Rule { keep: vec!["window_start", "k", "count"], expiry, at_least, panic_on: None },
        ],
        _ => vec![StepSpec::Rule { keep: vec!["id", "k"], expiry, at_least, panic_on }],
    }
}

/// A run of records that follow this one, from a clock that is far ahead.
pub fn fast_clock(random: &mut Rng, after: &InputRecord, max_jump: Duration) -> Vec<InputRecord> {
    let time = after.time + random.i64(100..120) * max_jump;
    let record = |at: i64| InputRecord {
        id: 1_000_000 + 100 * after.id + at,
        time: time + Duration::from_micros(at),
        ..after.clone()
    };
    (0..random.i64(2..12)).map(record).collect()
}

/// Valid records in time order, whose `n` is below `numbers`.
fn ordered_records(random: &mut Rng, pace: Duration, numbers: i64) -> Vec<InputRecord> {
    let mut time = FIRST_TIME;
    let count = random.i64(40..160);
    let record = |id: i64| {
        time += Duration::from_micros(random.i64(0..=pace.as_micros()));
        let k = Some(pick(random, &["a", "b", "c", "d", "e"]));
        InputRecord { id, k, n: random.i64(0..numbers), act: "", time, garbled: false, appended_at: Duration::ZERO }
    };
    (0..count).map(record).collect()
}

/// Records in rough time order, with duplicates, stragglers, outliers, fast clocks and garbled records among them.
pub fn records(random: &mut Rng, pace: Duration, max_jump: Duration, first_id: i64, numbers: i64) -> Vec<InputRecord> {
    let mut records = Vec::<InputRecord>::new();
    let mut now = FIRST_TIME + random.i64(0..20) * pace;
    let disorder = pick(random, &[0, 2, 10]);
    let most = pick(random, &[0, 3, 40, 40, 90, 90, 90, 700]);
    for id in first_id..first_id + random.i64(0..=most) {
        now += random.i64(0..3) * pace + if random.u8(..40) == 0 { 60 * pace } else { Duration::ZERO };
        let time = match random.u8(..60) {
            0 => now + random.i64(20..200) * pace,
            1 => now - random.i64(20..60) * pace,
            2 => FAR_FUTURE,
            3..10 => now - Duration::from_micros(random.i64(0..pace.as_micros())),
            _ => now - random.i64(0..=disorder) * pace,
        };
        let act = if random.u8(..8) == 0 { pick(random, &["drop", "twice", "twice", "reject", "panic"]) } else { "" };
        let k = Some(pick(random, &["a", "b", "c", "d", "e"]));
        let n = random.i64(0..numbers);
        records.push(InputRecord { id, k, n, act, time, garbled: random.u8(..50) == 0, appended_at: Duration::ZERO });
        if time != FAR_FUTURE && random.u8(..80) == 0 {
            records.extend(fast_clock(random, &records[records.len() - 1], max_jump));
        }
        if random.u8(..10) == 0 {
            records.push(records[random.usize(records.len().saturating_sub(5)..records.len())].clone());
        }
    }
    records
}

/// The steps that come before the windows and rules.
fn preparing_steps(random: &mut Rng, timing: Timing) -> Vec<StepSpec> {
    let mut steps = Vec::new();
    if random.bool() {
        steps.push(StepSpec::Transform);
    }
    if random.bool() && timing != Timing::Arrival {
        steps.push(StepSpec::Dedupe);
    }
    // A transform after a shuffle makes the engine pace the rows that it shuffles and releases.
    if steps.len() == 2 && random.bool() {
        steps.reverse();
    }
    let inner = random.bool();
    if random.bool() {
        steps.push(StepSpec::Lookup { inner });
    }
    steps
}

impl Case {
    pub fn new(seed: u64) -> Self {
        let random = &mut Rng::with_seed(seed);
        let pace = pick(random, &[Duration::from_secs(1), Duration::from_hours(1), Duration::from_days(1)]);
        let timing = match random.u8(..12) {
            0 => Timing::Arrival,
            1 => Timing::KafkaTimestamp,
            2 | 3 => Timing::Backfill,
            _ => Timing::Field,
        };
        let mut steps = preparing_steps(random, timing);
        let group = if matches!(steps.last(), Some(StepSpec::Lookup { .. })) { "g" } else { "k" };
        let keyed = match timing {
            Timing::Arrival => {
                let window = Window::Fixed { unit: Unit::Second, size: 1, slide: 1 };
                vec![StepSpec::Window { window, key: vec![group], panic_on: None }]
            }
            _ => keyed_steps(random, pace, group),
        };
        let numbers = if keyed.len() > 1 { 3 } else { 40 };
        steps.extend(keyed);
        let partitions = if timing == Timing::Backfill { 1 } else { random.i64(1..=5) };
        let max_jump = pick(random, &[5, 19]) * pace;
        let is_live = timing == Timing::Field && random.u8(..3) == 0;
        let mut partitions: Vec<_> = if is_live {
            let ordered = ordered_records(random, pace, numbers);
            bursts::distribute(random, ordered, partitions as usize, max_jump)
        } else {
            (0..partitions).map(|at| records(random, pace, max_jump, at * 1_000, numbers)).collect()
        };
        // Sometimes one partition repeats records of another. Which copy survives a dedupe depends on timing, so
        // nothing may reveal it: neither a rule's order of ties, nor the origin of a row that a plugin panics on.
        let has_window = steps.iter().any(|step| matches!(step, StepSpec::Window { .. }));
        let transforms_survivors = matches!(steps[..], [StepSpec::Dedupe, StepSpec::Transform, ..]);
        if has_window && !transforms_survivors && !is_live && partitions.len() > 1 && random.bool() {
            partitions[1] = partitions[0].iter().filter(|record| record.n != 7 && random.bool()).cloned().collect();
        }
        let mode = pick(random, &[Mode::Append, Mode::Append, Mode::Update, Mode::Complete]);
        let mut case = Self {
            zone: pick(random, &["UTC", "America/Chicago", "Europe/Warsaw", "Asia/Kolkata"]),
            sources: vec![SourceCase { partitions, timing, delay: pick(random, &[0, 1, 4, 15]) * pace }],
            max_jump,
            steps,
            second_steps: Vec::new(),
            union_at: None,
            columns: None,
            mode,
            refuses: mode == Mode::Append && timing != Timing::Arrival && random.u8(..3) == 0,
            writes_to_kafka: random.u8(..3) == 0,
            is_live,
            offsets_windows: false,
            counts_distinct: false,
        };
        if timing != Timing::Arrival && random.u8(..5) < 2 {
            second_source::add_to(&mut case, random, pace, numbers);
        }
        if random.bool() {
            computed::add_to(&mut case, random, pace);
        }
        operators::add_to(&mut case, random, pace);
        // Kafka's timestamps are whole milliseconds.
        for source in case.sources.iter_mut().filter(|source| source.timing == Timing::KafkaTimestamp) {
            for record in source.partitions.iter_mut().flatten() {
                record.time = Timestamp::from_millis(record.time.as_millis());
            }
        }
        case
    }

    /// Whether the source with this index gets its time from the step `s1`.
    pub fn is_timed_by_step(&self, source: usize) -> bool {
        source == 0 && matches!(self.steps[0], StepSpec::TimeOfSource)
    }

    /// The timing of the first source.
    pub fn timing(&self) -> Timing {
        self.sources[0].timing
    }
}

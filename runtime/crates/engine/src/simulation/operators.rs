//! Turns some of a case's steps into rules with timers, tops and joins with `latest`.

use fastrand::Rng;
use streamhost_data::Mode;
use streamhost_data::time::{Duration, Timestamp};

use super::case::{Case, FAR_FUTURE, InputRecord, StepSpec, TOMBSTONE, Timing, Window, pick};
use super::computed::add_join_condition;
use super::second_source::JoinKind;

/// A rule by `k` that runs the plugin `test-timers`.
#[derive(Clone, Debug)]
pub struct TimersCase {
    pub keep: Vec<&'static str>,
    pub after: Duration,
    pub expiry: Option<Duration>,
    pub panic_on: Option<i64>,
    pub panic_on_total: Option<i64>,
}

/// A top in descending order of the column `by`.
#[derive(Clone, Debug)]
pub struct TopCase {
    pub n: usize,
    pub by: &'static str,
    pub key: Vec<&'static str>,
    /// A tumbling window, or `All`. `None` for the windows of its input.
    pub window: Option<Window>,
    pub ties: bool,
}

/// `pace` is roughly the time between two records.
pub fn add_to(case: &mut Case, random: &mut Rng, pace: Duration) {
    if case.timing() == Timing::Arrival {
        return;
    }
    // Enough joins of either kind must have a `where`.
    if random.bool() {
        add_join_condition(case);
    }
    if random.u8(..5) < 2 {
        join_latest(case, random);
    }
    match case.steps.last() {
        Some(StepSpec::Rule { .. }) if random.u8(..3) > 0 => end_with_timers(case, random, pace),
        Some(StepSpec::Window { .. }) if random.u8(..3) == 0 => end_with_top(case, random),
        _ => {}
    }
}

fn end_with_timers(case: &mut Case, random: &mut Rng, pace: Duration) {
    let Some(StepSpec::Rule { keep, expiry, panic_on, .. }) = case.steps.pop() else { unreachable!() };
    let after = random.i64(1..12) * pace;
    if random.u8(..3) == 0 {
        case.steps.push(StepSpec::Silence { after, expiry });
        return;
    }
    // An update names its row by its values, and this plugin can give the same row twice.
    if case.mode == Mode::Update {
        case.mode = Mode::Complete;
    }
    let panic_on_total = panic_on.map(|_| random.i64(1..40));
    case.steps.push(StepSpec::Timers(TimersCase { keep, after, expiry, panic_on, panic_on_total }));
}

/// Ranks the last window's results, or else its rows in its place.
fn end_with_top(case: &mut Case, random: &mut Rng) {
    let Some(StepSpec::Window { window, key, .. }) = case.steps.last().cloned() else { unreachable!() };
    let own_window = match window {
        Window::Fixed { unit, size, .. } => Window::Fixed { unit, size, slide: size },
        Window::Session { .. } | Window::All => Window::All,
    };
    let n = random.usize(1..4);
    let ties = random.bool();
    let reads_records = case.steps.iter().filter(|step| matches!(step, StepSpec::Window { .. })).count() == 1;
    let has_join = case.steps.iter().any(|step| matches!(step, StepSpec::Join(_)));
    if has_join || !reads_records || random.bool() {
        let window = (random.u8(..4) == 0).then_some(Window::All);
        case.steps.push(StepSpec::Top(TopCase { n, by: pick(random, &["count", "sum"]), key: vec![], window, ties }));
        return;
    }
    case.steps.pop();
    case.steps.push(StepSpec::Top(TopCase { n, by: "n", key: key.clone(), window: Some(own_window), ties }));
    case.offsets_windows = false;
    let start = (own_window != Window::All).then_some("window_start");
    case.columns = Some(start.into_iter().chain(key).chain(["id", "n", "place"]).collect());
    // Rows that tie have no key, and may be identical.
    if ties && case.mode == Mode::Update {
        case.mode = Mode::Complete;
    }
}

/// Changes the case's join, if it has one, and gives the partners some tombstones.
fn join_latest(case: &mut Case, random: &mut Rng) {
    let Some(join) =
        case.steps.iter_mut().find_map(|step| if let StepSpec::Join(join) = step { Some(join) } else { None })
    else {
        return;
    };
    join.is_latest = true;
    if join.kind == JoinKind::Full {
        join.kind = JoinKind::Left;
    }
    // Which of two windows with one end is the newer is not defined.
    if join.field != "id" || random.bool() {
        join.field = "id";
        case.second_steps.clear();
    }
    let can_be_table = !case.is_live && case.timing() != Timing::Backfill && case.second_steps.is_empty();
    let partners = &mut case.sources[1];
    if partners.timing == Timing::Backfill {
        return;
    }
    for records in &mut partners.partitions {
        *records = with_tombstones(records, random);
    }
    if can_be_table && random.u8(..3) > 0 {
        partners.timing = Timing::Arrival;
        // The order of a key's records is known only if they share a partition.
        let count = partners.partitions.len();
        for (partition, records) in partners.partitions.iter_mut().enumerate() {
            records.retain(|record| record.k.is_none_or(|k| usize::from(k.as_bytes()[0]) % count == partition));
        }
        // Unless a window comes before the sink, there are no early results.
        if !case.steps.iter().any(|step| matches!(step, StepSpec::Window { .. })) {
            case.mode = Mode::Append;
        }
    }
}

/// Follows some records with a tombstone for their key. None is replaced, since a live case needs each of its records to
/// keep a fast clock from moving the watermark.
fn with_tombstones(records: &[InputRecord], random: &mut Rng) -> Vec<InputRecord> {
    let mut all = Vec::new();
    for record in records {
        all.push(record.clone());
        if record.k.is_some() && record.time != FAR_FUTURE && !record.garbled && random.u8(..6) == 0 {
            let time = Timestamp::from_millis(record.time.as_millis() + 1);
            all.push(InputRecord { act: TOMBSTONE, time, ..record.clone() });
        }
    }
    all
}

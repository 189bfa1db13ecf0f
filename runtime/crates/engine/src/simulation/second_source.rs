//! Gives a case a second source, whose rows are joined with the first one's or united with them.

use fastrand::Rng;
use streamhost_data::Mode;
use streamhost_data::time::Duration;

use super::case::{Case, SourceCase, StepSpec, Timing, Window, pick, records, window};

/// Keeps a join with no bounds from making too many pairs.
const MAX_PARTITION_RECORDS: usize = 80;
const FIRST_ID: i64 = 100_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum JoinKind {
    Inner,
    Left,
    Full,
    Anti,
}

/// A join on `k` with the last of the second source's steps. A bound of `None` is `all`.
#[derive(Clone, Debug)]
pub struct JoinCase {
    pub kind: JoinKind,
    pub before: Option<Duration>,
    pub after: Option<Duration>,
    /// The partner's column that becomes `partner`. With its `k`, as `partner_k`, it tells it from all others.
    pub field: &'static str,
    /// The row's column that the join's `where` adds to `partner`, if there is a `where`.
    pub condition_reads: Option<&'static str>,
    /// Whether it has `latest` in place of its bounds.
    pub is_latest: bool,
}

/// `pace` is roughly the time between two records, and each record's `n` is below `numbers`.
pub fn add_to(case: &mut Case, random: &mut Rng, pace: Duration, numbers: i64) {
    let Some(second) = second_source(case, random, pace, numbers) else { return };
    case.sources.push(second);
    for records in case.sources.iter_mut().flat_map(|source| &mut source.partitions).filter(|_| !case.is_live) {
        records.truncate(MAX_PARTITION_RECORDS);
    }
    let is_keyed = |step: &StepSpec| matches!(step, StepSpec::Window { .. } | StepSpec::Rule { .. });
    let first_keyed = case.steps.iter().position(is_keyed).unwrap();
    match random.u8(..6) {
        // A union after a dedupe takes rows from two stages.
        0 => case.union_at = Some(usize::from(matches!(case.steps[0], StepSpec::Dedupe))),
        1 if matches!(case.steps[first_keyed], StepSpec::Window { .. }) => {
            let kind = pick(random, &[JoinKind::Inner, JoinKind::Left, JoinKind::Anti]);
            let after = Some(random.i64(0..6) * pace);
            let join = JoinCase {
                kind,
                before: bound(random, pace),
                after,
                field: "id",
                condition_reads: None,
                is_latest: false,
            };
            case.steps.insert(first_keyed, StepSpec::Join(join));
        }
        _ => {
            case.steps.truncate(first_keyed);
            end_with_join(case, random, pace);
        }
    }
}

fn second_source(case: &mut Case, random: &mut Rng, pace: Duration, numbers: i64) -> Option<SourceCase> {
    let first = &mut case.sources[0];
    let mut timing = first.timing;
    let partitions = if case.is_live {
        // One ordered stream feeds both sources, so either may be idle while the other goes on.
        let kept = random.choice(1..first.partitions.len())?;
        first.partitions.split_off(kept)
    } else {
        if random.u8(..5) == 0 {
            timing = Timing::Backfill;
        }
        let count = if timing == Timing::Backfill { 1 } else { random.i64(1..=3) };
        (0..count).map(|at| records(random, pace, case.max_jump, FIRST_ID + at * 1_000, numbers)).collect()
    };
    Some(SourceCase { partitions, timing, delay: pick(random, &[0, 1, 4, 15]) * pace })
}

fn bound(random: &mut Rng, pace: Duration) -> Option<Duration> {
    (random.u8(..8) > 0).then(|| pick(random, &[0, 0, 1, 3, 20]) * pace)
}

/// Makes the sink read a join of records or of windows, in any combination.
fn end_with_join(case: &mut Case, random: &mut Rng, pace: Duration) {
    let shape: Window = window(random, pace);
    let by_k = StepSpec::Window { window: shape, key: vec!["k"], panic_on: None };
    let mut columns = vec!["id", "k", "n"];
    if random.u8(..3) == 0 {
        case.steps.push(by_k.clone());
        columns = vec!["window_start", "k", "count", "sum"];
    }
    let (second_step, field) = match random.u8(..3) {
        0 => (Some(by_k), "window_start"),
        1 => (Some(StepSpec::Dedupe), "id"),
        _ => (None, "id"),
    };
    // An update names its row by its values, so no row may come twice. The transform repeats some rows.
    let makes_unique = |step: &StepSpec| matches!(step, StepSpec::Window { .. } | StepSpec::Dedupe);
    let mut after_transform = case.steps.iter().rev().take_while(|step| !matches!(step, StepSpec::Transform));
    let has_unique_rows = after_transform.any(makes_unique) && second_step.is_some();
    if case.mode == Mode::Update && !has_unique_rows {
        case.mode = Mode::Append;
    }
    case.second_steps.extend(second_step);

    let kind = pick(random, &[JoinKind::Inner, JoinKind::Left, JoinKind::Full, JoinKind::Anti]);
    if kind != JoinKind::Anti {
        columns.extend(["partner", "partner_k"]);
    }
    case.steps.push(StepSpec::Join(JoinCase {
        kind,
        before: bound(random, pace),
        after: bound(random, pace),
        field,
        condition_reads: None,
        is_latest: false,
    }));
    case.columns = Some(columns);
    case.refuses = false;
    for record in case.sources.iter_mut().flat_map(|source| &mut source.partitions).flatten() {
        record.k = record.k.filter(|k| *k != "e");
    }
}

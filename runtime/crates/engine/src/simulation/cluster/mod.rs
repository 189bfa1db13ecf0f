//! Simulates a cluster. Up to three real processes, with all of their threads, run a case against a simulated Kafka,
//! while they are killed, stopped, frozen and cut off. The cluster's metadata is given, so joining is left out.
//! So are swaps of plugins and the compaction of topics.

mod driver;
mod groups;
mod input;
mod paced;
mod threads;
mod transport;

use std::ops::Range;

use super::case::{Case, StepSpec};
use super::chosen_seeds;
use super::history::History;
use super::world::{Event, InjectedBug};
use driver::simulate;

/// The kinds of case. Each has a test of its own.
#[derive(Clone, Copy, PartialEq)]
enum CaseKind {
    IntervalJoin,
    LatestJoin,
    Timers,
    Top,
    Other,
}

impl CaseKind {
    fn of(case: &Case) -> Self {
        let of_step = |step: &StepSpec| match step {
            StepSpec::Join(join) => Some(if join.is_latest { Self::LatestJoin } else { Self::IntervalJoin }),
            StepSpec::Timers(_) | StepSpec::Silence { .. } => Some(Self::Timers),
            StepSpec::Top(_) => Some(Self::Top),
            _ => None,
        };
        case.steps.iter().find_map(of_step).unwrap_or(Self::Other)
    }

    /// The first seeds whose cases are of this kind.
    fn seeds(self, count: usize) -> Vec<u64> {
        let is_wanted = |seed: &u64| Self::of(&Case::new(*seed)) == self;
        match chosen_seeds() {
            Some(seeds) => seeds.filter(is_wanted).collect(),
            None => (0..).filter(is_wanted).take(count).collect(),
        }
    }
}

fn must_agree(seed: u64) -> History {
    simulate(seed, None).unwrap_or_else(|error| {
        panic!("{}\n{error:#}\nin a cluster; replay with STREAMHOST_SEEDS={seed}", Case::new(seed).manifest())
    })
}

fn all_must_agree(seeds: Vec<u64>, expected: &[Event]) {
    let histories: Vec<_> = seeds.into_iter().map(must_agree).collect();
    for event in expected {
        let cases = histories.iter().filter(|history| history.events.contains(event)).count();
        println!("{event:?} in {cases} of {} cases", histories.len());
        assert!(cases >= 3 || chosen_seeds().is_some(), "only {cases} cases had the event {event:?}");
    }
}

const FAULTS: [Event; 6] =
    [Event::Crash, Event::TaskMoved, Event::FrozenInTransaction, Event::Fenced, Event::LostCommit, Event::Trimmed];

#[test]
fn a_join_agrees_with_the_model_while_tasks_move_freeze_and_are_fenced() {
    all_must_agree(
        CaseKind::IntervalJoin.seeds(40),
        &[&FAULTS[..], &[Event::Pair, Event::Unmatched, Event::LateRow]].concat(),
    );
}

#[test]
fn a_join_with_latest_agrees_with_the_model() {
    let expected = [Event::PairedWithLatest, Event::PairedWithTable, Event::PartnerRemoved, Event::TaskMoved];
    all_must_agree(CaseKind::LatestJoin.seeds(50), &expected);
}

#[test]
fn timers_agree_with_the_model() {
    all_must_agree(CaseKind::Timers.seeds(20), &[Event::TimedOut, Event::TimerDrained, Event::TaskMoved]);
}

#[test]
fn a_top_agrees_with_the_model() {
    all_must_agree(CaseKind::Top.seeds(20), &[Event::Outranked, Event::TaskMoved]);
}

#[test]
fn the_other_steps_agree_with_the_model_too() {
    all_must_agree(CaseKind::Other.seeds(30), &[&FAULTS[..], &[Event::Result, Event::LateRow]].concat());
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..3 {
        assert!(must_agree(seed) == must_agree(seed), "seed {seed} went another way the second time");
    }
}

#[test]
fn a_cluster_that_fences_nobody_or_trusts_markers_is_caught() {
    const SEEDS: Range<u64> = 0..200;
    for bug in [InjectedBug::NoFencing, InjectedBug::MarkersTrusted] {
        let caught = SEEDS.into_iter().find_map(|seed| Some((seed, simulate(seed, Some(bug)).err()?)));
        let (seed, error) = caught.unwrap_or_else(|| panic!("{bug:?} went unnoticed"));
        must_agree(seed);
        println!("{bug:?} is caught by seed {seed}: {:.150}", format!("{error:#}"));
    }
}

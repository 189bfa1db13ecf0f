//! Deterministic simulation testing. The real engine and real plugins run against a simulated clock, disk, sources and
//! sinks, with injected faults, and the sinks' contents are compared with a naive model.
//!
//! Everything that happens follows from one seed, and a third of the seeds also swap plugins during the run.
//! `STREAMHOST_SEEDS=17` replays one seed, and `STREAMHOST_SEEDS=0..10000` runs many. Changing the order in which
//! random numbers are drawn changes what every seed does.

mod bursts;
mod case;
mod checks;
mod cluster;
mod computed;
mod disk;
mod driver;
mod history;
mod kafka;
mod manifest;
mod model;
mod operators;
mod second_source;
mod sink;
mod source;
mod swaps;
mod topic_sink;
mod world;

use std::collections::BTreeSet;
use std::ops::Range;

use case::Case;
use driver::{FaultMode, simulate};
use history::History;
use world::{Event, InjectedBug};

const EVENTS_OF_ANY_RUN: [Event; 22] = [
    Event::Result,
    Event::LateRow,
    Event::RejectedRow,
    Event::EarlyResultsCompared,
    Event::Pair,
    Event::Unmatched,
    Event::Union,
    Event::Exploded,
    Event::Retimed,
    Event::NearRepeatDropped,
    Event::PairRuledOut,
    Event::ValueCountedOnce,
    Event::TimedOut,
    Event::TimerDrained,
    Event::Outranked,
    Event::PairedWithLatest,
    Event::PairedWithTable,
    Event::PartnerRemoved,
    Event::IdlePartitionWoke,
    Event::FastClockIgnored,
    Event::JumpBelieved,
    Event::Swap,
];

fn chosen_seeds() -> Option<Range<u64>> {
    let text = std::env::var("STREAMHOST_SEEDS").ok()?;
    let number = |text: &str| text.parse::<u64>().expect("STREAMHOST_SEEDS is a number, or FIRST..END");
    Some(match text.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&text)..number(&text) + 1,
    })
}

fn must_agree(seed: u64, faults: FaultMode) -> History {
    simulate(seed, faults, None).unwrap_or_else(|error| {
        panic!("{}\n{error:#}\nin {faults:?} weather; replay with STREAMHOST_SEEDS={seed}", Case::new(seed).manifest())
    })
}

/// Runs the chosen seeds, or else the usual ones. The usual seeds must also produce each expected event in many cases.
fn all_must_agree(usual: Range<u64>, faults: FaultMode, expected: &[Event]) {
    let seeds = chosen_seeds().unwrap_or(usual);
    let events: Vec<_> = seeds.map(|seed| must_agree(seed, faults).events).collect();
    assert!(!events.is_empty(), "there are no seeds");
    if chosen_seeds().is_some() {
        return;
    }
    for event in expected {
        let cases = events.iter().filter(|events| events.contains(event)).count();
        println!("{event:?} in {cases} of {} cases", events.len());
        assert!(cases >= 10, "only {cases} cases had the event {event:?}");
    }
}

#[test]
fn an_unbroken_run_agrees_with_the_model() {
    all_must_agree(0..900, FaultMode::Calm, &EVENTS_OF_ANY_RUN);
}

#[test]
fn crashes_outages_and_lost_markers_change_nothing() {
    let fault_events = [Event::Crash, Event::CommitDuringOutage, Event::LostCommit, Event::LostAbort];
    all_must_agree(1_000..1_900, FaultMode::Stormy, &[&EVENTS_OF_ANY_RUN[..], &fault_events].concat());
}

#[test]
fn a_crash_at_each_point_of_the_protocol_changes_nothing() {
    // The work grows with the square of a case's length, so only short ones are taken.
    let short_cases = |writes_to_kafka: bool| {
        let seeds = (2_000..3_000).filter(move |seed| Case::new(*seed).writes_to_kafka == writes_to_kafka);
        let histories = seeds.map(|seed| (seed, must_agree(seed, FaultMode::Calm)));
        histories.filter(|(_, history)| history.operations < 250 && history.events.contains(&Event::Result)).take(3)
    };
    let cases: Vec<_> = match chosen_seeds() {
        Some(seeds) => seeds.take(6).map(|seed| (seed, must_agree(seed, FaultMode::Calm))).collect(),
        None => short_cases(false).chain(short_cases(true)).collect(),
    };
    assert_eq!(cases.len(), chosen_seeds().map_or(6, |seeds| seeds.take(6).count()));
    for (seed, unbroken) in cases {
        assert!(unbroken.operations > 0);
        for at in 0..unbroken.operations {
            let crashed = must_agree(seed, FaultMode::OneCrash { at });
            assert!(crashed.events.contains(&Event::Crash), "seed {seed} never reached touch {at}");
        }
    }
}

#[test]
fn a_seed_replays_exactly() {
    let mut events = BTreeSet::new();
    for seed in 0..30 {
        let first = must_agree(seed, FaultMode::Stormy);
        assert!(first == must_agree(seed, FaultMode::Stormy), "seed {seed} went another way the second time");
        events.extend(first.events);
    }
    assert!(events.is_superset(&[Event::Result, Event::Crash, Event::LostCommit].into()));
}

#[test]
fn a_broken_protocol_is_caught() {
    for bug in [
        InjectedBug::NoFileSync,
        InjectedBug::NoFolderSync,
        InjectedBug::RowsBeforeProgress,
        InjectedBug::NoOutbox,
        InjectedBug::OffsetsAhead,
        InjectedBug::SwapsForgotten,
        InjectedBug::MarkersTrusted,
        InjectedBug::NoSettlingTime,
    ] {
        let caught = (0..1_000).find_map(|seed| Some((seed, simulate(seed, FaultMode::Stormy, Some(bug)).err()?)));
        let (seed, error) = caught.unwrap_or_else(|| panic!("{bug:?} went unnoticed"));
        must_agree(seed, FaultMode::Stormy);
        println!("{bug:?} is caught by seed {seed}: {:.150}", format!("{error:#}"));
    }
}

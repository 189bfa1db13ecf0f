//! Runs the real engine and real plugins in a made-up world, and holds the result to a naive model.
//!
//! A third of the seeds swap plugins on the way. All that happens follows from one seed. `STREAMHOST_SEEDS=17` replays one, and
//! `STREAMHOST_SEEDS=0..10000` runs many.

mod case;
mod disk;
mod lives;
mod model;
mod sink;
mod source;
mod swaps;
mod verdict;
mod world;

use std::ops::Range;

use lives::{Weather, simulate};
use world::Flaw;

fn seeds(usual: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("STREAMHOST_SEEDS") else { return usual };
    let number = |text: &str| text.parse::<u64>().expect("STREAMHOST_SEEDS is a number, or FIRST..END");
    text.split_once("..").map_or_else(|| number(&text)..number(&text) + 1, |(first, end)| number(first)..number(end))
}

/// Returns how many times the run touched the world.
fn must_agree(seed: u64, weather: Weather) -> u64 {
    simulate(seed, weather, None).unwrap_or_else(|fault| {
        panic!(
            "{}\n{fault:#}\nin {weather:?} weather; replay with STREAMHOST_SEEDS={seed}",
            case::Case::new(seed).manifest()
        )
    })
}

#[test]
fn an_unbroken_run_agrees_with_the_model() {
    seeds(0..400).for_each(|seed| _ = must_agree(seed, Weather::Calm));
}

#[test]
fn crashes_and_outages_change_nothing() {
    seeds(1_000..1_400).for_each(|seed| _ = must_agree(seed, Weather::Stormy));
}

#[test]
fn a_crash_at_each_point_of_the_protocol_changes_nothing() {
    // The work grows with the square of a case's length.
    let lengths = seeds(2_000..2_008).map(|seed| (seed, must_agree(seed, Weather::Calm)));
    for (seed, touches) in lengths.filter(|(_, touches)| *touches < 250).take(20) {
        (0..touches).for_each(|at| _ = must_agree(seed, Weather::OneCrash { at }));
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..10 {
        assert_eq!(must_agree(seed, Weather::Stormy), must_agree(seed, Weather::Stormy));
    }
}

#[test]
fn a_broken_protocol_is_caught() {
    for flaw in [
        Flaw::NoFileSync,
        Flaw::NoFolderSync,
        Flaw::RowsBeforeProgress,
        Flaw::NoOutbox,
        Flaw::OffsetsAhead,
        Flaw::SwapsForgotten,
    ] {
        let caught = (0..1_000).find_map(|seed| Some((seed, simulate(seed, Weather::Stormy, Some(flaw)).err()?)));
        let (seed, fault) = caught.unwrap_or_else(|| panic!("{flaw:?} went unnoticed"));
        must_agree(seed, Weather::Stormy);
        println!("{flaw:?} is caught by seed {seed}: {:.150}", format!("{fault:#}"));
    }
}

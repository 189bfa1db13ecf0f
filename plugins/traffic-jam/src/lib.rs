//! Finds jams: windows in which a sensor sees many more vehicles than it has just seen, at a much lower speed.
#![forbid(unsafe_code)]

use std::collections::VecDeque;
use std::num::NonZeroUsize;

use serde::{Deserialize, Serialize};
use streamhost_sdk::{Row, rule};

#[derive(Row)]
struct Flow {
    vehicles: i64,
    avg_speed: Option<f64>,
}

#[derive(Row, Debug, PartialEq)]
struct Usual {
    usual_vehicles: f64,
    usual_speed: f64,
}

#[derive(Deserialize)]
struct Settings {
    surge: f64,
    slowdown: f64,
    history: NonZeroUsize,
}

#[derive(Serialize, Deserialize)]
struct Past {
    vehicles: f64,
    speed: f64,
}

/// `recent` is newest first. It is longer than `history` only just after that setting was lowered.
#[rule]
fn jam(flow: Flow, recent: &mut VecDeque<Past>, settings: &Settings) -> Option<Usual> {
    let now = Past { vehicles: flow.vehicles as f64, speed: flow.avg_speed? };
    let history = settings.history.get();
    let mean = |of: fn(&Past) -> f64| recent.iter().take(history).rev().map(of).sum::<f64>() / history as f64;
    let usual = Usual { usual_vehicles: mean(|past| past.vehicles), usual_speed: mean(|past| past.speed) };
    let jammed = recent.len() >= history
        && now.vehicles >= settings.surge * usual.usual_vehicles
        && now.speed <= settings.slowdown * usual.usual_speed;
    recent.push_front(now);
    recent.truncate(history);
    jammed.then_some(usual)
}

#[cfg(test)]
mod tests {
    use super::*;

    const USUAL: Option<Usual> = Some(Usual { usual_vehicles: 10.0, usual_speed: 60.0 });

    /// The verdict on the last of some rows of vehicles and speed.
    fn judge(recent: &mut VecDeque<Past>, history: usize, rows: &[(i64, Option<f64>)]) -> Option<Usual> {
        let settings = Settings { surge: 1.5, slowdown: 0.5, history: history.try_into().unwrap() };
        let mut verdict = None;
        for &(vehicles, avg_speed) in rows {
            verdict = jam(Flow { vehicles, avg_speed }, &mut *recent, &settings);
        }
        verdict
    }

    #[test]
    fn a_jam_needs_both_a_surge_and_a_slowdown() {
        let after_calm = |row| judge(&mut VecDeque::new(), 2, &[(8, Some(70.0)), (12, Some(50.0)), row]);
        assert_eq!(after_calm((15, Some(30.0))), USUAL);
        assert_eq!(after_calm((14, Some(30.0))), None);
        assert_eq!(after_calm((15, Some(30.1))), None);
    }

    #[test]
    fn nothing_is_a_jam_until_the_history_is_full() {
        assert_eq!(judge(&mut VecDeque::new(), 2, &[(10, Some(60.0)), (99, Some(1.0))]), None);
    }

    #[test]
    fn a_row_with_no_speed_is_neither_a_jam_nor_history() {
        let mut recent = VecDeque::new();
        assert_eq!(judge(&mut recent, 1, &[(10, Some(60.0)), (99, None)]), None);
        assert_eq!(judge(&mut recent, 1, &[(15, Some(30.0))]), USUAL);
    }

    #[test]
    fn a_lowered_history_takes_the_newest_rows() {
        let mut recent = VecDeque::new();
        judge(&mut recent, 3, &[(90, Some(5.0)), (90, Some(5.0)), (10, Some(60.0))]);
        assert_eq!(judge(&mut recent, 1, &[(15, Some(30.0))]), USUAL);
        assert_eq!(recent.len(), 1);
    }
}

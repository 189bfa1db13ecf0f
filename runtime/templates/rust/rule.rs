//! A rule sees each key's rows in order of time, with a state for that key. As a step of a manifest:
//!
//! ```yaml
//! overheating:
//!   from: per_minute
//!   rule:
//!     key: [sensor]
//!     keep: [window_start, sensor, mean_celsius]
//!     plugin: {{wasm}}
//!     settings: {threshold: 80}
//! ```

use serde::{Deserialize, Serialize};
use streamhost_sdk::{Row, rule};

/// The columns that it reads. An `Option` takes null.
#[derive(Row)]
struct Window {
    mean_celsius: Option<f64>,
}

/// The columns that it writes, after those that the step keeps.
#[derive(Row, Debug, PartialEq)]
struct Alert {
    threshold: f64,
    streak: i64,
}

#[derive(Deserialize)]
struct Settings {
    threshold: f64,
}

/// The state of one key. It outlives a swap. If you change its fields, raise `state_version`.
#[derive(Default, Serialize, Deserialize)]
struct Streak {
    windows: i64,
}

/// Reports a window that is over the threshold, and how many in a row have been.
#[rule(state_version = 1)]
fn overheating(window: Window, streak: &mut Streak, settings: &Settings) -> Option<Alert> {
    let too_hot = window.mean_celsius? > settings.threshold;
    streak.windows = if too_hot { streak.windows + 1 } else { 0 };
    too_hot.then_some(Alert {
        threshold: settings.threshold,
        streak: streak.windows,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cool_window_ends_the_streak() {
        let (mut streak, settings) = (Streak::default(), Settings { threshold: 80.0 });
        let streaks = [85.0, 90.0, 80.0, 81.0].map(|mean| {
            let mean_celsius = Some(mean);
            overheating(Window { mean_celsius }, &mut streak, &settings).map(|alert| alert.streak)
        });
        assert_eq!(streaks, [Some(1), Some(2), None, Some(1)]);
    }
}

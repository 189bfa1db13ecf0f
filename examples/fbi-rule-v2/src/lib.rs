//! The FBI index rule again, for swapping in: a window with fewer than `min_crimes` is now no anomaly.
#![forbid(unsafe_code)]

use serde::Deserialize;
use streamhost_sdk::{Row, Time, rule};

#[derive(Row)]
struct Stats {
    window_start: Time,
    window_end: Time,
    district: Option<i64>,
    fbi_index_crimes: i64,
    total_crimes: i64,
}

#[derive(Row, Debug, PartialEq)]
struct Anomaly {
    start_date: Time,
    end_date: Time,
    district: i64,
    fbi_index_crimes: i64,
    total_crimes: i64,
    fbi_crime_percentage: f64,
}

#[derive(Deserialize)]
struct Settings {
    percent: f64,
    min_crimes: Option<i64>,
}

#[rule]
fn anomaly(stats: Stats, settings: &Settings) -> Option<Anomaly> {
    let percentage = 100.0 * stats.fbi_index_crimes as f64 / stats.total_crimes as f64;
    (percentage > settings.percent && stats.total_crimes >= settings.min_crimes.unwrap_or(20)).then_some(Anomaly {
        start_date: stats.window_start,
        end_date: stats.window_end,
        district: stats.district?,
        fbi_index_crimes: stats.fbi_index_crimes,
        total_crimes: stats.total_crimes,
        fbi_crime_percentage: percentage,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_crimes_are_no_anomaly() {
        let judge = |crimes| {
            let stats = Stats {
                window_start: Time(1),
                window_end: Time(2),
                district: Some(7),
                fbi_index_crimes: crimes,
                total_crimes: crimes,
            };
            anomaly(stats, &Settings { percent: 60.0, min_crimes: None }).is_some()
        };
        assert_eq!([judge(19), judge(20)], [false, true]);
    }
}

//! Finds the windows in which a district's share of FBI index crimes is over `percent`.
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
}

#[rule]
fn anomaly(stats: Stats, settings: &Settings) -> Option<Anomaly> {
    // Dividing last rounds only once, so a share that equals `percent` is never found to be over it.
    let percentage = 100.0 * stats.fbi_index_crimes as f64 / stats.total_crimes as f64;
    (percentage > settings.percent).then_some(Anomaly {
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

    fn stats(fbi_index_crimes: i64, total_crimes: i64) -> Stats {
        Stats { window_start: Time(1), window_end: Time(2), district: Some(7), fbi_index_crimes, total_crimes }
    }

    #[test]
    fn reports_a_share_over_the_limit() {
        let expected = Anomaly {
            start_date: Time(1),
            end_date: Time(2),
            district: 7,
            fbi_index_crimes: 5,
            total_crimes: 8,
            fbi_crime_percentage: 62.5,
        };
        assert_eq!(anomaly(stats(5, 8), &Settings { percent: 60.0 }), Some(expected));
    }

    #[test]
    fn a_share_at_the_limit_is_not_over_it() {
        for percent in 0..=100 {
            assert_eq!(anomaly(stats(percent, 100), &Settings { percent: percent as f64 }), None);
        }
    }

    #[test]
    fn crimes_with_no_district_are_no_district_of_their_own() {
        assert_eq!(anomaly(Stats { district: None, ..stats(1, 1) }, &Settings { percent: 60.0 }), None);
    }
}

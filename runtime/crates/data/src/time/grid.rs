//! Where fixed and calendar windows begin and end.
//!
//! Time is divided into numbered panes, whose duration is the greatest common divisor of a window's size and slide. A
//! record falls in exactly one pane, and a window is a range of whole panes. Windows are numbered too.

use std::ops::Range;

use jiff::civil::{self, Date, DateTime};
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Span};

use super::{Duration, MICROS_PER_DAY, MICROS_PER_SECOND, Period, Timestamp};

/// Bounds the cost of a sliding window: each record appears in `size / slide` windows, and each window merges its
/// panes.
const MAX_PANES_IN_A_WINDOW: i64 = 10_000;
const SHORTEST_MONTH_DAYS: i64 = 28;
const EPOCH: Date = civil::date(1970, 1, 1);

/// Maps timestamps to panes, and panes to windows, for one window size, slide and time zone.
#[derive(Clone, Debug, PartialEq)]
pub struct Grid {
    unit: Unit,
    zone: TimeZone,
    /// The duration of a pane, in units.
    pane: i64,
    /// The duration of a window, in panes.
    size: i64,
    /// The distance between the starts of windows, in panes.
    slide: i64,
    /// How much later than their usual boundaries the panes start. In calendar units it is read on the local clock.
    offset: Duration,
}

/// The unit in which panes are measured. `origin` is where pane 0 starts; in calendar units, counted from 1970.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Unit {
    Micros { origin: Timestamp },
    Days { origin: i64 },
    Months { origin: i64 },
}

impl Grid {
    pub fn new(size: Period, slide: Period, zone: &TimeZone) -> Result<Self, String> {
        let micros = |period: Period| period.duration().map_or(0, Duration::as_micros);
        let days = |period: Period| micros(period) / MICROS_PER_DAY;
        let (unit, size_units, slide_units) = match (size, slide) {
            (Period::Months(size), Period::Months(slide)) => (Unit::Months { origin: 0 }, size, slide),
            (Period::Months(_), _) | (_, Period::Months(_)) => {
                return Err("months differ in length, so size and slide must both be in months, or neither".into());
            }
            (Period::Fixed(_), _) | (_, Period::Fixed(_)) => {
                let origin = instant_of(EPOCH.into(), zone);
                (Unit::Micros { origin }, micros(size), micros(slide))
            }
            // Weeks begin on Monday, and 1970 began on a Thursday.
            (_, Period::Weeks(_)) => (Unit::Days { origin: -3 }, days(size), days(slide)),
            (_, Period::Days(_)) => (Unit::Days { origin: 0 }, days(size), days(slide)),
        };
        if size_units == 0 || slide_units == 0 {
            return Err("a window's size and slide must be more than zero".into());
        }
        if slide_units > size_units {
            return Err(format!(
                "a slide of {slide} is longer than the size of {size}, so records would fall in no window"
            ));
        }
        let pane = greatest_common_divisor(size_units, slide_units);
        let window_panes = size_units / pane;
        if window_panes > MAX_PANES_IN_A_WINDOW {
            return Err(format!(
                "a window of {size} that slides by {slide} has {} panes, and the limit is {MAX_PANES_IN_A_WINDOW}; \
                 choose a longer slide that divides the size",
                window_panes
            ));
        }
        Ok(Self {
            unit,
            zone: zone.clone(),
            pane,
            size: window_panes,
            slide: slide_units / pane,
            offset: Duration::ZERO,
        })
    }

    /// Moves every window later, by less than its size.
    pub fn with_offset(self, offset: Period) -> Result<Self, String> {
        let size = self.size * self.pane;
        let micros = offset.duration().map_or(0, Duration::as_micros);
        let (unit, is_shorter) = match (self.unit, offset) {
            (Unit::Months { .. }, Period::Months(origin)) => (Unit::Months { origin }, origin < size),
            (_, Period::Months(_)) => {
                return Err("only windows that are measured in months can be offset by months".into());
            }
            (Unit::Months { .. }, _) => (self.unit, micros / MICROS_PER_DAY < size * SHORTEST_MONTH_DAYS),
            (Unit::Days { .. }, _) => (self.unit, micros / MICROS_PER_DAY < size),
            (Unit::Micros { origin }, _) => {
                (Unit::Micros { origin: origin.saturating_add(Duration::from_micros(micros)) }, micros < size)
            }
        };
        if !is_shorter {
            return Err("expected an offset that is shorter than any of the windows".into());
        }
        Ok(Self { unit, offset: Duration::from_micros(micros), ..self })
    }

    #[inline]
    pub fn pane_of(&self, time: Timestamp) -> i64 {
        let units = match self.unit {
            Unit::Micros { origin } => return time.saturating_duration_since(origin).as_micros().div_euclid(self.pane),
            Unit::Days { origin } => self.local_date(time).duration_since(EPOCH).as_hours() / 24 - origin,
            Unit::Months { origin } => {
                let date = self.local_date(time);
                (i64::from(date.year()) - 1970) * 12 + i64::from(date.month()) - 1 - origin
            }
        };
        let pane = units.div_euclid(self.pane);
        if self.pane_start(pane + 1) <= time {
            // Where clocks go back across a boundary, a time before it shows again after the next pane has begun.
            pane + 1
        } else if self.offset > Duration::ZERO && time < self.pane_start(pane) {
            // A boundary that the clocks skip comes as much later as they jump.
            pane - 1
        } else {
            pane
        }
    }

    /// The date on a local clock that is set back by the offset.
    fn local_date(&self, time: Timestamp) -> Date {
        let time = time.clamp(Timestamp::from_jiff(jiff::Timestamp::MIN), Timestamp::from_jiff(jiff::Timestamp::MAX));
        self.zone.to_datetime(time.to_jiff().unwrap_or(jiff::Timestamp::MAX)).saturating_sub(self.clock_offset()).date()
    }

    fn clock_offset(&self) -> SignedDuration {
        SignedDuration::from_micros(self.offset.as_micros())
    }

    pub fn pane_start(&self, pane: i64) -> Timestamp {
        let units = pane.saturating_mul(self.pane);
        let span = match self.unit {
            Unit::Micros { origin } => return origin.saturating_add(Duration::from_micros(units)),
            Unit::Days { origin } => Span::new().try_days(units + origin),
            Unit::Months { origin } => Span::new().try_months(units + origin),
        };
        let on_overflow = if pane < 0 { Date::MIN } else { Date::MAX };
        let date = span.map_or(on_overflow, |span| EPOCH.saturating_add(span));
        instant_of(DateTime::from(date).saturating_add(self.clock_offset()), &self.zone)
    }

    /// The earliest window that ends after the start of this pane.
    pub fn first_window_of(&self, pane: i64) -> i64 {
        pane.saturating_sub(self.size).div_euclid(self.slide).saturating_add(1)
    }

    pub fn panes_of(&self, window: i64) -> Range<i64> {
        let first = window.saturating_mul(self.slide);
        first..first.saturating_add(self.size)
    }

    /// How long after local midnight the first window starts on the day of `time`, if it does not start at midnight.
    /// The grid's own offset does not count.
    ///
    /// Windows of a fixed duration are aligned to local midnight on 1 January 1970, so they can miss midnight once the
    /// zone's UTC offset has changed. Returns `None` for calendar windows, and if the slide does not divide a day.
    pub fn offset_from_midnight(&self, time: Timestamp) -> Option<Duration> {
        let Unit::Micros { origin } = self.unit else { return None };
        let slide = self.pane * self.slide;
        let offset = i64::from(self.zone.to_offset(time.to_jiff().ok()?).seconds()) * MICROS_PER_SECOND;
        let misalignment = ((origin - self.offset).as_micros() + offset).rem_euclid(slide);
        (misalignment != 0 && MICROS_PER_DAY % slide == 0).then_some(Duration::from_micros(misalignment))
    }

    pub fn bounds(&self, window: i64) -> Range<Timestamp> {
        let panes = self.panes_of(window);
        self.pane_start(panes.start)..self.pane_start(panes.end)
    }
}

/// The instant of a local time. It is the first of two that show the same time, and later if the clocks skip the time.
fn instant_of(local: DateTime, zone: &TimeZone) -> Timestamp {
    let on_overflow = if local.date() < EPOCH { Timestamp::MIN } else { Timestamp::MAX };
    zone.to_timestamp(local).map_or(on_overflow, Timestamp::from_jiff)
}

fn greatest_common_divisor(a: i64, b: i64) -> i64 {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn first_window(size: &str, slide: &str, zone: &str, time: &str) -> [String; 2] {
        let grid = Grid::new(size.parse().unwrap(), slide.parse().unwrap(), &TimeZone::get(zone).unwrap()).unwrap();
        let pane = grid.pane_of(Timestamp::from_jiff(time.parse().unwrap()));
        let bounds = grid.bounds(grid.first_window_of(pane));
        [bounds.start.to_string(), bounds.end.to_string()]
    }

    #[test]
    fn fixed_windows_align_to_1970_in_the_zone() {
        let window = first_window("10m", "5m", "UTC", "2018-12-31T23:57:00Z");
        assert_eq!(window, ["2018-12-31T23:50:00Z", "2019-01-01T00:00:00Z"]);
        let window = first_window("1h", "1h", "Asia/Kolkata", "1969-12-31T10:00:00Z");
        assert_eq!(window, ["1969-12-31T09:30:00Z", "1969-12-31T10:30:00Z"]);
    }

    #[test]
    fn days_weeks_and_months_follow_the_calendar() {
        let short_day = first_window("1d", "1d", "America/Chicago", "2016-03-13T12:00:00Z");
        assert_eq!(short_day, ["2016-03-13T06:00:00Z", "2016-03-14T05:00:00Z"]);
        let week = first_window("1w", "1w", "UTC", "2016-03-13T12:00:00Z");
        assert_eq!(week, ["2016-03-07T00:00:00Z", "2016-03-14T00:00:00Z"]);
        let month = first_window("1mo", "1mo", "America/Chicago", "2016-03-01T03:00:00Z");
        assert_eq!(month, ["2016-02-01T06:00:00Z", "2016-03-01T06:00:00Z"]);
    }

    #[test]
    fn windows_that_miss_midnight_are_detected() {
        let minutes_off = |size: &str, zone: &str, day: &str| {
            let grid = Grid::new(size.parse().unwrap(), size.parse().unwrap(), &TimeZone::get(zone).unwrap()).unwrap();
            let time = Timestamp::from_jiff(format!("{day}T12:00:00Z").parse().unwrap());
            grid.offset_from_midnight(time).map(|misalignment| misalignment.as_secs() / 60)
        };
        assert_eq!(minutes_off("1h", "Asia/Singapore", "2025-01-15"), Some(30));
        assert_eq!(minutes_off("6h", "Europe/London", "2025-01-15"), Some(300));
        assert_eq!(minutes_off("6h", "America/New_York", "2025-07-15"), Some(60));
        for (size, zone) in
            [("6h", "Europe/London"), ("1h", "America/New_York"), ("1d", "Asia/Singapore"), ("7m", "UTC")]
        {
            assert_eq!(minutes_off(size, zone, "2025-07-15"), None, "{size} in {zone}");
        }
    }

    #[test]
    fn impossible_windows_are_refused() {
        for (size, slide) in [("5m", "10m"), ("0", "0"), ("1mo", "1d"), ("30d", "1s")] {
            assert!(Grid::new(size.parse().unwrap(), slide.parse().unwrap(), &TimeZone::UTC).is_err(), "{size}");
        }
    }
}

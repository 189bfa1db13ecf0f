//! A length of time in months, days and microseconds. Months and days follow the calendar.

use jiff::Span;
use jiff::tz::TimeZone;
use streamhost_data::time::{
    Duration, MICROS_PER_DAY, MICROS_PER_HOUR, MICROS_PER_MILLISECOND, MICROS_PER_MINUTE, MICROS_PER_SECOND, Timestamp,
};

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Interval {
    pub months: i32,
    pub days: i32,
    pub micros: i64,
}

impl Interval {
    const ZERO: Self = Self { months: 0, days: 0, micros: 0 };

    pub fn of_micros(micros: i64) -> Self {
        Self { micros, ..Self::ZERO }
    }

    /// One of a unit, which may be named in the plural.
    pub fn unit(name: &str) -> Option<Self> {
        Some(match name.trim_end_matches('s') {
            "year" => Self { months: 12, ..Self::ZERO },
            "quarter" => Self { months: 3, ..Self::ZERO },
            "month" => Self { months: 1, ..Self::ZERO },
            "week" => Self { days: 7, ..Self::ZERO },
            "day" => Self { days: 1, ..Self::ZERO },
            "hour" => Self::of_micros(MICROS_PER_HOUR),
            "minute" | "min" => Self::of_micros(MICROS_PER_MINUTE),
            "second" | "sec" => Self::of_micros(MICROS_PER_SECOND),
            "millisecond" => Self::of_micros(MICROS_PER_MILLISECOND),
            "microsecond" => Self::of_micros(1),
            _ => return None,
        })
    }

    /// Parses whole numbers with their units, such as `1 day 2 hours`.
    pub fn parse(text: &str) -> Option<Self> {
        let lower = text.to_lowercase();
        let mut words = lower.split_whitespace();
        let mut total = None;
        while let Some(count) = words.next() {
            let part = Self::unit(words.next()?)?.checked_mul(count.parse().ok()?)?;
            total = Some(part.checked_add(total.unwrap_or_default())?);
        }
        total
    }

    /// An interval is held in a column of decimals, with its three parts side by side.
    pub fn pack(self) -> i128 {
        i128::from(self.months) << 96
            | i128::from(self.days.cast_unsigned()) << 64
            | i128::from(self.micros.cast_unsigned())
    }

    pub fn unpack(packed: i128) -> Self {
        Self { months: (packed >> 96) as i32, days: (packed >> 64) as i32, micros: packed as i64 }
    }

    pub fn checked_add(self, other: Self) -> Option<Self> {
        Some(Self {
            months: self.months.checked_add(other.months)?,
            days: self.days.checked_add(other.days)?,
            micros: self.micros.checked_add(other.micros)?,
        })
    }

    pub fn checked_mul(self, factor: i64) -> Option<Self> {
        let times = |part: i32| i64::from(part).checked_mul(factor)?.try_into().ok();
        Some(Self { months: times(self.months)?, days: times(self.days)?, micros: self.micros.checked_mul(factor)? })
    }

    /// The length by which intervals are compared: a day has 24 hours, and a month 30 days.
    pub fn nominal_micros(self) -> i128 {
        (i128::from(self.months) * 30 + i128::from(self.days)) * i128::from(MICROS_PER_DAY) + i128::from(self.micros)
    }

    /// Adds the months and then the days. As in DuckDB, the rest comes last, or first if any part is negative.
    pub fn add_to(self, time: Timestamp, zone: &TimeZone) -> Option<Timestamp> {
        let rest = Duration::from_micros(self.micros);
        let rest_is_first = self.months < 0 || self.days < 0 || self.micros < 0;
        let mut time = if rest_is_first { time.saturating_add(rest) } else { time };
        for span in [Span::new().try_months(self.months).ok()?, Span::new().try_days(self.days).ok()?] {
            if !span.is_zero() {
                let local = zone.to_datetime(time.to_jiff().ok()?).checked_add(span).ok()?;
                time = Timestamp::from_jiff(zone.to_timestamp(local).ok()?);
            }
        }
        Some(if rest_is_first { time } else { time.saturating_add(rest) })
    }
}

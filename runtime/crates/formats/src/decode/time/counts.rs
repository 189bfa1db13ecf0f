//! Times that are written as a count, such as Unix seconds or a spreadsheet's days.

use std::ops::Range;

use streamhost_common::text::excerpt;
use streamhost_data::decimal::{DecimalText, drop_digits};
use streamhost_data::time::{MICROS_PER_DAY, MICROS_PER_SECOND};

use super::common_formats::{ParsedTime, is_packed_date};
use crate::decode::warnings::{Warning, Warnings};

/// As seconds these are before March 1973, and so are more likely days.
const DOUBTFUL_SECONDS: Range<i128> = 10_000..100_000_000;
/// In a spreadsheet these are the years 2000 to 2099. Counted from 1970, they are 2070 and later.
const SPREADSHEET_DAYS: Range<i128> = 36_526..73_051;
/// A spreadsheet counts from 1899-12-30.
const SPREADSHEET_DAYS_TO_1970: i128 = 25_569;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TimeUnit {
    Seconds,
    Millis,
    Micros,
    Nanos,
    /// Local days since 1970-01-01.
    Days,
    /// Local days since 1899-12-30.
    SpreadsheetDays,
}

/// Reads one field's counts, and notes what would make a user doubt the result.
#[derive(Default)]
pub struct CountReader {
    pub unit: Option<TimeUnit>,
    /// A bit for each unit that has been guessed since the last report.
    guessed_units: u8,
    /// A count that was probably not meant as it was read.
    doubtful: Option<String>,
}

impl CountReader {
    /// Returns `None` if the time is out of range.
    #[inline]
    pub fn read(&mut self, number: &DecimalText<'_>, text: &[u8]) -> Option<ParsedTime> {
        let whole = number.scaled(0)?.truncated;
        let unit = self.unit.unwrap_or_else(|| guess_unit(whole));
        let is_doubtful = match self.unit {
            None => DOUBTFUL_SECONDS.contains(&whole) || is_packed_date(text),
            Some(unit) => unit == TimeUnit::Days && SPREADSHEET_DAYS.contains(&whole),
        };
        if is_doubtful && self.doubtful.is_none() {
            self.doubtful = Some(excerpt(text));
        }
        // A count of zero is the same time in any unit.
        if self.unit.is_none() && whole != 0 {
            self.guessed_units |= 1 << unit as u8;
        }
        let scaled = |power: i64| number.scaled(power).map(|scaled| scaled.truncated);
        let micros_of_days = || Some(drop_digits(scaled(15)?.checked_mul(MICROS_PER_DAY.into())?, 15));
        let micros = match unit {
            TimeUnit::Seconds => scaled(6)?,
            TimeUnit::Millis => scaled(3)?,
            TimeUnit::Micros => whole,
            TimeUnit::Nanos => whole / 1_000,
            TimeUnit::Days => micros_of_days()?,
            // A spreadsheet saves 11:00 as .458333, so the result is rounded to a second.
            TimeUnit::SpreadsheetDays => {
                let since_1970 = micros_of_days()? - SPREADSHEET_DAYS_TO_1970 * i128::from(MICROS_PER_DAY);
                drop_digits(since_1970, 6) * i128::from(MICROS_PER_SECOND)
            }
        };
        let is_local = matches!(unit, TimeUnit::Days | TimeUnit::SpreadsheetDays);
        // Half the range leaves room to subtract an offset.
        let local = i64::try_from(micros).ok().filter(|micros| micros.unsigned_abs() < 1 << 62)?;
        Some(ParsedTime { local, offset: (!is_local).then_some(0) })
    }

    /// Reads a whole count of 9 to 16 digits as microseconds since 1970, unless it takes [`Self::read`] to tell.
    #[inline(always)]
    pub fn read_long(&mut self, count: i64, text: &[u8]) -> Option<i64> {
        let unit = match self.unit {
            Some(unit) => unit,
            None if is_packed_date(text) || i128::from(count) < DOUBTFUL_SECONDS.end => return None,
            None => {
                let unit = guess_unit(count.into());
                self.guessed_units |= 1 << unit as u8;
                unit
            }
        };
        match unit {
            TimeUnit::Seconds => count.checked_mul(MICROS_PER_SECOND),
            TimeUnit::Millis => count.checked_mul(1_000),
            TimeUnit::Micros => Some(count),
            TimeUnit::Nanos | TimeUnit::Days | TimeUnit::SpreadsheetDays => None,
        }
    }

    /// Warns of what has been noted since the last call.
    pub fn report(&mut self, warnings: &Warnings) {
        if let Some(count) = self.doubtful.take() {
            warnings.warn_once(Warning::DoubtfulCount, || match self.unit {
                Some(_) => format!("`{count}` is read as days since 1970; if it is a spreadsheet's, set `unit: spreadsheet`"),
                None => format!(
                    "`{count}` is read as a Unix time, but looks like a date or a count of days. Give the field a `unit` \
                     (`days`, `spreadsheet`, `s`, `ms`) or a `pattern` such as `%Y%m%d`"
                ),
            });
        }
        let guessed = std::mem::take(&mut self.guessed_units);
        if guessed != 0 && warnings.record_units(guessed).count_ones() > 1 {
            warnings.warn_once(Warning::MixedUnits, || {
                "its counts differ so much in size that they are read in different units. If all have the same, give \
                 the field a `unit`: `s`, `ms`, `us` or `ns`"
                    .into()
            });
        }
    }
}

/// The unit that puts a Unix time between the years 1973 and 5138. Smaller numbers are seconds too.
#[inline]
fn guess_unit(count: i128) -> TimeUnit {
    match count.unsigned_abs() {
        0..100_000_000_000 => TimeUnit::Seconds,
        100_000_000_000..100_000_000_000_000 => TimeUnit::Millis,
        100_000_000_000_000..100_000_000_000_000_000 => TimeUnit::Micros,
        _ => TimeUnit::Nanos,
    }
}

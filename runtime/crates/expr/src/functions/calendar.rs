//! The parts of a time, such as its month or its hour, in a time zone.

use jiff::ToSpan;
use jiff::civil::{Date, DateTime};
use jiff::tz::TimeZone;
use streamhost_data::time::{MICROS_PER_HOUR, MICROS_PER_MILLISECOND, MICROS_PER_MINUTE, MICROS_PER_SECOND, Timestamp};

/// A unit that times can be truncated to, and counted in.
#[derive(Clone, Copy)]
pub enum Unit {
    /// This many months, counted from January.
    Months(i8),
    /// From Monday.
    Week,
    Day,
    /// This many microseconds.
    Fixed(i64),
}

pub const UNITS: [(&str, Unit); 10] = [
    ("year", Unit::Months(12)),
    ("quarter", Unit::Months(3)),
    ("month", Unit::Months(1)),
    ("week", Unit::Week),
    ("day", Unit::Day),
    ("hour", Unit::Fixed(MICROS_PER_HOUR)),
    ("minute", Unit::Fixed(MICROS_PER_MINUTE)),
    ("second", Unit::Fixed(MICROS_PER_SECOND)),
    ("millisecond", Unit::Fixed(MICROS_PER_MILLISECOND)),
    ("microsecond", Unit::Fixed(1)),
];

/// Reads one part of a local time.
pub type Part = fn(DateTime) -> i64;

pub const PARTS: [(&str, Part); 16] = [
    ("year", |time| time.year().into()),
    ("isoyear", |time| time.iso_week_date().year().into()),
    ("quarter", |time| i64::from(time.month() + 2) / 3),
    ("month", |time| time.month().into()),
    ("week", |time| time.iso_week_date().week().into()),
    ("day", |time| time.day().into()),
    ("dow", |time| time.weekday().to_sunday_zero_offset().into()),
    ("dayofweek", |time| time.weekday().to_sunday_zero_offset().into()),
    ("isodow", |time| time.weekday().to_monday_one_offset().into()),
    ("doy", |time| time.day_of_year().into()),
    ("dayofyear", |time| time.day_of_year().into()),
    ("hour", |time| time.hour().into()),
    ("minute", |time| time.minute().into()),
    ("second", |time| time.second().into()),
    ("millisecond", |time| i64::from(time.second()) * 1_000 + i64::from(time.millisecond())),
    ("microsecond", |time| i64::from(time.second()) * MICROS_PER_SECOND + i64::from(time.subsec_nanosecond()) / 1_000),
];

/// `None` on the last days of the year 9999, which `jiff` cannot express in every zone.
pub fn local(time: Timestamp, zone: &TimeZone) -> Option<DateTime> {
    Some(zone.to_datetime(time.to_jiff().ok()?))
}

impl Unit {
    /// The start of the unit that holds a time.
    pub fn truncate(self, time: Timestamp, zone: &TimeZone) -> Option<Timestamp> {
        let date = local(time, zone)?.date();
        let first_day = match self {
            Self::Months(months) => Date::new(date.year(), date.month() - (date.month() - 1) % months, 1).ok()?,
            Self::Week => date.checked_sub(date.weekday().to_monday_zero_offset().days()).ok()?,
            Self::Day => date,
            Self::Fixed(micros) => {
                let offset = i64::from(zone.to_offset(time.to_jiff().ok()?).seconds()) * MICROS_PER_SECOND;
                return Some(Timestamp::from_micros(time.as_micros() - (time.as_micros() + offset).rem_euclid(micros)));
            }
        };
        zone.to_timestamp(first_day.into()).ok().map(Timestamp::from_jiff)
    }

    /// How many of the unit's boundaries lie between two times. Weeks are whole multiples of seven days instead.
    pub fn difference(self, from: Timestamp, to: Timestamp, zone: &TimeZone) -> Option<i64> {
        let days = || Some(local(to, zone)?.date().duration_since(local(from, zone)?.date()).as_hours() / 24);
        match self {
            Self::Months(months) => {
                let number =
                    |time: DateTime| (i64::from(time.year()) * 12 + i64::from(time.month()) - 1) / i64::from(months);
                Some(number(local(to, zone)?) - number(local(from, zone)?))
            }
            Self::Week => Some(days()? / 7),
            Self::Day => days(),
            Self::Fixed(micros) => Some((self.truncate(to, zone)? - self.truncate(from, zone)?).as_micros() / micros),
        }
    }
}

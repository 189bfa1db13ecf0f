//! Parses times from text.
//!
//! The common formats have hand-written parsers, and `jiff` parses the rest. Either gives a local time and perhaps a
//! UTC offset. If the text has no offset, the source's time zone supplies one.

mod common_formats;
mod counts;
mod pattern;
#[cfg(test)]
mod tests;
mod written;
mod zone;

use jiff::civil::{self, DateTime};
use jiff::fmt::temporal::Pieces;
use jiff::tz::{Offset, TimeZone};
use streamhost_common::text::excerpt;
use streamhost_data::decimal::DecimalText;
use streamhost_data::time::{Clock, MICROS_PER_DAY, MICROS_PER_SECOND, SystemClock, Timestamp};

use self::common_formats::{LastDate, ParsedTime};
use self::counts::CountReader;
pub use self::counts::TimeUnit;
use self::written::WrittenTime;
pub use self::written::{DateOrder, date_orders};
use self::zone::CachedZone;

const EPOCH: DateTime = civil::datetime(1970, 1, 1, 0, 0, 0, 0);
const IN_RANGE: &str = "a time in the years 1 to 9999";
const ANY_TIME: &str = "a time such as 2016-01-31T23:05:00, 01/31/2016 11:05:00 PM or a count since 1970 \
    (give the field a `pattern` for any other spelling)";

/// Parses a time in any of the built-in formats. `zone` applies if the text has no zone or offset of its own.
pub fn parse_time(text: &str, zone: &TimeZone) -> Result<Timestamp, String> {
    let time = TimeReader::new(zone.clone(), None).text(text.trim().as_bytes());
    time.map(Timestamp::from_micros)
        .map_err(|expected| format!("expected {expected}, found `{}`", excerpt(text.as_bytes())))
}

/// Reads the times of one field, as the microseconds that its column holds. An error says what was expected.
pub struct TimeReader {
    zone: CachedZone,
    pattern: Option<String>,
    pub(super) date_order: Option<DateOrder>,
    pub(super) counts: CountReader,
    last_date: LastDate,
}

impl TimeReader {
    /// With a `strftime` pattern, it reads only that format.
    pub fn new(zone: TimeZone, pattern: Option<String>) -> Self {
        Self {
            zone: CachedZone::new(zone),
            pattern,
            date_order: None,
            counts: CountReader::default(),
            last_date: LastDate::default(),
        }
    }

    pub(super) fn has_pattern(&self) -> bool {
        self.pattern.is_some()
    }

    #[inline(always)]
    pub fn text(&mut self, text: &[u8]) -> Result<i64, String> {
        let parsed = match &self.pattern {
            Some(pattern) => pattern::parse(pattern, text, &self.zone.zone)
                .map_err(|cause| format!("a time in the pattern `{pattern}` ({cause})"))?,
            None => match common_formats::iso(text, &mut self.last_date) {
                Some(parsed) => parsed,
                None => self.parse_other_formats(text)?,
            },
        };
        self.instant(parsed)
    }

    /// Reads a value that the format itself marks as a number. Unless the field has a pattern, it is a count.
    pub(super) fn number(&mut self, text: &[u8]) -> Result<i64, String> {
        match DecimalText::parse(text) {
            Some(number) if self.pattern.is_none() => {
                let parsed = self.counts.read(&number, text).ok_or(IN_RANGE)?;
                self.instant(parsed)
            }
            _ => self.text(text),
        }
    }

    #[inline(always)]
    fn instant(&mut self, parsed: ParsedTime) -> Result<i64, String> {
        let time = parsed.local - parsed.offset.unwrap_or_else(|| self.zone.offset(parsed.local));
        if Timestamp::from_micros(time).is_writable() { Ok(time) } else { Err(IN_RANGE.into()) }
    }

    #[inline(never)]
    fn parse_other_formats(&mut self, text: &[u8]) -> Result<ParsedTime, String> {
        if self.date_order != Some(DateOrder::DayFirst)
            && let Some(parsed) = common_formats::twelve_hour(text)
        {
            return Ok(parsed);
        }
        if self.counts.unit.is_none() && common_formats::is_packed_date(text) {
            return Err("a `pattern` such as `%Y%m%d`, or a `unit`, for digits that could be a date or a count".into());
        }
        if let Some(number) = DecimalText::parse(text) {
            return Ok(self.counts.read(&number, text).ok_or(IN_RANGE)?);
        }
        match written::parse(text, self.date_order) {
            Some(WrittenTime::Known(parsed)) => Ok(parsed),
            Some(WrittenTime::WithoutYear { month, day, time_of_day }) => in_latest_year(|year| {
                let start = common_formats::date(year.into(), month, day).ok_or(ANY_TIME)?;
                Ok(ParsedTime { local: start + time_of_day.local, ..time_of_day })
            }),
            Some(WrittenTime::Ambiguous { patterns: [day_first, month_first] }) => {
                Err(format!("a `pattern` that says which number is the day, `{day_first}` or `{month_first}`"))
            }
            None => parse_rare_iso(text).map_err(|_| ANY_TIME.into()),
        }
    }
}

/// Completes a time that has no year, with the latest year that puts it at most two days ahead of the clock. Those days
/// allow for any zone, and for a writer whose clock is fast.
fn in_latest_year(mut in_year: impl FnMut(i16) -> Result<ParsedTime, String>) -> Result<ParsedTime, String> {
    let limit = SystemClock.now().as_micros() + 2 * MICROS_PER_DAY;
    let last_year = EPOCH.saturating_add(jiff::SignedDuration::from_micros(limit)).year();
    // 29 February can be eight years back.
    let mut candidates = (last_year - 8..=last_year).rev().filter_map(|year| in_year(year).ok());
    candidates.find(|time| time.local <= limit).map_or_else(|| in_year(last_year), Ok)
}

/// The rest of ISO 8601 and RFC 9557, such as `20160131T230500Z` or a zone's name in brackets.
fn parse_rare_iso(text: &[u8]) -> Result<ParsedTime, jiff::Error> {
    let pieces = Pieces::parse(text)?;
    let local = pieces.date().to_datetime(pieces.time().unwrap_or_default());
    let offset = pieces.to_numeric_offset();
    let zone = if offset.is_none() { pieces.to_time_zone()? } else { None };
    Ok(from_parts(local, offset, zone))
}

/// An explicit offset wins over a zone.
fn from_parts(local: DateTime, offset: Option<Offset>, zone: Option<TimeZone>) -> ParsedTime {
    let local = local.duration_since(EPOCH).as_nanos().div_euclid(1_000) as i64;
    let offset = match offset {
        Some(offset) => Some(micros(offset)),
        None => zone.map(|zone| CachedZone::new(zone).offset(local)),
    };
    ParsedTime { local, offset }
}

fn micros(offset: Offset) -> i64 {
    i64::from(offset.seconds()) * MICROS_PER_SECOND
}

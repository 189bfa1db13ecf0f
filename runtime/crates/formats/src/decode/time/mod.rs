//! Parses times from text.
//!
//! The common formats have hand-written parsers, and `jiff` parses the rest. Either gives a local time and perhaps a
//! UTC offset. If the text has no offset, the source's time zone supplies one.

mod common_formats;
#[cfg(test)]
mod tests;
mod zone;

use jiff::civil::{self, DateTime};
use jiff::fmt::strtime;
use jiff::fmt::temporal::Pieces;
use jiff::tz::{Offset, TimeZone};
use streamhost_common::text::{excerpt, printable};
use streamhost_data::time::{MICROS_PER_SECOND, Timestamp};

use self::common_formats::{LastDate, ParsedTime};
use self::zone::CachedZone;
use super::number::Decimal;

const EPOCH: DateTime = civil::datetime(1970, 1, 1, 0, 0, 0, 0);
const IN_RANGE: &str = "a time in the years 1 to 9999";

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
    last_date: LastDate,
}

impl TimeReader {
    pub fn new(zone: TimeZone, pattern: Option<String>) -> Self {
        Self { zone: CachedZone::new(zone), pattern, last_date: LastDate::default() }
    }

    pub fn has_pattern(&self) -> bool {
        self.pattern.is_some()
    }

    #[inline(always)]
    pub fn text(&mut self, text: &[u8]) -> Result<i64, String> {
        let parsed = match &self.pattern {
            Some(pattern) => parse_with_pattern(pattern, text)
                .map_err(|cause| format!("a time in the pattern `{pattern}` ({})", excerpt_of(&cause)))?,
            None => match common_formats::iso(text, &mut self.last_date) {
                Some(parsed) => parsed,
                None => parse_other_formats(text)?,
            },
        };
        let offset = parsed.offset.unwrap_or_else(|| self.zone.offset(parsed.local));
        in_range(parsed.local - offset)
    }

    /// Reads a value that the format itself marks as a number. Unless the field has a pattern, it is a Unix time.
    pub fn number(&mut self, text: &[u8]) -> Result<i64, String> {
        match Decimal::parse(text) {
            Some(number) if self.pattern.is_none() => in_range(since_epoch(&number).ok_or(IN_RANGE)?),
            _ => self.text(text),
        }
    }
}

#[inline]
fn in_range(time: i64) -> Result<i64, String> {
    if Timestamp::from_micros(time).is_writable() { Ok(time) } else { Err(IN_RANGE.into()) }
}

/// Shortens an error from `jiff` and makes it printable, because it may quote the record.
fn excerpt_of(cause: &jiff::Error) -> String {
    printable(&cause.to_string().chars().take(200).collect::<String>()).into_owned()
}

#[inline(never)]
fn parse_other_formats(text: &[u8]) -> Result<ParsedTime, &'static str> {
    if let Some(parsed) = common_formats::twelve_hour(text) {
        return Ok(parsed);
    }
    if common_formats::is_packed_date(text) {
        return Err("a `pattern` such as `%Y%m%d` for digits that could be a date or a count since 1970");
    }
    if let Some(number) = Decimal::parse(text) {
        return Ok(ParsedTime { local: since_epoch(&number).ok_or(IN_RANGE)?, offset: Some(0) });
    }
    parse_rare_iso(text).map_err(|_| {
        "a time such as 2016-01-31T23:05:00, 01/31/2016 11:05:00 PM or a count since 1970 \
         (give the field a `pattern` for any other spelling)"
    })
}

/// Converts a Unix time to microseconds. Its unit, from seconds to nanoseconds, is the one that puts it between the
/// years 1973 and 5138. Smaller numbers are seconds too.
fn since_epoch(number: &Decimal<'_>) -> Option<i64> {
    let power = match number.scaled(-11)?.integer.unsigned_abs() {
        0 => 6,
        1..1_000 => 3,
        1_000..1_000_000 => 0,
        _ => -3,
    };
    number.scaled(power).map(|scaled| scaled.integer).filter(|time| Timestamp::from_micros(*time).is_writable())
}

/// The rest of ISO 8601 and RFC 9557, such as `20160131T230500Z` or a zone's name in brackets.
fn parse_rare_iso(text: &[u8]) -> Result<ParsedTime, jiff::Error> {
    let pieces = Pieces::parse(text)?;
    let local = pieces.date().to_datetime(pieces.time().unwrap_or_default());
    let offset = pieces.to_numeric_offset();
    let zone = if offset.is_none() { pieces.to_time_zone()? } else { None };
    Ok(from_parts(local, offset, zone))
}

#[inline(never)]
fn parse_with_pattern(pattern: &str, text: &[u8]) -> Result<ParsedTime, jiff::Error> {
    let parts = strtime::parse(pattern, text)?;
    if let Some(instant) = parts.timestamp() {
        return Ok(ParsedTime { local: instant.as_microsecond(), offset: Some(0) });
    }
    let local = parts.to_datetime()?;
    let zone = parts.iana_time_zone().map(TimeZone::get).transpose()?;
    Ok(from_parts(local, parts.offset(), zone))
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

//! Parses a time by a `strftime` pattern. It adds to `jiff`'s parser: `%Z` is read, `%Y` needs four digits, a missing year
//! is supplied, and a year or a month alone stands for its first day.

use jiff::civil::DateTime;
use jiff::fmt::strtime::BrokenDownTime;
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};
use streamhost_common::text::{excerpt, printable};

use super::common_formats::{self, ParsedTime};
use super::{from_parts, in_latest_year};

pub fn parse(pattern: &str, text: &[u8], zone: &TimeZone) -> Result<ParsedTime, String> {
    let Parsed { mut parts, zone_name } = parse_parts(pattern, text)?;
    if let Some(instant) = parts.timestamp() {
        return Ok(ParsedTime { local: instant.as_microsecond(), offset: Some(0) });
    }
    let weeks = [parts.iso_week(), parts.sunday_based_week(), parts.monday_based_week()];
    let names_day = parts.day().is_some() || parts.day_of_year().is_some() || weeks.iter().any(Option::is_some);
    if parts.year().is_some() && !names_day && parts.hour().is_none() {
        parts.set_month(parts.month().or(Some(1))).and_then(|()| parts.set_day(Some(1))).map_err(describe)?;
    }
    let complete = |parts: &BrokenDownTime| {
        let local = parts.to_datetime().map_err(describe)?;
        let own_zone = parts.iana_time_zone().map(TimeZone::get).transpose().map_err(describe)?;
        match zone_name {
            Some(name) => in_named_zone(local, name, zone),
            None => Ok(from_parts(local, parts.offset(), own_zone)),
        }
    };
    match parts.year() {
        Some(year @ 0..1000) if memchr::memmem::find(text, format!("{year:04}").as_bytes()).is_none() => {
            Err("`%Y` needs four digits; a year of two is `%y`".into())
        }
        None if parts.iso_week_year().is_none() => in_latest_year(|year| {
            parts.set_year(Some(year)).map_err(describe)?;
            complete(&parts)
        }),
        _ => complete(&parts),
    }
}

struct Parsed<'a> {
    parts: BrokenDownTime,
    /// What stands for `%Z`.
    zone_name: Option<&'a [u8]>,
}

fn parse_parts<'a>(pattern: &str, text: &'a [u8]) -> Result<Parsed<'a>, String> {
    let Some((before, after)) = split_at_zone(pattern) else {
        return Ok(Parsed { parts: BrokenDownTime::parse(pattern, text).map_err(describe)?, zone_name: None });
    };
    let (_, start) = BrokenDownTime::parse_prefix(before, text).map_err(describe)?;
    let is_of_name = |byte: &&u8| byte.is_ascii_alphanumeric() || b"+-:/_".contains(byte);
    let end = start + text[start..].iter().take_while(is_of_name).count();
    let parts = BrokenDownTime::parse([before, "Z", after].concat(), [&text[..start], b"Z", &text[end..]].concat());
    Ok(Parsed { parts: parts.map_err(describe)?, zone_name: Some(&text[start..end]) })
}

/// The pattern before and after its `%Z`, if it has one.
fn split_at_zone(pattern: &str) -> Option<(&str, &str)> {
    let mut at = 0;
    loop {
        at += pattern.get(at..)?.find('%')?;
        if let Some(after) = pattern[at..].strip_prefix("%Z") {
            return Some((&pattern[..at], after));
        }
        at += if pattern[at..].starts_with("%%") { 2 } else { 1 };
    }
}

/// Applies what stands for `%Z`. An abbreviation must be one of the pipeline's own zone, since `CST` or `IST` means
/// different things in different places.
fn in_named_zone(local: DateTime, name: &[u8], own_zone: &TimeZone) -> Result<ParsedTime, String> {
    if let Some(offset) = common_formats::offset(name) {
        return Ok(ParsedTime { offset: Some(offset), ..from_parts(local, None, None) });
    }
    let text = String::from_utf8_lossy(name);
    if let Some(offset) = offset_abbreviated_as(&text, local, own_zone) {
        return Ok(from_parts(local, Some(offset), None));
    }
    match TimeZone::get(&text) {
        Ok(zone) if text.contains('/') => Ok(from_parts(local, None, Some(zone))),
        _ => Err(format!(
            "`{}` is not UTC, an offset, a zone's name, or the pipeline's zone at that time",
            excerpt(name)
        )),
    }
}

fn offset_abbreviated_as(abbreviation: &str, local: DateTime, zone: &TimeZone) -> Option<Offset> {
    let candidates = match zone.to_ambiguous_timestamp(local).offset() {
        AmbiguousOffset::Unambiguous { offset } => [offset; 2],
        AmbiguousOffset::Gap { before, after } | AmbiguousOffset::Fold { before, after } => [before, after],
    };
    candidates.into_iter().find(|offset| {
        offset.to_timestamp(local).is_ok_and(|instant| zone.to_offset_info(instant).abbreviation() == abbreviation)
    })
}

/// Shortens an error from `jiff` and makes it printable, because it may quote the record.
fn describe(cause: jiff::Error) -> String {
    printable(&cause.to_string().chars().take(200).collect::<String>()).into_owned()
}

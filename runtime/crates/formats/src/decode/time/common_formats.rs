//! Hand-written parsers for the common time formats. They need to be fast, because every record has a time.

use streamhost_data::time::{MICROS_PER_DAY, MICROS_PER_HOUR, MICROS_PER_MINUTE, MICROS_PER_SECOND};

/// A time as it was written, in microseconds.
#[derive(Clone, Copy)]
pub struct ParsedTime {
    /// The local time, counted from 1970-01-01T00:00 local time.
    pub local: i64,
    /// How far local time is ahead of UTC, if the text says.
    pub offset: Option<i64>,
}

/// The last date that [`iso`] parsed. Consecutive records mostly have the same date.
pub struct LastDate {
    text: [u8; 10],
    start: i64,
}

impl Default for LastDate {
    fn default() -> Self {
        Self { text: *b"1970-01-01", start: 0 }
    }
}

/// Parses `2016-01-31`, optionally followed by `T23:05`, `:00`, `.123` and a zone.
#[inline(always)]
pub fn iso(text: &[u8], last_date: &mut LastDate) -> Option<ParsedTime> {
    let (date_text, rest) = text.split_first_chunk()?;
    if *date_text != last_date.text {
        let &[y0, y1, y2, y3, b'-', m0, m1, b'-', d0, d1] = date_text else { return None };
        let start = date(two_digits(y0, y1)? * 100 + two_digits(y2, y3)?, two_digits(m0, m1)?, two_digits(d0, d1)?)?;
        *last_date = LastDate { text: *date_text, start };
    }
    let date = last_date.start;
    if let Some(ParsedTime { local, offset }) = usual_time_of_day(rest) {
        return Some(ParsedTime { local: date + local, offset });
    }
    let &[b'T' | b't' | b' ', h0, h1, ref rest @ ..] = rest else {
        return rest.is_empty().then_some(ParsedTime { local: date, offset: None });
    };
    let hour = two_digits(h0, h1).filter(|hour| *hour < 24)?;
    let (within_hour, rest) = within_hour(rest)?;
    let offset = if rest.is_empty() { None } else { Some(offset(rest.trim_ascii_start())?) };
    Some(ParsedTime { local: date + hour * MICROS_PER_HOUR + within_hour, offset })
}

/// A shortcut for `T23:05:00`, optionally followed by `.123` and `Z`. It checks and converts six digits at once.
#[inline(always)]
fn usual_time_of_day(text: &[u8]) -> Option<ParsedTime> {
    const PATTERN: u64 = u64::from_le_bytes(*b"00:00:00");
    // Adding these sets the top bit of any byte that is above its limit: 2 or 5 for tens, 9 for ones and 0 for a colon.
    const LIMITS: u64 = u64::from_le_bytes([0x7d, 0x76, 0x7f, 0x7a, 0x76, 0x7f, 0x7a, 0x76]);
    const TOP_BITS: u64 = u64::from_le_bytes([0x80; 8]);

    let [b'T' | b' ', rest @ ..] = text else { return None };
    let (clock, rest) = rest.split_first_chunk()?;
    let digits = u64::from_le_bytes(*clock) ^ PATTERN;
    if (digits | digits.wrapping_add(LIMITS)) & TOP_BITS != 0 {
        return None;
    }
    let [hour, _, _, minute, _, _, second, _] = (digits * 10 + (digits >> 8)).to_le_bytes().map(i64::from);
    let (millis, rest) = match *rest {
        [b'.', hundreds, tens, ones, ref rest @ ..] => {
            (two_digits(hundreds, tens)? * 10 + two_digits(b'0', ones)?, rest)
        }
        _ => (0, rest),
    };
    let offset = match rest {
        [] => None,
        [b'Z'] => Some(0),
        _ => return None,
    };
    let local = (hour * 3_600 + minute * 60 + second) * MICROS_PER_SECOND + millis * 1_000;
    (hour < 24).then_some(ParsedTime { local, offset })
}

/// Parses `01/31/2016 11:05:00 PM`. The month always comes first.
pub fn twelve_hour(text: &[u8]) -> Option<ParsedTime> {
    let (month, rest) = short_number(text)?;
    let (day, rest) = short_number(rest.strip_prefix(b"/")?)?;
    let &[b'/', y0, y1, y2, y3, b' ', ref rest @ ..] = rest else { return None };
    let date = date(two_digits(y0, y1)? * 100 + two_digits(y2, y3)?, month, day)?;
    let (hour, rest) = short_number(rest).filter(|(hour, _)| (1..=12).contains(hour))?;
    let (within_hour, rest) = within_hour(rest)?;
    let half = match rest.trim_ascii_start() {
        [b'A' | b'a', b'M' | b'm'] => 0,
        [b'P' | b'p', b'M' | b'm'] => 12,
        _ => return None,
    };
    Some(ParsedTime { local: date + (hour % 12 + half) * MICROS_PER_HOUR + within_hour, offset: None })
}

/// Whether the text looks like `20160131`, `201601312305` or `20160131230500`. As Unix times these would be
/// in 1970, 1976 and 2608, which is hardly ever what was meant.
pub fn is_packed_date(text: &[u8]) -> bool {
    let &[y0, y1, y2, y3, m0, m1, d0, d1, ref rest @ ..] = text else { return false };
    let date = || date(two_digits(y0, y1)? * 100 + two_digits(y2, y3)?, two_digits(m0, m1)?, two_digits(d0, d1)?);
    matches!(rest.len(), 0 | 4 | 6)
        && matches!(&[y0, y1], b"19" | b"20")
        && rest.iter().all(u8::is_ascii_digit)
        && date().is_some()
}

/// Parses `:05`, optionally followed by `:00` and a fraction, and returns the microseconds and the remaining text.
/// Digits past the microsecond are dropped, and a leap second is read as the second before it.
#[inline(always)]
pub fn within_hour(text: &[u8]) -> Option<(i64, &[u8])> {
    let &[b':', m0, m1, ref rest @ ..] = text else { return None };
    let mut time = two_digits(m0, m1).filter(|minute| *minute < 60)? * MICROS_PER_MINUTE;
    let &[b':', s0, s1, ref rest @ ..] = rest else { return Some((time, rest)) };
    time += two_digits(s0, s1).filter(|second| *second <= 60)?.min(59) * MICROS_PER_SECOND;
    let [b'.' | b',', fraction @ ..] = rest else { return Some((time, rest)) };
    let mut length = 0;
    while let Some(digit @ b'0'..=b'9') = fraction.get(length) {
        time += i64::from(digit - b'0') * [100_000, 10_000, 1_000, 100, 10, 1].get(length).unwrap_or(&0);
        length += 1;
    }
    (length > 0).then(|| (time, &fraction[length..]))
}

#[inline]
pub fn offset(text: &[u8]) -> Option<i64> {
    let (sign, hours, minutes) = match *text {
        [b'Z' | b'z'] | [b'U', b'T', b'C'] | [b'G', b'M', b'T'] => return Some(0),
        [sign, h0, h1] => (sign, two_digits(h0, h1)?, 0),
        [sign, h0, h1, b':', m0, m1] | [sign, h0, h1, m0, m1] => (sign, two_digits(h0, h1)?, two_digits(m0, m1)?),
        _ => return None,
    };
    if hours >= 24 || minutes >= 60 {
        return None;
    }
    let size = hours * MICROS_PER_HOUR + minutes * MICROS_PER_MINUTE;
    match sign {
        b'+' => Some(size),
        b'-' => Some(-size),
        _ => None,
    }
}

/// The start of a day in microseconds since 1970, or `None` if there is no such date.
#[inline(always)]
pub fn date(year: i64, month: i64, day: i64) -> Option<i64> {
    let days_in_month = match month {
        2 => 28 + i64::from(year % 4 == 0 && (year % 100 != 0 || year % 400 == 0)),
        4 | 6 | 9 | 11 => 30,
        1..=12 => 31,
        _ => return None,
    };
    if year < 1 || !(1..=days_in_month).contains(&day) {
        return None;
    }
    // Counting years from March puts the leap day last.
    let (year, month) = if month > 2 { (year as u32, month as u32 - 3) } else { (year as u32 - 1, month as u32 + 9) };
    let days = year * 365 + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5;
    Some((i64::from(days) + day - 719_469) * MICROS_PER_DAY)
}

#[inline]
fn two_digits(tens: u8, ones: u8) -> Option<i64> {
    let (tens, ones) = (tens.wrapping_sub(b'0'), ones.wrapping_sub(b'0'));
    (tens < 10 && ones < 10).then(|| i64::from(tens) * 10 + i64::from(ones))
}

/// Parses one or two digits, and returns their value and the remaining text.
fn short_number(text: &[u8]) -> Option<(i64, &[u8])> {
    match *text {
        [tens, ones @ b'0'..=b'9', ref rest @ ..] => Some((two_digits(tens, ones)?, rest)),
        [ones, ref rest @ ..] => Some((two_digits(b'0', ones)?, rest)),
        [] => None,
    }
}

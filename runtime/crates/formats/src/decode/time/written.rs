//! Parses dates as people and logs write them, such as `15.03.2024`, `15 Mar 2024` and `01/May/2024:10:05:03 +0000`.

use streamhost_data::time::MICROS_PER_HOUR;

use super::common_formats::{ParsedTime, date, offset, within_hour};

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// How to read a date such as `03/04/2024`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DateOrder {
    DayFirst,
    MonthFirst,
}

pub enum WrittenTime {
    Known(ParsedTime),
    /// As in a syslog. `time_of_day` is counted from midnight.
    WithoutYear {
        month: i64,
        day: i64,
        time_of_day: ParsedTime,
    },
    /// The day and the month cannot be told apart. These patterns are the two readings.
    Ambiguous {
        patterns: [String; 2],
    },
}

/// The text that has not been read yet.
struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    fn take_while(&mut self, wanted: impl Fn(&u8) -> bool) -> &'a [u8] {
        let (taken, rest) = self.0.split_at(self.0.iter().take_while(|byte| wanted(byte)).count());
        self.0 = rest;
        taken
    }

    /// Takes a number if it has one of these counts of digits.
    fn number(&mut self, lengths: &[usize]) -> Option<i64> {
        let mut ahead = Self(self.0);
        let digits = ahead.take_while(u8::is_ascii_digit);
        lengths.contains(&digits.len()).then(|| {
            *self = ahead;
            digits.iter().fold(0, |number, digit| number * 10 + i64::from(digit - b'0'))
        })
    }

    /// Takes one of the names, or at least three letters of its start, and returns its position from 1.
    fn name(&mut self, names: &[&str]) -> Option<i64> {
        let mut ahead = Self(self.0);
        let word = ahead.take_while(u8::is_ascii_alphabetic);
        let is_start_of =
            |name: &&str| name.as_bytes().get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word));
        let position = names.iter().position(is_start_of).filter(|_| word.len() >= 3)?;
        *self = ahead;
        Some(position as i64 + 1)
    }

    fn separators(&mut self, allowed: &[u8]) -> Option<u8> {
        self.take_while(|byte| allowed.contains(byte)).first().copied()
    }
}

/// A date of two numbers and then the year.
struct NumericDate {
    first: i64,
    second: i64,
    year: i64,
    separator: u8,
}

impl NumericDate {
    fn take(cursor: &mut Cursor<'_>) -> Option<Self> {
        let mut ahead = Cursor(cursor.0);
        let first = ahead.number(&[1, 2])?;
        let separator = ahead.separators(b"/.-")?;
        let second = ahead.number(&[1, 2])?;
        ahead.separators(&[separator])?;
        let year = ahead.number(&[4])?;
        *cursor = ahead;
        Some(Self { first, second, year, separator })
    }

    fn start(&self, order: DateOrder) -> Option<i64> {
        match order {
            DateOrder::DayFirst => date(self.year, self.second, self.first),
            DateOrder::MonthFirst => date(self.year, self.first, self.second),
        }
    }

    /// `time_text` is what follows the date.
    fn patterns(&self, time_text: &[u8]) -> [String; 2] {
        let mark = char::from(self.separator);
        let time = ["", " %H:%M", " %H:%M:%S"][time_text.iter().filter(|byte| **byte == b':').count().min(2)];
        [format!("%d{mark}%m{mark}%Y{time}"), format!("%m{mark}%d{mark}%Y{time}")]
    }
}

/// The orders in which the text is a date, if its order is in question at all. With points, the day is always first.
pub fn date_orders(text: &str) -> &'static [DateOrder] {
    use DateOrder::{DayFirst, MonthFirst};
    let Some(date) = NumericDate::take(&mut Cursor(text.as_bytes())).filter(|date| date.separator != b'.') else {
        return &[];
    };
    match (date.start(DayFirst), date.start(MonthFirst)) {
        (Some(_), Some(_)) => &[DayFirst, MonthFirst],
        (Some(_), None) => &[DayFirst],
        (None, Some(_)) => &[MonthFirst],
        (None, None) => &[],
    }
}

pub fn parse(text: &[u8], order: Option<DateOrder>) -> Option<WrittenTime> {
    let cursor = &mut Cursor(text);
    if cursor.name(&WEEKDAYS).is_some() {
        cursor.separators(b", ")?;
    }
    let start = if let Some(date) = NumericDate::take(cursor) {
        let order = if date.separator == b'.' { Some(DateOrder::DayFirst) } else { order };
        match order {
            Some(order) => date.start(order)?,
            None => return Some(WrittenTime::Ambiguous { patterns: date.patterns(cursor.0) }),
        }
    } else if let Some(year) = cursor.number(&[4]) {
        let separator = cursor.separators(b"/.-")?;
        let month = cursor.number(&[1, 2]).or_else(|| cursor.name(&MONTHS))?;
        cursor.separators(&[separator])?;
        date(year, month, cursor.number(&[1, 2])?)?
    } else if let Some(day) = cursor.number(&[1, 2]) {
        cursor.separators(b"/.- ")?;
        let month = cursor.name(&MONTHS)?;
        cursor.separators(b"/.-, ")?;
        date(cursor.number(&[4])?, month, day)?
    } else {
        let month = cursor.name(&MONTHS)?;
        cursor.separators(b". ")?;
        let day = cursor.number(&[1, 2])?;
        let before_year = cursor.0;
        cursor.separators(b", ")?;
        match cursor.number(&[4]) {
            Some(year) => date(year, month, day)?,
            None => return Some(WrittenTime::WithoutYear { month, day, time_of_day: time_of_day(before_year)? }),
        }
    };
    let ParsedTime { local, offset } = time_of_day(cursor.0)?;
    Some(WrittenTime::Known(ParsedTime { local: start + local, offset }))
}

/// Parses what follows a date: nothing, or a separator and `9:05`, then optionally `:00`, `PM` and an offset.
fn time_of_day(text: &[u8]) -> Option<ParsedTime> {
    if text.is_empty() {
        return Some(ParsedTime { local: 0, offset: None });
    }
    let mut cursor = Cursor(text);
    cursor.separators(b"T:, ")?;
    let hour = cursor.number(&[1, 2]).filter(|hour| *hour < 24)?;
    let (within_hour, rest) = within_hour(cursor.0)?;
    // Recent versions of Unicode's locale data put a narrow space before AM and PM.
    let rest = rest.strip_prefix("\u{202f}".as_bytes()).unwrap_or(rest).trim_ascii_start();
    let (hour, rest) = match rest {
        [b'A' | b'a', b'M' | b'm', rest @ ..] if (1..=12).contains(&hour) => (hour % 12, rest),
        [b'P' | b'p', b'M' | b'm', rest @ ..] if (1..=12).contains(&hour) => (hour % 12 + 12, rest),
        _ => (hour, rest),
    };
    let offset = if rest.is_empty() { None } else { Some(offset(rest.trim_ascii_start())?) };
    Some(ParsedTime { local: hour * MICROS_PER_HOUR + within_hour, offset })
}

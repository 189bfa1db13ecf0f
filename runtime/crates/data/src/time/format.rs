//! Formats timestamps as text.

use jiff::tz::TimeZone;
use jiff::{ToSpan, civil};

use super::{MICROS_PER_DAY, MICROS_PER_HOUR, MICROS_PER_MILLISECOND, MICROS_PER_MINUTE, MICROS_PER_SECOND, Timestamp};

/// Writes timestamps as RFC 3339 in UTC. Consecutive rows usually share a day, so the last date's text is cached.
#[derive(Default)]
pub struct TimeWriter {
    day: Option<i64>,
    date: Vec<u8>,
}

impl TimeWriter {
    #[inline]
    pub fn write(&mut self, time: Timestamp, out: &mut Vec<u8>) {
        let writable = Timestamp::WRITABLE;
        let time = time.as_micros().clamp(writable.start.as_micros(), writable.end.as_micros() - 1);
        let day = time.div_euclid(MICROS_PER_DAY);
        let time_of_day = time.rem_euclid(MICROS_PER_DAY);
        if self.day != Some(day) {
            self.day = Some(day);
            self.date = civil::date(1970, 1, 1).saturating_add(day.days()).to_string().into_bytes();
        }
        out.extend_from_slice(&self.date);
        let digits = |number: i64| [b'0' + (number / 10) as u8, b'0' + (number % 10) as u8];
        let hour = digits(time_of_day / MICROS_PER_HOUR);
        let minute = digits(time_of_day / MICROS_PER_MINUTE % 60);
        let second = digits(time_of_day / MICROS_PER_SECOND % 60);
        out.extend_from_slice(&[b'T', hour[0], hour[1], b':', minute[0], minute[1], b':', second[0], second[1]]);
        let micros = time_of_day % MICROS_PER_SECOND;
        let [high, middle, low] = [micros / 10_000, micros / 100 % 100, micros % 100].map(digits);
        let fraction = [b'.', high[0], high[1], middle[0], middle[1], low[0], low[1]];
        match micros {
            0 => {}
            _ if micros % MICROS_PER_MILLISECOND == 0 => out.extend_from_slice(&fraction[..4]),
            _ => out.extend_from_slice(&fraction),
        }
        out.push(b'Z');
    }
}

/// Formats a timestamp in a time zone with a `strftime` pattern.
pub fn strftime(pattern: &str, time: Timestamp, zone: &TimeZone) -> Result<String, jiff::Error> {
    jiff::fmt::strtime::format(pattern, &time.to_jiff()?.to_zoned_datetime(zone.clone()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_jiff() {
        let mut random = fastrand::Rng::with_seed(1);
        let micros = Timestamp::WRITABLE.start.as_micros()..Timestamp::WRITABLE.end.as_micros() - 2 * MICROS_PER_DAY;
        for _ in 0..2_000 {
            let time = Timestamp::from_micros(random.i64(micros.clone()));
            assert_eq!(Timestamp::from_jiff(time.to_string().parse().unwrap()), time);
        }
    }
}

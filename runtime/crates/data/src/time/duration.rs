//! A signed duration with microsecond precision.

use std::fmt;
use std::ops::{Add, AddAssign, Div, Mul, Sub};

use serde::{Deserialize, Serialize};

use super::{MICROS_PER_DAY, MICROS_PER_HOUR, MICROS_PER_MILLISECOND, MICROS_PER_MINUTE, MICROS_PER_SECOND};

/// Microseconds, serialized as that number. It is signed, so any two timestamps have a difference.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
#[repr(transparent)]
pub struct Duration(i64);

impl Duration {
    pub const ZERO: Self = Self(0);

    #[inline]
    pub const fn from_micros(micros: i64) -> Self {
        Self(micros)
    }

    #[inline]
    pub const fn from_millis(millis: i64) -> Self {
        Self(millis * MICROS_PER_MILLISECOND)
    }

    #[inline]
    pub const fn from_secs(seconds: i64) -> Self {
        Self(seconds * MICROS_PER_SECOND)
    }

    #[inline]
    pub const fn from_mins(minutes: i64) -> Self {
        Self(minutes * MICROS_PER_MINUTE)
    }

    #[inline]
    pub const fn from_hours(hours: i64) -> Self {
        Self(hours * MICROS_PER_HOUR)
    }

    /// Days of 24 hours. For days of the calendar, see [`super::Period`].
    #[inline]
    pub const fn from_days(days: i64) -> Self {
        Self(days * MICROS_PER_DAY)
    }

    /// Rounds toward zero, and saturates.
    #[inline]
    pub const fn from_secs_f64(seconds: f64) -> Self {
        Self((seconds * MICROS_PER_SECOND as f64) as i64)
    }

    #[inline]
    pub const fn as_micros(self) -> i64 {
        self.0
    }

    /// Rounds toward zero.
    #[inline]
    pub const fn as_millis(self) -> i64 {
        self.0 / MICROS_PER_MILLISECOND
    }

    /// Rounds toward zero.
    #[inline]
    pub const fn as_secs(self) -> i64 {
        self.0 / MICROS_PER_SECOND
    }

    #[inline]
    pub const fn as_secs_f64(self) -> f64 {
        self.0 as f64 / MICROS_PER_SECOND as f64
    }

    /// Rounds toward zero, and saturates.
    #[inline]
    pub fn from_std(duration: std::time::Duration) -> Self {
        Self(duration.as_micros().try_into().unwrap_or(i64::MAX))
    }

    /// A negative duration becomes zero.
    #[inline]
    pub fn to_std(self) -> std::time::Duration {
        std::time::Duration::from_micros(self.0.max(0).unsigned_abs())
    }

    #[inline]
    pub const fn saturating_mul(self, factor: i64) -> Self {
        Self(self.0.saturating_mul(factor))
    }

    /// A polling interval, lengthened to a tenth of the time for which nothing has happened, but to a second at most.
    pub fn backed_off(self, quiet_for: Self) -> Self {
        (quiet_for / 10).min(Self::from_secs(1)).max(self)
    }
}

impl Add for Duration {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

impl AddAssign for Duration {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sub for Duration {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        Self(self.0 - other.0)
    }
}

impl Mul<i64> for Duration {
    type Output = Self;

    #[inline]
    fn mul(self, factor: i64) -> Self {
        Self(self.0 * factor)
    }
}

impl Mul<Duration> for i64 {
    type Output = Duration;

    #[inline]
    fn mul(self, duration: Duration) -> Duration {
        duration * self
    }
}

impl Div<i64> for Duration {
    type Output = Self;

    #[inline]
    fn div(self, divisor: i64) -> Self {
        Self(self.0 / divisor)
    }
}

/// The two largest units, as a manifest would spell them. Anything below a millisecond is `0s`.
impl fmt::Display for Duration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [
            (MICROS_PER_DAY, "d"),
            (MICROS_PER_HOUR, "h"),
            (MICROS_PER_MINUTE, "m"),
            (MICROS_PER_SECOND, "s"),
            (MICROS_PER_MILLISECOND, "ms"),
        ];
        let micros = self.0;
        let Some(first) = units.iter().position(|(unit, _)| micros >= *unit) else { return f.write_str("0s") };
        let (unit, name) = units[first];
        match units.get(first + 1).map(|(next, name)| (micros % unit / next, name)) {
            Some((rest, small)) if rest > 0 => write!(f, "{}{name}{rest}{small}", micros / unit),
            _ => write!(f, "{}{name}", micros / unit),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn displays_its_two_largest_units() {
        for (duration, text) in [
            (Duration::ZERO, "0s"),
            (Duration::from_secs(-5), "0s"),
            (Duration::from_millis(1_500), "1s500ms"),
            (Duration::from_mins(90) + Duration::from_micros(5), "1h30m"),
            (Duration::from_days(1), "1d"),
        ] {
            assert_eq!(duration.to_string(), text);
        }
    }

    #[test]
    fn conversions_with_std_clamp_what_does_not_fit() {
        assert_eq!(Duration::from_millis(250).to_std(), std::time::Duration::from_millis(250));
        assert_eq!(Duration::from_secs(-1).to_std(), std::time::Duration::ZERO);
        assert_eq!(Duration::from_std(std::time::Duration::from_nanos(1_999)), Duration::from_micros(1));
        assert_eq!(Duration::from_std(std::time::Duration::MAX).as_micros(), i64::MAX);
    }
}

//! An instant, in event time or on the wall clock.

use std::fmt;
use std::ops::{Add, AddAssign, Range, Sub};

use serde::{Deserialize, Serialize};

use super::{Duration, MICROS_PER_MILLISECOND, MICROS_PER_SECOND, TimeWriter};

/// Microseconds since 1970. It is serialized as that number, and displayed as RFC 3339.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
#[repr(transparent)]
pub struct Timestamp(i64);

impl Timestamp {
    /// Before every instant, such as a watermark that has not been set.
    pub const MIN: Self = Self(i64::MIN);
    /// After every instant, such as the watermark of a drain.
    pub const MAX: Self = Self(i64::MAX);
    pub const EPOCH: Self = Self(0);
    /// The years 1 to 9999, which RFC 3339 can write.
    pub const WRITABLE: Range<Self> = Self::from_secs(-62_135_596_800)..Self::from_secs(253_402_300_800);

    #[inline]
    pub const fn from_micros(micros: i64) -> Self {
        Self(micros)
    }

    /// Saturates, since a Kafka record can carry any number.
    #[inline]
    pub const fn from_millis(millis: i64) -> Self {
        Self(millis.saturating_mul(MICROS_PER_MILLISECOND))
    }

    #[inline]
    pub const fn from_secs(seconds: i64) -> Self {
        Self(seconds * MICROS_PER_SECOND)
    }

    #[inline]
    pub const fn as_micros(self) -> i64 {
        self.0
    }

    /// Rounds down, also before 1970.
    #[inline]
    pub const fn as_millis(self) -> i64 {
        self.0.div_euclid(MICROS_PER_MILLISECOND)
    }

    /// Rounds down, also before 1970.
    #[inline]
    pub const fn as_secs(self) -> i64 {
        self.0.div_euclid(MICROS_PER_SECOND)
    }

    #[inline]
    pub fn from_jiff(time: jiff::Timestamp) -> Self {
        Self(time.as_microsecond())
    }

    #[inline]
    pub fn to_jiff(self) -> Result<jiff::Timestamp, jiff::Error> {
        jiff::Timestamp::from_microsecond(self.0)
    }

    #[inline]
    pub fn is_writable(self) -> bool {
        Self::WRITABLE.contains(&self)
    }

    /// Rounds down to a multiple of `unit` since 1970.
    #[inline]
    pub const fn floor(self, unit: Duration) -> Self {
        Self(self.0 - self.0.rem_euclid(unit.as_micros()))
    }

    #[inline]
    pub const fn saturating_add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_micros()))
    }

    #[inline]
    pub const fn saturating_sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(duration.as_micros()))
    }

    /// A watermark that trails this one. The end of time stays where it is, since it says that the input has ended.
    #[inline]
    pub fn trailing_by(self, lag: Duration) -> Self {
        if self == Self::MAX { self } else { self.saturating_sub(lag) }
    }

    /// The reverse of [`Self::trailing_by`]. The start of time stays where it is, since it stands for no watermark.
    pub fn leading_by(self, lag: Duration) -> Self {
        if self == Self::MIN { self } else { self.saturating_add(lag) }
    }

    /// Negative if `earlier` is in fact later.
    #[inline]
    pub const fn saturating_duration_since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    #[inline]
    fn add(self, duration: Duration) -> Self {
        Self(self.0 + duration.as_micros())
    }
}

impl AddAssign<Duration> for Timestamp {
    #[inline]
    fn add_assign(&mut self, duration: Duration) {
        *self = *self + duration;
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    #[inline]
    fn sub(self, duration: Duration) -> Self {
        Self(self.0 - duration.as_micros())
    }
}

impl Sub for Timestamp {
    type Output = Duration;

    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0 - earlier.0)
    }
}

/// An instant outside [`Timestamp::WRITABLE`] is shown as the nearest one inside.
impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = Vec::new();
        TimeWriter::default().write(*self, &mut text);
        f.pad(&String::from_utf8_lossy(&text))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn is_stored_as_a_bare_number() {
        assert_eq!(serde_json::to_string(&Timestamp::from_secs(-2)).unwrap(), "-2000000");
        assert_eq!(serde_json::from_str::<Timestamp>("-9223372036854775808").unwrap(), Timestamp::MIN);
    }

    #[test]
    fn rounds_down_before_1970_too() {
        let time = Timestamp::from_micros(-1);
        assert_eq!((time.as_millis(), time.as_secs()), (-1, -1));
        assert_eq!(time.floor(Duration::from_mins(1)).to_string(), "1969-12-31T23:59:00Z");
        assert_eq!(Timestamp::from_secs(60).floor(Duration::from_mins(1)), Timestamp::from_secs(60));
    }

    #[test]
    fn saturating_arithmetic_stops_at_the_ends() {
        let day = Duration::from_days(1);
        assert_eq!(Timestamp::MAX.saturating_add(day), Timestamp::MAX);
        assert_eq!(Timestamp::MIN.saturating_sub(day), Timestamp::MIN);
        assert_eq!(Timestamp::MIN.saturating_duration_since(Timestamp::EPOCH + day).as_micros(), i64::MIN);
        assert_eq!(Timestamp::from_millis(i64::MAX), Timestamp::MAX);
    }

    #[test]
    fn only_the_years_1_to_9999_are_writable() {
        let Range { start, end } = Timestamp::WRITABLE;
        assert!(start.is_writable() && !end.is_writable());
        assert_eq!(Timestamp::MIN.to_string(), "0001-01-01T00:00:00Z");
        assert_eq!(Timestamp::MAX.to_string(), "9999-12-31T23:59:59.999999Z");
    }
}

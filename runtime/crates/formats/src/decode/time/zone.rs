//! Finds a zone's offset for a local time.

use std::ops::Range;

use jiff::tz::{AmbiguousOffset, TimeZone};
use jiff::{SignedDuration, Timestamp};
use streamhost_data::time::MICROS_PER_SECOND;

use super::{EPOCH, micros};

/// A time zone that caches the range between two transitions, so that its rules are rarely consulted.
pub struct CachedZone {
    pub zone: TimeZone,
    /// A range of local times that each occur exactly once, and that all have the UTC offset `offset`.
    cached_range: Range<i64>,
    offset: i64,
}

impl CachedZone {
    pub fn new(zone: TimeZone) -> Self {
        Self { zone, cached_range: 0..0, offset: 0 }
    }

    /// The UTC offset of a local time. A time that a transition skips or repeats has the offset from before it.
    #[inline]
    pub fn offset(&mut self, local: i64) -> i64 {
        if self.cached_range.contains(&local) { self.offset } else { self.look_up(local) }
    }

    #[cold]
    fn look_up(&mut self, local: i64) -> i64 {
        let civil = EPOCH.saturating_add(SignedDuration::from_micros(local));
        let offset = match self.zone.to_ambiguous_timestamp(civil).offset() {
            AmbiguousOffset::Unambiguous { offset } => micros(offset),
            AmbiguousOffset::Gap { before, .. } | AmbiguousOffset::Fold { before, .. } => return micros(before),
        };
        if let Some(range) = self.range_around(local - offset, offset) {
            self.cached_range = range;
            self.offset = offset;
        }
        offset
    }

    /// The unambiguous local times between the transitions before and after the instant `time`.
    fn range_around(&self, time: i64, offset: i64) -> Option<Range<i64>> {
        // Transitions fall on whole seconds. `preceding` excludes a transition at exactly the instant that it is given.
        let second = time.div_euclid(MICROS_PER_SECOND);
        let start = match self.zone.preceding(Timestamp::from_second(second + 1).ok()?).next() {
            Some(transition) => {
                let before = self.zone.to_offset(Timestamp::from_second(transition.timestamp().as_second() - 1).ok()?);
                transition.timestamp().as_microsecond() + offset.max(micros(before))
            }
            None => i64::MIN,
        };
        let next = self.zone.following(Timestamp::from_second(second).ok()?).next();
        let end =
            next.map(|transition| transition.timestamp().as_microsecond() + offset.min(micros(transition.offset())));
        Some(start..end.unwrap_or(i64::MAX))
    }
}

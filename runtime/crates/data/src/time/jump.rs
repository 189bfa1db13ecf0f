//! Tracks a partition's newest event time, and keeps a producer with a fast clock from pushing it ahead.
//!
//! A record more than `max_jump` ahead of the newest time is an outlier. Either its clock is wrong, or the partition
//! really had a gap. The busier the partition was, the less likely a gap is, so the more consecutive outliers are
//! needed before the jump is accepted.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{Duration, Timestamp, WatermarkRules};

const MIN_OUTLIERS: u32 = 2;
const MAX_OUTLIERS: u32 = 1_000;
/// Recent records are counted by slice of event time, and not listed one by one, so that a checkpoint stays small.
const SLICES_PER_MAX_JUMP: i64 = 16;

/// A partition's newest event time, and the evidence for a jump. Checkpoints and changelogs store it as JSON.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct JumpFilter {
    pub newest: Option<Timestamp>,
    /// The earliest time in the current run of consecutive outliers.
    #[serde(rename = "outlier")]
    earliest_outlier: Option<Timestamp>,
    /// How many outliers have followed the first of that run.
    #[serde(default)]
    further_outliers: u32,
    /// Record counts for the last `max_jump` of event time, oldest first.
    #[serde(default)]
    recent: VecDeque<TimeSlice>,
}

/// The records that came while the newest time was in one slice of event time.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct TimeSlice {
    end: Timestamp,
    records: u32,
}

impl JumpFilter {
    /// Updates the filter with a record's event time. `now` is the wall clock.
    #[inline]
    pub fn observe(&mut self, time: Timestamp, rules: &WatermarkRules, now: Timestamp) {
        match self.newest {
            // A clock that is stuck in the past says nothing about a jump, and must not end a run of outliers.
            Some(newest) if time < newest - rules.max_jump => {}
            Some(newest) if time <= newest + rules.max_jump => self.accept(newest.max(time), 1, rules),
            _ => self.observe_outlier(time, rules, now),
        }
    }

    /// Observes the first of `times`, for as long as they need nothing but counting in the current slice. For each, it
    /// writes the watermark from before it to `watermarks`. Returns how many it has observed.
    #[inline]
    pub(super) fn observe_steady(
        &mut self,
        times: &[i64],
        rules: &WatermarkRules,
        watermarks: &mut [Timestamp],
    ) -> usize {
        let (Some(mut newest), Some(slice), None) = (self.newest, self.recent.back_mut(), self.earliest_outlier) else {
            return 0;
        };
        let mut observed = 0;
        for (time, watermark) in times.iter().map(|time| Timestamp::from_micros(*time)).zip(watermarks) {
            let is_near = (newest - rules.max_jump..=newest + rules.max_jump).contains(&time);
            if !is_near || newest.max(time) >= slice.end {
                break;
            }
            *watermark = newest - rules.delay;
            newest = newest.max(time);
            observed += 1;
        }
        self.newest = Some(newest);
        slice.records = slice.records.saturating_add(observed as u32);
        observed
    }

    /// Forgets all times after `limit`.
    pub fn rewind(&mut self, limit: Timestamp) {
        *self = Self { newest: self.newest.map(|newest| newest.min(limit)), ..Self::default() };
    }

    #[cold]
    fn observe_outlier(&mut self, time: Timestamp, rules: &WatermarkRules, now: Timestamp) {
        let Some(earliest) = self.earliest_outlier else {
            self.earliest_outlier = Some(time);
            return;
        };
        let earliest = earliest.min(time);
        self.earliest_outlier = Some(earliest);
        self.further_outliers += 1;
        let consecutive = 1 + self.further_outliers;
        let needed = if agrees_with_clock(time, rules, now) { MIN_OUTLIERS } else { self.outliers_needed() };
        if consecutive < needed {
            return;
        }
        self.recent.clear();
        if time <= earliest + rules.max_jump {
            self.accept(earliest, consecutive, rules);
        } else {
            // The run spans more than one jump, so its last record starts the next run.
            self.accept(earliest, 1, rules);
            self.earliest_outlier = Some(time);
        }
    }

    fn outliers_needed(&self) -> u32 {
        let recent = self.recent.iter().fold(0_u32, |sum, slice| sum.saturating_add(slice.records));
        recent.saturating_add(1).clamp(MIN_OUTLIERS, MAX_OUTLIERS)
    }

    #[inline]
    fn accept(&mut self, newest: Timestamp, records: u32, rules: &WatermarkRules) {
        self.newest = Some(newest);
        self.earliest_outlier = None;
        self.further_outliers = 0;
        match self.recent.back_mut() {
            Some(slice) if newest < slice.end => slice.records = slice.records.saturating_add(records),
            _ => self.start_slice(newest, records, rules),
        }
    }

    fn start_slice(&mut self, newest: Timestamp, records: u32, rules: &WatermarkRules) {
        let width = (rules.max_jump / SLICES_PER_MAX_JUMP).max(Duration::from_micros(1));
        let start = newest.floor(width);
        self.recent.retain(|slice| slice.end > start - rules.max_jump);
        self.recent.push_back(TimeSlice { end: start + width, records });
    }
}

/// Whether an event time is close to the wall clock, allowing for the source's delay and a little clock skew.
fn agrees_with_clock(time: Timestamp, rules: &WatermarkRules, now: Timestamp) -> bool {
    let skew = Duration::from_mins(1).min(rules.max_jump);
    (now - rules.delay - skew..=now + skew).contains(&time)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::{MICROS_PER_DAY as DAY, MICROS_PER_HOUR as HOUR};

    const RULES: WatermarkRules = WatermarkRules {
        delay: Duration::from_micros(10),
        max_jump: Duration::from_hours(1),
        idle_after: Some(Duration::from_secs(1)),
        follow_clock: false,
    };
    const NOW: i64 = 1_000 * DAY;

    /// Times are in microseconds since 1970.
    fn newest_after(runs: &[&[i64]]) -> Option<i64> {
        let mut filter = JumpFilter::default();
        for time in runs.concat() {
            filter.observe(Timestamp::from_micros(time), &RULES, Timestamp::from_micros(NOW));
        }
        filter.newest.map(Timestamp::as_micros)
    }

    #[test]
    fn one_record_cannot_set_the_newest_time_or_make_it_jump() {
        assert_eq!(newest_after(&[&[100]]), None);
        assert_eq!(newest_after(&[&[DAY, 100, 110]]), Some(110));
        assert_eq!(newest_after(&[&[100, 100, DAY, 120, 2 * DAY, 130]]), Some(130));
    }

    #[test]
    fn a_jump_takes_more_records_than_came_before_it_up_to_a_thousand() {
        for (before, needed) in [(2, 3), (100, 101), (999, 1_000), (50_000, 1_000)] {
            assert_eq!(newest_after(&[&vec![100; before], &vec![DAY; needed - 1]]), Some(100));
            assert_eq!(newest_after(&[&vec![100; before], &vec![DAY; needed]]), Some(DAY));
        }
    }

    #[test]
    fn a_good_record_ends_the_run() {
        assert_eq!(newest_after(&[&[100; 5], &[DAY; 5], &[110], &[DAY; 5]]), Some(110));
    }

    #[test]
    fn a_stuck_clock_does_not_end_the_run() {
        assert_eq!(newest_after(&[&[DAY; 5], &[2 * DAY, 0].repeat(6)]), Some(2 * DAY));
    }

    #[test]
    fn two_records_confirm_a_jump_in_a_sparse_partition() {
        assert_eq!(newest_after(&[&[0, DAY, 2 * DAY, 3 * DAY]]), Some(2 * DAY));
        // The partition was busy, but not within `max_jump` of the gap.
        assert_eq!(newest_after(&[&[0; 500], &[HOUR, 2 * HOUR], &[DAY; 3]]), Some(DAY));
    }

    #[test]
    fn two_records_confirm_a_jump_to_the_wall_clock() {
        assert_eq!(newest_after(&[&[NOW - DAY; 500], &[NOW, NOW]]), Some(NOW));
        assert_eq!(newest_after(&[&[NOW; 500], &[NOW + 2 * HOUR; 100]]), Some(NOW));
    }
}

//! Each partition's watermark, and the one on which steps advance.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::MINUTE;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rules {
    /// How far behind a partition's newest time its watermark stays.
    pub delay: i64,
    /// How far one record can move the newest time by itself.
    pub max_jump: i64,
    /// How long a partition must be seen empty before it stops holding the others back.
    pub idle_after: i64,
    /// Whether event time goes on with the clock while every partition is idle.
    pub follow_clock: bool,
}

/// The part of [`Watermarks`] that a checkpoint keeps.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Marks {
    /// The minimum over the partitions, which never moves back.
    pub watermark: Option<i64>,
    pub partitions: BTreeMap<i32, Partition>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Partition {
    pub newest: Option<i64>,
    /// The time of the last record, if it was too far ahead to be believed alone.
    outlier: Option<i64>,
    /// When the broker first showed the partition read to its end, with nothing usable since.
    pub quiet_since: Option<i64>,
    pub idle: bool,
    /// Whether the run will read no more of it, and will drain.
    #[serde(skip)]
    ended: bool,
    /// Whether it is known to have records that are not yet read, which may end its idleness.
    #[serde(skip)]
    pub unread: bool,
}

impl Partition {
    /// Takes in a record's time, and returns the watermark that the record arrived at.
    #[inline]
    pub fn observe(&mut self, time: i64, rules: &Rules) -> i64 {
        let before = self.watermark(rules);
        let believable = |newest: i64| time <= newest + rules.max_jump;
        self.newest = match (self.newest, self.outlier) {
            (Some(newest), _) if believable(newest) => Some(newest.max(time)),
            (_, Some(outlier)) => Some(outlier.min(time)),
            (newest, None) => newest,
        };
        self.outlier = if self.newest.is_some_and(believable) { None } else { Some(time) };
        (self.quiet_since, self.idle) = (None, false);
        before
    }

    fn holds_back(&self) -> bool {
        !self.ended && (!self.idle || self.unread)
    }

    pub fn watermark(&self, rules: &Rules) -> i64 {
        self.newest.map_or(i64::MIN, |newest| newest - rules.delay)
    }
}

pub struct Watermarks {
    pub rules: Rules,
    pub marks: Marks,
}

impl Watermarks {
    pub fn current(&self) -> i64 {
        self.marks.watermark.unwrap_or(i64::MIN)
    }

    pub fn partition(&mut self, partition: i32) -> &mut Partition {
        self.marks.partitions.entry(partition).or_default()
    }

    pub fn of(&self, partition: i32) -> i64 {
        self.marks.partitions.get(&partition).map_or(i64::MIN, |partition| partition.watermark(&self.rules))
    }

    /// Takes in what the broker last said of a partition: when it was asked and showed nothing
    /// left to read, or `None` if the broker cannot be reached.
    pub fn seen_empty(&mut self, partition: i32, at: Option<i64>) {
        let idle_after = self.rules.idle_after;
        let partition = self.partition(partition);
        match at {
            Some(at) => partition.idle |= at - *partition.quiet_since.get_or_insert(at) >= idle_after,
            None => partition.quiet_since = None,
        }
    }

    pub fn end(&mut self, partition: i32) {
        self.partition(partition).ended = true;
    }

    /// The partition that holds the watermark where it is, unless all are idle.
    pub fn slowest(&self) -> Option<i32> {
        let live = self.marks.partitions.iter().filter(|(_, partition)| partition.holds_back());
        live.min_by_key(|(_, partition)| partition.watermark(&self.rules)).map(|(id, _)| *id)
    }

    /// Moves the watermark as far as the partitions allow. `heard_at` is when the broker last
    /// answered: an outage must not pass for silence.
    pub fn advance(&mut self, heard_at: Option<i64>) {
        let reached = match self.slowest() {
            Some(slowest) => self.of(slowest),
            // The newest, so that the order in which partitions fell idle does not matter.
            None => {
                let partitions = self.marks.partitions.values();
                let newest = partitions.clone().map(|partition| partition.watermark(&self.rules)).max();
                let quiet_since = partitions.map(|partition| partition.quiet_since).collect::<Option<Vec<_>>>();
                let silence = heard_at.zip(quiet_since.and_then(|all| all.into_iter().max()));
                match (newest.filter(|newest| *newest > i64::MIN), silence) {
                    (Some(newest), Some((now, since))) if self.rules.follow_clock => newest + (now - since).max(0),
                    (newest, _) => newest.unwrap_or(i64::MIN),
                }
            }
        };
        self.raise(reached);
    }

    pub fn raise(&mut self, watermark: i64) {
        if watermark > self.current() {
            self.marks.watermark = Some(watermark);
        }
    }

    /// Which of the partitions to read now, slowest first. Those far ahead of one that has a
    /// backlog are left out, so that their data does not pile up as state.
    pub fn to_read(&self, partitions: impl Iterator<Item = (i32, bool)>) -> Vec<i32> {
        let mut all: Vec<_> = partitions.map(|(id, backlog)| (self.of(id), id, backlog)).collect();
        all.sort_unstable();
        let idle = |id: &i32| self.marks.partitions.get(id).is_some_and(|partition| !partition.holds_back());
        let slowest = all.iter().find(|(_, id, backlog)| *backlog && !idle(id));
        let limit = slowest.map_or(i64::MAX, |(watermark, ..)| watermark + self.rules.delay.max(MINUTE));
        all.into_iter().filter(|(watermark, id, _)| *watermark <= limit || idle(id)).map(|(_, id, _)| id).collect()
    }
}

impl Marks {
    /// Forgets all times after `watermark`, for a pipeline that believed times from the future.
    pub fn rewind(&mut self, watermark: i64, delay: i64) {
        self.watermark = self.watermark.map(|current| current.min(watermark));
        for partition in self.partitions.values_mut() {
            partition.newest = partition.newest.map(|newest| newest.min(watermark + delay));
            partition.outlier = None;
        }
    }

    /// Forgets how long partitions have been quiet, since nobody watched them between two runs.
    pub fn forget_silence(&mut self) {
        self.partitions.values_mut().for_each(|partition| partition.quiet_since = None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::{DAY, HOUR, SECOND};

    const RULES: Rules = Rules { delay: 10, max_jump: HOUR, idle_after: SECOND, follow_clock: false };

    fn after(rules: Rules, partitions: &[&[i64]]) -> Watermarks {
        let mut watermarks = Watermarks { rules, marks: Marks::default() };
        for (id, times) in (0..).zip(partitions) {
            let partition = watermarks.partition(id);
            times.iter().for_each(|time| _ = partition.observe(*time, &rules));
        }
        watermarks.advance(None);
        watermarks
    }

    #[test]
    fn one_record_cannot_set_or_throw_the_watermark() {
        assert_eq!(after(RULES, &[&[100]]).current(), i64::MIN);
        assert_eq!(after(RULES, &[&[DAY, 100, 110]]).current(), 100);
        assert_eq!(after(RULES, &[&[100, 100, DAY, 120, 2 * DAY, 130]]).current(), 120);
        assert_eq!(after(RULES, &[&[100, 100, 2 * DAY, DAY]]).current(), DAY - 10);
    }

    #[test]
    fn an_empty_partition_holds_the_watermark_until_it_is_idle() {
        let mut watermarks = after(RULES, &[&[100, 100], &[]]);
        for (at, expected) in [(Some(0), i64::MIN), (None, i64::MIN), (Some(SECOND), i64::MIN), (Some(2 * SECOND), 90)]
        {
            watermarks.seen_empty(1, at);
            watermarks.advance(at);
            assert_eq!(watermarks.current(), expected);
        }
    }

    #[test]
    fn the_clock_moves_a_silent_topic_only_on_request() {
        for (follow_clock, expected) in [(false, 90), (true, 90 + 5 * SECOND)] {
            let mut watermarks = after(Rules { follow_clock, ..RULES }, &[&[100, 100]]);
            watermarks.seen_empty(0, Some(0));
            watermarks.seen_empty(0, Some(5 * SECOND));
            watermarks.advance(Some(5 * SECOND));
            assert_eq!(watermarks.current(), expected);
        }
    }

    #[test]
    fn a_partition_far_ahead_waits_only_for_a_backlog() {
        let watermarks = after(RULES, &[&[DAY, DAY], &[0, 0]]);
        assert_eq!(watermarks.to_read([(0, true), (1, true)].into_iter()), [1]);
        assert_eq!(watermarks.to_read([(0, true), (1, false)].into_iter()), [1, 0]);
    }
}

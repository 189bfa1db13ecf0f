//! Tracks a watermark for each partition, and combines them into the watermark on which steps advance.
//!
//! A partition's watermark is its newest event time minus the delay. The combined watermark is the lowest of them, and
//! never moves back. An idle partition stops holding it back, but only after a settling time: see
//! [`Watermarks::advance`].

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use super::jump::JumpFilter;
use super::{Duration, Timestamp};

const MAX_SETTLING_TIME: Duration = Duration::from_secs(5);
const SNAPSHOTS_PER_SETTLING_TIME: i64 = 10;
const MAX_SNAPSHOTS: usize = 32;

/// The source's settings for watermarks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct WatermarkRules {
    /// How far behind a partition's newest time its watermark stays.
    pub delay: Duration,
    /// How far one record can move the newest time by itself.
    pub max_jump: Duration,
    /// How long a partition must be seen empty before it becomes idle. With `None`, no partition is ever idle.
    pub idle_after: Option<Duration>,
    /// Whether event time advances with the wall clock while every partition is idle.
    pub follow_clock: bool,
}

impl WatermarkRules {
    /// How far a partition may be read ahead of one that has a backlog.
    pub fn max_drift(&self) -> Duration {
        self.delay.max(Duration::from_mins(1))
    }

    /// How long after the first partition of a burst the others may take to get their records.
    fn settling_time(&self) -> Duration {
        self.idle_after.map_or(MAX_SETTLING_TIME, |idle_after| idle_after.min(MAX_SETTLING_TIME))
    }
}

/// The part of [`Watermarks`] that a checkpoint keeps.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SavedWatermarks {
    /// The minimum over the partitions, which never moves back.
    pub watermark: Option<Timestamp>,
    pub partitions: BTreeMap<i32, PartitionProgress>,
}

/// One partition's progress in event time, and whether it is idle.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PartitionProgress {
    #[serde(flatten)]
    pub times: JumpFilter,
    /// The newest time in a backfill, whose records do not move the watermark.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub backfilled_to: Option<Timestamp>,
    /// When the broker first showed the partition as fully read. A usable record resets it.
    pub quiet_since: Option<Timestamp>,
    pub idle: bool,
    /// Whether the run has finished reading this partition, and will drain.
    #[serde(skip)]
    ended: bool,
    /// Whether the partition is known to have unread records, which may end its idleness.
    #[serde(skip)]
    pub unread: bool,
}

impl PartitionProgress {
    /// Updates the partition with a record's event time, and returns the watermark from before that record.
    #[inline]
    pub fn observe(&mut self, time: Timestamp, rules: &WatermarkRules, now: Timestamp) -> Timestamp {
        let before = self.watermark(rules);
        self.times.observe(time, rules, now);
        self.quiet_since = None;
        self.idle = false;
        before
    }

    /// Like [`Self::observe`] for each of `times`, which are in microseconds. `watermarks` gets the results.
    pub fn observe_all(&mut self, times: &[i64], rules: &WatermarkRules, now: Timestamp, watermarks: &mut [Timestamp]) {
        let mut row = 0;
        while let Some(time) = times.get(row) {
            watermarks[row] = self.observe(Timestamp::from_micros(*time), rules, now);
            row += 1;
            row += self.times.observe_steady(&times[row..], rules, &mut watermarks[row..]);
        }
    }

    /// Whether this partition limits the combined watermark.
    fn holds_back(&self) -> bool {
        !self.ended && (!self.idle || self.unread)
    }

    #[inline]
    pub fn watermark(&self, rules: &WatermarkRules) -> Timestamp {
        self.times.newest.map_or(Timestamp::MIN, |newest| newest - rules.delay)
    }
}

/// A partition that the run has not finished reading.
#[derive(Clone, Copy)]
pub struct Unfinished {
    pub id: i32,
    /// Whether there are records that could be read now.
    pub has_backlog: bool,
}

/// Each partition's watermark as it was at the wall-clock time `taken_at`.
struct WatermarkSnapshot {
    taken_at: Timestamp,
    watermarks: BTreeMap<i32, Timestamp>,
    other_sources: Timestamp,
}

/// The watermarks of a set of partitions, and their combined watermark.
pub struct Watermarks {
    pub rules: WatermarkRules,
    pub saved: SavedWatermarks,
    /// For each partition, when the broker was last asked and showed nothing left to read.
    empty_at: BTreeMap<i32, Timestamp>,
    /// Oldest first. The watermark passes an idle partition only as far as a snapshot from a settling time ago allows.
    snapshots: VecDeque<WatermarkSnapshot>,
    /// How far the sources that this one meets have got. The watermark follows them while no partition holds it back.
    pub other_sources: Timestamp,
}

impl Watermarks {
    pub fn new(rules: WatermarkRules, mut marks: SavedWatermarks) -> Self {
        if rules.idle_after.is_none() {
            for partition in marks.partitions.values_mut() {
                partition.idle = false;
            }
        }
        Self {
            rules,
            saved: marks,
            empty_at: BTreeMap::new(),
            snapshots: VecDeque::new(),
            other_sources: Timestamp::MIN,
        }
    }

    /// The combined watermark, or `Timestamp::MIN` if there is none yet.
    pub fn current(&self) -> Timestamp {
        self.saved.watermark.unwrap_or(Timestamp::MIN)
    }

    /// How far event time is known to have got: the newest time of any partition, or the watermark if that has followed a
    /// clock further.
    pub fn newest_time(&self) -> Timestamp {
        let partitions = self.saved.partitions.values();
        let newest = partitions.filter_map(|partition| partition.times.newest.max(partition.backfilled_to));
        newest.chain(self.saved.watermark.filter(|watermark| watermark.is_writable())).max().unwrap_or(Timestamp::MIN)
    }

    pub fn partition(&mut self, partition: i32) -> &mut PartitionProgress {
        self.saved.partitions.entry(partition).or_default()
    }

    /// The watermark of one partition.
    pub fn partition_watermark(&self, partition: i32) -> Timestamp {
        self.saved.partitions.get(&partition).map_or(Timestamp::MIN, |partition| partition.watermark(&self.rules))
    }

    /// Records that a partition had nothing left to read when the broker was asked at `asked_at`, and marks the
    /// partition idle once that has lasted for `idle_after`. Pass `None` if the broker is unreachable, which restarts
    /// the wait.
    pub fn seen_empty(&mut self, id: i32, asked_at: Option<Timestamp>) {
        self.confirm_empty(id, asked_at);
        let idle_after = self.rules.idle_after;
        let partition = self.partition(id);
        match asked_at {
            Some(asked_at) => {
                let quiet_since = *partition.quiet_since.get_or_insert(asked_at);
                let silence = asked_at - quiet_since;
                partition.idle |= idle_after.is_some_and(|idle_after| silence >= idle_after);
            }
            None => partition.quiet_since = None,
        }
    }

    /// Like [`Self::seen_empty`], for a partition whose idleness is decided elsewhere.
    pub fn confirm_empty(&mut self, id: i32, asked_at: Option<Timestamp>) {
        match asked_at {
            Some(asked_at) => self.empty_at.insert(id, asked_at),
            None => self.empty_at.remove(&id),
        };
    }

    /// Marks a partition as finished, so that it no longer holds the watermark back.
    pub fn end(&mut self, partition: i32) {
        self.partition(partition).ended = true;
    }

    /// The partition that holds the watermark back, or `None` if all are idle or finished.
    pub fn slowest(&self) -> Option<i32> {
        let active = self.saved.partitions.iter().filter(|(_, partition)| partition.holds_back());
        active.min_by_key(|(_, partition)| partition.watermark(&self.rules)).map(|(id, _)| *id)
    }

    /// Moves the watermark as far as the partitions allow.
    ///
    /// A burst of records does not reach all partitions at the same instant. The watermark therefore passes an idle
    /// partition only if the broker shows it still empty a settling time after the others' records were read.
    pub fn advance(&mut self, now: Timestamp) {
        self.raise(self.including_idle());
        if self.has_ended() {
            self.raise(self.other_sources);
        }
        let confirmed_at = self.idleness_confirmed_at();
        self.update_snapshots(now, confirmed_at.unwrap_or(now));
        let Some(confirmed_at) = confirmed_at else { return };
        let Some(snapshot) = self.snapshots.front() else { return };
        if snapshot.taken_at + self.rules.settling_time() > confirmed_at {
            return;
        }
        let settled = self.ignoring_idle(|id| snapshot.watermarks.get(&id).copied().unwrap_or(Timestamp::MIN));
        if self.slowest().is_none() {
            self.raise(snapshot.other_sources);
        }
        if settled > Timestamp::MIN {
            self.raise(settled + self.clock_lead(confirmed_at));
        }
    }

    fn has_ended(&self) -> bool {
        !self.saved.partitions.is_empty() && self.saved.partitions.values().all(|partition| partition.ended)
    }

    /// Whether the watermark will move with no new record, once the broker shows that idle partitions are still empty.
    pub fn is_settling(&self) -> bool {
        self.ignoring_idle(|id| self.partition_watermark(id)) > self.current()
    }

    /// The lowest watermark of the unfinished partitions, idle or not. If all are finished it is the highest.
    fn including_idle(&self) -> Timestamp {
        let open = self.saved.partitions.iter().filter(|(_, partition)| !partition.ended);
        open.map(|(id, _)| self.partition_watermark(*id))
            .min()
            .unwrap_or_else(|| self.ignoring_idle(|id| self.partition_watermark(id)))
    }

    /// The lowest watermark of the partitions that are not idle. If all are idle it is the highest, so that the order
    /// in which they fell idle does not matter.
    fn ignoring_idle(&self, watermark_of: impl Fn(i32) -> Timestamp) -> Timestamp {
        let partitions = &self.saved.partitions;
        let active = partitions.iter().filter(|(_, partition)| partition.holds_back());
        let lowest_active = active.map(|(id, _)| watermark_of(*id)).min();
        lowest_active.or_else(|| partitions.keys().map(|id| watermark_of(*id)).max()).unwrap_or(Timestamp::MIN)
    }

    /// The latest time at which every idle partition is known to have been empty.
    fn idleness_confirmed_at(&self) -> Option<Timestamp> {
        let idle = self.saved.partitions.iter().filter(|(_, partition)| !partition.ended && !partition.holds_back());
        // `None` sorts first, so one unconfirmed partition makes the result `None`.
        idle.map(|(id, _)| self.empty_at.get(id).copied()).min().flatten()
    }

    /// How far `follow_clock` moves the watermark ahead: the duration of the silence, once every partition is idle.
    fn clock_lead(&self, confirmed_at: Timestamp) -> Duration {
        if !self.rules.follow_clock || self.slowest().is_some() {
            return Duration::ZERO;
        }
        let quiet_since: Option<Vec<_>> =
            self.saved.partitions.values().map(|partition| partition.quiet_since).collect();
        match quiet_since.and_then(|times| times.into_iter().max()) {
            Some(all_quiet_since) => (confirmed_at - all_quiet_since).max(Duration::ZERO),
            None => Duration::ZERO,
        }
    }

    /// Takes a snapshot if one is due, and leaves at the front the newest that was settled at `confirmed_at`.
    fn update_snapshots(&mut self, now: Timestamp, confirmed_at: Timestamp) {
        let settling_time = self.rules.settling_time();
        let interval = settling_time / SNAPSHOTS_PER_SETTLING_TIME;
        // A clock that was set back leaves snapshots that would not settle until it had caught up.
        self.snapshots.retain(|snapshot| snapshot.taken_at <= now);
        let is_due = self.snapshots.back().is_none_or(|last| now - last.taken_at > interval);
        if is_due && self.snapshots.len() < MAX_SNAPSHOTS {
            let watermarks = self.saved.partitions.keys().map(|&id| (id, self.partition_watermark(id))).collect();
            self.snapshots.push_back(WatermarkSnapshot {
                taken_at: now,
                watermarks,
                other_sources: self.other_sources,
            });
        }
        while self.snapshots.get(1).is_some_and(|next| next.taken_at + settling_time <= confirmed_at) {
            self.snapshots.pop_front();
        }
    }

    /// Moves the combined watermark forward to `watermark`, unless it is already there or later.
    pub fn raise(&mut self, watermark: Timestamp) {
        if watermark > self.current() {
            self.saved.watermark = Some(watermark);
        }
    }

    /// The lowest watermark of the partitions that have a backlog and are not idle.
    pub fn slowest_backlog(&self, partitions: impl Iterator<Item = Unfinished>) -> Option<Timestamp> {
        let behind = partitions.filter(|partition| partition.has_backlog && !self.is_passed_over(partition.id));
        behind.map(|partition| self.partition_watermark(partition.id)).min()
    }

    /// Chooses the partitions to read now, slowest first. Those that tie stay in the order given.
    ///
    /// This is watermark alignment: a partition that is far ahead of one with a backlog is left out, so that its rows
    /// do not pile up as state. So is one that is past `limit`, which the backlogs of other sources set.
    pub fn partitions_to_read(
        &self,
        partitions: impl Iterator<Item = Unfinished> + Clone,
        limit: Timestamp,
    ) -> Vec<i32> {
        let slowest = self.slowest_backlog(partitions.clone());
        let own_limit = slowest.map_or(Timestamp::MAX, |slowest| slowest + self.rules.max_drift());
        let is_in_step = |id: i32| {
            let watermark = self.partition_watermark(id);
            watermark <= own_limit && watermark.max(self.current()) <= limit
        };
        let ids = partitions.map(|partition| partition.id);
        let mut chosen: Vec<_> = ids.filter(|&id| is_in_step(id) || self.is_passed_over(id)).collect();
        chosen.sort_by_cached_key(|&id| self.partition_watermark(id));
        chosen
    }

    fn is_passed_over(&self, id: i32) -> bool {
        self.saved.partitions.get(&id).is_some_and(|partition| !partition.holds_back())
    }
}

impl SavedWatermarks {
    /// Moves all watermarks back to at most `watermark`, for a pipeline that accepted event times from the future.
    pub fn rewind(&mut self, watermark: Timestamp, delay: Duration) {
        self.watermark = self.watermark.map(|current| current.min(watermark));
        for partition in self.partitions.values_mut() {
            partition.times.rewind(watermark + delay);
        }
    }

    /// Forgets how long partitions have been quiet, since nobody watched them between two runs.
    pub fn forget_silence(&mut self) {
        for partition in self.partitions.values_mut() {
            partition.quiet_since = None;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    // The helpers take and return times as microseconds since 1970.
    use crate::time::{MICROS_PER_DAY as DAY, MICROS_PER_SECOND as SECOND};

    const RULES: WatermarkRules = WatermarkRules {
        delay: Duration::from_micros(10),
        max_jump: Duration::from_hours(1),
        idle_after: Some(Duration::from_secs(1)),
        follow_clock: false,
    };

    fn after(rules: WatermarkRules, partitions: &[&[i64]]) -> Watermarks {
        let mut watermarks = Watermarks::new(rules, SavedWatermarks::default());
        for (id, times) in (0..).zip(partitions) {
            read(&mut watermarks, id, times, 0);
        }
        watermarks.advance(Timestamp::EPOCH);
        watermarks
    }

    fn read(watermarks: &mut Watermarks, id: i32, times: &[i64], now: i64) {
        let rules = watermarks.rules;
        let now = Timestamp::from_micros(now);
        let partition = watermarks.partition(id);
        for &time in times {
            partition.observe(Timestamp::from_micros(time), &rules, now);
        }
    }

    fn backlogs(has_backlog: [bool; 2]) -> impl Iterator<Item = Unfinished> + Clone {
        (0..).zip(has_backlog).map(|(id, has_backlog)| Unfinished { id, has_backlog })
    }

    /// Returns the watermark after the broker has shown these partitions empty.
    fn answer(watermarks: &mut Watermarks, empty: &[i32], now: i64) -> i64 {
        let now = Timestamp::from_micros(now);
        for &id in empty {
            watermarks.seen_empty(id, Some(now));
        }
        watermarks.advance(now);
        watermarks.current().as_micros()
    }

    #[test]
    fn observing_many_times_at_once_is_observing_each() {
        let max_jump = Duration::from_micros(160);
        let rules = WatermarkRules { delay: Duration::from_micros(7), max_jump, idle_after: None, follow_clock: false };
        let now = Timestamp::from_micros(1 << 50);
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut clock = 0;
            let mut next_time = || {
                clock += if random.u8(..100) == 0 { 500 } else { random.i64(0..3) };
                clock + if random.u8(..20) == 0 { random.i64(-400..400) } else { random.i64(-5..5) }
            };
            let times: Vec<_> = (0..300).map(|_| next_time()).collect();
            let mut one_by_one = PartitionProgress::default();
            let expected: Vec<_> =
                times.iter().map(|time| one_by_one.observe(Timestamp::from_micros(*time), &rules, now)).collect();

            let mut at_once = PartitionProgress::default();
            let mut watermarks = vec![Timestamp::MIN; times.len()];
            for (times, watermarks) in times.chunks(70).zip(watermarks.chunks_mut(70)) {
                at_once.observe_all(times, &rules, now, watermarks);
            }
            assert_eq!((watermarks, at_once), (expected, one_by_one), "seed {seed}");
        }
    }

    #[test]
    fn an_empty_partition_holds_the_watermark_until_it_is_idle() {
        let mut watermarks = after(RULES, &[&[100, 100], &[]]);
        assert_eq!(answer(&mut watermarks, &[1], 0), i64::MIN);
        watermarks.seen_empty(1, None);
        assert_eq!(answer(&mut watermarks, &[1], SECOND), i64::MIN);
        assert_eq!(answer(&mut watermarks, &[1], 2 * SECOND), 90);
    }

    #[test]
    fn the_first_partition_to_wake_waits_a_settling_time_for_the_others() {
        let mut watermarks =
            after(WatermarkRules { idle_after: Some(Duration::from_secs(30)), ..RULES }, &[&[100, 100], &[100, 100]]);
        answer(&mut watermarks, &[0, 1], 0);
        answer(&mut watermarks, &[0, 1], 36 * SECOND);
        read(&mut watermarks, 0, &[500], 37 * SECOND);
        assert_eq!(answer(&mut watermarks, &[], 37 * SECOND), 90);
        assert_eq!(answer(&mut watermarks, &[1], 41 * SECOND), 90);
        // Time that passes with no answer from the broker proves nothing.
        assert_eq!(answer(&mut watermarks, &[], 50 * SECOND), 90);
        assert!(watermarks.is_settling());
        assert_eq!(answer(&mut watermarks, &[1], 50 * SECOND), 490);
        assert!(!watermarks.is_settling());
    }

    #[test]
    fn disabling_idleness_overrides_the_checkpoint() {
        let mut marks = after(RULES, &[&[100, 100], &[]]).saved;
        marks.partitions.get_mut(&1).unwrap().idle = true;
        let mut watermarks = Watermarks::new(WatermarkRules { idle_after: None, ..RULES }, marks);
        answer(&mut watermarks, &[1], 0);
        assert_eq!(answer(&mut watermarks, &[1], DAY), i64::MIN);
    }

    #[test]
    fn the_clock_advances_an_idle_topic_only_with_follow_clock() {
        for (follow_clock, expected) in [(false, 90), (true, 90 + 5 * SECOND)] {
            let mut watermarks = after(WatermarkRules { follow_clock, ..RULES }, &[&[100, 100]]);
            answer(&mut watermarks, &[0], 0);
            assert_eq!(answer(&mut watermarks, &[0], 5 * SECOND), expected);
        }
    }

    #[test]
    fn a_partition_far_ahead_waits_only_for_a_backlog() {
        let watermarks = after(RULES, &[&[DAY, DAY], &[0, 0]]);
        assert_eq!(watermarks.partitions_to_read(backlogs([true, true]), Timestamp::MAX), [1]);
        assert_eq!(watermarks.partitions_to_read(backlogs([true, false]), Timestamp::MAX), [1, 0]);
        assert_eq!(watermarks.partitions_to_read(backlogs([true, false]), Timestamp::EPOCH), [1]);
    }

    #[test]
    fn an_idle_source_follows_the_others_a_settling_time_behind() {
        let mut watermarks = after(RULES, &[&[100, 100]]);
        watermarks.other_sources = Timestamp::from_micros(500);
        assert_eq!(answer(&mut watermarks, &[0], SECOND), 90);
        assert_eq!(answer(&mut watermarks, &[0], 2 * SECOND), 500);
        watermarks.other_sources = Timestamp::from_micros(900);
        assert_eq!(answer(&mut watermarks, &[0], 3 * SECOND), 500);
        read(&mut watermarks, 0, &[600], 3 * SECOND);
        assert_eq!(answer(&mut watermarks, &[], 5 * SECOND), 590);
    }
}

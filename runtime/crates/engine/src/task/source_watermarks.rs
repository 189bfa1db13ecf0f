//! Tracks the watermarks of all sources, and relates those of sources that meet in a keyed step.
//!
//! Sources that meet treat each other as the partitions of one source do. One that is idle does not hold the others
//! back, and one that is far ahead is not read while another has a backlog.

use std::collections::BTreeSet;

use streamhost_data::time::{Duration, Timestamp, Watermarks};
use streamhost_plan::Plan;

use super::Frontier;

pub struct SourceWatermarks(Vec<TrackedSource>);

struct TrackedSource {
    watermarks: Watermarks,
    /// How far the source's watermark trails its records.
    delay: Duration,
    /// The other sources that this one meets.
    peers: BTreeSet<usize>,
    /// Whether the source is a file that has been read to its end.
    is_closed: bool,
}

impl SourceWatermarks {
    /// `watermarks_of` makes the tracker of the source with an index.
    pub fn new(plan: &Plan, mut watermarks_of: impl FnMut(usize) -> Watermarks) -> Self {
        let sources = plan.sources.iter().enumerate().map(|(index, source)| TrackedSource {
            watermarks: watermarks_of(index),
            delay: source.watermark_rules.delay,
            peers: plan.sources_meeting(index),
            is_closed: false,
        });
        Self(sources.collect())
    }

    pub fn get(&self, source: usize) -> &Watermarks {
        &self.0[source].watermarks
    }

    pub fn get_mut(&mut self, source: usize) -> &mut Watermarks {
        &mut self.0[source].watermarks
    }

    /// Records that a source will never have another row, in this run or a later one.
    pub fn close(&mut self, source: usize) {
        self.0[source].is_closed = true;
    }

    pub fn is_closed(&self, source: usize) -> bool {
        self.0[source].is_closed
    }

    /// Moves a source's watermark as far as its partitions allow, or with the other sources if all of them are idle.
    pub fn advance(&mut self, source: usize, now: Timestamp) {
        let other_sources = self.progress_of_peers(source);
        let watermarks = self.get_mut(source);
        watermarks.other_sources = other_sources;
        watermarks.advance(now);
    }

    pub fn frontier(&self) -> Frontier {
        let watermark =
            |source: &TrackedSource| if source.is_closed { Timestamp::MAX } else { source.watermarks.current() };
        Frontier(self.0.iter().map(watermark).collect())
    }

    /// Each source's [`Watermarks::newest_time`].
    pub fn newest_times(&self) -> Frontier {
        Frontier(self.0.iter().map(|source| source.watermarks.newest_time()).collect())
    }

    /// Whether a source's watermark will move with no new record. Following the clock does not count, since that
    /// never ends.
    pub fn is_settling(&self, source: usize) -> bool {
        let watermarks = self.get(source);
        let follows_peers = watermarks.slowest().is_none() && self.progress_of_peers(source) > watermarks.current();
        let peers_follow_clock = self.peers(source).any(|peer| peer.watermarks.rules.follow_clock);
        watermarks.is_settling() || (follows_peers && !peers_follow_clock)
    }

    /// The watermark past which a source is not read. `backlogs` has [`Watermarks::slowest_backlog`] for each source.
    pub fn read_limit(&self, source: usize, backlogs: &[Option<Timestamp>]) -> Timestamp {
        let limit_set_by = |&peer: &usize| {
            let max_drift = self.get(peer).rules.max_drift().max(self.get(source).rules.max_drift());
            Some(backlogs[peer]?.max(self.get(peer).current()).saturating_add(max_drift))
        };
        self.0[source].peers.iter().filter_map(limit_set_by).min().unwrap_or(Timestamp::MAX)
    }

    fn peers(&self, source: usize) -> impl Iterator<Item = &TrackedSource> {
        self.0[source].peers.iter().map(|peer| &self.0[*peer]).filter(|peer| !peer.is_closed)
    }

    /// The watermark that an idle source may take from the others: the lowest of those that are active, or the
    /// highest if all are idle. A source with a longer delay stays that much further behind.
    fn progress_of_peers(&self, source: usize) -> Timestamp {
        let offered_by = |peer: &TrackedSource| {
            let extra_delay = (self.0[source].delay - peer.delay).max(Duration::ZERO);
            peer.watermarks.current().saturating_sub(extra_delay)
        };
        let lowest_active = self.peers(source).filter(|peer| peer.watermarks.slowest().is_some()).map(offered_by).min();
        lowest_active.or_else(|| self.peers(source).map(offered_by).max()).unwrap_or(Timestamp::MIN)
    }
}

//! The state of one assigned partition: where it is fetched from, and what waits for its reader.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use uuid::Uuid;

use super::record_set::{LogPosition, RecordSet};
use crate::kafka::TIMEOUT;
use crate::kafka::consumer::{Assignment, FetchError, Fetched};

/// Past this many queued record sets, new records wait at the broker, and then arrive in one larger set.
const MAX_QUEUED_SETS: usize = 3;
const MIN_BACKOFF: Duration = Duration::from_millis(3);
const MAX_BACKOFF: Duration = Duration::from_millis(500);

/// A partition's leader, as one metadata response named it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Leader {
    pub node_id: i32,
    /// -1 if the broker does not report one that can be trusted.
    pub epoch: i32,
}

pub struct Slot {
    pub assignment: Assignment,
    /// `None` while the leader has to be looked up.
    pub leader: Option<Leader>,
    /// The id that the topic had at the first lookup. It is nil if the broker does not report one.
    pub topic_id: Uuid,
    /// Where the next fetch starts.
    pub position: LogPosition,
    /// Whether the leader has confirmed that its log still has everything before `position`.
    pub is_validated: bool,
    /// The size of the batch at `position`, if it is known.
    pub next_batch_bytes: Option<usize>,
    /// Whether the last response reached the end of the partition.
    pub is_at_end: bool,
    pub fetched_at: Instant,
    queue: VecDeque<RecordSet>,
    /// The size of the record set that the reader has taken from the queue for a moment.
    checked_out_bytes: Option<usize>,
    /// When the queue was last read, or stopped being empty.
    touched_at: Instant,
    /// Set from an eviction until the next read.
    is_evicted: bool,
    /// The position that the reader was last told of. `None` once it must not be told of another.
    reported: Option<Report>,
    error: Option<FetchError>,
    /// Set by an error that fetching again would not fix.
    has_failed: bool,
    outage: Option<Outage>,
}

#[derive(Clone, Copy, PartialEq)]
struct Report {
    offset: i64,
    is_end: bool,
}

/// A series of failed attempts to fetch.
struct Outage {
    since: Instant,
    retry_at: Instant,
}

impl Slot {
    pub fn new(assignment: Assignment) -> Self {
        let now = Instant::now();
        let offset = assignment.first_fetch_offset();
        Self {
            assignment,
            leader: None,
            topic_id: Uuid::nil(),
            position: LogPosition { offset, leader_epoch: None },
            is_validated: false,
            next_batch_bytes: None,
            is_at_end: false,
            fetched_at: now,
            queue: VecDeque::new(),
            checked_out_bytes: None,
            touched_at: now,
            is_evicted: false,
            reported: Some(Report { offset, is_end: false }),
            error: None,
            has_failed: false,
            outage: None,
        }
    }

    /// Whether there is more to fetch.
    pub fn is_active(&self) -> bool {
        !self.has_failed && self.position.offset < self.assignment.offsets.end
    }

    /// When to look the leader up, if it is not known.
    pub fn lookup_due_at(&self) -> Option<Instant> {
        let due_at = self.outage.as_ref().map_or(self.fetched_at, |outage| outage.retry_at);
        (self.is_active() && self.leader.is_none()).then_some(due_at)
    }

    /// For how long attempts to fetch have been failing, if they are.
    pub fn failing_for(&self) -> Option<Duration> {
        self.outage.as_ref().map(|outage| outage.since.elapsed())
    }

    pub fn size_bytes(&self) -> usize {
        self.queue.iter().map(RecordSet::size_bytes).sum::<usize>() + self.checked_out_bytes.unwrap_or(0)
    }

    /// Whether the reader has nothing to go on with.
    pub fn is_starved(&self) -> bool {
        self.queue.is_empty() && self.checked_out_bytes.is_none() && !self.is_evicted
    }

    /// Whether more may be fetched ahead of the reader, if the partition's share of memory is `share_bytes`.
    pub fn has_room(&self, share_bytes: usize) -> bool {
        !self.is_evicted && self.queue.len() < MAX_QUEUED_SETS && self.size_bytes() < share_bytes
    }

    /// Since when the queue has held records that nobody reads, if it does.
    pub fn unread_since(&self) -> Option<Instant> {
        (!self.queue.is_empty() && self.checked_out_bytes.is_none()).then_some(self.touched_at)
    }

    /// Frees the queue. Its records are fetched again once the reader asks for them.
    pub fn evict(&mut self) {
        let Some(first) = self.queue.front() else { return };
        self.position = first.position;
        self.next_batch_bytes = None;
        self.is_at_end = false;
        self.is_evicted = true;
        // An error lies beyond the evicted records, so fetching them again also finds it again.
        if self.error.take().is_some() {
            self.has_failed = false;
            self.is_validated = false;
        }
        self.queue.clear();
    }

    /// Queues what a fetch from `self.position` returned. `end_offset` is where the readable log ended then.
    pub fn deliver(&mut self, record_set: RecordSet, end_offset: i64) {
        let was_at_end = self.is_at_end;
        let has_advanced = record_set.end.offset > self.position.offset;
        self.outage = None;
        self.error = None;
        self.next_batch_bytes = record_set.next_batch_bytes;
        if has_advanced {
            self.fetched_at = Instant::now();
            self.position = record_set.end;
            if self.queue.is_empty() {
                self.touched_at = self.fetched_at;
            }
            self.queue.push_back(record_set);
        }
        self.is_at_end = self.position.offset >= end_offset;
        if has_advanced || (self.is_at_end && !was_at_end) {
            self.wake_reader();
        }
    }

    /// Has the leader looked up again after a pause. The reader hears of failures that have gone on for a while.
    pub fn retry(&mut self, reason: &str) {
        let now = Instant::now();
        let since = self.outage.as_ref().map_or(now, |outage| outage.since);
        let backoff = ((now - since) / 4).clamp(MIN_BACKOFF, MAX_BACKOFF);
        self.outage = Some(Outage { since, retry_at: now + backoff });
        self.leader = None;
        self.is_validated = false;
        if now - since > TIMEOUT && !self.has_failed {
            self.error = Some(FetchError::Transient(reason.into()));
            self.wake_reader();
        }
    }

    /// Stops fetching. The reader gets the error after the records that are queued.
    pub fn fail(&mut self, error: FetchError) {
        if !self.has_failed {
            self.has_failed = true;
            self.error = Some(error);
            self.wake_reader();
        }
    }

    fn wake_reader(&self) {
        let _ = self.assignment.wake.try_send(());
    }

    /// Notes that the reader wants records. Returns whether that ends an eviction.
    pub fn note_read(&mut self) -> bool {
        std::mem::take(&mut self.is_evicted)
    }

    /// Lends the first record set to the reader, which must then call [`Self::check_in`] or [`Self::abandon`].
    pub fn check_out(&mut self) -> Option<RecordSet> {
        let record_set = self.queue.pop_front()?;
        self.checked_out_bytes = Some(record_set.size_bytes());
        Some(record_set)
    }

    pub fn check_in(&mut self, record_set: RecordSet) {
        self.checked_out_bytes = None;
        self.touched_at = Instant::now();
        if !record_set.is_finished() {
            self.queue.push_front(record_set);
        }
    }

    /// Stops for good, because the reader has met a bad batch. Nothing after that batch may be delivered.
    pub fn abandon(&mut self) {
        self.checked_out_bytes = None;
        self.queue.clear();
        self.has_failed = true;
        self.error = None;
        self.reported = None;
    }

    /// What the reader has yet to hear, now that it has read all of the queued records.
    pub fn take_event(&mut self) -> Option<Fetched> {
        let current = Report { offset: self.position.offset, is_end: self.is_at_end };
        if self.reported? == current {
            return self.error.take().map(Fetched::Error);
        }
        self.reported = Some(current);
        Some(if current.is_end { Fetched::End(current.offset) } else { Fetched::SkippedTo(current.offset) })
    }
}

//! Holds the slots of all of a pipeline's fetchers, and keeps what they have fetched within one memory budget.
//!
//! A reader may leave a partition unread for a long time, so that others catch up or because a sink is slow. Such
//! partitions must not use up the budget and starve the ones that are being read. What may be fetched therefore depends
//! on how much is in use:
//!
//! | in use | fetched |
//! | --- | --- |
//! | under half | any partition that holds less than its share of that half |
//! | under the budget | only partitions whose readers have nothing to go on with |
//! | the budget or more | nothing, until the records that have been unread the longest are evicted |
//!
//! Responses that are in flight come on top of the budget. Each has a part of what was free, or else one batch.

use std::collections::BTreeMap;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use streamhost_common::sync::lock;

use super::slot::Slot;

const BUDGET_BYTES: usize = 64 << 20;
/// Records are evicted only after they have been unread for this long.
pub const EVICTION_DELAY: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct FetcherId(u64);

/// Identifies one assignment. A partition that is assigned again gets a new id, and so no answer meant for the old one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct SlotId {
    fetcher: FetcherId,
    number: u64,
}

pub struct FetchBuffers {
    slots: Mutex<Slots>,
    /// Signalled when a partition may have become ready to be fetched.
    fetch_wanted: Condvar,
    /// Signalled when a partition may need its leader looked up.
    lookup_wanted: Condvar,
}

pub struct Slots {
    slots: BTreeMap<SlotId, Slot>,
    budget_bytes: usize,
    last_id: u64,
    /// When a partition was last given a leader.
    pub routed_at: Instant,
    /// How many connections may have a fetch in flight.
    pub connections: usize,
}

/// What the budget allows one fetch.
pub struct Allowance {
    /// The most that the response should have.
    pub response_bytes: usize,
    /// Each partition's share of the memory for fetching ahead.
    pub share_bytes: usize,
    may_fetch_ahead: bool,
}

impl Allowance {
    pub fn admits(&self, slot: &Slot) -> bool {
        self.response_bytes > 0 && (slot.is_starved() || (self.may_fetch_ahead && slot.has_room(self.share_bytes)))
    }
}

impl Default for FetchBuffers {
    fn default() -> Self {
        Self::with_budget(BUDGET_BYTES)
    }
}

impl FetchBuffers {
    pub fn with_budget(budget_bytes: usize) -> Self {
        let slots =
            Slots { slots: BTreeMap::new(), budget_bytes, last_id: 0, routed_at: Instant::now(), connections: 0 };
        Self { slots: Mutex::new(slots), fetch_wanted: Condvar::new(), lookup_wanted: Condvar::new() }
    }

    /// The memory that the queued records take.
    pub fn used_bytes(&self) -> usize {
        self.lock().used_bytes()
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Slots> {
        lock(&self.slots)
    }

    pub(super) fn wake_fetching(&self) {
        self.fetch_wanted.notify_all();
    }

    pub(super) fn wake_all(&self) {
        // Taking the lock ensures that no thread is between checking its condition and waiting.
        drop(self.lock());
        self.fetch_wanted.notify_all();
        self.lookup_wanted.notify_all();
    }

    pub(super) fn wait_to_fetch(&self, slots: MutexGuard<'_, Slots>, timeout: Duration) {
        drop(self.fetch_wanted.wait_timeout(slots, timeout).unwrap_or_else(PoisonError::into_inner));
    }

    pub(super) fn wait_to_look_up(&self, slots: MutexGuard<'_, Slots>, timeout: Duration) {
        drop(self.lookup_wanted.wait_timeout(slots, timeout).unwrap_or_else(PoisonError::into_inner));
    }
}

impl Slots {
    pub fn new_fetcher(&mut self) -> FetcherId {
        self.last_id += 1;
        FetcherId(self.last_id)
    }

    pub fn insert(&mut self, fetcher: FetcherId, slot: Slot) -> SlotId {
        self.last_id += 1;
        let id = SlotId { fetcher, number: self.last_id };
        self.slots.insert(id, slot);
        id
    }

    pub fn remove(&mut self, id: SlotId) {
        self.slots.remove(&id);
    }

    pub fn get_mut(&mut self, id: SlotId) -> Option<&mut Slot> {
        self.slots.get_mut(&id)
    }

    pub fn of_fetcher(&mut self, fetcher: FetcherId) -> impl Iterator<Item = (SlotId, &mut Slot)> {
        let ids = SlotId { fetcher, number: 0 }..=SlotId { fetcher, number: u64::MAX };
        self.slots.range_mut(ids).map(|(id, slot)| (*id, slot))
    }

    /// The partitions that one of a fetcher's connections has to fetch.
    pub fn led_by(&mut self, fetcher: FetcherId, node_id: i32) -> impl Iterator<Item = (SlotId, &mut Slot)> {
        let is_led = move |slot: &Slot| slot.leader.is_some_and(|leader| leader.node_id == node_id);
        self.of_fetcher(fetcher).filter(move |(_, slot)| slot.is_active() && is_led(slot))
    }

    fn used_bytes(&self) -> usize {
        self.slots.values().map(Slot::size_bytes).sum()
    }

    /// What a fetch may ask for now. If `has_starved_reader`, unread records are evicted to make room.
    pub fn allowance(&mut self, has_starved_reader: bool) -> Allowance {
        let mut used_bytes = self.used_bytes();
        if has_starved_reader && used_bytes >= self.budget_bytes {
            used_bytes = self.evict(used_bytes);
        }
        let ahead_bytes = self.budget_bytes / 2;
        Allowance {
            response_bytes: self.budget_bytes.saturating_sub(used_bytes).div_ceil(self.connections.max(1)),
            share_bytes: ahead_bytes / self.slots.len().max(1),
            may_fetch_ahead: used_bytes < ahead_bytes,
        }
    }

    /// Evicts until a quarter of the budget is free, or nothing has been unread for long. Returns what is still in use.
    fn evict(&mut self, mut used_bytes: usize) -> usize {
        let is_stale = |slot: &&mut Slot| slot.unread_since().is_some_and(|since| since.elapsed() >= EVICTION_DELAY);
        let mut stale: Vec<_> = self.slots.values_mut().filter(is_stale).collect();
        stale.sort_by_key(|slot| slot.unread_since());
        for slot in stale {
            if used_bytes <= self.budget_bytes / 4 * 3 {
                break;
            }
            used_bytes -= slot.size_bytes();
            slot.evict();
        }
        used_bytes
    }
}

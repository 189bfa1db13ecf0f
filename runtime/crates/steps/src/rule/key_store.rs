//! What a rule keeps for each key: the plugin's state, and a timer. Checkpoints store these encodings.
//!
//! Each timer has one item in a queue, which wakes the step no later than the timer is due. A rule that watches for
//! silence moves its timer at every row, so a timer that moves later leaves its item alone, and gets a new one only when
//! that comes up.

use streamhost_data::time::Timestamp;
use streamhost_data::{Value, row};
use streamhost_state::{KeyHash, Slot, StateTable, Store};

use crate::time_queue::{Item, TimeQueue};

pub const STATES: Slot = Slot { space: 0, at: 0 };
const TIMERS: Slot = Slot { space: 2, at: 0 };
/// An item is a time, and then a key.
pub const TIMER_QUEUE: TimeQueue = TimeQueue { space: 3 };

#[derive(Clone, Copy)]
pub struct Key<'a> {
    pub bytes: &'a [u8],
    pub hash: KeyHash,
}

impl<'a> Key<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, hash: KeyHash::of(bytes) }
    }
}

/// A value of the `STATES` table.
pub struct KeyState<'a> {
    /// The time of the key's last row or timer.
    pub active_at: Timestamp,
    pub plugin_state: &'a [u8],
}

impl<'a> KeyState<'a> {
    pub const HEADER_BYTES: usize = size_of::<i64>();

    fn decode(mut value: &'a [u8]) -> Option<Self> {
        Some(Self { active_at: take_time(&mut value)?, plugin_state: value })
    }
}

/// A value of the `TIMERS` table.
#[derive(Clone, Copy)]
struct Timer {
    time: Timestamp,
    /// The time of the timer's item in the queue.
    queued_at: Timestamp,
}

/// A timer that has been taken from the store, to be fired.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct DueTimer {
    pub time: Timestamp,
    pub key: Vec<u8>,
}

fn take_time(bytes: &mut &[u8]) -> Option<Timestamp> {
    row::take(bytes).map(i64::from_be_bytes).map(Timestamp::from_micros)
}

pub struct KeyStore<'a> {
    store: &'a mut Store,
    /// For early results, the real states. `store` is then a scratch one, which has the states that have changed.
    real_states: Option<&'a StateTable>,
    scratch: Vec<u8>,
}

impl<'a> KeyStore<'a> {
    pub fn new(store: &'a mut Store) -> Self {
        Self { store, real_states: None, scratch: Vec::new() }
    }

    /// Starts from the keys of `real`, and writes only to `scratch`.
    pub fn on_top_of(real: &'a Store, scratch: &'a mut Store) -> Self {
        for (slot, table) in real.tables().filter(|(slot, _)| [TIMERS.space, TIMER_QUEUE.space].contains(&slot.space)) {
            *scratch.table(slot) = table.clone();
        }
        Self { real_states: real.get(STATES), ..Self::new(scratch) }
    }

    pub fn state(&self, key: Key<'_>) -> Option<KeyState<'_>> {
        let mut tables = self.store.get(STATES).into_iter().chain(self.real_states);
        KeyState::decode(tables.find_map(|states| states.get(key.hash, key.bytes))?)
    }

    /// An empty plugin state removes the key.
    pub fn set_state(&mut self, key: Key<'_>, state: KeyState<'_>) {
        if state.plugin_state.is_empty() && self.real_states.is_none() {
            return self.store.table(STATES).delete(key.hash, key.bytes);
        }
        self.scratch.clear();
        self.scratch.extend_from_slice(&state.active_at.as_micros().to_be_bytes());
        self.scratch.extend_from_slice(state.plugin_state);
        self.store.table(STATES).put(key.hash, key.bytes, &self.scratch);
    }

    /// Removes the states of the keys that have no timer, and were last active before `time`.
    pub fn remove_inactive(&mut self, time: Timestamp) {
        let timers = std::mem::take(self.store.table(TIMERS));
        self.store.table(STATES).retain(|states, entry| {
            let is_active = KeyState::decode(states.value(entry)).is_some_and(|state| state.active_at >= time);
            is_active || timers.find(states.hash(entry), states.key(entry)).is_some()
        });
        *self.store.table(TIMERS) = timers;
    }

    pub fn timer(&self, key: Key<'_>) -> Option<Timestamp> {
        self.stored_timer(key).map(|timer| timer.time)
    }

    /// Sets, moves or cancels a key's timer.
    pub fn set_timer(&mut self, key: Key<'_>, time: Option<Timestamp>) {
        match (self.stored_timer(key), time) {
            (Some(Timer { queued_at, .. }), Some(time)) if queued_at <= time => {
                self.store_timer(key, Timer { time, queued_at });
            }
            (old, new) => {
                if let Some(Timer { queued_at, .. }) = old {
                    TIMER_QUEUE.remove(self.store, queue_item(key, queued_at, &mut self.scratch));
                    self.store.table(TIMERS).delete(key.hash, key.bytes);
                }
                if let Some(time) = new {
                    self.queue_timer(key, time);
                }
            }
        }
    }

    /// Removes the timers that are earlier than the watermark, and returns them in order of time.
    pub fn take_due_timers(&mut self, watermark: Timestamp) -> Vec<DueTimer> {
        let mut due = Vec::new();
        for Item { mut bytes, .. } in TIMER_QUEUE.take_due(self.store, watermark).iter() {
            row::decode_integer(&mut bytes);
            let key = Key::new(bytes);
            match self.timer(key) {
                Some(time) if time < watermark => {
                    self.store.table(TIMERS).delete(key.hash, key.bytes);
                    due.push(DueTimer { time, key: bytes.into() });
                }
                Some(time) => self.queue_timer(key, time),
                None => {}
            }
        }
        due.sort_unstable();
        due
    }

    fn stored_timer(&self, key: Key<'_>) -> Option<Timer> {
        let mut value = self.store.get(TIMERS)?.get(key.hash, key.bytes)?;
        Some(Timer { time: take_time(&mut value)?, queued_at: take_time(&mut value)? })
    }

    fn store_timer(&mut self, key: Key<'_>, timer: Timer) {
        let value = [timer.time, timer.queued_at].map(|time| time.as_micros().to_be_bytes());
        self.store.table(TIMERS).put(key.hash, key.bytes, value.as_flattened());
    }

    fn queue_timer(&mut self, key: Key<'_>, time: Timestamp) {
        TIMER_QUEUE.push(self.store, queue_item(key, time, &mut self.scratch));
        self.store_timer(key, Timer { time, queued_at: time });
    }
}

fn queue_item<'a>(key: Key<'_>, time: Timestamp, bytes: &'a mut Vec<u8>) -> Item<'a> {
    bytes.clear();
    row::encode(Value::Integer(time.as_micros()), bytes);
    bytes.extend_from_slice(key.bytes);
    Item { bytes, shard: key.hash.shard() }
}

/// Removes all timers, and returns how many there were.
pub fn drop_timers(store: &mut Store) -> usize {
    store.take_before(TIMER_QUEUE.space, i64::MAX, drop);
    store.take(TIMERS).map_or(0, |timers| timers.len())
}

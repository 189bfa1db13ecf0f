//! streamhost's own Kafka consumer, which leaves records where they lie in the buffer that the socket was read into.
//!
//! librdkafka allocates, locks and frees for every record, which costs more than most pipelines do. This module
//! replaces only its fetching: groups and queries about offsets stay with librdkafka.
//!
//! | thread | does | in |
//! | --- | --- | --- |
//! | one for each fetcher | finds the leader of each partition | `metadata` |
//! | one for each leader | checks for truncation, fetches, and queues each partition's record set | `broker` |
//! | the caller of [`FetchQueue::read`] | checks, decompresses and walks the record batches | `record_set` |
//!
//! The threads meet in `buffers`, which has a `slot` for each assigned partition and one memory budget for them all.

mod broker;
mod buffers;
mod metadata;
mod record_set;
mod settings;
mod slot;
// For the fuzz target too.
#[doc(hidden)]
pub mod testing;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use anyhow::Result;

pub use buffers::FetchBuffers;
use buffers::{FetcherId, SlotId};
use record_set::ReadOptions;
pub use settings::FetchSettings;
use slot::Slot;

use super::consumer::{Assignment, Fetched};
use super::protocol::Address;

/// Fetches partitions over one connection to each of their leaders. Its threads end soon after it is dropped.
pub struct Fetcher {
    shared: Arc<FetcherShared>,
}

/// What the threads of one fetcher share.
struct FetcherShared {
    id: FetcherId,
    settings: FetchSettings,
    buffers: Arc<FetchBuffers>,
    /// The address of each broker in the latest metadata, by node id.
    addresses: Mutex<BTreeMap<i32, Address>>,
    is_closed: AtomicBool,
}

impl FetcherShared {
    fn is_closed(&self) -> bool {
        self.is_closed.load(Ordering::Relaxed)
    }
}

impl Fetcher {
    pub fn start(settings: FetchSettings, buffers: Arc<FetchBuffers>) -> Result<Self> {
        let id = buffers.lock().new_fetcher();
        let shared =
            Arc::new(FetcherShared { id, settings, buffers, addresses: Mutex::default(), is_closed: false.into() });
        metadata::spawn(shared.clone())?;
        Ok(Self { shared })
    }

    pub fn assign(&self, assignment: Assignment) -> FetchQueue {
        let shared = self.shared.clone();
        let options = ReadOptions {
            offsets: assignment.offsets.clone(),
            wants_envelopes: assignment.wants_envelopes,
            max_expanded_bytes: shared.settings.connection.max_response_bytes,
        };
        let id = shared.buffers.lock().insert(shared.id, Slot::new(assignment));
        shared.buffers.wake_all();
        FetchQueue { shared, id, options }
    }
}

impl Drop for Fetcher {
    fn drop(&mut self) {
        self.shared.is_closed.store(true, Ordering::Relaxed);
        self.shared.buffers.wake_all();
    }
}

/// The reading end of one assigned partition. Dropping it ends the assignment.
pub struct FetchQueue {
    shared: Arc<FetcherShared>,
    id: SlotId,
    options: ReadOptions,
}

impl FetchQueue {
    /// Returns the next item, with at most `max_records` records, or `None` if nothing has arrived.
    pub fn read(&mut self, max_records: usize) -> Option<Fetched> {
        let buffers = &self.shared.buffers;
        let mut slots = buffers.lock();
        let slot = slots.get_mut(self.id)?;
        let was_evicted = slot.note_read();
        let Some(mut record_set) = slot.check_out() else {
            let event = slot.take_event();
            drop(slots);
            if was_evicted {
                buffers.wake_fetching();
            }
            return event;
        };
        // The records are walked without the lock, so that workers read their partitions in parallel.
        drop(slots);
        let fetched = record_set.read(max_records, &self.options);
        let frees_memory = record_set.is_finished();
        let mut slots = buffers.lock();
        let slot = slots.get_mut(self.id)?;
        match &fetched {
            Fetched::Error(_) => slot.abandon(),
            _ => slot.check_in(record_set),
        }
        drop(slots);
        if frees_memory {
            buffers.wake_fetching();
        }
        Some(fetched)
    }
}

impl Drop for FetchQueue {
    fn drop(&mut self) {
        self.shared.buffers.lock().remove(self.id);
        self.shared.buffers.wake_fetching();
    }
}

//! Reads manually assigned partitions.
//!
//! A [`Consumer`] reads with streamhost's own [`Fetcher`], and with librdkafka where a property, a broker or a log needs
//! something that the fetcher lacks. Its users cannot tell which of the two delivers a partition.

mod fetched;
mod librdkafka;
mod scanner;
mod tail;

use std::sync::{Arc, Mutex};

use anyhow::Result;
use streamhost_common::sync::lock;

pub use fetched::{Assignment, FetchError, Fetched, Records};
use librdkafka::{LibrdkafkaConsumer, LibrdkafkaQueue};
pub use scanner::{ReadDenied, Scanner, Visitor};
pub use tail::{Tail, TailRecord};

use super::fetch::{FetchQueue, FetchSettings, Fetcher};
use super::{Brokers, Isolation};

/// Fetches any number of partitions, each into a queue of its own. Clones share their connections.
#[derive(Clone)]
pub struct Consumer {
    brokers: Brokers,
    isolation: Isolation,
    /// `None` if the properties need librdkafka.
    fetcher: Option<Arc<Fetcher>>,
    /// Created when the first partition needs it.
    librdkafka: Arc<Mutex<Option<Arc<LibrdkafkaConsumer>>>>,
}

impl Consumer {
    pub fn new(brokers: &Brokers, isolation: Isolation) -> Result<Self> {
        let fetcher = match FetchSettings::new(brokers, isolation) {
            Ok(settings) => Some(Arc::new(Fetcher::start(settings, brokers.fetch_buffers.clone())?)),
            Err(reason) => {
                brokers.note_fallback(&format!("{reason:#}"));
                None
            }
        };
        Ok(Self { brokers: brokers.clone(), isolation, fetcher, librdkafka: Arc::default() })
    }

    /// Starts fetching a partition, until the queue is dropped. A partition can have only one queue at a time.
    pub fn assign(&self, assignment: Assignment) -> Result<PartitionQueue> {
        let backend = self.open(&assignment)?;
        Ok(PartitionQueue { consumer: self.clone(), next: assignment.offsets.start, assignment, backend })
    }

    fn open(&self, assignment: &Assignment) -> Result<Backend> {
        match &self.fetcher {
            Some(fetcher) => Ok(Backend::Fetcher(fetcher.assign(assignment.clone()))),
            None => self.open_with_librdkafka(assignment),
        }
    }

    fn open_with_librdkafka(&self, assignment: &Assignment) -> Result<Backend> {
        let mut slot = lock(&self.librdkafka);
        let consumer = match &*slot {
            Some(consumer) => consumer.clone(),
            None => slot.insert(Arc::new(LibrdkafkaConsumer::new(&self.brokers, self.isolation)?)).clone(),
        };
        drop(slot);
        Ok(Backend::Librdkafka(Box::new(consumer.assign(assignment.clone())?)))
    }

    /// Polls librdkafka's events, such as client errors, which would otherwise pile up.
    pub fn poll_events(&self) {
        if let Some(consumer) = &*lock(&self.librdkafka) {
            consumer.poll_events();
        }
    }
}

/// What has been fetched of one partition.
pub struct PartitionQueue {
    backend: Backend,
    consumer: Consumer,
    assignment: Assignment,
    /// The offset after everything that has been delivered.
    next: i64,
}

enum Backend {
    Fetcher(FetchQueue),
    Librdkafka(Box<LibrdkafkaQueue>),
    /// The partition could not be assigned again.
    Closed,
}

impl PartitionQueue {
    /// Returns the next item, with at most `max_records` records, or `None` if nothing has arrived. It does not wait.
    pub fn read(&mut self, max_records: usize) -> Option<Fetched> {
        let fetched = match &mut self.backend {
            Backend::Fetcher(queue) => queue.read(max_records)?,
            Backend::Librdkafka(queue) => queue.read(max_records)?,
            Backend::Closed => return None,
        };
        match &fetched {
            Fetched::Records(run) => self.next = run.records.last().map_or(self.next, |record| record.offset + 1),
            Fetched::SkippedTo(offset) | Fetched::End(offset) => {
                self.next = self.next.max(self.assignment.offsets.end.min(*offset));
            }
            Fetched::Error(FetchError::Unsupported(reason)) if matches!(self.backend, Backend::Fetcher(_)) => {
                self.consumer.brokers.note_fallback(reason);
                return match self.fall_back() {
                    Ok(()) => self.read(max_records),
                    Err(error) => Some(Fetched::Error(FetchError::Unsupported(format!("{reason}: {error:#}")))),
                };
            }
            Fetched::Error(_) => {}
        }
        Some(fetched)
    }

    /// The offset after everything that has been delivered, including transaction markers and aborted records.
    pub fn next_offset(&self) -> i64 {
        self.next
    }

    pub fn uses_librdkafka(&self) -> bool {
        matches!(self.backend, Backend::Librdkafka(_))
    }

    /// Drops what has been fetched, and fetches from `offset` on.
    pub fn seek(&mut self, offset: i64) -> Result<()> {
        self.backend = Backend::Closed;
        self.next = offset;
        self.assignment.offsets.start = offset;
        self.assignment.last_read = None;
        self.backend = self.consumer.open(&self.assignment)?;
        Ok(())
    }

    fn fall_back(&mut self) -> Result<()> {
        self.backend = Backend::Closed;
        self.assignment.offsets.start = self.next;
        self.backend = self.consumer.open_with_librdkafka(&self.assignment)?;
        Ok(())
    }

    /// How far the partition has been consumed. In a long run of transaction markers, librdkafka delivers nothing, so
    /// this is the only sign that it is not stuck.
    fn consumed_to(&self) -> i64 {
        match &self.backend {
            Backend::Librdkafka(queue) => queue.position().map_or(self.next, |position| position.max(self.next)),
            Backend::Fetcher(_) | Backend::Closed => self.next,
        }
    }
}

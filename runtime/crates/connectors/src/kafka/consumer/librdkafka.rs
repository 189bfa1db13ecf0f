//! Reads partitions with librdkafka, and copies its messages into the runs of records that the fetcher would deliver.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use rdkafka::error::RDKafkaErrorCode as Code;
use streamhost_common::sync::lock;
use streamhost_formats::{Envelope, Record};

use super::{Assignment, FetchError, Fetched, Records};
use crate::kafka::client::{NativeError, NativeItem, NativeQueue, NativeRecord};
use crate::kafka::{Brokers, Isolation, KafkaReader};
use crate::source::CHUNK_BYTES;

/// How many messages are consumed between two checks of a run's size.
const MESSAGES_PER_CONSUME: usize = 64;

pub struct LibrdkafkaConsumer {
    /// `None` only while the consumer is being dropped.
    reader: Option<Arc<KafkaReader>>,
    /// How many partitions the client's metadata has for each topic.
    known_partitions: Mutex<BTreeMap<String, i32>>,
}

impl LibrdkafkaConsumer {
    pub fn new(brokers: &Brokers, isolation: Isolation) -> Result<Self> {
        let reader = brokers.reader("streamhost", &[isolation.property()])?;
        Ok(Self { reader: Some(Arc::new(reader)), known_partitions: Mutex::default() })
    }

    pub fn assign(&self, assignment: Assignment) -> Result<LibrdkafkaQueue> {
        let reader = self.reader.clone().ok_or_else(|| anyhow::anyhow!("the consumer is closed"))?;
        let partition = &assignment.partition;
        // A client that is already connected would look up a new topic or partition only at its next scan.
        let known = lock(&self.known_partitions).get(&partition.topic).copied().unwrap_or(0);
        if partition.partition >= known
            && let Ok(Some(count)) = reader.partition_count(&partition.topic)
        {
            lock(&self.known_partitions).insert(partition.topic.clone(), count);
        }
        let queue = reader.assign(partition, assignment.first_fetch_offset(), assignment.wake.clone())?;
        Ok(LibrdkafkaQueue { queue, reader, collector: Collector::new(assignment) })
    }

    pub fn poll_events(&self) {
        if let Some(reader) = &self.reader {
            reader.poll_events();
        }
    }
}

impl Drop for LibrdkafkaConsumer {
    /// Closing a client can take 100 ms, which would delay every startup, so a background thread does it.
    fn drop(&mut self) {
        let reader = self.reader.take();
        let _ = std::thread::Builder::new().name("closer".into()).spawn(move || drop(reader));
    }
}

pub struct LibrdkafkaQueue {
    /// Declared before `reader`, because a queue must be dropped before its client.
    queue: NativeQueue,
    reader: Arc<KafkaReader>,
    collector: Collector,
}

impl LibrdkafkaQueue {
    pub fn read(&mut self, max_records: usize) -> Option<Fetched> {
        let collector = &mut self.collector;
        while collector.ready.is_empty()
            && collector.run.records.len() < max_records
            && collector.data.len() < CHUNK_BYTES
        {
            let wanted = MESSAGES_PER_CONSUME.min(max_records - collector.run.records.len());
            if self.queue.consume(wanted, |item| collector.add(item)) == 0 {
                break;
            }
        }
        collector.end_run();
        collector.ready.pop_front()
    }

    /// The offset after the last record or marker that librdkafka has consumed, if it has consumed any.
    pub fn position(&self) -> Option<i64> {
        self.reader.position(&self.collector.assignment.partition)
    }
}

impl Drop for LibrdkafkaQueue {
    fn drop(&mut self) {
        let _ = self.reader.unassign(&self.collector.assignment.partition);
    }
}

/// Gathers librdkafka's messages into runs.
struct Collector {
    assignment: Assignment,
    run: Records,
    /// The buffer of `run`.
    data: Vec<u8>,
    ready: VecDeque<Fetched>,
    /// Set at the end of the assignment, and after an error. librdkafka itself would skip a bad batch and go on.
    has_stopped: bool,
}

impl Collector {
    fn new(assignment: Assignment) -> Self {
        Self { assignment, run: Records::default(), data: Vec::new(), ready: VecDeque::new(), has_stopped: false }
    }

    fn add(&mut self, item: NativeItem<'_>) {
        let Range { start, end } = self.assignment.offsets;
        match item {
            _ if self.has_stopped => {}
            NativeItem::Record(record) if record.offset() < start => {}
            NativeItem::Record(record) if record.offset() < end => self.copy(&record),
            NativeItem::Record(_) => self.stop_with(Fetched::SkippedTo(end)),
            NativeItem::End(offset) => self.push(Fetched::End(offset)),
            NativeItem::Error(error) => match fetch_error(error) {
                FetchError::BadBatch { offset, .. } if offset >= end => self.stop_with(Fetched::SkippedTo(end)),
                error @ FetchError::Transient(_) => self.push(Fetched::Error(error)),
                error => self.stop_with(Fetched::Error(error)),
            },
        }
    }

    fn copy(&mut self, record: &NativeRecord<'_>) {
        if record.leader_epoch() != self.run.leader_epoch {
            self.end_run();
            self.run.leader_epoch = record.leader_epoch();
        }
        let timestamp_millis = record.timestamp_millis();
        let value = record.value().map(|value| self.append(value));
        self.run.push(Record { offset: record.offset(), value }, timestamp_millis);
        if self.assignment.wants_envelopes {
            let key = record.key().map(|key| self.append(key));
            let headers = record
                .headers()
                .map(|(name, value)| (self.append(name), value.map(|value| self.append(value))))
                .collect();
            self.run.envelopes.push(Envelope { key, headers, timestamp_millis });
        }
        // A range into the buffer has 32 bits.
        if self.data.len() >= CHUNK_BYTES {
            self.end_run();
        }
    }

    fn append(&mut self, bytes: &[u8]) -> Range<u32> {
        let start = self.data.len() as u32;
        self.data.extend_from_slice(bytes);
        start..self.data.len() as u32
    }

    fn end_run(&mut self) {
        if !self.run.records.is_empty() {
            let data = std::mem::take(&mut self.data).into();
            self.ready.push_back(Fetched::Records(Records { data, ..std::mem::take(&mut self.run) }));
        }
    }

    fn push(&mut self, fetched: Fetched) {
        self.end_run();
        self.ready.push_back(fetched);
    }

    fn stop_with(&mut self, fetched: Fetched) {
        self.push(fetched);
        self.has_stopped = true;
    }
}

fn fetch_error(NativeError { code, offset, reason }: NativeError) -> FetchError {
    match code {
        Code::AutoOffsetReset | Code::OffsetOutOfRange | Code::LogTruncation => FetchError::OffsetGone,
        Code::TopicAuthorizationFailed => FetchError::Denied,
        Code::BadCompression | Code::BadMessage => FetchError::BadBatch { offset, reason },
        Code::NotImplemented => FetchError::Unsupported(reason),
        _ => FetchError::Transient(reason),
    }
}

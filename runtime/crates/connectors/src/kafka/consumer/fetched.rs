//! What a consumer is asked for, and what it delivers.

use std::ops::Range;

use bytes::Bytes;
use crossbeam_channel::Sender;
use streamhost_formats::{Envelope, Record};

use crate::kafka::{Header, Message, TopicPartition};

/// One partition to read.
#[derive(Clone)]
pub struct Assignment {
    pub partition: TopicPartition,
    /// The records to deliver. The range ends at `i64::MAX` if reading goes on for good.
    pub offsets: Range<i64>,
    /// The offset of the last record that an earlier run read. That record is fetched again but not delivered, because
    /// a consumer can notice truncation only once it has seen a leader epoch.
    pub last_read: Option<i64>,
    /// Whether keys, headers and timestamps are wanted as well as values.
    pub wants_envelopes: bool,
    /// Signalled when the partition's queue stops being empty.
    pub wake: Sender<()>,
}

impl Assignment {
    pub fn first_fetch_offset(&self) -> i64 {
        self.last_read.map_or(self.offsets.start, |offset| offset.min(self.offsets.start))
    }
}

/// One item from a partition's queue.
pub enum Fetched {
    Records(Records),
    /// There are no more records to deliver before this offset. Markers, aborted records and compaction leave such gaps.
    SkippedTo(i64),
    /// The consumer has reached the end of the partition, which is at this offset.
    End(i64),
    Error(FetchError),
}

/// Consecutive records that were written under one leader epoch. A consumer never delivers an empty run.
#[derive(Default)]
pub struct Records {
    /// The buffer that the ranges in `records` and `envelopes` refer to.
    pub data: Bytes,
    pub records: Vec<Record>,
    /// One envelope for each record if the assignment wants them, and otherwise empty.
    pub envelopes: Vec<Envelope>,
    pub leader_epoch: Option<i32>,
    pub last_timestamp_millis: Option<i64>,
    pub highest_timestamp_millis: Option<i64>,
}

impl Records {
    #[inline]
    pub fn push(&mut self, record: Record, timestamp_millis: Option<i64>) {
        self.records.push(record);
        self.last_timestamp_millis = timestamp_millis;
        self.highest_timestamp_millis = self.highest_timestamp_millis.max(timestamp_millis);
    }

    pub fn bytes(&self, range: &Range<u32>) -> &[u8] {
        &self.data[range.start as usize..range.end as usize]
    }

    /// Copies each record out of the buffer. The assignment must want envelopes.
    pub fn messages(&self) -> impl Iterator<Item = Message> {
        let copy = |range: &Option<Range<u32>>| range.as_ref().map(|range| self.bytes(range).to_vec());
        let header = move |(name, value): &(Range<u32>, Option<Range<u32>>)| Header {
            name: String::from_utf8_lossy(self.bytes(name)).into_owned(),
            value: copy(value),
        };
        self.records.iter().zip(&self.envelopes).map(move |(record, envelope)| Message {
            offset: record.offset,
            leader_epoch: self.leader_epoch,
            timestamp_millis: envelope.timestamp_millis,
            key: copy(&envelope.key),
            value: copy(&record.value),
            headers: envelope.headers.iter().map(header).collect(),
        })
    }
}

/// Why a partition cannot be read. Only after a transient error does its queue deliver more records.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum FetchError {
    /// The log was trimmed past the next offset, truncated to before it, or deleted and recreated.
    #[error("the log no longer has the next offset")]
    OffsetGone,
    #[error("Kafka does not allow this user to Read the topic")]
    Denied,
    /// The batch at this offset is malformed, fails its checksum or expands past the limit.
    #[error("{reason}")]
    BadBatch { offset: i64, reason: String },
    /// The broker or the log needs a part of the protocol that the consumer lacks.
    #[error("{0}")]
    Unsupported(String),
    /// The consumer keeps trying.
    #[error("{0}")]
    Transient(String),
}

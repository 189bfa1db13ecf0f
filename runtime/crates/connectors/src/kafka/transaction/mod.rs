//! Transactions that stay atomic when Kafka loses their markers.
//!
//! Kafka acknowledges a commit or an abort first, and writes a marker to each partition afterwards. Versions 4.3 and
//! 4.4 drop the marker of a partition that has no leader at that moment (KAFKA-20734). The transaction then hangs
//! there, and the producer's next marker decides it too: committed rows may be aborted, or aborted ones committed.
//!
//! Three rules make up for that:
//!
//! 1. A commit returns only once each partition's last stable offset has passed its records. A partition therefore
//!    never has records of two of this writer's transactions waiting for a marker.
//! 2. A transaction ends with a commit record, whose [`Contents`] list the offsets of its other records.
//! 3. A new writer aborts any hanging transaction. If any part of the last transaction is visible after that, the
//!    transaction was committed, and its aborted parts are copied from the log into a new one. See [`recovery`].
//!
//! A *part* is one transaction's records in one partition. It is *visible* if a `read_committed` consumer gets it.

mod contents;
mod hanging;
mod inspect;
mod kafka_session;
mod recovery;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use anyhow::{Error, Result, ensure};
use streamhost_common::Unreachable;
use streamhost_data::time::{Clock, Duration};

pub use kafka_session::{KafkaSession, TransactionalProducer};
pub use recovery::{LostRecords, RecoveryOptions};

use super::{Isolation, KeyValue, Outgoing, TopicPartition, Visitor, Written};
use contents::{Contents, Part};

/// A marker that was not lost arrives within this time, except on a very busy broker.
const USUAL_MARKER_WAIT: Duration = Duration::from_secs(1);
const MIN_MARKER_TIMEOUT: Duration = Duration::from_secs(10);
/// The longest that brokers allow a transaction to stay open, by default.
const MAX_MARKER_TIMEOUT: Duration = Duration::from_mins(15);

/// How long to wait for markers before opening a new writer, which is how a lost marker is repaired.
///
/// Other producers' transactions in the same partitions have to be waited out instead. So the timeout doubles each time
/// that it expires, and its clones share one value, which carries over from each writer to the next.
#[derive(Clone, Default)]
pub struct MarkerTimeout {
    next_micros: Arc<AtomicI64>,
    minimum: Duration,
}

impl MarkerTimeout {
    /// For a writer that expects other producers' transactions to stay open for this long.
    pub fn at_least(minimum: Duration) -> Self {
        Self { minimum, ..Self::default() }
    }

    fn get(&self) -> Duration {
        let next = Duration::from_micros(self.next_micros.load(Ordering::Relaxed));
        next.max(self.minimum).clamp(MIN_MARKER_TIMEOUT, MAX_MARKER_TIMEOUT)
    }

    /// Sets the next timeout to twice the latest wait.
    fn adapt_to(&self, waited: Duration) {
        self.next_micros.store(2 * waited.as_micros(), Ordering::Relaxed);
    }
}

/// A transaction that blocks a partition. It is the context of the [`Unreachable`] error when a wait for markers
/// expires.
#[derive(Debug, thiserror::Error)]
#[error("a transaction is still open at offset {open_from} of {partition}")]
pub struct OpenTransaction {
    pub partition: TopicPartition,
    /// The offset of its first record, which is the partition's last stable offset.
    pub open_from: i64,
}

/// What the protocol needs of Kafka: a producer that has fenced all older ones with its transactional id, and readers.
pub trait Session: Send {
    fn begin(&mut self) -> Result<()>;

    /// Queues a record. A failure is reported by [`Self::flush`].
    fn send(&mut self, record: Outgoing<'_>);

    /// Queues records for one topic, in order.
    fn send_all(&mut self, topic: &str, records: &[KeyValue<'_>]) {
        for record in records {
            self.send(record.to(topic));
        }
    }

    /// Waits until the queued records are acknowledged, and returns their offsets.
    fn flush(&mut self) -> Result<Written>;

    fn commit(&mut self) -> Result<()>;

    fn abort(&mut self) -> Result<()>;

    /// Each partition's end offset. Under `read_committed`, that is its last stable offset.
    fn ends(&mut self, partitions: &[TopicPartition], isolation: Isolation) -> Result<Vec<i64>>;

    /// Visits the records that are still at these offsets, in order, until the visitor breaks off.
    fn scan(
        &mut self,
        from: &TopicPartition,
        offsets: Range<i64>,
        isolation: Isolation,
        visit: Visitor<'_>,
    ) -> Result<()>;

    /// Frees the consumers that [`Self::scan`] has created.
    fn end_scans(&mut self) {}

    /// The topic's id, which changes when the topic is recreated. `None` if the broker does not report one.
    fn topic_id(&self, topic: &str) -> Option<String>;
}

/// The partitions that a writer's transactions write to.
pub struct Scope {
    /// The partition of the commit records, in a compacted topic that only streamhost reads.
    pub commit_partition: TopicPartition,
    /// The key of this writer's commit records.
    pub commit_key: String,
    /// All other partitions that this writer, or an earlier one with its transactional id, may have written to.
    pub outputs: Vec<TopicPartition>,
}

/// Writes transactions by the three rules of this module.
///
/// After any error, drop the writer and open a new one: only recovery can tell what the failed call did.
pub struct TransactionalWriter {
    session: Box<dyn Session>,
    scope: Scope,
    clock: Arc<dyn Clock>,
    timeout: MarkerTimeout,
    /// The last part that was committed to each output partition.
    last_parts: BTreeMap<TopicPartition, Part>,
    is_recovered: bool,
}

impl TransactionalWriter {
    /// Aborts what an earlier writer has left hanging. [`Self::recover`] must come before the first transaction.
    pub fn open(
        session: Box<dyn Session>,
        scope: Scope,
        clock: Arc<dyn Clock>,
        timeout: MarkerTimeout,
    ) -> Result<Self> {
        let mut writer = Self { is_recovered: false, ..Self::first(session, scope, clock, timeout) };
        writer.abort_hanging()?;
        Ok(writer)
    }

    /// A writer under a transactional id that has never been used, and so has nothing to recover.
    pub fn first(session: Box<dyn Session>, scope: Scope, clock: Arc<dyn Clock>, timeout: MarkerTimeout) -> Self {
        Self { session, scope, clock, timeout, last_parts: BTreeMap::new(), is_recovered: true }
    }

    /// Begins a transaction. It fails unless [`Self::recover`] has succeeded.
    pub fn begin(&mut self) -> Result<()> {
        ensure!(self.is_recovered, "a transaction cannot begin before the last one is recovered");
        self.session.begin()
    }

    /// Queues a record in the open transaction. A failure is reported by [`Self::commit`].
    pub fn send(&mut self, record: Outgoing<'_>) {
        self.session.send(record);
    }

    /// Like [`Self::send`] for each record.
    pub fn send_all(&mut self, topic: &str, records: &[KeyValue<'_>]) {
        self.session.send_all(topic, records);
    }

    /// Adds the commit record with this value, commits, and returns once `read_committed` readers can see it all.
    pub fn commit(&mut self, value: Option<&[u8]>) -> Result<()> {
        let mut written = self.session.flush()?;
        let parts = Part::all_of(&written, |topic| self.session.topic_id(topic));
        self.last_parts.retain(|partition, _| !written.contains_key(partition));
        let contents = Contents::new(parts, self.last_parts.values().cloned().collect());

        let headers = [contents.to_header()?];
        let key = Some(self.scope.commit_key.as_bytes());
        self.session.send(Outgoing { key, value, headers: &headers, ..Outgoing::to(&self.scope.commit_partition) });
        written.extend(self.session.flush()?);

        let started = self.clock.now();
        self.session.commit()?;
        self.await_markers(end_offsets(written))?;
        // A long wait may have been ended by an abort marker, from an operator or from a writer that has taken over.
        if self.clock.now() - started > USUAL_MARKER_WAIT {
            self.check_visible(&contents.parts)?;
        }
        self.update_last_parts(contents.parts);
        Ok(())
    }

    /// The offset after the last record that was committed to each output partition.
    pub fn committed_ends(&self) -> impl Iterator<Item = (TopicPartition, i64)> {
        self.last_parts.iter().map(|(partition, part)| (partition.clone(), part.span().end))
    }

    fn update_last_parts(&mut self, parts: Vec<Part>) {
        for part in parts {
            if part.partition != self.scope.commit_partition {
                self.last_parts.insert(part.partition.clone(), part);
            }
        }
    }

    /// Waits until no transaction is open before these offsets, and fails if the [`MarkerTimeout`] expires first.
    fn await_markers(&mut self, ends: BTreeMap<TopicPartition, i64>) -> Result<()> {
        let started = self.clock.now();
        let blocked = wait_until_stable(&mut *self.session, &*self.clock, self.timeout.get(), ends)?;
        self.timeout.adapt_to(self.clock.now() - started);
        let Some(open) = blocked.into_iter().next() else { return Ok(()) };
        let cause = Unreachable("Kafka may have lost its marker, or it is another producer's".into());
        Err(Error::new(cause).context(open))
    }
}

/// Waits up to `timeout` for last stable offsets to reach these ends, and returns the partitions where they do not.
pub fn wait_until_stable(
    session: &mut dyn Session,
    clock: &dyn Clock,
    timeout: Duration,
    mut ends: BTreeMap<TopicPartition, i64>,
) -> Result<Vec<OpenTransaction>> {
    let started = clock.now();
    loop {
        let partitions: Vec<_> = ends.keys().cloned().collect();
        let stable_offsets = session.ends(&partitions, Isolation::ReadCommitted)?;
        let mut blocked = Vec::new();
        for (partition, stable_offset) in partitions.into_iter().zip(stable_offsets) {
            if stable_offset < ends[&partition] {
                blocked.push(OpenTransaction { partition, open_from: stable_offset });
            } else {
                ends.remove(&partition);
            }
        }
        let waited = clock.now() - started;
        if blocked.is_empty() || waited >= timeout {
            return Ok(blocked);
        }
        clock.sleep((waited / 2).clamp(Duration::from_millis(1), Duration::from_millis(200)));
    }
}

/// The offset after the last record that was written to each partition.
fn end_offsets(written: Written) -> BTreeMap<TopicPartition, i64> {
    written.into_iter().filter_map(|(partition, offsets)| Some((partition, offsets.last()?.end))).collect()
}

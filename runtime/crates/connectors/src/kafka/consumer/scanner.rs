//! Reads bounded ranges of offsets, so that transaction recovery and the truncation check can inspect a log.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use indexmap::IndexMap;
use rdkafka::Offset;
use streamhost_common::Unreachable;

use super::{Assignment, Consumer, FetchError, Fetched};
use crate::kafka::{Brokers, Isolation, KafkaReader, Message, TIMEOUT, TopicPartition};

const RECORDS_PER_READ: usize = 256;

/// The user lacks the Read permission on this topic.
#[derive(Debug, thiserror::Error)]
#[error("Kafka does not allow this user to Read the topic {0}")]
pub struct ReadDenied(pub String);

/// Receives each record of a scan, and decides whether the scan continues.
pub type Visitor<'a> = &'a mut dyn FnMut(Message) -> ControlFlow<()>;

/// A consumer that reads one range of one partition at a time.
pub struct Scanner {
    consumer: Consumer,
    offset_reader: Arc<KafkaReader>,
}

impl Scanner {
    pub fn new(brokers: &Brokers, isolation: Isolation) -> Result<Self> {
        // A fetch that waits at the end of one partition would hold up the scan of the next.
        let short_wait = IndexMap::from([("fetch.wait.max.ms".into(), "2".into())]);
        let consumer = Consumer::new(&brokers.with(&short_wait), isolation)?;
        Ok(Self { consumer, offset_reader: brokers.offset_reader(isolation)? })
    }

    /// Visits the records that are still at these offsets, in order, until the visitor breaks off.
    pub fn scan(&mut self, partition: &TopicPartition, offsets: Range<i64>, visit: Visitor<'_>) -> Result<()> {
        if offsets.is_empty() {
            return Ok(());
        }
        let Range { start, end } = offsets;
        let start = start.max(self.log_start(partition)?);
        if start >= end {
            return Ok(());
        }
        let (wake, woken) = crossbeam_channel::bounded(1);
        let assignment = Assignment {
            partition: partition.clone(),
            offsets: start..end,
            last_read: None,
            wants_envelopes: true,
            wake,
        };
        let mut queue = self.consumer.assign(assignment)?;
        let mut checked_at = Instant::now();
        let mut consumed_to = start;
        while queue.next_offset() < end {
            match queue.read(RECORDS_PER_READ) {
                Some(Fetched::Records(run)) if run.messages().try_for_each(&mut *visit).is_break() => break,
                Some(Fetched::Records(_) | Fetched::SkippedTo(_) | Fetched::End(_)) => {}
                Some(Fetched::Error(FetchError::OffsetGone)) => match self.log_start(partition)? {
                    log_start if log_start > queue.next_offset() => queue.seek(log_start)?,
                    _ => bail!(Unreachable(format!("{partition} no longer has offset {}", queue.next_offset()))),
                },
                Some(Fetched::Error(FetchError::Denied)) => bail!(ReadDenied(partition.topic.clone())),
                Some(Fetched::Error(FetchError::Transient(reason))) => {
                    bail!(Unreachable(format!("cannot read {partition}: {reason}")))
                }
                Some(Fetched::Error(error)) => bail!("cannot read {partition}: {error}"),
                None if checked_at.elapsed() > 2 * TIMEOUT => {
                    if queue.consumed_to() == consumed_to {
                        bail!(Unreachable(format!("cannot read {partition} at offset {}", queue.next_offset())));
                    }
                    consumed_to = queue.consumed_to();
                    checked_at = Instant::now();
                }
                None => {
                    self.consumer.poll_events();
                    let _ = woken.recv_timeout(Duration::from_millis(100));
                }
            }
        }
        Ok(())
    }

    fn log_start(&self, partition: &TopicPartition) -> Result<i64> {
        self.offset_reader.offset_of(partition, Offset::Beginning)
    }
}

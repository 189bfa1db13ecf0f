//! Reads the committed records of one partition of one of streamhost's internal topics.

use anyhow::{Result, bail};
use crossbeam_channel::Sender;
use streamhost_common::Unreachable;

use super::{Assignment, Consumer, FetchError, Fetched, PartitionQueue, ReadDenied};
use crate::kafka::TopicPartition;

/// [`Tail::take`] stops collecting records once their values add up to this size.
const MAX_BYTES_PER_CALL: usize = 2 << 20;
const RECORDS_PER_READ: usize = 256;

/// A record of an internal topic, whose keys are text.
pub struct TailRecord {
    pub offset: i64,
    pub key: String,
    /// Empty for a tombstone.
    pub value: Vec<u8>,
}

/// Follows one partition, on a consumer that other tails may share. A partition can have only one tail at a time.
pub struct Tail {
    queue: PartitionQueue,
    partition: TopicPartition,
}

impl Tail {
    /// `consumer` must be `read_committed`. `wake` is signalled when there is something to take.
    pub fn open(consumer: &Consumer, partition: &TopicPartition, next: i64, wake: Sender<()>) -> Result<Self> {
        let offsets = next..i64::MAX;
        let assignment =
            Assignment { partition: partition.clone(), offsets, last_read: None, wants_envelopes: true, wake };
        Ok(Self { queue: consumer.assign(assignment)?, partition: partition.clone() })
    }

    /// The offset after everything that has been consumed, including transaction markers.
    pub fn next_offset(&self) -> i64 {
        self.queue.next_offset()
    }

    /// Returns the records that have been fetched, without waiting for any.
    pub fn take(&mut self) -> Result<Vec<TailRecord>> {
        let place = &self.partition;
        let mut records = Vec::new();
        let mut bytes = 0;
        while bytes < MAX_BYTES_PER_CALL
            && let Some(fetched) = self.queue.read(RECORDS_PER_READ)
        {
            match fetched {
                Fetched::Records(run) => {
                    bytes += run.data.len();
                    records.extend(run.messages().map(|message| TailRecord {
                        offset: message.offset,
                        key: String::from_utf8_lossy(&message.key.unwrap_or_default()).into_owned(),
                        value: message.value.unwrap_or_default(),
                    }));
                }
                Fetched::SkippedTo(_) | Fetched::End(_) => {}
                // A process that has lost its task may find that the new owner has trimmed the topic.
                Fetched::Error(FetchError::OffsetGone) => {
                    bail!(Unreachable(format!("{place} no longer has offset {}", self.next_offset())))
                }
                Fetched::Error(FetchError::Denied) => bail!(ReadDenied(place.topic.clone())),
                Fetched::Error(FetchError::Transient(reason)) => tracing::warn!("{place}: {reason}"),
                Fetched::Error(error) => bail!("cannot read {place}: {error}"),
            }
        }
        Ok(records)
    }
}

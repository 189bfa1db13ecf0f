//! A consumer that joins no group. It queries metadata and offsets, and fetches manually assigned partitions.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use crossbeam_channel::Sender;
use rdkafka::client::Client;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::metadata::MetadataTopic;
use rdkafka::{ClientContext, Offset, TopicPartitionList};
use streamhost_common::Unreachable;

use super::native::topic_id;
use super::{ClientErrors, MIN_RETRY_BACKOFF, NativeQueue, Rebootstrapping, TIMEOUT, TopicPartition};

/// The short timeout of the first request for offsets, which may have gone to a leader that is down.
const FIRST_TIMEOUT: Duration = Duration::from_secs(1);

/// Fetches fresh metadata for each topic.
///
/// librdkafka follows a change of leader only in topics that the client fetches from or produces to. For any other
/// topic, it would keep sending requests to a broker that is down.
pub(super) fn refresh_leaders<'a, C: ClientContext>(
    client: &Client<C>,
    topics: impl Iterator<Item = &'a str>,
) -> KafkaResult<()> {
    for topic in BTreeSet::from_iter(topics) {
        client.fetch_metadata(Some(topic), TIMEOUT)?;
    }
    Ok(())
}

/// A consumer for metadata, offsets and manually assigned partitions. [`super::Brokers::reader`] creates one.
pub struct KafkaReader {
    pub consumer: Rebootstrapping<BaseConsumer<ClientErrors>>,
    pub hosts: String,
}

impl KafkaReader {
    /// Polls the events that belong to no partition, such as client errors and log lines.
    pub fn poll_events(&self) {
        for _ in 0..16 {
            self.consumer.poll(Duration::ZERO);
        }
    }

    /// Explains a failed request with the client's own errors. The result is [`Unreachable`] unless a broker has
    /// rejected the client.
    fn request_error(&self, error: &KafkaError) -> anyhow::Error {
        // Each failed attempt has left log lines, which are queued ahead of the errors.
        for _ in 0..256 {
            self.poll_events();
        }
        if let Some(rejection) = self.consumer.context().rejection() {
            return anyhow!("cannot connect to Kafka at {}: {rejection}", self.hosts);
        }
        let cause = self.consumer.context().last().unwrap_or_else(|| error.to_string());
        let help = if cause.contains("Disconnected") { "; if the broker is up, check `security.protocol`" } else { "" };
        Unreachable(format!("cannot reach Kafka at {}: {cause}{help}", self.hosts)).into()
    }

    /// How many partitions a topic has, or `None` if there is no such topic.
    pub fn partition_count(&self, topic: &str) -> Result<Option<i32>> {
        self.describe(topic, |topic| topic.partitions().len() as i32)
    }

    /// The fewest replicas that a partition of the topic has, or `None` if there is no such topic.
    pub fn replica_count(&self, topic: &str) -> Result<Option<usize>> {
        self.describe(topic, |topic| topic.partitions().iter().map(|each| each.replicas().len()).min().unwrap_or(0))
    }

    fn describe<T>(&self, topic: &str, extract: impl FnOnce(&MetadataTopic) -> T) -> Result<Option<T>> {
        let metadata =
            self.consumer.fetch_metadata(Some(topic), TIMEOUT).map_err(|error| self.request_error(&error))?;
        self.consumer.context().clear_rejection();
        let Some(found) = metadata.topics().first() else { return Ok(None) };
        match found.error().map(RDKafkaErrorCode::from) {
            None => Ok(Some(extract(found))),
            Some(RDKafkaErrorCode::UnknownTopicOrPartition) => Ok(None),
            Some(RDKafkaErrorCode::TopicAuthorizationFailed) => {
                bail!("Kafka does not allow this user to Describe the topic {topic}, which Read or Write would imply")
            }
            Some(code @ RDKafkaErrorCode::InvalidTopic) => bail!("cannot use the topic {topic}: {code}"),
            Some(code) => bail!(Unreachable(format!("cannot use the topic {topic}: {code}"))),
        }
    }

    /// The topic's id, which changes when the topic is recreated. `None` if the broker does not report one.
    pub fn topic_id(&self, topic: &str) -> Option<String> {
        topic_id(self.consumer.client(), topic)
    }

    pub fn has_members(&self, group: &str) -> Result<bool> {
        let list = self.consumer.fetch_group_list(Some(group), TIMEOUT).map_err(|error| self.request_error(&error))?;
        Ok(list.groups().iter().any(|group| !group.members().is_empty()))
    }

    /// The range from a partition's log start offset to its end offset.
    pub fn offset_range(&self, topic: &str, partition: i32) -> Result<Range<i64>> {
        let partition = TopicPartition::new(topic, partition);
        let start = self.offset_of(&partition, Offset::Beginning)?;
        let end = self.offset_of(&partition, Offset::End)?;
        Ok(start..end)
    }

    /// The names of all topics but Kafka's internal ones. The list is empty if the request fails.
    pub fn topics(&self) -> Vec<String> {
        let metadata = self.consumer.fetch_metadata(None, TIMEOUT);
        let names = metadata.iter().flat_map(|metadata| metadata.topics()).map(|topic| topic.name().to_owned());
        names.filter(|name| !name.starts_with("__")).collect()
    }

    /// Each partition's offset at its beginning, at its end, or at a time in milliseconds.
    ///
    /// The end depends on the reader's `isolation.level`. A time gives -1 for a partition that has no record so late.
    pub fn offsets(&self, topic: &str, partitions: i32, at: Offset) -> Result<Vec<i64>> {
        let partitions: Vec<_> = (0..partitions).map(|partition| TopicPartition::new(topic, partition)).collect();
        self.offsets_of(&partitions, at)
    }

    /// The end offset of each of a topic's partitions.
    pub fn end_offsets(&self, topic: &str, partitions: i32) -> Result<Vec<i64>> {
        self.offsets(topic, partitions, Offset::End)
    }

    pub fn offset_of(&self, partition: &TopicPartition, at: Offset) -> Result<i64> {
        Ok(self.offsets_of(std::slice::from_ref(partition), at)?[0])
    }

    /// Like [`Self::offsets`], for partitions of any topics.
    pub fn offsets_of(&self, partitions: &[TopicPartition], at: Offset) -> Result<Vec<i64>> {
        // A topic that was just created has no leaders for a moment, so failures are retried.
        let started = Instant::now();
        let mut timeout = FIRST_TIMEOUT;
        loop {
            match self.request_offsets(partitions, at, timeout) {
                Err(_) if started.elapsed() < TIMEOUT => {
                    std::thread::sleep(MIN_RETRY_BACKOFF.max(started.elapsed() / 4))
                }
                result => return result.map_err(|error| self.request_error(&error)),
            }
            let topics = partitions.iter().map(|partition| partition.topic.as_str());
            refresh_leaders(self.consumer.client(), topics).map_err(|error| self.request_error(&error))?;
            timeout = TIMEOUT;
        }
    }

    fn request_offsets(&self, partitions: &[TopicPartition], at: Offset, timeout: Duration) -> KafkaResult<Vec<i64>> {
        let mut request = TopicPartitionList::new();
        for TopicPartition { topic, partition } in partitions {
            request.add_partition_offset(topic, *partition, at)?;
        }
        let response = self.consumer.offsets_for_times(request, timeout)?;
        let no_leader = || KafkaError::MetadataFetch(RDKafkaErrorCode::LeaderNotAvailable);
        let mut offsets = Vec::new();
        for TopicPartition { topic, partition } in partitions {
            let element = response.find_partition(topic, *partition).ok_or_else(no_leader)?;
            element.error()?;
            let offset = match (element.offset(), at) {
                (Offset::Offset(offset), _) => offset,
                (_, Offset::Offset(_)) => -1,
                // For a partition that has no leader, librdkafka leaves the requested position in place.
                _ => return Err(no_leader()),
            };
            offsets.push(offset);
        }
        Ok(offsets)
    }

    /// Starts fetching a partition into a queue of its own. `wake` is signalled when that queue stops being empty.
    pub(in crate::kafka) fn assign(
        &self,
        partition: &TopicPartition,
        offset: i64,
        wake: Sender<()>,
    ) -> Result<NativeQueue> {
        let TopicPartition { topic, partition } = partition;
        let mut queue = NativeQueue::split(self.consumer.client(), topic, *partition, wake)?;
        // The queue may still hold what was fetched under an earlier assignment, from another offset.
        while queue.consume(256, |_| ()) > 0 {}
        let mut assignment = TopicPartitionList::new();
        assignment.add_partition_offset(topic, *partition, Offset::Offset(offset))?;
        self.consumer.incremental_assign(&assignment)?;
        Ok(queue)
    }

    /// The offset after the last record or marker that has been consumed from an assigned partition, if any has.
    pub fn position(&self, partition: &TopicPartition) -> Option<i64> {
        let positions = self.consumer.position().ok()?;
        match positions.find_partition(&partition.topic, partition.partition)?.offset() {
            Offset::Offset(offset) => Some(offset),
            _ => None,
        }
    }

    /// Stops fetching a partition, if it is assigned.
    pub fn unassign(&self, partition: &TopicPartition) -> Result<()> {
        let mut assignment = TopicPartitionList::new();
        assignment.add_partition(&partition.topic, partition.partition);
        if self.consumer.assignment()?.find_partition(&partition.topic, partition.partition).is_some() {
            self.consumer.incremental_unassign(&assignment)?;
        }
        Ok(())
    }
}

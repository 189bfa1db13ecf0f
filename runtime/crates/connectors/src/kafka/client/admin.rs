//! Creates, trims and deletes topics, and deletes consumer groups.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use rdkafka::admin::{AdminClient, AdminOptions};
use rdkafka::consumer::Consumer;
use rdkafka::error::RDKafkaErrorCode as Code;
use rdkafka::{Offset, TopicPartitionList};
use streamhost_common::Unreachable;

use super::create_topic::{CreateTopicError, NewTopic, create_topic};
use super::reader::refresh_leaders;
use super::topic_config::topic_config;
use super::{Brokers, ClientErrors, Isolation, KafkaReader, MIN_RETRY_BACKOFF, TIMEOUT, TopicPartition, config_error};

const DEFAULT_REPLICAS: u16 = 3;

/// How to create a topic that is missing. The broker's defaults apply to everything that is not given.
#[derive(Default)]
pub struct TopicSpec<'a> {
    pub partitions: Option<i32>,
    pub settings: &'a [(&'a str, &'a str)],
    /// Settings that only save time or space, and are left out if the broker's policy refuses the topic.
    pub hints: &'a [(&'a str, &'a str)],
}

/// A blocking admin client, with a reader for metadata and offsets. [`Brokers::admin`] gives one.
pub struct Admin {
    brokers: Brokers,
    /// A `read_uncommitted` reader, so its end offsets include open transactions.
    pub reader: Arc<KafkaReader>,
    /// Created on first use and then kept, because closing a client takes up to 100 ms.
    client: OnceLock<AdminClient<ClientErrors>>,
}

fn block_on<T>(future: impl Future<Output = T>) -> Result<T> {
    Ok(tokio::runtime::Builder::new_current_thread().build()?.block_on(future))
}

fn options() -> AdminOptions {
    AdminOptions::new().request_timeout(Some(3 * TIMEOUT)).operation_timeout(Some(2 * TIMEOUT))
}

impl Admin {
    pub(super) fn new(brokers: &Brokers) -> Result<Self> {
        Ok(Self {
            brokers: brokers.clone(),
            client: OnceLock::new(),
            reader: brokers.offset_reader(Isolation::ReadUncommitted)?,
        })
    }

    fn client(&self) -> Result<&AdminClient<ClientErrors>> {
        if let Some(client) = self.client.get() {
            return Ok(client);
        }
        let client =
            self.brokers.config(&[], &[]).create_with_context(ClientErrors::default()).map_err(config_error)?;
        Ok(self.client.get_or_init(|| client))
    }

    /// Creates the topic if it is missing. Returns how many partitions it has, once they all have leaders.
    pub fn ensure_topic(&self, name: &str, spec: &TopicSpec<'_>) -> Result<i32> {
        if let Some(partitions) = self.reader.partition_count(name)? {
            return Ok(partitions);
        }
        self.create(name, spec)?;
        let started = Instant::now();
        while started.elapsed() < 2 * TIMEOUT {
            if let Ok(Some(partitions @ 1..)) = self.reader.partition_count(name) {
                // Only a partition's leader can answer a request for offsets.
                self.reader.offsets(name, partitions, Offset::End)?;
                return Ok(partitions);
            }
            std::thread::sleep(MIN_RETRY_BACKOFF.max(started.elapsed() / 4));
        }
        bail!(Unreachable(format!("the topic {name} was created, but has not appeared")))
    }

    /// Creates the topic, with fewer replicas or without the hints if the controller requires it.
    ///
    /// A client's metadata lists only the brokers that are up, while the controller also counts those that are down. So
    /// the default replication factor is found by lowering it until the controller accepts it.
    fn create(&self, name: &str, spec: &TopicSpec<'_>) -> Result<()> {
        let mut topic = NewTopic {
            name,
            partitions: spec.partitions,
            replicas: self.brokers.replicas.unwrap_or(DEFAULT_REPLICAS),
            settings: [spec.hints, spec.settings].concat(),
        };
        while let Some(CreateTopicError { code, reason }) = create_topic(self.reader.consumer.client(), &topic)? {
            let message = format!("cannot create the topic {name}: {reason}");
            match code {
                Code::TopicAlreadyExists => break,
                Code::InvalidReplicationFactor if reason.contains("fenced") => bail!(Unreachable(message)),
                Code::InvalidReplicationFactor if self.brokers.replicas.is_some() => {
                    bail!("{message} (the manifest's `kafka.replicas` is {})", topic.replicas)
                }
                Code::InvalidReplicationFactor if topic.replicas > 1 => topic.replicas -= 1,
                Code::PolicyViolation | Code::InvalidConfig if topic.settings.len() > spec.settings.len() => {
                    topic.settings = spec.settings.to_vec();
                }
                Code::TopicAuthorizationFailed | Code::ClusterAuthorizationFailed => {
                    bail!("Kafka does not allow this user to Create the topic {name}")
                }
                Code::OperationTimedOut
                | Code::RequestTimedOut
                | Code::TimedOutQueue
                | Code::BrokerTransportFailure
                | Code::AllBrokersDown
                | Code::BrokerNotAvailable
                | Code::NotController
                | Code::ThrottlingQuotaExceeded => bail!(Unreachable(message)),
                _ => bail!(message),
            }
        }
        Ok(())
    }

    /// Returns the topics that have a partition with only one replica.
    pub fn unreplicated<'a>(&self, topics: impl IntoIterator<Item = &'a str>) -> Vec<&'a str> {
        topics.into_iter().filter(|topic| matches!(self.reader.replica_count(topic), Ok(Some(1)))).collect()
    }

    /// Returns the value of one of a topic's configs, or `None` if the broker does not report it.
    pub fn topic_setting(&self, topic: &str, name: &str) -> Option<String> {
        topic_config(self.reader.consumer.client(), topic, name)
    }

    /// Deletes a topic, and waits for it to leave the metadata. Returns whether the topic existed.
    pub fn delete_topic(&self, name: &str) -> Result<bool> {
        if self.reader.partition_count(name)?.is_none() {
            return Ok(false);
        }
        let mut results = block_on(self.client()?.delete_topics(&[name], &options()))??;
        if let Some(Err((_, code))) = results.pop() {
            bail!("cannot delete the topic {name}: {code}");
        }
        let started = Instant::now();
        while started.elapsed() < TIMEOUT && self.reader.partition_count(name)?.is_some() {
            std::thread::sleep(Duration::from_millis(50));
        }
        Ok(true)
    }

    /// Deletes the records before each of these offsets.
    pub fn trim(&self, cuts: &BTreeMap<TopicPartition, i64>) -> Result<()> {
        let mut list = TopicPartitionList::new();
        for (TopicPartition { topic, partition }, offset) in cuts {
            list.add_partition_offset(topic, *partition, Offset::Offset(*offset))?;
        }
        refresh_leaders(self.client()?.inner(), cuts.keys().map(|partition| partition.topic.as_str()))?;
        let results = block_on(self.client()?.delete_records(&list, &options()))??;
        for result in results.elements() {
            result.error()?;
        }
        Ok(())
    }

    /// Deletes a consumer group, if it exists.
    pub fn delete_group(&self, name: &str) -> Result<()> {
        let mut results = block_on(self.client()?.delete_groups(&[name], &options()))??;
        match results.pop() {
            Some(Err((_, code))) if code != Code::GroupIdNotFound => {
                bail!("cannot delete the group {name}: {code}")
            }
            _ => Ok(()),
        }
    }
}

//! The Kafka clients with which one topic is read.

use std::sync::Arc;

use anyhow::Result;

use super::Probe;
use crate::kafka::{Brokers, Consumer, Isolation, KafkaReader};

/// The clients of one topic. The tasks of a cluster, which each read a single partition, share them.
pub struct TopicClients {
    pub topic: String,
    pub(super) consumer: Consumer,
    /// Answers queries about offsets, under the same isolation level as the consumer.
    pub offset_reader: Arc<KafkaReader>,
    pub probe: Probe,
}

impl TopicClients {
    /// `brokers` must include the source's own properties.
    pub fn new(brokers: &Brokers, topic: &str) -> Result<Self> {
        let (property, uncommitted) = Isolation::ReadUncommitted.property();
        let isolation = match brokers.properties.get(property) {
            Some(level) if level.eq_ignore_ascii_case(uncommitted) => Isolation::ReadUncommitted,
            _ => Isolation::ReadCommitted,
        };
        // librdkafka's client comes first, because it gives the best message for a property that is wrong.
        let offset_reader = brokers.offset_reader(isolation)?;
        let consumer = Consumer::new(brokers, isolation)?;
        Ok(Self { topic: topic.into(), consumer, offset_reader, probe: Probe::start(brokers, topic)? })
    }

    /// The same clients, with a subscription of their own to the probe.
    pub(super) fn share(&self) -> Self {
        Self {
            topic: self.topic.clone(),
            consumer: self.consumer.clone(),
            offset_reader: self.offset_reader.clone(),
            probe: self.probe.subscribe(),
        }
    }
}

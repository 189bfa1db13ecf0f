//! The [`Transport`] on real brokers. All tasks of a process share these clients, so the number of threads and
//! connections does not grow with the number of partitions.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result};
use streamhost_common::Unreachable;
use streamhost_connectors::kafka::source::{
    ProbeOutcome, SinglePartition, SourceWithSchemas, TopicClients, TopicOptions, TopicsSource,
};
use streamhost_connectors::kafka::transaction::{KafkaSession, Scope, Session};
use streamhost_connectors::kafka::{
    Admin, Brokers, Consumer, GroupMember, Isolation, Outgoing, Producer, RebalanceListener, Scanner, Tail, TailRecord,
    TopicPartition, Visitor,
};
use streamhost_connectors::source::Source;
use streamhost_data::Offsets;
use streamhost_data::time::Duration;
use streamhost_plan::SourcePlan;

use super::scheduler::Signal;
use super::source_starts::topic_of;
use super::topics::LARGEST_RECORD_BYTES;
use super::topology::{ConsumerGroup, SourceTopic};
use super::transport::{InputTopic, LogScanner, LogTail, Membership, PartitionRequest, Transport};

pub struct KafkaTransport {
    brokers: Brokers,
    admin: Arc<Admin>,
    /// Sends the records that belong to no transaction.
    publisher: Producer,
    /// Fetches for every tail.
    consumer: Consumer,
}

impl KafkaTransport {
    pub fn new(brokers: &Brokers) -> Result<Self> {
        Ok(Self {
            brokers: brokers.clone(),
            admin: brokers.admin()?,
            publisher: Producer::new(brokers, &[], &[("message.max.bytes", LARGEST_RECORD_BYTES)])?,
            consumer: Consumer::new(brokers, Isolation::ReadCommitted)?,
        })
    }

    /// A producer for shuffle messages and changelogs. The user's settings cannot override the `fixed` properties.
    fn producer(&self, fixed: &[(&str, &str)]) -> Result<Producer> {
        let fixed = [&[("message.max.bytes", LARGEST_RECORD_BYTES)], fixed].concat();
        Producer::new(&self.brokers, &[("compression.type", "lz4")], &fixed)
    }
}

impl Transport for KafkaTransport {
    fn publish(&self, record: Outgoing<'_>) {
        self.publisher.send(0, record);
    }

    fn flush(&self) {
        self.publisher.flush();
    }

    fn check(&self) -> Result<()> {
        self.admin.reader.poll_events();
        self.consumer.poll_events();
        let Some(failure) = self.publisher.failures().pop() else { return Ok(()) };
        match self.publisher.failure_in(&failure.topic, &failure.error) {
            error if error.is::<Unreachable>() => Ok(()),
            error => Err(error.context(format!("cannot write to {}", failure.topic))),
        }
    }

    fn send_all(&self, records: &[Outgoing<'_>]) -> Result<()> {
        let producer = self.producer(&[])?;
        for record in records {
            producer.send(0, *record);
        }
        producer.finish()
    }

    fn open_session(&self, transactional_id: &str, scope: &Scope) -> Result<Box<dyn Session>> {
        let producer = self.producer(&[("transactional.id", transactional_id)])?;
        Ok(Box::new(KafkaSession::take_over(Box::new(producer), &self.brokers, scope)?))
    }

    fn offset_range(&self, partition: &TopicPartition) -> Result<Range<i64>> {
        self.admin.reader.offset_range(&partition.topic, partition.partition)
    }

    fn end_offsets(&self, topic: &str, partitions: i32) -> Result<Vec<i64>> {
        self.admin.reader.end_offsets(topic, partitions)
    }

    fn tail(&self, partition: &TopicPartition, from: i64, wake: &Signal) -> Result<Box<dyn LogTail>> {
        Ok(Box::new(Tail::open(&self.consumer, partition, from, wake.sender.clone())?))
    }

    fn scanner(&self) -> Result<Box<dyn LogScanner>> {
        Ok(Box::new(Scanner::new(&self.brokers, Isolation::ReadCommitted)?))
    }

    fn trim(&self, offsets: &BTreeMap<TopicPartition, i64>) -> Result<()> {
        self.admin.trim(offsets)
    }

    fn join_group(
        &self,
        group: &ConsumerGroup,
        session_timeout: Duration,
        listener: Arc<dyn RebalanceListener>,
    ) -> Result<Box<dyn Membership>> {
        let brokers = self.brokers.with(&group.properties);
        let topics = Vec::from_iter(group.topics());
        Ok(Box::new(GroupMember::join(&brokers, &group.name, &topics, session_timeout.to_std(), listener)?))
    }

    fn input_topic(&self, source: &SourcePlan, topic: &SourceTopic<'_>) -> Result<Box<dyn InputTopic>> {
        let clients = TopicClients::new(&self.brokers.with(topic.properties), topic.name)?;
        Ok(Box::new(KafkaInput { brokers: self.brokers.clone(), source: source.clone(), clients }))
    }
}

impl LogTail for Tail {
    fn take(&mut self) -> Result<Vec<TailRecord>> {
        Tail::take(self)
    }

    fn next_offset(&self) -> i64 {
        Tail::next_offset(self)
    }
}

impl LogScanner for Scanner {
    fn scan(&mut self, partition: &TopicPartition, offsets: Range<i64>, visit: Visitor<'_>) -> Result<()> {
        Scanner::scan(self, partition, offsets, visit)
    }
}

impl Membership for GroupMember {
    fn poll(&self, timeout: Duration) -> Result<()> {
        GroupMember::poll(self, timeout.to_std())
    }
}

struct KafkaInput {
    brokers: Brokers,
    source: SourcePlan,
    clients: TopicClients,
}

impl InputTopic for KafkaInput {
    fn open(&self, request: &PartitionRequest<'_>) -> Result<Box<dyn Source>> {
        let partition = request.partition;
        let offsets: Offsets = request.offset.map(|offset| (partition, offset)).into_iter().collect();
        let last_records = request.last_record.map(|record| (partition, record)).into_iter().collect();
        let options = TopicOptions {
            group: None,
            last_records: Some(&last_records),
            resume: Some((&offsets, request.identity)),
            until_end: request.until_end,
            skip_missing: request.skip_missing,
            only: Some(SinglePartition { partition, clients: &self.clients, wake: &request.wake.sender }),
        };
        let topics = TopicsSource::open(&self.brokers, topic_of(&self.source)?, &self.source.spec, &options)?;
        Ok(SourceWithSchemas::wrap(Box::new(topics), self.source.schemas.as_ref()))
    }

    fn take_ends(&self) -> Option<ProbeOutcome> {
        self.clients.probe.take_latest()
    }

    fn readable_ends(&self) -> Result<Vec<i64>> {
        let clients = &self.clients;
        let name = &clients.topic;
        let partitions = clients.offset_reader.partition_count(name)?;
        clients.offset_reader.end_offsets(name, partitions.with_context(|| format!("there is no topic {name}"))?)
    }
}

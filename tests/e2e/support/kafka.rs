//! Topics that belong to one test. By default they are on the shared Kafka that `KAFKA_BROKERS` names.

use std::fmt;
use std::time::Duration;

use rdkafka::admin::{
    AdminClient, AdminOptions, AlterConfig, NewPartitions, NewTopic, ResourceSpecifier, TopicReplication,
};
use rdkafka::client::DefaultClientContext;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::{Header, OwnedHeaders, OwnedMessage};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{ClientConfig, Offset, TopicPartitionList};

use super::{TIMEOUT, poll, required_variable, unique_name, wait_until};

/// A record to produce.
#[derive(Default)]
pub struct Record {
    pub partition: i32,
    pub key: Option<Vec<u8>>,
    /// `None` is a tombstone.
    pub value: Option<Vec<u8>>,
    pub headers: Vec<(Vec<u8>, Vec<u8>)>,
    pub timestamp_millis: Option<i64>,
}

impl Record {
    pub fn to(partition: i32, value: impl fmt::Display) -> Self {
        Self { partition, value: Some(value.to_string().into()), ..Self::default() }
    }
}

/// An open Kafka transaction.
pub struct Transaction(BaseProducer);

impl Transaction {
    pub fn commit(self) {
        self.0.commit_transaction(TIMEOUT).unwrap();
    }

    pub fn abort(self) {
        self.0.abort_transaction(TIMEOUT).unwrap();
    }
}

/// A topic that displays as its name. On the shared Kafka, it is deleted when this value is dropped.
pub struct Topic {
    name: String,
    brokers: String,
}

impl Topic {
    /// A unique name for a topic that the binary under test is to create.
    pub fn uncreated() -> Self {
        Self::named(&brokers(), &unique_name())
    }

    /// Refers to a topic on the given brokers, without creating it.
    pub fn named(brokers: &str, name: &str) -> Self {
        Self { name: name.into(), brokers: brokers.into() }
    }

    pub fn new(partitions: i32) -> Self {
        Self::with(partitions, &[])
    }

    pub fn with(partitions: i32, settings: &[(&str, &str)]) -> Self {
        let topic = Self::uncreated();
        topic.create(partitions, settings);
        topic
    }

    /// Creates a topic with a replica on each of the given brokers.
    pub fn on(brokers: &str, partitions: i32) -> Self {
        Self::on_with(brokers, partitions, &[])
    }

    pub fn on_with(brokers: &str, partitions: i32, settings: &[(&str, &str)]) -> Self {
        let topic = Self::named(brokers, &unique_name());
        topic.create(partitions, settings);
        topic
    }

    fn config(&self) -> ClientConfig {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", &self.brokers).set("allow.auto.create.topics", "false");
        config
    }

    fn admin(&self) -> AdminClient<DefaultClientContext> {
        self.config().create().unwrap()
    }

    fn create(&self, partitions: i32, settings: &[(&str, &str)]) {
        let replicas = TopicReplication::Fixed(self.brokers.split(',').count() as i32);
        let wanted = NewTopic { config: settings.into(), ..NewTopic::new(&self.name, partitions, replicas) };
        block_on(self.admin().create_topics([&wanted], &AdminOptions::new())).unwrap().remove(0).unwrap();
        self.wait_for_leaders(partitions);
    }

    /// Where each partition ends under an `isolation.level`, if the brokers answer.
    fn try_end_offsets(&self, isolation: &str) -> Option<Vec<i64>> {
        let consumer = consumer(&self.brokers, isolation);
        let timeout = Duration::from_secs(2);
        let metadata = consumer.fetch_metadata(Some(&self.name), timeout).ok()?;
        let end = |partition| consumer.fetch_watermarks(&self.name, partition, timeout).ok().map(|(_, end)| end);
        (0..metadata.topics()[0].partitions().len() as i32).map(end).collect()
    }

    pub fn end_offsets(&self, isolation: &str) -> Vec<i64> {
        poll(|| self.try_end_offsets(isolation)).expect("the brokers do not answer")
    }

    /// The sum of its partitions' last stable offsets, if the brokers answer.
    pub fn stable_records(&self) -> Option<i64> {
        Some(self.try_end_offsets("read_committed")?.iter().sum())
    }

    /// Waits for the markers of the transactions that have ended. No other transaction may be open.
    pub fn wait_until_stable(&self) {
        wait_until("it is stable", || self.end_offsets("read_committed") == self.end_offsets("read_uncommitted"));
    }

    pub fn stop_compacting(&self) {
        let config = AlterConfig::new(ResourceSpecifier::Topic(&self.name)).set("cleanup.policy", "delete");
        block_on(self.admin().alter_configs([&config], &AdminOptions::new())).unwrap().remove(0).unwrap();
    }

    /// How many replicas its first partition has.
    pub fn replicas(&self) -> usize {
        let metadata = consumer(&self.brokers, "read_committed").fetch_metadata(Some(&self.name), TIMEOUT).unwrap();
        metadata.topics()[0].partitions()[0].replicas().len()
    }

    fn wait_for_leaders(&self, partitions: i32) {
        let consumer = consumer(&self.brokers, "read_committed");
        let has_leader = |partition| consumer.fetch_watermarks(&self.name, partition, Duration::from_secs(2)).is_ok();
        wait_until("the new partitions have leaders", || (0..partitions).all(has_leader));
    }

    pub fn delete_and_recreate(&self, partitions: i32) {
        block_on(self.admin().delete_topics(&[&self.name], &AdminOptions::new())).unwrap().remove(0).unwrap();
        self.create(partitions, &[]);
    }

    pub fn grow_to(&self, partitions: i32) {
        let wanted = NewPartitions::new(&self.name, partitions as usize);
        block_on(self.admin().create_partitions([&wanted], &AdminOptions::new())).unwrap().remove(0).unwrap();
        self.wait_for_leaders(partitions);
    }

    /// Deletes the first partition's records before `offset`, as retention would.
    pub fn delete_before(&self, offset: i64) {
        let mut offsets = TopicPartitionList::new();
        offsets.add_partition_offset(&self.name, 0, Offset::Offset(offset)).unwrap();
        block_on(self.admin().delete_records(&offsets, &AdminOptions::new())).unwrap();
    }

    /// How far a group is behind the end of a partition, as a lag tool works it out.
    pub fn lag(&self, group: &str, partition: i32) -> Option<i64> {
        let consumer: BaseConsumer =
            self.config().set("group.id", group).set("isolation.level", "read_uncommitted").create().unwrap();
        let mut partitions = TopicPartitionList::new();
        partitions.add_partition(&self.name, partition);
        let offsets = consumer.committed_offsets(partitions, TIMEOUT).unwrap();
        let Offset::Offset(committed) = offsets.elements()[0].offset() else { return None };
        let (_, end) = consumer.fetch_watermarks(&self.name, partition, TIMEOUT).unwrap();
        Some(end - committed)
    }

    /// Joins a consumer group. The returned consumer stays a member until it is dropped.
    pub fn member_of(&self, group: &str) -> BaseConsumer {
        let consumer: BaseConsumer = self
            .config()
            .set("group.id", group)
            .set("partition.assignment.strategy", "cooperative-sticky")
            .create()
            .unwrap();
        consumer.subscribe(&[&self.name]).unwrap();
        wait_until("it has joined the group", || {
            consumer.poll(Duration::ZERO);
            consumer.assignment().unwrap().count() > 0
        });
        consumer
    }

    /// Sends records in a transaction, and leaves that open.
    pub fn begin(&self, records: impl IntoIterator<Item = Record>) -> Transaction {
        self.begin_as(&unique_name(), records)
    }

    pub fn begin_as(&self, transactional_id: &str, records: impl IntoIterator<Item = Record>) -> Transaction {
        let producer: BaseProducer = self.config().set("transactional.id", transactional_id).create().unwrap();
        producer.init_transactions(TIMEOUT).unwrap();
        producer.begin_transaction().unwrap();
        self.send_with(&producer, records);
        Transaction(producer)
    }

    /// Produces records, and waits for all of their delivery reports.
    pub fn send(&self, records: impl IntoIterator<Item = Record>) {
        self.send_using(&[], records);
    }

    /// Like [`Self::send`], with more properties for the producer.
    pub fn send_using(&self, properties: &[(&str, &str)], records: impl IntoIterator<Item = Record>) {
        self.send_with(&self.producer(properties), records);
    }

    pub fn producer(&self, properties: &[(&str, &str)]) -> BaseProducer {
        let mut config = self.config();
        config.set("enable.idempotence", "true");
        for (name, value) in properties {
            config.set(*name, *value);
        }
        config.create().unwrap()
    }

    pub fn send_with(&self, producer: &BaseProducer, records: impl IntoIterator<Item = Record>) {
        for Record { partition, key, value, headers, timestamp_millis } in records {
            let mut record = BaseRecord::<[u8], [u8]>::to(&self.name).partition(partition);
            record.key = key.as_deref();
            record.payload = value.as_deref();
            record.timestamp = timestamp_millis;
            let mut kafka_headers = OwnedHeaders::new();
            for (name, value) in &headers {
                // SAFETY: Kafka allows any bytes in a name, and `insert` only hands its pointer and length to C.
                let key = unsafe { str::from_utf8_unchecked(name) };
                kafka_headers = kafka_headers.insert(Header { key, value: Some(value) });
            }
            let mut record = record.headers(kafka_headers);
            while let Err((error, unsent)) = producer.send(record) {
                assert_eq!(error, KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull));
                producer.poll(Duration::from_millis(10));
                record = unsent;
            }
            // A record keeps its place in the producer's bounded queue until its delivery report is polled.
            producer.poll(Duration::ZERO);
        }
        producer.flush(TIMEOUT).unwrap();
    }

    /// All committed records, up to each partition's present end.
    pub fn read(&self) -> Vec<OwnedMessage> {
        read_topic(&self.brokers, &self.name, "read_committed")
    }
}

/// What a consumer with this `isolation.level` sees of a topic on any broker.
pub fn read_topic(brokers: &str, topic: &str, isolation: &str) -> Vec<OwnedMessage> {
    let consumer = consumer(brokers, isolation);
    let mut unfinished = consumer.fetch_metadata(Some(topic), TIMEOUT).unwrap().topics()[0].partitions().len();
    let mut partitions = TopicPartitionList::new();
    for partition in 0..unfinished as i32 {
        partitions.add_partition_offset(topic, partition, Offset::Beginning).unwrap();
    }
    consumer.assign(&partitions).unwrap();
    let mut records = Vec::new();
    while unfinished > 0 {
        match consumer.poll(TIMEOUT).expect("the broker has gone silent") {
            Err(KafkaError::PartitionEOF(partition)) => {
                // A partition that is still written to would otherwise reach its end twice.
                let mut finished = TopicPartitionList::new();
                finished.add_partition(topic, partition);
                consumer.pause(&finished).unwrap();
                unfinished -= 1;
            }
            record => records.push(record.unwrap().detach()),
        }
    }
    records
}

/// Whether all three brokers are up, and every partition has all of its replicas in sync.
pub fn is_in_sync(brokers: &str) -> bool {
    let consumer = consumer(brokers, "read_committed");
    let Ok(metadata) = consumer.fetch_metadata(None, Duration::from_secs(5)) else { return false };
    let mut partitions = metadata.topics().iter().flat_map(|topic| topic.partitions());
    metadata.brokers().len() == 3 && partitions.all(|partition| partition.isr().len() == partition.replicas().len())
}

pub fn topics_starting_with(prefix: &str) -> Vec<String> {
    let metadata = consumer(&brokers(), "read_committed").fetch_metadata(None, TIMEOUT).unwrap();
    metadata.topics().iter().map(|topic| topic.name().to_owned()).filter(|name| name.starts_with(prefix)).collect()
}

impl fmt::Display for Topic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl Drop for Topic {
    fn drop(&mut self) {
        // A test's private brokers are removed with all their topics, and may be down by now.
        if std::env::var("KAFKA_BROKERS").is_ok_and(|shared| shared == self.brokers) {
            let _ = block_on(self.admin().delete_topics(&[&self.name], &AdminOptions::new()));
        }
    }
}

pub fn brokers() -> String {
    required_variable("KAFKA_BROKERS")
}

fn consumer(brokers: &str, isolation: &str) -> BaseConsumer {
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", brokers);
    config.set("group.id", unique_name()).set("enable.auto.commit", "false").set("enable.partition.eof", "true");
    config.set("isolation.level", isolation).set("fetch.wait.max.ms", "20").create().unwrap()
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(future)
}

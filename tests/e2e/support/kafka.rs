//! Topics of a test's own, on the Kafka that `KAFKA_BROKERS` names.

use std::fmt;
use std::time::Duration;

use rdkafka::admin::{AdminClient, AdminOptions, NewPartitions, NewTopic, TopicReplication};
use rdkafka::client::DefaultClientContext;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::message::{Header, OwnedHeaders, OwnedMessage};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{ClientConfig, Offset, TopicPartitionList};

use super::{PATIENCE, needed_variable, unique_name, wait_until};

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

pub struct Transaction(BaseProducer);

impl Transaction {
    pub fn commit(self) {
        self.0.commit_transaction(PATIENCE).unwrap();
    }

    pub fn abort(self) {
        self.0.abort_transaction(PATIENCE).unwrap();
    }
}

/// Displays as its name, and is deleted when dropped.
pub struct Topic {
    name: String,
    brokers: String,
}

impl Topic {
    /// Only a name, for a topic that the binary is to make.
    pub fn unmade() -> Self {
        Self::named(&brokers(), &unique_name())
    }

    /// A topic on any brokers, which is not made.
    pub fn named(brokers: &str, name: &str) -> Self {
        Self { name: name.into(), brokers: brokers.into() }
    }

    pub fn new(partitions: i32) -> Self {
        Self::with(partitions, &[])
    }

    pub fn with(partitions: i32, settings: &[(&str, &str)]) -> Self {
        let topic = Self::unmade();
        topic.make(partitions, settings);
        topic
    }

    /// With a replica on each of these brokers.
    pub fn on(brokers: &str, partitions: i32) -> Self {
        let topic = Self::named(brokers, &unique_name());
        topic.make(partitions, &[]);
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

    fn make(&self, partitions: i32, settings: &[(&str, &str)]) {
        let replicas = TopicReplication::Fixed(self.brokers.split(',').count() as i32);
        let wanted = NewTopic { config: settings.into(), ..NewTopic::new(&self.name, partitions, replicas) };
        block_on(self.admin().create_topics([&wanted], &AdminOptions::new())).unwrap().remove(0).unwrap();
        self.wait_for_leaders(partitions);
    }

    /// The sum of its partitions' last stable offsets, if the brokers answer.
    pub fn stable_records(&self) -> Option<i64> {
        let (consumer, timeout) = (consumer(&self.brokers, "read_committed"), Duration::from_secs(2));
        let metadata = consumer.fetch_metadata(Some(&self.name), timeout).ok()?;
        let partitions = metadata.topics()[0].partitions().iter();
        partitions.map(|each| Some(consumer.fetch_watermarks(&self.name, each.id(), timeout).ok()?.1)).sum()
    }

    /// How many replicas its first partition has.
    pub fn replicas(&self) -> usize {
        let metadata = consumer(&self.brokers, "read_committed").fetch_metadata(Some(&self.name), PATIENCE).unwrap();
        metadata.topics()[0].partitions()[0].replicas().len()
    }

    fn wait_for_leaders(&self, partitions: i32) {
        let consumer = consumer(&self.brokers, "read_committed");
        let has_leader = |partition| consumer.fetch_watermarks(&self.name, partition, Duration::from_secs(2)).is_ok();
        wait_until("the new partitions have leaders", || (0..partitions).all(has_leader));
    }

    pub fn delete_and_make_again(&self, partitions: i32) {
        block_on(self.admin().delete_topics(&[&self.name], &AdminOptions::new())).unwrap().remove(0).unwrap();
        self.make(partitions, &[]);
    }

    pub fn grow_to(&self, partitions: i32) {
        let wanted = NewPartitions::new(&self.name, partitions as usize);
        block_on(self.admin().create_partitions([&wanted], &AdminOptions::new())).unwrap().remove(0).unwrap();
        self.wait_for_leaders(partitions);
    }

    /// Does to the first partition what retention would.
    pub fn delete_before(&self, offset: i64) {
        let mut offsets = TopicPartitionList::new();
        offsets.add_partition_offset(&self.name, 0, Offset::Offset(offset)).unwrap();
        block_on(self.admin().delete_records(&offsets, &AdminOptions::new())).unwrap();
    }

    /// How far a group is behind the end of a partition, as a lag tool works it out.
    pub fn lag(&self, group: &str, partition: i32) -> Option<i64> {
        let consumer: BaseConsumer =
            self.config().set("group.id", group).set("isolation.level", "read_uncommitted").create().unwrap();
        let mut asked = TopicPartitionList::new();
        asked.add_partition(&self.name, partition);
        let Offset::Offset(committed) = consumer.committed_offsets(asked, PATIENCE).unwrap().elements()[0].offset()
        else {
            return None;
        };
        Some(consumer.fetch_watermarks(&self.name, partition, PATIENCE).unwrap().1 - committed)
    }

    /// Stays in a consumer group until it is dropped.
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
        producer.init_transactions(PATIENCE).unwrap();
        producer.begin_transaction().unwrap();
        self.send_with(&producer, records);
        Transaction(producer)
    }

    /// Returns once the broker has answered for all of the records.
    pub fn send(&self, records: impl IntoIterator<Item = Record>) {
        self.send_using(&[], records);
    }

    /// With more properties for the producer.
    pub fn send_using(&self, properties: &[(&str, &str)], records: impl IntoIterator<Item = Record>) {
        let mut config = self.config();
        config.set("enable.idempotence", "true");
        properties.iter().for_each(|(name, value)| _ = config.set(*name, *value));
        self.send_with(&config.create().unwrap(), records);
    }

    fn send_with(&self, producer: &BaseProducer, records: impl IntoIterator<Item = Record>) {
        for Record { partition, key, value, headers, timestamp_millis } in records {
            let mut record = BaseRecord::<[u8], [u8]>::to(&self.name).partition(partition);
            (record.key, record.payload, record.timestamp) = (key.as_deref(), value.as_deref(), timestamp_millis);
            let headers = headers.iter().fold(OwnedHeaders::new(), |all, (name, value)| {
                // SAFETY: Kafka allows any bytes in a name, and `insert` only hands its pointer and length to C.
                all.insert(Header { key: unsafe { str::from_utf8_unchecked(name) }, value: Some(value) })
            });
            producer.send(record.headers(headers)).map_err(|(error, _)| error).unwrap();
            // A record keeps its place in the producer's bounded queue until its report is taken.
            producer.poll(Duration::ZERO);
        }
        producer.flush(PATIENCE).unwrap();
    }

    /// All committed records, up to each partition's present end.
    pub fn read(&self) -> Vec<OwnedMessage> {
        read_topic(&self.brokers, &self.name, "read_committed")
    }
}

/// What a consumer with this `isolation.level` sees of a topic on any broker.
pub fn read_topic(brokers: &str, topic: &str, isolation: &str) -> Vec<OwnedMessage> {
    let consumer = consumer(brokers, isolation);
    let mut unfinished = consumer.fetch_metadata(Some(topic), PATIENCE).unwrap().topics()[0].partitions().len();
    let (mut partitions, mut records) = (TopicPartitionList::new(), Vec::new());
    for partition in 0..unfinished as i32 {
        partitions.add_partition_offset(topic, partition, Offset::Beginning).unwrap();
    }
    consumer.assign(&partitions).unwrap();
    while unfinished > 0 {
        match consumer.poll(PATIENCE).expect("the broker has gone silent") {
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
    consumer(brokers, "read_committed").fetch_metadata(None, Duration::from_secs(5)).is_ok_and(|metadata| {
        let mut partitions = metadata.topics().iter().flat_map(|topic| topic.partitions());
        metadata.brokers().len() == 3 && partitions.all(|each| each.isr().len() == each.replicas().len())
    })
}

pub fn topics_starting_with(prefix: &str) -> Vec<String> {
    let metadata = consumer(&brokers(), "read_committed").fetch_metadata(None, PATIENCE).unwrap();
    metadata.topics().iter().map(|topic| topic.name().to_owned()).filter(|name| name.starts_with(prefix)).collect()
}

impl fmt::Display for Topic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl Drop for Topic {
    fn drop(&mut self) {
        // Brokers of a test's own go with the test, and may be down.
        if std::env::var("KAFKA_BROKERS").is_ok_and(|shared| shared == self.brokers) {
            let _ = block_on(self.admin().delete_topics(&[&self.name], &AdminOptions::new()));
        }
    }
}

pub fn brokers() -> String {
    needed_variable("KAFKA_BROKERS")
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

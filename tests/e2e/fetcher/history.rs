//! Writes a seeded mix of codecs, transactions, tombstones, headers and large records to a topic.

use rdkafka::producer::{BaseProducer, Producer};

use crate::support::{Record, TIMEOUT, Topic, unique_name};

pub const PARTITIONS: i32 = 3;
const CODECS: [&str; 5] = ["none", "gzip", "snappy", "lz4", "zstd"];
const TRANSACTIONAL_PRODUCERS: usize = 3;

pub struct History<'a> {
    topic: &'a Topic,
    random: fastrand::Rng,
    plain: Vec<BaseProducer>,
    transactional: Vec<TransactionalProducer>,
    always_has_keys: bool,
    pub records: usize,
}

struct TransactionalProducer {
    producer: BaseProducer,
    is_in_transaction: bool,
}

impl<'a> History<'a> {
    pub fn new(seed: u64, topic: &'a Topic) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let producer = |codec: &str, more: &[(&str, &str)]| {
            let common = [("compression.type", codec), ("message.max.bytes", "8000000"), ("retry.backoff.ms", "10")];
            topic.producer(&[&common, more].concat())
        };
        let plain = CODECS.iter().map(|codec| producer(codec, &[])).collect();
        let transactional = (0..TRANSACTIONAL_PRODUCERS).map(|_| {
            let transaction = [("transactional.id", &*unique_name()), ("transaction.timeout.ms", "600000")];
            let producer = producer(random.choice(CODECS).unwrap(), &transaction);
            producer.init_transactions(TIMEOUT).unwrap();
            TransactionalProducer { producer, is_in_transaction: false }
        });
        let transactional = transactional.collect();
        let mut history = Self { topic, random, plain, transactional, always_has_keys: true, records: 0 };
        // An open transaction hides what follows it, so each partition starts with records that are sure to be seen.
        history.roll_segments();
        Self { always_has_keys: false, ..history }
    }

    /// A compacted topic refuses a record that has no key.
    pub fn with_keys_only(self) -> Self {
        Self { always_has_keys: true, ..self }
    }

    /// Takes this many steps. It may leave transactions open.
    pub fn write(&mut self, steps: usize) {
        for _ in 0..steps {
            let index = self.random.usize(..TRANSACTIONAL_PRODUCERS);
            match self.random.u8(..5) {
                0 | 1 => self.write_plain(),
                2 if self.transactional[index].is_in_transaction => self.end_transaction(index),
                _ => self.write_in_transaction(index),
            }
        }
    }

    pub fn write_plain(&mut self) {
        let records = self.some_records();
        self.topic.send_with(&self.plain[self.random.usize(..CODECS.len())], records);
    }

    fn write_in_transaction(&mut self, index: usize) {
        let records = self.some_records();
        let TransactionalProducer { producer, is_in_transaction } = &mut self.transactional[index];
        if !std::mem::replace(is_in_transaction, true) {
            producer.begin_transaction().unwrap();
        }
        self.topic.send_with(producer, records);
    }

    fn end_transaction(&mut self, index: usize) {
        let TransactionalProducer { producer, is_in_transaction } = &mut self.transactional[index];
        match std::mem::take(is_in_transaction) {
            false => {}
            true if self.random.bool() => producer.commit_transaction(TIMEOUT).unwrap(),
            true => producer.abort_transaction(TIMEOUT).unwrap(),
        }
    }

    pub fn end_transactions(&mut self) {
        (0..TRANSACTIONAL_PRODUCERS).for_each(|index| self.end_transaction(index));
        self.topic.wait_until_stable();
    }

    /// Adds a record to each partition, after a pause that is long enough to start a new segment under `segment.ms`.
    pub fn roll_segments(&mut self) {
        std::thread::sleep(std::time::Duration::from_millis(50));
        let records: Vec<_> = (0..PARTITIONS).map(|partition| Record { partition, ..self.record(10) }).collect();
        self.topic.send_with(&self.plain[0], records);
    }

    fn some_records(&mut self) -> Vec<Record> {
        match self.random.u8(..12) {
            // Larger than a partition's fetch.
            0 => vec![self.record(2_500_000)],
            1 => (0..30).map(|_| self.record(60_000)).collect(),
            _ => (0..self.random.usize(1..400)).map(|_| self.record(200)).collect(),
        }
    }

    fn record(&mut self, max_bytes: usize) -> Record {
        let random = &mut self.random;
        self.records += 1;
        let value = (0..random.usize(max_bytes / 2..max_bytes)).map(|_| random.u8(..16)).collect();
        let header = |index: u8| (vec![b'a' + index], vec![index; index.into()]);
        Record {
            partition: random.i32(0..PARTITIONS),
            key: (self.always_has_keys || random.bool()).then(|| vec![b'k'; random.usize(..30)]),
            value: match random.u8(..20) {
                0 => None,
                1 => Some(Vec::new()),
                _ => Some(value),
            },
            headers: (0..random.u8(..3)).map(header).collect(),
            timestamp_millis: (!self.always_has_keys && random.bool()).then(|| random.i64(1..1_700_000_000_000)),
        }
    }
}

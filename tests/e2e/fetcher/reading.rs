//! Reads the same partitions with the fetcher and with librdkafka, and compares what the two deliver.

use std::ops::Range;

use streamhost_connectors::kafka::consumer::{Assignment, FetchError, Fetched, PartitionQueue};
use streamhost_connectors::kafka::{Brokers, Consumer, Isolation, Message, TopicPartition};

use super::history::PARTITIONS;
use crate::support::{Topic, poll, wait_until};

pub type Properties<'a> = &'a [(&'a str, &'a str)];

/// A property that only librdkafka knows.
pub const WITH_LIBRDKAFKA: (&str, &str) = ("queued.min.messages", "10000");

pub fn brokers_with(hosts: &str, properties: Properties<'_>) -> Brokers {
    let properties = properties.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
    Brokers::new(hosts.into(), properties, None)
}

/// One partition, and all that has been delivered of it.
pub struct Reading {
    pub queue: PartitionQueue,
    pub messages: Vec<Message>,
    /// An error that is not transient.
    pub failure: Option<FetchError>,
    last_transient_error: Option<String>,
}

impl Reading {
    pub fn start(consumer: &Consumer, topic: &Topic, partition: i32, offsets: Range<i64>) -> Self {
        let partition = TopicPartition::new(&topic.to_string(), partition);
        let (wake, _) = crossbeam_channel::bounded(1);
        let assignment = Assignment { partition, offsets, last_read: None, wants_envelopes: true, wake };
        Self {
            queue: consumer.assign(assignment).unwrap(),
            messages: Vec::new(),
            failure: None,
            last_transient_error: None,
        }
    }

    /// Takes one item, and returns whether there was one.
    pub fn read(&mut self, max_records: usize) -> bool {
        match self.queue.read(max_records) {
            Some(Fetched::Records(run)) => {
                assert!((1..=max_records).contains(&run.records.len()));
                self.messages.extend(run.messages());
            }
            Some(Fetched::SkippedTo(_) | Fetched::End(_)) => {}
            Some(Fetched::Error(FetchError::Transient(reason))) => self.last_transient_error = Some(reason),
            Some(Fetched::Error(error)) => self.failure = Some(error),
            None => return false,
        }
        true
    }

    /// Reads until the position has reached `end`, or an error has stopped it.
    #[track_caller]
    pub fn read_to(&mut self, end: i64, max_records: usize) {
        wait_until("the partition is read", || {
            while self.read(max_records) {}
            self.queue.next_offset() >= end || self.failure.is_some()
        });
    }
}

/// Why the fetcher cannot read a topic.
pub fn first_error(hosts: &str, properties: Properties<'_>, topic: &Topic) -> String {
    let consumer = Consumer::new(&brokers_with(hosts, properties), Isolation::ReadCommitted).unwrap();
    let mut reading = Reading::start(&consumer, topic, 0, 0..i64::MAX);
    let error = poll(|| {
        reading.read(1);
        assert!(reading.messages.is_empty());
        reading.last_transient_error.take()
    });
    error.unwrap()
}

pub struct Comparison {
    ours: Consumer,
    theirs: Consumer,
    isolation: Isolation,
    seed: u64,
    random: fastrand::Rng,
    pub partitions: Vec<Pair>,
}

pub struct Pair {
    pub ours: Reading,
    pub theirs: Reading,
    stop: i64,
}

impl Comparison {
    pub fn new(hosts: &str, properties: Properties<'_>, isolation: Isolation, seed: u64) -> Self {
        let consumer = |properties: Properties<'_>| Consumer::new(&brokers_with(hosts, properties), isolation).unwrap();
        let ours = consumer(properties);
        let theirs = consumer(&[properties, &[WITH_LIBRDKAFKA]].concat());
        Self { ours, theirs, isolation, seed, random: fastrand::Rng::with_seed(seed), partitions: Vec::new() }
    }

    fn assign(&mut self, topic: &Topic, partition: i32, offsets: Range<i64>) {
        let [ours, theirs] =
            [&self.ours, &self.theirs].map(|consumer| Reading::start(consumer, topic, partition, offsets.clone()));
        self.partitions.push(Pair { ours, theirs, stop: offsets.end });
    }

    /// Starts to read every partition from its beginning, with no end.
    pub fn follow(mut self, topic: &Topic) -> Self {
        (0..PARTITIONS).for_each(|partition| self.assign(topic, partition, 0..i64::MAX));
        self
    }

    /// Reads up to the topic's present end, and compares all that has been read.
    #[track_caller]
    pub fn catch_up(&mut self, topic: &Topic) {
        let ends = topic.end_offsets(self.isolation.property().1);
        for (partition, (Pair { ours, theirs, stop }, end)) in self.partitions.iter_mut().zip(ends).enumerate() {
            let place = format!("seed {}, {:?}, partition {partition}", self.seed, self.isolation);
            let end = end.min(*stop);
            let max_records = self.random.choice([1, 7, 500, 100_000]).unwrap();
            self.theirs.poll_events();
            for reading in [&mut *ours, &mut *theirs] {
                reading.read_to(end, max_records);
                assert_eq!((&reading.failure, reading.queue.next_offset()), (&None, end), "{place}");
            }
            assert!(!ours.queue.uses_librdkafka() && theirs.queue.uses_librdkafka(), "{place}");
            let offsets = |reading: &Reading| Vec::from_iter(reading.messages.iter().map(|message| message.offset));
            assert_eq!(offsets(ours), offsets(theirs), "{place}");
            for (ours, theirs) in ours.messages.iter().zip(&theirs.messages) {
                assert!(ours == theirs, "{place}: offset {} differs", ours.offset);
            }
        }
    }

    #[track_caller]
    pub fn of_whole_topic(self, topic: &Topic) -> Vec<Message> {
        let mut comparison = self.follow(topic);
        comparison.catch_up(topic);
        comparison.partitions.into_iter().flat_map(|pair| pair.ours.messages).collect()
    }

    /// Starts and stops at any offsets, such as inside a batch, inside an aborted transaction or at a marker.
    #[track_caller]
    pub fn of_seeded_ranges(mut self, topic: &Topic) {
        for _ in 0..4 {
            self.partitions.clear();
            for (partition, end) in (0..).zip(topic.end_offsets(self.isolation.property().1)) {
                let start = self.random.i64(0..=end);
                let stop = if self.random.bool() { i64::MAX } else { self.random.i64(start..=end) };
                self.assign(topic, partition, start..stop);
            }
            self.catch_up(topic);
        }
    }
}

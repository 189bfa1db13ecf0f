//! streamhost's own transactional producer, which writes records straight into Kafka's batches.
//!
//! librdkafka allocates, queues and reports every record, on two threads. This producer has no thread. It fills one
//! *wave* of batches while the brokers work on the one before. It repeats a request that may yet succeed, and after any
//! other failure it is dropped, as the [transaction protocol](super::transaction) demands anyway.

mod batch;
mod coordinator;
mod delivery;
mod directory;
mod partitioner;
mod retry;

use std::time::{Duration, Instant};

use anyhow::{Error, Result};
use kafka_protocol::messages::TopicName;
use kafka_protocol::messages::add_partitions_to_txn_request::AddPartitionsToTxnTopic;
use kafka_protocol::protocol::StrBytes;
use streamhost_common::Unreachable;
use streamhost_data::time::{Clock, SystemClock};

use super::protocol::{Address, ConnectionSettings, Properties};
use super::transaction::TransactionalProducer;
use super::{Brokers, KeyValue, Outgoing, TopicPartition, Written};
use batch::OpenBatch;
use coordinator::Coordinator;
use delivery::{Delivery, UnackedBatch};
use directory::Directory;
use retry::retry;

/// A wave is sent once it has this much, or once one of its batches is full.
const WAVE_BYTES: usize = 3 << 20;
/// A transaction looks up the leaders again if they are older than this, and so finds new partitions too.
const LEADERS_MAX_AGE: Duration = Duration::from_secs(10);

pub struct BatchProducer {
    directory: Directory,
    coordinator: Coordinator,
    delivery: Delivery,
    topics: Vec<Topic>,
    max_batch_bytes: usize,
    /// The size of the records in the open batches.
    wave_bytes: usize,
    /// Why a record could not be queued. Later ones are then dropped, and the flush fails.
    failure: Option<Error>,
}

struct Topic {
    name: String,
    partitions: Vec<Partition>,
    /// `None` once the leaders are in doubt.
    looked_up_at: Option<Instant>,
    /// The partition that gets this wave's records without a key.
    turn: usize,
}

#[derive(Default)]
struct Partition {
    leader: Option<Address>,
    open: OpenBatch,
    next_sequence: i32,
    is_in_transaction: bool,
}

impl Topic {
    /// Gives the turn to the next partition that has a leader.
    fn pass_turn(&mut self) {
        let count = self.partitions.len();
        let mut next = (1..=count).map(|step| (self.turn + step) % count);
        self.turn = next.find(|index| self.partitions[*index].leader.is_some()).unwrap_or(self.turn);
    }
}

impl BatchProducer {
    /// The error says why librdkafka has to write instead.
    pub fn new(brokers: &Brokers, transactional_id: &str, max_batch_bytes: usize) -> Result<Self> {
        let mut properties = Properties::of(brokers);
        let settings = ConnectionSettings::new(brokers, &mut properties)?;
        properties.finish(&["fetch."])?;
        Ok(Self {
            directory: Directory::new(settings),
            coordinator: Coordinator::new(transactional_id),
            delivery: Delivery::default(),
            topics: Vec::new(),
            max_batch_bytes,
            wave_bytes: 0,
            failure: None,
        })
    }

    /// The index of a topic, whose leaders are fresh.
    fn look_up(&mut self, name: &str) -> Result<usize> {
        let index = self.topics.iter().position(|topic| topic.name == name).unwrap_or_else(|| {
            // Processes that each send little should not all begin with one partition.
            let turn = std::process::id() as usize;
            self.topics.push(Topic { name: name.into(), partitions: Vec::new(), looked_up_at: None, turn });
            self.topics.len() - 1
        });
        let topic = &mut self.topics[index];
        if topic.looked_up_at.is_none_or(|at| at.elapsed() > LEADERS_MAX_AGE) {
            let leaders = retry(|| self.directory.leaders(self.coordinator.target(name)))?;
            topic.partitions.resize_with(leaders.len().max(topic.partitions.len()), Partition::default);
            for (partition, leader) in topic.partitions.iter_mut().zip(leaders) {
                partition.leader = leader;
            }
            topic.looked_up_at = Some(Instant::now());
            topic.turn %= topic.partitions.len();
            if topic.partitions[topic.turn].leader.is_none() {
                topic.pass_turn();
            }
        }
        Ok(index)
    }

    fn queue<'a>(&mut self, topic: &str, records: impl Iterator<Item = Outgoing<'a>>) -> Result<()> {
        let index = self.look_up(topic)?;
        let now_millis = SystemClock.now().as_millis();
        for record in records {
            while !self.try_queue(index, &record, now_millis)? {
                self.send_wave()?;
            }
        }
        Ok(())
    }

    /// Returns false if the wave has no room for the record. An empty wave has room for any.
    #[inline]
    fn try_queue(&mut self, topic: usize, record: &Outgoing<'_>, now_millis: i64) -> Result<bool> {
        if self.wave_bytes >= WAVE_BYTES {
            return Ok(false);
        }
        let topic = &mut self.topics[topic];
        let index = match (record.partition, record.key) {
            (Some(partition), _) => partition as usize,
            (None, Some(key)) => partitioner::partition_of(key, topic.partitions.len()),
            (None, None) => topic.turn,
        };
        let Some(partition) = topic.partitions.get_mut(index) else {
            return Err(Unreachable(format!("the topic {} has no partition {index}", topic.name)).into());
        };
        let added =
            partition.open.try_push(record, record.timestamp_millis.unwrap_or(now_millis), self.max_batch_bytes);
        self.wave_bytes += added.unwrap_or(0);
        Ok(added.is_some())
    }

    /// Waits for the wave that is on its way, and then sends the open batches.
    fn send_wave(&mut self) -> Result<()> {
        self.finish_wave()?;
        self.add_partitions_to_transaction()?;
        let mut wave = Vec::new();
        for topic in &mut self.topics {
            let has_had_turn = topic.partitions.get(topic.turn).is_some_and(|partition| !partition.open.is_empty());
            if has_had_turn {
                topic.pass_turn();
            }
            for (index, partition) in (0..).zip(&mut topic.partitions).filter(|(_, each)| !each.open.is_empty()) {
                let sealed = partition.open.seal(self.coordinator.producer, partition.next_sequence);
                // Sequence numbers start again at 0 after the largest.
                partition.next_sequence = partition.next_sequence.wrapping_add(sealed.records) & i32::MAX;
                let leader = partition.leader.clone();
                wave.push(UnackedBatch { partition: TopicPartition::new(&topic.name, index), leader, sealed });
            }
        }
        self.wave_bytes = 0;
        self.delivery.start(wave, &self.coordinator, &self.directory);
        Ok(())
    }

    fn finish_wave(&mut self) -> Result<()> {
        let was_repeated = self.delivery.finish(&self.coordinator, &mut self.directory)?;
        for index in (0..self.topics.len()).filter(|_| was_repeated) {
            self.topics[index].looked_up_at = None;
            self.look_up(&self.topics[index].name.clone())?;
        }
        Ok(())
    }

    /// A broker takes a partition's batch only once the coordinator knows that the partition will need a marker.
    fn add_partitions_to_transaction(&mut self) -> Result<()> {
        let mut additions = Vec::new();
        for topic in &mut self.topics {
            let mut indexes = Vec::new();
            for (index, partition) in (0..).zip(&mut topic.partitions) {
                if !partition.open.is_empty() && !partition.is_in_transaction {
                    partition.is_in_transaction = true;
                    indexes.push(index);
                }
            }
            if !indexes.is_empty() {
                let name = TopicName(StrBytes::from_string(topic.name.clone()));
                additions.push(AddPartitionsToTxnTopic::default().with_name(name).with_partitions(indexes));
            }
        }
        if additions.is_empty() { Ok(()) } else { self.coordinator.add(additions, &mut self.directory) }
    }

    /// Ends a transaction that has been flushed. The coordinator has not heard of one with no records.
    fn end(&mut self, commits: bool) -> Result<()> {
        let mut has_records = false;
        for partition in self.topics.iter_mut().flat_map(|topic| &mut topic.partitions) {
            has_records |= std::mem::take(&mut partition.is_in_transaction);
        }
        if has_records { self.coordinator.end(commits, &mut self.directory) } else { Ok(()) }
    }
}

impl TransactionalProducer for BatchProducer {
    fn take_over(&mut self, _topic: &str) -> Result<()> {
        self.coordinator.take_over(&mut self.directory)
    }

    /// A transaction begins when its first partition is added.
    fn begin(&mut self) -> Result<()> {
        Ok(())
    }

    fn send(&mut self, record: Outgoing<'_>) {
        if self.failure.is_none() {
            self.failure = self.queue(record.topic, [record].into_iter()).err();
        }
    }

    fn send_all(&mut self, topic: &str, records: &[KeyValue<'_>]) {
        if self.failure.is_none() {
            self.failure = self.queue(topic, records.iter().map(|record| record.to(topic))).err();
        }
    }

    fn flush(&mut self) -> Result<Written> {
        if let Some(failure) = self.failure.take() {
            return Err(failure);
        }
        self.send_wave()?;
        self.finish_wave()?;
        Ok(std::mem::take(&mut self.delivery.written))
    }

    fn commit(&mut self) -> Result<()> {
        self.end(true)
    }

    fn abort(&mut self) -> Result<()> {
        self.end(false)
    }
}

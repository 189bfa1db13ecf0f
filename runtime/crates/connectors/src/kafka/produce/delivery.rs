//! Takes a wave of batches, at most one for each partition, to the partitions' leaders.
//!
//! A batch that may not have arrived is sent again as it is. Its sequence number lets the leader drop a duplicate, and
//! answer with the offset of the first copy.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use kafka_protocol::messages::produce_request::{PartitionProduceData, TopicProduceData};
use kafka_protocol::messages::{ProduceRequest, ProduceResponse, TopicName};
use kafka_protocol::protocol::StrBytes;

use super::batch::SealedBatch;
use super::coordinator::Coordinator;
use super::directory::{Directory, Link};
use super::retry::{Failure, check, retry};
use crate::kafka::protocol::Address;
use crate::kafka::{TIMEOUT, TopicPartition, Written};

/// Every replica that is in sync must have a batch.
const ALL_REPLICAS: i16 = -1;

/// The longest that a broker's quota is waited for.
const MAX_THROTTLE: Duration = Duration::from_secs(30);

/// A batch that has not been acknowledged.
pub struct UnackedBatch {
    pub partition: TopicPartition,
    pub leader: Option<Address>,
    pub sealed: SealedBatch,
}

#[derive(Default)]
pub struct Delivery {
    links: Vec<Link>,
    unacked: Vec<UnackedBatch>,
    /// The indexes of the links on which a response is due.
    awaited: Vec<usize>,
    /// The worst that has gone wrong with the batches in this attempt.
    failure: Option<Failure>,
    /// The offsets of the batches that have been acknowledged.
    pub written: Written,
}

impl Delivery {
    /// Sends a wave, without waiting for an answer. The last one must have been finished.
    pub fn start(&mut self, unacked: Vec<UnackedBatch>, coordinator: &Coordinator, directory: &Directory) {
        self.unacked = unacked;
        self.send(coordinator, directory);
    }

    /// Waits until the whole wave is acknowledged. Returns whether any of it had to be sent again.
    pub fn finish(&mut self, coordinator: &Coordinator, directory: &mut Directory) -> Result<bool> {
        let mut is_repeat = false;
        retry(|| {
            if is_repeat {
                self.find_leaders(coordinator, directory)?;
                self.send(coordinator, directory);
            }
            self.receive(coordinator);
            let failure = self.failure.take();
            if self.unacked.is_empty() {
                return Ok(is_repeat);
            }
            is_repeat = true;
            let unanswered = &self.unacked[0].partition;
            Err(failure.unwrap_or_else(|| anyhow!("{unanswered} has no leader").into()))
        })
    }

    fn find_leaders(&mut self, coordinator: &Coordinator, directory: &mut Directory) -> Result<(), Failure> {
        directory.distrust();
        for unacked in self.unacked.chunk_by_mut(|one, other| one.partition.topic == other.partition.topic) {
            let leaders = directory.leaders(coordinator.target(&unacked[0].partition.topic))?;
            for batch in unacked {
                batch.leader = leaders.get(batch.partition.partition as usize).cloned().flatten();
            }
        }
        Ok(())
    }

    fn send(&mut self, coordinator: &Coordinator, directory: &Directory) {
        for leader in self.unacked.iter().filter_map(|batch| batch.leader.as_ref()) {
            if !self.links.iter().any(|link| link.address == *leader) {
                self.links.push(directory.link_to(leader.clone()));
            }
        }
        for index in 0..self.links.len() {
            let link = &mut self.links[index];
            let unacked: Vec<_> =
                self.unacked.iter().filter(|batch| batch.leader.as_ref() == Some(&link.address)).collect();
            if unacked.is_empty() {
                continue;
            }
            match link.start(&request_for(&unacked, coordinator), 3..=9) {
                Ok(()) => self.awaited.push(index),
                Err(error) => self.note(error.into()),
            }
        }
    }

    /// Takes the responses, and then waits for as long as a quota makes a broker ignore its connection.
    fn receive(&mut self, coordinator: &Coordinator) {
        let mut throttle_millis = 0;
        for index in std::mem::take(&mut self.awaited) {
            match self.links[index].receive::<ProduceRequest>() {
                Ok(response) => {
                    throttle_millis = throttle_millis.max(response.throttle_time_ms);
                    self.settle(&response, coordinator);
                }
                Err(error) => self.note(error.into()),
            }
        }
        std::thread::sleep(Duration::from_millis(throttle_millis as u64).min(MAX_THROTTLE));
    }

    /// Removes the batches that a response acknowledges.
    fn settle(&mut self, response: &ProduceResponse, coordinator: &Coordinator) {
        for topic in &response.responses {
            for answer in &topic.partition_responses {
                let partition = TopicPartition::new(&topic.name, answer.index);
                let outcome = check(answer.error_code, coordinator.target(&topic.name));
                if let Err(failure) = outcome.and_then(|()| Ok(self.acknowledge(partition, answer.base_offset)?)) {
                    self.note(failure);
                }
            }
        }
    }

    fn acknowledge(&mut self, partition: TopicPartition, start: i64) -> Result<()> {
        let index = self.unacked.iter().position(|batch| batch.partition == partition);
        let index =
            index.with_context(|| format!("the broker acknowledges records that were not sent to {partition}"))?;
        let end = start.checked_add(self.unacked[index].sealed.records.into()).filter(|_| start >= 0);
        let end = end.with_context(|| format!("the broker did not say where records went in {partition}"))?;
        self.unacked.remove(index);
        let runs = self.written.entry(partition).or_default();
        match runs.last_mut() {
            Some(run) if run.end == start => run.end = end,
            _ => runs.push(start..end),
        }
        Ok(())
    }

    fn note(&mut self, failure: Failure) {
        if !matches!(self.failure, Some(Failure::Final(_))) {
            self.failure = Some(failure);
        }
    }
}

/// The batches of one topic must be next to each other.
fn request_for(unacked: &[&UnackedBatch], coordinator: &Coordinator) -> ProduceRequest {
    let partition_data = |batch: &&UnackedBatch| {
        let records = Some(batch.sealed.bytes.clone());
        PartitionProduceData::default().with_index(batch.partition.partition).with_records(records)
    };
    let topic_data = |unacked: &[&UnackedBatch]| {
        TopicProduceData::default()
            .with_name(TopicName(StrBytes::from_string(unacked[0].partition.topic.clone())))
            .with_partition_data(unacked.iter().map(partition_data).collect())
    };
    let topics = unacked.chunk_by(|one, other| one.partition.topic == other.partition.topic);
    ProduceRequest::default()
        .with_transactional_id(Some(coordinator.transactional_id.clone()))
        .with_acks(ALL_REPLICAS)
        .with_timeout_ms(TIMEOUT.as_millis() as i32)
        .with_topic_data(topics.map(topic_data).collect())
}

//! Checks that a new leader's log still has what was fetched from the last one (KIP-320).
//!
//! After an unclean election, a log may be cut back and then grow past the consumer's position with other records. The
//! leader is therefore asked where the epoch of the last fetched batch ends in its log. If that is before the position,
//! the log was truncated.

use std::collections::BTreeMap;

use anyhow::Result;
use kafka_protocol::messages::offset_for_leader_epoch_request::{OffsetForLeaderPartition, OffsetForLeaderTopic};
use kafka_protocol::messages::{OffsetForLeaderEpochRequest, TopicName};
use kafka_protocol::protocol::StrBytes;

use super::{Requested, by_topic, handle_partition_error};
use crate::kafka::TopicPartition;
use crate::kafka::consumer::FetchError;
use crate::kafka::fetch::FetcherShared;
use crate::kafka::protocol::{Connection, check_code};

/// The replica id that marks a request as a consumer's.
const CONSUMER: i32 = -1;

fn request(partitions: &[Requested]) -> OffsetForLeaderEpochRequest {
    let partition = |requested: &Requested| {
        OffsetForLeaderPartition::default()
            .with_partition(requested.partition.partition)
            .with_current_leader_epoch(requested.leader.epoch)
            .with_leader_epoch(requested.position.leader_epoch.unwrap_or(-1))
    };
    let topic = |group: Vec<&Requested>| {
        OffsetForLeaderTopic::default()
            .with_topic(TopicName(StrBytes::from_string(group[0].partition.topic.clone())))
            .with_partitions(group.into_iter().map(partition).collect())
    };
    let topics = by_topic(partitions).into_iter().map(topic).collect();
    OffsetForLeaderEpochRequest::default().with_replica_id(CONSUMER.into()).with_topics(topics)
}

pub fn validate(connection: &mut Connection, shared: &FetcherShared, partitions: &[Requested]) -> Result<()> {
    // Before version 3, only other brokers may send this request. The check is then left out, as Kafka's own client does.
    let version = connection.version_of::<OffsetForLeaderEpochRequest>(3..=4).ok();
    let mut answers = BTreeMap::new();
    if let Some(version) = version {
        for topic in connection.send(&request(partitions), version)?.topics {
            for answer in topic.partitions {
                answers.insert(TopicPartition::new(&topic.topic, answer.partition), answer);
            }
        }
    }
    let mut slots = shared.buffers.lock();
    for requested in partitions {
        let Some(slot) = requested.slot_in(&mut slots) else { continue };
        match answers.get(&requested.partition) {
            _ if version.is_none() || requested.leader.epoch < 0 => slot.is_validated = true,
            None => slot.retry("the broker did not say where a leader epoch ends"),
            Some(answer) => match check_code(answer.error_code) {
                Err(error) => handle_partition_error(slot, error),
                // An epoch that the leader has never seen ends at -1.
                Ok(()) if answer.end_offset < requested.position.offset => slot.fail(FetchError::OffsetGone),
                Ok(()) => slot.is_validated = true,
            },
        }
    }
    drop(slots);
    shared.buffers.wake_all();
    Ok(())
}

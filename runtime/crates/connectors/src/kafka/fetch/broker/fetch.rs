//! Sends one Fetch request, and queues the records of its response.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use kafka_protocol::messages::fetch_request::{FetchPartition, FetchTopic};
use kafka_protocol::messages::fetch_response::PartitionData;
use kafka_protocol::messages::{FetchRequest, TopicName};
use kafka_protocol::protocol::StrBytes;
use uuid::Uuid;

use super::{FetchPlan, Requested, by_topic, handle_partition_error};
use crate::kafka::Isolation;
use crate::kafka::consumer::FetchError;
use crate::kafka::fetch::record_set::{AbortedTransaction, LogPosition, RecordSet};
use crate::kafka::fetch::{FetchSettings, FetcherShared};
use crate::kafka::protocol::{Connection, check_code};

/// The first version with transactions.
const OLDEST_VERSION: i16 = 4;
/// From this version on, a fetch names a topic by its id, and so cannot read one that was recreated under the same name.
const TOPIC_ID_VERSION: i16 = 13;
const MAX_THROTTLE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct FetchOutcome {
    /// Whether any partition got records.
    pub has_advanced: bool,
    /// Whether any partition got records, or its next fetch will differ for another reason.
    pub has_news: bool,
    /// How long the broker wants to be left alone, because a quota is exceeded.
    pub throttle: Duration,
}

/// How a response names a partition: by its topic's name in old versions, and by its topic's id in new ones.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct PartitionKey<'a> {
    topic: &'a str,
    topic_id: Uuid,
    partition: i32,
}

impl<'a> PartitionKey<'a> {
    fn of(requested: &'a Requested, version: i16) -> Self {
        let partition = requested.partition.partition;
        match version {
            TOPIC_ID_VERSION.. => Self { topic: "", topic_id: requested.topic_id, partition },
            _ => Self { topic: &requested.partition.topic, topic_id: Uuid::nil(), partition },
        }
    }
}

fn protocol_int(number: impl TryInto<i32>) -> i32 {
    number.try_into().unwrap_or(i32::MAX)
}

fn request(plan: &FetchPlan, settings: &FetchSettings) -> FetchRequest {
    let partition = |requested: &Requested| {
        FetchPartition::default()
            .with_partition(requested.partition.partition)
            .with_current_leader_epoch(requested.leader.epoch)
            .with_fetch_offset(requested.position.offset)
            .with_partition_max_bytes(protocol_int(requested.max_bytes))
    };
    let topic = |group: Vec<&Requested>| {
        FetchTopic::default()
            .with_topic(TopicName(StrBytes::from_string(group[0].partition.topic.clone())))
            .with_topic_id(group[0].topic_id)
            .with_partitions(group.into_iter().map(partition).collect())
    };
    FetchRequest::default()
        .with_max_wait_ms(protocol_int(plan.max_wait.as_millis()))
        .with_min_bytes(protocol_int(settings.min_bytes))
        .with_max_bytes(protocol_int(plan.max_bytes.min(settings.connection.max_response_bytes / 2)))
        .with_isolation_level((settings.isolation == Isolation::ReadCommitted).into())
        .with_topics(by_topic(&plan.partitions).into_iter().map(topic).collect())
}

pub fn fetch(connection: &mut Connection, shared: &FetcherShared, plan: &FetchPlan) -> Result<FetchOutcome> {
    let has_topic_ids = plan.partitions.iter().all(|requested| !requested.topic_id.is_nil());
    let newest_version = if has_topic_ids { TOPIC_ID_VERSION } else { TOPIC_ID_VERSION - 1 };
    let version = connection.version_of::<FetchRequest>(OLDEST_VERSION..=newest_version)?;
    let response = connection.send(&request(plan, &shared.settings), version)?;
    check_code(response.error_code)?;

    let throttle = Duration::from_millis(response.throttle_time_ms.max(0) as u64).min(MAX_THROTTLE);
    let mut outcome = FetchOutcome { throttle, ..FetchOutcome::default() };
    let by_key: BTreeMap<_, _> = plan.partitions.iter().map(|each| (PartitionKey::of(each, version), each)).collect();
    let mut needs_lookup = false;
    let mut slots = shared.buffers.lock();
    for topic in &response.responses {
        for data in &topic.partitions {
            let key = PartitionKey { topic: &topic.topic, topic_id: topic.topic_id, partition: data.partition_index };
            let Some(slot) = by_key.get(&key).and_then(|requested| requested.slot_in(&mut slots)) else { continue };
            if let Err(error) = check_code(data.error_code) {
                handle_partition_error(slot, error);
                needs_lookup = true;
                continue;
            }
            match parse_partition(data, slot.position, slot.assignment.offsets.end, shared.settings.isolation) {
                Ok(FetchedPartition { record_set, end_offset }) => {
                    let was_at_end = slot.is_at_end;
                    outcome.has_news |= record_set.next_batch_bytes != slot.next_batch_bytes;
                    outcome.has_advanced |= record_set.end.offset > slot.position.offset;
                    slot.deliver(record_set, end_offset);
                    outcome.has_news |= was_at_end != slot.is_at_end;
                }
                Err(error) => slot.fail(error),
            }
        }
    }
    drop(slots);
    if needs_lookup {
        shared.buffers.wake_all();
    }
    outcome.has_news |= outcome.has_advanced;
    Ok(outcome)
}

/// One partition of a response.
pub struct FetchedPartition {
    pub record_set: RecordSet,
    /// Where the log ends under the fetch's isolation level.
    pub end_offset: i64,
}

/// Parses what was fetched of one partition from `position`, and leaves out the batches from the offset `stop` on.
pub fn parse_partition(
    data: &PartitionData,
    position: LogPosition,
    stop: i64,
    isolation: Isolation,
) -> Result<FetchedPartition, FetchError> {
    let mut end_offset = data.high_watermark;
    let mut aborted = Vec::new();
    if isolation == Isolation::ReadCommitted {
        if data.last_stable_offset >= 0 {
            end_offset = data.last_stable_offset;
        }
        aborted.extend(data.aborted_transactions.iter().flatten().map(|transaction| AbortedTransaction {
            producer_id: transaction.producer_id.0,
            first_offset: transaction.first_offset,
        }));
    }
    if end_offset < 0 {
        end_offset = i64::MAX;
    }
    let record_set = RecordSet::new(data.records.clone().unwrap_or_default(), position, end_offset, stop, aborted)?;
    Ok(FetchedPartition { record_set, end_offset })
}

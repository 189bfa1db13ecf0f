//! Warns of a partition that an open transaction keeps from being read.
//!
//! A `read_committed` reader gets no record past the last stable offset, and no error either. A producer that has died,
//! or whose marker Kafka has lost, can hold that offset for minutes or forever.

use std::collections::BTreeMap;

use rdkafka::Offset;
use streamhost_data::time::StallTimer;

use super::ProbeResult;
use crate::kafka::{KafkaReader, TopicPartition};
use crate::source::Position;

/// How long a partition has been stuck at one offset, although its log has later records.
struct Stall {
    offset: i64,
    timer: StallTimer,
}

/// Watches the partitions of one topic for stalls.
#[derive(Default)]
pub struct OpenTransactions {
    stalls: BTreeMap<i32, Stall>,
}

impl OpenTransactions {
    /// Warns of each partition that a transaction has blocked for long, in a run with no end. `reader` must have the
    /// isolation level under which the topic is fetched.
    pub fn warn_of_stalls(
        &mut self,
        reader: &KafkaReader,
        topic: &str,
        positions: &BTreeMap<i32, Position>,
        answer: &ProbeResult,
    ) {
        let now = answer.asked_at;
        let mut suspects = BTreeMap::new();
        for (&partition, position) in positions {
            let offset = position.next;
            let stall = self.stalls.entry(partition).or_insert_with(|| Stall { offset, timer: StallTimer::start(now) });
            if stall.offset != offset || position.backlog || !answer.has_records_from(partition, offset) {
                stall.offset = offset;
                stall.timer.restart(now);
            } else if stall.timer.is_due(now) {
                suspects.insert(partition, offset);
            }
        }
        // A partition also stalls while the engine leaves it unread for slower ones to catch up, so ask the broker.
        let blocked = still_open(reader, topic, &suspects);
        for (partition, stall) in self.stalls.iter_mut().filter(|(partition, _)| suspects.contains_key(partition)) {
            if blocked.contains(partition) {
                tracing::warn!(
                    "a producer's transaction has been open at offset {} of {} for {}; no later record can be read \
                     until it ends",
                    stall.offset,
                    TopicPartition::new(topic, *partition),
                    stall.timer.note_warning(now)
                );
            } else {
                stall.timer.restart(now);
            }
        }
    }
}

/// Warns of each partition in which an open transaction makes `--until-end` stop before the end of the log.
///
/// `stops` gives each partition with the last stable offset that it had on opening, which is where the run stops.
pub fn warn_of_early_stops(
    reader: &KafkaReader,
    topic: &str,
    stops: impl Iterator<Item = (i32, i64)>,
    answer: &ProbeResult,
) {
    let suspects: BTreeMap<_, _> =
        stops.filter(|(partition, stop)| answer.has_records_from(*partition, *stop)).collect();
    for partition in still_open(reader, topic, &suspects) {
        tracing::warn!(
            "a producer's transaction is open at offset {} of {}, so --until-end stops there, before the later records",
            suspects[&partition],
            TopicPartition::new(topic, partition)
        );
    }
}

/// The partitions whose last stable offset has not passed the given offset. There are none if the request fails.
fn still_open(reader: &KafkaReader, topic: &str, offsets: &BTreeMap<i32, i64>) -> Vec<i32> {
    if offsets.is_empty() {
        return Vec::new();
    }
    let partitions: Vec<_> = offsets.keys().map(|partition| TopicPartition::new(topic, *partition)).collect();
    let stable_offsets = reader.offsets_of(&partitions, Offset::End).unwrap_or_default();
    let mut blocked = Vec::new();
    for ((&partition, &offset), stable_offset) in offsets.iter().zip(stable_offsets) {
        if stable_offset <= offset {
            blocked.push(partition);
        }
    }
    blocked
}

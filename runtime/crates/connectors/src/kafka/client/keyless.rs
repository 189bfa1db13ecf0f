//! Chooses the partition for records that have no key.
//!
//! librdkafka's partitioner takes several locks and reads the clock for each record, which is a third of the cost of
//! producing it. This does what that partitioner does, once for a whole wave: it picks a partition that has a leader.

use std::time::{Duration, Instant};

use rdkafka::ClientContext;
use rdkafka::client::Client;

/// The properties with which a user says where such records go.
pub const PARTITIONING_PROPERTIES: [&str; 2] = ["partitioner", "sticky.partitioning.linger.ms"];

const METADATA_MAX_AGE: Duration = Duration::from_secs(10);
/// Without an answer by then, the partitioner chooses.
const METADATA_TIMEOUT: Duration = Duration::from_secs(1);

/// Gives each of a topic's partitions its turn.
#[derive(Default)]
pub struct KeylessPartitions {
    with_leaders: Vec<i32>,
    looked_up_at: Option<Instant>,
    turn: usize,
    is_turn_used: bool,
}

impl KeylessPartitions {
    /// The partition whose turn it is, unless none is known to have a leader.
    pub fn current<C: ClientContext>(&mut self, client: &Client<C>, topic: &str) -> Option<i32> {
        if self.looked_up_at.is_none_or(|at| at.elapsed() > METADATA_MAX_AGE) {
            self.with_leaders = partitions_with_leaders(client, topic).unwrap_or_default();
            self.looked_up_at = Some(Instant::now());
        }
        self.is_turn_used = true;
        self.with_leaders.get(self.turn.checked_rem(self.with_leaders.len())?).copied()
    }

    /// Moves on to the next partition, if the current one has been given records.
    pub fn end_turn(&mut self) {
        if std::mem::take(&mut self.is_turn_used) {
            self.turn += 1;
        }
    }
}

fn partitions_with_leaders<C: ClientContext>(client: &Client<C>, topic: &str) -> Option<Vec<i32>> {
    let metadata = client.fetch_metadata(Some(topic), METADATA_TIMEOUT).ok()?;
    let partitions = metadata.topics().first()?.partitions().iter();
    Some(partitions.filter(|partition| partition.leader() >= 0).map(|partition| partition.id()).collect())
}

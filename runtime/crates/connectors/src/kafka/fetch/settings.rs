//! Reads the fetcher's settings from librdkafka's properties.

use std::time::Duration;

use anyhow::Result;

use crate::kafka::protocol::{ConnectionSettings, Properties};
use crate::kafka::{Brokers, Isolation};

/// The canonical names, or their beginnings, of the properties that only a producer reads.
const PRODUCER_PREFIXES: [&str; 12] = [
    "batch.",
    "compression.",
    "delivery.",
    "enable.gapless.guarantee",
    "enable.idempotence",
    "max.in.flight.",
    "message.",
    "partitioner",
    "queue.buffering.",
    "request.",
    "sticky.partitioning.",
    "transaction",
];

pub struct FetchSettings {
    pub(super) connection: ConnectionSettings,
    pub isolation: Isolation,
    /// How long a broker may hold a fetch for which it has no records.
    pub max_wait: Duration,
    pub min_bytes: usize,
    /// The most to ask for in one fetch, in all and of one partition. A broker sends a larger first batch anyway.
    pub max_fetch_bytes: usize,
    pub max_partition_bytes: usize,
    pub socket_timeout: Duration,
}

impl FetchSettings {
    /// The error says why librdkafka has to read instead. It never has a property's value.
    pub fn new(brokers: &Brokers, isolation: Isolation) -> Result<Self> {
        let mut properties = Properties::of(brokers);
        let settings = Self {
            connection: ConnectionSettings::new(brokers, &mut properties)?,
            isolation,
            max_wait: properties.take_millis("fetch.wait.max.ms", 500)?,
            min_bytes: properties.take_bytes("fetch.min.bytes", 1)?,
            max_fetch_bytes: properties.take_bytes("fetch.max.bytes", 8 << 20)?,
            max_partition_bytes: properties.take_bytes("fetch.message.max.bytes", 1 << 20)?,
            socket_timeout: properties.take_millis("socket.timeout.ms", 30_000)?,
        };
        properties.finish(&PRODUCER_PREFIXES)?;
        Ok(settings)
    }
}

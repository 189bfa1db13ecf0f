//! Reads the fetcher's settings from librdkafka's properties.
//!
//! A property that the fetcher does not know might change what a consumer does. It therefore makes [`FetchSettings::new`]
//! fail, and librdkafka reads instead.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use super::connection::Address;
use super::login::Login;
use super::tls::Tls;
use crate::kafka::client::canonical_name;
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

/// The same for the other properties that have no bearing on fetching assigned partitions.
const IRRELEVANT_PREFIXES: [&str; 15] = [
    // For the members of a group.
    "auto.commit.",
    "coordinator.",
    "group.",
    "heartbeat.",
    "max.poll.",
    "partition.assignment.",
    "session.",
    // streamhost decides these, or the fetcher always does what they ask for.
    "allow.auto.create.topics",
    "auto.offset.reset",
    "check.crcs",
    "enable.auto.",
    "enable.partition.eof",
    "isolation.level",
    "metadata.broker.list",
    "socket.nagle.disable",
];

pub struct FetchSettings {
    pub bootstrap: Vec<Address>,
    pub client_id: String,
    pub isolation: Isolation,
    pub tls: Option<Tls>,
    pub login: Option<Login>,
    /// How long a broker may hold a fetch for which it has no records.
    pub max_wait: Duration,
    pub min_bytes: usize,
    /// The most to ask for in one fetch, in all and of one partition. A broker sends a larger first batch anyway.
    pub max_fetch_bytes: usize,
    pub max_partition_bytes: usize,
    /// The most that a response may have, and that a compressed batch may expand to.
    pub max_response_bytes: usize,
    pub socket_timeout: Duration,
}

/// The user's properties that have not been dealt with, by their canonical names.
pub struct Properties<'a>(BTreeMap<&'a str, &'a str>);

impl<'a> Properties<'a> {
    pub fn take(&mut self, name: &str) -> Option<&'a str> {
        self.0.remove(name)
    }

    pub fn take_flag(&mut self, name: &str, default: bool) -> Result<bool> {
        self.take(name).map_or(Ok(default), str::parse).with_context(|| format!("`{name}` is not `true` or `false`"))
    }

    fn take_number(&mut self, name: &str, default: u32) -> Result<u32> {
        let number = self.take(name).map_or(Ok(default), str::parse).ok().filter(|number| *number <= i32::MAX as u32);
        number.with_context(|| format!("`{name}` is not a plain number"))
    }

    fn take_bytes(&mut self, name: &str, default: u32) -> Result<usize> {
        Ok(self.take_number(name, default)? as usize)
    }

    fn take_millis(&mut self, name: &str, default: u32) -> Result<Duration> {
        Ok(Duration::from_millis(self.take_number(name, default)?.into()))
    }
}

impl FetchSettings {
    /// The error says why librdkafka has to read instead. It never has a property's value.
    pub fn new(brokers: &Brokers, isolation: Isolation) -> Result<Self> {
        let named = brokers.properties.iter().map(|(name, value)| (canonical_name(name), value.as_str()));
        let mut properties = Properties(named.collect());
        let protocol = properties.take("security.protocol").unwrap_or("plaintext").to_ascii_lowercase();
        let hosts = brokers.hosts.split([',', ' ']).filter(|entry| !entry.is_empty());
        let settings = Self {
            bootstrap: hosts.map(Address::parse).collect::<Result<_>>()?,
            client_id: properties.take("client.id").unwrap_or("streamhost").into(),
            isolation,
            tls: protocol.ends_with("ssl").then(|| Tls::new(&mut properties)).transpose()?,
            login: protocol.starts_with("sasl").then(|| Login::new(&mut properties)).transpose()?,
            max_wait: properties.take_millis("fetch.wait.max.ms", 500)?,
            min_bytes: properties.take_bytes("fetch.min.bytes", 1)?,
            max_fetch_bytes: properties.take_bytes("fetch.max.bytes", 8 << 20)?,
            max_partition_bytes: properties.take_bytes("fetch.message.max.bytes", 1 << 20)?,
            max_response_bytes: properties.take_bytes("receive.message.max.bytes", 100_000_000)?,
            socket_timeout: properties.take_millis("socket.timeout.ms", 30_000)?,
        };
        let is_relevant =
            |name: &&str| !starts_with_any(name, &PRODUCER_PREFIXES) && !starts_with_any(name, &IRRELEVANT_PREFIXES);
        if let Some(name) = properties.0.into_keys().find(is_relevant) {
            bail!("the property `{name}` is set");
        }
        Ok(settings)
    }

    /// The settings of a producer's connections. The error says why librdkafka has to write instead.
    pub fn for_producer(brokers: &Brokers) -> Result<Self> {
        let mut names = brokers.properties.keys();
        let is_ignored = |name: &str| name == "socket.timeout.ms" || starts_with_any(name, &PRODUCER_PREFIXES);
        if let Some(name) = names.find(|name| is_ignored(canonical_name(name))) {
            bail!("the property `{name}` is set");
        }
        Self::new(brokers, Isolation::ReadCommitted)
    }
}

fn starts_with_any(name: &str, prefixes: &[&str]) -> bool {
    prefixes.iter().any(|prefix| name.starts_with(prefix))
}

//! Reads the settings of connections from librdkafka's properties.
//!
//! A property that streamhost's own clients do not know might change what a client does. It is therefore an error
//! here, and the caller uses librdkafka instead. No error has a property's value.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use super::connection::Address;
use super::login::Login;
use super::tls::Tls;
use crate::kafka::Brokers;
use crate::kafka::client::canonical_name;

/// The canonical names, or their beginnings, of the properties that bear on neither the fetcher nor the producer.
const IRRELEVANT_PREFIXES: [&str; 15] = [
    // For the members of a group.
    "auto.commit.",
    "coordinator.",
    "group.",
    "heartbeat.",
    "max.poll.",
    "partition.assignment.",
    "session.",
    // streamhost decides these, or always does what they ask for.
    "allow.auto.create.topics",
    "auto.offset.reset",
    "check.crcs",
    "enable.auto.",
    "enable.partition.eof",
    "isolation.level",
    "metadata.broker.list",
    "socket.nagle.disable",
];

pub struct ConnectionSettings {
    pub bootstrap: Vec<Address>,
    pub client_id: String,
    pub tls: Option<Tls>,
    pub login: Option<Login>,
    /// The most that a response may have, and that a compressed batch may expand to.
    pub max_response_bytes: usize,
}

impl ConnectionSettings {
    pub fn new(brokers: &Brokers, properties: &mut Properties<'_>) -> Result<Self> {
        let protocol = properties.take("security.protocol").unwrap_or("plaintext").to_ascii_lowercase();
        let hosts = brokers.hosts.split([',', ' ']).filter(|entry| !entry.is_empty());
        Ok(Self {
            bootstrap: hosts.map(Address::parse).collect::<Result<_>>()?,
            client_id: properties.take("client.id").unwrap_or("streamhost").into(),
            tls: protocol.ends_with("ssl").then(|| Tls::new(properties)).transpose()?,
            login: protocol.starts_with("sasl").then(|| Login::new(properties)).transpose()?,
            max_response_bytes: properties.take_bytes("receive.message.max.bytes", 100_000_000)?,
        })
    }
}

/// The user's properties that have not been dealt with, by their canonical names.
pub struct Properties<'a>(BTreeMap<&'a str, &'a str>);

impl<'a> Properties<'a> {
    pub fn of(brokers: &'a Brokers) -> Self {
        Self(brokers.properties.iter().map(|(name, value)| (canonical_name(name), value.as_str())).collect())
    }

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

    pub fn take_bytes(&mut self, name: &str, default: u32) -> Result<usize> {
        Ok(self.take_number(name, default)? as usize)
    }

    pub fn take_millis(&mut self, name: &str, default: u32) -> Result<Duration> {
        Ok(Duration::from_millis(self.take_number(name, default)?.into()))
    }

    /// Fails if a property is left that could bear on a client, which is not concerned with those of `ignored_prefixes`.
    pub fn finish(self, ignored_prefixes: &[&str]) -> Result<()> {
        let is_ignored =
            |name: &str| ignored_prefixes.iter().chain(&IRRELEVANT_PREFIXES).any(|prefix| name.starts_with(prefix));
        if let Some(name) = self.0.into_keys().find(|name| !is_ignored(name)) {
            bail!("the property `{name}` is set");
        }
        Ok(())
    }
}

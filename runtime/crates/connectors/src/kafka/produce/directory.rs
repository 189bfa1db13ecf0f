//! Asks any broker which brokers lead a topic's partitions, and which one coordinates a transactional id.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use kafka_protocol::messages::metadata_request::MetadataRequestTopic;
use kafka_protocol::messages::{FindCoordinatorRequest, MetadataRequest, TopicName};
use kafka_protocol::protocol::{Request, StrBytes};

use super::retry::{Failure, Target, WRITE_TIMEOUT, check};
use crate::kafka::TIMEOUT;
use crate::kafka::protocol::{Address, Connection, ConnectionSettings};

/// The `key_type` of a transactional id.
const TRANSACTION: i8 = 1;

/// Where in its list of brokers a new directory begins, which is past the last one that did not answer.
static FIRST_TURN: AtomicUsize = AtomicUsize::new(0);

/// A connection to one broker, which is opened when it is needed.
pub struct Link {
    pub address: Address,
    settings: Arc<ConnectionSettings>,
    timeout: Duration,
    connection: Option<Connection>,
}

impl Link {
    /// Sends a request in the newest of these versions that the broker knows. [`Self::receive`] must come next.
    pub fn start<R: Request>(&mut self, request: &R, versions: RangeInclusive<i16>) -> Result<()> {
        let mut start = || {
            let mut connection = match self.connection.take().filter(|connection| !connection.is_expiring()) {
                Some(connection) => connection,
                None => Connection::open(&self.address, &self.settings, self.timeout)?,
            };
            connection.start(request, connection.version_of::<R>(versions.clone())?)?;
            self.connection = Some(connection);
            anyhow::Ok(())
        };
        start().with_context(|| format!("cannot reach Kafka at {}", self.address))
    }

    pub fn receive<R: Request>(&mut self) -> Result<R::Response> {
        let mut connection = self.connection.take().context("no request was sent")?;
        let response = connection.receive::<R>().with_context(|| format!("cannot reach Kafka at {}", self.address))?;
        self.connection = Some(connection);
        Ok(response)
    }

    pub fn ask<R: Request>(&mut self, request: &R, versions: RangeInclusive<i16>) -> Result<R::Response> {
        self.start(request, versions)?;
        self.receive::<R>()
    }
}

pub struct Directory {
    settings: Arc<ConnectionSettings>,
    /// The brokers in the latest metadata.
    known: Vec<Address>,
    link: Option<Link>,
    /// Where in its list of brokers the next link goes.
    turn: usize,
}

fn address_of(host: &StrBytes, port: i32) -> Option<Address> {
    Some(Address { host: host.to_string(), port: port.try_into().ok()? })
}

impl Directory {
    pub fn new(settings: ConnectionSettings) -> Self {
        Self { settings: Arc::new(settings), known: Vec::new(), link: None, turn: FIRST_TURN.load(Ordering::Relaxed) }
    }

    pub fn link_to(&self, address: Address) -> Link {
        Link { address, settings: self.settings.clone(), timeout: WRITE_TIMEOUT, connection: None }
    }

    /// Makes the next question go to another broker, since one that is cut off keeps giving its old answer.
    pub fn distrust(&mut self) {
        self.link = None;
    }

    /// The leader of each of the topic's partitions, if it has one. There is at least one partition.
    pub fn leaders(&mut self, target: Target<'_>) -> Result<Vec<Option<Address>>, Failure> {
        let name = TopicName(StrBytes::from_string(target.topic.into()));
        let request = MetadataRequest::default()
            .with_topics(Some(vec![MetadataRequestTopic::default().with_name(Some(name))]))
            .with_allow_auto_topic_creation(false);
        let response = self.ask(&request, 4..=12)?;
        self.known = response.brokers.iter().filter_map(|broker| address_of(&broker.host, broker.port)).collect();

        let topic = response.topics.first().context("the broker's metadata lacks the topic")?;
        check(topic.error_code, target).inspect_err(|_| self.distrust())?;
        if topic.partitions.is_empty() {
            return Err(anyhow!("the topic {} has no partitions", target.topic).into());
        }
        let mut leaders = vec![None; topic.partitions.len()];
        for partition in &topic.partitions {
            let broker = response.brokers.iter().find(|broker| broker.node_id == partition.leader_id);
            if let Some(leader) = leaders.get_mut(partition.partition_index as usize) {
                *leader = broker.and_then(|broker| address_of(&broker.host, broker.port));
            }
        }
        Ok(leaders)
    }

    pub fn coordinator(&mut self, target: Target<'_>) -> Result<Link, Failure> {
        let key = StrBytes::from_string(target.transactional_id.into());
        let response = self.ask(&FindCoordinatorRequest::default().with_key(key).with_key_type(TRANSACTION), 1..=3)?;
        check(response.error_code, target).inspect_err(|_| self.distrust())?;
        Ok(self.link_to(address_of(&response.host, response.port).context("the broker names no coordinator")?))
    }

    /// Asks the broker that answered last, or else the next of the bootstrap servers and the known brokers.
    fn ask<R: Request>(&mut self, request: &R, versions: RangeInclusive<i16>) -> Result<R::Response> {
        let mut link = match self.link.take() {
            Some(link) => link,
            None => {
                let addresses: Vec<_> = self.settings.bootstrap.iter().chain(&self.known).collect();
                let index = self.turn.checked_rem(addresses.len()).context("no broker is named")?;
                self.turn += 1;
                Link { timeout: TIMEOUT, ..self.link_to(addresses[index].clone()) }
            }
        };
        let response = link.ask(request, versions).inspect_err(|_| FIRST_TURN.store(self.turn, Ordering::Relaxed))?;
        self.link = Some(link);
        Ok(response)
    }
}

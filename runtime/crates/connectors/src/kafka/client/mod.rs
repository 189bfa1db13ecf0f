//! Wrappers around librdkafka's consumers, producers and admin client.
//!
//! Every client is configured through [`Brokers`], which layers the user's properties between streamhost's defaults and
//! the properties that correctness depends on.

mod admin;
mod create_topic;
mod errors;
mod group_member;
mod keyless;
mod native;
mod partition;
mod produce_batch;
mod producer;
mod properties;
mod reader;
mod rebootstrap;
mod shared;
mod topic_config;
mod wave;

use std::sync::{Arc, Once};
use std::time::Duration;

use anyhow::{Result, anyhow};
use indexmap::IndexMap;
use rdkafka::ClientConfig;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::KafkaError;

pub use admin::{Admin, TopicSpec};
use errors::ClientErrors;
pub use group_member::{GroupMember, OffsetCommitter, RebalanceListener, Revocation};
pub(super) use native::{NativeError, NativeItem, NativeQueue, NativeRecord};
pub(super) use partition::is_recreated;
pub use partition::{Header, Isolation, KeyValue, Message, Outgoing, TopicPartition};
pub use producer::{Producer, TooLarge, Written};
pub(super) use properties::canonical_name;
pub use reader::KafkaReader;
use rebootstrap::Rebootstrapping;
use shared::SharedClients;

use super::fetch::FetchBuffers;

/// The timeout of one request to a broker.
pub const TIMEOUT: Duration = Duration::from_secs(5);

/// The shortest pause before a request is retried, such as one about a topic that was just created.
const MIN_RETRY_BACKOFF: Duration = Duration::from_millis(3);

/// A Kafka cluster's address, and the user's properties for the clients that connect to it.
#[derive(Clone)]
pub struct Brokers {
    /// The value of `bootstrap.servers`.
    pub hosts: String,
    pub properties: IndexMap<String, String>,
    /// The replication factor of the topics that streamhost creates, if the manifest sets one.
    pub replicas: Option<u16>,
    /// The memory budget that all consumers of these brokers share.
    pub fetch_buffers: Arc<FetchBuffers>,
    fallback_notice: Arc<Once>,
    committed_readers: SharedClients<KafkaReader>,
    uncommitted_readers: SharedClients<KafkaReader>,
    admins: SharedClients<Admin>,
}

impl Brokers {
    pub fn new(hosts: String, properties: IndexMap<String, String>, replicas: Option<u16>) -> Self {
        Self {
            hosts,
            properties,
            replicas,
            fetch_buffers: Arc::default(),
            fallback_notice: Arc::new(Once::new()),
            committed_readers: SharedClients::default(),
            uncommitted_readers: SharedClients::default(),
            admins: SharedClients::default(),
        }
    }

    /// A reader for metadata and offsets, which all clones with the same properties share. It must not fetch records,
    /// because other users' queries would wait behind its fetches.
    pub fn offset_reader(&self, isolation: Isolation) -> Result<Arc<KafkaReader>> {
        let readers = match isolation {
            Isolation::ReadCommitted => &self.committed_readers,
            Isolation::ReadUncommitted => &self.uncommitted_readers,
        };
        readers.get_or_create(&self.properties, || self.reader("streamhost", &[isolation.property()]))
    }

    /// Tells the user, once, that librdkafka does some of the reading.
    pub(super) fn note_fallback(&self, reason: &str) {
        self.fallback_notice.call_once(|| tracing::info!("reading with librdkafka, which is slower, because {reason}"));
    }

    /// An admin client, which all clones with the same properties share.
    pub fn admin(&self) -> Result<Arc<Admin>> {
        self.admins.get_or_create(&self.properties, || Admin::new(self))
    }

    /// Returns a copy in which `properties` override the existing ones.
    pub fn with(&self, properties: &IndexMap<String, String>) -> Self {
        let mut brokers = self.clone();
        for (name, value) in properties {
            // The last entry wins, so moving the property to the end also overrides any alias of it.
            brokers.properties.shift_remove(name);
            brokers.properties.insert(name.clone(), value.clone());
        }
        brokers
    }

    /// The user's properties override `defaults`. They cannot override `fixed`, on which results depend.
    fn config(&self, defaults: &[(&str, &str)], fixed: &[(&str, &str)]) -> ClientConfig {
        let mut config = ClientConfig::new();
        // When a broker disconnects, as it does on the wrong `security.protocol`, librdkafka only logs it, at `Info`.
        config.set_log_level(RDKafkaLogLevel::Info).set("log.thread.name", "false");
        let common =
            [("client.id", "streamhost"), ("reconnect.backoff.max.ms", "1000"), ("allow.auto.create.topics", "false")];
        // OpenSSL is linked statically, so it does not know where this system keeps its CA certificates.
        if !self.properties.contains_key("ssl.ca.pem")
            && let Some(roots) = openssl_probe::probe().cert_file
        {
            config.set("ssl.ca.location", roots.to_string_lossy());
        }
        let user_properties: Vec<_> =
            self.properties.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
        for layer in [&common, defaults, &user_properties, fixed] {
            for &(name, value) in layer {
                config.set(canonical_name(name), value);
            }
        }
        config.set(canonical_name("bootstrap.servers"), &self.hosts);
        config
    }

    /// Creates a consumer that never joins `group`, but can commit offsets to it. The user cannot override `fixed`.
    pub fn reader(&self, group: &str, fixed: &[(&str, &str)]) -> Result<KafkaReader> {
        let defaults = [
            ("group.id", group),
            // The queue limits apply to each partition. By default, librdkafka would buffer 64 MB for each, and back
            // off for a second once a queue is full.
            ("queued.max.messages.kbytes", "2048"),
            // A queued record has about 400 bytes of overhead.
            ("queued.min.messages", "4096"),
            ("fetch.max.bytes", "8388608"),
            // With larger fetches, records leave the processor's cache before they are decoded.
            ("max.partition.fetch.bytes", "262144"),
            ("fetch.queue.backoff.ms", "2"),
            // A fetch that waits for a quiet partition also delays the partitions whose queues have just been drained.
            ("fetch.wait.max.ms", "25"),
        ];
        let always = [
            ("enable.auto.commit", "false"),
            ("enable.auto.offset.store", "false"),
            ("enable.partition.eof", "true"),
            ("auto.offset.reset", "error"),
            ("check.crcs", "true"),
        ];
        let config = self.config(&defaults, &[&always, fixed].concat());
        Ok(KafkaReader { consumer: self.consumer(&config, ClientErrors::default())?, hosts: self.hosts.clone() })
    }

    fn consumer<C: ConsumerContext>(
        &self,
        config: &ClientConfig,
        context: C,
    ) -> Result<Rebootstrapping<BaseConsumer<C>>> {
        let consumer = config.create_with_context(context).map_err(config_error)?;
        Rebootstrapping::new(consumer, BaseConsumer::client, &self.hosts)
    }
}

/// Checks that librdkafka accepts a property, without creating a client.
pub fn check_property(name: &str, value: &str) -> Result<()> {
    ClientConfig::new().set(name, value).create_native_config().map(drop).map_err(config_error)
}

/// Describes an invalid configuration. librdkafka's own message would repeat the value, which may be a secret.
fn config_error(error: KafkaError) -> anyhow::Error {
    match error {
        KafkaError::ClientConfig(_, reason, name, value) if value.len() > 3 => {
            anyhow!("the Kafka property `{name}` is wrong: {}", reason.replace(&value, "…"))
        }
        KafkaError::ClientConfig(_, reason, name, _) => anyhow!("the Kafka property `{name}` is wrong: {reason}"),
        other => anyhow!("the Kafka properties are wrong: {other}"),
    }
}

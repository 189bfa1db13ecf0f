//! What the Kafka source, the Kafka sink and the commands share: settings, and questions to brokers.

mod admin;
mod complaints;
mod native;
mod producer;
mod tail;

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use indexmap::IndexMap;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::{ClientConfig, Offset, TopicPartitionList};

pub use admin::Admin;
use complaints::Complaints;
pub use native::{Fetched, PartitionQueue, topic_id};
pub use producer::Producer;
pub use tail::{Entry, Tail};

/// How long a broker is given to answer a question.
pub const PATIENCE: Duration = Duration::from_secs(5);

/// The first pause before asking again about a topic that was just made.
const RETRY_AFTER: Duration = Duration::from_millis(3);

/// A failure that may pass by itself.
#[derive(Debug)]
pub struct Unreachable(pub String);

impl std::fmt::Display for Unreachable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Unreachable {}

/// A cluster, and the properties for one kind of client.
#[derive(Clone)]
pub struct Brokers {
    pub hosts: String,
    pub properties: IndexMap<String, String>,
}

impl Brokers {
    pub fn with(&self, properties: &IndexMap<String, String>) -> Self {
        Self {
            hosts: self.hosts.clone(),
            properties: self.properties.clone().into_iter().chain(properties.clone()).collect(),
        }
    }

    /// The user's properties override `defaults`. They cannot override `fixed`, on which results depend.
    fn config(&self, defaults: &[(&str, &str)], fixed: &[(&str, &str)]) -> ClientConfig {
        let mut config = ClientConfig::new();
        // A broker that hangs up, as it does on the wrong `security.protocol`, is only logged, and at this level.
        config.set_log_level(RDKafkaLogLevel::Info).set("log.thread.name", "false");
        let common =
            [("client.id", "streamhost"), ("reconnect.backoff.max.ms", "1000"), ("allow.auto.create.topics", "false")];
        // Our OpenSSL is linked in, and does not know where this system keeps its authorities.
        if !self.properties.contains_key("ssl.ca.pem")
            && let Some(roots) = openssl_probe::probe().cert_file
        {
            config.set("ssl.ca.location", roots.to_string_lossy());
        }
        let users = self.properties.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        for (name, value) in
            common.into_iter().chain(defaults.iter().copied()).chain(users).chain(fixed.iter().copied())
        {
            config.set(name, value);
        }
        config.set("bootstrap.servers", &self.hosts);
        config
    }

    /// A consumer that joins a group only to be told which partitions are its own.
    pub fn member<C: ConsumerContext>(&self, group: &str, session: Duration, context: C) -> Result<BaseConsumer<C>> {
        let session = session.as_millis().to_string();
        let defaults = [("heartbeat.interval.ms", "500"), ("topic.metadata.refresh.interval.ms", "10000")];
        let fixed = [
            ("group.id", group),
            ("session.timeout.ms", &session),
            ("group.protocol", "classic"),
            ("partition.assignment.strategy", "cooperative-sticky"),
            ("enable.auto.commit", "false"),
            ("auto.offset.reset", "latest"),
        ];
        self.config(&defaults, &fixed).create_with_context(context).map_err(misconfigured)
    }

    pub fn reader(&self, group: &str, fixed: &[(&str, &str)]) -> Result<Reader> {
        let defaults = [
            ("group.id", group),
            // These are for each partition. librdkafka's own would hold 64 MB of each, and rest for a second once full.
            ("queued.max.messages.kbytes", "2048"),
            // A waiting record takes some 400 bytes besides its own.
            ("queued.min.messages", "4096"),
            ("fetch.max.bytes", "8388608"),
            ("fetch.queue.backoff.ms", "2"),
            // A fetch that waits for a quiet partition also holds up those that have just made room.
            ("fetch.wait.max.ms", "25"),
        ];
        let always = [
            ("enable.auto.commit", "false"),
            ("enable.auto.offset.store", "false"),
            ("enable.partition.eof", "true"),
            ("auto.offset.reset", "error"),
        ];
        let consumer = self.config(&defaults, &[&always, fixed].concat()).create_with_context(Complaints::default());
        Ok(Reader { consumer: consumer.map_err(misconfigured)?, hosts: self.hosts.clone() })
    }
}

/// Asks librdkafka whether it takes a property, without making a client.
pub fn check_property(name: &str, value: &str) -> Result<()> {
    ClientConfig::new().set(name, value).create_native_config().map(drop).map_err(misconfigured)
}

/// librdkafka's own message would repeat the value, which may be a secret.
fn misconfigured(error: KafkaError) -> anyhow::Error {
    match error {
        KafkaError::ClientConfig(_, reason, name, value) if value.len() > 3 => {
            anyhow!("the Kafka property `{name}` is wrong: {}", reason.replace(&value, "…"))
        }
        KafkaError::ClientConfig(_, reason, name, _) => anyhow!("the Kafka property `{name}` is wrong: {reason}"),
        other => anyhow!("the Kafka properties are wrong: {other}"),
    }
}

pub struct Reader {
    pub consumer: BaseConsumer<Complaints>,
    hosts: String,
}

impl Reader {
    /// Takes in events that belong to no partition, such as complaints.
    pub fn serve(&self) {
        for _ in 0..16 {
            self.consumer.poll(Duration::ZERO);
        }
    }

    fn unanswered(&self, error: &KafkaError) -> anyhow::Error {
        // Each failed try has left lines of log, which queue ahead of the errors.
        (0..256).for_each(|_| self.serve());
        if let Some(refusal) = self.consumer.context().refusal() {
            return anyhow!("cannot connect to Kafka at {}: {refusal}", self.hosts);
        }
        let cause = self.consumer.context().last().unwrap_or_else(|| error.to_string());
        let help = if cause.contains("Disconnected") { "; if the broker is up, check `security.protocol`" } else { "" };
        Unreachable(format!("cannot reach Kafka at {}: {cause}{help}", self.hosts)).into()
    }

    /// How many partitions a topic has, or `None` if there is no such topic.
    pub fn partition_count(&self, topic: &str) -> Result<Option<i32>> {
        let metadata = self.consumer.fetch_metadata(Some(topic), PATIENCE).map_err(|error| self.unanswered(&error))?;
        self.consumer.context().forget_refusal();
        match metadata
            .topics()
            .first()
            .map(|topic| (topic.error().map(RDKafkaErrorCode::from), topic.partitions().len()))
        {
            Some((None, partitions)) => Ok(Some(partitions as i32)),
            Some((Some(RDKafkaErrorCode::UnknownTopicOrPartition), _)) | None => Ok(None),
            Some((Some(code @ (RDKafkaErrorCode::TopicAuthorizationFailed | RDKafkaErrorCode::InvalidTopic)), _)) => {
                bail!("cannot use the topic {topic}: {code}")
            }
            Some((Some(code), _)) => bail!(Unreachable(format!("cannot use the topic {topic}: {code}"))),
        }
    }

    pub fn topic_id(&self, topic: &str) -> Option<String> {
        topic_id(self.consumer.client(), topic)
    }

    pub fn has_members(&self, group: &str) -> Result<bool> {
        let list = self.consumer.fetch_group_list(Some(group), PATIENCE).map_err(|error| self.unanswered(&error))?;
        Ok(list.groups().iter().any(|group| !group.members().is_empty()))
    }

    /// One partition's first offset, and its end.
    pub fn span(&self, topic: &str, partition: i32) -> Result<std::ops::Range<i64>> {
        let offset = |at: Offset| Ok::<_, anyhow::Error>(self.offsets(topic, partition + 1, at)?.pop().unwrap_or(0));
        Ok(offset(Offset::Beginning)?..offset(Offset::End)?)
    }

    pub fn topics(&self) -> Vec<String> {
        let metadata = self.consumer.fetch_metadata(None, PATIENCE);
        let names = metadata.iter().flat_map(|metadata| metadata.topics()).map(|topic| topic.name().to_owned());
        names.filter(|name| !name.starts_with("__")).collect()
    }

    /// Each partition's offset at its beginning, its end, or a time in milliseconds (-1 if it has
    /// nothing so late). The end depends on the reader's `isolation.level`.
    pub fn offsets(&self, topic: &str, partitions: i32, at: Offset) -> Result<Vec<i64>> {
        let ask = || -> KafkaResult<Vec<i64>> {
            let mut asked = TopicPartitionList::new();
            (0..partitions).try_for_each(|partition| asked.add_partition_offset(topic, partition, at))?;
            let answered = self.consumer.offsets_for_times(asked, PATIENCE)?;
            answered
                .elements()
                .iter()
                .map(|answer| answer.error().map(|()| answer.offset().to_raw().unwrap_or(-1)))
                .collect()
        };
        // A topic that was just made has no leaders for a moment.
        let began = Instant::now();
        loop {
            match ask() {
                Err(_) if began.elapsed() < PATIENCE => std::thread::sleep(RETRY_AFTER.max(began.elapsed() / 4)),
                answer => return answer.map_err(|error| self.unanswered(&error)),
            }
        }
    }

    /// Starts fetching a partition into a queue of its own. `wake` hears when that gains records.
    pub fn follow(
        &self,
        topic: &str,
        partition: i32,
        offset: i64,
        wake: crossbeam_channel::Sender<()>,
    ) -> Result<PartitionQueue> {
        let queue = PartitionQueue::split(self.consumer.client(), topic, partition, wake)?;
        let mut assignment = TopicPartitionList::new();
        assignment.add_partition_offset(topic, partition, Offset::Offset(offset))?;
        self.consumer.incremental_assign(&assignment)?;
        Ok(queue)
    }
}

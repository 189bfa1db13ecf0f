//! Makes and removes topics and groups.

use std::cell::OnceCell;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, ResourceSpecifier, TopicReplication};
use rdkafka::error::RDKafkaErrorCode;
use rdkafka::{Offset, TopicPartitionList};

use super::{Brokers, Complaints, PATIENCE, RETRY_AFTER, Reader, Unreachable, misconfigured};

pub struct Admin {
    brokers: Brokers,
    pub reader: Reader,
    /// Made when first needed, and kept, since closing one takes up to 100 ms.
    client: OnceCell<AdminClient<Complaints>>,
}

fn wait<T>(future: impl Future<Output = T>) -> Result<T> {
    Ok(tokio::runtime::Builder::new_current_thread().build()?.block_on(future))
}

fn options() -> AdminOptions {
    AdminOptions::new().request_timeout(Some(3 * PATIENCE)).operation_timeout(Some(2 * PATIENCE))
}

impl Admin {
    pub fn new(brokers: &Brokers) -> Result<Self> {
        Ok(Self {
            brokers: brokers.clone(),
            client: OnceCell::new(),
            reader: brokers.reader("streamhost", &[("isolation.level", "read_uncommitted")])?,
        })
    }

    fn client(&self) -> Result<&AdminClient<Complaints>> {
        if let Some(client) = self.client.get() {
            return Ok(client);
        }
        let client = self.brokers.config(&[], &[]).create_with_context(Complaints::default()).map_err(misconfigured)?;
        Ok(self.client.get_or_init(|| client))
    }

    /// Makes the topic if it is missing, with the broker's defaults for all that is not given.
    /// Returns how many partitions it has, once they all have leaders.
    pub fn ensure_topic(&self, name: &str, partitions: Option<i32>, settings: &[(&str, &str)]) -> Result<i32> {
        if let Some(partitions) = self.reader.partition_count(name)? {
            return Ok(partitions);
        }
        let replication = TopicReplication::Fixed(-1);
        let topic = NewTopic { name, num_partitions: partitions.unwrap_or(-1), replication, config: settings.to_vec() };
        let results = wait(self.client()?.create_topics([&topic], &options()))?;
        match results.map_err(|error| Unreachable(format!("cannot create the topic {name}: {error}")))?.pop() {
            Some(Err((_, code))) if code != RDKafkaErrorCode::TopicAlreadyExists => {
                bail!("cannot create the topic {name}: {code}")
            }
            _ => {}
        }
        let began = Instant::now();
        while began.elapsed() < 2 * PATIENCE {
            if let Ok(Some(partitions @ 1..)) = self.reader.partition_count(name) {
                return self.reader.offsets(name, partitions, Offset::End).map(|_| partitions);
            }
            std::thread::sleep(RETRY_AFTER.max(began.elapsed() / 4));
        }
        bail!(Unreachable(format!("the topic {name} was created, but has not appeared")))
    }

    /// `None` if the broker will not say.
    pub fn topic_setting(&self, topic: &str, name: &str) -> Option<String> {
        let client = self.client().ok()?;
        let described = wait(client.describe_configs([&ResourceSpecifier::Topic(topic)], &options()));
        described.ok()?.ok()?.pop()?.ok()?.get(name)?.value.clone()
    }

    /// Returns whether there was such a topic.
    pub fn delete_topic(&self, name: &str) -> Result<bool> {
        if self.reader.partition_count(name)?.is_none() {
            return Ok(false);
        }
        if let Some(Err((_, code))) = wait(self.client()?.delete_topics(&[name], &options()))??.pop() {
            bail!("cannot delete the topic {name}: {code}");
        }
        let began = Instant::now();
        while began.elapsed() < PATIENCE && self.reader.partition_count(name)?.is_some() {
            std::thread::sleep(Duration::from_millis(50));
        }
        Ok(true)
    }

    /// Deletes the records before each offset, which is given after its topic and partition.
    pub fn trim(&self, cuts: &[(String, i32, i64)]) -> Result<()> {
        let mut list = TopicPartitionList::new();
        for (topic, partition, offset) in cuts {
            list.add_partition_offset(topic, *partition, Offset::Offset(*offset))?;
        }
        let answers = wait(self.client()?.delete_records(&list, &options()))??;
        Ok(answers.elements().iter().try_for_each(|answer| answer.error())?)
    }

    pub fn delete_group(&self, name: &str) -> Result<()> {
        match wait(self.client()?.delete_groups(&[name], &options()))??.pop() {
            Some(Err((_, code))) if code != RDKafkaErrorCode::GroupIdNotFound => {
                bail!("cannot delete the group {name}: {code}")
            }
            _ => Ok(()),
        }
    }
}

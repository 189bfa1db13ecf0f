//! A [`Session`] on real brokers.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;
use rdkafka::Offset;
use rdkafka::producer::Producer as _;

use super::{Scope, Session};
use crate::kafka::{
    Brokers, Isolation, KafkaReader, KeyValue, Outgoing, Producer, Scanner, TIMEOUT, TopicPartition, Visitor, Written,
};

/// The writing half of a [`Session`], which says what each method does.
pub trait TransactionalProducer: Send {
    /// Fences older producers with this transactional id. `topic` is any that this one will write to.
    fn take_over(&mut self, topic: &str) -> Result<()>;

    fn begin(&mut self) -> Result<()>;

    fn send(&mut self, record: Outgoing<'_>);

    fn send_all(&mut self, topic: &str, records: &[KeyValue<'_>]);

    fn flush(&mut self) -> Result<Written>;

    fn commit(&mut self) -> Result<()>;

    fn abort(&mut self) -> Result<()>;
}

impl TransactionalProducer for Producer {
    fn take_over(&mut self, topic: &str) -> Result<()> {
        self.init_transactions(topic)
    }

    fn begin(&mut self) -> Result<()> {
        self.client.begin_transaction().map_err(|error| self.failure(&error))
    }

    fn send(&mut self, record: Outgoing<'_>) {
        Producer::send(self, 0, record);
    }

    fn send_all(&mut self, topic: &str, records: &[KeyValue<'_>]) {
        Producer::send_all(self, topic, records);
    }

    fn flush(&mut self) -> Result<Written> {
        self.finish()?;
        self.take_written()
    }

    fn commit(&mut self) -> Result<()> {
        self.client.commit_transaction(3 * TIMEOUT).map_err(|error| self.failure(&error))
    }

    fn abort(&mut self) -> Result<()> {
        self.client.abort_transaction(3 * TIMEOUT).map_err(|error| self.failure(&error))
    }
}

/// A transactional producer, with the consumers that check what it has written.
pub struct KafkaSession {
    producer: Box<dyn TransactionalProducer>,
    brokers: Brokers,
    committed_reader: Arc<KafkaReader>,
    uncommitted_reader: Arc<KafkaReader>,
    /// The scanners are created on first use, and dropped by [`Session::end_scans`].
    committed_scanner: Option<Scanner>,
    uncommitted_scanner: Option<Scanner>,
    /// The id that each topic in the scope had when the session began.
    topic_ids: BTreeMap<String, Option<String>>,
}

impl KafkaSession {
    /// Fences older producers with this one's transactional id, which aborts the transaction that they left open.
    pub fn take_over(mut producer: Box<dyn TransactionalProducer>, brokers: &Brokers, scope: &Scope) -> Result<Self> {
        let committed_reader = brokers.offset_reader(Isolation::ReadCommitted)?;
        producer.take_over(&scope.commit_partition.topic)?;
        let uncommitted_reader = brokers.offset_reader(Isolation::ReadUncommitted)?;
        let mut topic_ids = BTreeMap::new();
        for TopicPartition { topic, .. } in scope.outputs.iter().chain([&scope.commit_partition]) {
            topic_ids.entry(topic.clone()).or_insert_with(|| uncommitted_reader.topic_id(topic));
        }
        Ok(Self {
            producer,
            brokers: brokers.clone(),
            committed_reader,
            uncommitted_reader,
            committed_scanner: None,
            uncommitted_scanner: None,
            topic_ids,
        })
    }
}

impl Session for KafkaSession {
    fn begin(&mut self) -> Result<()> {
        self.producer.begin()
    }

    fn send(&mut self, record: Outgoing<'_>) {
        self.producer.send(record);
    }

    fn send_all(&mut self, topic: &str, records: &[KeyValue<'_>]) {
        self.producer.send_all(topic, records);
    }

    fn flush(&mut self) -> Result<Written> {
        self.producer.flush()
    }

    fn commit(&mut self) -> Result<()> {
        self.producer.commit()
    }

    fn abort(&mut self) -> Result<()> {
        self.producer.abort()
    }

    fn ends(&mut self, partitions: &[TopicPartition], isolation: Isolation) -> Result<Vec<i64>> {
        let reader = match isolation {
            Isolation::ReadCommitted => &self.committed_reader,
            Isolation::ReadUncommitted => &self.uncommitted_reader,
        };
        reader.poll_events();
        reader.offsets_of(partitions, Offset::End)
    }

    fn scan(
        &mut self,
        from: &TopicPartition,
        offsets: Range<i64>,
        isolation: Isolation,
        visit: Visitor<'_>,
    ) -> Result<()> {
        if offsets.is_empty() {
            return Ok(());
        }
        let slot = match isolation {
            Isolation::ReadCommitted => &mut self.committed_scanner,
            Isolation::ReadUncommitted => &mut self.uncommitted_scanner,
        };
        let scanner = match slot {
            Some(scanner) => scanner,
            None => slot.insert(Scanner::new(&self.brokers, isolation)?),
        };
        scanner.scan(from, offsets, visit)
    }

    fn end_scans(&mut self) {
        self.committed_scanner = None;
        self.uncommitted_scanner = None;
    }

    fn topic_id(&self, topic: &str) -> Option<String> {
        self.topic_ids.get(topic).cloned().flatten()
    }
}

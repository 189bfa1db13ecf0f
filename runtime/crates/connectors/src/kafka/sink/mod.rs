//! Sends rows to a Kafka topic as JSON or Avro.
//!
//! With a transactional id, an epoch's rows and its progress record are one transaction. Each sink has a transactional
//! id of its own, so opening the sink aborts whatever an older writer left open. Reading its progress then completes a
//! commit of which Kafka has lost a marker.

mod progress_record;
mod record;

use std::sync::Arc;

use anyhow::{Result, anyhow, bail};
use streamhost_common::Unreachable;
use streamhost_common::text::size;
use streamhost_data::time::SystemClock;
use streamhost_data::{SinkProgress, SinkShape};
use streamhost_formats::{AvroRowWriter, SchemaRegistry};

use super::produce::BatchProducer;
use super::protocol::UnsupportedVersion;
use super::transaction::{KafkaSession, MarkerTimeout, RecoveryOptions, TransactionalProducer, TransactionalWriter};
use super::{Admin, Brokers, KeyValue, Producer, TooLarge, TopicSpec};
use crate::sink::{Forget, Sink, SinkError, SinkId};
use crate::writer::{Encoded, StagedBatch, Writer};
use progress_record::ProgressRecord;
use record::{RecordWriter, max_record_bytes, records};

/// The size of a Kafka batch of one record, without that record's key and value.
const OVERHEAD_BYTES: usize = 128;
/// The size limit that is assumed for a topic whose own limit cannot be read.
const DEFAULT_LIMIT_BYTES: usize = 1_000_000;

/// Every write ends with a flush, so lingering delays nothing. It keeps a batch from leaving while it is being filled.
const LONG_LINGER: (&str, &str) = ("linger.ms", "100");

/// A sink that writes to one Kafka topic. It is exactly-once if it has a transactional id, and otherwise at-least-once.
pub struct TopicSink {
    brokers: Brokers,
    admin: Arc<Admin>,
    topic: String,
    registry: Option<SchemaRegistry>,
    /// The writer for the shape that the sink was last opened for.
    writer: Option<Arc<RecordWriter>>,
    /// `None` for an at-least-once sink.
    progress_record: Option<ProgressRecord>,
    connection: Option<Connection>,
    /// The size of the largest Kafka batch that the topic accepts.
    limit_bytes: usize,
    marker_timeout: MarkerTimeout,
    has_checked_replicas: bool,
}

enum Connection {
    AtLeastOnce(Producer),
    ExactlyOnce(TransactionalWriter),
}

impl TopicSink {
    pub fn new(
        brokers: Brokers,
        topic: &str,
        registry: Option<SchemaRegistry>,
        sink_id: Option<&SinkId>,
    ) -> Result<Self> {
        let admin = brokers.admin()?;
        let progress_record = sink_id.map(|id| ProgressRecord::new(id, topic));
        Ok(Self {
            brokers,
            admin,
            topic: topic.into(),
            registry,
            writer: None,
            progress_record,
            connection: None,
            limit_bytes: DEFAULT_LIMIT_BYTES,
            marker_timeout: MarkerTimeout::default(),
            has_checked_replicas: false,
        })
    }

    /// The topic's size limit: from the sink's properties, or else from the topic's config.
    fn read_limit(&self) -> usize {
        let given = self.brokers.properties.get("message.max.bytes").cloned();
        let limit = given.or_else(|| self.admin.topic_setting(&self.topic, "max.message.bytes"));
        limit.and_then(|bytes| bytes.parse().ok()).unwrap_or(DEFAULT_LIMIT_BYTES)
    }

    fn writer_for(&self, shape: &SinkShape) -> Option<Arc<RecordWriter>> {
        self.writer.clone().filter(|writer| writer.shape == *shape)
    }

    fn connect(&mut self) -> Result<()> {
        self.connection = None;
        let partitions = self.admin.ensure_topic(&self.topic, &TopicSpec::default())?;
        self.limit_bytes = self.read_limit();
        // The limit on a row is checked before sending. A progress record goes to another topic, and may be larger.
        let message_bytes = self.limit_bytes.clamp(DEFAULT_LIMIT_BYTES, 1_000_000_000).to_string();
        let wanted_batch_bytes = self.brokers.properties.get("batch.size").and_then(|bytes| bytes.parse().ok());
        let max_batch_bytes = wanted_batch_bytes.unwrap_or(DEFAULT_LIMIT_BYTES).min(self.limit_bytes).max(1);
        let batch_bytes = max_batch_bytes.to_string();
        let mut fixed = vec![("message.max.bytes", message_bytes.as_str()), ("batch.size", &batch_bytes)];
        let has_keys = self.writer.as_ref().is_some_and(|writer| !writer.shape.key.is_empty());
        let producer = |fixed: &[(&str, &str)]| -> Result<Producer> {
            let producer = Producer::new(&self.brokers, &[LONG_LINGER], fixed)?;
            Ok(if has_keys {
                producer.for_keyed_records(partitions)
            } else {
                producer.for_keyless_records(&self.brokers)
            })
        };
        let Some(progress_record) = &mut self.progress_record else {
            self.connection = Some(Connection::AtLeastOnce(producer(&fixed)?));
            return Ok(());
        };
        progress_record.open(&self.admin)?;
        let scope = progress_record.scope(partitions);
        let take_over =
            |producer: Box<dyn TransactionalProducer>| KafkaSession::take_over(producer, &self.brokers, &scope);
        let transactional_id = &progress_record.transactional_id;
        let own_producer = BatchProducer::new(&self.brokers, transactional_id, max_batch_bytes);
        let client = match own_producer.map(|producer| take_over(Box::new(producer))) {
            Ok(Ok(client)) => client,
            Ok(Err(error)) if !error.is::<UnsupportedVersion>() => return Err(error),
            Ok(Err(reason)) | Err(reason) => {
                tracing::debug!("writing to {} with librdkafka, because {reason:#}", self.topic);
                fixed.push(("transactional.id", transactional_id));
                take_over(Box::new(producer(&fixed)?))?
            }
        };
        let writer =
            TransactionalWriter::open(Box::new(client), scope, Arc::new(SystemClock), self.marker_timeout.clone())?;
        self.connection = Some(Connection::ExactlyOnce(writer));
        Ok(())
    }

    fn warn_if_unreplicated(&mut self) {
        if self.has_checked_replicas {
            return;
        }
        let Some(progress_record) = &self.progress_record else { return };
        if let Some(topic) = self.admin.unreplicated([self.topic.as_str(), &progress_record.topic]).first() {
            tracing::warn!(
                "the topic {topic} has one replica, so the rows committed to {} are only as safe as one broker's disk; \
                 give it three",
                self.topic
            );
        }
        self.has_checked_replicas = true;
    }

    /// Sends the rows, and waits until they are acknowledged or committed.
    ///
    /// An exactly-once sink commits `progress` as its new progress record, or deletes the record if that is `None`.
    fn send(&mut self, batches: impl Iterator<Item = Arc<Encoded>>, progress: Option<Vec<u8>>) -> Result<()> {
        let topic = self.topic.as_str();
        let send_rows = |send: &mut dyn FnMut(&[KeyValue<'_>])| {
            for batch in batches {
                send(&Vec::from_iter(records(&batch)));
            }
        };
        let outcome = match &mut self.connection {
            None => bail!("it is not open"),
            Some(Connection::AtLeastOnce(producer)) => {
                send_rows(&mut |records| producer.send_all(topic, records));
                producer.finish()
            }
            Some(Connection::ExactlyOnce(writer)) => {
                writer.begin()?;
                send_rows(&mut |records| writer.send_all(topic, records));
                writer.commit(progress.as_deref())
            }
        };
        match outcome {
            Err(error) if error.is::<TooLarge>() && self.read_limit() == self.limit_bytes => Err(anyhow!(
                "the topic {topic} takes less than {} at a time; give its limit as the sink's property `message.max.bytes`",
                size(self.limit_bytes as u64)
            )),
            // The limit has changed, and is read again on opening.
            Err(error) if error.is::<TooLarge>() => Err(Unreachable(error.to_string()).into()),
            outcome => outcome,
        }
    }

    fn read_progress(&mut self, recovery: RecoveryOptions<'_>) -> Result<Option<SinkProgress>> {
        match (&self.progress_record, &mut self.connection) {
            (None, _) => Ok(None),
            (Some(progress_record), Some(Connection::ExactlyOnce(writer))) => {
                progress_record.recover(writer, &self.admin, recovery)
            }
            (Some(progress_record), _) => progress_record.peek(&self.brokers, &self.admin),
        }
    }

    /// Writes a tombstone for the progress record, if the sink may have one.
    fn delete_progress(&mut self) -> Result<()> {
        let Some(progress_record) = &self.progress_record else { return Ok(()) };
        if !progress_record.topics_exist(&self.admin)? {
            return Ok(());
        }
        self.connect()?;
        if let Some(Connection::ExactlyOnce(writer)) = &mut self.connection {
            writer.recover(RecoveryOptions { accepts_loss: true, ..RecoveryOptions::default() }, |_| ())?;
        }
        self.send(std::iter::empty(), None)
    }

    /// Finds the rows that exceed the topic's size limit. Returns each one's number over all batches, with the reason.
    fn oversized_rows(&self, writer: &RecordWriter, batches: &[StagedBatch]) -> Vec<(usize, String)> {
        let reason = |bytes: usize| {
            format!("it is {}, and the topic's limit is {}", size(bytes as u64), size(self.limit_bytes as u64))
        };
        let mut oversized = Vec::new();
        let mut first_row = 0;
        for batch in batches {
            // The bound spares a batch that was staged without a writer from being encoded twice.
            if max_record_bytes(&writer.shape, &batch.rows) + OVERHEAD_BYTES > self.limit_bytes {
                let encoded = batch.encoded(writer);
                for (row, KeyValue { key, value }) in records(&encoded).enumerate() {
                    let bytes = key.unwrap_or_default().len() + value.unwrap_or_default().len() + OVERHEAD_BYTES;
                    if bytes > self.limit_bytes {
                        oversized.push((first_row + row, reason(bytes)));
                    }
                }
            }
            first_row += batch.rows.len();
        }
        oversized
    }
}

impl Sink for TopicSink {
    fn open(&mut self, shape: &SinkShape) -> Result<(), SinkError> {
        // Rows from a checkpoint may have an older shape than those that follow, and each shape has its own schema.
        if self.writer_for(shape).is_none() {
            let register = |registry| AvroRowWriter::register(registry, &self.topic, &shape.schema);
            let avro = self.registry.as_ref().map(register).transpose().map_err(SinkError::of_kafka)?;
            self.writer = Some(Arc::new(RecordWriter { shape: shape.clone(), avro }));
        }
        self.connect().map_err(SinkError::of_kafka)?;
        self.warn_if_unreplicated();
        Ok(())
    }

    fn writer(&self, shape: &SinkShape) -> Option<Arc<dyn Writer>> {
        Some(self.writer_for(shape)?)
    }

    fn progress(&mut self) -> Result<Option<SinkProgress>, SinkError> {
        self.read_progress(RecoveryOptions::default()).map_err(SinkError::of_kafka)
    }

    fn resync(&mut self) -> Result<Option<SinkProgress>, SinkError> {
        self.read_progress(RecoveryOptions { accepts_loss: true, ..RecoveryOptions::default() })
            .map_err(SinkError::of_kafka)
    }

    fn write(
        &mut self,
        shape: &SinkShape,
        batches: &[StagedBatch],
        progress: Option<&SinkProgress>,
    ) -> Result<(), SinkError> {
        let writer = self.writer_for(shape).ok_or_else(|| SinkError::Fatal(anyhow!("it is not open")))?;
        let refused = self.oversized_rows(&writer, batches);
        if !refused.is_empty() {
            return Err(SinkError::Refused(refused));
        }
        let progress = match (&self.progress_record, progress) {
            (Some(progress_record), Some(progress)) => Some(progress_record.encode(progress)),
            _ => None,
        };
        let encoded = batches.iter().map(|batch| batch.encoded(&*writer));
        self.send(encoded, progress).map_err(SinkError::of_kafka)
    }

    fn forget(&mut self, what: Forget) -> Result<(), SinkError> {
        self.delete_progress().map_err(SinkError::of_kafka)?;
        if what == Forget::Everything {
            self.admin.delete_topic(&self.topic).map_err(SinkError::of_kafka)?;
        }
        Ok(())
    }
}

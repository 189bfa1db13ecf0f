//! Sends rows to a Kafka topic as JSON or Avro.
//!
//! With a claim, an epoch's rows and its record of progress are one transaction. Each sink has a
//! transactional id of its own, so opening it aborts whatever an older writer left open.

mod ledger;
mod record;

use anyhow::{Result, anyhow};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{BaseRecord, Producer as _};

use super::{Claim, Progress, Shape, Sink, SinkError};
use crate::data::Batch;
use crate::kafka::{Admin, Brokers, PATIENCE, Producer, Unreachable};
use crate::schema::{AvroRows, Registry};
use crate::text::size;
use ledger::Ledger;
use record::Records;

/// What a batch of one record takes besides that record's key and value.
const OVERHEAD_BYTES: usize = 128;
/// For a topic whose own limit we are not allowed to read.
const USUAL_LIMIT_BYTES: usize = 1_000_000;

pub struct TopicSink {
    brokers: Brokers,
    admin: Admin,
    topic: String,
    registry: Option<Registry>,
    /// Set on opening, if there is a registry.
    avro: Option<AvroRows>,
    ledger: Option<Ledger>,
    producer: Option<Producer>,
    limit_bytes: usize,
}

fn failed(error: anyhow::Error) -> SinkError {
    if error.is::<Unreachable>() { SinkError::Outage(error) } else { SinkError::Fatal(error) }
}

impl TopicSink {
    pub fn new(brokers: Brokers, topic: &str, registry: Option<Registry>, claim: Option<&Claim>) -> Result<Self> {
        let (admin, ledger) = (Admin::new(&brokers)?, claim.map(|claim| Ledger::new(claim, topic)));
        Ok(Self {
            brokers,
            admin,
            topic: topic.into(),
            registry,
            avro: None,
            ledger,
            producer: None,
            limit_bytes: USUAL_LIMIT_BYTES,
        })
    }

    fn read_limit(&self) -> usize {
        let given = self.brokers.properties.get("message.max.bytes").cloned();
        let limit = given.or_else(|| self.admin.topic_setting(&self.topic, "max.message.bytes"));
        limit.and_then(|bytes| bytes.parse().ok()).unwrap_or(USUAL_LIMIT_BYTES)
    }

    fn connect(&mut self) -> Result<Producer> {
        self.producer = None;
        self.admin.ensure_topic(&self.topic, None, &[])?;
        self.limit_bytes = self.read_limit();
        let (message, batch) = (self.limit_bytes.clamp(1_000, 1_000_000_000), self.limit_bytes.clamp(1, 1_000_000));
        let limits = [("message.max.bytes", &*message.to_string()), ("batch.size", &batch.to_string())];
        let Some(ledger) = &mut self.ledger else { return Producer::new(&self.brokers, &limits, &[]) };
        ledger.open(&self.admin)?;
        let producer = Producer::new(&self.brokers, &limits, &[("transactional.id", &ledger.transactional_id)])?;
        producer.take_over(&self.topic).map_err(|error| producer.failure(&error))?;
        Ok(producer)
    }

    /// `entry` is the ledger's new value, or `Some(None)` to remove it.
    fn send(&self, records: impl Iterator<Item = Records>, entry: Option<Option<Vec<u8>>>) -> Result<()> {
        let producer = self.producer.as_ref().ok_or_else(|| anyhow!("it is not open"))?;
        let failure = |error: KafkaError| producer.failure(&error);
        if let Some((ledger, entry)) = self.ledger.as_ref().zip(entry.as_ref()) {
            producer.client.begin_transaction().map_err(failure)?;
            let record = BaseRecord::with_opaque_to(&ledger.topic, 0).partition(0).key(ledger.key.as_bytes());
            producer.send(BaseRecord { payload: entry.as_deref(), ..record });
        }
        for records in records {
            for (key, payload) in records.iter() {
                producer.send(BaseRecord { key, payload, ..BaseRecord::with_opaque_to(&self.topic, 0) });
            }
        }
        producer.flush();
        let failures = producer.failures();
        let too_large =
            |(_, error): &(usize, KafkaError)| error.rdkafka_error_code() == Some(Code::MessageSizeTooLarge);
        if failures.iter().any(too_large) && self.read_limit() == self.limit_bytes {
            return Err(anyhow!(
                "the topic {} takes less than {} at a time; give its limit as the sink's property `message.max.bytes`",
                self.topic,
                size(self.limit_bytes as u64)
            ));
        }
        match failures.into_iter().next() {
            Some((_, error)) => Err(failure(error)),
            None if entry.is_some() => producer.client.commit_transaction(3 * PATIENCE).map_err(failure),
            None => Ok(()),
        }
    }

    fn clear(&mut self, rows_too: bool) -> Result<()> {
        if self.ledger.as_ref().map_or(Ok(false), |ledger| ledger.is_kept(&self.admin))? {
            self.producer = Some(self.connect()?);
            self.send(std::iter::empty(), Some(None))?;
        }
        if rows_too { self.admin.delete_topic(&self.topic).map(drop) } else { Ok(()) }
    }
}

impl Sink for TopicSink {
    fn open(&mut self, shape: &Shape) -> Result<(), SinkError> {
        if let (Some(registry), None) = (&self.registry, self.avro) {
            self.avro = Some(AvroRows::register(registry, &self.topic, &shape.schema).map_err(failed)?);
        }
        self.producer = Some(self.connect().map_err(failed)?);
        Ok(())
    }

    fn progress(&mut self) -> Result<Option<Progress>, SinkError> {
        let Some(ledger) = &self.ledger else { return Ok(None) };
        ledger.read(&self.brokers, &self.admin, self.producer.is_some()).map_err(failed)
    }

    fn write(&mut self, shape: &Shape, batches: &[Batch], progress: Option<&Progress>) -> Result<(), SinkError> {
        let reason = |bytes: usize| {
            format!("it is {}, and the topic's limit is {}", size(bytes as u64), size(self.limit_bytes as u64))
        };
        // A batch is encoded only as it is sent, unless it might have a row that must be refused first.
        let (mut refused, mut first_row) = (Vec::new(), 0);
        for batch in batches {
            if Records::most_bytes(shape, batch) + OVERHEAD_BYTES > self.limit_bytes {
                let records = Records::of(shape, batch, self.avro);
                let sizes = (first_row..).zip(records.sizes().map(|bytes| bytes + OVERHEAD_BYTES));
                refused.extend(
                    sizes.filter(|(_, bytes)| *bytes > self.limit_bytes).map(|(row, bytes)| (row, reason(bytes))),
                );
            }
            first_row += batch.len();
        }
        if !refused.is_empty() {
            return Err(SinkError::Refused(refused));
        }
        let entry = self.ledger.as_ref().zip(progress).map(|(ledger, progress)| Some(ledger.entry(progress)));
        self.send(batches.iter().map(|batch| Records::of(shape, batch, self.avro)), entry).map_err(failed)
    }

    fn forget(&mut self, rows_too: bool) -> Result<(), SinkError> {
        self.clear(rows_too).map_err(failed)
    }
}

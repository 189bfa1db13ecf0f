//! A producer that reports which records failed and, in a transaction, which offsets the others were given.
//!
//! Its errors are classified for the caller: an [`Unreachable`] is worth retrying, and any other error is not.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{BaseProducer, BaseRecord, DeliveryResult, Producer as _, ProducerContext};
use rdkafka::{ClientContext, Message as _};
use streamhost_common::Unreachable;
use streamhost_common::sync::lock;

use super::keyless::{KeylessPartitions, PARTITIONING_PROPERTIES};
use super::produce_batch::produce_batch;
use super::wave::Wave;
use super::{
    Brokers, ClientErrors, KeyValue, Outgoing, Rebootstrapping, TIMEOUT, TopicPartition, config_error, native,
};

/// The offsets that records were given in each partition, in order.
pub type Written = BTreeMap<TopicPartition, Vec<Range<i64>>>;

/// How many records are queued in one call. The call locks the topic, which the client's own threads also need.
const RECORDS_PER_CALL: usize = 512;
const MAX_WAVE_BATCHES: usize = 3;
/// Fewer records than this are not worth the request for metadata that choosing their partition may take.
const MIN_BULK_RECORDS: usize = 256;

/// A record exceeded the size limit of this topic.
#[derive(Debug, thiserror::Error)]
#[error("a record is larger than the topic {0} takes")]
pub struct TooLarge(pub(in crate::kafka) String);

/// A record that could not be delivered.
pub struct DeliveryFailure {
    /// The number that the caller gave to [`Producer::send`].
    pub number: usize,
    pub topic: String,
    pub error: KafkaError,
}

/// A client context that collects the producer's delivery reports.
#[derive(Default)]
pub struct DeliveryReports {
    client_errors: ClientErrors,
    failed: Mutex<Vec<DeliveryFailure>>,
    /// Runs of consecutive offsets, in the order that they were acknowledged. Only a transactional producer has any.
    acknowledged: Mutex<Vec<(TopicPartition, Range<i64>)>>,
}

impl ClientContext for DeliveryReports {
    fn error(&self, error: KafkaError, reason: &str) {
        self.client_errors.error(error, reason);
    }
}

impl ProducerContext for DeliveryReports {
    type DeliveryOpaque = usize;

    fn delivery(&self, result: &DeliveryResult<'_>, number: usize) {
        let record = match result {
            Ok(record) => record,
            Err((error, record)) => {
                let failure = DeliveryFailure { number, topic: record.topic().into(), error: error.clone() };
                lock(&self.failed).push(failure);
                return;
            }
        };
        let topic = record.topic();
        let partition = record.partition();
        let offset = record.offset();
        let mut acknowledged = lock(&self.acknowledged);
        match acknowledged.last_mut() {
            Some((last, run)) if run.end == offset && last.partition == partition && last.topic == topic => {
                run.end += 1
            }
            _ => acknowledged.push((TopicPartition::new(topic, partition), offset..offset + 1)),
        }
    }
}

/// A blocking producer, which is transactional if it has a fixed `transactional.id`.
pub struct Producer {
    pub client: Rebootstrapping<BaseProducer<DeliveryReports>>,
    transactional_id: Option<String>,
    wave: Mutex<Wave>,
    /// `None` leaves every record to the partitioner.
    keyless: Option<Mutex<KeylessPartitions>>,
}

fn code_of(error: &KafkaError) -> Option<Code> {
    if let KafkaError::Transaction(error) = error { Some(error.code()) } else { error.rdkafka_error_code() }
}

/// Once anything has failed in a transaction, its other records fail with errors that do not name the cause.
fn is_follow_on_error(error: &KafkaError) -> bool {
    matches!(code_of(error), Some(Code::PurgeQueue | Code::PurgeInflight | Code::State | Code::Fatal))
}

fn to_owned_headers(outgoing: &Outgoing<'_>) -> Option<OwnedHeaders> {
    if outgoing.headers.is_empty() {
        return None;
    }
    let mut headers = OwnedHeaders::new();
    for header in outgoing.headers {
        headers = headers.insert(Header { key: &header.name, value: header.value.as_ref() });
    }
    Some(headers)
}

/// Sorts ranges of offsets, and joins those that are adjacent.
fn coalesce(runs: &mut Vec<Range<i64>>) {
    runs.sort_unstable_by_key(|run| run.start);
    runs.dedup_by(|next, last| {
        let is_adjacent = next.start == last.end;
        if is_adjacent {
            last.end = next.end;
        }
        is_adjacent
    });
}

impl Producer {
    /// The user's properties override `defaults`, but not `fixed`.
    pub fn new(brokers: &Brokers, defaults: &[(&str, &str)], fixed: &[(&str, &str)]) -> Result<Self> {
        let common = [
            // The partition that a Java producer would pick.
            ("partitioner", "murmur2_random"),
            ("enable.idempotence", "true"),
            ("linger.ms", "2"),
            ("message.timeout.ms", "10000"),
            ("queue.buffering.max.kbytes", "32768"),
            ("queue.buffering.max.messages", "32768"),
            // A transaction's first requests often fail for a moment, and the default backoff is 100 ms.
            ("retry.backoff.ms", "10"),
        ];
        let transactional_id = fixed.iter().find(|(name, _)| *name == "transactional.id").map(|(_, id)| id.to_string());
        let reports = [("delivery.report.only.error", if transactional_id.is_some() { "false" } else { "true" })];
        let config = brokers.config(&[&common, defaults].concat(), &[&reports, fixed].concat());
        let client = config.create_with_context(DeliveryReports::default()).map_err(config_error)?;
        let client = Rebootstrapping::new(client, BaseProducer::client, &brokers.hosts)?;
        Ok(Self { client, transactional_id, wave: Mutex::default(), keyless: None })
    }

    /// Fences older producers with this transactional id, and aborts the transaction that they left open.
    pub fn init_transactions(&self, topic: &str) -> Result<()> {
        // With no connection up, librdkafka looks for its coordinator again only after 500 ms. The first metadata
        // response closes the bootstrap connection, so a second request is needed to leave a connection open.
        for _ in 0..2 {
            if self.client.client().fetch_metadata(Some(topic), TIMEOUT).is_err() {
                break;
            }
        }
        self.client.init_transactions(3 * TIMEOUT).map_err(|error| self.failure(&error))
    }

    /// Queues a record, waiting for room. A failure is reported by [`Self::failures`], under this number.
    pub fn send(&self, number: usize, outgoing: Outgoing<'_>) {
        let headers = to_owned_headers(&outgoing);
        let mut record = BaseRecord {
            topic: outgoing.topic,
            partition: outgoing.partition,
            payload: outgoing.value,
            key: outgoing.key,
            timestamp: outgoing.timestamp_millis,
            headers,
            delivery_opaque: number,
        };
        loop {
            match self.client.send(record) {
                Ok(()) => return,
                Err((KafkaError::MessageProduction(Code::QueueFull), unsent)) => record = unsent,
                Err((error, _)) => {
                    let failure = DeliveryFailure { number, topic: outgoing.topic.into(), error };
                    lock(&self.client.context().failed).push(failure);
                    return;
                }
            }
            self.flush_briefly();
        }
    }

    /// Like [`Self::send`] under the number 0 for each record, and faster.
    ///
    /// librdkafka's thread spins for as long as a partition has both a request in flight and more records that are due.
    /// So this queues one wave of records at a time, and flushes between the waves.
    pub fn send_all(&self, topic: &str, mut records: &[KeyValue<'_>]) {
        let mut wave = lock(&self.wave);
        let is_bulk = records.len() >= MIN_BULK_RECORDS;
        // After a failure, each further wave could only wait for its own timeout.
        while !records.is_empty() && lock(&self.client.context().failed).is_empty() {
            let (queued, rest) = records.split_at(wave.admit(&records[..records.len().min(RECORDS_PER_CALL)]));
            if queued.is_empty() {
                self.wait_for_deliveries();
                self.start_wave(&mut wave);
            }
            let keyless = self.keyless.as_ref().filter(|_| is_bulk);
            let partition = keyless.and_then(|keyless| lock(keyless).current(self.client.client(), topic));
            for unsent in produce_batch(self.client.client(), topic, partition, queued) {
                self.send(0, queued[unsent].to(topic));
            }
            records = rest;
        }
    }

    /// Tunes [`Self::send_all`] for records with keys, which spread them over this many partitions, but not evenly.
    pub fn for_keyed_records(self, partitions: i32) -> Self {
        let batches = (partitions as usize / 2).clamp(1, MAX_WAVE_BATCHES);
        Self { wave: Mutex::new(Wave::new(batches)), ..self }
    }

    /// Tunes [`Self::send_all`] for records of one topic that have no keys. They fill one partition's batch at a time.
    pub fn for_keyless_records(self, brokers: &Brokers) -> Self {
        let is_configured = PARTITIONING_PROPERTIES.iter().any(|name| brokers.properties.contains_key(*name));
        Self { keyless: (!is_configured).then(Mutex::default), ..self }
    }

    /// Waits until every record is acknowledged or has failed, which `message.timeout.ms` bounds.
    pub fn flush(&self) {
        self.wait_for_deliveries();
        self.start_wave(&mut lock(&self.wave));
    }

    fn start_wave(&self, wave: &mut Wave) {
        wave.restart();
        if let Some(keyless) = &self.keyless {
            lock(keyless).end_turn();
        }
    }

    fn wait_for_deliveries(&self) {
        while self.client.in_flight_count() > 0 {
            self.flush_briefly();
        }
    }

    /// Flushes, and fails if any record did.
    pub fn finish(&self) -> Result<()> {
        self.flush();
        let failures = self.failures();
        let too_large = failures.iter().find(|failure| code_of(&failure.error) == Some(Code::MessageSizeTooLarge));
        if let Some(failure) = too_large {
            bail!(TooLarge(failure.topic.clone()));
        }
        if let Some(failure) = failures.iter().find(|failure| !is_follow_on_error(&failure.error)) {
            return Err(self.failure_in(&failure.topic, &failure.error));
        }
        let Some(failure) = failures.first() else { return Ok(()) };
        let cause = self.transaction_error();
        Err(self.failure_in(&failure.topic, cause.as_ref().unwrap_or(&failure.error)))
    }

    /// The error that has failed the open transaction. librdkafka gives it as the reason why no other can begin.
    fn transaction_error(&self) -> Option<KafkaError> {
        if self.transactional_id.is_some() { self.client.begin_transaction().err() } else { None }
    }

    /// Sends the queued records for up to a millisecond, and serves the delivery reports that have arrived.
    fn flush_briefly(&self) {
        native::flush(self.client.client(), Duration::from_millis(1));
        // A poll serves the reports of one batch.
        loop {
            let before = self.client.in_flight_count();
            self.client.poll(Duration::ZERO);
            if self.client.in_flight_count() >= before {
                return;
            }
        }
    }

    /// The records that have failed since the last call.
    pub fn failures(&self) -> Vec<DeliveryFailure> {
        self.client.poll(Duration::ZERO);
        std::mem::take(&mut lock(&self.client.context().failed))
    }

    /// The offsets that a transactional producer's records have been given since the last call.
    pub fn take_written(&self) -> Result<Written> {
        let mut written = Written::new();
        for (partition, run) in std::mem::take(&mut *lock(&self.client.context().acknowledged)) {
            if run.start < 0 {
                bail!(Unreachable(format!("the broker did not say where records went in {partition}")));
            }
            written.entry(partition).or_default().push(run);
        }
        for runs in written.values_mut() {
            coalesce(runs);
        }
        Ok(written)
    }

    /// Like [`Self::failure`], for an error in writing to this topic.
    pub fn failure_in(&self, topic: &str, error: &KafkaError) -> anyhow::Error {
        match code_of(error) {
            Some(Code::TopicAuthorizationFailed) => {
                anyhow!("Kafka does not allow this user to Write to the topic {topic}")
            }
            _ => self.failure(error),
        }
    }

    /// Explains an error to the user, and marks it as [`Unreachable`] if it is worth retrying.
    ///
    /// Being fenced is worth retrying, because the transaction may only have timed out. If another process has written
    /// since, the progress record that is read on reopening shows that.
    pub fn failure(&self, error: &KafkaError) -> anyhow::Error {
        let message = self.explain(error);
        match code_of(error) {
            Some(Code::TransactionalIdAuthorizationFailed) => {
                let id = self.transactional_id.as_deref().unwrap_or_default();
                anyhow!("Kafka does not allow this user to Write to the transactional id {id}")
            }
            Some(
                Code::TopicAuthorizationFailed
                | Code::ClusterAuthorizationFailed
                | Code::InvalidTransactionTimeout
                | Code::UnsupportedFeature,
            ) => anyhow!("Kafka refused it: {message}"),
            Some(Code::InvalidRecord) => anyhow!("Kafka refused a row (a compacted topic needs a `key`): {message}"),
            _ => Unreachable(message).into(),
        }
    }

    /// An error's text, with the cause that librdkafka last reported.
    pub fn explain(&self, error: &KafkaError) -> String {
        match self.client.context().client_errors.last() {
            Some(cause) => format!("{error} ({cause})"),
            None => error.to_string(),
        }
    }
}

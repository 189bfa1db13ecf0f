//! Sends numbered records, and says which of them failed.

use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Result, anyhow};
use rdkafka::ClientContext;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{BaseProducer, BaseRecord, DeliveryResult, Producer as _, ProducerContext};

use super::{Brokers, Complaints, PATIENCE, Unreachable, misconfigured, native};
use crate::sync::lock;

#[derive(Default)]
pub struct Receipts {
    complaints: Complaints,
    failed: Mutex<Vec<(usize, KafkaError)>>,
}

impl Receipts {
    fn fail(&self, number: usize, error: KafkaError) {
        lock(&self.failed).push((number, error));
    }
}

impl ClientContext for Receipts {
    fn error(&self, error: KafkaError, reason: &str) {
        self.complaints.error(error, reason);
    }
}

impl ProducerContext for Receipts {
    type DeliveryOpaque = usize;

    fn delivery(&self, result: &DeliveryResult<'_>, number: usize) {
        if let Err((error, _)) = result {
            self.fail(number, error.clone());
        }
    }
}

pub struct Producer {
    pub client: BaseProducer<Receipts>,
}

impl Producer {
    pub fn new(brokers: &Brokers, defaults: &[(&str, &str)], fixed: &[(&str, &str)]) -> Result<Self> {
        let usual = [
            // The partition that a Java producer would pick.
            ("partitioner", "murmur2_random"),
            ("enable.idempotence", "true"),
            ("linger.ms", "2"),
            ("message.timeout.ms", "10000"),
            ("queue.buffering.max.kbytes", "32768"),
            ("queue.buffering.max.messages", "32768"),
            ("delivery.report.only.error", "true"),
            // A transaction's first steps are often refused for a moment, and the default rests for 100 ms.
            ("retry.backoff.ms", "10"),
        ];
        let client = brokers.config(&[&usual, defaults].concat(), fixed).create_with_context(Receipts::default());
        Ok(Self { client: client.map_err(misconfigured)? })
    }

    /// Shuts out older writers with this transactional id, and aborts what they left open.
    pub fn take_over(&self, topic: &str) -> Result<(), KafkaError> {
        // With no connection up, librdkafka looks for its coordinator again only after 500 ms. The first answer
        // ends the bootstrap connection, so it takes a second to have one.
        let _ = (0..2).try_for_each(|_| self.client.client().fetch_metadata(Some(topic), PATIENCE).map(drop));
        self.client.init_transactions(3 * PATIENCE)
    }

    /// Queues a record, waiting for room. A failure is reported by [`Self::failures`].
    pub fn send(&self, mut record: BaseRecord<'_, [u8], [u8], usize>) {
        loop {
            match self.client.send(record) {
                Ok(()) => return,
                Err((KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull), unsent)) => record = unsent,
                Err((error, unsent)) => return self.client.context().fail(unsent.delivery_opaque, error),
            }
            self.hurry();
        }
    }

    /// Waits until every record has arrived or failed, which `message.timeout.ms` bounds.
    pub fn flush(&self) {
        while self.client.in_flight_count() > 0 {
            self.hurry();
        }
    }

    fn hurry(&self) {
        native::flush(self.client.client(), Duration::from_millis(2));
        self.client.poll(Duration::ZERO);
    }

    /// The records that have failed since the last call, by their numbers.
    pub fn failures(&self) -> Vec<(usize, KafkaError)> {
        self.client.poll(Duration::ZERO);
        std::mem::take(&mut lock(&self.client.context().failed))
    }

    /// A producer that has been fenced is not given up on: its transaction may only have timed out.
    /// If another process has written since, the progress that is read on opening shows it.
    pub fn failure(&self, error: &KafkaError) -> anyhow::Error {
        let code =
            if let KafkaError::Transaction(error) = error { Some(error.code()) } else { error.rdkafka_error_code() };
        let message = self.explain(error);
        match code {
            Some(
                RDKafkaErrorCode::TopicAuthorizationFailed
                | RDKafkaErrorCode::ClusterAuthorizationFailed
                | RDKafkaErrorCode::TransactionalIdAuthorizationFailed
                | RDKafkaErrorCode::InvalidTransactionTimeout
                | RDKafkaErrorCode::UnsupportedFeature,
            ) => anyhow!("Kafka refused it: {message}"),
            Some(RDKafkaErrorCode::InvalidRecord) => {
                anyhow!("Kafka refused a row (a compacted topic needs a `key`): {message}")
            }
            _ => Unreachable(message).into(),
        }
    }

    /// An error's text, with the cause that librdkafka last complained of.
    pub fn explain(&self, error: &KafkaError) -> String {
        match self.client.context().complaints.last() {
            Some(cause) => format!("{error} ({cause})"),
            None => error.to_string(),
        }
    }
}

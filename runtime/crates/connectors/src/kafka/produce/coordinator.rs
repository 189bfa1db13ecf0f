//! The requests to a transaction's coordinator.
//!
//! Their versions are those from before KIP-890, in which a producer adds its partitions itself and keeps its epoch. A
//! request to end a transaction that was delayed could thus end the next one, so it is never repeated without an answer.

use std::ops::RangeInclusive;

use anyhow::Result;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::add_partitions_to_txn_request::AddPartitionsToTxnTopic;
use kafka_protocol::messages::{
    AddPartitionsToTxnRequest, EndTxnRequest, InitProducerIdRequest, ProducerId, TransactionalId,
};
use kafka_protocol::protocol::{Request, StrBytes};
use streamhost_common::Unreachable;

use super::directory::{Directory, Link};
use super::retry::{Failure, Target, check, retry};

/// The default of librdkafka and of the Java client.
const TRANSACTION_TIMEOUT_MILLIS: i32 = 60_000;

/// What the coordinator gave this producer when it fenced the older ones.
#[derive(Clone, Copy, Default)]
pub struct ProducerIdentity {
    pub id: ProducerId,
    pub epoch: i16,
}

pub struct Coordinator {
    pub transactional_id: TransactionalId,
    pub producer: ProducerIdentity,
    link: Option<Link>,
}

impl Coordinator {
    pub fn new(transactional_id: &str) -> Self {
        let transactional_id = TransactionalId(StrBytes::from_string(transactional_id.into()));
        Self { transactional_id, producer: ProducerIdentity::default(), link: None }
    }

    pub fn target<'a>(&'a self, topic: &'a str) -> Target<'a> {
        Target { transactional_id: &self.transactional_id, topic }
    }

    /// Fences older producers with this transactional id, and aborts the transaction that they left open.
    pub fn take_over(&mut self, directory: &mut Directory) -> Result<()> {
        let request = InitProducerIdRequest::default()
            .with_transactional_id(Some(self.transactional_id.clone()))
            .with_transaction_timeout_ms(TRANSACTION_TIMEOUT_MILLIS);
        let response = self.ask(directory, &request, 0..=4, |response, target| check(response.error_code, target))?;
        self.producer = ProducerIdentity { id: response.producer_id, epoch: response.producer_epoch };
        Ok(())
    }

    /// Adds partitions to the open transaction, or opens one with them.
    pub fn add(&mut self, topics: Vec<AddPartitionsToTxnTopic>, directory: &mut Directory) -> Result<()> {
        let request = AddPartitionsToTxnRequest::default()
            .with_v3_and_below_transactional_id(self.transactional_id.clone())
            .with_v3_and_below_producer_id(self.producer.id)
            .with_v3_and_below_producer_epoch(self.producer.epoch)
            .with_v3_and_below_topics(topics);
        self.ask(directory, &request, 0..=3, |response, target| {
            // When one partition is refused, the others are reported as not attempted.
            let mut not_attempted = 0;
            for topic in &response.results_by_topic_v3_and_below {
                for code in topic.results_by_partition.iter().map(|result| result.partition_error_code) {
                    if code == ResponseError::OperationNotAttempted.code() {
                        not_attempted = code;
                    } else {
                        check(code, Target { topic: &topic.name, ..target })?;
                    }
                }
            }
            check(not_attempted, target)
        })?;
        Ok(())
    }

    pub fn end(&mut self, commits: bool, directory: &mut Directory) -> Result<()> {
        let request = EndTxnRequest::default()
            .with_transactional_id(self.transactional_id.clone())
            .with_producer_id(self.producer.id)
            .with_producer_epoch(self.producer.epoch)
            .with_committed(commits);
        self.ask(directory, &request, 0..=3, |response, target| check(response.error_code, target))?;
        Ok(())
    }

    /// Repeats a request until `verdict` accepts the response. After a failure, the coordinator is looked up again.
    fn ask<R: Request>(
        &mut self,
        directory: &mut Directory,
        request: &R,
        versions: RangeInclusive<i16>,
        verdict: impl Fn(&R::Response, Target<'_>) -> Result<(), Failure>,
    ) -> Result<R::Response> {
        let target = Target { transactional_id: &self.transactional_id, topic: "" };
        retry(|| {
            let mut link = match self.link.take() {
                Some(link) => link,
                None => directory.coordinator(target)?,
            };
            let outcome = match link.ask(request, versions.clone()) {
                Ok(response) => verdict(&response, target).map(|()| response),
                Err(error) if R::KEY == EndTxnRequest::KEY => {
                    Err(Failure::Final(Unreachable(format!("{error:#}")).into()))
                }
                Err(error) => Err(error.into()),
            };
            match outcome {
                Ok(_) | Err(Failure::Early(_)) => self.link = Some(link),
                Err(_) => directory.distrust(),
            }
            outcome
        })
    }
}

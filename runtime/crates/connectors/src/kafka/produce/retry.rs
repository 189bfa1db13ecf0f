//! Tells the failures of a request that may pass from those that will not, and repeats a request until its deadline.

use std::time::{Duration, Instant};

use anyhow::{Error, Result, anyhow};
use kafka_protocol::ResponseError;
use streamhost_common::Unreachable;

use crate::kafka::protocol::UnsupportedVersion;
use crate::kafka::{TIMEOUT, TooLarge};

/// How long a leader or a coordinator may take to answer. It may itself wait for [`TIMEOUT`], for its replicas.
pub const WRITE_TIMEOUT: Duration = TIMEOUT.saturating_mul(2);
/// How long a request is repeated. That leaves time for another broker after a silent one.
const RETRY_TIMEOUT: Duration = TIMEOUT.saturating_mul(3);
const MIN_BACKOFF: Duration = Duration::from_millis(2);
const MAX_BACKOFF: Duration = Duration::from_millis(250);

pub enum Failure {
    /// The same request may yet succeed, perhaps at another broker.
    Passing(Error),
    /// The same broker will take the request once it has written the last transaction's markers.
    Early(Error),
    /// This producer is of no more use. If the error is [`Unreachable`], a new one may succeed.
    Final(Error),
}

/// What a request needs the right to write to.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub transactional_id: &'a str,
    /// Empty for a request about no topic.
    pub topic: &'a str,
}

/// A connection has failed.
impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        if error.is::<UnsupportedVersion>() { Self::Final(error) } else { Self::Passing(error) }
    }
}

/// Turns a response's error code into a failure.
///
/// Being fenced is [`Unreachable`], because the transaction may only have timed out. If another process has written
/// since, the progress record that is read on reopening shows that.
pub fn check(code: i16, Target { transactional_id, topic }: Target<'_>) -> Result<(), Failure> {
    let Some(error) = ResponseError::try_from_code(code) else { return Ok(()) };
    Err(Failure::Final(match error {
        ResponseError::TransactionalIdAuthorizationFailed => {
            anyhow!("Kafka does not allow this user to Write to the transactional id {transactional_id}")
        }
        ResponseError::TopicAuthorizationFailed => {
            anyhow!("Kafka does not allow this user to Write to the topic {topic}")
        }
        ResponseError::ClusterAuthorizationFailed | ResponseError::InvalidTransactionTimeout => {
            anyhow!("Kafka refused it: {error}")
        }
        ResponseError::InvalidRecord => anyhow!("Kafka refused a row (a compacted topic needs a `key`): {error}"),
        ResponseError::MessageTooLarge => TooLarge(topic.into()).into(),
        ResponseError::ConcurrentTransactions => return Err(Failure::Early(answered(error))),
        _ if error.is_retriable() => return Err(Failure::Passing(answered(error))),
        _ => Unreachable(answered(error).to_string()).into(),
    }))
}

fn answered(error: ResponseError) -> Error {
    anyhow!("the broker answers {error}")
}

/// Makes attempts until one succeeds, or fails for good. A failure that has not passed in time becomes [`Unreachable`].
pub fn retry<T>(mut attempt: impl FnMut() -> Result<T, Failure>) -> Result<T> {
    let started = Instant::now();
    loop {
        match attempt() {
            Ok(value) => return Ok(value),
            Err(Failure::Final(error)) => return Err(error),
            Err(Failure::Passing(error) | Failure::Early(error)) if started.elapsed() >= RETRY_TIMEOUT => {
                return Err(Unreachable(format!("{error:#}")).into());
            }
            Err(_) => std::thread::sleep((started.elapsed() / 2).clamp(MIN_BACKOFF, MAX_BACKOFF)),
        }
    }
}

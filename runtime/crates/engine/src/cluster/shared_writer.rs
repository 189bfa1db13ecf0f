//! The one transactional producer through which all source and keyed tasks of a process commit.
//!
//! A writer has a transactional id that is never used for another writer. After any error it is abandoned, and its
//! tasks start again on a new one. Before it commits for a task, it **claims** the task in the control topic, by which
//! the task's next owner knows whom to fence: see [`super::takeover`].

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::{Arc, Mutex, OnceLock};

use anyhow::{Result, anyhow, bail};
use serde::{Deserialize, Serialize};
use streamhost_common::Unreachable;
use streamhost_common::sync::lock;
use streamhost_connectors::kafka::transaction::{LostRecords, MarkerTimeout, TransactionalWriter};
use streamhost_connectors::kafka::{Outgoing, TooLarge, TopicPartition};

use super::control_topic::ControlTopic;
use super::format::{self, JsonRecord};
use super::topology::Topology;

/// A random number that names a writer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct WriterId(pub u64);

impl fmt::Display for WriterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// Names one transaction. It is the value of that transaction's commit record.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct TransactionId {
    pub writer: WriterId,
    /// A writer's transactions are numbered from 1.
    pub number: u64,
}

impl JsonRecord for TransactionId {}

/// A writer's record in the control topic.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Claims {
    /// Counts the changes to the record.
    pub revision: u64,
    /// The names of the tasks that the writer may commit for.
    pub tasks: BTreeSet<String>,
    /// The writers under whose ids this one may have begun a transaction, in order to recover them.
    pub recovering: BTreeSet<WriterId>,
}

impl JsonRecord for Claims {}

/// What a committed transaction has written.
pub struct Receipt {
    pub transaction: TransactionId,
    /// The offset after the writer's last record in each partition.
    ends: BTreeMap<TopicPartition, i64>,
}

impl Receipt {
    pub fn end_in(&self, partition: &TopicPartition) -> Option<i64> {
        self.ends.get(partition).copied()
    }
}

pub struct SharedWriter {
    pub id: WriterId,
    control_topic: Arc<ControlTopic>,
    /// What this writer has last published.
    claims: Mutex<Claims>,
    /// Only the thread that commits takes this lock.
    transactions: Mutex<Transactions>,
    /// Why the writer was abandoned.
    failure: OnceLock<String>,
    /// Set once the control topic is known to have had this writer's claims.
    is_announced: OnceLock<()>,
}

struct Transactions {
    producer: TransactionalWriter,
    count: u64,
}

const FENCED: &str = "another process has taken over from this one";

/// Rewords the errors that a user can act on.
pub fn explain(error: anyhow::Error) -> anyhow::Error {
    if error.is::<TooLarge>() {
        anyhow!("a row or a window's state is larger than the cluster's topics take, which is at most 8 MiB")
    } else if error.is::<LostRecords>() {
        anyhow!("{error}; `streamhost reset` starts over")
    } else {
        error
    }
}

impl SharedWriter {
    /// Starts the producer. That must come before any claim, or it would undo the fencing that the claim can provoke.
    pub fn open(control_topic: &Arc<ControlTopic>, topology: &Topology, timeout: &MarkerTimeout) -> Result<Self> {
        let id = WriterId(fastrand::u64(..));
        let environment = &control_topic.environment;
        let scope = topology.writer_scope(id);
        let session = environment.transport.open_session(&topology.transactional_id(id), &scope)?;
        let producer = TransactionalWriter::first(session, scope, environment.scheduler.clone(), timeout.clone());
        Ok(Self {
            id,
            control_topic: control_topic.clone(),
            claims: Mutex::default(),
            transactions: Mutex::new(Transactions { producer, count: 0 }),
            failure: OnceLock::new(),
            is_announced: OnceLock::new(),
        })
    }

    /// Takes on the recoveries that an abandoned writer of this process left unfinished. That writer's own record of
    /// them may have been deleted while the process was frozen.
    pub fn inherit_recoveries(&self, abandoned: &Self) {
        let recovering = lock(&abandoned.claims).recovering.clone();
        lock(&self.claims).recovering = recovering;
    }

    /// Fails if the writer has been abandoned, or is known to have been fenced.
    pub fn check(&self) -> Result<()> {
        let state = self.control_topic.state();
        let is_forgotten = self.is_announced.get().is_some() && !state.claims.contains_key(&self.id);
        if state.is_being_recovered(self.id) || is_forgotten {
            let _ = self.failure.set(FENCED.into());
        }
        match self.failure.get() {
            Some(failure) => bail!(Unreachable(failure.clone())),
            None => Ok(()),
        }
    }

    /// Publishes a change to the claims, without waiting for it to arrive. Returns the new revision.
    fn change_claims(&self, change: impl FnOnce(&mut Claims)) -> u64 {
        let mut claims = lock(&self.claims);
        change(&mut claims);
        claims.revision += 1;
        self.control_topic.publish_claims(self.id, Some(&claims));
        claims.revision
    }

    /// Publishes a change to the claims, and returns once this process has read the control topic up to it.
    pub fn announce(&self, change: impl FnOnce(&mut Claims)) -> Result<()> {
        self.check()?;
        let revision = self.change_claims(change);
        self.control_topic.environment.transport.flush();
        self.control_topic.catch_up_closely()?;
        if self.control_topic.state().claims.get(&self.id).is_none_or(|claims| claims.revision < revision) {
            bail!(Unreachable("this process's claim has not reached the control topic, or was overruled".into()));
        }
        let _ = self.is_announced.set(());
        Ok(())
    }

    /// Gives up the claim on each task that is not `needed`, so that its next owner does not fence this writer. None of
    /// those tasks may be committing.
    ///
    /// The claims stay while any transaction is in doubt, because the next owner must then recover it.
    pub fn release_all_but(&self, needed: &BTreeSet<&str>) {
        let is_needed = |task: &String| needed.contains(task.as_str());
        let claims = lock(&self.claims);
        let can_release = claims.recovering.is_empty() && !claims.tasks.iter().all(is_needed);
        drop(claims);
        if can_release && self.check().is_ok() {
            self.change_claims(|claims| claims.tasks.retain(is_needed));
        }
    }

    /// Commits the records in one transaction, and returns once `read_committed` readers can see all of them.
    pub fn commit<'a>(&self, records: impl Iterator<Item = Outgoing<'a>>) -> Result<Receipt> {
        self.check()?;
        let outcome = lock(&self.transactions).commit(self.id, records).map_err(explain);
        if let Err(error) = &outcome {
            let _ = self.failure.set(format!("{error:#}"));
        }
        outcome
    }
}

impl Transactions {
    fn commit<'a>(&mut self, writer: WriterId, records: impl Iterator<Item = Outgoing<'a>>) -> Result<Receipt> {
        self.count += 1;
        let transaction = TransactionId { writer, number: self.count };
        self.producer.begin()?;
        for record in records {
            self.producer.send(record);
        }
        self.producer.commit(Some(&format::to_json(&transaction)?))?;
        Ok(Receipt { transaction, ends: self.producer.committed_ends().collect() })
    }
}

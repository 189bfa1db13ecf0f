//! Polls a topic's end offsets on a background thread.
//!
//! A partition that delivers no records may be empty or unreachable. Only a fresh answer from its broker can tell
//! which.

use std::sync::{Arc, Mutex, Weak};
use std::time::Instant;

use anyhow::{Context, Result};
use rdkafka::Offset;
use streamhost_common::sync::lock;
use streamhost_data::time::{Clock, Duration, SystemClock, Timestamp};

use crate::kafka::{Brokers, Isolation, KafkaReader, TIMEOUT};

/// The pause between polls, which backs off while the topic stays the same.
const INTERVAL: Duration = Duration::from_millis(250);

/// The result of one poll of a topic.
#[derive(Clone)]
pub struct ProbeResult {
    pub asked_at: Timestamp,
    /// Each partition's end offset, including open transactions.
    pub ends: Vec<i64>,
    pub topic_id: Option<String>,
}

impl ProbeResult {
    /// Whether the partition's log has records at or after this offset, committed or not.
    pub fn has_records_from(&self, partition: i32, offset: i64) -> bool {
        self.ends.get(partition as usize).is_some_and(|end| offset < *end)
    }
}

/// A poll's result, or why it failed.
pub type ProbeOutcome = Result<ProbeResult, String>;

/// A handle on the thread that polls one topic. The thread ends when its last handle is dropped.
pub struct Probe {
    subscribers: Arc<Mutex<Subscribers>>,
    /// The latest outcome that the owner of this handle has not taken yet.
    latest: Arc<Mailbox>,
}

type Mailbox = Mutex<Option<ProbeOutcome>>;

#[derive(Default)]
struct Subscribers {
    mailboxes: Vec<Weak<Mailbox>>,
    last_answer: Option<ProbeResult>,
}

impl Subscribers {
    fn deliver(&mut self, outcome: ProbeOutcome) {
        self.mailboxes.retain(|mailbox| mailbox.strong_count() > 0);
        for mailbox in self.mailboxes.iter().filter_map(Weak::upgrade) {
            let mut latest = lock(&mailbox);
            // A failure is kept until it is taken, because idleness needs an unbroken series of answers.
            if !matches!(*latest, Some(Err(_))) {
                *latest = Some(outcome.clone());
            }
        }
        self.last_answer = outcome.ok();
    }
}

impl Probe {
    pub fn start(brokers: &Brokers, topic: &str) -> Result<Self> {
        let reader = brokers.reader("streamhost", &[Isolation::ReadUncommitted.property()])?;
        let topic = topic.to_owned();
        let probe = Self::subscribed_to(Arc::default());
        let subscribers = Arc::downgrade(&probe.subscribers);
        std::thread::Builder::new().name("probe".into()).spawn(move || poll(&reader, &topic, &subscribers))?;
        Ok(probe)
    }

    fn subscribed_to(subscribers: Arc<Mutex<Subscribers>>) -> Self {
        let mut list = lock(&subscribers);
        let latest = Arc::new(Mutex::new(list.last_answer.clone().map(Ok)));
        list.mailboxes.push(Arc::downgrade(&latest));
        drop(list);
        Self { subscribers, latest }
    }

    /// Another handle on the same thread, which gets every outcome from the latest answer on.
    pub fn subscribe(&self) -> Self {
        Self::subscribed_to(self.subscribers.clone())
    }

    /// Takes the latest outcome, if there has been one since the last call.
    pub fn take_latest(&self) -> Option<ProbeOutcome> {
        lock(&self.latest).take()
    }

    /// Waits for the first answer, and leaves it for [`Self::take_latest`]. Returns `None` if the poll fails or times out.
    pub fn first_answer(&self) -> Option<ProbeResult> {
        let started = Instant::now();
        while lock(&self.latest).is_none() && started.elapsed() < TIMEOUT {
            std::thread::sleep(Duration::from_millis(1).to_std());
        }
        match &*lock(&self.latest) {
            Some(Ok(answer)) => Some(answer.clone()),
            _ => None,
        }
    }
}

/// Polls the topic until it has no subscribers.
fn poll(reader: &KafkaReader, topic: &str, subscribers: &Weak<Mutex<Subscribers>>) {
    let mut changed_at = SystemClock.now();
    loop {
        let outcome = query(reader, topic).map_err(|error| format!("{error:#}"));
        let Some(shared) = subscribers.upgrade() else { return };
        let mut list = lock(&shared);
        let is_unchanged = matches!((&outcome, &list.last_answer), (Ok(new), Some(old)) if new.ends == old.ends);
        list.deliver(outcome);
        drop(list);
        drop(shared);

        let now = SystemClock.now();
        if !is_unchanged {
            changed_at = now;
        }
        SystemClock.sleep(INTERVAL.backed_off(now - changed_at));
    }
}

fn query(reader: &KafkaReader, topic: &str) -> Result<ProbeResult> {
    let asked_at = SystemClock.now();
    reader.poll_events();
    let partitions = reader.partition_count(topic)?.with_context(|| format!("the topic {topic} has gone"))?;
    let ends = reader.offsets(topic, partitions, Offset::End)?;
    Ok(ProbeResult { asked_at, ends, topic_id: reader.topic_id(topic) })
}

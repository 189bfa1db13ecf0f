//! Asks the brokers, over and over, where a topic ends. Only their fresh answers can show that a
//! partition is empty and not merely out of reach.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result};
use rdkafka::Offset;

use crate::kafka::{Brokers, Isolation, Reader};
use crate::sync::lock;
use crate::time::{Clock, SystemClock};

const EVERY: Duration = Duration::from_millis(250);

pub struct Answer {
    pub asked_at: i64,
    /// Each partition's end, counting open transactions.
    pub ends: Vec<i64>,
    pub topic_id: Option<String>,
}

pub struct Probe(Arc<Mutex<Option<Result<Answer>>>>);

impl Probe {
    /// The thread ends when the probe is dropped. One of many, which all ask the same, does so `seldom`.
    pub fn start(brokers: &Brokers, topic: &str, seldom: bool) -> Result<Self> {
        let (reader, topic) =
            (brokers.reader("streamhost", &[Isolation::ReadUncommitted.property()])?, topic.to_owned());
        let latest = Arc::new(Mutex::new(None));
        let shared = Arc::downgrade(&latest);
        std::thread::Builder::new().name("probe".into()).spawn(move || {
            loop {
                let answer = ask(&reader, &topic);
                let Some(latest) = shared.upgrade() else { return };
                let mut latest = lock(&latest);
                // A failure waits to be seen, since it breaks the run of answers that idleness needs.
                if !matches!(*latest, Some(Err(_))) {
                    *latest = Some(answer);
                }
                drop(latest);
                std::thread::sleep(if seldom { 4 * EVERY } else { EVERY });
            }
        })?;
        Ok(Self(latest))
    }

    pub fn news(&self) -> Option<Result<Answer>> {
        lock(&self.0).take()
    }
}

fn ask(reader: &Reader, topic: &str) -> Result<Answer> {
    let asked_at = SystemClock.now();
    reader.serve();
    let partitions = reader.partition_count(topic)?.with_context(|| format!("the topic {topic} has gone"))?;
    let ends = reader.offsets(topic, partitions, Offset::End)?;
    Ok(Answer { asked_at, ends, topic_id: reader.topic_id(topic) })
}

//! A Kafka sink's record of progress, in the pipeline's own compacted topic.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rdkafka::Offset;
use serde::Deserialize;
use serde_json::json;

use crate::kafka::{Admin, Brokers, Fetched, PATIENCE, Unreachable};
use crate::sink::{Claim, Progress};

const FORMAT: u32 = 1;
/// Small segments are compacted soon, which keeps the topic quick to read.
const SETTINGS: [(&str, &str); 2] = [("cleanup.policy", "compact"), ("segment.bytes", "1048576")];

#[derive(Deserialize)]
struct Entry {
    format: u32,
    #[serde(flatten)]
    progress: Option<Progress>,
    topic_id: Option<String>,
}

pub struct Ledger {
    pub topic: String,
    pub key: String,
    pub transactional_id: String,
    output: String,
    /// Progress that was made in an earlier topic of the same name says nothing of this one.
    output_id: Option<String>,
}

impl Ledger {
    pub fn new(Claim { pipeline, sink }: &Claim, output: &str) -> Self {
        Self {
            topic: format!("streamhost.{pipeline}.progress"),
            key: format!("{sink}/{output}"),
            transactional_id: format!("streamhost.{pipeline}.{sink}.{output}"),
            output: output.into(),
            output_id: None,
        }
    }

    pub fn open(&mut self, admin: &Admin) -> Result<()> {
        self.output_id = admin.reader.topic_id(&self.output);
        admin.ensure_topic(&self.topic, Some(1), &SETTINGS).map(drop)
    }

    /// Whether there are both a progress topic and the topic that it speaks of.
    pub fn is_kept(&self, admin: &Admin) -> Result<bool> {
        Ok(admin.reader.partition_count(&self.topic)?.is_some()
            && admin.reader.partition_count(&self.output)?.is_some())
    }

    pub fn entry(&self, Progress { epoch, run }: &Progress) -> Vec<u8> {
        json!({"format": FORMAT, "epoch": epoch, "run": run, "topic_id": self.output_id}).to_string().into_bytes()
    }

    /// Another sink's open transaction hides all that follows it. A reading that must be `sure` waits that out.
    pub fn read(&self, brokers: &Brokers, admin: &Admin, sure: bool) -> Result<Option<Progress>> {
        let last = if self.is_kept(admin)? { self.last_value(brokers, admin, sure)? } else { None };
        let Some(last) = last else { return Ok(None) };
        let place = || format!("the record `{}` in the topic {}", self.key, self.topic);
        let entry: Entry = serde_json::from_slice(&last).with_context(|| format!("{} is damaged", place()))?;
        if entry.format > FORMAT {
            bail!("{} was written by a later streamhost, in format {}", place(), entry.format);
        }
        let progress = entry.progress.with_context(|| format!("{} is damaged", place()))?;
        let ids = entry.topic_id.zip(admin.reader.topic_id(&self.output));
        Ok(ids.is_none_or(|(then, now)| then == now).then_some(progress))
    }

    fn last_value(&self, brokers: &Brokers, admin: &Admin, sure: bool) -> Result<Option<Vec<u8>>> {
        let offset = |at: Offset| Ok::<_, anyhow::Error>(admin.reader.offsets(&self.topic, 1, at)?.pop().unwrap_or(0));
        let (mut next, end) = (offset(Offset::Beginning)?, offset(Offset::End)?);
        if next >= end {
            return Ok(None);
        }
        let reader = brokers.reader("streamhost", &[("isolation.level", "read_committed")])?;
        let (wake, woken) = crossbeam_channel::bounded(1);
        let mut queue = reader.follow(&self.topic, 0, next, wake)?;
        let (mut last, mut heard_at) = (None, Instant::now());
        while next < end {
            let taken = queue.take(1024, |fetched| match fetched {
                Fetched::Record(record) => {
                    if record.key() == Some(self.key.as_bytes()) {
                        last = record.value().map(<[u8]>::to_vec);
                    }
                    next = record.offset() + 1;
                }
                Fetched::End(offset) => next = if sure { next.max(offset) } else { end },
                Fetched::Error(..) => {}
            });
            if taken > 0 {
                heard_at = Instant::now();
            } else if heard_at.elapsed() > PATIENCE {
                bail!(Unreachable(format!(
                    "cannot read the topic {} to its end: a transaction may be open",
                    self.topic
                )));
            } else {
                let _ = woken.recv_timeout(Duration::from_millis(20));
            }
        }
        Ok(last)
    }
}

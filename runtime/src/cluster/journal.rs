//! A task's transactions and its changelog.
//!
//! The changelog holds a head and numbered pieces. End to end, the pieces are a log of changes to state, as in a
//! checkpoint. Once that log is long it is written anew from piece 0, so compaction drops the old one.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{BaseRecord, Producer as _};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::cache::{Cache, Records};
use super::format;
use super::layout::{LARGEST_RECORD_BYTES, Layout, Task, prefix};
use super::letter::Mark;
use crate::kafka::{Brokers, PATIENCE, Producer, Reader, Tail};
use crate::plan::Node;
use crate::plugin::StateFormat;
use crate::state::{Store, is_overgrown, replay};
use crate::time::Partition;

const HEAD: &str = "head";
const PIECE_BYTES: usize = 900 << 10;
const MOST_SMALL_PIECES: usize = 10_000;

/// All that a commit says besides state. It is stored as JSON.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Head {
    /// 0 before the first.
    pub commit: u64,
    pub edition: u64,
    /// The next to be read of the task's input.
    pub offset: i64,
    pub mark: Mark,
    /// The last mark of each partition of the stage before.
    pub upstream: BTreeMap<i32, Mark>,
    pub steps: BTreeMap<String, StepHead>,
    /// For a task of the source: its partition's times, and the records that it has ever read.
    pub times: Partition,
    pub records: u64,
    pub log: Log,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct StepHead {
    pub watermark: i64,
    pub format: Option<StateFormat>,
}

impl StepHead {
    pub fn of(node: &Node, watermark: i64) -> (String, Self) {
        (node.name.clone(), Self { watermark, format: node.op.plugin().map(|plugin| plugin.state.clone()) })
    }
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Log {
    /// No record of it lies before this offset.
    pub from: i64,
    pieces: usize,
    first_bytes: usize,
    bytes: usize,
}

impl Log {
    pub fn is_overgrown(&self) -> bool {
        is_overgrown(self.first_bytes, self.bytes) || self.pieces > MOST_SMALL_PIECES + self.bytes / PIECE_BYTES
    }
}

/// A letter, with the topic and partition that it goes to.
pub type Post = ((String, i32), Vec<u8>);

pub struct Journal {
    producer: Producer,
    topic: String,
    partition: i32,
    /// Starts each of the task's keys.
    prefix: String,
    /// All that we write from now on lies at or after this offset.
    offset: i64,
    cache: Option<Cache>,
}

#[derive(Default)]
pub struct Saved {
    pub head: Head,
    pub stores: BTreeMap<String, Store>,
}

pub fn producer(brokers: &Brokers, fixed: &[(&str, &str)]) -> Result<Producer> {
    Producer::new(
        brokers,
        &[("compression.type", "lz4")],
        &[&[("message.max.bytes", LARGEST_RECORD_BYTES)], fixed].concat(),
    )
}

/// Sends letters, and returns once all that the producer holds has arrived.
pub fn send(producer: &Producer, letters: &[Post]) -> Result<()> {
    for ((topic, partition), letter) in letters {
        producer.send(BaseRecord::with_opaque_to(topic, 0).partition(*partition).payload(&letter[..]));
    }
    producer.flush();
    match producer.failures().into_iter().next() {
        Some((_, error)) if error.rdkafka_error_code() == Some(RDKafkaErrorCode::MessageSizeTooLarge) => {
            bail!("a row or a window's state is larger than the cluster's topics take, which is at most 8 MiB")
        }
        Some((_, error)) => Err(producer.failure(&error)),
        None => Ok(()),
    }
}

impl Journal {
    /// Fences the task's last owner, which ends its open transaction, and only then reads what it committed.
    pub fn take_over(
        brokers: &Brokers,
        reader: &Reader,
        layout: &Layout,
        task: Task,
        mut cache: Option<Cache>,
    ) -> Result<(Self, Saved)> {
        let (topic, partition) = layout.changelog(task);
        let producer =
            producer(brokers, &[("transactional.id", &(prefix(&layout.name) + "task." + &layout.task_name(task)))])?;
        producer.take_over(&topic).map_err(|error| producer.failure(&error))?;
        let (span, prefix) = (reader.span(&topic, partition)?, format!("{}/", task.partition));
        let cached =
            cache.as_ref().and_then(Cache::load).filter(|(offset, _)| (span.start..=span.end).contains(offset));
        let (from, mut records) = cached.unwrap_or((span.start, Records::new()));
        if from < span.end {
            Tail::open(brokers, &topic, partition, from)?.read_to(span.end, |entry| {
                records.extend(entry.key.strip_prefix(&prefix).map(|key| (key.into(), entry.value.into())));
            })?;
        }
        tracing::debug!("task {} read its changelog from offset {from} to {}", layout.task_name(task), span.end);
        let saved = Saved::of(&records)
            .with_context(|| format!("cannot read the state in partition {partition} of {topic}"))?;
        cache.iter_mut().for_each(|cache| cache.save(span.end, &records, true));
        Ok((Self { producer, topic, partition, prefix, offset: span.end, cache }, saved))
    }

    /// Commits the head, the letters, and all of the stores or what has changed in them. A step may have several.
    pub fn commit<'a>(
        &mut self,
        head: &mut Head,
        letters: &[Post],
        stores: impl Iterator<Item = (&'a str, &'a mut Store)>,
        whole: bool,
    ) -> Result<usize> {
        let mut log = Vec::new();
        for (step, store) in stores {
            let mut changes = Vec::new();
            store.save(whole, 0, 1, &mut changes);
            if !changes.is_empty() {
                log = postcard::to_extend(&(step, ByteBuf::from(changes)), log)?;
            }
        }
        if whole {
            head.log = Log { from: self.offset, first_bytes: log.len(), ..Log::default() };
        }
        let pieces = (head.log.pieces..).zip(log.chunks(PIECE_BYTES));
        let mut records: Records =
            pieces.map(|(number, piece)| (number.to_string(), format::wrap(piece).into())).collect();
        (head.log.pieces, head.log.bytes) = (head.log.pieces + records.len(), head.log.bytes + log.len());
        head.commit += 1;
        records.insert(HEAD.into(), format::to_json(head)?.into());

        let failure = |error: KafkaError| self.producer.failure(&error);
        self.producer.client.begin_transaction().map_err(failure)?;
        for (key, value) in &records {
            let (key, record) = (format!("{}{key}", self.prefix), BaseRecord::with_opaque_to(&self.topic, 0));
            self.producer.send(record.partition(self.partition).key(key.as_bytes()).payload(&value[..]));
        }
        send(&self.producer, letters)?;
        self.producer.client.commit_transaction(3 * PATIENCE).map_err(failure)?;
        // The transaction's marker takes an offset too.
        self.offset += records.len() as i64 + 1;
        self.cache.iter_mut().for_each(|cache| cache.save(self.offset, &records, whole));
        Ok(log.len())
    }
}

impl Saved {
    fn of(records: &Records) -> Result<Self> {
        let Some(head) = records.get(HEAD) else { return Ok(Self::default()) };
        let (mut saved, mut log) = (Self { head: format::from_json(head)?, stores: BTreeMap::new() }, Vec::new());
        for piece in 0..saved.head.log.pieces {
            log.extend(format::unwrap(
                records.get(&piece.to_string()).with_context(|| format!("piece {piece} is missing"))?,
            )?);
        }
        anyhow::ensure!(log.len() == saved.head.log.bytes, "its pieces do not add up");
        let mut rest = log.as_slice();
        while !rest.is_empty() {
            let (step, changes): (&str, &[u8]);
            ((step, changes), rest) = postcard::take_from_bytes(rest).context("it is damaged")?;
            replay(changes, std::slice::from_mut(saved.stores.entry(step.into()).or_default()))
                .context("it is damaged")?;
        }
        saved.stores.values_mut().for_each(Store::mark_saved);
        Ok(saved)
    }
}

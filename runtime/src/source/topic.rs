//! Reads a Kafka topic, each partition from a queue of its own so that one can be left unread.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use crossbeam_channel::{Receiver, Sender};
use indexmap::IndexMap;
use rdkafka::Offset;
use rdkafka::consumer::Consumer;
use rdkafka::error::RDKafkaErrorCode;

use super::group::Group;
use super::probe::Probe;
use super::{Demand, Offsets, Position, Source};
use crate::decode::{Chunk, Envelope, Layout, Place, Record, Spec};
use crate::kafka::{Brokers, Fetched, PartitionQueue, Reader, topic_id};
use crate::text::{count, nearest};
use crate::time::MILLISECOND;

const CHUNK_BYTES: usize = 1 << 20;
/// A chunk's size is looked at after this many records.
const RECORDS_AT_A_TIME: usize = 256;

#[derive(Clone, PartialEq)]
pub struct Topic {
    /// Several are in order, with commas between.
    pub name: String,
    pub start: Start,
    pub properties: IndexMap<String, String>,
}

impl Topic {
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.name.split(',')
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Start {
    Earliest,
    Latest,
    Time(i64),
}

#[derive(Default)]
pub struct TopicOptions<'a> {
    /// The consumer group that lag tools watch, if offsets are to be committed to one.
    pub group: Option<&'a str>,
    /// A checkpoint's offsets, and the id that the topic had then.
    pub resume: Option<(&'a Offsets, Option<&'a str>)>,
    pub until_end: bool,
    pub skip_missing: bool,
    /// The one partition to read, where others have the rest.
    pub only: Option<i32>,
}

pub struct TopicSource {
    /// Each with the offset to stop at. They are dropped before the reader, as they must be.
    queues: BTreeMap<i32, (PartitionQueue, i64)>,
    reader: Reader,
    name: String,
    id: Option<String>,
    positions: BTreeMap<i32, Position>,
    layout: Arc<Layout>,
    wants_envelopes: bool,
    until_end: bool,
    /// Whether it takes on partitions that are added while it runs.
    grows: bool,
    group: Option<Group>,
    probe: Probe,
    wake: (Sender<()>, Receiver<()>),
    trouble: Option<String>,
}

fn made_again(topic: &str) -> anyhow::Error {
    anyhow!(
        "the topic {topic} is not the one that the checkpoint was made from, so its offsets mean nothing there \
         (was it deleted and made again?); `streamhost reset` starts over"
    )
}

fn gone(topic: &str, partition: i32, records: i64) -> String {
    let records = count(records.unsigned_abs());
    format!("{records} records of partition {partition} of {topic} were deleted before they were read")
}

fn lost(topic: &str, partition: i32, next: i64, first: i64) -> anyhow::Error {
    if first <= next {
        return anyhow!(
            "partition {partition} of {topic} ends before offset {next}, which was already read; `streamhost reset` starts over"
        );
    }
    anyhow!("{}; run with --skip-missing to go on without them", gone(topic, partition, first - next))
}

impl TopicSource {
    pub fn open(brokers: &Brokers, topic: &Topic, spec: &Spec, options: &TopicOptions<'_>) -> Result<Self> {
        let (brokers, name) = (brokers.with(&topic.properties), &topic.name);
        let reader = brokers.reader(options.group.unwrap_or("streamhost"), &[])?;
        let Some(partitions) = reader.partition_count(name)? else {
            let topics = reader.topics();
            let near = nearest(name, topics.iter().map(String::as_str)).map(|near| format!("did you mean `{near}`? "));
            bail!(
                "there is no topic {name} at {}; {}`streamhost produce` makes and fills it",
                brokers.hosts,
                near.unwrap_or_default()
            );
        };
        let id = topic_id(reader.consumer.client(), name);
        if options.resume.and_then(|(_, id)| id).zip(id.as_deref()).is_some_and(|(then, now)| then != now) {
            return Err(made_again(name));
        }
        let (firsts, ends) =
            (reader.offsets(name, partitions, Offset::Beginning)?, reader.offsets(name, partitions, Offset::End)?);
        let starts = match topic.start {
            Start::Latest if options.resume.is_none() => ends.clone(),
            Start::Time(time) if options.resume.is_none() => {
                let found = reader.offsets(name, partitions, Offset::Offset((time / MILLISECOND).max(0)))?;
                found.iter().zip(&ends).map(|(found, end)| if *found < 0 { *end } else { *found }).collect()
            }
            _ => firsts.clone(),
        };
        let probe = Probe::start(&brokers, name, options.only.is_some())?;
        let enveloped = |place: &Place| {
            matches!(place, Place::Key | Place::Header(_) | Place::Headers | Place::Timestamp | Place::Topic(_))
        };
        let mut source = Self {
            queues: BTreeMap::new(),
            reader,
            name: name.clone(),
            id,
            positions: BTreeMap::new(),
            layout: Layout::of_topic(spec),
            wants_envelopes: spec.fields.iter().any(|field| enveloped(&field.place)),
            until_end: options.until_end,
            grows: !options.until_end && options.only.is_none(),
            group: options.group.map(|group| Group::start(brokers.reader(group, &[])?, name.clone())).transpose()?,
            probe,
            wake: crossbeam_channel::bounded(1),
            trouble: None,
        };
        for (partition, ((start, first), end)) in (0..).zip(starts.into_iter().zip(firsts).zip(ends)) {
            if options.only.is_some_and(|only| only != partition) {
                continue;
            }
            let next = options.resume.and_then(|(offsets, _)| offsets.get(&partition).copied()).unwrap_or(start);
            if next < first && !options.skip_missing {
                return Err(lost(name, partition, next, first));
            } else if next < first {
                tracing::warn!("{}; going on without them", gone(name, partition, first - next));
            }
            source.follow(partition, next.max(first), end)?;
        }
        Ok(source)
    }

    /// Hears when there may be more to read.
    pub(super) fn woken(&self) -> &Receiver<()> {
        &self.wake.1
    }

    fn follow(&mut self, partition: i32, next: i64, end: i64) -> Result<()> {
        let stop = if self.until_end { end } else { i64::MAX };
        self.queues.insert(partition, (self.reader.follow(&self.name, partition, next, self.wake.0.clone())?, stop));
        self.positions.insert(
            partition,
            Position { next, end: Some(end), backlog: next < end, empty_at: None, finished: next >= stop },
        );
        Ok(())
    }

    fn hear_from_brokers(&mut self) -> Result<()> {
        let Some(news) = self.probe.news() else { return Ok(()) };
        self.reader.serve();
        let answer = match news {
            Ok(answer) => answer,
            Err(error) => {
                tracing::warn!("{error:#}; waiting for it");
                self.trouble = Some(format!("{error:#}"));
                self.positions.values_mut().for_each(|position| position.empty_at = None);
                return Ok(());
            }
        };
        if self.trouble.take().is_some() {
            tracing::info!("the topic {} can be read again", self.name);
        }
        if answer.topic_id.as_ref().zip(self.id.as_ref()).is_some_and(|(now, then)| now != then) {
            return Err(made_again(&self.name));
        }
        if answer.ends.len() > self.queues.len() && self.grows {
            let firsts = self
                .reader
                .partition_count(&self.name)
                .and_then(|_| self.reader.offsets(&self.name, answer.ends.len() as i32, Offset::Beginning));
            for (first, end) in firsts.unwrap_or_default().into_iter().zip(&answer.ends).skip(self.queues.len()) {
                tracing::info!("the topic {} has gained partition {}", self.name, self.queues.len());
                self.follow(self.queues.len() as i32, first, *end)?;
            }
        }
        for (partition, position) in &mut self.positions {
            let Some(&end) = answer.ends.get(*partition as usize) else { continue };
            (position.end, position.empty_at) = (Some(end), (position.next >= end).then_some(answer.asked_at));
        }
        Ok(())
    }

    fn take(&mut self, partition: i32, most: usize) -> Result<Option<Chunk>> {
        let (Some(position), Some((queue, stop))) =
            (self.positions.get_mut(&partition), self.queues.get_mut(&partition))
        else {
            return Ok(None);
        };
        let (mut chunk, mut failure) = (Chunk::new(partition, self.layout.clone()), None);
        while chunk.records.len() < most && chunk.data.len() < CHUNK_BYTES && !position.finished {
            let taken = queue.take(RECORDS_AT_A_TIME.min(most - chunk.records.len()), |fetched| match fetched {
                Fetched::Record(record) if record.offset() >= *stop => position.next = position.next.max(*stop),
                Fetched::Record(record) => {
                    let value = record.value().map(|value| chunk.append(value));
                    chunk.records.push(Record { offset: record.offset(), value });
                    if self.wants_envelopes {
                        let key = record.key().map(|key| chunk.append(key));
                        let headers = record
                            .headers()
                            .map(|(name, value)| (chunk.append(name), value.map(|value| chunk.append(value))))
                            .collect();
                        let timestamp = record.timestamp_millis().map(|millis| millis.saturating_mul(MILLISECOND));
                        chunk.envelopes.push(Envelope { key, headers, timestamp });
                    }
                    (position.next, position.backlog, position.empty_at) = (record.offset() + 1, true, None);
                }
                // This is also how the offset gets past transaction markers and aborted records.
                Fetched::End(next) => (position.next, position.backlog) = (position.next.max(next.min(*stop)), false),
                Fetched::Error(code, reason) => failure = Some((code, reason)),
            });
            position.finished = position.next >= *stop;
            position.backlog &= !position.finished;
            if taken == 0 {
                break;
            } else if taken == RECORDS_AT_A_TIME {
                chunk.data.reserve((CHUNK_BYTES + CHUNK_BYTES / 4).saturating_sub(chunk.data.len()));
            }
        }
        let (topic, next) = (&self.name, position.next);
        match failure {
            Some((
                RDKafkaErrorCode::AutoOffsetReset
                | RDKafkaErrorCode::OffsetOutOfRange
                | RDKafkaErrorCode::LogTruncation,
                _,
            )) => {
                if topic_id(self.reader.consumer.client(), topic)
                    .zip(self.id.as_ref())
                    .is_some_and(|(now, then)| now != *then)
                {
                    return Err(made_again(topic));
                }
                let first = self.reader.offsets(topic, partition + 1, Offset::Beginning)?.pop().unwrap_or(0);
                return Err(lost(topic, partition, next, first));
            }
            Some((
                RDKafkaErrorCode::TopicAuthorizationFailed
                | RDKafkaErrorCode::BadCompression
                | RDKafkaErrorCode::NotImplemented,
                reason,
            )) => {
                bail!("cannot read partition {partition} of {topic} at offset {next}: {reason}")
            }
            Some((_, reason)) => tracing::warn!("partition {partition} of {topic}: {reason}"),
            None => {}
        }
        Ok(Some(chunk).filter(|chunk| !chunk.records.is_empty()))
    }

    fn take_all(&mut self, demand: Demand<'_>) -> Result<Vec<Chunk>> {
        let (mut chunks, mut room) = (Vec::new(), demand.chunks * demand.chunk_records);
        let mut giving = demand.partitions.to_vec();
        let mut bytes = 0;
        while !giving.is_empty() {
            for partition in std::mem::take(&mut giving) {
                if room > 0
                    && bytes < demand.chunks * CHUNK_BYTES
                    && let Some(chunk) = self.take(partition, room.min(demand.chunk_records))?
                {
                    (room, bytes) = (room - chunk.records.len(), bytes + chunk.data.len());
                    chunks.push(chunk);
                    giving.push(partition);
                }
            }
        }
        Ok(chunks)
    }
}

impl Source for TopicSource {
    fn read(&mut self, demand: Demand<'_>) -> Result<Vec<Chunk>> {
        let _ = self.wake.1.try_recv();
        let backlogs = |source: &Self| source.positions.values().filter(|position| position.backlog).count();
        let before = backlogs(self);
        let mut chunks = self.take_all(demand)?;
        // A partition that has just caught up may free others, so that is no time to wait.
        if chunks.is_empty()
            && backlogs(self) == before
            && self.wake.1.recv_timeout(Duration::from_micros(demand.wait.unsigned_abs())).is_ok()
        {
            chunks = self.take_all(demand)?;
        }
        self.hear_from_brokers()?;
        Ok(chunks)
    }

    fn positions(&self) -> &BTreeMap<i32, Position> {
        &self.positions
    }

    fn identity(&self) -> Option<String> {
        self.id.clone()
    }

    fn locate(&self, offset: i64) -> (String, i64) {
        (self.name.clone(), offset)
    }

    fn committed(&mut self, offsets: &Offsets, last: bool) {
        self.group.iter().for_each(|group| group.tell(offsets, last && self.trouble.is_none()));
    }

    fn trouble(&self) -> Option<String> {
        self.trouble.clone()
    }
}

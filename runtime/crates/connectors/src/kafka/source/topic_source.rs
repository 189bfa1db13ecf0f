//! Reads one Kafka topic.
//!
//! Each partition is fetched into a queue of its own, so that the engine can leave a partition unread while others
//! catch up. A [`super::Probe`] supplies the end offsets, and reveals new partitions and outages.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use anyhow::{Result, bail};
use crossbeam_channel::{Receiver, Sender};
use rdkafka::Offset;
use streamhost_common::sync::lock;
use streamhost_common::text::size;
use streamhost_data::time::Duration;
use streamhost_data::{Offsets, Origin};
use streamhost_formats::{DecodeSpec, FieldLocation, RecordLayout};

use super::group_offsets::GroupOffsets;
use super::open_transactions::{OpenTransactions, warn_of_early_stops};
use super::partition_reader::FetchedPartition;
use super::start_offsets::{PartitionStart, StartOffsets, out_of_range_error, recreated_error};
use super::{ProbeResult, Topic, TopicClients, TopicOptions};
use crate::channel::receive_within;
use crate::kafka::client::is_recreated;
use crate::kafka::consumer::{Assignment, FetchError};
use crate::kafka::{Brokers, ReadDenied, TopicPartition};
use crate::source::{PartitionReader, Position, Source};

/// The property that limits what a compressed batch may expand to, and its default.
const BATCH_LIMIT: &str = "receive.message.max.bytes";
const DEFAULT_BATCH_LIMIT_BYTES: u64 = 100_000_000;

/// A source that reads one topic, under Kafka's own partition numbers.
pub struct TopicSource {
    partitions: BTreeMap<i32, Arc<Mutex<FetchedPartition>>>,
    clients: TopicClients,
    name: String,
    /// The topic's index among those of its source, which goes into the number of each chunk's partition.
    index: usize,
    topic_id: Option<String>,
    positions: BTreeMap<i32, Position>,
    layout: Arc<RecordLayout>,
    /// Whether any declared field comes from outside the record's value.
    wants_envelopes: bool,
    until_end: bool,
    skip_missing: bool,
    /// The most that a batch of records may expand to.
    batch_limit_bytes: u64,
    /// Whether to read the partitions that the topic gains.
    discovers_partitions: bool,
    group: Option<GroupOffsets>,
    open_transactions: OpenTransactions,
    /// Signalled by each partition's queue when it stops being empty.
    wake: Sender<()>,
    woken: Receiver<()>,
    last_error: Option<String>,
}

fn is_in_envelope(location: &FieldLocation) -> bool {
    matches!(
        location,
        FieldLocation::Key
            | FieldLocation::Header(_)
            | FieldLocation::Headers
            | FieldLocation::Timestamp
            | FieldLocation::Topic(_)
    )
}

impl TopicSource {
    pub fn open(
        brokers: &Brokers,
        topic: &Topic,
        index: usize,
        spec: &DecodeSpec,
        options: &TopicOptions<'_>,
    ) -> Result<Self> {
        let brokers = brokers.with(&topic.properties);
        let name = &topic.name;
        let (own_wake, woken) = crossbeam_channel::bounded(1);
        let wake = options.only.map_or(own_wake, |only| only.wake.clone());
        let clients = match options.only {
            Some(only) => only.clients.share(),
            None => TopicClients::new(&brokers, name)?,
        };
        let offset_reader = &clients.offset_reader;
        let StartOffsets { topic_id, partitions: starts } =
            StartOffsets::find(&brokers, offset_reader, topic, options)?;
        if options.until_end
            && let Some(answer) = clients.probe.first_answer()
        {
            warn_of_early_stops(offset_reader, name, starts.iter().map(|start| (start.partition, start.end)), &answer);
        }
        let batch_limit = brokers.properties.get(BATCH_LIMIT).and_then(|bytes| bytes.parse().ok());
        let group = match options.group {
            Some(group) => Some(GroupOffsets::start(brokers.reader(group, &[])?, name.clone())?),
            None => None,
        };
        let mut source = Self {
            partitions: BTreeMap::new(),
            clients,
            name: name.clone(),
            index,
            topic_id,
            positions: BTreeMap::new(),
            layout: RecordLayout::of_topic(spec),
            wants_envelopes: topic.reads_tombstones || spec.fields.iter().any(|field| is_in_envelope(&field.location)),
            until_end: options.until_end,
            skip_missing: options.skip_missing,
            batch_limit_bytes: batch_limit.unwrap_or(DEFAULT_BATCH_LIMIT_BYTES),
            discovers_partitions: !options.until_end && options.only.is_none(),
            group,
            open_transactions: OpenTransactions::default(),
            wake,
            woken,
            last_error: None,
        };
        for start in starts {
            source.assign(start)?;
        }
        Ok(source)
    }

    /// Receives a signal when there may be more to read.
    pub(super) fn woken(&self) -> &Receiver<()> {
        &self.woken
    }

    fn assign(&mut self, PartitionStart { partition, next, end, last_record }: PartitionStart) -> Result<()> {
        let stop = if self.until_end { end } else { i64::MAX };
        let assignment = Assignment {
            partition: TopicPartition::new(&self.name, partition),
            offsets: next..stop,
            last_read: last_record.map(|record| record.offset),
            wants_envelopes: self.wants_envelopes,
            wake: self.wake.clone(),
        };
        let position =
            Position { next, end: Some(end), backlog: next < end, empty_at: None, finished: next >= stop, last_record };
        let fetched = FetchedPartition {
            id: Origin { topic: self.index, partition }.pack(),
            queue: self.clients.consumer.assign(assignment)?,
            stop,
            position,
            layout: self.layout.clone(),
            failure: None,
        };
        self.partitions.insert(partition, Arc::new(Mutex::new(fetched)));
        self.positions.insert(partition, position);
        Ok(())
    }

    fn handle_fetch_error(&self, partition: i32, fetched: &mut FetchedPartition, failure: FetchError) -> Result<()> {
        let topic = &self.name;
        let place = TopicPartition::new(topic, partition);
        let next = fetched.position.next;
        match failure {
            FetchError::OffsetGone => {
                let reader = &self.clients.offset_reader;
                if is_recreated(self.topic_id.as_deref(), reader.topic_id(topic).as_deref()) {
                    return Err(recreated_error(topic));
                }
                let log_start = reader.offset_range(topic, partition)?.start;
                Err(out_of_range_error(topic, partition, next, log_start))
            }
            FetchError::Denied => bail!(ReadDenied(topic.clone())),
            FetchError::BadBatch { offset, .. } if self.skip_missing => {
                let offset = offset.max(next);
                tracing::warn!("continuing without offset {offset} of {place}, whose batch cannot be read");
                fetched.skip_to(offset + 1)
            }
            FetchError::BadBatch { offset, reason } => bail!(
                "cannot read {place} at offset {}: its batch is damaged, or expands to more than the limit of {} \
                 ({reason}). Either raise `{BATCH_LIMIT}` in the source's `kafka.properties`, or run with \
                 --skip-missing to go on without that batch",
                offset.max(next),
                size(self.batch_limit_bytes)
            ),
            FetchError::Unsupported(reason) => bail!("cannot read {place} at offset {next}: {reason}"),
            FetchError::Transient(reason) => {
                // During an outage that the probe has noticed, its warning speaks for all partitions.
                if self.last_error.is_none() {
                    tracing::warn!("{place}: {reason}");
                }
                Ok(())
            }
        }
    }

    /// Changes each partition's position, both where its reader has it and where the source shows it.
    fn update_positions(&mut self, mut change: impl FnMut(i32, &mut Position)) {
        for (&partition, fetched) in &self.partitions {
            let mut fetched = lock(fetched);
            change(partition, &mut fetched.position);
            self.positions.insert(partition, fetched.position);
        }
    }

    /// Updates the partitions' end offsets and idleness from the probe's latest result, if there is a new one.
    fn apply_probe_result(&mut self) -> Result<()> {
        let Some(result) = self.clients.probe.take_latest() else { return Ok(()) };
        self.clients.consumer.poll_events();
        self.clients.offset_reader.poll_events();
        let answer = match result {
            Ok(answer) => answer,
            Err(error) => {
                tracing::warn!("{error}; waiting for it");
                self.last_error = Some(error);
                self.update_positions(|_, position| position.empty_at = None);
                return Ok(());
            }
        };
        if self.last_error.take().is_some() {
            tracing::info!("the topic {} can be read again", self.name);
        }
        if is_recreated(self.topic_id.as_deref(), answer.topic_id.as_deref()) {
            return Err(recreated_error(&self.name));
        }
        if self.discovers_partitions && answer.ends.len() > self.partitions.len() {
            self.assign_new_partitions(&answer)?;
        }
        self.update_positions(|partition, position| {
            let Some(&end) = answer.ends.get(partition as usize) else { return };
            position.end = Some(end);
            position.empty_at = (position.next >= end).then_some(answer.asked_at);
        });
        if !self.until_end {
            self.open_transactions.warn_of_stalls(&self.clients.offset_reader, &self.name, &self.positions, &answer);
        }
        Ok(())
    }

    /// Starts reading the partitions that the topic has gained. If a request fails, the next answer brings a retry.
    fn assign_new_partitions(&mut self, answer: &ProbeResult) -> Result<()> {
        // This refreshes the reader's metadata, which may not have the new partitions yet.
        if self.clients.offset_reader.partition_count(&self.name).is_err() {
            return Ok(());
        }
        let Ok(log_starts) =
            self.clients.offset_reader.offsets(&self.name, answer.ends.len() as i32, Offset::Beginning)
        else {
            return Ok(());
        };
        for (next, &end) in log_starts.into_iter().zip(&answer.ends).skip(self.partitions.len()) {
            let partition = self.partitions.len() as i32;
            tracing::info!("the topic {} has gained partition {}", self.name, partition);
            self.assign(PartitionStart { partition, next, end, last_record: None })?;
        }
        Ok(())
    }
}

impl Source for TopicSource {
    fn reader(&self, partition: i32) -> Option<Box<dyn PartitionReader>> {
        Some(Box::new(self.partitions.get(&partition)?.clone()))
    }

    fn wait(&mut self, timeout: Duration) -> Result<()> {
        let _ = receive_within(&self.woken, timeout);
        Ok(())
    }

    fn refresh(&mut self) -> Result<()> {
        for (&partition, fetched) in &self.partitions {
            let mut fetched = lock(fetched);
            if let Some(failure) = fetched.failure.take() {
                self.handle_fetch_error(partition, &mut fetched, failure)?;
            }
            self.positions.insert(partition, fetched.position);
        }
        self.apply_probe_result()
    }

    fn positions(&self) -> &BTreeMap<i32, Position> {
        &self.positions
    }

    fn identity(&self) -> Option<String> {
        self.topic_id.clone()
    }

    fn locate(&self, offset: i64) -> (String, i64) {
        (self.name.clone(), offset)
    }

    fn committed(&mut self, offsets: &Offsets, last: bool) {
        let Some(group) = &self.group else { return };
        if last && self.last_error.is_none() {
            group.commit_and_wait(offsets);
        } else {
            group.commit_async(offsets);
        }
    }

    fn last_error(&self) -> Option<String> {
        self.last_error.clone()
    }
}

//! A simulated source topic. It returns records once they have been appended, in random amounts and from random
//! partitions.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use serde_json::json;
use streamhost_connectors::source::{PartitionReader, Position, Source};
use streamhost_data::Offsets;
use streamhost_data::time::{Duration, Timestamp};
use streamhost_formats::{Chunk, DecodeSpec, Envelope, Record, RecordLayout};

use super::bursts::IDLE_AFTER;
use super::case::{Case, InputRecord, TOMBSTONE};
use super::model::time_text;
use super::world::{Event, InjectedBug, START, World, WorldState};

pub struct SimulatedSource {
    consumer: Arc<Mutex<Consumer>>,
    positions: BTreeMap<i32, Position>,
}

/// What a source shares with the readers of its partitions.
struct Consumer {
    world: World,
    case: Arc<Case>,
    /// The index of the source in the case.
    source: usize,
    layout: Arc<RecordLayout>,
    positions: BTreeMap<i32, Position>,
    /// When the broker first showed each partition empty, with no record read since.
    empty_since: BTreeMap<i32, Timestamp>,
}

struct SimulatedReader {
    consumer: Arc<Mutex<Consumer>>,
    partition: i32,
}

/// The partition's end offset at this moment.
pub fn appended(records: &[InputRecord], state: &WorldState) -> i64 {
    records.iter().take_while(|record| START + record.appended_at <= state.now).count() as i64
}

impl SimulatedSource {
    pub fn open(world: &World, case: &Arc<Case>, source: usize, spec: &DecodeSpec, offsets: &Offsets) -> Self {
        let positions = (0..).zip(&case.sources[source].partitions).map(|(partition, records)| {
            let next = offsets.get(&partition).copied().unwrap_or(0);
            let end = appended(records, &world.state());
            let finished = next == records.len() as i64;
            (partition, Position { next, end: Some(end), backlog: next < end, finished, ..Position::default() })
        });
        let consumer = Consumer {
            world: world.clone(),
            case: case.clone(),
            source,
            layout: RecordLayout::of_topic(spec),
            positions: positions.collect(),
            empty_since: BTreeMap::new(),
        };
        Self { positions: consumer.positions.clone(), consumer: Arc::new(Mutex::new(consumer)) }
    }
}

impl Consumer {
    fn ask_for_ends(&mut self, state: &WorldState) {
        let asked_at =
            state.now + if state.bug == Some(InjectedBug::NoSettlingTime) { IDLE_AFTER } else { Duration::ZERO };
        for (&partition, position) in &mut self.positions {
            let end = appended(&self.case.sources[self.source].partitions[partition as usize], state);
            position.end = Some(end);
            position.empty_at = (position.next >= end).then_some(asked_at);
            if position.empty_at.is_some() {
                self.empty_since.entry(partition).or_insert(asked_at);
            }
        }
    }
}

fn value(InputRecord { id, k, n, act, time, garbled, .. }: &InputRecord) -> Vec<u8> {
    let mut bytes = json!({"id": id, "k": k, "n": n, "act": act, "t": time_text(*time)}).to_string().into_bytes();
    bytes.truncate(bytes.len() - if *garbled { 9 } else { 0 });
    bytes
}

pub fn append_record(chunk: &mut Chunk, offset: i64, record: &InputRecord) {
    let value = (record.act != TOMBSTONE).then(|| chunk.append(&value(record)));
    let key = record.k.map(|k| chunk.append(k.as_bytes()));
    chunk.records.push(Record { offset, value });
    chunk.envelopes.push(Envelope { key, timestamp_millis: Some(record.time.as_millis()), ..Envelope::default() });
}

impl PartitionReader for SimulatedReader {
    fn read(&mut self, max_records: usize) -> Result<Option<Chunk>> {
        let partition = self.partition;
        let consumer = &mut *self.consumer.lock().unwrap();
        let state = &mut *consumer.world.state();
        // The records may not have been fetched yet.
        if state.random.u8(..3) == 0 {
            return Ok(None);
        }
        let position = consumer.positions.get_mut(&partition).unwrap();
        let records = &consumer.case.sources[consumer.source].partitions[partition as usize];
        let end = appended(records, state);
        let mut chunk = Chunk::new(partition, consumer.layout.clone());
        let most = state.random.usize(1..=max_records.max(records.len() / 10));
        for record in records[..end as usize].iter().skip(position.next as usize).take(most) {
            append_record(&mut chunk, position.next, record);
            position.next += 1;
        }
        position.finished = position.next == records.len() as i64;
        position.backlog = position.next < end && state.random.u8(..4) > 0;
        state.read_to[consumer.source].insert(partition, position.next);
        if chunk.records.is_empty() {
            return Ok(None);
        }
        let last_seen_empty = position.empty_at.take();
        let first_seen_empty = consumer.empty_since.remove(&partition);
        if let (Some(first), Some(last)) = (first_seen_empty, last_seen_empty)
            && last - first >= IDLE_AFTER
        {
            state.record_event(Event::IdlePartitionWoke);
        }
        Ok(Some(chunk))
    }
}

impl Source for SimulatedSource {
    fn reader(&self, partition: i32) -> Option<Box<dyn PartitionReader>> {
        Some(Box::new(SimulatedReader { consumer: self.consumer.clone(), partition }))
    }

    fn wait(&mut self, _: Duration) -> Result<()> {
        Ok(())
    }

    fn refresh(&mut self) -> Result<()> {
        let consumer = &mut *self.consumer.lock().unwrap();
        let world = consumer.world.clone();
        let state = &mut *world.state();
        state.count_operation()?;
        state.now += Duration::from_millis(state.random.i64(0..700));
        // Sometimes the end offsets are not refreshed, so that the engine has to work with stale ones.
        if state.random.u8(..4) > 0 {
            consumer.ask_for_ends(state);
        }
        self.positions.clone_from(&consumer.positions);
        Ok(())
    }

    fn positions(&self) -> &BTreeMap<i32, Position> {
        &self.positions
    }

    fn identity(&self) -> Option<String> {
        None
    }

    fn locate(&self, offset: i64) -> (String, i64) {
        ("records".into(), offset)
    }

    fn min_unread_time(&mut self, next: i64, _: usize, _: bool) -> Result<Option<Timestamp>> {
        let consumer = self.consumer.lock().unwrap();
        let unread = &consumer.case.sources[consumer.source].partitions[0][next as usize..];
        Ok(unread.iter().map(|record| record.time).min())
    }
}

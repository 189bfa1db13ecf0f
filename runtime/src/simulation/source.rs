//! A topic that gives its records in random amounts, from partitions in a random order.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Result;
use serde_json::json;

use super::case::{Case, Record};
use super::model::time_text;
use super::world::World;
use crate::decode::{self, Chunk, Envelope, Layout, Spec};
use crate::source::{Demand, Offsets, Position, Source};
use crate::time::MILLISECOND;

pub struct Topic {
    world: World,
    case: Arc<Case>,
    layout: Arc<Layout>,
    positions: BTreeMap<i32, Position>,
}

impl Topic {
    pub fn open(world: &World, case: &Arc<Case>, spec: &Spec, offsets: &Offsets) -> Self {
        let positions = (0..).zip(&case.partitions).map(|(partition, records)| {
            let (next, end) = (offsets.get(&partition).copied().unwrap_or(0), records.len() as i64);
            (partition, Position { next, end: Some(end), backlog: next < end, empty_at: None, finished: next == end })
        });
        Self {
            world: world.clone(),
            case: case.clone(),
            layout: Layout::of_topic(spec),
            positions: positions.collect(),
        }
    }
}

fn value(Record { id, k, n, act, time, garbled }: &Record) -> Vec<u8> {
    let mut bytes = json!({"id": id, "k": k, "n": n, "act": act, "t": time_text(*time)}).to_string().into_bytes();
    bytes.truncate(bytes.len() - if *garbled { 9 } else { 0 });
    bytes
}

impl Source for Topic {
    fn read(&mut self, demand: Demand<'_>) -> Result<Vec<Chunk>> {
        let things = &mut *self.world.things();
        things.touch()?;
        things.now += things.random.i64(0..700) * MILLISECOND;
        let mut chunks = Vec::new();
        for _ in 0..things.random.usize(0..=demand.chunks + 1) {
            let Some(&partition) = things.random.choice(demand.partitions) else { break };
            let position = self.positions.get_mut(&partition).unwrap();
            let (records, mut chunk) =
                (&self.case.partitions[partition as usize], Chunk::new(partition, self.layout.clone()));
            let most = things.random.usize(1..=demand.chunk_records.max(records.len() / 10));
            for record in records[position.next as usize..].iter().take(most) {
                let value = Some(chunk.append(&value(record)));
                chunk.records.push(decode::Record { offset: position.next, value });
                chunk.envelopes.push(Envelope { timestamp: Some(record.time), ..Envelope::default() });
                position.next += 1;
            }
            position.finished = position.end == Some(position.next);
            position.backlog = !position.finished && things.random.u8(..4) > 0;
            things.read_to.insert(partition, position.next);
            chunks.extend((!chunk.records.is_empty()).then_some(chunk));
        }
        self.positions.values_mut().for_each(|position| position.empty_at = position.finished.then_some(things.now));
        Ok(chunks)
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

    fn floor(&mut self, _: usize, _: bool) -> Result<Option<i64>> {
        let unread = &self.case.partitions[0][self.positions[&0].next as usize..];
        Ok(unread.iter().map(|record| record.time).min())
    }
}

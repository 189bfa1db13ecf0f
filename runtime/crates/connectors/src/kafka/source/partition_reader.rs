//! Hands over the records that have been fetched from one partition as chunks, and keeps the partition's position.

use std::sync::{Arc, Mutex};

use anyhow::Result;
use streamhost_common::sync::lock;
use streamhost_data::RecordFingerprint;
use streamhost_formats::{Chunk, ChunkData, RecordLayout};

use crate::kafka::consumer::{FetchError, Fetched, PartitionQueue, Records};
use crate::source::{PartitionReader, Position};

/// The fetch queue of one partition, and how far it has been read.
pub struct FetchedPartition {
    /// The number that the source's user knows the partition by.
    pub id: i32,
    pub queue: PartitionQueue,
    /// The offset to stop before, which is `i64::MAX` in a run with no end.
    pub stop: i64,
    pub position: Position,
    pub layout: Arc<RecordLayout>,
    /// An error that the source has yet to deal with. Nothing is read meanwhile.
    pub failure: Option<FetchError>,
}

impl PartitionReader for Arc<Mutex<FetchedPartition>> {
    fn read(&mut self, max_records: usize) -> Result<Option<Chunk>> {
        Ok(lock(self).read(max_records))
    }
}

impl FetchedPartition {
    fn read(&mut self, max_records: usize) -> Option<Chunk> {
        let mut chunk = None;
        while chunk.is_none() && self.failure.is_none() && !self.position.finished {
            match self.queue.read(max_records)? {
                Fetched::Records(run) => chunk = Some(self.chunk_of(run)),
                Fetched::SkippedTo(_) => {}
                Fetched::End(_) => self.position.backlog = false,
                Fetched::Error(error) => self.failure = Some(error),
            }
            self.follow_queue();
        }
        chunk
    }

    /// Skips the records before `offset`.
    pub fn skip_to(&mut self, offset: i64) -> Result<()> {
        self.queue.seek(offset.min(self.stop))?;
        self.position.last_record = None;
        self.follow_queue();
        Ok(())
    }

    fn follow_queue(&mut self) {
        self.position.next = self.queue.next_offset();
        self.position.finished = self.position.next >= self.stop;
        if self.position.finished {
            self.position.backlog = false;
        }
    }

    fn chunk_of(&mut self, run: Records) -> Chunk {
        let position = &mut self.position;
        position.backlog = true;
        position.empty_at = None;
        if let Some(last) = run.records.last() {
            let earlier_highest = position.last_record.and_then(|record| record.highest_timestamp_millis);
            let fingerprint = RecordFingerprint {
                offset: last.offset,
                leader_epoch: run.leader_epoch,
                timestamp_millis: run.last_timestamp_millis,
                highest_timestamp_millis: earlier_highest.max(run.highest_timestamp_millis),
                value_hash: 0,
            };
            position.last_record = Some(fingerprint.with_value(last.value.as_ref().map(|value| run.bytes(value))));
        }
        let Records { data, records, envelopes, .. } = run;
        Chunk { data: ChunkData::Shared(data), records, envelopes, ..Chunk::new(self.id, self.layout.clone()) }
    }
}

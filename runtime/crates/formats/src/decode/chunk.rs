//! Records as a source hands them over: framed, but not yet decoded.

use std::ops::{Deref, Range};
use std::sync::Arc;

use bytes::Bytes;

use super::RecordLayout;
use crate::record_schema::ChunkSchemas;

/// Consecutive records of one partition, in one buffer.
#[derive(Clone, Debug)]
pub struct Chunk {
    pub partition: i32,
    pub layout: Arc<RecordLayout>,
    pub data: ChunkData,
    pub records: Vec<Record>,
    /// One envelope for each record. Empty if the source has no envelopes, or if no field reads them.
    pub envelopes: Vec<Envelope>,
    /// The schemas of the values, if they are Avro or Protobuf. They then take the place of `layout`.
    pub schemas: Option<Arc<ChunkSchemas>>,
}

/// The buffer that a chunk's records lie in. Other bytes, such as Kafka's framing, may lie between them.
#[derive(Clone, Debug)]
pub enum ChunkData {
    Owned(Vec<u8>),
    /// A part of a buffer that was fetched from a broker.
    Shared(Bytes),
}

impl Deref for ChunkData {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Owned(bytes) => bytes,
            Self::Shared(bytes) => bytes,
        }
    }
}

/// One record of a chunk.
#[derive(Clone, Debug)]
pub struct Record {
    pub offset: i64,
    /// The range of the value in the chunk's data, or `None` for a Kafka tombstone.
    pub value: Option<Range<u32>>,
}

/// A Kafka record's key, headers and timestamp. The ranges refer to the chunk's data.
#[derive(Clone, Debug, Default)]
pub struct Envelope {
    pub key: Option<Range<u32>>,
    /// Each header's name and value. A name need not be UTF-8.
    pub headers: Vec<(Range<u32>, Option<Range<u32>>)>,
    pub timestamp_millis: Option<i64>,
}

impl Chunk {
    pub fn new(partition: i32, layout: Arc<RecordLayout>) -> Self {
        Self {
            partition,
            layout,
            data: ChunkData::Owned(Vec::new()),
            records: Vec::new(),
            envelopes: Vec::new(),
            schemas: None,
        }
    }

    #[inline]
    pub fn bytes(&self, range: &Range<u32>) -> &[u8] {
        &self.data[range.start as usize..range.end as usize]
    }

    pub fn value(&self, record: usize) -> Option<&[u8]> {
        Some(self.bytes(self.records.get(record)?.value.as_ref()?))
    }

    /// A record's value as JSON, or why it cannot be translated. `None` for a tombstone, and if the chunk has no schemas.
    pub fn translated(&self, record: usize) -> Option<Result<Vec<u8>, String>> {
        let mut json = Vec::new();
        Some(self.schemas.as_ref()?.write_json(self.value(record)?, &mut json).map(|()| json))
    }

    /// Copies bytes into the chunk, and returns their range.
    #[inline]
    pub fn append(&mut self, bytes: &[u8]) -> Range<u32> {
        let start = self.data.len() as u32;
        match &mut self.data {
            ChunkData::Owned(data) => data.extend_from_slice(bytes),
            ChunkData::Shared(data) => self.data = ChunkData::Owned([data, bytes].concat()),
        }
        start..self.data.len() as u32
    }
}

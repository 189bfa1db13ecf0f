//! Builds and reads fetch responses with no broker, for tests and for the fuzz target.

use std::io::Write;
use std::ops::Range;

use anyhow::Result;
use kafka_protocol::messages::fetch_response::{AbortedTransaction, FetchableTopicResponse, PartitionData};
use kafka_protocol::messages::{
    ApiVersionsResponse, FetchResponse, MetadataResponse, OffsetForLeaderEpochResponse, ResponseHeader,
    SaslAuthenticateResponse, SaslHandshakeResponse,
};
use kafka_protocol::protocol::{Encodable, HeaderVersion};
use kafka_protocol::records::{Compression, Record, RecordBatchEncoder, RecordEncodeOptions, TimestampType};

use super::broker::parse_partition;
use super::record_set::{LogPosition, ReadOptions};
use crate::kafka::consumer::{FetchError, Fetched};
use crate::kafka::protocol::frame::read_response;
use crate::kafka::protocol::record_batch::{ATTRIBUTES_AT, BatchStart, HEADER_BYTES, PREFIX_BYTES};
use crate::kafka::{Isolation, Message};

/// The limit on a response, and on what one batch expands to.
pub const MAX_BYTES: usize = 1 << 20;
const CORRELATION_ID: i32 = 0;

/// How a batch's records are stored.
#[derive(Clone, Copy, Debug)]
pub enum Packing {
    Plain,
    Gzip,
    RawSnappy,
    XerialSnappy,
    Lz4,
    Zstd,
}

impl Packing {
    pub const ALL: [Self; 6] = [Self::Plain, Self::Gzip, Self::RawSnappy, Self::XerialSnappy, Self::Lz4, Self::Zstd];

    fn codec_id(self) -> u8 {
        match self {
            Self::Plain => 0,
            Self::Gzip => 1,
            Self::RawSnappy | Self::XerialSnappy => 2,
            Self::Lz4 => 3,
            Self::Zstd => 4,
        }
    }

    fn compress(self, records: &[u8]) -> Result<Vec<u8>> {
        Ok(match self {
            Self::Plain => records.to_vec(),
            Self::Gzip => {
                let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
                encoder.write_all(records)?;
                encoder.finish()?
            }
            Self::RawSnappy => snap::raw::Encoder::new().compress_vec(records)?,
            Self::XerialSnappy => {
                let mut framed = b"\x82SNAPPY\0\0\0\0\x01\0\0\0\x01".to_vec();
                for part in records.chunks(100) {
                    let block = Self::RawSnappy.compress(part)?;
                    framed.extend((block.len() as u32).to_be_bytes());
                    framed.extend(block);
                }
                framed
            }
            Self::Lz4 => {
                let mut encoder = lz4_flex::frame::FrameEncoder::new(Vec::new());
                encoder.write_all(records)?;
                encoder.finish()?
            }
            Self::Zstd => zstd::encode_all(records, 1)?,
        })
    }
}

/// A record outside any transaction, with a key and a header.
pub fn record(offset: i64, value: &[u8]) -> Record {
    Record {
        transactional: false,
        control: false,
        delete_horizon: false,
        partition_leader_epoch: 1,
        producer_id: -1,
        producer_epoch: 0,
        timestamp_type: TimestampType::Creation,
        offset,
        sequence: offset as i32,
        timestamp: 1_000 + offset,
        key: Some("key".into()),
        value: Some(value.to_vec().into()),
        headers: [("name".into(), Some("value".into()))].into(),
    }
}

pub fn transactional_record(offset: i64, producer_id: i64) -> Record {
    Record { transactional: true, producer_id, ..record(offset, b"in a transaction") }
}

pub fn marker(offset: i64, producer_id: i64, commits: bool) -> Record {
    Record {
        control: true,
        key: Some(vec![0, 0, 0, commits.into()].into()),
        ..transactional_record(offset, producer_id)
    }
}

/// Encodes records as one batch, with the `kafka-protocol` crate's own encoder.
pub fn batch(records: &[Record], packing: Packing) -> Result<Vec<u8>> {
    let mut batch = Vec::new();
    RecordBatchEncoder::encode(
        &mut batch,
        records,
        &RecordEncodeOptions { version: 2, compression: Compression::None },
    )?;
    let packed = packing.compress(&batch.split_off(HEADER_BYTES))?;
    batch.extend(packed);
    batch[ATTRIBUTES_AT + 1] |= packing.codec_id();
    let length = (batch.len() - PREFIX_BYTES) as u32;
    batch[PREFIX_BYTES - 4..PREFIX_BYTES].copy_from_slice(&length.to_be_bytes());
    repair_checksums(&mut batch);
    Ok(batch)
}

/// Gives each whole batch the checksum of its present contents.
pub fn repair_checksums(mut batches: &mut [u8]) {
    while let BatchStart::Whole(header) = BatchStart::parse(batches) {
        let (batch, rest) = batches.split_at_mut(header.size_bytes);
        let checksum = crc_fast::crc32_iscsi(&batch[ATTRIBUTES_AT..]);
        batch[ATTRIBUTES_AT - 4..ATTRIBUTES_AT].copy_from_slice(&checksum.to_be_bytes());
        batches = rest;
    }
}

/// One partition of a response, whose log is stable up to `stable_offset`.
pub fn partition(batches: Vec<u8>, stable_offset: i64) -> PartitionData {
    PartitionData::default()
        .with_high_watermark(i64::MAX)
        .with_last_stable_offset(stable_offset)
        .with_records(Some(batches.into()))
}

pub fn aborted(producer_id: i64, first_offset: i64) -> AbortedTransaction {
    AbortedTransaction::default().with_producer_id(producer_id.into()).with_first_offset(first_offset)
}

/// A whole Fetch response, as it comes from the socket.
pub fn response_frame(partition: PartitionData, version: i16) -> Result<Vec<u8>> {
    let mut body = Vec::new();
    ResponseHeader::default()
        .with_correlation_id(CORRELATION_ID)
        .encode(&mut body, FetchResponse::header_version(version))?;
    let topic = FetchableTopicResponse::default().with_partitions(vec![partition]);
    FetchResponse::default().with_responses(vec![topic]).encode(&mut body, version)?;
    Ok([&(body.len() as u32).to_be_bytes()[..], &body].concat())
}

/// The partitions of a Fetch response.
pub fn parse_frame(mut frame: &[u8], version: i16) -> Result<Vec<PartitionData>> {
    let response: FetchResponse = read_response(&mut frame, version, CORRELATION_ID, MAX_BYTES)?;
    Ok(response.responses.into_iter().flat_map(|topic| topic.partitions).collect())
}

/// Whether a frame is a response to any of the fetcher's other requests, in this version.
pub fn parses_as_other_response(frame: &[u8], version: i16) -> bool {
    read_response::<MetadataResponse>(&mut &*frame, version, CORRELATION_ID, MAX_BYTES).is_ok()
        | read_response::<OffsetForLeaderEpochResponse>(&mut &*frame, version, CORRELATION_ID, MAX_BYTES).is_ok()
        | read_response::<ApiVersionsResponse>(&mut &*frame, version, CORRELATION_ID, MAX_BYTES).is_ok()
        | read_response::<SaslHandshakeResponse>(&mut &*frame, version, CORRELATION_ID, MAX_BYTES).is_ok()
        | read_response::<SaslAuthenticateResponse>(&mut &*frame, version, CORRELATION_ID, MAX_BYTES).is_ok()
}

/// What a `read_committed` reader gets from one partition of a response.
#[derive(Debug, Default)]
pub struct Delivered {
    pub messages: Vec<Message>,
    /// Where the next fetch would start, or where reading stopped at an error.
    pub next_offset: i64,
    pub error: Option<FetchError>,
}

/// Reads these offsets of a partition, `max_records` at a time.
pub fn deliver(partition: &PartitionData, offsets: Range<i64>, max_records: usize) -> Delivered {
    let position = LogPosition { offset: offsets.start, leader_epoch: None };
    let mut delivered = Delivered { next_offset: offsets.start, ..Delivered::default() };
    let mut record_set = match parse_partition(partition, position, offsets.end, Isolation::ReadCommitted) {
        Ok(fetched) => fetched.record_set,
        Err(error) => return Delivered { error: Some(error), ..delivered },
    };
    let options = ReadOptions { offsets, wants_envelopes: true, max_expanded_bytes: MAX_BYTES };
    while !record_set.is_finished() {
        match record_set.read(max_records, &options) {
            Fetched::Records(run) => delivered.messages.extend(run.messages()),
            Fetched::SkippedTo(_) | Fetched::End(_) => {}
            Fetched::Error(error) => {
                return Delivered { next_offset: record_set.position.offset, error: Some(error), ..delivered };
            }
        }
    }
    Delivered { next_offset: record_set.end.offset, ..delivered }
}

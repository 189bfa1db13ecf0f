//! Parses Kafka's record batches, in message format 2. See <https://kafka.apache.org/documentation/#recordbatch>.

use std::ops::Range;

use bytes::Buf;
use streamhost_formats::Envelope;

use super::compression::Codec;

/// The base offset and the length, which the length does not count.
pub const PREFIX_BYTES: usize = 12;
pub const HEADER_BYTES: usize = 61;
/// The checksum covers the batch from its attributes on.
pub const ATTRIBUTES_AT: usize = 21;
const MAGIC_AT: usize = 16;

const CODEC_MASK: u16 = 0x07;
const LOG_APPEND_TIME: u16 = 0x08;
pub const TRANSACTIONAL: u16 = 0x10;
const CONTROL: u16 = 0x20;
/// The type in the key of a control record.
const ABORT_MARKER: [u8; 2] = [0, 0];

#[derive(Clone, Copy, Debug)]
pub struct BatchHeader {
    pub base_offset: i64,
    /// The offset after the batch. Compaction may have removed the batch's last records, but it keeps this offset.
    pub end_offset: i64,
    /// The size of the whole batch.
    pub size_bytes: usize,
    pub leader_epoch: Option<i32>,
    pub producer_id: i64,
    pub is_empty: bool,
    checksum: u32,
    attributes: u16,
    base_timestamp_millis: i64,
    max_timestamp_millis: i64,
}

/// What some fetched bytes start with.
pub enum BatchStart {
    Whole(BatchHeader),
    /// A broker cuts its last batch at the fetch's size limit. The size is known if the batch's prefix fitted.
    Cut {
        size_bytes: Option<usize>,
    },
    /// Message format 0 or 1, which Kafka wrote before version 0.11.
    OldFormat,
    Malformed,
}

impl BatchStart {
    pub fn parse(bytes: &[u8]) -> Self {
        let Some(mut prefix) = bytes.get(..PREFIX_BYTES) else { return Self::Cut { size_bytes: None } };
        let base_offset = prefix.get_i64();
        let Ok(length) = usize::try_from(prefix.get_i32()) else { return Self::Malformed };
        let size_bytes = PREFIX_BYTES + length;
        let Some(batch) = bytes.get(..size_bytes) else { return Self::Cut { size_bytes: Some(size_bytes) } };
        match (batch.get(MAGIC_AT), batch.get(PREFIX_BYTES..HEADER_BYTES)) {
            (Some(0 | 1), _) => Self::OldFormat,
            (Some(2), Some(fields)) => {
                BatchHeader::parse(base_offset, size_bytes, fields).map_or(Self::Malformed, Self::Whole)
            }
            _ => Self::Malformed,
        }
    }
}

impl BatchHeader {
    /// `fields` is the header after its prefix.
    fn parse(base_offset: i64, size_bytes: usize, mut fields: &[u8]) -> Option<Self> {
        let leader_epoch = Some(fields.get_i32()).filter(|epoch| *epoch >= 0);
        let _magic = fields.get_u8();
        let checksum = fields.get_u32();
        let attributes = fields.get_u16();
        let last_offset_delta = u32::try_from(fields.get_i32()).ok()?;
        let base_timestamp_millis = fields.get_i64();
        let max_timestamp_millis = fields.get_i64();
        let producer_id = fields.get_i64();
        let _producer_epoch = fields.get_i16();
        let _base_sequence = fields.get_i32();
        let is_empty = fields.get_i32() == 0;
        let end_offset = base_offset.checked_add(i64::from(last_offset_delta) + 1)?;
        Some(Self {
            base_offset,
            end_offset,
            size_bytes,
            leader_epoch,
            producer_id,
            is_empty,
            checksum,
            attributes,
            base_timestamp_millis,
            max_timestamp_millis,
        })
    }

    pub fn matches_checksum(&self, batch: &[u8]) -> bool {
        crc_fast::crc32_iscsi(&batch[ATTRIBUTES_AT..self.size_bytes]) == self.checksum
    }

    pub fn is_compressed(&self) -> bool {
        self.attributes & CODEC_MASK != 0
    }

    /// `None` if the batch is not compressed, or names a codec that is not known.
    pub fn codec(&self) -> Option<Codec> {
        Codec::from_id(self.attributes & CODEC_MASK)
    }

    pub fn is_transactional(&self) -> bool {
        self.attributes & TRANSACTIONAL != 0
    }

    pub fn is_control(&self) -> bool {
        self.attributes & CONTROL != 0
    }

    /// Whether a control batch with these records ends its producer's transaction with an abort.
    pub fn is_abort_marker(&self, records: &[u8]) -> bool {
        let key = self.record_at(records, 0).and_then(|record| record.key);
        key.and_then(|key| records[key.start as usize..key.end as usize].get(2..4)) == Some(&ABORT_MARKER)
    }

    /// Parses the record that starts at `data[at]`. Returns `None` if it is malformed.
    #[inline(always)]
    pub fn record_at(&self, data: &[u8], at: usize) -> Option<RawRecord> {
        let mut fields = Fields { data, at };
        let length = usize::try_from(fields.varint()?).ok()?;
        let end = fields.at.checked_add(length)?;
        let attributes_bytes = 1;
        let mut fields = Fields { data: data.get(..end)?, at: fields.at + attributes_bytes };
        let timestamp_delta = fields.varint()?;
        let offset = self.base_offset.checked_add(fields.varint()?)?;
        if !(self.base_offset..self.end_offset).contains(&offset) {
            return None;
        }
        let key = fields.nullable_bytes().ok()?;
        let value = fields.nullable_bytes().ok()?;
        let timestamp_millis = match self.attributes & LOG_APPEND_TIME {
            0 => self.base_timestamp_millis.wrapping_add(timestamp_delta),
            _ => self.max_timestamp_millis,
        };
        Some(RawRecord { offset, timestamp: RawTimestamp(timestamp_millis), key, value, headers_at: fields.at, end })
    }
}

/// A timestamp as a record has it: milliseconds since 1970, or -1 for none.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct RawTimestamp(i64);

impl RawTimestamp {
    pub const MIN: Self = Self(i64::MIN);

    pub fn millis(self) -> Option<i64> {
        (self.0 != -1).then_some(self.0)
    }
}

/// A record whose headers have not been parsed. The ranges and indexes refer to the bytes that it was parsed from.
pub struct RawRecord {
    pub offset: i64,
    pub timestamp: RawTimestamp,
    pub key: Option<Range<u32>>,
    pub value: Option<Range<u32>>,
    headers_at: usize,
    pub end: usize,
}

impl RawRecord {
    /// Returns `None` if the headers are malformed.
    #[inline(always)]
    pub fn envelope(&self, data: &[u8]) -> Option<Envelope> {
        let mut fields = Fields { data: &data[..self.end], at: self.headers_at };
        let mut headers = Vec::new();
        for _ in 0..fields.varint()? {
            let name = fields.nullable_bytes().ok()??;
            headers.push((name, fields.nullable_bytes().ok()?));
        }
        Some(Envelope { key: self.key.clone(), headers, timestamp_millis: self.timestamp.millis() })
    }
}

/// A cursor over the fields of a record.
struct Fields<'a> {
    data: &'a [u8],
    at: usize,
}

/// A length that is cut off, or reaches past its record.
struct BadLength;

/// An integer in LEB128, and the number of bytes that it takes.
struct Varint {
    encoded: u64,
    length: usize,
}

impl Varint {
    #[cold]
    fn long(bytes: &[u8]) -> Option<Self> {
        const MAX_BYTES: usize = 10;
        let length = 1 + bytes.iter().take(MAX_BYTES).position(|byte| *byte < 0x80)?;
        let encoded = bytes[..length].iter().rfold(0, |encoded, byte| encoded << 7 | u64::from(byte & 0x7f));
        Some(Self { encoded, length })
    }
}

impl Fields<'_> {
    /// Reads a zigzag-encoded integer. Nearly all take up to three bytes.
    #[inline(always)]
    fn varint(&mut self) -> Option<i64> {
        let first = u64::from(*self.data.get(self.at)?);
        let byte = |index: usize| self.data.get(self.at + index).map(|byte| u64::from(*byte));
        let Varint { encoded, length } = if first < 0x80 {
            Varint { encoded: first, length: 1 }
        } else if byte(1)? < 0x80 {
            Varint { encoded: first & 0x7f | byte(1)? << 7, length: 2 }
        } else if byte(2)? < 0x80 {
            Varint { encoded: first & 0x7f | (byte(1)? & 0x7f) << 7 | byte(2)? << 14, length: 3 }
        } else {
            Varint::long(&self.data[self.at..])?
        };
        self.at += length;
        Some((encoded >> 1) as i64 ^ -((encoded & 1) as i64))
    }

    /// Reads a length and skips that many bytes. A negative length stands for null.
    #[inline(always)]
    fn nullable_bytes(&mut self) -> Result<Option<Range<u32>>, BadLength> {
        let Ok(length) = usize::try_from(self.varint().ok_or(BadLength)?) else { return Ok(None) };
        let start = self.at;
        if length > self.data.len() - start {
            return Err(BadLength);
        }
        self.at += length;
        Ok(Some(start as u32..self.at as u32))
    }
}

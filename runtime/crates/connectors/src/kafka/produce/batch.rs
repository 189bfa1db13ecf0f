//! Writes a record batch of a transaction. See <https://kafka.apache.org/documentation/#recordbatch>.

use bytes::{BufMut, Bytes};
use streamhost_data::varint;

use super::coordinator::ProducerIdentity;
use crate::kafka::Outgoing;
use crate::kafka::protocol::record_batch::{ATTRIBUTES_AT, HEADER_BYTES, PREFIX_BYTES, TRANSACTIONAL};

const MAGIC: u8 = 2;
const NO_LEADER_EPOCH: i32 = -1;
/// A batch of small records ends here, so that they too are spread over the partitions. It is librdkafka's limit.
const MAX_RECORDS: i32 = 10_000;
/// The most that a record's own length takes.
const LENGTH_BYTES: usize = 5;

/// The records of one partition that have not been sent yet.
#[derive(Default)]
pub struct OpenBatch {
    /// Room for the header, and then the records. It is empty until the first record.
    bytes: Vec<u8>,
    records: i32,
    /// The size of the partition's last batch, for which the next one makes room at once.
    likely_bytes: usize,
    base_timestamp_millis: i64,
    max_timestamp_millis: i64,
}

/// A batch as it goes to the broker.
pub struct SealedBatch {
    pub bytes: Bytes,
    pub records: i32,
}

impl OpenBatch {
    pub fn is_empty(&self) -> bool {
        self.records == 0
    }

    /// Adds a record, unless the batch is full or would exceed `max_bytes`. An empty batch takes any record. Returns how many
    /// bytes the batch has grown by.
    #[inline]
    pub fn try_push(&mut self, record: &Outgoing<'_>, timestamp_millis: i64, max_bytes: usize) -> Option<usize> {
        if self.is_empty() {
            self.bytes.reserve(self.likely_bytes + self.likely_bytes / 8);
            self.bytes.resize(HEADER_BYTES, 0);
            self.base_timestamp_millis = timestamp_millis;
            self.max_timestamp_millis = timestamp_millis;
        }
        let timestamp_delta = timestamp_millis.wrapping_sub(self.base_timestamp_millis);
        let header_bytes = record
            .headers
            .iter()
            .map(|header| field_bytes(Some(header.name.as_bytes())) + field_bytes(header.value.as_deref()));
        let length = 1
            + varint::signed_bytes(timestamp_delta)
            + varint::signed_bytes(self.records.into())
            + field_bytes(record.key)
            + field_bytes(record.value)
            + varint::signed_bytes(record.headers.len() as i64)
            + header_bytes.sum::<usize>();
        let start = self.bytes.len();
        let is_full = self.records == MAX_RECORDS || start + LENGTH_BYTES + length > max_bytes;
        if is_full && !self.is_empty() {
            return None;
        }

        let out = &mut self.bytes;
        varint::write_signed(length as i64, out);
        // A record's attributes are unused.
        out.push(0);
        varint::write_signed(timestamp_delta, out);
        varint::write_signed(self.records.into(), out);
        put_field(record.key, out);
        put_field(record.value, out);
        varint::write_signed(record.headers.len() as i64, out);
        for header in record.headers {
            put_field(Some(header.name.as_bytes()), out);
            put_field(header.value.as_deref(), out);
        }
        self.records += 1;
        self.max_timestamp_millis = self.max_timestamp_millis.max(timestamp_millis);
        Some(self.bytes.len() - start)
    }

    /// Fills in the header of a batch that has records, and leaves this one empty. `base_sequence` is the number of its
    /// first record.
    pub fn seal(&mut self, producer: ProducerIdentity, base_sequence: i32) -> SealedBatch {
        let Self { mut bytes, records, base_timestamp_millis, max_timestamp_millis, .. } = std::mem::take(self);
        self.likely_bytes = bytes.len();
        let length = bytes.len() - PREFIX_BYTES;
        let mut fields = &mut bytes[ATTRIBUTES_AT..];
        fields.put_u16(TRANSACTIONAL);
        fields.put_i32(records - 1);
        fields.put_i64(base_timestamp_millis);
        fields.put_i64(max_timestamp_millis);
        fields.put_i64(producer.id.0);
        fields.put_i16(producer.epoch);
        fields.put_i32(base_sequence);
        fields.put_i32(records);

        let checksum = crc_fast::crc32_iscsi(&bytes[ATTRIBUTES_AT..]);
        let mut fields = &mut bytes[..ATTRIBUTES_AT];
        // The broker fills in the base offset.
        fields.put_i64(0);
        fields.put_i32(length as i32);
        fields.put_i32(NO_LEADER_EPOCH);
        fields.put_u8(MAGIC);
        fields.put_u32(checksum);
        SealedBatch { bytes: bytes.into(), records }
    }
}

#[inline(always)]
fn field_bytes(field: Option<&[u8]>) -> usize {
    field.map_or(1, |bytes| varint::signed_bytes(bytes.len() as i64) + bytes.len())
}

/// A null has the length -1.
#[inline(always)]
fn put_field(field: Option<&[u8]>, out: &mut Vec<u8>) {
    varint::write_signed(field.map_or(-1, |bytes| bytes.len() as i64), out);
    out.extend_from_slice(field.unwrap_or_default());
}

#[cfg(test)]
mod tests {
    use kafka_protocol::records::RecordBatchDecoder;

    use super::*;
    use crate::kafka::Header;

    #[test]
    fn another_decoder_reads_what_was_pushed() {
        let long = vec![7; 20_000];
        let headers = [Header { name: "h".into(), value: None }];
        let mut batch = OpenBatch::default();
        let first = Outgoing { key: Some(b"k"), value: Some(&long), ..Outgoing::default() };
        assert!(batch.try_push(&first, 5_000, 100).is_some());
        let second = Outgoing { headers: &headers, ..Outgoing::default() };
        assert!(batch.try_push(&second, 1_000, 100).is_none());
        assert!(batch.try_push(&second, 1_000, 30_000).is_some());

        let mut bytes = batch.seal(ProducerIdentity { id: 9.into(), epoch: 2 }, 40).bytes;
        let records = RecordBatchDecoder::decode(&mut bytes).unwrap().records;
        let [first, second] = &records[..] else { panic!("{records:?}") };
        assert_eq!((first.key.as_deref(), first.value.as_deref()), (Some(&b"k"[..]), Some(&long[..])));
        assert_eq!((&second.key, &second.value, second.headers.len()), (&None, &None, 1));
        assert_eq!((first.timestamp, second.timestamp, second.sequence), (5_000, 1_000, 41));
        assert_eq!((first.transactional, first.producer_id, first.producer_epoch), (true, 9, 2));
    }
}

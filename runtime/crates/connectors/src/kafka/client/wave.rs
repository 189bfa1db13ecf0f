//! Counts the records that a producer has queued since it was last flushed.

use super::KeyValue;

/// librdkafka's defaults for `batch.size` and `batch.num.messages`. A wave does not shrink with those properties,
/// because it takes a round trip.
const BATCH_BYTES: usize = 1_000_000;
const BATCH_RECORDS: usize = 10_000;
/// More than the framing of a record in a batch takes.
const RECORD_OVERHEAD_BYTES: usize = 16;

/// As many records as fit in some number of Kafka batches.
pub struct Wave {
    max_records: usize,
    max_bytes: usize,
    records: usize,
    bytes: usize,
}

impl Default for Wave {
    fn default() -> Self {
        Self::new(1)
    }
}

impl Wave {
    pub fn new(batches: usize) -> Self {
        Self { max_records: batches * BATCH_RECORDS, max_bytes: batches * BATCH_BYTES, records: 0, bytes: 0 }
    }

    /// Adds as many of these records as fit, and returns how many that is. An empty wave takes a record of any size.
    pub fn admit(&mut self, records: &[KeyValue<'_>]) -> usize {
        for (index, KeyValue { key, value }) in records.iter().enumerate() {
            let bytes = self.bytes + key.map_or(0, <[u8]>::len) + value.map_or(0, <[u8]>::len) + RECORD_OVERHEAD_BYTES;
            if self.records > 0 && (self.records + 1 >= self.max_records || bytes >= self.max_bytes) {
                return index;
            }
            self.records += 1;
            self.bytes = bytes;
        }
        records.len()
    }

    pub fn restart(&mut self) {
        self.records = 0;
        self.bytes = 0;
    }
}

//! Walks the record batches that one fetch returned for one partition.
//!
//! Batches are opened a **block** at a time. A block of uncompressed batches is a slice of the fetched buffer, and a
//! block of compressed ones is a new buffer. The records that are delivered point into their block.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use bytes::Bytes;
use streamhost_data::cache;
use streamhost_formats::Record;

use crate::kafka::consumer::{FetchError, Fetched, Records};
use crate::kafka::protocol::record_batch::{BatchHeader, BatchStart, HEADER_BYTES, RawTimestamp};
use crate::source::CHUNK_BYTES;

/// No more batches join a block of this size, so that it is still in the processor's cache when it is decoded.
const BLOCK_BYTES: usize = 256 << 10;
/// How many records ahead the walk prefetches.
const PREFETCH_RECORDS: usize = 3;

/// A place in a partition's log.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LogPosition {
    pub offset: i64,
    /// The leader epoch of the batch that was fetched just before `offset`, if one was.
    pub leader_epoch: Option<i32>,
}

impl LogPosition {
    fn advance_past(&mut self, batch: &BatchHeader) {
        if batch.end_offset >= self.offset {
            *self = Self { offset: batch.end_offset, leader_epoch: batch.leader_epoch };
        }
    }
}

/// An entry in a fetch response's list of aborted transactions.
#[derive(Clone, Copy)]
pub struct AbortedTransaction {
    pub producer_id: i64,
    pub first_offset: i64,
}

/// Which records to deliver, and how.
pub struct ReadOptions {
    pub offsets: Range<i64>,
    pub wants_envelopes: bool,
    /// The most that one compressed batch may expand to.
    pub max_expanded_bytes: usize,
}

pub struct RecordSet {
    /// The whole batches that have not been opened.
    unopened: Bytes,
    block: Block,
    aborted: AbortedTransactions,
    /// How far the set has been read.
    pub position: LogPosition,
    /// The position after the last whole batch, from which the next fetch continues.
    pub end: LogPosition,
    /// The size of the batch at `end`, if the response had its beginning.
    pub next_batch_bytes: Option<usize>,
    fetched_bytes: usize,
}

/// Batches of one leader epoch that have been checked and decompressed.
#[derive(Default)]
struct Block {
    data: Bytes,
    batches: VecDeque<OpenBatch>,
    is_decompressed: bool,
}

struct OpenBatch {
    header: BatchHeader,
    /// The range of the unread records in the block's data. It is empty for a marker or an aborted batch.
    unread: Range<usize>,
}

/// Tells which batches belong to aborted transactions, as the batches go by in order.
struct AbortedTransactions {
    /// The transactions that have not begun yet, with the earliest last.
    ahead: Vec<AbortedTransaction>,
    /// The producers that are inside an aborted transaction.
    open: BTreeSet<i64>,
}

impl AbortedTransactions {
    /// Whether a batch is kept from the reader, because it is a marker or was aborted.
    fn hides(&mut self, batch: &BatchHeader, records: &[u8]) -> bool {
        while let Some(begun) = self.ahead.pop_if(|next| next.first_offset < batch.end_offset) {
            self.open.insert(begun.producer_id);
        }
        if batch.is_control() && batch.is_abort_marker(records) {
            self.open.remove(&batch.producer_id);
        }
        batch.is_control() || (batch.is_transactional() && self.open.contains(&batch.producer_id))
    }
}

fn bad_batch(offset: i64, reason: impl Into<String>) -> FetchError {
    FetchError::BadBatch { offset, reason: reason.into() }
}

impl RecordSet {
    /// Finds the whole batches in `data`, which was fetched from `position`. It leaves out those from the offset
    /// `readable_end` on, which may belong to an open transaction, and those from the offset `stop` on, which nobody wants.
    ///
    /// A batch that cannot be parsed is an error only if it comes first. Otherwise the next fetch starts with it.
    pub fn new(
        data: Bytes,
        position: LogPosition,
        readable_end: i64,
        stop: i64,
        mut aborted: Vec<AbortedTransaction>,
    ) -> Result<Self, FetchError> {
        let mut end = position;
        let mut whole_bytes = 0;
        let next_batch_bytes = loop {
            match BatchStart::parse(&data[whole_bytes..]) {
                BatchStart::Whole(batch) if batch.base_offset >= readable_end => break Some(batch.size_bytes),
                BatchStart::Whole(batch) if batch.base_offset >= stop => {
                    // Compaction may have removed the batches just before `stop`.
                    end.offset = end.offset.max(stop);
                    break None;
                }
                BatchStart::Whole(batch) => {
                    whole_bytes += batch.size_bytes;
                    end.advance_past(&batch);
                }
                BatchStart::Cut { size_bytes } => break size_bytes,
                _ if end.offset > position.offset => break None,
                BatchStart::OldFormat => {
                    return Err(FetchError::Unsupported("a log has the message format of Kafka before 0.11".into()));
                }
                BatchStart::Malformed => return Err(bad_batch(position.offset, "its header is malformed")),
            }
        };
        // Redpanda sends the list unsorted.
        aborted.sort_unstable_by_key(|transaction| std::cmp::Reverse(transaction.first_offset));
        Ok(Self {
            unopened: data.slice(..whole_bytes),
            block: Block::default(),
            aborted: AbortedTransactions { ahead: aborted, open: BTreeSet::new() },
            position,
            end,
            next_batch_bytes,
            fetched_bytes: data.len(),
        })
    }

    pub fn is_finished(&self) -> bool {
        self.unopened.is_empty() && self.block.batches.is_empty()
    }

    /// The memory that the set keeps in use.
    pub fn size_bytes(&self) -> usize {
        self.fetched_bytes + if self.block.is_decompressed { self.block.data.len() } else { 0 }
    }

    /// Delivers the next records of the current block. If it has none to deliver, says how far the position has moved.
    pub fn read(&mut self, max_records: usize, options: &ReadOptions) -> Fetched {
        if self.block.batches.is_empty()
            && let Err(error) = self.open_block(options)
        {
            return Fetched::Error(error);
        }
        let mut run = Records::default();
        let outcome = self.walk(max_records, options, &mut run);
        match outcome {
            // The next call meets the same error again.
            _ if !run.records.is_empty() => Fetched::Records(run),
            Ok(()) => Fetched::SkippedTo(self.position.offset),
            Err(error) => Fetched::Error(error),
        }
    }

    /// Opens the next batches. One that is damaged ends the block before it, and is an error when it comes first.
    fn open_block(&mut self, options: &ReadOptions) -> Result<(), FetchError> {
        let mut batches = VecDeque::<OpenBatch>::new();
        let mut decompressed = Vec::new();
        // Whether the block's records are compressed, once it has any.
        let mut is_compressed = None;
        let mut at = 0;
        while at.max(decompressed.len()) < BLOCK_BYTES
            && let BatchStart::Whole(header) = BatchStart::parse(&self.unopened[at..])
        {
            let has_other_epoch = batches.front().is_some_and(|first| first.header.leader_epoch != header.leader_epoch);
            let has_other_buffer = !header.is_control() && is_compressed == Some(!header.is_compressed());
            if has_other_epoch || has_other_buffer {
                break;
            }
            match self.open_batch(&header, at, options, &mut decompressed) {
                Ok(unread) => {
                    if !unread.is_empty() {
                        is_compressed = Some(header.is_compressed());
                    }
                    batches.push_back(OpenBatch { header, unread });
                }
                Err(error) if batches.is_empty() => return Err(error),
                Err(_) => break,
            }
            at += header.size_bytes;
        }
        let in_place = self.unopened.split_to(at);
        let is_decompressed = is_compressed == Some(true);
        let data = if is_decompressed { decompressed.into() } else { in_place };
        self.block = Block { data, batches, is_decompressed };
        Ok(())
    }

    /// Checks the batch at `self.unopened[at]`, and returns the range of its records: in `decompressed` if the batch is
    /// compressed, and otherwise in `self.unopened`.
    fn open_batch(
        &mut self,
        header: &BatchHeader,
        at: usize,
        options: &ReadOptions,
        decompressed: &mut Vec<u8>,
    ) -> Result<Range<usize>, FetchError> {
        if !header.matches_checksum(&self.unopened[at..]) {
            return Err(bad_batch(header.base_offset, "its checksum is wrong"));
        }
        let records = at + HEADER_BYTES..at + header.size_bytes;
        let bytes = &self.unopened[records.clone()];
        if self.aborted.hides(header, bytes) || header.is_empty || header.end_offset <= options.offsets.start {
            return Ok(0..0);
        }
        if !header.is_compressed() {
            return Ok(records);
        }
        let codec = header.codec().ok_or_else(|| FetchError::Unsupported("a batch has an unknown codec".into()))?;
        let start = decompressed.len();
        if let Err(error) = codec.decompress(bytes, options.max_expanded_bytes, decompressed) {
            decompressed.truncate(start);
            return Err(bad_batch(header.base_offset, format!("{codec:?}: {error:#}")));
        }
        Ok(start..decompressed.len())
    }

    /// Adds the block's next records to `run`.
    fn walk(&mut self, max_records: usize, options: &ReadOptions, run: &mut Records) -> Result<(), FetchError> {
        let Block { data, batches, .. } = &mut self.block;
        // The run's buffer starts at its first record, so that the buffer's length is a fair measure of the run.
        let base = batches.iter().find(|batch| !batch.unread.is_empty()).map_or(0, |batch| batch.unread.start);
        let mut end = base;
        let mut outcome = Ok(());
        while let Some(batch) = batches.front_mut() {
            run.leader_epoch = batch.header.leader_epoch;
            if !batch.unread.is_empty() {
                let walk = if options.wants_envelopes { OpenBatch::walk::<true> } else { OpenBatch::walk::<false> };
                let bytes = &data[base..batch.unread.end];
                outcome = walk(batch, bytes, base, &mut self.position, max_records, options, run);
                end = batch.unread.start;
                if !batch.unread.is_empty() {
                    break;
                }
            }
            self.position.advance_past(&batch.header);
            batches.pop_front();
        }
        run.data = data.slice(base..end);
        outcome
    }
}

impl OpenBatch {
    /// Adds records to `run` until the batch ends or the run is full. This is the fetcher's per-record loop.
    ///
    /// `bytes` is the block's data from the index `base` to the end of this batch.
    #[inline(never)]
    fn walk<const WANTS_ENVELOPES: bool>(
        &mut self,
        bytes: &[u8],
        base: usize,
        position: &mut LogPosition,
        max_records: usize,
        options: &ReadOptions,
        run: &mut Records,
    ) -> Result<(), FetchError> {
        let header = self.header;
        let Range { start: first_wanted, end: stop } = options.offsets;
        let offsets = (header.end_offset - header.base_offset) as usize;
        run.records.reserve(offsets.min(self.unread.len()).min(max_records - run.records.len()));
        let mut at = self.unread.start - base;
        let mut next_offset = position.offset;
        let mut is_malformed = false;
        let records_before = run.records.len();
        let mut last_timestamp = RawTimestamp::MIN;
        let mut highest_timestamp = RawTimestamp::MIN;
        while at < bytes.len() && run.records.len() < max_records && at < CHUNK_BYTES {
            let Some(record) = header.record_at(bytes, at) else {
                is_malformed = true;
                break;
            };
            // Each record's place is known only once the one before is read. Records of one size let it be guessed.
            cache::prefetch(bytes, record.end + PREFETCH_RECORDS * (record.end - at));
            if record.offset >= next_offset.max(first_wanted) && record.offset < stop {
                if WANTS_ENVELOPES {
                    let Some(envelope) = record.envelope(bytes) else {
                        is_malformed = true;
                        break;
                    };
                    run.envelopes.push(envelope);
                }
                run.records.push(Record { offset: record.offset, value: record.value });
                last_timestamp = record.timestamp;
                highest_timestamp = highest_timestamp.max(record.timestamp);
            }
            next_offset = next_offset.max(record.offset + 1);
            at = record.end;
        }
        if run.records.len() > records_before {
            run.last_timestamp_millis = last_timestamp.millis();
            run.highest_timestamp_millis = run.highest_timestamp_millis.max(highest_timestamp.millis());
        }
        self.unread.start = base + at;
        if next_offset > position.offset {
            *position = LogPosition { offset: next_offset, leader_epoch: header.leader_epoch };
        }
        if is_malformed { Err(bad_batch(next_offset.max(header.base_offset), "a record is malformed")) } else { Ok(()) }
    }
}

//! One side's rows that wait for partners, indexed by key.
//!
//! Rows are kept in buckets of event time that are as wide as the wait. A search therefore looks in at most two
//! buckets, and rows expire a whole bucket at a time.
//!
//! Within a bucket, a key's rows form a list in order of time. One entry maps the key to the list's length. Each row
//! has an entry of its own, under the key and its position, so adding a row costs the same however long the list is.

use streamhost_data::Stamp;
use streamhost_data::row::take;
use streamhost_data::time::{Duration, Timestamp};
use streamhost_state::{KeyHash, Slot, StateTable, Store};

use super::Wait;
use super::row::JoinRow;
use crate::time_queue::{decode_stamp, encode_stamp};

const MIN_BUCKET_WIDTH: Duration = Duration::from_secs(1);

pub struct RowBuffer {
    space: u8,
    wait: Wait,
    /// Scratch space for an entry's key.
    entry_key: Vec<u8>,
    /// Scratch space for an entry's value.
    entry_value: Vec<u8>,
}

/// How a search for partners goes on after it has visited a row.
pub enum Search {
    Continue,
    /// The row is marked as matched first.
    MarkAndContinue,
    Stop,
}

/// Where a row is in a buffer.
pub struct RowAddress<'a> {
    pub bucket: i64,
    pub entry_key: &'a [u8],
    pub shard: u8,
}

/// A [`RowAddress`] that outlives the search, with the side whose buffer it is in.
#[derive(Clone)]
pub struct OwnedAddress {
    pub side: usize,
    bucket: i64,
    entry_key: Vec<u8>,
    shard: u8,
}

impl RowAddress<'_> {
    pub fn on_side(&self, side: usize) -> OwnedAddress {
        OwnedAddress { side, bucket: self.bucket, entry_key: self.entry_key.into(), shard: self.shard }
    }
}

/// The value of a row's entry: a byte for `is_matched`, the stamp, and the values.
pub struct BufferedRow<'a> {
    pub is_matched: bool,
    pub stamp: Stamp,
    pub values: &'a [u8],
}

impl<'a> BufferedRow<'a> {
    #[inline]
    fn decode(mut bytes: &'a [u8]) -> Option<Self> {
        let is_matched = *bytes.split_off_first()? != 0;
        let stamp = decode_stamp(&mut bytes);
        Some(Self { is_matched, stamp, values: bytes })
    }

    #[inline]
    fn encode(&self, out: &mut Vec<u8>) {
        out.clear();
        out.push(self.is_matched.into());
        encode_stamp(&self.stamp, out);
        out.extend_from_slice(self.values);
    }
}

impl RowBuffer {
    pub fn new(space: u8, wait: Wait) -> Self {
        Self { space, wait, entry_key: Vec::new(), entry_value: Vec::new() }
    }

    /// Adds a row that is no earlier than any other in the buffer.
    pub fn add(&mut self, store: &mut Store, row: &JoinRow<'_>, is_matched: bool) -> RowAddress<'_> {
        let bucket = self.bucket_of(row.stamp.time);
        let table = store.table(self.slot(bucket));
        let position = lengthen_list(table, row);
        let hash = self.set_entry_key(row, position);
        BufferedRow { is_matched, stamp: row.stamp, values: row.values }.encode(&mut self.entry_value);
        table.insert(hash, &self.entry_key, &self.entry_value);
        RowAddress { bucket, entry_key: &self.entry_key, shard: row.shard }
    }

    pub fn get<'a>(&self, store: &'a Store, address: &RowAddress<'_>) -> Option<BufferedRow<'a>> {
        let hash = KeyHash::with_shard(address.shard, address.entry_key);
        BufferedRow::decode(store.get(self.slot(address.bucket))?.get(hash, address.entry_key)?)
    }

    pub fn mark_matched(&mut self, store: &mut Store, address: &OwnedAddress) {
        let Some(table) = store.get_mut(self.slot(address.bucket)) else { return };
        if let Some(entry) = table.find(KeyHash::with_shard(address.shard, &address.entry_key), &address.entry_key) {
            self.mark_entry(table, entry);
        }
    }

    #[inline]
    fn mark_entry(&mut self, table: &mut StateTable, entry: usize) {
        if let Some(row) = BufferedRow::decode(table.value(entry)).filter(|row| !row.is_matched) {
            BufferedRow { is_matched: true, ..row }.encode(&mut self.entry_value);
            table.set_value(entry, &self.entry_value);
        }
    }

    /// Visits the rows that have the key of `row` and are still waiting at its time, newest first.
    pub fn visit_waiting_rows(
        &mut self,
        store: &mut Store,
        row: &JoinRow<'_>,
        mut visit: impl FnMut(&BufferedRow<'_>, RowAddress<'_>) -> Search,
    ) {
        if !row.can_match {
            return;
        }
        let earliest = self.wait.earliest_waiting(row.stamp.time);
        for bucket in (self.bucket_of(earliest)..=self.bucket_of(row.stamp.time)).rev() {
            let Some(table) = store.get_mut(self.slot(bucket)) else { continue };
            for position in (0..list_length(table, row)).rev() {
                let hash = self.set_entry_key(row, position);
                let Some(entry) = table.find(hash, &self.entry_key) else { continue };
                let Some(partner) = BufferedRow::decode(table.value(entry)) else { continue };
                if partner.stamp.time < earliest {
                    return;
                }
                match visit(&partner, RowAddress { bucket, entry_key: &self.entry_key, shard: row.shard }) {
                    Search::MarkAndContinue if !partner.is_matched => self.mark_entry(table, entry),
                    Search::MarkAndContinue | Search::Continue => {}
                    Search::Stop => return,
                }
            }
        }
    }

    /// Copies the rows that [`Self::visit_waiting_rows`] may visit for `row`, unless `to` has them already.
    pub fn copy_waiting_rows(&mut self, row: &JoinRow<'_>, from: &Store, to: &mut Store) {
        let earliest = self.wait.earliest_waiting(row.stamp.time);
        for bucket in self.bucket_of(earliest)..=self.bucket_of(row.stamp.time) {
            let Some(table) = from.get(self.slot(bucket)) else { continue };
            let copy = to.table(self.slot(bucket));
            let length = list_length(table, row);
            if length == 0 || list_length(copy, row) > 0 {
                continue;
            }
            copy.insert(KeyHash::with_shard(row.shard, row.key), row.key, &length.to_be_bytes());
            for position in 0..length {
                let hash = self.set_entry_key(row, position);
                if let Some(value) = table.get(hash, &self.entry_key) {
                    copy.insert(hash, &self.entry_key, value);
                }
            }
        }
    }

    /// Drops the buckets in which every row's wait ended before `watermark`.
    pub fn expire(&self, store: &mut Store, watermark: Timestamp) {
        let first_needed = self.bucket_of(self.wait.earliest_waiting(watermark));
        store.take_before(self.space, first_needed, drop);
    }

    fn bucket_of(&self, time: Timestamp) -> i64 {
        match self.wait {
            Wait::For(wait) => time.as_micros().div_euclid(wait.max(MIN_BUCKET_WIDTH).as_micros()),
            Wait::Forever => 0,
        }
    }

    fn slot(&self, bucket: i64) -> Slot {
        Slot { space: self.space, at: bucket }
    }

    /// Writes the key of the entry at a position in the list of a row's key, and returns its hash.
    #[inline]
    fn set_entry_key(&mut self, row: &JoinRow<'_>, position: u32) -> KeyHash {
        self.entry_key.clear();
        self.entry_key.extend_from_slice(row.key);
        self.entry_key.extend_from_slice(&position.to_be_bytes());
        KeyHash::with_shard(row.shard, &self.entry_key)
    }
}

/// Counts one more row with the key of `row`, and returns its position.
#[inline]
fn lengthen_list(bucket: &mut StateTable, row: &JoinRow<'_>) -> u32 {
    let hash = KeyHash::with_shard(row.shard, row.key);
    let entry = bucket.find(hash, row.key).unwrap_or_else(|| bucket.insert(hash, row.key, &0u32.to_be_bytes()));
    let position = take(&mut bucket.value(entry)).map_or(0, u32::from_be_bytes);
    bucket.set_value(entry, &(position + 1).to_be_bytes());
    position
}

/// The number of rows in a bucket that have the key of `row`.
#[inline]
fn list_length(bucket: &StateTable, row: &JoinRow<'_>) -> u32 {
    let length = bucket.get(KeyHash::with_shard(row.shard, row.key), row.key);
    length.and_then(|mut bytes| take(&mut bytes)).map_or(0, u32::from_be_bytes)
}

//! A change to the table of partners, and that table. Checkpoints store these encodings.

use streamhost_data::row::{self, read_blob, write_blob};
use streamhost_data::time::Timestamp;
use streamhost_data::{Stamp, Value};
use streamhost_state::{KeyHash, Slot, StateTable, Store};

use crate::time_queue::{decode_stamp, encode_stamp};

/// Maps a key to its newest partner's stamp and values.
const PARTNERS: Slot = Slot { space: 0, at: 0 };

/// In a queue, an update is encoded as `applies_at`, its stamp, a byte for `is_deletion`, its key as a blob, and its values.
pub struct Update<'a> {
    /// Its own time, or the watermark if it came later than that.
    pub applies_at: Timestamp,
    pub stamp: Stamp,
    pub is_deletion: bool,
    pub key: &'a [u8],
    /// The encoded columns that go into the output.
    pub values: &'a [u8],
}

impl<'a> Update<'a> {
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.clear();
        row::encode(Value::Integer(self.applies_at.as_micros()), out);
        encode_stamp(&self.stamp, out);
        out.push(self.is_deletion.into());
        write_blob(self.key, out);
        out.extend_from_slice(self.values);
    }

    pub fn decode(mut bytes: &'a [u8]) -> Option<Self> {
        let applies_at = Timestamp::from_micros(row::decode_integer(&mut bytes)?);
        let stamp = decode_stamp(&mut bytes);
        let is_deletion = *bytes.split_off_first()? != 0;
        let key = read_blob(&mut bytes)?;
        Some(Self { applies_at, stamp, is_deletion, key, values: bytes })
    }
}

/// Each key's newest partner.
pub struct Partners<'a> {
    table: &'a mut StateTable,
    /// For early results, the real table. `table` is then a scratch one, in which an empty value marks a removed key.
    real_table: Option<&'a StateTable>,
    are_timed: bool,
    scratch: Vec<u8>,
}

impl<'a> Partners<'a> {
    pub fn new(store: &'a mut Store, are_timed: bool) -> Self {
        Self { table: store.table(PARTNERS), real_table: None, are_timed, scratch: Vec::new() }
    }

    /// Starts from the partners of `real`, and writes only to `scratch`.
    pub fn on_top_of(real: &'a Store, scratch: &'a mut Store) -> Self {
        Self { real_table: real.get(PARTNERS), ..Self::new(scratch, true) }
    }

    /// The encoded columns of a key's partner.
    #[inline]
    pub fn values_of(&self, hash: KeyHash, key: &[u8]) -> Option<&[u8]> {
        let mut stored = self.stored(hash, key)?;
        decode_stamp(&mut stored);
        Some(stored)
    }

    /// Applies an update, unless its key has a newer partner.
    pub fn apply(&mut self, update: &Update<'_>) {
        let hash = KeyHash::of(update.key);
        if self
            .stored(hash, update.key)
            .is_some_and(|mut stored| self.is_newer(&decode_stamp(&mut stored), &update.stamp))
        {
            return;
        }
        self.scratch.clear();
        if !update.is_deletion {
            encode_stamp(&update.stamp, &mut self.scratch);
            self.scratch.extend_from_slice(update.values);
        } else if self.real_table.is_none() {
            return self.table.delete(hash, update.key);
        }
        self.table.put(hash, update.key, &self.scratch);
    }

    #[inline]
    fn stored(&self, hash: KeyHash, key: &[u8]) -> Option<&[u8]> {
        self.table.get(hash, key).or_else(|| self.real_table?.get(hash, key)).filter(|stored| !stored.is_empty())
    }

    /// Without event times, only the order within a partition is known. The tombstones of a batch come after its other
    /// rows, so even that order must be checked.
    fn is_newer(&self, stored: &Stamp, new: &Stamp) -> bool {
        if self.are_timed {
            (stored.time, stored.partition, stored.offset) > (new.time, new.partition, new.offset)
        } else {
            stored.partition == new.partition && stored.offset > new.offset
        }
    }
}

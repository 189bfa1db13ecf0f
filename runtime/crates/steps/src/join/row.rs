//! The items in a join's queues: rows that wait for their turn, and timers. Checkpoints store these encodings.

use streamhost_data::row::{self, read_blob, write_blob};
use streamhost_data::time::Timestamp;
use streamhost_data::{Stamp, Value};

use super::buffer::RowAddress;
use super::{LEFT, RIGHT};
use crate::time_queue::{Item, decode_stamp, encode_stamp};

/// A row of either side. It is encoded as its stamp, a byte for its side, a byte for `can_match`, its key as a blob,
/// and its values.
pub struct JoinRow<'a> {
    pub stamp: Stamp,
    pub side: usize,
    /// False if the key has a null in it.
    pub can_match: bool,
    pub key: &'a [u8],
    pub shard: u8,
    /// The encoded columns that go into the output.
    pub values: &'a [u8],
    /// False once it is known that no later row will pair with this one. It is not encoded.
    pub may_be_sought: bool,
}

impl<'a> JoinRow<'a> {
    /// Writes all that comes before the values.
    #[inline]
    pub fn encode_header(stamp: &Stamp, side: usize, can_match: bool, key: &[u8], out: &mut Vec<u8>) {
        encode_stamp(stamp, out);
        out.push(side as u8);
        out.push(can_match.into());
        write_blob(key, out);
    }

    #[inline]
    pub fn decode(Item { mut bytes, shard }: Item<'a>) -> Option<Self> {
        let stamp = decode_stamp(&mut bytes);
        let side = decode_side(&mut bytes)?;
        let can_match = *bytes.split_off_first()? != 0;
        let key = read_blob(&mut bytes)?;
        Some(Self { stamp, side, can_match, key, shard, values: bytes, may_be_sought: true })
    }
}

/// Marks the end of a buffered row's wait. It is encoded as its time, its side, and the row's bucket and entry key.
pub struct Timer<'a> {
    pub time: Timestamp,
    pub side: usize,
    pub address: RowAddress<'a>,
}

impl<'a> Timer<'a> {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(32 + self.address.entry_key.len());
        row::encode(Value::Integer(self.time.as_micros()), &mut bytes);
        bytes.push(self.side as u8);
        row::encode(Value::Integer(self.address.bucket), &mut bytes);
        bytes.extend_from_slice(self.address.entry_key);
        bytes
    }

    pub fn decode(Item { mut bytes, shard }: Item<'a>) -> Option<Self> {
        let time = Timestamp::from_micros(row::decode_integer(&mut bytes)?);
        let side = decode_side(&mut bytes)?;
        let bucket = row::decode_integer(&mut bytes)?;
        Some(Self { time, side, address: RowAddress { bucket, entry_key: bytes, shard } })
    }
}

fn decode_side(bytes: &mut &[u8]) -> Option<usize> {
    Some(usize::from(*bytes.split_off_first()?)).filter(|side| [LEFT, RIGHT].contains(side))
}

//! The stable hash that sends a key to its shard.

use streamhost_data::Packed;
use xxhash_rust::xxh3::xxh3_64;

/// The number of shards into which keys are hashed.
pub(crate) const SHARDS: usize = 256;

/// XXH3 of an encoded key. Bits 32 to 39, which hash tables do not use, are the key's shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeyHash(pub u64);

impl KeyHash {
    #[inline(always)]
    pub fn of(key: &[u8]) -> Self {
        Self(xxh3_64(key))
    }

    /// Hashes every key. This is a separate pass because hashing a key just after writing it stalls on those writes.
    pub fn of_each(keys: &Packed) -> Vec<Self> {
        let mut start = 0;
        keys.ends
            .iter()
            .map(|end| Self::of(&keys.data[std::mem::replace(&mut start, *end as usize)..*end as usize]))
            .collect()
    }

    /// The hash of `key` with its shard overridden, for an entry that must stay on the same worker as another key.
    #[inline]
    pub fn with_shard(shard: u8, key: &[u8]) -> Self {
        Self(xxh3_64(key) & !(0xff << 32) | u64::from(shard) << 32)
    }

    #[inline]
    pub fn shard(self) -> u8 {
        (self.0 >> 32) as u8
    }

    /// The index of the worker that owns this key. Each worker owns a contiguous range of shards.
    #[inline]
    pub fn owner(self, workers: usize) -> usize {
        (usize::from(self.shard()) * workers) / SHARDS
    }
}

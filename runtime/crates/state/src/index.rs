//! Finds the number of an entry by the hash of its key, with open addressing and linear probing.
//!
//! A bucket holds half of the hash beside the number. A lookup in a large table therefore misses the cache once, where a
//! Swiss table misses it twice, and growing reads nothing but the buckets, in order.

use streamhost_data::cache;

const MIN_BUCKETS: usize = 8;
/// An index of up to this many buckets is kept sparse. Each extra probe is a branch that the processor mispredicts.
const MAX_SPARSE_BUCKETS: usize = 1 << 15;

/// How many numbers fit in this many buckets.
#[inline(always)]
fn capacity_of(buckets: usize) -> usize {
    if buckets <= MAX_SPARSE_BUCKETS { buckets / 8 * 3 } else { buckets / 4 * 3 }
}

/// Maps hashes to numbers below `u32::MAX`. Several numbers may have one hash, and the caller tells them apart.
#[derive(Clone, Default)]
pub struct HashIndex {
    /// Empty, or a power of two in length and at most three quarters full.
    buckets: Vec<Bucket>,
    len: usize,
}

#[derive(Clone, Copy, PartialEq)]
struct Bucket {
    /// The low half of the hash.
    tag: u32,
    number: u32,
}

const EMPTY: Bucket = Bucket { tag: 0, number: u32::MAX };

impl Bucket {
    #[inline(always)]
    fn is_empty(self) -> bool {
        self.number == EMPTY.number
    }
}

impl HashIndex {
    pub fn with_capacity(entries: usize) -> Self {
        let mut index = Self::default();
        index.reserve(entries);
        index
    }

    #[inline(always)]
    fn mask(&self) -> usize {
        self.buckets.len().wrapping_sub(1)
    }

    /// The position of the first bucket with this hash whose number `is_match` accepts.
    #[inline(always)]
    fn position(&self, hash: u64, mut is_match: impl FnMut(usize) -> bool) -> Option<usize> {
        let tag = hash as u32;
        let mut at = tag as usize & self.mask();
        loop {
            let bucket = *self.buckets.get(at).filter(|bucket| !bucket.is_empty())?;
            if bucket.tag == tag && is_match(bucket.number as usize) {
                return Some(at);
            }
            at = (at + 1) & self.mask();
        }
    }

    /// The first number with this hash that `is_match` accepts.
    #[inline(always)]
    pub fn find(&self, hash: u64, is_match: impl FnMut(usize) -> bool) -> Option<usize> {
        self.position(hash, is_match).map(|at| self.buckets[at].number as usize)
    }

    /// Reads the bucket at which a search for this hash starts, which brings it into the processor's cache.
    #[inline(always)]
    pub fn touch(&self, hash: u64) -> u32 {
        self.buckets.get(hash as u32 as usize & self.mask()).map_or(0, |bucket| bucket.tag)
    }

    /// Like [`Self::touch`], but does not wait for the bucket.
    #[inline(always)]
    pub fn prefetch(&self, hash: u64) {
        cache::prefetch(&self.buckets, hash as u32 as usize & self.mask());
    }

    #[inline(always)]
    pub fn insert(&mut self, hash: u64, number: usize) {
        self.reserve(1);
        self.place(Bucket { tag: hash as u32, number: number as u32 });
        self.len += 1;
    }

    #[inline(always)]
    fn place(&mut self, bucket: Bucket) {
        let mut at = bucket.tag as usize & self.mask();
        while !self.buckets[at].is_empty() {
            at = (at + 1) & self.mask();
        }
        self.buckets[at] = bucket;
    }

    /// Makes room for this many more numbers.
    #[inline(always)]
    pub fn reserve(&mut self, additional: usize) {
        if self.len + additional > capacity_of(self.buckets.len()) {
            self.grow(self.len + additional);
        }
    }

    #[inline(never)]
    fn grow(&mut self, capacity: usize) {
        let mut buckets = MIN_BUCKETS;
        while capacity_of(buckets) < capacity {
            buckets *= 2;
        }
        for bucket in std::mem::replace(&mut self.buckets, vec![EMPTY; buckets]) {
            if !bucket.is_empty() {
                self.place(bucket);
            }
        }
    }

    /// Gives another number to the entry that has this hash and number.
    pub fn renumber(&mut self, hash: u64, from: usize, to: usize) {
        if let Some(at) = self.position(hash, |number| number == from) {
            self.buckets[at].number = to as u32;
        }
    }

    pub fn remove(&mut self, hash: u64, number: usize) {
        let Some(mut hole) = self.position(hash, |found| found == number) else { return };
        let mask = self.mask();
        // Each later bucket of the run moves into the hole, unless that would put it before its own first position.
        let mut at = (hole + 1) & mask;
        while !self.buckets[at].is_empty() {
            let displacement = at.wrapping_sub(self.buckets[at].tag as usize) & mask;
            if displacement >= at.wrapping_sub(hole) & mask {
                self.buckets[hole] = self.buckets[at];
                hole = at;
            }
            at = (at + 1) & mask;
        }
        self.buckets[hole] = EMPTY;
        self.len -= 1;
    }

    pub fn memory_bytes(&self) -> usize {
        size_of_val(self.buckets.as_slice())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn agrees_with_a_map_although_hashes_collide_and_runs_wrap_around() {
        for seed in 0..50 {
            let mut random = fastrand::Rng::with_seed(seed);
            let hashes: Vec<_> = (0..100).map(|_| random.u64(..40).wrapping_sub(20)).collect();
            let mut index = HashIndex::default();
            let mut model = BTreeMap::new();
            for _ in 0..1_000 {
                let number = random.usize(..hashes.len());
                match model.remove(&number) {
                    Some(hash) => index.remove(hash, number),
                    None => {
                        model.insert(number, hashes[number]);
                        index.insert(hashes[number], number);
                    }
                }
                for (number, hash) in hashes.iter().enumerate() {
                    assert_eq!(index.find(*hash, |found| found == number).is_some(), model.contains_key(&number));
                }
            }
        }
    }
}

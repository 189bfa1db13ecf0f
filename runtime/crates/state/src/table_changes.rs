//! What has happened to a table since a checkpoint last saved it.

use streamhost_data::{Bits, row};

#[derive(Clone, Default)]
pub struct TableChanges {
    /// The numbers of the entries that were inserted or updated.
    pub written: Bits,
    /// The keys that were removed, each as its shard followed by the key with its length.
    removed: Vec<u8>,
}

pub struct RemovedKey<'a> {
    pub shard: u8,
    pub key: &'a [u8],
}

impl TableChanges {
    pub fn is_empty(&self) -> bool {
        self.written.0.is_empty() && self.removed.is_empty()
    }

    /// Records the removal of the entry with the number `entry`, which the entry with the number `last` takes over.
    pub fn record_removal(&mut self, removed: RemovedKey<'_>, entry: usize, last: usize) {
        self.removed.push(removed.shard);
        row::write_blob(removed.key, &mut self.removed);
        if self.written.get(last) {
            self.written.set(entry)
        } else {
            self.written.unset(entry)
        }
        self.written.unset(last);
    }

    pub fn removed_bytes(&self) -> usize {
        self.removed.len()
    }

    pub fn removed_keys(&self) -> impl Iterator<Item = RemovedKey<'_>> {
        let mut rest = self.removed.as_slice();
        std::iter::from_fn(move || {
            Some(RemovedKey { shard: *rest.split_off_first()?, key: row::read_blob(&mut rest)? })
        })
    }
}

//! Which topics to read, and from where.

use std::collections::BTreeMap;

use crossbeam_channel::Sender;
use indexmap::IndexMap;
use streamhost_data::time::Timestamp;
use streamhost_data::{Offsets, RecordFingerprint};

use super::TopicClients;

/// The topic or topics of a source, as the manifest gives them.
#[derive(Clone, PartialEq)]
pub struct Topic {
    /// One topic's name, or several names in order, separated by commas.
    pub name: String,
    pub start: Start,
    pub properties: IndexMap<String, String>,
    /// Whether the key and the timestamp of a tombstone are needed.
    pub reads_tombstones: bool,
}

impl Topic {
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.name.split(',')
    }
}

/// Where reading starts when there is no checkpoint.
#[derive(Clone, Copy, PartialEq)]
pub enum Start {
    Earliest,
    Latest,
    Time(Timestamp),
}

/// How one run reads its topics.
#[derive(Default)]
pub struct TopicOptions<'a> {
    /// The consumer group that lag tools watch, if offsets are to be committed to one.
    pub group: Option<&'a str>,
    /// A checkpoint's offsets, and the id that the topic had then.
    pub resume: Option<(&'a Offsets, Option<&'a str>)>,
    /// The last record that the checkpoint had read of each partition.
    pub last_records: Option<&'a BTreeMap<i32, RecordFingerprint>>,
    /// Whether to stop at the end offsets that the partitions have on opening.
    pub until_end: bool,
    /// Whether to continue past records that were deleted, truncated or cannot be decompressed, instead of failing.
    pub skip_missing: bool,
    /// The only partition to read, for a task of a cluster.
    pub only: Option<SinglePartition<'a>>,
}

/// One partition, which is read with clients that the readers of the topic's other partitions share.
#[derive(Clone, Copy)]
pub struct SinglePartition<'a> {
    pub partition: i32,
    pub clients: &'a TopicClients,
    /// Signalled when the partition may have more to read.
    pub wake: &'a Sender<()>,
}

//! A batch of rows, stored by column, and the metadata that the host keeps for each row.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::runs::Runs;
use crate::time::Timestamp;
use crate::{BatchLimits, Column};

/// What the host knows about a row. Plugins cannot change it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stamp {
    /// Event time.
    pub time: Timestamp,
    /// The watermark of the row's partition when the row arrived.
    pub watermark: Timestamp,
    /// The row's [`Origin`] as a number. It is negative for a row derived from many records, such as a window's result.
    pub partition: i32,
    pub offset: i64,
}

/// A partition of a topic, or a file. Stamps, watermarks and checkpoints pack it into one number.
#[derive(Clone, Copy)]
pub struct Origin {
    /// Within a source, the topic's index among that source's topics, sorted by name. In a stamp, the number that the
    /// topic has among those of all sources.
    pub topic: usize,
    pub partition: i32,
}

impl Origin {
    const TOPIC_STRIDE: i32 = 1_000_000;
    /// How many topics fit in the packed number.
    pub const MAX_TOPICS: usize = (i32::MAX / Self::TOPIC_STRIDE) as usize;

    /// Unpacks a number that [`Self::pack`] made.
    #[inline]
    pub fn unpack(number: i32) -> Self {
        Self { topic: (number / Self::TOPIC_STRIDE).unsigned_abs() as usize, partition: number % Self::TOPIC_STRIDE }
    }

    #[inline]
    pub fn pack(self) -> i32 {
        self.topic as i32 * Self::TOPIC_STRIDE + self.partition
    }
}

impl Stamp {
    /// The stamp of a row that does not come from a single record.
    #[inline]
    pub fn derived(time: Timestamp) -> Self {
        Self { time, watermark: Timestamp::MIN, partition: -1, offset: -1 }
    }
}

/// What rows mean to the steps and sinks that get them. All rows of a batch are of one kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum RowKind {
    #[default]
    Final,
    /// An early result: what the row would be if the input ended now. It may later change or be retracted.
    Early,
    /// Cancels an early result that is no longer valid.
    Retraction,
    /// A final row that says that its key has been deleted, as a tombstone does. Its other columns may be null.
    Deletion,
}

impl RowKind {
    /// Whether the rows come once, and not again at each trigger.
    #[inline]
    pub fn is_final(self) -> bool {
        matches!(self, Self::Final | Self::Deletion)
    }
}

/// Rows stored by column. Every column has one value for each stamp. Columns are shared, so a clone is cheap.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Batch {
    pub columns: Vec<Arc<Column>>,
    pub stamps: Arc<Vec<Stamp>>,
    pub kind: RowKind,
}

impl Batch {
    pub fn new(columns: Vec<impl Into<Column>>, stamps: Vec<Stamp>, kind: RowKind) -> Self {
        let columns = columns.into_iter().map(|column| Arc::new(column.into())).collect();
        Self { columns, stamps: Arc::new(stamps), kind }
    }

    /// Iterates over the rows of several batches, each as its batch and its index in that batch.
    pub fn rows<'a>(batches: impl IntoIterator<Item = &'a Self>) -> impl Iterator<Item = (&'a Self, usize)> {
        batches.into_iter().flat_map(|batch| (0..batch.len()).map(move |row| (batch, row)))
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.stamps.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.stamps.is_empty()
    }

    /// The given rows, in the given order.
    pub fn gather(&self, rows: &[u32]) -> Self {
        // With no early exit, the comparisons are vectorized.
        let is_identity =
            rows.len() == self.len() && (0..).zip(rows).fold(true, |all, (index, row)| all & (index == *row));
        if is_identity {
            return self.clone();
        }
        if let Some(runs) = Runs::of(rows) {
            let columns: Vec<_> = self.columns.iter().map(|column| runs.gather_column(column)).collect();
            return Self::new(columns, runs.gather_values(&self.stamps), self.kind);
        }
        let columns: Vec<_> = self.columns.iter().map(|column| column.gather(rows)).collect();
        let stamps = rows.iter().map(|&row| self.stamps[row as usize]).collect();
        Self::new(columns, stamps, self.kind)
    }

    /// The rows for which `keep` holds.
    pub fn filter(&self, mut keep: impl FnMut(usize) -> bool) -> Self {
        let rows: Vec<u32> = (0..self.len() as u32).filter(|&row| keep(row as usize)).collect();
        self.gather(&rows)
    }

    /// All rows but the given ones, which may be in any order.
    pub fn without(&self, rows: &[u32]) -> Self {
        if rows.is_empty() {
            return self.clone();
        }
        let mut is_kept = vec![true; self.len()];
        for &row in rows {
            is_kept[row as usize] = false;
        }
        self.filter(|row| is_kept[row])
    }

    /// The given columns, in the given order.
    pub fn select(&self, columns: &[usize]) -> Self {
        let columns = columns.iter().map(|&column| self.columns[column].clone()).collect();
        Self { columns, stamps: self.stamps.clone(), kind: self.kind }
    }

    /// Lazily splits the rows into batches of about [`super::BATCH_BYTES`] each.
    pub fn split(&self) -> impl Iterator<Item = Self> {
        BatchLimits::BY_BYTES.runs(self.len(), |row| self.row_bytes(row)).map(|run| {
            let rows: Vec<u32> = run.map(|row| row as u32).collect();
            self.gather(&rows)
        })
    }

    #[inline]
    fn row_bytes(&self, row: usize) -> usize {
        size_of::<Stamp>() + self.columns.iter().map(|column| column.row_bytes(row)).sum::<usize>()
    }

    pub fn size_bytes(&self) -> usize {
        self.len() * size_of::<Stamp>() + self.columns.iter().map(|column| column.size_bytes()).sum::<usize>()
    }
}

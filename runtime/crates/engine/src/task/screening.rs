//! The shuffle of a step that only drops rows, such as `dedupe`, within one process.
//!
//! The rows stay with the worker that has them, as in a semi-join. The owner of each key only looks at the key, and
//! says whether to drop its row. The rows are then not copied, and reach the next step in whole batches, which
//! pre-aggregate better.

use std::sync::Mutex;

use streamhost_common::sync::lock;
use streamhost_data::Batch;
use streamhost_steps::ShuffleBatch;

/// A batch whose keys are being screened by their owners. All workers share it.
pub struct Screening {
    pub node: usize,
    /// The worker that has the rows in its cache, and so should pass on those that are kept.
    pub origin: usize,
    pub shuffled: ShuffleBatch,
    /// For each worker, the numbers of the rows whose keys it owns.
    pub rows_by_owner: Vec<Vec<u32>>,
    dropped_rows: Mutex<Vec<u32>>,
}

impl Screening {
    pub fn new(node: usize, origin: usize, shuffled: ShuffleBatch, rows_by_owner: Vec<Vec<u32>>) -> Self {
        Self { node, origin, shuffled, rows_by_owner, dropped_rows: Mutex::default() }
    }

    pub fn drop_rows(&self, rows: Vec<u32>) {
        lock(&self.dropped_rows).extend(rows);
    }

    /// Call this once every owner has screened its keys.
    pub fn kept_rows(&self) -> Batch {
        self.shuffled.batch.without(&lock(&self.dropped_rows))
    }
}

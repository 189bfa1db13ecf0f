//! Cuts chunks into pieces that are small enough to process at once.
//!
//! A transform may make thousands of rows from one record, and a checkpoint can be cut only between two records. So a
//! worker starts with a few records at a time, and takes more for as long as they make little output. Shuffled rows,
//! and the rows that a watermark releases from state, are paced in the same way.

use std::ops::Range;
use std::sync::Arc;

use streamhost_formats::Chunk;
use streamhost_plan::Plan;
use streamhost_steps::StepSpec;

const FIRST_PIECE_RECORDS: usize = 8;
/// About how much one worker's steps may emit for one piece.
const PIECE_OUTPUT_BYTES: usize = 8 << 20;

/// Consecutive records of a chunk. It is never empty.
#[derive(Clone)]
pub struct Piece {
    pub chunk: Arc<Chunk>,
    /// The indexes of the records.
    pub records: Range<usize>,
}

/// How many records go into the next piece.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct PieceSize(usize);

impl Piece {
    pub fn whole(chunk: Chunk) -> Self {
        Self { records: 0..chunk.records.len(), chunk: Arc::new(chunk) }
    }

    /// Cuts the piece down to `size`, and returns the rest, if there is any.
    pub fn split_off(&mut self, size: PieceSize) -> Option<Self> {
        let rest = self.records.start + size.0..self.records.end;
        if rest.is_empty() {
            return None;
        }
        self.records.end = rest.start;
        Some(Self { chunk: self.chunk.clone(), records: rest })
    }

    pub fn first_offset(&self) -> i64 {
        self.chunk.records[self.records.start].offset
    }

    /// The piece's share of its chunk's size.
    pub fn size_bytes(&self) -> usize {
        self.chunk.data.len() * self.records.len() / self.chunk.records.len()
    }
}

impl Default for PieceSize {
    fn default() -> Self {
        Self(FIRST_PIECE_RECORDS)
    }
}

impl PieceSize {
    /// The first size for the stages after a shuffle. It is small only if one of their steps may multiply rows.
    pub fn after_shuffle(plan: &Plan) -> Self {
        let may_multiply = plan
            .nodes
            .iter()
            .any(|node| node.stage > 0 && matches!(node.op, StepSpec::Transform(_) | StepSpec::Explode(_)));
        if may_multiply { Self::default() } else { Self(usize::MAX) }
    }

    pub fn records(self) -> usize {
        self.0
    }

    /// Learns from a piece of this many records, for which the steps emitted this many bytes. The size falls at once,
    /// but grows only to four times a size that has been tried.
    pub fn adapt(&mut self, records: usize, emitted_bytes: usize) {
        let affordable = records * PIECE_OUTPUT_BYTES / emitted_bytes.max(1);
        self.0 = affordable.clamp(1, self.0.max(4 * records));
    }

    /// Like [`Self::adapt`], for a piece that had an unknown number of records below `limit`. The size cannot grow.
    pub fn shrink(&mut self, limit: usize, emitted_bytes: usize) {
        if emitted_bytes > PIECE_OUTPUT_BYTES {
            self.adapt(limit, emitted_bytes);
        }
    }
}

//! Builds a join's output rows from their encoded halves, in batches of bounded size.

use streamhost_data::row::decode_row;
use streamhost_data::{Batch, ColumnBuilder, RowKind, Schema, Stamp};

use super::{JoinSpec, LEFT};
use crate::STATE_BATCH_BOUNDS;
use crate::context::Downstream;

/// A batch of joined rows, while it is built.
pub struct JoinedRows {
    schema: Schema,
    left_columns: usize,
    kind: RowKind,
    columns: Vec<ColumnBuilder>,
    stamps: Vec<Stamp>,
    bytes: usize,
}

impl JoinedRows {
    pub fn new(spec: &JoinSpec, kind: RowKind) -> Self {
        Self {
            schema: spec.joined.clone(),
            left_columns: spec.sides[LEFT].columns.len(),
            kind,
            columns: spec.joined.column_builders(),
            stamps: Vec::new(),
            bytes: 0,
        }
    }

    /// Adds a row. An empty half gives nulls.
    #[inline]
    pub fn push(&mut self, stamp: Stamp, left: &[u8], right: &[u8]) {
        let (left_columns, right_columns) = self.columns.split_at_mut(self.left_columns);
        decode_row(left, left_columns);
        decode_row(right, right_columns);
        self.stamps.push(stamp);
        self.bytes += left.len() + right.len();
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.stamps.len() >= STATE_BATCH_BOUNDS.rows || self.bytes >= STATE_BATCH_BOUNDS.bytes
    }

    pub fn take(&mut self) -> Batch {
        self.bytes = 0;
        let columns = std::mem::replace(&mut self.columns, self.schema.column_builders());
        Batch::new(columns, std::mem::take(&mut self.stamps), self.kind)
    }

    /// The left side's columns of a batch that was taken.
    pub fn left_half(&self, joined: &Batch) -> Batch {
        joined.select(&Vec::from_iter(0..self.left_columns))
    }
}

/// Emits a batch whenever one is full. Call [`Self::flush`] after the last row.
pub struct JoinOutput<'a> {
    rows: JoinedRows,
    /// Whether the output has the right side's columns, which that of an anti join has not.
    has_right_half: bool,
    out: Downstream<'a>,
}

impl<'a> JoinOutput<'a> {
    pub fn new(spec: &JoinSpec, kind: RowKind, out: Downstream<'a>) -> Self {
        Self { rows: JoinedRows::new(spec, kind), has_right_half: spec.emits_pairs(), out }
    }

    #[inline]
    pub fn pair(&mut self, stamp: Stamp, left: &[u8], right: &[u8]) {
        self.rows.push(stamp, left, right);
        if self.rows.is_full() {
            self.flush();
        }
    }

    /// Emits pairs that have met the join's condition, unless this is an anti join.
    pub fn tested_pairs(&mut self, pairs: Batch) {
        if self.has_right_half {
            self.out.send(pairs);
        }
    }

    /// Adds a row of one side, with nulls in the other side's columns.
    pub fn unmatched(&mut self, stamp: Stamp, side: usize, values: &[u8]) {
        if side == LEFT { self.pair(stamp, values, &[]) } else { self.pair(stamp, &[], values) }
    }

    pub fn flush(&mut self) {
        if self.rows.stamps.is_empty() {
            return;
        }
        let joined = self.rows.take();
        self.out.send(if self.has_right_half { joined } else { self.rows.left_half(&joined) });
    }
}

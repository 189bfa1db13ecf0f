//! The cells of the records that have been read, but not yet converted.

use super::cell::Cell;

/// A block's records are still in the processor's cache when their cells are converted.
pub const BLOCK_RECORDS: usize = 128;

pub struct Block {
    /// A column of cells for each field that has a path.
    pub columns: Vec<[Cell; BLOCK_RECORDS]>,
    /// How many rows of the columns are complete.
    pub records: usize,
    /// The text of the cells that do not lie in the chunk.
    pub scratch: Vec<u8>,
}

impl Block {
    pub fn new(fields: usize) -> Self {
        Self { columns: vec![[Cell::Missing; BLOCK_RECORDS]; fields], records: 0, scratch: Vec::new() }
    }

    /// The cells of the record that is being read: one for each field that has a path, in the spec's order.
    #[inline(always)]
    pub fn cells(&mut self) -> impl Iterator<Item = &mut Cell> {
        let row = self.records % BLOCK_RECORDS;
        self.columns.iter_mut().map(move |column| &mut column[row])
    }

    /// One of [`Self::cells`].
    #[inline(always)]
    pub fn cell(&mut self, column: usize) -> &mut Cell {
        &mut self.columns[column][self.records % BLOCK_RECORDS]
    }

    /// Gives the record that is being read the cells that were written ahead in `row`.
    #[inline]
    pub fn move_up(&mut self, row: usize) {
        if row != self.records {
            for column in &mut self.columns {
                column[self.records] = column[row];
            }
        }
    }
}

/// Some of a block's records, by their indexes.
#[derive(Clone, Copy)]
pub struct RecordMask([bool; BLOCK_RECORDS]);

impl Default for RecordMask {
    fn default() -> Self {
        Self([false; BLOCK_RECORDS])
    }
}

impl RecordMask {
    #[inline(always)]
    pub fn set(&mut self, index: usize, is_included: bool) {
        self.0[index % BLOCK_RECORDS] = is_included;
    }

    #[inline(always)]
    pub fn contains(&self, index: usize) -> bool {
        self.0[index % BLOCK_RECORDS]
    }

    pub fn count(&self) -> usize {
        self.0.iter().map(|is_included| u8::from(*is_included)).sum::<u8>().into()
    }
}

//! A row in, any number of rows out.

use super::row::{self, ReadRow, Returned, Row, fields};
use crate::Result;
use crate::raw::{Batch, Builder, Output, Rejection};

/// Takes what a function returns. Rows are copied at once, so they may borrow from anything.
pub struct Emitter {
    builder: Builder,
    /// The index of the input row in hand.
    pub(super) row: u32,
    parents: Vec<u32>,
    rejections: Vec<Rejection>,
}

impl Emitter {
    #[inline]
    pub(super) fn new<Out: Row>(capacity: usize) -> Self {
        Self {
            builder: Builder::new(&fields::<Out>(), capacity),
            row: 0,
            parents: Vec::with_capacity(capacity),
            rejections: Vec::new(),
        }
    }

    /// Returns whether the input row was accepted.
    #[inline]
    pub fn emit(&mut self, returned: impl Returned) -> bool {
        match returned.rows() {
            Ok(rows) => {
                self.write(rows);
                true
            }
            Err(reason) => {
                self.reject(reason);
                false
            }
        }
    }

    /// Takes what a timer's function returns. A firing has no row to reject, so its error fails the call.
    #[inline]
    pub fn emit_fired<Out: Row>(&mut self, returned: impl Returned<Row = Out>) -> Result<()> {
        self.write(returned.rows()?);
        Ok(())
    }

    #[inline(always)]
    fn write(&mut self, rows: &[impl Row]) {
        for output in rows {
            row::write(output, &mut self.builder);
            self.parents.push(self.row);
        }
    }

    pub(super) fn reject(&mut self, reason: String) {
        self.rejections.push(Rejection { row: self.row, reason });
    }

    /// The number of output rows so far.
    #[inline]
    pub(super) fn emitted(&self) -> usize {
        self.parents.len()
    }

    #[inline]
    pub(super) fn finish(self) -> Output {
        Output { rows: self.builder.finish(), parents: self.parents, rejections: self.rejections }
    }
}

/// Calls `each` for every row that can be read. Its error fails the whole batch.
#[inline]
pub fn run<'batch, In: ReadRow<'batch>, Out: Row>(
    batch: &'batch Batch,
    mut each: impl FnMut(In, &mut Emitter) -> Result<()>,
) -> Result<Output> {
    let columns = batch.readers(&fields::<In>())?;
    let read = row::reader(&columns);
    let mut emitter = Emitter::new::<Out>(batch.rows as usize);
    for index in 0..batch.rows {
        emitter.row = index;
        match read(index as usize) {
            Ok(input) => each(input, &mut emitter)?,
            Err(reason) => emitter.reject(reason),
        }
    }
    Ok(emitter.finish())
}

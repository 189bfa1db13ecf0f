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
    /// Returns whether the input row was accepted.
    #[inline]
    pub fn emit(&mut self, returned: impl Returned) -> bool {
        match returned.rows() {
            Ok(rows) => {
                for output in rows {
                    row::write(output, &mut self.builder);
                    self.parents.push(self.row);
                }
                true
            }
            Err(reason) => {
                self.reject(reason);
                false
            }
        }
    }

    fn reject(&mut self, reason: String) {
        self.rejections.push(Rejection { row: self.row, reason });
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
    let capacity = batch.rows as usize;
    let mut emitter = Emitter {
        builder: Builder::new(&fields::<Out>(), capacity),
        row: 0,
        parents: Vec::with_capacity(capacity),
        rejections: Vec::new(),
    };
    for index in 0..batch.rows {
        emitter.row = index;
        match read(index as usize) {
            Ok(input) => each(input, &mut emitter)?,
            Err(reason) => emitter.reject(reason),
        }
    }
    Ok(Output { rows: emitter.builder.finish(), parents: emitter.parents, rejections: emitter.rejections })
}

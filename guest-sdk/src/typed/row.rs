//! Structs as rows, and what a plugin's function may return.

use std::fmt::Display;

use super::cell::Cell;
use crate::raw::{Builder, ColumnType, Field, Reader};

/// A struct whose fields are columns. Get it with `#[derive(Row)]`; it is not meant to be implemented by hand.
#[diagnostic::on_unimplemented(message = "`{Self}` is not a row", note = "add `#[derive(Row)]` to the struct")]
pub trait Row {
    #[doc(hidden)]
    const COLUMNS: &'static [(&'static str, ColumnType)];
    /// For each column, its scale if it is a decimal.
    #[doc(hidden)]
    const SCALES: &'static [Option<u8>];

    /// Writes each field, and leaves ending the row to the caller.
    #[doc(hidden)]
    fn write_cells(&self, builder: &mut Builder);
}

#[diagnostic::on_unimplemented(message = "`{Self}` is not a row", note = "add `#[derive(Row)]` to the struct")]
pub trait ReadRow<'batch>: Row + Sized {
    /// A function that reads a row. Its error is the index of a column that is null and may not be.
    fn reader(columns: &[Reader<'batch>]) -> impl Fn(usize) -> Result<Self, usize>;
}

#[inline(always)]
pub fn write_cell(builder: &mut Builder, index: usize, cell: &impl Cell) {
    cell.write(builder, index);
}

pub(super) fn fields<R: Row>() -> Vec<Field> {
    R::COLUMNS.iter().map(|&(name, column_type)| Field::new(name, column_type)).collect()
}

/// A function that reads a row. Its error is the reason to reject the row.
#[inline(always)]
pub(super) fn reader<'batch, R: ReadRow<'batch>>(columns: &[Reader<'batch>]) -> impl Fn(usize) -> Result<R, String> {
    let read = R::reader(columns);
    move |row| read(row).map_err(|index| unexpected_null(R::COLUMNS[index].0))
}

#[cold]
fn unexpected_null(column: &str) -> String {
    format!("expected a value in column `{column}`, found null; use an Option for that field to accept nulls")
}

#[inline]
pub(super) fn write(row: &impl Row, builder: &mut Builder) {
    row.write_cells(builder);
    builder.end_row();
}

#[diagnostic::on_unimplemented(
    message = "a plugin cannot return `{Self}`",
    note = "return a struct with `#[derive(Row)]`, an Option or Vec of one, or a Result of these"
)]
pub trait Returned {
    type Row: Row;
    const CAN_REJECT: bool = false;

    /// The rows to emit, or the reason to reject the input.
    fn rows(&self) -> Result<&[Self::Row], String>;
}

#[diagnostic::do_not_recommend]
impl<R: Row> Returned for R {
    type Row = R;

    #[inline]
    fn rows(&self) -> Result<&[R], String> {
        Ok(std::slice::from_ref(self))
    }
}

impl<R: Row> Returned for Option<R> {
    type Row = R;

    #[inline]
    fn rows(&self) -> Result<&[R], String> {
        Ok(self.as_slice())
    }
}

impl<R: Row> Returned for Vec<R> {
    type Row = R;

    #[inline]
    fn rows(&self) -> Result<&[R], String> {
        Ok(self)
    }
}

impl<T: Returned, E: Display> Returned for Result<T, E> {
    type Row = T::Row;
    const CAN_REJECT: bool = true;

    #[inline]
    fn rows(&self) -> Result<&[T::Row], String> {
        // The alternate form makes anyhow list the causes too.
        self.as_ref().map_err(|error| format!("{error:#}"))?.rows()
    }
}

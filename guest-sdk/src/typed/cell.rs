//! The Rust types that a row's fields may have.

use crate::raw::{Builder, ColumnType, Reader, Value, View};
use crate::{Decimal, Time};

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be a field of a row",
    note = "use &str, String, i64, f64, Decimal<SCALE>, bool, Time, &[u8], Vec<u8>, or an Option of one of these"
)]
pub trait Cell {
    const TYPE: ColumnType;
    /// The scale of a decimal, whose column is text.
    const SCALE: Option<u8> = None;

    /// Appends the value to the column with this index.
    fn write(&self, builder: &mut Builder, index: usize);
}

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be a field of a row",
    note = "use &str, String, i64, f64, Decimal<SCALE>, bool, Time, &[u8], Vec<u8>, or an Option of one of these"
)]
pub trait ReadCell<'batch>: Sized {
    /// A function from a row to its value, or to `None` for a null that `Self` cannot hold. The column must have the
    /// cell's type, which is matched here once, and not again for each row.
    fn reader(column: Reader<'batch>) -> impl Fn(usize) -> Option<Self>;
}

#[inline(always)]
fn write_optional(cell: Option<&impl Cell>, builder: &mut Builder, index: usize) {
    match cell {
        Some(cell) => cell.write(builder, index),
        None => builder.push_value(index, Value::Null),
    }
}

macro_rules! cells {
    ($($type:ty $(where $life:lifetime)?: $variant:ident, |$cell:ident| $borrow:expr, |$values:ident, $row:ident| $read:expr;)*) => {$(
        impl<$($life)?> Cell for $type {
            const TYPE: ColumnType = ColumnType::$variant;

            #[inline(always)]
            fn write(&self, builder: &mut Builder, index: usize) {
                let $cell = self;
                builder.push_value(index, Value::$variant($borrow));
            }
        }

        impl<'batch $(: $life, $life)?> ReadCell<'batch> for $type {
            #[inline(always)]
            fn reader(column: Reader<'batch>) -> impl Fn(usize) -> Option<Self> {
                let View::$variant($values) = column.view else { unreachable!("the column's type has been checked") };
                move |$row| if column.is_null($row) { None } else { Some($read) }
            }
        }

        impl<$($life)?> Cell for Option<$type> {
            const TYPE: ColumnType = ColumnType::$variant;

            #[inline(always)]
            fn write(&self, builder: &mut Builder, index: usize) {
                write_optional(self.as_ref(), builder, index);
            }
        }

        impl<'batch $(: $life, $life)?> ReadCell<'batch> for Option<$type> {
            #[inline(always)]
            fn reader(column: Reader<'batch>) -> impl Fn(usize) -> Option<Self> {
                let read = <$type>::reader(column);
                move |row| Some(read(row))
            }
        }
    )*};
}

cells! {
    &'a str where 'a: Text, |text| text, |texts, row| texts.get(row);
    String: Text, |text| text, |texts, row| texts.get(row).into();
    i64: Integer, |n| *n, |values, row| values[row];
    f64: Float, |x| *x, |values, row| values[row];
    bool: Boolean, |flag| *flag, |values, row| values[row] != 0;
    Time: Time, |time| *time, |values, row| Time(values[row]);
    &'a [u8] where 'a: Bytes, |bytes| bytes, |values, row| values.get(row);
    Vec<u8>: Bytes, |bytes| bytes, |values, row| values.get(row).into();
}

impl<const SCALE: u8> Cell for Decimal<SCALE> {
    const TYPE: ColumnType = ColumnType::Text;
    const SCALE: Option<u8> = Some(SCALE);

    fn write(&self, builder: &mut Builder, index: usize) {
        builder.push_value(index, Value::Text(&self.to_string()));
    }
}

impl<'batch, const SCALE: u8> ReadCell<'batch> for Decimal<SCALE> {
    fn reader(column: Reader<'batch>) -> impl Fn(usize) -> Option<Self> {
        let read = <&str>::reader(column);
        // The host has checked the column's scale, so this fails only if a number has too many digits at this one.
        move |row| read(row).map(|text| text.parse().unwrap_or_else(|error| panic!("{error}")))
    }
}

impl<const SCALE: u8> Cell for Option<Decimal<SCALE>> {
    const TYPE: ColumnType = ColumnType::Text;
    const SCALE: Option<u8> = Some(SCALE);

    fn write(&self, builder: &mut Builder, index: usize) {
        write_optional(self.as_ref(), builder, index);
    }
}

impl<'batch, const SCALE: u8> ReadCell<'batch> for Option<Decimal<SCALE>> {
    fn reader(column: Reader<'batch>) -> impl Fn(usize) -> Option<Self> {
        let read = Decimal::reader(column);
        move |row| Some(read(row))
    }
}

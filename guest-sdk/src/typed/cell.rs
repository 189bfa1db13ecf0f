//! The Rust types that a row's fields may have.

use crate::Time;
use crate::raw::{ColumnType, Reader, Value, View};

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be a field of a row",
    note = "use &str, String, i64, f64, bool, Time, &[u8], Vec<u8>, or an Option of one of these"
)]
pub trait Cell {
    const TYPE: ColumnType;

    fn to_value(&self) -> Value<'_>;
}

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be a field of a row",
    note = "use &str, String, i64, f64, bool, Time, &[u8], Vec<u8>, or an Option of one of these"
)]
pub trait ReadCell<'batch>: Sized {
    /// A function from a row to its value, or to `None` for a null that `Self` cannot hold. The column must have the
    /// cell's type, which is matched here once, and not again for each row.
    fn reader(column: Reader<'batch>) -> impl Fn(usize) -> Option<Self>;
}

macro_rules! cells {
    ($($type:ty $(where $life:lifetime)?: $variant:ident, |$cell:ident| $borrow:expr, |$values:ident, $row:ident| $read:expr;)*) => {$(
        impl<$($life)?> Cell for $type {
            const TYPE: ColumnType = ColumnType::$variant;

            #[inline(always)]
            fn to_value(&self) -> Value<'_> {
                let $cell = self;
                Value::$variant($borrow)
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
            fn to_value(&self) -> Value<'_> {
                self.as_ref().map_or(Value::Null, Cell::to_value)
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

//! The Rust types that a row's fields may have.

use crate::Time;
use crate::raw::{ColumnType, Value};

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
    /// The column's type has been checked, so `None` means a null that `Self` cannot hold.
    fn from_value(value: Value<'batch>) -> Option<Self>;
}

macro_rules! cells {
    ($($type:ty $(where $life:lifetime)?: $variant:ident, |$cell:ident| $borrow:expr;)*) => {$(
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
            fn from_value(value: Value<'batch>) -> Option<Self> {
                if let Value::$variant(value) = value { Some(value.into()) } else { None }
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
            fn from_value(value: Value<'batch>) -> Option<Self> {
                Some(<$type>::from_value(value))
            }
        }
    )*};
}

cells! {
    &'a str where 'a: Text, |text| text;
    String: Text, |text| text;
    i64: Integer, |n| *n;
    f64: Float, |x| *x;
    bool: Boolean, |flag| *flag;
    Time: Time, |time| *time;
    &'a [u8] where 'a: Bytes, |bytes| bytes;
    Vec<u8>: Bytes, |bytes| bytes;
}

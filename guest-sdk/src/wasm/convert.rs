//! Moves between the generated types and those of [`raw`], which keep wit-bindgen out of the public API and out of
//! native builds. No buffer is copied.

use super::wit;
use crate::raw;

pub fn each<A: Into<B>, B>(items: Vec<A>) -> Vec<B> {
    items.into_iter().map(Into::into).collect()
}

/// Converts a record field by field, each with the function given.
macro_rules! record {
    ($from:ident -> $to:ident, $name:ident { $($field:ident: $convert:path),* }) => {
        impl From<$from::$name> for $to::$name {
            fn from(value: $from::$name) -> Self {
                Self { $($field: $convert(value.$field)),* }
            }
        }
    };
}

macro_rules! variants {
    ($from:ident -> $to:ident, $name:ident { $($variant:ident $(($payload:ident))?),* }) => {
        impl From<$from::$name> for $to::$name {
            fn from(value: $from::$name) -> Self {
                match value {
                    $($from::$name::$variant $(($payload))? => Self::$variant $(($payload.into()))?),*
                }
            }
        }
    };
}

macro_rules! both_ways {
    ($convert:ident, $($definition:tt)*) => {
        $convert!(wit -> raw, $($definition)*);
        $convert!(raw -> wit, $($definition)*);
    };
}

both_ways!(variants, ColumnType { Text, Integer, Float, Boolean, Time, Bytes });
both_ways!(variants, Values { Integers(values), Floats(values), Booleans(values), Blobs(values) });
both_ways!(record, Field { name: From::from, column_type: From::from });
both_ways!(record, Packed { ends: From::from, data: From::from });
both_ways!(record, Column { nulls: From::from, values: From::from });
both_ways!(record, Batch { rows: From::from, columns: each });

variants!(raw -> wit, Kind { Transform, Aggregate, Rule });
record!(raw -> wit, Identity { kind: From::from, name: From::from, version: From::from, settings: From::from });
record!(raw -> wit, Shape { reads: each, writes: each, state_version: From::from, state_layout: From::from });
record!(raw -> wit, Rejection { row: From::from, reason: From::from });
record!(raw -> wit, Output { rows: From::from, parents: From::from, rejections: each });
record!(raw -> wit, Partials { states: From::from, rejections: each });
record!(raw -> wit, Verdicts { output: From::from, states: From::from });

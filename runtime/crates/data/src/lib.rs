//! The data model that the other crates share.
//!
//! Rows move between steps in a [`Batch`]: Arrow arrays, and a [`Stamp`] with each row's event time and origin.
//! [`row`] encodes values as bytes for keys and state, and [`time`] has timestamps, window bounds and watermarks.

mod append;
mod batch;
mod bits;
mod bounds;
pub mod cache;
mod column;
mod column_builder;
pub mod decimal;
mod dense_keys;
mod dictionary;
pub mod json;
mod key_column;
mod offsets;
mod output;
mod packed;
pub mod row;
mod runs;
mod schema;
pub mod short;
pub mod sort_key;
pub mod time;
pub mod varint;

pub use append::append_postcard;
pub use batch::{Batch, Origin, RowKind, Stamp};
pub use bits::Bits;
pub use bounds::{BATCH_BYTES, BatchLimits};
pub use column::{Column, Value};
pub use column_builder::{ColumnBuilder, Values};
pub use dense_keys::DenseKeys;
pub use dictionary::DictionaryColumn;
pub use key_column::KeyColumn;
pub use offsets::{Offsets, RecordFingerprint};
pub use output::{Mode, SinkProgress, SinkShape};
pub use packed::Packed;
pub use schema::{Field, Schema, Type};

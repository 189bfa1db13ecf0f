//! What the formats share: turning chunks of records into columns of the declared fields.
//!
//! A format's reader only finds each field's `cell` in a record. `convert` has the rules that turn a cell into a value of
//! the column's type, which are the same for every format, and `column` applies them to many cells at once. `envelope`
//! reads the fields outside the value, such as the key.

mod absent_field;
mod block;
pub mod cell;
mod chunk;
mod column;
mod convert;
mod decoder;
mod envelope;
mod layout;
pub mod names;
pub mod number;
pub mod simd;
mod spec;
#[cfg(test)]
mod tests;
mod time;
pub mod wide;
pub mod wire;

pub use self::absent_field::absent_field;
pub use self::block::{BLOCK_RECORDS, Block, RecordMask};
pub use self::chunk::{Chunk, ChunkData, Envelope, Record};
pub use self::convert::Converter;
pub use self::decoder::{Decoded, Decoder};
pub use self::layout::{NOT_UTF8_HELP, RecordLayout, names_in};
pub(crate) use self::spec::ColumnAlias;
pub use self::spec::{DecodeSpec, FieldLocation, FieldSpec, Format};
pub use self::time::parse_time;

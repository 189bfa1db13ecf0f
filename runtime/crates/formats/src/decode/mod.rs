//! What the formats share: turning chunks of records into columns of the declared fields.
//!
//! A format's reader only finds each field's `cell` in a record. `convert` has the rules that turn a cell into a value of
//! the column's type, which are the same for every format, and `column` applies them to many cells at once. `envelope`
//! reads the fields outside the value, such as the key. `conventions` finds out what a file's ambiguous values mean.

mod absent_field;
mod block;
pub mod cell;
mod chunk;
mod column;
mod conventions;
mod convert;
mod decimal_object;
mod decoder;
mod envelope;
mod layout;
mod marks;
pub mod names;
pub mod number;
mod numerals;
pub mod path;
pub mod simd;
mod spec;
#[cfg(test)]
mod tests;
mod time;
mod tombstones;
mod warnings;
pub mod wide;
pub mod wire;

pub use self::absent_field::absent_field;
pub use self::block::{BLOCK_RECORDS, Block, RecordMask};
pub use self::chunk::{Chunk, ChunkData, Envelope, Record};
pub use self::conventions::{Conventions, Survey};
pub use self::convert::{Converter, is_null_marker};
pub use self::decoder::{Decoded, Decoder};
pub use self::layout::{NOT_UTF8_HELP, RecordLayout, names_in};
pub(crate) use self::spec::ColumnAlias;
pub use self::spec::{DecodeSpec, FieldLocation, FieldSpec, Format, Spelling};
pub use self::time::{TimeReader, TimeUnit, parse_time};
pub use self::tombstones::TombstoneDecoder;

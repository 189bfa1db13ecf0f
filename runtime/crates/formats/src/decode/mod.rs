//! What the formats share: turning chunks of records into columns of the declared fields.
//!
//! A format's reader only finds each field in a record. `convert` then turns the text that was found into a value of
//! the column's type, by the same rules for every format. `envelope` reads the fields outside the value, such as the
//! key.

mod absent_field;
mod chunk;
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
pub mod wire;

pub use self::absent_field::absent_field;
pub use self::chunk::{Chunk, ChunkData, Envelope, Record, Translation};
pub use self::convert::Converter;
pub use self::decoder::{Decoded, Decoder};
pub use self::layout::{NOT_UTF8_HELP, RecordLayout, names_in};
pub(crate) use self::spec::ColumnAlias;
pub use self::spec::{DecodeSpec, FieldLocation, FieldSpec, Format};
pub use self::time::parse_time;

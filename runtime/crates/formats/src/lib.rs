//! Record formats: finding records in files, decoding them into columns, and encoding rows.
//!
//! Each format has a folder, with its reading and writing side by side:
//!
//! - `json` and `csv` describe themselves.
//! - `avro` and `protobuf` need a schema.
//!
//! The other modules serve all formats:
//!
//! - `decode` has what the formats share: chunks of records, the decoder, and the conversion of text to typed values
//!   and times.
//! - `record_schema` reads a value with the reader that its schema calls for.
//! - `schema_registry` is the client of a schema registry.
//! - `input` finds the records in files, folders and pipes.
//! - `rewrite` converts a file's record to the format of a topic.
//!
//! A new format gets a folder of its own. If it needs a schema, it also gets a variant of [`RecordSchema`], and
//! otherwise a variant of [`Format`].

mod avro;
mod csv;
mod decode;
mod input;
pub mod json;
mod protobuf;
mod record_schema;
mod rewrite;
mod schema_registry;

pub use self::avro::{AvroRowWriter, is_avro_name};
pub use self::csv::CsvColumns;
pub use self::decode::{
    Chunk, ChunkData, DecodeSpec, Decoded, Decoder, Envelope, FieldLocation, FieldSpec, Format, Record, RecordLayout,
    Spelling, TimeReader, TimeUnit, TombstoneDecoder, absent_field, names_in, parse_time,
};
pub use self::decode::{number, path::parse_path};
pub use self::input::{Input, OffsetLocator, input_includes};
pub use self::record_schema::{ChunkSchemas, RecordSchema, SchemaLookup, SchemaSource, split_prefix};
pub use self::rewrite::Rewriter;
pub use self::schema_registry::SchemaRegistry;

// For the fuzz targets.
#[doc(hidden)]
pub mod testing;
#[doc(hidden)]
pub use self::csv::write_cell;

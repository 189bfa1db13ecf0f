//! JSON: `reader` finds the fields in records, and `writer` writes the JSON that Avro and Protobuf are translated to.

mod member_prefix;
mod reader;
mod shape;
mod strings;
mod syntax;
#[cfg(test)]
mod tests;
mod walk;
mod writer;

pub use self::reader::{JsonReader, cell_at, names_in, validate, without_prefix};
pub use self::strings::{compact, unescape};
pub use self::walk::PathWalker;
pub use self::writer::{JsonWriter, utf8};

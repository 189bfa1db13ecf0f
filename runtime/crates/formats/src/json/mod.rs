//! JSON: `reader` finds the fields in records, and `writer` writes the JSON that Avro and Protobuf are translated to.

mod embedded;
mod member_prefix;
mod names;
mod navigate;
mod reader;
mod shape;
mod strings;
mod syntax;
#[cfg(test)]
mod tests;
mod walk;
mod writer;

pub(crate) use self::names::names_in;
pub use self::navigate::{items, member};
pub use self::reader::validate;
pub(crate) use self::reader::{JsonReader, cell_at, without_prefix};
pub use self::strings::{compact, unescape};
pub(crate) use self::walk::PathWalker;
pub(crate) use self::writer::{JsonWriter, utf8};

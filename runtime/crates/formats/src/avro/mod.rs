//! Avro's binary encoding: `projection` finds the declared fields in a value, `reader` translates a value to JSON, and
//! `writer` writes a sink's rows as records.

mod projection;
mod reader;
mod writer;

pub use self::projection::AvroProjection;
pub use self::reader::AvroSchema;
pub use self::writer::{AvroRowWriter, is_avro_name};

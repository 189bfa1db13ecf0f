//! Protobuf's binary encoding: `projection` finds the declared fields in a value, and `reader` translates a value to
//! JSON. Protobuf is never written.

mod compile;
mod projection;
mod reader;
mod wire_format;

pub use self::compile::compile;
pub use self::projection::ProtobufProjection;
pub use self::reader::ProtobufSchema;

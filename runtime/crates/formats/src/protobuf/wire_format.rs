//! Protobuf's wire format: splits a message into numbered values, which needs no schema.

use anyhow::{Result, bail, ensure};
use protobuf::descriptor::field_descriptor_proto::Type;

use crate::decode::wire::WireReader;

// The wire types, one of which is in the low three bits of each tag.
pub const VARINT: u64 = 0;
const FIXED_64: u64 = 1;
pub const LENGTH_DELIMITED: u64 = 2;
const FIXED_32: u64 = 5;

/// A field's value, as far as it can be decoded without a schema.
#[derive(Clone, Copy)]
pub enum WireValue<'a> {
    Varint(u64),
    Fixed32([u8; 4]),
    Fixed64([u8; 8]),
    LengthDelimited(&'a [u8]),
}

impl<'a> WireValue<'a> {
    pub fn read(wire_type: u64, wire: &mut WireReader<'a>) -> Result<Self> {
        Ok(match wire_type {
            VARINT => Self::Varint(wire.varint()?),
            FIXED_64 => Self::Fixed64(wire.array()?),
            LENGTH_DELIMITED => {
                let length = wire.varint()?;
                Self::LengthDelimited(wire.take(length)?)
            }
            FIXED_32 => Self::Fixed32(wire.array()?),
            _ => bail!("a field has wire type {wire_type}, which is a group's or unknown"),
        })
    }

    /// Like [`Self::read`], with no reason for a failure.
    #[inline(always)]
    pub fn try_read(wire_type: u64, wire: &mut WireReader<'a>) -> Option<Self> {
        match wire_type {
            VARINT => wire.try_varint().map(Self::Varint),
            FIXED_64 => wire.try_array().map(Self::Fixed64),
            LENGTH_DELIMITED => wire.try_varint().and_then(|length| wire.try_take(length)).map(Self::LengthDelimited),
            FIXED_32 => wire.try_array().map(Self::Fixed32),
            _ => None,
        }
    }

    /// The default value of a field of this type.
    pub fn zero(ty: Type) -> Self {
        match ty {
            Type::TYPE_DOUBLE | Type::TYPE_FIXED64 | Type::TYPE_SFIXED64 => Self::Fixed64([0; 8]),
            Type::TYPE_FLOAT | Type::TYPE_FIXED32 | Type::TYPE_SFIXED32 => Self::Fixed32([0; 4]),
            Type::TYPE_STRING | Type::TYPE_BYTES | Type::TYPE_MESSAGE | Type::TYPE_GROUP => Self::LengthDelimited(&[]),
            _ => Self::Varint(0),
        }
    }

    pub fn wire_type(self) -> u64 {
        match self {
            Self::Varint(_) => VARINT,
            Self::Fixed64(_) => FIXED_64,
            Self::LengthDelimited(_) => LENGTH_DELIMITED,
            Self::Fixed32(_) => FIXED_32,
        }
    }
}

/// The values of one message, sorted by field number. Values with the same number keep their order.
pub struct WireFields<'a>(Vec<WireField<'a>>);

struct WireField<'a> {
    number: u64,
    value: WireValue<'a>,
}

impl<'a> WireFields<'a> {
    /// Parses a message. A message field may occur several times, and Protobuf then merges those `parts` into one.
    pub fn parse(parts: impl IntoIterator<Item = WireValue<'a>>) -> Result<Self> {
        let mut fields = Vec::new();
        for part in parts {
            let WireValue::LengthDelimited(bytes) = part else { bail!("a message has wire type {}", part.wire_type()) };
            let mut wire = WireReader::new(bytes);
            while !wire.is_empty() {
                let tag = wire.varint()?;
                let number = tag >> 3;
                ensure!(number > 0, "a field has the number 0");
                let value = WireValue::read(tag & 7, &mut wire)?;
                fields.push(WireField { number, value });
            }
        }
        fields.sort_by_key(|field| field.number);
        Ok(Self(fields))
    }

    /// Every value of the field with this number.
    pub fn values(&self, number: i32) -> impl DoubleEndedIterator<Item = WireValue<'a>> {
        let number = u64::from(number as u32);
        let start = self.0.partition_point(|field| field.number < number);
        let end = self.0.partition_point(|field| field.number <= number);
        self.0[start..end].iter().map(|field| field.value)
    }

    /// The field's last value if that is a varint, or else zero.
    pub fn integer(&self, number: i32) -> i64 {
        if let Some(WireValue::Varint(integer)) = self.values(number).next_back() { integer as i64 } else { 0 }
    }
}

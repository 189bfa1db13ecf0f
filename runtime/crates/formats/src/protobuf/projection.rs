//! A Protobuf message type, compiled to find the declared fields and only check the rest.

use protobuf::descriptor::FieldDescriptorProto;
use protobuf::descriptor::field_descriptor_proto::{Label, Type};
use streamhost_data::varint::unzigzag;

use super::ProtobufSchema;
use super::reader::{MessageType, TIMESTAMP};
use super::wire_format::{LENGTH_DELIMITED, VARINT, WireValue};
use crate::decode::cell::Cell;
use crate::decode::wire::WireReader;
use crate::record_schema::{Findings, Place};

/// The fields of one message type.
pub struct ProtobufProjection {
    /// In the order of their numbers.
    fields: Vec<ProjectedField>,
}

struct ProjectedField {
    number: u64,
    shortcut: Shortcut,
    shape: Shape,
    /// The column of the block that takes the value, if one does.
    column: Option<usize>,
    /// Whether the field is null, and not zero, when it is left out.
    has_presence: bool,
    is_repeated: bool,
    descriptor: FieldDescriptorProto,
}

enum Shape {
    Scalar(Type),
    Timestamp,
    Message(ProtobufProjection),
}

/// How to read a field that is of a common type and not repeated, when it comes next.
#[derive(Clone, Copy)]
enum Shortcut {
    None,
    String,
    Int64,
    Int32,
}

/// A place in a message: the tag of the next field, and the bytes after that tag.
#[derive(Clone, Copy)]
struct Cursor<'a> {
    tag: u64,
    wire: WireReader<'a>,
}

impl<'a> Cursor<'a> {
    /// The tag at the end of a message. Its number is above that of any field.
    const END: u64 = u64::MAX;

    #[inline(always)]
    fn at_next_field(mut wire: WireReader<'a>) -> Option<Self> {
        let tag = if wire.is_empty() { Self::END } else { wire.try_varint().filter(|tag| *tag != Self::END)? };
        Some(Self { tag, wire })
    }

    #[inline(always)]
    fn number(self) -> u64 {
        self.tag >> 3
    }

    fn take_value(&mut self) -> Option<WireValue<'a>> {
        let value = WireValue::try_read(self.tag & 7, &mut self.wire)?;
        *self = Self::at_next_field(self.wire)?;
        Some(value)
    }

    /// Skips the fields whose numbers lie strictly between these two, which the schema lacks. Returns `None` at a field
    /// that should have come earlier.
    fn skip_unknown(mut self, after: u64, before: u64) -> Option<Self> {
        while self.number() < before {
            if self.number() <= after {
                return None;
            }
            self.take_value()?;
        }
        Some(self)
    }
}

impl ProtobufProjection {
    pub fn compile(schema: &ProtobufSchema, name: &str, place: Place<'_>) -> Option<Self> {
        let message = schema.messages.get(name).filter(|message| !message.is_wrapper && name != TIMESTAMP)?;
        let places = place.members(message.fields.iter().map(FieldDescriptorProto::name))?;
        Self::of_fields(schema, message, places)
    }

    fn of_fields(schema: &ProtobufSchema, message: &MessageType, places: Vec<Place<'_>>) -> Option<Self> {
        let fields = message.fields.iter().zip(places).map(|(field, place)| project(schema, message, field, place));
        let mut fields: Vec<_> = fields.collect::<Option<_>>()?;
        fields.sort_by_key(|field| field.number);
        let has_repeated_number = fields.windows(2).any(|pair| pair[0].number == pair[1].number);
        (!has_repeated_number).then_some(Self { fields })
    }

    /// Writers put fields in the order of their numbers, and this requires it. That also rules out the messages that
    /// occur twice, which would have to be merged.
    pub fn read(&self, schema: &ProtobufSchema, message: &[u8], findings: &mut Findings<'_>) -> Option<()> {
        let mut cursor = Cursor::at_next_field(WireReader::new(message))?;
        let mut previous = 0;
        for field in &self.fields {
            let Cursor { tag, mut wire } = cursor;
            let is_next = |wire_type: u64| tag == field.number << 3 | wire_type;
            cursor = match field.shortcut {
                Shortcut::String if is_next(LENGTH_DELIMITED) => {
                    let length = wire.try_varint()?;
                    findings.set_string(field.column, wire.try_take(length)?)?;
                    Cursor::at_next_field(wire)?
                }
                Shortcut::Int64 if is_next(VARINT) => {
                    findings.set(field.column, Cell::Integer(wire.try_varint()? as i64));
                    Cursor::at_next_field(wire)?
                }
                Shortcut::Int32 if is_next(VARINT) => {
                    findings.set(field.column, Cell::Integer((wire.try_varint()? as i32).into()));
                    Cursor::at_next_field(wire)?
                }
                _ => field.read_occurrences(schema, previous, Cursor { tag, wire }, findings)?,
            };
            previous = field.number;
        }
        (cursor.skip_unknown(previous, Cursor::END >> 3)?.tag == Cursor::END).then_some(())
    }
}

fn project(
    schema: &ProtobufSchema,
    message: &MessageType,
    field: &FieldDescriptorProto,
    place: Place<'_>,
) -> Option<ProjectedField> {
    place.visit()?;
    let is_repeated = field.label() == Label::LABEL_REPEATED;
    let place = if is_repeated { place.items()? } else { place };
    let shape = match (field.type_(), schema.messages.get(field.type_name())) {
        (Type::TYPE_GROUP, _) | (Type::TYPE_MESSAGE, None) => return None,
        (Type::TYPE_MESSAGE, _) if field.type_name() == TIMESTAMP => Shape::Timestamp,
        // A wrapper stands for its one field.
        (Type::TYPE_MESSAGE, Some(inner)) if inner.is_wrapper => match &inner.fields[..] {
            [only] if only.type_() != Type::TYPE_MESSAGE => {
                Shape::Message(ProtobufProjection::of_fields(schema, inner, vec![place])?)
            }
            _ => return None,
        },
        (Type::TYPE_MESSAGE, Some(inner)) if inner.is_map_entry && !inner.is_valid_map_entry() => return None,
        (Type::TYPE_MESSAGE, Some(_)) => Shape::Message(ProtobufProjection::compile(schema, field.type_name(), place)?),
        (Type::TYPE_STRING, _) if place.leads_further() => return None,
        (scalar, _) => Shape::Scalar(scalar),
    };
    let shortcut = match field.type_() {
        _ if is_repeated => Shortcut::None,
        Type::TYPE_STRING => Shortcut::String,
        Type::TYPE_INT64 => Shortcut::Int64,
        Type::TYPE_INT32 => Shortcut::Int32,
        _ => Shortcut::None,
    };
    Some(ProjectedField {
        number: u64::from(field.number() as u32),
        shortcut,
        shape,
        column: place.column(),
        has_presence: message.has_presence(field),
        is_repeated,
        descriptor: field.clone(),
    })
}

impl ProjectedField {
    /// Reads this field however often it occurs, and the unknown fields between it and the one numbered `previous`.
    #[inline(never)]
    fn read_occurrences<'a>(
        &self,
        schema: &ProtobufSchema,
        previous: u64,
        cursor: Cursor<'a>,
        findings: &mut Findings<'_>,
    ) -> Option<Cursor<'a>> {
        let mut cursor = cursor.skip_unknown(previous, self.number)?;
        if cursor.number() != self.number {
            self.read_absent(schema, findings)?;
        }
        while cursor.number() == self.number {
            self.read(schema, cursor.take_value()?, findings)?;
            if !self.is_repeated {
                break;
            }
        }
        Some(cursor)
    }

    fn read_absent(&self, schema: &ProtobufSchema, findings: &mut Findings<'_>) -> Option<()> {
        match self.shape {
            _ if self.column.is_none() => {}
            Shape::Scalar(Type::TYPE_STRING) if !self.has_presence => findings.set(self.column, Cell::EMPTY_STRING),
            Shape::Scalar(ty) if !self.has_presence => self.read_scalar(schema, ty, WireValue::zero(ty), findings)?,
            _ => findings.set(self.column, Cell::Null),
        }
        Some(())
    }

    #[inline(always)]
    fn read(&self, schema: &ProtobufSchema, value: WireValue<'_>, findings: &mut Findings<'_>) -> Option<()> {
        match (&self.shape, value) {
            (Shape::Scalar(ty), WireValue::LengthDelimited(packed))
                if self.is_repeated && !matches!(WireValue::zero(*ty), WireValue::LengthDelimited(_)) =>
            {
                let mut wire = WireReader::new(packed);
                while !wire.is_empty() {
                    WireValue::try_read(WireValue::zero(*ty).wire_type(), &mut wire)?;
                }
                Some(())
            }
            (Shape::Scalar(ty), _) => self.read_scalar(schema, *ty, value, findings),
            (Shape::Timestamp, WireValue::LengthDelimited(message)) => {
                findings.set(self.column, Cell::of_instant(instant_micros(message)?)?);
                Some(())
            }
            (Shape::Message(fields), WireValue::LengthDelimited(message)) => fields.read(schema, message, findings),
            _ => None,
        }
    }

    #[inline(always)]
    fn read_scalar(
        &self,
        schema: &ProtobufSchema,
        ty: Type,
        value: WireValue<'_>,
        findings: &mut Findings<'_>,
    ) -> Option<()> {
        let cell = match (ty, value) {
            (Type::TYPE_STRING, WireValue::LengthDelimited(text)) => return findings.set_string(self.column, text),
            _ if self.column.is_none() => return (value.wire_type() == WireValue::zero(ty).wire_type()).then_some(()),
            (Type::TYPE_INT32, WireValue::Varint(number)) => Cell::Integer((number as i32).into()),
            (Type::TYPE_INT64, WireValue::Varint(number)) => Cell::Integer(number as i64),
            (Type::TYPE_UINT32 | Type::TYPE_UINT64, WireValue::Varint(number)) => {
                Cell::Integer(number.try_into().ok()?)
            }
            (Type::TYPE_SINT32 | Type::TYPE_SINT64, WireValue::Varint(number)) => Cell::Integer(unzigzag(number)),
            (Type::TYPE_BOOL, WireValue::Varint(number)) => Cell::Boolean(number != 0),
            (Type::TYPE_DOUBLE, WireValue::Fixed64(bytes)) => Cell::of_float(f64::from_le_bytes(bytes)),
            _ => return findings.set_json(self.column, |json| schema.translate_value(&self.descriptor, value, json)),
        };
        findings.set(self.column, cell);
        Some(())
    }
}

/// Reads a `google.protobuf.Timestamp`.
#[inline]
fn instant_micros(message: &[u8]) -> Option<i64> {
    let mut wire = WireReader::new(message);
    let mut seconds = 0;
    let mut nanos = 0;
    while !wire.is_empty() {
        let part = match wire.try_varint()? {
            SECONDS_TAG => &mut seconds,
            NANOS_TAG => &mut nanos,
            _ => return None,
        };
        *part = wire.try_varint()? as i64;
    }
    seconds.checked_mul(1_000_000)?.checked_add(nanos / 1_000)
}

/// The tags of a timestamp's two varints.
const SECONDS_TAG: u64 = 1 << 3;
const NANOS_TAG: u64 = 2 << 3;

//! A Protobuf message type, compiled to find the declared fields and only check the rest.

use protobuf::descriptor::FieldDescriptorProto;
use protobuf::descriptor::field_descriptor_proto::{Label, Type};

use super::ProtobufSchema;
use super::reader::{MessageType, TIMESTAMP};
use super::wire_format::WireValue;
use crate::decode::cell::{Cell, is_utf8};
use crate::decode::wire::{WireReader, unzigzag};
use crate::record_schema::{Findings, Place};

/// The fields of one message type.
pub struct ProtobufProjection {
    /// In the order of their numbers.
    fields: Vec<ProjectedField>,
    /// The indexes of the fields that a path ends at.
    declared: Vec<usize>,
}

struct ProjectedField {
    number: u64,
    shape: Shape,
    /// The node of the declared paths that takes the value, if one does.
    node: Option<usize>,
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
        let declared = (0..fields.len()).filter(|index| fields[*index].node.is_some()).collect();
        (!has_repeated_number).then_some(Self { fields, declared })
    }

    pub fn read(&self, schema: &ProtobufSchema, message: &[u8], findings: &mut Findings<'_>) -> Option<()> {
        let mut wire = WireReader::new(message);
        // Writers put fields in the order of their numbers. Requiring that also rules out the messages that occur twice,
        // which would have to be merged.
        let mut fields = &self.fields[..];
        let mut last_number = 0;
        while !wire.is_empty() {
            let tag = wire.try_varint()?;
            let number = tag >> 3;
            let value = WireValue::try_read(tag & 7, &mut wire)?;
            while let [passed, rest @ ..] = fields
                && passed.number < number
            {
                fields = rest;
            }
            let field = fields.first().filter(|field| field.number == number);
            let may_repeat = field.is_none_or(|field| field.is_repeated);
            if number < last_number || number == 0 || (number == last_number && !may_repeat) {
                return None;
            }
            last_number = number;
            if let Some(field) = field {
                field.read(schema, value, findings)?;
            }
        }
        for field in self.declared.iter().map(|index| &self.fields[*index]) {
            match (findings.cells[field.node?], &field.shape) {
                (Cell::Missing, Shape::Scalar(ty)) if !field.has_presence => {
                    field.read_scalar(schema, *ty, WireValue::zero(*ty), findings)?;
                }
                (Cell::Missing, _) => findings.set(field.node, Cell::Null),
                _ => {}
            }
        }
        Some(())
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
        (scalar, _) => Shape::Scalar(scalar),
    };
    Some(ProjectedField {
        number: u64::from(field.number() as u32),
        shape,
        node: place.field_node(),
        has_presence: message.has_presence(field),
        is_repeated,
        descriptor: field.clone(),
    })
}

impl ProjectedField {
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
                findings.set(self.node, Cell::of_instant(instant_micros(message)?)?);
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
            (Type::TYPE_STRING, WireValue::LengthDelimited(text)) if self.node.is_none() => {
                return is_utf8(text).then_some(());
            }
            (Type::TYPE_STRING, WireValue::LengthDelimited(text)) => Cell::of_string(text, findings.data)?,
            _ if self.node.is_none() => return (value.wire_type() == WireValue::zero(ty).wire_type()).then_some(()),
            (Type::TYPE_INT32, WireValue::Varint(number)) => Cell::Integer((number as i32).into()),
            (Type::TYPE_INT64, WireValue::Varint(number)) => Cell::Integer(number as i64),
            (Type::TYPE_UINT32 | Type::TYPE_UINT64, WireValue::Varint(number)) => {
                Cell::Integer(number.try_into().ok()?)
            }
            (Type::TYPE_SINT32 | Type::TYPE_SINT64, WireValue::Varint(number)) => Cell::Integer(unzigzag(number)),
            (Type::TYPE_BOOL, WireValue::Varint(number)) => Cell::Boolean(number != 0),
            (Type::TYPE_DOUBLE, WireValue::Fixed64(bytes)) => Cell::of_float(f64::from_le_bytes(bytes)),
            _ => return findings.set_json(self.node, |json| schema.translate_value(&self.descriptor, value, json)),
        };
        findings.set(self.node, cell);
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

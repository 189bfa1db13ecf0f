//! Translates a value in Protobuf's binary encoding to JSON, using the descriptors of its schema.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};
use protobuf::descriptor::field_descriptor_proto::{Label, Type};
use protobuf::descriptor::{DescriptorProto, EnumDescriptorProto, FieldDescriptorProto, FileDescriptorProto};
use protobuf::well_known_types::{any, duration, empty, field_mask, struct_, timestamp, wrappers};
use streamhost_common::text::{list, suggest};
use streamhost_data::varint::unzigzag;

use super::wire_format::{WireFields, WireValue};
use crate::decode::wire::WireReader;
use crate::json::{JsonWriter, utf8};

pub(super) const TIMESTAMP: &str = ".google.protobuf.Timestamp";

/// The types of a `.proto` file and of its imports, by their full names. A full name begins with a dot.
#[derive(Default)]
pub struct ProtobufSchema {
    /// The schema's own file, as opposed to its imports.
    root: FileDescriptorProto,
    pub(super) messages: HashMap<String, MessageType>,
    enums: HashMap<String, EnumDescriptorProto>,
}

pub(super) struct MessageType {
    pub fields: Vec<FieldDescriptorProto>,
    /// Whether an ordinary scalar field that is left out is zero, as in proto3, rather than unset.
    implicit_presence: bool,
    pub is_map_entry: bool,
    /// Whether this is a well-known wrapper such as `Int32Value`, which is translated to the value that it wraps.
    pub is_wrapper: bool,
}

impl MessageType {
    /// Whether a field that is left out is null, and not zero.
    pub fn has_presence(&self, field: &FieldDescriptorProto) -> bool {
        field.type_() == Type::TYPE_MESSAGE
            || field.has_oneof_index()
            || field.proto3_optional()
            || !self.implicit_presence
    }

    pub fn is_valid_map_entry(&self) -> bool {
        matches!(&self.fields[..], [key, _] if key.type_() != Type::TYPE_MESSAGE)
    }
}

/// The prefix of the full names of a file's types: a dot and the package, if the file has a package.
fn scope(file: &FileDescriptorProto) -> String {
    if file.package().is_empty() { String::new() } else { format!(".{}", file.package()) }
}

impl ProtobufSchema {
    /// The last file is the schema itself, and the others are what it imports.
    pub fn new(mut files: Vec<FileDescriptorProto>) -> Self {
        let well_known = [
            any::file_descriptor(),
            duration::file_descriptor(),
            empty::file_descriptor(),
            field_mask::file_descriptor(),
            struct_::file_descriptor(),
            timestamp::file_descriptor(),
            wrappers::file_descriptor(),
        ];
        let mut schema = Self::default();
        for file in well_known.iter().map(|file| file.proto()).chain(&files) {
            schema.add_types(file, &scope(file), &file.message_type, &file.enum_type);
        }
        Self { root: files.pop().unwrap_or_default(), ..schema }
    }

    fn add_types(
        &mut self,
        file: &FileDescriptorProto,
        scope: &str,
        messages: &[DescriptorProto],
        enums: &[EnumDescriptorProto],
    ) {
        for enumeration in enums {
            self.enums.insert(format!("{scope}.{}", enumeration.name()), enumeration.clone());
        }
        for message in messages {
            let name = format!("{scope}.{}", message.name());
            self.add_types(file, &name, &message.nested_type, &message.enum_type);
            let is_map_entry = message.options.map_entry();
            let implicit_presence = is_map_entry || file.syntax() == "proto3";
            let is_wrapper = file.name() == "google/protobuf/wrappers.proto";
            let fields = message.field.clone();
            self.messages.insert(name, MessageType { fields, implicit_presence, is_map_entry, is_wrapper });
        }
    }

    /// The full name of the message that the manifest names. It need name none if the file has only one.
    pub fn resolve_message(&self, wanted: Option<&str>) -> Result<String> {
        let names: Vec<_> = self.root.message_type.iter().map(DescriptorProto::name).collect();
        let wanted = match (wanted, &names[..]) {
            (Some(wanted), _) | (None, &[wanted]) => wanted,
            (None, []) => bail!("it has no message"),
            (None, _) => bail!("it has the messages {}; say which with `message`", list(&names)),
        };
        let candidates = [format!("{}.{wanted}", scope(&self.root)), format!(".{wanted}")];
        let full_name = candidates.into_iter().find(|name| self.messages.contains_key(name));
        full_name.with_context(|| format!("it has no message `{wanted}`; {}", suggest(wanted, names)))
    }

    /// Reads the message indexes that a registry's serializers write before a value, and returns the full name of the
    /// message that they select. They are a path through the nested messages, and an empty path means the first
    /// message.
    pub fn read_message_indexes(&self, wire: &mut WireReader<'_>) -> Result<String> {
        let mut name = scope(&self.root);
        let mut messages = &self.root.message_type;
        let path_length = wire.zigzag()?;
        for _ in 0..path_length.max(1) {
            let index = if path_length == 0 { 0 } else { wire.zigzag()? };
            let message = usize::try_from(index).ok().and_then(|index| messages.get(index));
            let message = message.with_context(|| format!("the schema has no message {index}"))?;
            name = format!("{name}.{}", message.name());
            messages = &message.nested_type;
        }
        Ok(name)
    }

    /// `message` is the full name of the value's type, or `None` if the value starts with message indexes.
    pub fn to_json(&self, message: Option<&str>, value: &[u8], json: &mut JsonWriter<'_>) -> Result<()> {
        let mut wire = WireReader::new(value);
        let name = match message {
            Some(name) => name.into(),
            None => self.read_message_indexes(&mut wire)?,
        };
        self.translate_message(&name, &[WireValue::LengthDelimited(wire.remaining())], json)
    }

    fn translate_message(&self, name: &str, parts: &[WireValue<'_>], json: &mut JsonWriter<'_>) -> Result<()> {
        let Some(message) = self.messages.get(name) else {
            // A registry leaves out the imports that it has built in, so a type can be unknown. It is kept as bytes.
            let Some(WireValue::LengthDelimited(bytes)) = parts.last() else {
                bail!("expected a message of the type `{name}`")
            };
            return json.bytes(bytes);
        };
        let wire_fields = WireFields::parse(parts.iter().copied())?;
        match &message.fields[..] {
            _ if name == TIMESTAMP => {
                let seconds = wire_fields.integer(1);
                let nanos = wire_fields.integer(2);
                json.time(i128::from(seconds) * 1_000_000 + i128::from(nanos / 1_000), |text| text)
            }
            [only] if message.is_wrapper && only.type_() != Type::TYPE_MESSAGE => {
                self.translate_field(message, only, &wire_fields, json)
            }
            fields => json.nested(b"{}", |json| {
                for field in fields {
                    json.member(field.name())?;
                    self.translate_field(message, field, &wire_fields, json)?;
                }
                Ok(())
            }),
        }
    }

    fn translate_field(
        &self,
        message: &MessageType,
        field: &FieldDescriptorProto,
        wire_fields: &WireFields<'_>,
        json: &mut JsonWriter<'_>,
    ) -> Result<()> {
        let mut values = wire_fields.values(field.number());
        if field.label() == Label::LABEL_REPEATED {
            return match self.messages.get(field.type_name()) {
                Some(entry) if entry.is_map_entry => {
                    json.nested(b"{}", |json| values.try_for_each(|raw| self.translate_map_entry(entry, raw, json)))
                }
                _ => json.nested(b"[]", |json| values.try_for_each(|raw| self.translate_items(field, raw, json))),
            };
        }

        let is_message = field.type_() == Type::TYPE_MESSAGE;
        // If a field occurs several times, its messages are merged, and of its scalars the last one wins.
        match values.next_back() {
            None if message.has_presence(field) => json.raw(b"null"),
            _ if is_message => {
                let parts: Vec<_> = wire_fields.values(field.number()).collect();
                self.translate_message(field.type_name(), &parts, json)
            }
            last => self.translate_value(field, last.unwrap_or(WireValue::zero(field.type_())), json),
        }
    }

    /// Translates one occurrence of a repeated field, which is either a single item or a packed run of scalars.
    fn translate_items(
        &self,
        field: &FieldDescriptorProto,
        raw: WireValue<'_>,
        json: &mut JsonWriter<'_>,
    ) -> Result<()> {
        let zero = WireValue::zero(field.type_());
        let is_packable = !matches!(zero, WireValue::LengthDelimited(_));
        match raw {
            WireValue::LengthDelimited(packed) if is_packable => {
                let mut wire = WireReader::new(packed);
                while !wire.is_empty() {
                    let item = WireValue::read(zero.wire_type(), &mut wire)?;
                    json.item()?;
                    self.translate_value(field, item, json)?;
                }
                Ok(())
            }
            _ => {
                json.item()?;
                self.translate_value(field, raw, json)
            }
        }
    }

    fn translate_map_entry(&self, entry: &MessageType, raw: WireValue<'_>, json: &mut JsonWriter<'_>) -> Result<()> {
        let [key, value] = &entry.fields[..] else { bail!("a map's entry is not a key and a value") };
        ensure!(key.type_() != Type::TYPE_MESSAGE, "a map's key is a message");
        let wire_fields = WireFields::parse([raw])?;
        match wire_fields.values(key.number()).next_back().unwrap_or(WireValue::zero(key.type_())) {
            WireValue::LengthDelimited(name) => json.member(utf8(name)?)?,
            other => {
                // A key that is a number or a boolean is named by its JSON text.
                let mut name = Vec::new();
                self.translate_value(key, other, &mut JsonWriter::new(&mut name, 0))?;
                json.member(utf8(&name)?)?;
            }
        }
        self.translate_field(entry, value, &wire_fields, json)
    }

    pub(super) fn translate_value(
        &self,
        field: &FieldDescriptorProto,
        raw: WireValue<'_>,
        json: &mut JsonWriter<'_>,
    ) -> Result<()> {
        match (field.type_(), raw) {
            (Type::TYPE_DOUBLE, WireValue::Fixed64(bytes)) => json.scalar(f64::from_le_bytes(bytes)),
            (Type::TYPE_FIXED64, WireValue::Fixed64(bytes)) => json.scalar(u64::from_le_bytes(bytes)),
            (Type::TYPE_SFIXED64, WireValue::Fixed64(bytes)) => json.scalar(i64::from_le_bytes(bytes)),
            (Type::TYPE_FLOAT, WireValue::Fixed32(bytes)) => json.scalar(f32::from_le_bytes(bytes)),
            (Type::TYPE_FIXED32, WireValue::Fixed32(bytes)) => json.scalar(u32::from_le_bytes(bytes)),
            (Type::TYPE_SFIXED32, WireValue::Fixed32(bytes)) => json.scalar(i32::from_le_bytes(bytes)),
            (Type::TYPE_INT32, WireValue::Varint(number)) => json.scalar(number as i32),
            (Type::TYPE_INT64, WireValue::Varint(number)) => json.scalar(number as i64),
            (Type::TYPE_UINT32 | Type::TYPE_UINT64, WireValue::Varint(number)) => json.scalar(number),
            (Type::TYPE_SINT32 | Type::TYPE_SINT64, WireValue::Varint(number)) => json.scalar(unzigzag(number)),
            (Type::TYPE_BOOL, WireValue::Varint(number)) => json.scalar(number != 0),
            (Type::TYPE_ENUM, WireValue::Varint(number)) => {
                let mut symbols =
                    self.enums.get(field.type_name()).into_iter().flat_map(|enumeration| &enumeration.value);
                match symbols.find(|symbol| symbol.number() == number as i32) {
                    Some(symbol) => json.scalar(symbol.name()),
                    None => json.scalar(number as i32),
                }
            }
            (Type::TYPE_STRING, WireValue::LengthDelimited(bytes)) => json.text(bytes),
            (Type::TYPE_BYTES, WireValue::LengthDelimited(bytes)) => json.bytes(bytes),
            (Type::TYPE_MESSAGE, WireValue::LengthDelimited(_)) => {
                self.translate_message(field.type_name(), &[raw], json)
            }
            _ => bail!("the field `{}` has wire type {}, which does not fit its type", field.name(), raw.wire_type()),
        }
    }
}

//! Translates a value in Avro's binary encoding to JSON, using the schema that it was written with.

use anyhow::{Context, Result, anyhow, ensure};
use apache_avro::schema::{DecimalSchema, InnerDecimalSchema, Names, NamespaceRef, ResolvedSchema, UuidSchema};
use apache_avro::{Schema, Uuid};
use serde_json::Value;
use streamhost_common::text::counted;
use streamhost_data::time::MICROS_PER_DAY;

use crate::decode::wire::WireReader;
use crate::json::{JsonWriter, utf8};

/// A parsed writer's schema.
pub struct AvroSchema {
    pub(super) root: Schema,
    /// The named types of the schema and of its references, by their full names.
    pub(super) names: Names,
}

fn length_prefixed<'a>(wire: &mut WireReader<'a>) -> Result<&'a [u8]> {
    let length = u64::try_from(wire.zigzag()?).ok().context("a length is negative")?;
    wire.take(length)
}

/// Reads the index of an enum's symbol or a union's branch, and returns that element of `choices`.
fn read_choice<'a, T>(choices: &'a [T], error_prefix: &str, wire: &mut WireReader<'_>) -> Result<&'a T> {
    let index = wire.zigzag()?;
    usize::try_from(index).ok().and_then(|index| choices.get(index)).with_context(|| format!("{error_prefix} {index}"))
}

/// Calls `read_item` for each item of an array or a map. The items come in blocks, and an empty block ends them.
fn for_each_item(
    wire: &mut WireReader<'_>,
    mut read_item: impl FnMut(&mut WireReader<'_>) -> Result<()>,
) -> Result<()> {
    loop {
        let count = wire.zigzag()?;
        if count == 0 {
            return Ok(());
        }
        if count < 0 {
            // A negative count is followed by the block's size in bytes, which is only needed to skip the block.
            wire.zigzag()?;
        }
        for _ in 0..count.unsigned_abs() {
            read_item(wire)?;
        }
    }
}

/// Removes the defaults from a schema. Reading does not need them, and other clients write with schemas whose defaults
/// the parser would refuse.
fn without_defaults(text: &str) -> Result<String> {
    fn strip(part: &mut Value) {
        match part {
            Value::Object(members) => {
                members.remove("default");
                for member in members.values_mut() {
                    strip(member);
                }
            }
            Value::Array(items) => {
                for item in items {
                    strip(item);
                }
            }
            _ => {}
        }
    }
    let mut schema = text.parse()?;
    strip(&mut schema);
    Ok(schema.to_string())
}

impl AvroSchema {
    /// `references` are the schemas that this one refers to. Each must come after those that it refers to itself.
    pub fn parse(text: &str, references: &[&str]) -> Result<Self> {
        let references = references.iter().map(|text| without_defaults(text)).collect::<Result<Vec<_>>>()?;
        let (root, referenced) =
            Schema::parse_str_with_list(&without_defaults(text)?, references).map_err(|error| anyhow!("{error}"))?;
        let resolved = ResolvedSchema::new_with_schemata(referenced.iter().chain([&root]).collect());
        let resolved = resolved.map_err(|error| anyhow!("{error}"))?;
        let names = resolved.get_names().iter().map(|(name, schema)| (name.clone(), (*schema).clone())).collect();
        Ok(Self { root, names })
    }

    pub fn to_json(&self, value: &[u8], json: &mut JsonWriter<'_>) -> Result<()> {
        let mut wire = WireReader::new(value);
        self.translate(&self.root, None, &mut wire, json)?;
        let extra_bytes = wire.remaining().len() as u64;
        ensure!(extra_bytes == 0, "it has {} more than the schema describes", counted(extra_bytes, "byte"));
        Ok(())
    }

    /// Translates one value. Type names that have no namespace of their own are resolved in `namespace`.
    pub(super) fn translate(
        &self,
        schema: &Schema,
        namespace: NamespaceRef<'_>,
        wire: &mut WireReader<'_>,
        json: &mut JsonWriter<'_>,
    ) -> Result<()> {
        // Each of these picks the part of an RFC 3339 time that a logical type holds.
        let instant: fn(&str) -> &str = |text| text;
        let local: fn(&str) -> &str = |text| text.trim_end_matches('Z');
        let date: fn(&str) -> &str = |text| &text[..10];
        match schema {
            Schema::Null => json.raw(b"null"),
            Schema::Boolean => {
                let [byte] = wire.array()?;
                ensure!(byte < 2, "a boolean is {byte}");
                json.scalar(byte == 1)
            }
            Schema::Int | Schema::Long | Schema::TimeMillis | Schema::TimeMicros => json.scalar(wire.zigzag()?),
            Schema::Float => json.scalar(f32::from_le_bytes(wire.array()?)),
            Schema::Double => json.scalar(f64::from_le_bytes(wire.array()?)),
            Schema::Bytes => json.bytes(length_prefixed(wire)?),
            Schema::Fixed(fixed) | Schema::Duration(fixed) => json.bytes(wire.take(fixed.size as u64)?),
            Schema::String | Schema::Uuid(UuidSchema::String) => json.text(length_prefixed(wire)?),
            Schema::Uuid(UuidSchema::Bytes) => json.scalar(Uuid::from_slice(length_prefixed(wire)?)?),
            Schema::Uuid(UuidSchema::Fixed(fixed)) => json.scalar(Uuid::from_slice(wire.take(fixed.size as u64)?)?),
            Schema::Decimal(DecimalSchema { scale, inner, .. }) => {
                let unscaled = match inner {
                    InnerDecimalSchema::Bytes => length_prefixed(wire)?,
                    InnerDecimalSchema::Fixed(fixed) => wire.take(fixed.size as u64)?,
                };
                json.decimal(unscaled, i64::try_from(*scale)?)
            }
            Schema::BigDecimal => {
                let mut inner = WireReader::new(length_prefixed(wire)?);
                let unscaled = length_prefixed(&mut inner)?;
                let scale = inner.zigzag()?;
                json.decimal(unscaled, scale)
            }
            Schema::Date => json.time(i128::from(wire.zigzag()?) * i128::from(MICROS_PER_DAY), date),
            Schema::TimestampMillis => json.time(i128::from(wire.zigzag()?) * 1_000, instant),
            Schema::TimestampMicros => json.time(wire.zigzag()?.into(), instant),
            Schema::TimestampNanos => json.time(wire.zigzag()?.div_euclid(1_000).into(), instant),
            Schema::LocalTimestampMillis => json.time(i128::from(wire.zigzag()?) * 1_000, local),
            Schema::LocalTimestampMicros => json.time(wire.zigzag()?.into(), local),
            Schema::LocalTimestampNanos => json.time(wire.zigzag()?.div_euclid(1_000).into(), local),
            Schema::Enum(enumeration) => json.scalar(read_choice(&enumeration.symbols, "an enum has no symbol", wire)?),
            Schema::Union(union) => {
                let branch = read_choice(union.variants(), "a union has no branch", wire)?;
                self.translate(branch, namespace, wire, json)
            }
            Schema::Array(array) => json.nested(b"[]", |json| {
                for_each_item(wire, |wire| {
                    json.item()?;
                    self.translate(&array.items, namespace, wire, json)
                })
            }),
            Schema::Map(map) => json.nested(b"{}", |json| {
                for_each_item(wire, |wire| {
                    json.member(utf8(length_prefixed(wire)?)?)?;
                    self.translate(&map.types, namespace, wire, json)
                })
            }),
            Schema::Record(record) => json.nested(b"{}", |json| {
                for field in &record.fields {
                    json.member(&field.name)?;
                    self.translate(&field.schema, record.name.namespace().or(namespace), wire, json)?;
                }
                Ok(())
            }),
            Schema::Ref { name } => {
                let name = name.fully_qualified_name(namespace);
                let named = self.names.get(&*name).with_context(|| format!("the schema has no type `{name}`"))?;
                self.translate(named, name.namespace(), wire, json)
            }
        }
    }
}

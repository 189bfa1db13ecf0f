//! An Avro schema, compiled to find the declared fields and only check the rest.

use apache_avro::Schema;
use apache_avro::schema::{NamespaceRef, UuidSchema};

use super::AvroSchema;
use crate::decode::cell::{Cell, is_utf8};
use crate::decode::wire::WireReader;
use crate::record_schema::{Findings, Place};

pub struct AvroProjection(Vec<Projected>);

/// One type of the schema.
struct Projected {
    shape: Shape,
    /// The node of the declared paths that takes the value, if one does.
    node: Option<usize>,
}

enum Shape {
    Null,
    Boolean,
    Long,
    Double,
    String,
    /// An instant, counted in units of this many microseconds.
    Instant {
        unit_micros: i64,
    },
    /// A value of a fixed size that no field takes.
    Skipped {
        bytes: u64,
    },
    SkippedBytes,
    /// A scalar that is read by translating it to JSON.
    Translated(Box<Schema>),
    Union(Vec<Projected>),
    Record(Vec<Projected>),
    /// An array or a map, with the parts of each item: a value, or a key and a value.
    Items(Vec<Projected>),
}

impl AvroProjection {
    pub fn compile(schema: &AvroSchema, root: Place<'_>) -> Option<Self> {
        match project(schema, &schema.root, None, root)?.shape {
            Shape::Record(fields) => Some(Self(fields)),
            _ => None,
        }
    }

    #[inline]
    pub fn read(&self, schema: &AvroSchema, value: &[u8], findings: &mut Findings<'_>) -> Option<()> {
        let mut wire = WireReader::new(value);
        read_all(schema, &self.0, &mut wire, findings)?;
        wire.is_empty().then_some(())
    }
}

fn project(whole: &AvroSchema, schema: &Schema, namespace: NamespaceRef<'_>, place: Place<'_>) -> Option<Projected> {
    place.visit()?;
    let node = place.field_node();
    let shape = match schema {
        Schema::Null => Shape::Null,
        Schema::Boolean => Shape::Boolean,
        Schema::Int | Schema::Long | Schema::TimeMillis | Schema::TimeMicros => Shape::Long,
        Schema::Double => Shape::Double,
        Schema::String | Schema::Uuid(UuidSchema::String) => Shape::String,
        Schema::Date
        | Schema::TimestampMillis
        | Schema::TimestampMicros
        | Schema::TimestampNanos
        | Schema::LocalTimestampMillis
        | Schema::LocalTimestampMicros
        | Schema::LocalTimestampNanos
            if node.is_none() =>
        {
            Shape::Long
        }
        Schema::TimestampMillis => Shape::Instant { unit_micros: 1_000 },
        Schema::TimestampMicros => Shape::Instant { unit_micros: 1 },
        Schema::Float if node.is_none() => Shape::Skipped { bytes: 4 },
        Schema::Fixed(fixed) if node.is_none() => Shape::Skipped { bytes: fixed.size as u64 },
        Schema::Bytes if node.is_none() => Shape::SkippedBytes,
        Schema::Union(union) => Shape::Union(
            union.variants().iter().map(|branch| project(whole, branch, namespace, place)).collect::<Option<_>>()?,
        ),
        Schema::Array(array) => Shape::Items(vec![project(whole, &array.items, namespace, place.items()?)?]),
        Schema::Map(map) => {
            let key = Projected { shape: Shape::String, node: None };
            Shape::Items(vec![key, project(whole, &map.types, namespace, place.items()?)?])
        }
        Schema::Record(record) => {
            let namespace = record.name.namespace().or(namespace);
            let places = place.members(record.fields.iter().map(|field| field.name.as_str()))?;
            let fields = record.fields.iter().zip(places);
            Shape::Record(
                fields.map(|(field, place)| project(whole, &field.schema, namespace, place)).collect::<Option<_>>()?,
            )
        }
        Schema::Ref { name } => {
            let name = name.fully_qualified_name(namespace);
            return project(whole, whole.names.get(&*name)?, name.namespace(), place);
        }
        scalar => Shape::Translated(Box::new(scalar.clone())),
    };
    Some(Projected { shape, node })
}

#[inline(always)]
fn length_prefixed<'a>(wire: &mut WireReader<'a>) -> Option<&'a [u8]> {
    let length = u64::try_from(wire.try_zigzag()?).ok()?;
    wire.try_take(length)
}

fn read_all(
    schema: &AvroSchema,
    values: &[Projected],
    wire: &mut WireReader<'_>,
    findings: &mut Findings<'_>,
) -> Option<()> {
    for mut value in values {
        // A union cannot hold another union directly.
        if let Shape::Union(branches) = &value.shape {
            value = branches.get(usize::try_from(wire.try_zigzag()?).ok()?)?;
        }
        let node = value.node;
        match &value.shape {
            Shape::Null => findings.set(node, Cell::Null),
            Shape::Boolean => match wire.try_take(1)? {
                [byte @ (0 | 1)] => findings.set(node, Cell::Boolean(*byte == 1)),
                _ => return None,
            },
            Shape::Long => findings.set(node, Cell::Integer(wire.try_zigzag()?)),
            Shape::Double => findings.set(node, Cell::of_float(f64::from_le_bytes(wire.try_array()?))),
            Shape::String if node.is_none() => is_utf8(length_prefixed(wire)?).then_some(())?,
            Shape::String => findings.set(node, Cell::of_string(length_prefixed(wire)?, findings.data)?),
            Shape::Instant { unit_micros } => {
                findings.set(node, Cell::of_instant(wire.try_zigzag()?.checked_mul(*unit_micros)?)?);
            }
            Shape::Skipped { bytes } => _ = wire.try_take(*bytes)?,
            Shape::SkippedBytes => _ = length_prefixed(wire)?,
            Shape::Translated(scalar) => findings.set_json(node, |json| schema.translate(scalar, None, wire, json))?,
            Shape::Record(fields) => read_all(schema, fields, wire, findings)?,
            Shape::Items(parts) => read_items(schema, parts, wire, findings)?,
            Shape::Union(_) => return None,
        }
    }
    Some(())
}

/// The items come in blocks, and an empty block ends them. A negative count is followed by the block's size.
fn read_items(
    schema: &AvroSchema,
    parts: &[Projected],
    wire: &mut WireReader<'_>,
    findings: &mut Findings<'_>,
) -> Option<()> {
    loop {
        let count = wire.try_zigzag()?;
        if count == 0 {
            return Some(());
        }
        if count < 0 {
            wire.try_zigzag()?;
        }
        let count = usize::try_from(count.unsigned_abs()).ok()?;
        findings.items_left = findings.items_left.checked_sub(count)?;
        for _ in 0..count {
            read_all(schema, parts, wire, findings)?;
        }
    }
}

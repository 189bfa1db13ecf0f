//! An Avro schema, compiled to find the declared fields and only check the rest.

use apache_avro::Schema;
use apache_avro::schema::{NamespaceRef, UuidSchema};

use super::AvroSchema;
use crate::decode::cell::Cell;
use crate::decode::wire::WireReader;
use crate::record_schema::{Findings, Place};

pub struct AvroProjection(Vec<Projected>);

/// One type of the schema.
struct Projected {
    shape: Shape,
    /// The column of the block that takes the value, if one does.
    column: Option<usize>,
}

// An explicit tag is quicker to match than one that is hidden in a vector's capacity.
#[repr(u8)]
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
        read_all(schema, &self.0, WireReader::new(value), findings)?.is_empty().then_some(())
    }
}

fn project(whole: &AvroSchema, schema: &Schema, namespace: NamespaceRef<'_>, place: Place<'_>) -> Option<Projected> {
    place.visit()?;
    let column = place.column();
    let shape = match schema {
        Schema::Null => Shape::Null,
        Schema::Boolean => Shape::Boolean,
        Schema::Int | Schema::Long | Schema::TimeMillis | Schema::TimeMicros => Shape::Long,
        Schema::Double => Shape::Double,
        Schema::String if place.leads_further() => return None,
        Schema::String | Schema::Uuid(UuidSchema::String) => Shape::String,
        Schema::Date
        | Schema::TimestampMillis
        | Schema::TimestampMicros
        | Schema::TimestampNanos
        | Schema::LocalTimestampMillis
        | Schema::LocalTimestampMicros
        | Schema::LocalTimestampNanos
            if column.is_none() =>
        {
            Shape::Long
        }
        Schema::TimestampMillis => Shape::Instant { unit_micros: 1_000 },
        Schema::TimestampMicros => Shape::Instant { unit_micros: 1 },
        Schema::Float if column.is_none() => Shape::Skipped { bytes: 4 },
        Schema::Fixed(fixed) if column.is_none() => Shape::Skipped { bytes: fixed.size as u64 },
        Schema::Bytes if column.is_none() => Shape::SkippedBytes,
        Schema::Union(union) => Shape::Union(
            union.variants().iter().map(|branch| project(whole, branch, namespace, place)).collect::<Option<_>>()?,
        ),
        Schema::Array(array) => Shape::Items(vec![project(whole, &array.items, namespace, place.items()?)?]),
        Schema::Map(map) => {
            let key = Projected { shape: Shape::String, column: None };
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
    Some(Projected { shape, column })
}

#[inline(always)]
fn length_prefixed<'a>(wire: &mut WireReader<'a>) -> Option<&'a [u8]> {
    let length = u64::try_from(wire.try_zigzag()?).ok()?;
    wire.try_take(length)
}

/// Returns the reader after the values. It is passed by value, so that it stays in registers.
fn read_all<'a>(
    schema: &AvroSchema,
    values: &[Projected],
    mut wire: WireReader<'a>,
    findings: &mut Findings<'_>,
) -> Option<WireReader<'a>> {
    for mut value in values {
        // A union cannot hold another union directly.
        if let Shape::Union(branches) = &value.shape {
            value = branches.get(usize::try_from(wire.try_zigzag()?).ok()?)?;
        }
        let column = value.column;
        match &value.shape {
            Shape::Null => findings.set(column, Cell::Null),
            Shape::Boolean => match wire.try_take(1)? {
                [byte @ (0 | 1)] => findings.set(column, Cell::Boolean(*byte == 1)),
                _ => return None,
            },
            Shape::Long => findings.set(column, Cell::Integer(wire.try_zigzag()?)),
            Shape::Double => findings.set(column, Cell::of_float(f64::from_le_bytes(wire.try_array()?))),
            Shape::String => findings.set_string(column, length_prefixed(&mut wire)?)?,
            Shape::Instant { unit_micros } => {
                findings.set(column, Cell::of_instant(wire.try_zigzag()?.checked_mul(*unit_micros)?)?);
            }
            Shape::Skipped { bytes } => _ = wire.try_take(*bytes)?,
            Shape::SkippedBytes => _ = length_prefixed(&mut wire)?,
            Shape::Translated(scalar) => {
                let mut rest = wire;
                findings.set_json(column, |json| schema.translate(scalar, None, &mut rest, json))?;
                wire = rest;
            }
            Shape::Record(fields) => wire = read_all(schema, fields, wire, findings)?,
            Shape::Items(parts) => wire = read_items(schema, parts, wire, findings)?,
            Shape::Union(_) => return None,
        }
    }
    Some(wire)
}

/// The items come in blocks, and an empty block ends them. A negative count is followed by the block's size.
#[inline(never)]
fn read_items<'a>(
    schema: &AvroSchema,
    parts: &[Projected],
    mut wire: WireReader<'a>,
    findings: &mut Findings<'_>,
) -> Option<WireReader<'a>> {
    loop {
        let count = wire.try_zigzag()?;
        if count == 0 {
            return Some(wire);
        }
        if count < 0 {
            wire.try_zigzag()?;
        }
        let count = usize::try_from(count.unsigned_abs()).ok()?;
        findings.items_left = findings.items_left.checked_sub(count)?;
        for _ in 0..count {
            wire = read_all(schema, parts, wire, findings)?;
        }
    }
}

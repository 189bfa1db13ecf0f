//! A projection must give the rows and the rejections that the values' JSON gives.

use std::sync::Arc;

use streamhost_data::Type;
use streamhost_data::varint::write_signed;

use super::{ChunkSchemas, RecordSchema};
use crate::avro::AvroSchema;
use crate::decode::{Chunk, Decoder, FieldSpec};
use crate::protobuf::{ProtobufSchema, compile};
use crate::testing::{chunk, field, spec};

const AVRO: &str = r#"{"type": "record", "name": "Order", "fields": [
    {"name": "id", "type": "long"}, {"name": "NAME", "type": "string"}, {"name": "name", "type": ["null", "string"]},
    {"name": "paid", "type": "boolean"}, {"name": "price", "type": "double"}, {"name": "share", "type": "float"},
    {"name": "at", "type": {"type": "long", "logicalType": "timestamp-millis"}},
    {"name": "size", "type": {"type": "enum", "name": "Size", "symbols": ["S", "L"]}},
    {"name": "Place", "type": ["null", {"type": "record", "name": "Place", "fields": [{"name": "city", "type": "string"},
        {"name": "day", "type": {"type": "int", "logicalType": "date"}}]}]},
    {"name": "tags", "type": {"type": "map", "values": "Size"}}, {"name": "blob", "type": "bytes"}]}"#;
const PROTO: &str = r#"syntax = "proto3"; import "google/protobuf/timestamp.proto"; import "google/protobuf/wrappers.proto";
    enum Size { S = 0; L = 1; }
    message Place { string city = 1; google.protobuf.Int32Value day = 2; }
    message Order { sint64 id = 1; string NAME = 2; optional string name = 3; bool paid = 4; double price = 5;
        float share = 6; google.protobuf.Timestamp at = 7; Size size = 8; Place place = 9; map<string, Size> tags = 10;
        bytes blob = 11; repeated int32 steps = 12; }"#;
const PATHS: [&str; 12] =
    ["id", "name", "paid", "price", "share", "at", "size", "place.city", "place.day", "blob", "id.no", "absent"];
const TYPES: [Type; 6] = [Type::Text, Type::Integer, Type::Float, Type::Boolean, Type::Time, Type::Bytes];

fn avro_value(random: &mut fastrand::Rng) -> Vec<u8> {
    let mut value = Vec::new();
    write_signed(random.i64(..) >> random.u8(..64), &mut value);
    value.extend(b"\x02x");
    value.extend(random.choice([&b"\0"[..], b"\x02\x06 16", b"\x02\0", b"\x02\x04\xc3\xa9", b"\x02\x08true"]).unwrap());
    value.push(random.u8(..2));
    value.extend(random.choice([1.0, 0.1, -0.0, 1e300, f64::NAN]).unwrap().to_le_bytes());
    value.extend(0.1f32.to_le_bytes());
    write_signed(random.i64(..) >> random.u8(10..40), &mut value);
    value.push(2);
    value.extend(random.choice([&b"\0"[..], b"\x02\x08Oslo\x7e"]).unwrap());
    value.extend(b"\x02\x02k\x02\0\x04ab");
    value
}

fn protobuf_value(random: &mut fastrand::Rng) -> Vec<u8> {
    let fields: [&[u8]; 14] = [
        b"\x08\x95\x01",
        b"\x12\x01x",
        b"\x1a\x03 16",
        b"\x20\x01",
        b"\x29\x9a\x99\x99\x99\x99\x99\xb9\x3f",
        b"\x35\xcd\xcc\xcc\x3d",
        b"\x3a\x0b\x08\x80\xe2\xcf\xaa\x06\x10\xc0\x96\xb1\x02",
        b"\x40\x01",
        b"\x4a\x0a\x0a\x04Oslo\x12\x02\x08\x07",
        b"\x4a\x02\x12\x00",
        b"\x52\x05\x0a\x01k\x10\x01",
        b"\x5a\x02ab",
        b"\x62\x02\x01\x02",
        b"\x78\x05",
    ];
    fields.into_iter().filter(|_| random.bool()).flatten().copied().collect()
}

fn compare(schema: RecordSchema, make_value: fn(&mut fastrand::Rng) -> Vec<u8>) {
    let schemas = Arc::new(ChunkSchemas::File(Arc::new(schema)));
    let mut rows = 0;
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let fields: Vec<_> = (0..random.usize(1..4))
            .map(|_| FieldSpec {
                required: random.u8(..8) == 0,
                ..field(random.choice(PATHS).unwrap(), random.choice(TYPES).unwrap())
            })
            .collect();
        let values: Vec<_> = (0..150)
            .map(|_| {
                let mut value = make_value(&mut random);
                if !value.is_empty() && random.bool() {
                    let at = random.usize(..value.len());
                    value[at] = random.u8(..) >> random.u8(..8);
                }
                value
            })
            .collect();
        let decode = |fields: Vec<FieldSpec>| {
            let spec = spec(fields);
            Decoder::new(spec.clone()).decode(&Chunk { schemas: Some(schemas.clone()), ..chunk(&spec, &values) })
        };
        let projected = decode(fields.clone());
        // A field of the type `json` makes the decoder translate every value.
        let mut translated = decode([fields, vec![field("unused", Type::Json)]].concat());
        translated.columns.pop();
        assert_eq!(projected.rejected, translated.rejected, "seed {seed}");
        assert_eq!(projected.columns, translated.columns, "seed {seed}");
        rows += projected.records.len();
    }
    assert!(rows > 5_000, "only {rows} rows were compared");
}

#[test]
fn avro_is_projected_as_its_json_is_read() {
    compare(RecordSchema::Avro(AvroSchema::parse(AVRO, &[]).unwrap()), avro_value);
}

#[test]
fn protobuf_is_projected_as_its_json_is_read() {
    let schema = ProtobufSchema::new(compile(PROTO, &|_| None).unwrap());
    compare(RecordSchema::Protobuf(schema, Some(".Order".into())), protobuf_value);
}

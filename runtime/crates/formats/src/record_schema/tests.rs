use serde_json::{Value, json};
use streamhost_data::varint::write_signed;

use super::*;

const TREE: &str = r#"{"type": "record", "name": "Tree", "namespace": "a", "fields": [
    {"name": "gaps", "default": "wrong", "type": {"type": "array", "items": "null"}},
    {"name": "next", "type": ["null", "Tree", {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2},
        {"type": "int", "logicalType": "date"}, {"type": "map", "values": "string"}]}]}"#;
const NODE: &str = r#"syntax = "proto3"; package a; import "google/protobuf/timestamp.proto";
    message Node { Node next = 1; repeated sint32 steps = 2; map<int32, string> names = 3; optional bool set = 4;
        google.protobuf.Timestamp at = 5; double size = 6; }"#;

fn tree() -> RecordSchema {
    RecordSchema::Avro(AvroSchema::parse(TREE, &[]).unwrap())
}

fn node() -> RecordSchema {
    RecordSchema::Protobuf(ProtobufSchema::new(compile(NODE, &|_| None).unwrap()), Some(".a.Node".into()))
}

fn read(schema: &RecordSchema, value: &[u8]) -> Result<String, String> {
    let mut out = Vec::new();
    schema.to_json(value, &mut out).map_err(|error| error.to_string())?;
    Ok(String::from_utf8(out).unwrap())
}

#[test]
fn a_decimal_keeps_its_sign_and_digits() {
    for (unscaled, text) in [(&[0xff][..], "-0.01"), (&[0x80, 0], "-327.68"), (&[], "0.00"), (&[0x04, 0xd2], "12.34")] {
        let value = [&[0, 4, 2 * unscaled.len() as u8], unscaled].concat();
        assert_eq!(read(&tree(), &value).unwrap(), format!(r#"{{"gaps":[],"next":{text}}}"#));
    }
}

#[test]
fn the_size_and_depth_of_the_json_are_bounded() {
    let mut endless = Vec::new();
    write_signed(i64::MAX, &mut endless);
    assert!(read(&tree(), &endless).unwrap_err().starts_with("as JSON it takes more than"));
    assert_eq!(read(&tree(), &[0, 2].repeat(100_000)).unwrap_err(), "it is nested more than 100 deep");
    let deep = (0..200).fold(Vec::new(), |inner: Vec<u8>, _| {
        [&[0x0a, inner.len() as u8 | 0x80, (inner.len() >> 7) as u8], &inner[..]].concat()
    });
    assert_eq!(read(&node(), &deep).unwrap_err(), "it is nested more than 100 deep");
}

#[test]
fn protobuf_fields_may_be_packed_repeated_or_unknown() {
    let value = [0x10, 1, 0x78, 9, 0x12, 2, 2, 3, 0x1a, 3, 0x12, 1, b'x', 0x2a, 2, 8, 60];
    let found: Value = read(&node(), &value).unwrap().parse().unwrap();
    let at = "1970-01-01T00:01:00Z";
    let all = json!({"next": null, "steps": [-1, 1, -2], "names": {"0": "x"}, "set": null, "at": at, "size": 0.0});
    assert_eq!(found, all);
}

#[test]
fn a_bad_proto_file_is_explained() {
    let error = |text: &str| compile(text, &|name| (name == "a.proto").then(|| text.into())).unwrap_err();
    assert!(error(r#"import "a.proto";"#).to_string().contains("circle"));
    assert_eq!(error(r#"import "b.proto";"#).to_string(), "protobuf path `b.proto` is not found");
    assert!(error(&"message A {".repeat(10_000)).to_string().contains("nested"));
}

#[test]
fn a_registry_is_shown_without_its_credentials() {
    let registry = SchemaRegistry::from_url("https://key:se/cr@et@localhost:8081/").unwrap();
    assert_eq!(registry.to_string(), "the schema registry at https://localhost:8081");
    assert!(SchemaRegistry::from_url("localhost:8081").is_none());
}

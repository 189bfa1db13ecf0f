//! Tests of the rules for converting values and rejecting records.

use streamhost_data::{Type, Value};

use super::*;
use crate::rewrite::Rewriter;
use crate::testing::{chunk, field, field_at, spec};

fn decode(fields: impl IntoIterator<Item = FieldSpec>, values: &[&[u8]]) -> Decoded {
    let spec = spec(fields);
    Decoder::new(spec.clone()).decode(&chunk(&spec, values))
}

fn decode_member(ty: Type, json: &str) -> Decoded {
    decode([field("a", ty)], &[format!(r#"{{"a": {json}}}"#).as_bytes()])
}

fn row(decoded: &Decoded, row: usize) -> Vec<Value<'_>> {
    decoded.columns.iter().map(|column| column.get(row)).collect()
}

#[test]
fn values_are_read_as_their_fields_type() {
    for (ty, json, expected) in [
        (Type::Text, r#"" caf\u00e9 \ud83d\ude00\" ""#, Value::Blob("café 😀\"".as_bytes())),
        (Type::Text, r#""""#, Value::Blob(b"")),
        (Type::Text, "1.50", Value::Blob(b"1.50")),
        (Type::Text, "true", Value::Blob(b"true")),
        (Type::Text, "null", Value::Null),
        (Type::Integer, "123456789012345679", Value::Integer(123_456_789_012_345_679)),
        (Type::Integer, "16.0", Value::Integer(16)),
        (Type::Integer, r#"" -7 ""#, Value::Integer(-7)),
        (Type::Integer, r#"" ""#, Value::Null),
        (Type::Float, r#""3.8""#, Value::Float(3.8)),
        (Type::Boolean, r#""True""#, Value::Boolean(true)),
        (Type::Boolean, "0", Value::Boolean(false)),
        (Type::Time, r#""1970-01-01T00:00:01.5""#, Value::Integer(1_500_000)),
        (Type::Time, "1500000000123", Value::Integer(1_500_000_000_123_000)),
        (Type::Bytes, r#""\/wA=""#, Value::Blob(&[0xff, 0])),
        (Type::Bytes, r#""_wA""#, Value::Blob(&[0xff, 0])),
        (Type::Json, "{ \"b c\" :\n [1.0, \"\\\" \"] }", Value::Blob(br#"{"b c":[1.0,"\" "]}"#)),
        (Type::Json, r#""""#, Value::Blob(br#""""#)),
        (Type::Json, "null", Value::Null),
        (Type::Json, "[NaN, -Infinity]", Value::Blob(b"[null,null]")),
        (Type::Float, r#""NaN""#, Value::Null),
        (Type::Float, "NaN", Value::Null),
    ] {
        let decoded = decode_member(ty, json);
        assert_eq!(decoded.rejected, [], "{json}");
        assert_eq!(row(&decoded, 0), [expected], "{json}");
    }
}

#[test]
fn a_reason_names_the_field_the_value_and_the_cause() {
    for (ty, json, reason) in [
        (Type::Integer, "1.5", "field `a`: expected an integer, with no fraction, found `1.5`"),
        (Type::Integer, "true", "field `a`: expected an integer, found `true`"),
        (Type::Float, r#""1e999""#, "field `a`: expected a finite number, found `1e999`"),
        (Type::Float, "1e999", "invalid JSON: expected a finite number, found `1e999}` at byte 7, after `{\"a\": `"),
        (Type::Float, "nan", "invalid JSON: expected a value, found `nan}` at byte 7, after `{\"a\": `"),
        (Type::Text, "[1]", "field `a`: expected text (the type `json` takes any value), found `[1]`"),
        (Type::Bytes, "1234", "field `a`: expected base64 text, found `1234`"),
    ] {
        assert_eq!(decode_member(ty, json).rejected, [(0, reason.into())]);
    }
}

#[test]
fn a_rejected_record_leaves_nothing_in_any_column() {
    let fields = [field("a", Type::Text), FieldSpec { required: true, ..field("b", Type::Integer) }];
    let decoded = decode(fields, &[br#"{"a":"x","b":null}"#, b"{}", br#"{"b":""}"#, br#"{"a":"y","b":1}"#]);
    let reason = |state: &str| format!("field `b` is required, but is {state}");
    assert_eq!(decoded.rejected, [(0, reason("null")), (1, reason("missing")), (2, reason("empty"))]);
    assert_eq!(decoded.records, [3]);
    assert_eq!(row(&decoded, 0), [Value::Blob(b"y"), Value::Integer(1)]);
}

#[test]
fn only_objects_are_records_unless_no_field_has_a_path() {
    let run = |field| {
        let spec = spec([field]);
        let mut chunk = chunk(&spec, [&b""[..], b"null", b" \xff ", b"\0\0\0\0\x07{\"a\":1}"]);
        chunk.records.push(Record { offset: 4, value: None });
        Decoder::new(spec).decode(&chunk)
    };
    let parsed = run(field("a", Type::Integer));
    assert_eq!(parsed.rejected[0].1, "expected a JSON object, found an empty value");
    assert_eq!(parsed.rejected[1].1, "expected a JSON object, found `null`");
    assert_eq!((&parsed.records[..], parsed.tombstones, row(&parsed, 0)), (&[3][..], 1, vec![Value::Integer(1)]));

    let whole = run(field_at(FieldLocation::Value, Type::Text));
    assert_eq!((whole.records.len(), whole.tombstones), (5, 0));
    assert_eq!([row(&whole, 2)[0], row(&whole, 4)[0]], [Value::Blob(" \u{fffd} ".as_bytes()), Value::Null]);
}

#[test]
fn the_envelope_gives_columns() {
    let spec = spec([
        field_at(FieldLocation::Key, Type::Text),
        field_at(FieldLocation::Header("n".into()), Type::Integer),
        field_at(FieldLocation::Headers, Type::Json),
        field_at(FieldLocation::Timestamp, Type::Time),
        field_at(FieldLocation::Partition, Type::Integer),
        field_at(FieldLocation::Offset, Type::Text),
    ]);
    let mut chunk = Chunk { partition: 3, ..chunk(&spec, ["anything"]) };
    let mut decoder = Decoder::new(spec);
    let origin = [Value::Integer(3), Value::Blob(b"0")];
    assert_eq!(row(&decoder.decode(&chunk), 0), [&[Value::Null; 4][..], &origin].concat());

    let headers = [(&b"n"[..], Some(b"1")), (b"\xff", None), (b"n", Some(b"2"))];
    let headers = headers.map(|(name, value)| (chunk.append(name), value.map(|value| chunk.append(value)))).to_vec();
    let key = Some(chunk.append(b" k"));
    chunk.envelopes.push(Envelope { key, headers, timestamp_millis: Some(9) });
    let all = "{\"n\":\"2\",\"\u{fffd}\":null}".as_bytes();
    let beside = [Value::Blob(b" k"), Value::Integer(2), Value::Blob(all), Value::Integer(9_000)];
    assert_eq!(row(&decoder.decode(&chunk), 0), [&beside[..], &origin].concat());
}

#[test]
fn a_record_lists_its_paths() {
    let chunk = chunk(&spec([]), [r#"{"a":{"b":1},"c":[{"d":2}]}"#, "{"]);
    assert_eq!(names_in(&spec([]), &chunk, 0), [vec!["a"], vec!["a", "b"], vec!["c"]]);
    assert!(names_in(&spec([]), &chunk, 1).is_empty());
}

#[test]
fn a_topic_gets_the_whole_record() {
    let sent = |field, value: &str| {
        let spec = spec([field]);
        let format = if spec.parses_value() { Format::Json } else { Format::Raw };
        let chunk = Chunk { layout: RecordLayout::of_file(format), ..chunk(&spec, [value]) };
        String::from_utf8(Rewriter::new(&spec).value(&chunk, 0).unwrap()).unwrap()
    };
    assert_eq!(sent(field("a", Type::Text), "{\n \"b\": 1.10, \"b\": \"x y\" }"), r#"{"b":1.10,"b":"x y"}"#);
    assert_eq!(sent(field("a", Type::Text), "{ \"a\": "), "{ \"a\": ");
    assert_eq!(sent(field_at(FieldLocation::Value, Type::Text), " [1, 2]"), " [1, 2]");
}

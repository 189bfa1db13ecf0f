//! Compares the decoder with `serde_json`, on generated documents and corrupted copies of them.

use fastrand::Rng;
use serde_json::Value as Json;
use streamhost_data::{Type, Value};

use crate::decode::{Block, Decoder};
use crate::testing::{chunk, field, spec};

const PATHS: [&str; 6] = ["a", "b", "b.a", "b.b.é", "a name that takes more than two blocks", "é"];
const NAMES: [&str; 9] = [
    "a",
    "b",
    "b",
    "\\u0061",
    "é",
    "",
    "other",
    "a name that takes more than two blocks",
    "a name that takes more than two blocks, and more than four of them as well",
];
const TEXTS: [&str; 10] = ["x", " ", "é", "😀", "\\n", "\\\"", "\\\\", "\\uD83D\\ude00", "{[,:", "sixteen letters."];
const SCALARS: [&str; 11] =
    ["0", "-0", "12", "12345678", "1710547075000", "-3.25", "1e5", "2E-400", "true", "false", "null"];
const CORRUPTIONS: [&[u8]; 22] = [
    b"\"", b"\\", b"{", b"}", b"[", b"]", b",", b":", b" ", b"\n", b"\x0c", b"\x1f", b"\xff", b"\xc3", b"0", b"-",
    b".", b"e", b"e999", b"\\ud800", b"\\udc00", b"\\u+123",
];

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

/// `shape` chooses the names, nesting and spacing, and `random` chooses the values. One seed of `shape` therefore gives
/// similar records, which exercise the cache of member prefixes.
fn document(shape: &mut Rng, random: &mut Rng, depth: usize) -> String {
    let space = |shape: &mut Rng| pick(shape, &["", "", "", " ", "\r\n\t  "]);
    match if depth == 0 { 0 } else { shape.usize(..7).max(depth.saturating_sub(2)) } {
        0 | 1 => {
            let members = (0..shape.usize(..7)).map(|_| {
                let name = format!("{}\"{}\"{}", space(shape), pick(shape, &NAMES), space(shape));
                format!("{name}:{}{}{}", space(shape), document(shape, random, depth + 1), space(shape))
            });
            format!("{{{}}}", members.collect::<Vec<_>>().join(","))
        }
        2 => {
            let items = (0..shape.usize(..3)).map(|_| document(shape, random, depth + 1));
            format!("[{}]", items.collect::<Vec<_>>().join(", "))
        }
        _ if random.u8(..3) == 0 => pick(random, &SCALARS).into(),
        _ => format!("\"{}\"", (0..random.usize(..6)).map(|_| pick(random, &TEXTS)).collect::<String>()),
    }
}

fn corrupt(record: &mut Vec<u8>, random: &mut Rng) {
    let at = random.usize(..=record.len());
    let end = record.len().min(at + random.usize(..2));
    match random.u8(..8) {
        0 => record.truncate(at),
        1 => drop(record.drain(at..end)),
        _ => drop(record.splice(at..end, pick(random, &CORRUPTIONS).iter().copied())),
    }
}

fn records(random: &mut Rng) -> Vec<Vec<u8>> {
    let seed = random.u64(..);
    let record = |_| {
        let mut shape = Rng::with_seed(if random.u8(..8) == 0 { random.u64(..) } else { seed });
        let mut record = document(&mut shape, random, 0).into_bytes();
        for _ in 0..pick(random, &[0, 0, 1, 1, 2]) {
            corrupt(&mut record, random);
        }
        record
    };
    (0..40).map(record).collect()
}

/// What `serde_json` reads, once each half of a surrogate pair that stands alone has been replaced by U+FFFD.
fn reference(record: &[u8]) -> Option<Json> {
    let escape_at = |at: usize| {
        let digits =
            record.get(at..at + 6)?.strip_prefix(b"\\u").filter(|digits| digits.iter().all(u8::is_ascii_hexdigit))?;
        u16::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
    };
    let mut mended = record.to_vec();
    let mut at = 0;
    while at < record.len() {
        at += match (escape_at(at), escape_at(at + 6)) {
            (Some(0xd800..0xdc00), Some(0xdc00..0xe000)) => 12,
            (Some(0xd800..0xe000), _) => {
                mended[at..at + 6].copy_from_slice(b"\\ufffd");
                6
            }
            _ if record[at] == b'\\' => 2,
            _ => 1,
        };
    }
    serde_json::from_slice(&mended).ok()
}

fn at<'a>(record: &'a Json, path: &str) -> &'a Json {
    path.split('.').fold(record, |value, name| {
        let alike = || value.as_object()?.iter().rfind(|(written, _)| written.trim().to_lowercase() == name);
        value.get(name).or_else(|| Some(alike()?.1)).unwrap_or(&Json::Null)
    })
}

#[test]
fn accepts_and_finds_what_serde_json_does() {
    compare_with_serde_json(&PATHS, DecoderUse::Reused);
}

/// Unless a path leads into another field, records are read together by their shape.
#[test]
fn reading_by_shape_accepts_and_finds_what_serde_json_does() {
    let flat = ["a", "b", "a", "a name that takes more than two blocks", "é"];
    let nested = ["a", "b.a", "b.b.é", "b.a", "é"];
    for paths in [flat, nested] {
        compare_with_serde_json(&paths, DecoderUse::Reused);
        compare_with_serde_json(&paths, DecoderUse::NewForEachChunk);
    }
}

#[test]
fn a_shape_takes_the_records_that_differ_only_in_their_values() {
    let spec = spec([field("a", Type::Integer)]);
    let alike = [r#"{"b":"x", "a":1} "#, r#"{"b":[1,{}], "a":-2.5} "#, r#"{"b":"é\n", "a":null} "#];
    let unlike = [r#"{"a":1, "b":"x"} "#, r#"{"b":"x", "a":01} "#, r#"{"b":"x", "a":1}}"#];
    let padding = " ".repeat(200);
    let chunk = chunk(&spec, alike.repeat(3).into_iter().chain(unlike).chain([padding.as_str()]));
    let fitting = super::JsonReader::new(&spec).read_together(&chunk.data, &chunk.records, &mut Block::new(1));
    assert_eq!(Vec::from_iter((0..13).filter(|row| fitting.contains(*row))), Vec::from_iter(0..9));
}

#[test]
fn a_shape_follows_paths_into_objects() {
    let spec = spec([field("bid.price", Type::Integer), field("person.id", Type::Integer)]);
    let alike = [r#"{"person":null,"bid":{"price":1,"url":"a"}}"#, r#"{"person":null,"bid":{"price":22,"url":[]}}"#];
    let unlike = [r#"{"person":{"id":1},"bid":{"price":1,"url":"a"}}"#, r#"{"person":null,"bid":null}"#];
    let padding = " ".repeat(200);
    let chunk = chunk(&spec, alike.repeat(4).into_iter().chain(unlike).chain([padding.as_str()]));
    let fitting = super::JsonReader::new(&spec).read_together(&chunk.data, &chunk.records, &mut Block::new(2));
    assert_eq!(Vec::from_iter((0..11).filter(|row| fitting.contains(*row))), Vec::from_iter(0..8));
}

/// A new decoder tries a shape at once. A reused one has the caches that other records left.
#[derive(PartialEq)]
enum DecoderUse {
    NewForEachChunk,
    Reused,
}

fn compare_with_serde_json(paths: &[&str], decoder_use: DecoderUse) {
    let spec = spec(paths.iter().map(|path| field(path, Type::Json)));
    let mut decoder = Decoder::new(spec.clone());
    let mut accepted = 0;
    for seed in 0..500 {
        if decoder_use == DecoderUse::NewForEachChunk {
            decoder = Decoder::new(spec.clone());
        }
        let records = records(&mut Rng::with_seed(seed));
        let decoded = decoder.decode(&chunk(&spec, &records));
        for (index, record) in records.iter().enumerate() {
            let context = format!("seed {seed}: {}", record.escape_ascii());
            let expected = reference(record);
            assert_eq!(super::validate(record).is_ok(), expected.is_some(), "{context}");
            let expected = expected.filter(Json::is_object);
            let row = decoded.records.binary_search(&(index as u32)).ok();
            assert_eq!(row.is_some(), expected.is_some(), "{context}");
            let Some((row, expected)) = row.zip(expected) else { continue };
            accepted += 1;
            for (path, column) in paths.iter().zip(&decoded.columns) {
                let found = match column.get(row) {
                    Value::Blob(json) => serde_json::from_slice(json).unwrap(),
                    _ => Json::Null,
                };
                assert_eq!(&found, at(&expected, path), "{path}, {context}");
            }
        }
    }
    assert!((8_000..16_000).contains(&accepted), "{accepted} of 20,000 is no fair mix of good and bad");
}

#[test]
fn reads_strings_as_serde_json_does() {
    let spec = spec([field("a", Type::Text)]);
    let mut decoder = Decoder::new(spec.clone());
    let mut compared = 0;
    for seed in 0..200 {
        let records = records(&mut Rng::with_seed(seed));
        let decoded = decoder.decode(&chunk(&spec, &records));
        for (row, index) in decoded.records.iter().enumerate() {
            if let Json::String(text) = &reference(&records[*index as usize]).unwrap()["a"] {
                assert_eq!(decoded.columns[0].get(row), Value::Blob(text.trim_ascii().as_bytes()), "seed {seed}");
                compared += 1;
            }
        }
    }
    assert!(compared > 300, "only {compared} strings");
}

#[test]
fn limits_are_those_of_serde_json() {
    let nested = |levels: usize| format!("{}1{}", "{\"b\":".repeat(levels), "}".repeat(levels));
    let long = |digits: usize| format!("{{\"c\":{}}}", "9".repeat(digits));
    let records = [nested(127), nested(128), "{\"c\":".to_owned() + &"[".repeat(1 << 20), long(308), long(309)];
    let spec = spec([field("b.b", Type::Json)]);
    let decoded = Decoder::new(spec.clone()).decode(&chunk(&spec, &records));
    let valid = (0..5).filter(|index| serde_json::from_str::<Json>(&records[*index as usize]).is_ok());
    assert_eq!(decoded.records, valid.collect::<Vec<u32>>());
    assert!(decoded.rejected[0].1.contains("fewer than 128 levels"), "{:?}", decoded.rejected[0]);
}

#[test]
fn a_record_is_not_completed_by_its_neighbour() {
    let spec = spec([field("a", Type::Integer)]);
    let decoded = Decoder::new(spec.clone()).decode(&chunk(&spec, [r#"{"a":1"#, "2}", " ", r#"{"a":3}"#]));
    assert_eq!(decoded.records, [3]);
}

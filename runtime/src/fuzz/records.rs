//! Fuzz targets for records, for the values in them and for the files that hold them.

use std::io::Write;
use std::sync::{Arc, LazyLock};

use jiff::tz::TimeZone;
use streamhost_data::Type;
use streamhost_data::time::Period;
use streamhost_formats::testing::{chunk, field, field_at, spec};
use streamhost_formats::{
    Chunk, CsvColumns, DecodeSpec, Decoder, FieldLocation, FieldSpec, Format, Input, Rewriter, names_in, parse_time,
    write_cell,
};

use super::{check_column, read_repo_file};

const TYPES: [Type; 8] = [
    Type::Text,
    Type::Integer,
    Type::Float,
    Type::Boolean,
    Type::Time,
    Type::Bytes,
    Type::Json,
    Type::Decimal { scale: 2 },
];
const PATHS: [&str; 8] = ["a", "b", "c", "d", "e", "f.g", "f.h", "i[1].j"];
const OBJECT: &str = r#"{"a":"\u00e9\ud83d\ude00\n","b":16.0,"c":"-1e3","d":true,"e":"2024-03-10T02:30:00","f":{"g":"AA==","h":[{}]},"i":"[0,{\"j\":1.25}]"}"#;
const ROW: &str = "\"a \"\"b\"\"\nc\",16.0,-1e3,true,03/10/2024 02:30:00 AM,AA==,[1],\"1,234.5\"";

static ZONE: LazyLock<TimeZone> = LazyLock::new(|| TimeZone::get("America/Chicago").unwrap());
static JSON: LazyLock<Arc<DecodeSpec>> = LazyLock::new(|| typed_spec(Format::Json));
static CSV: LazyLock<[Arc<DecodeSpec>; 4]> =
    LazyLock::new(|| CsvColumns::DELIMITERS.map(|delimiter| typed_spec(csv_format(&PATHS, delimiter))));

/// A spec with one field of each type.
fn typed_spec(format: Format) -> Arc<DecodeSpec> {
    let mut spec = Arc::unwrap_or_clone(spec(PATHS.into_iter().zip(TYPES).map(|(path, ty)| field(path, ty))));
    let decimal_comma = matches!(format, Format::Csv(CsvColumns { delimiter: b';', .. }));
    for field in &mut spec.fields {
        field.aliases = vec![field.field.name.repeat(2)];
        field.spelling.decimal_comma = decimal_comma;
    }
    spec.format = format;
    spec.zone = ZONE.clone();
    spec.into()
}

fn csv_format(names: &[&str], delimiter: u8) -> Format {
    Format::Csv(CsvColumns { names: names.iter().map(|name| name.to_string()).collect(), delimiter })
}

/// Decodes a chunk and checks the result. Returns whether any record was accepted.
fn decode(spec: &Arc<DecodeSpec>, chunk: &Chunk) -> bool {
    let decoded = Decoder::new(spec.clone()).decode(chunk);
    let rows = decoded.records.len();
    assert_eq!(rows + decoded.rejected.len() + decoded.tombstones as usize, chunk.records.len(), "a record was lost");
    for (column, field_spec) in decoded.columns.iter().zip(&spec.fields) {
        check_column(column, field_spec.field.ty, rows);
    }
    rows > 0
}

/// Like [`decode`], but also reads the first records as `produce` and the diagnosis of missing fields do.
fn rewrite_and_decode(spec: &Arc<DecodeSpec>, chunk: &Chunk) -> bool {
    let mut rewriters = [Rewriter::new(&JSON), Rewriter::new(&CSV[1])];
    for record in 0..chunk.records.len().min(8) {
        names_in(spec, chunk, record);
        for rewriter in &mut rewriters {
            _ = rewriter.value(chunk, record);
        }
    }
    decode(spec, chunk)
}

/// Each line is a record. Several are needed because the decoder remembers the shape of the previous record.
pub fn json(bytes: &[u8]) -> bool {
    let lines = || bytes.split(|byte| *byte == b'\n');
    let untyped = spec([field("a", Type::Json)]);
    let accepted = Decoder::new(untyped.clone()).decode(&chunk(&untyped, lines())).records;
    // Unlike serde_json, the decoder skips a prefix such as a schema registry's framing, so only lines that begin
    // with `{` are compared.
    for (line, index) in lines().zip(0..).filter(|(line, _)| line.starts_with(b"{")) {
        // What the decoder accepts beyond the standard, it must be able to rewrite as standard JSON.
        let mut standard = Vec::new();
        if accepted.contains(&index) {
            streamhost_formats::json::compact(line, &mut standard);
        } else {
            standard.extend_from_slice(line);
        }
        let expected = serde_json::from_slice::<serde_json::Value>(&standard);
        assert_eq!(accepted.contains(&index), expected.is_ok(), "serde_json gives {expected:?}");
    }
    rewrite_and_decode(&JSON, &chunk(&JSON, lines()))
}

pub fn json_seeds() -> Vec<Vec<u8>> {
    vec![
        OBJECT.into(),
        [OBJECT; 2].join("\n").into(),
        first_lines("sf/calls.jsonl"),
        first_lines("traffic/readings.jsonl"),
    ]
}

/// The last delimiter in the record is used as the topic's delimiter.
pub fn csv(bytes: &[u8]) -> bool {
    let delimiter = bytes.iter().rev().find_map(|byte| CsvColumns::DELIMITERS.iter().position(|own| own == byte));
    let spec = &CSV[delimiter.unwrap_or(0)];
    rewrite_and_decode(spec, &chunk(spec, [bytes]))
}

pub fn csv_seeds() -> Vec<Vec<u8>> {
    vec![ROW.into(), ROW.replace(',', ";").into(), first_lines("machines/records.csv")]
}

/// The first byte chooses the format, the encoding and the chunk size, and the rest is the file.
pub fn file(bytes: &[u8]) -> bool {
    let Some((&choice, bytes)) = bytes.split_first() else { return false };
    let mut spec = Arc::unwrap_or_clone(match choice % 3 {
        0 => JSON.clone(),
        1 => CSV[0].clone(),
        _ => spec([field_at(FieldLocation::Value, Type::Text)]),
    });
    let encodings = [None, Some(encoding_rs::WINDOWS_1252), Some(encoding_rs::UTF_16LE), Some(encoding_rs::SHIFT_JIS)];
    spec.encoding = encodings[usize::from(choice / 3 % 4)];
    let spec = Arc::new(spec);
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(bytes).unwrap();
    let Ok(mut input) = Input::open(file.path(), spec.clone()) else { return false };
    let mut accepted = false;
    let chunk_records = 1 + usize::from(choice / 12);
    // Only the first chunks are read, because a small compressed file can hold millions of records.
    for _ in 0..16 {
        let Ok(Some(chunk)) = input.next_chunk(chunk_records) else { break };
        accepted |= rewrite_and_decode(&spec, &chunk);
    }
    accepted
}

pub fn file_seeds() -> Vec<Vec<u8>> {
    let table = format!("Title\r\n\r\n{}\r\n{ROW}\r\n{ROW}", PATHS.join(","));
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(table.as_bytes()).unwrap();
    let mut files = vec![
        gzip.finish().unwrap(),
        format!("\u{feff}{table}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        format!("[\n  {OBJECT},\n  {OBJECT}\n]").into(),
        table.into(),
    ];
    files.extend(json_seeds());
    files.extend(["chicago/crimes.csv", "sf/radio_code.json", "passthrough/lines.txt"].map(first_lines));
    files.iter().flat_map(|file| [0, 1, 2].map(|choice| [&[choice], &file[..]].concat())).collect()
}

/// One value, read as each type from CSV and from JSON. A second line is a pattern for times.
pub fn value(bytes: &[u8]) -> bool {
    let text = String::from_utf8_lossy(bytes);
    let (text, pattern) = match text.split_once('\n') {
        Some((text, pattern)) => (text, Some(pattern)),
        None => (&*text, None),
    };
    let mut cell = Vec::new();
    write_cell(text.as_bytes(), b';', &mut cell);
    let records = [(csv_format(&["a"], b';'), cell), (Format::Json, format!("{{\"a\":{text}}}").into())];
    for (format, record) in &records {
        for ty in TYPES {
            let pattern = pattern.filter(|_| ty == Type::Time).map(String::from);
            let mut spec = Arc::unwrap_or_clone(spec([FieldSpec { pattern, ..field("a", ty) }]));
            spec.format = format.clone();
            spec.zone = ZONE.clone();
            let chunk = chunk(&spec, [record]);
            decode(&spec.into(), &chunk);
        }
    }
    parse_time(text, &ZONE).is_ok() | text.parse::<Period>().is_ok()
}

pub fn value_seeds() -> Vec<Vec<u8>> {
    let times = ["2024-11-03 01:30:00.123456789", "2024-03-10T02:30:00+05:30", "03/10/2024 02:30:00 AM", "20240310"];
    let others = ["10.3.24 2:30\n%d.%m.%y %H:%M", "1700000000.5", "-1.60e1", "1,5", "TRUE", "1h30m", "2 months"];
    times.into_iter().chain(others).map(Vec::from).collect()
}

/// The first lines of a shipped sample.
fn first_lines(sample: &str) -> Vec<u8> {
    let bytes = read_repo_file(format!("examples/{sample}"));
    bytes.split_inclusive(|byte| *byte == b'\n').take(3).flatten().copied().collect()
}

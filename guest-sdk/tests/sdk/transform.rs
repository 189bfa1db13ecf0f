use serde::Deserialize;
use streamhost_sdk::raw::Value::{self, Boolean, Bytes, Float, Integer, Null, Text};
use streamhost_sdk::raw::{ColumnType, Field, Kind, Packed, Plugin, Rejection};
use streamhost_sdk::{Result, Row, Time, transform};

use crate::{batch, error, rows, start};

#[derive(Row)]
struct Line<'a> {
    text: &'a str,
}

#[derive(Row)]
struct Word<'a> {
    word: &'a str,
    label: &'static str,
}

#[derive(Deserialize)]
struct Settings {
    separator: String,
}

#[transform]
fn split(line: Line, settings: &Settings) -> Result<Vec<Word>> {
    if line.text == "bad" {
        return Err("a bad line".into());
    }
    Ok(line.text.split_terminator(&settings.separator).map(|word| Word { word, label: "word" }).collect())
}

#[test]
fn describes_itself() {
    let identity = GeneratedPlugin::describe();
    assert_eq!((identity.kind, identity.name.as_str()), (Kind::Transform, "streamhost-sdk"));
    assert_eq!(identity.version, env!("CARGO_PKG_VERSION"));
    assert_eq!(identity.settings, ["separator"]);
    let (_, shape) = start::<GeneratedPlugin>(r#"{"separator": " "}"#);
    assert_eq!(shape.reads, [Field::new("text", ColumnType::Text)]);
    assert_eq!(shape.state_layout, "");
}

#[test]
fn output_borrows_from_the_row_and_outlives_the_settings() {
    let words = split(Line { text: "a-b" }, &Settings { separator: "-".into() }).unwrap();
    assert_eq!(words[1].word, "b");
}

#[test]
fn rows_know_their_parents_and_rejections_their_reasons() {
    let (plugin, shape) = start::<GeneratedPlugin>(r#"{"separator": " "}"#);
    let input = batch(&shape.reads, &[&[Text("ação b")], &[Null], &[Text("")], &[Text("bad")], &[Text("c")]]);
    let output = plugin.transform(&input).unwrap();
    assert_eq!(rows(&shape.writes, &output.rows), ["ação", "b", "c"].map(|word| [Text(word), Text("word")]));
    assert_eq!(output.parents, [0, 0, 4]);
    let null = "expected a value in column `text`, found null; use an Option for that field to accept nulls";
    assert_eq!(
        output.rejections,
        [Rejection { row: 1, reason: null.into() }, Rejection { row: 3, reason: "a bad line".into() }]
    );
}

#[test]
fn functions_of_other_kinds_are_errors() {
    let (plugin, _) = start::<GeneratedPlugin>(r#"{"separator": " "}"#);
    let message = error(plugin.merge(&Packed::default(), &[]));
    assert_eq!(message, "the transform plugin `streamhost-sdk` has no function `merge`");
}

mod every_type {
    use super::*;

    #[derive(Row)]
    struct All<'a> {
        #[row(name = "DATA HORA")]
        text: &'a str,
        r#type: Option<String>,
        integer: Option<i64>,
        float: Option<f64>,
        boolean: Option<bool>,
        #[row(name = "@time")]
        time: Option<Time>,
        slice: Option<&'a [u8]>,
        vector: Option<Vec<u8>>,
    }

    #[transform]
    fn same(row: All) -> All {
        row
    }

    #[test]
    fn values_and_nulls_come_back_unchanged() {
        let (plugin, shape) = start::<GeneratedPlugin>("{}");
        let names: Vec<_> = shape.reads.iter().map(|field| field.name.as_str()).collect();
        assert_eq!(names, ["DATA HORA", "type", "integer", "float", "boolean", "@time", "slice", "vector"]);

        let time = Value::Time(Time(-5));
        let full = [Text("a"), Text("é"), Integer(-1), Float(0.5), Boolean(true), time, Bytes(&[255]), Bytes(&[])];
        let empty = [Text(""), Null, Null, Null, Null, Null, Null, Null];
        let input: Vec<&[_]> = (0..30).map(|row| if row % 9 == 1 { &empty[..] } else { &full[..] }).collect();
        let output = plugin.transform(&batch(&shape.reads, &input)).unwrap();
        assert_eq!(rows(&shape.writes, &output.rows), input);
    }
}

mod no_columns {
    use super::*;

    #[derive(Row)]
    struct Nothing {}

    #[transform]
    fn same(row: Nothing) -> Option<Nothing> {
        Some(row)
    }

    #[test]
    fn rows_are_still_counted() {
        let (plugin, _) = start::<GeneratedPlugin>("{}");
        let output = plugin.transform(&batch(&[], &[&[], &[]])).unwrap();
        assert_eq!((output.rows.rows, output.parents), (2, vec![0, 1]));
    }
}

mod named_lifetimes {
    use super::*;

    #[transform]
    fn or_separator<'a>(line: Line<'a>, settings: &'a Settings) -> Line<'a> {
        if line.text.is_empty() { Line { text: &settings.separator } } else { line }
    }

    #[test]
    fn output_borrows_from_the_settings() {
        let (plugin, shape) = start::<GeneratedPlugin>(r#"{"separator": "-"}"#);
        let output = plugin.transform(&batch(&shape.reads, &[&[Text("")], &[Text("a")]])).unwrap();
        assert_eq!(rows(&shape.writes, &output.rows), [[Text("-")], [Text("a")]]);
    }
}

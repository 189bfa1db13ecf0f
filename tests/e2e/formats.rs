//! CSV, raw values and encodings, in files and on topics.

use rdkafka::Message;
use serde_json::{Value, json};

use crate::support::{Project, Record, Topic, assert_same_rows, column, pick};

const CSV: &str = "format: csv, columns: [ID, Seen, Place], ";
const LATIN: &str = "encoding: ISO-8859-1, ";
const FIELDS: &str = "{id: {type: integer, name: ID}, place: {type: text, name: Place}}";
const RUN: &str = "run pipeline.yaml --input in --output out";

/// `keys` go into the source.
fn reading(topic: impl std::fmt::Display, keys: &str, fields: &str) -> Project {
    let project = Project::new();
    project.manifest(&format!(
        "
        sources:
          records: {{kafka: {{topic: {topic}}}, max_rejected: 1, {keys} fields: {fields}}}
        sinks:
          all: {{from: records, console: {{}}}}
        "
    ));
    project
}

fn places(rows: &[Value]) -> Value {
    pick(rows, &["id", "place"])
}

fn values(topic: &Topic) -> Vec<Vec<u8>> {
    topic.read().iter().map(|record| record.payload().unwrap().into()).collect()
}

#[test]
fn each_file_of_a_folder_has_its_own_format() {
    let project = reading("t", &format!("{CSV}{LATIN}"), FIELDS);
    project.write("in/1", "\u{feff}ID,Seen,Place\r\n1.0,x,\"Liège, BE\"\r\n");
    project.write("in/2", b" place ;id\nOrl\xe9ans;002");
    project.write("in/3", "3,x,Besançon\n4,x,\n5,x,\"\"\n");
    project.write("in/4", r#"{"ID": "6", "Place": "Nîmes"}"#);
    project.write("in/5", "ID,Seen,Place\n");
    project.run(RUN).says("read 6, late 0, rejected 0");
    let expected = json!([[1, "Liège, BE"], [2, "Orléans"], [3, "Besançon"], [4, null], [5, ""], [6, "Nîmes"]]);
    assert_eq!(places(&project.rows("out/all.jsonl")), expected);
}

#[test]
fn a_bad_line_is_kept_with_its_place_and_reason() {
    let project = reading("t", "", FIELDS);
    project.write("in", b"ID,Place\n1,a,b\n2,\"a\n3,\xe9\nID,Place\n4.5,a\n6,good\n");
    project.run(RUN);
    assert_eq!(places(&project.rows("out/all.jsonl")), json!([[6, "good"]]));
    let expected = json!([
        [2, "expected 2 columns of CSV, found 3"],
        [3, "invalid CSV: column 2 opens a quote that is not closed, at `\"a`"],
        [4, "expected UTF-8, found `\u{fffd}` at byte 3; save it as UTF-8, or name its `encoding` in the manifest"],
        [5, "expected a record, found the header"],
        [6, "field `id` (`ID`): expected an integer, with no fraction, found `4.5`"],
    ]);
    assert_eq!(pick(&project.rows("out/rejected.jsonl"), &["offset", "reason"]), expected);
}

#[test]
fn a_file_whose_columns_are_in_doubt_stops_the_run() {
    for (keys, text, message) in [
        (CSV, "ID,Places,Seen\n1,a,b\n", "has no column `Place`; did you mean `Places`?"),
        (CSV, "ID,Place,Place\n1,a,b\n", "the header has the column `Place` more than once"),
        ("", "1,a\n\nID,Place\n2,b\n", "expected no more than a title above the header `ID,Place`"),
        (CSV, "Town,Number,When\n7,1,b\n", "give the fields these `aliases`"),
        (CSV, "ID,Place\n1,2\nPlace,ID\n3,4\n", "expected a record on line 3, found a header of other columns"),
        (CSV, "1,x,2\nplace,seen,id\n3,x,4\n", "expected a record on line 2, found a header of other columns"),
        ("", "1,x,a\n2,x,b\n", "CSV with no header needs a source with `format: csv` and `columns`"),
    ] {
        let project = reading("t", keys, FIELDS);
        project.write("in/a.csv", "ID,Place\n1,a\n");
        project.write("in/b.csv", text);
        project.command(RUN).exits_with(1).says("in/b.csv").says(message);
    }
}

#[test]
fn check_refuses_keys_that_do_not_fit_the_format() {
    for (keys, message) in [
        ("format: csv,", "list its `columns` in order"),
        ("format: csv, columns: [ID, Places],", "`columns` has no `Place`; did you mean `Places`?"),
        ("format: csv, columns: [ID, Place, ID],", "the column `ID` is listed twice"),
        ("format: csv, columns: [ID, Place], delimiter: tab,", "expected one punctuation mark"),
        ("columns: [ID, Place],", "`columns` needs `format: csv`"),
        ("format: raw,", "take it whole with `from: value`"),
        ("encoding: ebcdic,", "expected an encoding such as"),
    ] {
        reading("t", keys, FIELDS).command("check pipeline.yaml").exits_with(2).says(message);
    }
}

#[test]
fn a_lookup_table_may_be_csv() {
    let project = Project::new();
    project.manifest(
        "
        sources:
          records: {file: in.csv, format: csv, fields: {code: text}}
        steps:
          named:
            from: records
            lookup:
              file: codes.csv
              on: {code: CODE}
              ignore_leading_zeros: true
              fields: {name: {type: text, name: FULL NAME}}
        sinks:
          all: {from: named, console: {}}
        ",
    );
    project.write("in.csv", "code\n0110\n7\n");
    project.write("codes.csv", "\u{feff}CODE, FULL NAME\r\n110,\"one, ten \"\r\n");
    assert_eq!(column(&project.run("run pipeline.yaml").rows(), "name"), json!(["one, ten", null]));
}

#[test]
fn passthrough_prints_each_line_of_its_sample() {
    let project = Project::new();
    let lines: Value = project.read("examples/passthrough/lines.txt").lines().collect();
    assert_eq!(column(&project.run("run manifests/passthrough.yaml").rows(), "value"), lines);
}

#[test]
#[ignore = "needs Kafka"]
fn passthrough_prints_keys_and_values_from_a_topic() {
    let (project, topic) = (Project::new().with_kafka(), Topic::new(2));
    let keyed = |key: &str, value: Option<&[u8]>| Record {
        key: Some(key.into()),
        value: value.map(Vec::from),
        ..Record::default()
    };
    topic.send([keyed("é", Some(b" a\xff")), keyed("gone", None)]);
    project.write("lines", "a,b\r\n\n{ \"c\": 1 }");
    project.run(&format!("produce manifests/passthrough.yaml lines --set topic={topic}"));
    let run = project.run(&format!("run manifests/passthrough.yaml --set topic={topic} --until-end"));
    let expected = json!([["é", " a\u{fffd}"], ["gone", null], [null, "a,b"], [null, ""], [null, "{ \"c\": 1 }"]]);
    assert_same_rows(pick(&run.rows(), &["key", "value"]), expected);
}

#[test]
#[ignore = "needs Kafka"]
fn produce_sends_a_folder_as_lines_in_the_topics_order() {
    let topic = Topic::new(1);
    let project = reading(&topic, CSV, FIELDS).with_kafka();
    project.write("in/1", "Place;Other;ID\n\"a, \"\"b\"\"\";x;1\n");
    project.write("in/2", r#"{"Seen": true, "Place": "c\nd", "ID": 2.0}"#);
    project.run("produce pipeline.yaml in --rate 1000").says("in/1 has no column `Seen`");
    assert_eq!(values(&topic), [&b"1,,\"a, \"\"b\"\"\""[..], b"2.0,true,\"c\nd\""]);
    assert_eq!(places(&project.run("run pipeline.yaml --until-end").rows()), json!([[1, "a, \"b\""], [2, "c\nd"]]));

    project.write("ragged", "Place,ID\n7,8,9\n");
    project.command("produce pipeline.yaml ragged").exits_with(1).says("ragged:2: expected 2 columns of CSV, found 3");
}

#[test]
#[ignore = "needs Kafka"]
fn produce_sends_csv_as_json_in_the_topics_encoding() {
    let topic = Topic::new(1);
    let project = reading(&topic, LATIN, FIELDS).with_kafka();
    project.write("in", "ID,Place,Code,Größe\n1,Łódź,007,1.50\n2,12,,x\n");
    project.run("produce pipeline.yaml in");
    let expected = [
        &b"{\"ID\":1,\"Place\":\"\\u0141\xf3d\\u017a\",\"Code\":\"007\",\"Gr\xf6\xdfe\":1.50}"[..],
        b"{\"ID\":2,\"Place\":\"12\",\"Code\":null,\"Gr\xf6\xdfe\":\"x\"}",
    ];
    assert_eq!(values(&topic), expected);
    assert_eq!(places(&project.run("run pipeline.yaml --until-end").rows()), json!([[1, "Łódź"], [2, "12"]]));

    let project = reading(&topic, &format!("{CSV}{LATIN}"), FIELDS).with_kafka();
    project.write("in", "1,x,Łódź\n");
    project
        .command("produce pipeline.yaml in")
        .exits_with(1)
        .says("in:1: the topic's encoding, windows-1252, has no `Ł`");
}

#[test]
#[ignore = "needs Kafka and the real data"]
fn real_data_gives_the_same_rows_from_the_file_and_the_topic() {
    let crimes = "format: csv, columns: [ID, Date, IUCR, Arrest, Domestic, District, ComArea, Latitude, Longitude],";
    let crime = "{ID: integer, Date: time, IUCR: text, Arrest: boolean, District: integer, Latitude: float}";
    for (file, keys, fields, rows) in [
        ("chicago/parts", crimes, crime, 298),
        ("machines/ai4i2020.csv", LATIN, "{UDI: integer, Type: text, 'Torque [Nm]': float}", 10_000),
        ("traffic/readings.jsonl.gz", LATIN, "{DATA HORA: time, CLASSIFICAÇÃO: text, TAMANHO: float}", 64_223),
    ] {
        let topic = Topic::new(1);
        let project = reading(&topic, keys, fields).with_kafka().with_real_data();
        let from_file = project.run(&format!("run pipeline.yaml --input data/{file}"));
        project.run(&format!("produce pipeline.yaml data/{file}"));
        let from_topic = project.run("run pipeline.yaml --until-end");
        assert_eq!(from_file.stdout.lines().count(), rows, "{file}");
        assert!(from_file.stdout == from_topic.stdout, "{file} gives other rows through the topic");
    }
}

//! The shipped samples, tables and manifests, saved as people and their programs save them. Each gives the clean
//! result, or a message with the setting that does.

use encoding_rs::WINDOWS_1252;
use rdkafka::Message;
use serde_json::{Map, Value, json};

use crate::support::{Outcome, Project, Topic, column, json_lines};

/// A way to save a file, and what it makes of the clean one.
type Saved = Vec<(&'static str, Vec<u8>)>;

fn as_text(text: &str) -> Saved {
    let marked = format!("\u{feff}{text}");
    vec![
        ("a byte-order mark", marked.clone().into()),
        ("UTF-16LE", marked.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("UTF-16BE", marked.encode_utf16().flat_map(u16::to_be_bytes).collect()),
        ("CRLF", text.replace('\n', "\r\n").into()),
        ("CR", text.replace('\n', "\r").into()),
        ("no last line break", text.trim_end_matches('\n').into()),
    ]
}

fn as_table(text: &str) -> Saved {
    let mut reader = csv::ReaderBuilder::new().has_headers(false).from_reader(text.as_bytes());
    let rows: Vec<Vec<String>> = reader.deserialize().map(Result::unwrap).collect();
    let write = |delimiter: u8, change: &dyn Fn(usize, &mut Vec<String>)| {
        let mut writer = csv::WriterBuilder::new().delimiter(delimiter).from_writer(Vec::new());
        for (index, mut row) in rows.iter().cloned().enumerate() {
            change(index, &mut row);
            writer.write_record(row).unwrap();
        }
        writer.into_inner().unwrap()
    };
    let rename = |name: fn(&String) -> String| {
        write(b',', &|index, row| {
            *row = row.iter().map(|cell| if index == 0 { name(cell) } else { cell.clone() }).collect()
        })
    };
    let padding = ",".repeat(rows[0].len() - 1);
    vec![
        ("semicolons", write(b';', &|_, _| {})),
        ("tabs", write(b'\t', &|_, _| {})),
        ("a title", format!("Export, 2024\n\n{text}").into()),
        ("a padded title", format!("Export{padding}\n{padding}\n{text}").into()),
        ("a line that names the delimiter", [&b"sep=;\r\n"[..], &write(b';', &|_, _| {})].concat()),
        ("empty rows", text.replace('\n', &format!("\n{padding}\n\n")).into()),
        ("line breaks in a cell", write(b',', &|_, row| row.push("a note,\r\n\"quoted\"".into()))),
        ("names in lower case", rename(|name| name.to_lowercase())),
        ("spaces around names", rename(|name| format!(" {name} "))),
        ("columns in another order", write(b',', &|_, row| row.reverse())),
    ]
}

fn as_objects(text: &str) -> Saved {
    let objects: Vec<Value> = serde_json::from_str(text).unwrap_or_else(|_| json_lines(text));
    let write = |change: fn((&String, &Value)) -> (String, Value)| {
        let changed =
            objects.iter().map(|object| object.as_object().unwrap().iter().map(change).collect::<Map<_, _>>());
        changed.map(|object| format!("{}\n\n", Value::from(object))).collect::<String>().into_bytes()
    };
    vec![
        ("an indented array", serde_json::to_vec_pretty(&objects).unwrap()),
        ("names in upper case", write(|(name, value)| (name.to_uppercase(), value.clone()))),
        (
            "names in lower case, with spaces",
            write(|(name, value)| (format!(" {} ", name.to_lowercase()), value.clone())),
        ),
        (
            "numbers in strings",
            write(|(name, value)| (name.clone(), value.as_i64().map_or(value.clone(), |n| format!("{n}.0").into()))),
        ),
    ]
}

/// The sorted lines of all that a shipped pipeline writes, the rejected records too.
#[track_caller]
fn result(project: &Project, pipeline: &str, input: &str) -> Vec<String> {
    project.run(&format!("run manifests/{pipeline}.yaml --input {input} --output out"));
    let files = std::fs::read_dir(project.path("out")).unwrap().map(|file| file.unwrap().path());
    let texts: Vec<_> = files.map(|file| std::fs::read_to_string(file).unwrap()).collect();
    std::fs::remove_dir_all(project.path("out")).unwrap();
    let mut lines: Vec<_> = texts.iter().flat_map(|text| text.lines().map(String::from)).collect();
    lines.sort();
    lines
}

fn assert_reads_alike(pipeline: &str, sample: &str, table: Option<&str>) {
    let project = Project::new();
    let clean = result(&project, pipeline, sample);
    assert!(!clean.is_empty());
    for file in [sample, &format!("manifests/{pipeline}.yaml")].into_iter().chain(table) {
        let original = project.read(file);
        let text = original.trim_start_matches('\u{feff}').replace("\r\n", "\n");
        let more = match file.rsplit('.').next() {
            Some("csv") => as_table(&text),
            Some("json" | "jsonl") => as_objects(&text),
            _ => Vec::new(),
        };
        for (way, bytes) in as_text(&text).into_iter().chain(more) {
            println!("{file} with {way}");
            project.write(file, bytes);
            assert_eq!(result(&project, pipeline, sample), clean, "{file} with {way}");
        }
        project.write(file, original);
    }
    project.write("folder/part-0", project.read(sample));
    project.write("folder/_SUCCESS", "done");
    project.write("folder/.part-0.crc", b"crc\0\xff");
    assert_eq!(result(&project, pipeline, "folder"), clean);
}

#[test]
fn chicago_reads_alike() {
    assert_reads_alike("chicago_crime", "examples/chicago/crimes.csv", Some("examples/chicago/iucr_codes.csv"));
}

#[test]
fn sf_reads_alike() {
    assert_reads_alike("sf_crime", "examples/sf/calls.jsonl", Some("examples/sf/radio_code.json"));
}

#[test]
fn traffic_reads_alike() {
    assert_reads_alike("traffic", "examples/traffic/readings.jsonl", None);
}

#[test]
fn machines_reads_alike() {
    assert_reads_alike("machines", "examples/machines/records.csv", None);
}

#[test]
fn passthrough_reads_alike() {
    assert_reads_alike("passthrough", "examples/passthrough/lines.txt", None);
}

/// The file, saved as `bytes`, stops the run with a message that names a setting. With the setting, which goes into
/// the manifest above the line `anchor`, it gives the clean result.
fn assert_settled(project: &Project, [pipeline, sample, file]: [&str; 3], bytes: &[u8], anchor: &str, setting: &str) {
    let (clean, manifest) = (result(project, pipeline, sample), format!("manifests/{pipeline}.yaml"));
    project.write(file, bytes);
    let status = if file == sample { 1 } else { 2 };
    let key = setting.trim().split(':').next().unwrap();
    project
        .command(&format!("run {manifest} --input {sample} --output refused"))
        .exits_with(status)
        .says(&format!("`{key}"));
    project.write(&manifest, project.read(&manifest).replacen(anchor, &format!("{setting}\n{anchor}"), 1));
    assert_eq!(result(project, pipeline, sample), clean);
}

#[test]
fn a_code_page_is_settled_by_encoding() {
    let (project, sample) = (Project::new(), "examples/traffic/readings.jsonl");
    let latin = WINDOWS_1252.encode(&project.read(sample)).0.into_owned();
    assert_settled(&project, ["traffic", sample, sample], &latin, "    fields:", "    encoding: windows-1252");

    let table = "examples/chicago/iucr_codes.csv";
    project.write(table, project.read(table).replace("THEFT", "VOL À LA TIRE"));
    let latin = WINDOWS_1252.encode(&project.read(table)).0.into_owned();
    let files = ["chicago_crime", "examples/chicago/crimes.csv", table];
    assert_settled(&project, files, &latin, "      join:", "      encoding: windows-1252");
}

#[test]
fn utf_16_with_no_mark_is_settled_by_encoding() {
    let (project, sample) = (Project::new(), "examples/chicago/iucr_codes.csv");
    let wide: Vec<_> = project.read(sample).encode_utf16().flat_map(u16::to_le_bytes).collect();
    let files = ["chicago_crime", "examples/chicago/crimes.csv", sample];
    assert_settled(&project, files, &wide, "      join:", "      encoding: UTF-16LE");
}

#[test]
fn decimal_commas_need_no_setting() {
    let (project, sample) = (Project::new(), "examples/chicago/crimes.csv");
    let clean = result(&project, "chicago_crime", sample);
    project.write(sample, project.read(sample).replace(".000Z", "Z").replace(',', ";").replace('.', ","));
    assert_eq!(result(&project, "chicago_crime", sample), clean);
}

fn reading(source: &str) -> Project {
    let project = Project::new();
    project.manifest(&format!(
        "sources:\n  records: {{max_rejected: 1, {source}}}\nsinks:\n  all: {{from: records, console: {{}}}}"
    ));
    project
}

fn printed(source: &str, records: &str) -> Outcome {
    let project = reading(&format!("file: in, {source}"));
    project.write("in", records);
    project.run("run pipeline.yaml")
}

#[test]
fn beside_decimal_commas_a_point_is_not_guessed_at() {
    let run = printed("decimal_comma: true, fields: {n: float}", "{\"n\":\"-3,5\"}\n{\"n\":1.25}\n{\"n\":\"1.234\"}");
    assert_eq!(column(&run.says("rejected 1").rows(), "n"), json!([-3.5, 1.25]));
}

#[test]
fn a_comma_that_may_part_thousands_is_not_just_called_decimal() {
    let read = |ty: &str, number: &str| printed(&format!("fields: {{n: {ty}}}"), &json!({"n": number}).to_string());
    for ty in ["float", "integer"] {
        read(ty, "369,717").says("found `369,717`").says("`decimal_comma: true`").says("`thousands: ");
    }
    assert_eq!(read("float", "3,8").rows(), [json!({"n": 3.8})]);
    assert_eq!(read("float", "1,369,717.5").rows(), [json!({"n": 1_369_717.5})]);
    assert!(!read("float", "a,bcd").says("found `a,bcd`").stderr.contains("decimal_comma"));
}

#[test]
fn the_very_name_wins_over_an_alias_or_another_case() {
    let fields = "fields: {n: {type: integer, path: car.speed, aliases: [kmh]}}";
    let records = r#"{"car": {"speed": 1, "kmh": 0, "Speed": 0}}
                     {"car": {"kmh": 0, "speed": 2}}
                     {"CAR": {"KMH": 3}}
                     {"car": {"speed": 4}, "Car": {"speed": 0}}"#;
    assert_eq!(column(&printed(fields, records).rows(), "n"), json!([1, 2, 3, 4]));
    for table in ["x,Car.KMH\n0,5\n", "car.kmh,car.speed\n0,5\n"] {
        assert_eq!(column(&printed(fields, table).rows(), "n"), json!([5]));
    }
}

#[test]
fn an_alias_that_cannot_work_is_refused() {
    for (fields, message) in [
        ("{a: {type: text, aliases: [B]}, b: text}", "`B` is also a name of the field `b`"),
        ("{a: {type: text, from: key, aliases: [b]}}", "only a field inside the value has aliases"),
    ] {
        reading(&format!("kafka: {{topic: t}}, fields: {fields}"))
            .command("check pipeline.yaml")
            .exits_with(2)
            .says(message);
    }
}

#[test]
fn a_record_under_a_title_keeps_its_line() {
    let project = reading("file: in, fields: {n: integer}");
    project.write("in", "Counts\r\n\r\nn,m\r\n,\r\nx,1\r\n2,2\r\n");
    project.run("run pipeline.yaml --output out");
    assert_eq!(column(&project.rows("out/rejected.jsonl"), "offset"), json!([5]));
}

#[test]
#[ignore = "needs Kafka"]
fn produce_follows_aliases_and_decimal_commas() {
    let fields = "decimal_comma: true, fields: {n: {type: float, aliases: [level]}}";
    for (format, first) in [("", r#"{"n":"1,5","x":0}"#), ("format: csv, columns: [n, x],", "\"1,5\",0")] {
        let topic = Topic::new(1);
        let project = reading(&format!("kafka: {{topic: {topic}}}, {format} {fields}")).with_kafka();
        project.write("in/1", "Title\nLevel;x\n1,5;0\n1.234;0\n");
        project.write("in/2", r#"{"LEVEL": 2.5, "x": 0}"#);
        project.run("produce pipeline.yaml in");
        assert_eq!(topic.read()[0].payload(), Some(first.as_bytes()));
        assert_eq!(column(&project.run("run pipeline.yaml --until-end").rows(), "n"), json!([1.5, 2.5]));
    }
}

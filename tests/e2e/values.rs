//! Untidy values, as spreadsheets and other programs write them.

use serde_json::{Value, json};

use crate::support::{Outcome, Project, Record, Topic, column, pick};

fn reading(project: Project, source: &str) -> Project {
    project.manifest(&format!("sources:\n  rows: {{{source}}}\nsinks:\n  all: {{from: rows, console: }}\n"));
    project
}

/// Runs on a file. `keys` are the source's other keys.
fn read(file: &str, content: &str, keys: &str) -> Outcome {
    let project = reading(Project::empty(), &format!("file: {file}, max_rejected: 1, {keys}"));
    project.write(file, content);
    project.run("run pipeline.yaml")
}

/// Runs on a file with semicolons, whose column `x` has these cells.
fn read_cells(cells: &[&str], field: &str, keys: &str) -> Outcome {
    let lines: String = cells.iter().map(|cell| format!("1;{cell}\n")).collect();
    read("in.csv", &format!("id;x\n{lines}"), &format!("fields: {{x: {field}}}, {keys}"))
}

/// The column `x` of a run that has nothing to complain of.
#[track_caller]
fn clean(run: Outcome) -> Value {
    assert!(!run.says("rejected 0").stderr.contains("warning"), "{}", run.stderr);
    column(&run.rows(), "x")
}

#[test]
fn the_usual_spellings_of_null_need_no_setting() {
    let markers = ["NA", "N/A", "NULL", r"\N", "NaN", "-", "#N/A", "0000-00-00 00:00:00"];
    for field in ["integer", "float", "boolean", "time", "{type: decimal, scale: 2}"] {
        assert_eq!(clean(read_cells(&markers, field, "")), json!(vec![Value::Null; 8]), "{field}");
    }
    assert_eq!(clean(read_cells(&["NA", "-999"], "text", "")), json!(["NA", "-999"]));
    assert_eq!(clean(read_cells(&["5", "-999"], "integer", "nulls: ['-999']")), json!([5, null]));
}

#[test]
fn what_python_and_javascript_write_is_read() {
    let records = "{\"x\":3,\"lat\":NaN}\n{\"x\":4,\"note\":\"cut \\ud83d\"}\n";
    assert_eq!(clean(read("in.jsonl", records, "fields: {x: integer}")), json!([3, 4]));
    let rows = read("in.jsonl", records, "fields: {lat: float, note: text}").rows();
    assert_eq!(pick(&rows, &["lat", "note"]), json!([[null, null], [null, "cut \u{fffd}"]]));
}

#[test]
fn booleans_have_several_spellings() {
    let booleans = clean(read_cells(&["t", "f", "Y", "N", "yes", "no"], "boolean", ""));
    assert_eq!(booleans, json!([true, false, true, false, true, false]));
}

#[test]
fn a_file_shows_its_decimal_mark_or_gets_a_warning() {
    assert_eq!(clean(read_cells(&["16,0", "2,25"], "float", "")), json!([16.0, 2.25]));
    assert_eq!(clean(read_cells(&["11.250,5", "980"], "float", "")), json!([11250.5, 980.0]));
    assert_eq!(clean(read("in.csv", "id,x\n1,\"1,234.5\"\n", "fields: {x: float}")), json!([1234.5]));
    read_cells(&["11.250", "980"], "float", "").says("thousands");
    assert_eq!(clean(read_cells(&["11.250", "980"], "float", "thousands: '.'")), json!([11250.0, 980.0]));
}

#[test]
fn a_date_needs_a_pattern_only_if_it_is_ambiguous() {
    let dates = ["2024/03/15", "15 Mar 2024", "15.03.2024", "15/Mar/2024:01:00:00 +0100"];
    assert_eq!(clean(read_cells(&dates, "time", "")), json!(vec!["2024-03-15T00:00:00Z"; 4]));
    read_cells(&["03/04/2024"], "time", "").says("%d/%m/%Y").says("%m/%d/%Y");
    read_cells(&["03-05-24"], "{type: time, pattern: '%d-%m-%Y'}", "").says("rejected 1");
    let zoned = read_cells(&["2024-03-15 10:00 UTC"], "{type: time, pattern: '%Y-%m-%d %H:%M %Z'}", "");
    assert_eq!(clean(zoned), json!(["2024-03-15T10:00:00Z"]));
}

#[test]
fn a_time_with_no_year_is_a_recent_one() {
    let times = clean(read_cells(&["Jan  1 10:00:00"], "{type: time, pattern: '%b %e %H:%M:%S'}", ""));
    let time: jiff::Timestamp = times[0].as_str().unwrap().parse().unwrap();
    assert!(time.to_string().ends_with("-01-01T10:00:00Z"));
    assert!((-48..366 * 24).contains(&jiff::Timestamp::now().duration_since(time).as_hours()), "{time}");
}

#[test]
fn a_count_needs_its_unit_or_gets_a_warning() {
    for (count, keys, time) in [
        ("19844", "unit: days", "2024-05-01T00:00:00Z"),
        ("45366.375", "unit: spreadsheet", "2024-03-15T09:00:00Z"),
        ("20240501", "pattern: '%Y%m%d'", "2024-05-01T00:00:00Z"),
    ] {
        assert_eq!(clean(read_cells(&[count], &format!("{{type: time, {keys}}}"), "")), json!([time]));
        read_cells(&[count], "time", "").says("warning").says(keys.split(':').next().unwrap());
    }
    let births = ["473385600000", "31536000000", "-15897600000"];
    let expected = json!(["1985-01-01T00:00:00Z", "1971-01-01T00:00:00Z", "1969-07-01T00:00:00Z"]);
    assert_eq!(clean(read_cells(&births, "{type: time, unit: ms}", "")), expected);
    read_cells(&births, "time", "").says("warning").says("unit");
}

#[test]
fn a_row_of_units_gets_a_warning_even_if_no_field_rejects_it() {
    let rows = "a,1\nb,2\nc,3\n";
    read("in.csv", &format!("x,weight\n,kg\n{rows}"), "fields: {x: text}").says("has `kg` where the next have numbers");
    clean(read("in.csv", &format!("x,weight\nz,NA\n{rows}"), "fields: {x: text}"));
}

#[test]
fn a_lenient_field_keeps_its_row_and_is_counted() {
    let run = read_cells(&["1", "one"], "{type: integer, lenient: true}", "");
    assert_eq!(column(&run.says("unreadable values 1").rows(), "x"), json!([1, null]));
}

#[test]
fn a_path_reaches_items_dotted_names_and_json_in_a_string() {
    for (record, path) in [
        (json!({"data": [{"qty": "found"}]}), "data[0].qty"),
        (json!({"attributes": {"service.name": "found"}}), "attributes.service.name"),
        (json!({"after": r#"{"city": "found"}"#}), "after.city"),
    ] {
        let run = read("in.jsonl", &record.to_string(), &format!("fields: {{x: {{type: text, path: '{path}'}}}}"));
        assert_eq!(clean(run), json!(["found"]), "{path}");
    }
}

#[test]
fn any_key_can_be_set_without_editing_the_manifest() {
    let project = reading(Project::empty(), "file: in.csv, fields: {x: float, at: time, s: text}");
    project.write("in.csv", "x;at;s\n11.250;03/04/2024; a\n");
    let sets =
        "--set sources.rows.thousands=. --set sources.rows.fields.at.pattern=%d/%m/%Y --set sources.rows.trim=false";
    let rows = project.run(&format!("run pipeline.yaml {sets}")).rows();
    assert_eq!(rows, [json!({"x": 11250.0, "at": "2024-04-03T00:00:00Z", "s": " a"})]);
    project
        .command("check pipeline.yaml --set sources.rows.thousand=.")
        .exits_with(2)
        .says("did you mean `thousands`?");
}

#[test]
#[ignore = "needs Kafka"]
fn a_binary_key_is_an_integer_and_as_text_gets_a_warning() {
    let topic = Topic::new(1);
    topic.send([200_i64, 201, -2].map(|key| Record { key: Some(key.to_be_bytes().into()), ..Record::to(0, "{}") }));
    let run = |field: &str| {
        let source = format!("kafka: {{topic: {topic}}}, max_rejected: 1, fields: {{x: {{from: key, {field}}}}}");
        reading(Project::empty().with_kafka(), &source).run("run pipeline.yaml --until-end")
    };
    assert_eq!(clean(run("type: integer, binary: true")), json!([200, 201, -2]));
    run("type: text").says("binary: true");
}

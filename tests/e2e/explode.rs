//! The `explode` step.

use serde_json::json;

use crate::support::{Project, assert_contains, column, pick};

fn exploding(column_type: &str, fields: &str, records: &str) -> Project {
    let project = Project::empty();
    project.write("in.jsonl", records);
    project.manifest(&format!(
        "
        sources:
          orders:
            file: in.jsonl
            max_rejected: 1
            fields: {{items: {column_type}, id: integer}}
        steps:
          lines:
            from: orders
            explode: {{column: items, fields: {fields}}}
        sinks:
          all: {{from: lines, console: }}
        "
    ));
    project
}

#[test]
fn a_bad_item_is_rejected_alone() {
    let records = r#"{"id": 1, "items": [{"qty": 2, "by": {"city": "Oslo"}}, {"qty": "many"}, null]}
                     {"id": 2, "items": []}
                     {"id": 3}
                     {"id": 4, "items": {"qty": 1}}"#;
    let fields = "{qty: integer, city: {type: text, path: by.city}, index: {type: integer, from: offset}}";
    let project = exploding("json", fields, records);
    project.run("run pipeline.yaml --output out").says("rejected 2");
    assert_eq!(
        project.rows("out/all.jsonl"),
        [
            json!({"id": 1, "qty": 2, "city": "Oslo", "index": 0}),
            json!({"id": 1, "qty": null, "city": null, "index": 2})
        ]
    );
    let mut rejected = project.rows("out/rejected.jsonl");
    rejected.sort_by_key(|letter| letter["offset"].as_i64());
    assert_eq!(
        column(&rejected, "row"),
        json!([{"items": [{"qty": "many"}], "id": 1}, {"items": {"qty": 1}, "id": 4}])
    );
    assert_contains(rejected[0]["reason"].as_str().unwrap(), "item 1: ");
}

#[test]
fn an_array_of_values_may_be_in_text() {
    let records = r#"{"id": 1, "items": "[1, \"2\", \"x\", null]"}
                     {"id": 2, "items": "[1,"}"#;
    let run = exploding("text", "{n: {type: integer, from: value, lenient: true}}", records).run("run pipeline.yaml");
    assert_eq!(column(&run.says("rejected 1").says("unreadable values 1").rows(), "n"), json!([1, 2, null, null]));
}

#[test]
fn one_large_array_gives_all_its_items_and_a_misspelt_field_a_warning() {
    let record = json!({"id": 1, "items": Vec::from_iter((0..10_000).map(|qty| json!({"qty": qty, "sku": "a"})))});
    let run = exploding("json", "{qty: integer, skuu: text}", &record.to_string()).run("run pipeline.yaml");
    assert_eq!(column(&run.says("did you mean `sku`?").rows(), "qty"), json!(Vec::from_iter(0..10_000)));
}

#[test]
fn check_names_what_cannot_be_exploded() {
    let check = |column_type, fields| exploding(column_type, fields, "").command("check pipeline.yaml").exits_with(2);
    check("integer", "{n: integer}").says("its type must be `json`");
    check("json", "{n: {type: text, from: key}}").says("an item has only its members");
    check("json", "{id: integer}").says("two columns named `id`");
}

#[test]
fn each_item_of_a_value_can_have_its_own_time() {
    let batch =
        json!([{"time": "2024-05-01T10:00:59Z"}, {"time": "2024-05-01T10:01:00Z"}, {"time": "2024-05-01T10:00:00Z"}]);
    for (record, field) in [(json!({"records": batch}), "json"), (batch, "{type: json, from: value}")] {
        let project = Project::empty();
        project.write("in.jsonl", format!("{record}\n"));
        project.manifest(&format!(
            "
            sources:
              batches: {{file: in.jsonl, fields: {{records: {field}}}}}
            steps:
              events:
                from: batches
                explode: {{column: records, fields: {{time: time}}}}
                time: {{field: time, delay: 1m}}
              counted:
                from: events
                window: {{size: 1m, plugin: aggregate, settings: {{columns: {{n: count(*)}}}}}}
            sinks:
              all: {{from: counted, console: }}
            "
        ));
        let rows = project.run("run pipeline.yaml").rows();
        assert_eq!(
            pick(&rows, &["window_start", "n"]),
            json!([["2024-05-01T10:00:00Z", 2], ["2024-05-01T10:01:00Z", 1]])
        );
    }
}

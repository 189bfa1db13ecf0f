//! Joining rows to a table in a file.

use serde_json::json;

use crate::support::{Project, assert_same_rows};

const TABLE: &str = r#"[{"CODE": "A", "label": "apple"}, {"CODE": "B", "label": "bean"}]"#;

fn labelling(table: &str) -> Project {
    let project = Project::new();
    project.write("codes.json", table);
    project.write_records(
        "in.jsonl",
        [json!("A"), json!("Z"), json!(null), json!(" B ")].map(|code| json!({"code": code})),
    );
    project.manifest(
        "
        params:
          join: left
        sources:
          items:
            file: in.jsonl
            fields:
              code: text
        steps:
          labelled:
            from: items
            lookup:
              file: codes.json
              join: ${join}
              on:
                code: CODE
              fields:
                label: text
        sinks:
          all:
            from: labelled
            console:
        ",
    );
    project
}

#[test]
fn a_left_lookup_keeps_a_row_that_the_table_lacks() {
    assert_same_rows(
        labelling(TABLE).run("run pipeline.yaml").rows(),
        json!([
            {"code": "A", "label": "apple"},
            {"code": "Z", "label": null},
            {"code": null, "label": null},
            {"code": "B", "label": "bean"},
        ]),
    );
}

#[test]
fn an_inner_lookup_drops_it() {
    assert_same_rows(
        labelling(TABLE).run("run pipeline.yaml --set join=inner").rows(),
        json!([{"code": "A", "label": "apple"}, {"code": "B", "label": "bean"}]),
    );
}

#[test]
fn missing_most_rows_gets_a_warning_with_the_nearest_key() {
    let project = labelling(r#"{"CODE": "0110", "label": "apple"}"#);
    project.write_records("in.jsonl", vec![json!({"code": "110"}); 2000]);
    project.run("run pipeline.yaml --set join=inner").says("warning: ").says("`110`").says("`0110`");
}

#[test]
fn a_table_that_contradicts_itself_is_refused() {
    let project = labelling("{\"CODE\": \"A\", \"label\": \"apple\"}\n{\"CODE\": \"A\", \"label\": \"acorn\"}");
    project.command("check pipeline.yaml").exits_with(2).says("the key `A` twice").says("codes.json:2");
}

#[test]
fn a_table_without_the_field_is_refused_with_the_nearest_name() {
    let project = labelling(r#"{"CODE": "A", "labels": "apple"}"#);
    project.command("check pipeline.yaml").exits_with(2).says("did you mean `labels`?");
}

#[test]
fn a_changed_table_is_picked_up_and_a_broken_one_is_not() {
    let project = Project::new();
    project.write("in.jsonl", "");
    project.write_records("names.jsonl", [json!({"code": "a", "name": "old"})]);
    project.manifest(
        "
        sources:
          records: {file: in.jsonl, fields: {code: text}}
        steps:
          named: {from: records, lookup: {file: names.jsonl, on: {code: code}, fields: {name: text}}}
        sinks:
          all: {from: named, console: {}}
        ",
    );
    let mut run = project.command("run pipeline.yaml --input - --replay").spawn();
    run.feed("{\"code\": \"a\"}\n");
    run.wait_for_rows(1);
    project.write_records("names.jsonl", [json!({"code": "a", "name": "new"})]);
    run.wait_for("has read names.jsonl again");
    project.write_records("names.jsonl", [json!({"code": "a", "name": "x"}), json!({"code": "a", "name": "y"})]);
    run.wait_for("keeps the table that it had: the table has the key `a` twice");
    run.feed("{\"code\": \"a\"}\n");
    assert_eq!(crate::support::column(&run.exits_with(0).rows(), "name"), json!(["old", "new"]));
}

//! A run with `--input` and no `--output`, whose rows go where the real pipeline's are.

use serde_json::json;

use crate::support::{Project, Table, Topic, assert_contains, column};

const SIDE_RUN: &str = "run pipeline.yaml --input fixed.jsonl";
const WARNING: &str = "warning: this side run writes where the real pipeline does";

/// The real pipeline has written a count of 54, and `fixed.jsonl` has a count of 6.
fn counted(project: Project, sink: &str) -> Project {
    project.manifest(&format!(
        "
        sources:
          counts: {{file: real.jsonl, fields: {{k: text, count: integer}}}}
        sinks:
          out: {{from: counts, key: [k], {sink}}}
        "
    ));
    project.write_records("real.jsonl", [json!({"k": "a", "count": 54})]);
    project.write_records("fixed.jsonl", [json!({"k": "a", "count": 6})]);
    assert!(!project.run("run pipeline.yaml").stderr.contains(WARNING));
    project
}

fn counted_in_table() -> (Project, Table) {
    let project = Project::empty();
    let table = Table::in_sqlite(project.path("rows.db"));
    (counted(project, &format!("sql: {{database: rows.db, table: {table}}}")), table)
}

#[test]
fn a_person_is_asked_before_the_real_table_is_written() {
    let (project, table) = counted_in_table();
    let shown = project.command(SIDE_RUN).spawn_typing("").exits_with(1).stdout;
    assert_contains(&shown, &format!("sink `out` replaces the rows with the same keys in the table {table}"));
    assert_contains(&shown, "nothing was written; give --output DIR");
    assert_eq!(column(&table.rows(), "count"), json!([54]));

    project.command(SIDE_RUN).spawn_typing("y").exits_with(0);
    assert_eq!(column(&table.rows(), "count"), json!([6]));
    let shown = project.command(&format!("{SIDE_RUN} --yes")).spawn_typing("n").exits_with(0).stdout;
    assert_contains(&shown, WARNING);
}

#[test]
fn a_script_is_warned_of_the_real_table_or_file() {
    let (project, table) = counted_in_table();
    assert!(!project.run(&format!("{SIDE_RUN} --output out")).stderr.contains("warning"));
    project.run(SIDE_RUN).says(WARNING).says(&format!("the table {table}")).says("--output DIR");

    let project = counted(Project::empty(), "file: out.jsonl, delivery: at_least_once");
    project.run(SIDE_RUN).says(WARNING).says("sink `out` adds rows to the file out.jsonl");
}

#[test]
#[ignore = "needs Kafka"]
fn a_script_is_warned_of_the_real_topic() {
    let topic = Topic::new(1);
    let project = counted(Project::empty().with_kafka(), &format!("kafka: {{topic: {topic}}}"));
    project.run(SIDE_RUN).says(WARNING).says(&format!("sink `out` adds rows to the topic {topic}"));
}

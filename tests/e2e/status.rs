//! `streamhost status`, and what it says of a pipeline from which nothing comes.

use serde_json::{Value, json};

use crate::support::{Project, Record, Table, Topic, assert_contains};

fn counting(project: &Project, source: &str, first_step: &str, sink: &str) {
    project.write("in.jsonl", "");
    project.manifest(&format!(
        "
        sources:
          records: {{{source}, fields: {{n: integer, act: {{type: text, optional: true}}, t: time}}, time: {{field: t, delay: 1m}}}}
        steps:
          first: {{from: records, transform: {{plugin: plugins/compiled/test-faulty.wasm, settings: {{{first_step}}}}}}}
          counted: {{from: first, window: {{size: 10m, plugin: plugins/compiled/test-sum.wasm}}}}
        sinks:
          counts: {{from: counted, {sink}}}
        "
    ));
}

fn at(minute: i64) -> Value {
    json!({"n": 1, "t": 1_704_067_200 + 60 * minute})
}

#[track_caller]
fn wait_for_note(project: &Project, note: &str) -> Value {
    project.wait_for_status(note, |status| status["notes"].to_string().contains(note))
}

#[test]
fn after_three_records_it_names_the_open_window_and_the_record_it_waits_for() {
    let project = Project::new();
    counting(&project, "file: in.jsonl", "", "console: {}");
    project.command("status pipeline.yaml").exits_with(1).says("is not running");
    let mut run = project.command("run pipeline.yaml --input - --replay").spawn();
    run.feed(format!("{}\n{}\n{}\n", at(1), at(2), at(3)));
    let status = wait_for_note(
        &project,
        "step `counted`, from 2024-01-01T00:00:00Z to 2024-01-01T00:10:00Z, waits for a record of 2024-01-01T00:11:00Z or later \
         in partition 0, whose watermark is 2024-01-01T00:02:00Z",
    );
    assert_eq!([&status["read"], &status["steps"][1]["rows_in"]], [3, 3]);
    let text = project.run("status pipeline.yaml").stdout;
    assert_contains(&text, "read 3, late 0, rejected 0, written 0");
    assert_contains(&text, "test-sum 0.1.0");
    run.signal(libc::SIGKILL);
    drop(run);
    project.command("status pipeline.yaml").exits_with(1).says("is not running");
}

#[test]
fn a_slow_plugin_is_the_bottleneck() {
    let project = Project::new();
    counting(&project, "file: in.jsonl", "always: slow", "console: {}");
    project.write_records("in.jsonl", (0..200_000).map(|_| at(0)));
    let _run = project.command("run pipeline.yaml --rate 10000 --workers 1").spawn();
    wait_for_note(&project, "Step `first` is the bottleneck");
}

#[test]
#[ignore = "needs Kafka"]
fn an_empty_partition_is_named() {
    let (project, topic) = (Project::new().with_kafka(), Topic::new(2));
    counting(&project, &format!("kafka: {{topic: {topic}}}"), "", "console: {}");
    topic.send([0, 1, 30].map(|minute| Record::to(0, at(minute))));
    let _run = project.command("run pipeline.yaml").spawn();
    let status = wait_for_note(&project, "waits for partition 1, which is empty; it stops holding the others back");
    assert_eq!(status["source"]["partitions"][0]["lag"], 0);
}

#[test]
#[ignore = "needs Kafka"]
fn a_topic_filled_newest_first_is_named() {
    let (project, topic) = (Project::new().with_kafka(), Topic::new(1));
    counting(&project, &format!("kafka: {{topic: {topic}}}"), "", "console: {}");
    topic.send((0..100).rev().map(|minute| Record::to(0, at(minute))));
    let _run = project.command("run pipeline.yaml").spawn();
    wait_for_note(&project, "runs backwards in time");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_stalled_sink_is_the_bottleneck() {
    let (project, table) = (Project::new(), Table::in_postgres());
    counting(&project, "file: in.jsonl", "", &format!("sql: {{database: '{}', table: {table}}}", table.database));
    let mut run = project.command("run pipeline.yaml --input - --replay").spawn();
    wait_for_note(&project, "No record has come");
    let mut holder = table.client();
    holder.batch_execute(&format!("BEGIN; LOCK TABLE {table}")).unwrap();
    run.feed(format!("{}\n{}\n{}\n", at(1), at(2), at(30)));
    wait_for_note(&project, "Sink `counts` is the bottleneck");
    drop(holder);
    run.exits_with(0);
    assert_eq!(table.rows().len(), 2);
}

#[test]
fn an_operator_needs_none_of_the_secrets_of_a_run() {
    let project = Project::new();
    project.manifest(
        "
        params: {key: '${KEY_OF_THE_RUN}', site: }
        kafka: {properties: {client.id: '${key}${site}${ALSO_OF_THE_RUN}'}}
        sources: {calls: {file: examples/sf/calls.jsonl, fields: {disposition: text}}}
        sinks: {out: {from: calls, console: }}",
    );
    let run = project.command("run pipeline.yaml --replay --rate 0.2 --set site=a");
    let run = run.env("KEY_OF_THE_RUN", "b").env("ALSO_OF_THE_RUN", "c").spawn();
    project.wait_for_status("it runs", |status| status["running"] == true);

    run.wait_for("the dashboard is at http://127.0.0.1:");
    let address = run.stderr().split("the dashboard is at ").nth(1).unwrap().lines().next().unwrap().to_owned();
    project.run("status pipeline.yaml").says(&address);
}

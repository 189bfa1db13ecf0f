//! When windows close, what comes too late for them, and how a live run stops.

use serde_json::{Value, json};

use crate::support::{Outcome, Project, Record, Topic, assert_contains, assert_same_rows, column, pick};

/// Sums `n` in windows of a minute, with ten seconds of delay.
fn summing(project: Project, topic: impl std::fmt::Display) -> Project {
    project.manifest(&format!(
        "
        params:
          idle_after: 1h
        sources:
          numbers:
            kafka:
              topic: {topic}
            fields:
              at: time
              n: integer
            time:
              field: at
              delay: 10s
              idle_after: ${{idle_after}}
        steps:
          summed:
            from: numbers
            window:
              size: 1m
              plugin: plugins/compiled/test-sum.wasm
        sinks:
          sums:
            from: summed
            console:
        "
    ));
    project
}

fn number(second: i64, n: i64) -> Value {
    json!({"at": second, "n": n})
}

/// The 8 comes after its window has closed. The 32 is behind the watermark too, but its window is still open.
fn out_of_order() -> [Value; 6] {
    [number(0, 1), number(30, 2), number(75, 4), number(59, 8), number(110, 16), number(61, 32)]
}

#[test]
fn nothing_in_a_file_is_late() {
    let project = summing(Project::new(), "unused");
    project.write_records("in.jsonl", out_of_order());
    let run = project.run("run pipeline.yaml --input in.jsonl");
    assert_same_rows(
        run.says("read 6, late 0").rows(),
        json!([
            {"window_start": "1970-01-01T00:00:00Z", "window_end": "1970-01-01T00:01:00Z", "count": 3, "sum": 11},
            {"window_start": "1970-01-01T00:01:00Z", "window_end": "1970-01-01T00:02:00Z", "count": 3, "sum": 52},
        ]),
    );
}

#[test]
fn a_replay_keeps_a_late_row_with_its_origin() {
    let project = summing(Project::new(), "unused");
    project.write_records("in.jsonl", out_of_order());
    project.run("run pipeline.yaml --input in.jsonl --replay --output out").says("late 1").says("out/late.jsonl");
    assert_same_rows(column(&project.rows("out/sums.jsonl"), "sum"), json!([3, 52]));
    let late = project.rows("out/late.jsonl");
    assert_eq!(
        pick(&late, &["step", "source", "offset", "row"]),
        json!([["summed", "in.jsonl", 4, {"at": "1970-01-01T00:00:59Z", "n": 8}]])
    );
    assert_contains(late[0]["reason"].as_str().unwrap(), "1970-01-01T00:01:05Z");
}

#[test]
fn a_replay_of_standard_input_prints_a_window_as_it_closes() {
    let project = summing(Project::new(), "unused");
    let mut run = project.command("run pipeline.yaml --input - --replay").spawn();
    run.feed(format!("{}\n{}\n{}\n", number(0, 1), number(30, 2), number(70, 4)));
    assert_eq!(column(&run.wait_for_rows(1), "sum"), json!([3]));
    assert_eq!(column(&run.exits_with(0).rows(), "sum"), json!([3, 4]));
}

#[test]
fn a_replay_that_runs_backwards_gets_a_warning() {
    let project = summing(Project::new(), "unused");
    project.write_records("in.jsonl", (0..100).rev().map(|minute| number(minute * 60, 1)));
    project.run("run pipeline.yaml --input in.jsonl --replay").says("runs backwards").says("produce --sort");
}

/// Closes two windows, one after the other, and stops the run with a third open.
fn live_run_stopped_by(signal: i32, flags: &str) -> Outcome {
    let topic = Topic::new(2);
    let project = summing(Project::new().with_kafka(), &topic);
    let run = project.command(&format!("run pipeline.yaml {flags}")).spawn();
    let to_both = |second, n| topic.send([0, 1].map(|partition| Record::to(partition, number(second, n))));
    to_both(0, 1);
    to_both(30, 2);
    to_both(70, 4);
    assert_eq!(column(&run.wait_for_rows(1), "sum"), json!([6]));
    to_both(130, 8);
    assert_eq!(column(&run.wait_for_rows(2), "sum"), json!([6, 8]));
    run.signal(signal);
    run.exits_with(0)
}

#[test]
#[ignore = "needs Kafka"]
fn a_live_run_prints_each_window_as_it_closes_and_stops_on_a_signal() {
    for signal in [libc::SIGINT, libc::SIGTERM] {
        live_run_stopped_by(signal, "")
            .says("read 8, late 0, rejected 0, written 2 in ")
            .says("results that are not final yet stay in the checkpoint");
    }
}

#[test]
#[ignore = "needs Kafka"]
fn a_drain_closes_the_open_window_on_a_signal() {
    assert_eq!(column(&live_run_stopped_by(libc::SIGTERM, "--drain").rows(), "sum"), json!([6, 8, 16]));
}

#[test]
#[ignore = "needs Kafka"]
fn a_partition_that_is_never_written_stops_holding_windows_once_idle() {
    let topic = Topic::new(2);
    let project = summing(Project::new().with_kafka(), &topic);
    topic.send([number(0, 1), number(30, 2), number(70, 4)].map(|value| Record::to(0, value)));
    let run = project.command("run pipeline.yaml --set idle_after=500ms").spawn();
    assert_eq!(column(&run.wait_for_rows(1), "sum"), json!([3]));
}

#[test]
#[ignore = "needs Kafka"]
fn a_row_is_late_only_by_its_own_partition() {
    let topic = Topic::new(2);
    let project = summing(Project::new().with_kafka(), &topic);
    topic.send([number(6000, 100), number(6001, 200)].map(|value| Record::to(0, value)));
    topic.send(out_of_order().map(|value| Record::to(1, value)));
    let run = project.run("run pipeline.yaml --until-end --drain");
    assert_same_rows(column(&run.says("read 8, late 1").rows(), "sum"), json!([3, 52, 300]));
    let late = project.rows(&format!(".streamhost/{}/late.jsonl", project.name));
    assert_eq!(pick(&late, &["source", "partition", "offset"]), json!([[topic.to_string(), 1, 3]]));
}

#[test]
#[ignore = "needs Kafka"]
fn a_window_left_open_is_finished_by_the_next_run() {
    let topic = Topic::new(1);
    let project = summing(Project::new().with_kafka(), &topic);
    topic.send([number(0, 1), number(30, 2)].map(|value| Record::to(0, value)));
    assert_eq!(project.run("run pipeline.yaml --until-end").says("stay in the checkpoint").stdout, "");
    topic.send([number(40, 4), number(70, 8)].map(|value| Record::to(0, value)));
    assert_eq!(column(&project.run("run pipeline.yaml --until-end").says("read 2,").rows(), "sum"), json!([7]));
}

/// Each key of a minute comes in many batches, and each record comes again much later, so that every worker has a part
/// of every pane and of every pair of duplicates.
#[test]
fn keys_that_recur_across_batches_are_counted_once_with_any_number_of_workers() {
    const RECORDS: i64 = 30_000;
    const KEYS: i64 = 1_000;
    let project = Project::new();
    project.manifest(
        "
        sources:
          numbers:
            kafka:
              topic: unused
            fields: {at: time, key: integer, n: integer}
            time: {field: at, delay: 10s}
        steps:
          unique:
            from: numbers
            dedupe: {key: [n]}
          summed:
            from: unique
            window:
              size: 1m
              key: [key]
              plugin: plugins/compiled/test-sum.wasm
        sinks:
          sums:
            from: summed
            console:
        ",
    );
    let minute = |n: i64| n / KEYS % 3;
    let records = (0..2 * RECORDS).map(|n| n % RECORDS).map(|n| json!({"at": 60 * minute(n), "key": n % KEYS, "n": n}));
    project.write_records("in.jsonl", records);
    let expected = (0..3 * KEYS).map(|first| {
        let numbers: Vec<i64> = (first..RECORDS).step_by(3 * KEYS as usize).collect();
        json!([
            format!("1970-01-01T00:0{}:00Z", minute(first)),
            first % KEYS,
            numbers.len(),
            numbers.iter().sum::<i64>()
        ])
    });
    let expected = Value::from_iter(expected);
    for workers in [1, 2, 5] {
        let rows = project.run(&format!("run pipeline.yaml --input in.jsonl --workers {workers}")).rows();
        assert_same_rows(pick(&rows, &["window_start", "key", "count", "sum"]), expected.clone());
    }
}

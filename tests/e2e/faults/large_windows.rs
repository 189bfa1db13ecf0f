//! A window with far more results than the outbox holds.

use serde_json::json;

use super::{LIVE, TO_END, add_sink, keyed, summing};
use crate::support::{Project, Topic};

#[test]
#[ignore = "needs Kafka"]
fn a_run_that_is_killed_part_way_through_a_window_emits_each_key_once() {
    const KEYS: usize = 500_000;
    let topic = Topic::new(1);
    let project = summing(&topic);
    // Nobody reads this pipe, so the outbox fills and the run stays in the middle of the window.
    assert!(std::process::Command::new("mkfifo").arg(project.path("pipe")).status().unwrap().success());
    add_sink(&project, "piped: {from: summed, file: pipe, delivery: at_least_once}");
    topic.send((0..KEYS).map(|key| keyed(0, 0, &key.to_string(), 1)));
    topic.send([keyed(0, 70, "next", 1), keyed(0, 71, "next", 1)]);

    let written = || std::fs::read_to_string(project.path("sums.jsonl")).unwrap_or_default().matches('\n').count();
    let reader = std::fs::OpenOptions::new().read(true).write(true).open(project.path("pipe")).unwrap();
    let run = project.command(&format!("{LIVE} --workers 1")).spawn();
    run.wait_until("a part of the window is committed", || written() > 0);
    run.kill();
    drop(reader);
    assert!(written() < KEYS, "the window was emitted all at once");

    std::fs::remove_file(project.path("pipe")).unwrap();
    topic.send((0..KEYS).step_by(KEYS / 10).map(|key| keyed(0, 0, &key.to_string(), 1)));
    project.run(&format!("{TO_END} --workers 3")).says("late 10");
    let rows = project.rows("sums.jsonl");
    assert!(rows.iter().all(|row| row["sum"] == 1));
    let mut keys: Vec<usize> = rows.iter().map(|row| row["k"].as_str().unwrap().parse().unwrap()).collect();
    keys.sort_unstable();
    assert!(keys.into_iter().eq(0..KEYS), "{} rows are not one for each key", rows.len());
}

/// The second window grows slowly at first, so that it shortens a stride only after the first has gone ahead.
#[test]
fn a_window_downstream_gets_every_part_before_it_closes() {
    const KEYS: i64 = 100_000;
    let project = Project::empty();
    project.manifest(
        "
        sources:
          visits: {file: in.jsonl, fields: {at: time, k: integer, g: integer}, time: {field: at, delay: 1s}}
        steps:
          by_key: {from: visits, window: {size: 1h, key: [k, g], plugin: aggregate, settings: {columns: {n: count}}}}
          by_group: {from: by_key, window: {size: 1h, key: [g], plugin: aggregate, settings: {columns: {n: count}}}}
        sinks:
          out: {from: by_group, columns: [n], console: }
        ",
    );
    let hour = |at: i64| (0..KEYS).map(move |k| json!({"at": at, "k": k, "g": k / 7}));
    project.write_records("in.jsonl", hour(0).chain(hour(3_600)));
    let outcome = project.run("run pipeline.yaml --input in.jsonl --workers 1");
    outcome.says("late 0");
    assert_eq!(outcome.rows().iter().map(|row| row["n"].as_i64().unwrap()).sum::<i64>(), 2 * KEYS);
}

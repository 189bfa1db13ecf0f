//! What can go wrong around a running pipeline: with time, its topic, its checkpoint, its sinks and its machine.

mod connections;
mod container;
mod early_results;
mod fencing;
mod large_rows;
mod large_windows;
mod limits;
mod merge_keys;
mod offsets;
mod outages;
mod partial_windows;
mod restore;
mod rotation;
mod side_runs;
mod stalls;
mod time;
mod working_folder;

use std::collections::BTreeMap;
use std::fs;

use serde_json::{Value, json};

use crate::support::{Project, Record, Topic, column, json_lines};

const LIVE: &str = "run pipeline.yaml --state state";
const TO_END: &str = "run pipeline.yaml --state state --until-end";
const DRAIN: &str = "run pipeline.yaml --state state --until-end --drain";

/// Sums `n` by `k` in windows of a minute, with ten seconds of delay, into `sums.jsonl`.
fn summing(topic: &Topic) -> Project {
    let project = Project::new().with_kafka();
    project.manifest(&format!(
        "
        params: {{idle_after: 1h, state_limit: 1GiB}}
        checkpoint_interval: 50ms
        state_limit: ${{state_limit}}
        sources:
          numbers:
            kafka: {{topic: {topic}}}
            fields: {{at: time, k: text, n: integer}}
            time:
              field: at
              delay: 10s
              idle_after: ${{idle_after}}
        steps:
          summed:
            from: numbers
            window: {{size: 1m, key: [k], plugin: plugins/compiled/test-sum.wasm}}
        sinks:
          sums: {{from: summed, file: sums.jsonl}}
        "
    ));
    project
}

#[track_caller]
fn edit(project: &Project, old: &str, new: &str) {
    let manifest = project.read("pipeline.yaml");
    crate::support::assert_contains(&manifest, old);
    project.write("pipeline.yaml", manifest.replace(old, new));
}

fn add_sink(project: &Project, sink: &str) {
    edit(project, "sinks:\n", &format!("sinks:\n  {sink}\n"));
}

fn keyed(partition: i32, second: i64, k: &str, n: i64) -> Record {
    Record::to(partition, json!({"at": second, "k": k, "n": n}))
}

fn number(partition: i32, second: i64, n: i64) -> Record {
    keyed(partition, second, "a", n)
}

/// The sums written so far.
fn sums(project: &Project) -> Value {
    let text = fs::read_to_string(project.path("sums.jsonl")).unwrap_or_default();
    column(&json_lines(text.rsplit_once('\n').map_or("", |(whole_lines, _)| whole_lines)), "sum")
}

/// The checkpoint's head and its changelog in the state folder, by name.
fn checkpoint_files(project: &Project) -> BTreeMap<String, Vec<u8>> {
    let names = fs::read_dir(project.path("state")).unwrap().map(|entry| entry.unwrap().file_name());
    names
        .map(|name| name.into_string().unwrap())
        .filter(|name| name == "checkpoint" || name.starts_with("state-"))
        .map(|name| (name.clone(), fs::read(project.path("state").join(name)).unwrap()))
        .collect()
}

/// Adds a sink of the source's records that stalls until the test reads the named pipe `pipe`.
fn add_pipe_sink(project: &Project) {
    assert!(std::process::Command::new("mkfifo").arg(project.path("pipe")).status().unwrap().success());
    add_sink(project, "piped: {from: numbers, file: pipe, delivery: at_least_once}");
}

//! manifests/web_log.yaml: on its sample, and on Kafka through kills, alone and as a cluster.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use crate::support::{Project, Topic, assert_same_rows, checkout, pick};

const MANIFEST: &str = "manifests/web_log.yaml";
const LINES: i64 = 30_000;

/// Compares the sink's file with what a plain count finds in a generated log.
#[track_caller]
fn assert_rates(project: &Project, log: &str) {
    let log = project.read(log);
    let mut minutes = BTreeMap::<&str, Vec<Vec<&str>>>::new();
    for words in log.lines().map(|line| Vec::from_iter(line.split(' '))) {
        minutes.entry(&words[3][13..18]).or_default().push(words);
    }
    let expected = minutes.into_iter().map(|(minute, lines)| {
        let clients = BTreeSet::from_iter(lines.iter().map(|words| words[0])).len();
        let errors = lines.iter().filter(|words| words[8] >= "500").count();
        let percent = (100.0 * errors as f64 / lines.len() as f64 * 10.0).round() / 10.0;
        json!([format!("2024-05-01T{minute}:00Z"), lines.len(), clients, errors, percent])
    });
    let found = pick(
        &project.rows("out/error_rates.jsonl"),
        &["window_start", "requests", "clients", "errors", "error_percent"],
    );
    assert_same_rows(found, Value::from_iter(expected));
}

#[test]
fn the_sample_runs_with_no_broker_and_a_stray_line_is_rejected() {
    let project = Project::new();
    let sample = "examples/web_log/access.log";
    project.write("stray.log", project.read(sample) + "Segmentation fault\n \n\n");
    project.run(&format!("run {MANIFEST} --input stray.log --output out")).says("late 0, rejected 1");
    assert_rates(&project, sample);
    project.run(&format!("test {MANIFEST}")).says("2 cases passed");
}

#[test]
#[ignore = "needs Kafka"]
fn the_rates_are_exact_through_kills_alone_and_in_a_cluster() {
    for flags in ["--workers 2", "--cluster"] {
        let project = Project::new().with_kafka();
        let generator = checkout().join("examples/generate.py");
        project
            .program(".", "python3", &format!("-B {} web_log --records {LINES} --out big.log", generator.display()))
            .exits_with(0);
        let manifest = project
            .read(MANIFEST)
            .replace("name: web-log", &format!("name: {}\ncheckpoint_interval: 100ms", project.name))
            .replace("console:", "file: ../out/error_rates.jsonl");
        project.write(MANIFEST, manifest);
        let topic = Topic::uncreated();
        let pipeline = format!("{MANIFEST} --set topic={topic}");
        project.run(&format!("produce {pipeline} big.log --partitions 3"));

        for percent in [25, 60] {
            let run = project.command(&format!("run {pipeline} {flags} --rate 6000")).spawn();
            project.wait_for_status_of(&pipeline, "more is read", |status| {
                let partitions = status["source"]["partitions"].as_array().into_iter().flatten();
                partitions.map(|partition| partition["offset"].as_i64().unwrap()).sum::<i64>() * 100 >= LINES * percent
            });
            run.kill();
        }
        project.run(&format!("run {pipeline} {flags} --until-end --drain")).says("late 0, rejected 0");
        assert_rates(&project, "big.log");
    }
}

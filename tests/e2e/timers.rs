//! Timers, mostly through the built-in rule `silence`. The simulation compares their results with a model.

use serde_json::{Value, json};

use crate::support::{Project, Record, Topic, assert_same_rows, pick, stop};

const SILENCE: &str = "plugin: silence, settings: {after: 2s}";

fn time(second: i64) -> String {
    jiff::Timestamp::from_second(1_704_067_200 + second).unwrap().to_string()
}

fn reading(sensor: &str, n: i64, second: i64) -> Value {
    json!({"sensor": sensor, "n": n, "t": time(second)})
}

fn write_rule(project: &Project, topic: &str, keys: &str) {
    project.manifest(&format!(
        "
        params: {{follow: false}}
        checkpoint_interval: 200ms
        sources:
          readings:
            kafka: {{topic: {topic}}}
            fields: {{sensor: text, n: integer, t: time}}
            time: {{field: t, delay: 0s, idle_after: 1s, follow_clock: '${{follow}}'}}
        steps:
          quiet: {{from: readings, rule: {{key: [sensor], {keys}}}}}
        sinks:
          out: {{from: quiet, file: out.jsonl}}"
    ));
}

#[test]
fn each_gap_is_reported_once_and_the_end_of_a_file_is_no_gap() {
    let project = Project::new();
    let seconds = [("a", 0), ("a", 2), ("a", 20), ("b", 17), ("c", 18)];
    project.write_records("in.jsonl", seconds.map(|(sensor, second)| reading(sensor, 1, second)));
    write_rule(&project, "readings", SILENCE);
    let run = project.run("run pipeline.yaml --input in.jsonl --output out");
    assert!(!run.stderr.contains("follow_clock"), "{}", run.stderr);
    let expected = json!([{"sensor": "a", "silent_since": time(2)}, {"sensor": "b", "silent_since": time(17)}]);
    assert_same_rows(project.rows("out/out.jsonl"), expected);
}

#[test]
fn a_timer_that_fails_is_a_dead_letter_and_costs_no_row() {
    let project = Project::new();
    project.write_records("in.jsonl", [reading("a", 6, 0), reading("a", 3, 10)]);
    let plugin = "plugin: plugins/compiled/test-timers.wasm, settings: {after_seconds: 1, panic_on_total: 6}";
    write_rule(&project, "readings", &format!("keep: [sensor, n], {plugin}"));
    project.run("run pipeline.yaml --input in.jsonl --output out");
    let rows = pick(&project.rows("out/out.jsonl"), &["sensor", "n", "event", "total"]);
    assert_eq!(rows, json!([["a", 6, "row", 6], ["a", 3, "row", 9], ["a", null, "drain", 9]]));
    let rejected = project.rows("out/rejected.jsonl");
    assert_eq!(pick(&rejected, &["time", "row"]), json!([[time(1), {"sensor": "a", "n": null, "t": null}]]));
    assert!(rejected[0]["reason"].as_str().unwrap().starts_with("when this key's timer fired, the plugin"));
}

#[test]
fn a_mistake_in_silence_is_named() {
    let project = Project::new();
    for (keys, message) in [
        ("plugin: silence", "needs the setting `after`"),
        ("plugin: silence, settings: {after: 10}", "expected a duration above zero"),
        ("plugin: silence, settings: {after: 1mo}", "expected a duration above zero"),
        ("keep: [n], plugin: silence, settings: {after: 1m}", "`silence` reports keys, and not rows"),
    ] {
        write_rule(&project, "readings", keys);
        project.command("check pipeline.yaml").exits_with(2).says(message).says("pipeline.yaml:");
    }
}

#[test]
fn check_says_that_a_silent_topic_needs_the_clock() {
    let project = Project::new();
    write_rule(&project, "readings", SILENCE);
    project.run("check pipeline.yaml").says("add `follow_clock: true`");
    assert_eq!(project.run("check pipeline.yaml --set follow=true").stderr, "");
}

#[test]
#[ignore = "needs Kafka"]
fn timers_outlive_a_restart_and_follow_the_clock_on_a_silent_topic() {
    for [first, second] in [["--workers 1", "--workers 3"], ["--workers 2", "--cluster"]] {
        let (project, topic) = (Project::new().with_kafka(), Topic::new(1));
        write_rule(&project, &topic.to_string(), SILENCE);
        let sensors: Vec<_> = (0..20).map(|number| format!("s{number}")).collect();
        topic.send(sensors.iter().map(|sensor| Record::to(0, reading(sensor, 1, 0))));
        topic.send([Record::to(0, reading("s0", 1, 1))]);
        project.run(&format!("run pipeline.yaml --until-end {first}")).says("written 0");

        let run = project.command(&format!("run pipeline.yaml --set follow=true {second}")).spawn();
        project.wait_for_status("all are reported", |status| status["sinks"][0]["written"] == 20);
        stop(run);
        let expected = sensors.iter().map(|sensor| json!([sensor, time((sensor == "s0").into())]));
        assert_same_rows(pick(&project.rows("out.jsonl"), &["sensor", "silent_since"]), Vec::from_iter(expected));
    }
}

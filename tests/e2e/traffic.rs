//! The shipped traffic pipeline, on its sample and on the real readings.

use std::collections::BTreeMap;

use jiff::{Timestamp, ToSpan};
use serde_json::{Value, json};

use crate::support::{Project, Topic, assert_same_rows, column, json_lines, pick};

const MANIFEST: &str = "manifests/traffic.yaml";
const SAMPLE: &str = "examples/traffic/readings.jsonl";
const REAL: &str = "data/traffic/readings.jsonl.gz";
const REAL_LIMITS: &str = "--set surge=1.37 --set slowdown=0.93";

/// The bounds, key, vehicles and mean speed of each window of the sample, worked out the slow way.
fn windows_of_sample(project: &Project, key: &str) -> Vec<Value> {
    let mut groups = BTreeMap::<_, Vec<f64>>::new();
    for reading in project.rows(SAMPLE) {
        let text = |name: &str| reading[name].as_str().unwrap().trim();
        let time: Timestamp = format!("{}Z", text("DATA HORA")).parse().unwrap();
        let start = Timestamp::from_second(time.as_second() / 300 * 300).unwrap();
        let key = if reading[key].is_string() { json!(text(key)) } else { reading[key].clone() };
        groups.entry((start, key.to_string())).or_default().push(text("VELOCIDADE AFERIDA").parse().unwrap());
    }
    let rows = groups.into_iter().map(|((start, key), speeds)| {
        let known: Vec<f64> = speeds.iter().copied().filter(|speed| (1.0..=250.0).contains(speed)).collect();
        let mean = known.iter().sum::<f64>() / known.len() as f64;
        json!([start, start + 5.minutes(), key.parse::<Value>().unwrap(), speeds.len(), mean])
    });
    rows.collect()
}

fn of_sink(printed: &[Value], sink: &str) -> Vec<Value> {
    printed.iter().filter(|row| row["sink"] == sink).cloned().collect()
}

fn assert_sample_rows(project: &Project, printed: &[Value]) {
    let windows =
        |sink, key| pick(&of_sink(printed, sink), &["window_start", "window_end", key, "vehicles", "avg_speed"]);
    let flow = windows_of_sample(project, "ID EQP");
    assert_same_rows(windows("flow", "sensor"), flow.clone());
    assert_same_rows(windows("by_type", "vehicle_type"), windows_of_sample(project, "CLASSIFICAÇÃO"));
    let jammed: Vec<_> = flow.iter().filter(|row| row[2] == 102).collect();
    assert_eq!(windows("jams", "sensor"), json!([jammed[3]]));
    let usual = |cell: usize| jammed[..3].iter().map(|row| row[cell].as_f64().unwrap()).sum::<f64>() / 3.0;
    assert_eq!(pick(&of_sink(printed, "jams"), &["usual_vehicles", "usual_speed"]), json!([[usual(3), usual(4)]]));
}

#[test]
fn the_sample_has_one_jam() {
    let project = Project::new();
    assert_sample_rows(&project, &project.run(&format!("run {MANIFEST}")).says("late 0, rejected 0").rows());
}

#[test]
fn each_limit_of_the_rule_can_clear_the_jam() {
    let project = Project::new();
    for limit in ["surge=3", "slowdown=0.2", "history=4"] {
        let printed = project.run(&format!("run {MANIFEST} --set {limit}")).rows();
        assert_eq!((of_sink(&printed, "flow").len(), of_sink(&printed, "jams").len()), (10, 0), "with {limit}");
    }
}

/// The start of each gap in a sensor's readings, worked out the slow way. The last gap ends with the newest reading of all.
fn silences(readings: &[Value], longer_than_minutes: i64) -> Vec<Value> {
    let mut times = BTreeMap::<_, Vec<Timestamp>>::new();
    for reading in readings {
        let time = format!("{}Z", reading["DATA HORA"].as_str().unwrap().trim()).parse().unwrap();
        times.entry(reading["ID EQP"].as_i64().unwrap()).or_default().push(time);
    }
    let newest = *times.values().flatten().max().unwrap();
    let mut silences = Vec::new();
    for (sensor, mut times) in times {
        times.push(newest);
        times.sort();
        let gaps = times.windows(2).filter(|pair| pair[1] > pair[0] + longer_than_minutes.minutes());
        silences.extend(gaps.map(|pair| json!([sensor, pair[0]])));
    }
    assert!(!silences.is_empty());
    silences
}

#[test]
fn the_sample_has_gaps_of_a_few_minutes() {
    let project = Project::new();
    let printed = project.run(&format!("run {MANIFEST} --set silence=2m")).rows();
    assert_same_rows(
        pick(&of_sink(&printed, "silent"), &["sensor", "silent_since"]),
        silences(&project.rows(SAMPLE), 2),
    );
}

#[test]
fn a_history_of_nothing_is_refused() {
    Project::new().command(&format!("check {MANIFEST} --set history=0")).exits_with(2).says("nonzero");
}

#[test]
#[ignore = "needs Kafka"]
fn the_sample_gives_the_same_rows_through_kafka() {
    let (project, topic) = (Project::new().with_kafka(), Topic::uncreated());
    project.run(&format!("produce {MANIFEST} {SAMPLE} --set topic={topic} --partitions 3"));
    let run = project.run(&format!("run {MANIFEST} --set topic={topic} --until-end --drain"));
    assert_sample_rows(&project, &run.says("late 0, rejected 0").rows());
}

fn assert_real_rows(project: &Project) {
    for (sink, rows) in [("flow", 2146), ("by_type", 128), ("jams", 26)] {
        project.assert_expected(&format!("traffic.{sink}"), &format!("out/{sink}.jsonl"), rows);
    }
    let readings = json_lines(&project.program("", "gzip", &format!("-dc {REAL}")).output());
    assert_same_rows(pick(&project.rows("out/silent.jsonl"), &["sensor", "silent_since"]), silences(&readings, 10));
}

#[test]
#[ignore = "needs the real data"]
fn real_data_from_the_file() {
    let project = Project::new().with_real_data();
    project.run(&format!("run {MANIFEST} {REAL_LIMITS} --input {REAL} --output out")).says("late 0, rejected 0");
    assert_real_rows(&project);
}

#[test]
#[ignore = "needs the real data"]
fn real_data_replayed_with_a_short_delay_has_late_readings() {
    let project = Project::new().with_real_data();
    project.run(&format!("run {MANIFEST} --input {REAL} --replay --set delay=5m --output out"));
    project.assert_expected("traffic-replay-5m.flow", "out/flow.jsonl", 2125);
    let late = project.rows("out/late.jsonl");
    let missed = |step: &str| late.iter().filter(|row| row["step"] == step).cloned().collect::<Vec<_>>();
    assert_eq!(missed("per_sensor").len(), 237);
    assert_same_rows(column(&missed("per_type"), "offset"), column(&missed("per_sensor"), "offset"));
}

#[test]
#[ignore = "needs Kafka and the real data"]
fn real_data_through_three_partitions() {
    let (project, topic) = (Project::new().with_real_data().with_kafka(), Topic::uncreated());
    project.run(&format!("produce {MANIFEST} {REAL} --set topic={topic} --partitions 3"));
    let run = project.run(&format!("run {MANIFEST} {REAL_LIMITS} --set topic={topic} --until-end --drain"));
    let printed = run.says("read 64,223, late 0, rejected 0").rows();
    for sink in ["flow", "by_type", "jams", "silent"] {
        project.write_records(&format!("out/{sink}.jsonl"), of_sink(&printed, sink));
    }
    assert_real_rows(&project);
}

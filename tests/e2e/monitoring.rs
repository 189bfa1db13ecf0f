//! Progress reports, logs, metrics, health, and the JSON behind the dashboard.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::support::{Project, Record, Running, Topic, column, json_lines, wait_until};

fn summing(source: &str, settings: &str) -> Project {
    let project = Project::new();
    project.write("in.jsonl", "");
    project.manifest(&format!(
        "
        sources:
          records: {{{source}, fields: {{n: integer, t: time}}, time: {{field: t, delay: 0s}}}}
        steps:
          summed: {{from: records, window: {{size: 1m, plugin: plugins/compiled/test-sum.wasm, settings: {{{settings}}}}}}}
        sinks:
          sums: {{from: summed, console: {{}}}}
        "
    ));
    project
}

fn at(minute: i64) -> Value {
    json!({"n": minute, "t": 1_704_067_200 + 60 * minute})
}

/// Starts a run, and returns it with the start of its URLs.
fn serving(project: &Project, arguments: &str) -> (Running, String) {
    let run = project.command(&format!("run pipeline.yaml --http 0 {arguments}")).spawn();
    run.wait_for("the dashboard is at ");
    let url = run.stderr().split("the dashboard is at ").nth(1).unwrap().lines().next().unwrap().to_owned();
    (run, url)
}

fn get(url: &str, route: &str) -> (u16, String) {
    let agent = ureq::Agent::config_builder().proxy(None).http_status_as_error(false).build().new_agent();
    let mut response = agent.get(format!("{url}{route}")).call().unwrap();
    (response.status().as_u16(), response.body_mut().read_to_string().unwrap())
}

fn get_json(url: &str, route: &str) -> Value {
    get(url, &format!("/api/v1/{route}")).1.parse().unwrap()
}

/// Three windows have closed, one row was late, and one record was rejected.
fn after_some_records() -> (Project, Running, String) {
    let project = summing("file: in.jsonl", "");
    let (mut run, url) = serving(&project, "--input - --replay");
    run.feed([0, 1, 2, 3, 1].map(|minute| format!("{}\n", at(minute))).concat() + "{<b>\n");
    let written = |status: &Value| column(status["sinks"].as_array().unwrap(), "written") == json!([3, 1, 1]);
    project.wait_for_status("all rows", |status| written(status) && status["steps"][0]["late"] == 1);
    (project, run, url)
}

#[test]
fn the_api_gives_the_graph_and_the_latest_rows() {
    let (_project, _run, url) = after_some_records();
    let status = get_json(&url, "status");
    assert_eq!([&status["steps"][0]["from"], &status["sinks"][0]["from"]], ["records", "summed"]);
    let sums = get_json(&url, "sinks/sums/rows");
    assert_eq!(sums["key"], json!(["window_start"]));
    let row =
        json!({"window_start": "2024-01-01T00:02:00Z", "window_end": "2024-01-01T00:03:00Z", "count": 1, "sum": 2});
    assert_eq!(sums["rows"][2], json!({"time": "2024-01-01T00:02:59.999999Z", "status": "final", "row": row}));
    assert_eq!(get_json(&url, "sinks/rejected/rows")["rows"][0]["row"]["value"], "{<b>");
    wait_until("samples and history", || {
        let last = |route: &str, list: &str| {
            get_json(&url, route)[list].as_array().unwrap().last().cloned().unwrap_or_default()
        };
        last("steps/records/rows", "rows")["row"]["n"] == 1
            && last("steps/summed/rows", "rows")["row"] == row
            && last("history", "points")["written"] == 3
    });
    let codes =
        ["/healthz", "/readyz", "/api/v1/steps/none/rows", "/assets/..%2FCargo.toml"].map(|route| get(&url, route).0);
    assert_eq!(codes, [200, 200, 404, 404]);
}

#[test]
#[ignore = "needs Python's prometheus-client"]
fn prometheus_own_parsers_accept_the_metrics() {
    let (project, _run, url) = after_some_records();
    let program = "import json, sys
from prometheus_client import parser as classic
from prometheus_client.openmetrics import parser as strict
text = sys.stdin.read()
list(classic.text_string_to_metric_families(text))
samples = [sample for family in strict.text_string_to_metric_families(text) for sample in family.samples]
print(json.dumps({' '.join([sample.name, *sample.labels.values()]): sample.value for sample in samples}))";
    let mut python =
        Command::new("python3").args(["-c", program]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    python.stdin.take().unwrap().write_all(get(&url, "/metrics").1.as_bytes()).unwrap();
    let samples: Value = serde_json::from_slice(&python.wait_with_output().unwrap().stdout).unwrap();
    for (name, label, value) in [
        ("records_read_total", "", 6.0),
        ("watermark_seconds", "", 1_704_067_380.0),
        ("step_rows_late_total", " summed", 1.0),
        ("sink_rows_written_total", " sums", 3.0),
        ("partition_idle", " 0", 0.0),
    ] {
        assert_eq!(
            samples[format!("streamhost_{name} {}{label}", project.name)].as_f64(),
            Some(value),
            "{name} in {samples:#}"
        );
    }
}

#[test]
fn a_paused_pipeline_is_alive_and_not_ready() {
    let project = summing("file: in.jsonl", "panic_in_finish: true");
    project.write_records("in.jsonl", (0..3).map(at));
    let (run, url) = serving(&project, "--replay");
    run.wait_until("it is not ready", || get(&url, "/readyz").1.contains("told to panic in finish"));
    assert_eq!([get(&url, "/healthz").0, get(&url, "/readyz").0], [200, 503]);
}

#[test]
#[ignore = "needs Kafka"]
fn progress_reports_add_up_and_their_offsets_join() {
    let topic = Topic::new(2);
    let project = summing(&format!("kafka: {{topic: {topic}}}"), "").with_kafka();
    topic.send((0..50).map(|minute| Record::to(i32::from(minute % 5 == 0), at(minute))));
    project.run("run pipeline.yaml --until-end --drain --rate 20 --progress progress.jsonl");
    let (reports, topic) = (project.rows("progress.jsonl"), topic.to_string());
    let mut offsets = json!({"0": 0, "1": 0});
    for (number, report) in reports.iter().enumerate() {
        let (start, end) = (&report["sources"][0]["startOffset"][&topic], &report["sources"][0]["endOffset"][&topic]);
        let rows: i64 = ["0", "1"]
            .iter()
            .map(|partition| end[partition].as_i64().unwrap() - start[partition].as_i64().unwrap())
            .sum();
        assert_eq!((&report["batchId"], start, &report["numInputRows"]), (&json!(number), &offsets, &json!(rows)));
        assert!(report["processedRowsPerSecond"].as_f64() >= report["inputRowsPerSecond"].as_f64(), "{report}");
        offsets = end.clone();
    }
    assert!(reports.len() > 1 && offsets == json!({"0": 40, "1": 10}), "{reports:?}");
}

#[test]
fn logs_can_be_json_with_repeated_warnings_folded() {
    let project = summing("file: in.jsonl", "");
    project.manifest(
        "
        sources:
          records: {file: in.jsonl, fields: {n: integer}}
        sinks:
          all: {from: recrods, console: {}}
        ",
    );
    let lines = json_lines(&project.command("check pipeline.yaml --log-format json").exits_with(2).stderr);
    assert_eq!(lines[0]["level"], "error");
    let project = summing("file: in.jsonl", "");
    let tail = project.command("tail pipeline.yaml late").env("STREAMHOST_LOG_FORMAT", "json").spawn();
    tail.wait_for("does not exist yet");
    // It looks, and warns, twice a second.
    std::thread::sleep(std::time::Duration::from_millis(1_200));
    assert_eq!(column(&json_lines(&tail.stderr()), "level"), json!(["warn"]));
}

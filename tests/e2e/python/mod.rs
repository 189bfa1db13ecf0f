//! Plugins written in Python, built by `streamhost build` and run by the real host. Each takes half a CPU-minute to
//! build, so a test asks all that it can of one.

use serde_json::{Value, json};

use crate::support::{Project, Record, Topic, assert_contains, assert_same_rows, column, pick, python_fbi_rule};

const RUN: &str = "run pipeline.yaml --output out";

/// Runs the Chicago pipeline with the Rust rule, then with the Python one, and gives the count of anomalies.
fn compare_fbi_rules(project: &Project, arguments: &str) -> usize {
    let run = |output: &str| {
        project.run(&format!("run manifests/chicago_crime.yaml --output {output} {arguments}")).says("rejected 0");
        // As text, so that the order of the columns counts too.
        project.read(&format!("{output}/anomalies.jsonl")).lines().map(String::from).collect::<Vec<_>>()
    };
    let from_rust = run("rust");
    std::fs::copy(python_fbi_rule(), project.path("plugins/compiled/chicago-anomaly.wasm")).unwrap();
    assert_same_rows(run("python"), from_rust.clone());
    from_rust.len()
}

#[test]
#[ignore = "needs componentize-py"]
fn the_fbi_rule_gives_the_rows_of_the_rust_one() {
    assert_eq!(compare_fbi_rules(&Project::new(), ""), 5);
    assert!(compare_fbi_rules(&Project::new(), "--set percent=25") > 5);
}

#[test]
#[ignore = "needs componentize-py and the real data"]
fn the_fbi_rule_gives_the_rows_of_the_rust_one_on_real_data() {
    let real = "--input data/chicago/crimes-2016.csv.gz --set iucr_codes=data/chicago/iucr_codes.csv --set percent=40";
    assert!(compare_fbi_rules(&Project::new().with_real_data(), real) > 0);
}

#[test]
#[ignore = "needs componentize-py"]
fn a_transform_carries_each_type_and_loses_only_the_rows_that_it_fails_on() {
    let (project, source) = (Project::new(), include_str!("obey.py"));
    project.write("obey/plugin.py", source);
    project.write("obey/streamhost/__init__.py", "raise ImportError('this copy is of another release')");
    project.run("build obey").says("built obey/obey.wasm: obey 1.2.3, a transform");
    project.manifest(
        "
        params: {greeting: hi}
        sources:
          orders:
            file: in.jsonl
            fields: {act: text, text: text, n: integer, x: float, flag: boolean, at: time}
        steps:
          obeyed:
            from: orders
            transform:
              plugin: obey/obey.wasm
              settings:
                greeting: ${greeting}
        sinks:
          all: {from: obeyed, console: }
        ",
    );
    let at = "1969-12-31T23:59:59.000001Z";
    let full = json!({"act": "pass", "text": "zażółć", "n": i64::MIN, "x": 0.1, "flag": true, "at": at});
    let acts = ["talk", "drop", "twice", "parse", "reject", "raise", "mistype", "recurse"];
    let acts = acts.iter().map(|act| json!({"act": act}));
    project.write_records("in.jsonl", [full].into_iter().chain(acts).chain([json!({"n": 1})]));

    project.run(RUN).says("obeyed: hi by print").says("obeyed: hi by logging");
    let rows = project.rows("out/all.jsonl");
    assert_eq!(column(&rows, "line"), json!([1, 2, 4, 4, 5]));
    assert_eq!(
        pick(&rows[..2], &["text", "n", "x", "flag", "at"]),
        json!([["zażółć", i64::MIN, 0.1, true, at], [null, null, null, null, null]])
    );
    assert_eq!((&rows[4]["at"], &rows[4]["raw"]), (&json!("2024-01-30T23:00:00Z"), &json!("cmF3")));

    let rejected = project.rows("out/rejected.jsonl");
    assert_same_rows(column(&rejected, "offset"), json!([6, 7, 8, 9, 10]));
    let reason = |line: u32| rejected.iter().find(|row| row["offset"] == line).unwrap()["reason"].as_str().unwrap();
    let raised_at = 1 + source.lines().position(|line| line.contains("told to raise")).unwrap();
    assert_eq!(reason(6), "told to reject 6");
    assert_contains(reason(7), &format!("KeyError: 'told to raise', at plugin.py:{raised_at}"));
    assert_contains(reason(8), "Done.n: expected int, found 'seven'");
    assert_contains(reason(9), "RecursionError");
    assert_contains(reason(10), "column `act`, found null");

    project.command("check pipeline.yaml --set greeting=5").exits_with(2).says("setting `greeting`: expected text");
}

#[test]
#[ignore = "needs componentize-py"]
fn an_aggregate_merges_panes_and_forgets_a_rejected_row() {
    let project = Project::new();
    project.write("mean.py", include_str!("mean.py"));
    project.run("build mean.py").says("built mean.wasm: mean 0.0.0, an aggregate");
    project.manifest(
        "
        sources:
          numbers:
            file: in.jsonl
            fields: {at: time, k: text, n: integer, price: {type: decimal, scale: 2}}
            time: {field: at, delay: 0s}
        steps:
          means:
            from: numbers
            window: {size: 2m, slide: 1m, key: [k], plugin: mean.wasm}
        sinks:
          all: {from: means, console: }
        ",
    );
    let numbers = [(0, "a", 1), (1, "a", -9), (2, "b", 7), (3, "c", -1), (60, "a", 4)];
    let price = "400000000000000000000000000000000000.05";
    project.write_records("in.jsonl", numbers.map(|(at, k, n)| json!({"at": at, "k": k, "n": n, "price": price})));
    project.run(RUN).says("rejected 2");
    assert_contains(&project.read("out/all.jsonl"), r#""mean":2.5,"revenue":800000000000000000000000000000000000.10}"#);
    assert_same_rows(
        pick(&project.rows("out/all.jsonl"), &["k", "count", "mean"]),
        json!([["a", 1, 1.0], ["a", 2, 2.5], ["a", 1, 4.0], ["b", 1, 7.0], ["b", 1, 7.0]]),
    );
}

#[test]
#[ignore = "needs componentize-py and Kafka"]
fn a_rule_keeps_its_state_through_an_exception_and_a_migration() {
    let (project, topic) = (Project::new().with_kafka(), Topic::new(1));
    project.manifest(&format!(
        "
        sources:
          numbers:
            kafka: {{topic: {topic}}}
            fields: {{k: text, n: integer}}
        steps:
          totals:
            from: numbers
            rule: {{key: [k], plugin: running.wasm}}
        sinks:
          all: {{from: totals, console: }}
        "
    ));
    let totals = |source: &str, numbers: &[(&str, i64)]| -> Value {
        project.write("running.py", source);
        project.run("build running.py");
        topic.send(numbers.iter().map(|(k, n)| Record::to(0, json!({"k": k, "n": n}))));
        column(&project.run("run pipeline.yaml --until-end").rows(), "total")
    };
    assert_same_rows(
        totals(include_str!("running.py"), &[("a", 1), ("b", 50), ("a", 13), ("a", 2)]),
        json!([1, 50, 3]),
    );
    assert_same_rows(totals(include_str!("running_v2.py"), &[("a", 4), ("b", 5), ("c", 6)]), json!([7, 55, 6]));
}

#[test]
#[ignore = "needs componentize-py"]
fn a_rule_moves_cancels_and_fires_its_timers() {
    let project = Project::new();
    project.write("quiet.py", include_str!("quiet.py"));
    project.run("build quiet.py");
    project.manifest(
        "
        sources:
          readings:
            file: in.jsonl
            fields: {at: time, k: text, is_last: boolean}
            time: {field: at, delay: 0s}
        steps:
          quiet:
            from: readings
            rule: {key: [k], keep: [k], plugin: quiet.wasm}
        sinks:
          all: {from: quiet, console: }
        ",
    );
    let readings = [(0, "a", false), (1, "b", false), (5, "b", true), (10, "a", false), (30, "a", false)];
    project.write_records("in.jsonl", readings.map(|(at, k, is_last)| json!({"at": at, "k": k, "is_last": is_last})));
    project.run(RUN).says("rejected 0");
    let rows = pick(&project.rows("out/all.jsonl"), &["k", "rows", "is_drain"]);
    assert_eq!(rows, json!([["a", 2, false], ["a", 1, true]]));
}

#[test]
#[ignore = "needs componentize-py"]
fn a_mistake_in_the_source_fails_the_build_with_its_place() {
    let project = Project::new();
    project.write("broken.py", "import streamhost\n\ndef unfinished(:\n");
    project.command("build broken.py").exits_with(1).says("cannot build broken.py: SyntaxError").says("at broken.py:3");
}

#[test]
fn build_says_how_to_get_componentize_py() {
    let project = Project::new();
    let build = project.command("build examples/fbi-rule-python").env("PATH", "");
    build.exits_with(1).says("`pip install componentize-py==");
}

#[test]
fn build_says_what_it_can_build() {
    Project::new().command("build manifests").exits_with(2).says("a Cargo.toml or a plugin.py, or a .py file");
}

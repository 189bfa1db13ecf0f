//! Past each stated limit comes a refusal that names it.

use serde_json::json;

use crate::support::{Project, column};

const SOURCE: &str =
    "sources:\n  records: {file: in, max_rejected: 1, fields: {n: float, at: {type: time, optional: true}}}";
const SINK: &str = "sinks:\n  all: {from: records, console: {}}";

fn reading(records: impl AsRef<[u8]>) -> Project {
    let project = Project::empty();
    project.write("in", records);
    project.manifest(&format!("{SOURCE}\n{SINK}"));
    project
}

#[test]
fn a_record_may_have_16_mib() {
    let record = |bytes: usize| format!("{{\"n\":1,\"x\":\"{}\"}}\n", "x".repeat(bytes - 14));
    assert_eq!(reading(record(16 << 20)).run("run pipeline.yaml").rows().len(), 1);
    let project = reading(record(20) + &record((16 << 20) + 1));
    project.command("run pipeline.yaml").exits_with(1).says("line 2 is larger than the limit of 16.0 MiB");
}

#[test]
fn a_record_too_deep_or_with_no_finite_number_costs_only_itself() {
    let nested =
        |levels: usize| format!("{{\"n\":{levels},\"x\":{}{}}}", "[".repeat(levels - 1), "]".repeat(levels - 1));
    let records = [&nested(127), &nested(128), &nested(500_000), "{\"n\":NaN}", "{\"n\":1e999}", "{\"n\":\"NaN\"}"];
    let project = reading(records.join("\n"));
    project.run("run pipeline.yaml --output out").says("rejected 3");
    assert_eq!(column(&project.rows("out/all.jsonl"), "n"), json!([127.0, null, null]));
    assert_eq!(project.read("out/rejected.jsonl").matches("fewer than 128 levels of nesting").count(), 2);
}

#[test]
fn a_manifest_is_bounded_in_size_depth_and_expansion() {
    let doubling = |first: &str, times: usize| {
        let doubled = (1..=times).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1));
        format!("a0: &a0 {first}\n{}", doubled.collect::<String>())
    };
    let long = "x".repeat(100_000);
    for (body, message) in [
        (format!("# {}", "x".repeat(1 << 20)), "larger than the limit of 1 MiB"),
        (format!("a: {}{}", "[".repeat(70), "]".repeat(70)), "deeper than the limit of 64 levels"),
        (doubling("x", 40), "expands past the limit of 100000 values or 16 MiB"),
        (doubling(&long, 10), "expands past the limit of 100000 values or 16 MiB"),
        (format!("params:\n  p: {long}\ntimezone: {}", "${p}".repeat(200)), "16 MiB"),
    ] {
        let project = Project::empty();
        project.manifest(&body);
        project.command("check pipeline.yaml").exits_with(2).says(message);
    }
}

#[test]
fn a_record_falls_in_at_most_10_000_windows() {
    let sliding = |seconds: u32| {
        let project = Project::empty();
        project.write("in", r#"{"at": "2024-01-01T00:00:00Z"}"#);
        project.manifest(&format!(
            "
            sources:
              records: {{file: in, fields: {{at: time}}, time: {{field: at, delay: 0s}}}}
            steps:
              counted:
                from: records
                window: {{size: {seconds}s, slide: 1s, plugin: aggregate, settings: {{columns: {{n: count}}}}}}
            sinks:
              all: {{from: counted, console: {{}}}}
            "
        ));
        project
    };
    assert_eq!(sliding(10_000).run("run pipeline.yaml").rows().len(), 10_000);
    sliding(10_001).command("check pipeline.yaml").exits_with(2).says("the limit is 10000");
}

#[test]
fn a_csv_file_may_have_100_000_columns() {
    let file = |columns: usize| format!("n{0}\n1{0}\n", ",".repeat(columns - 1));
    assert_eq!(reading(file(100_000)).run("run pipeline.yaml").rows().len(), 1);
    reading(file(100_001)).command("run pipeline.yaml").exits_with(1).says("at most 100,000 columns");
}

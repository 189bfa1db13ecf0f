//! A plugin that fails costs the row that it failed on, and no other.

use serde_json::json;

use crate::support::{Project, assert_contains, assert_same_rows, column, pick};

const RUN: &str = "run pipeline.yaml --output out";

/// Has the faulty plugin do each act, on a row numbered by its line.
fn obeying(acts: &[&str], limits: &str) -> Project {
    let project = Project::new();
    project.write_records("in.jsonl", acts.iter().zip(1..).map(|(act, n)| json!({"n": n, "act": act})));
    project.manifest(&format!(
        "
        sources:
          orders:
            file: in.jsonl
            fields:
              n: integer
              act: text
        steps:
          obeyed:
            from: orders
            transform:
              plugin: plugins/compiled/test-faulty.wasm
              limits: {{{limits}}}
        sinks:
          all:
            from: obeyed
            console:
        "
    ));
    project
}

/// Why the one row with this act was rejected.
fn reason_for(act: &str, limits: &str) -> String {
    let project = obeying(&["pass", "pass", act, "pass"], limits);
    let run = project.run(RUN);
    run.says("read 4, late 0, rejected 1, written 3").says("`obeyed` rejected the record at in.jsonl:3");
    assert_same_rows(column(&project.rows("out/all.jsonl"), "n"), json!([1, 2, 4]));
    let rejected = project.rows("out/rejected.jsonl");
    assert_eq!(pick(&rejected, &["step", "offset", "row"]), json!([["obeyed", 3, {"n": 3, "act": act}]]));
    let reason = rejected[0]["reason"].as_str().unwrap();
    run.says(reason);
    reason.into()
}

#[test]
fn a_transform_gives_any_number_of_rows() {
    let run = obeying(&["pass", "drop", "twice"], "").run("run pipeline.yaml");
    assert_eq!(column(&run.says("rejected 0").rows(), "n"), json!([1, 3, 3]));
}

#[test]
fn an_error_rejects_the_row_in_the_words_of_the_plugin() {
    assert_contains(&reason_for("reject", ""), "told to reject 3");
}

#[test]
fn a_panic_shows_its_text_file_and_line() {
    let reason = reason_for("panic", "");
    assert_contains(&reason, "told to panic on 3");
    assert_contains(&reason, "src/lib.rs:");
}

#[test]
fn an_endless_loop_meets_the_deadline() {
    assert_contains(&reason_for("loop", "deadline: 500ms"), "deadline of 500ms (`limits.deadline`)");
}

#[test]
fn endless_allocation_meets_the_memory_limit() {
    let reason = reason_for("allocate", "memory: 16MiB");
    assert_contains(&reason, "16.0 MiB");
    assert_contains(&reason, "`limits.memory`");
}

#[test]
fn endless_recursion_is_named() {
    assert_contains(&reason_for("overflow", ""), "stack");
}

#[test]
fn a_flood_of_log_lines_is_cut_short() {
    let run = obeying(&["pass", "pass", "flood"], "deadline: 500ms").run(RUN);
    run.says("obeyed: flood line 0").says("the rest are dropped");
    assert!(run.stderr.lines().count() < 10_000);
}

#[test]
fn a_plugin_that_fails_on_every_row_fails_the_run() {
    obeying(&["panic"; 100], "").command(RUN).exits_with(1).says("`obeyed`").says("told to panic on");
}

//! Rows and states that are small enough one by one, and too large for one batch together.

use serde_json::json;

use crate::support::{Project, assert_same_rows, column};

/// 4,095 of these pass 4 GiB by about a twentieth.
const NOTE_BYTES: usize = 1_100_000;
const ROWS: i64 = 4_095;

/// A lookup adds the same large note to each of the numbers, as the step `noted`. Only the last number is not zero.
fn noted(rest: &str) -> (Project, String) {
    let project = Project::new();
    project.manifest(&format!(
        "
        state_limit: 16GiB
        sources:
          numbers: {{file: in.jsonl, fields: {{at: time, k: integer, n: integer}}, time: {{field: at, delay: 1d}}}}
        steps:
          noted: {{from: numbers, lookup: {{file: notes.jsonl, on: {{k: k}}, fields: {{note: text}}}}}}
          {rest}
        sinks:
          out: {{from: last, console: }}
        "
    ));
    let note: String = ('a'..='z').cycle().take(NOTE_BYTES).collect();
    project.write_records("notes.jsonl", [json!({"k": 0, "note": note})]);
    project.write_records("in.jsonl", (0..ROWS).map(|row| json!({"at": row / 7, "k": 0, "n": row / (ROWS - 1)})));
    (project, note)
}

#[track_caller]
fn assert_only_the_last_row(project: &Project, flags: &str, note: &str) {
    let rows = project.run(&format!("run pipeline.yaml --input in.jsonl --workers 1 {flags}")).rows();
    assert_eq!(column(&rows, "n"), json!([1]));
    assert!(rows[0]["note"] == note, "the note has changed");
}

/// The two cases share a test so that they never need their memory at once.
#[test]
#[ignore = "needs 6 GiB of memory"]
fn a_lookups_output_and_a_rules_waiting_rows_may_pass_4_gib() {
    // At this rate a chunk has 20 records, so only the rule sees all of the notes together.
    let rule = "rule: {key: [k], keep: [note], plugin: plugins/compiled/test-running.wasm, settings: {at_least: 1}}";
    let (project, note) = noted(&format!("last: {{from: noted, {rule}}}"));
    assert_only_the_last_row(&project, "--rate 2000", &note);

    let select = "transform: {plugin: select, keep: [note], settings: {columns: [n], where: {n: 1}}}";
    let (project, note) = noted(&format!("last: {{from: noted, {select}}}"));
    assert_only_the_last_row(&project, "", &note);
}

#[test]
fn a_window_merges_large_states_a_few_at_a_time() {
    const KEYS: i64 = 200;
    let project = Project::empty();
    project.manifest(
        "
        sources:
          notes: {file: in.jsonl, fields: {at: time, k: integer, note: text}, time: {field: at, delay: 1s}}
        steps:
          latest:
            from: notes
            window:
              size: 1h
              key: [k]
              plugin: aggregate
              settings: {columns: {rows: count, note: {max: note}}}
              limits: {memory: 32MiB}
        sinks:
          out: {from: latest, columns: [rows], console: }
        ",
    );
    // The states grow a few to a batch, and then one batch of small records meets them all.
    let large = (0..KEYS).map(|k| json!({"at": 0, "k": k, "note": "z".repeat(200_000)}));
    let small = (0..KEYS).map(|k| json!({"at": 0, "k": k, "note": "a"}));
    project.write_records("in.jsonl", large.chain(small));
    let rows = project.run("run pipeline.yaml --input in.jsonl --workers 1").rows();
    assert_same_rows(column(&rows, "rows"), vec![2; KEYS as usize]);
}

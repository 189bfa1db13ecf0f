//! Steps that start with no state while windows are open.

use serde_json::json;

use super::{DRAIN, LIVE, TO_END, add_sink, edit, number, summing, sums};
use crate::support::{Project, Topic, column};

const FROM_THE_THIRD_MINUTE: &str = "its first whole window is from 1970-01-01T00:02:00Z to 1970-01-01T00:03:00Z";

/// The watermark is in the first minute, and both that and the second are open.
fn with_open_windows(topic: &Topic) -> Project {
    let project = summing(topic);
    topic.send([number(0, 50, 1), number(0, 55, 2), number(0, 65, 4)]);
    project.run(TO_END);
    project
}

fn add_step(project: &Project, step: &str) {
    edit(project, "sinks:\n", &format!("  {step}\nsinks:\n"));
}

#[test]
#[ignore = "needs Kafka"]
fn a_reset_step_names_its_first_whole_window() {
    let topic = Topic::new(1);
    let project = with_open_windows(&topic);
    assert!(!project.run(TO_END).stderr.contains("warning"));
    topic.send([number(0, 70, 8), number(0, 120, 16)]);
    let outcome = project.run(&format!("{DRAIN} --reset-step summed"));
    outcome.says("warning: step `summed` starts with no state").says(FROM_THE_THIRD_MINUTE);
    assert_eq!(sums(&project), json!([8, 16]));
    assert_eq!(column(&project.rows("sums.jsonl"), "window_start")[1], "1970-01-01T00:02:00Z");
}

#[test]
#[ignore = "needs Kafka"]
fn new_steps_name_their_first_whole_windows_once() {
    let topic = Topic::new(1);
    let project = with_open_windows(&topic);
    let sum = "plugin: plugins/compiled/test-sum.wasm";
    add_step(&project, &format!("sliding: {{from: numbers, window: {{size: 10m, slide: 5m, {sum}}}}}"));
    add_step(&project, &format!("sessions: {{from: numbers, window: {{gap: 30s, {sum}}}}}"));
    add_step(&project, &format!("ever: {{from: numbers, window: {{size: all, {sum}}}}}"));
    let outcome = project.run(TO_END);
    outcome.says("`sliding` starts with no state, so its first whole window is from 1970-01-01T00:05:00Z to");
    outcome.says("`sessions` starts with no state, so its first whole sessions start at 1970-01-01T00:01:35Z");
    outcome.says("`ever` starts with no state, so its one window over all time will never be whole");
    assert!(!outcome.stderr.contains("`summed`"), "{}", outcome.stderr);
    assert!(!project.run(TO_END).stderr.contains("warning"));
}

#[test]
#[ignore = "needs Kafka"]
fn a_window_below_a_reset_step_is_named_too() {
    let topic = Topic::new(1);
    let project = summing(&topic);
    let total = "plugin: aggregate, settings: {columns: {total: {sum: sum}}}";
    add_step(&project, &format!("hourly: {{from: summed, window: {{size: 1h, {total}}}}}"));
    add_sink(&project, "hours: {from: hourly, file: hours.jsonl}");
    topic.send([number(0, 50, 1), number(0, 55, 2)]);
    project.run(TO_END);
    let outcome = project.run(&format!("{TO_END} --reset-step summed"));
    outcome.says("step `hourly` reads partial results, so its first whole window is from 1970-01-01T01:00:00Z");
}

#[test]
#[ignore = "needs Kafka"]
fn a_swap_that_resets_state_names_the_first_whole_window() {
    let topic = Topic::new(1);
    let project = with_open_windows(&topic);
    let run = project.command(LIVE).spawn();
    project.wait_for_status_of("pipeline.yaml --state state", "it runs", |status| status["running"] == true);
    let swap = "swap pipeline.yaml --state state summed plugins/compiled/test-sum-v2.wasm --reset-state";
    project.run(swap).says(FROM_THE_THIRD_MINUTE);
    run.wait_for(FROM_THE_THIRD_MINUTE);
}

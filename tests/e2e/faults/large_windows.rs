//! A window with far more results than the outbox holds.

use super::{LIVE, TO_END, add_sink, keyed, summing};
use crate::support::Topic;

#[test]
#[ignore = "needs Kafka"]
fn a_run_that_is_killed_part_way_through_a_window_emits_each_key_once() {
    const KEYS: usize = 500_000;
    let topic = Topic::new(1);
    let project = summing(&topic);
    // Nobody reads this pipe, so the outbox fills and the run stays in the middle of the window.
    assert!(std::process::Command::new("mkfifo").arg(project.path("pipe")).status().unwrap().success());
    add_sink(&project, "piped: {from: summed, file: pipe, delivery: at_least_once}");
    topic.send((0..KEYS).map(|key| keyed(0, 0, &key.to_string(), 1)));
    topic.send([keyed(0, 70, "next", 1), keyed(0, 71, "next", 1)]);

    let written = || std::fs::read_to_string(project.path("sums.jsonl")).unwrap_or_default().matches('\n').count();
    let reader = std::fs::OpenOptions::new().read(true).write(true).open(project.path("pipe")).unwrap();
    let run = project.command(&format!("{LIVE} --workers 1")).spawn();
    run.wait_until("a part of the window is committed", || written() > 0);
    run.kill();
    drop(reader);
    assert!(written() < KEYS, "the window was emitted all at once");

    std::fs::remove_file(project.path("pipe")).unwrap();
    topic.send((0..KEYS).step_by(KEYS / 10).map(|key| keyed(0, 0, &key.to_string(), 1)));
    project.run(&format!("{TO_END} --workers 3")).says("late 10");
    let rows = project.rows("sums.jsonl");
    assert!(rows.iter().all(|row| row["sum"] == 1));
    let mut keys: Vec<usize> = rows.iter().map(|row| row["k"].as_str().unwrap().parse().unwrap()).collect();
    keys.sort_unstable();
    assert!(keys.into_iter().eq(0..KEYS), "{} rows are not one for each key", rows.len());
}

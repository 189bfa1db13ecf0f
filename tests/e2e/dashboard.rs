//! The dashboard in a real browser, by the tests in tests/browser, and the same users' text on a terminal.

use std::process::Command;

use serde_json::json;

use crate::support::{Project, assert_contains, binary, checkout};

#[test]
#[ignore = "needs Node and Chromium"]
fn it_follows_a_running_pipeline_in_chromium() {
    let outcome = Command::new("node")
        .arg(checkout().join("tests/browser/dashboard.test.js"))
        .env("STREAMHOST", binary())
        .env("XDG_CACHE_HOME", env!("CARGO_TARGET_TMPDIR"))
        .output()
        .expect("this test needs Node; run scripts/setup");
    assert!(outcome.status.success(), "{}", String::from_utf8_lossy(&[outcome.stdout, outcome.stderr].concat()));
}

#[test]
fn html_and_terminal_escapes_show_as_text_on_the_console() {
    let project = Project::empty();
    project.write("pipeline.yaml", include_str!("../browser/pipeline.yaml"));
    project.write_records(
        "in.jsonl",
        [json!({"id": 1, "n": 1, "words": "<b>bold</b>\u{1b}[31m\u{7}", "at": 1_704_067_200})],
    );
    let screen = project.command("run pipeline.yaml --input in.jsonl").spawn_on_terminal().exits_with(0).stdout;
    assert_contains(&screen, r"<b>bold</b>\u{1b}[31m\u{7}");
    assert!(!screen.contains('\u{7}'), "the bell reached the terminal: {screen:?}");
}

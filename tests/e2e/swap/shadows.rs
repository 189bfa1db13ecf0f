//! `swap --shadow`

use serde_json::{Value, json};

use super::{FAULTY, Numbers, RULE, RULE_V2, SUM, SUM_V2};
use crate::support::{assert_contains, assert_same_rows, column};

fn shadow(numbers: &Numbers, arguments: &str) {
    numbers.swap(&format!("{arguments} --shadow --for 0.1")).says("it keeps running");
}

fn found(numbers: &Numbers) -> Value {
    numbers.try_status()["shadow"].clone()
}

/// Rows in, from both, only live, only from the candidate, and rejected by it.
fn counts(numbers: &Numbers) -> Value {
    let found = found(numbers);
    let count = |part: &str| &found[part]["count"];
    json!([found["rows_in"], found["same"], count("only_live"), count("only_candidate"), count("rejected")])
}

#[test]
fn a_transform_is_compared_row_by_row_and_reaches_no_sink() {
    let step =
        "transform: {plugin: select, settings: {columns: [n], where: {n: {at_least: '${least}', at_most: '${most}'}}}}";
    let mut numbers = Numbers::piped(step, "--workers 2 --set most=5");
    numbers.send([0]);
    shadow(&numbers, "--set least=3 --set most=20");
    numbers.send(1..=30);
    assert_eq!(counts(&numbers), json!([30, 3, 2, 15, 0]));
    assert_same_rows(found(&numbers)["only_live"]["examples"].clone(), json!([{"n": 1}, {"n": 2}]));
    let report = numbers.swap("--end-shadow").stdout;
    for part in ["30 rows in", "from both: 3", "only from the candidate: 15", r#"{"n":2}"#] {
        assert_contains(&report, part);
    }
    numbers.refused("--end-shadow").says("there is no shadow");
    assert!(numbers.history().is_empty());
    assert_same_rows(column(&numbers.stop().rows(), "n"), json!([0, 1, 2, 3, 4, 5]));
}

#[test]
fn a_rule_starts_from_a_copy_of_the_live_state() {
    let mut numbers = Numbers::piped(RULE, "--workers 2");
    numbers.send([1, 2, 3]);
    shadow(&numbers, "--set least=10");
    numbers.send([4, 5, 6]);
    assert_eq!(counts(&numbers), json!([3, 2, 1, 0, 0]));
    assert_eq!(found(&numbers)["only_live"]["examples"], json!([{"n": 3, "total": 6, "seen": 3}]));
    shadow(&numbers, RULE_V2);
    numbers.send([7]);
    assert_eq!(found(&numbers)["only_candidate"]["examples"], json!([{"n": 6, "total": 21, "seen": -6}]));
    assert_eq!(column(&numbers.rows(6), "seen"), json!([1, 2, 3, 4, 5, 6]));
    numbers.swap(RULE_V2);
    assert_eq!(found(&numbers), Value::Null);
}

#[test]
fn a_candidate_that_crashes_does_no_harm() {
    let mut numbers = Numbers::piped(FAULTY, "--workers 1");
    shadow(&numbers, "--set always=panic");
    numbers.send(1..=3);
    assert_eq!(counts(&numbers), json!([3, 0, 3, 0, 3]));
    numbers.send(4..=100);
    assert_contains(found(&numbers)["stopped"].as_str().unwrap(), "fails on most rows");
    let run = numbers.stop();
    assert_eq!(column(&run.says("rejected 0").rows(), "n"), (1..=100).collect::<Value>());
}

#[test]
fn a_shadow_needs_a_plugin_that_differs() {
    let numbers = Numbers::piped(SUM, "");
    numbers.refused("--shadow").says("what already runs");
}

#[test]
fn a_window_starts_from_its_migrated_state() {
    let mut numbers = Numbers::piped(SUM, "--workers 2");
    numbers.send_keyed([(1, 1), (2, 2)]);
    shadow(&numbers, SUM_V2);
    numbers.send_keyed([(1, 3), (2, 4), (3, 5)]);
    numbers.close_window();
    numbers.wait_for_status("both have closed it", |status| status["shadow"]["same"] == 3);
    assert_eq!(counts(&numbers), json!([4, 3, 0, 0, 0]));
}

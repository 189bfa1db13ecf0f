//! State of another version: converted, refused, or dropped.

use serde_json::json;

use super::{Numbers, RULE, RULE_V2, SUM, SUM_V2};
use crate::support::{assert_same_rows, pick};

/// Enough keys for every worker to hold some.
const KEYS: i64 = 40;

fn to_each_key(n: i64) -> impl Iterator<Item = (i64, i64)> {
    (0..KEYS).map(move |k| (k, n + k))
}

#[track_caller]
fn assert_totals(numbers: &mut Numbers, count: i64, sum: i64) {
    numbers.close_window();
    let expected: Vec<_> = (0..KEYS).map(|k| json!([k, count, sum + count * k])).collect();
    assert_same_rows(pick(&numbers.rows(KEYS as usize), &["k", "count", "sum"]), expected);
}

#[test]
fn an_aggregate_with_another_layout_takes_over_in_mid_window() {
    for step in [SUM.into(), SUM.replace("size: 1h", "gap: 30m")] {
        let mut numbers = Numbers::piped(&step, "--workers 2");
        numbers.send_keyed(to_each_key(100).chain(to_each_key(200)));
        numbers.swap(SUM_V2).says("its state was converted");
        numbers.send_keyed(to_each_key(400));
        numbers.roll_back("", 1).says("step `judged` holds state").says("--reset-state");
        assert_totals(&mut numbers, 3, 700);
    }
}

#[test]
#[ignore = "needs Kafka"]
fn converted_state_outlives_a_kill_and_another_number_of_workers() {
    let mut numbers = Numbers::on_kafka(SUM, "--workers 2");
    numbers.send_keyed(to_each_key(100));
    numbers.stop();
    numbers.start("--workers 2");
    numbers.send_keyed(to_each_key(200));
    numbers.swap(SUM_V2).says("its state was converted");
    numbers.kill();
    numbers.start("--workers 3");
    numbers.send_keyed(to_each_key(400));
    assert_totals(&mut numbers, 3, 700);
}

#[test]
#[ignore = "needs Kafka"]
fn dropped_state_does_not_come_back_after_a_kill() {
    let mut numbers = Numbers::on_kafka(SUM, "--workers 2");
    numbers.swap(SUM_V2);
    numbers.send_keyed(to_each_key(100));
    numbers.refused("judged").says("--reset-state");
    numbers.swap("judged --reset-state").says("its state was dropped");
    numbers.kill();
    numbers.start("--workers 2");
    numbers.send_keyed(to_each_key(400));
    assert_totals(&mut numbers, 1, 400);
}

#[test]
fn the_rows_that_wait_for_a_rule_survive_a_reset() {
    let mut numbers = Numbers::piped(RULE, "--workers 2");
    numbers.swap(RULE_V2);
    numbers.send([1, 2, 30]);
    numbers.roll_back("", 1).says("--reset-state");
    numbers.roll_back("--reset-state", 0).says("its state was dropped");
    numbers.send([4, 5]);
    assert_eq!(pick(&numbers.rows(4), &["total", "seen"]), json!([[1, -1], [3, -2], [30, 1], [34, 2]]));
}

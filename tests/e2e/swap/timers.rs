//! What a swap does with a rule's timers.

use serde_json::json;

use super::Numbers;
use crate::support::{assert_same_rows, pick};

const SILENCE: &str = "rule: {key: [k], plugin: silence, settings: {after: 5s}}";
const TIMERS: &str =
    "rule: {key: [k], keep: [k], plugin: plugins/compiled/test-timers.wasm, settings: {after_seconds: 3}}";

#[test]
fn a_timer_that_was_set_before_a_swap_fires_after_it() {
    let mut numbers = Numbers::piped(TIMERS, "--workers 2");
    numbers.send_keyed([(1, 2), (2, 5), (2, 5)]);
    numbers.swap("judged --set after_seconds=1000");
    numbers.send_keyed([(2, 5); 5]);
    let rows = numbers.stop().rows();
    // The timeout sets the timer again, now for 1000 s, so only the drain reaches it.
    assert_same_rows(pick(&rows, &["k", "event", "total"]), json!([[1, "timeout", 2], [1, "drain", 2]]));
}

#[test]
fn a_shadow_starts_with_a_copy_of_the_timers() {
    let mut numbers = Numbers::piped(SILENCE, "--workers 2");
    numbers.send_keyed([(1, 0), (2, 0), (2, 0)]);
    numbers.swap("judged --set after=1h --shadow --for 0.1");
    numbers.send_keyed([(3, 0)].into_iter().chain([(2, 0); 10]));
    let found = numbers.wait_for_status("both are silent", |status| status["shadow"]["only_live"]["count"] == 1);
    assert_eq!(found["shadow"]["same"], 1);
    assert_eq!(found["shadow"]["only_live"]["examples"][0]["k"], 3);
}

#[test]
fn a_reset_drops_the_timers_with_the_state() {
    let mut numbers = Numbers::piped(SILENCE, "");
    numbers.send_keyed([(1, 0), (2, 0), (2, 0)]);
    numbers.swap("judged --set after=4s --reset-state");
    numbers.send_keyed([(3, 0)].into_iter().chain([(2, 0); 10]));
    assert_same_rows(pick(&numbers.stop().rows(), &["k"]), json!([[3]]));
}

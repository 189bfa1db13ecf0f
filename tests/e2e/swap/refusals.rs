//! A swap that is refused says why, and the old plugin runs on.

use serde_json::json;

use super::{FAULTY, Numbers, RULE, SUM};
use crate::support::{column, pick};

#[test]
fn what_does_not_fit_the_plan_is_refused() {
    let mut numbers = Numbers::piped(RULE, "");
    numbers.send([1, 2]);
    let whole = numbers.plugin("test-running-v2");
    numbers.project.write("half.wasm", &whole[..whole.len() / 2]);
    numbers.project.write("empty.wasm", "");
    for (arguments, why) in [
        ("judged pipeline.yaml", "it is not WebAssembly"),
        ("judged empty.wasm", "it is not WebAssembly"),
        ("judged half.wasm", "only half written"),
        ("judged plugins/compiled/test-sum.wasm", "this step needs a rule, and the plugin `test-sum` is an aggregate"),
        ("judged plugins/compiled/chicago-anomaly.wasm --set percent=1", "has no setting `at_least`"),
        (
            "judged plugins/compiled/chicago-anomaly.wasm --set percent=1 --set at_least=",
            "`window_start` that its input lacks",
        ),
        ("judge plugins/compiled/test-running-v2.wasm", "there is no step `judge`"),
        ("--set at_lest=1", "`at_least`"),
        ("--set at_least=many", "at_least"),
        ("--set delay=1m", "this changes source `numbers`, which needs a restart"),
        ("--set least=5 --set delay=1m", "needs a restart"),
    ] {
        numbers.refused(arguments).says(why);
    }
    numbers.project.command("swap pipeline.yaml judged absent.wasm").exits_with(2).says("absent.wasm");
    numbers.edit("key: [k]", "key: [n]");
    numbers.refused("").says("this changes step `judged`, which needs a restart");
    numbers.send([3]);
    assert_eq!(pick(&numbers.rows(2), &["total", "seen"]), json!([[1, 1], [3, 2]]));
    assert!(numbers.history().is_empty());
}

#[test]
fn other_output_columns_need_a_restart() {
    let mut numbers = Numbers::piped("transform: {plugin: select, settings: {columns: [n]}}", "");
    numbers.refused(r#"--set columns=["k","n"]"#).says("sink `out` would gain `k: integer`, which needs a restart");
    numbers.send([1]);
    assert_eq!(numbers.rows(1), [json!({"n": 1})]);
}

#[test]
fn a_transform_that_fails_its_trial_is_refused_unless_the_trial_is_skipped() {
    let mut numbers = Numbers::piped(FAULTY, "");
    numbers.send(1..=3);
    numbers.refused("--set always=panic").says("told to panic on").says("--skip-trial");
    numbers.refused("--set always=reject").says("rejected most recent rows").says("told to reject");
    numbers.send([4]);
    assert_eq!(column(&numbers.rows(4), "n"), json!([1, 2, 3, 4]));
    numbers.swap("--set always=reject --skip-trial");
    numbers.send([5]);
    numbers.stop().says("rejected 1, written 4");
}

#[test]
fn a_trial_reaches_the_state_and_leaves_it_as_it_was() {
    let mut rule = Numbers::piped(RULE, "");
    rule.send([1, 2]);
    rule.refused("--set panic_on=1").says("told to panic on 1");
    rule.send([3]);
    assert_eq!(column(&rule.rows(2), "total"), json!([1, 3]));

    let mut window = Numbers::piped(SUM, "");
    window.send([1, 2]);
    window.refused("--set panic_in_finish=true").says("told to panic in finish");
    window.refused("--set panic_in_merge=true").says("told to panic in merge");
    window.close_window();
    assert_eq!(pick(&window.rows(1), &["count", "sum"]), json!([[2, 3]]));
}

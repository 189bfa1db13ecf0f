//! An expression is a setting, so it can be swapped, shadowed and rolled back.

use serde_json::json;

use super::Numbers;
use crate::support::{assert_contains, assert_same_rows, column, pick};

#[test]
fn one_computed_column_is_swapped_and_rolled_back() {
    let mut numbers = Numbers::piped("transform: {plugin: select, settings: {add: {a: n + 1, b: a * 10}}}", "");
    numbers.send([1]);
    numbers.refused("--set add.a=m+2").says("there is no column `m`").says("    m+2\n").says("    ^\n");
    numbers.refused("--set add.a=n/2").says("needs a restart");
    numbers.swap("--set add.a=n+2");
    numbers.send([1]);
    numbers.project.run("rollback pipeline.yaml");
    numbers.send([1]);
    assert_eq!(column(&numbers.stop().rows(), "b"), json!([20, 30, 20]));
}

#[test]
fn sql_over_the_same_aggregates_keeps_their_state() {
    let step = "window: {size: 1h, key: [k], plugin: aggregate, settings: {columns: {x: count(distinct n) + sum(n)}}}";
    let mut numbers = Numbers::piped(step, "--drain");
    numbers.send([1, 2, 2]);
    numbers.refused("--set columns.x=max(n)").says("--reset-state");
    numbers.swap("--set columns.x=sum(n)*100+count(distinct(n))");
    numbers.send([1, 3]);
    assert_eq!(column(&numbers.stop().rows(), "x"), json!([903]));
}

#[test]
#[ignore = "needs Kafka"]
fn an_aggregate_is_shadowed_alone_and_in_a_cluster() {
    for flags in ["--workers 2", "--cluster"] {
        let step = "window: {size: 1h, key: [k], plugin: aggregate, settings: {columns: {x: max(n)}}}";
        let mut numbers = Numbers::on_kafka(step, flags);
        numbers.swap("--set columns.x=sum(n) --shadow --for 2 --reset-state");
        numbers.send_keyed([(1, 5), (2, 3), (2, 4)]);
        numbers.close_window();
        let status =
            numbers.wait_for_status("both have closed it", |status| status["shadow"]["only_candidate"]["count"] == 1);
        assert_eq!(status["shadow"]["only_candidate"]["examples"][0]["x"], 7);
        assert_same_rows(column(&numbers.rows(2), "x"), json!([5, 4]));
        numbers.stop();
    }
}

#[test]
fn a_joins_condition_is_shadowed_and_swapped_with_its_rows_kept() {
    let step = "join: {with: numbers, on: {k: k}, before: 1h, fields: {m: n}, where: n = m + 1}";
    let mut numbers = Numbers::piped(step, "--drain");
    let send = |numbers: &mut Numbers, batch: [i64; 3]| {
        numbers.offer(batch.map(|n| (0, n)));
        numbers.wait_for_status("it has read all", |status| status["steps"][0]["rows_in"] == 2 * numbers.sent);
    };
    send(&mut numbers, [1, 2, 100]);
    numbers.swap("--set where=n=m+10 --shadow --for 0.1");
    send(&mut numbers, [11, 200, 300]);
    assert_contains(&numbers.swap("--end-shadow").stdout, "only from the candidate: 1");
    numbers.refused("--set columns=[\"n\"]").says("only give a join another `where`");
    numbers.swap("--set where=n=m+10 --reset-state");
    send(&mut numbers, [12, 3, 400]);
    assert_same_rows(pick(&numbers.stop().rows(), &["m", "n"]), json!([[1, 2], [2, 12]]));
}

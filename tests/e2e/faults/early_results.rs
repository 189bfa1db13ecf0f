//! Rows that a rule judges again at every trigger, until they are final.

use super::{LIVE, edit, number, summing};
use crate::support::{Topic, stop};

#[test]
#[ignore = "needs Kafka"]
fn a_few_bad_rows_that_wait_through_many_triggers_do_not_pause_the_pipeline() {
    let topic = Topic::new(1);
    let project = summing(&topic);
    edit(&project, "checkpoint_interval: 50ms", "checkpoint_interval: 50ms\ntrigger: 10ms");
    edit(&project, "    fields:", "    max_rejected: 1\n    fields:");
    edit(&project, "window: {size: 1m,", "rule: {keep: [k], settings: {panic_on: 7},");
    edit(&project, "test-sum", "test-running");
    edit(&project, "file: sums.jsonl", "console: {}, mode: update, key: [k, n]");
    topic.send((0..10).map(|_| number(0, 0, 7)));
    let run = project.command(&format!("{LIVE} --drain")).spawn();
    for n in 100..108 {
        topic.send([number(0, 1, n)]);
        run.wait_until("the row is shown", || run.rows().iter().any(|row| row["n"] == n));
    }
    stop(run).says("read 18, late 0, rejected 10");
}

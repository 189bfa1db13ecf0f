//! A step's `time`, `dedupe.within` and `window.offset`.

use serde_json::json;

use crate::support::{Project, Record, Topic, assert_same_rows, column, pick};

const COUNT: &str = "plugin: aggregate, settings: {columns: {n: count(*)}}";

/// `steps` is the inside of a map, and must have a step called `last`.
fn pipeline(project: Project, source: &str, steps: &str) -> Project {
    project.manifest(&format!(
        "
        timezone: Europe/Warsaw
        sources:
          rows: {{{source}}}
        steps: {{{steps}}}
        sinks:
          all: {{from: last, console: }}
        late: {{file: late.jsonl}}
        "
    ));
    project
}

fn on_csv(csv: &str, keys: &str, steps: &str) -> Project {
    let project = Project::empty();
    project.write("in.csv", csv);
    pipeline(project, &format!("file: in.csv, {keys}"), steps)
}

#[test]
fn a_date_and_a_time_in_two_columns_become_event_time() {
    let project = on_csv(
        "Date;Time\n15.03.2024;23:59:00\n16.03.2024;00:01:00\n15.03.2024;08:00:00\n16.03.2024;\n",
        "fields: {Date: text, Time: text}",
        &format!(
            "timed: {{from: rows, time: {{field: at, delay: 1d}}, transform: {{plugin: select, settings: {{add: \
             {{at: \"cast(Date || ' ' || Time as timestamp)\"}}}}}}}}, last: {{from: timed, window: {{size: 1d, {COUNT}}}}}"
        ),
    );
    let run = project.run("run pipeline.yaml");
    run.says("`at` holds event time, and is null");
    assert_eq!(
        pick(&run.rows(), &["window_start", "n"]),
        json!([["2024-03-14T23:00:00Z", 2], ["2024-03-15T23:00:00Z", 1]])
    );
    assert!(project.run("check pipeline.yaml").stdout.contains("from step timed, up to 1d out of order"));
}

#[test]
#[ignore = "needs Kafka"]
fn each_partition_has_its_own_watermark_alone_and_in_a_cluster() {
    for flags in ["", "--cluster"] {
        let topic = Topic::new(2);
        let project = pipeline(
            Project::empty().with_kafka(),
            &format!("kafka: {{topic: {topic}}}, fields: {{s: integer}}"),
            &format!(
                "timed: {{from: rows, time: {{field: at, delay: 0s}}, transform: {{plugin: select, settings: {{add: \
                 {{at: to_timestamp(s)}}}}}}}}, last: {{from: timed, window: {{size: 1m, {COUNT}}}}}"
            ),
        );
        let send =
            |partition, seconds: &[i64]| topic.send(seconds.iter().map(|s| Record::to(partition, json!({"s": s}))));
        send(0, &[0, 1, 130, 131, 2]);
        send(1, &[3, 4, 61]);
        let first = project.run(&format!("run pipeline.yaml --until-end {flags}"));
        assert_eq!(column(&first.says("late 1").rows(), "n"), json!([4]));
        send(1, &[62]);
        let second = project.run(&format!("run pipeline.yaml --until-end --drain {flags}"));
        assert_same_rows(column(&second.says("late 0").rows(), "n"), json!([2, 2]));
    }
}

#[test]
fn a_row_that_moves_back_by_more_than_the_delay_is_late() {
    let project = on_csv(
        "sent,made\n2024-05-01 10:00,2024-05-01 09:50\n2024-05-01 10:01,2024-05-01 09:50\n2024-05-01 10:02,2024-05-01 11:00\n",
        "fields: {sent: time, made: time}, time: {field: sent, delay: 0s}",
        &format!(
            "unique: {{from: rows, dedupe: {{key: [made]}}, time: {{field: made, delay: 10m}}}}, \
             last: {{from: unique, window: {{size: 1h, {COUNT}}}}}"
        ),
    );
    let run = project.run("run pipeline.yaml --replay");
    run.says("late 1").says("raise the `delay` in the step's `time`");
    assert_eq!(column(&run.rows(), "window_start"), json!(["2024-05-01T07:00:00Z", "2024-05-01T09:00:00Z"]));
}

#[test]
fn check_refuses_a_time_that_cannot_work() {
    let timed = |time: &str| format!("{{from: rows, transform: {{plugin: select}}, time: {{{time}, delay: 0s}}}}");
    let good = timed("field: at");
    let window = |from: &str| format!("{{from: {from}, window: {{size: 1h, {COUNT}}}}}");
    for (steps, message) in [
        (format!("last: {}", timed("field: ta")), "did you mean `at`?"),
        (format!("last: {}", timed("field: n")), "its type must be `time`"),
        (format!("a: {good}, last: {good}"), "step `a` already gives source `rows` its time"),
        (format!("last: {}, a: {good}", window("rows")), "`last` must read that source through this step"),
        (format!("a: {good}, last: {}", window("[a, rows]")), "both through the step"),
        (format!("a: {good}, last: {}", timed("field: at, idle_after: 1s").replace("rows", "a")), "only trails"),
    ] {
        on_csv("", "fields: {at: time, n: integer}", &steps).command("check pipeline.yaml").exits_with(2).says(message);
    }
}

#[test]
fn a_retry_is_dropped_for_a_time_after_the_row_that_was_kept() {
    let project = on_csv(
        "id,at\n1,2\n1,0\n2,2\n1,5\n1,6\n1,11\n",
        "fields: {id: integer, at: {type: time, unit: s}}, time: {field: at, delay: 1m}",
        "last: {from: rows, dedupe: {key: [id], within: 5s}}",
    );
    let rows = project.run("run pipeline.yaml").rows();
    assert_same_rows(
        pick(&rows, &["id", "at"]),
        json!([[1, "1970-01-01T00:00:00Z"], [2, "1970-01-01T00:00:02Z"], [1, "1970-01-01T00:00:06Z"]]),
    );
}

#[test]
fn an_offset_follows_the_local_clock() {
    let starts = |window: &str| {
        let project = on_csv(
            "at\n2024-03-31 05:59\n2024-03-31 06:00\n",
            "fields: {at: time}, time: {field: at, delay: 0s}",
            &format!("last: {{from: rows, window: {{{window}, {COUNT}}}}}"),
        );
        column(&project.run("run pipeline.yaml").rows(), "window_start")
    };
    assert_eq!(starts("size: 1d, offset: 6h"), json!(["2024-03-30T05:00:00Z", "2024-03-31T04:00:00Z"]));
    assert_eq!(starts("size: 1h, offset: 15m"), json!(["2024-03-31T03:15:00Z"]));
    assert_eq!(starts("size: 12mo, offset: 3mo"), json!(["2023-03-31T22:00:00Z"]));
    assert_eq!(starts("size: 1w, offset: 6d"), json!(["2024-03-30T23:00:00Z"]));
}

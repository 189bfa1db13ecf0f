//! The kinds of window and of time, and the output modes.

use jiff::{Timestamp, ToSpan};
use serde_json::{Value, json};

use crate::support::{Project, Record, Topic, assert_same_rows, column, pick};

const TIMED: &str = "fields: {at: time, who: text}, time: {field: at, delay: 0s}";
const EPOCH: &str = "1970-01-01T00:00:00Z";
const LIVE: &str = "run pipeline.yaml --input - --replay";

/// Counts a source's records in a window.
fn counting(project: Project, topic: impl std::fmt::Display, source: &str, window: &str) -> Project {
    project.manifest(&format!(
        "
        params: {{mode: append, timezone: UTC}}
        mode: ${{mode}}
        timezone: ${{timezone}}
        trigger: 20ms
        sources:
          visits: {{kafka: {{topic: {topic}}}, {source}}}
        steps:
          counted:
            from: visits
            window: {{{window}, plugin: aggregate, settings: {{columns: {{count: count}}}}}}
        sinks:
          counts: {{from: counted, console: }}
        "
    ));
    project
}

fn timed(window: &str) -> Project {
    counting(Project::new(), "unused", TIMED, window)
}

fn every(hours: i64, from: &str, count: i64) -> impl Iterator<Item = Value> {
    let from: Timestamp = from.parse().unwrap();
    (0..count).map(move |step| json!({"at": from + (step * hours).hours(), "who": "a"}))
}

fn visits(visits: &[(i64, &str)]) -> String {
    visits.iter().map(|(second, who)| format!("{}\n", json!({"at": second, "who": who}))).collect()
}

#[test]
fn days_have_23_and_25_hours_where_the_clocks_change() {
    let project = timed("size: 1d, labels: {day: '%F'}");
    project.write_records("in.jsonl", every(1, "2024-03-09T06:00Z", 71).chain(every(1, "2024-11-02T05:00Z", 73)));
    let rows = project.run("run pipeline.yaml --input in.jsonl --set timezone=America/Chicago").rows();
    assert_same_rows(
        pick(&rows, &["day", "window_end", "count"]),
        json!([
            ["2024-03-09", "2024-03-10T06:00:00Z", 24],
            ["2024-03-10", "2024-03-11T05:00:00Z", 23],
            ["2024-03-11", "2024-03-12T05:00:00Z", 24],
            ["2024-11-02", "2024-11-03T05:00:00Z", 24],
            ["2024-11-03", "2024-11-04T06:00:00Z", 25],
            ["2024-11-04", "2024-11-05T06:00:00Z", 24],
        ]),
    );
}

#[test]
fn months_are_those_of_the_calendar() {
    let project = timed("size: 1mo, labels: {month: '%Y-%m'}");
    project.write_records("in.jsonl", every(24, "2023-12-31T15:00Z", 121));
    let rows = project.run("run pipeline.yaml --input in.jsonl --set timezone=Asia/Tokyo").rows();
    assert_same_rows(
        pick(&rows, &["month", "count"]),
        json!([["2024-01", 31], ["2024-02", 29], ["2024-03", 31], ["2024-04", 30]]),
    );
}

#[test]
fn weeks_start_on_monday() {
    let project = timed("size: 1w, labels: {day: '%a %F'}");
    project.write_records("in.jsonl", every(24, "2024-03-15T12:00Z", 11));
    assert_same_rows(
        pick(&project.run("run pipeline.yaml --input in.jsonl").rows(), &["day", "count"]),
        json!([["Mon 2024-03-11", 3], ["Mon 2024-03-18", 7], ["Mon 2024-03-25", 1]]),
    );
}

#[test]
fn a_session_ends_after_a_gap_in_its_own_key() {
    let project = timed("gap: 10s, key: [who]");
    project.write("in.jsonl", visits(&[(19, "a"), (0, "a"), (15, "b"), (9, "a")]));
    assert_same_rows(
        pick(&project.run("run pipeline.yaml --input in.jsonl").rows(), &["who", "window_end", "count"]),
        json!([["a", "1970-01-01T00:00:19Z", 2], ["a", "1970-01-01T00:00:29Z", 1], ["b", "1970-01-01T00:00:25Z", 1]]),
    );
}

#[test]
fn a_window_feeds_another() {
    let project = timed("size: 1m");
    let hourly = "  hourly:
    from: counted
    window: {size: 1h, plugin: aggregate, settings: {columns: {busiest: {max: count}, last: {last: count}}}}
sinks:
  counts: {from: hourly,";
    project.write("pipeline.yaml", project.read("pipeline.yaml").replace("sinks:\n  counts: {from: counted,", hourly));
    project.write("in.jsonl", visits(&[(0, "a"), (1, "a"), (2, "a"), (3540, "a"), (3599, "a"), (3600, "a")]));
    let run = project.run("run pipeline.yaml --input in.jsonl --replay");
    assert_same_rows(pick(&run.says("late 0").rows(), &["busiest", "last"]), json!([[3, 2], [1, 1]]));
}

#[test]
fn with_no_time_the_clock_closes_a_window() {
    let project = counting(Project::new(), "unused", "fields: {who: text}", "size: 100ms");
    let (began, mut run) = (Timestamp::now(), project.command(LIVE).spawn());
    run.feed(visits(&[(0, "a")]));
    let end: Timestamp = run.wait_for_rows(1)[0]["window_end"].as_str().unwrap().parse().unwrap();
    assert!((began..=Timestamp::now()).contains(&end), "{end}");
    assert_eq!(column(&run.exits_with(0).rows(), "count"), json!([1]));
}

#[test]
#[ignore = "needs Kafka"]
fn the_kafka_timestamp_can_be_event_time() {
    let topic = Topic::new(1);
    let source = "fields: {at: {type: time, from: timestamp}}, time: {field: at, delay: 0s}";
    let project = counting(Project::new().with_kafka(), &topic, source, "size: 1m");
    // Recent, so that the broker neither refuses the records nor deletes them.
    let start = Timestamp::from_second(Timestamp::now().as_second() / 60 * 60 - 300).unwrap();
    let stamped = |millis| Record { timestamp_millis: Some(start.as_millisecond() + millis), ..Record::to(0, "x") };
    topic.send([0, 59_999, 60_000].map(stamped));
    let rows = project.run("run pipeline.yaml --until-end --drain").rows();
    assert_same_rows(pick(&rows, &["window_start", "count"]), json!([[start, 2], [start + 1.minute(), 1]]));
}

#[test]
fn update_mode_sends_changes_and_then_the_rows_of_append_mode() {
    let project = timed("size: 1m, key: [who]");
    let mut run = project.command(&format!("{LIVE} --set mode=update")).spawn();
    let records = [(0, "a"), (1, "b"), (2, "a")];
    for (sent, record) in (1..).zip(records) {
        run.feed(visits(&[record]));
        run.wait_for_rows(sent);
    }
    let mut early = run.exits_with(0).rows();
    let mut finals = early.split_off(3);
    assert_eq!(pick(&early, &["who", "count", "final"]), json!([["a", 1, false], ["b", 1, false], ["a", 2, false]]));
    for row in &mut finals {
        assert_eq!(row.as_object_mut().unwrap().remove("final"), Some(json!(true)));
    }
    project.write("in.jsonl", visits(&records));
    assert_same_rows(finals, project.run("run pipeline.yaml --input in.jsonl").rows());
}

#[test]
fn update_mode_retracts_a_session_that_is_merged_into_another() {
    let project = counting(Project::new(), "unused", &TIMED.replace("0s", "1m"), "gap: 10s");
    let mut run = project.command(&format!("{LIVE} --set mode=update")).spawn();
    run.feed(visits(&[(0, "a"), (16, "a")]));
    run.wait_for_rows(2);
    run.feed(visits(&[(8, "a")]));
    let (retractions, changed): (Vec<_>, Vec<_>) =
        run.wait_for_rows(4).into_iter().skip(2).partition(|row| row["withdrawn"] == true);
    assert_eq!(column(&retractions, "window_start"), json!(["1970-01-01T00:00:16Z"]));
    assert_eq!(pick(&changed, &["window_end", "count", "final"]), json!([["1970-01-01T00:00:26Z", 3, false]]));
}

#[test]
fn complete_mode_repeats_closed_windows_beside_open_ones() {
    let project = timed("size: 1m");
    let mut run = project.command(&format!("{LIVE} --set mode=complete")).spawn();
    run.feed(visits(&[(0, "a"), (1, "a"), (60, "a")]));
    run.wait_until("it prints the open window", || run.rows().iter().any(|row| row["window_start"] != EPOCH));
    run.feed(visits(&[(61, "a"), (62, "a")]));
    run.wait_until("it prints the new count", || run.rows().iter().any(|row| row["count"] == 3));
    let rows = run.exits_with(0).rows();
    assert!(rows.len() >= 4, "{rows:?}");
    assert_same_rows(
        pick(&rows[rows.len() - 2..], &["window_start", "count"]),
        json!([[EPOCH, 2], ["1970-01-01T00:01:00Z", 3]]),
    );
}

#[test]
fn thousands_of_sessions_of_one_key_merge_in_any_order() {
    let project = timed("gap: 10s, key: [who]");
    // Each session has two visits 16 s apart, and a third that comes last and bridges them.
    let starts = (0..5_000).map(|session| 100 * (session * 7919 % 5_000));
    let seconds = [0, 16, 8].into_iter().flat_map(|after| starts.clone().map(move |start| (start + after, "a")));
    project.write("in.jsonl", visits(&seconds.collect::<Vec<_>>()));
    let rows = project.run("run pipeline.yaml --input in.jsonl").rows();
    assert_eq!(column(&rows, "count"), json!(vec![3; 5_000]));
}

#[test]
fn an_early_result_that_a_later_step_starts_to_drop_is_retracted() {
    let project = timed("size: 1h, key: [who]");
    let filter = "  rare:\n    from: counted\n    transform:\n      plugin: select\n      keep: [window_start, who]\n      \
        settings: {columns: [count], where: {count: {below: 2}}}\nsinks:\n  counts: {from: rare";
    project.write("pipeline.yaml", project.read("pipeline.yaml").replace("sinks:\n  counts: {from: counted", filter));
    let mut run = project.command(&format!("{LIVE} --set mode=update")).spawn();
    run.feed(visits(&[(0, "a"), (0, "b"), (0, "c")]));
    run.wait_for_rows(3);
    run.feed(visits(&[(1, "b")]));
    assert_eq!(pick(&run.wait_for_rows(4)[3..], &["who", "withdrawn"]), json!([["b", true]]));
    run.feed(visits(&[(2, "d")]));
    assert_eq!(pick(&run.wait_for_rows(5)[4..], &["who", "final"]), json!([["d", false]]));
}

#[test]
fn complete_mode_keeps_identical_rows_where_a_sink_has_no_key() {
    let project = Project::empty();
    project.manifest(&format!(
        "
        sources:
          visits: {{file: in.jsonl, {TIMED}}}
        steps:
          counted: {{from: visits, window: {{size: 1m, key: [who], plugin: aggregate, settings: {{columns: {{n: count}}}}}}}}
        sinks:
          counts: {{from: counted, mode: complete, columns: [n], console: }}
        "
    ));
    let visits = [(0, "a"), (1, "b"), (2, "b"), (3, "c"), (60, "a")];
    project.write_records("in.jsonl", visits.map(|(at, who)| json!({"at": at, "who": who})));
    assert_same_rows(pick(&project.run("run pipeline.yaml").rows(), &["n"]), json!([[1], [1], [1], [2]]));
}

//! Joins with `latest`. The simulation compares their results with a model; these tests use a real compacted topic.

use serde_json::{Value, json};

use crate::support::{Project, Record, Topic, assert_same_rows, pick, stop};

fn reading(sensor: i64, second: i64) -> Value {
    json!({"sensor": sensor, "t": jiff::Timestamp::from_second(1_704_067_200 + second).unwrap().to_string()})
}

fn keyed(key: &str, value: Option<Value>) -> Record {
    let partition = i32::from(key.as_bytes()[key.len() - 1] % 2);
    Record { partition, key: Some(key.into()), value: value.map(|value| value.to_string().into()), ..Record::default() }
}

fn limit(id: i64, kmh: i64) -> Record {
    keyed(&id.to_string(), Some(json!({"id": id, "kmh": kmh})))
}

/// The limits have no `time`, and pass through a filter that a tombstone does not meet.
fn write_join(project: &Project, topics: [&str; 2], keys: &str) {
    let [readings, limits] = topics;
    project.manifest(&format!(
        "
        checkpoint_interval: 200ms
        cluster: {{partitions: 2}}
        sources:
          readings:
            kafka: {{topic: {readings}}}
            fields: {{sensor: integer, t: time}}
            time: {{field: t, delay: 1h}}
          limits:
            kafka: {{topic: {limits}}}
            fields: {{id: {{type: integer, required: true}}, kmh: integer}}
        steps:
          valid: {{from: limits, transform: {{plugin: select, settings: {{where: kmh > 0, rename: {{id: radar}}}}}}}}
          limited: {{from: readings, join: {{with: valid, on: {{sensor: radar}}, latest: true, {keys}}}}}
        sinks:
          out: {{from: limited, file: out.jsonl}}
        rejected: {{file: rejected.jsonl}}"
    ));
}

fn project_on(readings: &Topic, limits: &Topic) -> Project {
    let project = Project::new().with_kafka();
    write_join(&project, [&readings.to_string(), &limits.to_string()], "kind: left, fields: {max_kmh: kmh}");
    project
}

#[test]
#[ignore = "needs Kafka"]
fn a_table_is_read_first_at_every_start_and_then_followed() {
    for flags in ["", "--cluster"] {
        let (readings, limits) = (Topic::new(2), Topic::with(2, &[("cleanup.policy", "compact")]));
        let project = project_on(&readings, &limits);
        let read_all = |second: i64| readings.send((1..=3).map(|sensor| Record::to(0, reading(sensor, second))));
        let limits_at = |second: i64| {
            let rows = project.rows("out.jsonl").into_iter().filter(|row| row["t"] == reading(0, second)["t"]);
            pick(&Vec::from_iter(rows), &["sensor", "max_kmh"])
        };

        read_all(0);
        limits.send((10..50_000).map(|id| limit(id, 30)));
        limits.send([limit(1, 50), limit(2, 60), keyed("2", None), limit(3, 1), keyed("3", None), limit(3, 70)]);
        project.run(&format!("run pipeline.yaml --until-end {flags}")).says("rejected 0");
        assert_same_rows(limits_at(0), json!([[1, 50], [2, null], [3, 70]]));

        read_all(1);
        limits.send((10..50_000).map(|id| limit(id, 40)));
        limits.send([limit(2, 80), keyed(r#"{"id": 3}"#, None)]);
        let run = project.command(&format!("run pipeline.yaml {flags}")).spawn();
        project.wait_for_status("the second readings are out", |status| status["sinks"][0]["written"] == 3);
        assert_same_rows(limits_at(1), json!([[1, 50], [2, 80], [3, null]]));

        limits.send([keyed("1", None)]);
        project.wait_for_status("the tombstone is read", |status| status["skipped"] == 2);
        read_all(2);
        project.wait_for_status("the third readings are out", |status| status["sinks"][0]["written"] == 6);
        stop(run);
        assert_same_rows(limits_at(2), json!([[1, null], [2, 80], [3, null]]));
    }
}

#[test]
#[ignore = "needs Kafka"]
fn a_tombstone_that_names_no_key_is_a_dead_letter() {
    let (readings, limits) = (Topic::new(1), Topic::new(2));
    let project = project_on(&readings, &limits);
    limits.send([keyed("radar-1", Some(json!({"id": 1, "kmh": 50}))), keyed("radar-1", None), Record::default()]);
    limits.send([keyed(r#"{"other": 1}"#, None)]);
    project.run("run pipeline.yaml --until-end").says("a record's Kafka key differs from its `id`");
    let rejected = project.rows("rejected.jsonl");
    assert_same_rows(pick(&rejected, &["step"]), json!([["limits"], ["limited"], ["limited"]]));
    assert!(rejected.iter().all(|letter| letter["reason"].as_str().unwrap().contains("tombstone")), "{rejected:?}");
}

#[test]
fn a_mistake_is_named() {
    let project = Project::new();
    for (keys, message) in [
        ("before: 1h", "`latest` takes the place of an interval"),
        ("kind: full", "only the rows of `from` are emitted"),
    ] {
        write_join(&project, ["readings", "limits"], keys);
        project.command("check pipeline.yaml").exits_with(2).says(message).says("pipeline.yaml:");
    }
}

//! What a cluster's tasks use, and when they hold back: behind a sink that is down, ahead of a slow partition, and with
//! nothing to do.

use std::thread::sleep;
use std::time::Duration;

use rdkafka::message::{Message, OwnedMessage};
use serde_json::{Value, json};

use super::{Cluster, json_of, number, stop, tasks};
use crate::support::{Postgres, Project, Record, Table, Topic, column};

/// Records of 100 kB for one partition, a minute apart. A thousand are three times a task's credit.
fn large_records(partition: i32) -> impl Iterator<Item = Record> {
    (0..1000).map(move |n| Record::to(partition, json!({"n": n, "t": 60 * n, "text": "x".repeat(100_000)})))
}

fn source_offset(status: &Value, partition: i32) -> i64 {
    let task = tasks(status).iter().find(|task| task["stage"] == "source" && task["partition"] == partition);
    task.map_or(0, |task| task["offset"].as_i64().unwrap())
}

/// Asserts that a partition of [`large_records`] is read up to its credit, and then no further.
#[track_caller]
fn assert_is_held_back(cluster: &Cluster, partition: i32) {
    cluster.wait_for("a", "the credit is used", |status| source_offset(status, partition) > 300);
    sleep(Duration::from_secs(4));
    let offset = source_offset(&cluster.wait_for("a", "it answers", |_| true), partition);
    assert!(offset < 600, "it has read {offset} records");
}

#[test]
#[ignore = "needs Kafka, and starts a PostgreSQL server"]
fn a_sink_that_is_down_stops_the_reading() {
    let server = Postgres::new();
    let table = Table::at(server.url());
    let cluster = Cluster::of_numbers(&format!(
        "
        checkpoint_interval: 200ms
        cluster: {{partitions: 1}}
        sources:
          records: {{kafka: {{topic: TOPIC}}, fields: {{n: integer, text: text}}}}
        sinks:
          kept: {{from: records, sql: {{database: '{}', table: {table}}}}}",
        table.database
    ));
    let a = cluster.start("a", "");
    cluster.wait_for_shares("a", &[&a]);
    server.stop();
    cluster.topic.send(large_records(0));
    assert_is_held_back(&cluster, 0);

    server.start();
    cluster.wait_for_offsets("a", 1000);
    stop(a);
    cluster.start("a", "--until-end").exits_with(0);
    let counts = table.client().query_one(&format!("SELECT count(*), count(DISTINCT n) FROM {table}"), &[]).unwrap();
    assert_eq!([counts.get::<_, i64>(0), counts.get(1)], [1000, 1000]);
}

#[test]
#[ignore = "needs Kafka"]
fn a_partition_is_not_read_far_ahead_of_one_with_a_backlog() {
    let cluster = Cluster::of_numbers(
        "
        checkpoint_interval: 200ms
        cluster: {partitions: 1}
        sources:
          records:
            kafka: {topic: TOPIC}
            max_rejected: 1
            fields: {n: integer, t: time, text: text, act: {type: text, optional: true}}
            time: {field: t, delay: 0s, idle_after: never}
        steps:
          obeyed: {from: records, transform: {keep: [text], plugin: plugins/compiled/test-faulty.wasm}}
          unique: {from: obeyed, dedupe: {key: [n, text]}}
        sinks:
          kept: {from: unique, columns: [n], file: kept.jsonl}",
    );
    // The plugin fails on all of partition 0, so that task pauses with its backlog unread.
    cluster.topic.send((1..=100).map(|n| Record::to(0, json!({"n": -n, "t": 0, "text": "", "act": "panic"}))));
    cluster.topic.send(large_records(1));
    let a = cluster.start("a", "");
    assert_is_held_back(&cluster, 1);

    cluster.project.run("swap pipeline.yaml --state a obeyed --set always=nothing --skip-trial");
    cluster.wait_for_offsets("a", 1100);
    stop(a);
    cluster.start("a", "--until-end").exits_with(0);
    assert_eq!(cluster.project.rows("kept.jsonl").len(), 1100);
}

#[test]
#[ignore = "needs Kafka"]
fn an_idle_cluster_writes_only_heartbeats_and_still_closes_windows_by_the_clock() {
    let cluster = Cluster::of_numbers(
        "
        checkpoint_interval: 100ms
        sources:
          records: {kafka: {topic: TOPIC}, fields: {n: integer}}
        steps:
          counted: {from: records, window: {size: 2s, plugin: aggregate, settings: {columns: {count: count}}}}
        sinks:
          counts: {from: counted, console: }",
    );
    let a = cluster.start("a", "");
    cluster.wait_for_shares("a", &[&a]);
    cluster.topic.send([Record::to(0, json!({"n": 1}))]);
    assert_eq!(column(&a.wait_for_rows(1), "count"), json!([1]));

    let brokers = std::env::var("KAFKA_BROKERS").unwrap();
    let topic = |name: &str| Topic::named(&brokers, &format!("streamhost.{}.{name}", cluster.project.name));
    let topics = ["cluster", "state.0", "state.1", "shuffle.1"].map(topic);
    let records = || topics.iter().map(|topic| topic.stable_records().unwrap()).sum::<i64>();
    a.wait_until("four seconds pass with nothing but heartbeats", || {
        let before = records();
        sleep(Duration::from_secs(4));
        records() - before <= 3
    });
    cluster.wait_for_shares("a", &[&a]);
    stop(a);
}

#[test]
#[ignore = "needs Kafka"]
fn the_tasks_of_32_partitions_share_a_few_threads_and_files() {
    let (project, topic) = (Project::new().with_kafka(), Topic::new(32));
    let [output, late, rejected] = [(); 3].map(|()| Topic::uncreated());
    project.manifest(&format!(
        "
        sources:
          records: {{kafka: {{topic: {topic}}}, fields: {{k: integer, t: time}}, time: {{field: t, delay: 1m}}}}
        steps:
          counted: {{from: records, window: {{size: 1h, key: [k], plugin: aggregate, settings: {{columns: {{n: count}}}}}}}}
        sinks:
          counts: {{from: counted, kafka: {{topic: {output}}}}}
        late: {{topic: {late}}}
        rejected: {{topic: {rejected}}}"
    ));
    let cluster = Cluster { project, topic, pipeline: "pipeline.yaml".into() };
    cluster.topic.send((0..3200).map(|n| Record::to(n as i32 % 32, number(n % 50, n, 0))));
    let a = cluster.start("a", "--workers 4");
    cluster.wait_for_shares("a", &[&a]);
    cluster.wait_for_offsets("a", 3200);

    let count = |folder: &str| std::fs::read_dir(format!("/proc/{}/{folder}", a.id())).unwrap().count();
    let (threads, files) = (count("task"), count("fd"));
    println!("{threads} threads and {files} open files");
    assert!(threads < 150 && files < 500, "{threads} threads and {files} open files");
    stop(a);
    cluster.finish("--drain");
    assert_eq!(column(&json_of(&output), "n"), json!(vec![64; 50]));
}

#[test]
#[ignore = "needs Kafka"]
fn a_task_commits_within_a_message_whose_rows_multiply_and_resumes_there() {
    const RECORDS: i64 = 200;
    const ROWS_PER_RECORD: i64 = 100_000;
    let cluster = Cluster::of_numbers(
        "
        checkpoint_interval: 10ms
        cluster: {partitions: 1}
        sources:
          records: {kafka: {topic: TOPIC}, fields: {n: integer, t: time, act: text}, time: {field: t, delay: 1m}}
        steps:
          unique: {from: records, dedupe: {key: [n]}}
          swarmed: {from: unique, transform: {plugin: plugins/compiled/test-faulty.wasm}}
          counted: {from: swarmed, window: {size: 1h, key: [n], plugin: aggregate, settings: {columns: {rows: count}}}}
        sinks:
          counts: {from: counted, columns: [rows], file: counts.jsonl}",
    );
    cluster.topic.send((0..RECORDS).map(|n| Record::to(0, json!({"n": n, "t": 0, "act": "swarm"}))));
    let a = cluster.start("a", "");
    let brokers = std::env::var("KAFKA_BROKERS").unwrap();
    let changelog = Topic::named(&brokers, &format!("streamhost.{}.state.1", cluster.project.name));
    let is_within_a_message = |record: &OwnedMessage| {
        let head = serde_json::from_slice::<Value>(&record.payload().unwrap_or(&[0])[1..]);
        head.is_ok_and(|head| head["processed_rows"].as_u64() > Some(0))
    };
    cluster.wait_for_offsets("a", RECORDS);
    a.wait_until("a part of a message is committed", || changelog.read().iter().any(is_within_a_message));
    a.kill();
    cluster.start("a", "--until-end --drain").exits_with(0);
    assert_eq!(column(&cluster.project.rows("counts.jsonl"), "rows"), json!(vec![ROWS_PER_RECORD; RECORDS as usize]));
}

//! Kafka sinks, and `tail` and `reset` on topics.

use std::collections::BTreeSet;

use rdkafka::Message;
use serde_json::{Value, json};

use crate::support::{BrokerProxy, Direction, Loss, Project, Record, Topic, assert_same_rows, column, pick};

fn copying(input: &Topic, output: &Topic, more: &str) -> Project {
    let project = Project::new().with_kafka();
    project.manifest(&format!(
        "
        sources:
          records: {{kafka: {{topic: {input}}}, fields: {{k: text, s: text}}}}
        sinks:
          sent: {{from: records, key: [k], kafka: {{topic: {output}}}}}
        {more}
        "
    ));
    project
}

fn record(k: &str, s: &str) -> Record {
    Record::to(0, json!({"k": k, "s": s}))
}

fn values(topic: &Topic) -> Vec<Value> {
    topic.read().iter().map(|record| serde_json::from_slice(record.payload().unwrap()).unwrap()).collect()
}

#[test]
#[ignore = "needs Kafka"]
fn a_key_lands_where_a_java_producer_would_put_it() {
    // What `Utils.murmur2` of the Java client gives for each key.
    let hashes = [("21", -973_932_308), ("foobar", -790_332_482), ("abc", 479_470_107_i32)];
    let (input, output) = (Topic::new(1), Topic::new(7));
    input.send(hashes.map(|(key, _)| record(key, "")));
    copying(&input, &output, "").run("run pipeline.yaml --until-end");
    let found = output
        .read()
        .into_iter()
        .map(|record| json!([str::from_utf8(record.key().unwrap()).unwrap(), record.partition()]));
    assert_same_rows(found.collect::<Value>(), hashes.map(|(key, hash)| json!([key, (hash & i32::MAX) % 7])).to_vec());
}

#[test]
#[ignore = "needs Kafka"]
fn many_rows_with_no_key_reach_every_partition_once() {
    for delivery in ["exactly_once", "at_least_once"] {
        let (input, output) = (Topic::new(1), Topic::new(4));
        input.send((0..60_000).map(|n| record(&n.to_string(), "")));
        let project = Project::new().with_kafka();
        project.manifest(&format!(
            "
            sources:
              records: {{kafka: {{topic: {input}}}, fields: {{k: text}}}}
            sinks:
              sent: {{from: records, delivery: {delivery}, kafka: {{topic: {output}}}}}
            "
        ));
        project.run("run pipeline.yaml --until-end");
        assert_same_rows(column(&values(&output), "k"), (0..60_000).map(|n| n.to_string()).collect::<Value>());
        let partitions: BTreeSet<_> = output.read().iter().map(Message::partition).collect();
        assert_eq!(partitions.len(), 4, "{delivery}");
    }
}

#[test]
#[ignore = "needs Kafka"]
fn each_row_arrives_once_whichever_message_of_a_transaction_is_lost() {
    const PRODUCE: i16 = 0;
    const INIT_PRODUCER_ID: i16 = 22;
    const ADD_PARTITIONS_TO_TXN: i16 = 24;
    const END_TXN: i16 = 26;
    let (input, output) = (Topic::new(1), Topic::new(3));
    let project = copying(&input, &output, "");
    let proxy = BrokerProxy::new();
    let mut keys = Vec::new();
    for api_key in [PRODUCE, INIT_PRODUCER_ID, ADD_PARTITIONS_TO_TXN, END_TXN] {
        for direction in [Direction::Request, Direction::Response] {
            let new_keys = Vec::from_iter((0..20).map(|n| format!("{api_key} {direction:?} {n}")));
            input.send(new_keys.iter().map(|key| record(key, "")));
            keys.extend(new_keys);
            proxy.lose_once(Loss { api_key, direction });
            project.run(&format!("run pipeline.yaml --until-end --brokers {}", proxy.brokers));
            assert!(proxy.has_lost(), "{api_key} {direction:?}");
            assert_same_rows(column(&values(&output), "k"), json!(keys));
        }
    }
}

#[test]
#[ignore = "needs Kafka"]
fn a_bootstrap_server_that_never_answers_is_passed_over() {
    let (input, output) = (Topic::new(1), Topic::new(1));
    input.send([record("a", "")]);
    let (silent, live) = (BrokerProxy::new(), BrokerProxy::new());
    silent.cut();
    let brokers = format!("{},{}", silent.brokers, live.brokers);
    copying(&input, &output, "").run(&format!("run pipeline.yaml --until-end --brokers {brokers}"));
    assert_eq!(column(&values(&output), "k"), json!(["a"]));
}

#[test]
#[ignore = "needs Kafka"]
fn a_row_over_the_topics_limit_becomes_a_dead_letter() {
    let (input, output, rejected) =
        (Topic::new(1), Topic::with(1, &[("max.message.bytes", "2000")]), Topic::uncreated());
    let fitting = (0..50).map(|n| record(&n.to_string(), &"x".repeat(1_500)));
    input.send(fitting.chain([record("large", &"x".repeat(5_000)), Record::to(0, "{broken")]));
    let project = copying(&input, &output, &format!("rejected: {{topic: {rejected}}}"));
    project.run("run pipeline.yaml --until-end").says("the topic's limit is 2.0 KiB");
    assert_same_rows(column(&values(&output), "k"), (0..50).map(|n| n.to_string()).collect::<Value>());
    assert_same_rows(pick(&values(&rejected), &["step", "offset"]), json!([["sent", 50], ["records", 51]]));
}

#[test]
#[ignore = "needs Kafka"]
fn a_retraction_is_a_tombstone_and_a_late_one_goes_to_its_topic() {
    let (input, output, late, project) =
        (Topic::new(1), Topic::uncreated(), Topic::uncreated(), Project::new().with_kafka());
    project.manifest(&format!(
        "
        mode: update
        late: {{topic: {late}}}
        sources:
          records: {{kafka: {{topic: {input}}}, fields: {{n: integer, t: time}}, time: {{field: t, delay: 20s}}}}
        steps:
          sessions: {{from: records, window: {{gap: 10s, plugin: plugins/compiled/test-sum.wasm}}}}
        sinks:
          sent: {{from: sessions, kafka: {{topic: {output}}}}}
        "
    ));
    let at = |second: u32| Record::to(0, json!({"n": 1, "t": format!("2024-01-01T00:00:{second:02}Z")}));
    input.send([at(30), at(45)]);
    project.run("run pipeline.yaml --until-end");
    input.send([at(38), at(0)]);
    project.run("run pipeline.yaml --until-end --drain");
    let shown = project.run("tail pipeline.yaml sent --until-end").rows();
    assert_eq!(shown.len(), 4, "{shown:?}");
    assert_eq!(shown.iter().filter(|row| row["final"] == true).map(|row| &row["count"]).collect::<Vec<_>>(), [3]);
    assert!(shown.contains(&json!({"key": "2024-01-01T00:00:45Z", "withdrawn": true})), "{shown:?}");
    assert_eq!(output.read().iter().filter(|record| record.payload().is_none()).count(), 1);
    assert_eq!(pick(&values(&late), &["step", "offset"]), json!([["sessions", 3]]));
}

#[test]
#[ignore = "needs Kafka"]
fn tail_follows_the_source_and_waits_for_a_sink() {
    let (input, output) = (Topic::new(1), Topic::uncreated());
    let project = copying(&input, &output, "");
    input.send([record("a", "")]);
    let (source, sink) =
        (project.command("tail pipeline.yaml").spawn(), project.command("tail pipeline.yaml sent").spawn());
    sink.wait_for("does not exist yet");
    source.wait_for_rows(1);
    input.send([record("b", "\u{1b}[2J")]);
    project.run("run pipeline.yaml --until-end");
    for tail in [source, sink] {
        assert_same_rows(column(&tail.wait_for_rows(2), "k"), json!(["a", "b"]));
    }
    let table = project.command("tail pipeline.yaml sent --until-end").spawn_on_terminal().exits_with(0).stdout;
    assert!(table.contains("b  \\u{1b}[2J") && table.contains('─'), "{table}");
    project.command("tail pipeline.yaml snet").exits_with(2).says("did you mean `sent`?");
}

#[test]
#[ignore = "needs Kafka"]
fn reset_forgets_progress_and_can_delete_the_topics() {
    let (input, output) = (Topic::new(1), Topic::uncreated());
    let project = copying(&input, &output, "");
    input.send([record("a", "")]);
    project.run("run pipeline.yaml --until-end");
    project
        .command("run pipeline.yaml --until-end --state other")
        .exits_with(1)
        .says("already has this pipeline's rows");
    project.run("reset pipeline.yaml --yes");
    project.run("run pipeline.yaml --until-end");
    assert_eq!(column(&values(&output), "k"), json!(["a", "a"]));
    project.run("reset pipeline.yaml --yes --outputs --source-topic");
    for sink in ["", "sent"] {
        project.command(&format!("tail pipeline.yaml {sink} --until-end")).exits_with(1).says("does not exist yet");
    }
}

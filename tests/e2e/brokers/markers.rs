//! Markers that a broker never wrote, staged by cutting them off its log while it is stopped.

use serde_json::json;

use super::{Relay, TO_END, cut_log, rows_of};
use crate::support::{LogBatch, Project, Record, Servers, Topic, column, wait_until};

fn last_marker(batches: &[LogBatch]) -> &LogBatch {
    batches.last().filter(|batch| batch.is_marker).expect("the log ends with a marker")
}

/// A pipeline that has copied 200 numbers to three partitions, in two runs.
fn after_two_runs(servers: &Servers) -> Relay {
    let relay = Relay::new(servers, 3);
    for numbers in [0..50, 50..200] {
        relay.send(numbers);
        relay.project.run(TO_END);
    }
    relay
}

/// Ends whatever the sink has open in the first partition, as any later failure of a commit would.
fn abort_as_the_sink(relay: &Relay) {
    relay.output.begin_as(&relay.transactional_id(), [Record::to(0, json!({"n": -1}))]).abort();
}

#[test]
#[ignore = "starts a Kafka"]
fn rows_whose_commit_was_lost_and_then_aborted_are_sent_again() {
    let servers = Servers::start_kafka(&[]);
    let [last, earlier] = [(); 2].map(|()| after_two_runs(&servers));
    // This number goes to another partition than the first, so the last commit is not the one that is cut.
    earlier.send(200..201);
    earlier.project.run(TO_END);
    assert!(
        earlier.output.read().iter().any(|record| {
            rdkafka::Message::key(record) == Some(b"200") && rdkafka::Message::partition(record) != 0
        })
    );

    servers.run("stop kafka");
    [&last, &earlier].iter().for_each(|relay| cut_log(&servers, &relay.output, last_marker));
    servers.run("start kafka");

    for (relay, rows) in [(last, 200), (earlier, 201)] {
        abort_as_the_sink(&relay);
        assert!(relay.copied().len() < 200);
        let recovery = relay.project.run(TO_END);
        relay.assert_copied(0..rows);
        recovery.says("Kafka lost the commit marker");
        relay.project.run(TO_END);
        relay.assert_copied(0..rows);
    }
}

#[test]
#[ignore = "starts a Kafka"]
fn a_transaction_that_hangs_is_ended_as_it_was_decided() {
    let servers = Servers::start_kafka(&[]);
    let [aborted, in_the_output, in_the_progress] = [(); 3].map(|()| after_two_runs(&servers));
    abort_as_the_sink(&aborted);
    // The broker writes the marker a moment after it has answered.
    aborted.output.send([Record::to(0, json!({"n": -2}))]);
    wait_until("the abort is marked", || aborted.copied().contains(&-2));

    servers.run("stop kafka");
    cut_log(&servers, &aborted.output, |batches| batches.iter().rfind(|batch| batch.is_marker).unwrap());
    cut_log(&servers, &in_the_output.output, last_marker);
    cut_log(&servers, in_the_progress.own_topic("progress"), last_marker);
    servers.run("start kafka");

    for relay in [aborted, in_the_output, in_the_progress] {
        relay.send(200..300);
        relay.project.run(TO_END);
        let copied: Vec<_> = relay.copied().into_iter().filter(|n| *n != -2).collect();
        assert_eq!(copied, Vec::from_iter(0..300));
    }
}

#[test]
#[ignore = "starts a Kafka"]
fn committed_rows_that_a_broker_has_lost_stop_the_run_until_that_is_accepted() {
    let servers = Servers::start_kafka(&[]);
    let relay = after_two_runs(&servers);
    servers.run("stop kafka");
    cut_log(&servers, &relay.output, |batches| &batches[batches.len() - 2]);
    servers.run("start kafka");

    let kept = relay.copied().len();
    let refusal = relay.project.command(TO_END).exits_with(1);
    refusal.says(&format!("partition 0 of {} has lost rows", relay.output)).says("--resync-sinks");
    relay.project.run(&format!("{TO_END} --resync-sinks")).says("continuing without them");
    relay.send(200..210);
    relay.project.run(TO_END);
    assert_eq!(relay.copied().len(), kept + 10);
}

#[test]
#[ignore = "starts a Kafka"]
fn a_cluster_completes_a_commit_whose_marker_was_lost() {
    let servers = Servers::start_kafka(&[]);
    let relay = Relay::new(&servers, 3);
    let to_end = format!("{TO_END} --cluster");
    relay.send(0..200);
    relay.project.run(&to_end);

    servers.run("stop kafka");
    cut_log(&servers, relay.own_topic("state.0"), last_marker);
    cut_log(&servers, &relay.output, last_marker);
    servers.run("start kafka");

    relay.send(200..300);
    let outcome = relay.project.run(&to_end);
    relay.assert_copied(0..300);
    outcome.says("Kafka lost the commit marker");
}

#[test]
#[ignore = "needs Kafka"]
fn a_first_run_and_a_reset_outlast_transactions_that_are_open() {
    let (project, input, output) = (Project::empty().with_kafka(), Topic::new(1), Topic::new(1));
    let name = &project.name;
    project.manifest(&format!(
        "
        sources:
          numbers: {{kafka: {{topic: {input}}}, fields: {{n: integer}}}}
        sinks:
          first: {{from: numbers, kafka: {{topic: {output}}}}}
          second: {{from: numbers, kafka: {{topic: {output}}}}}"
    ));
    input.send([Record::to(0, json!({"n": 1}))]);
    let foreign = output.begin([Record::to(0, json!({"n": 0}))]);
    let run = project.command(TO_END).spawn();
    run.wait_for("a transaction is still open");
    foreign.commit();
    run.exits_with(0);
    assert_eq!(column(&rows_of(&output), "n"), json!([0, 1, 1]));

    // As after `kill -9` in a commit of the second sink.
    let _left_open = output.begin_as(&format!("streamhost.{name}.second.{output}"), [Record::to(0, json!({"n": 2}))]);
    project.run("reset pipeline.yaml --state state --yes");
    project.run(TO_END);
    assert_eq!(column(&rows_of(&output), "n"), json!([0, 1, 1, 1, 1]));
}

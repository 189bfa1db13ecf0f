//! Pipelines that commit every 10 ms to a lone broker, which is restarted under them.
//!
//! `STREAMHOST_RUNS` is the number of pipeline runs, 10 by default. `--nocapture` shows how they ended.

use super::{Relay, TO_END};
use crate::support::{Servers, setting};

const RUNS_AT_A_TIME: u64 = 10;
const ROWS: i64 = 6_000;

/// Whether the broker has logged that it skipped a marker of one of this pipeline's transactions.
fn had_a_marker_skipped(servers: &Servers, relay: &Relay) -> bool {
    let log = std::fs::read_to_string(servers.path("kafka/log")).unwrap();
    let transactional_id = format!("transaction markers for streamhost.{}.", relay.project.name);
    log.lines().any(|line| line.contains("Couldn't find leader endpoint") && line.contains(&transactional_id))
}

#[test]
#[ignore = "starts a Kafka"]
fn every_run_ends_with_exactly_its_input() {
    let servers = Servers::start_kafka(&[]);
    let rounds = setting("STREAMHOST_RUNS").unwrap_or(RUNS_AT_A_TIME).div_ceil(RUNS_AT_A_TIME);
    let mut marker_skipped = 0;
    let mut sent_again = 0;
    for round in 0..rounds {
        let relays: Vec<_> = (0..RUNS_AT_A_TIME).map(|_| Relay::new(&servers, 3)).collect();
        relays.iter().for_each(|relay| relay.send(0..ROWS));
        let start = |(number, relay): (usize, &Relay)| {
            let cluster = if number % 5 == 4 { "--cluster" } else { "" };
            relay.project.command(&format!("{TO_END} --rate 300 {cluster}")).spawn()
        };
        let runs: Vec<_> = relays.iter().enumerate().map(start).collect();
        for (relay, run) in relays.iter().zip(&runs) {
            run.wait_until("it has committed rows", || !relay.copied().is_empty());
        }

        servers.run(if round % 4 == 3 { "kill kafka" } else { "stop kafka" });
        assert!(runs.iter().all(|run| !run.has_ended()), "a run ended before the broker was back");
        servers.run("start kafka");

        for (relay, run) in relays.iter().zip(runs) {
            let log = run.exits_with(0).stderr;
            relay.assert_copied(0..ROWS);
            marker_skipped += u64::from(had_a_marker_skipped(&servers, relay));
            sent_again += u64::from(log.contains("Kafka lost the commit marker"));
        }
        println!(
            "{} runs are exact; Kafka skipped a marker of {marker_skipped}, and {sent_again} repaired a commit",
            (round + 1) * RUNS_AT_A_TIME
        );
    }
}

#[test]
#[ignore = "starts a Kafka"]
fn a_process_of_a_cluster_that_starts_while_the_broker_is_down_waits_for_it() {
    let servers = Servers::start_kafka(&[]);
    let relay = Relay::new(&servers, 1);
    relay.send(0..100);
    servers.run("stop kafka");
    let run = relay.project.command(&format!("{TO_END} --cluster")).spawn();
    run.wait_for("; waiting for it");
    servers.run("start kafka");
    run.exits_with(0);
    relay.assert_copied(0..100);
}

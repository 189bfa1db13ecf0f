//! A SQL sink whose URL lists a primary and a standby.

use serde_json::{Value, json};

use crate::support::{Postgres, Project, Record, Table, Topic, assert_same_rows, column, stop, wait_until};

#[test]
#[ignore = "needs Kafka, and starts two PostgreSQL servers"]
fn a_run_waits_for_a_writable_server() {
    a_lagging_standby_is_passed_over_until_it_is_promoted("run pipeline.yaml");
}

#[test]
#[ignore = "needs Kafka, and starts two PostgreSQL servers"]
fn a_cluster_waits_for_a_writable_server() {
    a_lagging_standby_is_passed_over_until_it_is_promoted("run pipeline.yaml --cluster");
}

fn a_lagging_standby_is_passed_over_until_it_is_promoted(command: &str) {
    let primary = Postgres::new();
    let standby = primary.standby();
    let (project, topic) = (Project::new().with_kafka(), Topic::new(1));
    let table = Table::at(Postgres::url_of(&[&primary, &standby]));
    let replica = Table::at(standby.url()).named(&table.to_string());
    project.manifest(&format!(
        "
        checkpoint_interval: 50ms
        cluster: {{partitions: 1}}
        sources:
          records: {{kafka: {{topic: {topic}}}, fields: {{n: integer}}}}
        sinks:
          kept: {{from: records, sql: {{database: '{}', table: {table}}}}}
        ",
        table.database
    ));
    let send = |n: i64| topic.send([Record::to(0, json!({"n": n}))]);
    let run = project.command(command).spawn();
    send(0);
    run.wait_until("the standby has the first row", || replica.rows().len() == 1);
    standby.execute("SELECT pg_wal_replay_pause()");
    send(1);
    run.wait_until("the primary has the second row", || table.rows().len() == 2);

    // Under a run, and then as one starts.
    primary.stop();
    send(2);
    run.wait_for("none of the URL's hosts takes writes");
    run.kill();
    let run = project.command(command).spawn();
    run.wait_for("none of the URL's hosts takes writes");
    assert_eq!(project.run("tail pipeline.yaml kept --until-end").rows(), [json!({"n": 0})]);
    primary.start();
    run.wait_until("the primary has the third row", || table.rows().len() == 3);

    standby.execute("SELECT pg_wal_replay_resume()");
    wait_until("the standby has caught up", || replica.rows().len() == 3);
    primary.stop();
    send(3);
    standby.execute("SELECT pg_promote()");
    run.wait_until("the new primary has the fourth row", || replica.rows().len() == 4);
    stop(run);
    assert_same_rows(column(&replica.rows(), "n"), (0..4).collect::<Value>());
}

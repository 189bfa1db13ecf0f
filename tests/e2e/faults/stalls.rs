//! Waits that give no error. Each gets a warning after 20 s, so the runs of one test wait side by side.

use std::net::TcpListener;

use serde_json::json;

use super::{LIVE, add_sink, number, summing, sums};
use crate::support::{Project, Running, Table, Topic, column, stop};

fn start(project: &Project, flags: &str) -> Running {
    project.command(&format!("{LIVE} {flags}")).spawn()
}

#[test]
#[ignore = "needs Kafka"]
fn a_transaction_that_stays_open_in_the_source_gets_a_warning() {
    let topic = Topic::new(1);
    topic.send([number(0, 0, 1), number(0, 1, 2)]);
    let open = topic.begin([number(0, 2, 4)]);
    topic.send([number(0, 70, 8)]);
    let projects = [(); 2].map(|()| summing(&topic));
    let runs = [start(&projects[0], ""), start(&projects[1], "--cluster")];
    for run in &runs {
        run.wait_for(&format!("transaction has been open at offset 2 of partition 0 of {topic} for 2"));
    }

    open.commit();
    for (project, run) in projects.iter().zip(runs) {
        run.wait_until("the window closes", || sums(project) == json!([7]));
        stop(run);
    }
}

#[test]
#[ignore = "needs Kafka and PostgreSQL"]
fn a_database_that_does_not_answer_gets_a_warning() {
    let topic = Topic::new(1);
    topic.send([number(0, 0, 1)]);
    let writing_to = |database: &str, table: &Table| {
        let project = summing(&topic);
        add_sink(
            &project,
            &format!("kept: {{from: numbers, columns: [n], sql: {{database: '{database}', table: {table}}}}}"),
        );
        project
    };
    // Its trigger waits, with no timeout, for a lock that the test holds.
    let table = Table::in_postgres();
    table.execute(&format!(
        "CREATE TABLE {table} (n integer);
        CREATE FUNCTION {table}() RETURNS trigger LANGUAGE plpgsql SET lock_timeout = 0 AS $$ BEGIN
            PERFORM pg_advisory_xact_lock_shared(hashtext('{table}'));
            RETURN new;
        END $$;
        CREATE TRIGGER slow BEFORE INSERT ON {table} FOR EACH ROW EXECUTE FUNCTION {table}()"
    ));
    let mut lock_holder = table.client();
    lock_holder.batch_execute(&format!("SELECT pg_advisory_lock(hashtext('{table}'))")).unwrap();
    let in_a_write = [(); 2].map(|()| writing_to(&table.database, &table));
    // It takes connections and says nothing, like a server that has frozen.
    let frozen = TcpListener::bind("127.0.0.1:0").unwrap();
    let frozen_database = format!("postgres://user@{}/name", frozen.local_addr().unwrap());
    let on_opening = [(); 2].map(|()| writing_to(&frozen_database, &table));

    let runs = [
        start(&in_a_write[0], ""),
        start(&in_a_write[1], "--cluster"),
        start(&on_opening[0], ""),
        start(&on_opening[1], "--cluster"),
    ];
    for run in &runs {
        run.wait_for("has not answered for 2");
        assert!(run.stderr().contains("warning: sink `kept` (the table"));
    }

    drop(lock_holder);
    runs[0].wait_until("both writes are committed", || column(&table.rows(), "n") == json!([1, 1]));
    table.execute(&format!("DROP FUNCTION {table} CASCADE"));
}

//! Joining rows to the result of a query.

use serde_json::{Value, json};

use crate::support::{Postgres, Project, Record, Running, Table, Topic, column, pick, stop};

const CREATE: &str = "create table limits (id integer, kmh numeric(6, 2), since timestamp, open boolean);
    insert into limits values (1, 50.25, '2024-03-15 09:00:00', true)";

fn write_lookup(project: &Project, database: &str, query: &str) {
    project.write("in.jsonl", "{\"sensor\": 1}\n{\"sensor\": 2}\n");
    project.manifest(&format!(
        "
        params: {{topic: readings}}
        sources:
          readings: {{kafka: {{topic: '${{topic}}'}}, fields: {{sensor: integer}}}}
        steps:
          limited:
            from: readings
            lookup:
              sql: {{database: '{database}', query: '{query}', refresh: 100ms}}
              on: {{sensor: id}}
              fields: {{kmh: {{type: decimal, scale: 2}}, since: time, open: boolean}}
        sinks:
          out: {{from: limited, console: {{}}}}"
    ));
}

fn in_sqlite(query: &str) -> (Project, Table) {
    let project = Project::new();
    let table = Table::in_sqlite(project.path("limits.sqlite")).named("limits");
    table.execute(CREATE);
    write_lookup(&project, "limits.sqlite", query);
    (project, table)
}

/// The limit that the pipeline gives sensor 1 now.
fn current_limit(run: &mut Running) -> Value {
    let before = run.rows().len();
    run.feed("{\"sensor\": 1}\n");
    run.wait_for_rows(before + 1)[before]["kmh"].clone()
}

fn assert_first_rows(project: &Project) {
    let rows = project.run("run pipeline.yaml --input in.jsonl").rows();
    let expected = json!([[50.25, "2024-03-15T09:00:00Z", true], [null, null, null]]);
    assert_eq!(pick(&rows, &["kmh", "since", "open"]), expected);
}

#[test]
fn a_table_in_sqlite_is_followed_even_to_no_rows() {
    let (project, table) = in_sqlite("select * from limits;");
    assert_first_rows(&project);
    let mut run = project.command("run pipeline.yaml --input - --replay").spawn();
    assert_eq!(current_limit(&mut run), 50.25);
    table.execute("update limits set kmh = 'fast'");
    run.wait_for("keeps the table that it had: cannot read the table at row 1 of the result");
    assert_eq!(current_limit(&mut run), 50.25);
    table.execute("delete from limits");
    run.wait_for("again: 0 keys");
    assert_eq!(current_limit(&mut run), Value::Null);
}

#[test]
fn a_query_that_cannot_work_stops_the_run_and_changes_nothing() {
    for (query, message) in [
        ("select * from limts", "no such table: limts"),
        ("select id, kmh as kph, since, open from limits", "did you mean `kph`?"),
        ("delete from limits returning *", "readonly database"),
    ] {
        let (project, table) = in_sqlite(query);
        project.run("check pipeline.yaml");
        let outcome = project.command("run pipeline.yaml --input in.jsonl").exits_with(1);
        outcome.says("step `limited` cannot read its table").says(message);
        assert_eq!(table.rows().len(), 1);
    }
}

#[test]
fn check_needs_no_server_and_shows_no_password() {
    let project = Project::new();
    write_lookup(&project, "postgres://ann:hunter2@127.0.0.1:1/roads", "select 1");
    let plan = project.run("check pipeline.yaml").stdout;
    assert!(plan.contains("a query of postgres://127.0.0.1:1/roads") && !plan.contains("hunter2"), "{plan}");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_outage_delays_a_start_but_not_a_run() {
    let (project, server) = (Project::new(), Postgres::new());
    server.execute(CREATE);
    write_lookup(&project, &server.url(), "select * from limits -- all of them");
    assert_first_rows(&project);

    server.stop();
    let mut run = project.command("run pipeline.yaml --input - --replay").spawn();
    run.wait_for("nothing is read until it can");
    server.start();
    assert_eq!(current_limit(&mut run), 50.25);
    server.stop();
    let status = project.wait_for_status("the outage shows", |status| status["steps"][0]["trouble"].is_string());
    assert!(status["notes"][0].as_str().unwrap().starts_with("Step `limited` keeps the table that it had"));
    assert_eq!(current_limit(&mut run), 50.25);
    server.start();
    server.execute("update limits set kmh = 70.5");
    project.wait_for_status("the outage is over", |status| status["steps"][0]["trouble"].is_null());
    crate::support::wait_until("the change is in", || current_limit(&mut run) == 70.5);
}

#[test]
#[ignore = "needs Kafka"]
fn a_cluster_follows_the_table_and_starts_again_with_any_version_of_it() {
    let ((project, table), topic) = (in_sqlite("select * from limits"), Topic::new(1));
    let project = project.with_kafka();
    project.write("pipeline.yaml", project.read("pipeline.yaml").replace("console: {}", "file: out.jsonl"));
    let arguments = format!("run pipeline.yaml --cluster --set topic={topic}");
    let read_one = || topic.send([Record::to(0, json!({"sensor": 1}))]);
    let run = project.command(&arguments).spawn();
    project.wait_for_status("it runs", |_| true);
    table.execute("update limits set kmh = 60.5");
    run.wait_for("again: 1 key");
    read_one();
    project.wait_for_status("a row is out", |status| status["sinks"][0]["written"] == 1);
    stop(run);
    table.execute("update limits set kmh = 70.5");
    read_one();
    project.run(&format!("{arguments} --until-end"));
    assert_eq!(column(&project.rows("out.jsonl"), "kmh"), json!([60.5, 70.5]));
}

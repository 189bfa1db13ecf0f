//! Checks today's binary against what each release left in tests/released: its manifests, its compiled plugins, and all that
//! its pipelines had stored when they were stopped part way. Each must resume and give the rows of an unbroken run.

mod freeze;
mod names;

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::support::{Project, Servers, Table, assert_same_rows, checkout, json_lines, read_topic};

/// An earlier release has only some of them.
const SINKS: [&str; 10] =
    ["sliding", "sessions", "monthly", "all", "running", "in_sql", "sessions_in_sql", "best", "quiet", "as_of"];
/// Each is the pipeline of topic.yaml under that name, and has a state folder of that name.
const ON_SERVERS: [(&str, &str); 2] = [("single", ""), ("cluster", "--cluster")];

fn each_release(check: fn(&Project)) {
    let entries = fs::read_dir(checkout().join("tests/released")).unwrap().map(|entry| entry.unwrap().path());
    let releases: Vec<_> = entries.filter(|path| path.is_dir()).collect();
    assert!(!releases.is_empty());
    for release in releases {
        println!("opening {}", release.display());
        check(&copy_of(&release));
    }
}

fn copy_of(folder: &Path) -> Project {
    let project = Project::empty();
    project.copy_folder(folder.to_str().unwrap(), "");
    project
}

/// Evens out how each kind of sink spells a value, and which version of the rule judged a row.
fn plain(mut rows: Vec<Value>) -> Vec<Value> {
    for row in rows.iter_mut().filter_map(Value::as_object_mut) {
        row.remove("final");
        for (name, value) in row {
            match value.as_f64().or(value.as_bool().map(f64::from)) {
                Some(number) if name == "seen" => *value = json!(number.abs()),
                Some(number) => *value = json!(number),
                None => {}
            }
        }
    }
    rows
}

fn assert_unbroken(project: &Project, rows_of: impl Fn(&str) -> Vec<Value>) {
    let manifest = project.read("file.yaml");
    for sink in SINKS.into_iter().filter(|sink| manifest.contains(&format!("  {sink}: {{from: "))) {
        let expected = project.rows(&format!("expected/{sink}.jsonl"));
        assert!(!expected.is_empty());
        assert_same_rows(plain(rows_of(sink)), plain(expected));
    }
    assert_eq!(rows_of("rejected").len(), project.rows("expected/rejected.jsonl").len());
    let last = rows_of("running").into_iter().max_by_key(|row| row["id"].as_i64()).unwrap();
    assert!(last["seen"].as_i64() < Some(0), "the swapped rule is no longer active: {last}");
}

fn resume_from_files(project: &Project) {
    project.run("run file.yaml --state file --replay --workers 3").says("from checkpoint");
    assert_unbroken(project, |sink| match sink {
        "sessions" | "monthly" => Table::in_sqlite(project.path("file/tables.sqlite")).named(sink).rows(),
        "rejected" => project.rows("file/rejected.jsonl"),
        _ => project.rows(&format!("out/{sink}.jsonl")),
    });
}

fn point_at(project: &Project, servers: &Servers) {
    project.write("brokers", &servers.brokers);
    project.write("database", &servers.database);
}

fn resume_from_servers(project: &Project) {
    let servers = Servers::start_from_archive(&project.path("kafka.tar.gz"));
    let table = |name: &str| Table::at(servers.database.clone()).named(name);
    table("unused").execute(&project.read("postgres.sql"));
    point_at(project, &servers);
    // Half of the tasks then restore from their caches, and half from Kafka.
    for cache in fs::read_dir(project.path("cluster/cluster")).unwrap().map(|entry| entry.unwrap().path()) {
        ["stage.1.0", "stage.2.1"].iter().for_each(|task| fs::remove_file(cache.join(task)).unwrap());
    }

    for (name, flag) in ON_SERVERS {
        project.run(&format!("run topic.yaml --set name={name} --state {name} --until-end --drain {flag}"));
        assert_unbroken(project, |sink| match sink {
            "sessions" | "monthly" => table(&format!("{name}_{sink}")).rows(),
            _ => {
                let records = read_topic(&servers.brokers, &format!("{name}-{sink}"), "read_committed");
                let values = records.iter().filter_map(rdkafka::Message::payload);
                values.flat_map(|value| json_lines(str::from_utf8(value).unwrap())).collect()
            }
        });
    }
}

#[test]
fn files_that_a_release_stored_open_whole() {
    each_release(resume_from_files);
}

#[test]
#[ignore = "needs Java and PostgreSQL"]
fn topics_and_tables_that_a_release_stored_open_whole() {
    each_release(resume_from_servers);
}

#[test]
fn every_flag_and_key_of_a_release_is_still_there() {
    each_release(|project| {
        let (released, today) = (project.read("names.txt"), names::of(project));
        let gone: Vec<_> = released.lines().filter(|name| !today.contains(*name)).collect();
        assert!(released.lines().count() > 200 && gone.is_empty(), "{gone:?}");
    });
}

/// With `STREAMHOST_FREEZE` set, what is made here is kept as the fixtures of this version.
#[test]
#[ignore = "needs Java and PostgreSQL"]
fn today_can_be_frozen_and_opened() {
    let frozen = freeze::freeze();
    let opened = copy_of(&frozen.path(""));
    resume_from_files(&opened);
    resume_from_servers(&opened);
    if std::env::var_os("STREAMHOST_FREEZE").is_some() {
        let kept = checkout().join("tests/released").join(env!("CARGO_PKG_VERSION"));
        assert!(!kept.exists(), "{} is released and must not change; raise the version", kept.display());
        frozen.copy_folder("", kept.to_str().unwrap());
    }
}

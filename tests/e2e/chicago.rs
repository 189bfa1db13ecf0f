//! The shipped Chicago pipeline: on its sample, on the real crimes, and live between Kafka and PostgreSQL.

use std::collections::BTreeMap;

use rdkafka::Message;
use serde_json::{Value, json};

use crate::support::{Outcome, Project, Record, Table, Topic, assert_same_rows, column, pick};

const MANIFEST: &str = "manifests/chicago_crime.yaml";
const WITH_SQL: &str = "examples/chicago/with_sql.yaml";
const SAMPLE: &str = "examples/chicago/crimes.csv";
const REAL: &str = "data/chicago/crimes-2016.csv.gz";
const REAL_CODES: &str = "--set iucr_codes=data/chicago/iucr_codes.csv";
const STATS: [&str; 7] = [
    "month",
    "primary_description",
    "district",
    "total_crimes",
    "crimes_with_arrest",
    "domestic_violence_crimes",
    "fbi_index_crimes",
];

/// The table that the sample must give, worked out the slow way.
fn stats_of_sample(project: &Project) -> Vec<Value> {
    let (codes, mut stats) = (project.read("examples/chicago/iucr_codes.csv"), BTreeMap::<_, [u32; 4]>::new());
    for crime in project.read(SAMPLE).lines().skip(1) {
        let [_, date, iucr, arrest, domestic, district, ..] = crime.split(',').collect::<Vec<_>>()[..] else {
            panic!("`{crime}` is too short");
        };
        let mut codes = codes.lines().map(|line| line.split(',').collect::<Vec<_>>());
        let Some(code) = codes.find(|code| format!("{:0>4}", code[0]) == iucr) else { continue };
        let key = (date[..7].to_owned(), code[1], district.parse::<f64>().unwrap() as i64);
        let marks = [true, arrest == "True", domestic == "True", code.last() == Some(&"I")];
        stats.entry(key).or_default().iter_mut().zip(marks).for_each(|(count, mark)| *count += u32::from(mark));
    }
    let rows = stats.into_iter().map(|((month, description, district), [total, arrests, domestic, index])| {
        json!([month, description, district, total, arrests, domestic, index])
    });
    rows.collect()
}

/// They are the five weeks that hold all of District 12's wave, from 1 to 3 February.
fn assert_sample_anomalies(rows: Vec<Value>) {
    let weeks = [("01-28", "02-04"), ("01-29", "02-05"), ("01-30", "02-06"), ("01-31", "02-07"), ("02-01", "02-08")];
    let anomaly = |(start, end)| {
        json!({
            "start_date": format!("2024-{start}T00:00:00Z"), "end_date": format!("2024-{end}T00:00:00Z"),
            "district": 12, "fbi_index_crimes": 13, "total_crimes": 21, "fbi_crime_percentage": 1300.0 / 21.0,
        })
    };
    assert_same_rows(rows, weeks.map(anomaly).to_vec());
}

#[test]
fn the_sample_prints_its_anomalies_and_fills_a_local_table() {
    let project = Project::new();
    let table = Table::in_sqlite(project.path(".streamhost/chicago-crime.side/tables.sqlite"));
    let run = project.run(&format!("run {MANIFEST} --set table={table}"));
    assert_sample_anomalies(run.says("read 190, late 0, rejected 0").rows());
    assert_same_rows(pick(&table.rows(), &STATS), stats_of_sample(&project));
}

fn run_on_real(project: &Project, manifest: &str, input: &str, more: &str) {
    project.run(&format!("run {manifest} {REAL_CODES} --input {input} --output out {more}")).says("late 0, rejected 0");
}

#[test]
#[ignore = "needs the real data"]
fn real_data_from_the_file_with_each_kind_of_window() {
    let project = Project::new().with_real_data();
    for (days, step, percent, anomalies) in [(2, 2, 10, 4050), (14, 14, 99, 2), (7, 1, 60, 280)] {
        for manifest in [MANIFEST, WITH_SQL] {
            run_on_real(
                &project,
                manifest,
                REAL,
                &format!("--set days={days} --set step_days={step} --set percent={percent}"),
            );
            project.assert_expected("chicago.crime_stats", "out/crime_stats.jsonl", 5554);
            let name = format!("chicago-{days}-{step}-{percent}.anomalies");
            project.assert_expected(&name, "out/anomalies.jsonl", anomalies);
        }
    }
}

#[test]
fn sql_gives_the_rows_of_the_plugins() {
    let project = Project::new();
    project.run(&format!("run {WITH_SQL} --output out"));
    assert_sample_anomalies(project.rows("out/anomalies.jsonl"));
    assert_same_rows(pick(&project.rows("out/crime_stats.jsonl"), &STATS), stats_of_sample(&project));
}

#[test]
#[ignore = "needs the real data"]
fn real_data_from_a_folder_of_parts() {
    let project = Project::new().with_real_data();
    run_on_real(&project, MANIFEST, "data/chicago/parts", "");
    project.assert_expected("chicago-parts.crime_stats", "out/crime_stats.jsonl", 122);
}

/// The pipeline with topics and a table of its own.
struct Deployment {
    project: Project,
    crimes: Topic,
    anomalies: Topic,
    table: Table,
    settings: String,
}

impl Deployment {
    fn new(project: Project, partitions: i32, more: &str) -> Self {
        let project = project.with_kafka().passing("DATABASE_URL");
        let (crimes, anomalies, table) = (Topic::new(partitions), Topic::new(1), Table::in_postgres());
        let settings = format!("--set topic={crimes} --set anomaly_topic={anomalies} --set table={table} {more}");
        Self { project, crimes, anomalies, table, settings }
    }

    fn arguments(&self, command: &str, more: &str) -> String {
        format!("{command} {MANIFEST} {} {more}", self.settings)
    }

    fn drain(&self, input: &str) -> Outcome {
        self.project.run(&self.arguments("produce", input));
        self.project.run(&self.arguments("run", "--until-end --drain"))
    }

    /// Each key and value on the topic, in order. A tombstone's value is null.
    fn sent(&self) -> Vec<(String, Value)> {
        let records = self.anomalies.read().into_iter().map(|record| {
            let value = record.payload().map_or(Value::Null, |json| serde_json::from_slice(json).unwrap());
            (String::from_utf8(record.key().unwrap().into()).unwrap(), value)
        });
        records.collect()
    }

    fn sent_values(&self) -> Vec<Value> {
        self.sent().into_iter().map(|(_, value)| value).collect()
    }

    /// What compaction would leave on the topic.
    fn standing(&self) -> Vec<Value> {
        self.sent().into_iter().collect::<BTreeMap<_, _>>().into_values().filter(|value| !value.is_null()).collect()
    }

    fn assert_real_rows(&self, anomalies: Vec<Value>) {
        self.project.write_records("table.jsonl", self.table.rows());
        self.project.assert_expected("chicago.crime_stats", "table.jsonl", 5554);
        self.project.write_records("topic.jsonl", anomalies);
        self.project.assert_expected("chicago-7-1-60.anomalies", "topic.jsonl", 280);
    }
}

#[test]
#[ignore = "needs Kafka and PostgreSQL"]
fn the_sample_gives_the_same_rows_through_kafka() {
    let deployment = Deployment::new(Project::new(), 3, "");
    deployment.drain(SAMPLE).says("read 190, late 0, rejected 0");
    assert_sample_anomalies(deployment.sent_values());
    assert_same_rows(pick(&deployment.table.rows(), &STATS), stats_of_sample(&deployment.project));
}

#[test]
#[ignore = "needs Kafka, PostgreSQL and the real data"]
fn real_data_through_three_partitions_in_append_mode() {
    let deployment = Deployment::new(Project::new().with_real_data(), 3, REAL_CODES);
    deployment.drain(REAL).says("read 268,813, late 0, rejected 0");
    deployment.assert_real_rows(deployment.sent_values());
}

#[test]
#[ignore = "needs Kafka, PostgreSQL and the real data"]
fn real_data_through_three_partitions_in_update_mode() {
    let deployment = Deployment::new(Project::new().with_real_data(), 3, &format!("{REAL_CODES} --set mode=update"));
    // A fast run would be over before its first trigger, and have no early results to replace.
    deployment.project.write(MANIFEST, deployment.project.read(MANIFEST) + "\ntrigger: 10ms\n");
    deployment.drain(REAL).says("read 268,813, late 0, rejected 0");
    let finals: Vec<_> = deployment.sent_values().into_iter().filter(|row| row["final"] == true).collect();
    assert_same_rows(deployment.standing(), finals.clone());
    assert!(deployment.table.rows().iter().all(|row| row["final"] == true));
    deployment.assert_real_rows(finals);
}

#[test]
#[ignore = "needs Kafka and PostgreSQL"]
fn update_mode_keeps_the_table_current_and_retracts_an_anomaly_that_stops_holding() {
    let deployment = Deployment::new(Project::new(), 1, "--set mode=update --set days=1");
    let run = deployment.project.command(&deployment.arguments("run", "")).spawn();
    let report = |date: &str, iucr: &str| {
        deployment
            .crimes
            .send([Record::to(0, format!("1,{date}T12:00:00.000Z,{iucr},False,False,7.0,\"\",41.8,-87.6"))]);
    };
    let wait_for_table = |mut rows: Vec<Value>| {
        rows.sort_by_key(Value::to_string);
        run.wait_until(&format!("the table has {rows:?}"), || {
            let found = pick(&deployment.table.rows(), &["month", "primary_description", "total_crimes", "final"]);
            let mut found = found.as_array().unwrap().clone();
            found.sort_by_key(Value::to_string);
            found == rows
        });
    };
    let (theft, vandalism) = ("0701", "7101");

    report("2024-01-31", theft);
    wait_for_table(vec![json!(["2024-01", "THEFT", 1, false])]);
    run.wait_until("an early anomaly is sent", || !deployment.sent().is_empty());
    let early = pick(&deployment.sent_values(), &["start_date", "district", "fbi_crime_percentage", "final"]);
    assert_eq!(early, json!([["2024-01-31T00:00:00Z", 7, 100.0, false]]));

    report("2024-01-31", vandalism);
    wait_for_table(vec![json!(["2024-01", "THEFT", 1, false]), json!(["2024-01", "VANDALISM", 1, false])]);
    run.wait_until("the anomaly is withdrawn", || deployment.standing().is_empty());
    let sent = deployment.sent();
    assert_eq!(sent[1..], [(sent[0].0.clone(), Value::Null)]);

    report("2024-01-31", theft);
    // A jump in time is believed after more records than came in the `max_jump` before it.
    (0..4).for_each(|_| report("2024-02-03", vandalism));
    wait_for_table(vec![
        json!(["2024-01", "THEFT", 2, true]),
        json!(["2024-01", "VANDALISM", 1, true]),
        json!(["2024-02", "VANDALISM", 4, false]),
    ]);
    run.wait_until("the anomaly is final", || column(&deployment.standing(), "final") == json!([true]));
    assert_eq!(pick(&deployment.standing(), &["fbi_index_crimes", "total_crimes"]), json!([[2, 3]]));
}

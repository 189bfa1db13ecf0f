//! Private Kafka brokers that restart, lose markers and records, or refuse things.

mod markers;
mod permissions;
mod replicated;
mod restarts;
mod topics;
mod truncation;

use std::ops::Range;

use rdkafka::Message;
use serde_json::{Value, json};

use crate::support::{Project, Record, Servers, Topic, cut_log};

const LIVE: &str = "run pipeline.yaml --state state";
const TO_END: &str = "run pipeline.yaml --state state --until-end";

/// A pipeline that copies numbers from one topic to another, keyed by number.
struct Relay {
    project: Project,
    input: Topic,
    output: Topic,
}

impl Relay {
    fn new(servers: &Servers, output_partitions: i32) -> Self {
        let project = Project::empty();
        let input = Topic::on(&servers.brokers, 1);
        let output = Topic::on(&servers.brokers, output_partitions);
        project.manifest(&format!(
            "
            checkpoint_interval: 10ms
            kafka: {{brokers: '{}'}}
            cluster: {{partitions: 1}}
            sources:
              numbers: {{kafka: {{topic: {input}}}, fields: {{n: integer}}}}
            sinks:
              copied: {{from: numbers, key: [n], kafka: {{topic: {output}}}}}",
            servers.brokers
        ));
        Self { project, input, output }
    }

    fn send(&self, numbers: Range<i64>) {
        self.input.send(numbers.map(|n| Record::to(0, json!({"n": n}))));
    }

    /// In order of size.
    fn copied(&self) -> Vec<i64> {
        let mut numbers: Vec<_> = rows_of(&self.output).iter().map(|row| row["n"].as_i64().unwrap()).collect();
        numbers.sort_unstable();
        numbers
    }

    #[track_caller]
    fn assert_copied(&self, expected: impl IntoIterator<Item = i64>) {
        let (found, expected) = (self.copied(), Vec::from_iter(expected));
        assert!(found == expected, "{} rows were copied, which are not the {} expected", found.len(), expected.len());
    }

    fn transactional_id(&self) -> String {
        format!("streamhost.{}.copied.{}", self.project.name, self.output)
    }

    fn own_topic(&self, suffix: &str) -> String {
        format!("streamhost.{}.{suffix}", self.project.name)
    }
}

fn rows_of(topic: &Topic) -> Vec<Value> {
    topic.read().iter().map(|record| serde_json::from_slice(record.payload().unwrap()).unwrap()).collect()
}

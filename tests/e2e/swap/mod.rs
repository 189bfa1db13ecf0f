//! Changing plugins in a running pipeline. Most tests here use one step, `judged`, over a stream of numbers.

mod access;
mod changes;
mod chicago;
mod expressions;
mod pauses;
mod refusals;
mod restarts;
mod shadows;
mod state;
mod timers;
mod waits;
mod watch;

use rdkafka::Message;
use serde_json::{Value, json};

use crate::support::{Outcome, Project, Record, Running, Topic};

const RULE: &str = "rule: {key: [k], plugin: plugins/compiled/test-running.wasm, settings: {at_least: '${least}'}}";
const SUM: &str = "window: {size: 1h, key: [k], plugin: plugins/compiled/test-sum.wasm}";
const FAULTY: &str = "transform: {plugin: plugins/compiled/test-faulty.wasm}";
const RULE_V2: &str = "judged plugins/compiled/test-running-v2.wasm";
const SUM_V2: &str = "judged plugins/compiled/test-sum-v2.wasm";

/// Each record is a second after the last, and the delay is shorter, so a rule judges a row when the next one comes.
/// Only the first waits for two more, as a partition's time is not taken on one record's word.
struct Numbers {
    project: Project,
    /// The source and the sink. Without them it reads standard input and prints.
    topics: Option<(Topic, Topic)>,
    run: Option<Running>,
    sent: i64,
    second: i64,
}

impl Numbers {
    fn new(project: Project, topics: Option<(Topic, Topic)>, step: &str) -> Self {
        let (source, sink) = match &topics {
            Some((from, to)) => (format!("kafka: {{topic: {from}}}"), format!("kafka: {{topic: {to}}}")),
            None => ("file: in.jsonl".into(), "console: {}".into()),
        };
        project.write("in.jsonl", "");
        project.manifest(&format!(
            "
            params: {{least: 0, most: 100, delay: 500ms}}
            sources:
              numbers:
                {source}
                fields: {{k: integer, n: integer, act: {{type: text, optional: true}}, token: {{type: text, optional: true}}, t: time}}
                time: {{field: t, delay: '${{delay}}', max_jump: 1d}}
            steps:
              judged: {{from: numbers, {step}}}
            sinks:
              out: {{from: judged, {sink}}}
            "
        ));
        Self { project, topics, run: None, sent: 0, second: 0 }
    }

    /// A side run, which keeps no checkpoint.
    fn piped(step: &str, flags: &str) -> Self {
        let mut numbers = Self::new(Project::new(), None, step);
        numbers.start(&format!("--input - --replay {flags}"));
        numbers
    }

    fn on_kafka(step: &str, flags: &str) -> Self {
        let mut numbers = Self::new(Project::new().with_kafka(), Some((Topic::new(1), Topic::new(1))), step);
        numbers.start(flags);
        numbers
    }

    #[track_caller]
    fn start(&mut self, flags: &str) {
        let run = self.project.command(&format!("run pipeline.yaml {flags}")).spawn();
        run.wait_until("it answers", || self.try_status()["running"] == true);
        self.run = Some(run);
    }

    fn run(&self) -> &Running {
        self.run.as_ref().unwrap()
    }

    #[track_caller]
    fn stop(&mut self) -> Outcome {
        self.run().signal(libc::SIGTERM);
        self.run.take().unwrap().exits_with(0)
    }

    #[track_caller]
    fn kill(&mut self) {
        self.run.take().unwrap().kill();
    }

    fn try_status(&self) -> Value {
        self.project.command("status pipeline.yaml --json").output().parse().unwrap_or_default()
    }

    #[track_caller]
    fn wait_for_status(&self, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
        let mut status = Value::Null;
        self.run().wait_until(what, || {
            status = self.try_status();
            holds(&status)
        });
        status
    }

    /// Sends keys with their numbers.
    fn offer(&mut self, pairs: impl IntoIterator<Item = (i64, i64)>) {
        let records = pairs.into_iter().map(|(k, n)| {
            (self.sent, self.second) = (self.sent + 1, self.second + 1);
            json!({"k": k, "n": n, "t": 1_704_067_200 + self.second})
        });
        let records: Vec<_> = records.collect();
        match &self.topics {
            Some((topic, _)) => topic.send(records.iter().map(|record| Record::to(0, record))),
            None => self.run.as_mut().unwrap().feed(records.iter().map(|row| format!("{row}\n")).collect::<String>()),
        }
    }

    /// Returns once they have been read.
    #[track_caller]
    fn send_keyed(&mut self, pairs: impl IntoIterator<Item = (i64, i64)>) {
        self.offer(pairs);
        let count = if self.topics.is_some() { "/source/partitions/0/offset" } else { "/steps/0/rows_in" };
        self.wait_for_status("it has read all", |status| status.pointer(count) == Some(&self.sent.into()));
    }

    #[track_caller]
    fn send(&mut self, numbers: impl IntoIterator<Item = i64>) {
        self.send_keyed(numbers.into_iter().map(|n| (0, n)));
    }

    fn close_window(&mut self) {
        self.second += 3600;
        self.offer([(0, 0)]);
    }

    /// All that the sink has, once it has this many.
    #[track_caller]
    fn rows(&self, count: usize) -> Vec<Value> {
        let Some((_, sink)) = &self.topics else { return self.run().wait_for_rows(count) };
        self.run().wait_until(&format!("the sink has {count} rows"), || sink.read().len() >= count);
        values(sink)
    }

    #[track_caller]
    fn swap(&self, arguments: &str) -> Outcome {
        self.project.run(&format!("swap pipeline.yaml {arguments}"))
    }

    #[track_caller]
    fn refused(&self, arguments: &str) -> Outcome {
        self.project.command(&format!("swap pipeline.yaml {arguments}")).exits_with(1)
    }

    #[track_caller]
    fn roll_back(&self, flags: &str, status: i32) -> Outcome {
        self.project.command(&format!("rollback pipeline.yaml {flags}")).exits_with(status)
    }

    #[track_caller]
    fn edit(&self, old: &str, new: &str) {
        let text = self.project.read("pipeline.yaml");
        assert!(text.contains(old), "the manifest has no `{old}`");
        self.project.write("pipeline.yaml", text.replace(old, new));
    }

    fn plugin(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.project.path(&format!("plugins/compiled/{name}.wasm"))).unwrap()
    }

    fn history(&self) -> Vec<Value> {
        self.try_status()["swaps"].as_array().unwrap().clone()
    }
}

fn values(topic: &Topic) -> Vec<Value> {
    topic.read().iter().map(|record| serde_json::from_slice(record.payload().unwrap()).unwrap()).collect()
}

//! streamhost's own fetcher against librdkafka, on real brokers. Both must give the same records and positions.
//!
//! `STREAMHOST_FETCH_SEEDS` sets how many seeded logs each test writes.

mod budget;
mod faults;
mod history;
mod reading;

use serde_json::json;
use streamhost_connectors::kafka::Isolation;

use self::history::{History, PARTITIONS};
use self::reading::{Comparison, Properties};
use crate::support::{Project, Record, Servers, Topic, assert_same_rows, brokers, read_topic, setting, wait_until};

/// A broker compresses again, with Java's codecs, what does not arrive in its topic's own `compression.type`.
const TOPIC_CODECS: [&str; 6] = ["producer", "snappy", "lz4", "producer", "gzip", "zstd"];

fn seeds(default: u64) -> std::ops::Range<u64> {
    0..setting("STREAMHOST_FETCH_SEEDS").unwrap_or(default)
}

fn topic_for(seed: u64, brokers: &str, more_settings: &[(&str, &str)]) -> Topic {
    let settings = [
        ("max.message.bytes", "8000000"),
        ("compression.type", TOPIC_CODECS[seed as usize % TOPIC_CODECS.len()]),
        ("message.timestamp.type", if seed % 5 == 4 { "LogAppendTime" } else { "CreateTime" }),
    ];
    Topic::on_with(brokers, PARTITIONS, &[&settings, more_settings].concat())
}

/// Compares the two readers on the whole topic, and on seeded ranges with seeded limits.
fn compare_ranges(seed: u64, brokers: &str, topic: &Topic) {
    let mut random = fastrand::Rng::with_seed(seed);
    for isolation in [Isolation::ReadCommitted, Isolation::ReadUncommitted] {
        let whole = Comparison::new(brokers, &[], isolation, seed).of_whole_topic(topic);
        // Both readers above share some of streamhost's code, and this one shares none.
        assert_eq!(whole.len(), read_topic(brokers, &topic.to_string(), isolation.property().1).len(), "seed {seed}");
        assert!(!whole.is_empty());
        let limit = random.choice(["1000", "20000", "300000"]).unwrap();
        let limits = [("max.partition.fetch.bytes", limit), ("fetch.max.bytes", "1000000")];
        Comparison::new(brokers, &limits, isolation, seed).of_seeded_ranges(topic);
    }
}

#[test]
#[ignore = "needs Kafka"]
fn mixed_codecs_transactions_and_large_records_are_read_alike() {
    for seed in seeds(6) {
        let topic = topic_for(seed, &brokers(), &[]);
        let mut history = History::new(seed, &topic);
        history.write(40);
        compare_ranges(seed, &brokers(), &topic);
        history.end_transactions();
        compare_ranges(seed, &brokers(), &topic);
    }
}

#[test]
#[ignore = "starts a Kafka"]
fn compacted_logs_are_read_alike() {
    let servers = Servers::start_kafka(&[("STREAMHOST_KAFKA_SETTINGS", "log.cleaner.backoff.ms=100")]);
    let compaction = [
        ("cleanup.policy", "compact"),
        ("segment.ms", "20"),
        ("min.cleanable.dirty.ratio", "0"),
        ("delete.retention.ms", "0"),
    ];
    for seed in seeds(2) {
        let topic = topic_for(seed, &servers.brokers, &compaction);
        let mut history = History::new(seed, &topic).with_keys_only();
        history.write(60);
        history.end_transactions();
        history.roll_segments();
        let remaining = || read_topic(&servers.brokers, &topic.to_string(), "read_uncommitted").len();
        wait_until("the log is compacted", || remaining() < history.records / 4);
        // The two readers must see the same log.
        topic.stop_compacting();
        let mut before = 0;
        wait_until("the cleaner has stopped", || {
            std::thread::sleep(std::time::Duration::from_secs(1));
            std::mem::replace(&mut before, remaining()) == before
        });
        compare_ranges(seed, &servers.brokers, &topic);
    }
}

#[test]
#[ignore = "starts a Kafka"]
fn tls_and_each_login_are_read_alike_and_outlast_their_sessions() {
    let settings = "sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER
listener.name.sasl.oauthbearer.sasl.jaas.config=org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required;
connections.max.reauth.ms=2000";
    let servers = Servers::start_kafka(&[("STREAMHOST_SECURED", "1"), ("STREAMHOST_KAFKA_SETTINGS", settings)]);
    let path = |file: &str| servers.path(&format!("kafka/{file}")).display().to_string();
    let text = |file: &str| std::fs::read_to_string(path(file)).unwrap();
    let [ca, certificate, key] = ["tls/ca.pem", "tls/client.pem", "tls/client.key"].map(path);
    let [ca_text, certificate_text, key_text, password] =
        ["tls/ca.pem", "tls/client.pem", "tls/client.key", "password"].map(text);
    let [tls, mutual, sasl] = servers.secured_brokers();
    let over_tls = [("security.protocol", "ssl"), ("ssl.ca.location", ca.as_str())];
    let over_sasl = [("security.protocol", "sasl_ssl"), ("ssl.ca.pem", ca_text.as_str())];
    let with_password = |mechanism| {
        let login =
            [("sasl.mechanism", mechanism), ("sasl.username", "streamhost"), ("sasl.password", password.trim())];
        [&over_sasl[..], &login].concat()
    };
    let token = [
        ("sasl.mechanism", "OAUTHBEARER"),
        ("enable.sasl.oauthbearer.unsecure.jwt", "true"),
        ("sasl.oauthbearer.config", "principal=streamhost"),
    ];
    let files = [("ssl.certificate.location", certificate.as_str()), ("ssl.key.location", key.as_str())];
    let inline = [("ssl.certificate.pem", certificate_text.as_str()), ("ssl.key.pem", key_text.as_str())];
    let listeners: [(&str, Properties<'_>); 7] = [
        (&tls, &over_tls),
        (&mutual, &[over_tls, files].concat()),
        (&mutual, &[over_tls, inline].concat()),
        (&sasl, &with_password("PLAIN")),
        (&sasl, &with_password("SCRAM-SHA-256")),
        (&sasl, &with_password("SCRAM-SHA-512")),
        (&sasl, &[&over_sasl[..], &token].concat()),
    ];

    let topic = topic_for(0, &servers.brokers, &[]);
    let mut history = History::new(0, &topic);
    let mut live: Vec<_> = (0..)
        .zip(listeners)
        .map(|(seed, (brokers, properties))| {
            Comparison::new(brokers, properties, Isolation::ReadCommitted, seed).follow(&topic)
        })
        .collect();
    for _ in 0..3 {
        history.write(8);
        history.end_transactions();
        live.iter_mut().for_each(|readers| readers.catch_up(&topic));
        std::thread::sleep(std::time::Duration::from_secs(2));
    }
    let log = text("log");
    assert!(!log.contains("session expired") && !log.contains("Disconnecting expired"), "a session ran out");

    let wrong = [with_password("SCRAM-SHA-512"), vec![("sasl.password", "not-the-password")]].concat();
    assert!(reading::first_error(&sasl, &wrong, &topic).contains("cannot log in"));
    assert!(reading::first_error(&tls, &over_tls[..1], &topic).contains("certificate verify failed"));
    let other_host = tls.replace("127.0.0.1", "localhost");
    assert!(reading::first_error(&other_host, &over_tls, &topic).contains("hostname mismatch"));
}

#[test]
#[ignore = "needs Kafka"]
fn a_property_that_only_librdkafka_knows_is_named_and_changes_no_row() {
    let topic = Topic::new(2);
    topic.send((0..100).map(|n| Record::to(n % 2, json!({"n": n}))));
    for (properties, flags) in [("linger.ms: 5", ""), ("client.rack: a", ""), ("client.rack: a", "--cluster")] {
        let project = Project::empty().with_kafka();
        project.manifest(&format!(
            "
            kafka: {{properties: {{{properties}}}}}
            sources: {{numbers: {{kafka: {{topic: {topic}}}, fields: {{n: integer, at: {{type: time, from: timestamp}}}}, time: {{field: at, delay: 1h}}}}}}
            steps: {{unique: {{from: numbers, dedupe: {{key: [n]}}}}}}
            sinks: {{copied: {{from: unique, columns: [n], file: copied.jsonl}}}}"
        ));
        let log = project.run(&format!("run pipeline.yaml --until-end --drain {flags}")).stderr;
        let notices =
            log.matches("reading with librdkafka, which is slower, because the property `client.rack` is set");
        assert_eq!(notices.count(), usize::from(properties.contains("rack")), "{log}");
        assert_same_rows(project.rows("copied.jsonl"), Vec::from_iter((0..100).map(|n| json!({"n": n}))));
    }
}

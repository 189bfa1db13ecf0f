//! Avro, Protobuf and JSON with schemas, on bytes that confluent-kafka for Python writes and reads.

mod registry;

use rdkafka::Message;
use serde_json::{Value, json};

use crate::support::{Outcome, Project, Record, Topic, assert_contains, checkout, column, pick};
use registry::{PASSWORD, Registry};

const LARGE: i64 = 123_456_789_012_345_678;
const NOON: &str = "2024-03-01T12:00:00.250Z";
const ORDER: &str = "{n: integer, at: time, city: {type: text, path: place.city}, size: text, tags: json, blob: bytes, \
                     price: text, day: {type: time, optional: true}}";
const RUN: &str = "run pipeline.yaml --until-end";

struct Fixture {
    project: Project,
    registry: Registry,
    topic: Topic,
}

impl Fixture {
    fn new() -> Self {
        Self { project: Project::empty().with_kafka(), registry: Registry::start(), topic: Topic::new(1) }
    }

    fn manifest(&self, keys: &str, sink: &str) {
        self.project.manifest(&format!(
            "
            params: {{registry: '{}'}}
            kafka:
              schema_registry: ${{registry}}
            sources:
              orders: {{kafka: {{topic: {}}}, max_rejected: 1, {keys}}}
            sinks:
              all: {{from: orders, {sink}}}
            rejected: {{file: rejected.jsonl}}
            ",
            self.registry.url(),
            self.topic
        ));
    }

    fn reading(&self, keys: &str) {
        self.manifest(keys, "file: all.jsonl");
    }

    fn client(&self, action: &str, topic: &Topic) -> Outcome {
        self.project.write("client.py", std::fs::read(checkout().join("tests/e2e/schemas/client.py")).unwrap());
        let arguments = format!("client.py {action} {} {topic}", self.registry.url());
        self.project.program(".", "python3", &arguments).exits_with(0)
    }

    fn send(&self, values: impl IntoIterator<Item = Option<Vec<u8>>>) {
        self.topic.send(values.into_iter().map(|value| Record { value, ..Record::default() }));
    }

    fn assert_orders(&self, last_price: Option<&str>) {
        let empty = |price| json!([0, null, null, "SMALL", [], null, price]);
        assert_eq!(
            pick(&self.project.rows("all.jsonl"), &["n", "at", "city", "size", "tags", "blob", "price"]),
            json!([[LARGE, NOON, "Zürich", "BIG", [1, -2], "/wA=", null], empty(None), empty(last_price)])
        );
    }
}

#[test]
#[ignore = "needs Kafka and Python's confluent-kafka"]
fn avro_evolves_in_mid_topic_and_bad_values_are_kept() {
    let fixture = Fixture::new();
    fixture.client("avro", &fixture.topic);
    fixture.send([Some(b"\0\0\0\0\x02\x02".into()), Some(b"\0\0\0\0\x63".into()), Some(b"{}".into()), None]);
    fixture.reading(&format!("format: avro, fields: {ORDER}"));
    fixture.project.run(RUN);
    fixture.assert_orders(Some("-12345678901234567890.05"));
    assert_eq!(fixture.project.rows("all.jsonl")[2]["day"], "2024-03-01T00:00:00Z");
    let rejected = fixture.project.rows("rejected.jsonl");
    assert_eq!(column(&rejected, "value"), json!(["\0\0\0\0\x02\x02", "\0\0\0\0\x63", "{}"]));
    for (row, reason) in rejected.iter().zip(["schema 2: the value ends too soon", "Schema not found", "5-byte prefix"])
    {
        assert_contains(row["reason"].as_str().unwrap(), reason);
    }
    let shown = fixture.project.run("tail pipeline.yaml --until-end").stdout;
    assert_eq!(shown.lines().next().unwrap().parse::<Value>().unwrap()["place"], json!({"city": "Zürich"}));
    fixture.project.command("produce pipeline.yaml all.jsonl").exits_with(2).says("does not write Avro");
}

#[test]
#[ignore = "needs Kafka and Python's confluent-kafka"]
fn protobuf_evolves_in_mid_topic() {
    let fixture = Fixture::new();
    fixture.client("protobuf", &fixture.topic);
    fixture.reading(&format!("format: protobuf, fields: {ORDER}"));
    fixture.project.run(RUN);
    fixture.assert_orders(Some("-2.5"));
}

#[test]
#[ignore = "needs Kafka and Python's confluent-kafka"]
fn protobuf_is_read_by_a_schema_file() {
    let (fixture, framed) = (Fixture::new(), Topic::new(1));
    fixture.client("protobuf", &framed);
    // After the prefix, two bytes say which message it is.
    fixture.send(framed.read().iter().map(|record| Some(record.payload().unwrap()[7..].into())));
    fixture.project.write("place.proto", "syntax = 'proto3'; package shop; message Place { string city = 1; }");
    fixture.project.write(
        "order.proto",
        "syntax = 'proto3'; package shop; import 'place.proto'; import 'google/protobuf/timestamp.proto';
         enum Size { SMALL = 0; BIG = 1; }
         message Other {}
         message Order { int64 n = 1; google.protobuf.Timestamp at = 2; Place place = 3; Size size = 4;
                         repeated sint32 tags = 5; bytes blob = 6; optional double price = 7; }",
    );
    fixture.reading(&format!("format: protobuf, schema: order.proto, fields: {ORDER}"));
    fixture.project.command(RUN).exits_with(2).says("`Other`, `Order`; say which with `message`");
    fixture.reading(&format!("format: protobuf, schema: order.proto, message: Order, fields: {ORDER}"));
    fixture.project.run(RUN);
    fixture.assert_orders(Some("-2.5"));
}

#[test]
#[ignore = "needs Kafka"]
fn a_registry_may_give_protobuf_as_text() {
    let fixture = Fixture::new();
    let import = json!([{"name": "shop/n.proto", "subject": "shop/n.proto", "version": 1}]);
    let outer = "syntax = 'proto3'; import 'shop/n.proto'; message Outer { N inner = 1; }";
    fixture.registry.add(json!({"schemaType": "PROTOBUF", "schema": "syntax = 'proto3'; message N { int32 n = 1; }"}));
    fixture.registry.add(json!({"schemaType": "PROTOBUF", "schema": outer, "references": import}));
    fixture.send([Some(vec![0, 0, 0, 0, 2, 0, 0x0a, 2, 8, 7])]);
    fixture.reading("format: protobuf, fields: {n: {type: integer, path: inner.n}}");
    fixture.project.run(RUN);
    assert_eq!(fixture.project.rows("all.jsonl"), [json!({"n": 7})]);
}

#[test]
#[ignore = "needs Kafka"]
fn avro_is_read_by_a_schema_file_and_a_rejected_value_is_as_it_came() {
    let fixture = Fixture::new();
    fixture.send([Some(b"\x0442".into()), Some(b"\x02x".into()), Some(b"\0\0\0\0\x01\x027".into())]);
    fixture.project.write("n.avsc", r#"{"type": "record", "name": "N", "fields": [{"name": "n", "type": "string"}]}"#);
    fixture.reading("format: avro, schema: n.avsc, fields: {n: integer}");
    fixture.project.run(RUN);
    assert_eq!(fixture.project.rows("all.jsonl"), [json!({"n": 42})]);
    let rejected = fixture.project.rows("rejected.jsonl");
    assert_eq!(rejected[0]["value"], "\x02x");
    assert_contains(rejected[1]["reason"].as_str().unwrap(), "give `kafka.schema_registry` in place of `schema`");
}

#[test]
#[ignore = "needs Kafka and Python's confluent-kafka"]
fn json_needs_no_registry_and_avro_in_its_place_names_the_setting() {
    let fixture = Fixture::new();
    fixture.client("avro", &fixture.topic);
    fixture.client("json", &fixture.topic);
    fixture.reading("format: avro, fields: {n: integer}");
    fixture.project.run(&format!("{RUN} --output mixed"));
    assert_eq!(column(&fixture.project.rows("mixed/all.jsonl"), "n"), json!([LARGE, 0, 0, LARGE]));
    fixture.reading("fields: {n: integer}");
    fixture.project.run(&format!("{RUN} --set registry=")).says("for Avro or Protobuf, give the source that `format`");
    assert_eq!(fixture.project.rows("all.jsonl"), [json!({"n": LARGE})]);
}

#[test]
#[ignore = "needs Kafka and Python's confluent-kafka"]
fn an_outage_of_the_registry_is_waited_out_even_over_a_restart() {
    let fixture = Fixture::new();
    fixture.client("avro", &fixture.topic);
    fixture.reading(&format!("format: avro, fields: {ORDER}"));
    let wrong = format!("{RUN} --set registry={}", fixture.registry.url().replace("user", "other"));
    assert!(
        !fixture.project.command(&wrong).exits_with(1).says("check the user and password").stderr.contains(PASSWORD)
    );

    fixture.registry.fail_with(Some(0));
    let run = fixture.project.command("run pipeline.yaml").spawn();
    let status = fixture.project.wait_for_status("trouble", |status| status["source"]["trouble"].is_string());
    assert_eq!(status["source"]["partitions"][0]["offset"], 0);
    run.signal(libc::SIGINT);
    let stopped = run.exits_with(0);
    assert!(!format!("{status} {}", stopped.says("cannot reach the schema registry").stderr).contains(PASSWORD));

    fixture.registry.fail_with(Some(503));
    let run = fixture.project.command(RUN).spawn();
    run.wait_for("waiting for it");
    fixture.registry.fail_with(None);
    run.exits_with(0).says("answers again");
    fixture.assert_orders(Some("-12345678901234567890.05"));
}

#[test]
#[ignore = "needs Kafka and Python's confluent-kafka"]
fn a_sink_writes_avro_that_another_client_reads() {
    let (fixture, out) = (Fixture::new(), Topic::new(1));
    let full = json!({"n": -LARGE, "at": NOON, "city": "Zürich", "x": 0.5, "ok": true, "blob": "/wA=", "tags": [1]});
    fixture.topic.send([Record::to(0, &full), Record::to(0, "{}")]);
    let fields = "fields: {n: integer, at: time, city: text, x: float, ok: boolean, blob: bytes, tags: json}";
    fixture.manifest(fields, &format!("kafka: {{topic: {out}, format: avro}}"));
    fixture.registry.fail_with(Some(409));
    fixture.project.command(RUN).exits_with(1).says("409 Conflict: out of order");
    fixture.registry.fail_with(None);
    fixture.project.run(RUN);
    let rows = fixture.client("read", &out).rows();
    assert_eq!(
        pick(&rows, &["n", "at", "city", "x", "ok", "blob", "tags"]),
        json!([
            [-LARGE, "2024-03-01 12:00:00.250000+00:00", "Zürich", 0.5, true, r"b'\xff\x00'", "[1]"],
            [null, null, null, null, null, null, null]
        ])
    );
    assert_eq!(fixture.project.run("tail pipeline.yaml all --until-end").rows()[0]["at"], NOON);
}

#[test]
#[ignore = "needs Kafka and Python's confluent-kafka"]
fn a_decimal_goes_from_avro_to_avro_with_every_digit() {
    let (fixture, out) = (Fixture::new(), Topic::new(1));
    fixture.client("avro", &fixture.topic);
    let sink = format!("kafka: {{topic: {out}, format: avro}}");
    fixture.manifest("format: avro, fields: {price: {type: decimal, scale: 3}}", &sink);
    fixture.project.run(RUN);
    assert_eq!(column(&fixture.client("read", &out).rows(), "price"), json!([null, null, "-12345678901234567890.050"]));
}

#[test]
#[ignore = "needs Kafka"]
fn protobuf_has_a_decimal_in_text_or_in_a_well_known_message() {
    let fixture = Fixture::new();
    fixture.project.write(
        "sale.proto",
        "syntax = 'proto3';
         message Money { string currency_code = 1; int64 units = 2; int32 nanos = 3; }
         message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }
         message Sale { string text = 1; Money money = 2; Decimal unscaled = 3; }",
    );
    let text = b"\x0a\x0519.99".as_slice();
    let money = b"\x12\x08\x10\x13\x18\x80\xe7\x88\xd8\x03";
    let unscaled = b"\x1a\x06\x0a\x02\x07\xcf\x18\x02";
    fixture.send([Some([text, money, unscaled].concat())]);
    let fields = ["text", "money", "unscaled"].map(|name| format!("{name}: {{type: decimal, scale: 2}}")).join(", ");
    fixture.reading(&format!("format: protobuf, schema: sale.proto, message: Sale, fields: {{{fields}}}"));
    fixture.project.run(RUN);
    assert_eq!(fixture.project.read("all.jsonl"), "{\"text\":19.99,\"money\":19.99,\"unscaled\":19.99}\n");
}

#[test]
fn settings_that_do_not_fit_are_refused() {
    let project = Project::empty();
    project.write("bad.avsc", r#"{"type": "recrod"}"#);
    let avro = "kafka: {topic: b, format: avro}";
    for (registry, keys, sink, message) in [
        ("", "format: avro,", "console: ", "needs `kafka.schema_registry`, or a `schema` file"),
        ("", "schema: bad.avsc,", "console: ", "`schema` needs `format: avro`"),
        ("", "format: avro, schema: bad.avsc,", "console: ", "cannot use bad.avsc"),
        ("", "", avro, "this format needs `kafka.schema_registry`"),
        ("http://localhost", "", avro, "rename the column `a-b`"),
        ("user:hunter2@localhost", "", avro, "must be one URL"),
    ] {
        project.manifest(&format!(
            "
            kafka: {{schema_registry: '{registry}'}}
            sources:
              orders: {{kafka: {{topic: a}}, {keys} fields: {{a-b: text}}}}
            sinks:
              all:
                from: orders
                {sink}
            "
        ));
        assert!(!project.command("check pipeline.yaml").exits_with(2).says(message).stderr.contains(PASSWORD));
    }
}

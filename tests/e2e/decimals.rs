//! Decimals, from a record to each kind of sink. Rows are compared as text, since a JSON parser would round them.

use rdkafka::Message;
use serde_json::json;

use crate::support::{Project, Table, Topic, column};

const WIDEST: &str = "-999999999999999999999999999999999999.99";

/// `steps` is the inside of a map, and the sink reads `last`.
fn selling(project: Project, prices: &[&str], steps: &str, sink: &str) -> Project {
    project.write("in.jsonl", prices.iter().map(|price| format!("{{\"price\": {price}}}\n")).collect::<String>());
    project.manifest(&format!(
        "
        sources:
          sales:
            file: in.jsonl
            max_rejected: 1
            fields: {{price: {{type: decimal, scale: 2}}}}
        steps: {{{steps}}}
        sinks:
          all: {{from: last, {sink}}}
        "
    ));
    project
}

const COPY: &str = "last: {from: sales, transform: {plugin: select}}";

#[test]
fn json_has_exactly_the_scales_digits() {
    let project =
        selling(Project::empty(), &["5", "\"1.5\"", "1.999e1", "-0.0", WIDEST, "1e36", "0.001"], COPY, "console: ");
    let run = project.run("run pipeline.yaml");
    let expected: String =
        ["5.00", "1.50", "19.99", "0.00", WIDEST].map(|price| format!("{{\"price\":{price}}}\n")).concat();
    assert_eq!(run.says("rejected 2").stdout, expected);
}

#[test]
fn a_sum_is_exact_in_sql_and_in_a_rust_plugin() {
    let plugins = [
        "plugin: aggregate, settings: {columns: {revenue: sum(price) filter (where price >= 0.10)}}",
        "plugin: plugins/compiled/test-money.wasm, settings: {least: 0.10}",
    ];
    for plugin in plugins {
        let steps = format!("last: {{from: sales, window: {{size: all, {plugin}}}}}");
        let project = selling(Project::new(), &["19.99", "5.01", "null", "0.09", "4.35", "1e20"], &steps, "console: ");
        assert_eq!(project.run("run pipeline.yaml").stdout, "{\"revenue\":100000000000000000029.35}\n");
    }
}

#[test]
fn equal_amounts_are_one_key() {
    let steps =
        "last: {from: sales, window: {size: all, key: [price], plugin: aggregate, settings: {columns: {n: count}}}}";
    let project = selling(Project::empty(), &["1.5", "1.50", "\"15e-1\""], steps, "console: ");
    assert_eq!(project.run("run pipeline.yaml").stdout, "{\"price\":1.50,\"n\":3}\n");
}

#[test]
fn sqlite_holds_the_digits_as_text() {
    let project = Project::empty();
    let table = Table::in_sqlite(project.path("shop.sqlite"));
    let sink = format!("sql: {{database: shop.sqlite, table: {table}}}");
    let project = selling(project, &["1.5", WIDEST], COPY, &sink);
    project.run("run pipeline.yaml --yes");
    assert_eq!(column(&table.rows(), "price"), json!(["1.50", WIDEST]));
}

#[test]
#[ignore = "needs Kafka and PostgreSQL"]
fn postgres_and_a_topic_get_every_digit() {
    let prices = ["1.50", "0.00", "0.05", "10000.00", WIDEST];
    let table = Table::in_postgres();
    let sink = format!("key: [price], sql: {{database: '{}', table: {table}}}", table.database);
    selling(Project::empty(), &prices, COPY, &sink).run("run pipeline.yaml --yes");
    let query = format!("SELECT price::text, pg_typeof(price)::text FROM {table} ORDER BY {table}.price");
    let rows = table.client().query(&query, &[]).unwrap();
    assert_eq!(
        Vec::from_iter(rows.iter().map(|row| row.get::<_, &str>(0))),
        [WIDEST, "0.00", "0.05", "1.50", "10000.00"]
    );
    assert_eq!(rows[0].get::<_, &str>(1), "numeric");

    let topic = Topic::new(1);
    let project = selling(Project::empty().with_kafka(), &[WIDEST], COPY, &format!("kafka: {{topic: {topic}}}"));
    project.run("run pipeline.yaml --yes");
    assert_eq!(topic.read()[0].payload().unwrap(), format!("{{\"price\":{WIDEST}}}").as_bytes());
}

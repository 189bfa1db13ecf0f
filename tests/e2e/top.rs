//! The `top` step. The simulation compares its results with a model; these tests cover what a user sees around them.

use serde_json::{Value, json};

use crate::support::{Project, Record, Table, Topic, assert_same_rows, pick};

fn sale(sku: &str, price: Option<i64>, minute: i64) -> Value {
    let time = jiff::Timestamp::from_second(1_704_067_200 + 60 * minute).unwrap();
    json!({"sku": sku, "price": price, "qty": 2, "t": time.to_string()})
}

fn write_steps(project: &Project, topic: &str, steps: &str, sink: &str) {
    project.manifest(&format!(
        "
        sources:
          sales:
            kafka: {{topic: {topic}}}
            fields: {{sku: text, price: integer, qty: integer, t: time}}
            time: {{field: t, delay: 0s}}
        steps: {{{steps}}}
        sinks:
          out: {{from: best, {sink}}}"
    ));
}

fn write_top(project: &Project, keys: &str) {
    write_steps(project, "sales", &format!("best: {{from: sales, top: {{{keys}}}}}"), "console: {}");
}

#[test]
fn the_order_is_that_of_sql() {
    let project = Project::new();
    let prices = [("c", Some(5)), ("n", None), ("b", Some(7)), ("aa", Some(5)), ("d", Some(1))];
    project.write_records("in.jsonl", prices.map(|(sku, price)| sale(sku, price, 0)));
    for (keys, expected) in [
        ("n: 2, by: price desc", json!([["b", 1], ["aa", 2]])),
        ("n: 2, by: 'price desc, sku desc'", json!([["b", 1], ["c", 2]])),
        ("n: 2, by: price desc, ties: true", json!([["b", 1], ["aa", 2], ["c", 2]])),
        ("n: 2, by: price nulls first", json!([["n", 1], ["d", 2]])),
        ("n: 9, by: -price * qty, ties: true", json!([["b", 1], ["aa", 2], ["c", 2], ["d", 4], ["n", 5]])),
    ] {
        write_top(&project, &format!("{keys}, size: 1h, rank: place"));
        let rows = project.run("run pipeline.yaml --input in.jsonl").rows();
        assert_eq!(pick(&rows, &["sku", "place"]), expected, "{keys}");
        assert_eq!(rows[0]["window_end"], "2024-01-01T01:00:00Z");
    }
}

#[test]
fn a_row_whose_place_cannot_be_computed_is_rejected() {
    let project = Project::new();
    project.write_records("in.jsonl", [sale("a", Some(1), 0), sale("huge", Some(i64::MAX), 0), sale("b", Some(2), 0)]);
    write_top(&project, "n: 1, by: price * qty desc, size: all");
    project.run("run pipeline.yaml --input in.jsonl --output out");
    assert_eq!(pick(&project.rows("out/out.jsonl"), &["sku"]), json!([["b"]]));
    assert_eq!(pick(&project.rows("out/rejected.jsonl"), &["step", "offset"]), json!([["best", 2]]));
}

#[test]
fn a_mistake_in_a_top_is_named() {
    let project = Project::new();
    for (keys, message) in [
        ("n: 0, by: price, size: all", "expected a number from 1 to 100,000"),
        ("n: 1, by: pirce desc, size: all", "did you mean `price`?"),
        ("n: 1, by: price descending, size: all", "found `descending`"),
        ("n: 1, by: 1 desc, size: all", "this is the same for every row"),
        ("n: 1, by: price", "not timed by a window, so give `size`"),
        ("n: 1, by: price, size: all, rank: sku", "two columns named `sku`"),
    ] {
        write_top(&project, keys);
        project.command("check pipeline.yaml").exits_with(2).says(message).says("pipeline.yaml:");
    }
}

#[test]
#[ignore = "needs Kafka"]
fn a_row_that_drops_out_is_deleted_from_the_table() {
    for flags in ["", "--cluster"] {
        let (project, sales) = (Project::new().with_kafka(), Topic::new(1));
        let table = Table::in_sqlite(project.path("best.sqlite"));
        let steps = "hourly: {from: sales, window: {size: 1h, key: [sku], plugin: aggregate, settings: {columns: \
                     {revenue: sum(price)}}}}, best: {from: hourly, top: {n: 2, by: revenue desc, rank: place}}";
        let sink = format!("mode: update, sql: {{database: best.sqlite, table: {table}}}");
        write_steps(&project, &sales.to_string(), steps, &sink);
        let run_and_expect = |more_flags: &str, expected: Value| {
            project.run(&format!("run pipeline.yaml --until-end {flags} {more_flags}"));
            assert_same_rows(pick(&table.rows(), &["sku", "place", "final"]), expected);
        };
        sales.send([("a", 5), ("b", 3), ("c", 1)].map(|(sku, price)| Record::to(0, sale(sku, Some(price), 0))));
        run_and_expect("", json!([["a", 1, 0], ["b", 2, 0]]));
        sales.send([Record::to(0, sale("c", Some(9), 1))]);
        run_and_expect("", json!([["c", 1, 0], ["a", 2, 0]]));
        run_and_expect("--drain", json!([["c", 1, 1], ["a", 2, 1]]));
    }
}

#[test]
#[ignore = "needs Kafka"]
fn a_top_that_holds_rows_cannot_change_its_size() {
    let (project, sales) = (Project::new().with_kafka(), Topic::new(1));
    let write = |n: u32| {
        let steps = format!("best: {{from: sales, top: {{n: {n}, by: price desc, size: all}}}}");
        write_steps(&project, &sales.to_string(), &steps, "console: {}");
    };
    sales.send([Record::to(0, sale("a", Some(5), 0))]);
    write(2);
    project.run("run pipeline.yaml --until-end");
    write(3);
    project.command("run pipeline.yaml --until-end").exits_with(2).says("step `best`").says("--reset-step");
}

//! manifests/orders.yaml: on its sample, and on Kafka through kills, alone and as a cluster.

use std::collections::HashMap;

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use crate::support::{Project, Running, Topic, assert_contains, assert_same_rows, checkout};

const MANIFEST: &str = "manifests/orders.yaml";
const ORDERS: i64 = 20_000;

fn time(record: &Value, field: &str) -> Timestamp {
    record[field].as_str().unwrap().parse().unwrap()
}

/// Compares the sinks' files in `output` with what a plain search finds in the records of `input`.
#[track_caller]
fn assert_results(project: &Project, input: &str, output: &str) {
    let payments = project.rows(&format!("{input}/payments.jsonl"));
    let payments: HashMap<_, _> = payments.iter().map(|payment| (&payment["order_id"], payment)).collect();
    let mut paid = Vec::new();
    let mut unpaid = Vec::new();
    let mut cents_by_product = HashMap::<_, i64>::new();
    for mut order in project.rows(&format!("{input}/orders.jsonl")) {
        let items = order.as_object_mut().unwrap().shift_remove("items").unwrap();
        for item in items.as_array().unwrap() {
            let cents = (item["price"].as_f64().unwrap() * 100.0).round() as i64 * item["qty"].as_i64().unwrap();
            *cents_by_product.entry(item["sku"].clone()).or_default() += cents;
        }
        let due = time(&order, "placed_at") + SignedDuration::from_mins(15);
        match payments.get(&order["id"]).filter(|payment| time(payment, "paid_at") <= due) {
            Some(payment) => {
                order["method"] = payment["method"].clone();
                order["paid_at"] = payment["paid_at"].clone();
                paid.push(order);
            }
            None => unpaid.push(order),
        }
    }
    assert!(!paid.is_empty() && !unpaid.is_empty());
    assert_same_rows(project.rows(&format!("{output}/paid.jsonl")), paid);
    assert_same_rows(project.rows(&format!("{output}/unpaid.jsonl")), unpaid);

    // All orders are of one day. The revenue is compared as text, which has each digit as it was written.
    let revenue = project.read(&format!("{output}/revenue.jsonl"));
    assert_eq!(revenue.lines().count(), cents_by_product.len());
    for (sku, cents) in cents_by_product {
        let line = revenue.lines().find(|line| line.contains(&sku.to_string())).unwrap();
        assert_contains(line, &format!("\"revenue\":{}.{:02},", cents / 100, cents % 100));
    }
}

#[test]
fn the_sample_runs_with_no_broker() {
    let project = Project::new();
    project.run(&format!("run {MANIFEST} --output out")).says("runs on the samples").says("late 0, rejected 0");
    assert_results(&project, "examples/orders", "out");
    project.run(&format!("test {MANIFEST}")).says("4 cases passed");
}

/// The pipeline under a name of its own, with files for sinks, and with both topics filled.
struct Shop {
    project: Project,
    /// The manifest, and its topics.
    pipeline: String,
    records: i64,
    _topics: [Topic; 2],
}

impl Shop {
    fn new() -> Self {
        let project = Project::new().with_kafka();
        let generator = checkout().join("examples/generate.py");
        let arguments = format!("-B {} orders --records {ORDERS} --out shop", generator.display());
        project.program(".", "python3", &arguments).exits_with(0);
        let manifest = project
            .read(MANIFEST)
            .replace("name: orders", &format!("name: {}\ncheckpoint_interval: 100ms", project.name))
            .replacen("console:", "file: ../out/paid.jsonl", 1)
            .replacen("console:", "file: ../out/unpaid.jsonl", 1)
            .replacen("console:", "file: ../out/revenue.jsonl", 1);
        project.write(MANIFEST, manifest);

        let topics = [Topic::uncreated(), Topic::uncreated()];
        let pipeline = format!("{MANIFEST} --set orders_topic={} --set payments_topic={}", topics[0], topics[1]);
        project.run(&format!("produce {pipeline} shop/orders.jsonl --source orders --partitions 3"));
        project.run(&format!("produce {pipeline} shop/payments.jsonl --source payments --partitions 2"));
        let records = ORDERS + project.rows("shop/payments.jsonl").len() as i64;
        Self { project, pipeline, records, _topics: topics }
    }

    fn start(&self, state: &str, flags: &str) -> Running {
        self.project.command(&format!("run {} --state {state} {flags}", self.pipeline)).spawn()
    }

    /// Waits until this share of all records, in percent, has been read.
    #[track_caller]
    fn wait_for_share(&self, state: &str, percent: i64) -> Value {
        let offsets = |status: &Value| -> i64 {
            let sources = status["sources"].as_array().into_iter().flatten();
            let partitions = sources.flat_map(|source| source["partitions"].as_array().unwrap());
            partitions.map(|partition| partition["offset"].as_i64().unwrap()).sum()
        };
        let arguments = format!("{} --state {state}", self.pipeline);
        self.project
            .wait_for_status_of(&arguments, "more is read", |status| offsets(status) * 100 >= self.records * percent)
    }
}

#[test]
#[ignore = "needs Kafka"]
fn one_process_is_exact_through_kills() {
    let shop = Shop::new();
    for (kills, workers) in (1..).zip([1, 3, 2, 4, 1]) {
        let run = shop.start("state", &format!("--rate 5000 --workers {workers}"));
        let status = shop.wait_for_share("state", 15 * kills);
        run.kill();
        let watermarks = [0, 1].map(|source| time(&status["sources"][source], "watermark"));
        let drift = watermarks[0].duration_since(watermarks[1]).abs();
        assert!(drift < SignedDuration::from_mins(15), "the sources are read in step, but are {drift} apart");
        assert_eq!(status["steps"][0]["inputs"], json!(["orders", "payments"]));
    }
    let rows_before_the_drain = shop.project.rows("out/unpaid.jsonl").len();
    assert!(rows_before_the_drain > 0, "the watermark releases unpaid orders");
    shop.start("state", "--until-end --drain").exits_with(0).says("late 0, rejected 0");
    assert_results(&shop.project, "shop", "out");
}

#[test]
#[ignore = "needs Kafka"]
fn a_cluster_is_exact_through_kills() {
    let shop = Shop::new();
    let slowly = "--cluster --rate 700";
    let steady = shop.start("a", slowly);
    for percent in [15, 35] {
        let victim = shop.start("b", slowly);
        victim.wait_for("took ");
        shop.wait_for_share("a", percent);
        victim.kill();
    }
    shop.wait_for_share("a", 50);
    steady.kill();
    for run in ["x", "y"].map(|state| shop.start(state, "--cluster --until-end --drain")) {
        run.exits_with(0).says("late 0, rejected 0");
    }
    assert_results(&shop.project, "shop", "out");
}

#[test]
#[ignore = "needs Kafka"]
fn a_cluster_takes_over_the_buffers_of_one_process() {
    let shop = Shop::new();
    let run = shop.start("a", "--rate 5000");
    shop.wait_for_share("a", 30);
    crate::support::stop(run);
    shop.start("a", "--cluster --until-end --drain").exits_with(0).says("whose state is now in Kafka");
    assert_results(&shop.project, "shop", "out");
}

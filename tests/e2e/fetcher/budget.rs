//! One memory budget for all partitions, which partitions that nobody reads cannot keep from the others.

use std::sync::Arc;

use streamhost_connectors::kafka::fetch::FetchBuffers;
use streamhost_connectors::kafka::{Consumer, Isolation};

use super::reading::{Reading, brokers_with};
use crate::support::{Record, Topic, brokers, wait_until};

#[test]
#[ignore = "needs Kafka"]
fn partitions_are_read_whole_and_in_any_order_within_a_budget_of_a_few_batches() {
    const PARTITIONS: i32 = 24;
    const RECORDS: i64 = 600;
    const BATCH_BYTES: usize = 100_000;
    const BUDGET_BYTES: usize = 4 * BATCH_BYTES;

    let topic = Topic::new(PARTITIONS);
    let value = |number: i64| format!("{number:0>1000}");
    let records =
        (0..PARTITIONS).flat_map(|partition| (0..RECORDS).map(move |number| Record::to(partition, value(number))));
    topic.send_using(&[("batch.size", &BATCH_BYTES.to_string()), ("linger.ms", "100")], records);
    let mut brokers = brokers_with(&brokers(), &[]);
    brokers.fetch_buffers = Arc::new(FetchBuffers::with_budget(BUDGET_BYTES));
    // Two consumers share the budget, as a cluster's sources and shuffles do.
    let consumers = [(); 2].map(|()| Consumer::new(&brokers, Isolation::ReadCommitted).unwrap());
    let start = |partition| Reading::start(&consumers[partition as usize % 2], &topic, partition, 0..i64::MAX);
    let mut readings: Vec<_> = (0..PARTITIONS).map(start).collect();

    // The first pass leaves each partition in the middle of a batch, with records queued.
    let mut peak_bytes = 0;
    for end in [150, RECORDS] {
        for reading in readings.iter_mut().rev() {
            wait_until("the partition is read", || {
                while reading.queue.next_offset() < end && reading.read(10) {
                    peak_bytes = peak_bytes.max(brokers.fetch_buffers.used_bytes());
                }
                reading.queue.next_offset() >= end
            });
        }
    }
    for reading in readings {
        let values = reading.messages.into_iter().map(|message| String::from_utf8(message.value.unwrap()).unwrap());
        assert!(values.eq((0..RECORDS).map(value)));
    }
    // Each of the two connections may add a batch and a cut one.
    assert!((BUDGET_BYTES / 2..BUDGET_BYTES + 4 * BATCH_BYTES).contains(&peak_bytes), "{peak_bytes} bytes were held");
}

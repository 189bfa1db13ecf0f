//! The two limits that benches/peers.py measures streamhost against.
//!
//! `bench read BROKERS TOPIC RECORDS` only reads a topic. With any other arguments this is
//! `streamhost` itself, but with the benchmark's plugins linked in and run outside the sandbox.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const PATIENCE: Duration = Duration::from_secs(30);

fn read(brokers: &str, topic: &str, records: u64) -> Result<()> {
    let consumer: BaseConsumer = ClientConfig::new()
        .set("bootstrap.servers", brokers)
        .set("group.id", "read-loop")
        .set("enable.auto.commit", "false")
        .set("enable.auto.offset.store", "false")
        // With librdkafka's defaults the queue outgrows the processor's caches, and the loop is slower.
        .set("queued.max.messages.kbytes", "2048")
        .set("fetch.queue.backoff.ms", "2")
        .create()?;
    let mut partitions = TopicPartitionList::new();
    for partition in
        consumer.fetch_metadata(Some(topic), PATIENCE)?.topics().iter().flat_map(|topic| topic.partitions())
    {
        partitions.add_partition_offset(topic, partition.id(), Offset::Beginning)?;
    }
    consumer.assign(&partitions)?;
    let mut bytes = 0;
    for read in 0..records {
        let record = consumer.poll(PATIENCE).ok_or_else(|| anyhow::anyhow!("{topic} has only {read} records"))??;
        bytes += record.payload().map_or(0, <[u8]>::len);
    }
    println!("{records} records, {bytes} bytes");
    Ok(())
}

fn main() -> Result<ExitCode> {
    match &std::env::args().collect::<Vec<_>>()[1..] {
        [command, brokers, topic, records] if command == "read" => {
            read(brokers, topic, records.parse()?).map(|()| ExitCode::SUCCESS)
        }
        _ => {
            streamhost::link_plugins_natively();
            Ok(streamhost::main())
        }
    }
}

//! The two limits that benches/peers.py measures streamhost against.
//!
//! `bench read BROKERS TOPIC RECORDS` only fetches a topic, checks its checksums and walks its records in place.
//! With any other arguments this is `streamhost` itself, but with the benchmark's plugins linked in and run outside the
//! sandbox.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use streamhost_connectors::kafka::consumer::{Assignment, Fetched};
use streamhost_connectors::kafka::{Brokers, Consumer, Isolation, TopicPartition};

#[global_allocator]
static ALLOCATOR: streamhost::Allocator = streamhost::Allocator;

const TIMEOUT: Duration = Duration::from_secs(30);
const RECORDS_PER_READ: usize = 4096;

fn read(hosts: &str, topic: &str, records: usize) -> Result<()> {
    let brokers = Brokers::new(hosts.into(), Default::default(), None);
    let partitions = brokers.offset_reader(Isolation::ReadCommitted)?.partition_count(topic)?;
    let consumer = Consumer::new(&brokers, Isolation::ReadCommitted)?;
    let (wake, woken) = crossbeam_channel::bounded(1);
    let assign = |partition| {
        let partition = TopicPartition::new(topic, partition);
        consumer.assign(Assignment {
            partition,
            offsets: 0..i64::MAX,
            last_read: None,
            wants_envelopes: false,
            wake: wake.clone(),
        })
    };
    let mut queues = (0..partitions.context("there is no such topic")?).map(assign).collect::<Result<Vec<_>>>()?;
    let mut read = 0;
    let mut bytes = 0;
    while read < records {
        woken.recv_timeout(TIMEOUT).with_context(|| format!("{topic} has only {read} records"))?;
        for queue in &mut queues {
            while let Some(fetched) = queue.read(RECORDS_PER_READ) {
                match fetched {
                    Fetched::Records(run) => {
                        read += run.records.len();
                        bytes += run
                            .records
                            .iter()
                            .flat_map(|record| &record.value)
                            .map(ExactSizeIterator::len)
                            .sum::<usize>();
                    }
                    Fetched::SkippedTo(_) | Fetched::End(_) => {}
                    Fetched::Error(error) => bail!(error),
                }
            }
        }
    }
    println!("{read} records, {bytes} bytes");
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

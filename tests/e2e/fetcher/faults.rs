//! Leaders that change, logs that are cut back, and a log that is too old for the fetcher.

use streamhost_connectors::kafka::consumer::FetchError;
use streamhost_connectors::kafka::{Consumer, Isolation};

use super::history::History;
use super::reading::{Comparison, Reading, WITH_LIBRDKAFKA, brokers_with};
use super::{compare_ranges, topic_for};
use crate::support::{Record, Servers, Topic, cut_log, is_in_sync, replace_log, wait_until};

#[test]
#[ignore = "starts three Kafka brokers"]
fn changes_of_leader_are_followed_alike() {
    let servers = Servers::start_kafka(&[("STREAMHOST_KAFKA_NODES", "3")]);
    wait_until("the brokers are up", || is_in_sync(&servers.brokers));
    let topic = topic_for(0, &servers.brokers, &[]);
    let mut history = History::new(3, &topic);
    let mut live = Comparison::new(&servers.brokers, &[], Isolation::ReadCommitted, 3).follow(&topic);
    for (node, ending) in [(1, "stop"), (2, "kill"), (3, "stop")] {
        history.write(10);
        history.end_transactions();
        servers.run(&format!("{ending} kafka-{node}"));
        (0..5).for_each(|_| history.write_plain());
        live.catch_up(&topic);
        servers.run(&format!("start kafka-{node}"));
        wait_until("the brokers are in sync", || is_in_sync(&servers.brokers));
    }
    for pair in &live.partitions {
        let [first, last] =
            [pair.ours.messages.first(), pair.ours.messages.last()].map(|each| each.unwrap().leader_epoch);
        assert!(last > first, "a partition kept its leader");
    }
    compare_ranges(3, &servers.brokers, &topic);
}

/// A message of format 1, which only a broker before Kafka 0.11 would write.
fn old_message(offset: i64, value: &str) -> Vec<u8> {
    let (magic, attributes, timestamp, no_key) = (1u8, 0u8, 1_500_000_000_000i64, -1i32);
    let length = value.len() as i32;
    let body = [
        &[magic, attributes][..],
        &timestamp.to_be_bytes(),
        &no_key.to_be_bytes(),
        &length.to_be_bytes(),
        value.as_bytes(),
    ];
    let body = body.concat();
    let mut checksum = flate2::Crc::new();
    checksum.update(&body);
    [&offset.to_be_bytes()[..], &(body.len() as i32 + 4).to_be_bytes(), &checksum.sum().to_be_bytes(), &body].concat()
}

#[test]
#[ignore = "starts a Kafka"]
fn truncation_is_noticed_alike_and_an_old_log_is_left_to_librdkafka() {
    let servers = Servers::start_kafka(&[]);
    let consumer =
        |properties| Consumer::new(&brokers_with(&servers.brokers, properties), Isolation::ReadCommitted).unwrap();
    let consumers = [consumer(&[]), consumer(&[WITH_LIBRDKAFKA])];
    let send = |topic: &Topic, numbers: std::ops::Range<i64>| topic.send(numbers.map(|number| Record::to(0, number)));
    let [cut, intact, old] = [(); 3].map(|()| Topic::on(&servers.brokers, 1));
    let mut readings = [&cut, &intact].map(|topic| {
        send(topic, 0..100);
        send(topic, 100..200);
        let mut readings = consumers.each_ref().map(|consumer| Reading::start(consumer, topic, 0, 0..i64::MAX));
        readings.iter_mut().for_each(|reading| reading.read_to(200, 1_000));
        readings
    });

    servers.run("stop kafka");
    cut_log(&servers, &cut, |batches| batches.iter().find(|batch| batch.first_offset == 100).unwrap());
    replace_log(&servers, &old, &[old_message(0, "0"), old_message(1, "1")].concat());
    servers.run("start kafka");
    send(&cut, 1_000..1_300);
    send(&intact, 200..300);
    send(&old, 2..4);

    let [of_cut, of_intact] = &mut readings;
    for reading in of_cut {
        reading.read_to(300, 1_000);
        assert_eq!((&reading.failure, reading.messages.len()), (&Some(FetchError::OffsetGone), 200));
    }
    for reading in of_intact {
        reading.read_to(300, 1_000);
        assert_eq!((&reading.failure, reading.messages.len()), (&None, 300));
    }

    let mut reading = Reading::start(&consumers[0], &old, 0, 0..i64::MAX);
    reading.read_to(4, 1_000);
    assert_eq!(Vec::from_iter(reading.messages.iter().map(|message| message.value.clone().unwrap())).concat(), b"0123");
    assert!(reading.queue.uses_librdkafka());
}

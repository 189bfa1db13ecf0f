//! What the fetcher makes of responses that a healthy Kafka does not send. tests/e2e/fetcher has the real brokers.

use std::ops::Range;

use indexmap::IndexMap;

use super::FetchSettings;
use super::testing::*;
use crate::kafka::consumer::FetchError;
use crate::kafka::protocol::Address;
use crate::kafka::protocol::record_batch::HEADER_BYTES;
use crate::kafka::{Brokers, Isolation};

const ALL: Range<i64> = 0..i64::MAX;

fn numbered(offsets: Range<i64>, packing: Packing) -> Vec<u8> {
    batch(&Vec::from_iter(offsets.map(|offset| record(offset, offset.to_string().as_bytes()))), packing).unwrap()
}

fn offsets_of(delivered: &Delivered) -> Vec<i64> {
    delivered.messages.iter().map(|message| message.offset).collect()
}

#[test]
fn every_packing_is_read_from_any_offset_in_any_version() {
    let log = (0..).zip(Packing::ALL).flat_map(|(index, packing)| numbered(50 * index..50 * (index + 1), packing));
    let log = partition(log.collect(), 300);
    for (version, offsets, max_records) in [(4, 0..300, 1_000), (11, 17..251, 7), (12, 50..100, 1), (13, 299..300, 3)] {
        let parsed = parse_frame(&response_frame(log.clone(), version).unwrap(), version).unwrap();
        let delivered = deliver(&parsed[0], offsets.clone(), max_records);
        assert_eq!(delivered.error, None);
        assert_eq!(offsets_of(&delivered), Vec::from_iter(offsets));
        for message in delivered.messages {
            assert_eq!(message.value, Some(message.offset.to_string().into()));
            assert_eq!(message.timestamp_millis, Some(1_000 + message.offset));
            assert_eq!(message.headers[0].name, "name");
        }
    }
}

#[test]
fn a_cut_batch_is_left_for_the_next_fetch() {
    let (whole, last) = (numbered(0..3, Packing::Plain), numbered(3..6, Packing::Plain));
    for length in 0..last.len() {
        let delivered = deliver(&partition([&whole, &last[..length]].concat(), 6), ALL, 10);
        assert_eq!((offsets_of(&delivered), delivered.next_offset, delivered.error), (vec![0, 1, 2], 3, None));
    }
}

#[test]
fn a_cut_frame_is_an_error() {
    let frame = response_frame(partition(numbered(0..3, Packing::Plain), 3), 12).unwrap();
    for length in 0..frame.len() {
        assert_eq!(parse_frame(&frame[..length], 12).unwrap_err().to_string(), "the broker closed the connection");
    }
}

#[test]
fn aborted_transactions_are_hidden_whatever_their_order_in_the_list() {
    let records = [
        transactional_record(0, 7),
        transactional_record(1, 8),
        marker(2, 7, false),
        transactional_record(3, 7),
        record(4, b""),
        marker(5, 7, true),
        transactional_record(6, 7),
        marker(7, 8, false),
        marker(8, 7, false),
        // Past the last stable offset.
        transactional_record(9, 8),
    ];
    let log: Vec<_> = records.into_iter().flat_map(|record| batch(&[record], Packing::Plain).unwrap()).collect();
    let list = vec![aborted(7, 6), aborted(7, 0), aborted(8, 1)];
    let delivered = deliver(&partition(log, 9).with_aborted_transactions(Some(list)), ALL, 10);
    assert_eq!((offsets_of(&delivered), delivered.next_offset), (vec![3, 4], 9));
}

#[test]
fn reading_stops_at_a_damaged_batch_after_the_records_before_it() {
    for packing in Packing::ALL {
        for has_right_checksum in [false, true] {
            let mut damaged = numbered(3..6, packing);
            damaged[HEADER_BYTES..].fill(0xff);
            if has_right_checksum {
                repair_checksums(&mut damaged);
            }
            let log = [numbered(0..3, packing), damaged, numbered(6..9, packing)].concat();
            let delivered = deliver(&partition(log, 9), ALL, 10);
            assert_eq!((offsets_of(&delivered), delivered.next_offset), (vec![0, 1, 2], 3), "{packing:?}");
            assert!(matches!(delivered.error, Some(FetchError::BadBatch { offset: 3, .. })), "{delivered:?}");
        }
    }
}

#[test]
fn no_codec_expands_past_the_limit() {
    for packing in &Packing::ALL[1..] {
        let log = batch(&[record(0, &vec![0; MAX_BYTES])], *packing).unwrap();
        let error = deliver(&partition(log, 1), ALL, 10).error.unwrap();
        assert!(error.to_string().contains("expands past the limit"), "{packing:?}: {error}");
    }
}

fn settings(properties: &[(&str, &str)]) -> anyhow::Result<FetchSettings> {
    let properties: IndexMap<_, _> =
        properties.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
    FetchSettings::new(&Brokers::new("a:1, SSL://b,[::1]:3".into(), properties, None), Isolation::ReadCommitted)
}

#[test]
fn a_property_that_the_fetcher_does_not_know_is_named_without_its_value() {
    let known = settings(&[("linger.ms", "5"), ("acks", "1"), ("max.partition.fetch.bytes", "77")]).unwrap();
    assert_eq!(known.max_partition_bytes, 77);
    let address = |host: &str, port| Address { host: host.into(), port };
    assert_eq!(known.connection.bootstrap, [address("a", 1), address("b", 9092), address("::1", 3)]);
    let refusal = |properties| settings(properties).err().unwrap().to_string();
    assert_eq!(refusal(&[("client.rack", "secret")]), "the property `client.rack` is set");
    assert_eq!(refusal(&[("security.protocol", "SASL_PLAINTEXT")]), "the login is GSSAPI");
}

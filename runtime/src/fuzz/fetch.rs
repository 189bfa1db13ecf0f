//! The fuzz target for what a Kafka broker sends to the fetcher.
//!
//! The first byte picks the version of a response, or else says that the rest is one partition's record batches. Those
//! get right checksums, or the fuzzer would never reach the records.

use streamhost_connectors::kafka::fetch::testing::{
    Packing, aborted, batch, deliver, marker, parse_frame, parses_as_other_response, partition, record,
    repair_checksums, response_frame, transactional_record,
};

const BATCHES: u8 = 0xff;
const NEWEST_VERSION: u8 = 13;

pub fn run(bytes: &[u8]) -> bool {
    let Some((&kind, rest)) = bytes.split_first() else { return false };
    let partitions = if kind <= NEWEST_VERSION {
        parses_as_other_response(rest, kind.into());
        parse_frame(rest, kind.into()).unwrap_or_default()
    } else {
        let mut batches = rest.to_vec();
        repair_checksums(&mut batches);
        vec![partition(batches, i64::MAX).with_aborted_transactions(Some(vec![aborted(7, 3)]))]
    };
    let mut accepted = false;
    for partition in partitions {
        let at_once = deliver(&partition, 1..i64::MAX, usize::MAX);
        let one_by_one = deliver(&partition, 1..i64::MAX, 1);
        assert_eq!(at_once.messages, one_by_one.messages);
        assert!(at_once.messages.is_sorted_by(|earlier, later| earlier.offset < later.offset));
        assert!(at_once.messages.iter().all(|message| (1..at_once.next_offset).contains(&message.offset)));
        accepted |= at_once.error.is_none() && !at_once.messages.is_empty();
    }
    accepted
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for (packing, version) in Packing::ALL.into_iter().zip([4, 7, 9, 11, 12, NEWEST_VERSION]) {
        let batches = [
            batch(&[record(0, b"a"), record(1, b""), record(2, b"abababababababab")], packing),
            batch(&[transactional_record(3, 7)], packing),
            batch(&[marker(4, 7, false)], Packing::Plain),
            batch(&[record(5, b"b")], packing),
        ];
        let log = batches.map(Result::unwrap).concat();
        let data = partition(log.clone(), 6).with_aborted_transactions(Some(vec![aborted(7, 3)]));
        seeds.push([vec![version], response_frame(data, version.into()).unwrap()].concat());
        seeds.push([vec![BATCHES], log].concat());
    }
    seeds
}

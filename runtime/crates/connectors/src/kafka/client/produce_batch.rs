//! Queues many records of one topic in one call, which the rdkafka crate cannot do. That spares a lookup of the topic,
//! several locks and two readings of the clock for each record.

use std::ffi::CString;
use std::ptr;

use rdkafka::ClientContext;
use rdkafka::bindings as rd;
use rdkafka::client::Client;
use rdkafka::types::RDKafkaRespErr;

use super::KeyValue;

/// Leaves the choice of partition to the producer's partitioner.
const ANY_PARTITION: i32 = -1;

fn to_native(KeyValue { key, value }: &KeyValue<'_>) -> rd::rd_kafka_message_t {
    let start = |bytes: Option<&[u8]>| bytes.map_or(ptr::null_mut(), |bytes| bytes.as_ptr().cast_mut().cast());
    rd::rd_kafka_message_t {
        err: RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR,
        rkt: ptr::null_mut(),
        partition: ANY_PARTITION,
        payload: start(*value),
        len: value.map_or(0, <[u8]>::len),
        key: start(*key),
        key_len: key.map_or(0, <[u8]>::len),
        offset: 0,
        _private: ptr::null_mut(),
    }
}

/// Returns the indexes of the records that were not queued. Once the queue is full, those are all of the rest.
pub fn produce_batch<C: ClientContext>(
    client: &Client<C>,
    topic: &str,
    partition: Option<i32>,
    records: &[KeyValue<'_>],
) -> Vec<usize> {
    let partition = partition.unwrap_or(ANY_PARTITION);
    let all = || (0..records.len()).collect();
    let (Ok(name), Ok(count)) = (CString::new(topic), i32::try_from(records.len())) else { return all() };
    let mut messages: Vec<_> = records.iter().map(to_native).collect();
    // SAFETY: the client and the name are alive for the calls, and the topic's handle is destroyed once. librdkafka
    // copies each key, and with `F_COPY` each value, and writes only to `messages`, which has `count` elements.
    unsafe {
        let handle = rd::rd_kafka_topic_new(client.native_ptr(), name.as_ptr(), ptr::null_mut());
        if handle.is_null() {
            return all();
        }
        rd::rd_kafka_produce_batch(handle, partition, rd::RD_KAFKA_MSG_F_COPY, messages.as_mut_ptr(), count);
        rd::rd_kafka_topic_destroy(handle);
    }
    (0..messages.len()).filter(|index| messages[*index].err != RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR).collect()
}

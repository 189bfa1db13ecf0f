//! The parts of librdkafka that the rdkafka crate lacks: consuming a partition in batches, headers whose names are not
//! UTF-8, a flush that returns promptly, and topic ids.

use std::ffi::{CStr, CString, c_void};
use std::ptr::{self, NonNull};
use std::time::Duration;

use anyhow::{Context, Result};
use crossbeam_channel::Sender;
use rdkafka::ClientContext;
use rdkafka::bindings as rd;
use rdkafka::client::Client;
use rdkafka::error::RDKafkaErrorCode;
use rdkafka::types::RDKafkaRespErr;

use super::TIMEOUT;

const NO_ERROR: RDKafkaRespErr = RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR;

/// The fetch queue of one partition. It must be dropped before the client that it was split from.
pub struct NativeQueue {
    queue: NonNull<rd::rd_kafka_queue_t>,
    /// The buffer that [`Self::consume`] reuses for each batch.
    messages: Vec<*mut rd::rd_kafka_message_t>,
    /// Boxed, since librdkafka holds its address.
    _wake: Box<Sender<()>>,
}

// SAFETY: librdkafka's queues may be used from any thread, and `messages` is empty between calls.
unsafe impl Send for NativeQueue {}

/// One item from a partition's queue.
pub enum NativeItem<'a> {
    Record(NativeRecord<'a>),
    /// The consumer has reached the end of the partition, which is at this offset.
    End(i64),
    Error(NativeError),
}

/// An error that librdkafka reports for one partition.
pub struct NativeError {
    pub code: RDKafkaErrorCode,
    /// The offset of the record batch that caused the error, if one did.
    pub offset: i64,
    pub reason: String,
}

/// A record that is borrowed from librdkafka.
pub struct NativeRecord<'a>(&'a rd::rd_kafka_message_t);

/// Called by librdkafka when a queue stops being empty.
///
/// # Safety
/// `wake` must point to a live `Sender<()>`.
unsafe extern "C" fn on_queue_event(_: *mut rd::rd_kafka_t, wake: *mut c_void) {
    // SAFETY: this is the queue's boxed sender, which lives until the callback is switched off.
    let _ = unsafe { &*wake.cast::<Sender<()>>() }.try_send(());
}

/// # Safety
/// Unless it is null, `start` must point to `len` bytes that live for `'a`.
unsafe fn bytes<'a>(start: *const c_void, len: usize) -> Option<&'a [u8]> {
    if start.is_null() {
        return None;
    }
    // SAFETY: `start` is not null, so the caller guarantees that it points to `len` live bytes.
    Some(unsafe { std::slice::from_raw_parts(start.cast(), len) })
}

impl NativeQueue {
    /// Detaches a partition's queue from the client's main queue. `wake` is signalled when the queue stops being empty.
    ///
    /// Call this before assigning the partition, or its first records would go to the main queue.
    pub(super) fn split<C: ClientContext>(
        client: &Client<C>,
        topic: &str,
        partition: i32,
        wake: Sender<()>,
    ) -> Result<Self> {
        let name = CString::new(topic)?;
        let wake = Box::new(wake);
        // SAFETY: the client and the name are alive for the call.
        let queue = unsafe { rd::rd_kafka_queue_get_partition(client.native_ptr(), name.as_ptr(), partition) };
        let queue = NonNull::new(queue).with_context(|| format!("cannot open partition {partition} of {topic}"))?;
        // SAFETY: the queue is ours, and `drop` switches the callback off before `wake` is freed.
        unsafe {
            rd::rd_kafka_queue_forward(queue.as_ptr(), ptr::null_mut());
            rd::rd_kafka_queue_cb_event_enable(
                queue.as_ptr(),
                Some(on_queue_event),
                ptr::from_ref(&*wake).cast_mut().cast(),
            );
        }
        Ok(Self { queue, messages: Vec::new(), _wake: wake })
    }

    /// Visits up to `max_messages` queued items without blocking, and returns how many it visited.
    pub fn consume(&mut self, max_messages: usize, mut visit: impl FnMut(NativeItem<'_>)) -> usize {
        self.messages.resize(max_messages, ptr::null_mut());
        // SAFETY: the queue is ours, and `messages` has room for `max_messages` pointers.
        let count = unsafe {
            rd::rd_kafka_consume_batch_queue(self.queue.as_ptr(), 0, self.messages.as_mut_ptr(), max_messages)
        };
        let count = count.max(0).unsigned_abs();
        self.messages.truncate(count);
        for pointer in self.messages.drain(..) {
            // SAFETY: librdkafka gave us this message, and it lives until it is destroyed below.
            let message = unsafe { &*pointer };
            visit(match message.err {
                NO_ERROR => NativeItem::Record(NativeRecord(message)),
                RDKafkaRespErr::RD_KAFKA_RESP_ERR__PARTITION_EOF => NativeItem::End(message.offset),
                code => NativeItem::Error(NativeError {
                    code: code.into(),
                    offset: message.offset,
                    reason: String::from_utf8_lossy(NativeRecord(message).value().unwrap_or_default()).into(),
                }),
            });
            // SAFETY: the message is ours, and `visit` cannot have kept a borrow of it.
            unsafe { rd::rd_kafka_message_destroy(pointer) };
        }
        count
    }
}

impl Drop for NativeQueue {
    fn drop(&mut self) {
        // SAFETY: the queue is ours, and is not used again.
        unsafe {
            rd::rd_kafka_queue_cb_event_enable(self.queue.as_ptr(), None, ptr::null_mut());
            rd::rd_kafka_queue_destroy(self.queue.as_ptr());
        }
    }
}

impl<'a> NativeRecord<'a> {
    pub fn offset(&self) -> i64 {
        self.0.offset
    }

    pub fn value(&self) -> Option<&'a [u8]> {
        // SAFETY: the message owns its payload.
        unsafe { bytes(self.0.payload, self.0.len) }
    }

    pub fn key(&self) -> Option<&'a [u8]> {
        // SAFETY: the message owns its key.
        unsafe { bytes(self.0.key, self.0.key_len) }
    }

    pub fn timestamp_millis(&self) -> Option<i64> {
        // SAFETY: the message is alive, and the pointer for the timestamp's type may be null.
        let millis = unsafe { rd::rd_kafka_message_timestamp(self.0, ptr::null_mut()) };
        (millis != -1).then_some(millis)
    }

    /// The epoch of the leader that wrote the record, if the broker reports it.
    pub fn leader_epoch(&self) -> Option<i32> {
        // SAFETY: the message is alive.
        let epoch = unsafe { rd::rd_kafka_message_leader_epoch(self.0) };
        (epoch >= 0).then_some(epoch)
    }

    /// Each header's name and value.
    pub fn headers(&self) -> impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)> {
        let mut headers = ptr::null_mut();
        // SAFETY: the message is alive, and owns the headers.
        let has_headers = unsafe { rd::rd_kafka_message_headers(self.0, &raw mut headers) } == NO_ERROR;
        (0..).map_while(move |index| {
            if !has_headers {
                return None;
            }
            let mut name = ptr::null();
            let mut value = ptr::null();
            let mut len = 0;
            // SAFETY: `headers` is valid because the message has some. On success, `name` is NUL-terminated and
            // `value` is null or has `len` bytes, and the message owns both.
            unsafe {
                let code = rd::rd_kafka_header_get_all(headers, index, &raw mut name, &raw mut value, &raw mut len);
                if code != NO_ERROR {
                    return None;
                }
                Some((CStr::from_ptr(name).to_bytes(), bytes(value, len)))
            }
        })
    }
}

/// Sends a producer's queued records without lingering, and returns as soon as they are all acknowledged. The rdkafka
/// crate's own flush checks only at intervals.
pub(super) fn flush<C: ClientContext>(client: &Client<C>, timeout: Duration) {
    // SAFETY: the client is alive for the call.
    unsafe { rd::rd_kafka_flush(client.native_ptr(), timeout.as_millis() as i32) };
}

/// Returns a topic's id, which changes when the topic is deleted and recreated. Returns `None` if the broker did not
/// answer, or is too old to have topic ids.
pub fn topic_id<C: ClientContext>(client: &Client<C>, topic: &str) -> Option<String> {
    let name = CString::new(topic).ok()?;
    // SAFETY: every object is created here, used only while it lives, and destroyed once. The id is copied before the
    // event that owns it is destroyed.
    unsafe {
        let queue = rd::rd_kafka_queue_new(client.native_ptr());
        let topics = rd::rd_kafka_TopicCollection_of_topic_names([name.as_ptr()].as_mut_ptr(), 1);
        rd::rd_kafka_DescribeTopics(client.native_ptr(), topics, ptr::null(), queue);
        let event = rd::rd_kafka_queue_poll(queue, TIMEOUT.as_millis() as i32);
        let mut id = None;
        if !event.is_null() {
            let result = rd::rd_kafka_event_DescribeTopics_result(event);
            if !result.is_null() && rd::rd_kafka_event_error(event) == NO_ERROR {
                let mut count = 0;
                let described = rd::rd_kafka_DescribeTopics_result_topics(result, &raw mut count);
                if count == 1 {
                    let uuid = rd::rd_kafka_TopicDescription_topic_id(*described);
                    let high = rd::rd_kafka_Uuid_most_significant_bits(uuid);
                    let low = rd::rd_kafka_Uuid_least_significant_bits(uuid);
                    if high != 0 || low != 0 {
                        id = Some(format!("{high:016x}{low:016x}"));
                    }
                }
            }
            rd::rd_kafka_event_destroy(event);
        }
        rd::rd_kafka_TopicCollection_destroy(topics);
        rd::rd_kafka_queue_destroy(queue);
        id
    }
}

//! Reads a topic's config through librdkafka's C API, which works on any client. The rdkafka crate would need an admin
//! client, whose thread wakes ten times a second for as long as it lives.

use std::ffi::{CStr, CString};
use std::ptr;

use rdkafka::ClientContext;
use rdkafka::bindings as rd;
use rdkafka::client::Client;
use rdkafka::types::{RDKafkaAdminOp, RDKafkaResourceType};

use super::TIMEOUT;

/// Returns the value of one of a topic's configs, or `None` if the broker does not report it.
pub fn topic_config<C: ClientContext>(client: &Client<C>, topic: &str, name: &str) -> Option<String> {
    let topic = CString::new(topic).ok()?;
    let timeout_millis = 3 * TIMEOUT.as_millis() as i32;
    // SAFETY: every object is created here, used only while it lives, and destroyed once. An error's text is not asked
    // for, so its buffer may be null.
    unsafe {
        let mut request = rd::rd_kafka_ConfigResource_new(RDKafkaResourceType::RD_KAFKA_RESOURCE_TOPIC, topic.as_ptr());
        if request.is_null() {
            return None;
        }
        let options =
            rd::rd_kafka_AdminOptions_new(client.native_ptr(), RDKafkaAdminOp::RD_KAFKA_ADMIN_OP_DESCRIBECONFIGS);
        rd::rd_kafka_AdminOptions_set_request_timeout(options, timeout_millis, ptr::null_mut(), 0);
        let queue = rd::rd_kafka_queue_new(client.native_ptr());
        rd::rd_kafka_DescribeConfigs(client.native_ptr(), &raw mut request, 1, options, queue);
        let event = rd::rd_kafka_queue_poll(queue, 2 * timeout_millis);
        let mut value = None;
        if !event.is_null() {
            value = find_value(event, name);
            rd::rd_kafka_event_destroy(event);
        }
        rd::rd_kafka_queue_destroy(queue);
        rd::rd_kafka_AdminOptions_destroy(options);
        rd::rd_kafka_ConfigResource_destroy(request);
        value
    }
}

/// # Safety
/// `event` must be alive.
unsafe fn find_value(event: *mut rd::rd_kafka_event_t, name: &str) -> Option<String> {
    // SAFETY: the event owns all that is read here. Each array is read within the count that came with it, and each
    // string is NUL-terminated.
    unsafe {
        let result = rd::rd_kafka_event_DescribeConfigs_result(event);
        if result.is_null() {
            return None;
        }
        let mut count = 0;
        let resources = rd::rd_kafka_DescribeConfigs_result_resources(result, &raw mut count);
        if count != 1 {
            return None;
        }
        let entries = rd::rd_kafka_ConfigResource_configs(*resources, &raw mut count);
        let has_name =
            |entry: &*const _| CStr::from_ptr(rd::rd_kafka_ConfigEntry_name(*entry)).to_bytes() == name.as_bytes();
        let entry = (0..count).map(|index| *entries.add(index)).find(has_name)?;
        let value = rd::rd_kafka_ConfigEntry_value(entry);
        (!value.is_null()).then(|| CStr::from_ptr(value).to_string_lossy().into_owned())
    }
}

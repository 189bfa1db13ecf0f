//! Everything that talks to Kafka.
//!
//! `client` wraps librdkafka, and its types are exported from here. [`consumer`] reads partitions, for the most part with
//! the fetcher in [`fetch`]. The topic [`source`], the topic [`sink`] and the [`transaction`] protocol for exactly-once
//! writes are built on those. An exactly-once sink writes with the producer in `produce`. That and the fetcher
//! connect through `protocol`.

mod client;
pub mod consumer;
pub mod fetch;
mod produce;
mod protocol;
pub mod sink;
pub mod source;
pub mod transaction;

pub use client::{
    Admin, Brokers, GroupMember, Header, Isolation, KafkaReader, KeyValue, Message, OffsetCommitter, Outgoing,
    Producer, RebalanceListener, Revocation, TIMEOUT, TooLarge, TopicPartition, TopicSpec, Written, check_property,
};
pub use consumer::{Consumer, ReadDenied, Scanner, Tail, TailRecord, Visitor};

//! Kafka topics as a source.
//!
//! [`TopicsSource`] combines one `TopicSource` for each topic, and [`SourceWithSchemas`] wraps it if the values are Avro or
//! Protobuf. Partitions are assigned manually, and offsets come from the checkpoint, never from a consumer group.

mod group_offsets;
mod open_transactions;
mod partition_reader;
mod probe;
mod start_offsets;
mod topic;
mod topic_clients;
mod topic_source;
mod topics;
mod truncation;
mod with_schemas;

pub use probe::{Probe, ProbeOutcome, ProbeResult};
pub use topic::{SinglePartition, Start, Topic, TopicOptions};
pub use topic_clients::TopicClients;
pub use topics::TopicsSource;
pub use with_schemas::SourceWithSchemas;

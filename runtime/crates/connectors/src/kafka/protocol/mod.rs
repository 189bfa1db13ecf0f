//! Kafka's wire protocol, as far as the [fetcher](super::fetch) and the producer share it: connections with their TLS
//! and logins, and the format of record batches.

pub mod buffer_pool;
pub mod compression;
mod connection;
pub mod frame;
mod login;
mod minimum_rate;
pub mod record_batch;
mod settings;
mod tls;

pub use connection::{Address, Connection, UnsupportedVersion, check_code};
pub use settings::{ConnectionSettings, Properties};

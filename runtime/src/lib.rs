//! streamhost, a stream processor for Kafka whose users' code runs as WebAssembly plugins.
//!
//! This crate is the command's implementation and offers no other API. Plugins are written with
//! `streamhost-sdk`. ARCHITECTURE.md is a guide to the modules.

mod checkpoint;
mod cli;
mod cluster;
mod control;
mod data;
mod decode;
mod deliver;
mod engine;
#[cfg(any(test, feature = "fuzz"))]
#[doc(hidden)]
pub mod fuzz;
mod input;
mod kafka;
mod log;
mod manifest;
mod monitor;
mod plan;
mod plugin;
mod schema;
#[cfg(test)]
mod simulation;
mod sink;
mod source;
mod state;
mod step;
mod swap;
mod sync;
mod text;
mod time;
mod watch;

#[doc(hidden)]
pub use cli::main;
#[cfg(feature = "bench")]
#[doc(hidden)]
pub use plugin::link_plugins_natively;
// The SDK's conversions, which that borrows, look for this here.
#[cfg(feature = "bench")]
use streamhost_sdk::raw;

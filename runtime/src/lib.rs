//! streamhost, a stream processor for Kafka whose users' code runs as WebAssembly plugins.
//!
//! This crate is the command line and the HTTP server, and offers no other API. Plugins are written with
//! `streamhost-sdk`. ARCHITECTURE.md is a guide to the crates that do the work.

mod allocator;
mod cli;
mod control;
#[cfg(any(test, feature = "fuzz"))]
#[doc(hidden)]
pub mod fuzz;
mod log;

#[doc(hidden)]
pub use allocator::Allocator;
#[doc(hidden)]
pub use cli::main;
#[cfg(feature = "bench")]
#[doc(hidden)]
pub use streamhost_plugin::link_plugins_natively;

//! Runs users' WebAssembly, trusting nothing that it does or returns.
//!
//! [`Code`] is a compiled component, a [`Plugin`] is code with its settings, checked against the
//! columns on offer, and an [`Instance`] is one worker's running copy of a plugin.

mod blame;
mod cache;
mod code;
mod configure;
mod instance;
#[cfg(feature = "bench")]
mod native;
mod sandbox;
#[cfg(test)]
mod tests;
mod version;
mod voice;
mod wasi;
mod wire;

pub use blame::{Failure, Patience, Pause};
pub use code::{BUILT_IN, Code, Kind};
pub use configure::{Limits, Misfit, Plugin, Settings, StateFormat};
pub use instance::Instance;
#[cfg(feature = "bench")]
pub use native::link_plugins_natively;
pub use version::Version;
pub use wire::Output;
#[cfg(any(test, feature = "fuzz"))]
pub use wire::{guest, output_from_guest, partials_from_guest};

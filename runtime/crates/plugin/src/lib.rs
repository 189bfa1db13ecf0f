//! Runs users' WebAssembly plugins in a sandbox, and trusts nothing that they do or return.
//!
//! A plugin passes through three types. [`Code`] is a compiled component, or a [`BuiltIn`] plugin. A [`Plugin`] is code
//! with its settings, checked against the input columns of a step. An [`Instance`] is one worker's running copy of a plugin.

mod bisect;
mod built_in;
mod cache;
mod code;
mod configure;
mod instance;
mod log_rate;
#[cfg(feature = "bench")]
mod native;
mod plugin_log;
mod running;
mod sandbox;
#[cfg(test)]
mod tests;
mod ticker;
mod timers;
mod version;
mod wasi;
mod wire;

pub use bisect::{CallTimeout, Failure, Pause};
pub use built_in::{BuiltIn, DistinctValues, OtherTallies, Place, Stored};
pub use code::{Code, PluginKind};
pub use configure::{Limits, Mismatch, Plugin, Settings, StateFormat, StepInterface};
pub use instance::Instance;
#[cfg(feature = "bench")]
pub use native::link_plugins_natively;
pub use timers::{KeyStates, TimedOutput};
pub use version::PluginVersion;
pub use wire::Output;
// For the fuzz targets.
#[doc(hidden)]
pub use wire::{guest, output_from_guest, partials_from_guest};

// `native` includes the SDK's conversion module, which expects `raw` at the root of the crate.
#[cfg(feature = "bench")]
use streamhost_sdk::raw;

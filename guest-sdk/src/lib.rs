//! Write streamhost plugins as ordinary structs and one function for a row.
//!
//! ```
//! use streamhost_sdk::{Row, transform};
//!
//! #[derive(Row)]
//! struct Call<'a> {
//!     disposition: &'a str,
//! }
//!
//! #[transform]
//! fn trim(call: Call) -> Call {
//!     Call { disposition: call.disposition.trim() }
//! }
//!
//! assert_eq!(trim(Call { disposition: " HAN " }).disposition, "HAN");
//! ```
//!
//! A crate holds one plugin: a [`transform`], an [`aggregate`] or a [`rule`]. One whose columns depend on its
//! settings is written on [`raw`].
//!
//! All that this documentation shows keeps working in later releases. Items that it hides may change.
#![warn(missing_docs)]

mod decimal;
mod key_context;
mod layout;
mod log;
pub mod raw;
mod settings;
mod short;
mod state;
#[expect(missing_docs, reason = "only the macros reach these items, apart from `Row`")]
mod typed;
#[cfg(target_arch = "wasm32")]
#[expect(missing_docs, reason = "only the macros reach these items")]
mod wasm;

pub use decimal::Decimal;
pub use key_context::KeyContext;
pub use state::OldState;
pub use streamhost_sdk_macros::{Row, aggregate, rule, transform};
pub use typed::row::Row;

/// Any error. `?` converts to it, and so does `.into()` on text.
pub type Error = Box<dyn std::error::Error + Send + Sync>;

/// A result whose error is an [`Error`] unless another is named.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// An instant, in microseconds since 1970-01-01T00:00:00Z.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
pub struct Time(pub i64);

/// What the macros expand to. It may change in any release.
#[doc(hidden)]
pub mod __private {
    pub use crate::log::{Level, log};
    pub use crate::typed::cell::{Cell, ReadCell};
    pub use crate::typed::row::{ReadRow, Returned, write_cell};
    pub use crate::typed::{
        aggregate, decimal_columns, migrate, no_migration, rule, shape, stateful_shape, timers, transform,
    };
    #[cfg(target_arch = "wasm32")]
    pub use crate::wasm::{Adapter, bindings};
}

// `cargo package` copies the page into the crate and rewrites the variable, so the path holds there too.
#[cfg(doctest)]
#[doc = include_str!(concat!("../", env!("CARGO_PKG_README")))]
struct Manual;

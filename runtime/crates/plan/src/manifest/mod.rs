//! Parses a manifest in three passes: YAML text becomes a tree, parameters are interpolated into the tree's values, and
//! the tree is deserialized into a [`Manifest`].
//!
//! The tree keeps the location of every value, so that any later check can quote the line at fault.

mod de;
mod document;
mod json_schema;
mod model;
mod overrides;
mod params;
mod scalars;
mod tree;

pub use document::{Document, UsageError};
pub use json_schema::json_schema;
pub use model::*;
pub use scalars::{ByteSize, DurationOrAll, DurationOrNever, FilePath, FixedDuration};

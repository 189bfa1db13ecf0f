//! What the built-in plugins share: naming columns in settings, and testing their values.

mod columns;
mod filter;
mod scalar;

pub use columns::{Columns, suggest};
pub use filter::Filter;
pub use scalar::Scalar;

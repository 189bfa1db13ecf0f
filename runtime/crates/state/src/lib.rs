//! Keyed state, which the host holds as bytes, and the checkpoints that make it durable.
//!
//! A [`Store`] is a set of hash tables, each in a numbered [`Slot`] such as a pane, so that a whole range of time can
//! be dropped at once. Every entry belongs to a shard (a key group, in Flink's terms), and a worker holds the entries
//! of the shards that it owns. Checkpoints, rescaling and swaps depend only on this structure.

mod changelog;
pub mod checkpoint;
mod hash;
mod index;
pub mod layout;
mod store;
mod table;
mod table_changes;

pub use changelog::{is_overgrown, replay};
pub use hash::KeyHash;
pub use index::HashIndex;
pub use store::{Slot, Store, StoreSize};
pub use table::StateTable;

//! The plugin contract itself: whole batches, with columns chosen when the plugin is configured.
//!
//! The attribute macros are built on it. Each defines a type `GeneratedPlugin` that implements [`Plugin`].
//!
//! ```
//! use streamhost_sdk::Result;
//! use streamhost_sdk::raw::{self, Batch, Builder, Field, Identity, Kind, Output, Plugin, Shape};
//!
//! /// Passes on whatever columns it is offered.
//! struct Echo(Vec<Field>);
//!
//! impl Plugin for Echo {
//!     fn describe() -> Identity {
//!         Identity { kind: Kind::Transform, name: "echo".into(), version: "1.0.0".into(), settings: vec![] }
//!     }
//!
//!     fn configure(_settings: &str, input: &[Field]) -> Result<(Self, Shape)> {
//!         Ok((Echo(input.to_vec()), Shape::stateless(input.to_vec(), input.to_vec())))
//!     }
//!
//!     fn transform(&self, rows: &Batch) -> Result<Output> {
//!         let columns = rows.readers(&self.0)?;
//!         let mut out = Builder::new(&self.0, rows.rows as usize);
//!         for row in 0..rows.rows as usize {
//!             out.push(columns.iter().map(|column| column.get(row)));
//!         }
//!         Ok(Output { rows: out.finish(), parents: (0..rows.rows).collect(), rejections: vec![] })
//!     }
//! }
//!
//! raw::export!(Echo);
//!
//! let fields = [Field::new("n", raw::ColumnType::Integer)];
//! let mut rows = Builder::new(&fields, 1);
//! rows.push([raw::Value::Integer(7)]);
//! let rows = rows.finish();
//! assert_eq!(Echo::configure("{}", &fields)?.0.transform(&rows)?.rows, rows);
//! # Ok::<(), streamhost_sdk::Error>(())
//! ```

mod batch;
mod builder;
mod reader;
mod scan;
mod timers;

pub use batch::{Batch, ColumnType, Field, Packed, Value};
// For tests of the host, which need malformed batches.
#[doc(hidden)]
pub use batch::{Column, Values};
pub use builder::Builder;
pub use reader::Reader;
pub(crate) use reader::View;
pub use timers::{Keys, TimedVerdicts};

/// Makes a type that implements [`Plugin`] the crate's plugin. In a native build it only checks the type.
#[doc(inline)]
pub use crate::__export as export;
pub use crate::layout::state_layout;
pub use crate::settings::{parse_settings, setting_names};
pub use crate::state::decode_state;
use crate::{Error, Result, Time};

/// A configured plugin. It implements the methods of its kind; the others return an error.
///
/// The host may replace an instance between any two calls, so nothing may carry over from one to the next.
pub trait Plugin: Sized + 'static {
    /// Says what the plugin is, before it has settings.
    fn describe() -> Identity;

    /// Makes an instance from a JSON object of settings and the columns on offer.
    fn configure(settings: &str, input: &[Field]) -> Result<(Self, Shape)>;

    /// Says which of the text columns in its [`Shape`] hold decimals. By default none does.
    fn decimal_columns(&self) -> DecimalColumns {
        DecimalColumns::default()
    }

    /// Transform: turns each row into any number of rows.
    fn transform(&self, rows: &Batch) -> Result<Output> {
        let _ = rows;
        Err(unsupported::<Self>("transform"))
    }

    /// Aggregate: adds row `i` to a fresh state for group `groups[i]`, one of `group_count`.
    fn add(&self, rows: &Batch, groups: &[u32], group_count: u32) -> Result<Partials> {
        let _ = (rows, groups, group_count);
        Err(unsupported::<Self>("add"))
    }

    /// Aggregate: merges each run of states into one. Run `i` ends before index `runs[i]`, and none is empty.
    fn merge(&self, states: &Packed, runs: &[u32]) -> Result<Packed> {
        let _ = (states, runs);
        Err(unsupported::<Self>("merge"))
    }

    /// Aggregate: merges each run of states and turns it into one row.
    fn finish(&self, states: &Packed, runs: &[u32]) -> Result<Batch> {
        let _ = (states, runs);
        Err(unsupported::<Self>("finish"))
    }

    /// Rule: judges the rows in order, row `i` with the state of group `groups[i]`. An empty state is a key's first.
    fn judge(&self, rows: &Batch, groups: &[u32], states: &Packed) -> Result<Verdicts> {
        let _ = (rows, groups, states);
        Err(unsupported::<Self>("judge"))
    }

    /// Rule: whether it has timers. If so, the host calls [`judge_timed`](Self::judge_timed) and [`fire`](Self::fire),
    /// and never [`judge`](Self::judge). The manual's page on the plugin ABI has the rules that those two must follow.
    fn has_timers(&self) -> bool {
        false
    }

    /// Rule: judges the rows in order, row `i` at `times[i]` with the state and timer of group `groups[i]`. Before
    /// each row, it fires that group's timer for as long as the timer is earlier than the row.
    ///
    /// A firing at `drain_from` or later is a drain.
    fn judge_timed(
        &self,
        rows: &Batch,
        times: &[Time],
        groups: &[u32],
        keys: &Keys,
        drain_from: Time,
    ) -> Result<TimedVerdicts> {
        let _ = (rows, times, groups, keys, drain_from);
        Err(unsupported::<Self>("judge_timed"))
    }

    /// Rule: fires each group's timer once, in the order of the groups. A firing at `drain_from` or later is a drain.
    fn fire(&self, keys: &Keys, drain_from: Time) -> Result<TimedVerdicts> {
        let _ = (keys, drain_from);
        Err(unsupported::<Self>("fire"))
    }

    /// Converts each state from an earlier or later state version to this plugin's.
    fn migrate(&self, from_version: u32, states: &Packed) -> Result<Packed> {
        let _ = (from_version, states);
        Err(unsupported::<Self>("migrate"))
    }
}

fn unsupported<P: Plugin>(function: &str) -> Error {
    let Identity { kind, name, .. } = P::describe();
    let kind = match kind {
        Kind::Transform => "transform",
        Kind::Aggregate => "aggregate",
        Kind::Rule => "rule",
    };
    format!("the {kind} plugin `{name}` has no function `{function}`").into()
}

/// Which step can run a plugin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A row in, any number of rows out.
    Transform,
    /// One state for each window and key.
    Aggregate,
    /// A row in, with its key's state, and any number of rows out.
    Rule,
}

/// What a plugin is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    /// Which step can run it.
    pub kind: Kind,
    /// Its name in messages.
    pub name: String,
    /// The version of its code.
    pub version: String,
    /// The names of the settings that it accepts.
    pub settings: Vec<String>,
}

/// The columns and state of a configured plugin.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shape {
    /// The columns that it is given, in order. They may include `@time`, `@partition` and `@offset`.
    pub reads: Vec<Field>,
    /// The columns that it returns, in order.
    pub writes: Vec<Field>,
    /// Raised when stored state needs [`Plugin::migrate`].
    pub state_version: u32,
    /// Any text that changes when the encoding of state does; empty if there is no state.
    pub state_layout: String,
}

impl Shape {
    /// The shape of a plugin that keeps no state.
    pub fn stateless(reads: Vec<Field>, writes: Vec<Field>) -> Self {
        Self { reads, writes, state_version: 1, state_layout: String::new() }
    }
}

/// For each column of a [`Shape`], its scale if it is a decimal. Such a column is text, as in `-12.50`. A list may end
/// early.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DecimalColumns {
    /// The input column must be an integer, or a decimal of at most this scale.
    pub reads: Vec<Option<u8>>,
    /// The output column is a decimal of this scale.
    pub writes: Vec<Option<u8>>,
}

/// An input row that the plugin declines. It must have left no output and no trace in state.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rejection {
    /// Its index in the batch.
    pub row: u32,
    /// Why, for the user to read.
    pub reason: String,
}

/// What became of a batch.
#[derive(Clone, Debug, PartialEq)]
pub struct Output {
    /// The new rows.
    pub rows: Batch,
    /// For each new row, the input row that it came from. Never decreasing.
    pub parents: Vec<u32>,
    /// In rising order of row.
    pub rejections: Vec<Rejection>,
}

/// The result of [`Plugin::add`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Partials {
    /// One for each group; empty if all of the group's rows were rejected, and never otherwise.
    pub states: Packed,
    /// In rising order of row.
    pub rejections: Vec<Rejection>,
}

/// The result of [`Plugin::judge`].
#[derive(Clone, Debug, PartialEq)]
pub struct Verdicts {
    /// What became of the rows.
    pub output: Output,
    /// One for each group; empty to keep nothing.
    pub states: Packed,
}

#[cfg(target_arch = "wasm32")]
#[doc(hidden)]
#[macro_export]
macro_rules! __export {
    ($plugin:ty) => {
        const _: () = {
            type __Adapter = $crate::__private::Adapter<$plugin>;
    $crate::__private::bindings::export_plugin!(__Adapter with_types_in $crate::__private::bindings);
        };
    };
}

#[cfg(not(target_arch = "wasm32"))]
#[doc(hidden)]
#[macro_export]
macro_rules! __export {
    ($plugin:ty) => {
        const _: fn() -> $crate::raw::Identity = <$plugin as $crate::raw::Plugin>::describe;
    };
}

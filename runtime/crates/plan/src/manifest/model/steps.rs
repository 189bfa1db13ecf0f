//! The keys of each kind of step.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;
use streamhost_data::time::Period;
use streamhost_plugin::{BuiltIn, Settings};

use super::{FieldOrType, Time};
use crate::manifest::{ByteSize, DurationOrAll, FilePath, FixedDuration};

/// One of `transform`, `explode`, `dedupe`, `lookup`, `window`, `top`, `rule` and `join`.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Step {
    /// The source or step that it reads, or several that have the same columns.
    pub from: Vec<String>,
    /// Turn each row into any number of rows, with a plugin.
    pub transform: Option<Transform>,
    /// Make a row of each item of a JSON array.
    pub explode: Option<Explode>,
    /// Drop rows that repeat an earlier one's key, at the same event time or soon after.
    pub dedupe: Option<Dedupe>,
    /// Join rows to a table from a file or a database.
    pub lookup: Option<Lookup>,
    /// Aggregate rows by time and key, with a plugin.
    pub window: Option<Window>,
    /// Keep the first rows of each key and window, in a given order.
    pub top: Option<Top>,
    /// Judge each key's rows in order of time, with a plugin that keeps state.
    pub rule: Option<Rule>,
    /// Pair rows with those of another source or step, by key and time.
    pub join: Option<Join>,
    /// Give the step's output rows a new event time.
    pub time: Option<Time>,
}

/// A step's plugin, as the manifest names it.
pub struct PluginKeys {
    pub file: FilePath,
    pub settings: Settings,
}

impl Step {
    /// The step's plugin file, if it is a kind of step that has a plugin.
    pub fn plugin(&self) -> Option<&FilePath> {
        match self {
            Self { transform: Some(Transform { plugin, .. }), .. }
            | Self { window: Some(Window { plugin, .. }), .. }
            | Self { rule: Some(Rule { plugin, .. }), .. } => Some(plugin),
            _ => None,
        }
    }

    /// Takes out what a swap can change, and leaves blanks.
    pub fn take_plugin(&mut self) -> Option<PluginKeys> {
        match self {
            Self { transform: Some(Transform { plugin, settings, .. }), .. }
            | Self { window: Some(Window { plugin, settings, .. }), .. }
            | Self { rule: Some(Rule { plugin, settings, .. }), .. } => {
                Some(PluginKeys { file: std::mem::take(plugin), settings: std::mem::take(settings) })
            }
            Self { join: Some(join), .. } => {
                let condition = join.condition_plugin();
                join.condition.iter_mut().for_each(String::clear);
                condition
            }
            _ => None,
        }
    }
}

/// Declares a step's keys, followed by those that every plugin takes.
macro_rules! with_plugin {
    (pub struct $name:ident { $($fields:tt)* }) => {
        #[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
        #[serde(deny_unknown_fields)]
        pub struct $name {
            $($fields)*
            /// A .wasm file, or the name of a built-in plugin: `select`, `aggregate` or `silence`.
            pub plugin: FilePath,
            /// The plugin's settings.
            #[serde(default)]
            pub settings: serde_json::Map<String, serde_json::Value>,
            /// What the plugin may use.
            #[serde(default)]
            pub limits: Limits,
        }
    };
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Limits {
    /// The longest that one call may take. 2s by default.
    pub deadline: Option<FixedDuration>,
    /// The most memory of one instance. 256MiB by default.
    pub memory: Option<ByteSize>,
}

with_plugin! {
    pub struct Transform {
        /// Input columns to put before the plugin's own.
        #[serde(default)]
        pub keep: Vec<String>,
    }
}

with_plugin! {
    pub struct Window {
        /// The duration of a window, or `all` for one window over all time.
        #[schemars(extend("examples" = ["10m", "1h", "1d", "1mo", "all"]))]
        pub size: Option<String>,
        /// How far apart windows begin. The size by default.
        pub slide: Option<Period>,
        /// How much later than usual the windows begin, such as `6h` for days from 06:00.
        pub offset: Option<Period>,
        /// For session windows: the silence that ends one.
        pub gap: Option<FixedDuration>,
        /// The columns to group by.
        #[serde(default)]
        pub key: Vec<String>,
        /// Text columns that name a window: each is its start, by a `strftime` pattern.
        #[serde(default)]
        pub labels: IndexMap<String, String>,
    }
}

with_plugin! {
    pub struct Rule {
        /// The columns whose values share one state.
        #[serde(default)]
        pub key: Vec<String>,
        /// Forget a key's state after this much event time without a row or a timer. Never, by default.
        pub expiry: Option<FixedDuration>,
        /// Input columns to put before the plugin's own.
        #[serde(default)]
        pub keep: Vec<String>,
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Top {
    /// How many rows to keep.
    pub n: u64,
    /// The order, as after SQL's `order by`, such as `revenue desc, sku`.
    pub by: String,
    /// The columns to group by.
    #[serde(default)]
    pub key: Vec<String>,
    /// The duration of a window, or `all` for one window over all time. The input's windows by default.
    #[schemars(extend("examples" = ["10m", "1h", "1d", "all"]))]
    pub size: Option<String>,
    /// The name of a column to add, which counts from 1.
    pub rank: Option<String>,
    /// Also keep the rows that tie with the last.
    #[serde(default)]
    pub ties: bool,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Explode {
    /// The column that holds the array.
    pub column: String,
    /// The columns to read from each item. `from: value` is the item itself, and `from: offset` its index.
    pub fields: IndexMap<String, FieldOrType>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Dedupe {
    /// The columns that, with the event time, tell one row from another.
    pub key: Vec<String>,
    /// Drop a row if one with its key was kept at most this long before it.
    pub within: Option<FixedDuration>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Lookup {
    /// The table's file.
    pub file: Option<FilePath>,
    /// A query that gives the table, in place of a file.
    pub sql: Option<LookupQuery>,
    /// The file's encoding, if it may be other than UTF-8.
    pub encoding: Option<String>,
    /// Read `3,8` in text as 3.8.
    #[serde(default)]
    pub decimal_comma: bool,
    /// The mark between thousands, such as `.` in `11.250`.
    pub thousands: Option<String>,
    /// More texts that stand for null, in a field of any type.
    #[serde(default)]
    pub nulls: Vec<String>,
    /// Remove the spaces around text. True by default.
    pub trim: Option<bool>,
    /// What becomes of a row that the table lacks.
    #[serde(default)]
    pub join: LookupJoin,
    /// The row's columns, each with the name of the table's field that it must equal.
    pub on: IndexMap<String, String>,
    /// The columns to add from the table.
    #[serde(default)]
    pub fields: IndexMap<String, FieldOrType>,
    /// Let `110` match `0110`.
    #[serde(default)]
    pub ignore_leading_zeros: bool,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct LookupQuery {
    /// A `postgres://` URL or the path of a SQLite file.
    pub database: FilePath,
    /// A query in the database's own SQL, whose columns are the table's fields.
    pub query: String,
    /// How long to wait before running the query again. 1m by default.
    pub refresh: Option<FixedDuration>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum LookupJoin {
    /// It is kept, with nulls.
    #[default]
    Left,
    /// It is dropped.
    Inner,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Join {
    /// The source or step that the partners come from, or several that have the same columns.
    pub with: Vec<String>,
    /// The row's columns, each with the partner's column that it must equal. A null matches nothing.
    pub on: IndexMap<String, String>,
    /// How much earlier than the row its partner may be, or `all`. 0s by default.
    pub before: Option<DurationOrAll>,
    /// How much later than the row its partner may be, or `all`. 0s by default.
    pub after: Option<DurationOrAll>,
    /// Take the key's newest row at or before the row's time as its partner, in place of an interval.
    #[serde(default)]
    pub latest: bool,
    /// Which rows the join gives.
    #[serde(default)]
    pub kind: JoinKind,
    /// The columns to add, each with the partner's column that it is taken from.
    #[serde(default)]
    pub fields: IndexMap<String, String>,
    /// SQL over the joined row, which a pair must also meet.
    #[serde(rename = "where")]
    pub condition: Option<String>,
}

impl Join {
    /// The condition runs as a `select`, so that it can be swapped like any plugin's setting.
    pub fn condition_plugin(&self) -> Option<PluginKeys> {
        let settings = Settings::from_iter([("where".to_owned(), self.condition.clone()?.into())]);
        let name = BuiltIn::Select.name();
        Some(PluginKeys { file: FilePath { text: name.into(), path: name.into() }, settings })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum JoinKind {
    /// A row for each pair.
    #[default]
    Inner,
    /// The pairs, and the rows of `from` that have no partner, with nulls.
    Left,
    /// The pairs, and the rows of both inputs that have no partner, with nulls.
    Full,
    /// Only the rows of `from` that have no partner.
    Anti,
}

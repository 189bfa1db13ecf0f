//! What the bytes of a keyed step's state depend on. State is restored only under the layout that saved it.
//!
//! Checkpoints store a layout as JSON, under their own format number, and a cluster stores its fingerprint. The names of
//! these fields and variants are therefore part of both formats. The wording of the messages here is not.

use std::fmt;

use serde::{Deserialize, Serialize};
use streamhost_data::Schema;
use streamhost_data::time::{Duration, Period};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StateLayout {
    pub key: Schema,
    /// The source's field that gives the event time. `None` for processing time, and for state that holds no times.
    pub time_field: Option<String>,
    #[serde(flatten)]
    pub kind: StateKind,
}

/// The part of a layout that depends on the kind of step.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum StateKind {
    Dedupe,
    /// Whole rows wait for the watermark, and kept keys lie in buckets as wide as `within`.
    DedupeWithin {
        within: Duration,
        input: Schema,
    },
    Window {
        windows: Windows,
    },
    /// A top keeps whole rows, each with its sort key. `windows` is `None` for those of its input.
    Top {
        rows: u64,
        ties: bool,
        order: String,
        windows: Option<Windows>,
        input: Schema,
    },
    /// A rule buffers whole rows until the watermark passes them.
    Rule {
        input: Schema,
    },
    /// A join buffers the columns that it emits, in buckets as wide as its interval. A bound of `None` is `all`.
    Join {
        join: JoinKind,
        before: Option<Duration>,
        after: Option<Duration>,
        input: Schema,
        partner_key: Schema,
        partner_columns: Schema,
        /// With a condition, an anti join buffers and marks its rows differently.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        has_condition: bool,
    },
    /// A join with `latest` keeps each key's partner. If partners have event times, it also buffers whole rows.
    Latest {
        /// `None` if nothing is buffered.
        input: Option<Schema>,
        partner_key: Schema,
        partner_columns: Schema,
    },
    /// The early results that were sent to a sink in `update` mode, which writes to `target`.
    SentUpdates {
        columns: Schema,
        target: String,
    },
    /// The table of a sink in `complete` mode.
    Table {
        columns: Schema,
    },
}

/// How a window step divides time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Windows {
    Fixed {
        size: Period,
        slide: Period,
        zone: String,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        offset: Option<Period>,
    },
    Sessions {
        gap: Duration,
    },
    All,
}

/// Which rows a join emits.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum JoinKind {
    /// Pairs.
    Inner,
    /// Pairs, and the left rows that have no partner.
    Left,
    /// Pairs, and the rows of both sides that have no partner.
    Full,
    /// Only the left rows that have no partner.
    Anti,
}

/// One respect in which layouts can differ, in words for the user.
struct Aspect {
    name: &'static str,
    value: String,
}

/// Says that an aspect of a step has changed, as the end of a sentence about the step.
pub(crate) fn describe_change(aspect: &str, then: &str, now: &str) -> String {
    format!("its {aspect} has changed from `{then}` to `{now}`")
}

impl StateLayout {
    /// Describes the first way in which `new` differs from this layout, if it does.
    pub fn change_to(&self, new: &Self) -> Option<String> {
        if self == new {
            return None;
        }
        let changed = self.aspects().into_iter().zip(new.aspects()).find(|(then, now)| then.value != now.value);
        Some(match changed {
            Some((then, now)) => describe_change(then.name, &then.value, &now.value),
            None => "the layout of its state has changed".into(),
        })
    }

    /// The kind comes first, since layouts of different kinds have different aspects.
    fn aspects(&self) -> Vec<Aspect> {
        let aspect = |name: &'static str, value: &dyn fmt::Display| Aspect { name, value: value.to_string() };
        let mut aspects = vec![aspect("kind", &self.kind.name()), aspect("key", &self.key)];
        match &self.kind {
            StateKind::Dedupe => {}
            StateKind::DedupeWithin { within, input } => {
                aspects.extend([aspect("`within`", &Period::Fixed(*within)), aspect("input", input)]);
            }
            StateKind::Window { windows } => aspects.push(aspect("window", windows)),
            StateKind::Top { rows, ties, order, windows, input } => aspects.extend([
                aspect("`n`", rows),
                aspect("`ties`", ties),
                aspect("`by`", order),
                aspect("window", &windows.as_ref().map_or("that of its input".into(), Windows::to_string)),
                aspect("input", input),
            ]),
            StateKind::Rule { input } => aspects.push(aspect("input", input)),
            StateKind::Join { join, before, after, input, partner_key, partner_columns, has_condition } => aspects
                .extend([
                    aspect("join", join),
                    aspect("interval", &describe_interval(*before, *after)),
                    aspect("input", input),
                    aspect("partner's key", partner_key),
                    aspect("partner's columns", partner_columns),
                    aspect("`where`", &if *has_condition { "present" } else { "absent" }),
                ]),
            StateKind::Latest { input, partner_key, partner_columns } => aspects.extend([
                aspect("partner's `time`", &if input.is_some() { "present" } else { "absent" }),
                aspect("input", &input.clone().unwrap_or_default()),
                aspect("partner's key", partner_key),
                aspect("partner's columns", partner_columns),
            ]),
            StateKind::SentUpdates { columns, target } => {
                aspects.extend([aspect("columns", columns), aspect("target", target)]);
            }
            StateKind::Table { columns } => aspects.push(aspect("columns", columns)),
        }
        aspects.push(aspect("time", &self.time_field.as_deref().unwrap_or("processing time")));
        aspects
    }
}

impl StateKind {
    fn name(&self) -> &'static str {
        match self {
            Self::Dedupe => "dedupe",
            Self::DedupeWithin { .. } => "dedupe within a time",
            Self::Window { .. } => "window",
            Self::Top { .. } => "top",
            Self::Rule { .. } => "rule",
            Self::Join { .. } => "join",
            Self::Latest { .. } => "join with `latest`",
            Self::SentUpdates { .. } => "update mode",
            Self::Table { .. } => "complete mode",
        }
    }
}

/// Describes the interval of a join.
pub fn describe_interval(before: Option<Duration>, after: Option<Duration>) -> String {
    let describe = |bound: Option<Duration>| bound.map_or("any time".into(), |bound| Period::Fixed(bound).to_string());
    format!("from {} before to {} after", describe(before), describe(after))
}

impl fmt::Display for Windows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fixed { size, slide, zone, offset } => {
                let sliding = if slide == size { String::new() } else { format!(" every {slide}") };
                let shifted = offset.map(|offset| format!(" with an offset of {offset}")).unwrap_or_default();
                write!(f, "windows of {size}{sliding}{shifted} in {zone}")
            }
            Self::Sessions { gap } => write!(f, "sessions with a gap of {}", Period::Fixed(*gap)),
            Self::All => f.write_str("one window over all time"),
        }
    }
}

impl fmt::Display for JoinKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Inner => "inner",
            Self::Left => "left",
            Self::Full => "full",
            Self::Anti => "anti",
        })
    }
}

//! What a rule with timers is given, and returns.

use super::{Output, Packed};
use crate::Time;

/// The state and the timer of each group.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Keys {
    /// One for each group; empty if it has no state.
    pub states: Packed,
    /// One for each group.
    pub timers: Vec<Option<Time>>,
}

/// The result of [`Plugin::judge_timed`](super::Plugin::judge_timed) and [`Plugin::fire`](super::Plugin::fire).
#[derive(Clone, Debug, PartialEq)]
pub struct TimedVerdicts {
    /// The parent of a timer's row is the input row before which it fired, or in `fire` the index of its group.
    pub output: Output,
    /// For each output row, the time of the timer that made it, or `None` if an input row did.
    pub fired_at: Vec<Option<Time>>,
    /// What the host should keep.
    pub keys: Keys,
}

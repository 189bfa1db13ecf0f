//! Which plugins have been swapped in, and when. These types are part of the checkpoint's JSON.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::{Deserialize, Serialize};
use streamhost_data::Offsets;
use streamhost_data::time::{Rfc3339, Timestamp};
use streamhost_plugin::{BuiltIn, PluginVersion};

const MAX_HISTORY: usize = 100;
/// How many swaps can be rolled back. Each one keeps its earlier plugins' code in the state folder.
const MAX_UNDOABLE: usize = 10;

/// The swaps that are active, and the history of recent ones.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Swaps {
    /// By step name, the plugin versions that run in place of the manifest's.
    #[serde(rename = "in_force")]
    pub active: BTreeMap<String, ActivePlugin>,
    /// Oldest first.
    pub history: Vec<Swap>,
}

/// A plugin version that was swapped in.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ActivePlugin {
    pub version: PluginVersion,
    /// The version that the manifest named at the time of the swap.
    pub manifest: PluginVersion,
}

/// One entry of the swap history.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Swap {
    pub number: u64,
    pub at: Rfc3339,
    pub cause: SwapCause,
    /// For each partition, the offset of the first record read after the swap.
    pub offsets: Offsets,
    pub steps: BTreeMap<String, StepSwap>,
    /// Whether a rollback can still undo this swap.
    pub undoable: bool,
    /// How long the workers were paused for the swap.
    pub pause_seconds: f64,
}

/// What a swap changed in one step.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StepSwap {
    pub from: PluginVersion,
    pub to: PluginVersion,
    pub state: StateOutcome,
}

/// What triggered a swap.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SwapCause {
    Swap,
    Watch,
    Rollback,
    /// The manifest changed between two runs.
    Restart,
}

/// What a swap did with a step's state.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StateOutcome {
    Kept,
    Migrated,
    Reset,
}

impl fmt::Display for SwapCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl Swap {
    /// A copy with secrets redacted, for display.
    pub fn redacted(&self) -> Self {
        let shown = |(name, step): (&String, &StepSwap)| {
            (name.clone(), StepSwap { from: step.from.redacted(), to: step.to.redacted(), ..*step })
        };
        Self { steps: self.steps.iter().map(shown).collect(), ..self.clone() }
    }

    /// Describes the swap to the user, in one line for each step.
    pub fn lines(&self) -> impl Iterator<Item = String> {
        self.steps.iter().map(|(name, step)| {
            let state = match step.state {
                StateOutcome::Kept => "",
                StateOutcome::Migrated => "; its state was converted",
                StateOutcome::Reset => "; its state was dropped",
            };
            let rollback = if self.cause == SwapCause::Rollback { ", a rollback" } else { "" };
            format!("swap {}{rollback}: step `{name}` now runs {}{state}", self.number, step.to)
        })
    }
}

impl Swaps {
    /// Appends a swap to the history and returns it. The oldest swaps stop being undoable, and are eventually dropped.
    pub fn record(
        &mut self,
        at: Timestamp,
        cause: SwapCause,
        offsets: Offsets,
        steps: BTreeMap<String, StepSwap>,
    ) -> &mut Swap {
        let number = self.history.last().map_or(1, |last| last.number + 1);
        let undoable = matches!(cause, SwapCause::Swap | SwapCause::Watch);
        let still_undoable = MAX_UNDOABLE - usize::from(undoable);
        for swap in self.history.iter_mut().rev().filter(|swap| swap.undoable).skip(still_undoable) {
            swap.undoable = false;
        }
        let excess = self.history.len().saturating_sub(MAX_HISTORY - 1);
        self.history.drain(..excess);
        self.history.push_mut(Swap { number, at: Rfc3339(at), cause, offsets, steps, undoable, pause_seconds: 0.0 })
    }

    /// The hashes of the components that a restart or a rollback would run.
    pub fn needed_hashes(&self) -> BTreeSet<&str> {
        let active = self.active.values().map(|step| &step.version);
        let undoable = self.history.iter().filter(|swap| swap.undoable);
        let rollback_targets = undoable.flat_map(|swap| swap.steps.values()).map(|step| &step.from);
        let hashes = active.chain(rollback_targets).map(|version| version.hash.as_str());
        hashes.filter(|hash| BuiltIn::with_hash(hash).is_none()).collect()
    }

    /// The history with secrets redacted, for display.
    pub fn redacted(&self) -> Vec<Swap> {
        self.history.iter().map(Swap::redacted).collect()
    }
}

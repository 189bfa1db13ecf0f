//! The plugins that a cluster runs. Each swap publishes a new [`PluginVersions`] record to the control topic.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};
use streamhost_data::Offsets;
use streamhost_data::time::{Clock, SystemClock};
use streamhost_plan::manifest::Document;
use streamhost_plan::{Overrides, Plan};
use streamhost_plugin::{Code, PluginVersion, StateFormat};
use streamhost_state::checkpoint::{StateOutcome, StepSwap, SwapCause, Swaps, WasmByHash};

/// The active plugins after one swap, and the history of swaps up to it.
#[derive(Clone, Serialize, Deserialize)]
pub struct PluginVersions {
    /// The number of the last swap. If several records have the same number, the first in the topic wins.
    pub number: u64,
    pub swaps: Swaps,
    /// Each step's plugin, by the step's name.
    pub plugins: BTreeMap<String, (PluginVersion, StateFormat)>,
    /// The number of the last swap that reset each step's state.
    pub resets: BTreeMap<String, u64>,
}

/// The code of a plan's plugins, by hash.
pub fn codes(plan: &Plan) -> WasmByHash {
    plan.plugins().filter_map(|plugin| plugin.code.to_store()).collect()
}

impl PluginVersions {
    pub fn of(plan: &Plan, swaps: Swaps) -> Self {
        let plugins = plan.plugins().map(|plugin| (plugin.step.clone(), (plugin.version(), plugin.state.clone())));
        let number = swaps.history.last().map_or(0, |swap| swap.number);
        Self { number, swaps, plugins: plugins.collect(), resets: BTreeMap::new() }
    }

    /// The versions after a swap to `plan`. No process sees all of the state, so compatibility is decided from the
    /// state formats alone. A step in `reset_steps` loses its state if its plugin changes.
    pub fn next(
        &self,
        plan: &Plan,
        mut swaps: Swaps,
        cause: SwapCause,
        offsets: Offsets,
        reset_steps: &[String],
    ) -> Result<Self> {
        let mut steps = BTreeMap::new();
        let mut resets = self.resets.clone();
        for plugin in plan.plugins() {
            let name = &plugin.step;
            let to = plugin.version();
            let Some((from, format)) = self.plugins.get(name).filter(|(from, _)| *from != to) else { continue };
            let state = if reset_steps.contains(name) {
                resets.insert(name.clone(), self.number + 1);
                StateOutcome::Reset
            } else if *format == plugin.state || format.layout.is_empty() {
                StateOutcome::Kept
            } else if format.version < plugin.state.version {
                StateOutcome::Migrated
            } else {
                bail!(
                    "step `{name}` may hold state of version {}, and {to} keeps another kind, of no later version. \
                     With `swap --reset-state` or `rollback --reset-state` the step starts afresh; to keep its state, swap \
                     in a corrected plugin of a version no earlier",
                    format.version
                );
            };
            steps.insert(name.clone(), StepSwap { from: from.clone(), to, state });
        }
        swaps.record(SystemClock.now(), cause, offsets, steps);
        Ok(Self { resets, ..Self::of(plan, swaps) })
    }

    /// The manifest's plan, with these plugins in place of the ones that the manifest names.
    pub fn plan(&self, document: &Document, manifest_plan: &Plan, codes: &WasmByHash) -> Result<Plan> {
        let mut overrides = Overrides::new();
        for (step, (version, _)) in &self.plugins {
            let code = Code::with_hash(&version.hash, codes)
                .with_context(|| format!("the cluster's topic lacks the code of {version}"))?;
            overrides.insert(step.clone(), (code?, version.settings.clone()));
        }
        manifest_plan.replan(document, &overrides).context("a plugin that the cluster runs does not fit this manifest")
    }

    /// The number of the last swap that reset any step's state, or 0 if none has.
    pub fn last_reset(&self) -> u64 {
        self.resets.values().copied().max().unwrap_or(0)
    }

    pub fn was_reset_after(&self, step: &str, swap_number: u64) -> bool {
        self.resets.get(step).is_some_and(|reset_at| *reset_at > swap_number)
    }
}

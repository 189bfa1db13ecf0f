//! Decides, at the start of a run, whether each swapped step runs the swapped plugin or the manifest's.
//!
//! A swapped plugin stays active after a restart. If the user has since changed that step in the manifest, the manifest
//! wins.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use streamhost_data::time::Timestamp;
use streamhost_plan::Plan;
use streamhost_plan::manifest::Document;
use streamhost_plugin::{Code, PluginVersion};
use streamhost_state::checkpoint::{ActivePlugin, Checkpoint, StateOutcome, StepSwap, SwapCause};

use super::{plugins_of, replan};
use crate::task::saved_offsets;

/// Whether a swap stays active now that the manifest names `in_manifest`. It does as long as the manifest's code and
/// its settings are each either what they were at the swap, or what was swapped in.
pub fn survives_restart(swapped: &ActivePlugin, in_manifest: &PluginVersion) -> bool {
    let ActivePlugin { version, manifest } = swapped;
    let is_known_code = in_manifest.hash == version.hash || in_manifest.hash == manifest.hash;
    let are_known_settings = in_manifest.settings == version.settings || in_manifest.settings == manifest.settings;
    is_known_code && are_known_settings
}

/// Applies the swaps that are still active to the manifest's plan, and records in `checkpoint` which have ended.
pub fn resume(
    document: &Document,
    manifest_plan: &Plan,
    checkpoint: Option<&mut Checkpoint>,
    now: Timestamp,
) -> Result<Plan> {
    let with_swaps = checkpoint.filter(|checkpoint| !checkpoint.meta.swaps.active.is_empty());
    let Some(Checkpoint { meta, codes, .. }) = with_swaps else {
        return Ok(manifest_plan.clone());
    };
    let mut wanted = plugins_of(manifest_plan);
    let mut ended = BTreeMap::new();
    for (name, swapped) in std::mem::take(&mut meta.swaps.active) {
        let Some((code, settings)) = wanted.get_mut(&name) else { continue };
        let named = PluginVersion::of(code, settings);
        let version = &swapped.version;
        if named == *version {
            continue;
        }
        if survives_restart(&swapped, &named) {
            tracing::info!("step `{name}` runs {version}, which was swapped in, and not the manifest's {named}");
            *code = Code::with_hash(&version.hash, codes)
                .context("the checkpoint lacks the code of a swapped plugin")??;
            *settings = version.settings.clone();
            meta.swaps.active.insert(name, ActivePlugin { manifest: named, ..swapped });
        } else {
            tracing::info!(
                "step `{name}` runs the manifest's {named}, which has changed since {version} was swapped in"
            );
            let format = manifest_plan.plugins().find(|plugin| plugin.step == name).map(|plugin| &plugin.state);
            let kept = meta.steps.get(&name).is_none_or(|snapshot| snapshot.format.as_ref() == format);
            let state = if kept { StateOutcome::Kept } else { StateOutcome::Migrated };
            ended.insert(name, StepSwap { from: swapped.version, to: named, state });
        }
    }
    if !ended.is_empty() {
        meta.swaps.record(now, SwapCause::Restart, saved_offsets(&meta.sources), ended);
    }
    replan(manifest_plan, document, &wanted).context(
        "a plugin that was swapped in does not fit the manifest as it is now; undo the edit and roll the swap back, \
         or change that step's plugin or settings in the manifest",
    )
}

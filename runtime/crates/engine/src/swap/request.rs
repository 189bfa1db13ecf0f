//! Resolves a swap request into the code and settings that each step should run.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use streamhost_common::text::{list, suggest};
use streamhost_plan::manifest::{Document, Manifest, PluginKeys};
use streamhost_plan::{Overrides, Plan, load_plugin};
use streamhost_plugin::{Code, PluginVersion, Settings};

use super::{Ticket, plugins_of};

/// A request to change plugins or their settings. One that names no code and no setting asks for the manifest to be
/// read again.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SwapRequest {
    pub step: Option<String>,
    /// A WebAssembly component, in base64.
    pub plugin: Option<String>,
    /// New values by name. A name is a parameter of the manifest if there is one, and otherwise a plugin's setting.
    pub set: IndexMap<String, String>,
    pub reset_state: bool,
    pub skip_trial: bool,
    #[serde(skip)]
    pub ticket: Ticket,
}

/// The manifest as the run last loaded it, and its plan with the plugins that it named then.
#[derive(Clone)]
pub struct LoadedManifest {
    pub document: Document,
    pub plan: Arc<Plan>,
}

/// What a request comes to.
pub struct ResolvedRequest {
    /// The manifest that goes with `plugins`.
    pub manifest: LoadedManifest,
    /// The code and settings that each step should run.
    pub plugins: Overrides,
}

/// A manifest, split into what a swap can change and what it cannot.
struct SplitManifest {
    plugins: IndexMap<String, PluginKeys>,
    params: Vec<String>,
    /// The manifest with its plugins and parameters blanked out.
    rest: Manifest,
}

impl SplitManifest {
    fn of(document: &Document) -> Result<Self> {
        let mut rest = document.deserialize::<Manifest>()?;
        let mut plugins = IndexMap::new();
        for (name, step) in &mut rest.steps {
            plugins.extend(step.take_plugin().map(|plugin| (name.clone(), plugin)));
        }
        let params = std::mem::take(&mut rest.params).into_keys().collect();
        Ok(Self { plugins, params, rest })
    }

    fn check_only_plugins_differ(&self, other: &Self) -> Result<()> {
        let old = &self.rest;
        let new = &other.rest;
        let changed_part = first_difference("source", &old.sources, &new.sources)
            .or(first_difference("step", &old.steps, &new.steps))
            .or(first_difference("sink", &old.sinks, &new.sinks));
        let part = match changed_part {
            Some(part) => part,
            None if old != new => "the pipeline's own keys".into(),
            None => return Ok(()),
        };
        bail!("this changes {part}, which needs a restart; a swap changes only plugins and their settings")
    }
}

/// Names the first entry that was added, removed or changed, or else the first that was moved.
fn first_difference<T: PartialEq>(kind: &str, old: &IndexMap<String, T>, new: &IndexMap<String, T>) -> Option<String> {
    let changed = old.keys().chain(new.keys()).find(|name| old.get(*name) != new.get(*name));
    let moved = old.keys().zip(new.keys()).find(|(old, new)| old != new).map(|(name, _)| name);
    changed.or(moved).map(|name| format!("{kind} `{name}`"))
}

impl LoadedManifest {
    /// The files that `--watch` polls. They include the plugins of the manifest as it is on disk, which may name one
    /// that has not been loaded yet.
    pub fn watched_files(&self) -> Vec<PathBuf> {
        let on_disk = Document::read(&self.document.path, &self.document.sets).ok();
        let mut files = Vec::new();
        for document in std::iter::once(&self.document).chain(&on_disk) {
            if let Ok(manifest) = SplitManifest::of(document) {
                files.extend(manifest.plugins.into_values().map(|plugin| plugin.file.path));
            }
        }
        files.push(self.document.path.clone());
        files
    }

    /// Applies a request to the `active` plugins.
    pub fn resolve(&self, request: &SwapRequest, active: Overrides) -> Result<ResolvedRequest> {
        let mut wanted = active;
        let current = SplitManifest::of(&self.document)?;
        if let Some(step) = &request.step
            && !wanted.contains_key(step)
        {
            bail!(
                "there is no step `{step}` with a plugin; {}",
                suggest(step, current.plugins.keys().map(String::as_str))
            );
        }
        let (params, settings): (Vec<_>, Vec<_>) =
            request.set.clone().into_iter().partition(|(name, _)| current.params.contains(name));
        let params_affect_plugins = self.apply_params(&current, &params, &mut wanted)?;
        if let Some(plugin) = &request.plugin {
            let target = request.step.as_ref().and_then(|step| wanted.get_mut(step));
            let (code, _) = target.context("a plugin needs a step to go to")?;
            let bytes = BASE64_STANDARD.decode(plugin).context("the plugin is not in base64")?;
            *code = Code::compile(bytes).context("the file is not a usable plugin")?;
        }
        for (name, value) in &settings {
            apply_setting(&current, request.step.as_ref(), name, value, &mut wanted)?;
        }
        let manifest = if params_affect_plugins || request.plugin.is_some() || !settings.is_empty() {
            self.clone()
        } else {
            self.reload(&current, request.step.as_ref(), &mut wanted)?
        };
        Ok(ResolvedRequest { manifest, plugins: wanted })
    }

    /// Updates the plugin files and settings that depend on `params`, and returns whether there are any.
    ///
    /// Comparing with the current manifest is not enough to find them: a parameter may be set to the manifest's own
    /// value while an earlier swap has made another value active. Each parameter is therefore also probed with a
    /// different value, to see what changes.
    fn apply_params(
        &self,
        current: &SplitManifest,
        params: &[(String, String)],
        wanted: &mut Overrides,
    ) -> Result<bool> {
        let document = self.document.with_params(params)?;
        let requested = SplitManifest::of(&document)?;
        current.check_only_plugins_differ(&requested)?;
        let mut probes = Vec::new();
        for (name, value) in params {
            if let Ok(probe) = document.with_params(&[(name.clone(), format!("{value}-other"))])
                && let Ok(probe) = SplitManifest::of(&probe)
            {
                probes.push(probe);
            }
        }

        let mut any_affected = false;
        for (name, plugin) in &requested.plugins {
            let Some((code, settings)) = wanted.get_mut(name) else { continue };
            let variants: Vec<_> = probes.iter().chain([current]).filter_map(|other| other.plugins.get(name)).collect();
            if variants.iter().any(|variant| variant.file != plugin.file) {
                *code = load_plugin(&plugin.file).map_err(|cause| anyhow!(cause))?;
                any_affected = true;
            }
            let variant_settings: Vec<_> = variants.iter().map(|variant| &variant.settings).collect();
            any_affected |= copy_differing(settings, &plugin.settings, &variant_settings);
        }
        Ok(any_affected)
    }

    /// Reads the manifest from disk again. A step takes the manifest's plugin and settings if either has changed
    /// since the last load, or if it is the step that the request names.
    fn reload(&self, current: &SplitManifest, only_step: Option<&String>, wanted: &mut Overrides) -> Result<Self> {
        let document = Document::read(&self.document.path, &self.document.sets)?;
        let reloaded = SplitManifest::of(&document)?;
        let mut manifest_plugins = plugins_of(&self.plan);
        current.check_only_plugins_differ(&reloaded)?;
        for (name, PluginKeys { file, settings }) in reloaded.plugins {
            if only_step.is_some_and(|step| *step != name) {
                continue;
            }
            let code = load_plugin(&file).map_err(|cause| anyhow!(cause))?;
            let previous = manifest_plugins.insert(name.clone(), (code.clone(), settings.clone()));
            let previous_version = previous.map(|(code, settings)| PluginVersion::of(&code, &settings));
            if only_step.is_some() || previous_version != Some(PluginVersion::of(&code, &settings)) {
                wanted.insert(name, (code, settings));
            }
        }
        let plan = self.plan.replan(&document, &manifest_plugins)?;
        Ok(Self { document, plan: plan.into() })
    }
}

/// Copies into `wanted` the values in which `requested` differs from any of `variants`, and returns whether there were
/// any. The rest of a nested setting is left alone, since an earlier swap may have set it.
fn copy_differing(wanted: &mut Settings, requested: &Settings, variants: &[&Settings]) -> bool {
    let mut any_differ = false;
    for (key, value) in requested {
        if variants.iter().all(|variant| variant.get(key) == Some(value)) {
            continue;
        }
        if let (Some(Value::Object(wanted)), Value::Object(requested)) = (wanted.get_mut(key), value) {
            let nested: Vec<_> = variants.iter().filter_map(|variant| variant.get(key)?.as_object()).collect();
            copy_differing(wanted, requested, &nested);
        } else {
            wanted.insert(key.clone(), value.clone());
        }
        any_differ = true;
    }
    any_differ
}

/// Sets `name` in the one step that has such a setting. The value is parsed as JSON if possible, and is otherwise
/// text. An empty value removes the setting. A name such as `add.mph` is one member of a setting.
fn apply_setting(
    current: &SplitManifest,
    only_step: Option<&String>,
    name: &str,
    value: &str,
    wanted: &mut Overrides,
) -> Result<()> {
    let mut steps: Vec<_> = wanted.iter_mut().filter(|(step, _)| only_step.is_none_or(|only| only == *step)).collect();
    steps.sort_by_key(|(step, _)| *step);
    let declared_settings = steps.iter().flat_map(|(_, (code, _))| code.settings.clone());
    let known_names: Vec<_> = declared_settings.chain(current.params.clone()).collect();
    let member_path = name.split_once('.').filter(|_| !known_names.iter().any(|known| known == name));
    let setting = member_path.map_or(name, |(setting, _)| setting);
    steps.retain(|(_, (code, settings))| {
        settings.contains_key(setting) || code.settings.iter().any(|declared| declared == setting)
    });
    let settings = match &mut steps[..] {
        [(_, (_, settings))] => settings,
        [] => bail!(
            "`{name}` is neither a parameter nor a plugin's setting; {}",
            suggest(name, known_names.iter().map(String::as_str))
        ),
        _ => {
            bail!(
                "the steps {} each have a setting `{setting}`; name the step",
                list(steps.iter().map(|(step, _)| step))
            )
        }
    };
    let (settings, key) = match member_path {
        None => (settings, name),
        Some((_, member)) => {
            let members = settings.entry(setting).or_insert_with(|| Settings::new().into()).as_object_mut();
            (
                members.with_context(|| format!("the setting `{setting}` has no keys, so `{name}` cannot be set"))?,
                member,
            )
        }
    };
    if value.is_empty() {
        settings.shift_remove(key);
    } else {
        settings.insert(key.into(), value.parse().unwrap_or(Value::from(value)));
    }
    Ok(())
}

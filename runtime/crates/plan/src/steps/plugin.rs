//! Loads a step's plugin, and points any mismatch at the key of the manifest that caused it.

use std::sync::Arc;

use streamhost_common::text::printable;
use streamhost_data::Schema;
use streamhost_plugin::{Limits, Mismatch, Plugin, PluginKind, Settings, StepInterface};

use super::StepContext;
use crate::manifest::{self, FilePath, UsageError};
use crate::planner::Planner;
use crate::plugin_code::load_plugin;

/// What a step's keys say of its plugin.
pub(super) struct PluginUse<'a> {
    pub kind: PluginKind,
    pub file: &'a FilePath,
    pub settings: &'a Settings,
    /// The keys that lead from the step's kind to the settings.
    pub settings_at: &'a [&'a str],
    pub limits: &'a manifest::Limits,
    pub input: &'a Schema,
}

impl Planner<'_> {
    /// Configures the plugin of a step that has the keys `plugin`, `settings` and `limits`.
    pub(super) fn configure_plugin(
        &self,
        context: &StepContext<'_>,
        kind: PluginKind,
        file: &FilePath,
        settings: &Settings,
        limits: &manifest::Limits,
    ) -> Result<Arc<Plugin>, UsageError> {
        self.configure(
            context,
            PluginUse { kind, file, settings, settings_at: &["settings"], limits, input: &context.input },
        )
    }

    /// Loads the plugin, or takes the one that was swapped in, and checks it against its settings and input.
    pub(super) fn configure(&self, context: &StepContext<'_>, usage: PluginUse<'_>) -> Result<Arc<Plugin>, UsageError> {
        let plugin_error = |message: String| self.document.error(&context.path(&["plugin"]), message);
        let (code, settings) = match self.overrides.get(context.name) {
            Some(swapped) => swapped.clone(),
            None => (load_plugin(usage.file).map_err(plugin_error)?, usage.settings.clone()),
        };
        let limits = Limits {
            deadline: usage.limits.deadline.map_or(Limits::DEFAULT.deadline, |duration| duration.0),
            memory_bytes: usage.limits.memory.map_or(Limits::DEFAULT.memory_bytes, |size| size.0),
        };
        let step = StepInterface { name: context.name, kind: usage.kind, input: usage.input, zone: &self.zone };
        let settings_path = context.path(usage.settings_at);
        Plugin::configure(step, code, settings, limits).map_err(|mismatch| match mismatch {
            Mismatch::Code(message) | Mismatch::Input(message) => plugin_error(message),
            Mismatch::Settings(message) => self.document.error(&settings_path, message),
            Mismatch::Setting { keys, message } => self.document.error(&extended(&settings_path, &keys), message),
            // The manifest need not have the text of a swapped setting, so the message carries it.
            Mismatch::Expression { text, error, .. } if self.overrides.contains_key(context.name) => {
                UsageError::new(format!("{}\n{}", printable(&error.message), error.underline(&text)))
            }
            Mismatch::Expression { keys, text, error } => {
                self.document.expression_error(&extended(&settings_path, &keys), &text, &error)
            }
        })
    }
}

fn extended<'a>(path: &[&'a str], keys: &'a [String]) -> Vec<&'a str> {
    path.iter().copied().chain(keys.iter().map(String::as_str)).collect()
}

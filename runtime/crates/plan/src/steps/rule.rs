//! Plans a `rule` step. Its output columns are those of `keep`, and then the plugin's.

use streamhost_plugin::PluginKind;
use streamhost_state::layout::StateKind;
use streamhost_steps::{RuleSpec, StepSpec};

use super::{PlannedStep, StepContext, describe_key};
use crate::manifest::{Rule, UsageError};
use crate::planner::Planner;

impl Planner<'_> {
    /// Also clears the unique key in `context` if the plugin has timers, whose rows have nulls in their kept columns.
    pub(super) fn plan_rule(&self, context: &mut StepContext<'_>, step: &Rule) -> Result<PlannedStep, UsageError> {
        let key = self.resolve_columns(&context.path(&["key"]), &step.key, &context.input)?;
        let mut keep = self.resolve_columns(&context.path(&["keep"]), &step.keep, &context.input)?;
        let plugin = self.configure_plugin(context, PluginKind::Rule, &step.plugin, &step.settings, &step.limits)?;
        if plugin.has_timers {
            context.unique_key = None;
        }
        if plugin.reports_keys() {
            if let Some(column) = step.keep.iter().find(|column| !step.key.contains(column)) {
                let message = format!("`{}` reports keys, and not rows; add `{column}` to `key`", plugin.code.name);
                return Err(self.document.error(&context.path(&["keep", column]), message));
            }
            keep.clone_from(&key);
            context.unique_key =
                Some(step.key.iter().cloned().chain(plugin.writes.names().map(String::from)).collect());
        }
        let expiry = step.expiry.map(|duration| duration.0);
        let timers = if plugin.has_timers { " with timers" } else { "" };
        let expires = expiry.map(|expiry| format!(", forgetting a key after {expiry}"));
        Ok(PlannedStep {
            output: [context.input.select(&keep).0, plugin.writes.0.clone()].concat(),
            layout: context.layout(&key, StateKind::Rule { input: context.input.clone() }),
            summary: format!("rule{timers}{}{}", describe_key(&step.key), expires.unwrap_or_default()),
            op: StepSpec::Rule(RuleSpec { plugin, key, keep, expiry }),
        })
    }
}

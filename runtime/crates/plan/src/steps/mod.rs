//! Plans the steps. For each step this gives the operator to run, its output columns and the layout of its state.

mod explode;
mod join;
mod lookup;
mod plugin;
mod rule;
mod time;
mod top;
mod window;

use std::collections::BTreeSet;

use streamhost_data::time::Period;
use streamhost_data::{Field, Schema};
use streamhost_plugin::PluginKind;
use streamhost_state::layout::{StateKind, StateLayout};
use streamhost_steps::{DedupeSpec, DedupeWithinSpec, StepSpec, TransformSpec};

pub(crate) use self::time::Timing;
use crate::checks::one_of;
use crate::manifest::{self, FixedDuration, UsageError};
use crate::planner::{Planner, Upstream};
use crate::plugin_code::is_built_in;
use crate::{PlanNode, StepInput};

/// What is known about a step before the keys of its kind are read.
struct StepContext<'a> {
    name: &'a str,
    /// The manifest's key for this kind of step, such as `window`.
    kind: &'a str,
    /// The columns of the first input.
    input: Schema,
    /// The index of every source upstream.
    sources: BTreeSet<usize>,
    /// The columns that identify a row. They are inherited from the upstream step, unless this step is a window or a join.
    unique_key: Option<Vec<String>>,
    /// Where the times of the input rows come from.
    timing: Timing,
}

impl<'a> StepContext<'a> {
    /// The full path in the manifest of `keys`, which are relative to `steps.NAME.KIND`.
    fn path(&self, keys: &[&'a str]) -> Vec<&'a str> {
        [&["steps", self.name, self.kind], keys].concat()
    }

    /// The layout of state that is keyed by these columns of the input.
    fn layout(&self, key: &[usize], kind: StateKind) -> Option<StateLayout> {
        Some(StateLayout { key: self.input.select(key), time_field: self.timing.field.clone(), kind })
    }
}

/// The parts of a [`PlanNode`] that depend on the kind of step.
struct PlannedStep {
    op: StepSpec,
    output: Vec<Field>,
    /// `None` for a step that keeps no state.
    layout: Option<StateLayout>,
    summary: String,
}

/// The part of a summary that names the key columns, if there are any.
fn describe_key(key: &[String]) -> String {
    if key.is_empty() { String::new() } else { format!(" by {}", key.join(", ")) }
}

impl Planner<'_> {
    /// Plans one step, whose upstream nodes have been planned already.
    pub(super) fn plan_step(
        &mut self,
        name: &str,
        step: &manifest::Step,
        inputs: Vec<StepInput>,
    ) -> Result<PlanNode, UsageError> {
        let manifest::Step { transform, explode, dedupe, lookup, window, top, rule, join, .. } = step;
        let kinds = [
            ("transform", transform.is_some()),
            ("explode", explode.is_some()),
            ("dedupe", dedupe.is_some()),
            ("lookup", lookup.is_some()),
            ("window", window.is_some()),
            ("top", top.is_some()),
            ("rule", rule.is_some()),
            ("join", join.is_some()),
        ];
        one_of(self.document, &["steps", name], &kinds)?;
        let kind = kinds.iter().find(|(_, given)| *given).map_or("", |(kind, _)| kind);

        let mut upstream = self.upstream_of(&inputs);
        let mut table_sources = BTreeSet::new();
        if join.as_ref().is_some_and(|join| self.is_table(join, &inputs[1])) {
            table_sources = self.upstream_of(&inputs[1..]).sources;
            upstream = Upstream { stage: upstream.stage, ..self.upstream_of(&inputs[..1]) };
        }
        let mut context = StepContext {
            name,
            kind,
            input: inputs[0].schema.clone(),
            sources: upstream.sources.clone(),
            unique_key: self.unique_key_of(&inputs[0]),
            timing: upstream.timing,
        };
        let planned = match step {
            manifest::Step { transform: Some(transform), .. } => self.plan_transform(&context, transform)?,
            manifest::Step { explode: Some(explode), .. } => self.plan_explode(&mut context, explode)?,
            manifest::Step { dedupe: Some(dedupe), .. } => self.plan_dedupe(&context, dedupe)?,
            manifest::Step { lookup: Some(lookup), .. } => self.plan_lookup(&context, lookup)?,
            manifest::Step { window: Some(window), .. } => self.plan_window(&mut context, window)?,
            manifest::Step { top: Some(top), .. } => self.plan_top(&mut context, top, &inputs[0])?,
            manifest::Step { rule: Some(rule), .. } => self.plan_rule(&mut context, rule)?,
            manifest::Step { join: Some(join), .. } => self.plan_join(&mut context, join, &inputs[1])?,
            _ => return Err(self.document.error(&["steps", name], "expected a kind of step here")),
        };

        let output = Schema(planned.output);
        self.check_no_duplicate_columns(&context, &output)?;
        let is_keyed = planned.op.is_keyed();
        if is_keyed {
            self.check_one_kind_of_time(&context.path(&[]), &context.timing)?;
        }
        // A step that drops one of the key's columns has no known unique key.
        let unique_key = context.unique_key.filter(|key| key.iter().all(|column| output.position(column).is_some()));
        let mut node = PlanNode {
            name: name.into(),
            inputs,
            sources: upstream.sources,
            table_sources,
            lags: context.timing.lags.clone(),
            time: None,
            timing: context.timing,
            stage: upstream.stage + usize::from(is_keyed),
            output,
            has_early_results: planned.op.holds_rows_back() || upstream.has_early_results,
            op: planned.op,
            state_layout: planned.layout,
            summary: planned.summary,
            plugin_file: step.plugin().filter(|file| !is_built_in(file)).map(|file| file.path.clone()),
            early_results_are_used: false,
            unique_key,
        };
        if let Some(time) = &step.time {
            self.plan_step_time(&mut node, time)?;
        }
        Ok(node)
    }

    fn check_no_duplicate_columns(&self, context: &StepContext<'_>, output: &Schema) -> Result<(), UsageError> {
        for (index, column) in output.names().enumerate() {
            if output.position(column) != Some(index) {
                let message = format!("this step would have two columns named `{column}`");
                return Err(self.document.error(&context.path(&[]), message));
            }
        }
        Ok(())
    }

    fn plan_transform(&self, context: &StepContext<'_>, step: &manifest::Transform) -> Result<PlannedStep, UsageError> {
        let keep = self.resolve_columns(&context.path(&["keep"]), &step.keep, &context.input)?;
        let plugin =
            self.configure_plugin(context, PluginKind::Transform, &step.plugin, &step.settings, &step.limits)?;
        let output = [context.input.select(&keep).0, plugin.writes.0.clone()].concat();
        Ok(PlannedStep {
            op: StepSpec::Transform(TransformSpec { plugin, keep }),
            output,
            layout: None,
            summary: "transform".into(),
        })
    }

    fn plan_dedupe(&self, context: &StepContext<'_>, step: &manifest::Dedupe) -> Result<PlannedStep, UsageError> {
        let key = self.resolve_columns(&context.path(&["key"]), &step.key, &context.input)?;
        if let Some(FixedDuration(within)) = step.within {
            let input = context.input.clone();
            return Ok(PlannedStep {
                output: input.0.clone(),
                layout: context.layout(&key, StateKind::DedupeWithin { within, input: input.clone() }),
                summary: format!("dedupe{} within {}", describe_key(&step.key), Period::Fixed(within)),
                op: StepSpec::DedupeWithin(DedupeWithinSpec { key, within, input }),
            });
        }
        if !context.timing.clocked.is_empty() {
            let message = "dedupe compares event times, so the source needs a `time`";
            return Err(self.document.error(&context.path(&[]), message));
        }
        let delays = context.sources.iter().map(|source| self.sources[*source].watermark_rules.delay);
        let longest_delay = delays.max().unwrap_or_default();
        Ok(PlannedStep {
            output: context.input.0.clone(),
            layout: context.layout(&key, StateKind::Dedupe),
            summary: format!("dedupe by {}", [&step.key[..], &["event time".into()]].concat().join(", ")),
            op: StepSpec::Dedupe(DedupeSpec::new(key, longest_delay)),
        })
    }
}

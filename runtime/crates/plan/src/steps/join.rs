//! Plans a `join` step. Its output columns are those of `from`, and then the `fields` that it takes from the partner.

use std::sync::Arc;

use streamhost_common::text::suggest;
use streamhost_data::time::Duration;
use streamhost_data::{Field, Schema};
use streamhost_plugin::{BuiltIn, Code, Plugin, PluginKind};
use streamhost_state::layout::{JoinKind, StateKind, describe_interval};
use streamhost_steps::{JoinSide, JoinSpec, LatestSpec, StepSpec, Wait};

use super::plugin::PluginUse;
use super::{PlannedStep, StepContext};
use crate::StepInput;
use crate::manifest::{self, DurationOrAll, Join, PluginKeys, UsageError};
use crate::planner::Planner;

impl Planner<'_> {
    /// Also clears the unique key in `context`, unless a row can have only one partner.
    pub(super) fn plan_join(
        &self,
        context: &mut StepContext<'_>,
        step: &Join,
        partner: &StepInput,
    ) -> Result<PlannedStep, UsageError> {
        let (left_key, right_key) = self.join_keys(context, step, &partner.schema)?;
        let kind = match step.kind {
            manifest::JoinKind::Inner => JoinKind::Inner,
            manifest::JoinKind::Left => JoinKind::Left,
            manifest::JoinKind::Full => JoinKind::Full,
            manifest::JoinKind::Anti => JoinKind::Anti,
        };
        if kind == JoinKind::Anti && !step.fields.is_empty() && step.condition.is_none() {
            let message = "an anti join gives the rows that have no partner, so there are no fields to take";
            return Err(self.document.error(&context.path(&["fields"]), message));
        }

        let mut joined = context.input.clone();
        let mut partner_columns = Vec::new();
        for (name, partner_name) in &step.fields {
            let path = context.path(&["fields", name]);
            if context.input.position(name).is_some() {
                let message = format!(
                    "this step would have two columns named `{name}`; give the partner's another name, as in \
                     `other_{name}: {partner_name}`"
                );
                return Err(self.document.error(&path, message));
            }
            let column = self.partner_column(&path, partner_name, &partner.schema)?;
            partner_columns.push(column);
            joined.0.push(Field::new(name, partner.schema.0[column].ty));
        }

        let condition = self.plan_condition(context, step, &joined)?;

        let on: Vec<_> = step.on.iter().map(|(left, right)| format!("{left} = {right}")).collect();
        let summary = format!("{kind} join with {} on {}", step.with.join(", "), on.join(" and "));
        let output = if kind == JoinKind::Anti { context.input.0.clone() } else { joined.0.clone() };
        if step.latest {
            let spec = LatestSpec {
                kind,
                keys: [left_key, right_key],
                input: context.input.clone(),
                partner_fields: partner.schema.select(&partner_columns),
                partner_columns,
                partners_are_timed: !self.is_table(step, partner),
                condition,
            };
            return self.plan_latest(context, step, partner, spec, output, summary);
        }

        let before = wait_of(step.before);
        let after = wait_of(step.after);
        if kind != JoinKind::Anti && !self.has_one_partner_at_most(step, partner) {
            context.unique_key = None;
        }
        let interval = describe_interval(bound_of(before), bound_of(after));
        let summary = format!("{summary}, {interval}");
        let state_kind = StateKind::Join {
            join: kind,
            before: bound_of(before),
            after: bound_of(after),
            input: context.input.clone(),
            partner_key: partner.schema.select(&right_key),
            partner_columns: partner.schema.select(&partner_columns),
            has_condition: condition.is_some(),
        };
        let layout = context.layout(&left_key, state_kind);
        let sides = [
            JoinSide { key: left_key, columns: (0..context.input.0.len()).collect(), wait: after },
            JoinSide { key: right_key, columns: partner_columns, wait: before },
        ];
        let op = StepSpec::Join(JoinSpec { kind, sides, joined, condition });
        Ok(PlannedStep { op, output, layout, summary })
    }

    /// Whether a join's partners have no event time, and apply as they come. Their watermark then holds nothing back.
    pub(super) fn is_table(&self, step: &Join, partner: &StepInput) -> bool {
        step.latest && self.upstream_of(std::slice::from_ref(partner)).timing.timed.is_empty()
    }

    fn plan_latest(
        &self,
        context: &StepContext<'_>,
        step: &Join,
        partner: &StepInput,
        spec: LatestSpec,
        output: Vec<Field>,
        summary: String,
    ) -> Result<PlannedStep, UsageError> {
        let error = |key: &str, message: &str| Err(self.document.error(&context.path(&[key]), message));
        if step.before.is_some() || step.after.is_some() {
            let key = if step.before.is_some() { "before" } else { "after" };
            return error(key, "`latest` takes the place of an interval; to limit a partner's age, use `where`");
        }
        if spec.kind == JoinKind::Full {
            return error("kind", "with `latest`, only the rows of `from` are emitted; use `inner`, `left` or `anti`");
        }
        let state_kind = StateKind::Latest {
            input: spec.partners_are_timed.then(|| context.input.clone()),
            partner_key: partner.schema.select(&spec.keys[1]),
            partner_columns: spec.partner_fields.clone(),
        };
        let layout = context.layout(&spec.keys[0], state_kind);
        let newest = if spec.partners_are_timed { "the latest at each row's time" } else { "the latest so far" };
        Ok(PlannedStep { op: StepSpec::Latest(spec), output, layout, summary: format!("{summary}, {newest}") })
    }

    fn plan_condition(
        &self,
        context: &StepContext<'_>,
        step: &Join,
        joined: &Schema,
    ) -> Result<Option<Arc<Plugin>>, UsageError> {
        let Some(PluginKeys { file, settings }) = &step.condition_plugin() else { return Ok(None) };
        let limits = &manifest::Limits::default();
        let usage = PluginUse { kind: PluginKind::Transform, file, settings, settings_at: &[], limits, input: joined };
        let plugin = self.configure(context, usage)?;
        if plugin.code.hash != Code::built_in(BuiltIn::Select).hash || !plugin.settings.keys().eq(["where"]) {
            return Err(self.document.error(&context.path(&["where"]), "a swap can only give a join another `where`"));
        }
        Ok(Some(plugin))
    }

    /// The columns of `on` in the step's own input, and in the partner's.
    fn join_keys(
        &self,
        context: &StepContext<'_>,
        step: &Join,
        partner: &Schema,
    ) -> Result<(Vec<usize>, Vec<usize>), UsageError> {
        if step.on.is_empty() {
            let message = "expected a column and the partner's column that it must equal, such as `id: order_id`";
            return Err(self.document.error(&context.path(&["on"]), message));
        }
        let left_key = self.resolve_columns(&context.path(&["on"]), step.on.keys(), &context.input)?;
        let mut right_key = Vec::new();
        for ((name, partner_name), &left) in step.on.iter().zip(&left_key) {
            let path = context.path(&["on", name]);
            let right = self.partner_column(&path, partner_name, partner)?;
            let left_type = context.input.0[left].ty;
            let right_type = partner.0[right].ty;
            if left_type != right_type {
                let message = format!(
                    "`{name}` has the type {left_type} and `{partner_name}` has the type {right_type}, so they could \
                     never be equal; give both the same type"
                );
                return Err(self.document.error(&path, message));
            }
            right_key.push(right);
        }
        Ok((left_key, right_key))
    }

    fn partner_column(&self, path: &[&str], name: &str, partner: &Schema) -> Result<usize, UsageError> {
        partner.position(name).ok_or_else(|| {
            let message = format!("the partner has no column `{name}`; {}", suggest(name, partner.names()));
            self.document.error(path, message)
        })
    }

    /// Whether `on` fixes the partner's unique key, and no row is emitted without a row of `from`. Where both bounds
    /// are zero, the equal times fix the window too.
    fn has_one_partner_at_most(&self, step: &Join, partner: &StepInput) -> bool {
        let times_are_equal = [step.before, step.after].map(wait_of) == [Wait::For(Duration::ZERO); 2];
        let is_fixed = |column: &String| {
            step.on.values().any(|name| name == column) || (times_are_equal && column == "window_start")
        };
        step.kind != manifest::JoinKind::Full && self.unique_key_of(partner).is_some_and(|key| key.iter().all(is_fixed))
    }
}

fn wait_of(bound: Option<DurationOrAll>) -> Wait {
    match bound {
        None => Wait::For(Duration::ZERO),
        Some(DurationOrAll(Some(duration))) => Wait::For(duration),
        Some(DurationOrAll(None)) => Wait::Forever,
    }
}

fn bound_of(wait: Wait) -> Option<Duration> {
    match wait {
        Wait::For(duration) => Some(duration),
        Wait::Forever => None,
    }
}

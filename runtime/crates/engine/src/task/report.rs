//! Sums up the workers' metrics for the status, and enforces the limit on the size of state.

use anyhow::{Result, bail};
use streamhost_common::text::size;
use streamhost_data::time::Rfc3339;
use streamhost_plan::{Plan, PlanNode};

use super::worker::StepInstance;
use crate::monitor::{NextWindow, StepStatus};

/// Adds up the metrics of a step's instances.
pub fn step_status<'a>(
    plan: &Plan,
    node: &PlanNode,
    instances: impl Iterator<Item = &'a StepInstance> + Clone,
) -> StepStatus {
    let next = instances
        .clone()
        .filter_map(|instance| instance.step.next_due(&instance.state))
        .min_by_key(|bounds| bounds.end);
    let mut step = StepStatus {
        name: node.name.clone(),
        kind: node.op.kind().into(),
        from: plan.name_of(node.inputs[0].from[0]).into(),
        inputs: node.upstream().map(|from| plan.name_of(from).into()).collect(),
        sources: node.sources.iter().map(|source| plan.sources[*source].name.clone()).collect(),
        trails_by_seconds: node.longest_lag().as_secs_f64(),
        summary: node.summary.clone(),
        plugin: node.op.plugin().map(|plugin| plugin.version().redacted()),
        next_window: next
            .map(|bounds| NextWindow { start: Rfc3339::known(bounds.start), end: Rfc3339::known(bounds.end) }),
        last_error: node.op.last_error(),
        ..StepStatus::default()
    };
    for StepInstance { state, counts, .. } in instances {
        step.rows_in += counts.rows_in;
        step.rows_out += counts.rows_out;
        step.late += counts.late;
        step.rejected += counts.rejected;
        step.busy_seconds += counts.busy.as_secs_f64();
        let stored = state.store.size();
        step.state_entries += stored.entries as u64;
        step.state_bytes += stored.memory_bytes as u64;
    }
    step
}

/// Fails if the steps' state has passed `limit` bytes, and warns if it has passed four fifths of that.
pub fn check_state(steps: &[StepStatus], limit: u64) -> Result<()> {
    let bytes: u64 = steps.iter().map(|step| step.state_bytes).sum();
    if bytes <= limit / 5 * 4 {
        return Ok(());
    }
    let Some(largest) = steps.iter().max_by_key(|step| step.state_bytes) else { return Ok(()) };
    let step = &largest.name;
    let held = size(largest.state_bytes);
    let advice =
        "raise `state_limit`, or keep less: a shorter `delay` or window, fewer keys, or an `expiry` for a rule";
    if bytes > limit {
        bail!(
            "state has passed its limit of {}, and step `{step}` holds {held}; {advice}. Any checkpoint is intact",
            size(limit)
        );
    }
    tracing::warn!("state is near its limit of {}, and step `{step}` holds {held}; {advice}", size(limit));
    Ok(())
}

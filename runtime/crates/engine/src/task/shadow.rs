//! Runs a candidate plugin beside the active one, on the same calls, and records only how their rows differ.

use std::collections::HashMap;

use anyhow::Result;
use streamhost_data::json::JsonRows;
use streamhost_data::{Batch, RowKind, Schema};
use streamhost_plan::PlanNode;
use streamhost_plugin::Pause;
use streamhost_steps::{DeadLetterReason, DivertedRow, Step, StepContext, StepSpec, StepState};

use super::store_after_swap;
use super::worker::StepInstance;
use crate::monitor::ShadowDifferences;

/// One worker's instance of the candidate, with its own copy of the state.
pub struct Shadow {
    step: Box<dyn Step>,
    state: StepState,
    active_schema: Schema,
    candidate_schema: Schema,
    /// False if the active step prepares partial states that the candidate cannot read. Those arrive only in a cluster,
    /// from tasks that have yet to hear of the shadow.
    pub(super) takes_prepared_rows: bool,
    pub differences: ShadowDifferences,
}

/// The final rows as JSON, which is the form in which they are compared.
fn final_rows(batches: &[Batch], schema: &Schema) -> Vec<String> {
    let mut json = JsonRows::new(schema).quoting_decimals();
    let finals = batches.iter().filter(|batch| batch.kind == RowKind::Final);
    Batch::rows(finals).map(|(batch, row)| json.text(batch, row)).collect()
}

/// Compares two outputs as multisets of rows, and adds the result to `differences`.
fn compare(active: &[String], candidate: &[String], differences: &mut ShadowDifferences) {
    // For each row, how many more times the active plugin emitted it than the candidate did.
    let mut surplus = HashMap::<&str, i64>::new();
    for row in active {
        *surplus.entry(row).or_default() += 1;
    }
    for row in candidate {
        *surplus.entry(row).or_default() -= 1;
    }
    for row in active {
        match surplus.get_mut(row.as_str()) {
            Some(count) if *count > 0 => {
                *count -= 1;
                differences.only_live.add(|| row.parse().unwrap_or_default());
            }
            _ => differences.same += 1,
        }
    }
    for row in candidate {
        if let Some(count) = surplus.get_mut(row.as_str())
            && *count < 0
        {
            *count += 1;
            differences.only_candidate.add(|| row.parse().unwrap_or_default());
        }
    }
}

impl Shadow {
    /// Starts `step`, an instance of the `candidate`, from a copy of the state of the `active` step's `instance`.
    pub fn beside(
        instance: &StepInstance,
        active: &PlanNode,
        candidate: &PlanNode,
        step: Box<dyn Step>,
        reset: bool,
    ) -> Result<Self> {
        let converted = store_after_swap(active, candidate, &instance.state.store, reset)?;
        let store = converted.unwrap_or_else(|| instance.state.store.clone());
        Ok(Self {
            step,
            state: StepState { store: store.unsaved(), watermark: instance.state.watermark },
            active_schema: active.output.clone(),
            candidate_schema: candidate.output.clone(),
            takes_prepared_rows: match (&active.op, &candidate.op) {
                (StepSpec::Window(active), StepSpec::Window(candidate)) => {
                    active.plugin.state == candidate.plugin.state
                }
                _ => true,
            },
            differences: ShadowDifferences::default(),
        })
    }

    /// Repeats on the candidate the call for which the active step emitted `active_rows`. Nothing that the candidate
    /// does can fail the run.
    pub fn repeat_call(
        &mut self,
        active_rows: &[Batch],
        draining: bool,
        call: impl FnOnce(&mut dyn Step, &mut StepContext<'_>) -> Result<(), Pause>,
    ) {
        if self.differences.stopped.is_some() {
            return;
        }
        let mut candidate_rows = Vec::new();
        let mut collect = |batch| candidate_rows.push(batch);
        let mut cx = StepContext::new(&mut self.state, draining, &mut collect);
        if let Err(pause) = call(self.step.as_mut(), &mut cx) {
            self.differences.stopped = Some(pause.reason);
            return;
        }
        for DivertedRow { reason, .. } in cx.dead_letters.into_iter().filter(|row| row.batch.kind == RowKind::Final) {
            if let DeadLetterReason::Rejected(reason) | DeadLetterReason::PluginFailed(reason) = reason {
                self.differences.rejected.add(|| reason.into());
            }
        }
        let active = final_rows(active_rows, &self.active_schema);
        let candidate = final_rows(&candidate_rows, &self.candidate_schema);
        compare(&active, &candidate, &mut self.differences);
    }
}

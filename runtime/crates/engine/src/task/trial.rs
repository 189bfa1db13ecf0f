//! Tries a new plugin before a swap, off the workers' threads, on recent rows and on a copy of some real state.

use anyhow::{Result, anyhow, bail};
use streamhost_data::Batch;
use streamhost_data::time::Timestamp;
use streamhost_plan::PlanNode;
use streamhost_plugin::Pause;
use streamhost_state::Store;
use streamhost_steps::{DeadLetterReason, DivertedRow, EarlyScope, StepContext, StepState};

use super::store_after_swap;

/// The most input rows that a trial uses, and the size of its sample of state.
pub const RECENT_ROWS: usize = 256;

/// A step's recent input, and part of its state.
#[derive(Clone, Default)]
pub struct TrialSample {
    /// Oldest first.
    pub rows: Vec<Batch>,
    pub store: Store,
}

#[derive(Default)]
struct TrialOutcome {
    rows: usize,
    /// The reason for each row on which the plugin failed.
    blamed: Vec<String>,
    /// The reason for each row that the plugin rejected.
    rejected: Vec<String>,
}

impl TrialOutcome {
    fn is_mostly_rejected(&self) -> bool {
        self.rejected.len() * 2 > self.rows.max(1)
    }
}

/// Runs a fresh instance of the node's step on the newest of `rows`.
fn run_step(node: &PlanNode, rows: &[Batch], store: Store) -> Result<TrialOutcome, Pause> {
    let mut step = node.op.start();
    let mut state = StepState { store, watermark: Timestamp::MIN };
    let mut outcome = TrialOutcome::default();
    let mut discard = drop;
    let cx = &mut StepContext::new(&mut state, true, &mut discard);
    for batch in rows.iter().rev() {
        let first = batch.len().saturating_sub(RECENT_ROWS - outcome.rows);
        outcome.rows += batch.len() - first;
        step.process(0, batch.filter(|row| row >= first), cx)?;
    }
    step.process_shuffled(std::mem::take(&mut cx.shuffle_batches), cx)?;
    // Emitting early results calls the plugin on every state and every buffered row.
    step.emit_early_results(EarlyScope::All, cx)?;
    for DivertedRow { reason, .. } in std::mem::take(&mut cx.dead_letters) {
        match reason {
            DeadLetterReason::PluginFailed(reason) => outcome.blamed.push(reason),
            DeadLetterReason::Rejected(reason) => outcome.rejected.push(reason),
            DeadLetterReason::Late { .. } => {}
        }
    }
    Ok(outcome)
}

/// Refuses a new plugin that fails on more rows than the active one, or that rejects most rows where the active one
/// does not.
pub fn run_trial(old: &PlanNode, new: &PlanNode, sample: &TrialSample, reset: bool) -> Result<()> {
    let store = store_after_swap(old, new, &sample.store, reset)?.unwrap_or_else(|| sample.store.clone());
    let name = &new.name;
    let anyway = "--skip-trial swaps it in all the same";
    let candidate = run_step(new, &sample.rows, store)
        .map_err(|pause| anyhow!("when tried in step `{name}`, {}; {anyway}", pause.reason))?;
    if candidate.blamed.is_empty() && !candidate.is_mostly_rejected() {
        return Ok(());
    }
    // Any candidate is better than an active plugin that cannot get through the sample at all.
    let Ok(active) = run_step(old, &sample.rows, sample.store.clone()) else { return Ok(()) };
    if candidate.blamed.len() > active.blamed.len() {
        let new_failure = candidate.blamed.iter().find(|reason| !active.blamed.contains(reason));
        let reason = new_failure.unwrap_or(&candidate.blamed[0]);
        bail!("when tried on the recent rows of step `{name}`, {reason}; {anyway}");
    }
    if candidate.is_mostly_rejected() && !active.is_mostly_rejected() {
        let reason = &candidate.rejected[0];
        bail!("when tried in step `{name}`, the plugin rejected most recent rows, saying: {reason}; {anyway}");
    }
    Ok(())
}

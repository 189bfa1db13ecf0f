//! Restores a checkpoint onto the current plan and number of workers, or says which change prevents that.
//!
//! Nothing is written here, so a refusal leaves the checkpoint as it was.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};
use streamhost_common::text::suggest;
use streamhost_data::time::Timestamp;
use streamhost_plan::manifest::UsageError;
use streamhost_plan::{Plan, PlanNode};
use streamhost_state::checkpoint::{Checkpoint, Metadata, SourceSnapshot, StepSnapshot, UnsentRows, WasmByHash};
use streamhost_state::{Store, replay};
use streamhost_steps::StepState;

use crate::task::{EventTimes, Frontier, fit_sources, migrate_state, partial_results};

/// What the user allows when resuming from a checkpoint.
#[derive(Clone, Default, PartialEq)]
pub struct ResumeOptions {
    pub reset_steps: Vec<String>,
    pub after_drain: bool,
    pub resync_sinks: bool,
    pub rewind_to: Option<Timestamp>,
}

/// What an engine starts from: a checkpoint fitted to the plan, or empty state if there is none.
pub struct Restored {
    /// For each worker, a state for each node.
    pub states: Vec<Vec<StepState>>,
    /// Where each of the plan's sources resumes.
    pub sources: Vec<SourceSnapshot>,
    /// The checkpoint's metadata, and the rows that sinks may not have committed.
    pub saved: Option<(Metadata, Vec<UnsentRows>)>,
    pub(super) resume: ResumeOptions,
    pub codes: WasmByHash,
}

fn incompatible_state(step: &str, change: &str) -> anyhow::Error {
    UsageError::new(format!(
        "the checkpoint holds state for step `{step}`, and {change}. Nothing was changed. Undo that, or drop this \
         step's state with --reset-step {step}, or start over with `streamhost reset`"
    ))
    .into()
}

/// Whether saved state may be dropped without asking: it is empty, or only records which early results a sink was sent.
fn is_expendable(snapshot: &StepSnapshot) -> bool {
    snapshot.entries == 0 || snapshot.layout.target().is_some()
}

/// Whether a step starts without state that it would have had in an unbroken run.
fn lacks_state(node: &PlanNode, meta: &Metadata, resume: &ResumeOptions) -> bool {
    match meta.steps.get(&node.name) {
        Some(snapshot) if layout_change(node, snapshot).is_none() => {
            snapshot.entries > 0 && resume.reset_steps.contains(&node.name)
        }
        _ => node.op.is_keyed(),
    }
}

impl Restored {
    /// Whether the checkpoint was taken part way through a long jump of the watermark, so that a step still holds rows
    /// which are final.
    pub fn is_mid_jump(&self, plan: &Plan) -> bool {
        let frontier = Frontier::saved_in(&self.sources);
        plan.nodes.iter().enumerate().any(|(index, node)| {
            let step = node.op.start();
            let target = frontier.of(node);
            self.states.iter().map(|states| &states[index]).any(|state| {
                let is_due = || step.horizon(&state.store, state.watermark, 1).is_some_and(|due| due <= target);
                step.final_rows(&state.store, state.watermark) > 0 || (state.watermark < target && is_due())
            })
        })
    }

    pub fn new(plan: &Plan, checkpoint: Option<Checkpoint>, workers: usize, resume: ResumeOptions) -> Result<Self> {
        let meta = checkpoint.as_ref().map(|checkpoint| &checkpoint.meta);
        check_reset_steps_exist(plan, meta, &resume)?;
        if let Some(meta) = meta {
            check_same_pipeline(plan, meta)?;
        }
        let no_sources = BTreeMap::new();
        let mut sources = fit_sources(plan, meta.map_or(&no_sources, |meta| &meta.sources), &resume.reset_steps)?;
        if let Some(meta) = meta {
            check_no_state_is_orphaned(plan, meta, &resume)?;
        }
        let times = EventTimes::of(sources.iter().map(|source| &source.marks));
        if let Some(time) = resume.rewind_to {
            for (source, planned) in sources.iter_mut().zip(&plan.sources) {
                source.marks.rewind(time, planned.watermark_rules.delay);
            }
        }
        let frontier = Frontier::saved_in(&sources);

        let mut states = vec![Vec::new(); workers];
        for node in &plan.nodes {
            let snapshot = meta.and_then(|meta| meta.steps.get(&node.name));
            let is_reset = resume.reset_steps.contains(&node.name);
            let stores = match (&checkpoint, snapshot) {
                (Some(checkpoint), Some(snapshot)) if !is_reset => restore_stores(node, snapshot, checkpoint, workers)?,
                _ => vec![Store::default(); workers],
            };
            let saved_watermark = snapshot.map_or(frontier.of(node), |snapshot| snapshot.watermark);
            let watermark = saved_watermark.min(resume.rewind_to.unwrap_or(Timestamp::MAX));
            for (worker_states, store) in states.iter_mut().zip(stores) {
                worker_states.push(StepState { store, watermark });
            }
        }
        if let Some(meta) = meta
            && sources.iter().any(|source| source.records > 0)
        {
            let emptied: Vec<_> =
                (0..plan.nodes.len()).filter(|&index| lacks_state(&plan.nodes[index], meta, &resume)).collect();
            for warning in partial_results(plan, &emptied, times) {
                tracing::warn!("{warning}");
            }
        }

        let (saved, codes) = match checkpoint {
            Some(checkpoint) => (Some((checkpoint.meta, checkpoint.outbox)), checkpoint.codes),
            None => (None, WasmByHash::default()),
        };
        Ok(Self { states, sources, saved, resume, codes })
    }
}

/// Each name given to `--reset-step` must be a step of the plan or of the checkpoint, or a source that has left the
/// manifest.
fn check_reset_steps_exist(plan: &Plan, meta: Option<&Metadata>, resume: &ResumeOptions) -> Result<()> {
    let mut known: Vec<_> = plan.nodes.iter().map(|node| node.name.as_str()).collect();
    if let Some(meta) = meta {
        let has_left = |name: &&String| plan.sources.iter().all(|source| source.name != **name);
        known.extend(meta.steps.keys().chain(meta.sources.keys().filter(has_left)).map(String::as_str));
    }
    if let Some(unknown) = resume.reset_steps.iter().find(|name| !known.contains(&name.as_str())) {
        bail!(UsageError::new(format!(
            "--reset-step names `{unknown}`, which is not a step; {}",
            suggest(unknown, known.iter().copied())
        )));
    }
    Ok(())
}

/// Refuses to drop, unasked, the state of a step that has left the manifest.
fn check_no_state_is_orphaned(plan: &Plan, meta: &Metadata, resume: &ResumeOptions) -> Result<()> {
    for (name, snapshot) in &meta.steps {
        let is_planned = plan.nodes.iter().any(|node| node.name == *name);
        if !is_planned && !is_expendable(snapshot) && !resume.reset_steps.contains(name) {
            return Err(incompatible_state(name, "the manifest no longer has a step of that name"));
        }
    }
    Ok(())
}

fn check_same_pipeline(plan: &Plan, meta: &Metadata) -> Result<()> {
    if meta.pipeline != plan.name {
        bail!(UsageError::new(format!(
            "the checkpoint belongs to the pipeline `{}`, not `{}`; give another --state folder, or start over with \
             `streamhost reset`",
            meta.pipeline, plan.name
        )));
    }
    Ok(())
}

fn layout_change(node: &PlanNode, snapshot: &StepSnapshot) -> Option<String> {
    snapshot.layout.change_to(node.state_layout.as_ref())
}

/// Replays a step's changelog into one store for each worker, and migrates the state if the plugin needs that.
fn restore_stores(
    node: &PlanNode,
    snapshot: &StepSnapshot,
    checkpoint: &Checkpoint,
    workers: usize,
) -> Result<Vec<Store>> {
    let mut stores = vec![Store::default(); workers];
    if let Some(change) = layout_change(node, snapshot) {
        return if is_expendable(snapshot) { Ok(stores) } else { Err(incompatible_state(&node.name, &change)) };
    }
    for changes in checkpoint.changes(&node.name) {
        replay(changes, &mut stores)
            .with_context(|| format!("the checkpoint's state for step `{}` cannot be understood", node.name))?;
    }
    if let Some(format) = &snapshot.format
        && snapshot.entries > 0
    {
        for store in &mut stores {
            let migrated = migrate_state(node, format, store)
                .map_err(|change| incompatible_state(&node.name, &change.to_string()))?;
            if let Some(migrated) = migrated {
                *store = migrated;
            }
        }
    }
    Ok(stores)
}

//! Works out which results are partial when a step starts with no state in the middle of a stream.
//!
//! Records are never read again, so such a step lacks the rows that had reached it. All of those have event times up to
//! a known instant, and a window that starts after that instant is complete. Partial windows feed the steps downstream,
//! so the instant is carried down the plan.

use streamhost_data::time::{Duration, Grid, SavedWatermarks, Timestamp};
use streamhost_plan::{NodeId, Plan, PlanNode, SourceTime};
use streamhost_steps::window::WindowKind;
use streamhost_steps::{StepSpec, WindowSpec};

/// How far a stream has got in event time.
#[derive(Clone, Copy, Default)]
pub struct EventTimes {
    /// The latest time of a record that has been read.
    newest: Option<Timestamp>,
    watermark: Option<Timestamp>,
}

impl EventTimes {
    /// The furthest that any of these sources has got.
    pub fn of<'a>(sources: impl Iterator<Item = &'a SavedWatermarks> + Clone) -> Self {
        let partitions = sources.clone().flat_map(|marks| marks.partitions.values());
        let newest = partitions.filter_map(|partition| partition.times.newest).max();
        Self { newest, watermark: sources.filter_map(|marks| marks.watermark).max() }
    }
}

/// The event times of the rows that are missing or partial. The variants are ordered from the least loss to the most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Loss {
    Nothing,
    Through(Timestamp),
    Unknown,
}

/// Returns a warning for each step whose results are affected because the nodes in `emptied` start with no state.
pub fn partial_results(plan: &Plan, emptied: &[usize], times: EventTimes) -> Vec<String> {
    let mut warnings = Vec::new();
    // For each node so far, what its output lacks.
    let mut losses: Vec<Loss> = Vec::new();
    // For each node so far, whether all of its output has waited for the watermark.
    let mut held_back: Vec<bool> = Vec::new();
    for (index, node) in plan.nodes.iter().enumerate() {
        let is_emptied = emptied.contains(&index);
        let loss_of = |from: NodeId| if let NodeId::Step(from) = from { losses[from] } else { Loss::Nothing };
        let inherited = node.upstream().map(loss_of).max().unwrap_or(Loss::Nothing);
        let is_held_back = node.upstream().all(|from| matches!(from, NodeId::Step(from) if held_back[from]));
        held_back.push(is_held_back || node.op.holds_rows_back());
        let loss = if is_emptied { inherited.max(rows_received(plan, node, is_held_back, times)) } else { inherited };
        let cause = if is_emptied { "starts with no state" } else { "reads partial results" };
        let mut warn = |effect: String| warnings.push(format!("step `{}` {cause}, so {effect}", node.name));
        let output_loss = match &node.op {
            _ if loss == Loss::Nothing => Loss::Nothing,
            StepSpec::Window(spec) => {
                let (effect, output_loss) = window_effect(spec, loss);
                warn(effect);
                output_loss
            }
            StepSpec::Top(_) => {
                warn(
                    "its top rows may be wrong in the windows that are open now, and are still written as final".into(),
                );
                Loss::Unknown
            }
            StepSpec::Rule(_) if is_emptied => {
                warn("its rule remembers nothing of the rows before this point".into());
                loss
            }
            StepSpec::Join(_) | StepSpec::Latest(_) if is_emptied => {
                warn("it finds no partner among the rows that were read before this point".into());
                Loss::Unknown
            }
            StepSpec::Dedupe(_) | StepSpec::DedupeWithin(_) if is_emptied => {
                warn("it lets through a repeat of a record that was read before this point".into());
                inherited
            }
            _ => inherited,
        };
        let moves_partial_rows = node.time.is_some() && output_loss != Loss::Nothing;
        losses.push(if moves_partial_rows { Loss::Unknown } else { output_loss });
    }
    warnings
}

/// The rows that had reached a node. If they were held back upstream, they are all before the watermark.
fn rows_received(plan: &Plan, node: &PlanNode, is_held_back: bool, times: EventTimes) -> Loss {
    let uses_clock = node.sources.iter().any(|source| plan.sources[*source].time == SourceTime::Clock);
    let latest = match times.watermark {
        // An earlier step has given the rows other times than their sources did.
        _ if !node.lags.is_empty() => None,
        Some(watermark) if is_held_back => watermark.is_writable().then(|| watermark - Duration::from_micros(1)),
        // With processing time, both the rows and the watermark follow the clock.
        watermark if uses_clock => watermark,
        _ => times.newest,
    };
    latest.map_or(Loss::Unknown, Loss::Through)
}

/// Returns the warning for a window whose input has this loss, and the loss in the window's own output.
fn window_effect(spec: &WindowSpec, loss: Loss) -> (String, Loss) {
    let partial = "will be partial, and are still written as final";
    match (&spec.kind, loss) {
        (WindowKind::Fixed(grid), Loss::Through(time)) => {
            let first_whole = first_window_after(grid, time);
            let bounds = grid.bounds(first_whole);
            let start = bounds.start;
            let end = bounds.end;
            let effect = format!("its first whole window is from {start} to {end}. Those before that {partial}");
            let last_partial = grid.bounds(first_whole - 1);
            (effect, Loss::Through(last_partial.end - Duration::from_micros(1)))
        }
        (WindowKind::Session { gap }, Loss::Through(time)) => {
            let start = time.saturating_add(*gap);
            (format!("its first whole sessions start at {start} or later. Those before that {partial}"), Loss::Unknown)
        }
        (WindowKind::All, _) => ("its one window over all time will never be whole".into(), Loss::Unknown),
        _ => (format!("the windows that are open now {partial}"), Loss::Unknown),
    }
}

/// The number of the first window that starts after an instant.
fn first_window_after(grid: &Grid, time: Timestamp) -> i64 {
    let pane = grid.pane_of(time);
    let mut window = grid.first_window_of(pane);
    while grid.panes_of(window).start <= pane {
        window += 1;
    }
    window
}

//! Adds to a case what needs no plugin: SQL, `explode`, a step's `time`, `dedupe.within` and `window.offset`.

use fastrand::Rng;
use streamhost_data::time::Duration;

use super::case::{Case, StepSpec, Timing, Window, pick};

/// `pace` is roughly the time between two records.
pub fn add_to(case: &mut Case, random: &mut Rng, pace: Duration) {
    let mut sometimes = || random.u8(..3) == 0;
    let [explodes, filters, has_condition, offsets, counts_distinct, widens_dedupe] =
        std::array::from_fn(|_| sometimes());
    let [retimes_windows, retimes_records, times_by_step] = std::array::from_fn(|_| sometimes());

    if has_condition {
        add_join_condition(case);
    }
    // The transform drops the items' columns, and the sinks already expect it to repeat rows.
    if explodes && let Some(transform) = case.steps.iter().position(|step| matches!(step, StepSpec::Transform)) {
        insert(case, transform, StepSpec::Explode);
        insert(case, transform, StepSpec::AddItems);
    }
    if filters {
        insert(case, 0, StepSpec::Filter);
    }
    if case.timing() == Timing::Arrival {
        return;
    }

    case.offsets_windows = offsets;
    case.counts_distinct = counts_distinct;
    for step in case.steps.iter_mut().chain(&mut case.second_steps) {
        match step {
            StepSpec::Window { panic_on, .. } if counts_distinct => *panic_on = None,
            StepSpec::Dedupe if widens_dedupe => *step = StepSpec::DedupeWithin(pick(random, &[0, 3, 50]) * pace),
            _ => {}
        }
    }
    let has_start = |step: &StepSpec| matches!(step, StepSpec::Window { window, .. } if *window != Window::All);
    // A stream that is in order must have no late rows.
    if retimes_windows
        && !case.is_live
        && let Some(window) = case.steps.iter().position(has_start)
    {
        insert(case, window + 1, StepSpec::TimeByStart { delay: pick(random, &[8, 30, 200]) * pace });
    }
    if retimes_records {
        insert(case, 0, StepSpec::Shift { pace, delay: if case.is_live { 3 } else { 2 } * pace });
    }
    if times_by_step {
        case.union_at = case.union_at.map(|at| at + 1);
        case.steps.insert(0, StepSpec::TimeOfSource);
    }
}

/// A union that the step at this index read is read by the new step.
fn insert(case: &mut Case, index: usize, step: StepSpec) {
    case.union_at = case.union_at.map(|at| at + usize::from(at > index));
    case.steps.insert(index, step);
}

pub fn add_join_condition(case: &mut Case) {
    let mut own_number = "n";
    for step in &mut case.steps {
        match step {
            StepSpec::Window { .. } => own_number = "sum",
            StepSpec::Join(join) if join.field == "id" => join.condition_reads = Some(own_number),
            _ => {}
        }
    }
}

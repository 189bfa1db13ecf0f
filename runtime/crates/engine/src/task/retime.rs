//! Gives the rows that a step emits their new event time, if the step has a `time`.

use streamhost_connectors::dead_letter::{DeadLetter, Lateness};
use streamhost_data::json::JsonRows;
use streamhost_data::time::Timestamp;
use streamhost_data::{Batch, RowKind, Stamp, Value};
use streamhost_plan::{PlanNode, StepTime};

use super::stage_io::StageOutput;
use super::worker::StepCounts;

/// Returns the rows with their new stamps. A row that has no time, or moves back too far, becomes a dead letter.
pub fn retime(
    node: &PlanNode,
    time: StepTime,
    batch: Batch,
    counts: &mut StepCounts,
    output: &mut StageOutput,
) -> Batch {
    // A deletion has no value to take a time from.
    if batch.kind == RowKind::Deletion {
        return batch;
    }
    let mut json = JsonRows::new(&node.output);
    // An early result will come again as a final row, and becomes a dead letter then.
    let is_final = batch.kind == RowKind::Final;
    let mut kept = Vec::with_capacity(batch.len());
    let mut stamps = Vec::with_capacity(batch.len());
    for (row, old) in batch.stamps.iter().enumerate() {
        let Value::Integer(micros) = batch.columns[time.column()].get(row) else {
            if is_final {
                let reason = format!("`{}` holds event time, and is null", node.output.0[time.column()].name);
                counts.rejected += 1;
                output.rejected.push(DeadLetter::of_row(&node.name, reason, old, json.text(&batch, row)));
            }
            continue;
        };
        let mut new = Stamp { time: Timestamp::from_micros(micros), ..*old };
        if let StepTime::Trailing { delay, .. } = time {
            new.watermark = old.watermark.trailing_by(delay);
            if new.time < old.time.saturating_sub(delay) {
                if is_final {
                    let reason =
                        format!("its time moved back from {} by more than the step's `delay` of {delay}", old.time);
                    let letter = DeadLetter::of_row(&node.name, reason, &new, json.text(&batch, row));
                    counts.late += 1;
                    output.late.push(DeadLetter { lateness: Some(Lateness::MovedBack { from: old.time }), ..letter });
                }
                continue;
            }
        }
        kept.push(row as u32);
        stamps.push(new);
    }
    let rows = if kept.len() == batch.len() { batch } else { batch.gather(&kept) };
    Batch { stamps: stamps.into(), ..rows }
}

//! One run of a stage on a worker. Each batch is pushed depth first through the steps, until it reaches a shuffle or a
//! sink.

use std::sync::Arc;
use std::time::{Duration, Instant};

use streamhost_connectors::dead_letter::{DeadLetter, Lateness};
use streamhost_connectors::writer::{StagedBatch, Writer};
use streamhost_data::json::JsonRows;
use streamhost_data::time::Timestamp;
use streamhost_data::{BATCH_BYTES, Batch, Mode, RowKind};
use streamhost_plan::{NodeId, Plan, PlanNode, StepInput, StepTime};
use streamhost_plugin::Pause;
use streamhost_steps::{DeadLetterReason, DivertedRow, EarlyScope, Step, StepContext, StepSpec};

use super::retime::retime;
use super::screening::Screening;
use super::stage_io::{Shuffled, ShuffledRows, SinkBatch, StageOutput};
use super::worker::{StepCounts, StepInstance};
use super::{Frontier, PreShuffle, Stride, shuffle};

pub struct PassSettings<'a> {
    pub plan: &'a Plan,
    pub stage: usize,
    pub worker: usize,
    pub worker_count: usize,
    pub pre_shuffle: PreShuffle,
    pub writers: &'a [Option<Arc<dyn Writer>>],
    pub newest_times: &'a Frontier,
}

/// A pass over the steps from `first_node` on. The plan is in topological order, so while a step runs, a pass over the
/// later steps can take its output.
pub struct Pass<'a> {
    pub settings: &'a PassSettings<'a>,
    pub steps: &'a mut [StepInstance],
    pub first_node: usize,
    pub output: &'a mut StageOutput,
}

/// Which step a call goes to, and in what circumstances.
#[derive(Clone, Copy)]
struct Call {
    node: usize,
    /// The input that the call's rows came from.
    input: usize,
    draining: bool,
    /// Whether the rows were prepared by the active plugin, before the shuffle.
    is_prepared: bool,
}

impl Call {
    fn to(node: usize) -> Self {
        Self { node, input: 0, draining: false, is_prepared: false }
    }
}

impl Pass<'_> {
    /// Gives the keyed steps rows whose keys this worker owns. Each step gets its rows in the order that they came in.
    pub fn receive(&mut self, mut shuffled: Vec<Shuffled>) -> Result<(), Pause> {
        shuffled.sort_by_key(|shuffled| shuffled.node);
        let mut shuffled = shuffled.into_iter().peekable();
        let mut prepared = Vec::new();
        while let Some(Shuffled { node, rows }) = shuffled.next() {
            match rows {
                ShuffledRows::Prepared(batch) => prepared.push(batch),
                ShuffledRows::Raw { input, batch } => self.receive_raw(node, input, batch)?,
            }
            let is_more = |next: &Shuffled| next.node == node && matches!(next.rows, ShuffledRows::Prepared(_));
            if !prepared.is_empty() && !shuffled.peek().is_some_and(is_more) {
                let batches = std::mem::take(&mut prepared);
                let call = Call { is_prepared: true, ..Call::to(node) };
                self.call_step(call, batches, |step, batches, cx| step.process_shuffled(batches, cx))?;
            }
        }
        Ok(())
    }

    fn receive_raw(&mut self, node: usize, input: usize, batch: Batch) -> Result<(), Pause> {
        // In a cluster a stage hears only from the one before it, so rows that skip a stage are relayed by it.
        if self.settings.plan.nodes[node].stage > self.settings.stage {
            shuffle::raw(node, input, &batch, self.settings, self.output);
            return Ok(());
        }
        self.call_step(Call { input, ..Call::to(node) }, batch, |step, batch, cx| {
            step.process(input, batch, cx)?;
            step.process_shuffled(std::mem::take(&mut cx.shuffle_batches), cx)
        })
    }

    /// Has a step screen those keys of a batch that this worker owns.
    pub fn screen(&mut self, screening: &Screening) -> Result<(), Pause> {
        let rows = &screening.rows_by_owner[self.settings.worker];
        self.call_step(Call::to(screening.node), (), |step, (), cx| {
            screening.drop_rows(step.screen(&screening.shuffled, rows, &mut cx.state.store));
            Ok(())
        })
    }

    /// Passes on the rows that a screening has kept, as its step's output.
    pub fn send_screened(&mut self, screening: &Screening) -> Result<(), Pause> {
        self.call_step(Call::to(screening.node), (), |_, (), cx| {
            cx.send(screening.kept_rows());
            Ok(())
        })
    }

    pub fn advance(&mut self, node: usize, stride: &Stride) -> Result<(), Pause> {
        let to = stride.to.of(&self.settings.plan.nodes[node]);
        let StepInstance { step, state, .. } = &self.steps[node - self.first_node];
        if to <= state.watermark {
            // Emitting in parts has taken the step's watermark ahead. The steps downstream are about to reach `to`, and
            // must first get all of its rows up to there.
            return match step.final_rows(&state.store, to) {
                0 => Ok(()),
                rows => self.call_step(Call::to(node), (), |step, (), cx| step.emit_part(to, rows, cx)),
            };
        }
        let draining = stride.drains(&self.settings.plan.nodes[node]);
        self.call_step(Call { draining, ..Call::to(node) }, (), |step, (), cx| {
            let emitted_to = step.advance(to, cx)?;
            // After a drain, a row is late only if it belongs to a result that has already been emitted.
            cx.state.watermark =
                if draining { cx.state.watermark.max(emitted_to.unwrap_or(Timestamp::MIN)) } else { to };
            Ok(())
        })
    }

    pub fn emit_part(&mut self, node: usize, stride: &Stride, max_rows: usize) -> Result<(), Pause> {
        let to = stride.to.of(&self.settings.plan.nodes[node]);
        if !self.steps[node - self.first_node].emits_in_parts(self.settings.plan, node, stride, max_rows) {
            return Ok(());
        }
        self.call_step(Call::to(node), (), |step, (), cx| step.emit_part(to, max_rows, cx))
    }

    pub fn emit_early_results(&mut self, node: usize, scope: EarlyScope) -> Result<(), Pause> {
        self.call_step(Call::to(node), (), |step, (), cx| step.emit_early_results(scope, cx))
    }

    /// Gives a batch to every step and sink that reads the node `from`. Those copy its columns into keys, JSON and the
    /// like, so a large batch is split first.
    pub fn forward(&mut self, from: NodeId, batch: &Batch) -> Result<(), Pause> {
        if batch.size_bytes() <= BATCH_BYTES {
            return self.forward_whole(from, batch);
        }
        for part in batch.split() {
            self.forward_whole(from, &part)?;
        }
        Ok(())
    }

    fn forward_whole(&mut self, from: NodeId, batch: &Batch) -> Result<(), Pause> {
        let plan = self.settings.plan;
        for (node, planned) in plan.nodes.iter().enumerate() {
            let takes_batch = |input: &StepInput| match batch.kind {
                _ if !input.from.contains(&from) => false,
                RowKind::Final => true,
                RowKind::Early | RowKind::Retraction => planned.early_results_are_used,
                RowKind::Deletion => input.takes_deletions,
            };
            for input in (0..planned.inputs.len()).filter(|input| takes_batch(&planned.inputs[*input])) {
                self.feed(node, input, batch)?;
            }
        }
        for (index, sink) in plan.sinks.iter().enumerate().filter(|(_, sink)| sink.from.contains(&from)) {
            if batch.kind == RowKind::Final || (!batch.kind.is_final() && sink.shape.mode != Mode::Append) {
                let rows = batch.select(&sink.columns);
                let batch = match &self.settings.writers[index] {
                    Some(writer) => StagedBatch::encode(rows, writer.as_ref()),
                    None => rows.into(),
                };
                self.output.sink_batches.push(SinkBatch { sink: index, batch });
            }
        }
        Ok(())
    }

    /// Gives a batch to one input of a step.
    fn feed(&mut self, node: usize, input: usize, batch: &Batch) -> Result<(), Pause> {
        let planned = &self.settings.plan.nodes[node];
        if batch.kind == RowKind::Final {
            let instance = &mut self.steps[node - self.first_node];
            instance.counts.rows_in += batch.len() as u64;
            if let Some(shadow) = &mut instance.shadow {
                shadow.differences.rows_in += batch.len() as u64;
            }
            if input == 0 && planned.op.plugin().is_some() {
                instance.keep_recent(batch);
            }
        }
        let is_processed_here = match (self.settings.pre_shuffle, &planned.op) {
            // The owner of a key then aggregates its rows twice, once with each plugin.
            (_, StepSpec::Window(_)) if self.steps[node - self.first_node].shadow.is_some() => false,
            (PreShuffle::All, _) => true,
            (PreShuffle::Windows, StepSpec::Window(_)) => planned.stage == self.settings.stage + 1,
            (_, op) => !op.is_keyed(),
        };
        if !is_processed_here {
            shuffle::raw(node, input, batch, self.settings, self.output);
            return Ok(());
        }
        let call = Call { input, ..Call::to(node) };
        self.call_step(call, batch.clone(), |step, batch, cx| step.process(input, batch, cx))
    }

    /// Makes one call to a step, repeats it on the step's shadow if it has one, and passes on what the step emits.
    fn call_step<A: Clone>(
        &mut self,
        Call { node, input, draining, is_prepared }: Call,
        argument: A,
        method: impl Fn(&mut dyn Step, A, &mut StepContext<'_>) -> Result<(), Pause>,
    ) -> Result<(), Pause> {
        let began = Instant::now();
        let planned = &self.settings.plan.nodes[node];
        let (earlier, later) = self.steps.split_at_mut(node - self.first_node + 1);
        let StepInstance { step, state, counts, shadow, last_sent, .. } = &mut earlier[node - self.first_node];
        let shadow = shadow.as_mut().filter(|shadow| !is_prepared || shadow.takes_prepared_rows);
        let mut downstream = Pass { settings: self.settings, steps: later, first_node: node + 1, output: self.output };
        let mut downstream_outcome = Ok(());
        let mut downstream_time = Duration::ZERO;
        // A shadow's rows are compared with all that the call emitted.
        let mut rows_for_shadow = shadow.is_some().then(Vec::new);
        let mut pass_on = |mut batch: Batch| {
            if let Some(rows) = &mut rows_for_shadow {
                rows.push(batch.clone());
            }
            if let Some(time) = planned.time {
                batch = retime(planned, time, batch, counts, downstream.output);
            }
            if batch.is_empty() {
                return;
            }
            if batch.kind == RowKind::Final {
                counts.rows_out += batch.len() as u64;
            }
            downstream.output.emitted_bytes += batch.size_bytes();
            if let Some(StepTime::OfSources { .. }) = planned.time {
                downstream.output.unstamped.push(batch.clone());
            } else if downstream_outcome.is_ok() {
                let began = Instant::now();
                downstream_outcome = downstream.forward(NodeId::Step(node), &batch);
                downstream_time += began.elapsed();
            }
            *last_sent = Some(batch);
        };

        let shadow_argument = shadow.is_some().then(|| argument.clone());
        let newest_time = self.settings.newest_times.highest_of(planned);
        let mut cx = StepContext { newest_time, ..StepContext::new(state, draining, &mut pass_on) };
        method(step.as_mut(), argument, &mut cx)?;
        let StepContext { shuffle_batches, dead_letters, nulled_values, .. } = cx;
        downstream_outcome?;
        if let (Some(shadow), Some(argument), Some(rows)) = (shadow, shadow_argument, rows_for_shadow) {
            shadow.repeat_call(&rows, draining, |step, cx| {
                cx.newest_time = newest_time;
                method(step, argument, cx)
            });
        }
        for batch in shuffle_batches {
            shuffle::prepared(node, batch, self.settings, self.output);
        }
        record_dead_letters(planned, input, dead_letters, counts, self.output);
        self.output.nulled_values += nulled_values;
        counts.busy += began.elapsed().saturating_sub(downstream_time);
        Ok(())
    }
}

/// Turns the input rows that a step found late or rejected into dead letters, and counts them.
fn record_dead_letters(
    node: &PlanNode,
    input: usize,
    mut rows: Vec<DivertedRow>,
    counts: &mut StepCounts,
    output: &mut StageOutput,
) {
    // An early result will come again as a final row, and becomes a dead letter then.
    rows.retain(|diverted| diverted.batch.kind.is_final());
    if rows.is_empty() {
        return;
    }
    let mut json = JsonRows::new(&node.inputs[input].schema);
    for DivertedRow { batch, row, reason } in rows {
        let stamp = &batch.stamps[row];
        let text = json.text(&batch, row);
        match reason {
            DeadLetterReason::Late { watermark } => {
                let lateness = Some(Lateness::of(stamp, watermark));
                counts.late += 1;
                output.late.push(DeadLetter {
                    lateness,
                    ..DeadLetter::of_row(&node.name, late_reason(watermark), stamp, text)
                });
            }
            DeadLetterReason::Rejected(reason) | DeadLetterReason::PluginFailed(reason) => {
                counts.rejected += 1;
                output.rejected.push(DeadLetter::of_row(&node.name, reason, stamp, text));
            }
        }
    }
}

fn late_reason(watermark: Timestamp) -> String {
    match watermark {
        Timestamp::MAX => "it came after a drain had closed its window".into(),
        _ => format!("it came when the watermark was already at {watermark}"),
    }
}

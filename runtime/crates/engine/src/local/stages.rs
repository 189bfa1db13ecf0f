//! Carries a round's rows through the stages, and advances the watermark behind them.

use std::sync::Arc;

use anyhow::Result;
use streamhost_connectors::dead_letter::{self, DeadLetter};
use streamhost_data::{Mode, RowKind};
use streamhost_steps::EarlyScope;

use super::Engine;
use super::sources::Ingested;
use crate::task::{Addressed, Frontier, SinkBatch, StageEvent, StageInput, StageOutput};

/// Work on fewer rows than this is done on one thread.
pub const HEAVY_ROWS: usize = 512;

/// One stride of the watermark releases at most about as many rows on each worker as this many chunks have records.
const CHUNKS_PER_STRIDE: usize = 2;
/// A window with more results than this many chunks have records is emitted in parts of that size.
const CHUNKS_PER_PART: usize = 8;

/// Whether a pass through the stages is expected to release many rows from state, however few rows go in.
#[derive(Clone, Copy, PartialEq)]
enum StateWork {
    Light,
    Heavy,
}

impl Engine {
    /// Carries the output of a round's first stage through the later ones, and advances the steps to `target`.
    ///
    /// A long jump of a watermark is taken in strides, with the output submitted after each. If the outbox fills, the
    /// steps stay behind `target`, and a later round goes on from there.
    pub(super) fn process(&mut self, mut first_stage: Ingested, target: &Frontier) -> Result<()> {
        self.dirty |= !first_stage.outputs.is_empty();
        let round_size = self.sources.round_size;
        let was_cut_short = first_stage.records >= round_size.records();
        if !self.advanced_to.is_behind(target) && !first_stage.outputs.is_empty() {
            self.run_stages(std::mem::take(&mut first_stage), StageEvent::RowsOnly, StateWork::Light)?;
        }
        while self.advanced_to.is_behind(target) {
            if self.take_stride(std::mem::take(&mut first_stage), target)? == StateWork::Heavy {
                self.sources.intake.check(&self.plan, |_| false)?;
                self.submit_output()?;
                if self.epochs.is_full() {
                    break;
                }
            }
        }
        self.is_mid_jump = self.advanced_to.is_behind(target);
        // While rounds are still growing, they have too few records to judge the input by.
        if was_cut_short && self.sources.round_size > round_size {
            return Ok(());
        }
        self.sources.intake.check(&self.plan, |_| false)
    }

    /// Advances the steps by one stride towards `target`, or emits a part of a window that is too large for one.
    fn take_stride(&mut self, first_stage: Ingested, target: &Frontier) -> Result<StateWork> {
        let stride_rows = self.release_size.records().min(CHUNKS_PER_STRIDE * self.options.chunk_records);
        let horizon =
            self.pool.workers().filter_map(|worker| worker.horizon(&self.advanced_to, target, stride_rows)).min();
        let stride = Arc::new(self.advanced_to.stride_towards(target, horizon));

        let max_rows = self.release_size.records().min(CHUNKS_PER_PART * self.options.chunk_records);
        if self.pool.workers().any(|worker| worker.has_part_to_emit(&stride, max_rows)) {
            let event = StageEvent::EmitPart { stride, max_rows };
            let emitted_bytes = self.run_stages(first_stage, event, StateWork::Heavy)?;
            self.release_size.adapt(max_rows, emitted_bytes);
            return Ok(StateWork::Heavy);
        }

        let state_work = if horizon.is_some() { StateWork::Heavy } else { StateWork::Light };
        let emitted_bytes = self.run_stages(first_stage, StageEvent::Advance(stride.clone()), state_work)?;
        self.advanced_to.clone_from(&stride.to);
        match horizon {
            Some(_) => self.release_size.adapt(stride_rows, emitted_bytes),
            None => self.release_size.shrink(stride_rows, emitted_bytes),
        }
        Ok(state_work)
    }

    /// Whether a trigger has anything to emit. With bounded input, a sink in `complete` mode gets its table once, at
    /// the end, and not each time that the table has grown a little.
    pub(super) fn needs_early_results(&self) -> bool {
        let wants_them = |mode: Mode| mode == Mode::Update || (mode == Mode::Complete && !self.options.bounded);
        self.dirty && self.plan.sinks.iter().any(|sink| wants_them(sink.shape.mode))
    }

    /// Brings sinks in `update` and `complete` mode up to date.
    pub(super) fn emit_early_results(&mut self) -> Result<()> {
        if self.plan.sinks.iter().all(|sink| sink.shape.mode == Mode::Append) {
            return Ok(());
        }
        // A newer table replaces one that is still unsent, but the retractions that came with that one still matter.
        for (index, sink) in self.plan.sinks.iter().enumerate() {
            if sink.shape.mode == Mode::Complete {
                self.epochs.outbox[index].retain(|staged| staged.rows.kind == RowKind::Retraction);
            }
        }
        let scope = self.pool.workers().map(|mut worker| worker.begin_trigger()).fold(EarlyScope::Changed, Ord::max);
        self.run_stages(Ingested::default(), StageEvent::EarlyResults(scope), StateWork::Heavy)?;
        self.dirty = false;
        Ok(())
    }

    /// Runs each stage after the first on all workers, and shuffles its output into the inputs of later stages.
    /// Returns the bytes that the steps emitted on the average worker.
    fn run_stages(&mut self, first_stage: Ingested, event: StageEvent, state_work: StateWork) -> Result<usize> {
        if self.plan.has_rules() {
            let newest_times = self.sources.watermarks.newest_times();
            self.pool.workers().for_each(|mut worker| worker.newest_times.clone_from(&newest_times));
        }
        let last_stage = self.plan.last_stage();
        let no_inputs = |_| (0..self.pool.len()).map(|_| StageInput::default()).collect();
        let mut inputs_by_stage: Vec<Vec<_>> = (0..=last_stage).map(no_inputs).collect();
        let mut emitted_bytes = 0;
        for output in first_stage.outputs {
            self.route_output(output, &mut inputs_by_stage);
        }
        for stage in 1..=last_stage {
            let mut inputs = std::mem::take(&mut inputs_by_stage[stage]);
            let screened = StageInput::take_screened(&mut inputs);
            let state_work = if self.releases_rows(stage) { state_work } else { StateWork::Light };
            let mut outputs = self.run_stage(stage, inputs, &event, state_work)?;
            // Screened rows go on only when every worker has looked at its keys.
            if screened.iter().any(|input| input.row_count() > 0) {
                outputs.extend(self.run_stage(stage, screened, &StageEvent::RowsOnly, StateWork::Light)?);
            }
            for output in outputs {
                emitted_bytes += output.emitted_bytes;
                self.route_output(output, &mut inputs_by_stage);
            }
        }
        let bytes_per_worker = emitted_bytes / self.pool.len();
        if first_stage.records > 0 {
            self.sources.round_size.adapt(first_stage.records, bytes_per_worker);
        }
        Ok(bytes_per_worker)
    }

    /// Whether a stage has a step that may emit rows from its state.
    fn releases_rows(&self, stage: usize) -> bool {
        self.plan.nodes.iter().any(|node| node.stage == stage && node.op.is_keyed() && !node.op.only_drops_rows())
    }

    /// Runs one stage on every worker, each with its input.
    fn run_stage(
        &self,
        stage: usize,
        inputs: Vec<StageInput>,
        event: &StageEvent,
        state_work: StateWork,
    ) -> Result<Vec<StageOutput>> {
        // The first worker runs on this thread in any case.
        let rows_of_others: usize = inputs.iter().skip(1).map(StageInput::row_count).sum();
        let heavy = state_work == StateWork::Heavy || rows_of_others >= HEAVY_ROWS / 2;
        let tasks = inputs.into_iter().map(|input| (stage, input, event.clone())).collect();
        let outputs = self
            .pool
            .run_on_each(heavy, tasks, |worker, (stage, input, event)| worker.run_stage(stage, input, &event))?;
        Ok(outputs.into_iter().collect::<Result<_, _>>()?)
    }

    fn route_output(&mut self, output: StageOutput, inputs_by_stage: &mut [Vec<StageInput>]) {
        self.dirty |= !output.shuffled.is_empty() || !output.screenings.is_empty() || !output.sink_batches.is_empty();
        for Addressed { worker, shuffled } in output.shuffled {
            let stage = self.plan.nodes[shuffled.node].stage;
            inputs_by_stage[stage][worker].shuffled.push(shuffled);
        }
        for screening in output.screenings {
            let inputs = &mut inputs_by_stage[self.plan.nodes[screening.node].stage];
            for (input, _) in inputs.iter_mut().zip(&screening.rows_by_owner).filter(|(_, rows)| !rows.is_empty()) {
                input.to_screen.push(screening.clone());
            }
            inputs[screening.origin].screened.push(screening);
        }
        for SinkBatch { sink, batch } in output.sink_batches {
            self.epochs.add(sink, batch);
        }
        if output.nulled_values > 0 {
            self.monitor.status().nulled += output.nulled_values;
        }
        self.send_dead_letters(output.late, output.rejected);
    }

    /// Counts late and rejected rows, and adds them to the outbox.
    fn send_dead_letters(&mut self, mut late: Vec<DeadLetter>, mut rejected: Vec<DeadLetter>) {
        if late.is_empty() && rejected.is_empty() {
            return;
        }
        self.sources.resolve_dead_letters(&self.plan, late.iter_mut().chain(&mut rejected));
        let mut status = self.monitor.status();
        status.late += late.len() as u64;
        status.rejected += rejected.len() as u64;
        drop(status);
        self.add_dead_letters(self.epochs.late_sink, &late);
        self.add_dead_letters(self.epochs.late_sink + 1, &rejected);
    }

    fn add_dead_letters(&mut self, sink: usize, dead_letters: &[DeadLetter]) {
        if dead_letters.is_empty() {
            return;
        }
        for batch in dead_letter::batches(dead_letters) {
            self.epochs.add(sink, batch.into());
        }
    }
}

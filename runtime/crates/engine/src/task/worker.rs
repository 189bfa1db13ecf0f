//! A worker holds an instance of every step, and the state of the shards that it owns. It runs one stage at a time.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use streamhost_connectors::writer::Writer;
use streamhost_data::time::Timestamp;
use streamhost_data::{BATCH_BYTES, Batch};
use streamhost_formats::{Decoded, Decoder};
use streamhost_plan::{Plan, PlanNode};
use streamhost_plugin::Pause;
use streamhost_steps::{EarlyScope, Step, StepSpec, StepState};

use super::deletions::TombstoneReader;
use super::pass::{Pass, PassSettings};
use super::stage_io::{StageEvent, StageInput, StageOutput, StampedBatch};
use super::{Frontier, Piece, PieceSize, RECENT_ROWS, Shadow, Stride};

/// One worker's instance of a step, with its share of the step's state.
pub struct StepInstance {
    pub step: Box<dyn Step>,
    pub state: StepState,
    pub counts: StepCounts,
    /// The step's most recent input, on which a new plugin is tried before a swap.
    pub recent: VecDeque<Batch>,
    pub shadow: Option<Shadow>,
    /// The step's newest output, which the next report gives to the monitor.
    pub last_sent: Option<Batch>,
}

impl StepInstance {
    pub fn new(step: Box<dyn Step>, state: StepState) -> Self {
        Self { step, state, counts: StepCounts::default(), recent: VecDeque::new(), shadow: None, last_sent: None }
    }

    /// Whether a stride would make this step emit more than `max_rows` rows, which it can emit in parts beforehand.
    ///
    /// That takes a step which already has all of its input. Early results and a shadow's rows are compared with what a
    /// whole call emits, so a step that has those emits no parts.
    pub(super) fn emits_in_parts(&self, plan: &Plan, node: usize, stride: &Stride, max_rows: usize) -> bool {
        let planned = &plan.nodes[node];
        self.step.final_rows(&self.state.store, stride.to.of(planned)) > max_rows
            && self.shadow.is_none()
            && !planned.early_results_are_used
            && !plan.input_is_held_back(planned)
    }

    pub(super) fn keep_recent(&mut self, batch: &Batch) {
        if batch.len() >= RECENT_ROWS {
            self.recent.clear();
        } else if self.recent.len() >= RECENT_ROWS / 4 {
            self.recent.pop_front();
        }
        self.recent.push_back(batch.clone());
        let mut bytes: usize = self.recent.iter().map(Batch::size_bytes).sum();
        while bytes > BATCH_BYTES && self.recent.len() > 1 {
            let oldest = self.recent.pop_front();
            bytes -= oldest.map_or(0, |batch| batch.size_bytes());
        }
    }
}

/// A step instance's metrics. Only final rows are counted.
#[derive(Default)]
pub struct StepCounts {
    pub rows_in: u64,
    pub rows_out: u64,
    pub late: u64,
    pub rejected: u64,
    pub busy: Duration,
}

pub struct Worker {
    pub index: usize,
    pub worker_count: usize,
    pub plan: Arc<Plan>,
    /// One for each source.
    decoders: Vec<Decoder>,
    /// For each source, the reader of its tombstones, if it has a use for them.
    pub(super) tombstone_readers: Vec<Option<TombstoneReader>>,
    /// Time spent decoding each source's records, for the status report.
    pub decoding: Vec<Duration>,
    /// An instance for each of the plan's nodes.
    pub steps: Vec<StepInstance>,
    pub pre_shuffle: PreShuffle,
    /// The writer of each sink whose rows this worker encodes. Other sinks encode their rows as they commit.
    pub writers: Vec<Option<Arc<dyn Writer>>>,
    /// For each source, how many records to process at a time.
    pub piece_sizes: Vec<PieceSize>,
    /// Each source's newest event time, by which a rule tells a timeout from a drain. The coordinator keeps it current.
    pub newest_times: Frontier,
}

/// Which keyed steps process their rows before the shuffle, which for a window means pre-aggregating them. The rows of
/// the other steps are shuffled as they are, and the owner of their key decides whether they are late.
#[derive(Clone, Copy)]
pub enum PreShuffle {
    All,
    Windows,
    None,
}

impl Worker {
    /// `states` has a state for each of the plan's nodes.
    pub fn new(plan: Arc<Plan>, index: usize, worker_count: usize, states: Vec<StepState>) -> Self {
        let steps =
            plan.nodes.iter().zip(states).map(|(node, state)| StepInstance::new(node.op.start(), state)).collect();
        let decoders = plan.sources.iter().map(|source| Decoder::new(source.spec.clone())).collect();
        let decoding = vec![Duration::ZERO; plan.sources.len()];
        let writers = vec![None; plan.sinks.len()];
        let piece_sizes = vec![PieceSize::default(); plan.sources.len()];
        Self {
            index,
            worker_count,
            tombstone_readers: plan.sources.iter().map(TombstoneReader::of).collect(),
            newest_times: Frontier::uniform(&plan, Timestamp::MIN),
            plan,
            decoders,
            decoding,
            steps,
            pre_shuffle: PreShuffle::All,
            writers,
            piece_sizes,
        }
    }

    pub fn decode(&mut self, source: usize, piece: &Piece) -> Decoded {
        let began = Instant::now();
        let decoded = self.decoders[source].decode_part(&piece.chunk, piece.records.clone());
        self.decoding[source] += began.elapsed();
        decoded
    }

    /// Where the next stride from `after` towards `target` should end, if a step would release more than about
    /// `rows` rows in one. A long jump is taken in such strides, so that output leaves as it is made.
    pub fn horizon(&self, after: &Frontier, target: &Frontier, rows: usize) -> Option<Timestamp> {
        let of_step = |(node, StepInstance { step, state, .. }): (&PlanNode, &StepInstance)| {
            let after = after.of(node).max(state.watermark);
            let target = target.of(node);
            if after >= target {
                return None;
            }
            let horizon = step.horizon(&state.store, after, rows).filter(|horizon| *horizon < target)?;
            Some(horizon.leading_by(node.longest_lag()))
        };
        self.plan.nodes.iter().zip(&self.steps).filter_map(of_step).min()
    }

    /// Whether any step should emit a part of its rows before this stride is taken.
    pub fn has_part_to_emit(&self, stride: &Stride, max_rows: usize) -> bool {
        self.steps.iter().enumerate().any(|(node, step)| step.emits_in_parts(&self.plan, node, stride, max_rows))
    }

    /// Tells the steps that a trigger is beginning, and returns the scope that they need.
    pub fn begin_trigger(&mut self) -> EarlyScope {
        let used = self.steps.iter_mut().zip(&self.plan.nodes).filter(|(_, node)| node.early_results_are_used);
        used.map(|(instance, _)| instance.step.begin_trigger()).fold(EarlyScope::Changed, Ord::max)
    }

    /// Processes the input, and then applies `event` to the stage's keyed steps.
    pub fn run_stage(&mut self, stage: usize, input: StageInput, event: &StageEvent) -> Result<StageOutput, Pause> {
        let plan = &*self.plan;
        let mut output = StageOutput::default();
        let mut pass = Pass {
            settings: &PassSettings {
                plan,
                stage,
                worker: self.index,
                worker_count: self.worker_count,
                pre_shuffle: self.pre_shuffle,
                writers: &self.writers,
                newest_times: &self.newest_times,
            },
            steps: &mut self.steps,
            first_node: 0,
            output: &mut output,
        };
        for StampedBatch { from, batch } in input.stamped {
            pass.forward(from, &batch)?;
        }
        pass.receive(input.shuffled)?;
        for screening in input.to_screen {
            pass.screen(&screening)?;
        }
        for screening in input.screened {
            pass.send_screened(&screening)?;
        }
        for (node, planned) in plan.nodes.iter().enumerate() {
            if planned.stage != stage || !planned.op.is_keyed() {
                continue;
            }
            match event {
                StageEvent::RowsOnly => {}
                StageEvent::Advance(stride) => pass.advance(node, stride)?,
                StageEvent::EmitPart { stride, max_rows } => pass.emit_part(node, stride, *max_rows)?,
                _ if !planned.early_results_are_used => {}
                StageEvent::EarlyResultsForNextStage if matches!(planned.op, StepSpec::Changes(_)) => {}
                StageEvent::EarlyResultsForNextStage => pass.emit_early_results(node, EarlyScope::All)?,
                StageEvent::EarlyResults(scope) => pass.emit_early_results(node, *scope)?,
            }
        }
        Ok(output)
    }
}

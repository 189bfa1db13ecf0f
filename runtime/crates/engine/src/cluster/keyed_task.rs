//! A task of a keyed stage: reads one partition of a shuffle topic, and owns the state of the keys that go there.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use anyhow::{Context, Result, bail, ensure};
use streamhost_connectors::kafka::TailRecord;
use streamhost_data::time::{Duration, Timestamp};
use streamhost_data::{Batch, Column, Mode, Packed, Type, Values};
use streamhost_plan::PlanNode;
use streamhost_plugin::Instance;
use streamhost_steps::{EarlyScope, ShuffleBatch, StepSpec};

use super::executor::{Poll, StageTask};
use super::message::{self, Payload, ShuffleMessage};
use super::readiness::Readiness;
use super::runner::Runner;
use super::transport::LogTail;
use super::upstream::{Senders, Upstream};
use crate::task::{Frontier, PieceSize, Shuffled, ShuffledRows, StageEvent, StageInput};

/// The least time between two resends of early results on request. A task requests them in its status, and keeps
/// requesting while they are in flight.
const RESEND_INTERVAL: Duration = Duration::from_secs(1);

/// About the most rows that a task's steps release in one stride of the watermark.
const STRIDE_ROWS: usize = 8192;

/// The outcome of an attempt to send early results.
#[derive(Clone, Copy, PartialEq)]
enum EarlyResults {
    /// The sinks are owed none.
    UpToDate,
    /// The sinks are owed some, but their trigger has not fired.
    AwaitingTrigger,
    /// None can be computed until the previous stage has sent its own.
    AwaitingUpstream,
}

/// How far a shuffle message has been processed.
enum MessageProgress {
    Complete,
    Partial { processed_rows: usize },
}

pub struct KeyedTask {
    runner: Runner,
    input: Box<dyn LogTail>,
    /// The name of the input's topic.
    topic: String,
    /// The shuffle messages that have been taken from the input, but not processed to their end.
    unprocessed: VecDeque<TailRecord>,
    /// How many shuffled rows to process at once.
    piece_size: PieceSize,
    /// How many rows a stride of the watermark may release from state.
    release_size: PieceSize,
    /// While the steps are behind the watermark, the task advances them and reads nothing.
    is_behind: bool,
    upstream: Upstream,
    /// The frontier that the steps have been given. In a drain it runs ahead of the task's own.
    advanced_to: Frontier,
    /// Whether the next stage may lack this task's current early results.
    next_stage_is_stale: bool,
    /// Whether this stage's sinks may lack them.
    sinks_are_stale: bool,
    /// When the sinks may next be sent early results.
    trigger_at: Timestamp,
    /// When the next stage may next be sent early results only because it requests them.
    resend_at: Timestamp,
}

impl StageTask for KeyedTask {
    fn runner(&mut self) -> &mut Runner {
        &mut self.runner
    }

    fn poll(&mut self) -> Result<Poll> {
        self.runner.apply_swaps(0)?;
        let mut is_busy = false;
        if self.runner.must_wait() {
            self.is_behind = true;
        } else {
            // A task that was behind has not looked at its input, whose signal may have come and gone.
            is_busy = self.is_behind || self.read()?;
            self.is_behind = self.advance()?;
        }
        let done = !self.is_behind && self.upstream.all(&self.runner.current.upstream, |message| message.done);
        self.runner.current.watermark_message.done = done;
        if self.runner.is_due() || done {
            let Runner { process, lease, current, .. } = &self.runner;
            // The watermark messages alone do not show the end, because those from an earlier run say `done` too.
            let has_all_input = process.input_end(lease.task).is_some_and(|end| current.offset >= end);
            let at_end = done && (has_all_input || !process.options.bounded);
            let early_results = self.send_early_results(at_end)?;
            let readiness = Readiness {
                caught_up: early_results == EarlyResults::UpToDate && !self.is_behind && !self.is_settling(),
                needs_early_results: early_results == EarlyResults::AwaitingUpstream,
                awaits_tables_as_of: None,
            };
            if let Some(commit) = self.runner.prepare_commit(readiness)? {
                return Ok(Poll::Commit(commit));
            }
        }
        let can_advance = self.is_behind && !self.runner.must_wait();
        Ok(if is_busy || can_advance { Poll::Busy } else { self.runner.idle() })
    }
}

impl KeyedTask {
    pub fn new(runner: Runner) -> Result<Self> {
        let Runner { process, lease, stage, .. } = &runner;
        let stage = *stage;
        let partition = process.topology.input(lease.task);
        let input = process.transport().tail(&partition, runner.current.offset, &lease.wake)?;
        let (senders, expected) = match stage {
            1 => (Senders::SourceTasks, process.topology.first_source_tasks()),
            _ => (Senders::KeyedTasks, (0..process.topology.partitions).collect()),
        };
        let origins = process.topology.origins.clone();
        let upstream = Upstream::new(&runner.active.plan, origins, senders, process.metadata.generation, expected);
        Ok(Self {
            advanced_to: runner.frontier(),
            unprocessed: VecDeque::new(),
            piece_size: PieceSize::after_shuffle(&runner.active.plan),
            release_size: PieceSize::after_shuffle(&runner.active.plan),
            runner,
            input,
            topic: partition.topic,
            is_behind: false,
            upstream,
            next_stage_is_stale: false,
            sinks_are_stale: false,
            trigger_at: Timestamp::MIN,
            resend_at: Timestamp::MIN,
        })
    }

    /// Processes messages until the task needs a commit or has left one unfinished. Returns whether there were any.
    fn read(&mut self) -> Result<bool> {
        if self.unprocessed.is_empty() {
            self.unprocessed = self.input.take()?.into();
        }
        let has_messages = !self.unprocessed.is_empty();
        while let Some(entry) = self.unprocessed.pop_front_if(|_| !self.runner.is_full()) {
            let message = ShuffleMessage::decode(&entry, &self.topic)?;
            let progress = self
                .process_message(message)
                .with_context(|| format!("at offset {} of {}", entry.offset, self.topic))?;
            if let MessageProgress::Partial { processed_rows } = progress {
                self.runner.current.processed_rows = processed_rows;
                self.unprocessed.push_front(entry);
                break;
            }
            self.runner.current.processed_rows = 0;
            self.runner.received_bytes += entry.value.len();
        }
        self.runner.current.offset = self.unprocessed.front().map_or(self.input.next_offset(), |entry| entry.offset);
        Ok(has_messages)
    }

    fn is_settling(&self) -> bool {
        self.runner.current.watermark_message.drained_in.is_none() && self.upstream.is_settling()
    }

    /// The index in the plan of the keyed step that a message names, which must be of one of these stages.
    fn node(&self, step: &str, stages: RangeInclusive<usize>) -> Result<usize> {
        let mut nodes = self.runner.active.plan.nodes.iter();
        let found = nodes.position(|node| node.name == step && stages.contains(&node.stage) && node.op.is_keyed());
        found.with_context(|| format!("a shuffle message is for step `{step}`, which is not of this stage"))
    }

    fn process_message(&mut self, message: ShuffleMessage) -> Result<MessageProgress> {
        let ShuffleMessage { from, swap_number, reset_number, payload } = message;
        if swap_number > self.runner.current.swap_number {
            self.runner.apply_swaps(swap_number)?;
        }
        let mut input = StageInput::default();
        match payload {
            Payload::Watermark { message, early_result_messages } => {
                self.runner.raise_newest_times(&self.runner.process.topology.load_frontier(&message.newest_times));
                self.runner.current.upstream.insert(from, message);
                self.upstream.saw_watermark(from, early_result_messages);
                self.runner.dirty |= early_result_messages.is_some();
                return Ok(MessageProgress::Complete);
            }
            // These may not fit the step as it is since `--reset-step`. They are pre-aggregated states or early results,
            // unless a process was frozen during the reset.
            Payload::Rows { step, .. } | Payload::Partials { step, .. }
                if self.runner.process.metadata.step_resets.was_reset_after(&step, reset_number) =>
            {
                tracing::warn!("rows that were sent to step `{step}` before its reset are dropped with its state");
            }
            Payload::Rows { step, input: number, batch } => {
                let node = self.node(&step, self.runner.stage..=usize::MAX)?;
                let Some(planned) = self.runner.active.plan.nodes[node].inputs.get(number) else {
                    bail!("a shuffle message is for an input that step `{step}` does not have")
                };
                message::check(&batch, planned.schema.0.iter().map(|field| field.ty))?;
                if batch.kind.is_final() {
                    return self.process_piece(from, node, number, &batch);
                }
                let rows = ShuffledRows::Raw { input: number, batch };
                self.upstream.saw_early_results(from, Shuffled { node, rows });
                return Ok(MessageProgress::Complete);
            }
            // These states were pre-aggregated before a swap that reset the step, so they are dropped too.
            Payload::Partials { step, .. } if self.runner.active.versions.was_reset_after(&step, swap_number) => {}
            Payload::Partials { step, state_version, batch, keys } => {
                let node = self.node(&step, self.runner.stage..=self.runner.stage)?;
                let rows = ShuffledRows::Prepared(self.shuffle_batch(node, state_version, batch, keys)?);
                input.shuffled.push(Shuffled { node, rows });
            }
            Payload::Output(_) | Payload::EndOfTable => bail!("a shuffle message is for a sink"),
        }
        self.process_final(from, input)?;
        Ok(MessageProgress::Complete)
    }

    /// Gives one input of a step the next piece of a message's rows.
    fn process_piece(&mut self, from: i32, node: usize, input: usize, batch: &Batch) -> Result<MessageProgress> {
        let start = self.runner.current.processed_rows;
        let Some(rows_left) = batch.len().checked_sub(start) else {
            bail!("a shuffle message has fewer rows than the task has processed of it")
        };
        let end = start + rows_left.min(self.piece_size.records());
        let piece: Vec<u32> = (start as u32..end as u32).collect();
        let rows = ShuffledRows::Raw { input, batch: batch.gather(&piece) };
        let stage_input = StageInput { shuffled: vec![Shuffled { node, rows }], ..StageInput::default() };
        let emitted_bytes = self.process_final(from, stage_input)?;
        self.piece_size.adapt(piece.len(), emitted_bytes);
        Ok(if end == batch.len() {
            MessageProgress::Complete
        } else {
            MessageProgress::Partial { processed_rows: end }
        })
    }

    /// Runs the stage on final rows from a task of the previous stage. Returns the bytes that the steps emitted.
    fn process_final(&mut self, from: i32, input: StageInput) -> Result<usize> {
        self.upstream.saw_final(from);
        self.runner.dirty = true;
        self.runner.run_stage(input, StageEvent::RowsOnly)
    }

    /// Validates pre-aggregated states, and migrates them if a plugin with another state version produced them.
    fn shuffle_batch(&self, node: usize, state_version: u32, mut batch: Batch, keys: Packed) -> Result<ShuffleBatch> {
        message::check(&batch, [Type::Bytes].into_iter())?;
        ensure!(keys.is_valid() && keys.len() == batch.len(), "a shuffle message's keys do not fit its states");
        let op = &self.runner.active.plan.nodes[node].op;
        let (StepSpec::Window(window), Some(states)) = (op, batch.columns[0].blobs()) else {
            bail!("a shuffle message has states for a step that is not a window")
        };
        if window.plugin.state.version != state_version {
            let states = states.iter().map(Option::unwrap_or_default).collect();
            let states = Instance::new(window.plugin.clone()).migrate(state_version, states)?;
            batch.columns = vec![Column::from(Values::Blobs(states)).into()];
        }
        Ok(ShuffleBatch::new(batch, keys))
    }

    /// Advances the watermark by at most one stride, which bounds the rows released at once. Returns whether the
    /// watermark has further to go.
    fn advance(&mut self) -> Result<bool> {
        let Self { runner, upstream, .. } = self;
        if runner.current.watermark_message.drained_in.is_some() {
            return Ok(false);
        }
        let ends = runner.process.ends().filter(|_| runner.stage == 1);
        if let Some(ends) = &ends {
            // The source may have gained partitions.
            upstream.expected.extend(ends.offsets.keys());
        }
        let messages = &runner.current.upstream;
        let draining = upstream.all(messages, |message| upstream.is_drained(message));
        let target = if draining {
            Frontier::uniform(&runner.active.plan, Timestamp::MAX)
        } else {
            upstream.frontier(messages, ends.as_deref(), runner.process.now())
        };
        if !self.advanced_to.is_behind(&target) {
            return Ok(false);
        }
        let stride_rows = self.release_size.records().min(STRIDE_ROWS);
        let horizon = runner.worker.horizon(&self.advanced_to, &target, stride_rows);
        let stride = self.advanced_to.stride_towards(&target, horizon);
        self.advanced_to.clone_from(&stride.to);
        let emitted_bytes = runner.run_stage(StageInput::default(), StageEvent::Advance(stride.into()))?;
        match horizon {
            Some(_) => self.release_size.adapt(stride_rows, emitted_bytes),
            None => self.release_size.shrink(stride_rows, emitted_bytes),
        }
        let is_behind = self.advanced_to.is_behind(&target);
        if !draining {
            runner.set_frontier(&self.advanced_to);
            runner.raise_newest_times(&self.advanced_to);
        } else if !is_behind {
            runner.current.watermark_message.drained_in = Some(runner.process.metadata.generation);
        }
        Ok(is_behind)
    }

    /// Adds early results to the coming commit, if the next stage or the sinks are owed them. At the end of the input,
    /// the sinks get them without waiting for the trigger.
    fn send_early_results(&mut self, at_end: bool) -> Result<EarlyResults> {
        let runner = &mut self.runner;
        let now = runner.process.now();
        let plan = runner.active.plan.clone();
        let has_sink_in = |mode: Mode| plan.sinks.iter().any(|sink| sink.shape.mode == mode);
        if !has_sink_in(Mode::Update) && !has_sink_in(Mode::Complete) {
            return Ok(EarlyResults::UpToDate);
        }

        let dirty = std::mem::take(&mut runner.dirty);
        let is_requested = now >= self.resend_at
            && !runner.must_wait()
            && runner.next_stage_statuses().any(|status| status.needs_early_results);
        if is_requested {
            self.resend_at = now + RESEND_INTERVAL;
        }
        let feeds_sink = |node: &PlanNode| matches!(node.op, StepSpec::Changes(_)) && node.stage == runner.stage;
        self.next_stage_is_stale |= (dirty || is_requested) && runner.has_next_stage();
        self.sinks_are_stale |= dirty && plan.nodes.iter().any(feeds_sink);
        // Stage 1 need not wait, because sources have no early results.
        if runner.stage > 1 && !self.upstream.has_all_early_results() {
            return Ok(EarlyResults::AwaitingUpstream);
        }

        // An `--until-end` run sends a whole table once, and not each time that the table has grown a little.
        let is_triggered = now >= self.trigger_at && (has_sink_in(Mode::Update) || !runner.process.options.bounded);
        let updates_sinks = self.sinks_are_stale && (at_end || is_triggered);
        if updates_sinks || self.next_stage_is_stale {
            let rows =
                self.upstream.early_results().filter(|rows| updates_sinks || !feeds_sink(&plan.nodes[rows.node]));
            let input = StageInput { shuffled: rows.cloned().collect(), ..StageInput::default() };
            let event = if updates_sinks {
                StageEvent::EarlyResults(EarlyScope::All)
            } else {
                StageEvent::EarlyResultsForNextStage
            };
            runner.run_stage(input, event)?;
            runner.dirty = false;
            self.next_stage_is_stale = false;
        }
        if updates_sinks {
            self.sinks_are_stale = false;
            self.trigger_at = now + plan.trigger;
        }
        Ok(if self.sinks_are_stale { EarlyResults::AwaitingTrigger } else { EarlyResults::UpToDate })
    }
}

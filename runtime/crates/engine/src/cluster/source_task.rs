//! A source task: reads one partition of a source, and runs the steps that come before the first shuffle.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use streamhost_connectors::source::{Position, Source};
use streamhost_data::time::{SavedWatermarks, Timestamp, Watermarks};
use streamhost_data::{Batch, Origin, Stamp};
use streamhost_plan::{SourcePlan, SourceTime};

use super::executor::{Poll, StageTask};
use super::message::Idle;
use super::process::Process;
use super::readiness::Readiness;
use super::runner::Runner;
use super::table_wait::TableWait;
use super::task_status::TaskStatus;
use super::transport::PartitionRequest;
use crate::local::DRAINED;
use crate::task::{CatchUp, Frontier, Piece, ReadMode, SourcePartition, StageEvent, StageInput, Stamped};

pub struct SourceTask {
    runner: Runner,
    reads: SourcePartition,
    source: Box<dyn Source>,
    watermarks: Watermarks,
    /// The records that have been read, and must wait for a commit or for `--rate`.
    unprocessed: Option<Piece>,
    table_wait: TableWait,
    /// `None` unless the source is a table that other sources wait for.
    catch_up: Option<CatchUp>,
}

fn open_partition(runner: &Runner, reads: SourcePartition, offset: Option<i64>) -> Result<Box<dyn Source>> {
    let Process { inputs, topology, options, allowed, .. } = &*runner.process;
    let input = inputs.get(&Origin::unpack(runner.lease.task.partition).topic).context("no source has this topic")?;
    input.open(&PartitionRequest {
        partition: reads.partition,
        offset,
        last_record: runner.current.last_record,
        identity: topology.sources[reads.source].start.identity.as_deref(),
        until_end: options.bounded,
        skip_missing: allowed.skip_missing,
        wake: &runner.lease.wake,
    })
}

/// A source's highest watermark among the tasks of the next stage.
///
/// Those tasks pass an idle partition, or learn of a new one, each at its own moment. A partition that wakes or is
/// added therefore starts from this watermark. Otherwise it would hold back just the tasks that were slower, and one of
/// its rows could be late for one step or key and on time for another.
fn next_stage_watermark(runner: &Runner, source: usize) -> Timestamp {
    let watermark_of = |status: Arc<TaskStatus>| runner.process.topology.watermark_in(&status.watermarks, source);
    runner.next_stage_statuses().map(watermark_of).max().unwrap_or(Timestamp::MIN)
}

/// Raises the watermark in each row's stamp, which decides whether the row is late, to at least `watermark`.
fn raise_row_watermarks(watermark: Timestamp, batch: &mut Batch, source: &SourcePlan) {
    if source.time != SourceTime::Clock && batch.stamps.iter().any(|stamp| stamp.watermark < watermark) {
        let raised = batch.stamps.iter().map(|stamp| Stamp { watermark: stamp.watermark.max(watermark), ..*stamp });
        batch.stamps = raised.collect::<Vec<_>>().into();
    }
}

/// Sets a task that has never committed to the cluster's starting position. Returns the offset to read from, or `None`
/// for a partition that was added after the cluster was created.
fn start_from_metadata(runner: &mut Runner, reads: SourcePartition) -> Option<i64> {
    let process = runner.process.clone();
    let Process { metadata, topology, .. } = &*process;
    let start = &topology.sources[reads.source].start;
    let offset = start.offsets.get(&reads.partition).copied();
    runner.current.times = start.marks.partitions.get(&reads.partition).cloned().unwrap_or_default();
    runner.current.last_record = start.last_records.get(&reads.partition).copied();
    // In each of these cases the next stage may have closed windows without this partition.
    if offset.is_none() || metadata.adopted.is_some() || metadata.has_grown {
        runner.send_individual_rows();
    }
    offset
}

impl SourceTask {
    pub fn new(mut runner: Runner) -> Result<Self> {
        let reads = runner.process.topology.source_of(runner.lease.task).context("no source has this partition")?;
        let has_committed = runner.current.commit > 0;
        let offset = if has_committed { Some(runner.current.offset) } else { start_from_metadata(&mut runner, reads) };
        let source = open_partition(&runner, reads, offset)?;
        let saved = SavedWatermarks {
            watermark: Some(runner.frontier().0[reads.source]),
            partitions: [(reads.partition, runner.current.times.clone())].into(),
        };
        let mut watermarks = Watermarks::new(runner.active.plan.sources[reads.source].watermark_rules, saved);
        watermarks.saved.forget_silence();
        if offset.is_none() {
            watermarks.raise(next_stage_watermark(&runner, reads.source));
        }
        match runner.current.watermark_message.drained_in {
            Some(_) if !runner.process.options.bounded => bail!(DRAINED),
            // The task may only have moved, and the later stages must still finish their drain.
            Some(_) if source.positions().values().any(|position| !position.finished) => {
                let partition = Origin::unpack(reads.partition).partition;
                tracing::warn!("partition {partition} has grown since it was drained; --after-drain reads on")
            }
            _ => {}
        }
        let table_wait = TableWait::new(&runner, reads.source);
        let catch_up = runner.active.plan.is_table(reads.source).then(CatchUp::default);
        Ok(Self { runner, reads, source, watermarks, unprocessed: None, table_wait, catch_up })
    }

    fn is_drained(&self) -> bool {
        self.runner.current.watermark_message.drained_in.is_some()
    }

    /// Processes up to one chunk, and returns whether there was any record to process.
    fn read(&mut self) -> Result<bool> {
        if self.is_drained() || !self.table_wait.is_over(&self.runner) || self.runner.must_wait() {
            return Ok(false);
        }
        if self.unprocessed.is_none() {
            // A reader is not kept, because the source starts a new one when it skips a damaged batch.
            let mut reader = self.source.reader(self.reads.partition).context("the source lacks this partition")?;
            self.unprocessed = reader.read(self.runner.process.options.chunk_records)?.map(Piece::whole);
        }
        let has_records = self.unprocessed.is_some();
        while let Some(mut piece) = self.unprocessed.take_if(|_| !self.runner.is_full()) {
            self.unprocessed = piece.split_off(self.runner.worker.piece_sizes[self.reads.source]);
            self.process_piece(piece)?;
        }
        Ok(has_records)
    }

    /// Decodes and stamps a piece's records, and runs them through the stage.
    fn process_piece(&mut self, piece: Piece) -> Result<()> {
        let Self { runner, watermarks, reads, .. } = self;
        let plan = runner.active.plan.clone();
        let source = reads.source;
        let records = piece.records.len();
        let stamper = runner.intake.stamper(*reads, ReadMode::Stream, watermarks, runner.process.now());
        let prepared = stamper.prepare(&mut runner.worker, &piece)?;
        let Stamped { records: decoded, tombstones, mut batches, output } =
            stamper.stamp(&mut runner.worker, &piece, prepared, watermarks.partition(reads.partition));
        runner.counts.skipped += tombstones;
        runner.counts.read += records as u64;
        runner.intake.guards[source].records += records as u64;
        runner.intake.guards[source].record_piece(piece, &batches, ReadMode::Stream);
        let mut emitted_bytes = output.emitted_bytes;
        runner.send_output(output)?;
        if !batches.is_empty() {
            let was_idle = runner.current.watermark_message.idle.take().is_some();
            if was_idle {
                // The next stage has not waited for this partition, and may have closed the windows of these rows.
                runner.send_individual_rows();
                watermarks.raise(next_stage_watermark(runner, source));
            }
            for stamped in &mut batches {
                raise_row_watermarks(watermarks.current(), &mut stamped.batch, &plan.sources[source]);
            }
            let input = StageInput { stamped: batches, ..StageInput::default() };
            emitted_bytes += runner.run_stage(input, StageEvent::RowsOnly)?;
        }
        if !decoded.is_empty() {
            runner.counts.last_read = Some(decoded);
            runner.worker.piece_sizes[source].adapt(records, emitted_bytes);
        }
        runner.process.count_read(records);
        Ok(())
    }

    /// How far the partition has been processed.
    fn position(&self) -> Position {
        let mut position = self.source.positions().get(&self.reads.partition).copied().unwrap_or_default();
        if let Some(rest) = &self.unprocessed {
            position = position.rewound_to(rest.first_offset());
        }
        position.finished |= self.is_drained();
        position
    }

    /// Moves a watermark of processing time, if the task will commit anyway or a later step is waiting for that.
    /// Moving it at all times would make every task of an idle cluster commit at every interval.
    fn follow_clock(&mut self, position: Position) {
        if let Some(catch_up) = &mut self.catch_up {
            catch_up.observe([(&self.reads.partition, &position)]);
            if !catch_up.is_done() {
                return;
            }
        }
        let Runner { process, committed, .. } = &self.runner;
        let now = process.now();
        let has_moved = position.next != committed.offset || position.finished != committed.watermark_message.done;
        let is_awaited = process.control_topic.state().tables_awaited_as_of() > Some(self.watermarks.current());
        if has_moved || (is_awaited && self.catch_up.is_some()) || self.next_due() <= now {
            self.watermarks.raise(now);
        }
    }

    /// The earliest time at which a step that follows this source's clock may have rows to emit.
    fn next_due(&self) -> Timestamp {
        let mut nodes = self.runner.active.plan.nodes.iter();
        let is_followed = nodes.any(|node| node.op.is_keyed() && node.sources.contains(&self.reads.source));
        if is_followed { self.runner.process.control_topic.state().next_due() } else { Timestamp::MAX }
    }

    /// Copies the partition's position and watermark into the coming commit.
    fn record_progress(&mut self, position: Position) {
        let Self { runner, watermarks, reads, .. } = self;
        let mut frontier = Frontier::uniform(&runner.active.plan, Timestamp::MIN);
        frontier.0[reads.source] = watermarks.partition_watermark(reads.partition).max(watermarks.current());
        runner.set_frontier(&frontier);
        frontier.0[reads.source] = watermarks.newest_time();
        runner.raise_newest_times(&frontier);
        let times = watermarks.partition(reads.partition).clone();
        let current = &mut runner.current;
        current.watermark_message.idle =
            times.idle.then_some(Idle { offset: position.next, quiet_since: times.quiet_since });
        current.watermark_message.done = position.finished;
        current.offset = position.next;
        current.times = times;
        current.records = runner.intake.guards[reads.source].records;
        current.last_record = position.last_record;
        if position.finished && runner.process.options.drain_at_end {
            current.watermark_message.drained_in.get_or_insert(runner.process.metadata.generation);
        }
    }
}

impl StageTask for SourceTask {
    fn runner(&mut self) -> &mut Runner {
        &mut self.runner
    }

    fn poll(&mut self) -> Result<Poll> {
        self.runner.apply_swaps(0)?;
        let throttled_until = self.runner.process.throttled_until();
        let has_read = throttled_until.is_none() && self.read()?;
        self.source.refresh()?;
        // One partition may have too few records to judge the whole input by, so its end never counts as the input's.
        self.runner.intake.check(&self.runner.active.plan, |_| false)?;

        let position = self.position();
        let uses_clock = self.runner.active.plan.sources[self.reads.source].time == SourceTime::Clock;
        if uses_clock {
            self.follow_clock(position);
        } else if position.empty_at.is_some() || self.source.last_error().is_some() {
            self.watermarks.seen_empty(self.reads.partition, position.empty_at);
        }
        self.record_progress(position);

        let awaits_tables_as_of = self.table_wait.since.filter(|_| !position.finished);
        let next_due = if uses_clock { self.next_due() } else { Timestamp::MAX };
        let runner = &mut self.runner;
        let has_just_finished = runner.current.watermark_message.done != runner.committed.watermark_message.done;
        let readiness = Readiness { caught_up: position.finished, needs_early_results: false, awaits_tables_as_of };
        if (runner.is_due() || has_just_finished)
            && let Some(commit) = runner.prepare_commit(readiness)?
        {
            return Ok(Poll::Commit(commit));
        }
        Ok(match throttled_until {
            Some(until) => Poll::Idle { until },
            None if has_read => Poll::Busy,
            None => runner.idle_until(next_due),
        })
    }
}

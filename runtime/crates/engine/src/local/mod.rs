//! Runs a plan in a single process, in rounds.
//!
//! In a round each worker reads its own partitions, and runs their rows through the steps before the first shuffle.
//! The workers then run the later stages, one at a time, with a shuffle before each, and encode the rows for the sinks.
//! No row is in flight between two rounds, so that is where a checkpoint is cut or a plugin is swapped, and results do
//! not depend on how threads are scheduled.

mod epochs;
mod pool;
mod report;
mod restore;
mod round;
mod shadow;
mod source_reader;
mod sources;
mod stages;
mod swap;

use std::sync::Arc;

use anyhow::{Result, bail};
use streamhost_data::time::{Clock, Duration, Rfc3339, Timestamp};
use streamhost_plan::{Plan, PlanNode};
use streamhost_plugin::Pause;
use streamhost_state::checkpoint::{Drain, Swaps, WasmByHash};

pub use restore::{Restored, ResumeOptions};
pub use source_reader::OpenSource;
pub use swap::{PreparedSwap, SwapContext};

use crate::commit::{Committer, CommitterHandle};
use crate::monitor::Monitor;
use crate::task::{Frontier, PieceSize, has_unread_topics};
use epochs::Epochs;
use pool::WorkerPool;
use shadow::ActiveShadow;
use sources::{Ingested, Sources};

/// How long a round waits for records, and so how soon a quiet engine notices anything else.
const POLL_TIMEOUT: Duration = Duration::from_millis(20);
/// Once no record or command has come for `QUIET_AFTER`, a round waits this long. A record still ends the wait at once.
const QUIET_POLL_TIMEOUT: Duration = Duration::from_millis(400);
const QUIET_AFTER: Duration = Duration::from_secs(2);
/// Up to this many workers leave the encoding to the sinks' own threads. That costs less, because the bytes are written
/// while they are still in the processor's cache.
const WORKERS_THAT_A_SINK_KEEPS_UP_WITH: usize = 2;

/// The error for a run that would read on after a drain.
pub const DRAINED: &str = "this pipeline was drained: all of its windows have been sent. Run with --after-drain to \
    resume, with records for those windows counted as late, or start over with `streamhost reset`";

#[derive(Clone, Copy)]
pub struct EngineOptions {
    pub workers: usize,
    pub chunk_records: usize,
    /// Whether the workers and the committer have threads. A simulation has none.
    pub threaded: bool,
    /// Whether every source is a backfill. Such a run has no late rows and no early results.
    pub backfill: bool,
    /// Whether the input has an end.
    pub bounded: bool,
    pub drain_at_end: bool,
    pub drain_on_stop: bool,
    /// The limit that `--rate` puts on reading.
    pub records_per_second: Option<f64>,
    pub state_limit_bytes: u64,
}

impl EngineOptions {
    /// The most chunks in a round. Workers wait for each other at every stage, so several workers need longer rounds.
    pub fn round_chunks(&self) -> usize {
        if self.workers == 1 || self.records_per_second.is_some() { 1 } else { 2 * self.workers }
    }
}

/// Everything outside itself that the engine touches. It is passed in, so that a test can simulate it.
pub struct EngineParts {
    /// One for each of the plan's sources.
    pub sources: Vec<OpenSource>,
    pub committer: Committer,
    pub clock: Arc<dyn Clock>,
    pub monitor: Arc<Monitor>,
    /// An id that distinguishes this run from every other.
    pub run: String,
    pub side_run: bool,
}

/// A partition that has too few records to set a watermark, and so keeps its source from having one.
pub struct UnsetWatermark {
    pub source: usize,
    pub partition: i32,
}

/// A pipeline that runs in this process. Its owner calls [`Engine::run_round`] until the run ends.
pub struct Engine {
    plan: Arc<Plan>,
    options: EngineOptions,
    sources: Sources,
    clock: Arc<dyn Clock>,
    monitor: Arc<Monitor>,
    pool: WorkerPool,
    /// The frontier that the steps have been advanced to.
    advanced_to: Frontier,
    /// How many rows each worker may release from state at once, judged by what the steps have made of earlier ones.
    release_size: PieceSize,
    /// Whether a full outbox has stopped the steps short of the sources' frontier.
    is_mid_jump: bool,
    drain: Drain,
    epochs: Epochs,
    /// When `--rate` allows the next read.
    next_read_at: Timestamp,
    /// When a round last found records, or a command came.
    active_at: Timestamp,
    next_trigger_at: Timestamp,
    /// Whether anything has happened since the last trigger that could change the early results.
    dirty: bool,
    reported_at: Timestamp,
    /// The earliest time for the next report.
    next_report_at: Timestamp,
    /// The size of all state, as of the last report.
    state_bytes: u64,
    swaps: Swaps,
    /// The plugin code that `swaps` refers to.
    codes: WasmByHash,
    shadow: Option<ActiveShadow>,
    paused: Option<Pause>,
    /// When the last round's rows had passed through all stages.
    last_round_ended_at: Option<Timestamp>,
}

impl Engine {
    /// Takes over the sinks and sends them what they lack. Nothing is read yet.
    pub fn start(plan: Arc<Plan>, options: EngineOptions, parts: EngineParts, restored: Restored) -> Result<Self> {
        let EngineParts { sources, mut committer, clock, monitor, run, side_run } = parts;
        let is_mid_jump = restored.is_mid_jump(&plan);
        let Restored { states, sources: saved_sources, saved, resume, codes } = restored;
        let meta = saved.as_ref().map(|(meta, _)| meta);
        let swaps = meta.map(|meta| meta.swaps.clone()).unwrap_or_default();
        let last_epoch = meta.map(|meta| meta.epoch);
        let drain = meta.map_or(Drain::No, |meta| meta.drain);
        committer.limit_refusals(plan.max_refused());
        committer.start(saved, resume.resync_sinks)?;
        let tracked = committer.tracked();
        let late_sink = committer.late_sink();
        let durable = committer.keeps_checkpoints();
        let now = clock.now();

        let mut status = monitor.status();
        status.pipeline = plan.name.clone();
        status.side_run = side_run;
        status.swaps = swaps.redacted();
        for (sink, planned) in status.sinks.iter_mut().zip(&plan.sinks) {
            sink.set_inputs(planned.from.iter().map(|from| plan.name_of(*from)));
        }
        status.started_at.get_or_insert(Rfc3339(now));
        drop(status);

        let pool = WorkerPool::new(&plan, states, options.threaded)?;
        for mut worker in pool.workers().filter(|_| options.workers > WORKERS_THAT_A_SINK_KEEPS_UP_WITH) {
            worker.writers = committer.writers();
        }
        let committer_handle = CommitterHandle::new(committer, options.threaded)?;
        let mut engine = Self {
            pool,
            sources: Sources::new(&plan, options, sources, &saved_sources),
            advanced_to: Frontier::uniform(&plan, Timestamp::MIN),
            release_size: PieceSize::after_shuffle(&plan),
            is_mid_jump,
            drain: if resume.after_drain && drain == Drain::Done { Drain::No } else { drain },
            epochs: Epochs::new(committer_handle, tracked, late_sink, durable, last_epoch, run, side_run),
            next_read_at: now,
            active_at: now,
            next_trigger_at: now + plan.trigger,
            dirty: true,
            reported_at: now,
            next_report_at: now,
            state_bytes: 0,
            swaps,
            codes,
            shadow: None,
            paused: None,
            last_round_ended_at: None,
            plan,
            options,
            clock,
            monitor,
        };
        // The first checkpoint of a topic pins where `start: latest` began, and marks the folder as a state folder. A checkpoint
        // also makes the effects of the resume options durable, so that a pause cannot rewind to before them.
        if saved_sources.iter().any(has_unread_topics) || resume != ResumeOptions::default() {
            engine.seal_and_wait()?;
        }
        engine.report()?;
        Ok(engine)
    }

    /// Runs one round, and returns whether the run continues.
    pub fn run_round(&mut self) -> Result<bool> {
        let continues = self.take_next_action()?;
        if continues && self.paused.is_none() && self.is_report_due() {
            self.report()?;
        }
        Ok(continues)
    }

    /// Makes a quiet engine notice things promptly again, since one command is often followed by another.
    pub fn note_activity(&mut self) {
        self.active_at = self.clock.now();
    }

    fn take_next_action(&mut self) -> Result<bool> {
        if let Some(pause) = &self.paused {
            if self.monitor.is_stopping() && self.options.drain_on_stop {
                bail!("cannot drain while paused: {pause}");
            }
            self.clock.sleep(POLL_TIMEOUT);
            return Ok(!self.monitor.is_stopping());
        }
        if self.epochs.is_full() {
            self.wait_for_room()?;
            return Ok(true);
        }
        if let Some(last_round_ended_at) = self.last_round_ended_at {
            let longest = &mut self.monitor.status().longest_pause_seconds;
            *longest = longest.max((self.clock.now() - last_round_ended_at).as_secs_f64());
        }
        let has_ended = self.sources.is_at_end() && !self.is_mid_jump && !self.sources.is_settling(&self.plan);
        if self.drain == Drain::Begun || self.monitor.is_stopping() || has_ended {
            return Ok(!self.finish()?);
        }
        self.sources.close_ended_files(&self.plan)?;
        self.read_and_process()?;
        self.trigger_if_due(self.clock.now())?;
        self.last_round_ended_at = Some(self.clock.now());
        self.submit_output()?;
        Ok(true)
    }

    fn trigger_if_due(&mut self, now: Timestamp) -> Result<()> {
        if now >= self.next_trigger_at && !self.options.backfill && self.needs_early_results() {
            self.emit_early_results()?;
            // A trigger's cost can grow with the open state, and most of the time must be left for records.
            let took = self.clock.now() - now;
            self.next_trigger_at = now + self.plan.trigger.max(4 * took);
        }
        Ok(())
    }

    /// Reads the records of one round, carries them through the steps, and advances the watermarks behind them.
    fn read_and_process(&mut self) -> Result<()> {
        let ingested = self.read()?;
        if self.drain == Drain::Done && (ingested.records > 0 || !self.options.bounded) {
            bail!(DRAINED);
        }
        self.sources.refresh()?;
        let mut status = self.monitor.status();
        status.read += ingested.records as u64;
        status.skipped += ingested.tombstones;
        drop(status);
        let frontier = self.sources.next_frontier(&self.plan, self.clock.now(), self.state_bytes)?;
        let began_at = ingested.began_at;
        self.process(ingested, &frontier)?;
        if let Some(began_at) = began_at {
            self.monitor.status().working_seconds += (self.clock.now() - began_at).as_secs_f64();
        }
        Ok(())
    }

    /// Runs a round's first stage. It reads nothing while `--rate` holds it back, or while a watermark has further to go.
    fn read(&mut self) -> Result<Ingested> {
        if self.is_mid_jump {
            return Ok(Ingested::default());
        }
        let wait = self.poll_timeout();
        let throttled_for = self.next_read_at - self.clock.now();
        if throttled_for > Duration::ZERO {
            self.clock.sleep(throttled_for.min(wait));
            return Ok(Ingested::default());
        }
        self.sources.wait_for_records(wait, self.clock.as_ref())?;
        let ingested = self.sources.ingest(&self.pool, self.clock.now())?;
        self.active_at = ingested.began_at.unwrap_or(self.active_at);
        if let Some(rate) = self.options.records_per_second {
            let budget_start = self.next_read_at.max(self.clock.now() - POLL_TIMEOUT);
            self.next_read_at = budget_start + Duration::from_secs_f64(ingested.records as f64 / rate);
        }
        Ok(ingested)
    }

    /// How long a round may wait for records.
    fn poll_timeout(&self) -> Duration {
        // A round waits on one source, so the records of a second one would not end a long wait.
        let is_quiet = self.plan.sources.len() == 1 && self.clock.now() - self.active_at > QUIET_AFTER;
        match (self.has_untracked_rows(), is_quiet) {
            (true, _) => Duration::from_millis(1),
            (false, true) => QUIET_POLL_TIMEOUT,
            (false, false) => POLL_TIMEOUT,
        }
    }

    /// Spends a round waiting for room in the outbox. The sources are still watched, so that their lag stays true.
    fn wait_for_room(&mut self) -> Result<()> {
        self.poll_committer(POLL_TIMEOUT)?;
        self.submit_output()?;
        if self.epochs.is_full() { self.sources.refresh() } else { Ok(()) }
    }

    /// Ends the run: drains if asked to, and waits until every sink has all of its rows. Returns false if a drain has
    /// filled the outbox, and needs more rounds.
    fn finish(&mut self) -> Result<bool> {
        let at_end = self.sources.is_at_end();
        self.sources.intake.check(&self.plan, |source| self.sources.readers[source].is_at_end())?;
        let drain_requested = if at_end { self.options.drain_at_end } else { self.options.drain_on_stop };
        let drains = self.drain == Drain::Begun || drain_requested;
        if drains && self.drain != Drain::Done {
            self.drain = Drain::Begun;
            self.process(Ingested::default(), &Frontier::uniform(&self.plan, Timestamp::MAX))?;
            if self.is_mid_jump {
                return Ok(false);
            }
            self.emit_early_results()?;
            self.drain = Drain::Done;
        } else if self.drain == Drain::No && !self.options.backfill {
            self.emit_early_results()?;
        }
        self.seal_and_wait()?;
        // A last, empty epoch records in the state folder that no sink lacks any rows.
        self.seal_and_wait()?;
        self.commit_last_offsets();
        self.report()?;
        self.monitor.tick(self.clock.now(), true);
        Ok(true)
    }

    /// Whether the run ended with rows that wait in a step.
    pub fn has_open_windows(&self) -> bool {
        let holds_rows = |(index, node): (usize, &PlanNode)| {
            node.op.holds_rows_back() && self.monitor.status().steps[index].state_entries > 0
        };
        self.drain == Drain::No && self.plan.nodes.iter().enumerate().any(holds_rows)
    }

    pub fn unset_watermark(&self) -> Option<UnsetWatermark> {
        self.sources.unset_watermark()
    }
}

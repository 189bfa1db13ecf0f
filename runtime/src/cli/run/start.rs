//! Starts the engine of a single process: restores the checkpoint, opens the sources and builds the sinks.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use streamhost_common::Unreachable;
use streamhost_connectors::file::FileSource;
use streamhost_connectors::kafka::source::{SourceWithSchemas, TopicOptions, TopicsSource};
use streamhost_connectors::source::Source;
use streamhost_data::time::{Clock, SystemClock};
use streamhost_engine::commit::Committer;
use streamhost_engine::local::{Engine, EngineParts, OpenSource, Restored, ResumeOptions};
use streamhost_engine::task::ReadMode;
use streamhost_formats::parse_time;
use streamhost_plan::manifest::{Document, UsageError};
use streamhost_plan::{Plan, SourceInput, SourcePlan};
use streamhost_state::checkpoint::SourceSnapshot;

use super::context::{LoadedCheckpoint, RunContext};
use super::{RecoveryArgs, RunCommand};
use crate::cli::pipeline::no_brokers;
use crate::cli::sinks::SinkFactory;

impl RunCommand {
    /// Translates the recovery flags for the engine.
    pub(super) fn resume_options(&self, plan: &Plan) -> Result<ResumeOptions> {
        let RecoveryArgs { after_drain, reset_step, resync_sinks, rewind_watermark, .. } = &self.recovery;
        let rewind_to = rewind_watermark.as_ref().map(|time| parse_time(time, &plan.zone)).transpose();
        let rewind_to = rewind_to.map_err(|reason| UsageError::new(format!("--rewind-watermark: {reason}")))?;
        Ok(ResumeOptions {
            reset_steps: reset_step.clone(),
            after_drain: *after_drain,
            resync_sinks: *resync_sinks,
            rewind_to,
        })
    }

    /// Starts an engine from the last checkpoint, if there is one. `plan` is the manifest's own plan, without the
    /// swaps that the checkpoint records.
    pub(super) fn start(
        &self,
        document: &Document,
        plan: &Plan,
        context: &RunContext,
        resume: ResumeOptions,
    ) -> Result<Engine> {
        let LoadedCheckpoint { checkpoints, mut checkpoint } =
            context.load_checkpoint(&self.sink_factory(plan, context))?;
        let plan = Arc::new(streamhost_engine::swap::resume(document, plan, checkpoint.as_mut(), SystemClock.now())?);
        let restored = Restored::new(&plan, checkpoint, context.options.workers, resume)?;
        let open = |index: usize| self.await_source(&plan, index, context, &restored);
        let sources = (0..plan.sources.len()).map(open).collect::<Result<_>>()?;
        context.check_no_cluster(&plan)?;
        match &restored.saved {
            _ if context.on_sample => {}
            Some((meta, _)) => tracing::info!(
                "reading {}, from checkpoint {} in {}",
                plan.describe_inputs(),
                meta.epoch,
                context.folder.display()
            ),
            None => tracing::info!("reading {}", plan.describe_inputs()),
        }
        let run = format!("{:016x}", fastrand::u64(..));
        let progress_name = context.progress_name(&plan.name)?;
        let factory = SinkFactory {
            progress_name: checkpoints.is_some().then_some(&progress_name),
            ..self.sink_factory(&plan, context)
        };
        let clock = Arc::new(SystemClock);
        let monitor = context.monitor.clone();
        let committer = Committer::new(checkpoints, factory.build_all()?, clock.clone(), monitor.clone());
        let parts = EngineParts { sources, committer, clock, monitor, run, side_run: context.side_run };
        Engine::start(plan, context.options, parts, restored)
    }

    /// Opens a source. A run that resumes from a checkpoint waits for unreachable brokers. A first run fails instead,
    /// because its brokers are more likely misnamed than down.
    fn await_source(&self, plan: &Plan, index: usize, context: &RunContext, restored: &Restored) -> Result<OpenSource> {
        loop {
            match self.open_source(plan, &plan.sources[index], context, &restored.sources[index]) {
                Err(error)
                    if error.is::<Unreachable>() && restored.saved.is_some() && !context.monitor.is_stopping() =>
                {
                    tracing::warn!("{error:#}; waiting for it");
                    std::thread::sleep(Duration::from_millis(250));
                }
                opened => return opened,
            }
        }
    }

    fn open_source(
        &self,
        plan: &Plan,
        planned: &SourcePlan,
        context: &RunContext,
        snapshot: &SourceSnapshot,
    ) -> Result<OpenSource> {
        match &planned.input {
            SourceInput::Topic(topic) => {
                let group = plan.consumer_group(planned, &plan.name);
                let options = TopicOptions {
                    group: (!context.side_run).then_some(&group),
                    resume: Some((&snapshot.offsets, snapshot.identity.as_deref())),
                    last_records: Some(&snapshot.last_records),
                    until_end: self.until_end,
                    skip_missing: self.recovery.skip_missing,
                    only: None,
                };
                let brokers = context.brokers.as_ref().ok_or_else(no_brokers)?;
                let topics = TopicsSource::open(brokers, topic, &planned.spec, &options)?;
                let source = SourceWithSchemas::wrap(Box::new(topics), planned.schemas.as_ref());
                Ok(OpenSource { source, mode: ReadMode::Stream })
            }
            SourceInput::File(path) => {
                let from = snapshot.offsets.get(&0).copied().unwrap_or(0);
                let options = &context.options;
                let source =
                    FileSource::open(path, planned.spec.clone(), from, options.chunk_records, options.round_chunks())?;
                if from > 0 && (source.identity().is_none() || source.identity() != snapshot.identity) {
                    bail!(
                        "the checkpoint in {} was made from other input than {} is now (a pipe is never the same twice); \
                         give another --state folder, or start over with `streamhost reset`",
                        context.folder.display(),
                        planned.input
                    );
                }
                let mode = if self.replay { ReadMode::Replay } else { ReadMode::Backfill };
                Ok(OpenSource { source: Box::new(source), mode })
            }
        }
    }
}

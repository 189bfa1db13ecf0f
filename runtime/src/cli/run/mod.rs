//! `streamhost run`: runs a pipeline, in this process alone or as one process of a cluster.
//!
//! The flags and the manifest are first resolved into a [`RunContext`]. The HTTP server starts next, and then the
//! engine. The main thread drives the engine, and serves swap requests between its turns.

mod cluster;
mod context;
mod hangup;
mod inputs;
mod machine;
mod overwrite;
mod paths;
mod reports;
mod start;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use clap::Args;
use streamhost_data::time::{Clock, SystemClock};
use streamhost_engine::local::{Engine, ResumeOptions, UnsetWatermark};
use streamhost_engine::swap::{CommandQueue, CommandSender, Swapper};
use streamhost_plan::table::LiveTable;
use streamhost_plan::{Overrides, Plan};
use streamhost_plugin::Pause;

use super::pipeline::PipelineArgs;
use super::terminal;
use crate::control::{PipelineHandle, Server};
use context::RunContext;
use inputs::InputArg;

/// Run a pipeline
#[derive(Args)]
#[command(
    after_help = "Examples:\n  streamhost run manifests/sf_crime.yaml\n  streamhost run manifests/sf_crime.yaml --input examples/sf/calls.jsonl --output out"
)]
pub struct RunCommand {
    #[command(flatten)]
    pipeline: PipelineArgs,
    /// Read a file, a folder or - in place of the topic, to its end. With several sources, give NAME=PATH for each
    #[arg(long, value_name = "[NAME=]PATH", value_parser = InputArg::parse)]
    input: Vec<InputArg>,
    /// Apply the watermark to a file as to a live partition
    #[arg(long)]
    replay: bool,
    /// Read at most this many records a second
    #[arg(long, value_name = "N", value_parser = super::parse_positive)]
    rate: Option<f64>,
    /// Write each sink to DIR/SINK.jsonl in place of its destination
    #[arg(long, value_name = "DIR")]
    output: Option<PathBuf>,
    /// Do not ask before a run with --input writes to the real pipeline's sinks
    #[arg(long, short)]
    yes: bool,
    /// Stop at the topic's present end
    #[arg(long)]
    until_end: bool,
    /// Close all windows on stopping
    #[arg(long)]
    drain: bool,
    /// How many threads do the work [default: one for each core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    workers: Option<u16>,
    /// Append a progress report to this file each second, as a line of JSON; - is standard error
    #[arg(long, value_name = "FILE")]
    progress: Option<PathBuf>,
    /// Where the dashboard, metrics and control routes listen: HOST:PORT, or a port on loopback [default: any free one there]
    #[arg(long, value_name = "ADDR")]
    http: Option<String>,
    /// Swap whenever the manifest or one of its .wasm files changes
    #[arg(long)]
    watch: bool,
    /// Share the work with the other processes of this pipeline, through Kafka
    #[arg(long, conflicts_with_all = ["input", "replay", "rewind_watermark"])]
    cluster: bool,
    #[command(flatten)]
    recovery: RecoveryArgs,
}

#[derive(Args)]
#[command(next_help_heading = "Resuming from a checkpoint")]
struct RecoveryArgs {
    /// Resume after a drain; records for windows already sent are late
    #[arg(long)]
    after_drain: bool,
    /// Drop one step's state, or the offsets of a source that was removed, and keep the rest
    #[arg(long, value_name = "STEP")]
    reset_step: Vec<String>,
    /// Resume although records of the topic were deleted before they were read, were cut off its log, or cannot be read
    #[arg(long)]
    skip_missing: bool,
    /// Resume although a sink is ahead of the checkpoint or behind it
    #[arg(long)]
    resync_sinks: bool,
    /// Move a watermark that ran ahead back to this time; windows after it may be sent again
    #[arg(long, value_name = "TIME")]
    rewind_watermark: Option<String>,
}

impl RunCommand {
    pub fn run(self) -> Result<()> {
        hangup::ignore();
        if self.input.is_empty() {
            machine::return_memory_promptly();
            crate::allocator::defer_huge_pages();
        }
        let document = self.pipeline.document()?;
        let mut plan = Plan::new(&document, &Overrides::new())?;
        if self.cluster {
            self.check_for_cluster(&plan)?;
        }
        let context = self.resolve_context(&mut plan)?;
        plan.log_warnings(SystemClock.now());
        overwrite::confirm(&self.sink_factory(&plan, &context), self.yes)?;
        plan.tables.iter().try_for_each(LiveTable::await_query)?;
        terminal::watch_run(context.monitor.clone())?;
        hangup::listen(context.monitor.clone())?;
        // A backfill uses one version of each lookup table throughout.
        if !context.options.backfill {
            for table in &plan.tables {
                table.clone().watch()?;
            }
        }
        context.monitor.progress().listener = self.progress.as_deref().map(reports::open).transpose()?;
        let (remote, commands) = CommandSender::new();
        let swapper = Arc::new(Swapper::new(document.clone(), plan.clone(), remote));
        let pipeline = PipelineHandle { monitor: context.monitor.clone(), swapper: swapper.clone() };
        let server = Server::start(self.http.as_deref(), pipeline)?;
        if self.cluster {
            let mut supervisor = self.join(&document, &plan, &context)?;
            let _published = self.announce(server, &swapper, &context)?;
            let started_at = Instant::now();
            let outcome = loop {
                match supervisor.turn() {
                    Ok(true) => commands.serve(&mut supervisor),
                    outcome => break outcome,
                }
            };
            supervisor.leave();
            outcome?;
            terminal::summarise(&context.monitor.status().clone(), started_at);
            return Ok(());
        }
        let engine = self.start(&document, &plan, &context, self.resume_options(&plan)?)?;
        let source_names: Vec<_> = plan.sources.iter().map(|source| source.name.clone()).collect();
        drop(plan);
        let _published = self.announce(server, &swapper, &context)?;
        let started_at = Instant::now();
        let engine = self.drive(engine, &commands, &swapper, &context)?;
        terminal::summarise(&context.monitor.status().clone(), started_at);
        report_open_windows(&engine, &source_names, &context);
        // Everything is durable, and freeing a large state entry by entry would only delay the exit.
        std::mem::forget(engine);
        Ok(())
    }

    /// Starts `--watch`, and writes the control file. Commands can find the run until the result is dropped.
    fn announce(
        &self,
        server: Server,
        swapper: &Arc<Swapper<CommandSender>>,
        context: &RunContext,
    ) -> Result<impl Sized + use<>> {
        if self.watch {
            swapper.clone().watch()?;
        }
        // A backfill is often over before anyone could open the dashboard.
        if self.http.is_some() || !context.options.backfill {
            tracing::info!("the dashboard is at http://{}", server.address);
        }
        let status = context.monitor.status().clone();
        // A run that may not write to its state folder still works, so this failure is only a warning.
        Ok(server.publish(&context.folder, status).map_err(|error| tracing::warn!("{error:#}")))
    }

    /// Turns the engine until the run ends, and pauses the pipeline if a plugin keeps failing.
    ///
    /// A run can pause only if it has a checkpoint to rewind to. A backfill fails instead, since nobody is waiting to
    /// swap its plugin.
    fn drive(
        &self,
        mut engine: Engine,
        commands: &CommandQueue,
        swapper: &Swapper<CommandSender>,
        context: &RunContext,
    ) -> Result<Engine> {
        let may_pause = context.lock.is_some() && !context.options.backfill;
        loop {
            match engine.run_round() {
                Ok(true) => commands.serve(&mut engine),
                Ok(false) => return Ok(engine),
                Err(error) => {
                    let stopping = context.monitor.is_stopping();
                    let Some(pause) = error.downcast_ref::<Pause>().filter(|_| may_pause && !stopping) else {
                        return Err(error);
                    };
                    let (document, plan) = swapper.manifest();
                    let restart = || self.start(&document, &plan, context, ResumeOptions::default());
                    engine = engine.pause(pause.clone(), restart).with_context(|| format!("{pause}; and then"))?;
                }
            }
        }
    }
}

fn report_open_windows(engine: &Engine, source_names: &[String], context: &RunContext) {
    if !engine.has_open_windows() {
        return;
    }
    let fate = if context.lock.is_some() { "stay in the checkpoint" } else { "were not sent" };
    let cause = engine.unset_watermark().map(|UnsetWatermark { source, partition }| {
        let of_source =
            if source_names.len() > 1 { format!(" of source `{}`", source_names[source]) } else { String::new() };
        format!(" (partition {partition}{of_source} has too few records to set a watermark)")
    });
    tracing::info!(
        "results that are not final yet {fate}{}; --drain emits them on stopping",
        cause.unwrap_or_default()
    );
}

//! Runs a case: starts its pipeline again after each crash or stop, until a run reaches the end of the input.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use anyhow::{Context, Result, ensure};
use streamhost_connectors::dead_letter;
use streamhost_connectors::sink::Sink;
use streamhost_data::time::Timestamp;
use streamhost_plan::manifest::Document;
use streamhost_plan::{Overrides, Plan};
use streamhost_plugin::Code;
use streamhost_state::checkpoint::{Checkpoint, CheckpointStore};

use super::case::{Case, Timing};
use super::checks;
use super::history::History;
use super::manifest::plugin;
use super::model::Model;
use super::sink::AtomicSink;
use super::source::SimulatedSource;
use super::swaps::{self, InlineEngine};
use super::topic_sink::{self, TopicSink};
use super::world::{Event, InjectedBug, World};
use crate::commit::{Committer, SinkHandle, SinkHandles};
use crate::local::{Engine, EngineOptions, EngineParts, OpenSource, Restored, ResumeOptions};
use crate::monitor::Monitor;
use crate::swap::{Swapper, resume};
use crate::task::ReadMode;

/// Keeps the compiled plugins alive, so that no case compiles them again.
pub static PLUGINS: LazyLock<[Arc<Code>; 6]> = LazyLock::new(|| {
    ["test-faulty", "test-sum", "test-running", "test-sum-v2", "test-running-v2", "test-timers"]
        .map(|name| Code::read(&plugin(name)).unwrap())
});

/// Which faults a simulation injects.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FaultMode {
    /// No faults.
    Calm,
    /// Kills, power cuts, clean stops and outages.
    Stormy,
    /// One crash, after this many operations.
    OneCrash { at: u64 },
}

/// What a run does at the end of the input.
#[derive(Clone, Copy, PartialEq)]
enum AtEnd {
    Stop,
    Drain,
}

struct Simulation {
    world: World,
    case: Arc<Case>,
    document: Document,
    plan: Plan,
    faults: FaultMode,
    swaps: bool,
}

/// Runs a seed's case to its end, and fails if the result differs from the model.
pub fn simulate(seed: u64, faults: FaultMode, bug: Option<InjectedBug>) -> Result<History> {
    LazyLock::force(&PLUGINS);
    let case = Arc::new(Case::new(seed));
    let document = Document::parse(Path::new("simulated.yaml"), case.manifest(), &[])?;
    let plan = Plan::new(&document, &Overrides::new())?;
    let model = Model::of(&case);
    let simulation = Simulation {
        world: World::new(seed, bug),
        case: case.clone(),
        document,
        plan,
        faults,
        swaps: seed.is_multiple_of(3),
    };
    if let FaultMode::OneCrash { at } = faults {
        simulation.world.state().crash_after = at;
    }
    simulation.world.state().loses_markers = faults == FaultMode::Stormy;
    if case.timing() != Timing::Backfill && seed.is_multiple_of(2) {
        simulation.run_to_end(AtEnd::Stop)?;
        checks::before_drain(&case, &model, &mut simulation.world.state()).context("before the drain")?;
    }
    simulation.run_to_end(AtEnd::Drain)?;
    let mut state = simulation.world.state();
    checks::at_end(&case, &model, &state)?;
    if !state.confirmed_swaps.is_empty() {
        state.record_event(Event::Swap);
    }
    Ok(History::take_from(&mut state, &model))
}

impl Simulation {
    fn run_to_end(&self, at_end: AtEnd) -> Result<()> {
        let mut faulty_runs = if self.faults == FaultMode::Stormy { self.world.state().random.u32(1..14) } else { 0 };
        loop {
            let stop_after_turns = if faulty_runs > 0 {
                faulty_runs -= 1;
                self.schedule_faults()
            } else {
                self.world.state().outages = false;
                None
            };
            let monitor = Arc::new(Monitor::default());
            let outcome = self.run_process(at_end, &monitor, stop_after_turns);
            let state = &mut *self.world.state();
            // A clean stop fails only if a sink is unreachable.
            let may_be_unreachable = state.outages || (state.loses_markers && self.case.writes_to_kafka);
            let cut_short = state.is_dead() || (monitor.is_stopping() && (outcome.is_ok() || may_be_unreachable));
            if state.is_dead() {
                state.record_event(Event::Crash);
            }
            if state.is_dead() || self.faults == FaultMode::Stormy {
                state.crash_after = u64::MAX;
                if state.random.bool() {
                    state.disk.lose_power(&mut state.random);
                }
            }
            if !cut_short {
                outcome?;
                return if self.case.writes_to_kafka { topic_sink::consume(state, "out") } else { Ok(()) };
            }
        }
    }

    /// Arranges for the next run to crash or to stop, perhaps with outages. For a stop, returns after how many turns.
    fn schedule_faults(&self) -> Option<usize> {
        let state = &mut *self.world.state();
        state.outages = state.random.bool();
        let operations = match state.random.u8(..6) {
            0 => return Some(state.random.usize(..10)),
            // Soon after the start, so that recovery itself is cut short.
            1 | 2 => state.random.u64(..25),
            _ => state.random.u64(..150),
        };
        state.crash_after = state.operations + operations;
        None
    }

    /// Runs one process from its start until it ends, crashes or is stopped.
    fn run_process(&self, at_end: AtEnd, monitor: &Arc<Monitor>, stop_after_turns: Option<usize>) -> Result<()> {
        let world = &self.world;
        let mut random = world.state().random.fork();
        let bug = world.state().bug;
        let options = EngineOptions {
            workers: random.usize(1..=5),
            chunk_records: [1, 3, 10, 50, 1_000][random.usize(..5)],
            threaded: false,
            backfill: self.case.timing() == Timing::Backfill,
            bounded: true,
            drain_at_end: at_end == AtEnd::Drain,
            drain_on_stop: false,
            records_per_second: None,
            state_limit_bytes: u64::MAX,
        };
        let mut checkpoints = CheckpointStore::new(Box::new(world.clone()));
        let mut checkpoint = checkpoints.load()?;
        if let Some(Checkpoint { meta, outbox, .. }) = &mut checkpoint {
            match bug {
                Some(InjectedBug::NoOutbox) => outbox.clear(),
                Some(InjectedBug::SwapsForgotten) => meta.swaps.active.clear(),
                _ => {}
            }
        }
        let plan = Arc::new(resume(&self.document, &self.plan, checkpoint.as_mut(), Timestamp::EPOCH)?);
        swaps::check_active(&world.state(), &plan)?;
        let restored = Restored::new(&plan, checkpoint, options.workers, ResumeOptions::default())?;
        let open = |source: usize| {
            let read_to = world.state().read_to[source].clone();
            let offsets =
                if bug == Some(InjectedBug::OffsetsAhead) { &read_to } else { &restored.sources[source].offsets };
            let simulated = SimulatedSource::open(world, &self.case, source, &plan.sources[source].spec, offsets);
            let is_file = self.case.sources[source].timing == Timing::Backfill;
            OpenSource {
                source: Box::new(simulated),
                mode: if is_file { ReadMode::Backfill } else { ReadMode::Stream },
            }
        };
        let parts = EngineParts {
            sources: (0..plan.sources.len()).map(open).collect(),
            committer: Committer::new(Some(checkpoints), self.sink_handles(), Arc::new(world.clone()), monitor.clone()),
            clock: Arc::new(world.clone()),
            monitor: monitor.clone(),
            run: random.u64(..).to_string(),
            side_run: false,
        };
        let engine = InlineEngine::new(Engine::start(plan, options, parts, restored)?);
        let swapper = Swapper::new(self.document.clone(), self.plan.clone(), &engine);
        let mut turn = 0;
        while engine.turn() {
            if self.swaps && turn < 40 && random.u8(..8) == 0 {
                swaps::swap_at_random(&self.case, world, &engine, &swapper, &mut random)?;
            }
            turn += 1;
            ensure!(turn < 100_000, "the run does not end");
            if stop_after_turns.is_some_and(|turns| turn > turns) {
                monitor.stop();
            }
        }
        engine.outcome.take().unwrap()
    }

    fn sink(&self, name: &str) -> Box<dyn Sink> {
        let world = self.world.clone();
        let refuses = self.case.refuses && name == "out";
        if self.case.writes_to_kafka && name == "out" {
            Box::new(TopicSink { world, name: name.into(), refuses, writer: None })
        } else {
            Box::new(AtomicSink::new(&world, name, 0, refuses))
        }
    }

    fn sink_handles(&self) -> SinkHandles {
        let handle = |name: &str, shape, tracked| SinkHandle::new(name, name.into(), shape, tracked, self.sink(name));
        let sinks = self.plan.sinks.iter().map(|sink| handle(&sink.name, sink.shape.clone(), sink.exactly_once));
        let dead_letters = ["late", "rejected"].map(|name| handle(name, dead_letter::shape(), true));
        SinkHandles { all: sinks.chain(dead_letters).collect(), late: self.plan.sinks.len() }
    }
}

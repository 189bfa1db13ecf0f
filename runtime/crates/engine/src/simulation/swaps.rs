//! At random moments of a run, swaps plugins for second versions that have a different state format.

use std::cell::RefCell;
use std::sync::LazyLock;

use anyhow::{Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine as _};
use crossbeam_channel::Receiver;
use fastrand::Rng;
use streamhost_plan::Plan;
use streamhost_state::checkpoint::SwapCause;

use super::case::{Case, StepSpec};
use super::manifest::plugin;
use super::world::{World, WorldState};
use crate::local::Engine;
use crate::swap::{EngineAccess, SwapRequest, SwapTarget, Swapper, Ticket};

static SUM_V2: LazyLock<String> = LazyLock::new(|| encoded_plugin("test-sum-v2"));
static RUNNING_V2: LazyLock<String> = LazyLock::new(|| encoded_plugin("test-running-v2"));

fn encoded_plugin(name: &str) -> String {
    BASE64_STANDARD.encode(std::fs::read(plugin(name)).unwrap())
}

/// An engine on the caller's own thread.
pub struct InlineEngine {
    engine: RefCell<Engine>,
    /// Set once the run has ended.
    pub outcome: RefCell<Option<Result<()>>>,
}

impl InlineEngine {
    pub fn new(engine: Engine) -> Self {
        Self { engine: engine.into(), outcome: None.into() }
    }

    /// Gives the engine one turn, and returns whether the run continues.
    pub fn turn(&self) -> bool {
        let mut outcome = self.outcome.borrow_mut();
        if outcome.is_none() {
            *outcome = match self.engine.borrow_mut().run_round() {
                Ok(true) => None,
                Ok(false) => Some(Ok(())),
                Err(error) => Some(Err(error)),
            };
        }
        outcome.is_none()
    }
}

impl EngineAccess for &InlineEngine {
    fn ask<T: Send + 'static>(
        &self,
        _: &Ticket,
        command: impl FnOnce(&mut dyn SwapTarget) -> T + Send + 'static,
    ) -> Result<T> {
        Ok(command(&mut *self.engine.borrow_mut()))
    }

    fn wait(&self, signal: &Receiver<()>) -> Option<()> {
        while signal.is_empty() && self.turn() {}
        signal.try_recv().ok()
    }
}

/// Makes a swap, a shadow or a rollback. None of them may change a total.
pub fn swap_at_random(
    case: &Case,
    world: &World,
    engine: &InlineEngine,
    swapper: &Swapper<&InlineEngine>,
    random: &mut Rng,
) -> Result<()> {
    let has_second_version = |step: &StepSpec| match step {
        StepSpec::Window { .. } => !case.counts_distinct,
        other => matches!(other, StepSpec::Rule { .. }),
    };
    let keyed = case.steps.iter().zip(1..).filter(|(step, _)| has_second_version(step));
    let Some((step, number)) = random.choice(keyed.collect::<Vec<_>>()) else { return Ok(()) };
    let name = format!("s{number}");
    let is_rule = matches!(step, StepSpec::Rule { .. });
    let request = SwapRequest {
        step: Some(name.clone()),
        plugin: Some(if is_rule { RUNNING_V2.clone() } else { SUM_V2.clone() }),
        ..SwapRequest::default()
    };
    if random.u8(..3) == 0 {
        // Either may be refused: a first version cannot take a second's state back.
        if is_rule || random.bool() {
            let _ = swapper.start_shadow(&request);
        } else if !matches!(case.steps.last(), Some(StepSpec::Rule { .. })) {
            world.state().confirmed_swaps.clear();
            let _ = swapper.roll_back(&SwapRequest::default());
        }
        return Ok(());
    }
    match swapper.swap(&request, SwapCause::Swap) {
        Ok(Some(_)) => {
            let state = &mut *world.state();
            state.confirmed_swaps.insert(name, state.sinks["out"].commits.len());
            Ok(())
        }
        Err(error) if engine.outcome.borrow().is_none() => Err(error),
        _ => Ok(()),
    }
}

/// Checks that every confirmed swap is still active after a restart.
pub fn check_active(state: &WorldState, plan: &Plan) -> Result<()> {
    for plugin in plan.plugins().filter(|plugin| state.confirmed_swaps.contains_key(&plugin.step)) {
        ensure!(plugin.code.name.ends_with("-v2"), "the swap of step {} was undone", plugin.step);
    }
    Ok(())
}

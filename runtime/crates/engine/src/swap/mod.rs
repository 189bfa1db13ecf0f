//! Prepares swaps without holding up the workers.
//!
//! The [`Swapper`] resolves a request, compiles the plugin, checks it against the running plan and tries it on recent
//! rows. Only then does it hand the swap to the engine, which applies it between two rounds.

mod compatibility;
mod remote;
mod request;
mod resume;
mod ticket;

use std::sync::{Arc, Mutex, MutexGuard, TryLockError};

use anyhow::{Context, Result, anyhow, bail};
use streamhost_common::sync::lock;
use streamhost_common::watch::WatchedFile;
use streamhost_plan::manifest::{Document, UsageError};
use streamhost_plan::{Overrides, Plan};
use streamhost_plugin::{Code, PluginVersion};
use streamhost_state::checkpoint::{ActivePlugin, StateOutcome, Swap, SwapCause, Swaps};
use streamhost_steps::StepSpec;

pub use remote::{CommandQueue, CommandSender, EngineAccess, SwapTarget};
pub use request::SwapRequest;
pub use resume::{resume, survives_restart};
pub use ticket::{SwapPhase, Ticket};

use crate::local::{PreparedSwap, SwapContext};
use crate::monitor::ShadowStatus;
use crate::task::{EventTimes, partial_results, run_trial};
use compatibility::check_compatible;
use request::{LoadedManifest, ResolvedRequest};
use ticket::CANCEL_POLL_INTERVAL;

/// How often `--watch` checks the files. A change counts once a file has been stable for this long.
const WATCH_INTERVAL: std::time::Duration = std::time::Duration::from_millis(250);

/// Makes swaps, rollbacks and shadows on a running engine.
pub struct Swapper<R> {
    /// Held throughout a swap, so that swaps are made one at a time.
    swap_lock: Mutex<()>,
    /// Never held while waiting for the engine, because the engine's thread reads the manifest in order to pause.
    manifest: Mutex<LoadedManifest>,
    engine: R,
}

/// A swap that has been made.
pub struct Applied {
    pub swap: Swap,
    /// Warnings about results that are partial because state was dropped.
    pub warnings: Vec<String>,
}

/// The code and settings of each step in a plan that has a plugin.
fn plugins_of(plan: &Plan) -> Overrides {
    plan.plugins().map(|plugin| (plugin.step.clone(), (plugin.code.clone(), plugin.settings.clone()))).collect()
}

/// Plans the manifest again with other plugins. An error loses its line in the manifest, which would point at a
/// different plugin than the one at fault.
fn replan(plan: &Plan, document: &Document, overrides: &Overrides) -> Result<Plan> {
    plan.replan(document, overrides).map_err(|UsageError { message, .. }| anyhow!(message))
}

/// The indexes of the nodes whose plugin version differs between two plans.
fn changed_nodes(old: &Plan, new: &Plan) -> Vec<usize> {
    let version = |plan: &Plan, node: usize| plan.nodes[node].op.plugin().map(|plugin| plugin.version());
    (0..old.nodes.len().min(new.nodes.len())).filter(|&node| version(old, node) != version(new, node)).collect()
}

/// The plugins of `plan` that differ from the manifest's, by step.
fn swapped_plugins(plan: &Plan, manifest_plan: &Plan) -> impl Iterator<Item = (String, ActivePlugin)> {
    plan.plugins().zip(manifest_plan.plugins()).filter_map(|(plugin, in_manifest)| {
        let version = plugin.version();
        let manifest = in_manifest.version();
        (version != manifest).then(|| (plugin.step.clone(), ActivePlugin { version, manifest }))
    })
}

/// The steps among the `changed` nodes whose state the swap has reset.
fn reset_nodes(plan: &Plan, changed: &[usize], swap: &Swap) -> Vec<usize> {
    let was_reset = |index: &usize| {
        let node = &plan.nodes[*index];
        matches!(node.op, StepSpec::Window(_) | StepSpec::Rule(_))
            && swap.steps.get(&node.name).is_some_and(|step| step.state == StateOutcome::Reset)
    };
    changed.iter().copied().filter(was_reset).collect()
}

impl<R: EngineAccess> Swapper<R> {
    /// `plan` is the manifest's own plan, with nothing swapped in.
    pub fn new(document: Document, plan: Plan, engine: R) -> Self {
        let manifest = LoadedManifest { document, plan: plan.into() };
        Self { swap_lock: Mutex::new(()), manifest: Mutex::new(manifest), engine }
    }

    fn loaded_manifest(&self) -> LoadedManifest {
        lock(&self.manifest).clone()
    }

    /// Waits for earlier requests to finish. It polls, so that a queued request can be cancelled.
    fn acquire_swap_lock(&self, ticket: &Ticket) -> Result<MutexGuard<'_, ()>> {
        loop {
            ticket.check()?;
            match self.swap_lock.try_lock() {
                Ok(guard) => return Ok(guard),
                Err(TryLockError::Poisoned(poisoned)) => return Ok(poisoned.into_inner()),
                Err(TryLockError::WouldBlock) => std::thread::sleep(CANCEL_POLL_INTERVAL),
            }
        }
    }

    /// Runs a read-only query on the engine.
    fn inspect<T: Send + 'static>(
        &self,
        ticket: &Ticket,
        query: impl FnOnce(&mut dyn SwapTarget) -> T + Send + 'static,
    ) -> Result<T> {
        ticket.enter(SwapPhase::AwaitingEngine)?;
        let answer = self.engine.ask(ticket, query)?;
        ticket.enter(SwapPhase::Preparing)?;
        Ok(answer)
    }

    /// Has the engine make a change, unless the request is cancelled before the engine gets to it.
    fn apply<T: Send + 'static>(
        &self,
        ticket: &Ticket,
        change: impl FnOnce(&mut dyn SwapTarget) -> T + Send + 'static,
    ) -> Result<T> {
        ticket.enter(SwapPhase::AwaitingEngine)?;
        let shared = ticket.clone();
        self.engine.ask(ticket, move |engine| {
            shared.enter(SwapPhase::Applying)?;
            Ok(change(engine))
        })?
    }

    /// The manifest as it was last loaded, and its plan with nothing swapped in.
    pub fn manifest(&self) -> (Document, Arc<Plan>) {
        let LoadedManifest { document, plan } = self.loaded_manifest();
        (document, plan)
    }

    /// Makes a swap, and returns once it is durable. Returns `None` if the request would change nothing.
    pub fn swap(&self, request: &SwapRequest, cause: SwapCause) -> Result<Option<Applied>> {
        let _guard = self.acquire_swap_lock(&request.ticket)?;
        let manifest = self.loaded_manifest();
        let current = self.inspect(&request.ticket, |engine| engine.snapshot())?;
        let target = manifest.resolve(request, plugins_of(&current.plan))?;
        self.switch_to(target, &current, current.swaps.clone(), request, cause)
    }

    /// Undoes the last swap that has not been undone.
    pub fn roll_back(&self, request: &SwapRequest) -> Result<Option<Applied>> {
        let _guard = self.acquire_swap_lock(&request.ticket)?;
        let manifest = self.loaded_manifest();
        let current = self.inspect(&request.ticket, |engine| engine.snapshot())?;
        let mut swaps = current.swaps.clone();
        let mut plugins = plugins_of(&current.plan);
        let last = swaps.history.iter_mut().rfind(|swap| swap.undoable).context("there is no swap to roll back")?;
        last.undoable = false;
        for (name, step) in &last.steps {
            let unchanged =
                plugins.get_mut(name).filter(|(code, settings)| PluginVersion::of(code, settings) == step.to);
            let (code, settings) = unchanged.with_context(|| {
                format!("step `{name}` has been changed in the manifest since swap {}", last.number)
            })?;
            *code =
                Code::with_hash(&step.from.hash, &current.codes).context("the earlier code is no longer kept")??;
            *settings = step.from.settings.clone();
        }
        self.switch_to(ResolvedRequest { manifest, plugins }, &current, swaps, request, SwapCause::Rollback)
    }

    /// Tries each changed plugin on its step's recent rows and state.
    fn run_trials(&self, old: &Plan, new: &Plan, changed: &[usize], request: &SwapRequest) -> Result<()> {
        for &node in changed {
            // The recent rows have the old input columns, so a step whose input changes cannot be tried on them.
            if old.nodes[node].input_schema() == new.nodes[node].input_schema() {
                let sample = self.inspect(&request.ticket, move |engine| engine.sample(node))?;
                run_trial(&old.nodes[node], &new.nodes[node], &sample, request.reset_state)?;
            }
        }
        Ok(())
    }

    /// Plans and checks the target's plugins, has the engine switch to them, and waits until that is durable.
    fn switch_to(
        &self,
        target: ResolvedRequest,
        current: &SwapContext,
        mut swaps: Swaps,
        request: &SwapRequest,
        cause: SwapCause,
    ) -> Result<Option<Applied>> {
        let ResolvedRequest { manifest, plugins } = target;
        let plan = Arc::new(replan(&current.plan, &manifest.document, &plugins)?);
        let changed = changed_nodes(&current.plan, &plan);
        if changed.is_empty() {
            *lock(&self.manifest) = manifest;
            return Ok(None);
        }
        check_compatible(&current.plan, &plan)?;
        if !request.skip_trial {
            self.run_trials(&current.plan, &plan, &changed, request)?;
        }

        swaps.active = swapped_plugins(&plan, &manifest.plan).collect();
        let mut steps = Vec::new();
        for _ in 0..current.workers {
            let started: Result<_, _> = plan.nodes.iter().map(|node| node.op.start_warm()).collect();
            steps.push(started.map_err(|cause| anyhow!("a plugin {cause}"))?);
        }
        let times = EventTimes::default();
        let mut switch =
            PreparedSwap { plan: plan.clone(), steps, swaps, cause, reset_state: request.reset_state, times };
        // The switch comes back with the old steps, so that the engine's thread need not drop them.
        let (outcome, switch) = self.apply(&request.ticket, move |engine| (engine.swap(&mut switch), switch))?;
        let (swap, durable) = outcome?;
        request.ticket.enter(SwapPhase::Applied)?;
        *lock(&self.manifest) = manifest;
        self.engine.wait(&durable).context("the pipeline stopped or went back to its checkpoint before it confirmed the swap; its log says why, and `status` shows which plugins are active")?;

        for line in swap.lines() {
            tracing::info!("{line}");
        }
        let warnings = partial_results(&plan, &reset_nodes(&plan, &changed, &swap), switch.times);
        for warning in &warnings {
            tracing::warn!("{warning}");
        }
        Ok(Some(Applied { swap, warnings }))
    }

    /// Starts the requested plugin as a shadow of the active one, in place of any earlier shadow.
    pub fn start_shadow(&self, request: &SwapRequest) -> Result<()> {
        let _guard = self.acquire_swap_lock(&request.ticket)?;
        let manifest = self.loaded_manifest();
        let current = self.inspect(&request.ticket, |engine| engine.snapshot())?;
        let target = manifest.resolve(request, plugins_of(&current.plan))?;
        let plan = replan(&current.plan, &target.manifest.document, &target.plugins)?;
        let node = match changed_nodes(&current.plan, &plan)[..] {
            [node] => node,
            [] => bail!("the candidate is what already runs"),
            _ => bail!("a shadow is for one step, and this changes several"),
        };
        let steps = (0..current.workers).map(|_| plan.nodes[node].op.start_warm());
        let steps = steps.collect::<Result<_, _>>().map_err(|cause| anyhow!("the plugin {cause}"))?;
        let reset = request.reset_state;
        self.apply(&request.ticket, move |engine| engine.start_shadow(node, &plan.nodes[node], steps, reset))?
    }

    /// Stops the shadow, and returns what it found.
    pub fn end_shadow(&self, ticket: &Ticket) -> Result<ShadowStatus> {
        self.apply(ticket, |engine| engine.drop_shadow())??.context("there is no shadow")
    }
}

impl Swapper<CommandSender> {
    /// Starts a thread that makes a swap whenever the manifest, or a plugin that it names, has changed and settled.
    pub fn watch(self: Arc<Self>) -> Result<()> {
        let paths = self.loaded_manifest().watched_files();
        let mut files: Vec<_> = paths.iter().map(|path| WatchedFile::new(path)).collect();
        std::thread::Builder::new().name("watch".into()).spawn(move || {
            loop {
                std::thread::sleep(WATCH_INTERVAL);
                self.swap_if_changed(&mut files);
            }
        })?;
        Ok(())
    }

    fn swap_if_changed(&self, files: &mut Vec<WatchedFile>) {
        // Every file is polled, even after one has changed, so that one swap covers them all.
        let mut any_changed = false;
        for file in files.iter_mut() {
            any_changed |= file.has_changed();
        }
        if !any_changed {
            return;
        }
        let mut new_paths = self.loaded_manifest().watched_files();
        new_paths.retain(|path| files.iter().all(|file| file.path != *path));
        files.extend(new_paths.iter().map(|path| WatchedFile::new(path)));
        if let Err(error) = self.swap(&SwapRequest::default(), SwapCause::Watch) {
            tracing::error!("the change was not applied, and the pipeline keeps running as it was: {error:#}");
        }
    }
}

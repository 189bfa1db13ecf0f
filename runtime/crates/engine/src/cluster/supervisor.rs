//! The main thread of a cluster's process. It joins the cluster, follows swaps, reports the status, and leaves.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, bail};
use crossbeam_channel::Receiver;
use streamhost_common::Unreachable;
use streamhost_common::sync::lock;
use streamhost_connectors::kafka::TIMEOUT;
use streamhost_connectors::kafka::source::ProbeOutcome;
use streamhost_data::Offsets;
use streamhost_data::time::{Clock, Duration, Rfc3339, SystemClock, Timestamp};
use streamhost_plan::manifest::Document;
use streamhost_plan::{Plan, PlanNode};
use streamhost_state::checkpoint::{Checkpoint, Swap};
use streamhost_steps::Step;

use super::bootstrap::{Bootstrap, CheckSinks, ClusterConfig, Joined};
use super::completion::Completion;
use super::control_topic::ControlTopic;
use super::executor::Executor;
use super::metadata::{self, first_difference};
use super::process::{ActivePlan, POLL_INTERVAL, Phase, Process};
use super::scheduler::Signal;
use super::shadow::{self, ShadowRequest};
use super::tables::SharedTable;
use super::topology::{self, Stage};
use super::upstream::SourceEnds;
use super::{assignments, claimer, group_member, plugin_versions, report, restorer, trimmer};
use crate::local::{PreparedSwap, SwapContext};
use crate::monitor::{Monitor, ShadowStatus};
use crate::swap::SwapTarget;
use crate::task::TrialSample;

/// The shortest session timeout that a broker allows by default.
const DEFAULT_SESSION_TIMEOUT: Duration = Duration::from_secs(6);

/// One process's membership of a cluster. Call [`Self::turn`] until it returns false, and then [`Self::leave`].
pub struct Supervisor {
    process: Arc<Process>,
    document: Document,
    /// The plan as the manifest gives it, without any swaps.
    plan: Plan,
    /// The latest outcome of asking for each source topic's end offsets, by the topic's number.
    probes: BTreeMap<usize, ProbeOutcome>,
    tables: Vec<SharedTable>,
    /// Set in an `--until-end` run.
    completion: Option<Completion>,
    /// How far the control topic had been read at the last review of the tasks.
    reviewed_offset: i64,
    /// When the tasks are next reviewed if the control topic has not moved.
    next_review_at: Timestamp,
}

fn process_name() -> String {
    format!("{}:{}", rustix::system::uname().nodename().to_string_lossy(), std::process::id())
}

/// Compiles the newest plugin versions in the control topic.
fn newest_plan(control_topic: &ControlTopic, document: &Document, manifest_plan: &Plan) -> Result<Arc<ActivePlan>> {
    let state = control_topic.state();
    let versions = state.versions.clone().context("the cluster has no plugins")?;
    let codes = state.codes.clone();
    drop(state);
    Ok(Arc::new(ActivePlan { plan: versions.plan(document, manifest_plan, &codes)?.into(), versions }))
}

fn log_swap(swap: &Swap) {
    for line in swap.lines() {
        tracing::info!("{line}");
    }
}

/// Retries for as long as Kafka is unreachable, unless the process is asked to stop.
fn retry_while_unreachable<T>(
    clock: &dyn Clock,
    monitor: &Monitor,
    mut attempt: impl FnMut() -> Result<T>,
) -> Result<T> {
    loop {
        match attempt() {
            Err(error) if error.is::<Unreachable>() && !monitor.is_stopping() => {
                tracing::warn!("{error:#}; waiting for it");
                clock.sleep(5 * POLL_INTERVAL);
            }
            outcome => return outcome,
        }
    }
}

impl Supervisor {
    /// Joins or creates the cluster, and starts the threads that run this process's tasks.
    pub fn join(config: ClusterConfig, checkpoint: Option<Checkpoint>, check_sinks: CheckSinks<'_>) -> Result<Self> {
        let admin = config.brokers.admin()?;
        let bootstrap = Bootstrap { config: &config, admin: &admin, checkpoint, check_sinks };
        let joined = retry_while_unreachable(&SystemClock, &config.monitor, || bootstrap.join())?;
        if let Some(topic) = admin.unreplicated([topology::control_topic(&config.name).as_str()]).first() {
            tracing::warn!(
                "the topic {topic} has one replica, so the cluster's state is only as safe as one broker's disk; give \
                 the cluster's topics three"
            );
        }
        Self::start(config, joined, process_name())
    }

    /// Starts the threads of a process that agrees with its cluster.
    pub(crate) fn start(config: ClusterConfig, joined: Joined, process_name: String) -> Result<Self> {
        let ClusterConfig { name, document, plan, make_sink_handle, state_folder, options, allowed, monitor, .. } =
            config;
        let Joined { control_topic, metadata, topology } = joined;
        let mut inputs = BTreeMap::new();
        for topic in topology.source_topics() {
            let input = control_topic.environment.transport.input_topic(&plan.sources[topic.source], &topic)?;
            inputs.insert(topic.number, input);
        }
        let started_at = control_topic.environment.scheduler.now();
        let process = Arc::new(Process {
            name: process_name,
            token: fastrand::u64(1..),
            active: Mutex::new(newest_plan(&control_topic, &document, &plan)?),
            session_timeout: plan.cluster.session_timeout.map_or(DEFAULT_SESSION_TIMEOUT, |timeout| timeout.0),
            wake: control_topic.changed.clone(),
            state_folder,
            topology,
            metadata,
            control_topic,
            inputs,
            options,
            allowed,
            monitor,
            make_sink_handle,
            candidate: Mutex::default(),
            ends: Mutex::default(),
            input_ends: Mutex::default(),
            assignments: Default::default(),
            writer: Mutex::default(),
            tasks_assigned: Signal::default(),
            tasks_claimed: Signal::default(),
            stopped: Signal::default(),
            failure: Mutex::default(),
            phase: Mutex::new(Phase::Working),
            threads: 0.into(),
            read_at: Mutex::default(),
            last_commit_at: Mutex::new(started_at),
        });
        report::begin(&process, name != plan.name);
        report::refresh(&process)?;
        tracing::info!("reading {} as {} of the cluster {name}", plan.describe_inputs(), process.name);
        let find_end = || retry_while_unreachable(process.scheduler(), &process.monitor, || Completion::new(&process));
        let completion = options.bounded.then(find_end).transpose()?;

        let executor = Executor::start(&process)?;
        process.spawn("claimer", |process| claimer::run(process))?;
        process.spawn("restorer", move |process| restorer::run(process, &executor))?;
        process.spawn("trimmer", |process| trimmer::run(process))?;
        for group in process.topology.groups() {
            group_member::start(&process, &group)?;
        }
        let tables = SharedTable::all_of(&plan, &process.metadata);
        Ok(Self {
            process,
            document,
            plan,
            probes: BTreeMap::new(),
            tables,
            completion,
            reviewed_offset: 0,
            next_review_at: started_at,
        })
    }

    /// Sleeps for one poll interval, does the periodic work, and returns whether the run continues.
    pub fn turn(&mut self) -> Result<bool> {
        let process = self.process.clone();
        process.scheduler().sleep(POLL_INTERVAL);
        if let Some(error) = lock(&process.failure).take() {
            return Err(error);
        }
        process.control_topic.check()?;
        let control_offset = process.control_topic.state().next_offset;
        process.check_metadata()?;
        self.apply_swaps(log_swap)?;
        shadow::compile_requested(&process, &self.document, &self.plan);
        for table in &mut self.tables {
            table.compare_with_cluster(&process.control_topic, process.now())?;
        }
        self.update_source_ends();
        self.review_tasks(control_offset)?;
        process.monitor.tick(process.now(), false);
        let is_over = match &mut self.completion {
            Some(completion) => completion.poll(&process)?,
            None => false,
        };
        Ok(!is_over && !process.monitor.is_stopping())
    }

    /// Does the periodic work whose cost grows with the number of tasks. A quiet process does it less often.
    fn review_tasks(&mut self, control_offset: i64) -> Result<()> {
        let process = &self.process;
        if control_offset == self.reviewed_offset && process.now() < self.next_review_at {
            return Ok(());
        }
        self.reviewed_offset = control_offset;
        self.next_review_at = process.now() + POLL_INTERVAL.backed_off(process.quiet_for());
        process.repeat_statuses();
        assignments::release_claims(process);
        report::refresh(process)
    }

    /// Lets the tasks commit, and leaves the consumer groups. It waits only a limited time for unreachable brokers.
    pub fn leave(self) {
        let process = &self.process;
        let deadline = process.now() + Duration::from_std(2 * TIMEOUT);
        process.enter(Phase::Leaving);
        assignments::revoke(process, &process.assignments.leases());
        process.enter(Phase::Stopped);
        process.scheduler().wait_until(deadline - process.now(), &|| process.threads.load(Ordering::SeqCst) == 0);
        process.monitor.tick(process.now(), true);
    }

    /// Activates the newest plugin versions in the control topic, and calls `on_swap` for each swap that is new here.
    fn apply_swaps(&self, on_swap: impl Fn(&Swap)) -> Result<()> {
        let process = &self.process;
        let applied = process.active().versions.number;
        let has_newer =
            process.control_topic.state().versions.as_ref().is_some_and(|versions| versions.number > applied);
        if !has_newer {
            return Ok(());
        }
        let active = newest_plan(&process.control_topic, &self.document, &self.plan)?;
        for swap in active.versions.swaps.redacted().iter().filter(|swap| swap.number > applied) {
            on_swap(swap);
        }
        *lock(&process.active) = active;
        process.wake.raise();
        Ok(())
    }

    fn refresh_shadow(&self) -> Result<()> {
        shadow::compile_requested(&self.process, &self.document, &self.plan);
        report::refresh(&self.process)
    }

    fn update_source_ends(&mut self) {
        for (&number, input) in &self.process.inputs {
            let Some(outcome) = input.take_ends() else { continue };
            if let Err(error) = &outcome {
                tracing::warn!("{error}; waiting for it");
            }
            self.probes.insert(number, outcome);
        }
        for (index, source) in self.process.monitor.status().sources.iter_mut().enumerate() {
            let mut topics = self.process.topology.source_topics().filter(|topic| topic.source == index);
            source.last_error = topics.find_map(|topic| self.probes.get(&topic.number)?.as_ref().err().cloned());
        }
        *lock(&self.process.ends) = self.source_ends().map(Arc::new);
    }

    /// The end offsets of all source topics, or `None` unless the brokers have answered for every topic.
    fn source_ends(&self) -> Option<SourceEnds> {
        let answer_for = |number: usize| self.probes.get(&number)?.as_ref().ok();
        let answers = self.process.topology.source_topics().map(|topic| answer_for(topic.number));
        let answers: Vec<_> = answers.collect::<Option<_>>()?;
        let asked_at = answers.iter().map(|answer| answer.asked_at).min().unwrap_or(Timestamp::MIN);
        let mut offsets = Offsets::new();
        for (topic, answer) in self.process.topology.source_topics().zip(answers) {
            for (partition, &end) in (0..).zip(&answer.ends) {
                offsets.insert(topic.task(partition).partition, end);
            }
        }
        Some(SourceEnds { asked_at, offsets })
    }
}

impl SwapTarget for Supervisor {
    fn snapshot(&self) -> SwapContext {
        let active = self.process.active();
        let codes = self.process.control_topic.state().codes.clone();
        SwapContext { plan: active.plan.clone(), swaps: active.versions.swaps.clone(), codes, workers: 1 }
    }

    /// Samples only this process's tasks: all of their recent rows, and the largest sample of state.
    fn sample(&self, node: usize) -> TrialSample {
        let mut all = TrialSample::default();
        for lease in self.process.assignments.leases() {
            let Some(sample) = lock(&lease.step_views).get(node).map(|view| view.sample.clone()) else { continue };
            all.rows.extend(sample.rows);
            if sample.store.entries() > all.store.entries() {
                all.store = sample.store;
            }
        }
        all
    }

    fn swap(&mut self, prepared: &mut PreparedSwap) -> Result<(Swap, Receiver<()>)> {
        let process = &self.process;
        let plan = &prepared.plan;
        let fingerprints = metadata::topology_fingerprints(plan, &process.topology.destinations);
        if let Some(part) = first_difference(&process.metadata.topology_fingerprints, &fingerprints) {
            bail!("{part} would get other columns than are on their way to it, which a cluster does not allow");
        }
        let last = process.active();
        let raced = "another swap came first; see `streamhost status`, and try again";
        if prepared.swaps.history.last().map_or(0, |swap| swap.number) != last.versions.number {
            bail!(raced);
        }
        let sources = report::task_statuses(process).into_iter().filter(|(task, _)| task.stage == Stage::Source);
        let offsets = sources.map(|(task, status)| (task.partition, status.offset)).collect();
        let reset_steps: Vec<_> =
            plan.plugins().filter(|_| prepared.reset_state).map(|plugin| plugin.step.clone()).collect();
        let next = last.versions.next(plan, prepared.swaps.clone(), prepared.cause, offsets, &reset_steps)?;
        let unconfirmed = "Kafka did not confirm the swap; `streamhost status` shows which plugins are active";
        let is_accepted =
            process.control_topic.propose_versions(&next, &plugin_versions::codes(plan)).context(unconfirmed)?;
        if !is_accepted {
            bail!(raced);
        }
        self.apply_swaps(|_| ())?;
        self.refresh_shadow()?;
        // The swap is already durable in the control topic, so the caller is signalled at once.
        let (durable, signal) = crossbeam_channel::bounded(1);
        durable.send(())?;
        Ok((next.swaps.history.last().context("the swap was not recorded")?.redacted(), signal))
    }

    /// Each task starts an instance of its own, so the prepared one has served only to show that it starts.
    fn start_shadow(&mut self, _: usize, candidate: &PlanNode, _: Vec<Box<dyn Step>>, reset_state: bool) -> Result<()> {
        let Some(plugin) = candidate.op.plugin() else { return Ok(()) };
        let control_topic = &self.process.control_topic;
        control_topic.publish_code(&plugin.code.to_store().into_iter().collect())?;
        control_topic.publish_shadow(&Some(ShadowRequest {
            id: fastrand::u64(..),
            swap_number: self.process.active().versions.number,
            step: candidate.name.clone(),
            plugin: plugin.version(),
            reset_state,
            since: Rfc3339(self.process.now()),
        }))?;
        self.refresh_shadow()
    }

    fn drop_shadow(&mut self) -> Result<Option<ShadowStatus>> {
        let found = self.process.monitor.status().shadow.clone();
        if found.is_some() {
            self.process.control_topic.publish_shadow(&None)?;
            self.refresh_shadow()?;
        }
        Ok(found)
    }
}

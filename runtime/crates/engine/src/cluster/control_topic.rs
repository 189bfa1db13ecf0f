//! The control topic, which every process reads in full. It holds the cluster metadata, the plugins, any shadow,
//! each writer's claims, and each task's status.
//!
//! The topic has one partition, which puts competing proposals in an order that all processes agree on. Nothing in it
//! is transactional, so a dead process never blocks its readers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::Serialize;
use streamhost_common::Unreachable;
use streamhost_common::sync::lock;
use streamhost_connectors::kafka::{Outgoing, TIMEOUT, TailRecord, TopicPartition};
use streamhost_data::time::{Duration, Timestamp};
use streamhost_plugin::Code;
use streamhost_state::checkpoint::WasmByHash;

use super::format;
use super::metadata::ClusterMetadata;
use super::plugin_versions::PluginVersions;
use super::scheduler::{Scheduler, Signal};
use super::shadow::ShadowRequest;
use super::shared_writer::{Claims, WriterId};
use super::task_status::TaskStatus;
use super::transport::{Environment, LogTail};

const PIECE_BYTES: usize = 512 << 10;

/// The contents of the control topic, as far as this process has read it.
#[derive(Default)]
pub struct ControlState {
    pub metadata: Option<ClusterMetadata>,
    pub versions: Option<PluginVersions>,
    pub codes: WasmByHash,
    /// Each task's status, by the task's name.
    pub task_statuses: BTreeMap<String, Arc<TaskStatus>>,
    pub claims: BTreeMap<WriterId, Claims>,
    /// When each process that owns a task last published any status, by its token.
    last_heard: BTreeMap<u64, Timestamp>,
    pub shadow: Option<ShadowRequest>,
    /// The keys of the `PluginVersions` proposals that won.
    accepted_proposals: BTreeSet<String>,
    /// The pieces of plugins that have not yet arrived in full, by hash and piece number.
    code_pieces: BTreeMap<String, BTreeMap<usize, Vec<u8>>>,
    /// The offset after the last record that has been read.
    pub next_offset: i64,
    /// The error that stopped the reading of the topic.
    read_error: Option<String>,
}

impl ControlState {
    /// The last time at which a status is known to have held. One process's statuses vouch for each other.
    pub fn confirmed_at(&self, status: &TaskStatus) -> Timestamp {
        let heard_at = status.process.as_ref().and(self.last_heard.get(&status.process_token));
        heard_at.map_or(status.published_at, |heard_at| status.published_at.max(*heard_at))
    }

    /// The earliest watermark at which some task has rows to emit.
    pub fn next_due(&self) -> Timestamp {
        self.task_statuses.values().filter_map(|status| status.next_due).min().unwrap_or(Timestamp::MAX)
    }

    /// The latest moment up to which some task waits for tables to be read.
    pub fn tables_awaited_as_of(&self) -> Option<Timestamp> {
        self.task_statuses.values().filter_map(|status| status.awaits_tables_as_of).max()
    }

    /// Whether another writer has fenced this one, or is about to.
    pub fn is_being_recovered(&self, writer: WriterId) -> bool {
        self.claims.values().any(|claims| claims.recovering.contains(&writer))
    }

    fn apply_status(&mut self, task: &str, status: TaskStatus) {
        // Release 0.1.0 wrote no token, which is read as 0.
        let token = status.process_token;
        if token != 0 && self.last_heard.insert(token, status.published_at).is_none() {
            let owners: BTreeSet<_> = self.task_statuses.values().map(|status| status.process_token).collect();
            self.last_heard.retain(|known, _| *known == token || owners.contains(known));
        }
        if self.task_statuses.get(task).is_none_or(|last| status.commit >= last.commit) {
            self.task_statuses.insert(task.into(), Arc::new(status));
        }
    }

    fn apply_all(&mut self, entries: &[TailRecord], topic: &str) -> Result<()> {
        for entry in entries {
            self.apply(entry).with_context(|| format!("cannot read offset {} of {topic}", entry.offset))?;
        }
        Ok(())
    }

    fn apply(&mut self, TailRecord { key, value, .. }: &TailRecord) -> Result<()> {
        match key.split('/').collect::<Vec<_>>()[..] {
            ["charter", _] => {
                let metadata: ClusterMetadata = format::from_json(value)?;
                let counts = [metadata.partitions, metadata.sink_partitions];
                ensure!(counts.iter().all(|count| (1..=256).contains(count)), "it is damaged");
                if self.metadata.as_ref().is_none_or(|last| metadata.revision > last.revision) {
                    self.metadata = Some(metadata);
                }
            }
            ["edition", _] => {
                let versions: PluginVersions = format::from_json(value)?;
                if self.versions.as_ref().is_none_or(|last| versions.number > last.number) {
                    self.versions = Some(versions);
                    self.accepted_proposals.insert(key.clone());
                }
            }
            ["code", hash, piece, piece_count] => {
                let pieces = self.code_pieces.entry(hash.into()).or_default();
                pieces.insert(piece.parse()?, format::unwrap(value)?.to_vec());
                if pieces.len() == piece_count.parse::<usize>()? {
                    let bytes: Vec<u8> = std::mem::take(pieces).into_values().flatten().collect();
                    ensure!(Code::hash_of(&bytes) == hash, "the code does not match its hash");
                    self.codes.insert(hash.into(), bytes.into());
                }
            }
            ["note", task] => self.apply_status(task, format::from_json(value)?),
            ["claims", writer] => {
                let writer = WriterId(u64::from_str_radix(writer, 16)?);
                if value.is_empty() {
                    self.claims.remove(&writer);
                } else {
                    self.claims.insert(writer, format::from_json(value)?);
                }
            }
            ["shadow"] => self.shadow = format::from_json(value)?,
            // A later release may publish other kinds of record.
            _ => {}
        }
        Ok(())
    }
}

/// The thread that reads the topic.
struct Follower {
    tail: Box<dyn LogTail>,
    topic: String,
    scheduler: Arc<dyn Scheduler>,
    has_records: Signal,
    state: Weak<Mutex<ControlState>>,
    changed: Signal,
}

impl Follower {
    /// Applies the topic's records to the state, until the state is dropped or a record cannot be read.
    fn run(mut self) {
        loop {
            let entries = self.tail.take();
            let Some(shared) = self.state.upgrade() else { return };
            let mut state = lock(&shared);
            if let Err(error) = entries.and_then(|entries| state.apply_all(&entries, &self.topic)) {
                state.read_error = Some(format!("{error:#}"));
                return;
            }
            let has_moved = state.next_offset != self.tail.next_offset();
            state.next_offset = self.tail.next_offset();
            drop(state);
            drop(shared);
            if has_moved {
                self.changed.raise();
            } else {
                self.scheduler.wait(&self.has_records, Duration::from_secs(1));
            }
        }
    }
}

/// A process's connection to the control topic.
pub struct ControlTopic {
    pub environment: Environment,
    partition: TopicPartition,
    state: Arc<Mutex<ControlState>>,
    /// Raised when the state has changed.
    pub changed: Signal,
}

impl ControlTopic {
    /// Starts a thread that follows the topic. The thread ends after the `ControlTopic` is dropped.
    pub fn open(environment: Environment, topic: String) -> Result<Arc<Self>> {
        let Environment { scheduler, transport } = &environment;
        let partition = TopicPartition::new(&topic, 0);
        let state = Arc::new(Mutex::new(ControlState::default()));
        let changed = Signal::default();
        let has_records = Signal::default();
        let follower = Follower {
            tail: transport.tail(&partition, transport.offset_range(&partition)?.start, &has_records)?,
            topic,
            scheduler: scheduler.clone(),
            has_records,
            state: Arc::downgrade(&state),
            changed: changed.clone(),
        };
        scheduler.spawn("control-topic", Box::new(|| follower.run()))?;
        Ok(Arc::new(Self { environment, partition, state, changed }))
    }

    pub fn state(&self) -> MutexGuard<'_, ControlState> {
        lock(&self.state)
    }

    /// Fails once the topic can no longer be followed or written to.
    pub fn check(&self) -> Result<()> {
        self.environment.transport.check()?;
        match self.state().read_error.clone() {
            Some(error) => Err(anyhow!(error)),
            None => Ok(()),
        }
    }

    /// Waits until the state reflects every record that was in the topic at the time of the call.
    pub fn catch_up(&self) -> Result<()> {
        let Environment { scheduler, transport } = &self.environment;
        let end = transport.offset_range(&self.partition)?.end;
        let mut last_offset = -1;
        let mut progressed_at = scheduler.now();
        loop {
            self.check()?;
            match self.state().next_offset {
                next if next >= end => return Ok(()),
                next if next > last_offset => {
                    last_offset = next;
                    progressed_at = scheduler.now();
                }
                _ if scheduler.now() - progressed_at > Duration::from_std(2 * TIMEOUT) => {
                    bail!(Unreachable(format!("cannot read {} to its end", self.partition.topic)))
                }
                _ => {}
            }
            scheduler.sleep(Duration::from_millis(5));
        }
    }

    /// Like [`Self::catch_up`], but misses no key that was in the topic at the time of the call. While a reader lags,
    /// compaction may replace a record with one past the end that the reader is making for.
    pub fn catch_up_closely(&self) -> Result<()> {
        let scheduler = &self.environment.scheduler;
        self.catch_up()?;
        loop {
            let began = scheduler.now();
            self.catch_up()?;
            if scheduler.now() - began < Duration::from_std(TIMEOUT) {
                return Ok(());
            }
        }
    }

    fn send(&self, key: &str, value: &[u8]) {
        self.publish(key, Some(value));
    }

    fn publish(&self, key: &str, value: Option<&[u8]>) {
        self.environment.transport.publish(Outgoing {
            key: Some(key.as_bytes()),
            value,
            ..Outgoing::to(&self.partition)
        });
    }

    /// Waits until everything that this process has published is reflected in the state, or has failed.
    pub fn sync(&self) -> Result<()> {
        self.environment.transport.flush();
        self.catch_up()
    }

    /// Replaces a writer's claims, or with `None` deletes them. It does not wait for delivery.
    pub fn publish_claims(&self, writer: WriterId, claims: Option<&Claims>) {
        if let Ok(value) = claims.map(format::to_json).transpose() {
            self.publish(&format!("claims/{writer}"), value.as_deref());
        }
    }

    /// Does not wait for delivery, because the next status replaces one that is lost.
    pub fn publish_status(&self, task: &str, status: &TaskStatus) {
        if let Ok(value) = format::to_json(status) {
            self.send(&format!("note/{task}"), &value);
        }
    }

    /// Publishes a proposal, and returns its key. Each proposal has its own key, so that compaction keeps their order.
    fn propose(&self, kind: &str, proposal: &impl Serialize) -> Result<String> {
        let key = format!("{kind}/{:016x}", fastrand::u64(..));
        self.send(&key, &format::to_json(proposal)?);
        self.sync()?;
        Ok(key)
    }

    pub fn propose_metadata(&self, metadata: &ClusterMetadata) -> Result<()> {
        self.propose("charter", metadata).map(drop)
    }

    /// Starts a shadow in place of any other, or with `None` ends it.
    pub fn publish_shadow(&self, request: &Option<ShadowRequest>) -> Result<()> {
        self.send("shadow", &format::to_json(request)?);
        self.sync()?;
        ensure!(
            self.state().shadow == *request,
            "cannot write to {}, or another shadow came later",
            self.partition.topic
        );
        Ok(())
    }

    /// Publishes any code that the topic lacks, and then the versions. Returns false if another proposal came first.
    pub fn propose_versions(&self, versions: &PluginVersions, codes: &WasmByHash) -> Result<bool> {
        self.publish_code(codes)?;
        let key = self.propose("edition", versions)?;
        Ok(self.state().accepted_proposals.contains(&key))
    }

    /// Publishes any of this code that the topic lacks.
    pub fn publish_code(&self, codes: &WasmByHash) -> Result<()> {
        let is_new = |hash: &str| !self.state().codes.contains_key(hash);
        for (hash, bytes) in codes.iter().filter(|(hash, _)| is_new(hash)) {
            let piece_count = bytes.len().div_ceil(PIECE_BYTES);
            for (piece, bytes) in bytes.chunks(PIECE_BYTES).enumerate() {
                self.send(&format!("code/{hash}/{piece}/{piece_count}"), &format::wrap(bytes));
            }
        }
        self.sync()?;
        if codes.keys().any(|hash| is_new(hash)) {
            bail!(Unreachable(format!("cannot write a plugin's code to {}", self.partition.topic)));
        }
        Ok(())
    }
}

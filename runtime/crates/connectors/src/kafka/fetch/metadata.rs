//! The thread that looks up the leaders of a fetcher's partitions, and starts a thread for each leader.
//!
//! A fetch names the leader epoch that it expects, so a broker refuses it as soon as the leader has changed, and the
//! partition then comes back here. A broker that is cut off from its controller never learns of the change, and goes on
//! answering with no records. Partitions that have been quiet for long are therefore looked up again too.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use kafka_protocol::ResponseError;
use kafka_protocol::messages::metadata_request::MetadataRequestTopic;
use kafka_protocol::messages::{MetadataRequest, MetadataResponse, TopicName};
use kafka_protocol::protocol::StrBytes;
use streamhost_common::sync::lock;
use uuid::Uuid;

use super::buffers::SlotId;
use super::slot::{Leader, Slot};
use super::{FetcherShared, broker};
use crate::kafka::consumer::FetchError;
use crate::kafka::protocol::{Address, Connection, UnsupportedVersion, check_code};
use crate::kafka::{TIMEOUT, TopicPartition};

/// The connection is closed after this long with nothing to look up.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

/// How often the leaders of quiet partitions are checked.
const CHECK_INTERVAL: Duration = Duration::from_secs(60);
/// For this long, a leader epoch that is older than the records fetched is taken for one broker's stale metadata. After
/// that the whole cluster must have gone back in time, which the check for truncation will report.
const STALE_EPOCH_TIMEOUT: Duration = Duration::from_secs(20);
/// Older versions of the response can have wrong leader epochs while a partition is being reassigned (KAFKA-9212).
const RELIABLE_EPOCH_VERSION: i16 = 9;

/// Where in its list of brokers a new fetcher begins, which is past the last one that could not be reached. Otherwise
/// each short-lived fetcher would wait for the same dead brokers, and might give up before it reached a live one.
static FIRST_ATTEMPT: AtomicUsize = AtomicUsize::new(0);

pub fn spawn(shared: Arc<FetcherShared>) -> Result<()> {
    let thread = MetadataThread {
        shared,
        connection: None,
        attempts: FIRST_ATTEMPT.load(Ordering::Relaxed),
        checked_at: Instant::now(),
        started_nodes: BTreeSet::new(),
    };
    std::thread::Builder::new().name("metadata".into()).spawn(move || thread.run())?;
    Ok(())
}

struct MetadataThread {
    shared: Arc<FetcherShared>,
    connection: Option<Connection>,
    /// Counts the attempts to connect, so that each goes to the next broker.
    attempts: usize,
    /// When the leaders of quiet partitions were last checked.
    checked_at: Instant,
    /// The brokers that have a thread.
    started_nodes: BTreeSet<i32>,
}

/// The partitions whose leaders are to be looked up now.
#[derive(Default)]
struct Lookup {
    slots: Vec<SlotId>,
    topics: BTreeSet<String>,
    /// Whether an earlier answer may have been wrong, so that another broker should be asked.
    is_retry: bool,
}

/// What a metadata response says of one topic.
struct TopicLeaders {
    id: Uuid,
    error: Option<ResponseError>,
    leaders: BTreeMap<i32, Leader>,
}

impl MetadataThread {
    fn run(mut self) {
        while let Some(lookup) = self.next_lookup() {
            if lookup.is_retry {
                self.connection = None;
            }
            let answer = self.request(&lookup.topics).map(|response| self.learn(response));
            let shared = self.shared.clone();
            let mut slots = shared.buffers.lock();
            for id in lookup.slots {
                let Some(slot) = slots.get_mut(id) else { continue };
                match &answer {
                    Ok(topics) if slot.leader.is_some() => self.follow_newer_leader(slot, topics),
                    Err(_) if slot.leader.is_some() => {}
                    Ok(topics) => self.route(slot, topics),
                    Err(error) if error.is::<UnsupportedVersion>() => {
                        slot.fail(FetchError::Unsupported(error.root_cause().to_string()));
                    }
                    Err(error) => slot.retry(&format!("{error:#}")),
                }
            }
            slots.routed_at = Instant::now();
            drop(slots);
            shared.buffers.wake_fetching();
        }
    }

    /// Waits for partitions that need a leader. Returns `None` once the fetcher is closed.
    fn next_lookup(&mut self) -> Option<Lookup> {
        let idle_since = Instant::now();
        loop {
            let mut slots = self.shared.buffers.lock();
            if self.shared.is_closed() {
                return None;
            }
            let now = Instant::now();
            let first_due_at = slots.of_fetcher(self.shared.id).filter_map(|(_, slot)| slot.lookup_due_at()).min();
            let is_check_due = now - self.checked_at >= CHECK_INTERVAL;
            if is_check_due || first_due_at.is_some_and(|due_at| due_at <= now) {
                let is_quiet = |slot: &Slot| is_check_due && slot.is_active() && slot.fetched_at < self.checked_at;
                let mut lookup = Lookup { is_retry: is_check_due, ..Lookup::default() };
                for (id, slot) in slots.of_fetcher(self.shared.id) {
                    if slot.lookup_due_at().is_some() || is_quiet(slot) {
                        lookup.slots.push(id);
                        lookup.topics.insert(slot.assignment.partition.topic.clone());
                        lookup.is_retry |= slot.failing_for().is_some();
                    }
                }
                if is_check_due {
                    self.checked_at = now;
                }
                if !lookup.slots.is_empty() {
                    return Some(lookup);
                }
            }
            self.shared.buffers.wait_to_look_up(
                slots,
                first_due_at.map_or(IDLE_TIMEOUT, |due_at| due_at.saturating_duration_since(now)),
            );
            if idle_since.elapsed() >= IDLE_TIMEOUT {
                self.connection = None;
            }
        }
    }

    fn request(&mut self, topics: &BTreeSet<String>) -> Result<MetadataResponse> {
        let mut connection = match self.connection.take().filter(|connection| !connection.is_expiring()) {
            Some(connection) => connection,
            None => self.connect()?,
        };
        let topic = |name: &String| {
            MetadataRequestTopic::default().with_name(Some(TopicName(StrBytes::from_string(name.clone()))))
        };
        let request = MetadataRequest::default()
            .with_topics(Some(topics.iter().map(topic).collect()))
            .with_allow_auto_topic_creation(false);
        let version = connection.version_of::<MetadataRequest>(4..=12)?;
        let mut response = connection.send(&request, version)?;
        if version < RELIABLE_EPOCH_VERSION {
            for partition in response.topics.iter_mut().flat_map(|topic| &mut topic.partitions) {
                partition.leader_epoch = -1;
            }
        }
        self.connection = Some(connection);
        Ok(response)
    }

    /// Connects to the next of the bootstrap servers and the brokers that are known.
    fn connect(&mut self) -> Result<Connection> {
        let settings = &self.shared.settings;
        let mut addresses = settings.connection.bootstrap.clone();
        addresses.extend(
            lock(&self.shared.addresses)
                .values()
                .filter(|known| !settings.connection.bootstrap.contains(known))
                .cloned(),
        );
        let address = self.attempts.checked_rem(addresses.len()).map(|index| &addresses[index]);
        let address = address.context("no broker is named")?;
        self.attempts += 1;
        let connection = Connection::open(address, &settings.connection, TIMEOUT);
        if connection.is_err() {
            FIRST_ATTEMPT.store(self.attempts, Ordering::Relaxed);
        }
        connection.with_context(|| format!("cannot reach Kafka at {address}"))
    }

    /// Keeps the brokers' addresses, and returns the leaders by topic.
    fn learn(&self, response: MetadataResponse) -> BTreeMap<String, TopicLeaders> {
        let mut addresses = lock(&self.shared.addresses);
        // A broker that is shutting down may answer with no brokers at all.
        if !response.brokers.is_empty() {
            addresses.clear();
        }
        for broker in response.brokers {
            if let Ok(port) = u16::try_from(broker.port) {
                addresses.insert(broker.node_id.0, Address { host: broker.host.to_string(), port });
            }
        }
        let mut topics = BTreeMap::new();
        for topic in response.topics {
            let Some(name) = topic.name else { continue };
            let mut leaders = BTreeMap::new();
            for partition in topic.partitions.iter().filter(|each| addresses.contains_key(&each.leader_id.0)) {
                let leader = Leader { node_id: partition.leader_id.0, epoch: partition.leader_epoch };
                leaders.insert(partition.partition_index, leader);
            }
            let error = check_code(topic.error_code).err();
            topics.insert(name.to_string(), TopicLeaders { id: topic.topic_id, error, leaders });
        }
        topics
    }

    /// Hands a partition to its leader's thread.
    fn route(&mut self, slot: &mut Slot, topics: &BTreeMap<String, TopicLeaders>) {
        let TopicPartition { topic, partition } = &slot.assignment.partition;
        let Some(topic) = topics.get(topic) else { return slot.retry("the broker's metadata lacks the topic") };
        let is_recreated = !slot.topic_id.is_nil() && !topic.id.is_nil() && slot.topic_id != topic.id;
        let is_stale = |leader: &Leader| {
            let is_behind = leader.epoch >= 0 && Some(leader.epoch) < slot.position.leader_epoch;
            is_behind && slot.failing_for().is_none_or(|time| time < STALE_EPOCH_TIMEOUT)
        };
        match (topic.error, topic.leaders.get(partition)) {
            (Some(ResponseError::TopicAuthorizationFailed), _) => slot.fail(FetchError::Denied),
            (Some(error), _) => slot.retry(&format!("the broker answers {error}")),
            _ if is_recreated => slot.fail(FetchError::OffsetGone),
            (None, None) => slot.retry("it has no leader"),
            (None, Some(leader)) if is_stale(leader) => slot.retry("the broker names a leader that has been replaced"),
            (None, Some(&leader)) => match self.start_thread(leader.node_id) {
                Ok(()) => {
                    slot.leader = Some(leader);
                    slot.is_validated = false;
                    if slot.topic_id.is_nil() {
                        slot.topic_id = topic.id;
                    }
                }
                Err(error) => slot.retry(&format!("cannot start a thread: {error}")),
            },
        }
    }

    /// Moves a partition that has a leader, if the metadata names a later one.
    fn follow_newer_leader(&mut self, slot: &mut Slot, topics: &BTreeMap<String, TopicLeaders>) {
        let TopicPartition { topic, partition } = &slot.assignment.partition;
        let named = topics.get(topic).and_then(|topic| topic.leaders.get(partition));
        if named.map(|leader| leader.epoch) > slot.leader.map(|leader| leader.epoch) {
            self.route(slot, topics);
        }
    }

    fn start_thread(&mut self, node_id: i32) -> Result<()> {
        if !self.started_nodes.contains(&node_id) {
            broker::spawn(self.shared.clone(), node_id)?;
            self.started_nodes.insert(node_id);
        }
        Ok(())
    }
}

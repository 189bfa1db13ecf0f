//! The thread that fetches from one broker the partitions that it leads.
//!
//! Fetches are sessionless, and one is in flight at a time. A fetch that waits at the broker for quiet partitions would
//! delay a partition that gets room in its queue meanwhile. The broker is therefore allowed to wait only if every
//! partition is in the fetch. Otherwise this thread polls the quiet ones, and does the waiting itself.

mod fetch;
mod validate;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use kafka_protocol::ResponseError;
use streamhost_common::sync::lock;
use uuid::Uuid;

pub use fetch::parse_partition;

use super::FetcherShared;
use super::buffers::{Allowance, EVICTION_DELAY, SlotId, Slots};
use super::record_set::LogPosition;
use super::slot::{Leader, Slot};
use crate::kafka::TopicPartition;
use crate::kafka::consumer::FetchError;
use crate::kafka::protocol::buffer_pool::release_free_buffers;
use crate::kafka::protocol::record_batch::PREFIX_BYTES;
use crate::kafka::protocol::{Connection, UnsupportedVersion};

const MIN_POLL_INTERVAL: Duration = Duration::from_millis(2);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(100);
/// However many partitions share the budget, each is asked for at least this much.
const MIN_PARTITION_BYTES: usize = 16 << 10;

pub fn spawn(shared: Arc<FetcherShared>, node_id: i32) -> Result<()> {
    let now = Instant::now();
    let thread =
        BrokerThread { shared, node_id, connection: None, advanced_at: now, poll_at: now, throttled_until: now };
    std::thread::Builder::new().name("fetch".into()).spawn(move || thread.run())?;
    Ok(())
}

struct BrokerThread {
    shared: Arc<FetcherShared>,
    node_id: i32,
    connection: Option<Connection>,
    /// When a fetch last brought records.
    advanced_at: Instant,
    /// When to fetch again if no partition is known to have records.
    poll_at: Instant,
    throttled_until: Instant,
}

/// One partition of a request, as its slot was when the request was made.
struct Requested {
    slot: SlotId,
    partition: TopicPartition,
    topic_id: Uuid,
    leader: Leader,
    position: LogPosition,
    max_bytes: usize,
}

impl Requested {
    fn new(id: SlotId, slot: &Slot, max_bytes: usize) -> Option<Self> {
        let partition = slot.assignment.partition.clone();
        Some(Self {
            slot: id,
            partition,
            topic_id: slot.topic_id,
            leader: slot.leader?,
            position: slot.position,
            max_bytes,
        })
    }

    /// The slot that the response is for. `None` if the assignment has ended meanwhile, its records were evicted, or
    /// it has another leader.
    fn slot_in<'a>(&self, slots: &'a mut Slots) -> Option<&'a mut Slot> {
        slots
            .get_mut(self.slot)
            .filter(|slot| slot.is_active() && slot.position == self.position && slot.leader == Some(self.leader))
    }
}

/// Groups partitions by topic, as requests list them. The order is otherwise kept, so the first partition stays first.
fn by_topic(partitions: &[Requested]) -> Vec<Vec<&Requested>> {
    let mut groups: Vec<Vec<&Requested>> = Vec::new();
    let mut indexes = BTreeMap::new();
    for requested in partitions {
        let index = *indexes.entry(&requested.partition.topic).or_insert(groups.len());
        groups.resize_with(groups.len().max(index + 1), Vec::new);
        groups[index].push(requested);
    }
    groups
}

/// Deals with an error that a broker reports for one partition.
fn handle_partition_error(slot: &mut Slot, error: ResponseError) {
    match error {
        ResponseError::OffsetOutOfRange => slot.fail(FetchError::OffsetGone),
        ResponseError::TopicAuthorizationFailed => slot.fail(FetchError::Denied),
        ResponseError::UnsupportedCompressionType => {
            slot.fail(FetchError::Unsupported(format!("a broker answers {error}")))
        }
        _ => slot.retry(&format!("the broker answers {error}")),
    }
}

enum Work {
    Validate(Vec<Requested>),
    Fetch(FetchPlan),
}

struct FetchPlan {
    partitions: Vec<Requested>,
    max_bytes: usize,
    max_wait: Duration,
    /// Whether a partition is known or likely to have records.
    has_backlog: bool,
}

impl BrokerThread {
    fn run(mut self) {
        self.shared.buffers.lock().connections += 1;
        while let Some(work) = self.next_work() {
            if let Err(error) = self.perform(work) {
                self.fail_all(&error);
            }
        }
        self.shared.buffers.lock().connections -= 1;
    }

    /// Waits until there is a request to send. Returns `None` once the fetcher is closed.
    fn next_work(&mut self) -> Option<Work> {
        let shared = self.shared.clone();
        loop {
            let mut slots = shared.buffers.lock();
            if shared.is_closed() {
                return None;
            }
            let now = Instant::now();
            if now < self.throttled_until {
                shared.buffers.wait_to_fetch(slots, self.throttled_until - now);
                continue;
            }
            if self.connection.take_if(|connection| connection.is_expiring()).is_some() {
                // The broker may restart between the two connections.
                slots.led_by(shared.id, self.node_id).for_each(|(_, slot)| slot.is_validated = false);
            }
            let unvalidated = self.unvalidated(&mut slots);
            if !unvalidated.is_empty() {
                return Some(Work::Validate(unvalidated));
            }
            let pause = match self.plan_fetch(&mut slots) {
                Some(plan) if plan.has_backlog || !plan.max_wait.is_zero() || self.poll_at <= now => {
                    return Some(Work::Fetch(plan));
                }
                Some(_) => self.poll_at - now,
                // Nothing signals that records have been unread for long enough to be evicted.
                None if slots.led_by(shared.id, self.node_id).any(|(_, slot)| slot.is_starved()) => EVICTION_DELAY / 4,
                None => Duration::MAX,
            };
            shared.buffers.wait_to_fetch(slots, pause);
        }
    }

    /// The partitions that must be checked for truncation before they are fetched from this leader.
    fn unvalidated(&self, slots: &mut Slots) -> Vec<Requested> {
        let mut unvalidated = Vec::new();
        for (id, slot) in slots.led_by(self.shared.id, self.node_id).filter(|(_, slot)| !slot.is_validated) {
            match slot.position.leader_epoch {
                Some(_) => unvalidated.extend(Requested::new(id, slot, 0)),
                None => slot.is_validated = true,
            }
        }
        unvalidated
    }

    fn plan_fetch(&self, slots: &mut Slots) -> Option<FetchPlan> {
        let FetcherShared { id: fetcher, settings, .. } = &*self.shared;
        let has_starved_reader = slots.led_by(*fetcher, self.node_id).any(|(_, slot)| slot.is_starved());
        let mut allowance = slots.allowance(has_starved_reader);
        allowance.share_bytes = allowance.share_bytes.min(settings.max_partition_bytes);
        let max_bytes = allowance.response_bytes.min(settings.max_fetch_bytes);
        // Partitions tend to be assigned one after another, and the next must not wait long behind this fetch.
        let max_wait = slots.routed_at.elapsed().max(MIN_POLL_INTERVAL).min(settings.max_wait);

        let mut led: Vec<_> = slots.led_by(*fetcher, self.node_id).collect();
        // Only the first partition with records is sure to get a whole batch, so the partitions take turns at the front.
        led.sort_by_key(|(_, slot)| slot.fetched_at);
        let mut partitions = Vec::new();
        let mut backlog_bytes = 0;
        for (id, slot) in led.iter().filter(|(_, slot)| allowance.admits(slot)) {
            let wanted_bytes = partition_bytes(slot, &allowance);
            if !slot.is_at_end {
                if backlog_bytes > 0 && backlog_bytes + wanted_bytes > max_bytes {
                    continue;
                }
                backlog_bytes += wanted_bytes;
            }
            partitions.extend(Requested::new(*id, slot, wanted_bytes));
        }
        let has_backlog = backlog_bytes > 0;
        let max_wait = if has_backlog || partitions.len() < led.len() { Duration::ZERO } else { max_wait };
        (!partitions.is_empty()).then_some(FetchPlan { partitions, max_bytes, max_wait, has_backlog })
    }

    fn perform(&mut self, work: Work) -> Result<()> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.connect()?,
        };
        match work {
            Work::Validate(partitions) => validate::validate(&mut connection, &self.shared, &partitions)?,
            Work::Fetch(plan) => {
                let sent_at = Instant::now();
                let outcome = fetch::fetch(&mut connection, &self.shared, &plan)?;
                self.pace(sent_at, &plan, &outcome);
                if !plan.has_backlog && !outcome.has_advanced {
                    release_free_buffers();
                }
            }
        }
        self.connection = Some(connection);
        Ok(())
    }

    /// Decides how soon the next fetch may follow.
    fn pace(&mut self, sent_at: Instant, plan: &FetchPlan, outcome: &fetch::FetchOutcome) {
        let now = Instant::now();
        if outcome.has_advanced {
            self.advanced_at = now;
        }
        let interval = ((now - self.advanced_at) / 4).clamp(MIN_POLL_INTERVAL, MAX_POLL_INTERVAL);
        self.poll_at = now + interval;
        self.throttled_until = now + outcome.throttle;
        // A broker that answers at once with nothing, although it has records or was told to wait, must not be hammered.
        let was_cut_short = plan.has_backlog || now - sent_at < plan.max_wait / 2;
        if !outcome.has_news && was_cut_short {
            self.throttled_until = self.throttled_until.max(self.poll_at);
        }
    }

    fn connect(&self) -> Result<Connection> {
        let settings = &self.shared.settings;
        let address = lock(&self.shared.addresses).get(&self.node_id).cloned().context("its leader has left")?;
        let connection = Connection::open(&address, &settings.connection, settings.socket_timeout + settings.max_wait);
        connection.with_context(|| format!("cannot reach Kafka at {address}"))
    }

    /// Gives up the broker's partitions after the connection has failed.
    fn fail_all(&self, error: &anyhow::Error) {
        let reason = format!("{error:#}");
        tracing::debug!("cannot fetch from broker {}: {reason}", self.node_id);
        for (_, slot) in self.shared.buffers.lock().led_by(self.shared.id, self.node_id) {
            if error.is::<UnsupportedVersion>() {
                slot.fail(FetchError::Unsupported(error.root_cause().to_string()));
            } else {
                slot.retry(&reason);
            }
        }
        self.shared.buffers.wake_all();
    }
}

/// How much of one partition to ask for.
fn partition_bytes(slot: &Slot, allowance: &Allowance) -> usize {
    let share_bytes = allowance.share_bytes.max(MIN_PARTITION_BYTES);
    match slot.next_batch_bytes {
        // A broker fills the limit with a cut batch, which is wasted. Where batches are large, the limit is therefore
        // one batch, and just enough of the next to learn its size.
        Some(batch_bytes) if batch_bytes >= share_bytes / 2 => batch_bytes + PREFIX_BYTES,
        _ => share_bytes,
    }
}

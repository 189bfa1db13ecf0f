//! Everything that outlives a simulated process: the clock, the disk, Kafka and the sinks, and the random numbers that
//! decide when a fault happens.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;
use streamhost_data::Offsets;
use streamhost_data::time::{Clock, Duration, Timestamp};

use super::disk::SimulatedDisk;
use super::kafka::Broker;
use super::sink::SinkContents;
use super::topic_sink::SentRow;

/// The clock when a case begins.
pub const START: Timestamp = Timestamp::from_secs(3_000_000_000);

/// Something that the cases are meant to exercise. A test in which one of these never happens has proved too little.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Event {
    Result,
    LateRow,
    RejectedRow,
    EarlyResultsCompared,
    Pair,
    Unmatched,
    Union,
    Exploded,
    /// A step gave a row another time than it had.
    Retimed,
    /// `dedupe.within` dropped a row that was later than the one that it kept.
    NearRepeatDropped,
    /// A join's `where` was false for a pair.
    PairRuledOut,
    /// A distinct count got a value that it had.
    ValueCountedOnce,
    /// A timer fired, and not because of a drain.
    TimedOut,
    TimerDrained,
    /// A top left a row out.
    Outranked,
    PairedWithLatest,
    /// The partner came from a source with no event time.
    PairedWithTable,
    /// A tombstone removed the partner that a row would have had.
    PartnerRemoved,
    IdlePartitionWoke,
    FastClockIgnored,
    JumpBelieved,
    Swap,
    Crash,
    CommitDuringOutage,
    LostCommit,
    LostAbort,
    TaskMoved,
    FrozenInTransaction,
    /// Kafka has refused a producer that another had taken over from.
    Fenced,
    Trimmed,
}

/// A deliberate bug in the protocol, to show that the simulation detects it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum InjectedBug {
    NoFileSync,
    NoFolderSync,
    /// A sink commits its rows, and then its progress.
    RowsBeforeProgress,
    /// A restart forgets the last epoch's rows, as a two-phase commit that cannot resume does.
    NoOutbox,
    /// A restart resumes from what was read, as a consumer with auto-commit does.
    OffsetsAhead,
    /// A restart runs the manifest's plugins, whatever was swapped in.
    SwapsForgotten,
    /// A Kafka sink assumes that a transaction has ended, without waiting for its markers.
    MarkersTrusted,
    /// The watermark passes an idle partition as soon as another wakes.
    NoSettlingTime,
    /// Kafka lets a writer go on after another has taken over from it.
    NoFencing,
}

pub struct WorldState {
    pub random: Rng,
    pub now: Timestamp,
    pub bug: Option<InjectedBug>,
    /// The number of operations on the disk, the source and the sinks so far.
    pub operations: u64,
    /// The number of operations that succeed before the process crashes.
    pub crash_after: u64,
    /// Whether Kafka and the sinks are sometimes unreachable.
    pub outages: bool,
    /// Whether Kafka loses some of all transaction markers.
    pub loses_markers: bool,
    /// How many of the coming markers it loses besides.
    pub markers_to_lose: u32,
    pub events: BTreeSet<Event>,
    pub disk: SimulatedDisk,
    pub kafka: Broker,
    /// Every row that was sent to Kafka, whatever became of it.
    pub sent: Vec<SentRow>,
    pub sinks: BTreeMap<String, SinkContents>,
    /// How far each source has been read, whether or not that was checkpointed.
    pub read_to: [Offsets; 2],
    /// The steps whose swap was confirmed, each with the number of commits that the sink had then.
    pub confirmed_swaps: BTreeMap<String, usize>,
}

impl WorldState {
    /// Counts an operation. It fails from the crash onwards, so that a dead process changes nothing more as it unwinds.
    pub fn count_operation(&mut self) -> std::io::Result<()> {
        self.operations += 1;
        if self.is_dead() { Err(std::io::Error::other("the process has died")) } else { Ok(()) }
    }

    pub fn record_event(&mut self, event: Event) {
        self.events.insert(event);
    }

    pub fn is_dead(&self) -> bool {
        self.operations > self.crash_after
    }
}

/// A shared handle to the simulated world. It serves as the engine's clock and disk.
#[derive(Clone)]
pub struct World(Arc<Mutex<WorldState>>);

impl World {
    pub fn new(seed: u64, bug: Option<InjectedBug>) -> Self {
        Self(Arc::new(Mutex::new(WorldState {
            random: Rng::with_seed(!seed),
            now: START,
            bug,
            operations: 0,
            crash_after: u64::MAX,
            outages: false,
            loses_markers: false,
            markers_to_lose: 0,
            events: BTreeSet::new(),
            disk: SimulatedDisk::default(),
            kafka: Broker::default(),
            sent: Vec::new(),
            sinks: BTreeMap::new(),
            read_to: Default::default(),
            confirmed_swaps: BTreeMap::new(),
        })))
    }

    pub fn state(&self) -> MutexGuard<'_, WorldState> {
        self.0.lock().unwrap()
    }
}

impl Clock for World {
    fn now(&self) -> Timestamp {
        self.state().now
    }

    fn sleep(&self, duration: Duration) {
        self.state().now += duration;
    }
}

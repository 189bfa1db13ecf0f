//! The steps of a pipeline, which Flink calls operators. They do no I/O, read no clock, and keep their state in a
//! [`Store`].
//!
//! Every worker has an instance of every step. A keyed step has two halves: [`Step::process`] runs on whichever worker
//! has a row and prepares it for the shuffle, and [`Step::process_shuffled`] runs on the worker that owns the row's
//! key.

mod bucket_order;
mod changes;
mod context;
mod dedupe;
mod dedupe_within;
mod explode;
mod incremental;
mod join;
mod latest;
pub mod lookup;
mod queued_rows;
mod rule;
mod time_queue;
mod top;
mod transform;
pub mod window;

use std::ops::Range;
use std::sync::Arc;

pub use changes::ChangesSpec;
pub use context::{DeadLetterReason, DivertedRow, ShuffleBatch, StepContext, StepState};
pub use dedupe::DedupeSpec;
pub use dedupe_within::DedupeWithinSpec;
pub use explode::ExplodeSpec;
pub use join::{JoinSide, JoinSpec, Wait};
pub use latest::LatestSpec;
pub use lookup::LookupSpec;
pub use rule::RuleSpec;
pub use top::{Cutoff, TopSpec, TopWindows};
pub use transform::TransformSpec;
pub use window::WindowSpec;

use streamhost_common::sync::lock;
use streamhost_data::time::Timestamp;
use streamhost_data::{Batch, BatchLimits, Packed, row};
use streamhost_plugin::{Instance, Pause, Plugin};
use streamhost_state::{KeyHash, StateTable, Store};

/// The most rows that a step puts in a batch, or in one call to a plugin.
const MAX_BATCH_ROWS: usize = 4096;
/// The most state that goes into one call to a plugin.
const MAX_CALL_BYTES: usize = 4 << 20;
/// The bounds of a batch that a step builds from rows in its state.
const STATE_BATCH_BOUNDS: BatchLimits = BatchLimits { rows: MAX_BATCH_ROWS, bytes: MAX_CALL_BYTES };

/// Which early results a trigger carries. All steps of a trigger use the same scope, the widest that any of them needs.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum EarlyScope {
    /// Only those of keys that have changed since the last trigger, after retractions of what those keys gave then.
    Changed,
    /// All of them. One that the last trigger had and this one lacks is no longer valid.
    All,
}

/// A step running on one worker. Its output goes to the [`StepContext`], and an error pauses the pipeline.
pub trait Step: Send {
    /// Processes a batch of the input with this number. A keyed step passes it on as shuffle batches.
    fn process(&mut self, input: usize, batch: Batch, cx: &mut StepContext<'_>) -> Result<(), Pause>;

    /// Processes, in order, the batches of one shuffle, whose keys this worker owns. Only keyed steps get any.
    fn process_shuffled(&mut self, _batches: Vec<ShuffleBatch>, _cx: &mut StepContext<'_>) -> Result<(), Pause> {
        Ok(())
    }

    /// Does the work of [`Self::process_shuffled`] for the given rows, but only returns those that it would drop. It is
    /// called if the step [only drops rows](StepSpec::only_drops_rows).
    fn screen(&mut self, _shuffled: &ShuffleBatch, _rows: &[u32], _store: &mut Store) -> Vec<u32> {
        Vec::new()
    }

    /// Emits the rows that become final at `watermark`, which is later than the watermark in the step's state.
    ///
    /// If anything was emitted, returns the lowest watermark that would have emitted the same rows.
    fn advance(&mut self, _watermark: Timestamp, _cx: &mut StepContext<'_>) -> Result<Option<Timestamp>, Pause> {
        Ok(None)
    }

    /// How many of the rows that are final at `watermark` [`Self::emit_part`] could emit.
    fn final_rows(&self, _store: &Store, _watermark: Timestamp) -> usize {
        0
    }

    /// Emits up to `max_rows` of the rows that are final at `watermark`. All results of a window have the same time, so
    /// this is the only way to emit a large one in bounded increments.
    ///
    /// It raises the step's own watermark, so that no row can change those results any more. The rest of them stay in the
    /// state until the next call, or until [`Self::advance`] emits them all.
    fn emit_part(&mut self, _watermark: Timestamp, _max_rows: usize, _cx: &mut StepContext<'_>) -> Result<(), Pause> {
        Ok(())
    }

    /// Returns the narrowest scope in which this step can take part in the trigger that is beginning.
    fn begin_trigger(&mut self) -> EarlyScope {
        EarlyScope::All
    }

    /// Emits, as early results, what would be emitted if the input ended now.
    fn emit_early_results(&mut self, _scope: EarlyScope, _cx: &mut StepContext<'_>) -> Result<(), Pause> {
        Ok(())
    }

    /// The bounds of the window that will be emitted next, or the event time of the next buffered row.
    fn next_due(&self, _state: &StepState) -> Option<Range<Timestamp>> {
        None
    }

    /// The step's plugin instance, if it has a plugin.
    fn instance(&mut self) -> Option<&mut Instance> {
        None
    }

    /// A watermark later than `after` that would emit about `rows` rows, or `None` if the state has fewer. It lets the
    /// engine advance over a large state in bounded increments, so that output leaves as it is produced.
    fn horizon(&self, _store: &Store, _after: Timestamp, _rows: usize) -> Option<Timestamp> {
        None
    }
}

/// Migrates a list of plugin states to a new version, returning one state for each.
type MigrateStates<'a> = &'a mut dyn FnMut(Packed) -> Result<Packed, Pause>;

/// The specification of a step in the plan, from which each worker starts its own [`Step`].
#[derive(Clone)]
pub enum StepSpec {
    Transform(TransformSpec),
    Explode(ExplodeSpec),
    Dedupe(DedupeSpec),
    DedupeWithin(DedupeWithinSpec),
    Lookup(LookupSpec),
    Window(WindowSpec),
    Top(TopSpec),
    Rule(RuleSpec),
    Join(JoinSpec),
    Latest(LatestSpec),
    Changes(ChangesSpec),
}

impl StepSpec {
    pub fn start(&self) -> Box<dyn Step> {
        match self {
            Self::Transform(spec) => Box::new(transform::Transform::new(spec.clone())),
            Self::Explode(spec) => Box::new(explode::Explode::new(spec.clone())),
            Self::Dedupe(spec) => Box::new(spec.clone()),
            Self::DedupeWithin(spec) => Box::new(dedupe_within::DedupeWithin::new(spec.clone())),
            Self::Lookup(spec) => Box::new(lookup::Lookup::new(spec.clone())),
            Self::Window(spec) => spec.start(),
            Self::Top(spec) => spec.start(),
            Self::Rule(spec) => Box::new(rule::Rule::new(spec.clone())),
            Self::Join(spec) => Box::new(join::Join::new(spec.clone())),
            Self::Latest(spec) => Box::new(latest::LatestJoin::new(spec.clone())),
            Self::Changes(spec) => Box::new(changes::Changes::new(spec.clone())),
        }
    }

    pub fn kind(&self) -> &'static str {
        match self {
            Self::Transform(_) => "transform",
            Self::Explode(_) => "explode",
            Self::Dedupe(_) | Self::DedupeWithin(_) => "dedupe",
            Self::Lookup(_) => "lookup",
            Self::Window(_) => "window",
            Self::Top(_) => "top",
            Self::Rule(_) => "rule",
            Self::Join(_) | Self::Latest(_) => "join",
            Self::Changes(_) => "changes",
        }
    }

    pub fn is_keyed(&self) -> bool {
        !matches!(self, Self::Transform(_) | Self::Explode(_) | Self::Lookup(_))
    }

    /// Whether a keyed step emits each row at once and unchanged, or drops it. Only its keys then need to be shuffled.
    pub fn only_drops_rows(&self) -> bool {
        matches!(self, Self::Dedupe(_))
    }

    /// Whether rows wait in the step for the watermark. Such a step has early results of its own.
    pub fn holds_rows_back(&self) -> bool {
        match self {
            Self::Window(_) | Self::Top(_) | Self::Rule(_) | Self::Join(_) | Self::DedupeWithin(_) => true,
            Self::Latest(spec) => spec.partners_are_timed,
            Self::Transform(_) | Self::Explode(_) | Self::Dedupe(_) | Self::Lookup(_) | Self::Changes(_) => false,
        }
    }

    /// Whether the step's early results depend on those of its input. A window counts only final rows.
    pub fn reads_early_results(&self) -> bool {
        !matches!(self, Self::Window(_))
    }

    /// Whether a cluster keeps all of this step's state in its first task. In `complete` mode, a single task must emit
    /// the whole result table.
    pub fn runs_on_one_task(&self) -> bool {
        matches!(self, Self::Changes(ChangesSpec { complete: true, .. }))
    }

    /// The key hash of each row, which decides the cluster task that gets the row.
    pub fn hashes(&self, input: usize, batch: &Batch) -> Vec<KeyHash> {
        let keys = match self {
            Self::Dedupe(spec) => spec.keys(batch),
            Self::Window(WindowSpec { key, .. })
            | Self::Top(TopSpec { key, .. })
            | Self::Rule(RuleSpec { key, .. })
            | Self::DedupeWithin(DedupeWithinSpec { key, .. }) => row::encode_rows(batch, key),
            Self::Join(spec) => row::encode_rows(batch, &spec.sides[input].key),
            Self::Latest(spec) => row::encode_rows(batch, &spec.keys[input]),
            Self::Changes(spec) if !self.runs_on_one_task() => {
                row::encode_rows(&batch.select(&spec.columns), &spec.key)
            }
            Self::Changes(_) | Self::Transform(_) | Self::Explode(_) | Self::Lookup(_) => {
                return vec![KeyHash(0); batch.len()];
            }
        };
        KeyHash::of_each(&keys)
    }

    pub fn plugin(&self) -> Option<&Arc<Plugin>> {
        match self {
            Self::Transform(TransformSpec { plugin, .. })
            | Self::Window(WindowSpec { plugin, .. })
            | Self::Rule(RuleSpec { plugin, .. }) => Some(plugin),
            Self::Join(JoinSpec { condition, .. }) | Self::Latest(LatestSpec { condition, .. }) => condition.as_ref(),
            Self::Explode(_)
            | Self::Dedupe(_)
            | Self::DedupeWithin(_)
            | Self::Lookup(_)
            | Self::Top(_)
            | Self::Changes(_) => None,
        }
    }

    /// Why a lookup could not load its table again, if it could not.
    pub fn last_error(&self) -> Option<String> {
        if let Self::Lookup(lookup) = self { lock(&lookup.last_error).clone() } else { None }
    }

    /// Like [`Self::start`], but also instantiates the plugin, so that the first batch need not wait for that.
    pub fn start_warm(&self) -> Result<Box<dyn Step>, String> {
        let mut step = self.start();
        if let Some(instance) = step.instance() {
            instance.ensure_started()?;
        }
        Ok(step)
    }

    /// Whether a store has any plugin state. The rows that a rule or a join buffers do not count.
    pub fn has_states(&self, store: &Store) -> bool {
        match self {
            Self::Window(_) => store.entries() > 0,
            Self::Rule(_) => rule::has_states(store),
            _ => false,
        }
    }

    /// A copy of a store without its plugin state and timers.
    pub fn without_states(&self, store: &Store) -> Store {
        let mut rest = if let Self::Window(_) = self { Store::default() } else { store.clone() };
        if let Self::Rule(_) = self {
            rule::drop_states(&mut rest);
        }
        rest
    }

    /// A copy of a store in which this step's plugin has migrated every state from `from_version`.
    pub fn migrate(&self, store: &Store, from_version: u32) -> Result<Store, Pause> {
        let mut store = store.clone();
        let Some(mut instance) = self.plugin().cloned().map(Instance::new) else { return Ok(store) };
        let convert: MigrateStates<'_> = &mut |states| instance.migrate(from_version, states);
        match self {
            Self::Window(spec) => spec.migrate(&mut store, convert)?,
            Self::Rule(_) => rule::migrate(&mut store, convert)?,
            _ => {}
        }
        Ok(store)
    }
}

/// Migrates the plugin state in each value of a table. The first `header_bytes` of a value are kept as they are.
fn migrate_values(table: &mut StateTable, header_bytes: usize, convert: MigrateStates<'_>) -> Result<(), Pause> {
    let mut next = 0;
    while next < table.len() {
        let first = next;
        let mut states = Packed::default();
        while next < table.len() && states.len() < MAX_BATCH_ROWS && states.data.len() < MAX_CALL_BYTES {
            states.push(table.value(next).get(header_bytes..).unwrap_or_default());
            next += 1;
        }
        let migrated = convert(states)?;
        for (entry, state) in (first..).zip(migrated.iter()) {
            let header = table.value(entry).get(..header_bytes).unwrap_or_default();
            let value = [header, state].concat();
            table.set_value(entry, &value);
        }
    }
    Ok(())
}
